"""A power meter behind a fiber or a pinhole. It reads the log of the power above the dark level."""

from collections.abc import Sequence

import numpy as np

from alignlib.arrays import Array
from alignlib.optics.coupling import log_power, peak_of
from alignlib.optics.flaws import flaw_names
from alignlib.optics.system import System
from alignlib.sensing.locate import Patch
from alignlib.sensors.sensor import Reading, Sensor
from alignlib.terms.optics import OpticalFlaws
from alignlib.terms.scales import FLAWS, Scale
from alignlib.terms.term import Constants, Noise, Stops, Term

FLICKER = Scale("flicker", 0.007, 0.8, if_large="The power is unsteady: average it for longer.")

_MISMATCH = {"radius": 0.1, "ellipticity": 0.04}  # 1σ of the beam against the fiber's mode, by assumption
_ANY_SCALE = 30.0  # 1σ of the log of the best power over the brightest reading, which says next to nothing
_NEAR = 3.0  # in widths of the peak: 1σ of the distance to it from the brightest reading
_NUDGE = 1e-3  # of a width, or of a flaw's unit. The power is too rough in rounding for a finer difference


class Meter(Sensor):
    """For a meter's view. The log of a Gaussian is a parabola, so a few readings place its peak."""

    quantities = ("log_power",)

    @staticmethod
    def suits(system: System) -> bool:
        return system.camera.is_meter

    def measure(self, view: System, patch: Patch) -> Reading:
        """With no dark level. `estimation/power.py` finds that from all of a run's readings."""
        return Reading(np.log(patch.counts.ravel().clip(1e-300)), self.typical_noise())

    def predict(self, points: Array) -> Array:
        return log_power(self.system, *np.split(points, [len(self.system.axes)], axis=1))[:, None]

    def with_slopes(self, points: Array, variables: Array) -> tuple[Array, Array]:
        finest = np.minimum(peak_of(self.system).axis_widths, self.system.half_ranges)
        steps = _NUDGE * np.append(finest, np.ones(len(flaw_names(self.system))))
        nudges = np.diag(steps)[variables]
        nudged = points[:, None] + np.vstack([0 * steps, nudges, -nudges])
        values = self.predict(nudged.reshape(-1, len(steps))).reshape(len(points), -1)
        ahead, behind = np.split(values[:, 1:], 2, axis=1)
        return values[:, :1], ((ahead - behind) / (2 * steps[variables]))[:, None]

    def typical_noise(self) -> Array:
        return np.array([FLICKER.typical])

    def terms(self) -> list[Term]:
        return [
            NearPeak(self.system),
            Constants("best power", np.array([[_ANY_SCALE]])),
            OpticalFlaws(self.system, FLAWS, _MISMATCH),
        ]

    def noises(self, values: Array, exposures: Array, earlier: Sequence[Noise]) -> list[Noise]:
        return [Noise(FLICKER, np.eye(len(values)))]


class NearPeak(Term):
    """The state at which the travel is zero. A place that gets light is within a few widths of the peak."""

    name = "near peak"

    def __init__(self, view: System) -> None:
        peak = peak_of(view)
        self._effect = np.vstack([_NEAR * peak.widths, peak.flat / 2]).T
        self.sigma = np.ones(len(self._effect))

    def on_state(self, stops: Stops) -> Array:
        return np.broadcast_to(self._effect, (len(stops.index), *self._effect.shape))


class DarkLevel(Term):
    """An error of the dark level, whose 1σ is this share of the brightest reading."""

    name = "dark level"

    def __init__(self, share: float) -> None:
        self.sigma = np.array([share])

    def on_readings(self, values: Array) -> Array:
        return np.exp(-values)[..., None]
