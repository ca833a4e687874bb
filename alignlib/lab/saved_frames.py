"""From frames that were saved at any readings to the misalignment, and the correction to make."""

import os
import warnings
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from alignlib.arrays import Array, as_readings
from alignlib.control.controller import strategy_of
from alignlib.control.saved import estimate_from
from alignlib.control.screening import look
from alignlib.errors import AlignError
from alignlib.formats.frame_file import read_frame
from alignlib.formats.frame_header import FrameHeader, camera_of, read_header
from alignlib.lab.run_log import RunLog
from alignlib.method import Step
from alignlib.optics.system import Camera, System
from alignlib.paper.model import Model, system_of
from alignlib.report.messages import sentence, verdict_attributes
from alignlib.report.outcome import Outcome
from alignlib.report.page import write_report
from alignlib.runtime.files import PathLike
from alignlib.runtime.progress import counted
from alignlib.sensors.choice import sensors_of
from alignlib.verdict import Finding

MAX_SPAN = 20  # half ranges


def estimate(system: System | Model, frames: Any, positions: Any, log: PathLike | None = None) -> xr.Dataset:
    """The misalignment at each frame, and the `correction` (axis,) to make from the last reading.

    `frames` are arrays or files in the order taken, or for several cameras dicts of them by name. A
    meter's readings are numbers. `positions`
    (frame, axis) are the stages' readings in mm and degrees, from any origin. `attrs["status"]` is
    "estimated" or says why not. A `log` folder keeps the estimate as it would a run, with its report.
    """
    system = system_of(system)
    readings, frames = _readings(system, positions), _frames(frames)
    most, word = strategy_of(system).most_saved, system.camera.capture_name
    if len(frames) != len(readings) or not 1 <= len(frames) <= most:
        raise AlignError(
            f"there are {len(frames)} {word}s and {len(readings)} rows of positions; give one row for each "
            f"{word}, and from 1 to {most} {word}s"
        )
    record = None if log is None else RunLog(log)
    if record:
        record.require_new()
    sets = {
        camera.name: _CameraFrames(
            camera, [each.get(camera.name) if isinstance(each, Mapping) else each for each in frames]
        )
        for camera in system.cameras
    }
    system = system.with_cameras(*(each.camera for each in sets.values()))
    remarks = [remark for each in sets.values() for remark in each.remarks if remark]
    for remark in remarks:
        warnings.warn(remark, stacklevel=2)
    # People take their frames on both sides of where they believe alignment to be.
    origin, steps = readings.mean(axis=0), list[Step]()

    moves = np.diff(readings, axis=0, prepend=origin[None])
    for frame, move in zip(counted(frames, "file"), moves, strict=True):
        place = f"frame {len(steps) + 1}"
        try:
            if isinstance(frame, Mapping):
                captured = {name: sets[name].load(len(steps)) for name in frame if name in sets}
            else:
                captured = sets[system.camera.name].load(len(steps))
            if _is_file(frame):  # an error in reading it has named it already
                place += f" ({frame})"
            patches, rejected = look(lambda: captured, 1, sensors_of(system), move, steps)  # noqa: B023
        except AlignError as error:
            raise AlignError(f"{place}: {error}") from None
        steps.append(Step(move, move, patches, rejected, move, move, move))
    found = estimate_from(system, steps, origin, remarks)
    if record:
        record.begin(system, {"method": "estimate", "seed": 0, "max_frames": len(steps), "origin": origin})
        outcome = Outcome.of(system, found, steps, [record.origin()])
        for index, step in enumerate(outcome.steps):
            record.add_step(index, step, readings[index] - origin)
        record.append("end", **verdict_attributes(outcome.verdict))
        write_report(record.report_path, outcome)
    return found


def _readings(system: System, positions: Any) -> Array:
    readings = as_readings(positions, system.axes)
    spans = np.ptp(readings, axis=0) / system.half_ranges if len(readings) else np.zeros(1)
    if spans.max() > MAX_SPAN:
        raise AlignError(
            f"the readings of {system.axes[spans.argmax()]} span {spans.max():.0f} times its half range; "
            "check that they are in mm and degrees, or widen its `moves`"
        )
    return readings


def _frames(frames: Any) -> Sequence[Any]:
    if isinstance(frames, Mapping):  # a stack for each camera, as `render` gives
        return [
            dict(zip(frames, each, strict=True)) for each in zip(*map(_frames, frames.values()), strict=False)
        ]
    if _is_file(frames) or getattr(frames, "ndim", 0) == 2:
        return [frames]
    try:
        return list(frames)
    except TypeError:
        raise AlignError(f"frames must be a list of arrays or files, not {type(frames).__name__}") from None


class _CameraFrames:
    """One camera's `frames`, each an array, a number or a file, which is read as its header says.

    `camera` has any binning that the headers give, and `remarks` say what they changed or contradict.
    """

    def __init__(self, camera: Camera, frames: Sequence[Any]) -> None:
        self.camera, self.remarks, self._frames = camera, [], frames
        self._headers = headers = [
            read_header(Path(each)) if _is_file(each) else FrameHeader() for each in frames
        ]
        for frame, header in zip(frames, headers, strict=True):
            if header.binning or header.pixel_um:
                self.camera, remark = camera_of(camera, headers, read_frame(frame).shape)
                self.remarks.append(remark)
                break
        orders = list(dict.fromkeys(header.row_order for header in headers if header.row_order))
        self._reversed_orders = orders[1:]
        if self._reversed_orders:
            self.remarks.append(sentence(Finding("row orders differ", order=orders[0])))

    def load(self, index: int) -> Any:
        """That frame, as a bench would capture it."""
        frame, header = self._frames[index], self._headers[index]
        if _is_file(frame):
            frame = read_frame(frame)
        if header.data_section and frame[header.data_section].shape == self.camera.shape:
            frame = frame[header.data_section]
        return frame[::-1] if header.row_order in self._reversed_orders else frame


def _is_file(frame: Any) -> bool:
    return isinstance(frame, str | os.PathLike)
