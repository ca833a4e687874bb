"""A frame saved as delimited text, by a camera's software or a spreadsheet in any locale."""

import re
from collections import Counter
from pathlib import Path

import numpy as np

from alignlib.arrays import Array
from alignlib.formats.frame_checks import FrameFileError
from alignlib.formats.number_text import parse_numbers, plain, thousands_suspects
from alignlib.formats.table_text import split_line
from alignlib.runtime.files import read_text
from alignlib.sensing.frame import MIN_SIDE

MAX_TEXT_BYTES = 2**28
_MAX_NOTE_LINES = 200  # above the numbers, and again below them
_NUMBER = re.compile(r"(?i)\s*[-+]?((\d+([.,]\d*)?|[.,]\d+)(e[-+]?\d+)?|nan|inf)\s*")
# A blank line, or a comment. A spreadsheet's #DIV/0! or #### is none.
_SKIPPED = re.compile(r'[\s,;|"]*$|\s*#(?![A-Z/0]+[!?]|N/A|#*[,;])')


def read_text_frame(path: Path) -> Array:
    """One line a row, or one a pixel. Notes above and below, labels, numbering and axes are left out."""
    text = plain(read_text(path, MAX_TEXT_BYTES)).rstrip("\x1a").split("\n")
    lines = [line for line in text if not _SKIPPED.match(line)]
    separator, width = _layout(lines[: 2 * _MAX_NOTE_LINES])
    body = _without_notes(lines, separator, width)
    labels = _label_columns(body, separator)
    if labels and len(body) > 2:
        before, previous, last = (_wording(_cells(line, separator)[labels - 1]) for line in body[-3:])
        if before == previous != last:  # a spreadsheet's row of totals
            body.pop()
    rows = []
    for line in body:
        cells = _cells(line, separator)[labels:]
        try:
            rows.append(parse_numbers(cells))
        except ValueError:
            bad = next(cell for cell in cells if not _NUMBER.fullmatch(cell))
            raise FrameFileError(
                f"cannot be read at line {text.index(line) + 1}: {bad[:20]!r} is not a number; "
                "give plain counts"
            ) from None
        if len(cells) != len(rows[0]):
            raise FrameFileError(
                f"cannot be read at line {text.index(line) + 1}: {len(cells)} values where the first row "
                f"has {len(rows[0])}; the file is truncated, or holds more than one table"
            )
    table = np.array(rows)
    if min(table.shape) < 2:
        raise FrameFileError("holds one row of numbers, not a frame; it may be truncated")
    _refuse_thousands(body[1:], separator, labels + 1, table[1:, 1:])  # not in what may be axes
    if table.shape[1] < MIN_SIDE and len(table) >= MIN_SIDE**2:
        counts = _from_list(table, heading="\n".join(text[: text.index(body[0])]))
    else:
        counts = _without_axes(table)
    is_whole = (abs(counts) < 2**31).all() and (counts == counts.round()).all()
    return counts.astype(np.int32) if is_whole else counts


def _layout(lines: list[str]) -> tuple[str, int]:
    """The separator and the number of cells of the rows. Each line votes with the numbers at its start."""
    votes = Counter[tuple[str, int]]()
    for line in lines:
        separator = _separator(line[:300])
        cells = _cells(line, separator)
        votes[separator, len(cells)] += len(_numeric(cells[:8])[1:])
    return max(votes, key=votes.__getitem__, default=(",", 0))


def _separator(line: str) -> str:
    """A space stands for runs of white space. Any separator but a comma leaves commas to be decimal marks."""
    for mark in ";|\t":
        if mark in line.strip():
            return mark
    return " " if re.search(r"[\d.\"]\s+[-+\d.\"]", line) else ","


def _cells(line: str, separator: str) -> list[str]:
    """Without quotes, and without the empty cells that a margin leaves at either end."""
    line = line.strip(" " + separator)
    if '"' in line:
        return split_line(line, separator)
    return line.split() if separator == " " else line.split(separator)


def _numeric(cells: list[str]) -> list[str]:
    return list(filter(_NUMBER.fullmatch, cells))


def _wording(cell: str) -> str:
    return re.sub(r"[\d\s.,+-]", "", cell)


def _without_notes(lines: list[str], separator: str, width: int) -> list[str]:
    """The lines that are rows. A note may hold a few numbers, such as a date."""

    def count_notes(lines: list[str]) -> int:
        for index, line in enumerate(lines[:_MAX_NOTE_LINES]):
            # A row with one bad cell is still a row, to be refused: skipping it would shift the frame.
            if len(_numeric(_cells(line, separator))) > max(1, width / 2):
                return index
        raise FrameFileError(
            "holds no frame, or is truncated; give an image file, or text with one row of numbers a line"
        )

    first, end = count_notes(lines), len(lines) - count_notes(lines[::-1])
    if end < len(lines):  # a row that is cut short or spoilt is no note
        last, after = _cells(lines[end - 1], separator), _cells(lines[end], separator)
        start = _wording(after[0])
        if start in ("", _wording(last[0])) or (start[0] == "#" and len(after) == width > MIN_SIDE):
            end += 1
    top = _numeric(_cells(lines[first], separator))
    if len(top) == width - 1 and _is_axis(parse_numbers(top)):  # an axis, with no number in its corner
        first += 1
    return lines[first:end]


def _label_columns(lines: list[str], separator: str) -> int:
    """How many columns to leave out, up to one that holds a name in every row."""
    for count in (1, 2):
        labels = (_cells(line[:300], separator)[count - 1 : count] for line in lines)
        if all(label and not _numeric(label) for label in labels):
            return count
    return 0


def _refuse_thousands(lines: list[str], separator: str, skipped: int, values: Array) -> None:
    """Among whole numbers below a thousand, 1,234 and 1.234 could each mean two things."""
    comma = '"' if separator == "," else ","  # between commas, a cell needs quotes to hold one
    marked = (line for line in lines if "." in line or comma in line)
    suspects = thousands_suspects(cell for line in marked for cell in _cells(line, separator)[skipped:])
    if 0 < len(suspects) < values.size and abs(values).max() < 1000:
        raise FrameFileError(
            f"has {suspects[0].strip()}, which may hold a thousands separator; save the counts without one"
        )


def _is_axis(values: Array) -> bool:
    """Whether they rise or fall in even steps, to within rounding. A few must be a plain numbering."""
    if len(values) < MIN_SIDE - 1:
        return len(values) > 2 and values.min() in (0, 1, 2) and set(np.diff(values)) in ({1}, {-1})
    even, step = np.linspace(values[0], values[-1], len(values), retstep=True)
    tolerance = 0.4 * abs(step)
    if len(values) > 30 and (np.diff(values) * step >= 0).all():  # a long, steady run may be rounded coarsely
        tolerance += 0.05 * np.ptp(values)
    return abs(values - even).max() < tolerance


def _without_axes(table: Array) -> Array:
    """Drop outer rows and columns of numbering or positions. A ramp of light runs on in the next one."""
    for _ in range(8):  # each side twice, since an index may come before an axis
        rows = table[:, 1:-1]  # without the corners
        if min(table.shape) >= 4 and _is_axis(rows[0]):
            inner = rows[2] if len(rows) > 4 and _is_axis(rows[1]) else rows[1]
            if not np.ptp(rows[0] - inner) < np.ptp(rows[0]) / 2:
                table = table[1:]
        table = np.rot90(table, -1)
    return table


def _from_list(table: Array, heading: str) -> Array:
    """The frame in lines of x, y and a value or three colors; or of y and x, if a heading says so."""
    if table.shape[1] > 3 and (np.diff(table[:, 0]) == 1).all():  # the lines are numbered
        table = table[:, 1:]
    if table.shape[1] not in (3, 5):
        raise FrameFileError(f"has {table.shape[1]} columns; give a frame's rows, or lines of x, y and value")
    x, y = table.T[:2]
    shape = len(np.unique(y)), len(np.unique(x))
    _, order = np.unique(y + 1j * x, return_index=True)  # complex numbers sort by y, and then by x
    if not np.prod(shape) == len(order) == len(table):
        raise FrameFileError("lists x, y and a value, but not once for each pixel; it may be truncated")
    counts = table[order, 2:].reshape(*shape, -1)
    is_y_first = re.search(r"(?im)^\W*(y|row)(?![a-z])[^=:\n]*?(?<![a-z])(x(?![a-z])|col)", heading)
    return counts.swapaxes(0, 1) if is_y_first else counts
