"""The most probable θ for a whole history, by Gauss-Newton steps, with its covariance and its evidence."""

from copy import copy
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import scipy.linalg

from alignlib.arrays import Array
from alignlib.estimation.fringes import BROAD, Fringes
from alignlib.estimation.history import History
from alignlib.estimation.noise import noise_factors
from alignlib.estimation.ray_model import ray_model
from alignlib.estimation.scales import NOISES, Scales, learn
from alignlib.estimation.unknowns import Fault, Unknowns
from alignlib.optics.system import System
from alignlib.sensing.moments import NAMES, POSITION, POWERS, by_camera

_SPOILT = 0.05  # the noise of an outlying frame's shape, in spot sizes
_LOST = 1e4  # pixels by which a frame is missed if the model loses the beam
_SETTLED = 1.0  # in -2 log probability


class Problem:
    """A history under one hypothesis about the bench. Only the first `moments` of each spot are fitted."""

    def __init__(
        self,
        system: System,
        history: History,
        fault: Fault = Fault(),  # noqa: B008
        moments: int = len(NAMES),
        factors: dict[str, Array] | None = None,
        spectrum: Array = BROAD,
    ) -> None:
        self.system, self.history, self.fault, self._moments = system, history, fault, moments
        self.unknowns, self.seen = Unknowns(system, history, fault), history.seen
        sizes, is_fitted = ray_model(system).sizes, np.arange(len(NAMES)) < moments
        self._columns = np.tile(is_fitted, len(sizes))
        readings, noise = by_camera(self.unknowns.readings.copy()), by_camera(history.noise.copy())
        for index, camera in enumerate(system.cameras):
            if any(fault.mirrored) and index in fault.cameras:
                middle = (np.array(camera.shape[::-1]) - 1) / 2 - camera.axis_xy
                readings[fault.onset :, index] *= (-1.0) ** (POWERS @ fault.mirrored)
                readings[fault.onset :, index, POSITION] += 2 * middle * fault.mirrored
            if fault.outlier:
                noise[fault.onset, index] = _SPOILT * sizes[index]
                noise[fault.onset, index, POSITION] = max(camera.shape) / 10
            if camera.reference == "unknown":
                noise[:, index, POSITION] = 10 * max(camera.shape)
            noise[~history.seen_by[:, index], index] = 10 * max(camera.shape)
        self.readings, self.noise = (each[self.seen, :, :moments].ravel() for each in (readings, noise))
        if factors is None:
            factors = noise_factors(system, history.exposures[self.seen])
            factors = {name: each[np.tile(self._columns, self.seen.sum())] for name, each in factors.items()}
            if not system.sees_star:  # which wanders over the sensor, so that fringes are mere noise
                factors["fringes"] = self.fringes.factor(spectrum)
        self.factors, self.spectrum = factors, spectrum

    @cached_property
    def fringes(self) -> Fringes:
        return Fringes(self.unknowns.readings[self.seen], ray_model(self.system).sizes, self._moments)

    def under(self, fault: Fault) -> "Problem":
        return Problem(self.system, self.history, fault, self._moments, self.factors, self.spectrum)

    def points(self, theta: Array) -> Array:
        """The state and the flaws at each frame that has a reading."""
        return self.unknowns.points(self.unknowns.states(theta)[self.seen], theta)

    def misses(self, theta: Array, moments: Array) -> Array:
        """The readings less their prediction, of which the optics' part is `moments` (frames, moments)."""
        predicted = (moments + self.unknowns.to_readings[self.seen] @ theta)[:, self._columns]
        return np.nan_to_num(self.readings - predicted.ravel(), nan=_LOST)

    def linearized(self, theta: Array) -> tuple[Array, Array]:
        """The misses (readings,) at θ, and the prediction's slopes (readings, size)."""
        unknowns, axes = self.unknowns, len(self.system.axes)
        moments, slopes = ray_model(self.system).with_slopes(self.points(theta), unknowns.variables)
        slopes = np.nan_to_num(slopes[:, self._columns])
        jacobian = slopes[..., :axes] @ unknowns.to_states[self.seen]
        jacobian += unknowns.to_readings[self.seen][:, self._columns]
        jacobian[..., unknowns.blocks["flaws"]] = slopes[..., axes:]
        return self.misses(theta, moments), jacobian.reshape(len(self.readings), -1)

    def noise_covariance(self, scales: Scales) -> Array:
        factor = np.hstack([scales[name] * factor for name, factor in self.factors.items()])
        return factor @ factor.T + np.diag(self.noise**2)

    def fit(self, theta: Array, scales: Scales, steps: int, near: "Fit | None" = None) -> "Fit":
        """At most `steps` steps from θ. One that makes things worse is halved.

        `near` is a fit of the same frames with slightly other readings, whose slopes serve to start from.
        """
        noise, prior = self.noise_covariance(scales), self.unknowns.prior(scales)
        root = scipy.linalg.cholesky(noise, lower=True, check_finite=False)

        def cost(theta: Array, misses: Array) -> float:
            return float((_whitened(root, misses) ** 2).sum() + ((theta / prior.clip(1e-12)) ** 2).sum())

        if near is None:
            fit = Fit(self, scales, noise, theta, *self.linearized(theta))
        else:
            misses = near.misses + self.readings - near.problem.readings
            fit = Fit(self, scales, noise, near.at, misses, near.jacobian)
        for _ in range(steps):
            if cost(fit.at, fit.misses) < fit.misfit + _SETTLED:
                break
            # The slopes hold for about one range of tilt, so no step goes much further.
            step = fit.theta - fit.at
            reach = np.abs(self.unknowns.to_states @ step / self.system.half_ranges)[:, self.system.is_tilt]
            at = fit.at + step / max(1, reach.max(initial=0))
            for _ in range(3):
                trial = Fit(self, scales, noise, at, *self.linearized(at))
                # Curved valleys raise the cost itself for a step, so the linear minimum decides.
                if trial.misfit < 2 * fit.misfit + 10 or cost(at, trial.misses) < cost(fit.at, fit.misses):
                    break
                at = (at + fit.at) / 2
            fit = trial
        return fit


@dataclass(frozen=True)
class Fit:
    """The posterior with the problem made linear about `at`."""

    problem: Problem
    scales: Scales
    noise: Array  # (readings, readings) the covariance of all that θ leaves out
    at: Array
    misses: Array
    jacobian: Array

    @cached_property
    def _prior(self) -> Array:
        return self.problem.unknowns.prior(self.scales)

    @cached_property
    def _root(self) -> Array:
        """Of the readings' covariance before θ is known."""
        spread = self.jacobian * self._prior
        covariance = spread @ spread.T + self.noise
        covariance.flat[:: len(covariance) + 1] *= 1 + 1e-13
        return scipy.linalg.cholesky(covariance, lower=True, check_finite=False)

    @property
    def _residual(self) -> Array:
        """The readings less what the linear problem predicts for θ = 0."""
        return self.misses + self.jacobian @ self.at

    def innovations(self, misses: Array) -> Array:
        """Each reading's surprise in σ, given those before it. `misses` is (..., readings)."""
        return _whitened(self._root, (misses + self.jacobian @ self.at).T).T

    @cached_property
    def theta(self) -> Array:
        weights = scipy.linalg.cho_solve((self._root, True), self._residual, False, False)
        return self._prior**2 * (weights @ self.jacobian)

    @cached_property
    def misfit(self) -> float:
        """χ², with one degree of freedom for each reading."""
        return float((self.innovations(self.misses) ** 2).sum())

    @property
    def surprise(self) -> float:
        """-2 log evidence."""
        return self.misfit + 2 * float(np.log(np.diag(self._root)).sum())

    @cached_property
    def covariance(self) -> Array:
        learnt = _whitened(self._root, self.jacobian * self._prior**2)
        return np.diag(self._prior**2) - learnt.T @ learnt

    @cached_property
    def last_offset(self) -> Array:
        """The latest reading (1, moments) less the optics' part of it."""
        problem = self.problem
        return problem.history.readings[problem.seen][-1] - ray_model(problem.system)(
            problem.points(self.theta)[-1:]
        )

    def with_learnt_fringes(self) -> "Fit":
        """The same linear problem, with the spectrum of fringes that it suggests."""
        fit = self
        for _ in range(2 * ("fringes" in self.problem.factors)):
            problem, scale = copy(fit.problem), fit.scales["fringes"]
            spectrum = fit.problem.fringes.relearnt(problem.spectrum, scale, fit._inverse, self._residual)
            problem.spectrum = spectrum / spectrum.sum()
            problem.factors = problem.factors | {"fringes": fit.problem.fringes.factor(problem.spectrum)}
            scales = {**fit.scales, "fringes": scale * spectrum.sum() ** 0.5}
            fit = replace(fit, problem=problem, scales=scales, noise=problem.noise_covariance(scales))
        return fit

    @property
    def _inverse(self) -> Array:
        return scipy.linalg.cho_solve((self._root, True), np.eye(len(self._root)), False, False)

    def relearnt(self) -> "Fit":
        """The same linear problem, with the scales that it suggests."""
        unknowns = self.problem.unknowns
        spread = self.jacobian * unknowns.unit
        kinds = [kind for kind in self.scales if kind not in NOISES]
        factors = self.problem.factors | {
            k: spread[:, (unknowns.kinds == k) & (unknowns.unit > 0)] for k in kinds
        }
        scales = learn(self.scales, factors, self._inverse, self._residual)
        return replace(self, scales=scales, noise=self.problem.noise_covariance(scales))


def _whitened(root: Array, values: Array) -> Array:
    return scipy.linalg.solve_triangular(root, values, lower=True, check_finite=False)
