"""The estimator: fit a history, learn the bench's scales from it, and try faults if it looks wrong."""

import contextlib
from dataclasses import dataclass, replace

import numpy as np

from alignlib.arrays import Array
from alignlib.errors import AlignError
from alignlib.estimation.fringes import BROAD
from alignlib.estimation.history import History
from alignlib.estimation.hypotheses import YOUNG, best_hypothesis
from alignlib.estimation.ray_model import ray_model
from alignlib.estimation.scales import Scales, excess
from alignlib.estimation.smoother import Fit, Problem
from alignlib.estimation.unknowns import Fault, Unknowns
from alignlib.optics.paraxial import working_state
from alignlib.optics.system import System

_REFRESHED = 14  # the latest frames, whose diffraction is kept up to date
_STRAINED, _GROWN = 2.2, 0.4  # in a scale's spreads: above the typical one, and above one that was cleared
_RESPITE = 3  # frames for which a bench that was cleared of faults is not tried again
_CAN_HIDE_A_FAULT = ("gains", "backlash", "slip", "cross-talk", "drift", "jitter", "air", "scatter")


@dataclass(frozen=True)
class Solution:
    """What is believed after a history."""

    fit: Fit
    diffraction: Array  # (2, frames, moments): what it adds to the rays' moments, and the doubt about that
    news: float  # χ² of the latest frame, for a sound bench with the scales of the step before
    trusted: Fit | None  # the latest fit that raised no suspicion
    cleared: Fit | None  # a later one that did, but in which a search found no fault
    is_clear: bool  # False if another fault, or none, explains the frames nearly as well
    ambiguity: Array  # (axes, axes) the covariance that another side of focus adds to the state's

    @property
    def unknowns(self) -> Unknowns:
        return self.fit.problem.unknowns

    @property
    def fault(self) -> Fault:
        return self.fit.problem.fault

    @property
    def fits(self) -> bool:
        return _fits(self.fit)

    @property
    def outliers(self) -> Array:
        """(frames,) True for a frame that was set aside."""
        return self.fault.outlier & (np.arange(len(self.fit.problem.history)) == self.fault.onset)

    @property
    def flaws(self) -> Array:
        """The estimate of the whole flaw vector."""
        return self.unknowns.flaws(self.fit.theta)

    def move_home(self) -> Array:
        """The move (axes,) that brings the state to zero, through the gains and the backlash."""
        move = -self.state()[0]
        reverses = move * self.unknowns.direction[-1] < 0
        return (move + np.sign(move) * reverses * self.block("backlash")[0].clip(0)) / self.gains()[0]

    def move_sigma(self, move: Array) -> Array:
        """The 1σ error (axes,) that the doubt about the gains and the backlash gives to `move`."""
        turn = np.abs(np.sign(move) - self.unknowns.direction[-1]) * (move != 0) / 2
        return np.hypot(move * self.gains()[1], turn * self.block("backlash")[1])

    def state(self, frame: int = -1) -> tuple[Array, Array]:
        """The state (axes,) at a frame, and its covariance."""
        row = self.unknowns.to_states[frame]
        return self.unknowns.states(self.fit.theta)[frame], row @ self.fit.covariance @ row.T + self.ambiguity

    def block(self, name: str) -> tuple[Array, Array]:
        """One block of θ, and its standard deviations."""
        block = self.unknowns.blocks[name]
        return self.fit.theta[block], np.sqrt(np.diag(self.fit.covariance)[block].clip(0))

    def gains(self) -> tuple[Array, Array]:
        """Each stage's gain now, and its standard deviation."""
        (sound, sigma), (faulty, doubt) = self.block("gains"), self.block("fault")
        return 1 + sound + faulty, np.maximum(sigma, doubt)


def solve(
    system: System, history: History, scales: Scales, before: Solution | None = None, wary: bool = True
) -> Solution:
    """Fit `history`, from `scales` or from the solution of its earlier frames. If `wary`, suspect faults."""
    model = ray_model(system)
    unknown = np.array([0 * history.noise, np.tile(model.error, (len(history), 1))])
    diffraction = unknown.copy()
    by_rays, theta, trusted, fault = _corrected(history, diffraction), np.zeros(0), None, Fault()
    spectrum, cleared = BROAD, None
    if before is not None:
        theta, trusted, cleared, fault = before.fit.theta, before.trusted, before.cleared, before.fault
        if trusted is not None:
            scales, spectrum = trusted.scales, trusted.problem.spectrum
        diffraction[:, : before.diffraction.shape[1]] = before.diffraction

    problem = Problem(system, _corrected(history, diffraction), fault, spectrum=spectrum)
    fit = problem.fit(problem.unknowns.padded(theta), cleared.scales if cleared else scales, 8)
    fit, ambiguity = _either_side(fit)
    news = float((fit.innovations(fit.misses)[-len(model.error) :] ** 2).sum())
    fit = fit.relearnt()
    has_fault = fault != Fault(outlier=fault.outlier, onset=fault.onset)
    is_suspect = is_tried = wary and (has_fault or _is_suspect(fit))
    is_clear, last_sound = True, trusted
    if is_suspect and cleared:
        if has_fault or _is_suspect(fit, cleared):  # whatever is wrong began since then
            last_sound, scales = cleared, cleared.scales
        else:
            is_tried = len(history) > len(cleared.problem.history) + _RESPITE
    if is_tried:
        best, is_clear = best_hypothesis(by_rays, fit, last_sound, scales)
        fault = best.problem.fault
        problem, diffraction = Problem(system, by_rays, fault, spectrum=spectrum), unknown
        fit = problem.fit(best.theta, best.scales, 3).relearnt()

    # The newest frame's diffraction is first taken at a rough estimate, so it is taken twice.
    for count in (_REFRESHED, 1) if _fits(fit) and not fault.axes and not any(fault.mirrored) else ():
        with contextlib.suppress(AlignError):  # an estimate so far out that the beam is lost
            due = _due(history, diffraction[1], count)
            frames, points = np.flatnonzero(history.seen)[due], problem.points(fit.theta)[due]
            added = model.diffracted(points) - model(points)
            diffraction[:, frames] = added, np.abs(added - diffraction[0, frames]) / 3
            problem = Problem(
                system, _corrected(history, diffraction), fault, factors=problem.factors, spectrum=spectrum
            )
            fit = problem.fit(fit.theta, fit.scales, 3, near=fit)
    if _fits(fit):
        fit = fit.with_learnt_fringes()
        # Late in a run, one more frame moves the scales so little that one pass is enough.
        if before is None or not YOUNG <= len(history) == len(before.fit.problem.history) + 1:
            fit = fit.relearnt()
    is_sound = is_clear and fault == Fault()
    if not is_suspect or (is_sound and not _is_suspect(fit)):
        trusted, cleared = fit, None
    elif is_tried and is_sound and _fits(fit) and len(history) - history.first >= YOUNG:
        cleared = fit
    return Solution(fit, diffraction, news, trusted, cleared, is_clear, ambiguity)


def _either_side(fit: Fit) -> tuple[Fit, Array]:
    """A donut hides its side of focus. The best fit from any start along z, and the others' spread."""
    problem, fits = fit.problem, [fit]
    system, unknowns = problem.system, problem.unknowns
    if system.sees_star and (problem.seen[problem.history.first :].sum() < 5 or not _fits(fit)):
        for share in np.linspace(-1.5, 1.5, 6):
            theta = np.zeros_like(fit.theta)
            slips = theta[unknowns.blocks["slips"]].reshape(-1, len(system.axes))
            slips[problem.history.first] = share * working_state(system)
            fits.append(problem.fit(theta, fit.scales, 6))
    best, *_ = fits = sorted(fits, key=lambda each: each.surprise)
    apart = np.array([unknowns.to_states[-1] @ (each.theta - best.theta) for each in fits])
    chances = np.exp([(best.surprise - each.surprise) / 2 for each in fits])
    rival = (chances * np.linalg.norm(apart / system.half_ranges, axis=1)).argmax()
    return best, np.outer(apart[rival], apart[rival]) * chances[rival] / (1 + chances[rival])


def _due(history: History, doubt: Array, count: int) -> Array:
    """Of the last `count` frames with a reading, those whose diffraction is unsettled, and every fifth."""
    age = np.arange(history.seen.sum())[::-1]
    is_unsettled = (doubt > history.noise)[history.seen].any(axis=1)
    return (age < count) & (is_unsettled | (age % 5 == 0))


def _corrected(history: History, diffraction: Array) -> History:
    return replace(
        history, readings=history.readings - diffraction[0], noise=np.hypot(history.noise, diffraction[1])
    )


def _fits(fit: Fit) -> bool:
    readings = len(fit.misses)
    return fit.misfit < readings + 4 * (2 * readings) ** 0.5 + 10


def _is_suspect(fit: Fit, cleared: Fit | None = None) -> bool:
    """Whether it misses the frames, or strains a scale, and more so than a `cleared` fit did."""
    return not _fits(fit) or any(
        excess(fit.scales, name) > max(_STRAINED, excess(cleared.scales, name) + _GROWN if cleared else 0)
        for name in _CAN_HIDE_A_FAULT
    )
