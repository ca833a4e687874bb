"""The iterated extended and the unscented Kalman filter, for x' = x + u + q and y = h(x) + r.

Both carry a square root of the covariance and update it by QR factorization. That equals the Joseph
form, but nothing is ever subtracted or squared, so P stays positive definite however small R is.

Shapes are given for one run. With a first dimension more on all but R, many runs are filtered at once.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.linalg import lapack

from alignlib.arrays import Array

Function = Callable[[Array], Array]

_SETTLED = 1e-4  # a step this small, squared and in standard deviations, ends the iteration
_DAMPINGS = np.append(0.5 ** np.arange(12), 0)


@dataclass(frozen=True)
class Estimate:
    """A Gaussian belief about the state."""

    mean: Array  # (n,)
    root: Array  # (n, n) any L with P = L Lᵀ
    misfit: Array | float = 0.0  # νᵀS⁻¹ν of the last update: χ² with one degree of freedom a measurement

    @property
    def covariance(self) -> Array:
        return self.root @ self.root.mT

    @property
    def sigma(self) -> Array:
        return np.linalg.norm(self.root, axis=-1)


def predict(estimate: Estimate, move: Array, move_sigma: Array) -> Estimate:
    """The belief after `move` (n,), whose errors are independent: Q = diag(`move_sigma`²)."""
    slip = move_sigma[..., None] * np.eye(move.shape[-1])
    return Estimate(estimate.mean + move, _root_of_sum(estimate.root, slip))


def iekf_update(
    prior: Estimate, measured: Array, noise: Array, h: Function, jacobian: Function, iterations: int = 20
) -> Estimate:
    """The belief after `measured` (m,), whose covariance R is `noise` (m, m).

    `h` maps states (k, n) to measurements (k, m), and `jacobian` maps one state to (m, n). Each iteration
    is a Gauss-Newton step on |z|² + |y - h(x)|²_R, where x = mean + L z. A full step can overshoot and
    diverge, so of the step, its half, its quarter and so on, the one with the lowest cost is taken.
    """
    whiten = _inverse(np.linalg.cholesky(noise).T).T

    def descend(mean: Array, root: Array, y: Array, z: Array, residual: Array, left: int) -> list[Array]:
        """The last z, a root of its information, and its cost, after at most `left` more iterations."""
        slope = whiten @ jacobian(mean + np.matvec(root, z)) @ root
        target, information, cost = _least_squares(slope, residual + np.matvec(slope, z))
        is_moving = np.square(np.matvec(information, target - z)).sum(axis=-1) >= _SETTLED
        found = [target, information, cost]
        if not is_moving.any():
            return found
        some = is_moving if is_moving.ndim else ...  # of many runs, only these go on
        mean, root, y, z = mean[some], root[some], y[some], z[some]
        tried = z + np.multiply.outer(_DAMPINGS, target[some] - z)
        residuals = (y - _on_all(h, mean + np.matvec(root, tried))) @ whiten.T
        costs = np.square(tried).sum(axis=-1) + np.square(residuals).sum(axis=-1)
        best = costs.argmin(axis=0), *map(np.arange, costs.shape[1:])
        further = [tried[best], information[some], costs[best]]
        if left > 1 and _DAMPINGS[best[0]].any():
            further = descend(mean, root, y, tried[best], residuals[best], left - 1)
        for values, better in zip(found, further, strict=True):
            values[some] = better
        return found

    residual = (measured - _on_all(h, prior.mean)) @ whiten.T
    return _posterior(prior, *descend(prior.mean, prior.root, measured, 0 * prior.mean, residual, iterations))


def ukf_update(prior: Estimate, measured: Array, noise: Array, h: Function) -> Estimate:
    """As `iekf_update`, from 2n + 1 sigma points with α = 1, β = 2 and κ = 0, so no weight is negative.

    Across each pair of points, the difference of h is a slope and the sum shows the curvature. The
    unscented update is the linear one with those slopes, and with the curvature's scatter added to R.
    """
    count = prior.mean.shape[-1]
    directions = np.sqrt(count) * np.vstack([np.zeros(count), np.eye(count), -np.eye(count)])
    seen = _on_all(h, prior.mean[..., None, :] + directions @ prior.root.mT).mT  # a column for each point
    center, plus, minus = seen[..., :1], seen[..., 1 : count + 1], seen[..., count + 1 :]
    expected = seen[..., 1:].mean(axis=-1, keepdims=True)
    scatter = [((plus + minus) / 2 - expected) / np.sqrt(count), np.sqrt(2) * (center - expected)]
    noise_root = np.broadcast_to(np.linalg.cholesky(noise), (*measured.shape, len(noise)))
    whiten = _inverse(_root_of_sum(noise_root, *scatter).mT).mT
    slope = whiten @ (plus - minus) / (2 * np.sqrt(count))
    return _posterior(prior, *_least_squares(slope, np.matvec(whiten, measured - expected[..., 0])))


def _on_all(h: Function, states: Array) -> Array:
    """h of `states` (..., n), as (..., m)."""
    return h(states.reshape(-1, states.shape[-1])).reshape(*states.shape[:-1], -1)


def _root_of_sum(*roots: Array) -> Array:
    """The lower triangular root of A Aᵀ + B Bᵀ + ..."""
    return _triangle(np.concatenate(roots, axis=-1).mT).mT


def _least_squares(slope: Array, residual: Array) -> tuple[Array, Array, Array]:
    """The z that minimizes |z|² + |residual - slope z|², a root T of its information TᵀT, and the minimum."""
    *runs, rows, count = slope.shape
    stacked = np.zeros((*runs, 1, 1)) + np.eye(rows + count, count + 1, -rows)
    stacked[..., :rows, :count], stacked[..., :rows, count] = slope, residual
    triangle = _triangle(stacked)
    information, projected = triangle[..., :count, :count], triangle[..., :count, count]
    minimum = np.array(triangle[..., count, count] ** 2)
    return np.matvec(_inverse(information), projected), information, minimum


def _posterior(prior: Estimate, z: Array, information: Array, misfit: Array) -> Estimate:
    root = prior.root @ _inverse(information)
    return Estimate(prior.mean + np.matvec(prior.root, z), root, misfit[()])


# For one run, NumPy's wrappers of the next two routines take longer than the routines do.
def _triangle(matrix: Array) -> Array:
    """The square, upper factor of a tall matrix's QR factorization."""
    if matrix.ndim > 2:
        return np.asarray(np.linalg.qr(matrix, mode="r"))
    side = np.arange(matrix.shape[1])
    return np.where(side >= side[:, None], lapack.dgeqrf(matrix)[0][: len(side)], 0)


def _inverse(upper: Array) -> Array:
    return np.linalg.inv(upper) if upper.ndim > 2 else lapack.dtrtri(upper)[0]
