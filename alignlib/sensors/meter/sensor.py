"""A power meter behind a fiber or a pinhole. It reads the log of the power above the dark level."""

import reprlib
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from alignlib.arrays import Array
from alignlib.errors import AlignError, NoSpotError
from alignlib.optics.coupling import log_power, peak_of
from alignlib.optics.flaws import flaw_names
from alignlib.optics.system import System
from alignlib.sensing.locate import Patch
from alignlib.sensors.sensor import Reading, Sensor
from alignlib.terms.optics import OpticalFlaws
from alignlib.terms.scales import FLAWS, START, Scale
from alignlib.terms.term import Constants, Stops, Term

LEAST_FLICKER = 0.007  # of a reading: what a steady laser and a good meter are taken to vary by
STRAY = Scale("stray light", 0.001, 1.5)  # of the brightest reading: what differs from one place to another

_OVER_RANGE = 9e37  # SCPI instruments answer 9.9e37
_MISMATCH = {"radius": 0.1, "ellipticity": 0.04}  # 1σ of the beam against the fiber's mode, by assumption
_ANY_SCALE = 30.0  # 1σ of the log of the best power over the brightest reading, which says next to nothing
_NUDGE = 1e-3  # of a width, or of a flaw's unit. The power is too rough in rounding for a finer difference


class PowerMeter(Sensor):
    """A reading is kept as a patch of one pixel. A Gaussian's log is a parabola, so a few place its peak."""

    quantities = ("log_power",)

    @staticmethod
    def suits(system: System) -> bool:
        return system.camera.is_meter

    def as_frame(self, captured: ArrayLike) -> Array:
        try:
            return np.asarray(captured, float).reshape(1, 1)
        except (TypeError, ValueError):
            raise AlignError(
                f"the meter's reading is {reprlib.repr(captured)}; it must be one number"
            ) from None

    def cut(self, frame: ArrayLike) -> Patch:
        power = self.as_frame(frame)
        if not abs(power.item()) <= _OVER_RANGE:
            error = NoSpotError(f"the meter reads {power.item()}")
            error.rejection = "not a number" if np.isnan(power) else "over range"
            raise error
        return Patch(power.copy(), (0, 0))

    def is_saturated(self, patch: Patch) -> bool:
        return False

    def rejection_if_repeated(self, patch: Patch) -> str:
        """A meter may well read exactly zero in the dark. Any other value has some noise."""
        return "frozen" if patch.counts.item() else ""

    def measure(self, view: System, patch: Patch) -> Reading:
        """With no dark level. `fitting.py` finds that from all of a run's readings."""
        return Reading(np.log(patch.counts.ravel().clip(1e-300)), self.typical_noise())

    def predict(self, points: Array) -> Array:
        return log_power(self.system, *np.split(points, [len(self.system.axes)], axis=1))[:, None]

    def with_slopes(self, points: Array, variables: Array) -> tuple[Array, Array]:
        """By central differences, since a one-sided one would displace the peak."""
        finest = np.minimum(peak_of(self.system).axis_widths, self.system.half_ranges)
        steps = _NUDGE * np.append(finest, np.ones(len(flaw_names(self.system))))
        nudges = np.diag(steps)[variables]
        nudged = points[:, None] + np.vstack([0 * steps, nudges, -nudges])
        values = self.predict(nudged.reshape(-1, len(steps))).reshape(len(points), -1)
        ahead, behind = np.split(values[:, 1:], 2, axis=1)
        return values[:, :1], ((ahead - behind) / (2 * steps[variables]))[:, None]

    def typical_noise(self) -> Array:
        return np.array([LEAST_FLICKER])

    def terms(self) -> list[Term]:
        return [
            Constants("best power", np.ones((1, 1)), sigma=_ANY_SCALE),
            OpticalFlaws(self.system, FLAWS, _MISMATCH),
        ]

    @cached_property
    def backlash(self) -> Array:
        """Stages that can couple a fiber are assumed to have less than its peak's width."""
        return np.minimum(super().backlash, peak_of(self.system).axis_widths / 4)

    def forecast(self) -> tuple[Array, Array]:
        """A run places the peak to about a tenth of its width."""
        peak = peak_of(self.system)
        return np.vstack([peak.widths / 10, START.typical * peak.flat]), peak.flat


def flicker_scale(scatter: float) -> Scale:
    """The prior of the readings' noise, if they are expected to vary by the share `scatter`."""
    return Scale("flicker", max(scatter, LEAST_FLICKER), 0.8)


class NearPeak(Term):
    """The state at which the travel is zero. Its 1σ along each of the peak's widths is `near` of them."""

    name = "near peak"

    def __init__(self, view: System, near: float) -> None:
        peak = peak_of(view)
        self._effect = np.vstack([near * peak.widths, peak.flat / 2]).T
        self.sigma = np.ones(len(self._effect))
        self.out_of_focus = np.linalg.solve(self._effect, view.is_focus * peak.axis_widths)  # by one width

    def on_state(self, stops: Stops) -> Array:
        return np.broadcast_to(self._effect, (len(stops.index), *self._effect.shape))


class DarkLevel(Term):
    """An error of the dark level, whose 1σ is this share of the brightest reading."""

    name = "dark level"

    def __init__(self, share: float) -> None:
        self.sigma = np.array([share])

    def on_readings(self, values: Array) -> Array:
        return np.exp(-values)[..., None]
