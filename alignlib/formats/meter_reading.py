"""How meters, and people who copy from them, write a reading that is not a plain power."""

import math
import re

# SCPI reserves these two numbers for infinity (over range) and for "not a number".
SCPI_INFINITY, SCPI_NAN = 9.9e37, 9.91e37
_SCPI_MATCH = 1e-4  # allows for single precision, and is a tenth of the gap between the two
_OVER_RANGE = r"inf(inity)?|∞|o\.?l\.?|ovld|overload|over[ _-]?(range|flow)?"
_NOT_A_NUMBER = r"[+-]?nan|#?n/?a|#num!"


def worded_reading(text: str) -> float | None:
    """Infinity for a word such as OL, NaN for one such as nan, and None for any other text."""
    word = text.strip().casefold().replace("\N{MINUS SIGN}", "-")
    if re.fullmatch(rf"[+-]?({_OVER_RANGE})", word):
        return -math.inf if word.startswith("-") else math.inf
    return math.nan if re.fullmatch(_NOT_A_NUMBER, word) else None


def reading_in(text: str) -> float | None:
    """A number with a decimal point, or a `worded_reading`."""
    try:
        return float(text)
    except ValueError:
        return worded_reading(text)


def as_power(number: float, unit: str = "") -> float:
    """A reading in proportion to the power, with SCPI's reserved numbers as infinity and NaN.

    The unit is ignored unless it is in decibels: dBm then become mW.
    """
    if math.isclose(abs(number), SCPI_NAN, rel_tol=_SCPI_MATCH):
        return math.nan
    if math.isclose(abs(number), SCPI_INFINITY, rel_tol=_SCPI_MATCH):
        number = math.copysign(math.inf, number)
    if not re.search(r"db[mw]?(?![a-z])", unit.casefold()):
        return number
    try:
        return 10 ** (number / 10)
    except OverflowError:
        return math.inf
