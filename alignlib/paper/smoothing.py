"""The most probable states of a whole run, on a taught model whose own errors are allowed for.

An error in a coefficient of h is the same in every frame. So the frames' errors are correlated, which a
Kalman filter cannot know, and grow where little was taught.
"""

from dataclasses import dataclass

import numpy as np
import scipy.linalg

from alignlib.arrays import Array
from alignlib.paper.control import first_guess
from alignlib.paper.joint_fit import slip_sigma
from alignlib.paper.polynomial import polynomial_terms
from alignlib.paper.taught import TaughtModel

_MOST_STEPS, _SETTLED = 10, 0.01  # the second is the change of χ² that ends them
_DAMPINGS = 0.5 ** np.arange(6)


@dataclass(frozen=True)
class Smoothed:
    states: Array  # (frames, axes)
    covariance: Array  # (axes, axes) of the last
    misfit: float  # χ² of the measurements and the moves
    cost: float  # -2 times the logarithm of its probability, but for a constant


def smoothed(model: TaughtModel, moves: Array, measured: Array, guess: Array, offset: float = 0) -> Smoothed:
    """By Gauss-Newton steps from the states `guess`. All three arrays have a row for each frame.

    `measured` is NaN for a rejected frame. Every measurement may have an unknown offset of `offset` σ.
    """
    is_seen, (frames, axes) = np.isfinite(measured[:, 0]), moves.shape
    whiten = np.linalg.inv(np.linalg.cholesky(model.model_covariance))
    sigma = slip_sigma(moves, model.system.move_noise)
    sigma[0] = first_guess(model.system).sigma
    differences = np.kron(np.eye(frames) - np.eye(frames, k=-1), np.eye(axes)) / sigma.reshape(-1, 1)
    stiffness, is_free = differences.T @ differences, is_seen.repeat(axes)

    def residuals(states: Array) -> tuple[Array, Array]:
        missed = (measured[is_seen] - model.predict(states[is_seen])) @ whiten.T
        return missed, (moves / sigma).ravel() - differences @ states.ravel()

    def misfit(states: Array, weights: Array) -> float:
        missed, slipped = residuals(states)
        return float(np.sum(weights @ missed * missed) + slipped @ slipped)

    states = guess
    for _ in range(_MOST_STEPS):
        terms = polynomial_terms(states[is_seen])
        # Past the taught states, the terms that the quadratic lacks grow as the fourth power.
        own = np.diag(np.maximum(1, model.reach(states[is_seen])) ** 8)
        between_frames = own + terms @ model.term_covariance @ terms.T + offset**2
        weights = np.linalg.inv(between_frames)
        slopes, (missed, slipped) = whiten @ model.slopes(states[is_seen]), residuals(states)
        columns = slopes.mT.reshape(-1, len(whiten))
        information, pull = stiffness.copy(), slipped @ differences
        information[np.ix_(is_free, is_free)] += columns @ columns.T * np.kron(weights, np.ones((axes, axes)))
        pull[is_free] += np.vecmat(weights @ missed, slopes).ravel()
        root = scipy.linalg.cholesky(information, lower=True, check_finite=False)
        step = scipy.linalg.cho_solve((root, True), pull, check_finite=False).reshape(frames, axes)
        before = after = misfit(states, weights)
        for share in _DAMPINGS:
            tried = misfit(states + share * step, weights)
            if tried < before:
                states, after = states + share * step, tried
                break
        if before - after < _SETTLED:
            break
    last = root[-axes:, -axes:]
    cost = after + len(whiten) * np.linalg.slogdet(between_frames)[1]
    return Smoothed(states, np.linalg.inv(last @ last.T), after, cost)
