"""What a hold records of each frame: in memory, and in hold.jsonl. It keeps no images.

The file has a header and then one line for each frame. It is never read whole, so it may
grow for as long as the disk has room.
"""

import math
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import islice

import numpy as np
import xarray as xr

from alignlib.arrays import Array
from alignlib.errors import require_whole
from alignlib.lab.event_log import Event, EventLog
from alignlib.lab.run_log import by_axis
from alignlib.optics.system import System
from alignlib.report.messages import verdict_attributes
from alignlib.runtime.files import PathLike
from alignlib.verdict import Status

MOST_ROWS = 1_000_000  # of a dataset: about 300 MB with eight axes
PER_AXIS = {
    "estimate": "estimated offset from the set point",
    "sigma": "standard deviation of the estimate",
    "position": "position of the drives at the frame, from the start",
    "move": "move commanded after the frame",
}


@dataclass(frozen=True)
class HoldStep:
    """One frame, and the move that follows it. Arrays are (axes,), in mm and degrees: see PER_AXIS."""

    frame: int  # from 1, and on through a restart with the same log
    time_s: float  # since the hold first began
    rejected: str  # why the frame was not used, or ""
    due: str  # why a full alignment is due, or ""
    estimate: Array  # NaN for an axis that is not held
    sigma: Array
    position: Array
    move: Array
    is_at_set_point: bool | None = None  # whether the frame showed the beam there. A log does not keep it


class LatestSteps:
    """A ring buffer of at most `size` steps."""

    def __init__(self, system: System, size: int) -> None:
        self._system, self.count = system, 0
        plain = [("frame", int), ("time_s", float), ("rejected", object), ("due", object)]
        self._rows = np.zeros(size, [*plain, *((name, float, (len(system.axes),)) for name in PER_AXIS)])
        self._names = self._rows.dtype.names or ()

    def add(self, step: HoldStep) -> None:
        self._rows[self.count % len(self._rows)] = tuple(getattr(step, name) for name in self._names)
        self.count += 1

    def as_dataset(self) -> xr.Dataset:
        rows = self._rows[np.arange(max(self.count - len(self._rows), 0), self.count) % len(self._rows)]
        by_axis = {
            name: (("frame", "axis"), rows[name], {"long_name": meaning, "units": "mm or degree"})
            for name, meaning in PER_AXIS.items()
        }
        return xr.Dataset(
            {
                **by_axis,
                "rejected": ("frame", rows["rejected"].astype(str)),
                "due": ("frame", rows["due"] != ""),
            },
            coords={
                "frame": rows["frame"],
                "time_s": ("frame", rows["time_s"]),
                "axis": list(self._system.axes),
                "unit": ("axis", np.where(self._system.is_tilt, "degree", "mm")),
            },
        )


class HoldLog(EventLog):
    file_name = "hold.jsonl"
    format = "alignlib hold log"
    version = 1
    events = "frame", "end"

    def add_step(self, step: HoldStep, corrected: Array) -> None:
        """`corrected` (axes,) is the stages' travel so far, which a restart needs."""
        fields: Event = vars(step) | {"corrected": corrected, "time_s": round(step.time_s, 3)}
        del fields["is_at_set_point"]
        for name in (*PER_AXIS, "corrected"):  # seven figures give a nanometer in ten millimeters
            fields[name] = [float(f"{value:.7g}") for value in fields[name]]
        # Only a line that a move follows must survive a power cut.
        self.append("frame", bool(step.move.any()), **fields)


def load_hold(folder: PathLike, rows: int = 10_000) -> xr.Dataset:
    """The hold logged in `folder`, which may still be running.

    If it has more frames than `rows`, each row is the worst of a block of frames: one that was not used, or
    else the one furthest from the set point.
    """
    require_whole("rows", rows, 1, MOST_ROWS)
    log = HoldLog(folder)
    events = log.read()
    header = next(events)
    unfinished = ending = verdict_attributes(Status.UNFINISHED.because("hold has no end"))
    # What a running hold adds after this count is left for the next reading.
    is_frame = Counter(line.startswith(b'{"event":"frame"') for line in log.lines() if line.endswith(b"\n"))

    def steps() -> Iterator[HoldStep]:
        nonlocal ending
        for event in islice(events, max(is_frame.total() - 1, 0)):
            if event.pop("event") == "end":
                ending = event
            else:
                ending = unfinished
                event |= {name: by_axis(event[name], system) for name in PER_AXIS}
                yield HoldStep(*(event[name] for name in ("frame", "time_s", "rejected", "due", *PER_AXIS)))

    def badness(step: HoldStep) -> tuple[bool, float]:
        return bool(step.rejected), np.nan_to_num(np.abs(step.estimate) / deadband).max()

    with log.naming_trouble():
        system = System.from_json(header["system"])
        deadband, kept, remaining = by_axis(header["deadband"], system), LatestSteps(system, rows), steps()
        block = math.ceil(is_frame[True] / rows) or 1
        while worst := max(islice(remaining, block), key=badness, default=None):
            kept.add(worst)
        return kept.as_dataset().assign(deadband=("axis", deadband)).assign_attrs(ending)
