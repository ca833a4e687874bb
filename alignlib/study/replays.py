"""Closed-loop runs that `make validate` can compare tightly.

Another processor's rounding can change a probe, and with it the rest of a run. So a run saves its moves, and
under validation it makes the committed study's moves again. Its estimates must then come out the same.
"""

import os
from collections.abc import Callable
from pathlib import Path

import xarray as xr

from alignlib.control.loop import Bench, align
from alignlib.control.replay import RecordedMoves
from alignlib.method import Step
from alignlib.optics.system import System
from alignlib.study.tolerance import Tolerance
from alignlib.study.workspace import Study

COMMITTED_STUDY = "ALIGNLIB_COMMITTED_STUDY"  # the variable in which validation names that study's folder
# Rounding can still move a learnt scale by one step of its grid, which is up to a quarter of its size.
OF_SIGMA = Tolerance(0.25)
_PIXELS = 0.05  # rounding moves a moment by a thousandth of this, unless it changes where a patch is cut


def recorded_run(
    study: Study,
    name: str,
    bench: Bench,
    system: System,
    seed: int,
    on_step: Callable[[Step], None] | None = None,
) -> xr.Dataset:
    """Align `bench` by the self-calibrating method, and save the run as `data/replays/NAME.nc`.

    That holds the moves, the measurements, and the last estimate and its σ in half ranges.
    """
    result, committed = f"data/replays/{name}.nc", os.environ.get(COMMITTED_STUDY)
    if committed and (path := Path(committed, result)).is_file():
        moves = xr.load_dataset(path, engine="h5netcdf")["move"].values
        run = align(bench, system, RecordedMoves, seed, on_step=on_step, moves=moves)
    else:
        run = align(bench, system, seed=seed, on_step=on_step)
    ranges = system.half_ranges
    kept = run[["move", "measurement"]].assign(
        estimate=run["estimate"].isel(frame=-1, drop=True) / ranges,
        sigma=run["sigma"].isel(frame=-1, drop=True) / ranges,
    )
    tolerances = {
        "measurement": Tolerance(0, _PIXELS),
        "estimate": Tolerance(0, float(kept["sigma"].max()) / 2),
        "sigma": OF_SIGMA,
    }
    study.save(kept.drop_attrs(), result, tolerances)
    return run
