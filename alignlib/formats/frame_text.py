"""A frame saved as delimited text, by a camera's software or a spreadsheet in any locale."""

import csv
import re
from collections import defaultdict
from pathlib import Path

import numpy as np

from alignlib.arrays import Array
from alignlib.errors import AlignError
from alignlib.runtime.files import read_text
from alignlib.sensing.frame import MIN_SIDE

MAX_TEXT_BYTES = 2**28
_MAX_NOTE_LINES = 200  # above the numbers, and again below them
_NUMBER = re.compile(r"\s*[-+]?((\d+([.,]\d*)?|[.,]\d+)(e[-+]?\d+)?|nan|inf)\s*", re.IGNORECASE)
_COMMENT = re.compile(r"\s*#(?![A-Z/0]+[!?]|N/A|#*[,;])")  # but not a spreadsheet's #DIV/0! or ####
_GROUPED = re.compile(r"\s*-?[1-9]\d{0,2}[.,]\d{3}\s*")
_SMALL_WHOLE = re.compile(r"\s*-?\d{1,3}\s*")

Line = tuple[int, str]  # its number, from 1, and its text


def read_text_frame(path: Path) -> Array:
    """One line a row, or one a pixel. Notes above and below, labels, numbering and axes are left out."""
    text = read_text(path, MAX_TEXT_BYTES).replace("\N{MINUS SIGN}", "-").rstrip("\x1a")
    lines = [
        (number, line)
        for number, line in enumerate(text.split("\n"), 1)
        if line.strip(' \t,;|"\xa0') and not _COMMENT.match(line)
    ]
    if len(lines) < 2:
        raise AlignError(f"{path} holds no frame, or is truncated; give rows of numbers, one row a line")
    typical = _typical_row(lines)
    separator = _separator(typical)
    first, end = _extent(path, lines, separator, len(_cells(typical, separator)))
    body = lines[first:end]
    labels = _label_columns(body, separator)
    names = [_wording(_cells(line, separator)[labels - 1]) for _, line in body[-3:]] if labels else []
    if len(names) == 3 and names[0] == names[1] != names[2]:  # a spreadsheet's row of totals
        body = body[:-1]
    _refuse_thousands(path, body[1:], separator, labels + 1)  # not in what may be axes
    rows: list[Array] = []
    for number, line in body:
        rows.append(_numbers(path, number, _cells(line, separator)[labels:]))
        if len(rows[-1]) != len(rows[0]):
            raise AlignError(
                f"{path}, line {number}: {len(rows[-1])} values where line {body[0][0]} has "
                f"{len(rows[0])}; the file is truncated, or holds more than one table"
            )
    table = np.array(rows)
    if min(table.shape) < 2:
        raise AlignError(f"{path} holds one row of numbers, not a frame; it may be truncated")
    counts = _without_axes(table)
    if table.shape[1] < MIN_SIDE and len(table) >= MIN_SIDE**2:
        is_indexed = table.shape[1] > 3 and (np.diff(table[:, 0]) == 1).all()
        heading = "\n".join(text.split("\n", body[0][0] - 1)[:-1])
        counts = _from_list(path, table[:, int(is_indexed) :], heading)
    is_whole = (abs(counts) < 2**31).all() and (counts == counts.round()).all()
    return counts.astype(np.int32) if is_whole else counts


def _typical_row(lines: list[Line]) -> str:
    """A line of the commonest kind, where lines count by the numbers that they begin with."""
    kinds = defaultdict(list)
    for _, line in lines[: 2 * _MAX_NOTE_LINES]:
        separator = _separator(start := line[:300])
        kinds[separator, _count_numbers(_cells(start, separator)[:8])].append(line)
    commonest = kinds[max(kinds, key=lambda kind: len(kinds[kind]) * max(kind[1] - 1, 0))]
    return commonest[len(commonest) // 2]


def _wording(cell: str) -> str:
    return re.sub(r"[\d\s.,+-]", "", cell)


def _count_numbers(cells: list[str]) -> int:
    return sum(bool(_NUMBER.fullmatch(cell)) for cell in cells)


def _separator(line: str) -> str | None:
    """None stands for runs of white space. Any other separator leaves commas to be decimal marks."""
    for mark in ";|\t":
        if mark in line.strip():
            return mark
    return None if re.search(r"[\d.\"]\s+[-+\d.\"]", line) else ","


def _cells(line: str, separator: str | None) -> list[str]:
    """Without quotes, and without the empty cells that a margin leaves at either end."""
    line = line.strip(f" \xa0{separator or ''}")
    if '"' in line:
        return next(csv.reader([line], delimiter=separator or " ", skipinitialspace=True))
    return line.split(separator)


def _extent(path: Path, lines: list[Line], separator: str | None, width: int) -> tuple[int, int]:
    """Where the rows begin and end among the lines. A note may hold a few numbers, such as a date."""

    def cells(index: int) -> list[str]:
        return _cells(lines[min(index, len(lines) - 1)][1], separator)

    def is_row(index: int) -> bool:
        # A row with one bad cell is still a row, to be refused: skipping it would shift the frame.
        return _count_numbers(cells(index)) > max(1, width / 2)

    first = next(filter(is_row, range(len(lines))[:_MAX_NOTE_LINES]), None)
    last = next(filter(is_row, range(len(lines))[::-1][:_MAX_NOTE_LINES]), None)
    if first is None or last is None:
        raise AlignError(f"{path} holds no frame; give an image file, or text with one row of numbers a line")
    if last + 1 < len(lines):  # a row that is cut short or spoilt is no note
        start, before = (_wording(cells(index)[0]) for index in (last + 1, last))
        last += start in ("", before) or len(cells(last + 1)) == width > MIN_SIDE and start[0] == "#"
    numbers = list(filter(_NUMBER.fullmatch, cells(first)))
    has_corner = len(numbers) == width - 1 and _is_axis(_numbers(path, lines[first][0], numbers))
    return first + has_corner, last + 1


def _label_columns(rows: list[Line], separator: str | None) -> int:
    """How many columns to leave out, up to one that holds a name in every row."""
    for count in (1, 2):
        labels = (_cells(line[:300], separator)[count - 1 : count] for _, line in rows)
        if all(label and not _count_numbers(label) for label in labels):
            return count
    return 0


def _numbers(path: Path, number: int, cells: list[str]) -> Array:
    try:
        return np.array([float(cell.replace(",", ".")) for cell in cells])
    except ValueError:
        bad = next(cell for cell in cells if not _NUMBER.fullmatch(cell))
        raise AlignError(f"{path}, line {number}: {bad[:20]!r} is not a number; give plain counts") from None


def _refuse_thousands(path: Path, lines: list[Line], separator: str | None, skipped: int) -> None:
    """Among whole numbers below a thousand, 1,234 and 1.234 could each mean two things."""
    example, has_whole = "", False
    for number, line in lines:
        if has_whole and "." not in line and ("," not in line or (separator == "," and '"' not in line)):
            continue
        for cell in _cells(line, separator)[skipped:]:
            if _GROUPED.fullmatch(cell):
                example = example or f"line {number}: {cell.strip()}"
            elif _SMALL_WHOLE.fullmatch(cell):
                has_whole = True
            else:
                return
    if example and has_whole:
        raise AlignError(f"{path}, {example} may hold a thousands separator; save the counts without one")


def _is_axis(values: Array) -> bool:
    """Whether they rise or fall in even steps, to within rounding. A few must be a plain numbering."""
    if len(values) < MIN_SIDE - 1:
        return bool(len(values) > 2 and values.min() in (0, 1, 2) and set(np.diff(values)) in ({1}, {-1}))
    even, step = np.linspace(values[0], values[-1], len(values), retstep=True)
    is_steady = len(values) > 30 and (np.diff(values) * step >= 0).all()  # so it may be rounded coarsely
    return bool(abs(values - even).max() < 0.4 * abs(step) + is_steady * 0.05 * np.ptp(values))


def _without_axes(table: Array) -> Array:
    """Drop outer rows and columns of numbering or positions. A ramp of light runs on in the next one."""
    for _ in range(8):  # each side twice, since an index may come before an axis
        if min(table.shape) >= 4 and _is_axis(axis := table[0, 1:-1]):
            inner = table[1 + (len(table) > 4 and _is_axis(table[1, 1:-1])), 1:-1]
            if not np.ptp(axis - inner) < np.ptp(axis) / 2:
                table = table[1:]
        table = np.rot90(table, -1)
    return table


def _from_list(path: Path, table: Array, heading: str) -> Array:
    """The frame in lines of x, y and a value or three colors; or of y and x, if a heading says so."""
    if table.shape[1] not in (3, 5):
        raise AlignError(
            f"{path} has {table.shape[1]} columns; give a frame's rows, or lines of x, y and value"
        )
    (xs, column), (ys, row) = (np.unique(table[:, place], return_inverse=True) for place in (0, 1))
    if not len(xs) * len(ys) == len(table) == len(np.unique(row * len(xs) + column)):
        raise AlignError(f"{path} lists x, y and a value, but not once for each pixel; it may be truncated")
    counts = np.empty((len(ys), len(xs), table.shape[1] - 2))
    counts[row, column] = table[:, 2:]
    is_y_first = re.search(r"(?im)^\W*(y|row)(?![a-z])[^=:\n]*?(?<![a-z])(x(?![a-z])|col)", heading)
    return counts.swapaxes(0, 1) if is_y_first else counts
