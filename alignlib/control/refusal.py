"""The policy for a system whose cameras show none of its axes."""

from alignlib.control.policy import Course
from alignlib.estimation.verdict import blindness
from alignlib.method import Verdict


class Refusal:
    """It ends the run before anything moves."""

    def next_move(self, course: Course, frames_left: int) -> Verdict | None:
        return blindness(course.system)
