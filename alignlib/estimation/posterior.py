"""What is believed of a bench after a history. Policies and verdicts read it; `estimator.py` makes it."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from alignlib.arrays import Array
from alignlib.estimation.faults import SoundFits
from alignlib.estimation.history import History
from alignlib.estimation.model_errors import ModelErrors
from alignlib.estimation.smoother import Fit
from alignlib.estimation.unknowns import Fault, Unknowns
from alignlib.optics.flaws import flaw_names
from alignlib.terms.scales import SLIP, START


@dataclass(frozen=True)
class Posterior:
    fit: Fit
    model_errors: ModelErrors
    sound_fits: SoundFits
    innovation_chi2: float  # of the latest frame, by the hypothesis and the scales of the step before
    is_clear: bool  # False if another fault, or none, explains the frames nearly as well
    ambiguity: Array  # (axes, axes) the covariance that a second solution adds to the state's

    @property
    def history(self) -> History:
        return self.fit.problem.history

    @property
    def unknowns(self) -> Unknowns:
        return self.fit.problem.unknowns

    @property
    def fault(self) -> Fault:
        return self.fit.problem.fault

    @property
    def outliers(self) -> Array:
        """(stops,) True for a frame that was set aside."""
        stops = [*self.fit.problem.fold.outliers, *[self.fault.onset] * self.fault.outlier]
        return np.isin(range(len(self.history)), stops)

    @property
    def flaws(self) -> Array:
        """The estimate of the whole flaw vector."""
        return self.unknowns.flaws(self.fit.theta)

    def estimated_flaws(self) -> tuple[list[str], Array, Array]:
        """The names of those optical flaws that are fitted, their estimates and their standard deviations."""
        unknowns, fit = self.unknowns, self.fit
        names = [flaw_names(unknowns.model.system)[index] for index in unknowns.flaw_indices]
        return names, fit.theta[unknowns.flaw_columns], fit.sigma[unknowns.flaw_columns]

    @property
    def slip(self) -> Array:
        """The 1σ error (axes,) of one move."""
        return self.fit.scales[SLIP] * self.fit.problem.model.system.move_noise

    def state(self, stop: int = -1) -> tuple[Array, Array]:
        """The state (axes,) at a stop, and its covariance."""
        mean, covariance = self._latest if stop == -1 else self.fit.state(stop)
        return mean, covariance * self.fit.overconfidence + self.ambiguity + self.unseen

    def sigma(self, stop: int = -1) -> Array:
        """The standard deviation (axes,) of the state at a stop."""
        return np.sqrt(np.diag(self.state(stop)[1]) + self.pivot_variance)

    @cached_property
    def pivot_variance(self) -> Array:
        """(axes,) What an unknown tilt about an unknown pivot adds to a focus axis of the same element.

        It is a product of two unknowns, which a linear model misses. The frames show the focus with it
        included, so it does not harm the beam.
        """
        system, (names, _, sigma) = self.unknowns.model.system, self.estimated_flaws()
        of_flaw = dict(zip(names, sigma**2, strict=True))
        of_axis = dict(zip(system.axes, np.diag(self.state()[1]), strict=True))
        variances = np.zeros(len(system.axes))
        for axis in np.flatnonzero(system.is_focus):
            element = system.elements[system.axis_slots[axis][0]].name
            for tilt, pivot in (("tilt_x", "pivot_y"), ("tilt_y", "pivot_x")):
                variances[axis] += of_axis.get(f"{element}.{tilt}", 0) * of_flaw.get(f"{element}.{pivot}", 0)
        return np.asarray(variances * np.radians(1) ** 2)

    @cached_property
    def unseen(self) -> Array:
        """The covariance (axes, axes) that gives a direction which no frame shows its prior width back.

        The start's scale shrinks if the visible axes began close. That says nothing of the others.
        """
        fit, block = self.fit, self.unknowns.blocks["starts"]
        left_of_start = fit.covariance_with(self.unknowns.to_states[-1])[block] / fit.prior[block, None]
        return max((START.typical / fit.scales[START]) ** 2 - 1, 0) * left_of_start.T @ left_of_start

    def term(self, name: str) -> tuple[Array, Array]:
        """One term's unknowns, and their standard deviations."""
        block = self.unknowns.blocks[name]
        return self.fit.theta[block], self.fit.sigma[block]

    def gains(self) -> tuple[Array, Array]:
        """Each stage's gain now, and its standard deviation."""
        (sound, sound_sigma), (faulty, faulty_sigma) = self.term("gains"), self.term("fault")
        return 1 + sound + faulty, np.maximum(sound_sigma, faulty_sigma)

    def move_home(self) -> Array:
        """The move (axes,) that brings the state to zero, through all that the stages are known to do."""
        state, gains = self.state()[0], self.gains()[0]
        move = -state / gains
        for _ in range(3):  # each pass leaves only the share of the error by which the stages are nonlinear
            better = move - (state + move + self._effect_of(move) @ self.fit.theta) / gains
            # A move that the backlash would turn around is too small to aim.
            move = np.where(better * move > 0, better, move)
        return move

    def move_sigma(self, move: Array) -> Array:
        """The 1σ error (axes,) that the stages' unknowns give to `move`, besides its slip."""
        return np.sqrt(np.diag(self.fit.covariance_of(self._effect_of(move))).clip(0))

    def _effect_of(self, move: Array) -> Array:
        """What θ adds to a move, (axes, size)."""
        return self.unknowns.on_state(self.history.next_stops(move[None]))[0] - self.unknowns.to_states[-1]

    @cached_property
    def _latest(self) -> tuple[Array, Array]:
        return self.fit.state(-1)
