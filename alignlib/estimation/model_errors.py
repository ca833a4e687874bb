"""A sensor's quick prediction errs a little. Its slow one corrects the readings, at the estimated states."""

from dataclasses import dataclass, replace

import numpy as np

from alignlib.arrays import Array
from alignlib.estimation.history import History
from alignlib.estimation.smoother import Fit, standard_deviations
from alignlib.sensors.sensor import Sensor

# Of a reading's other noise. Most of that is shared among frames and so cancels, which this error does not.
_NEGLIGIBLE = 0.1
_MOST_LEFT = 1 / 3  # of the last change in a correction: the most error that is assumed to remain in it


@dataclass(frozen=True)
class ModelErrors:
    values: Array  # (stops, names) what the slow model adds to the quick one
    sigma: Array  # the 1σ error of that

    @classmethod
    def of(cls, sensor: Sensor, stops: int, earlier: "ModelErrors | None" = None) -> "ModelErrors":
        """A new stop starts from the `earlier` ones' mean, since the beam's aberrations add alike to all."""
        values, sigma = np.zeros((stops, len(sensor.names))), np.tile(sensor.typical_model_error, (stops, 1))
        if earlier:
            count, known = len(earlier.values), earlier.values[earlier.values.any(axis=1)]
            values[count:] = known.sum(axis=0) / max(len(known), 1)
            values[:count], sigma[:count] = earlier.values, earlier.sigma
        return cls(values, sigma)

    def corrected(self, history: History) -> History:
        noise = np.hypot(history.noise, self.sigma)
        share, diagonal = history.noise / noise.clip(1e-300), np.eye(noise.shape[1], dtype=bool)
        correlations = np.where(diagonal, 1, share[..., None] * history.correlations * share[:, None])
        return replace(
            history, readings=history.readings - self.values, noise=noise, correlations=correlations
        )

    def recomputed(self, fit: Fit) -> "ModelErrors":
        """At the estimate of `fit`, for its latest stop and any whose correction errs enough to matter."""
        problem, model = fit.problem, fit.problem.model
        variance, whole = self.sigma[problem.seen] ** 2, np.linalg.diagonal(problem.by_stop(fit.noise))
        is_due = (variance > _NEGLIGIBLE**2 * (whole - variance)).any(axis=1)
        is_due[-1] = True
        stops, found = problem.seen[is_due], model.sensor.model_error(problem.points(fit.theta)[is_due])
        # A correction is about quadratic in the state, so it errs by twice the share that the state does.
        state_sigma = standard_deviations(fit.covariance_of(problem.to_states[is_due]))
        share = np.minimum(2 * (state_sigma / model.system.half_ranges).max(axis=1), _MOST_LEFT)
        values, sigma = self.values.copy(), self.sigma.copy()
        values[stops], sigma[stops] = found, share[:, None] * abs(found - values[stops])
        return ModelErrors(values, sigma)
