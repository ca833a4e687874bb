"""The filters on a plant that is the measurement function itself, with no frames, and their consistency."""

from collections.abc import Mapping, Sequence

import numpy as np
import xarray as xr
from scipy.special import chdtri

from alignlib.arrays import Array, seeded
from alignlib.paper.control import diverged_axes, first_guess, starts_feedback
from alignlib.paper.dataset import random_states
from alignlib.paper.filters import FILTERS, OwnFilter, filter_update
from alignlib.paper.kalman import Estimate, predict
from alignlib.paper.model import Model
from alignlib.runtime.parallel import map_chunks

_CHUNK = 100  # runs, which are filtered at once


def simulate_runs(
    model: Model,
    seeds: range,
    noise: Array,
    plant_noise: Array,
    probes: int,
    steps: int,
    slip_cap: float = 0.0,
    loops: Sequence[str] = ("open", "feedback"),
    feedback: str = "halfway",
    own_filters: Mapping[str, OwnFilter] | None = None,
) -> xr.Dataset:
    """One run of each filter in each loop, for each seed. A seed gives all the same start, probes and noise.

    The plant returns h(x) plus noise of covariance `plant_noise`, and the filter takes R to be `noise`.
    The model's `q_scale` and `r_scale` change only the filter, and `slip_cap` (see `System.slip_sigma`)
    only the plant. `own_filters`, by name, join the paper's two.

    The "open" loop only probes. The other commands u = -x̂ after step `probes`, or sooner if the rule
    `feedback` says so. The result, over (filter, run, loop, step), has each axis's `state`, `estimate` and
    `sigma`, with `nis`, `nees` and `is_feedback`.
    """
    system, filters = model.system, {name: name for name in FILTERS} | dict(own_filters or {})

    def draws(seed: int) -> Array:
        """For each step: a place to probe, a slip in units of its σ, and the measurement's noise."""
        probe_rng, slip_rng, noise_rng = seeded(seed, "simulation").spawn(3)
        places = random_states(system, steps, probe_rng) / 2
        errors = noise_rng.normal(size=(steps, len(noise))) @ np.linalg.cholesky(plant_noise).T
        return np.hstack([places, slip_rng.normal(size=places.shape), errors])

    def simulate(which: str | OwnFilter, loop: str, drawn: Array) -> Array:
        """The rows (run, step, column) for the `drawn` (step, run, column) of some runs."""
        places, slips, errors = np.split(drawn, np.array([1, 2]) * len(system.axes), axis=-1)
        state, position, first = places[0], 0 * places[0], first_guess(system)  # the first place is the start
        estimate = Estimate(first.mean + position, first.root + position[..., None])
        is_feedback, sigmas, rows = np.zeros(len(state), bool), list[Array](), []
        for step in range(steps):
            if loop == "feedback":
                is_feedback |= starts_feedback(feedback, system, sigmas) | (step >= probes)
            is_lost = diverged_axes(system, estimate, position).any(axis=1, keepdims=True)
            probe = places[step] - position if step else 0 * position
            move = np.where(is_feedback[:, None], np.where(is_lost, 0, -estimate.mean), probe)
            state, position = state + move + system.slip_sigma(move, slip_cap) * slips[step], position + move
            prior = predict(estimate, move, model.move_sigma(move))
            estimate = filter_update(which, model, prior, model.predict(state) + errors[step], noise)
            sigmas.append(estimate.sigma)
            nees = np.square(np.linalg.solve(estimate.root, (estimate.mean - state)[..., None])).sum((1, 2))
            rows.append(
                np.column_stack([is_feedback, estimate.misfit, nees, state, estimate.mean, sigmas[-1]])
            )
        return np.stack(rows, axis=1)

    def chunk_of_runs(some: range) -> Array:
        drawn = np.stack([draws(seed) for seed in some], axis=1)
        return np.array([[simulate(which, loop, drawn) for loop in loops] for which in filters.values()])

    parts = map_chunks(
        chunk_of_runs, [seeds[first : first + _CHUNK] for first in range(0, len(seeds), _CHUNK)]
    )
    rows, dims = np.concatenate(list(parts), axis=2).swapaxes(1, 2), ("filter", "run", "loop", "step")
    by_axis = zip(("state", "estimate", "sigma"), np.split(rows[..., 3:], 3, axis=-1), strict=True)
    return xr.Dataset(
        {name: ((*dims, "axis"), values) for name, values in by_axis}
        | {
            "is_feedback": (dims, rows[..., 0] > 0),
            "nis": (dims, rows[..., 1]),
            "nees": (dims, rows[..., 2]),
        },
        coords={
            "filter": list(filters),
            "run": list(seeds),
            "loop": list(loops),
            "step": np.arange(1, steps + 1),
            "axis": list(system.axes),
        },
    )


def refilter(model: Model, name: str, moves: Array, measurements: Array, noise: Array) -> Estimate:
    """The last belief of the filter `name`, on a run's recorded probes and what they measured.

    `moves` (frames, axes) came before `measurements` (frames, m), which are NaN for a rejected frame.
    Probes do not depend on the filter, so this is how the run would have gone with another Q or R.
    """
    estimate = first_guess(model.system)
    for move, measured in zip(moves, measurements, strict=True):
        estimate = predict(estimate, move, model.move_sigma(move))
        if np.isfinite(measured).all():
            estimate = filter_update(name, model, estimate, measured, noise)
    return estimate


def consistency(values: Array, freedom: int) -> dict[str, float | str]:
    """A two-sided 95% test that independent `values` are χ² with `freedom`. Means are per degree."""
    low, high = chdtri(freedom * values.size, [0.975, 0.025]) / (freedom * values.size)
    mean = float(values.mean() / freedom)
    verdict = "too cautious" if mean < low else "consistent" if mean <= high else "overconfident"
    return {"mean": mean, "low": low, "high": high, "verdict": verdict}
