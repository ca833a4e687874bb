"""Which axis did a stage really move, and how far? The estimator's evidence decides, one swing at a time.

A swing is four stops: at rest, to each side, and back. It is fitted on its own, so that any number of stages
may be wired wrongly at once.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from alignlib.arrays import Array
from alignlib.estimation.history import History
from alignlib.estimation.problem import Problem
from alignlib.estimation.smoother import Fit, fitted_from
from alignlib.estimation.unknowns import SOUND, BenchModel, Fault
from alignlib.terms.scales import GAINS, START, Scales

SWING = np.array([0.0, 1.0, -2.0, 1.0])  # the moves, in amplitudes
_LEAST_GAIN = 0.1  # a stage that moves less counts as stuck
_STEPS = 6  # of Gauss-Newton
# The check is for gross errors: it allows a start of two half ranges, and scales that err by 15%, at 2σ.
_ALLOWED = {START: 1.0, GAINS: 0.075}


@dataclass(frozen=True)
class Wiring:
    """A hypothesis: the stage moves some axis this many times as far as it is told."""

    gain: float
    cost: float  # -2 log of its evidence
    fit: Fit


@dataclass(frozen=True)
class Swing:
    """The stage of `axis` was swung. `amplitudes` (axes,) are those of every stage's swing."""

    model: BenchModel
    scales: Scales
    axis: int
    amplitudes: Array
    readings: Array  # (4, names)
    noise: Array  # likewise, 1σ

    @cached_property
    def as_told(self) -> Wiring:
        return self.wired(self.axis, 1.0)

    def wired(self, axis: int, gain: float) -> Wiring:
        fit = self._fit(axis, gain, SOUND)
        return Wiring(gain, fit.minus_2_log_evidence, fit)

    def best_gain(self, axis: int, sign: float) -> Wiring:
        """The likeliest gain on `axis`, among those of this `sign`."""
        free = self._fit(axis, sign, Fault((axis,)))
        blocks = free.problem.unknowns.blocks
        error = free.theta[blocks["fault"]][axis] + free.theta[blocks["gains"]][axis]
        gains = sign, sign * max(1 + error, _LEAST_GAIN)
        return min((self.wired(axis, gain) for gain in gains), key=lambda each: each.cost)

    def history(self, axis: int, gain: float) -> History:
        moves = np.outer(SWING * gain, self.amplitudes * (np.arange(len(self.amplitudes)) == axis))
        return History(moves, np.arange(len(SWING)) == 0, self.readings, self.noise, np.ones(len(SWING), int))

    def _fit(self, axis: int, gain: float, fault: Fault) -> Fit:
        problem = Problem.of(self.model, self.history(axis, gain), fault)
        # At a focus a fit has no slope to follow, so a sensor may give other starts.
        starts = self.model.sensor.starts() or [0 * self.amplitudes]
        fits = (fitted_from(problem, start, {**self.scales, **_ALLOWED}, _STEPS) for start in starts)
        return min(fits, key=lambda fit: fit.minus_2_log_evidence)


def with_learnt_scales(swings: Sequence[Swing]) -> list[Swing]:
    """The swings with the scales that those among them which went as told suggest together."""
    sound = [swing.history(swing.axis, 1.0) for swing in swings if swing.as_told.fit.is_consistent]
    # One fit cannot start each swing on its own side of focus.
    if not sound or swings[0].model.sensor.starts():
        return list(swings)
    problem = Problem.of(swings[0].model, sum(sound[1:], sound[0]))
    fit = fitted_from(problem, 0 * swings[0].amplitudes, {**swings[0].scales, **_ALLOWED}, _STEPS)
    scales = fit.with_learnt_scales().with_learnt_scales().scales
    return [replace(swing, scales=scales) for swing in swings]
