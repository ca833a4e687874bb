"""The policy that ends a run: move to alignment, check it on a frame, and trim again if that pays."""

import numpy as np

from alignlib.arrays import Array, rounded_to
from alignlib.control.camera_run import FEWEST_FRAMES, MOST_TRIMS, CameraRun
from alignlib.estimation.faults import FRAMES_TO_LEARN
from alignlib.estimation.observability import visible_part
from alignlib.estimation.posterior import Posterior
from alignlib.estimation.stopping import CONFIDENCE, is_worth_a_stop
from alignlib.estimation.tolerance import chance_aligned
from alignlib.estimation.verdict import conclude
from alignlib.verdict import Verdict

_MARGIN = 1.5  # in σ: a normal error stays below this on one side in 93% of moves
_SPOILT = 3.0  # χ² for each axis. A move home that the stages spoil by more has over twice the best error


def go_home(run: CameraRun, frames_left: int) -> Array | Verdict:
    system, posterior = run.system, run.posterior
    (state, covariance), slip = posterior.state(), posterior.slip
    reachable = rounded_to(run.move_toward(run.home), run.resolution)
    is_checked = not posterior.outliers[-1] and run.seen >= FEWEST_FRAMES
    is_aligned = is_checked and chance_aligned(system, state, covariance, posterior.flaws) >= CONFIDENCE

    # A move adds a slip of its own, so an axis that is already that close is better left alone.
    move = np.where(np.abs(reachable) > (_MARGIN if is_aligned else 1) * slip, reachable, 0.0)
    is_hopeless = is_checked and not is_aligned and not _could_align(run)
    if not is_aligned and run.seen < FRAMES_TO_LEARN:  # too soon to give up: a fault may still pass for noise
        pays = True
    elif is_aligned or is_hopeless:
        pays = is_worth_a_stop(_variance_left(run, move), run.seen)
    else:
        pays = not is_checked or bool(move.any())
    if not (pays and frames_left and run.trims < MOST_TRIMS):
        past_limits = np.abs(run.home - run.position - reachable) - run.resolution
        return conclude(system, posterior, is_aligned, past_limits, frames_left).plus(*run.tracker.remarks)

    run.trims += 1
    # The first move stops short if it is sure to need a trim. That then goes the same way, and so meets
    # no backlash.
    if run.trims == 1 and frames_left > 1 and needs_trim(posterior, move):
        short = np.minimum(_MARGIN * np.hypot(posterior.move_sigma(move), slip), np.abs(state) / 2)
        return move - np.sign(move) * short
    return move


def needs_trim(posterior: Posterior, move: Array) -> bool:
    """Whether the stages' unknowns would spoil this move by much more than all else does."""
    return bool(np.mean(np.diag(_weight(posterior)) * posterior.move_sigma(move) ** 2) > _SPOILT)


def _could_align(run: CameraRun) -> bool:
    """Whether the error bars alone fit the tolerance."""
    state, covariance = run.posterior.state()
    return chance_aligned(run.system, 0 * state, covariance, run.posterior.flaws) >= CONFIDENCE


def _variance_left(run: CameraRun, move: Array) -> float:
    """The expected square of the misalignment after `move`, as a share of the present one."""
    posterior, weight = run.posterior, _weight(run.posterior)
    state, covariance = posterior.state()
    now, after = visible_part(run.system, np.array([state, state * (move == 0)]))
    unknown = np.trace(weight @ covariance)
    added = np.diag(weight) @ ((move != 0) * posterior.slip**2 + posterior.move_sigma(move) ** 2)
    return float((unknown + after @ weight @ after + added) / (unknown + now @ weight @ now))


def _weight(posterior: Posterior) -> Array:
    """The inverse covariance of the state that a perfectly planned move would leave."""
    return np.linalg.inv(posterior.state()[1] + np.diag(posterior.slip**2))
