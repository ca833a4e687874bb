"""Fold old stops into a prior, so that a step costs the same however long the run: a fixed-lag smoother.

The folded stops stay linear about the estimate of the moment, and keep the noise that they then had. Their
slips are summed out, but for the total. What they say of θ is kept as a few linear readings and not as a
covariance, so the scales of θ's prior can still be learnt.

Later stops take their slopes at that same estimate, which is known as first-estimates Jacobians. Slopes from
two estimates would disagree a little about what the frames cannot see, and that would pass for information.
"""

import numpy as np
import scipy.linalg

from alignlib.estimation.covariance import whitened
from alignlib.estimation.history import History
from alignlib.estimation.observability import visible_projection
from alignlib.estimation.posterior import Posterior
from alignlib.estimation.problem import Fold
from alignlib.estimation.smoother import Fit, standard_deviations
from alignlib.estimation.unknowns import Unknowns

# Folding forgets that old and new frames share the sensor's fringes, so a run of usual length is not folded.
FIRST_FOLD = 30  # stops of one run
KEPT, BATCH = 4, 4  # after that, so many stops stay unfolded, and so many are folded at a time
# A fold keeps its slopes for good, so it waits until the state is known to these shares of the half ranges.
# Frames are nearly linear in a sideways shift, but not in a tilt or a focus.
_SETTLED_SHIFT, _SETTLED_OTHER = 0.2, 0.05
_NEGLIGIBLE = 0.1  # a reading whose signal is under this share of its noise adds 1% to what is known


def fold_after(posterior: Posterior, history: History) -> Fold:
    """The fold with which to go on to a longer `history`."""
    fit, system = posterior.fit, posterior.system
    stops, seen = len(posterior.history), fit.problem.seen
    is_due = history.first + FIRST_FOLD <= stops < len(history) and len(seen) >= KEPT + BATCH
    if not is_due or fit is not posterior.sound_fits.latest:
        return fit.problem.fold
    visible = visible_projection(system)
    sigma = standard_deviations(visible.T @ posterior.state()[1] @ visible)
    settled = np.where(system.is_tilt | system.is_focus, _SETTLED_OTHER, _SETTLED_SHIFT) * system.half_ranges
    return folded(fit, int(seen[-KEPT])) if (sigma < settled).all() else fit.problem.fold


def folded(fit: Fit, stops: int) -> Fold:
    """What the first `stops` stops of a fit say."""
    problem, earlier = fit.problem, fit.problem.fold
    old, new = problem.unknowns, Unknowns(problem.model, problem.history, problem.fault, stops)
    rows = slice(len(earlier.values) + (problem.seen < stops).sum() * problem.used.sum())
    residuals, jacobian = (each[rows] for each in problem.linearized(fit.theta))
    prior = new.prior(fit.scales)

    # Given their sum, the slips are partly known. The rest of their effect becomes noise.
    slopes = new.carried_over(old, jacobian * fit.prior**2) / np.where(prior > 0, prior, 1) ** 2
    whole, known = (jacobian * fit.prior)[:, old.blocks["slips"]], (slopes * prior)[:, new.blocks["slips"]]
    root = scipy.linalg.cholesky(fit.noise[rows, rows] + whole @ whole.T - known @ known.T, lower=True)
    slopes, values = whitened(root, slopes), whitened(root, residuals + jacobian @ fit.theta)

    # A scale may yet grow, so a reading is judged by the larger of the learnt and the typical prior.
    signal = slopes * np.maximum(prior, new.prior(problem.model.typical))
    strengths, combinations = np.linalg.eigh(signal @ signal.T)
    kept = combinations[:, strengths > _NEGLIGIBLE**2].T
    columns = new.blocks["slips"].start + len(problem.model.system.axes)
    return Fold(
        stops,
        kept @ values,
        kept @ slopes[:, :columns],
        new.carried_over(old, problem.anchored(fit.theta))[:columns],
        (*earlier.beliefs, *map(fit.state, range(earlier.stops, stops))),
        tuple(stop for stop in problem.outliers if stop < stops),
    )
