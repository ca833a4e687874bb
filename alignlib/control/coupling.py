"""The self-calibrating method for a system with a power meter.

Any cameras align the bench first, and the meter then has the last word. `power_run.py` has its phases.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from alignlib.arrays import Array, rounded_to
from alignlib.control.active import ActiveMethod
from alignlib.errors import AlignError
from alignlib.estimation.verdict import blindness
from alignlib.method import Belief, Patches, Status, Verdict
from alignlib.optics.system import System
from alignlib.paper.model import Model, system_of
from alignlib.sensors.meter.fit import are_decibels
from alignlib.sensors.meter.phases import AS_BRIGHT, FOR_CLIMB, PowerRun
from alignlib.sensors.meter.record import FEWEST_DARK
from alignlib.sensors.meter.verdict import DECIBELS, power_findings, with_expectation
from alignlib.terms.scales import START


class CouplingMethod:
    default_frames = 80

    def __init__(
        self,
        model: Model | System,
        rng: np.random.Generator,
        max_frames: int,
        limits: Array,
        resolution: Sequence[float] | float = 0.0,
        **options: Any,
    ) -> None:
        """`resolution` and the `options` are those of `ActiveMethod`, which takes any cameras."""
        self._system = system = system_of(model)
        self._resolution, self._cameras = np.asarray(resolution), None
        if cameras := system.without_meter:
            self._cameras = ActiveMethod(cameras, rng, max_frames, limits, resolution=resolution, **options)
        elif given := [name for name, value in options.items() if value is not None]:
            raise AlignError(f"a system with only a meter takes no option {given[0]!r}")
        self.measurement_names = (*(self._cameras.measurement_names if self._cameras else ()), "power")
        self._run = PowerRun(system, limits, rng)
        self._widest_spread = self._run.spread
        self._position, self._rejected = np.zeros(len(system.axes)), ""

    def observe(self, moved: Array, patches: Patches, rejected: str = "") -> Belief:
        self._position, self._rejected, run = self._position + moved, rejected, self._run
        power = float(patches[-1].counts[0, 0]) if patches[-1] else np.nan
        belief = Belief(
            np.full(len(self.measurement_names) - 1, np.nan),
            self._position,
            START.typical * self._system.half_ranges,
        )
        if self._cameras:
            belief = self._cameras.observe(moved, patches[:-1], rejected or "blank" * (not any(patches[:-1])))
            run.spread = np.minimum(np.hypot(2 * belief.sigma, run.overshoot / 3), self._widest_spread)
        if not rejected:
            run.add(self._position, power)
        if run.power:
            state, covariance = run.power.state()
            state = state + self._position - run.record.places[-1]
            belief = replace(belief, estimate=state, sigma=np.sqrt(np.diag(covariance).clip(0)))
        return replace(belief, measurement=np.append(belief.measurement, power))

    def decide(self, frames_left: int) -> Array | Verdict:
        run, record, stay = self._run, self._run.record, np.zeros(len(self._position))
        if self._rejected and frames_left and not (self._cameras and self._rejected == "saturated"):
            return stay
        powers = record.settled
        if are_decibels(powers, record.has_light and not record.measured_dark):
            # A few more readings tell them from the noise of a zeroed meter.
            return stay if frames_left and len(powers) < FEWEST_DARK else DECIBELS
        if self._cameras:
            decision = self._cameras.decide(max(frames_left - FOR_CLIMB, frames_left // 3))
            if not isinstance(decision, Verdict) or decision.is_fault:
                return decision
            self._cameras = None
        if verdict := blindness(self._system):
            return verdict
        run.frames_left = frames_left
        decision = next(run.decisions) if frames_left and len(powers) else run.verdict()
        if not isinstance(decision, Verdict):
            return rounded_to(decision, self._resolution)
        if not record.has_light:
            return decision
        verdict = with_expectation(self._system.views[-1], decision, powers[-1])
        words = f"The meter's first reading was {powers[0]:.4g}, and its last was {powers[-1]:.4g}."
        return replace(verdict, message=f"{verdict.message} {words}")

    def overshoot(self, move: Array) -> Array:
        """How far each axis is to go back past its goal."""
        return 0 * move if self._rejected and not move.any() else self._run.next_overshoot

    def refuge(self, verdict: Verdict) -> Array | None:
        """A run that did not align ends at its brightest reading, or at its start if it saw no light."""
        run, record, place = self._run, self._run.record, np.zeros(len(self._position))
        if verdict.cause == Status.ALIGNED:
            return None
        if record.has_light and not (verdict.is_fault and record.is_flat):
            # Stages that creep do not find a place again, so the light in hand is worth more than a memory.
            wanted = 0 if run.creeps else record.brightest
            if not self._rejected and record.is_lit() and record.last_share(wanted) > AS_BRIGHT:
                return self._position if verdict.is_fault else None
            place = record.places[record.brightest]
        run.next_overshoot = run.overshoot * (place < self._position) * (self._cameras is None)
        return place

    def findings(self) -> xr.Dataset:
        return power_findings(self._system, self._run.power)
