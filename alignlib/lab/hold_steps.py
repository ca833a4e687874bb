"""What a hold records of each frame, and the latest of those records as a dataset."""

from dataclasses import dataclass

import numpy as np
import xarray as xr

from alignlib.arrays import Array
from alignlib.optics.system import System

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
