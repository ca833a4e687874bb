"""A calibration is an earlier run's readings. They stay in the fit, and only the state starts afresh."""

from collections.abc import Mapping
from dataclasses import asdict, replace
from typing import Any

import numpy as np
import xarray as xr

from alignlib.errors import AlignError
from alignlib.estimation.history import History
from alignlib.optics.system import System
from alignlib.sensing.moments import POSITION, by_camera, measurement_names

_KEPT = 18  # the latest stops, since each costs time at every step
_SOUND = ("aligned", "uncertain", "out of frames", "unfinished", "travel limit", "stages too coarse")
_DIMENSIONS = {
    "moves": ("stop", "axis"),
    "knocked": ("stop",),
    "readings": ("stop", "quantity"),
    "noise": ("stop", "quantity"),
    "exposures": ("stop",),
}


def as_variables(system: System, history: History) -> dict[str, Any]:
    """What a run's dataset holds to calibrate a later run. The spot's place is in sensor pixels."""
    arrays = asdict(_shifted(history, system, 1))
    return {f"calibration_{name}": (dimensions, arrays[name]) for name, dimensions in _DIMENSIONS.items()}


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
    if not (status := str(run.attrs.get("status"))).startswith(_SOUND):
        raise AlignError(f"the calibration ended as {status!r}; give a run on a sound bench")
    return {"axis": run["axis"].values} | {name: run[f"calibration_{name}"].values for name in _DIMENSIONS}


def earlier_history(system: System, run: Any) -> History:
    """The history that `run`, a dataset or its record, leaves for a later run."""
    record = as_record(run)
    if tuple(record["axis"]) != system.axes:
        raise AlignError(
            f"the calibration has the axes {', '.join(record['axis'])}, and this system has others"
        )
    history = History(**{name: np.array(record[name], float) for name in _DIMENSIONS})[-_KEPT:]
    if history.readings.shape[1:] != (len(measurement_names(system)),) or not history.seen.any():
        raise AlignError("the calibration holds no usable readings of these cameras; make a new one")
    history.knocked[0] = True
    history = replace(history, knocked=history.knocked.astype(bool), noise=np.nan_to_num(history.noise))
    return _shifted(history, system, -1)


def _shifted(history: History, system: System, sign: int) -> History:
    readings = history.readings.copy()
    by_camera(readings)[..., POSITION] += [sign * camera.axis_xy for camera in system.cameras]
    return replace(history, readings=readings)
