"""A table as people save it: its header and rows among titles and remarks, its units and its numbers."""

import csv
import io
import math
import re
import unicodedata
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from pathlib import Path

from alignlib.errors import AlignError

Row = tuple[int, list[str]]  # a line's number, and its cells

NUMBER = r"[+-]?(\d+[.,]?\d*|[.,]\d+)([eE][+-]?\d{1,2})?"
_PREFIXES = {"centi": "c", "milli": "m", "micro": "u", "nano": "n", "μ": "u"}
_SPELLINGS = {
    "micron": "um",
    "met(er|re)": "m",
    "radian": "rad",
    "degree|°|º": "deg",
    "inche?": "in",
    "minute": "min",
    "second": "sec",
}
MILLIMETERS = {"mm": 1, "um": 1e-3, "nm": 1e-6, "cm": 10, "m": 1000, "mil": 0.0254, "thou": 0.0254}
MILLIMETERS |= dict.fromkeys(["in", '"', "′′"], 25.4)
DEGREES = {"deg": 1, "o": 1, "mdeg": 1e-3} | dict.fromkeys(["arcmin", "'", "′"], 1 / 60)
DEGREES |= dict.fromkeys(["arcsec", '"', "''", "′′"], 1 / 3600)
DEGREES |= {unit: math.degrees(size) for unit, size in {"rad": 1, "mrad": 1e-3, "urad": 1e-6}.items()}
_FACTORS = {"f": 1e-15, "p": 1e-12, "n": 1e-9, "u": 1e-6, "m": 1e-3, "": 1.0, "k": 1e3}
# A meter's units: the kind and the size of each. That of a unit in decibels is the size of its zero.
_POWERS = {prefix + kind: (kind, factor) for kind in "wva" for prefix, factor in _FACTORS.items()}
_POWERS |= {"dbm": ("w", 1e-3), "dbw": ("w", 1.0)} | {
    kind: (kind, 1.0) for kind in ("db", "count", "au", "%")
}


@dataclass(frozen=True)
class Table:
    delimiter: str
    header: list[str]
    rows: list[Row]  # those below it that are not blank, each at least as long


def find_table(path: Path, text: str, count_known: Callable[[list[str]], int]) -> Table | None:
    """The header is the first of the lines whose cells name the most known columns, with any delimiter."""
    best, most = None, 0
    for delimiter in ",;\t| ":
        rows = [(line, row) for line, row in _rows(path, text, delimiter) if any(row)]
        for index, (_, header) in enumerate(rows):
            if sum(map(bool, header)) > 1 and (count := count_known(header)) > most:
                best, most = (delimiter, header, rows[index + 1 :]), count
    if best is None:
        return None
    delimiter, header, rows = best
    return Table(delimiter, header, [(line, row + [""] * (len(header) - len(row))) for line, row in rows])


def _rows(path: Path, text: str, delimiter: str) -> list[Row]:
    """A quoted cell may span lines. But if it has swallowed a row, its quote ends with its line."""

    def parsed(lines: Iterable[str], before: int = 0) -> list[Row]:
        reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
        try:
            return [(before + reader.line_num, [cell.strip() for cell in row]) for row in reader]
        except csv.Error as error:
            raise AlignError(f"{path}, line {before + reader.line_num}: {error}") from None

    rows, between = parsed(io.StringIO(text)), re.escape(delimiter)
    later_lines = (line for _, row in rows for cell in row for line in cell.split("\n")[1:])
    if not any(re.search(rf"{between} *\"?{NUMBER}\"? *({between}|$)", line) for line in later_lines):
        return rows
    return [row for before, line in enumerate(text.split("\n")) for row in parsed([line], before)]


def key_of(text: str) -> str:
    """The text without its letter case, spaces, brackets and punctuation."""
    return re.sub(r"[\s._\-()\[\]{}/,#:]", "", unicodedata.normalize("NFKC", text).casefold())


def unit_size(text: str, units: dict[str, float]) -> float | None:
    """That of a unit among MILLIMETERS or DEGREES, however it is spelt; None for any other text."""
    word = key_of(text)
    for pattern, short in (_SPELLINGS | _PREFIXES).items():
        word = re.sub(pattern, short, word)
    spellings = (
        each for whole in (word, word.removeprefix("in")) for each in (whole, whole.removesuffix("s"))
    )
    return next((units[each] for each in spellings if each in units), None)


def power_unit(text: str) -> tuple[str, float] | None:
    """The kind and size of a meter's unit, however it is spelt; None for any other text."""
    word = key_of(text)
    for pattern, short in (
        _PREFIXES | {"pico": "p", "watts?": "w", "volts?": "v", "counts": "count"}
    ).items():
        word = re.sub(pattern, short, word)
    return _POWERS.get(word)


def plain(text: str) -> str:
    return unicodedata.normalize("NFKC", text).replace("\N{MINUS SIGN}", "-")


def read_numbers(path: Path, cells: list[tuple[int, str, str]], delimiter: str) -> list[float]:
    """Of `cells`, each a line, a column's name and a text. A comma is a decimal mark, if that is clear."""
    texts = [plain(text) for _, _, text in cells]
    is_thousands = delimiter == "," and all(may_be_thousands(text) for text in texts if "," in text)
    is_unclear = is_thousands or any("." in text for text in texts)
    numbers = []
    for (line, name, cell), text in zip(cells, texts, strict=True):
        place = f"{path}, line {line}: {name} is {cell[:40]!r}"
        if "," in text and is_unclear:
            raise AlignError(f"{place}; use one decimal mark throughout, and no mark for thousands")
        if not re.fullmatch(NUMBER, text):
            raise AlignError(f"{place}; give a plain number, with any unit in the header")
        numbers.append(float(text.replace(",", ".")))
    return numbers


def may_be_thousands(text: str) -> bool:
    return bool(re.fullmatch(r"[+-]?[1-9]\d{0,2}[.,]\d{3}", plain(text)))
