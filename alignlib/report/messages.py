"""Findings and verdicts in words. The files in `wording/` have a sentence for each kind of finding."""

import json
import tomllib
from collections.abc import Mapping
from functools import cache
from pathlib import Path
from string import Formatter
from typing import Any

from alignlib.arrays import significant
from alignlib.optics.system import axis_unit
from alignlib.verdict import Remark, Verdict


@cache
def wording() -> dict[str, str]:
    files = Path(__file__).with_name("wording").glob("*.toml")
    return {kind: words for path in files for kind, words in tomllib.loads(path.read_text("utf-8")).items()}


def sentence(remark: Remark, on_lines: bool = False) -> str:
    """With `on_lines`, each of several combinations of axes starts a new line."""
    words = remark if isinstance(remark, str) else _Figures().format(wording()[remark.kind], **vars(remark))
    return words if on_lines else words.replace("\n", " ")


def message(verdict: Verdict) -> str:
    return " ".join([verdict.message, *map(sentence, verdict.findings)]).strip()


def verdict_attributes(verdict: Verdict) -> dict[str, str]:
    """What a dataset holds of its verdict. `result.verdict_of` reads it back."""
    return {"status": verdict.status, "message": message(verdict), "verdict": json.dumps(verdict.to_dict())}


def combinations_in_words(combinations: list[dict[str, float]], between: str = "; ") -> str:
    """Such as "+0.71 mm A.shift_z -0.7 mm B.shift_z"."""
    return between.join(
        " ".join(f"{amount:+.2g}{'°' if _is_tilt(axis) else ' mm'} {axis}" for axis, amount in each.items())
        for each in combinations
    )


def size_in_words(size: float, is_tilt: bool) -> str:
    """Of a `size` in mm or degrees."""
    return f"{size:.2g}°" if is_tilt else f"{significant(1000 * size):g} µm"


def rms_in_words(rms: Mapping[str, float]) -> str:
    """Of what `System.rms` gives."""
    if "share" in rms:
        return f"{rms['share']:.1%} of a half range"
    return " and ".join(size_in_words(size, kind == "tilt") for kind, size in rms.items())


def job_in_words(errors: Mapping[str, float], mark: str = "") -> str:
    """Such as "pointing 41 µm, angle 3 µrad", from terms such as "pointing (µm)"."""
    parts = []
    for term, value in errors.items():
        name, unit = term.rstrip(")").split(" (")
        parts.append(f"{name} {significant(round(value, 4)):g}{mark} {unit}")
    return ", ".join(parts)


def _is_tilt(axis: str) -> bool:
    return axis_unit(axis) == "deg"


# What a sentence may name after a figure's colon, besides Python's own formats.
_FORMATS: dict[str, Any] = {
    "list": ", ".join,
    "and": " and ".join,
    "combinations": lambda combinations: combinations_in_words(combinations, ";\n"),
    "rms": rms_in_words,
    "job": job_in_words,
    "amounts": lambda amounts: " ".join(f"{amount:+.2g} {axis}" for axis, amount in amounts.items()),
    "counts": lambda counts: ", ".join(f"{count} {what}" for what, count in counts.items()),
    "flaws": lambda flaws: ", ".join(f"{name} {value:+.2g} {unit}" for name, value, unit in flaws),
    "costs": lambda costs: ", ".join(f"{size_in_words(costs[a], _is_tilt(a))} on {a}" for a in costs),
}


class _Figures(Formatter):
    def format_field(self, value: Any, format_spec: str) -> str:
        return _FORMATS[format_spec](value) if format_spec in _FORMATS else format(value, format_spec)
