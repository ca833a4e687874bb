"""Many alignments of simulated benches, scored against the truth, which no method sees."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from alignlib.arrays import seeded
from alignlib.control.loop import Bench, align
from alignlib.method import Method
from alignlib.optics.flaws import flaw_names
from alignlib.optics.system import System
from alignlib.paper.model import Model, centered, system_of
from alignlib.runtime.parallel import map_chunks
from alignlib.simulation.bench import VirtualBench
from alignlib.simulation.scoring import is_truly_aligned
from alignlib.simulation.truth import TruthRecorder


def run_trials(
    model: Model | System,
    seeds: Sequence[int],
    method: str | type[Method] | Callable[..., xr.Dataset] = "active",
    flaws: str | Mapping[str, float] = "rough",
    start_range: ArrayLike | None = None,
    fault: Callable[[Bench], Bench] | None = None,
    knocked: bool = False,
    **options: Any,
) -> xr.Dataset:
    """One alignment for each seed, on all cores. A seed gives every method the same bench.

    `method` is one for `align`, or a function like `align`. Starts are uniform within ±`start_range` (axes,),
    if given. `fault` wraps each bench. A `knocked` bench is aligned once, for a calibration, and then given a
    new start. The result has each run's `status`, `frames`, final `state`, `estimate` and `sigma`, whether it
    ended `within` tolerance, its `true_flaws`, and its `path`: the true state at each capture, then held.
    """
    if method in ("iekf", "ukf"):  # they are scored where they end, since the paper's loop never goes back
        options = {"return_on_fault": False} | options
    method_function = partial(align, method=method) if isinstance(method, str | type) else method
    trial = partial(
        _trial, centered(model), partial(method_function, **options), flaws, start_range, fault, knocked
    )
    runs = list(map_chunks(trial, list(seeds)))
    longest = max(run.sizes["frame"] for run in runs)
    held = [run.pad(frame=(0, longest - run.sizes["frame"]), mode="edge") for run in runs]
    trials = xr.concat(held, "run", data_vars="all", coords="minimal", compat="override", join="exact")
    return trials.assign_coords(run=list(seeds), frame=np.arange(1, longest + 1))


def _trial(
    model: Model | System,
    method: Callable[..., xr.Dataset],
    flaws: str | Mapping[str, float],
    start_range: ArrayLike | None,
    fault: Callable[[Bench], Bench] | None,
    knocked: bool,
    seed: int,
) -> xr.Dataset:
    system = system_of(model)
    spread = seeded(seed, "start").uniform(-1, 1, len(system.axes))
    bench = VirtualBench(
        system, flaws, seed, None if start_range is None else spread * np.asarray(start_range)
    )
    if knocked:
        earlier = method(bench, model, seed=seed)
        method = partial(method, calibration=earlier if earlier.attrs["status"] == "aligned" else None)
        bench.restart(seed)
    recorder = TruthRecorder(bench)
    run = method(fault(recorder) if fault else recorder, model, seed=seed)
    return xr.Dataset(
        {
            "status": run.attrs["status"],
            "frames": run.sizes["frame"],
            "state": ("axis", bench.state),
            "within": is_truly_aligned(system, bench.state, bench.flaws),
            "estimate": ("axis", run["estimate"].values[-1]),
            "sigma": ("axis", run["sigma"].values[-1]),
            "true_flaws": ("optical_flaw", bench.flaws),
            "path": (("frame", "axis"), np.array(recorder.states)),
        },
        coords={"axis": list(system.axes), "optical_flaw": list(flaw_names(system))},
    )
