"""A spot's portrait is its picture whatever its place, its widths and its brightness."""

import numpy as np
from scipy import ndimage

from alignlib.arrays import Array
from alignlib.sensing.gaussian import bin_frames

_STEP, REACH = 0.2, 8.0  # of a portrait's grid, in the spot's standard deviations
_BLUR = 0.2  # likewise. It hides the fine ripples that every real beam and sensor has
GRID = np.array(np.meshgrid(*2 * [np.linspace(-REACH, REACH, round(2 * REACH / _STEP) + 1)]))  # x and y
RADII = np.hypot(*GRID)
_CORE = RADII < 4  # holds all but 0.03% of a Gaussian


def portrait(light: Array, center: Array, widths: Array) -> Array:
    """`light` on GRID, for a spot with this `center` (x, y) and `widths` (2, 2). Its core sums to 1."""
    cell = max(1, int(_STEP * np.linalg.eigvalsh(widths)[0]))
    cells = bin_frames(light[None], cell)[0] if cell > 1 else light
    places = (np.tensordot(widths, GRID, 1) + center[:, None, None] + 0.5) / cell - 0.5
    image = ndimage.gaussian_filter(ndimage.map_coordinates(cells, places[::-1], float, 1), _BLUR / _STEP)
    return image / max(image[_CORE].sum(), 1e-30)


def sampled(image: Array, places: Array) -> Array:
    """A portrait at `places` (2, ...), which are x and y as on GRID."""
    return ndimage.map_coordinates(image, (places[::-1] + REACH) / _STEP, order=1)


def leftover(first: Array, second: Array) -> float:
    """The share of the light that lies elsewhere in one portrait than in the other."""
    return float(np.abs(first - second)[_CORE].sum() / 2)
