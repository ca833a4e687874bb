"""A spot's thumbnail is its picture whatever its place, its widths and its brightness."""

import numpy as np
from scipy import ndimage

from alignlib.arrays import Array
from alignlib.sensing.gaussian import bin_frames
from alignlib.sensing.moments import POSITION, width_matrix

_STEP, REACH = 0.2, 8.0  # of a thumbnail's grid, in the spot's standard deviations
_BLUR = 0.2  # likewise. It hides the fine ripples that every real beam and sensor has
GRID = np.array(np.meshgrid(*2 * [np.linspace(-REACH, REACH, round(2 * REACH / _STEP) + 1)]))  # x and y
RADII = np.hypot(*GRID)
CORE = RADII < 4  # holds all but 0.03% of a Gaussian


def thumbnail(light: Array, moments: Array) -> Array:
    """`light` on GRID, for a spot with these `moments` from its first pixel. Its core sums to 1."""
    widths = width_matrix(moments)
    cell = max(1, int(_STEP * np.linalg.eigvalsh(widths)[0]))
    cells = bin_frames(light[None], cell)[0]
    places = (np.tensordot(widths, GRID, 1) + moments[POSITION, None, None] + 0.5) / cell - 0.5
    image = ndimage.gaussian_filter(ndimage.map_coordinates(cells, places[::-1], float, 1), _BLUR / _STEP)
    return image / max(image[CORE].sum(), 1e-30)


def sampled(image: Array, places: Array) -> Array:
    """A thumbnail at `places` (2, ...), which are x and y as on GRID."""
    return ndimage.map_coordinates(image, (places[::-1] + REACH) / _STEP, order=1)
