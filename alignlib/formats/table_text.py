"""Delimited text as people and programs save it: its cells, and numbers with either decimal mark."""

import csv
import io
import re
import unicodedata
from collections.abc import Iterable
from functools import lru_cache

import numpy as np

from alignlib.arrays import Array

NUMBER = r"[+-]?(?:\d+[.,]?\d*|[.,]\d+)(?:[eE][+-]?\d{1,2})?"
_GROUPED = re.compile(r"\s*[+-]?[1-9]\d{0,2}[.,]\d{3}\s*")


def split_rows(text: str, delimiter: str) -> dict[int, list[str]]:
    """The rows that are not blank, by the line's number.

    A quoted cell may span lines. But if it has swallowed a row, its quote ends with its line.
    """
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
    rows = {reader.line_num: row for row in reader}  # noqa: B035, as line_num advances
    swallowed_row = re.compile(rf'(?m)\n.*[{delimiter}] *"?{NUMBER}"? *([{delimiter}]|$)')
    if any(swallowed_row.search(cell) for row in rows.values() for cell in row):
        rows = {number: split_line(line, delimiter) for number, line in enumerate(text.split("\n"), 1)}
    return {line: [cell.strip() for cell in row] for line, row in rows.items() if "".join(row).strip()}


def split_line(line: str, delimiter: str) -> list[str]:
    """The cells, without their quotes."""
    return next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))


@lru_cache
def key_of(text: str) -> str:
    """The text without its letter case, spaces, brackets and punctuation."""
    return re.sub(r"[\s._\-()\[\]{}/,#:]", "", plain(text).casefold())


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
