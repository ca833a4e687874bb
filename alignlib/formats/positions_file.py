"""Read a table of frame files or a meter's readings, and the stages' readings, as a spreadsheet saves it."""

import difflib
import re
import unicodedata
import warnings
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from alignlib.arrays import Array
from alignlib.errors import AlignError
from alignlib.formats.meter_reading import as_power, worded_reading
from alignlib.formats.table_text import (
    DEGREES,
    MILLIMETERS,
    NUMBER,
    Row,
    Table,
    find_table,
    key_of,
    may_be_thousands,
    plain,
    power_unit,
    read_numbers,
    unit_size,
)
from alignlib.optics.system import System
from alignlib.runtime.files import PathLike, as_path, read_text

MAX_BYTES = 100_000
_FILE = ("file", "filename", "frame", "framefile", "image", "path")
# A header's words for the meter, then any unit that stands outside brackets, as `key_of` leaves them.
_METER = (
    r"(optical|coupled|fiber|fibre)?(meter|metre|power|reading|signal){1,3}s?"
    r"(in)?([fpnμumk]?(w|watts?|v|volts?|a)|db[mw]?|counts?|au|%)?"
)
# The header of a column that gives each row's unit.
_UNITS = rf"({_METER})?(units?|uom|unit[éà]s?|unidad(es)?|einheit(en)?)((of)?{_METER})?\d?"
_REMARKS = ("note", "notes", "comment", "comments", "remark", "remarks")
_TINY = 0.02  # half ranges. Nobody's readings span so little, unless their marks are for thousands


def read_positions(path: PathLike, system: System) -> tuple[list[Any], Array]:
    """The frames' paths (dicts for several cameras), and the readings (frames, axes) in mm and degrees.

    A meter's reading is a float in place of a path: infinite if over range, and NaN if it was no number.
    """
    path = as_path(path)
    table = _table(path, system)
    columns = _columns(path, table, system)
    table, units = _with_units(path, table, columns, system)
    if not (rows := _data_rows(path, table, columns, system)):
        raise AlignError(f"{path} has a header but no rows; add a row for each frame")
    places = [
        place
        for place, cell in enumerate(table.header)
        if _is_of_units(cell) and place not in columns.values() and any(row[place] for _, row in rows)
    ]
    rows = [(line, _with_own_units(path, line, row, places, columns, system)) for line, row in rows]

    cells, sizes = [], []
    for line, row in rows:
        for axis in system.axes:
            text, size = _without_unit(path, line, axis, row[columns[axis]], units[axis])
            cells.append((line, axis, text))
            sizes.append(size)
    meter = [(line, "the meter", row[columns["meter"]]) for line, row in rows if system.has_meter]
    if system.has_meter:
        meter, power_units = _without_power_units(path, meter, table.header[columns["meter"]])
    powers = {line: worded for line, _, text in meter if (worded := worded_reading(text)) is not None}
    meter = [cell for cell in meter if cell[0] not in powers]
    # All at once, since one decimal mark must hold for the whole table.
    numbers = read_numbers(path, meter + cells, table.delimiter)
    powers |= {line: number for (line, _, _), number in zip(meter, numbers, strict=False)}
    readings = np.multiply(numbers[len(meter) :], sizes).reshape(len(rows), -1)
    _refuse_thousands(path, cells, sizes, system, table.delimiter)

    lines: dict[Path, int] = {}
    frames = []
    for line, row in rows:
        files = [_frame_path(path, line, row[columns[name]]) for name in _camera_names(system)]
        for file in files:
            if (earlier := lines.get(file.resolve())) is not None:
                raise AlignError(
                    f"{path}, line {line}: {file.name} is on line {earlier} too; give each frame once"
                )
            lines[file.resolve()] = line
        power = []
        if system.has_meter:
            unit, factor = power_units[line]
            power.append(factor * as_power(powers[line], unit))
        frames.append(system.by_camera([*files, *power]))
    return frames, readings


def _camera_names(system: System) -> list[str]:
    return [camera.name for camera in system.cameras if not camera.is_meter]


def _table(path: Path, system: System) -> Table:
    text, axes = read_text(path, MAX_BYTES), {key_of(axis): axis for axis in system.axes}
    if "\0" in text:
        raise AlignError(f"{path} is not text; save it from the spreadsheet as CSV")

    def count_known(header: list[str]) -> int:
        """A header has a column of files or of power, which a title that names an axis lacks."""
        keys = [key_of(cell) for cell in header]
        named = {
            _axis(cell, system)[0]
            for cell, key in zip(header, keys, strict=True)
            if key.startswith(tuple(axes))
        }
        count = len(named - {None})
        return count + bool(count and any(key in _FILE or _is_meter(key) for key in keys))

    if table := find_table(path, text, count_known):
        return table
    wanted = ", ".join([*(camera.name or "file" for camera in system.cameras), *system.axes])
    raise AlignError(f"{path} has no header that names an axis; its columns must be {wanted}")


def _columns(path: Path, table: Table, system: System) -> dict[str, int]:
    """The place of each axis's column, and of each camera's by its name."""
    cameras = {key: system.camera.name for key in _FILE if len(_camera_names(system)) == 1}
    for name in filter(None, _camera_names(system)):
        cameras |= dict.fromkeys([key_of(name), key_of(name) + "file", "file" + key_of(name)], name)
    known, columns = [*(camera.name or "file" for camera in system.cameras), *system.axes], dict[str, int]()
    has_two_for_files, ignored = sum(key_of(cell) in _FILE for cell in table.header) > 1, []
    for index, cell in enumerate(table.header):
        found = cameras.get(key_of(cell), _axis(cell, system)[0])
        if found is None and system.has_meter and _is_meter(cell):
            found = "meter"
        if (
            has_two_for_files
            and key_of(cell) in _FILE
            and not any(re.search(r"[^\d#]", row[index]) for _, row in table.rows[1:2])
        ):
            continue  # it only numbers the frames
        if found in columns:
            raise AlignError(f"{path}: there are two columns for {found or 'the files'}; remove one")
        if found is not None:
            columns[found] = index
        elif key_of(cell) and key_of(cell) not in _REMARKS and not _is_of_units(cell):
            below = [key_of(row[index]) for _, row in table.rows[1:]]  # the first row may be one of units
            if system.has_meter and {"nw", "uw", "μw", "mw", "dbm"}.intersection(below):
                raise AlignError(
                    f"{path}: the column {cell[:60]!r} holds units; head it `unit` if they are those of the "
                    "meter's readings, or else remove it"
                )
            close = difflib.get_close_matches(cell, known, n=1, cutoff=0.75)
            if close and (close[0] in system.axes or close[0] not in map(key_of, table.header)):
                raise AlignError(f"{path}: the column {cell[:60]!r} is unknown; did you mean {close[0]}?")
            ignored.append(cell)
    for name in [*(camera.name for camera in system.cameras), *system.axes]:
        if name not in columns:
            hint = "; if it was never moved, fill it with one number" * (name in system.axes)
            raise AlignError(f"{path} has no column {name or 'file'}{hint}")
    for cell in ignored:
        warnings.warn(f"{path}: the column {cell[:60]!r} is no axis, and is ignored", stacklevel=3)
    return columns


def _is_meter(cell: str) -> bool:
    """Whether a header's cell names the meter. Any unit may follow in brackets, or after a slash."""
    return bool(re.fullmatch(_METER, key_of(re.split(r"[(\[/]", cell)[0])))


def _is_of_units(cell: str) -> bool:
    return bool(re.fullmatch(_UNITS, key_of(cell)))


def _axis(cell: str, system: System) -> tuple[str | None, str]:
    """The axis that a header's cell names, and what follows the name."""
    for axis in sorted(system.axes, key=lambda axis: (not cell.startswith(axis), -len(axis))):
        if key_of(cell).startswith(key_of(axis)) and not re.search(
            r"[;\t|]|\s\S+[._](shift|tilt)", cell[len(axis) :]
        ):
            return axis, key_of(cell)[len(key_of(axis)) :]
    return None, ""


def _size(axis: str, unit: str) -> float | None:
    return unit_size(unit, DEGREES if ".tilt" in axis else MILLIMETERS)


def _with_units(
    path: Path, table: Table, columns: dict[str, int], system: System
) -> tuple[Table, dict[str, float | None]]:
    """The table without any row of units, and each axis's unit in mm or degrees, if one is given."""
    line, below = table.rows[0] if table.rows else (0, [])
    is_of_units = bool(below) and any(_size(axis, below[columns[axis]]) for axis in system.axes)
    if below and system.has_meter and power_unit(below[columns["meter"]]):
        is_of_units = not any(re.match(NUMBER, plain(below[columns[axis]])) for axis in system.axes)
    units: dict[str, float | None] = {}
    for axis in system.axes:
        cell = table.header[columns[axis]]
        words = [
            word for word in (_axis(cell, system)[1], below[columns[axis]] if is_of_units else "") if word
        ]
        sizes = {_size(axis, word) for word in words}
        if None in sizes:
            examples = "deg, arcmin, arcsec, rad or mrad" if ".tilt" in axis else "mm, um, nm or in"
            raise AlignError(
                f"{path}: the column {cell[:60]!r} has an unknown unit for {axis}; use {examples}"
            )
        if len(sizes) > 1:
            raise AlignError(f"{path}, line {line}: the unit of {axis} is not its header's; give only one")
        units[axis] = next(iter(sizes), None)
    if is_of_units and system.has_meter:
        header = [
            f"{cell} ({below[at]})" if at == columns["meter"] else cell
            for at, cell in enumerate(table.header)
        ]
        table = replace(table, header=header)
    return replace(table, rows=table.rows[is_of_units:]), units


def _with_own_units(
    path: Path, line: int, row: list[str], places: list[int], columns: dict[str, int], system: System
) -> list[str]:
    """The row, with what the columns of units at `places` say written after the numbers.

    A lone such column serves every reading of its kind. Of several, each serves the column on its left.
    """
    row = list(row)
    for place in places:
        unit = row[place]
        served = [columns[axis] for axis in system.axes if _size(axis, unit)]
        if system.has_meter and power_unit(unit):
            served.append(columns["meter"])
        if len(places) > 1:
            served = [column for column in served if column == place - 1]
        is_needless = not unit and system.has_meter and worded_reading(row[columns["meter"]]) is not None
        if not served and not is_needless:
            raise AlignError(
                f"{path}, line {line}: the unit {unit[:40]!r} fits no reading; give one such as mW, dBm, "
                "um or deg in every row, or remove that column and put the units in the header"
            )
        for column in served:
            if re.fullmatch(NUMBER, plain(row[column])):
                row[column] += f" {unit}"
    return row


def _without_power_units(
    path: Path, cells: list[tuple[int, str, str]], header: str
) -> tuple[list[tuple[int, str, str]], dict[int, tuple[str, float]]]:
    """The meter's cells as bare numbers, and each line's unit with its factor to that of the first.

    A cell's own unit counts before the header's, as when a meter changes its range.
    """
    words = re.findall(r"[^\W_]+", re.sub("(?i)meter|metre|power|reading|signal", " ", plain(header)))
    of_column = max(filter(power_unit, words), key=len, default="")
    bare, factors, first = [], {}, None
    for line, name, cell in cells:
        text, own = plain(cell), ""
        number = re.match(NUMBER, text)
        if number and power_unit(text[number.end() :]):
            cell, own = number[0], text[number.end() :]
        bare.append((line, name, cell))
        if not re.fullmatch(NUMBER, plain(cell)):  # a word such as OL, or a fault that is named later
            factors[line] = header, 1.0
            continue
        kind, size = power_unit(own or of_column) or ("", 1.0)
        first = first or (kind, size)
        first_kind, first_size = first
        if kind != first_kind:
            raise AlignError(
                f"{path}, line {line}: the meter's unit cannot be converted to that of the rows above; give "
                "every row a unit of one kind, such as uW, mW or dBm"
            )
        factors[line] = own or header, size / first_size
    return bare, factors


def _without_unit(path: Path, line: int, axis: str, cell: str, of_column: float | None) -> tuple[str, float]:
    """A cell's number as text, and its unit in mm or degrees, which the cell may give itself."""
    number = re.match(NUMBER, text := plain(cell))
    if not (number and (own := _size(axis, text[number.end() :]))):
        return cell, of_column or 1.0
    if of_column not in (None, own):
        raise AlignError(f"{path}, line {line}: {axis} is {cell[:40]!r}, in another unit than its column's")
    return number[0], own


def _data_rows(path: Path, table: Table, columns: dict[str, int], system: System) -> list[Row]:
    """The rows that are no remarks. One that holds a reading or names a file is never dropped unsaid."""
    rows = []
    for line, row in table.rows:
        readings = [bool(re.match(NUMBER, plain(row[columns[axis]]))) for axis in system.axes]
        names_file = any(
            re.search(r"\S\.[a-zA-Z]\w{1,3}$", row[columns[name]]) for name in _camera_names(system)
        )
        # A note may begin with #, and so does a spreadsheet's #N/A.
        is_own = all(readings) and (key_of(table.header[0]) in _REMARKS or worded_reading(row[0]) is not None)
        is_error = re.fullmatch(r"#([A-Z/0]+[!?]|N/A)", row[0]) and any(readings)  # to be refused by name
        if row[0].startswith("#") and not is_own and not is_error:
            if all(readings):
                warnings.warn(f"{path}, line {line}, begins with # and is left out", stacklevel=3)
        elif any(readings) or names_file:
            rows.append((line, row))
    for line, row in rows:  # an unnamed first column is a row number
        if any(
            cell for index, cell in enumerate(row) if index and not "".join(table.header[index : index + 1])
        ):
            raise AlignError(
                f"{path}, line {line}, has more cells than the header; if its decimals have commas, "
                "save the file with semicolons between the cells"
            )
    return rows


def _refuse_thousands(
    path: Path, cells: list[tuple[int, str, str]], sizes: list[float], system: System, delimiter: str
) -> None:
    """If every mark in the table could part thousands, and the moves make sense only if it does."""
    marked = [cell for cell in cells if re.search("[.,]", plain(cell[2]))]
    if not marked or not all(may_be_thousands(text) for _, _, text in marked):
        return
    for index, (axis, half_range) in enumerate(zip(system.axes, system.half_ranges, strict=True)):
        own, size = cells[index :: len(system.axes)], max(sizes[index :: len(system.axes)])
        span = np.ptp(read_numbers(path, own, delimiter)) * size / half_range
        whole = np.ptp([float(re.sub("[.,]", "", plain(text))) for _, _, text in own]) * size / half_range
        is_mixed = whole < span / 2 or any(
            cell not in marked and abs(float(plain(cell[2]))) >= 100 for cell in own
        )
        if (
            (suspects := [cell for cell in own if cell in marked])
            and whole < 1 / _TINY
            and (0 < span < _TINY or is_mixed)
        ):
            line, _, text = suspects[0]
            raise AlignError(
                f"{path}, line {line}: {axis} is {text!r}, whose mark may be for decimals or for thousands; "
                "save the table with no mark for thousands"
            )


def _frame_path(path: Path, line: int, cell: str) -> Path:
    """From the table's folder. Of another computer's whole path, the longest end that exists here counts."""
    name = cell.replace("\\", "/")
    parts, is_whole = name.split("/"), re.match("/|[a-zA-Z]:/", name)
    ends = [name, *("/".join(parts[first:]) for first in range(1, len(parts)) if is_whole and parts[first])]
    for end in filter(None, ends):
        with suppress(OSError, ValueError):
            if (file := _in_any_case(path.parent / end)).is_file():
                return file
    raise AlignError(
        f"{path}, line {line}: the frame {cell[:200]!r} is missing; paths start from {path.parent}"
    )


def _in_any_case(path: Path) -> Path:
    """As on Windows, letter case does not count, if only one file matches. Raises ValueError if none does."""
    if path.exists() or path.parent == path:
        return path
    (match,) = (
        each for each in _in_any_case(path.parent).iterdir() if _folded(each.name) == _folded(path.name)
    )
    return match


def _folded(name: str) -> str:
    return unicodedata.normalize("NFKC", name).casefold()
