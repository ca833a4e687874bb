"""A ghost is a faint copy of the spot beside it, as a window makes. It is found by the symmetry it breaks.

A spot of any profile, focus or astigmatism looks the same when it is turned about its center by 180°. The
ghost is the copy whose removal restores that best.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import ndimage
from scipy.optimize import least_squares

from alignlib.arrays import Array
from alignlib.sensing.locate import Patch
from alignlib.sensing.moments import above_background
from alignlib.sensors.laser.portrait import GRID, RADII, REACH, sampled

_HALF = GRID[:, ::2, ::2][:, ((GRID[1] > 0) & (RADII < REACH))[::2, ::2]]  # each point has a twin opposite
_WINGS = 3.0  # σ, past which a Gaussian has 1% of its light
_FAINTEST = 0.006  # share of the light that one wing must have over the other. A lab's beam has half of that
_FLOOR = 0.05  # of the peak. Blemishes are in proportion to the light, down to about this level
_ECHOES = np.arange(4)  # taking a ghost out leaves a fainter, negative one twice as far off, and so on
_MOST_LEFT = 0.15  # share of the asymmetry. On simulated beams coma leaves twice as much, and blemishes more


@dataclass(frozen=True)
class Ghost:
    strength: float  # as a share of the spot's light
    offset: Array  # (x, y) in pixels

    @property
    def remark(self) -> str:
        return f"A ghost of {self.strength:.0%}, {np.hypot(*self.offset):.0f} pixels aside, was taken out."

    def removed_from(self, patch: Patch) -> Patch:
        light = above_background(patch.light)
        echoes = (
            (-self.strength) ** int(echo) * ndimage.shift(light, echo * self.offset[::-1], order=1)
            for echo in _ECHOES[1:]
        )
        return replace(patch, counts=light + sum(echoes))


def find_ghost(image: Array, widths: Array) -> Ghost | None:
    """In the portrait of a spot whose `widths` (2, 2) are in pixels."""
    turned = image[::-1, ::-1]
    excess = (image - turned).clip(0) * (RADII > _WINGS)
    if excess.sum() < _FAINTEST:
        return None
    weight = 1 / (sampled(np.minimum(image, turned), _HALF).clip(0) + _FLOOR * image.max())

    def asymmetry(guess: Array) -> Array:
        center, offset, strength = guess[:2], guess[2:4], guess[4]
        middles = center[:, None] - np.outer(offset, _ECHOES)
        places = middles[:, None, :, None] + np.stack([_HALF, -_HALF], axis=1)[:, :, None]
        one, other = (-strength) ** _ECHOES @ sampled(image, places)
        return (one - other) * weight

    start = np.array([0, 0, *(GRID * excess**2).sum(axis=(1, 2)) / (excess**2).sum(), excess.sum()])
    quick = {"method": "lm", "ftol": 1e-3, "max_nfev": 60}
    without = least_squares(lambda center: asymmetry(np.append(center, np.zeros(3))), np.zeros(2), **quick)
    best = least_squares(asymmetry, start, **quick)
    is_ghost = (
        best.cost < _MOST_LEFT * without.cost and 0 < best.x[4] < 0.5
    )  # a brighter one is a second beam
    return Ghost(float(best.x[4]), widths @ best.x[2:4]) if is_ghost else None
