"""A hold on disk: hold.jsonl, with a header and then one line for each frame. It holds no images.

The file is never read whole, so it may grow for as long as the disk has room.
"""

import math
from collections import Counter
from collections.abc import Iterator
from itertools import islice

import numpy as np
import xarray as xr

from alignlib.arrays import Array
from alignlib.errors import require_whole
from alignlib.lab.event_log import Event, EventLog
from alignlib.lab.hold_steps import PER_AXIS, HoldStep, LatestSteps
from alignlib.lab.run_log import by_axis
from alignlib.optics.system import System
from alignlib.report.messages import verdict_attributes
from alignlib.runtime.files import PathLike
from alignlib.verdict import Status

MOST_ROWS = 1_000_000  # of a dataset: about 300 MB with eight axes


class HoldLog(EventLog):
    file_name = "hold.jsonl"
    format = "alignlib hold log"
    version = 1
    events = "frame", "end"

    def add_step(self, step: HoldStep, corrected: Array) -> None:
        """`corrected` (axes,) is the stages' travel so far, which a restart needs."""
        fields = vars(step) | {"corrected": corrected, "time_s": round(step.time_s, 3)}
        del fields["is_at_set_point"]
        for name in (*PER_AXIS, "corrected"):  # seven figures give a nanometer in ten millimeters
            fields[name] = [float(f"{value:.7g}") for value in fields[name]]
        self.append("frame", is_synced=step.move.any(), **fields)


def read_step(event: Event, system: System) -> HoldStep:
    arrays: Event = {name: by_axis(event[name], system) for name in PER_AXIS}
    return HoldStep(int(event["frame"]), float(event["time_s"]), event["rejected"], event["due"], **arrays)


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
                yield read_step(event, system)

    def badness(step: HoldStep) -> tuple[bool, float]:
        return bool(step.rejected), np.nan_to_num(np.abs(step.estimate) / deadband).max()

    with log.naming_trouble():
        system = System.from_json(header["system"])
        deadband, kept, remaining = by_axis(header["deadband"], system), LatestSteps(system, rows), steps()
        block = math.ceil(is_frame[True] / rows) or 1
        while worst := max(islice(remaining, block), key=badness, default=None):
            kept.add(worst)
        return kept.as_dataset().assign(deadband=("axis", deadband)).assign_attrs(ending)
