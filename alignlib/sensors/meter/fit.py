"""From a meter's readings to the place of the peak, and the share of the best coupling."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from alignlib.arrays import Array
from alignlib.estimation.faults import improbability
from alignlib.estimation.history import History
from alignlib.estimation.problem import Problem
from alignlib.estimation.smoother import Fit, fitted, gauss_newton
from alignlib.estimation.stopping import CONFIDENCE
from alignlib.estimation.tolerance import draws
from alignlib.estimation.unknowns import BenchModel
from alignlib.optics.coupling import Peak, coupling, peak_of
from alignlib.optics.system import System
from alignlib.sensors.choice import sensor_of
from alignlib.sensors.meter.sensor import FLICKER, DarkLevel
from alignlib.terms.scales import BACKLASH, GAINS, START, Scales
from alignlib.terms.stages import StepSize, UnevenSteps

LIT = 3.0  # in σ of the dark: the least that counts as light
_MOST_DARK = 0.02  # 1σ of a dark level that was not measured, as a share of the brightest reading
_LEAST_DECIBELS = 0.01  # a smaller reading below zero is the offset of a meter in watts
_UNEVEN = 0.1  # 1σ of the share by which an open-loop stepper's two ways differ, unless the system file says
_NOISY = 0.05  # of the power: where to start a fit that blames the meter
_UNUSUAL = 1.5  # spreads above a scale's typical size
_WILD = 3.0  # likewise, which one sound bench in 700 exceeds
_DISTRUST = 4.0  # on the variance of an unusual fit, whose few readings hardly tell the size of their noise
_KEPT = 0.95  # share of the light that a move must be sure to keep
_STEPS, _TRIAL_STEPS = 8, 3  # of Gauss-Newton, at most: for the expected stages, and for each other kind
_DRAWS = 400


@dataclass(frozen=True)
class Dark:
    """What the meter reads with no light, in its own unit."""

    level: float
    error: float  # 1σ of that
    noise: float  # 1σ of one reading

    @classmethod
    def measured(cls, readings: Array) -> "Dark":
        """From readings of which most are dark."""
        level = float(np.median(readings))
        noise = 1.48 * float(np.median(abs(readings - level))) * (1 + 2 / len(readings))  # few understate it
        return cls(level, noise / len(readings) ** 0.5, noise)

    @classmethod
    def assumed(cls, readings: Array) -> "Dark":
        """It is small, and no more than the lowest readings."""
        error = min(_MOST_DARK * readings.max(), abs(np.sort(readings)[:2]).max())
        return cls(0.0, error, error / 10)

    @property
    def threshold(self) -> float:
        return self.level + LIT * float(np.hypot(self.error, self.noise))


def are_decibels(readings: Array, has_light: bool) -> bool:
    """Whether they lie too far below zero for a meter's offset: all of them, or some beside known light."""
    if not len(readings):
        return False
    if has_light and readings.min() < -max(_LEAST_DECIBELS, readings.max() / 2):
        return True
    return bool(readings.max() < -_LEAST_DECIBELS)


@dataclass(frozen=True)
class PowerFit:
    fit: Fit

    @classmethod
    def of(
        cls,
        view: System,
        moves: Array,
        readings: Array,
        dark: Dark,
        is_preloaded: bool = False,
        creeps: bool = False,
    ) -> "PowerFit":
        """`moves` (stops, axes) each lead to one of `readings`, which are NaN where none was taken.

        The first move starts from anywhere. `is_preloaded` says that each one ended with the slack taken up.
        The stages may be precise or open-loop, and the evidence decides. `creeps` says to expect the latter.
        """
        light, brightest = readings - dark.level, int(np.nanargmax(readings))
        most, moves = light[brightest], moves.copy()
        moves[0] -= moves[: brightest + 1].sum(axis=0)
        is_lit, is_dark = readings > dark.threshold, readings <= dark.threshold
        logs = np.log(np.where(is_lit, light, np.nan) / most)
        noise = np.where(is_lit, dark.noise / light.clip(1e-300), 0)
        view = replace(view, step_asymmetry=view.step_asymmetry or _UNEVEN)
        model = BenchModel(sensor_of(view), [DarkLevel(dark.error / most), StepSize()])
        kind = _Preloaded if is_preloaded else History

        def fit_of(logs: Array, noise: Array, scales: Scales, step: float, steps: int) -> Fit:
            first = np.arange(len(moves)) == 0
            problem = Problem.of(
                model, kind(moves, first, logs[:, None], noise[:, None], np.ones(len(moves)))
            )
            theta = 0 * problem.unknowns.sigma
            theta[problem.unknowns.blocks[StepSize.name]] = step - 1
            return fitted(problem, theta, scales, steps)

        def learnt(scales: Scales, step: float = 1.0, steps: int = _TRIAL_STEPS) -> Fit:
            # A dark reading only bounds the power. It counts if the fit denies that.
            fit = fit_of(logs, noise, scales, step, steps)
            ceiling = np.log(max(dark.threshold - dark.level, 1e-300) / most)
            if (is_denied := is_dark & (cls(fit).expected_logs() > ceiling)).any():
                denied = np.where(is_denied, ceiling - 1, logs), np.where(is_denied, 1.0, noise)
                fit = fit_of(*denied, scales, step, steps)
            fit = fit.with_learnt_scales()
            return fitted(fit.problem, fit.theta, fit.scales, steps)

        open_loop = {**model.typical, START: 0.0, **({BACKLASH: 0.0} if is_preloaded else {})}
        misscaled = {**open_loop, UnevenSteps.scale: 0.0}
        precise = {**misscaled, StepSize.scale: 0.0}
        expected = cls(learnt(open_loop if creeps else precise, steps=_STEPS))
        if not expected.is_unusual or expected.places <= len(peak_of(view).widths) + 2:
            return expected
        fits = [expected.fit, learnt(open_loop, 0.6) if creeps else learnt(open_loop)]
        if not creeps:
            fits += [learnt(misscaled, 0.5), learnt(misscaled, 1.8), learnt({**precise, FLICKER: _NOISY})]
        best = min(fits, key=improbability)
        return cls(gauss_newton(best, _STEPS))

    @property
    def view(self) -> System:
        return self.fit.problem.model.system

    @property
    def peak(self) -> Peak:
        return peak_of(self.view)

    @property
    def is_sound(self) -> bool:
        """Whether it fits the readings, and without wild gains or noise, behind which a fault could hide."""
        scales = self.fit.scales
        return self.fit.is_consistent and all(each.excess(scales[each]) < _WILD for each in (GAINS, FLICKER))

    @property
    def is_unusual(self) -> bool:
        """Whether the readings call for large errors. A few readings would then fit a wrong model too."""
        scales = self.fit.scales.items()
        return not self.fit.is_consistent or any(scale.excess(size) > _UNUSUAL for scale, size in scales)

    @property
    def places(self) -> int:
        """At how many places the readings were taken."""
        problem = self.fit.problem
        return len(np.unique(problem.history.travel[problem.seen].round(12), axis=0))

    @property
    def fewest_places(self) -> int:
        """That can vouch for a peak. Without both sides of each direction, a stuck axis could pass."""
        least = 2 * len(self.peak.widths) + 1
        return 2 * least if self.is_unusual or self.fit.scales[StepSize.scale] else least

    @property
    def creeps(self) -> bool:
        """Whether the stages were found to be open-loop."""
        return bool(self.fit.scales[UnevenSteps.scale])

    def expected_logs(self) -> Array:
        """Of the power at each stop, over the brightest reading."""
        unknowns, theta = self.fit.problem.unknowns, self.fit.theta
        points = unknowns.points(self.fit.problem.history.travel + unknowns.to_states @ theta, theta)
        return unknowns.model.sensor.predict(points)[:, 0] + theta[unknowns.blocks["best power"]]

    def state(self, stop: int = -1) -> tuple[Array, Array]:
        """The misalignment (axes,) from the peak, and its covariance."""
        mean, covariance = self.fit.state(stop)
        return mean, covariance * self.fit.overconfidence

    @cached_property
    def shares(self) -> Array:
        """Draws of the share of the peak's power at the last stop."""
        return self.shares_at(*self.state())

    @cached_property
    def least_shares(self) -> Array:
        """Likewise, if the peak is as narrow as the system file says.

        Short steps make it seem wider. But so do decibels and stray light, and then the error costs more.
        """
        (state, covariance), view = self.state(), self.view
        (step_error,) = self.fit.theta[self.fit.problem.unknowns.blocks[StepSize.name]]
        states = draws(view, state, covariance, _DRAWS) / np.clip(abs(1 + step_error), 1e-3, 1)
        return np.minimum(coupling(view, states), self.shares)

    def helps(self, move: Array) -> bool:
        """Whether a `move` (axes,) is expected to gain light, and is unlikely to lose much of it."""
        view, (state, covariance) = self.view, self.state()
        before = draws(view, state, covariance * (_DISTRUST if self.is_unusual else 1), _DRAWS)
        after = before + self.after(move[None])[0] - state
        gains = np.log(coupling(view, after).clip(1e-300) / coupling(view, before).clip(1e-300))
        return bool(gains.mean() > 0 and np.quantile(gains, 1 - CONFIDENCE) > np.log(_KEPT))

    def shares_at(self, state: Array, covariance: Array) -> Array:
        flaws = self.fit.problem.unknowns.flaws(self.fit.theta)
        return coupling(self.view, draws(self.view, state, covariance, _DRAWS), flaws)

    def after(self, moves: Array, overshoots: Array | float = 0.0) -> tuple[Array, Array]:
        """The states (n, axes) after each of `moves`, and their slopes (n, axes, size) along θ.

        An axis with an overshoot goes back by that much too far, and ends its move going forward.
        """
        stops = self.fit.problem.history.next_stops(moves)
        legs = abs(moves - overshoots) + overshoots - abs(moves)
        stops = replace(
            stops, direction=np.where(overshoots, 1, stops.direction), distance=stops.distance + legs
        )
        effects = self.fit.problem.unknowns.on_state(stops)
        return stops.travel + effects @ self.fit.theta, effects


class _Preloaded(History):
    """No move of it ends inside the backlash."""

    @cached_property
    def since_turning(self) -> Array:
        return np.full(self.moves.shape, np.inf)
