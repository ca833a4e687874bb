"""Read a table of frame files or a meter's readings, and the stages' readings, as a spreadsheet saves it."""

import csv
import difflib
import re
import warnings
from collections.abc import Iterator
from contextlib import suppress
from itertools import zip_longest
from pathlib import Path
from typing import Any

from alignlib.arrays import Array
from alignlib.errors import AlignError
from alignlib.formats.meter_reading import worded_reading
from alignlib.formats.number_text import plain
from alignlib.formats.table_readings import Table, find_unit, read_readings
from alignlib.formats.table_text import NUMBER, key_of, split_rows
from alignlib.optics.system import System
from alignlib.runtime.files import PathLike, as_path, read_text

MAX_BYTES = 1_000_000  # 500 for each of 2000 rows
# The titles of columns, as `key_of` leaves them. The meter's may end in a unit.
_FILE = re.compile("file(name)?|frame(file)?|image|path")
_METER = (
    r"(optical|coupled|fiber|fibre)?(meter|metre|power|reading|signal){1,3}s?"
    r"(in)?([fpnμumk]?(w|watts?|v|volts?|a)|db[mw]?|counts?|au|%)?"
)
_UNITS = re.compile(rf"({_METER})?(units?|uom|unit[éà]s?|unidad(es)?|einheit(en)?)((of)?{_METER})?\d?")
_BOOKKEEPING = re.compile(r"|n[or]|num(ber)?|index|row|step|(date|time|exposure).*")
_REMARKS = re.compile("(note|comment|remark)s?")


def read_positions(path: PathLike, system: System) -> tuple[list[Any], Array]:
    """The frames' paths (dicts for several cameras), and the readings (frames, axes) in mm and degrees.

    A meter's reading is a float in place of a path: infinite if over range, and NaN if it was no number.
    """
    table = _find_table(as_path(path), system)
    columns, unit_columns = _find_columns(table, system)
    file_columns = [columns.pop(name) for name in _camera_names(system)]
    first_row = next(iter(table.rows.values()), [])  # which may give units
    _drop_remarks(table, [columns[axis] for axis in system.axes], file_columns)
    readings, powers = read_readings(table, columns, unit_columns, first_row, system)
    captures, lines = [], dict[Path, int]()
    for line, row in table.rows.items():
        place = f"{table.path}, line {line}"
        capture: list[Any] = [_find_file(place, table.path.parent, row[index]) for index in file_columns]
        for file in capture:
            real = file.resolve()
            if real in lines:
                raise AlignError(f"{place}: {file.name} is on line {lines[real]} too; give each frame once")
            lines[real] = line
        if system.has_meter:
            capture.append(powers.pop(0))
        captures.append(system.by_camera(capture))
    return captures, readings


def axis_titles(path: PathLike) -> list[str]:
    """The axes that a table names, for a bench with no system file: its columns but for files and remarks."""
    path = as_path(path)
    headers = [
        next((row for row in rows.values() if any(_FILE.fullmatch(key_of(title)) for title in row)), [])
        for _, rows in _splits(path)
    ]
    names = []
    # Spaces part the titles only if nothing else does, since a title may hold one.
    for title in next((header for header in headers if len(header) > 1), []):
        if not any(kind.fullmatch(key_of(title)) for kind in (_FILE, _UNITS, _REMARKS, _BOOKKEEPING)):
            name, *unit = (part.strip() for part in re.split(r"[(\[/]", plain(title), maxsplit=1))
            names.append(name if unit and find_unit(unit[0], name) else title)
    if not names:
        raise AlignError(f"{path} has no header with a column `file` and one for each axis")
    return names


def _splits(path: Path) -> Iterator[tuple[str, dict[int, list[str]]]]:
    """Each delimiter that a table may have, and the rows that it makes."""
    text = read_text(path, MAX_BYTES)
    if "\0" in text:
        raise AlignError(f"{path} is not text; save it from the spreadsheet as CSV")
    for delimiter in ",;\t| ":
        try:
            yield delimiter, split_rows(text, delimiter)
        except csv.Error:  # a cell that is far too long
            continue


def _camera_names(system: System) -> list[str]:
    return [camera.name for camera in system.cameras if not camera.is_meter]


def _wanted(system: System) -> list[str]:
    """The names of the columns that a table needs. A lone camera's may be empty."""
    return [*(camera.name for camera in system.cameras), *system.axes]


def _find_table(path: Path, system: System) -> Table:
    """The header is the first of the lines whose cells name the most known columns, with any delimiter."""
    axis_keys = tuple(map(key_of, system.axes))
    table, most = None, 0
    for delimiter, rows in _splits(path):
        for start, header in rows.items():
            if sum(map(bool, header)) < 2 or not any(key_of(title).startswith(axis_keys) for title in header):
                continue
            names = {_name_of(title, system) for title in header} - {None}
            if len(names) > most and names.intersection(system.axes):
                below = {
                    line: row + [""] * (len(header) - len(row)) for line, row in rows.items() if line > start
                }
                table, most = Table(path, delimiter, header, below), len(names)
    if table is None:
        wanted = ", ".join(name or "file" for name in _wanted(system))
        raise AlignError(f"{path} has no header that names an axis; its columns must be {wanted}")
    return table


def _name_of(title: str, system: System) -> str | None:
    """The camera, axis or "meter" that a column's title names."""
    key, cameras = key_of(title), _camera_names(system)
    for name in cameras:
        is_named = name and key_of(name) in (key, key.removeprefix("file"), key.removesuffix("file"))
        if is_named or (len(cameras) == 1 and _FILE.fullmatch(key)):
            return name
    for axis in sorted(system.axes, key=lambda axis: (not title.startswith(axis), -len(axis))):
        # A unit may follow the name, but not further columns, as when the delimiter is the wrong one.
        has_more = re.search(r"[;\t|]|\s\S+[._](shift|tilt)", title[len(axis) :])
        if key.startswith(key_of(axis)) and not has_more:
            return axis
    before_unit = re.split(r"[(\[/]", title)[0]
    return "meter" if system.has_meter and re.fullmatch(_METER, key_of(before_unit)) else None


def _find_columns(table: Table, system: System) -> tuple[dict[str, int], list[int]]:
    """The index of each wanted column by its name, and the indices of the columns of units."""
    path, keys = table.path, [key_of(title) for title in table.header]
    has_two_for_files = len(list(filter(_FILE.fullmatch, keys))) > 1
    columns, unit_columns, ignored = dict[str, int](), [], []
    for index, title in enumerate(table.header):
        key, name = keys[index], _name_of(title, system)
        below = [row[index] for row in table.rows.values()][1:]  # the first row may be one of units
        if has_two_for_files and _FILE.fullmatch(key) and re.fullmatch(r"[\d#]*", "".join(below[:1])):
            continue  # it only numbers the frames
        if name in columns:
            raise AlignError(f"{path}: there are two columns for {name or 'the files'}; remove one")
        if name is not None:
            columns[name] = index
        elif _UNITS.fullmatch(key):
            unit_columns.append(index)
        elif key and not _REMARKS.fullmatch(key):
            column = f"{path}: the column {title[:60]!r}"
            if system.has_meter and any(re.fullmatch("[nuμm]w|dbm", key_of(cell)) for cell in below):
                raise AlignError(
                    f"{column} holds units; head it `unit` if they are those of the meter's readings, "
                    "or else remove it"
                )
            known = [name or "file" for name in _wanted(system)]
            for close in difflib.get_close_matches(title, known, n=1, cutoff=0.75):
                if close in system.axes or close not in keys:
                    raise AlignError(f"{column} is unknown; did you mean {close}?")
            ignored.append(column)
    for name in _wanted(system):
        if name not in columns:
            hint = "; if it was never moved, fill it with one number" if name in system.axes else ""
            raise AlignError(f"{path} has no column {name or 'file'}{hint}")
    for column in ignored:
        warnings.warn(f"{column} is no axis, and is ignored", stacklevel=3)
    return columns, unit_columns


def _drop_remarks(table: Table, axis_columns: list[int], file_columns: list[int]) -> None:
    """A row that holds a reading or names a file is never dropped without a warning."""
    for line, row in list(table.rows.items()):
        readings = [re.match(NUMBER, plain(row[index])) for index in axis_columns]
        names_file = any(re.search(r"\S\.[a-zA-Z]\w{1,3}$", row[index]) for index in file_columns)
        # A note may begin with #, and so do a meter's #N/A and a spreadsheet's errors, which are refused.
        is_note_or_word = _REMARKS.fullmatch(key_of(table.header[0])) or worded_reading(row[0]) is not None
        is_error = re.fullmatch(r"#([A-Z/0]+[!?]|N/A)", row[0]) and any(readings)
        is_comment = row[0].startswith("#") and not (is_error or (is_note_or_word and all(readings)))
        if is_comment and all(readings):
            warnings.warn(f"{table.path}, line {line}, begins with # and is left out", stacklevel=3)
        if is_comment or not (any(readings) or names_file):
            del table.rows[line]
        # Only the first column, which may number the rows, can do without a title.
        elif any(cell and not title for title, cell in zip_longest(table.header[1:], row[1:])):
            raise AlignError(
                f"{table.path}, line {line}, has more cells than the header; if its decimals have commas, "
                "save the file with semicolons between the cells"
            )
    if not table.rows:
        raise AlignError(f"{table.path} has a header but no rows; add a row for each frame")


def _find_file(place: str, folder: Path, cell: str) -> Path:
    """Of another computer's whole path, the longest end that exists in the `folder` counts."""
    name = cell.replace("\\", "/")
    ends = [name]
    if re.match("/|[a-zA-Z]:/", name):
        ends += re.findall("/(?=([^/].*))", name)  # all that follows each slash
    for end in ends:
        with suppress(OSError, ValueError):
            file = _in_any_case(folder / end)
            if file.is_file():
                return file
    raise AlignError(f"{place}: the frame {cell[:200]!r} is missing; paths start from {folder}")


def _in_any_case(path: Path) -> Path:
    """As on Windows, letter case does not count, if only one file matches. Raises ValueError if none does."""
    if path.exists() or path.parent == path:
        return path
    name = plain(path.name).casefold()
    (match,) = (each for each in _in_any_case(path.parent).iterdir() if plain(each.name).casefold() == name)
    return match
