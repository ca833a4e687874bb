"""The one rule for when to stop: take another frame only if what it gains is worth more than one stop.

Gains are counted in stops. Averaging makes a variance fall as 1/n, so in a run of n stops a fall by the share
1/(n + 1) is worth one stop. And missing the tolerance counts as COST_OF_A_MISS stops.
"""

from collections.abc import Callable

import numpy as np

CONFIDENCE = 0.95  # that a run must have in its result, to be called aligned
COST_OF_A_MISS = 70.0  # stops. This is our choice, and benchmarks/sensitivity.py shows its effect


def is_worth_a_stop(variance_left: float, stops: int, misses_saved: float = 0.0) -> bool:
    """Whether to lengthen a run of `stops` stops by one.

    That would leave this share of its variance, and lower its chance of a miss by `misses_saved`.
    """
    of_precision = np.log(max(variance_left, 1e-12)) / np.log(stops / (stops + 1))
    return of_precision + COST_OF_A_MISS * misses_saved > 1


def misses_saved(miss: Callable[[float], float], variance_left: float, probes: int) -> float:
    """The fall in the chance of a miss for each probe, over the best number of them up to `probes`.

    `miss` gives that chance for a factor on the covariance, and each probe teaches as much as the next one.
    A run that cannot be called aligned counts as a miss.
    """
    counts = np.arange(min(probes, int(COST_OF_A_MISS)) + 1)  # more could never pay
    chances = np.array([miss(1 / (1 + count * (1 / max(variance_left, 1e-12) - 1))) for count in counts])
    losses = np.where(chances > 1 - CONFIDENCE, 1, chances)
    return max(chances[0] - chances[1], *(losses[0] - losses[1:]) / counts[1:])
