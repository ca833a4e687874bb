"""Zemax glass catalogues (.agf), and their thirteen dispersion formulas."""

import math
import re
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

from alignlib.errors import AlignError
from alignlib.runtime.files import PathLike, read_text

MAX_BYTES = 20_000_000

Terms = list[float]


class Glass(NamedTuple):
    """An index relative to air, as a function of the wavelength in µm, and the range where it holds."""

    index_at: Callable[[float], float]
    low_um: float
    high_um: float


def _powers(*powers: int) -> Callable[[Terms, float], float]:
    return lambda c, um: math.sqrt(sum(factor * um**power for factor, power in zip(c, powers, strict=False)))


def _sellmeier(c: Terms, um: float, count: int, constant: float = 1.0) -> float:
    return math.sqrt(constant + sum(c[2 * i] * um**2 / (um**2 - c[2 * i + 1]) for i in range(count)))


def _herzberger(c: Terms, um: float) -> float:
    pole = 1 / (um**2 - 0.028)
    return c[0] + c[1] * pole + c[2] * pole**2 + c[3] * um**2 + c[4] * um**4 + c[5] * um**6


# By their numbers in a catalogue.
_FORMULAS: dict[int, Callable[[Terms, float], float]] = {
    1: _powers(0, 2, -2, -4, -6, -8),
    2: partial(_sellmeier, count=3),
    3: _herzberger,
    4: lambda c, um: math.sqrt(1 + c[0] + c[1] * um**2 / (um**2 - c[2] ** 2) + c[3] / (um**2 - c[4] ** 2)),
    5: lambda c, um: c[0] + c[1] / um + c[2] / um**3.5,
    6: partial(_sellmeier, count=4),
    7: lambda c, um: math.sqrt(c[0] + c[1] / (um**2 - c[2]) - c[3] * um**2),
    8: lambda c, um: _sellmeier(c[1:], um, 1, c[0] - c[3] * um**2),
    9: lambda c, um: _sellmeier(c[1:], um, 2, c[0]),
    10: _powers(0, 2, -2, -4, -6, -8, -10, -12),
    11: partial(_sellmeier, count=5),
    12: _powers(0, 2, -2, -4, -6, -8, 4, 6),
    13: _powers(0, 2, 4, -2, -4, -6, -8, -10, -12),
}


def formula_glass(formula: str, terms: list[str], low_um: str, high_um: str) -> Glass:
    """From the words of a catalogue."""
    index_at = partial(_FORMULAS[round(decimal(formula))], [*map(decimal, terms), *[0.0] * 10])
    return Glass(index_at, decimal(low_um), decimal(high_um))


def decimal(word: str) -> float:
    """Zemax writes the decimal mark of the computer that it runs on."""
    return float(word.replace(",", "."))


def read_glass(path: PathLike, name: str) -> list[Glass]:
    """A list of the glass with this upper-case name, or of none. Faults in other glasses do no harm."""
    records: dict[str, dict[str, list[str]]] = {}
    record: dict[str, list[str]] = {}
    # A line that begins with a number continues the one before.
    text = re.sub(r"\n\s{0,99}(?=[-+.\d])", " ", read_text(path, MAX_BYTES).upper())
    for keyword, *words in filter(None, map(str.split, text.split("\n"))):
        if keyword == "NM" and words:
            record = records[words[0]] = {}
        record[keyword] = words
    if not records:
        raise AlignError(f"{path} is not a Zemax glass catalogue: no line begins with NM")
    if name not in records:
        return []
    record = records[name]
    try:
        low_um, high_um = record["LD"][:2]
        return [formula_glass(record["NM"][1], record["CD"], low_um, high_um)]
    except (LookupError, ValueError, OverflowError):
        raise AlignError(
            f"{path}: glass {name} is damaged or cut short; it needs a formula from 1 to 13 on its NM line, "
            "and numbers on its CD and LD lines"
        ) from None
