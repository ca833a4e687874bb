"""When a sound bench explains the frames badly: which of the possible faults explains them best?

The hypotheses are compared by their evidence, after Laplace's approximation.
"""

from dataclasses import dataclass, replace
from functools import cache

import numpy as np

from alignlib.arrays import Array
from alignlib.estimation.problem import Problem
from alignlib.estimation.smoother import Fit, fitted
from alignlib.estimation.unknowns import SOUND, Fault
from alignlib.terms.scales import START, Scales

# In spreads of a scale. One sound bench in 70 lies further above the typical size than _UNUSUAL. _GROWN is
# three steps of the grid on which scales are learnt, which is more than one frame's scatter.
_UNUSUAL, _GROWN = 2.2, 0.4
# With fewer frames than FRAMES_TO_LEARN the scales are vague, and a third of sound lab benches pass _UNUSUAL.
FRAMES_TO_LEARN, _UNUSUAL_EARLY = 5, 3.0
_RESPITE = 3  # frames for which an unusual bench that was cleared of faults is not searched again
RARITY = 16.0  # -2 log of the prior odds of any one fault at any one stop, assumed to be 1 in 3000
CLEAR = 6.0  # -2 log of the odds, 20 to 1, by which a fault must lead to be named
# Of a knockout that saves time: the steps of each fit, and how many fits go on.
_ROUNDS = ((0, 16), (1, 6), (2, 6))
_FAR = 3.0  # half ranges: a distant start can pass for a fault
YOUNG = 7  # frames, by which most faults have shown. Before this, one may have spoilt even a trusted fit

Guess = tuple[Fault, Array]  # and the θ to start from


def is_suspect(fit: Fit, cleared: Fit | None = None) -> bool:
    """Whether it has a fault, misses the frames, or needs an unusual scale that a `cleared` fit did not."""
    unusual = _UNUSUAL if len(fit.problem.history) >= FRAMES_TO_LEARN else _UNUSUAL_EARLY
    return (
        fit.problem.fault.is_lasting
        or not fit.is_consistent
        or any(
            scale.excess(size) > max(unusual, scale.excess(cleared.scales[scale]) + _GROWN if cleared else 0)
            for scale, size in fit.scales.items()
            if scale.can_hide_a_fault
        )
    )


@dataclass(frozen=True)
class SoundFits:
    """The fits to fall back on. A fault that shows later must have begun at about their last stop."""

    trusted: Fit | None = None  # the latest fit that raised no suspicion
    cleared: Fit | None = None  # a later one that did, but in which a search found no fault

    @property
    def latest(self) -> Fit | None:
        return self.cleared or self.trusted

    def calls_for_search(self, suspect: Fit) -> bool:
        if self.cleared is None or is_suspect(suspect, self.cleared):
            return True
        return len(suspect.problem.history) > len(self.cleared.problem.history) + _RESPITE

    def last_sound(self, suspect: Fit) -> Fit | None:
        """The fit since which whatever is wrong with `suspect` began."""
        return self.cleared if self.cleared and is_suspect(suspect, self.cleared) else self.trusted

    def after(self, fit: Fit, was_suspect: bool, was_searched: bool, is_clear: bool) -> "SoundFits":
        """With the `fit` that ends an update."""
        is_sound, history = is_clear and fit.problem.fault == SOUND, fit.problem.history
        if not was_suspect or (is_sound and not is_suspect(fit)):
            return SoundFits(fit)
        if was_searched and is_sound and fit.is_consistent and len(history) - history.first >= YOUNG:
            return SoundFits(self.trusted, fit)
        return self


def best_hypothesis(problem: Problem, latest: Fit, since: Fit | None, scales: Scales) -> tuple[Fit, bool]:
    """The best fit, with a fault or none, and whether it clearly beats the next best.

    To save time, only the most informative of each stop's values are fitted.
    A bench with a fault starts from the `scales` that it had before, in the sound fit `since`.
    """
    sound = problem.under(SOUND).using(problem.model.sensor.table.is_telling)
    zero = np.zeros_like(latest.theta)
    theta = sound.unknowns.carried_over(since.problem.unknowns, since.theta) if since else zero
    known = max(len(since.problem.history) if since else 0, problem.fold.stops)

    contenders = [
        (sound.under(fault), start, scales) for fault, start in _guesses(sound, theta, known, scales)
    ]
    contenders += [
        (sound.under(latest.problem.fault), latest.theta, each) for each in (scales, latest.scales)
    ]
    contenders += [(sound, start, latest.scales) for start in (theta, zero)]
    contenders.append((sound, zero, {**scales, START: _FAR}))
    for steps, places in _ROUNDS:
        fits = sorted((fitted(*contender, steps) for contender in contenders), key=improbability)
        contenders = [(fit.problem, fit.theta, fit.scales) for fit in fits[:places]]
    # Two faults can look much alike, so the best of each kind gets scales of its own.
    kinds = {replace(fit.problem.fault, onset=0): fit for fit in reversed(fits)}
    finalists = [
        fit.with_learnt_scales().with_learnt_scales() for fit in sorted(kinds.values(), key=improbability)[:2]
    ]
    best, *others = sorted(
        (fitted(fit.problem, fit.theta, fit.scales, 3) for fit in finalists), key=improbability
    )
    return best, all(improbability(other) > improbability(best) + CLEAR for other in others)


def improbability(fit: Fit) -> float:
    """-2 log of the hypothesis's posterior probability, up to a constant."""
    unusual = sum(scale.excess(size) ** 2 for scale, size in fit.scales.items())
    return fit.minus_2_log_evidence + unusual + RARITY * (fit.problem.fault != SOUND)


def _guesses(sound: Problem, theta: Array, known: int, scales: Scales) -> list[Guess]:
    """The faults worth a fit, if the first `known` stops seemed sound. One may take three stops to show."""
    history = sound.history
    first, end = max(history.first, sound.fold.stops), min(known + 2, len(history))
    guesses = _likeliest(
        sound, _lasting_faults(sound, theta, range(max(known - 3, first), end)), theta, scales
    )
    if len(history) - history.first > 3:  # fewer frames cannot outvote one
        spoilt = range(first if known < YOUNG else known - 1, end)
        guesses += [(Fault(outlier=True, onset=stop), theta) for stop in spoilt if stop in sound.seen]
    if known < YOUNG:
        guesses += _lasting_faults(sound, 0 * theta, range(first, first + 1))
    return guesses


def _lasting_faults(sound: Problem, theta: Array, onsets: range) -> list[Guess]:
    """Each axis stuck or reversed, all of them stuck, and each of the sensor's misreadings."""
    axes, guesses = range(len(sound.model.system.axes)), []
    for onset in onsets:
        for faulty, gain in [*(((axis,), gain) for axis in axes for gain in (0, -1)), (tuple(axes), 0)]:
            start = theta.copy()
            start[sound.unknowns.blocks["fault"]][list(faulty)] = gain - 1
            guesses.append((Fault(faulty, onset=onset), start))
        guesses += [(Fault(misreading=each, onset=onset), theta) for each in sound.model.sensor.misreadings]
    return guesses


def _likeliest(sound: Problem, guesses: list[Guess], theta: Array, scales: Scales) -> list[Guess]:
    """The six guesses that miss least as they stand, judged by the sound bench's slopes."""
    if not guesses:
        return []
    under = cache(sound.under)
    problems = [under(fault) for fault, _ in guesses]
    points = [problem.points(start) for problem, (_, start) in zip(problems, guesses, strict=True)]
    values = np.split(sound.model.sensor.predict(np.vstack(points)), len(points))
    residuals = np.array([p.residuals(theta, each) for p, each in zip(problems, values, strict=True)])
    costs = (fitted(sound, theta, scales).innovations(residuals) ** 2).sum(axis=1)
    return [guesses[index] for index in np.argsort(costs)[:6]]
