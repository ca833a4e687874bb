"""The policy for when a camera shows no usable spot."""

import numpy as np

from alignlib.arrays import Array
from alignlib.control.policy import Course
from alignlib.control.screening import REJECTIONS
from alignlib.method import Status, Verdict
from alignlib.optics.paraxial import working_state

_RETURNS = 2  # tries to go back to a spot that was seen before


class Search:
    def next_move(self, course: Course, frames_left: int) -> Array | Verdict | None:
        if course.missed or not course.seen:
            return self._on_all_cameras(course, frames_left)
        if course.dark.any():
            return self._on_one_camera(course, int(course.dark.argmax()), frames_left)
        return None

    def _on_all_cameras(self, course: Course, frames_left: int) -> Array | Verdict:
        """Search if the spot was never seen; otherwise go back to where it was."""
        places = course.sensor.search_places(0, np.zeros(len(course.dark), bool))
        objection, is_there = (
            course.tracker.objections[-1],
            course.rejected in ("crowded", "unlike the model"),
        )
        if not frames_left or course.missed > (_RETURNS if course.seen or objection else len(places)):
            if objection:
                return Verdict(Status.MODEL_MISMATCH, objection)
            if course.rejected == "saturated":
                return REJECTIONS["saturated"][1]
            return Verdict(Status.NO_SPOT, f"{course.sensor.blank} Check for a dead light or a blocked beam.")
        if course.seen:
            course.stride, course.reach = 0.8 * course.stride, course.reach / 2
            # Coarse stages may not find the same place again, and then home is the safer one.
            is_astray = course.missed > 1 and course.rejected == "saturated"
            back = course.move_toward(course.home) if is_astray else course.last_seen - course.position
            return np.where(np.abs(back) > course.system.move_noise, back, 0.0)
        if is_there:  # no move should rest on such a frame, and the next may be better
            return 0 * course.position
        if course.rejected == "saturated":  # the spot is there, so a search would gain nothing
            return course.move_toward(working_state(course.system))
        return course.move_toward(places[course.missed - 1])

    def _on_one_camera(self, course: Course, camera: int, frames_left: int) -> Array | Verdict:
        """Only other cameras see the spot: go home by them, then search with the spot still on them."""
        places = course.sensor.search_places(camera, course.dark == 0)
        if not frames_left or course.dark[camera] > len(places):
            label = course.system.cameras[camera].label
            return Verdict(
                Status.NO_SPOT, f"No usable spot reaches {label}: check its place, and for a blocked beam."
            )
        course.stride *= 0.9
        return course.move_toward(course.home + places[course.dark[camera] - 2])  # the last place is home
