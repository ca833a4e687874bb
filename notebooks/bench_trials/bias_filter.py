"""The paper's IEKF at its best: y = h(x) + b + r, with a bias state b and noise tuned to a kind of bench."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from functools import partial
from typing import NamedTuple

import numpy as np
import scipy.linalg
import xarray as xr

from alignlib.arrays import Array, seeded
from alignlib.control.loop import Bench
from alignlib.errors import NoSpotError
from alignlib.paper.control import MAX_REACH, first_guess
from alignlib.paper.kalman import Estimate, iekf_update, predict
from alignlib.paper.model import Model
from alignlib.runtime.parallel import map_chunks
from alignlib.simulation.bench import VirtualBench

_STATES = 12  # on each bench that the errors are taken from
_FEEDBACK = 2  # frames at the end; more would let the estimate drift


class ModelErrors(NamedTuple):
    """How y - h(x) behaves on a kind of bench."""

    bias: Array  # (measurements, measurements) the mean square of a bench's own mean
    noise: Array  # the covariance about that mean
    gain: float  # RMS error of the stages' gains


def model_errors(model: Model, seeds: Sequence[int], flaws: str | Mapping[str, float]) -> ModelErrors:
    """From the true states of the benches with these `seeds`, which must not be those that are scored."""
    residuals, gains = zip(*map_chunks(partial(_residuals, model, flaws), seeds), strict=True)
    means = np.array([each.mean(axis=0) for each in residuals])
    scatter = np.vstack([each - each.mean(axis=0) for each in residuals])
    return ModelErrors(means.T @ means / len(means), np.cov(scatter.T), float(np.std(gains)))


def filter_with_bias(
    bench: Bench,
    model: Model,
    errors: ModelErrors,
    seed: int = 0,
    max_frames: int = 50,
    inflation: float = 1.0,
    stride: float = 0.5,
) -> xr.Dataset:
    """Probe at random within `stride` half ranges of home, then go there. `inflation` multiplies R."""
    system, rng = model.system, seeded(seed, "method")
    axes, ranges, biases = len(system.axes), system.half_ranges, len(errors.bias)
    root = np.linalg.cholesky(errors.bias + errors.noise / _STATES)
    belief = Estimate(np.zeros(axes + biases), scipy.linalg.block_diag(first_guess(system).root, root))
    beliefs: list[tuple[Array, Array]] = []

    def h(states: Array) -> Array:
        return model.predict(states[:, :axes]) + states[:, axes:]

    def jacobian(state: Array) -> Array:
        return np.hstack([model.jacobian(state[:axes]), np.eye(biases)])

    for frames_left in range(max_frames, 0, -1):
        if beliefs:
            target = stride * ranges * rng.uniform(-1, 1, axes) * (frames_left > _FEEDBACK)
            move = target - belief.mean[:axes].clip(-MAX_REACH * ranges, MAX_REACH * ranges)
            bench.move(move)
            sigma = np.hypot(system.move_noise, errors.gain * move)
            belief = predict(belief, np.pad(move, (0, biases)), np.pad(sigma, (0, biases)))
        with suppress(NoSpotError):
            belief = iekf_update(
                belief, model.measure(bench.capture()), inflation * errors.noise, h, jacobian
            )
        beliefs.append((belief.mean[:axes], belief.sigma[:axes]))
    estimates, sigmas = ((("frame", "axis"), np.array(each)) for each in zip(*beliefs, strict=True))
    return xr.Dataset({"estimate": estimates, "sigma": sigmas}, attrs={"status": "no claim"})


def _residuals(model: Model, flaws: str | Mapping[str, float], seed: int) -> tuple[Array, Array]:
    bench, ranges = VirtualBench(model.system, flaws, seed), model.system.half_ranges
    residuals = []
    for state in seeded(seed, "training").uniform(-0.75, 0.75, (_STATES, len(ranges))) * ranges:
        bench.state = state
        with suppress(NoSpotError):
            residuals.append(model.measure(bench.capture()) - model.predict(state)[0])
    return np.array(residuals), bench.gains
