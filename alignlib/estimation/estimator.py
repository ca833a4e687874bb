"""One update of the posterior: fit the history, learn its scales, and try faults if it looks wrong."""

from dataclasses import replace

import numpy as np

from alignlib.arrays import Array
from alignlib.errors import AlignError
from alignlib.estimation.faults import YOUNG, SoundFits, best_hypothesis, is_suspect
from alignlib.estimation.folding import BATCH, fold_after
from alignlib.estimation.history import History
from alignlib.estimation.model_errors import ModelErrors
from alignlib.estimation.posterior import Posterior
from alignlib.estimation.problem import Problem
from alignlib.estimation.smoother import Fit, fitted, fitted_from, gauss_newton
from alignlib.estimation.unknowns import SOUND, BenchModel
from alignlib.terms.scales import Scales

# Limits on the Gauss-Newton steps, which only a fit that fails to converge reaches.
_STEPS_FOR_NEW_FRAME, _STEPS_FOR_CHANGE = 8, 3
_FEW_FRAMES = 5  # with fewer than this, a fit may have settled on the wrong one of several solutions


def update(
    model: BenchModel,
    history: History,
    scales: Scales,
    before: Posterior | None = None,
    seeks_faults: bool = True,
) -> Posterior:
    """Fit `history`, from `scales` or from the posterior of its earlier stops."""
    sensor, sound_fits = model.sensor, before.sound_fits if before else SoundFits()
    errors = ModelErrors.of(sensor, len(history), before.model_errors if before else None)
    fit, ambiguity = _best_of_starts(_first_fit(model, errors.corrected(history), scales, before))
    innovation_chi2 = (fit.innovations(fit.residuals)[-len(sensor.names) :] ** 2).sum()
    # Scales that may be far off must be learnt before the fit is judged.
    is_routine = before and YOUNG <= len(history) == len(before.history) + 1
    is_surprising = innovation_chi2 > 2 * len(sensor.names)  # twice its mean
    is_unsettled = not is_routine or is_surprising or not fit.is_consistent
    if is_unsettled:
        fit = fit.with_learnt_scales()

    was_suspect = seeks_faults and is_suspect(fit)
    is_searched, is_clear = was_suspect and sound_fits.calls_for_search(fit), True
    if is_searched:  # the model's errors were computed at states that are now in doubt
        errors = ModelErrors.of(sensor, len(history))
        problem, since = replace(fit.problem, history=errors.corrected(history)), sound_fits.last_sound(fit)
        best, is_clear = best_hypothesis(problem, fit, since, since.scales if since else scales)
        fit = fitted(problem.under(best.problem.fault), best.theta, best.scales, _STEPS_FOR_CHANGE)
        fit = fit.with_learnt_scales()

    if fit.is_consistent and not fit.problem.fault.is_lasting:
        fit, errors = _with_model_errors(fit, history, errors)
    # The longer the run, the less one more frame can move the scales and the noises.
    is_time_to_learn = len(history) % (BATCH if fit.problem.fold.stops else 2) == 0
    if fit.is_consistent and (is_unsettled or is_time_to_learn):
        # With one refit, the fringes' spectrum lags and costs a run frames.
        fit = fit.with_refitted_noises().with_refitted_noises().with_learnt_scales()
    sound_fits = sound_fits.after(fit, was_suspect, is_searched, is_clear)
    return Posterior(fit, errors, sound_fits, innovation_chi2, is_clear, ambiguity)


def _first_fit(model: BenchModel, history: History, scales: Scales, before: Posterior | None) -> Fit:
    """It starts from the last estimate, but with the scales and noises of the last fit that was sound."""
    if before is None:
        return fitted_from(Problem.of(model, history), 0 * history.moves[0], scales, _STEPS_FOR_NEW_FRAME)
    trusted, sound = before.sound_fits.trusted, before.sound_fits.latest
    fold = fold_after(before, history)
    fault = SOUND if before.fault.outlier and before.fault.onset < fold.stops else before.fault
    problem = Problem.of(model, history, fault, fold, trusted.problem.noises if trusted else ())
    theta = problem.unknowns.carried_over(before.unknowns, before.fit.theta)
    return fitted(problem, theta, sound.scales if sound else scales, _STEPS_FOR_NEW_FRAME)


def _best_of_starts(fit: Fit) -> tuple[Fit, Array]:
    """The best fit from any of the sensor's starts, and the covariance that its chief rival adds."""
    problem, fits = fit.problem, [fit]
    sensor, history = problem.model.sensor, problem.history
    if history.seen[history.first :].sum() < _FEW_FRAMES or not fit.is_consistent:
        fits += [fitted_from(problem, start, fit.scales, _STEPS_FOR_NEW_FRAME) for start in sensor.starts()]
    best = min(fits, key=lambda each: each.minus_2_log_evidence)
    apart = np.array([problem.unknowns.to_states[-1] @ (each.theta - best.theta) for each in fits])
    odds = np.exp([(best.minus_2_log_evidence - each.minus_2_log_evidence) / 2 for each in fits])
    rival = (odds * np.linalg.norm(apart / sensor.system.half_ranges, axis=1)).argmax()
    return best, np.outer(apart[rival], apart[rival]) * odds[rival] / (1 + odds[rival])


def _with_model_errors(fit: Fit, history: History, errors: ModelErrors) -> tuple[Fit, ModelErrors]:
    """A new frame's correction is computed at a rough estimate, and again at later ones until it settles."""
    try:
        errors = errors.recomputed(fit)
    except AlignError:  # an estimate so far out that it cannot be rendered
        return fit, errors
    problem = replace(fit.problem, history=errors.corrected(history))
    fit = replace(fit, residuals=fit.residuals + problem.readings - fit.problem.readings)
    return gauss_newton(fit.for_problem(problem, fit.scales), _STEPS_FOR_CHANGE), errors
