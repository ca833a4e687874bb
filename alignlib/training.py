"""Training: the steps of notebooks 01 to 03 in one call."""

import numpy as np
import xarray as xr
from threadpoolctl import threadpool_limits

from alignlib.arrays import seeded
from alignlib.errors import AlignError, require_type
from alignlib.model import Model, require_one_camera, require_trainable
from alignlib.optics.system import System
from alignlib.paper.dataset import (
    FULL_SCAN,
    affordable,
    framing_of,
    random_states,
    scan_states,
)
from alignlib.paper.measurement import measure_states
from alignlib.paper.modes import count_modes, kl_modes
from alignlib.paper.polynomial import evaluate_quadratic, fit_quadratic, term_names

LEAST_SCAN, MAX_FRAMES = 16, 10_000_000


def train(
    system: System,
    *,
    scan: int | None = None,
    samples: int | None = None,
    response_samples: int | None = None,
    seed: int = 0,
) -> Model:
    """Simulate `system` and learn the modes and the measurement function of the paper's filters.

    The modes come from at most `scan` frames, and h from `samples` random states. By default each follows
    from the number of axes and the cost of a frame. `response_samples` has no effect.
    """
    require_type("system", system, System, "alignlib.load_system")
    require_one_camera(system)
    require_trainable(system)
    terms, rng = len(term_names(len(system.axes))), seeded(seed, "training")
    scan = _count("scan", scan, LEAST_SCAN) or affordable(system, FULL_SCAN, least=128)
    samples = _count("samples", samples, 2 * terms) or affordable(system, 6000, least=4 * terms)
    with threadpool_limits(1):  # a threaded BLAS would make the last bits depend on the number of cores
        modes = kl_modes(system, scan_states(system, scan, seed))
        modes = modes[: count_modes(modes)]
        states = random_states(system, samples, rng)
        measured = measure_states(system, modes, states)
        coefficients = fit_quadratic(states, measured)
        errors = evaluate_quadratic(coefficients, states) - measured
        return Model(system, framing_of(system), modes, coefficients, errors.T @ errors / samples)


def fit_response(system: System, samples: int | None = None, seed: int = 0) -> xr.Dataset:
    """An empty `Model.response`, for copies of notebook 03 from 0.1.0. No method needs a response now."""
    return xr.Dataset()


def _count(name: str, value: int | None, least: int) -> int | None:
    if value is not None and not (isinstance(value, int | np.integer) and least <= value <= MAX_FRAMES):
        raise AlignError(f"{name} is {value!r}; give a whole number of frames from {least} to {MAX_FRAMES:,}")
    return value
