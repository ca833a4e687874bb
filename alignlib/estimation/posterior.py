"""What is believed of a bench after a history, and the moves that follow. `estimator.py` makes it."""

from dataclasses import dataclass
from functools import cached_property
from itertools import compress

import numpy as np
import scipy.linalg

from alignlib.arrays import Array
from alignlib.estimation.faults import SoundFits
from alignlib.estimation.history import History
from alignlib.estimation.model_errors import ModelErrors
from alignlib.estimation.observability import as_combinations, visibility, visible_projection
from alignlib.estimation.smoother import Fit, fitted, standard_deviations
from alignlib.estimation.tolerance import chance_aligned, drawn_shares
from alignlib.estimation.unknowns import Fault, Unknowns
from alignlib.optics.flaws import flaw_names
from alignlib.optics.system import System
from alignlib.terms.scales import SLIP, START

_SHOWN = 0.5  # 1σ of a stage's gain. A gain of -1 then lies 4σ from one of 1


@dataclass(frozen=True)
class Posterior:
    fit: Fit
    model_errors: ModelErrors
    sound_fits: SoundFits
    innovation_chi2: float  # of the latest frame, by the hypothesis and the scales of the step before
    is_clear: bool  # False if another fault, or none, explains the frames nearly as well
    ambiguity: Array  # (axes, axes) the covariance that a second solution adds to the state's

    @property
    def system(self) -> System:
        return self.unknowns.model.system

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
        return np.isin(range(len(self.history)), self.fit.problem.outliers)

    @property
    def flaws(self) -> Array:
        """The estimate of the whole flaw vector."""
        return self.unknowns.flaws(self.fit.theta)

    def estimated_flaws(self) -> tuple[list[str], Array, Array]:
        """The names of those optical flaws that are fitted, their estimates and their standard deviations."""
        names, columns = flaw_names(self.system), self.unknowns.flaw_columns
        return (
            [names[index] for index in self.unknowns.flaw_indices],
            self.fit.theta[columns],
            self.fit.sigma[columns],
        )

    @property
    def slip(self) -> Array:
        """The 1σ error (axes,) of one move."""
        return self.fit.scales[SLIP] * self.system.move_noise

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
        system, (names, _, sigma) = self.system, self.estimated_flaws()
        of_flaw = dict(zip(names, sigma**2, strict=True))
        of_axis = dict(zip(system.axes, np.diag(self.state()[1]), strict=True))
        variances = np.zeros(len(system.axes))
        for axis in np.flatnonzero(system.is_focus):
            element = system.elements[system.axis_slots[axis][0]].name
            for tilt, pivot in (("tilt_x", "pivot_y"), ("tilt_y", "pivot_x")):
                variances[axis] += of_axis.get(f"{element}.{tilt}", 0) * of_flaw.get(f"{element}.{pivot}", 0)
        return variances * np.radians(1) ** 2

    @cached_property
    def unseen(self) -> Array:
        """The covariance (axes, axes) that gives a direction which no frame shows its prior width back.

        The start's scale shrinks if the visible axes began close. That says nothing of the others.
        """
        fit, block = self.fit, self.unknowns.blocks["starts"]
        left_of_start = fit.covariance_with(self.unknowns.to_states[-1])[block] / fit.prior[block, None]
        return max((START.typical / fit.scales[START]) ** 2 - 1, 0) * left_of_start.T @ left_of_start

    @cached_property
    def confidence(self) -> float:
        """The probability that the bench is within all the tolerances."""
        return chance_aligned(self.system, *self.state(), self.flaws)

    @cached_property
    def undetermined(self) -> Array:
        """Combinations (n, axes) of which the frames say less than the half ranges do."""
        ranges, visible = self.system.half_ranges, visible_projection(self.system)
        covariance = visible.T @ (self.state()[1] - self.unseen) @ visible / np.outer(ranges, ranges)
        variances, directions = np.linalg.eigh(covariance)
        is_vague = variances > 1 / (self.fit.scales[START] ** -2 + START.typical**-2)
        return as_combinations(self.system, directions.T[is_vague][::-1])

    @cached_property
    def still_hidden(self) -> Array:
        """The invisible combinations, but for any that the frames showed after all, by having more stars."""
        hidden = visibility(self.system).invisible
        amounts = hidden / self.system.half_ranges**2  # of each combination in a state
        return hidden[standard_deviations(amounts @ self.state()[1] @ amounts.T) > START.typical / 2]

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
        return standard_deviations(self.fit.covariance_of(self._effect_of(move)))

    @cached_property
    def advice(self) -> tuple[Array, list[str]]:
        """That part (axes,) of the move home which the frames vouch for.

        With it come the axes that get no move because a mirrored camera would reverse it.
        """
        system, (state, covariance) = self.system, self.state()
        ranges = system.half_ranges
        determined = scipy.linalg.null_space(np.vstack([self.undetermined, self.still_hidden]) / ranges)
        move = determined @ determined.T @ (self.move_home() / ranges) * ranges
        # A small move adds more error than it takes away.
        move[abs(move) <= np.hypot(self.slip, self.move_sigma(move))] = 0

        is_unchecked = (move != 0) & ~self._is_sense_known()
        if is_unchecked.any():  # errors on several axes may cancel in the beam, so part of a move may harm it
            move[is_unchecked] = 0
            if (
                drawn_shares(system, state + move, covariance).mean()
                > drawn_shares(system, state, covariance).mean()
            ):
                move[:] = 0
        return move, list(compress(system.axes, is_unchecked))

    def _is_sense_known(self) -> Array:
        """(axes,) True if the user has checked the cameras, or the frames have shown which way the axis acts.

        No mirroring changes the sense of a focus.
        """
        system, fit = self.system, self.fit
        if all(camera.orientation_checked for camera in system.cameras):
            return np.ones(len(system.axes), bool)
        any_gains = fit.problem.under(Fault(tuple(range(len(system.axes)))))
        sigma = fitted(any_gains, fit.theta, fit.scales).sigma[any_gains.unknowns.blocks["fault"]]
        return (sigma < _SHOWN) | system.is_focus

    def _effect_of(self, move: Array) -> Array:
        """What θ adds to a move, (axes, size)."""
        return self.unknowns.on_state(self.history.next_stops(move[None]))[0] - self.unknowns.to_states[-1]

    @cached_property
    def _latest(self) -> tuple[Array, Array]:
        return self.fit.state(-1)
