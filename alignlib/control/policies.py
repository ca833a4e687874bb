"""The policies of a run with cameras, in the order in which they take their turns.

Each returns a move, a verdict that ends the run, or None to let the next one choose.
"""

import numpy as np

from alignlib.arrays import Array, rounded_to
from alignlib.control.camera_run import FEWEST_FRAMES, MOST_TRIMS, CameraRun
from alignlib.control.screening import rejection_verdict
from alignlib.estimation.diagnosis import conclude
from alignlib.estimation.faults import FRAMES_TO_LEARN
from alignlib.estimation.observability import visible_part, visible_projection
from alignlib.estimation.posterior import Posterior
from alignlib.estimation.probes import ProbeForecast, best_probe
from alignlib.estimation.stopping import CONFIDENCE, is_worth_a_stop, misses_saved
from alignlib.estimation.tolerance import chance_aligned, chance_of_a_miss
from alignlib.optics.paraxial import working_state
from alignlib.sensors.sensor import Sensor
from alignlib.verdict import Status, Verdict

# For the search.
_RETURNS = 2  # tries to go back to a spot that was seen before

# Usable frames before a run gives up. An early fit can mistake a distant start for a fault.
_FRAMES_TO_NAME, _FRAMES_TO_GIVE_UP = 5, 8
_DOUBTS = 4  # frames in a row that must contradict the model; twice as many if the cause is unclear
_STRIDE = 0.7  # of the probing box, since home may be wrong

# For probes, and the way home.
_ROOM = 1.2  # on the variance. No trim lands exactly at home, so error bars that only just fit do not do

_MARGIN = 1.5  # in σ: a normal error stays below this on one side in 93% of moves
_SPOILT = 3.0  # χ² for each axis. A move home that the stages spoil by more has over twice the best error


def search(run: CameraRun, frames_left: int) -> Array | Verdict | None:
    """For when a camera shows no usable spot."""
    if run.missed or not run.seen:
        return _on_all_cameras(run, frames_left)
    if run.dark.any():
        return _on_one_camera(run, int(run.dark.argmax()), frames_left)
    return None


def _on_all_cameras(run: CameraRun, frames_left: int) -> Array | Verdict:
    """Search if the spot was never seen; otherwise go back to where it was."""
    places = _search_places(run.sensor, 0, np.zeros(len(run.dark), bool))
    objection = run.tracker.objections[-1]
    if not frames_left or run.missed > (_RETURNS if run.seen or objection else len(places)):
        if objection:
            return Verdict(Status.MODEL_MISMATCH).plus(objection)
        if run.rejected == "saturated":
            return rejection_verdict("saturated")
        return Status.NO_SPOT.because(run.sensor.blank)
    if run.seen:
        run.stride, run.reach = 0.8 * run.stride, run.reach / 2
        # Coarse stages may not find the same place again, and then home is the safer one.
        is_astray = run.missed > 1 and run.rejected == "saturated"
        back = run.move_toward(run.home) if is_astray else run.last_seen - run.position
        return np.where(abs(back) > run.system.move_noise, back, 0.0)
    if run.rejected in ("crowded", "unlike the model"):  # no move should rest on it; the next may be better
        return 0 * run.position
    if run.rejected == "saturated":  # the spot is there, so a search would gain nothing
        return run.move_toward(working_state(run.system))
    return run.move_toward(places[run.missed - 1])


def _on_one_camera(run: CameraRun, camera: int, frames_left: int) -> Array | Verdict:
    """Only other cameras see the spot: go home by them, then search with the spot still on them."""
    places = _search_places(run.sensor, camera, run.dark == 0)
    if not frames_left or run.dark[camera] > len(places):
        return Status.NO_SPOT.because("dark camera", camera=run.system.cameras[camera].label)
    run.stride *= 0.9
    return run.move_toward(run.home + places[run.dark[camera] - 2])  # the last place is home


def _search_places(sensor: Sensor, camera: int, is_held: Array) -> Array:
    """The least displacements (n, axes) that follow a camera's pattern, and keep the light on those held."""
    ranges, pattern = sensor.system.half_ranges, sensor.parts[camera].search_pattern()
    owners, is_place = sensor.owners, sensor.table.is_place
    wanted = np.zeros((len(owners), len(pattern)))
    wanted[is_place & (owners == camera)] = pattern.T
    slopes = sensor.with_slopes(sensor.points(0 * ranges[None]), np.arange(len(ranges)))[1][0] * ranges
    counts = is_place & (is_held[owners] | (owners == camera))
    return np.linalg.lstsq(slopes[counts], wanted[counts], rcond=0.01)[0].T * ranges


def inquire(run: CameraRun, frames_left: int) -> Array | Verdict | None:
    """For when the frames suggest a fault: move every axis until it is plain, then give up."""
    if not run.doubts:
        return None
    run.trims = min(run.trims, MOST_TRIMS - 2)  # should the doubt clear, the way home is still open
    if not frames_left or _is_settled(run):
        return run.doubts[-1]
    side = np.sign(run.position - run.home + 1e-9 * run.rng.normal(size=len(run.home)))
    return run.move_in_box(_STRIDE * side * run.rng.choice([-1, -1, 1], len(side)))


def _is_settled(run: CameraRun) -> bool:
    doubt, is_clear = run.doubts[-1], run.posterior.is_clear
    is_repeated = [each.status for each in run.doubts[-2:]] == [doubt.status] * 2
    if is_repeated and is_clear and doubt.cause != Status.MODEL_MISMATCH:
        return run.seen >= _FRAMES_TO_NAME
    return len(run.doubts) >= (_DOUBTS if is_clear else 2 * _DOUBTS) and run.seen >= _FRAMES_TO_GIVE_UP


def probe(run: CameraRun, frames_left: int) -> Array | None:
    """Make the move that is expected to teach the most, for as long as that pays."""
    # Probes about home show nothing to a sensor that is blind there, as a star's is in focus.
    if frames_left <= 1 or run.trims >= (1 if run.sensor.is_blind_when_aligned else MOST_TRIMS - 1):
        return None
    posterior, visible = run.posterior, visible_projection(run.system)
    miss = chance_of_a_miss(run.system, posterior.state()[1] * (_ROOM if run.trims else 1), posterior.flaws)
    # After a trim, the error bars or the state itself may already fit the tolerance.
    if run.trims and (miss(1.0) <= 1 - CONFIDENCE or posterior.confidence >= CONFIDENCE):
        return None
    move, left = best_probe(posterior.fit, run.move_in_box, visible, run.rng)
    home = run.home - run.position
    if _needs_trim(posterior, home):  # so home is a probe as well
        left /= min(ProbeForecast(posterior.fit, visible).variance_left(home[None])[0], 1)
    stops = run.seen + 1  # if it went home now
    probes = max(frames_left - FEWEST_FRAMES, 1)  # with some frames to end on
    if (
        stops < FEWEST_FRAMES
        or is_worth_a_stop(left, stops)  # precision alone mostly decides, and is quicker to judge
        or is_worth_a_stop(left, stops, misses_saved(miss, min(left, 1), probes))
    ):
        if "chosen probes" in run.without:  # as many, but to random places
            move = run.move_in_box(run.rng.uniform(-1, 1, len(move)))
        return run.reach * move
    return None


def go_home(run: CameraRun, frames_left: int) -> Array | Verdict:
    """Move to alignment, check it on a frame, and trim again if that pays."""
    posterior, slip = run.posterior, run.posterior.slip
    state, covariance = posterior.state()
    reachable = rounded_to(run.move_toward(run.home), run.resolution)
    is_checked = not posterior.outliers[-1] and run.seen >= FEWEST_FRAMES
    is_aligned = is_checked and posterior.confidence >= CONFIDENCE

    # A move adds a slip of its own, so an axis that is already that close is better left alone.
    move = np.where(abs(reachable) > (_MARGIN if is_aligned else 1) * slip, reachable, 0.0)
    is_hopeless = (  # if the error bars alone break the tolerance
        is_checked
        and not is_aligned
        and chance_aligned(run.system, 0 * state, covariance, posterior.flaws) < CONFIDENCE
    )
    if not is_aligned and run.seen < FRAMES_TO_LEARN:  # too soon to give up: a fault may still pass for noise
        pays = True
    elif is_aligned or is_hopeless:
        pays = is_worth_a_stop(_variance_left(run, move), run.seen)
    else:
        pays = not is_checked or any(move)
    if not (pays and frames_left and run.trims < MOST_TRIMS):
        past_limits = abs(run.home - run.position - reachable) - run.resolution
        return conclude(posterior, is_aligned, past_limits, frames_left).plus(*run.tracker.remarks)

    run.trims += 1
    # The first move stops short if it is sure to need a trim. That then goes the same way, and so meets
    # no backlash.
    if run.trims == 1 and frames_left > 1 and _needs_trim(posterior, move):
        short = np.minimum(_MARGIN * np.hypot(posterior.move_sigma(move), slip), abs(state) / 2)
        return move - np.sign(move) * short
    return move


def _needs_trim(posterior: Posterior, move: Array) -> bool:
    """Whether the stages' unknowns would spoil this move by much more than all else does."""
    return np.mean(np.diag(_weight(posterior)) * posterior.move_sigma(move) ** 2) > _SPOILT


def _variance_left(run: CameraRun, move: Array) -> float:
    """The expected square of the misalignment after `move`, as a share of the present one."""
    posterior, weight = run.posterior, _weight(run.posterior)
    state, covariance = posterior.state()
    now, after = visible_part(run.system, np.array([state, state * (move == 0)]))
    unknown = np.trace(weight @ covariance)
    added = np.diag(weight) @ ((move != 0) * posterior.slip**2 + posterior.move_sigma(move) ** 2)
    return (unknown + after @ weight @ after + added) / (unknown + now @ weight @ now)


def _weight(posterior: Posterior) -> Array:
    """The inverse covariance of the state that a perfectly planned move would leave."""
    return np.linalg.inv(posterior.state()[1] + np.diag(posterior.slip**2))
