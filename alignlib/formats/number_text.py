"""Numbers as people and programs write them, with a decimal point or a decimal comma."""

import re
import unicodedata
from collections.abc import Iterable

import numpy as np

from alignlib.arrays import Array

_GROUPED = re.compile(r"\s*[+-]?[1-9]\d{0,2}[.,]\d{3}\s*")


def plain(text: str) -> str:
    """With ordinary digits, spaces and minus signs in place of typographic ones."""
    return unicodedata.normalize("NFKC", text).replace("\N{MINUS SIGN}", "-")


def parse_numbers(texts: Iterable[str]) -> Array:
    """Of `plain` texts. A comma is a decimal mark. Raises ValueError if any text is no number."""
    return np.array([text.replace(",", ".") for text in texts], float)


def thousands_suspects(texts: Iterable[str]) -> list[str]:
    """The texts that have a point or a comma, if each could be a thousands separator, as in 1,234.

    The list is empty if any mark is clearly decimal, as in 0,123 or 1.5, since the others then are too.
    """
    suspects = []
    for text in texts:
        if _GROUPED.fullmatch(text):
            suspects.append(text)
        elif "." in text or "," in text:
            return []
    return suspects
