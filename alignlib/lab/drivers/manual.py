"""Mounts turned by hand, a meter read by eye, and a camera whose own program saves frames in a folder."""

import math
import re
from contextlib import suppress
from pathlib import Path
from typing import Any, Literal

import numpy as np

from alignlib.arrays import Array
from alignlib.errors import AlignError
from alignlib.estimation.observability import visibility
from alignlib.formats.frame_file import read_frame
from alignlib.formats.meter_reading import as_power, reading_in
from alignlib.formats.number_text import plain, thousands_suspects
from alignlib.formats.toml_table import AnyCase, RelativePath, described, number
from alignlib.lab.axis import Axis, StageState
from alignlib.lab.camera import BenchCamera, WrongShape
from alignlib.lab.devices import DeviceError, polling
from alignlib.lab.exposure import measure_brightness
from alignlib.lab.meter import BenchMeter

RETAKES = 2
QUIET_S = 0.2  # a file counts as written once it has not changed for this long


class Declined(AlignError):
    """The person at the bench chose to stop."""


class HandAxis(Axis):
    """A mount with no read-back: its position is the sum of the moves confirmed so far."""

    knob_unit: str = described('what the mount\'s scale counts, such as "turns" or "um"', alias="unit")
    resolution: float = number(1e-9, 1e9, None)  # the least move, in that unit
    clockwise: AnyCase[Literal["positive", "negative"]] = described('"positive" or "negative"', "")

    _count = 0.0

    def check_driver(self) -> None:
        # Rounding to the default errs about as much as the hand does.
        scale = abs(self.scale)
        self.least_move = (self.resolution or _round_step(3.5 * scale * self.move_noise)) / scale
        # Turns are counted clockwise, but a micrometer's reading falls that way.
        is_turns = re.match(r"(?i)\s*(turn|rev|click)", self.knob_unit)
        self.clockwise = self.clockwise or ("positive" if is_turns else "negative")

    def report(self) -> StageState:
        return StageState(self._count)

    def send(self, target: float) -> None:
        self._count = target

    def stop(self) -> None:
        pass

    def resume(self, start: float, origin: float, target: float) -> None:
        is_made = not np.isclose(origin, target) and agrees(f"Did you turn {self.describe(target - origin)}?")
        self._count = start + self.scale * (target if is_made else origin)

    def describe(self, delta: float) -> str:
        amount = delta * self.scale
        way = "clockwise" if (amount > 0) == (self.clockwise == "positive") else "counterclockwise"
        return f"{self.name} by {amount:+.6g} {self.knob_unit}, {way} ({delta:+.4f} {self.unit})"


def _tell(text: str) -> None:
    print(text, flush=True)


def ask(question: str, on_quit: str = "") -> str:
    """An answer from the keyboard. With a message `on_quit`, the answer q stops the run.

    Nothing is moving meanwhile, so this wait alone has no deadline.
    """
    try:
        answer = plain(input(question)).strip().lower()
    except EOFError:
        raise Declined("nobody answered; run this in a terminal or a notebook") from None
    if on_quit and answer in ("q", "quit"):
        raise Declined(on_quit)
    return answer


def agrees(question: str) -> bool:
    while True:
        answer = ask(f"{question} [y/n] ")
        if answer in ("y", "yes", "n", "no"):
            return answer.startswith("y")


def request_turns(turns: list[tuple[Any, float]], count: int) -> None:
    """Ask for the move with this number in the run. `turns` has each HandAxis with its step."""
    system = turns[0][0].context.system
    usual = int(visibility(system, "lab").frames) - 1 if system.elements else 0
    lines = "".join(f"\n  Turn {axis.describe(delta)}" for axis, delta in turns)
    request(f"Move {count} of about {max(usual, count)}:{lines}" if usual else f"Move {count}:{lines}")


def _round_step(size: float) -> float:
    """The largest of 1, 2 and 5 times a power of ten that is no more than `size`."""
    decade = 10.0 ** math.floor(math.log10(size) + 1e-9)
    return max(step for step in (1, 2, 5) if step * decade <= size * (1 + 1e-6)) * decade


def request(task: str) -> None:
    """Wait while the person at the bench does it."""
    _tell(task)
    while ask("Press Enter when that is done, or type q to stop: ", "stopped at a move by hand"):
        pass


class KeyboardMeter(BenchMeter):
    """A meter whose display a person reads, always in the one `unit`."""

    def check_driver(self) -> None:
        self.forbid("timeout_s", reason="does not hold for a person at the keyboard; remove it")

    def capture(self) -> float:
        unit = f"in {self.unit}" if self.unit else "always in the same unit"
        question = f"Type the meter's reading, {unit}, or q to stop: "
        while True:
            reading = _typed_reading(ask(question, "stopped at a reading of the meter"))
            if reading is not None:
                return as_power(self.sign * reading, self.unit)
            _tell("Type a plain number with a decimal point and no unit, or OL for over range.")


def _typed_reading(text: str) -> float | None:
    """A point is a decimal mark. So is a comma, unless it might as well part thousands."""
    return None if "," in text and thousands_suspects([text]) else reading_in(text.replace(",", "."))


class FolderCamera(BenchCamera):
    """The first file matching `pattern` that is saved, or saved again, after a frame is asked for."""

    folder: RelativePath = described("a path in quotes")
    pattern: str = described('a pattern such as "*.tif"', "")
    timeout_s: float = number(0.1, 86_400, 900.0)

    is_warm = True

    def check_driver(self) -> None:
        reason = "is set in the camera's own program; remove it"
        self.forbid("exposure_ms", "auto_exposure", "exposure_range_ms", reason=reason)

    def connect(self) -> None:
        if not self.folder.is_dir():
            raise DeviceError(f"{self.folder} is not a folder; create it")

    def take(self) -> Array:
        """The person is asked again for a bad frame. The last try is kept: the spot may truly be gone."""
        for _ in range(RETAKES):
            try:
                frame = super().take()
            except WrongShape as error:
                _tell(f"{error}.")
                continue
            light = measure_brightness(frame)
            if light.clipped:
                _tell("That frame is saturated: shorten the exposure, or dim the light.")
            elif not light.height:
                _tell("That frame shows no spot: check the laser, and that nothing blocks it.")
            else:
                return frame
        return super().take()

    def expose(self) -> Array:
        old = last = self._listing()
        which = self.name and f" of {self.label}"
        _tell(f"Now save a frame{which} in {self.folder}")
        unreadable = ""
        for _ in polling(self.timeout_s, QUIET_S):
            if self.context.is_closed:
                break
            present = self._listing()
            for *_, path in sorted((present & last) - old):
                try:
                    return read_frame(path)
                except AlignError as error:  # half written, or a side file; look again
                    if unreadable != f" ({error})":
                        unreadable = f" ({error})"
                        _tell(f"Still waiting{unreadable}")
            last = present
        raise DeviceError(f"no new frame came to {self.folder} in {self.timeout_s:g} s{unreadable}")

    def _listing(self) -> set[tuple[int, int, Path]]:
        files, pattern = set(), self.pattern.lower() or "*"
        for path in self.folder.iterdir():  # raises an error if the folder has gone
            if path.name.startswith((".", "~")):
                continue
            with suppress(OSError):  # renamed since the listing
                if Path(path.name.lower()).match(pattern) and path.is_file():
                    status = path.stat()
                    files.add((status.st_mtime_ns, status.st_size, path))
        return files
