"""The policy for when a camera shows no usable spot."""

import numpy as np

from alignlib.arrays import Array
from alignlib.control.camera_run import CameraRun
from alignlib.control.screening import rejection_verdict
from alignlib.optics.paraxial import working_state
from alignlib.sensors.sensor import Sensor
from alignlib.verdict import Status, Verdict

_RETURNS = 2  # tries to go back to a spot that was seen before


def search(run: CameraRun, frames_left: int) -> Array | Verdict | None:
    if run.missed or not run.seen:
        return _on_all_cameras(run, frames_left)
    if run.dark.any():
        return _on_one_camera(run, int(run.dark.argmax()), frames_left)
    return None


def _on_all_cameras(run: CameraRun, frames_left: int) -> Array | Verdict:
    """Search if the spot was never seen; otherwise go back to where it was."""
    places, objection = (
        _search_places(run.sensor, 0, np.zeros(len(run.dark), bool)),
        run.tracker.objections[-1],
    )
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
        return np.where(np.abs(back) > run.system.move_noise, back, 0.0)
    if run.rejected in (
        "crowded",
        "unlike the model",
    ):  # no move should rest on it, and the next may be better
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
