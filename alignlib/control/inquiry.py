"""The policy for when the frames suggest a fault: move every axis until it is plain, then give up."""

import numpy as np

from alignlib.arrays import Array
from alignlib.control.policy import MOST_TRIMS, Course
from alignlib.method import Status, Verdict

# Usable frames before a run gives up. An early fit can mistake a distant start for a fault.
_FRAMES_TO_NAME, _FRAMES_TO_DESPAIR = 5, 8
_DOUBTS = 4  # frames in a row that must contradict the model; twice as many if the cause is unclear
_STRIDE = 0.7  # of the probing box, since home may be wrong


class Inquiry:
    def next_move(self, course: Course, frames_left: int) -> Array | Verdict | None:
        if not course.doubts:
            return None
        course.trims = min(course.trims, MOST_TRIMS - 2)  # should the doubt clear, the way home is still open
        if not frames_left or self._is_settled(course):
            return course.doubts[-1]
        side = np.sign(course.position - course.home + 1e-9 * course.rng.normal(size=len(course.home)))
        return course.move_in_box(_STRIDE * side * course.rng.choice([-1, -1, 1], len(side)))

    def _is_settled(self, course: Course) -> bool:
        doubt, is_clear = course.doubts[-1], course.posterior.is_clear
        is_repeated = [each.status for each in course.doubts[-2:]] == [doubt.status] * 2
        if is_repeated and is_clear and doubt.cause != Status.MODEL_MISMATCH:
            return course.seen >= _FRAMES_TO_NAME
        return len(course.doubts) >= _DOUBTS * (2 - is_clear) and course.seen >= _FRAMES_TO_DESPAIR
