"""The filters on a plant that is the measurement function itself, with no frames, and their consistency."""

from functools import partial

import numpy as np
import xarray as xr
from scipy.stats import chi2

from alignlib.arrays import Array, seeded
from alignlib.control.kalman import predict
from alignlib.control.paper_method import diverged_axes, filter_update, first_guess, random_probe
from alignlib.parallel import map_chunks
from alignlib.sensing.model import Model

FILTERS = ("iekf", "ukf")
_CHUNK = 10  # runs


def simulate_runs(
    model: Model,
    seeds: range,
    noise: Array,
    plant_noise: Array,
    steps: int,
    feedback_after: int | None = None,
) -> xr.Dataset:
    """One run of each filter for each seed. A seed gives both the same start, probes and noise.

    The plant returns h(x) plus noise of covariance `plant_noise`, and the filter takes R to be `noise`.
    Moves are random up to step `feedback_after`, and u = -x̂ from there. The result, over (filter, run,
    step), has each axis's `state`, `estimate` and `sigma`, and the χ² statistics `nis` and `nees`.
    """
    one_run = partial(_run, model, noise, plant_noise, steps, feedback_after or steps)
    parts = map_chunks(
        lambda chunk: np.array([[one_run(name, seed) for seed in chunk] for name in FILTERS]),
        [seeds[first : first + _CHUNK] for first in range(0, len(seeds), _CHUNK)],
    )
    rows, dims = np.concatenate(list(parts), axis=1), ("filter", "run", "step")
    by_axis = zip(("state", "estimate", "sigma"), np.split(rows[..., 2:], 3, axis=-1), strict=True)
    return xr.Dataset(
        {name: ((*dims, "axis"), values) for name, values in by_axis}
        | {"nis": (dims, rows[..., 0]), "nees": (dims, rows[..., 1])},
        coords={
            "filter": list(FILTERS),
            "run": list(seeds),
            "step": np.arange(1, steps + 1),
            "axis": list(model.system.axes),
        },
    )


def consistency(values: Array, freedom: int, level: float = 0.95) -> dict[str, float | str]:
    """A two-sided test that independent `values` are χ² with `freedom`. Means are per degree of freedom."""
    low, high = np.array(chi2.interval(level, freedom * values.size)) / (freedom * values.size)
    mean = float(values.mean() / freedom)
    verdict = "too cautious" if mean < low else "consistent" if mean <= high else "overconfident"
    return {"mean": mean, "low": low, "high": high, "verdict": verdict}


def _run(
    model: Model, noise: Array, plant_noise: Array, steps: int, probes: int, name: str, seed: int
) -> Array:
    system, rows = model.system, []
    probe_rng, rng = seeded(seed, "simulation").spawn(2)
    noise_root = np.linalg.cholesky(plant_noise)
    state, estimate = random_probe(system, rng), first_guess(system)
    move = position = np.zeros_like(state)
    for step in range(1, steps + 1):
        move_sigma = system.move_noise * (move != 0)
        state, position = state + move + move_sigma * rng.normal(size=len(state)), position + move
        measured = model.predict(state)[0] + noise_root @ rng.normal(size=len(noise))
        estimate = filter_update(name, model, predict(estimate, move, move_sigma), measured, noise)
        nees = np.sum(np.linalg.solve(estimate.root, estimate.mean - state) ** 2)
        rows.append(np.concatenate([[estimate.misfit, nees], state, estimate.mean, estimate.sigma]))
        if step < probes:
            move = random_probe(system, probe_rng) - position
        else:
            move = -estimate.mean * (not diverged_axes(system, estimate, position).any())
    return np.array(rows)
