"""Many alignments of simulated benches, scored against the truth, which no method sees."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from alignlib.arrays import Array, seeded, significant
from alignlib.control.loop import Bench, align
from alignlib.estimation.forecast import job_forecast
from alignlib.method import Method
from alignlib.optics.flaws import flaw_names
from alignlib.optics.job import job_errors
from alignlib.optics.system import System
from alignlib.paper.model import Model, centered, system_of
from alignlib.runtime.parallel import map_chunks
from alignlib.simulation.bench import VirtualBench
from alignlib.simulation.scoring import is_truly_aligned


class TruthRecorder:
    """Passes a virtual bench's two methods on, and notes its true state at every frame."""

    def __init__(self, bench: VirtualBench) -> None:
        self._bench, self.is_centered = bench, getattr(bench, "is_centered", False)
        self.states: list[Array] = []

    def move(self, delta: Array) -> None:
        self._bench.move(delta)

    def capture(self) -> Any:
        frame = self._bench.capture()
        self.states.append(self._bench.state)
        return frame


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


def rms_error(values: xr.DataArray) -> xr.Dataset:
    """The RMS over the shift axes in µm, and over the tilt axes in degrees; NaN is never skipped."""
    is_tilt = values["axis"].str.contains(r"\.tilt_[xyz]$")
    shift, tilt = (
        np.sqrt((values**2).where(chosen, 0).sum("axis", skipna=False) / max(int(chosen.sum()), 1))
        for chosen in (~is_tilt, is_tilt)
    )
    return xr.Dataset({"shift_um": 1000 * shift, "tilt_deg": tilt})


def summarize(trials: xr.Dataset) -> dict[str, float]:
    """The true misalignment at the start and at the end over all runs, failed ones included."""
    start, end = rms_error(trials["path"].isel(frame=0)), rms_error(trials["state"])
    is_called = trials["status"] == "aligned"
    summary = {
        "runs": trials.sizes["run"],
        "within tolerance": int(trials["within"].sum()),
        "called aligned": int(is_called.sum()),
        "wrongly so": int((is_called & ~trials["within"]).sum()),
        "median frames": float(np.median(trials["frames"])),
    }
    for key, quantity in (("shift_um", "shift (µm)"), ("tilt_deg", "tilt (°)")):
        summary[f"start {quantity}"] = float(np.median(start[key]))
        for level, percent in (("median", 50), ("95%", 95), ("worst", 100)):
            summary[f"{level} {quantity}"] = float(np.percentile(end[key], percent))
    return summary


def job_table(system: System, trials: xr.Dataset, bench: str = "lab") -> pd.DataFrame:
    """The true RMS of each term of the job over all runs, with the flaws, beside what `check` predicts."""
    flaws, predicted = trials["true_flaws"].values, job_forecast(system, bench)
    before, after = (job_errors(system, s.values, flaws) for s in (trials["path"][:, 0], trials["state"]))
    table = pd.DataFrame({"before": _rms(before), "after": _rms(after), "predicted": predicted})
    return table.loc[list(predicted)].eval("ratio = after / predicted").rename_axis("term")


def _rms(errors: Mapping[str, Array]) -> dict[str, float]:
    return {term: float(np.sqrt(np.mean(values**2))) for term, values in errors.items()}


def summary_table(cases: Mapping[Any, xr.Dataset], names: Sequence[str]) -> pd.DataFrame:
    """`summarize` for each case, to two figures, which is all that a few runs can support."""
    rows = [
        {
            key: significant(value) if isinstance(value, float) else value
            for key, value in summarize(trials).items()
        }
        for trials in cases.values()
    ]
    return pd.DataFrame(rows, pd.Index(list(cases))).rename_axis(list(names))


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
