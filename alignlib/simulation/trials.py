"""Many alignments of simulated benches, scored against the truth, which no method sees."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import xarray as xr

from alignlib.control.loop import align
from alignlib.optics.flaws import flaw_names
from alignlib.optics.system import System
from alignlib.paper.model import Model, system_of, with_system
from alignlib.paper.runs import stack
from alignlib.runtime.parallel import map_chunks
from alignlib.simulation.bench import VirtualBench
from alignlib.simulation.flaw_sizes import Flaws
from alignlib.simulation.scoring import is_truly_aligned
from alignlib.simulation.truth import TruthRecorder


def run_trials(
    model: Model | System,
    seeds: Sequence[int],
    method: str | type | Callable[..., xr.Dataset] = "active",
    flaws: Flaws = "rough",
    **options: Any,
) -> xr.Dataset:
    """One alignment for each seed, on all cores. A seed gives every method the same bench.

    `method` is one for `align`, or a function like `align`, and `options` go to it. The result has each run's
    `status`, `frames`, final `state`, `estimate` and `sigma`, whether it ended `within` tolerance, its
    `true_flaws`, and its `path`: the true state at each capture, then held.
    """
    if method in ("iekf", "ukf"):  # they are scored where they end, since the paper's loop never goes back
        options.setdefault("return_on_fault", False)
    aligner = partial(align, method=method) if isinstance(method, str | type) else method
    system = system_of(model).centered()
    model = with_system(model, system)

    def trial(seed: int) -> xr.Dataset:
        bench = VirtualBench(system, flaws, seed)
        recorder = TruthRecorder(bench)
        run = aligner(recorder, model, seed=seed, **options)
        return xr.Dataset(
            {
                "status": run.attrs["status"],
                "frames": run.sizes["frame"],
                "state": ("axis", bench.state),
                "within": is_truly_aligned(system, bench.state, bench.flaws),
                "estimate": ("axis", run["estimate"].values[-1]),
                "sigma": ("axis", run["sigma"].values[-1]),
                "true_flaws": ("optical_flaw", bench.flaws),
                "path": (("frame", "axis"), recorder.states),
            }
        )

    trials = stack(list(map_chunks(trial, seeds)), "run")
    return trials.assign_coords(
        run=list(seeds), axis=list(system.axes), optical_flaw=list(flaw_names(system))
    )
