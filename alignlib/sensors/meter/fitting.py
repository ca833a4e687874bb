"""Fitting a meter's readings: the kind of stages, the peak's tails, outliers, and long tables."""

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
from alignlib.sensors.meter.sensor import STRAY, DarkLevel, NearPeak, flicker_scale
from alignlib.terms.scales import BACKLASH, SLIP, START, Scales
from alignlib.terms.stages import StepSize, UnevenSteps
from alignlib.terms.term import Noise

READINGS_PER_AXIS = 20  # that are fitted at once. More hardly help, and their cost grows as the cube
# In widths of the peak: 1σ, along each direction, of the way to it from the brightest reading. A search may
# find light at a ten-thousandth of the peak's, while a person's best reading typically has half.
_NEAR_FIRST_LIGHT, _NEAR_BEST = 3.0, 0.6
_SCATTER = 0.02  # of a table's readings, until the fit tells. A steady bench has 0.5%, and a real one had 7%
_NOISY = 0.05  # the flicker from which to start a fit that blames the light
_TAILS = 0.1, 0.4  # that are tried. They are those of peaks of which a tenth and a third is Lorentzian
_DEFOCUS = 4.0  # widths, which leave about a tenth of the light
_UNEVEN = 0.1  # 1σ of the share by which an open-loop stepper's two ways differ, unless the system file says
_FAR_OFF = 0.3  # in the log of the power: further than any flicker takes a reading
_STEPS, _TRIAL_STEPS = 8, 3  # of Gauss-Newton, at most: for the expected bench, and for each other kind
# A few readings hardly tell the stages' slip. Caution would then only add to what the system file states.
_AS_STATED = (SLIP,)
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
    fit = min((each.likeliest(False) for each in kinds), key=_improbability)
    return PowerFit(kinds[0].with_the_rest(fit))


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
        self._near_peak = NearPeak(view, near)
        self.model = BenchModel(sensor_of(view), [DarkLevel(dark.error / most), StepSize(), self._near_peak])
        self.flicker = flicker_scale(scatter)
        first, ones = np.arange(len(moves)) == 0, np.ones((len(moves), 1))
        self._history = _History(
            moves, first, ones, ones, ones[:, 0], chosen=self.chosen, has_backlash=has_backlash
        )

    def likeliest(self, creeps: bool) -> Fit:
        """The stages may be precise, of another step size or open-loop. `creeps` says to expect the last."""
        open_loop = {**self.model.typical, START: 0.0} | {
            each: each.typical for each in (self.flicker, STRAY)
        }
        open_loop[BACKLASH] *= self._history.has_backlash
        misscaled = {**open_loop, UnevenSteps.scale: 0.0}
        usual = open_loop if creeps else {**misscaled, StepSize.scale: 0.0}
        first = PowerFit(self._learnt(usual, steps=_STEPS))
        spare = first.places - len(first.peak.widths) - 2
        expected = _without_outliers(first.fit, spare)
        if spare <= 0 or not PowerFit(expected).is_unusual:
            return expected
        stages = [(open_loop, 0.6)] if creeps else [(open_loop, 1), (misscaled, 0.5), (misscaled, 1.8)]
        others = [self._learnt(*each) for each in stages]
        noisy = {**usual, self.flicker: _NOISY}
        if (
            first.view.can_focus
        ):  # far from its focus, a peak looks as if it had tails, or as if steps were short
            others += [self._learnt(usual, defocus=each, steps=_STEPS) for each in (-_DEFOCUS, _DEFOCUS)]
            others.append(self._learnt(noisy))
        else:
            others += [self._learnt(noisy, tails=each) for each in _TAILS]
        fits = [_without_outliers(fit, spare) for fit in others]
        return gauss_newton(min(expected, *fits, key=_improbability), _STEPS)

    def with_the_rest(self, fit: Fit) -> Fit:
        """Add what the readings that were not chosen say, made linear about the `fit` of those that were."""
        logs = np.where(self.chosen, np.nan, self.logs)
        if np.isnan(logs).all():
            return fit
        expected = PowerFit(fit).expected_logs()
        rest, flicker, stray = _readings(self.model, fit.problem.history, logs, self.noise, expected)
        residuals, jacobian = rest.linearized(fit.theta)
        noises = (
            rest.history.noise[rest.seen, 0],
            fit.scales[self.flicker] * flicker,
            fit.scales[STRAY] * stray,
        )
        sigma = np.linalg.norm(noises, axis=0)
        sigma *= max(1.48 * np.median(abs(residuals) / sigma), 1)
        whitened = np.column_stack([jacobian, residuals + jacobian @ fit.theta]) / sigma[:, None]
        rows = np.array(np.linalg.qr(whitened[abs(residuals) < _OUTLYING * sigma], mode="r"))[
            : len(fit.theta)
        ]
        fold = Fold(0, rows[:, -1], rows[:, :-1], fit.theta, (), fit.problem.outliers)
        return fitted(replace(fit.problem, fold=fold), fit.theta, fit.scales)

    def _learnt(
        self, scales: Scales, step: float = 1, tails: float = 0, defocus: float = 0, steps: int = _TRIAL_STEPS
    ) -> Fit:
        """From these `scales`, steps of `step` times their stated size, and a `defocus` in widths."""
        history, logs = replace(self._history, tails=tails), np.where(self.chosen, self.logs, np.nan)
        problem = self._problem(history, logs, self.noise, logs)
        start = 0 * problem.unknowns.sigma
        start[problem.unknowns.blocks[StepSize.name]] = step - 1
        start[problem.unknowns.blocks[NearPeak.name]] = defocus * self._near_peak.out_of_focus
        fit = fitted(problem, start, scales, steps)
        expected = PowerFit(fit).expected_logs()
        # A dark reading only bounds the power. It counts if the fit denies that.
        is_denied = self.chosen & np.isnan(logs) & (expected > self.ceiling)
        logs, noise = np.where(is_denied, self.ceiling - 1, logs), np.where(is_denied, 1, self.noise)
        problem = self._problem(history, logs, noise, expected)
        fit = fitted(problem, start, scales, steps) if is_denied.any() else fitted(problem, fit.at, scales)
        fit = fit.with_learnt_scales(_AS_STATED)
        return fitted(problem, fit.theta, fit.scales, steps)

    def _problem(self, history: "_History", logs: Array, noise: Array, expected: Array) -> Problem:
        problem, flicker, stray = _readings(self.model, history, logs, noise, expected)
        return replace(problem, noises=[Noise(self.flicker, np.diag(flicker)), Noise(STRAY, np.diag(stray))])


@dataclass(frozen=True, kw_only=True)
class _History(History):
    chosen: Array  # (stops,)
    has_backlash: bool  # without it, no move falls short
    tails: float = 0.0  # of the peak, which have been taken out of the readings

    @property
    def slip_stops(self) -> Array:
        return np.union1d(np.flatnonzero(self.chosen), len(self) - 1)

    @cached_property
    def since_turning(self) -> Array:
        return super().since_turning if self.has_backlash else np.full(self.moves.shape, np.inf)


def _readings(
    model: BenchModel, history: History, logs: Array, noise: Array, expected: Array
) -> tuple[Problem, Array, Array]:
    """The problem of these `logs` (stops,), and what a unit of flicker and of stray light adds to each.

    A peak with tails t has the share P where a Gaussian has log P - t (1 / P - 1 + log P) as its log.
    """
    assert isinstance(history, _History)
    gaussian = logs - history.tails * (np.expm1(-logs) + logs)
    stretch = 1 + history.tails * np.expm1(-logs)
    problem = Problem.of(
        model, replace(history, readings=gaussian[:, None], noise=(stretch * noise)[:, None])
    )
    # Judged by a reading's own level, stray light could fit that reading's noise.
    levels, stretch = np.maximum(expected, logs - _FAR_OFF)[problem.seen], stretch[problem.seen]
    problem = replace(problem, to_readings=problem.unknowns.on_readings(levels[:, None]))
    return problem, stretch, stretch * np.expm1(-levels)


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
        trial = gauss_newton(
            fit.for_problem(problem, fit.scales).with_learnt_scales(_AS_STATED), _TRIAL_STEPS
        )
        if _improbability(trial) >= _improbability(fit):
            break
        fit = trial
    return fit


def _improbability(fit: Fit) -> float:
    """Of the readings as they were before any tails were taken out, which stretched them and their noise."""
    stretch = np.diag(fit.problem.noises[0].factor)
    return improbability(fit) - 2 * np.log(stretch).sum() + _OUTLIER_RARITY * len(fit.problem.outliers)
