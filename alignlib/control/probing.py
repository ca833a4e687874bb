"""The policy that makes moves only to learn, for as long as that pays."""

from alignlib.arrays import Array
from alignlib.control.camera_run import FEWEST_FRAMES, MOST_TRIMS, CameraRun
from alignlib.control.homing import needs_trim
from alignlib.estimation.observability import visible_projection
from alignlib.estimation.probes import ProbeForecast, best_probe
from alignlib.estimation.stopping import CONFIDENCE, is_worth_a_stop, misses_saved
from alignlib.estimation.tolerance import chance_aligned, chance_of_a_miss

_ROOM = 1.2  # on the variance. No trim lands exactly at home, so error bars that only just fit do not do


def probe(run: CameraRun, frames_left: int) -> Array | None:
    """Each probe is the one that is expected to teach the most."""
    # Probes about home show nothing to a sensor that is blind there, as a star's is in focus.
    if frames_left <= 1 or run.trims >= (1 if run.sensor.is_blind_when_aligned else MOST_TRIMS - 1):
        return None
    posterior, visible = run.posterior, visible_projection(run.system)
    state, covariance = posterior.state()
    miss = chance_of_a_miss(run.system, covariance * (_ROOM if run.trims else 1), posterior.flaws)
    if run.trims and (
        miss(1.0) <= 1 - CONFIDENCE  # the error bars already fit the tolerance
        or chance_aligned(run.system, state, covariance, posterior.flaws) >= CONFIDENCE
    ):
        return None
    move, saving = best_probe(posterior.fit, run.move_in_box, visible, run.rng)
    left = 1 - saving
    if needs_trim(posterior, home := run.home - run.position):  # so home is a probe as well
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
