"""From the cells of a table of positions to numbers: each axis in mm or degrees, and a meter's powers."""

import math
import re
from collections import defaultdict
from functools import lru_cache
from pathlib import Path
from typing import NamedTuple

import numpy as np

from alignlib.arrays import Array
from alignlib.errors import AlignError
from alignlib.formats.meter_reading import as_power, worded_reading
from alignlib.formats.number_text import parse_numbers, plain, thousands_suspects
from alignlib.formats.table_text import NUMBER, key_of
from alignlib.optics.system import System

_TINY = 0.02  # half ranges. Nobody's readings span so little, unless their marks are for thousands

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


class Table(NamedTuple):
    path: Path
    delimiter: str
    header: list[str]
    rows: dict[int, list[str]]  # by the line's number. No row is blank, or shorter than the header


class Unit(NamedTuple):
    base: str  # units with one base can be converted into each other
    size: float


class Cell(NamedTuple):
    cited: str  # the file, line, column and content, with which a message begins
    text: str  # without its unit
    unit: str  # its own, or that which a column of units gives it


def read_readings(
    table: Table, columns: dict[str, int], unit_columns: list[int], first_row: list[str], system: System
) -> tuple[Array, list[float]]:
    """The axes' readings, (rows, axes), in mm and degrees, and any meter's.

    `first_row` is the one below the header. If it is not among the table's rows, it may give units.
    """
    cells = _read_cells(table, columns, unit_columns)
    is_reading = first_row in table.rows.values()
    if is_reading or not any(find_unit(first_row[index], name) for name, index in columns.items()):
        first_row = [""] * len(first_row)
    may_be_thousands = thousands_suspects(cell.text for axis in system.axes for cell in cells[axis])
    readings = []
    for axis, half_range in zip(system.axes, system.half_ranges, strict=True):
        title, below = table.header[columns[axis]], first_row[columns[axis]]
        sizes = [_size(cell, axis, title, below) for cell in cells[axis]]
        numbers = parse_numbers(cell.text for cell in cells[axis])
        if may_be_thousands:
            _refuse_thousands(cells[axis], numbers, half_range / max(sizes))
        readings.append(numbers * sizes)
    powers = []
    if system.has_meter:
        powers = _powers(cells["meter"], f"{table.header[columns['meter']]} {first_row[columns['meter']]}")
    return np.column_stack(readings), powers


def _read_cells(table: Table, columns: dict[str, int], unit_columns: list[int]) -> dict[str, list[Cell]]:
    """The cells of these columns of readings. Each holds a plain number, or a meter's word such as OL."""
    unit_columns = [index for index in unit_columns if any(row[index] for row in table.rows.values())]
    cells, numeric = defaultdict(list), []
    for line, row in table.rows.items():
        place = f"{table.path}, line {line}"
        is_worded = "meter" in columns and worded_reading(row[columns["meter"]]) is not None
        units: dict[str, str] = {}
        for index in unit_columns:
            # A lone column of units serves every reading of its kind. Of several, each serves the column
            # on its left.
            served = {
                name: row[index]
                for name, column in columns.items()
                if find_unit(row[index], name) and (len(unit_columns) == 1 or column == index - 1)
            }
            if not served and (row[index] or not is_worded):
                raise AlignError(
                    f"{place}: the unit {row[index][:40]!r} fits no reading; give one such as mW, dBm, "
                    "um or deg in every row, or remove that column and put the units in the header"
                )
            units |= served
        for name, column in columns.items():
            text, unit = plain(row[column]), units.get(name, "")
            suffix = re.sub(f"^{NUMBER}", "", text)
            if suffix and suffix != text and find_unit(suffix, name):
                text, unit = text.removesuffix(suffix), suffix
            label = "the meter" if name == "meter" else name
            cell = Cell(f"{place}: {label} is {row[column][:40]!r}", text, unit)
            cells[name].append(cell)
            if not (name == "meter" and is_worded):
                numeric.append(cell)
    _require_numbers(numeric, table.delimiter)
    return cells


def _require_numbers(cells: list[Cell], delimiter: str) -> None:
    """One decimal mark must hold for the whole table."""
    has_points = any("." in cell.text for cell in cells)
    is_comma_unclear = has_points or (delimiter == "," and thousands_suspects(cell.text for cell in cells))
    for cell in cells:
        if "," in cell.text and is_comma_unclear:
            raise AlignError(f"{cell.cited}; use one decimal mark throughout, and no mark for thousands")
        if not re.fullmatch(NUMBER, cell.text):
            raise AlignError(f"{cell.cited}; give a plain number, with any unit in the header")


def _size(cell: Cell, axis: str, title: str, below: str) -> float:
    """That of the cell's unit, in mm or degrees. Any in its column's `title` and `below` it must agree."""
    texts = key_of(title).removeprefix(key_of(axis)), below, cell.unit
    units = {find_unit(text, axis) for text in texts if text}
    if None in units:
        examples = "deg, arcmin, arcsec, rad or mrad" if _is_tilt(axis) else "mm, um, nm or in"
        raise AlignError(
            f"{cell.cited}, but its column {title[:60]!r} has an unknown unit for {axis}; use {examples}"
        )
    if len(units) > 1:
        raise AlignError(f"{cell.cited}, and is given in two units; give only one for its column")
    return next((unit.size for unit in units if unit), 1)


def _refuse_thousands(cells: list[Cell], decimals: Array, half_range: float) -> None:
    """Refuse moves that make sense only if the marks part thousands. `half_range` is in the cells' unit."""
    wholes = parse_numbers(re.sub("[.,]", "", cell.text) for cell in cells)
    is_marked = wholes != decimals
    span, whole_span = np.ptp([decimals, wholes], axis=1) / half_range
    is_mixed = whole_span < span / 2 or (abs(wholes[~is_marked]) >= 100).any()
    if is_marked.any() and whole_span < 1 / _TINY and (0 < span < _TINY or is_mixed):
        raise AlignError(
            f"{cells[is_marked.argmax()].cited}, whose mark may be for decimals or for thousands; "
            "save the table with no mark for thousands"
        )


def _powers(cells: list[Cell], title: str) -> list[float]:
    """In the unit of the first. A cell's own unit counts before the title's, as a meter may change range."""
    words = re.split(r"(?i)[\W_]|meter|metre|power|reading|signal", plain(title))
    stated = max((word for word in words if find_unit(word, "meter")), key=len, default="")
    powers, first = [], None
    for cell in cells:
        power = worded_reading(cell.text)
        if power is None:
            unit = find_unit(cell.unit or stated, "meter") or Unit("", 1)
            first = first or unit
            if unit.base != first.base:
                raise AlignError(
                    f"{cell.cited}, whose unit cannot be converted to that of the rows above; give "
                    "every row a unit of one kind, such as uW, mW or dBm"
                )
            power = unit.size / first.size * as_power(parse_numbers([cell.text]).item(), cell.unit or title)
        powers.append(power)
    return powers


def _is_tilt(axis: str) -> bool:
    return bool(re.search("tilt[xyz]$", key_of(axis)))


@lru_cache
def find_unit(text: str, column: str) -> Unit | None:
    """The unit that `text` spells, if it suits this column, which is an axis's name or "meter"."""
    bases = {"deg" if _is_tilt(column) else "mm"}
    if column == "meter":
        bases = _SIZES.keys() - {"mm", "deg"}
    for prefix, factor in _PREFIXES.items():
        for base in bases:
            for spelling, size in _SIZES[base].items():
                if re.fullmatch(f"(in)?({spelling})".format(f"({prefix})"), key_of(text)):
                    return Unit(base, factor * size)
    return None
