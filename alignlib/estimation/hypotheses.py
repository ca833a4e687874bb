"""When a sound bench explains the frames badly: which of the possible faults explains them best?"""

from dataclasses import replace
from functools import cache

import numpy as np

from alignlib.arrays import Array
from alignlib.estimation.history import History
from alignlib.estimation.ray_model import ray_model
from alignlib.estimation.scales import Scales, excess
from alignlib.estimation.smoother import Fit, Problem
from alignlib.estimation.unknowns import Fault
from alignlib.sensing.moments import SIGNALS

_RARITY = 16.0  # -2 log odds of any one fault
_CLEAR = 6.0  # -2 log odds by which a fault must lead to be named
_ROUNDS = ((0, 16), (1, 6), (2, 6))  # steps of each fit, and the fits that go on
_FAR = 3.0  # half ranges: a distant start can pass for a fault
YOUNG = 7  # frames; before this, a fault may have spoilt even the fit that was trusted

Guess = tuple[Fault, Array]  # and the θ to start from


def best_hypothesis(history: History, latest: Fit, trusted: Fit | None, scales: Scales) -> tuple[Fit, bool]:
    """The best fit of the low orders, with a fault or none, and whether it clearly beats the next best.

    A bench with a fault starts from the `scales` that it had before.
    """
    sound = Problem(latest.problem.system, history, moments=SIGNALS.stop)
    known = 0 if trusted is None else len(trusted.problem.history)
    theta = sound.unknowns.padded(np.zeros(0) if trusted is None else trusted.theta)
    first, now = history.first, len(history)

    guesses = _likeliest(
        sound, _guesses(sound, theta, range(max(known - 3, first), min(known + 2, now))), theta, scales
    )
    spoilt = range(first if known < YOUNG else known - 1, min(known + 2, now))
    guesses += [(Fault(outlier=True, onset=k), theta) for k in spoilt if history.seen[k] and now - first > 3]
    if known < YOUNG:
        guesses += _guesses(sound, 0 * theta, range(first, first + 1))
    contenders = [(sound.under(fault), start, scales) for fault, start in guesses]
    contenders += [
        (sound.under(latest.problem.fault), latest.theta, each) for each in (scales, latest.scales)
    ]
    contenders += [(sound, start, latest.scales) for start in (theta, 0 * theta)]
    contenders += [(sound, 0 * theta, {**scales, "start": _FAR})]
    for steps, places in _ROUNDS:
        fits = sorted((problem.fit(start, own, steps) for problem, start, own in contenders), key=_cost)
        contenders = [(fit.problem, fit.theta, fit.scales) for fit in fits[:places]]
    # Two faults can look much alike, so the best of each kind gets scales of its own.
    kinds = {replace(fit.problem.fault, onset=0): fit for fit in reversed(fits)}
    finalists = [fit.relearnt().relearnt() for fit in sorted(kinds.values(), key=_cost)[:2]]
    best, *others = sorted((fit.problem.fit(fit.theta, fit.scales, 3) for fit in finalists), key=_cost)
    return best, all(_cost(other) > _cost(best) + _CLEAR for other in others)


def _cost(fit: Fit) -> float:
    strain = sum(excess(fit.scales, name) ** 2 for name in fit.scales)
    return fit.surprise + strain + _RARITY * (fit.problem.fault != Fault())


def _guesses(sound: Problem, theta: Array, onsets: range) -> list[Guess]:
    """Each axis stuck or reversed, all of them stuck, and each flip of one camera or of all."""
    axes, guesses = range(len(sound.system.axes)), []
    cameras = tuple(range(len(sound.system.cameras)))
    flipped = sorted({cameras, *zip(cameras)})
    for onset in onsets:
        for faulty, gain in [*(((axis,), gain) for axis in axes for gain in (0, -1)), (tuple(axes), 0)]:
            start = theta.copy()
            start[sound.unknowns.blocks["fault"]][list(faulty)] = gain - 1
            guesses.append((Fault(faulty, onset=onset), start))
        flips = (True, False), (False, True), (True, True)
        guesses += [(Fault((), way, each, onset=onset), theta) for way in flips for each in flipped]
    return guesses


def _likeliest(sound: Problem, guesses: list[Guess], theta: Array, scales: Scales) -> list[Guess]:
    """The few guesses that miss least as they stand, judged by the sound bench's slopes."""
    under, model = cache(sound.under), ray_model(sound.system)
    problems = [under(fault) for fault, _ in guesses]
    points = [problem.points(start) for problem, (_, start) in zip(problems, guesses, strict=True)]
    moments = np.split(model(np.vstack(points)), len(points))
    misses = np.array(
        [
            sound.misses(theta, each) + problem.readings - sound.readings
            for problem, each in zip(problems, moments, strict=True)
        ]
    )
    costs = (sound.fit(theta, scales, 0).innovations(misses) ** 2).sum(axis=1)
    return [guesses[index] for index in np.argsort(costs)[:6]]
