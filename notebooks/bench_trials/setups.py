"""Methods for `run_trials` that set up their bench before they align it. `options` go to `align`."""

from collections.abc import Callable
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from alignlib import align
from alignlib.arrays import seeded
from alignlib.control.loop import Bench
from alignlib.optics.system import System
from alignlib.paper import Model
from alignlib.simulation import TruthRecorder


def after_a_knock(
    recorder: TruthRecorder,
    model: Model | System,
    seed: int,
    aligner: Callable[..., xr.Dataset] = align,
    **options: Any,
) -> xr.Dataset:
    """Align once, unrecorded, for a calibration. Then give the bench a new start, and align it with that."""
    earlier = aligner(recorder.bench, model, seed=seed, **options)
    recorder.bench.restart(seed)
    calibration = earlier if earlier.attrs["status"] == "aligned" else None
    return aligner(recorder, model, seed=seed, calibration=calibration, **options)


def from_afar(
    recorder: TruthRecorder, model: Model | System, seed: int, start_range: ArrayLike, **options: Any
) -> xr.Dataset:
    """Align from a start that is uniform within ±`start_range` (axes,), in mm and degrees."""
    spread = seeded(seed, "start").uniform(-1, 1, len(recorder.bench.state))
    recorder.bench.state = spread * np.asarray(start_range)
    return align(recorder, model, seed=seed, **options)


def with_fault(
    recorder: TruthRecorder, model: Model | System, fault: Callable[[Bench], Bench], **options: Any
) -> xr.Dataset:
    """Align the bench as `fault` wraps it."""
    return align(fault(recorder), model, **options)
