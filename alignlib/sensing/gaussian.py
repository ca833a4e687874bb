"""The paper's seven-parameter Gaussian, fitted to many frames at once.

    T(x, y) = G1 + G2 exp(-((x'/a)² + (y'/b)²) / 2)
    x' = (x - Cx) cos φ - (y - Cy) sin φ,    y' = (x - Cx) sin φ + (y - Cy) cos φ

The fit writes the same surface as G1 + exp(a quadratic in x and y). Every entry of the normal
equations is then a moment of an image, which costs two small matrix products.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from alignlib.arrays import Array

PARAMETERS = ("background", "amplitude", "x", "y", "major", "minor", "angle")  # G1 G2 Cx Cy a b φ

_X, _Y = np.array([0, 1, 0, 2, 1, 0]), np.array([0, 0, 1, 0, 1, 2])  # powers in the quadratic's terms
_PRODUCTS = 5 * (_Y[:, None] + _Y) + _X[:, None] + _X  # the moment that goes with each pair of terms
_CELLS = 50  # along the shorter side of a binned frame
_TOLERANCE = 1e-3  # of the last step, in units of about σ; what is left after it is far smaller
_MAX_STEPS = 60


def gaussian_image(parameters: Array, shape: tuple[int, ...]) -> Array:
    """T on a grid of pixels, for one row of `PARAMETERS`."""
    background, amplitude, center_x, center_y, major, minor, angle = parameters
    x, y = np.arange(shape[1]) - center_x, np.arange(shape[0])[:, None] - center_y
    along, across = x * np.cos(angle) - y * np.sin(angle), x * np.sin(angle) + y * np.cos(angle)
    return background + amplitude * np.exp(-((along / major) ** 2 + (across / minor) ** 2) / 2)


def fit_gaussians(frames: Array, binning: int | None = None) -> Array:
    """Least-squares `PARAMETERS` (n, 7) of frames (n, rows, columns) that the spot dominates.

    Lengths are in pixels and φ in radians. Pixels are binned first, never so far that fewer than
    two bins span σ, and the widths are corrected for it. Where no Gaussian fits, the result is
    that of the frame's moments.
    """
    binning = binning or max(1, min(frames.shape[1:]) // _CELLS)
    fits = np.concatenate([_fit(frames[i : i + 16], binning) for i in range(0, len(frames), 16)])
    if binning > 1 and (narrow := fits[:, 5] < 2 * binning).any():
        fits[narrow] = fit_gaussians(frames[narrow], binning // 2)
    return fits


def bin_frames(frames: Array, binning: int) -> Array:
    """Means over square blocks; leftover rows and columns at the far edges are dropped."""
    count, rows, columns = len(frames), frames.shape[1] // binning, frames.shape[2] // binning
    ones = np.ones(binning, np.float32)
    strips = ones @ frames[:, : rows * binning].reshape(count, rows, binning, -1)
    blocks = strips[..., : columns * binning].reshape(-1, binning) @ ones
    return np.asarray(blocks.reshape(count, rows, columns) / binning**2, float)


class _Grid(NamedTuple):
    """Powers 0 to 4 of the cells' coordinates."""

    x: Array
    y: Array
    unit: float  # of those, in cells: about σ, so that all coefficients are of order one

    def moments(self, images: Array) -> Array:
        """(n, 25), with the power of x changing fastest."""
        return (self.y.T @ images @ self.x).reshape(-1, 25)

    def bells(self, exponents: Array) -> Array:
        table = np.zeros((len(exponents), 3, 3))
        table[:, _Y, _X] = exponents
        bells = self.y[:, :3] @ table @ self.x[:, :3].T
        return np.exp(bells.clip(-50, 50, out=bells), out=bells)


@lru_cache(maxsize=8)
def _grid(rows: int, columns: int) -> _Grid:
    unit = max(rows, columns) / 8
    x, y = (np.vander((np.arange(n) - (n - 1) / 2) / unit, 5, increasing=True) for n in (columns, rows))
    return _Grid(x, y, unit)


def _fit(frames: Array, binning: int) -> Array:
    data = bin_frames(frames, binning)
    floor = data.min(axis=(1, 2))
    span = np.maximum(data.max(axis=(1, 2)) - floor, 1e-300)
    data -= floor[:, None, None]
    data *= 1 / span[:, None, None]
    _, rows, columns = data.shape
    grid = _grid(rows, columns)

    guess = _first_guess(data, grid)
    found = _gauss_newton(data, grid, guess).T
    is_peak = (found[3] < 0) & (4 * found[3] * found[5] > found[4] ** 2)
    constant, by_x, by_y, by_xx, by_xy, by_yy, background = np.where(is_peak, found, guess.T)

    xx, xy, yy = _inverse(-2 * by_xx, -by_xy, -2 * by_yy)  # the covariance
    x, y = xx * by_x + xy * by_y, xy * by_x + yy * by_y
    height = np.exp(np.minimum(constant + (x * by_x + y * by_y) / 2, 50))
    larger = (xx + yy) / 2 + np.hypot((xx - yy) / 2, xy)
    binned = np.array([larger, (xx * yy - xy * xy) / larger]) * (grid.unit * binning) ** 2
    variances = np.maximum(binned - (binning**2 - 1) / 12, binned / 4)
    amplitude = span * height * np.sqrt((binned / variances).prod(axis=0))
    angle = -np.arctan2(2 * xy, xx - yy) / 2
    center = [(each * grid.unit + side / 2) * binning - 0.5 for each, side in ((x, columns), (y, rows))]
    return np.array([floor + span * background, amplitude, *center, *np.sqrt(variances), angle]).T


def _inverse(xx: Array, xy: Array, yy: Array) -> tuple[Array, Array, Array]:
    """Of symmetric 2 x 2 matrices, entry by entry."""
    determinant = xx * yy - xy * xy
    return yy / determinant, -xy / determinant, xx / determinant


def _first_guess(data: Array, grid: _Grid) -> Array:
    """The exponent's six coefficients and the background, from the moments of the brightest part."""
    edges = np.concatenate([data[:, 0], data[:, -1], data[:, :, 0], data[:, :, -1]], axis=1)
    edges.sort()
    middle = edges.shape[1] // 2
    background = np.minimum((edges[:, middle - 1] + edges[:, middle]) / 2, 0.9)
    cut = background + 0.25 * (1 - background)
    flux, *sums = grid.moments(np.maximum(data - cut[:, None, None], 1e-30)).T[_PRODUCTS[0]]
    x, y, xx, xy, yy = sums / flux
    # A Gaussian's part above a quarter of its peak has 0.40 of its variance and of its flux.
    area = grid.unit**-2  # of a cell
    xx, xy, yy = _inverse((xx - x * x) / 0.4 + area / 6, (xy - x * y) / 0.4, (yy - y * y) / 0.4 + area / 6)
    height = flux * area / (0.4 * 2 * np.pi) * np.sqrt(xx * yy - xy * xy)
    by_x, by_y = xx * x + xy * y, xy * x + yy * y
    constant = np.log(height) - (x * by_x + y * by_y) / 2
    return np.array([constant, by_x, by_y, -xx / 2, -xy, -yy / 2, background]).T


def _gauss_newton(data: Array, grid: _Grid, guess: Array) -> Array:
    """Each frame steps until it has converged. A step that makes the fit worse is shortened."""
    found, active = np.empty_like(guess), np.arange(len(data))
    best, step, least_cost = guess, np.zeros(guess.shape), np.full((len(data), 1), np.inf)
    for _ in range(_MAX_STEPS):
        trial = best + step
        cost, newton_step = _newton_step(data, grid, trial)
        better = cost <= least_cost
        best, least_cost = np.where(better, trial, best), np.where(better, cost, least_cost)
        step = np.where(better, newton_step, step / 3)
        goes_on = abs(step).max(axis=1) > _TOLERANCE
        if not goes_on.all():
            found[active] = best + step
            if not goes_on.any():
                return found
            active, data, best, step, least_cost = (
                each[goes_on] for each in (active, data, best, step, least_cost)
            )
    found[active] = best
    return found


def _newton_step(data: Array, grid: _Grid, fits: Array) -> tuple[Array, Array]:
    """The sum of squares (n, 1) that `fits` (n, 7) leave, and the step (n, 7) from them."""
    bells = grid.bells(fits[:, :6])
    residuals = data - bells
    residuals -= fits[:, 6, None, None]
    flat = residuals.reshape(len(data), -1)
    normal, gradient = np.empty((len(data), 7, 7)), np.empty((len(data), 7))
    normal[:, :6, :6] = grid.moments(bells * bells).take(_PRODUCTS, axis=1)
    normal[:, 6, :6] = normal[:, :6, 6] = grid.moments(bells).take(_PRODUCTS[0], axis=1)
    normal[:, 6, 6] = flat.shape[1]
    gradient[:, :6] = grid.moments(bells * residuals).take(_PRODUCTS[0], axis=1)
    gradient[:, 6] = flat.sum(axis=1)
    diagonal = normal.reshape(-1, 49)[:, ::8]
    diagonal += 1e-10 * diagonal + 1e-12  # damping, for a frame that fixes no Gaussian
    return np.vecdot(flat, flat)[:, None], np.linalg.solve(normal, gradient[..., None])[..., 0]
