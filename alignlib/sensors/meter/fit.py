"""From a meter's readings to the place of the peak, and the share of the best coupling."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from alignlib.arrays import Array
from alignlib.estimation.smoother import Fit
from alignlib.estimation.stopping import CONFIDENCE
from alignlib.estimation.tolerance import draws
from alignlib.optics.coupling import Peak, coupling, peak_of
from alignlib.optics.system import System
from alignlib.terms.scales import GAINS, SLIP
from alignlib.terms.stages import StepSize, UnevenSteps

_UNUSUAL = 1.5  # spreads above a scale's typical size
_WILD = 3.0  # likewise, which one sound bench in 700 exceeds
_NOISY = 0.03  # flicker behind which the few readings of a usual run could hide a wrong peak
_DISTRUST = 4.0  # on the variance of an unusual fit, whose few readings hardly tell the size of their noise
_KEPT = 0.95  # share of the light that a move must be sure to keep
_DRAWS = 400


@dataclass(frozen=True)
class PowerFit:
    fit: Fit

    @property
    def view(self) -> System:
        return self.fit.problem.model.system

    @property
    def peak(self) -> Peak:
        return peak_of(self.view)

    @property
    def is_sound(self) -> bool:
        """Whether it fits the readings, and without wild gains or noise, behind which a fault could hide."""
        hiding = GAINS, *(noise.scale for noise in self.fit.problem.noises)
        return self.fit.is_consistent and all(each.excess(self.fit.scales[each]) < _WILD for each in hiding)

    @property
    def flicker(self) -> float:
        """The share by which one reading varies, at 1σ."""
        return self.fit.scales[self.fit.problem.noises[0].scale]

    @property
    def slip(self) -> Array:
        """The 1σ error (axes,) of one move."""
        return self.fit.scales[SLIP] * self.view.move_noise

    @property
    def has_large_errors(self) -> bool:
        return any(scale.excess(size) > _UNUSUAL for scale, size in self.fit.scales.items())

    @property
    def is_unusual(self) -> bool:
        """Whether the readings call for large errors or outliers. A few would then fit a wrong model too."""
        return self.has_large_errors or bool(self.fit.problem.outliers) or not self.fit.is_consistent

    @property
    def places(self) -> int:
        """At how many places the readings were taken."""
        problem = self.fit.problem
        return len(np.unique(problem.history.travel[problem.seen].round(12), axis=0))

    @property
    def fewest_places(self) -> int:
        """That can vouch for a peak. Without both sides of each direction, a stuck axis could pass."""
        least = 2 * len(self.peak.widths) + 1
        is_lax = self.is_unusual or self.fit.scales[StepSize.scale] or self.flicker > _NOISY
        return 2 * least if is_lax else least

    @property
    def creeps(self) -> bool:
        """Whether the stages were found to be open-loop."""
        return bool(self.fit.scales[UnevenSteps.scale])

    def expected_logs(self) -> Array:
        """Of the power at each stop, over the brightest reading."""
        unknowns, theta = self.fit.problem.unknowns, self.fit.theta
        points = unknowns.points(self.fit.problem.history.travel + unknowns.to_states @ theta, theta)
        return unknowns.model.sensor.predict(points)[:, 0] + theta[unknowns.blocks["best power"]]

    def state(self, stop: int = -1) -> tuple[Array, Array]:
        """The misalignment (axes,) from the peak, and its covariance."""
        mean, covariance = self.fit.state(stop)
        return mean, covariance * self.fit.overconfidence

    @cached_property
    def shares(self) -> Array:
        """Draws of the share of the peak's power at the last stop."""
        return self.shares_at(*self.state())

    @cached_property
    def least_shares(self) -> Array:
        """Likewise, if the peak is as narrow as the system file says.

        Short steps make it seem wider. But so do decibels and stray light, and then the error costs more.
        """
        (state, covariance), view = self.state(), self.view
        (step_error,) = self.fit.theta[self.fit.problem.unknowns.blocks[StepSize.name]]
        states = draws(view, state, covariance, _DRAWS) / np.clip(abs(1 + step_error), 1e-3, 1)
        return np.minimum(coupling(view, states), self.shares)

    def helps(self, move: Array) -> bool:
        """Whether a `move` (axes,) is expected to gain light, and is unlikely to lose much of it."""
        view, (state, covariance) = self.view, self.state()
        before = draws(view, state, covariance * (_DISTRUST if self.is_unusual else 1), _DRAWS)
        after = before + self.after(move[None])[0] - state
        gains = np.log(coupling(view, after).clip(1e-300) / coupling(view, before).clip(1e-300))
        return bool(gains.mean() > 0 and np.quantile(gains, 1 - CONFIDENCE) > np.log(_KEPT))

    def shares_at(self, state: Array, covariance: Array) -> Array:
        flaws = self.fit.problem.unknowns.flaws(self.fit.theta)
        return coupling(self.view, draws(self.view, state, covariance, _DRAWS), flaws)

    def after(self, moves: Array, overshoots: Array | float = 0.0) -> tuple[Array, Array]:
        """The states (n, axes) after each of `moves`, and their slopes (n, axes, size) along θ.

        An axis with an overshoot goes back by that much too far, and ends its move going forward.
        """
        stops = self.fit.problem.history.next_stops(moves)
        legs = abs(moves - overshoots) + overshoots - abs(moves)
        stops = replace(
            stops, direction=np.where(overshoots, 1, stops.direction), distance=stops.distance + legs
        )
        effects = self.fit.problem.unknowns.on_state(stops)
        return stops.travel + effects @ self.fit.theta, effects
