"""The units of a table's readings, however they are spelt."""

import math
import re
from functools import lru_cache
from typing import NamedTuple

from alignlib.formats.table_text import key_of

# Spellings are patterns for `key_of` a text, in which {} stands for a prefix.
_PREFIXES = {"": 1, "f": 1e-15, "p|pico": 1e-12, "n|nano": 1e-9, "u|μ|micro": 1e-6, "m|milli": 1e-3, "k": 1e3}
_SIZES: dict[str, dict[str, float]] = {
    "mm": {
        "(?!ms$){}(m|meter|metre)s?": 1000,  # ms is no plural
        "c(enti)?(m|meter|metre)s?": 10,
        "microns?": 1e-3,
        "(mil|thou)s?": 0.0254,
        '(in|inche?)s?|"|′′': 25.4,
    },
    "deg": {
        "{}(deg|degree|°|o)s?": 1,
        "{}rad(ian)?s?": math.degrees(1),
        "arcmin(ute)?s?|'|′": 1 / 60,
        "arcsec(ond)?s?|\"|''|′′": 1 / 3600,
    },
    # The size of a unit in decibels is that of its zero.
    "W": {"{}(w|watts?)|dbw": 1, "dbm": 1e-3},
    "V": {"{}(v|volts?)": 1},
    "A": {"{}a": 1},
    "dB": {"db": 1},
    "count": {"counts?": 1},
    "au": {"au": 1},
    "%": {"%": 1},
}


class Unit(NamedTuple):
    base: str  # units with one base can be converted into each other
    size: float


@lru_cache
def find_unit(text: str, column: str) -> Unit | None:
    """The unit that `text` spells, if it suits this column, which is an axis's name or "meter"."""
    bases = {"deg" if ".tilt" in column else "mm"}
    if column == "meter":
        bases = _SIZES.keys() - {"mm", "deg"}
    for prefix, factor in _PREFIXES.items():
        for base in bases:
            for spelling, size in _SIZES[base].items():
                if re.fullmatch(f"(in)?({spelling})".format(f"({prefix})"), key_of(text)):
                    return Unit(base, factor * size)
    return None
