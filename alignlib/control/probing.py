"""The policy that makes moves only to learn, for as long as that pays."""

from alignlib.arrays import Array
from alignlib.control.homing import needs_trim
from alignlib.control.policy import FEWEST_FRAMES, MOST_TRIMS, Course
from alignlib.estimation.observability import visible_projection
from alignlib.estimation.probes import ProbeForecast, best_probe
from alignlib.estimation.stopping import CONFIDENCE, is_worth_a_stop, misses_saved
from alignlib.estimation.tolerance import chance_aligned, chance_of_a_miss

_ROOM = 1.2  # on the variance. No trim lands exactly at home, so error bars that only just fit do not do


class Probing:
    """Each probe is the one that is expected to teach the most."""

    def next_move(self, course: Course, frames_left: int) -> Array | None:
        # Probes about home show nothing to a sensor that is blind there, as a star's is in focus.
        if frames_left <= 1 or course.trims >= (1 if course.sensor.is_blind_when_aligned else MOST_TRIMS - 1):
            return None
        posterior, visible = course.posterior, visible_projection(course.system)
        state, covariance = posterior.state()
        miss = chance_of_a_miss(course.system, covariance * (_ROOM if course.trims else 1), posterior.flaws)
        if course.trims and (
            miss(1.0) <= 1 - CONFIDENCE  # the error bars already fit the tolerance
            or chance_aligned(course.system, state, covariance, posterior.flaws) >= CONFIDENCE
        ):
            return None
        probe, saving = best_probe(posterior.fit, course.move_in_box, visible, course.rng)
        left = 1 - saving
        if needs_trim(posterior, home := course.home - course.position):  # so home is a probe as well
            left /= min(ProbeForecast(posterior.fit, visible).variance_left(home[None])[0], 1)
        stops = course.seen + 1  # if it went home now
        probes = max(frames_left - FEWEST_FRAMES, 1)  # with some frames to end on
        if (
            stops < FEWEST_FRAMES
            or is_worth_a_stop(left, stops)  # precision alone mostly decides, and is quicker to judge
            or is_worth_a_stop(left, stops, misses_saved(miss, min(left, 1), probes))
        ):
            return course.reach * self._instead_of(probe, course)
        return None

    def _instead_of(self, best: Array, course: Course) -> Array:
        return best


class RandomProbing(Probing):
    """As many probes, but to random places. It shows what choosing them is worth."""

    def _instead_of(self, best: Array, course: Course) -> Array:
        return course.move_in_box(course.rng.uniform(-1, 1, len(best)))
