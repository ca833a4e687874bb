"""Choose the next probe for the information that it gives. This is A-optimal design, one step ahead."""

from collections.abc import Callable

import numpy as np

from alignlib.arrays import Array
from alignlib.estimation.smoother import Fit, standard_deviations
from alignlib.terms.scales import SLIP

_CANDIDATES = 8  # random places to start from. Twice as many lead to probes that are no better
_ROUNDS = 2  # of improving the best of them. The second saves a frame on a lab bench
# Either end of an axis's range, or NaN to hold it still, which adds no noise. Its middle teaches no more.
_LEVELS = (-1.0, 1.0, np.nan)


def best_probe(
    fit: Fit, move_to: Callable[[Array], Array], visible: Array, rng: np.random.Generator
) -> tuple[Array, float]:
    """The move that leaves the least variance after going home, and that variance as a share.

    `move_to` turns places in the probing box, from -1 to 1, into allowed moves. `visible` (axes, axes)
    takes a state to the part of it that counts.
    """
    is_tilt, forecast = fit.problem.model.system.is_tilt, ProbeForecast(fit, visible)
    places = rng.choice([-1.0, -1.0, 0.0, 1.0, 1.0], (_CANDIDATES, len(visible)))
    places[::2, ~is_tilt] = np.nan
    places[1:8:2] *= 0.3  # in case every corner loses the spot
    tried: dict[bytes, float] = {}

    def variance_left(candidates: Array) -> Array:
        moves = move_to(candidates)
        if new := {move.tobytes(): move for move in moves if move.tobytes() not in tried}:
            tried.update(zip(new, forecast.variance_left(np.array(list(new.values()))), strict=True))
        return np.array([tried[move.tobytes()] for move in moves])

    # From the best of those, try each level on each axis. Then make the changes that helped most together.
    left, is_own = variance_left(places), np.eye(len(visible), dtype=bool)
    for _ in range(_ROUNDS):
        best = places[left.argmin()]
        changed = np.where(is_own, np.reshape(_LEVELS, (-1, 1, 1)), best)
        left = variance_left(changed.reshape(-1, len(best))).reshape(len(_LEVELS), len(best))
        best_levels, rank = np.take(_LEVELS, left.argmin(axis=0)), left.min(axis=0).argsort().argsort()
        places = np.where(rank < np.arange(len(best) + 1)[:, None], best_levels, best)
        left = variance_left(places)
    if not np.isfinite(left.min()):
        return move_to(np.zeros(len(visible))), 0.0
    return move_to(places[left.argmin()]), left.min()


class ProbeForecast:
    """What one more move and frame would teach, by a Kalman update of the present posterior."""

    def __init__(self, fit: Fit, visible: Array) -> None:
        problem, sensor = fit.problem, fit.problem.model.sensor
        self._fit, self._slip = fit, (fit.scales[SLIP] * sensor.system.move_noise) ** 2
        self._with_state = fit.covariance_with(problem.unknowns.to_states[-1])
        variance = np.diag(visible.T @ fit.state(-1)[1] @ visible) + self._slip
        self._weight = visible / variance @ visible.T / len(visible)

        # A new frame's noise is taken to be the median one's, but for the part that follows from its values.
        readings = problem.history.readings[problem.seen]
        own = np.nan_to_num(sensor.noise_at(readings))[:, None] ** 2 * np.eye(readings.shape[1])
        self._noise = sorted(problem.by_stop(fit.noise) - own, key=np.trace)[(len(readings) - 1) // 2]
        # The last reading shows what the model lacks, such as an unknown reference pixel.
        self._offset = np.nan_to_num(readings[-1] - sensor.predict(problem.points(fit.theta)[-1:]))

    def variance_left(self, moves: Array) -> Array:
        """After each of `moves` (n, axes), a frame and the move home; infinite if the frame may be unusable.

        It is a mean over the axes of the share of the variance that going home now would leave.
        """
        fit, unknowns = self._fit, self._fit.problem.unknowns
        sensor = unknowns.model.sensor
        stops = fit.problem.history.next_stops(moves)
        to_states = unknowns.on_state(stops)
        points = unknowns.points(stops.travel + to_states @ fit.theta, fit.theta)
        values, along_state, along_theta = unknowns.predicted(points, to_states)
        values = np.nan_to_num(values)

        # The new reading's covariance, and that with the state here, to which the move adds its slip.
        reading, slip = along_theta + unknowns.on_readings(values), (self._slip * (moves != 0))[:, None]
        of_reading = fit.covariance_of(reading) + along_state * slip @ along_state.mT
        shared = reading @ self._with_state + along_state * slip
        noise = self._noise + sensor.noise_at(values)[:, None] ** 2 * np.eye(len(self._noise))
        learnt = (np.linalg.solve(of_reading + noise, shared) * (shared @ self._weight)).sum(axis=(1, 2))
        left = 1 - learnt + slip[:, 0] @ np.diag(self._weight)

        return np.where(
            sensor.is_in_view(values, self._offset, standard_deviations(of_reading)), left, np.inf
        )
