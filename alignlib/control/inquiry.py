"""The policy for when the frames suggest a fault: move every axis until it is plain, then give up."""

import numpy as np

from alignlib.arrays import Array
from alignlib.control.camera_run import MOST_TRIMS, CameraRun
from alignlib.verdict import Status, Verdict

# Usable frames before a run gives up. An early fit can mistake a distant start for a fault.
_FRAMES_TO_NAME, _FRAMES_TO_DESPAIR = 5, 8
_DOUBTS = 4  # frames in a row that must contradict the model; twice as many if the cause is unclear
_STRIDE = 0.7  # of the probing box, since home may be wrong


def inquire(run: CameraRun, frames_left: int) -> Array | Verdict | None:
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
    return len(run.doubts) >= (_DOUBTS if is_clear else 2 * _DOUBTS) and run.seen >= _FRAMES_TO_DESPAIR
