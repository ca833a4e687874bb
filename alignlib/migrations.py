"""What earlier releases stored, brought up to date. No other module knows of an earlier format."""

from typing import Any

import numpy as np

from alignlib.arrays import Array
from alignlib.verdict import Status, Verdict

MODEL_ATTRIBUTES = {"subframe": 0, "q_scale": 1.0, "r_scale": 1.0}  # of a model before format 4


def stored_verdict(status: str, message: str) -> Verdict:
    """Of a run or a log that holds only these two strings. A status is a cause, and then any axes."""
    for cause in Status:
        if status.startswith(f"{cause} "):
            return Verdict(cause, message, tuple(status.removeprefix(f"{cause} ").split(", ")))
    return Verdict(status, message)


def run_event(event: dict[str, Any]) -> dict[str, Any]:
    """An event of a run log, or its header, as today's format has it."""
    if event["event"] == "step":  # format 1 had one exposure, and formats 1 and 2 had one camera
        return {"exposures": 1, "scatter": None, "other_cameras": []} | event
    if event["event"] == "header" and "without" in event["settings"]:  # up to format 2 it said allowances
        names = np.atleast_1d(event["settings"]["without"]).tolist()
        event["settings"]["without"] = ["nuisance terms" if name == "allowances" else name for name in names]
    return event


def replayed_verdict(logged: Verdict, replayed: Verdict) -> Verdict:
    """Of a run that is replayed as it was made.

    An earlier release may have asked for less evidence. Its word stands if this one finds no fault.
    """
    return logged if (logged.cause, replayed.cause) == (Status.ALIGNED, Status.UNFINISHED) else replayed


def calibration_readings(values: Array, counts: list[int]) -> Array:
    """Stored readings (stops, any), for cameras that now give these `counts` of quantities.

    Every camera once gave as many as the others, and those are the first of what it gives now.
    """
    stored, left = divmod(values.shape[1], len(counts))
    if left or stored > min(counts):
        return values
    blocks = zip(np.hsplit(values, len(counts)), counts, strict=True)
    return np.hstack(
        [np.pad(own, [(0, 0), (0, count - stored)], constant_values=np.nan) for own, count in blocks]
    )
