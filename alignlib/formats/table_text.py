"""A table as people save it: its header and rows, among titles and remarks."""

import csv
import io
import re
import unicodedata
from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path

NUMBER = r"[+-]?(?:\d+[.,]?\d*|[.,]\d+)(?:[eE][+-]?\d{1,2})?"


@dataclass
class Table:
    path: Path
    delimiter: str
    header: list[str]
    rows: dict[int, list[str]]  # by the line's number. No row is blank, or shorter than the header


def find_table(path: Path, text: str, count_known: Callable[[list[str]], int]) -> Table | None:
    """The header is the first of the lines whose cells name the most known columns, with any delimiter."""
    best, most = None, 0
    for delimiter in ",;\t| ":
        rows = _rows(text, delimiter)
        for start, header in rows.items():
            count = count_known(header)
            if count > most and sum(map(bool, header)) > 1:
                below = {
                    line: row + [""] * (len(header) - len(row)) for line, row in rows.items() if line > start
                }
                best, most = Table(path, delimiter, header, below), count
    return best


def _rows(text: str, delimiter: str) -> dict[int, list[str]]:
    """A quoted cell may span lines. But if it has swallowed a row, its quote ends with its line."""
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
    return re.sub(r"[\s._\-()\[\]{}/,#:]", "", unicodedata.normalize("NFKC", text).casefold())
