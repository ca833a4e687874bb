"""A calibration is an earlier run's readings. They stay in the fit, and only the state starts afresh."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from alignlib.errors import AlignError
from alignlib.estimation.history import History
from alignlib.migrations import calibration_readings
from alignlib.result import verdict_of
from alignlib.sensors.sensor import Sensor
from alignlib.verdict import Status

_KEPT = 18  # the latest stops, since each costs time at every step
_SOUND = (
    Status.ALIGNED,
    Status.UNCERTAIN,
    Status.UNDETERMINED,
    Status.OUT_OF_FRAMES,
    Status.UNFINISHED,
    Status.TRAVEL_LIMIT,
    Status.STAGES_TOO_COARSE,
)
_DIMENSIONS = {
    "moves": ("stop", "axis"),
    "knocked": ("stop",),
    "readings": ("stop", "quantity"),
    "noise": ("stop", "quantity"),
    "exposures": ("stop",),
}
_CORRELATIONS = {"correlations": ("stop", "quantity", "other_quantity")}  # stored only if there are any


def as_variables(sensor: Sensor, history: History) -> dict[str, Any]:
    """What a run's dataset holds to calibrate a later run. The spot's place is in sensor pixels."""
    arrays = vars(history) | {"readings": history.readings + sensor.table.origin}
    stored = _DIMENSIONS | (_CORRELATIONS if np.triu(arrays["correlations"], 1).any() else {})
    return {f"calibration_{name}": (dimensions, arrays[name]) for name, dimensions in stored.items()}


def as_record(run: Any) -> dict[str, Any]:
    """The part of a run that calibrates, in a form that a run log can hold."""
    if not isinstance(run, xr.Dataset):
        if isinstance(run, Mapping) and {"axis", *_DIMENSIONS} <= run.keys():
            return dict(run)
        raise AlignError(
            f"calibration must be the dataset that align returned, not a {type(run).__name__}; "
            "for a logged run give alignlib.load_run(folder).replay(model)"
        )
    if "calibration_moves" not in run:
        raise AlignError('calibration holds no readings; give a run of method "active" that saw the spot')
    verdict = verdict_of(run)
    if verdict.cause not in _SOUND:
        raise AlignError(f"the calibration ended as {verdict.status!r}; give a run on a sound bench")
    stored = [name for name in _DIMENSIONS | _CORRELATIONS if f"calibration_{name}" in run]
    return {"axis": run["axis"].values} | {name: run[f"calibration_{name}"].values for name in stored}


def earlier_history(sensor: Sensor, run: Any) -> History:
    """The history that `run`, a dataset or its record, leaves for a later run."""
    record = as_record(run)
    if tuple(record["axis"]) != sensor.system.axes:
        raise AlignError(
            f"the calibration has the axes {', '.join(record['axis'])}, and this system has others"
        )
    arrays = {name: np.array(record[name], float) for name in _DIMENSIONS | _CORRELATIONS if name in record}
    if arrays["readings"].ndim == 2:
        counts = [len(part.names) for part in sensor.parts]
        arrays |= {name: calibration_readings(arrays[name], counts) for name in ("readings", "noise")}
    if (
        arrays["readings"].shape[1:] != (len(sensor.names),)
        or not np.isfinite(arrays["readings"][-_KEPT:]).any()
    ):
        raise AlignError("the calibration holds no usable readings of these cameras; make a new one")
    arrays["readings"] -= sensor.table.origin
    arrays |= {"knocked": arrays["knocked"] > 0, "noise": np.nan_to_num(arrays["noise"])}
    history = History(**arrays)[-_KEPT:]
    history.knocked[0] = True
    return history
