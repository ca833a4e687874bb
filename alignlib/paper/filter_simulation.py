"""The filters on a plant that is the measurement function itself, with no frames, and their consistency."""

import numpy as np
import xarray as xr
from scipy.special import chdtri

from alignlib.arrays import Array, seeded
from alignlib.paper.control import diverged_axes, filter_update, first_guess, random_probe
from alignlib.paper.kalman import Estimate, predict
from alignlib.paper.model import Model
from alignlib.runtime.parallel import map_chunks

FILTERS = ("iekf", "ukf")
_CHUNK = 10  # runs
_Loop = tuple[Array, Array, Estimate]  # the true state, the stages' position from the start, and the belief


def simulate_runs(
    model: Model,
    seeds: range,
    noise: Array,
    plant_noise: Array,
    probes: int,
    steps: int,
    slip_cap: float = 0.0,
) -> xr.Dataset:
    """One run of each filter for each seed. A seed gives both the same start, probes and noise.

    The plant returns h(x) plus noise of covariance `plant_noise`, and the filter takes R to be `noise`.
    The model's `q_scale` and `r_scale` change only the filter, and `slip_cap` (see `System.slip_sigma`)
    only the plant.

    After step `probes` a run forks: the open loop goes on probing, and feedback commands u = -x̂. The result,
    over (filter, run, loop, step), has each axis's `state`, `estimate` and `sigma`, and `nis` and `nees`.
    """
    system = model.system

    def one_run(name: str, seed: int) -> list[list[Array]]:
        probe_rng, slip_rng, noise_rng = seeded(seed, "simulation").spawn(3)
        start, *targets = (random_probe(system, probe_rng) for _ in range(steps))
        targets.insert(0, 0 * start)
        slips = slip_rng.normal(size=(steps, len(start)))
        errors = noise_rng.normal(size=(steps, len(noise))) @ np.linalg.cholesky(plant_noise).T

        def advance(loop: _Loop, span: range, feedback: bool) -> tuple[list[Array], _Loop]:
            (state, position, estimate), rows = loop, []
            for step in span:
                move = -estimate.mean if feedback else targets[step] - position
                if feedback and diverged_axes(system, estimate, position).any():
                    move = 0 * move
                state = state + move + system.slip_sigma(move, slip_cap) * slips[step]
                position = position + move
                prior = predict(estimate, move, model.move_sigma(move))
                estimate = filter_update(name, model, prior, model.predict(state)[0] + errors[step], noise)
                scores = np.linalg.solve(estimate.root, estimate.mean - state)
                rows.append(
                    np.concatenate([[estimate.misfit, scores @ scores], state, estimate.mean, estimate.sigma])
                )
            return rows, (state, position, estimate)

        shared, fork = advance((start, targets[0], first_guess(system)), range(probes), False)
        return [shared + advance(fork, range(probes, steps), feedback)[0] for feedback in (False, True)]

    parts = map_chunks(
        lambda chunk: np.array([[one_run(name, seed) for seed in chunk] for name in FILTERS]),
        [seeds[first : first + _CHUNK] for first in range(0, len(seeds), _CHUNK)],
    )
    rows, dims = np.concatenate(list(parts), axis=1), ("filter", "run", "loop", "step")
    by_axis = zip(("state", "estimate", "sigma"), np.split(rows[..., 2:], 3, axis=-1), strict=True)
    return xr.Dataset(
        {name: ((*dims, "axis"), values) for name, values in by_axis}
        | {"nis": (dims, rows[..., 0]), "nees": (dims, rows[..., 1])},
        coords={
            "filter": list(FILTERS),
            "run": list(seeds),
            "loop": ["open", "feedback"],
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
