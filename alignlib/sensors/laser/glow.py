"""A glow of stray light under a spot. It is taken for a broad Gaussian, as a ghost far from its focus is."""

import numpy as np
from scipy.optimize import least_squares

from alignlib.arrays import Array
from alignlib.sensing.gaussian import bin_frames

_CELLS = 24  # along a patch's side, so that each is under one standard deviation of the spot wide
_DARK = 4.2  # in those standard deviations. A Gaussian is at 1.5e-4 of its peak there
_FAINTEST = 5e-4  # RMS, as a share of the spot's peak. A lab beam's own halo has a fifth of that
_NARROWEST = 2.5  # times the spot's width. Anything narrower is a ghost, or a second beam
_MOST_LEFT = 0.3  # share of that RMS. Noise and speckle leave nearly all of it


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
    if is_dark.mean() < 1 / 3 or levels.std() < _FAINTEST * cells.max():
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
    if (share := float(best.fun.std())) > _MOST_LEFT or amounts[0] < 0:
        return None
    return (_parts(from_spot(np.indices(light.shape)), best.x) @ amounts).reshape(light.shape), share


def _parts(places: Array, shape: Array) -> Array:
    """The glow and the three terms of a plane, (n, 4). `shape` is its center, its widths and its lean."""
    x, y = ((places - shape[:2]) / shape[2:4]).T
    return np.column_stack([np.exp(shape[4] * x * y - (x * x + y * y) / 2), np.ones_like(x), places])
