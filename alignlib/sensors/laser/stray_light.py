"""Stray light about a spot: a ghost, which is a faint copy beside it, or a glow, which is a broad Gaussian.

A spot of any profile, focus or astigmatism looks the same when it is turned about its center by 180°. The
ghost is the copy whose removal restores that best.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import ndimage
from scipy.optimize import least_squares

from alignlib.arrays import Array
from alignlib.sensing.gaussian import bin_frames
from alignlib.sensing.locate import Patch
from alignlib.sensing.moments import above_background
from alignlib.sensors.laser.thumbnail import GRID, RADII, REACH, sampled
from alignlib.verdict import Finding

_HALF = GRID[:, ::2, ::2][:, ((GRID[1] > 0) & (RADII < REACH))[::2, ::2]]  # each point has a twin opposite
_WINGS = 3.0  # σ, past which a Gaussian has 1% of its light
_FAINTEST = 0.006  # share of the light that one wing must have over the other. A lab's beam has half of that
_FLOOR = 0.05  # of the peak. Blemishes are in proportion to the light, down to about this level
_ECHOES = np.arange(4)  # taking a ghost out leaves a fainter, negative one twice as far off, and so on
_MOST_LEFT = 0.15  # share of the asymmetry. On simulated beams coma leaves twice as much, and blemishes more

_CELLS = 24  # along a patch's side, so that each is under one standard deviation of the spot wide
_DARK = 4.2  # in those standard deviations. A Gaussian is at 1.5e-4 of its peak there
_FAINTEST_GLOW = 5e-4  # RMS, as a share of the spot's peak. A lab beam's own halo has a fifth of that
_NARROWEST = 2.5  # times the spot's width. Anything narrower is a ghost, or a second beam
_MOST_RMS_LEFT = 0.3  # share of that RMS. Noise and speckle leave nearly all of it


@dataclass(frozen=True)
class Ghost:
    strength: float  # as a share of the spot's light
    offset: Array  # (x, y) in pixels

    @property
    def remark(self) -> Finding:
        return Finding("ghost", strength=self.strength, pixels=float(np.hypot(*self.offset)))

    def removed_from(self, patch: Patch) -> Patch:
        light = above_background(patch.light)
        echoes = (
            (-self.strength) ** int(echo) * ndimage.shift(light, echo * self.offset[::-1], order=1)
            for echo in _ECHOES[1:]
        )
        return replace(patch, counts=light + sum(echoes))


def find_ghost(image: Array, widths: Array) -> Ghost | None:
    """In the thumbnail of a spot whose `widths` (2, 2) are in pixels."""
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
    if best.cost > _MOST_LEFT * without.cost or not 0 < best.x[4] < 0.5:  # a brighter one is a second beam
        return None
    return Ghost(float(best.x[4]), widths @ best.x[2:4])


def glow_under(light: Array, center: Array, widths: Array) -> tuple[Array, float] | None:
    """The glow in `light` [row, column], about a spot with this `center` (x, y) and `widths` (2, 2).

    It is fitted to the dark around the spot, and comes with the share of that dark's RMS which it leaves.
    None if the dark is flat, or if what it holds is no glow.
    """
    cell = max(1, max(light.shape) // _CELLS)
    cells = bin_frames(light[None], cell)[0]

    def from_spot(pixels: Array) -> Array:
        """Rows and columns (2, ...) as x and y (n, 2) in the spot's standard deviations."""
        return (pixels[::-1].reshape(2, -1).T - center) @ np.linalg.inv(widths)

    places = from_spot((np.indices(cells.shape) + 0.5) * cell - 0.5)
    is_dark = np.linalg.norm(places, axis=1) > _DARK
    places, levels = places[is_dark], cells.ravel()[is_dark].astype(float)
    if is_dark.mean() < 1 / 3 or levels.std() < _FAINTEST_GLOW * cells.max():
        return None

    def left(shape: Array) -> Array:
        parts = _parts(places, shape)
        return (levels - parts @ np.linalg.lstsq(parts, levels)[0]) / levels.std()

    reach = 2 * np.abs(places).max()
    bounds = [-reach, -reach, _NARROWEST, _NARROWEST, -0.7], [reach, reach, reach, reach, 0.7]
    starts = ([*middle, _DARK, _DARK, 0] for middle in (places[levels.argmax()], (0, 0)))
    fits = (least_squares(left, start, bounds=bounds, ftol=1e-4, max_nfev=30) for start in starts)
    best = min(fits, key=lambda fit: fit.cost)
    amounts = np.linalg.lstsq(_parts(places, best.x), levels)[0]
    share = best.fun.std()
    if share > _MOST_RMS_LEFT or amounts[0] < 0:
        return None
    return (_parts(from_spot(np.indices(light.shape)), best.x) @ amounts).reshape(light.shape), share


def _parts(places: Array, shape: Array) -> Array:
    """The glow and the three terms of a plane, (n, 4). `shape` is its center, its widths and its lean."""
    x, y = ((places - shape[:2]) / shape[2:4]).T
    return np.column_stack([np.exp(shape[4] * x * y - (x * x + y * y) / 2), np.ones_like(x), places])
