"""The cells of delimited text, as people and programs save it."""

import csv
import io
import re
from functools import lru_cache

from alignlib.formats.number_text import plain

NUMBER = r"[+-]?(?:\d+[.,]?\d*|[.,]\d+)(?:[eE][+-]?\d{1,2})?"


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
