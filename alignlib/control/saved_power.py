"""The estimate from a meter's readings that someone else has chosen. It asks for no move."""

from collections.abc import Sequence

import numpy as np
import xarray as xr

from alignlib.arrays import Array
from alignlib.estimation.verdict import blindness
from alignlib.method import Belief, Patches, Status, Verdict
from alignlib.optics.coupling import peak_of
from alignlib.optics.system import System
from alignlib.paper.model import Model, system_of
from alignlib.sensors.meter.climb import Climb
from alignlib.sensors.meter.fit import Dark, PowerFit, are_decibels
from alignlib.sensors.meter.verdict import (
    DECIBELS,
    NO_LIGHT,
    POWER_MISMATCH,
    is_sound,
    power_findings,
    share_in_words,
)
from alignlib.terms.scales import START

_TOLD = 0.5  # widths of the peak. A direction that is known less well would cost over a tenth of the light


class SavedPower:
    """Only the meter's column is used. `origin` is the reading of the stages from which the moves count."""

    default_frames, measurement_names = 1, ("power",)

    def __init__(
        self,
        model: Model | System,
        rng: np.random.Generator,
        max_frames: int,
        limits: Array,
        origin: Sequence[float] | float = 0.0,
    ) -> None:
        self._system, self._rng, self._origin = system_of(model), rng, np.asarray(origin)
        self._peak = peak_of(self._system.views[-1])
        self._moves: list[Array] = []
        self._readings: list[float] = []
        self._power: PowerFit | None = None

    def observe(self, moved: Array, patches: Patches, rejected: str = "") -> Belief:
        self._moves.append(moved)
        self._readings.append(float(patches[-1].counts[0, 0]) if patches[-1] else np.nan)
        return Belief(
            np.array(self._readings[-1:]),
            np.sum(self._moves, axis=0),
            START.typical * self._system.half_ranges,
        )

    def decide(self, frames_left: int) -> Array | Verdict:
        if frames_left:
            return np.zeros(len(self._system.axes))
        readings = np.array(self._readings)
        if not (usable := readings[np.isfinite(readings)]).size:
            return Verdict(Status.BAD_READING, "No reading is a number within the meter's range.")
        if are_decibels(usable, has_light=True):
            return DECIBELS
        if verdict := blindness(self._system) or (usable.max() <= 0 and NO_LIGHT):
            return verdict
        self._power = PowerFit.of(
            self._system.views[-1], np.array(self._moves), readings, Dark.assumed(usable)
        )
        if not is_sound(self._power):
            return POWER_MISMATCH
        if not self._is_determined(self._power):
            return Verdict(Status.UNDETERMINED, "These readings cannot place the peak in every direction.")
        return Verdict(Status.ESTIMATED, f"These readings place the peak. {share_in_words(self._power)}")

    def _is_determined(self, power: PowerFit) -> bool:
        covariance = self._peak.in_widths(self._peak.in_widths(power.state()[1]).T)
        # With no reading to spare, nothing has tested the model. An unusual fit takes many more.
        fewest = power.fewest_places if power.is_unusual else len(covariance) + 2
        # Over a short span noise passes for a slope, so a peak far outside the readings is not believed.
        places = self._peak.in_widths(np.array([power.state(stop)[0] for stop in range(len(self._moves))]))
        is_near = abs(places.mean(axis=0)) <= np.ptp(places, axis=0)
        is_told = np.linalg.eigvalsh(covariance) <= _TOLD**2
        return power.places >= fewest and bool(is_near.all() and is_told.all())

    def findings(self) -> xr.Dataset:
        stops, readings = range(len(self._moves)), self._origin + np.cumsum(self._moves, axis=0)
        power = self._power
        is_determined = power is not None and self._is_determined(power)
        found = power_findings(self._system, power if is_determined else None)
        found = found.assign(reading=(("frame", "axis"), readings))
        if power is None:
            nothing = "axis", np.full(len(self._system.axes), np.nan)
            return found.assign(correction=nothing, correction_sigma=nothing, next_reading=nothing)
        climb = Climb(power, self._peak, 0 * readings[0])
        states, covariances = zip(*map(power.state, stops), strict=True)
        correction = climb.home()
        if not (is_determined and power.helps(correction)):
            correction = np.zeros_like(correction)
        (left,), (effect,) = power.after(correction[None])
        return found.assign(
            estimate=(("frame", "axis"), np.array(states)),
            sigma=(("frame", "axis"), np.sqrt(np.einsum("kii->ki", covariances).clip(0))),
            correction=("axis", correction),
            correction_sigma=("axis", np.sqrt(left**2 + np.diag(power.fit.covariance_of(effect)).clip(0))),
            next_reading=("axis", readings[-1] + climb.probe(self._rng)),
        )
