"""A sensor's quick prediction errs a little. Its slow one corrects the readings, at the estimated states."""

from dataclasses import dataclass, replace

import numpy as np

from alignlib.arrays import Array
from alignlib.estimation.history import History
from alignlib.estimation.smoother import Fit
from alignlib.sensors.sensor import Sensor

# Of a reading's other noise. Most of that is shared among frames and so cancels, which this error does not.
_NEGLIGIBLE = 0.1
_MOST_LEFT = 1 / 3  # of the last change in a correction: the most error that is assumed to remain in it


@dataclass(frozen=True)
class ModelErrors:
    values: Array  # (stops, names) what the slow model adds to the quick one
    sigma: Array  # the 1σ error of that

    @classmethod
    def unknown(cls, sensor: Sensor, stops: int) -> "ModelErrors":
        return cls(np.zeros((stops, len(sensor.names))), np.tile(sensor.typical_model_error, (stops, 1)))

    def extended(self, sensor: Sensor, stops: int) -> "ModelErrors":
        """A new stop starts from the others' mean, since the beam's aberrations add much the same to all."""
        new, known = ModelErrors.unknown(sensor, stops - len(self.values)), self.values.any(axis=1)
        guess = new.values + (self.values[known].mean(axis=0) if known.any() else 0)
        return ModelErrors(np.vstack([self.values, guess]), np.vstack([self.sigma, new.sigma]))

    def corrected(self, history: History) -> History:
        noise = np.hypot(history.noise, self.sigma)
        share, diagonal = history.noise / noise.clip(1e-300), np.eye(noise.shape[1], dtype=bool)
        correlations = np.where(diagonal, 1, share[..., None] * history.correlations * share[:, None])
        return replace(
            history, readings=history.readings - self.values, noise=noise, correlations=correlations
        )

    def due(self, fit: Fit) -> Array:
        """True for each of the fit's `seen` stops that is new, or whose correction errs enough to matter."""
        variance = self.sigma[fit.problem.seen] ** 2
        whole = np.diag(fit.noise)[len(fit.problem.fold.values) :].reshape(variance.shape)
        is_unsettled = (variance > _NEGLIGIBLE**2 * (whole - variance)).any(axis=1)
        return np.append(is_unsettled[:-1], True)

    def recomputed(self, fit: Fit, chosen: Array) -> "ModelErrors":
        """At the estimate of `fit`, for the `chosen` of its `seen` stops."""
        model, stops = fit.problem.model, fit.problem.seen[chosen]
        found = model.sensor.model_error(fit.problem.points(fit.theta)[chosen])
        # A correction is about quadratic in the state, so it errs by twice the share that the state does.
        covariances = fit.covariance_of(fit.problem.unknowns.to_states[stops - fit.problem.fold.stops])
        state_sigma = np.sqrt(np.einsum("kii->ki", covariances).clip(0))
        share = np.minimum(2 * (state_sigma / model.system.half_ranges).max(axis=1), _MOST_LEFT)
        values, sigma = self.values.copy(), self.sigma.copy()
        values[stops], sigma[stops] = found, share[:, None] * np.abs(found - values[stops])
        return ModelErrors(values, sigma)
