"""A virtual bench's true states: noting them, and how far they are from aligned."""

from typing import Any

import numpy as np
import xarray as xr

from alignlib.arrays import Array
from alignlib.simulation.bench import VirtualBench


class TruthRecorder:
    """Passes a virtual bench's two methods on, and notes its true state at every frame."""

    def __init__(self, bench: VirtualBench) -> None:
        self.bench, self.is_centered = bench, bench.is_centered
        self.states: list[Array] = []

    def move(self, delta: Array) -> None:
        self.bench.move(delta)

    def capture(self) -> Any:
        frame = self.bench.capture()
        self.states.append(self.bench.state)
        return frame


def rms_error(values: xr.DataArray) -> xr.Dataset:
    """The RMS over the shift axes in µm, and over the tilt axes in degrees; NaN is never skipped."""
    is_tilt = values["axis"].str.contains(r"\.tilt_[xyz]$")
    shift, tilt = (
        np.sqrt((values**2).where(chosen, 0).sum("axis", skipna=False) / max(int(chosen.sum()), 1))
        for chosen in (~is_tilt, is_tilt)
    )
    return xr.Dataset({"shift_um": 1000 * shift, "tilt_deg": tilt})
