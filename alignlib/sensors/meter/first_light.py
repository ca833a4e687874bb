"""The search for first light: each stop is where light is most likely, given that none was found before."""

from collections.abc import Iterator

import numpy as np

from alignlib.arrays import Array
from alignlib.optics.coupling import Peak

_GUESSES = 600  # places where the peak may be
_REACH = 2.8  # in widths of the peak. The power there is 2% of the best, which any meter shows
_MOST_LEFT = 0.02  # of the guesses. With fewer left, the search starts again on a finer mesh
_FINER = 0.75


def search_places(
    peak: Peak, center: Array, spread: Array, limits: Array, rng: np.random.Generator
) -> Iterator[Array]:
    """Displacements (axes,) without end, for a peak that is about `spread` (axes,) from `center` at 1σ.

    The rule is greedy: each stop is within reach of the most guesses that no earlier stop has ruled out.
    """
    reach = _REACH
    while True:
        guesses = (spread * rng.standard_normal((_GUESSES, len(spread)))).clip(*(limits - center))
        places = peak.in_widths(guesses)
        is_near = np.linalg.norm(places - places[:, None], axis=2) < reach
        is_left = np.linalg.norm(places, axis=1) > reach
        while is_left.mean() > _MOST_LEFT:
            best = int(is_near[:, is_left].sum(axis=1).argmax())
            yield center + guesses[best]
            is_left &= ~is_near[best]
        reach, spread = max(_FINER * reach, 1.0), spread / _FINER
