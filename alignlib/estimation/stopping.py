"""The one rule for when to stop: take another frame only if what it gains is worth more than one stop.

Gains are counted in stops. Averaging makes a variance fall as 1/n, so in a run of n stops a fall by the share
1/(n + 1) is worth one stop. And missing the tolerance counts as COST_OF_A_MISS stops.
"""

import numpy as np

COST_OF_A_MISS = 70.0  # stops. This is our choice, and docs/performance.md has its effect


def is_worth_a_stop(variance_left: float, stops: int, misses_saved: float = 0.0) -> bool:
    """Whether to lengthen a run of `stops` stops by one.

    That would leave this share of its variance, and lower its chance of a miss by `misses_saved`.
    """
    of_precision = np.log(max(variance_left, 1e-12)) / np.log(stops / (stops + 1))
    return bool(of_precision + COST_OF_A_MISS * misses_saved > 1)
