"""The iterated extended and the unscented Kalman filter, for x' = x + u + q and y = h(x) + r.

Both carry a square root of the covariance and update it by QR factorization. That equals the Joseph
form, but nothing is ever subtracted or squared, so P stays positive definite however small R is.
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
    misfit: float = 0.0  # νᵀS⁻¹ν of the update that made it: χ² with one degree of freedom a measurement

    @property
    def covariance(self) -> Array:
        return self.root @ self.root.T

    @property
    def sigma(self) -> Array:
        return np.linalg.norm(self.root, axis=1)


def predict(estimate: Estimate, move: Array, move_sigma: Array) -> Estimate:
    """The belief after `move` (n,), whose errors are independent: Q = diag(`move_sigma`²)."""
    return Estimate(estimate.mean + move, _root_of_sum(estimate.root, np.diag(move_sigma)))


def iekf_update(
    prior: Estimate, measured: Array, noise: Array, h: Function, jacobian: Function, iterations: int = 20
) -> Estimate:
    """The belief after `measured` (m,), whose covariance R is `noise` (m, m).

    `h` maps states (k, n) to measurements (k, m), and `jacobian` maps one state to (m, n). Each iteration
    is a Gauss-Newton step on |z|² + |y - h(x)|²_R, where x = mean + L z. A full step can overshoot and
    diverge, so of the step, its half, its quarter and so on, the one with the lowest cost is taken.
    """
    whiten = _inverse(np.linalg.cholesky(noise), lower=True)
    z, residual = np.zeros(len(prior.mean)), whiten @ (measured - h(prior.mean[None])[0])
    for _ in range(iterations):
        slope = whiten @ jacobian(prior.mean + prior.root @ z) @ prior.root
        target, information, misfit = _least_squares(slope, residual + slope @ z)
        change = information @ (target - z)
        if change @ change < _SETTLED:
            return _posterior(prior, target, information, misfit)
        tried = z + _DAMPINGS[:, None] * (target - z)
        residuals = (measured - h(prior.mean + tried @ prior.root.T)) @ whiten.T
        costs = (tried**2).sum(axis=1) + (residuals**2).sum(axis=1)
        best = costs.argmin()
        z, residual = tried[best], residuals[best]
        if _DAMPINGS[best] == 0:
            break
    return _posterior(prior, z, information, costs[best])


def ukf_update(prior: Estimate, measured: Array, noise: Array, h: Function) -> Estimate:
    """As `iekf_update`, from 2n + 1 sigma points with α = 1, β = 2 and κ = 0, so no weight is negative.

    Across each pair of points, the difference of h is a slope and the sum shows the curvature. The
    unscented update is the linear one with those slopes, and with the curvature's scatter added to R.
    """
    count = len(prior.mean)
    offsets = np.sqrt(count) * prior.root.T
    seen = h(prior.mean + np.vstack([np.zeros(count), offsets, -offsets]))
    center, plus, minus = seen[0], seen[1 : count + 1], seen[count + 1 :]
    expected = seen[1:].mean(axis=0)
    scatter = np.vstack([((plus + minus) / 2 - expected) / np.sqrt(count), np.sqrt(2) * (center - expected)])
    whiten = _inverse(_root_of_sum(np.linalg.cholesky(noise), scatter.T), lower=True)
    slope = whiten @ (plus - minus).T / (2 * np.sqrt(count))
    return _posterior(prior, *_least_squares(slope, whiten @ (measured - expected)))


def _root_of_sum(first: Array, second: Array) -> Array:
    """The lower triangular root of A Aᵀ + B Bᵀ."""
    return _triangle(np.concatenate([first.T, second.T])).T


def _least_squares(slope: Array, residual: Array) -> tuple[Array, Array, float]:
    """The z that minimizes |z|² + |residual - slope z|², a root T of its information TᵀT, and the minimum."""
    rows, count = slope.shape
    stacked = np.eye(rows + count, count + 1, -rows)
    stacked[:rows, :count], stacked[:rows, count] = slope, residual
    triangle = _triangle(stacked)
    information, minimum = triangle[:count, :count], float(triangle[count, count] ** 2)
    return _inverse(information) @ triangle[:count, count], information, minimum


def _posterior(prior: Estimate, z: Array, information: Array, misfit: float) -> Estimate:
    return Estimate(prior.mean + prior.root @ z, prior.root @ _inverse(information), float(misfit))


# At these sizes NumPy's wrappers of the next two routines take longer than the routines do.
def _triangle(matrix: Array) -> Array:
    """The square factor T of a tall matrix's QR factorization."""
    return np.triu(lapack.dgeqrf(matrix)[0][: matrix.shape[1]])


def _inverse(triangle: Array, lower: bool = False) -> Array:
    return lapack.dtrtri(triangle, lower=lower)[0]
