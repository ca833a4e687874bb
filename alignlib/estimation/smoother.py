"""The most probable θ for a whole history, by Gauss-Newton steps, with Laplace's approximation about it.

There are more unknowns than readings, so the algebra is done on the readings' side, as in a Kalman update.
"""

from collections.abc import Collection
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import scipy.linalg

from alignlib.arrays import Array
from alignlib.estimation.covariance import Covariance, whitened
from alignlib.estimation.empirical_bayes import learn
from alignlib.estimation.problem import Problem
from alignlib.terms.scales import Scale, Scales
from alignlib.terms.term import narrowed

_CONVERGED = 1.0  # in χ²: the step that is left is then under one σ, and the linear solution still takes it
_SHORT = 0.05  # half ranges. So short a step changes the slopes by about this share, so they are kept
_FEWEST_LEFT_OUT = 3  # frames. With fewer, one frame is not predicted by others but by the prior
_HALVINGS = 3  # of a step that makes things worse


@dataclass(frozen=True)
class Fit:
    """The posterior of θ, with the problem made linear about `at`."""

    problem: Problem
    scales: Scales
    prior: Array  # (size,) the 1σ of θ at those scales
    at: Array
    residuals: Array  # (rows,) at `at`
    jacobian: Array  # (rows, size)
    _covariance: Covariance

    @classmethod
    def about(cls, at: Array, problem: Problem, scales: Scales, noise: Array) -> "Fit":
        prior, (residuals, jacobian) = problem.unknowns.prior(scales), problem.linearized(at)
        return cls(problem, scales, prior, at, residuals, jacobian, Covariance.of(jacobian, prior, noise))

    @property
    def noise(self) -> Array:
        return self._covariance.noise

    @cached_property
    def linear_readings(self) -> Array:
        """The readings (rows,) less what the linear problem predicts for θ = 0."""
        return self.residuals + self.jacobian @ self.at

    @cached_property
    def theta(self) -> Array:
        """The mean."""
        return self.prior**2 * (self._weights @ self.jacobian)

    def innovations(self, residuals: Array) -> Array:
        """By how many σ each reading misses what those before it predict. `residuals` is (..., rows)."""
        return whitened(self._covariance.root, (residuals + self.jacobian @ self.at).T).T

    @cached_property
    def chi2(self) -> float:
        """It has one degree of freedom for each reading."""
        return float(self.linear_readings @ self._weights)

    @property
    def is_consistent(self) -> bool:
        """Whether χ² is within four σ of its mean. The 10 allows for its long tail with few rows."""
        rows = self.problem.freedom
        return self.chi2 < rows + 4 * (2 * rows) ** 0.5 + 10

    @property
    def minus_2_log_evidence(self) -> float:
        return self.chi2 + 2 * (np.log(np.diag(self._covariance.root)).sum() - self.problem.log_magnification)

    @cached_property
    def overconfidence(self) -> float:
        """The factor, 1 or more, by which the latest state's variance is too small. This is a jackknife.

        Leaving out a frame changes the estimate, by as much as the other frames fail to predict that one.
        The model says how large those changes should be.
        """
        problem, effect = self.problem, self.problem.unknowns.to_states[-1]
        if len(problem.seen) < _FEWEST_LEFT_OUT:
            return 1.0
        left_out = np.linalg.inv(problem.by_stop(self._covariance.inverse))
        own, each = problem.own_rows, left_out.shape[:2]
        gain = (effect * self.prior**2) @ self.jacobian.T @ self._covariance.inverse[:, own]
        gain = (gain / np.sqrt(np.diag(self.covariance_of(effect)).clip(1e-30))[:, None]).reshape(-1, *each)
        changes = np.einsum("aki,kij,kj->ak", gain, left_out, self._weights[own].reshape(each))
        expected = np.einsum("aki,kij,akj->", gain, left_out, gain).clip(1e-30)
        return max((changes**2).sum() / expected, 1)

    def left_out(self) -> tuple[Array, Array]:
        """By how much each reading (rows,) misses what all the others predict, and the 1σ of that."""
        precision = np.diag(self._covariance.inverse)
        return self._weights / precision, precision**-0.5

    @cached_property
    def sigma(self) -> Array:
        """The standard deviation (size,) of each unknown."""
        return np.sqrt((self.prior**2 - (self._learnt**2).sum(axis=0)).clip(0))

    def covariance_with(self, combinations: Array) -> Array:
        """The covariance (size, n) of θ with `combinations` (n, size) times θ."""
        return (combinations * self.prior**2 - combinations @ self._learnt.T @ self._learnt).T

    def covariance_of(self, combinations: Array) -> Array:
        """The covariance (..., n, n) of `combinations` (..., n, size) times θ."""
        before = combinations * self.prior
        learnt = (combinations.reshape(-1, len(self.at)) @ self._learnt.T).reshape(*before.shape[:-1], -1)
        return before @ before.mT - learnt @ learnt.mT

    def state(self, stop: int) -> tuple[Array, Array]:
        """The state (axes,) at a stop, and its covariance. That of a folded stop is as it was last known."""
        problem = self.problem
        stop = range(len(problem.history))[stop]
        if stop < problem.fold.stops:
            return problem.fold.beliefs[stop]
        effect = problem.unknowns.to_states[stop - problem.fold.stops]
        return problem.history.travel[stop] + effect @ self.theta, self.covariance_of(effect)

    def with_learnt_scales(self, medians: Collection[Scale] = ()) -> "Fit":
        """The same linear problem, with the scales that it suggests. See `learn` for `medians`."""
        problem, folded = self.problem, len(self.problem.fold.values)
        order = *(noise.scale for noise in problem.noises), *self.scales
        factors: dict[Scale, list[Array]] = {scale: [] for scale in order}
        for noise in problem.noises:
            factors[noise.scale].append(
                np.pad(noise.factor, ((folded, 0), (0, 0))) if folded else noise.factor
            )
        for name, term in problem.unknowns.terms.items():
            if term.scale:
                factor = self.jacobian[:, problem.unknowns.blocks[name]] * term.sigma
                factors[term.scale].append(factor[:, term.sigma > 0])
        joined = {scale: narrowed(np.hstack(parts)) for scale, parts in factors.items() if parts}
        scales = learn(self.scales, joined, self._covariance, self.linear_readings, medians)
        return self.for_problem(problem, scales)

    def with_refitted_noises(self) -> "Fit":
        """The same linear problem, with the shape that it suggests for each noise that has one to learn."""
        noises, scales, own = [], dict(self.scales), self.problem.own_rows
        for noise in self.problem.noises:
            better, scales[noise.scale] = noise.refitted(
                scales[noise.scale], self._covariance.inverse[own, own], self._weights[own]
            )
            noises.append(better)
        return self.for_problem(replace(self.problem, noises=noises), scales)

    def for_problem(self, problem: Problem, scales: Scales) -> "Fit":
        """With the same residuals and slopes, but the noise and the prior of this problem and scales."""
        prior, noise = problem.unknowns.prior(scales), problem.noise_covariance(scales)
        if np.array_equal(prior, self.prior):
            covariance = replace(self._covariance, noise=noise)
        else:
            covariance = Covariance.of(self.jacobian, prior, noise)
        return replace(self, problem=problem, scales=scales, prior=prior, _covariance=covariance)

    @cached_property
    def _weights(self) -> Array:
        return scipy.linalg.cho_solve((self._covariance.root, True), self.linear_readings, False, False)

    @cached_property
    def _learnt(self) -> Array:
        """L (rows, size), such that the covariance of θ is its prior's less Lᵀ L."""
        return whitened(self._covariance.root, self.jacobian * self.prior**2)


def gauss_newton(fit: Fit, steps: int) -> Fit:
    """At most `steps` steps from where `fit` is made linear."""
    problem, system = fit.problem, fit.problem.model.system
    root = scipy.linalg.cholesky(fit.noise, lower=True, check_finite=False)

    def cost(each: Fit) -> float:
        return (whitened(root, each.residuals) ** 2).sum() + ((each.at / fit.prior.clip(1e-12)) ** 2).sum()

    for _ in range(steps):
        if cost(fit) < fit.chi2 + _CONVERGED:
            break
        # The slopes hold for about one half range of tilt, so no step goes further.
        step = fit.theta - fit.at
        reach = abs(problem.unknowns.to_states @ step / system.half_ranges)
        at = fit.at + step / max(1, reach[:, system.is_tilt].max(initial=0))
        for _ in range(_HALVINGS):
            if reach.max() < _SHORT:
                values = problem.model.sensor.predict(problem.points(at))
                trial = replace(fit, at=at, residuals=problem.residuals(at, values))
            else:
                trial = Fit.about(at, problem, fit.scales, fit.noise)
            # A step along a curved valley raises the cost for a while. It stands if the new linear minimum
            # is not far worse than the old.
            if trial.chi2 < 2 * fit.chi2 + 10 or cost(trial) < cost(fit):
                break
            at = (at + fit.at) / 2
        fit = trial
    return fit


def fitted(problem: Problem, theta: Array, scales: Scales, steps: int = 0) -> Fit:
    """At most `steps` Gauss-Newton steps from θ."""
    fit = Fit.about(theta, problem, scales, problem.noise_covariance(scales))
    return gauss_newton(fit, steps) if steps else fit


def fitted_from(problem: Problem, start: Array, scales: Scales, steps: int) -> Fit:
    """Likewise from a flawless bench whose latest run began at the state `start` (axes,)."""
    theta = np.zeros_like(problem.unknowns.sigma)
    theta[problem.unknowns.blocks["starts"]][-len(start) :] = start
    return fitted(problem, theta, scales, steps)


def standard_deviations(covariance: Array) -> Array:
    """(..., n) from a `covariance` (..., n, n), in which rounding may have left a variance below zero."""
    return np.sqrt(np.linalg.diagonal(covariance).clip(0))
