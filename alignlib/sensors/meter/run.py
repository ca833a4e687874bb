"""How a run with a power meter has gone so far, and the moves that its phases make.

A fiber's peak is often narrower than the stages' backlash. So every move ends going forward, which takes the
backlash out of the problem. But open-loop steppers *creep* with each move there and back, since their steps
differ between the two ways. They get a gentle overshoot, and short moves.

A phase is a generator. It yields a move, and goes on once the reading after that move is in the record.
"""

from collections.abc import Generator, Iterator
from typing import TypeVar

import numpy as np
import xarray as xr

from alignlib.arrays import Array
from alignlib.control.run import Run
from alignlib.method import Belief, Patches
from alignlib.optics.coupling import peak_of
from alignlib.optics.job import job_limits
from alignlib.optics.system import System
from alignlib.sensors.meter.fit import PowerFit
from alignlib.sensors.meter.fitting import READINGS_PER_AXIS, fit_run
from alignlib.sensors.meter.probes import Climb
from alignlib.sensors.meter.record import CONTRAST, STEADY, PowerRecord
from alignlib.sensors.meter.verdict import NO_LIGHT, POWER_MISMATCH, judge, power_variables
from alignlib.terms.scales import START
from alignlib.terms.stages import typical_backlash
from alignlib.verdict import Status, Verdict

Result = TypeVar("Result")
Phase = Generator[Array, None, Result]

_REPEATS = 5  # readings that give their scatter to about a third
_MOST_SCATTER = 0.2  # of a reading. With more, it is taken for a dark level
_SPREAD = 0.35  # 1σ of the start for the search, in half ranges: about that of a start within half of them


def power_in(patches: Patches) -> float:
    """The meter is the last detector."""
    return float(patches[-1].counts.item()) if patches[-1] else np.nan


class PowerRun(Run):
    names = ("power",)

    def __init__(self, system: System, rng: np.random.Generator, limits: Array, resolution: Array) -> None:
        super().__init__(system, rng, limits, resolution)
        self.peak, self.record = peak_of(system.views[-1]), PowerRecord()
        # Overshoots (axes,): one that covers 3σ of the backlash's prior, and one that keeps the light.
        self.full = 3 * typical_backlash(system)
        self.gentle = np.minimum(self.full, self.peak.axis_widths)
        self.stay = self.next_overshoot = np.zeros(len(system.axes))
        self.spread = _SPREAD * system.half_ranges  # of the search. Cameras may narrow it
        self.creeps = bool(system.step_asymmetry)
        self.lag = 0  # readings that the meter needs to settle after a move
        self.power: PowerFit | None = None  # of this climb's readings
        self.since: int | None = None  # the first of those
        self.phases: Iterator[Array | Verdict] | None = None  # once it is the meter's turn
        self.frames_left = 0
        self.has_failed = False  # whether the last climb did

    @property
    def past_backlash(self) -> Array:
        """How far (axes,) a backward move goes past its goal."""
        return self.gentle if self.creeps else self.full

    def observe(self, moved: Array, patches: Patches, rejected: str, earlier: Belief | None) -> Belief:
        self.position, self.rejected, power = self.position + moved, rejected, power_in(patches)
        ranges = self.system.half_ranges
        state, sigma = self.position, START.typical * ranges
        if earlier:
            state, sigma = earlier.estimate, earlier.sigma
            self.spread = np.minimum(np.hypot(2 * sigma, self.past_backlash / 3), _SPREAD * ranges)
        if not rejected:
            self.record.add(self.position, self.next_overshoot, power)
            self.refit()
        if self.power:
            state, covariance = self.power.state()
            state, sigma = (
                state + self.position - self.record.places[-1],
                np.sqrt(np.diag(covariance).clip(0)),
            )
        return Belief(np.array([power]), state, sigma)

    def findings(self) -> xr.Dataset:
        return power_variables(self.system, self.power)

    def overshoot(self, move: Array) -> Array:
        return self.stay if self.rejected and not move.any() else self.next_overshoot

    def refuge(self, verdict: Verdict) -> Array | None:
        """A run that did not align ends at its brightest reading, or at its start if it saw no light."""
        record, place = self.record, self.stay
        if verdict.cause == Status.ALIGNED:
            return None
        least = CONTRAST if verdict.is_fault else CONTRAST / 2
        if record.has_light and not (record.may_be_dark or record.is_flat(least)):
            # Stages that creep do not find a place again, so the light in hand is worth more than a memory.
            wanted = 0 if self.creeps else record.brightest
            if not self.rejected and record.is_lit() and record.is_as_bright(wanted):
                return self.position if verdict.is_fault else None
            place = record.places[record.brightest]
        self.next_overshoot = self.past_backlash * (place < self.position) if self.phases else self.stay
        return place

    def verdict(self) -> Verdict:
        """On the readings so far."""
        record = self.record
        if not record.has_light or record.may_be_dark:
            return NO_LIGHT
        if self.power is None:
            return POWER_MISMATCH if record.is_lit() else Status.NO_SPOT.because("lost light")
        low, high = self.limits - record.places[-1]
        home = Climb(self.power, self.past_backlash).home()
        # No model is needed to see that an earlier reading was brighter.
        is_brightest = record.is_as_bright(record.brightest, (1 + job_limits(self.system)["coupling"]) / 2)
        verdict = judge(self.system, self.power, is_brightest, self.frames_left, (home < low) | (home > high))
        return POWER_MISMATCH if self.has_failed and verdict.cause == Status.OUT_OF_FRAMES else verdict

    def go_to(self, place: Array) -> Phase[None]:
        return self.read(place - self.record.places[-1])

    def read(self, move: Array, overshoot: Array | None = None) -> Phase[None]:
        """Make a move, and let the meter settle. By default the axes that go backward overshoot."""
        self.next_overshoot = self.past_backlash * (move < 0) if overshoot is None else overshoot
        yield move
        self.next_overshoot = self.stay
        for _ in range(self.lag):
            self.record.powers[-1] = np.nan
            yield self.stay

    def listen(self) -> Phase[int | None]:
        """Repeat the last reading. If it changes, read on to learn the scatter.

        Returns how many readings, from that one on, came before the meter had settled; or None if they are
        too unsteady to be of light.
        """
        record, first = self.record, len(self.record.powers) - 1
        for repeat in range(1 + _REPEATS):
            yield self.stay
            if record.has_moved:  # a replayed run made no repeats here, so its first two readings must tell
                return 0 if record.agree(*record.powers[:2]) else None
            if not repeat and record.has_settled(STEADY / 2):
                return 0
        steady = np.array(record.powers[-_REPEATS:])
        scatter = float(steady.std(ddof=1) / abs(steady).mean().clip(1e-300))
        record.scatter, record.scatter_at = min(scatter, _MOST_SCATTER), steady.mean()
        is_settled = [record.agree(power, steady.mean()) for power in record.powers[first:]]
        return int(np.argmax(is_settled)) if scatter < _MOST_SCATTER else None

    def refit(self) -> None:
        """Of a long climb only the latest readings count, so that each costs the same."""
        record, view = self.record, self.system.views[-1]
        if self.since is None:
            return
        first = max(self.since, len(record.powers) - READINGS_PER_AXIS * len(view.axes))
        if (np.array(record.powers[first:]) > record.dark.threshold).any():
            self.power = fit_run(view, *record.legs(first), record.dark, record.scatter, self.creeps)
            self.creeps |= self.power.creeps
