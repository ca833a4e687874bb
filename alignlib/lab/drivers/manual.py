"""Mounts turned by hand, a meter read by eye, and a camera whose own program saves frames in a folder."""

import math
import re
import time
from collections.abc import Sequence
from pathlib import Path

from alignlib.arrays import Array
from alignlib.errors import AlignError
from alignlib.formats.frame_file import read_frame
from alignlib.formats.meter_reading import worded_reading
from alignlib.lab.axis import Axis
from alignlib.lab.devices import DeviceError, Meter, Reading, Sensor, Stage

QUIET_S = 0.2  # a file counts as written once it has not changed for this long


class Declined(AlignError):
    """The person at the bench chose to stop."""


class HandStage(Stage):
    """A mount with no read-back: its position is the sum of the moves confirmed so far."""

    def __init__(self, unit: str, resolution: float, clockwise: int) -> None:
        """`resolution` is the least move in `unit`, and `clockwise` the sign of a clockwise one."""
        self.unit, self.resolution, self.clockwise, self._position = unit, resolution, clockwise, 0.0

    def read(self) -> Reading:
        return Reading(self._position)

    def start(self, target: float) -> None:
        self._position = target

    def stop(self) -> None:
        pass


def ask(question: str) -> str:
    """An answer from the keyboard. Nothing is moving meanwhile, so this wait alone has no deadline."""
    try:
        return input(question).strip().lower()
    except EOFError:
        raise Declined("nobody answered; run this in a terminal or a notebook") from None


def agrees(question: str) -> bool:
    while (answer := ask(f"{question} [y/n] ")) not in ("y", "yes", "n", "no"):
        pass
    return answer.startswith("y")


def describe_turn(axis: Axis, delta: float) -> str:
    assert isinstance(axis.stage, HandStage)
    amount = delta * axis.scale
    way = "clockwise" if amount * axis.stage.clockwise > 0 else "counterclockwise"
    return f"{axis.name} by {amount:+.6g} {axis.stage.unit}, {way} ({delta:+.4f} {axis.unit})"


def request_turns(turns: Sequence[tuple[Axis, float]], heading: str) -> None:
    request("\n".join([heading, *(f"  Turn {describe_turn(axis, delta)}" for axis, delta in turns)]))


def round_step(size: float) -> float:
    """The largest of 1, 2 and 5 times a power of ten that is no more than `size`."""
    decade = 10.0 ** math.floor(math.log10(size) + 1e-9)
    return max(step for step in (1, 2, 5) if step * decade <= size * (1 + 1e-6)) * decade


def request(task: str) -> None:
    """Wait while the person at the bench does it."""
    print(task, flush=True)
    while answer := ask("Press Enter when that is done, or type q to stop: "):
        if answer in ("q", "quit"):
            raise Declined("stopped at a move by hand")


class KeyboardMeter(Meter):
    """A meter whose display a person reads, always in the one `unit`."""

    is_by_hand = True

    def __init__(self, unit: str = "") -> None:
        self.unit = unit

    def read(self) -> float:
        unit = f"in {self.unit}" if self.unit else "always in the same unit"
        while (answer := ask(f"Type the meter's reading, {unit}, or q to stop: ")) not in ("q", "quit"):
            if (number := _typed_reading(answer)) is not None:
                return number
            print("Type a plain number with a decimal point and no unit, or OL for over range.", flush=True)
        raise Declined("stopped at a reading of the meter")


def _typed_reading(text: str) -> float | None:
    """A comma is a decimal mark, unless it might as well part thousands."""
    if (worded := worded_reading(text)) is not None:
        return worded
    if re.fullmatch(r"[+-]?[1-9]\d{0,2},\d{3}", text):
        return None
    try:
        return float(text.replace(",", ".").replace("\N{MINUS SIGN}", "-"))
    except ValueError:
        return None


class FolderSensor(Sensor):
    """The first file matching `pattern` that is saved, or saved again, after a frame is asked for."""

    needs_warm_up, is_by_hand = False, True

    def __init__(self, folder: Path, pattern: str, timeout_s: float, name: str = "") -> None:
        if not folder.is_dir():
            raise DeviceError(f"{folder} is not a folder; create it")
        self._folder, self._pattern, self._timeout_s = folder, pattern, timeout_s
        self._frame, self._closed = f"a frame of camera {name}" if name else "a frame", False

    def expose(self) -> Array:
        old = last = self._listing()
        print(f"Now save {self._frame} in {self._folder}", flush=True)
        deadline, unreadable = time.monotonic() + self._timeout_s, ""
        while time.monotonic() < deadline and not self._closed:
            time.sleep(QUIET_S)
            present = self._listing()
            for _, _, path in sorted((present & last) - old):
                try:
                    return read_frame(path)
                except AlignError as error:  # half written, or a side file; look again
                    if unreadable != (unreadable := f" ({error})"):
                        print(f"Still waiting{unreadable}", flush=True)
            last = present
        raise DeviceError(f"no new frame came to {self._folder} in {self._timeout_s:g} s{unreadable}")

    def close(self) -> None:
        self._closed = True

    def _listing(self) -> set[tuple[int, int, Path]]:
        files = set()
        for path in self._folder.iterdir():
            if path.name.startswith((".", "~")) or not Path(path.name.lower()).match(self._pattern.lower()):
                continue
            try:
                status = path.stat()
            except OSError:  # renamed since the listing
                continue
            if path.is_file():
                files.add((status.st_mtime_ns, status.st_size, path))
        return files
