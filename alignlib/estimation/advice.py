"""The move to advise: only that part of the way to alignment which the frames vouch for."""

from dataclasses import dataclass

import numpy as np
import scipy.linalg

from alignlib.arrays import Array
from alignlib.estimation.observability import as_combinations, visibility, visible_projection
from alignlib.estimation.posterior import Posterior
from alignlib.estimation.smoother import Fit
from alignlib.estimation.tolerance import expected_share
from alignlib.estimation.unknowns import Fault
from alignlib.optics.system import System
from alignlib.terms.scales import START

_SHOWN = 0.5  # 1σ of a stage's gain. A gain of -1 then lies 4σ from one of 1


@dataclass(frozen=True)
class Advice:
    move: Array  # (axes,) in mm and degrees; zero on an axis that is better left alone
    unchecked: tuple[str, ...]  # the axes that get no move because a mirrored camera would reverse it


def advise(system: System, posterior: Posterior) -> Advice:
    ranges, (state, covariance) = system.half_ranges, posterior.state()
    untold = np.vstack([undetermined(system, posterior), still_hidden(system, posterior)])
    told = scipy.linalg.null_space(untold / ranges)
    move = told @ told.T @ (posterior.move_home() / ranges) * ranges
    error = np.hypot(posterior.slip, posterior.move_sigma(move))
    move = np.where(abs(move) > error, move, 0.0)  # a smaller one adds more error than it takes away

    is_unchecked = (move != 0) & ~_is_sense_known(system, posterior.fit)
    if is_unchecked.any():  # errors on several axes may cancel in the beam, so a part of the move may harm it
        move = np.where(is_unchecked, 0.0, move)
        if expected_share(system, state + move, covariance) > expected_share(system, state, covariance):
            move = np.zeros_like(move)
    return Advice(move, tuple(system.axes[axis] for axis in np.flatnonzero(is_unchecked)))


def undetermined(system: System, posterior: Posterior) -> Array:
    """Combinations (n, axes) of which the frames say less than the half ranges do."""
    ranges, visible = system.half_ranges, visible_projection(system)
    covariance = visible.T @ (posterior.state()[1] - posterior.unseen) @ visible / np.outer(ranges, ranges)
    left, directions = np.linalg.eigh(covariance)
    untold = directions.T[left > 1 / (posterior.fit.scales[START] ** -2 + START.typical**-2)][::-1]
    return as_combinations(system, untold)


def still_hidden(system: System, posterior: Posterior) -> Array:
    """The invisible combinations, but for any that the frames showed after all, by having more stars."""
    hidden, ranges = visibility(system).invisible, system.half_ranges
    variances = np.einsum("ki,ij,kj->k", hidden / ranges**2, posterior.state()[1], hidden / ranges**2)
    return hidden[variances > (START.typical / 2) ** 2]


def _is_sense_known(system: System, fit: Fit) -> Array:
    """(axes,) True if the user has checked the cameras, or the frames have shown which way the axis acts.

    No mirroring changes the sense of a focus.
    """
    if all(camera.orientation_checked for camera in system.cameras):
        return np.ones(len(system.axes), bool)
    any_gains = fit.problem.under(Fault(tuple(range(len(system.axes)))))
    sigma = Fit.about(any_gains, fit.theta, fit.scales).sigma[any_gains.unknowns.blocks["fault"]]
    return np.asarray((sigma < _SHOWN) | system.is_focus)
