"""How labs walk a beam today, with two mirrors and two cameras. Both methods have `align`'s arguments.

They find the spots as `align` does, end each move from one side to be rid of backlash, and stop once a frame
shows the beam within half of the pointing tolerance.
"""

from collections.abc import Callable

import numpy as np
import xarray as xr

from alignlib.arrays import Array
from alignlib.control.loop import Bench
from alignlib.control.screening import frames_of
from alignlib.errors import AlignError, NoSpotError
from alignlib.optics.job import only_steers, with_default_tolerance
from alignlib.optics.system import System
from alignlib.sensing.moments import POSITION
from alignlib.sensors.choice import sensor_of, sensors_of
from alignlib.terms.stages import typical_backlash

_OVERSHOOT = 2.0  # typical backlashes


def is_beam_walk(system: System) -> bool:
    """Whether two flat mirrors, with two tilts each, steer the beam onto two cameras."""
    knobs = [kind for _, kind in system.axis_slots]
    return only_steers(system) and len(system.cameras) == 2 and knobs == ["tilt_x", "tilt_y"] * 2


def mirrors_in_turn(bench: Bench, system: System, seed: int = 0, max_frames: int = 30) -> xr.Dataset:
    """Center the near camera with the first mirror, then the far one with the second, and so on.

    What a knob does to its own camera is known from the drawing.
    """
    walk, sensor = _Walk(bench, system, max_frames), sensor_of(system)
    slopes = sensor.with_slopes(sensor.points(np.zeros((1, 4))), np.arange(4))[1][0]
    slopes = slopes[sensor.table.is_place].T.reshape(4, 2, 2)  # knob, camera, x and y
    cameras = np.argsort(np.linalg.norm(slopes, axis=(0, 2)) * walk.pixel_mm[:, 0])

    def turn(offsets: Array) -> Array:
        mirror, move = (walk.frames - 1) % 2, np.zeros(4)
        knobs, camera = slice(2 * mirror, 2 * mirror + 2), cameras[mirror]
        move[knobs] = -np.linalg.solve(slopes[knobs, camera].T * walk.pixel_mm[camera], offsets[camera])
        return move

    return walk.settle(turn, walk.look())


def invert_response(
    bench: Bench,
    system: System,
    seed: int = 0,
    max_frames: int = 30,
    step: float = 1.0,
    calibration: xr.Dataset | None = None,
) -> xr.Dataset:
    """Measure how a `step` of each knob, in half ranges, moves both spots. Then correct by the inverse.

    With an earlier run as its `calibration`, it uses that run's matrix.
    """
    walk = _Walk(bench, system, max_frames)
    if calibration is None:
        walk.move(1e-9 * -system.half_ranges)  # takes up the slack
        steps = step * system.half_ranges
        places = [walk.look(), *(walk.move(delta).look() for delta in np.diag(steps))]
        response, offsets = np.diff(places, axis=0).reshape(4, 4).T / steps, places[-1]
    else:
        response, offsets = calibration["response"].values, walk.look()
    run = walk.settle(lambda offsets: -np.linalg.solve(response, offsets.ravel()), offsets)
    return run.assign(response=(("offset", "knob"), response))


class _Walk:
    def __init__(self, bench: Bench, system: System, max_frames: int) -> None:
        if not is_beam_walk(system):
            raise AlignError(f"{system.name} is no beam walk, which has two flat mirrors and two cameras")
        self._bench, self._system, self._max_frames, self.frames = bench, system, max_frames, 0
        self.pixel_mm = np.array([[camera.pixel_mm] for camera in system.cameras])
        self._has_moved = np.zeros(4, bool)

    def move(self, delta: Array) -> "_Walk":
        back = _OVERSHOOT * typical_backlash(self._system) * ((delta < 0) | ((delta > 0) & ~self._has_moved))
        for leg in np.where(back, np.minimum(delta, 0) - back, 0), np.maximum(delta, 0) + back:
            self._bench.move(leg)
        self._has_moved |= delta != 0
        return self

    def look(self) -> Array:
        """Each spot's (x, y) in mm from its reference pixel, (cameras, 2); NaN if one is lost."""
        self.frames += 1
        sensors = sensors_of(self._system)
        pairs = zip(sensors, frames_of(sensors, self._bench.capture()), strict=True)
        try:
            return self.pixel_mm * [
                each.measure(each.system, each.cut(frame)).values[POSITION] for each, frame in pairs
            ]
        except NoSpotError:
            return np.full((2, 2), np.nan)

    def settle(self, correction: Callable[[Array], Array], offsets: Array) -> xr.Dataset:
        near = (with_default_tolerance(self._system).tolerance_pointing_mm or self.pixel_mm.max()) / 2
        while (miss := np.linalg.norm(offsets, axis=1).max()) > near and self.frames < self._max_frames:
            offsets = self.move(np.nan_to_num(correction(offsets))).look()
        status = "aligned" if miss <= near else "no spot" if np.isnan(miss) else "not settled"
        unknown = (("frame", "axis"), np.full((self.frames, 4), np.nan))
        return xr.Dataset({"estimate": unknown, "sigma": unknown}, attrs={"status": status})
