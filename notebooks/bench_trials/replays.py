"""Closed-loop runs that `make validate` can compare tightly.

Another processor's rounding can change a probe, and with it the rest of a run. So a run saves its moves, and
under validation it makes the committed study's moves again. Its estimates must then come out the same.
"""

import os
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from alignlib.arrays import Array
from alignlib.control.controller import Controller
from alignlib.control.loop import Bench, align
from alignlib.method import Belief, Patches, Step
from alignlib.optics.system import System
from alignlib.study.tolerance import Tolerance
from alignlib.study.validate import COMMITTED_STUDY
from alignlib.study.workspace import Study
from alignlib.verdict import Verdict

# Rounding can still move a learnt scale by one step of its grid, which is up to a quarter of its size.
OF_SIGMA = Tolerance(0.25)
_PIXELS = 0.05  # rounding moves a moment by a thousandth of this, unless it changes where a patch is cut


class RecordedMoves(Controller):
    """The self-calibrating method on given moves.

    `moves` (frames, axes) are those of an earlier run, as its `move` holds them.

    The estimates are that run's. The verdict may not be, since the policies never ran.
    """

    def __init__(self, *arguments: Any, moves: ArrayLike, **options: Any) -> None:
        super().__init__(*arguments, **options)
        self._moves, self._frames = np.asarray(moves, float), 0

    def observe(self, moved: Array, patches: Patches, rejected: str = "") -> Belief:
        self._frames += 1
        return super().observe(moved, patches, rejected)

    def decide(self, frames_left: int) -> Array | Verdict:
        return self._moves[self._frames] if self._frames < len(self._moves) else super().decide(0)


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
