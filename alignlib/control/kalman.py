"""The iterated extended and the unscented Kalman filter, for x' = x + u + q and y = h(x) + r.

Both carry a square root of the covariance and update it by QR factorization. That equals the Joseph
form, but nothing is ever subtracted or squared, so P stays positive definite however small R is.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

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
        return np.asarray(self.root @ self.root.T)

    @property
    def sigma(self) -> Array:
        return np.asarray(np.linalg.norm(self.root, axis=1))


def predict(estimate: Estimate, move: Array, move_sigma: Array) -> Estimate:
    """The belief after `move` (n,), whose errors are independent: Q = diag(`move_sigma`²)."""
    return Estimate(estimate.mean + move, _root_of_sum(estimate.root, np.diag(move_sigma)))


def iekf_update(
    prior: Estimate, measured: Array, noise: Array, h: Function, jacobian: Function, iterations: int = 20
) -> Estimate:
    """The belief after `measured` (m,), whose covariance R is `noise` (m, m). One iteration is an EKF.

    `h` maps states (k, n) to measurements (k, m), and `jacobian` maps one state to (m, n). Each iteration
    is a Gauss-Newton step on |z|² + |y - h(x)|²_R, where x = mean + L z. A full step can overshoot and
    diverge, so of the step, its half, its quarter and so on, the one with the lowest cost is taken.
    """
    whiten = np.linalg.inv(np.linalg.cholesky(noise))
    z, residual = np.zeros(len(prior.mean)), whiten @ (measured - h(prior.mean[None])[0])
    for _ in range(iterations):
        slope = whiten @ jacobian(prior.mean + prior.root @ z) @ prior.root
        target, information, _ = _least_squares(slope, residual + slope @ z)
        is_settled = np.sum((information @ (target - z)) ** 2) < _SETTLED
        tried = z + np.outer(_DAMPINGS[: 1 if is_settled else None], target - z)
        residuals = (measured - h(prior.mean + tried @ prior.root.T)) @ whiten.T
        costs = np.sum(tried**2, axis=1) + np.sum(residuals**2, axis=1)
        best = np.argmin(np.where(np.isnan(costs), np.inf, costs))
        z, residual = tried[best], residuals[best]
        if is_settled or _DAMPINGS[best] == 0:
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
    whiten = np.linalg.inv(_root_of_sum(np.linalg.cholesky(noise), scatter.T))
    slope = whiten @ (plus - minus).T / (2 * np.sqrt(count))
    return _posterior(prior, *_least_squares(slope, whiten @ (measured - expected)))


def _root_of_sum(first: Array, second: Array) -> Array:
    """The lower triangular root of A Aᵀ + B Bᵀ."""
    return np.asarray(np.linalg.qr(np.vstack([first.T, second.T]), mode="r").T)


def _least_squares(slope: Array, residual: Array) -> tuple[Array, Array, float]:
    """The z that minimizes |z|² + |residual - slope z|², a root T of its information TᵀT, and the minimum."""
    rows, count = slope.shape
    stacked = np.eye(rows + count, count + 1, -rows)
    stacked[:rows, :count], stacked[:rows, count] = slope, residual
    triangle = np.linalg.qr(stacked, mode="r")
    information = triangle[:count, :count]
    return np.linalg.solve(information, triangle[:count, count]), information, triangle[count, count] ** 2


def _posterior(prior: Estimate, z: Array, information: Array, misfit: float) -> Estimate:
    return Estimate(prior.mean + prior.root @ z, prior.root @ np.linalg.inv(information), float(misfit))
