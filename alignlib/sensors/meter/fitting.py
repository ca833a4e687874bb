"""Fitting a meter's readings: what kind of stages moved, which readings are outliers, and long tables."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from alignlib.arrays import Array
from alignlib.estimation.faults import improbability
from alignlib.estimation.history import History
from alignlib.estimation.problem import Fold, Problem
from alignlib.estimation.smoother import Fit, fitted, gauss_newton
from alignlib.estimation.unknowns import BenchModel
from alignlib.optics.system import System
from alignlib.sensors.choice import sensor_of
from alignlib.sensors.meter.dark import Dark
from alignlib.sensors.meter.fit import PowerFit
from alignlib.sensors.meter.record import DIM
from alignlib.sensors.meter.sensor import TAILS, DarkLevel, NearPeak, flicker_scale
from alignlib.terms.scales import BACKLASH, START, Scales
from alignlib.terms.stages import StepSize, UnevenSteps
from alignlib.terms.term import Noise

READINGS_PER_AXIS = 20  # that are fitted at once. More hardly help, and their cost grows as the cube
_UNEVEN = 0.1  # 1σ of the share by which an open-loop stepper's two ways differ, unless the system file says
# In widths of the peak: 1σ, along each direction, of the way to it from the brightest reading. A search may
# find light at a ten-thousandth of the peak's, while a person's best reading has about a fifth or more.
_NEAR_FIRST_LIGHT, _NEAR_BEST = 3.0, 0.8
_SCATTER = (
    0.02  # of a table's readings, until the fit tells: between a steady bench's 0.5% and a real one's 7%
)
_NOISY = 0.05  # of the power: where to start a fit that blames the meter
_STEPS, _TRIAL_STEPS = 8, 3  # of Gauss-Newton, at most: for the expected stages, and for each other kind
_OUTLYING = 3.0  # in σ
_OUTLIER_RARITY = 9.0  # -2 log of the chance that a reading is an outlier, which is taken as one in a hundred
_SPARE_PER_OUTLIER = 5  # places. With fewer, a fault could pass for outliers


def fit_run(
    view: System, moves: Array, readings: Array, dark: Dark, scatter: float, creeps: bool
) -> PowerFit:
    """`moves` (stops, axes) each lead to one of `readings`, which are NaN where none was taken.

    The first move starts from anywhere, and each ends with the backlash taken up. `scatter` is the share by
    which readings are known to vary, and `creeps` says to expect open-loop stages.
    """
    return PowerFit(_Powers(view, moves, readings, dark, scatter, _NEAR_FIRST_LIGHT, False).likeliest(creeps))


def fit_table(view: System, moves: Array, readings: Array) -> PowerFit:
    """Likewise, of moves that someone else chose. The evidence decides whether they had dead zones."""
    dark = Dark.assumed(readings[np.isfinite(readings)])
    kinds = [_Powers(view, moves, readings, dark, _SCATTER, _NEAR_BEST, each) for each in (True, False)]
    powers, fit = min(
        ((each, each.likeliest(False)) for each in kinds), key=lambda pair: _improbability(pair[1])
    )
    return PowerFit(powers.with_the_rest(fit))


class _Powers:
    """The logs of the readings, over the brightest. Of very many, a sample is `chosen` for the full fit."""

    def __init__(
        self,
        view: System,
        moves: Array,
        readings: Array,
        dark: Dark,
        scatter: float,
        near: float,
        has_backlash: bool,
    ) -> None:
        view = replace(view, step_asymmetry=view.step_asymmetry or _UNEVEN)
        light, brightest = readings - dark.level, int(np.nanargmax(readings))
        most, moves = light[brightest], moves.copy()
        moves[0] -= moves[: brightest + 1].sum(axis=0)
        is_lit = readings > dark.threshold
        self.logs = np.log(np.where(is_lit, light, np.nan) / most)
        self.noise = np.where(is_lit, dark.noise / light.clip(1e-300), 0)
        self.ceiling = np.log(max(dark.threshold - dark.level, 1e-300) / most)  # of the logs of the dark ones
        self.chosen = _sample(light / most, READINGS_PER_AXIS * len(view.axes))
        self.model = BenchModel(
            sensor_of(view), [DarkLevel(dark.error / most), StepSize(), NearPeak(view, near)]
        )
        self.flicker = flicker_scale(scatter)
        self._history = _History(
            moves,
            np.arange(len(moves)) == 0,
            self.logs[:, None],
            self.noise[:, None],
            np.ones(len(moves)),
            chosen=self.chosen,
            has_backlash=has_backlash,
        )

    def likeliest(self, creeps: bool) -> Fit:
        """The stages may be precise, of another step size or open-loop. `creeps` says to expect the last."""
        open_loop = {
            **self.model.typical,
            self.flicker: self.flicker.typical,
            TAILS: TAILS.typical,
            START: 0.0,
        }
        open_loop[BACKLASH] *= self._history.has_backlash
        misscaled = {**open_loop, UnevenSteps.scale: 0.0}
        precise = {**misscaled, StepSize.scale: 0.0}
        first = PowerFit(self._learnt(open_loop if creeps else precise, steps=_STEPS))
        spare = first.places - len(first.peak.widths) - 2
        expected = _without_outliers(first.fit, spare)
        if spare <= 0 or not PowerFit(expected).is_unusual:
            return expected
        noisy = {**precise, self.flicker: _NOISY}
        others = (
            [(open_loop, 0.6)] if creeps else [(open_loop, 1), (misscaled, 0.5), (misscaled, 1.8), (noisy, 1)]
        )
        fits = [_without_outliers(self._learnt(*each), spare) for each in others]
        return gauss_newton(min(expected, *fits, key=_improbability), _STEPS)

    def _learnt(self, scales: Scales, step: float = 1.0, steps: int = _TRIAL_STEPS) -> Fit:
        """From these `scales`, and from stages that move `step` times as far as they are told."""
        logs = np.where(self.chosen, self.logs, np.nan)
        fit = self._fitted(self._problem(logs, self.noise), scales, step, steps)
        # A dark reading only bounds the power. It counts if the fit denies that.
        is_denied = self.chosen & np.isnan(logs)
        if is_denied.any():
            is_denied &= PowerFit(fit).expected_logs() > self.ceiling
        if is_denied.any():
            denied = np.where(is_denied, self.ceiling - 1, logs), np.where(is_denied, 1.0, self.noise)
            fit = self._fitted(self._problem(*denied), scales, step, steps)
        fit = fit.with_learnt_scales()
        return fitted(fit.problem, fit.theta, fit.scales, steps)

    def with_the_rest(self, fit: Fit) -> Fit:
        """Add what the readings that were not chosen say, made linear about the `fit` of those that were."""
        logs = np.where(self.chosen, np.nan, self.logs)
        if np.isnan(logs).all():
            return fit
        rest = self._problem(logs, self.noise)
        residuals, jacobian = rest.linearized(fit.theta)
        in_tails = fit.scales[TAILS] * _dimming(logs[rest.seen])
        sigma = np.hypot(np.hypot(self.noise[rest.seen], fit.scales[self.flicker]), in_tails)
        sigma *= max(1.48 * np.median(abs(residuals) / sigma), 1)
        rows = np.column_stack([jacobian, residuals + jacobian @ fit.theta]) / sigma[:, None]
        rows = np.linalg.qr(rows[abs(residuals) < _OUTLYING * sigma], mode="r")[: len(fit.theta)]
        fold = Fold(0, rows[:, -1], rows[:, :-1], fit.theta, (), fit.problem.outliers)
        return fitted(replace(fit.problem, fold=fold), fit.theta, fit.scales)

    def _problem(self, logs: Array, noise: Array) -> Problem:
        return Problem.of(self.model, replace(self._history, readings=logs[:, None], noise=noise[:, None]))

    def _fitted(self, problem: Problem, scales: Scales, step: float, steps: int) -> Fit:
        dimming = _dimming(problem.readings)
        # Tails add light in proportion to this, partly the same in every direction and partly not.
        tails = Noise(TAILS, np.column_stack([np.diag(dimming), dimming]))
        problem = replace(problem, noises=[Noise(self.flicker, np.eye(len(dimming))), tails])
        theta = 0 * problem.unknowns.sigma
        theta[problem.unknowns.blocks[StepSize.name]] = step - 1
        return fitted(problem, theta, scales, steps)


@dataclass(frozen=True, kw_only=True)
class _History(History):
    chosen: Array  # (stops,)
    has_backlash: bool  # without it, no move falls short

    @property
    def slip_stops(self) -> Array:
        return np.union1d(np.flatnonzero(self.chosen), len(self) - 1)

    @cached_property
    def since_turning(self) -> Array:
        return super().since_turning if self.has_backlash else np.full(self.moves.shape, np.inf)


def _dimming(logs: Array) -> Array:
    return np.expm1(-logs)


def _sample(shares: Array, count: int) -> Array:
    """True for at most `count` of the readings, which are these `shares` of the brightest, or NaN.

    They are the latest few, which tell where the bench is now, and a draw of the rest, which shuns dim
    ones. To favor the brightest would pick their noise too.
    """
    turns = np.random.default_rng(0).exponential(size=len(shares)) / shares.clip(1e-6, DIM) ** 2
    turns[-count // 5 :] *= 0
    return np.isin(np.arange(len(shares)), np.argsort(turns)[:count]) & np.isfinite(shares)


def _without_outliers(fit: Fit, spare: int) -> Fit:
    """The reading that the others predict worst gets a noise as large as its miss, while that is likelier.

    `spare` counts the places beyond those that the peak needs.
    """
    for _ in range(spare // _SPARE_PER_OUTLIER):
        misses, sigmas = fit.left_out()
        worst = int(abs(misses / sigmas).argmax())
        if abs(misses[worst]) < _OUTLYING * sigmas[worst]:
            break
        problem, stop = fit.problem, int(fit.problem.seen[worst])
        noise = problem.history.noise.copy()
        noise[stop] = abs(misses[worst])
        fold = replace(problem.fold, outliers=(*problem.outliers, stop))
        problem = replace(problem, history=replace(problem.history, noise=noise), fold=fold)
        trial = gauss_newton(fit.for_problem(problem, fit.scales).with_learnt_scales(), _TRIAL_STEPS)
        if _improbability(trial) >= _improbability(fit):
            break
        fit = trial
    return fit


def _improbability(fit: Fit) -> float:
    return improbability(fit) + _OUTLIER_RARITY * len(fit.problem.outliers)
