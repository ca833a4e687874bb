"""What a lab would do with no model: let a library's optimizer center the spot, and perhaps make it round."""

import numpy as np
import scipy.optimize
import xarray as xr

from alignlib.arrays import Array
from alignlib.control.loop import Bench
from alignlib.errors import NoSpotError
from alignlib.paper.model import Model
from alignlib.sensing.locate import cut_patch
from alignlib.sensing.moments import COMA, POSITION, SIZE, STRETCH
from alignlib.sensors.choice import sensor_of

# Each term of the merit is near 1 at a typical start. In units of the spot's size:
_TYPICAL = ((POSITION, 5.0), (STRETCH, 0.015), (COMA, 0.01))
_NO_SPOT = 1e4


def optimize_spot(
    bench: Bench,
    model: Model,
    seed: int = 0,
    max_frames: int = 100,
    shape_weight: float = 1.0,
    radius: float = 0.3,
) -> xr.Dataset:
    """Minimize the spot's offset and shape error with SciPy's COBYQA, then go to the best place seen.

    It has `align`'s arguments, but takes only the camera and the axes' ranges from `model`, and no seed.
    `shape_weight` weighs the stretch and the coma against the offset, so near zero it only centers the spot.
    `radius` is the first step in half ranges.
    """
    system = model.system
    visited = [np.zeros(len(system.axes))]

    def merit(place: Array) -> float:
        bench.move((place - visited[-1]) * system.half_ranges)
        visited.append(place.copy())
        try:
            moments = sensor_of(system).measure(system, cut_patch(bench.capture(), model.patch_size)).values
        except NoSpotError:
            return _NO_SPOT
        offset, *shape = (((moments[part] / moments[SIZE] / usual) ** 2).sum() for part, usual in _TYPICAL)
        return float(offset + shape_weight * sum(shape))

    options = {"maxfev": max(max_frames - 1, 1), "initial_tr_radius": radius, "final_tr_radius": 0.01}
    bounds = [(-1, 1)] * len(system.axes)
    merit(scipy.optimize.minimize(merit, visited[0], method="COBYQA", bounds=bounds, options=options).x)
    unknown = (("frame", "axis"), np.full_like(visited[1:], np.nan))
    return xr.Dataset({"estimate": unknown, "sigma": unknown}, attrs={"status": "no claim"})
