"""Zemax glass catalogues (.agf), and their thirteen dispersion formulas."""

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import partial

from alignlib.errors import AlignError
from alignlib.runtime.files import PathLike, read_text

MAX_BYTES = 20_000_000

Terms = Sequence[float]


@dataclass(frozen=True)
class Glass:
    """An index relative to air, as a function of the wavelength in µm, and the range where it holds."""

    index: Callable[[float], float]
    range_um: tuple[float, float]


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


def formula_glass(formula: int, terms: Iterable[float], low_um: float, high_um: float) -> Glass:
    return Glass(partial(_FORMULAS[formula], [*terms, *[0.0] * 10]), (low_um, high_um))


def decimal(word: str) -> float:
    """Zemax writes the decimal mark of the computer that it runs on."""
    return float(word.replace(",", "."))


def read_glass(path: PathLike, name: str) -> Glass | None:
    """The glass with this upper-case name, if the catalogue has it. Faults in other glasses do no harm."""
    records: dict[str, dict[str, list[str]]] = {}
    record: dict[str, list[str]] = {}
    last: list[str] = []
    for line in read_text(path, MAX_BYTES).upper().split("\n"):
        keyword, *words = line.split() or [""]
        if keyword == "NM" and words:
            record = records[words[0]] = {}
        if keyword[:1] in tuple("+-.0123456789"):  # a long line may run on
            last += [keyword, *words]
        elif keyword:
            last = record[keyword] = words
    if not records:
        raise AlignError(f"{path} is not a Zemax glass catalogue: no line begins with NM")
    if name not in records:
        return None
    record = records[name]
    try:
        formula, (low, high) = round(decimal(record["NM"][1])), map(decimal, record["LD"][:2])
        return formula_glass(formula, map(decimal, record["CD"]), low, high)
    except (LookupError, ValueError, OverflowError):
        raise AlignError(
            f"{path}: glass {name} is damaged or cut short; it needs a formula from 1 to 13 on its NM line, "
            "and numbers on its CD and LD lines"
        ) from None
