"""The paper's seven-parameter Gaussian, fitted to many frames at once.

    T(x, y) = G1 + G2 exp(-((x'/a)² + (y'/b)²) / 2)
    x' = (x - Cx) cos φ - (y - Cy) sin φ,    y' = (x - Cx) sin φ + (y - Cy) cos φ

The fit writes the same surface as G1 + exp(a quadratic in x and y). Every entry of the normal
equations is then a moment of an image, which costs two small matrix products.
"""

from typing import NamedTuple

import numpy as np

from alignlib.arrays import Array

PARAMETERS = ("background", "amplitude", "x", "y", "major", "minor", "angle")  # G1 G2 Cx Cy a b φ

_X, _Y = np.array([0, 1, 0, 2, 1, 0]), np.array([0, 0, 1, 0, 1, 2])  # powers in the quadratic's terms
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

    def moments(self, images: Array) -> Array:
        """(n, power of y, power of x)."""
        return self.y.T @ images @ self.x

    def bells(self, exponents: Array) -> Array:
        table = np.zeros((len(exponents), 3, 3))
        table[:, _Y, _X] = exponents
        return np.exp((self.y[:, :3] @ table @ self.x[:, :3].T).clip(-50, 50))


def _fit(frames: Array, binning: int) -> Array:
    data = bin_frames(frames, binning)
    floor = data.min(axis=(1, 2))
    span = np.maximum(data.max(axis=(1, 2)) - floor, 1e-300)
    data = (data - floor[:, None, None]) / span[:, None, None]
    sides = np.array(data.shape[:0:-1])
    unit = sides.max() / 8  # in cells: about σ, so that all coefficients are of order one
    grid = _Grid(*(np.vander((np.arange(n) - (n - 1) / 2) / unit, 5, increasing=True) for n in sides))

    guess = _first_guess(data, grid, 1 / unit)
    found = _gauss_newton(data, grid, guess)
    is_peak = (found[:, 3] < 0) & (4 * found[:, 3] * found[:, 5] > found[:, 4] ** 2)
    found = np.where(is_peak[:, None], found, guess)

    covariance = np.linalg.inv(-found[:, [[3, 4], [4, 5]]] * [[2, 1], [1, 2]])
    center = np.einsum("nij,nj->ni", covariance, found[:, 1:3])
    height = np.exp(np.minimum(found[:, 0] + (center * found[:, 1:3]).sum(axis=1) / 2, 50))
    binned = np.linalg.eigvalsh(covariance)[:, ::-1] * (unit * binning) ** 2
    variances = np.maximum(binned - (binning**2 - 1) / 12, binned / 4)
    amplitude = span * height * np.sqrt((binned / variances).prod(axis=1))
    angle = -np.arctan2(2 * covariance[:, 0, 1], covariance[:, 0, 0] - covariance[:, 1, 1]) / 2
    pixels = (center * unit + sides / 2) * binning - 0.5
    return np.column_stack([floor + span * found[:, 6], amplitude, pixels, np.sqrt(variances), angle])


def _first_guess(data: Array, grid: _Grid, cell: float) -> Array:
    """The exponent's six coefficients and the background, from the moments of the brightest part."""
    edges = np.concatenate([data[:, 0], data[:, -1], data[:, :, 0], data[:, :, -1]], axis=1)
    background = np.minimum(np.median(edges, axis=1), 0.9)
    cut = background + 0.25 * (1 - background)
    moments = grid.moments(np.maximum(data - cut[:, None, None], 1e-30))
    flux = moments[:, 0, 0]
    center = moments[:, [0, 1], [1, 0]] / flux[:, None]
    second = moments[:, [[0, 1], [1, 2]], [[2, 1], [1, 0]]] / flux[:, None, None]
    # A Gaussian's part above a quarter of its peak has 0.40 of its variance and of its flux.
    covariance = (second - center[:, :, None] * center[:, None]) / 0.4 + np.eye(2) * cell**2 / 6
    height = flux * cell**2 / (0.4 * 2 * np.pi * np.sqrt(np.linalg.det(covariance)))
    precision = np.linalg.inv(covariance)
    linear = np.einsum("nij,nj->ni", precision, center)
    constant = np.log(height) - (linear * center).sum(axis=1) / 2
    quadratic = -precision[:, [0, 0, 1], [0, 1, 1]] * [0.5, 1, 0.5]
    return np.column_stack([constant, linear, quadratic, background])


def _gauss_newton(data: Array, grid: _Grid, guess: Array) -> Array:
    """Each frame steps until it has converged. A step that makes the fit worse is shortened."""
    best, step = guess.copy(), np.zeros_like(guess)
    least_cost = np.full(len(data), np.inf)
    active = np.arange(len(data))
    for _ in range(_MAX_STEPS):
        trial = best[active] + step[active]
        bells = grid.bells(trial[:, :6])
        residuals = data[active] - bells - trial[:, 6, None, None]
        cost = np.einsum("nij,nij->n", residuals, residuals)
        better = cost <= least_cost[active]
        best[active[better]], least_cost[active[better]] = trial[better], cost[better]
        step[active] = np.where(better[:, None], _newton_step(grid, bells, residuals), step[active] / 3)
        active = active[abs(step[active]).max(axis=1) > _TOLERANCE]
        if not active.size:
            return best + step
    return best


def _newton_step(grid: _Grid, bells: Array, residuals: Array) -> Array:
    normal = np.empty((len(bells), 7, 7))
    normal[:, :6, :6] = grid.moments(bells * bells)[:, _Y[:, None] + _Y, _X[:, None] + _X]
    normal[:, 6, :6] = normal[:, :6, 6] = grid.moments(bells)[:, _Y, _X]
    normal[:, 6, 6] = bells[0].size
    gradient = np.column_stack([grid.moments(bells * residuals)[:, _Y, _X], residuals.sum(axis=(1, 2))])
    damped = normal * (1 + 1e-10 * np.eye(7)) + 1e-12 * np.eye(7)
    return np.linalg.solve(damped, gradient[..., None])[..., 0]
