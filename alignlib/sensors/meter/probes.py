"""The climb to the peak of the power: each probe is the one that leaves the least expected loss."""

import numpy as np

from alignlib.arrays import Array
from alignlib.sensors.meter.fit import PowerFit

_RADII = (0.3, 0.6, 1.0)  # of probes, in widths of the peak. They keep 96%, 84% and 61% of the light
_ASTRAY = 0.6  # widths by which the stages' errors may make a probe miss, at 1σ, before it risks the light
_MIXTURES = 12  # random directions that are tried, besides the peak's own
_STRIDES = (2.5, 1.0, 0.3)  # widths by which one move may go toward a peak that is still uncertain


class Climb:
    """`overshoot` (axes,) is how far a backward move goes past its goal, to end going forward."""

    def __init__(self, power: PowerFit, overshoot: Array) -> None:
        self._power, self._peak, self._overshoot = power, power.peak, overshoot

    def move_to(self, states: Array) -> Array:
        """The moves (n, axes) that would bring about these `states`, as far as the power shows them."""
        moves = np.zeros_like(states)
        for _ in range(4):  # each pass leaves only the share by which the stages err
            reached = self._power.after(moves, self._overshoots(moves))[0]
            moves = moves + self._peak.in_widths(states - reached) @ self._peak.widths
        return moves

    def home(self) -> Array:
        return self.move_to(np.zeros((1, len(self._overshoot))))[0]

    def gain(self) -> float:
        """The share of the light that further probes could still win at home.

        That is what the estimate's error is expected to cost. But the stages slip while a round of probes is
        made, and no later round makes up for that.
        """
        power, (state, covariance) = self._power, self._power.state()
        slipped = np.diag(len(self._peak.widths) * power.slip**2)
        return float(
            power.shares_at(0 * state, slipped).mean() - power.shares_at(0 * state, covariance).mean()
        )

    def probe(self, rng: np.random.Generator, longest: Array | float = np.inf) -> Array:
        """The move whose reading, by a Kalman update, would most lower the expected loss of power.

        No axis moves further than its `longest` (axes,).
        """
        fit, peak, count = self._power.fit, self._peak, len(self._peak.widths)
        unknowns, here = fit.problem.unknowns, peak.in_widths(self._power.state()[0])
        ways = np.vstack([np.eye(count), -np.eye(count), rng.standard_normal((_MIXTURES, count))])
        places = np.vstack([radius * ways / np.linalg.norm(ways, axis=1, keepdims=True) for radius in _RADII])
        for stride in _STRIDES:  # the longest that is safe
            center = here * max(0, 1 - stride / max(float(np.linalg.norm(here)), 1e-12))
            moves = self.move_to((center + places) @ peak.widths)
            moves /= np.maximum((abs(moves) / longest).max(axis=1, keepdims=True), 1)
            states, effects = self._power.after(moves, self._overshoots(moves))
            errors = peak.in_widths((effects - unknowns.to_states[-1]).mT).mT
            astray = np.sqrt(np.einsum("nii->n", fit.covariance_of(errors)).clip(0))
            if np.median(astray) < _ASTRAY:
                break

        _, along_state, along_theta = unknowns.predicted(unknowns.points(states, fit.theta), effects)
        reading = (along_theta + unknowns.on_readings(np.zeros((len(moves), 1))))[:, 0]
        noise = self._power.flicker**2 + ((along_state[:, 0] * self._power.slip) ** 2).sum(axis=1)
        shared = peak.in_widths(reading @ fit.covariance_with(unknowns.to_states[-1]))
        gains = (shared**2).sum(axis=1) / (fit.covariance_of(reading[:, None])[:, 0, 0] + noise)
        return moves[np.where(astray <= max(_ASTRAY, 1.2 * astray.min()), gains, -1).argmax()]

    def _overshoots(self, moves: Array) -> Array:
        return self._overshoot * (moves < 0)
