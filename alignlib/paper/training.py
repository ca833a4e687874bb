"""Training: the steps of notebooks 01 to 03 in one call."""

from threadpoolctl import threadpool_limits

from alignlib.arrays import seeded
from alignlib.errors import require_type, require_whole
from alignlib.optics.system import System
from alignlib.paper.dataset import FULL_SCAN, affordable, framing_of, random_states, scan_states
from alignlib.paper.model import Model, require_axes, require_one_camera, require_scales
from alignlib.paper.modes import count_modes, kl_modes, measure_states, require_mode_count
from alignlib.paper.polynomial import evaluate_polynomial, fit_polynomial, term_names
from alignlib.paper.regressor import Regressor, require_regressor, with_regressor

LEAST_SCAN, MAX_FRAMES = 16, 10_000_000


def train(
    system: System,
    *,
    scan: int | None = None,
    samples: int | None = None,
    seed: int = 0,
    subframe: int = 0,
    modes: int = 0,
    degree: int = 2,
    q_scale: float = 1.0,
    r_scale: float = 1.0,
    regressor: Regressor | None = None,
) -> Model:
    """Simulate `system` and learn the modes and the measurement function of the paper's filters.

    The modes come from at most `scan` frames, and h from `samples` random states. By default each follows
    from the number of axes and the cost of a frame.

    The rest are the paper's choices: a subframe's side in pixels and the number of modes (0 for what suits
    the system), the degree of h, and factors on the Q and R that the filters assume. A `regressor`, which is
    any object with `fit` and `predict` as in scikit-learn, takes the place of the polynomial.
    """
    require_type("system", system, System, "alignlib.load_system")
    require_one_camera(system)
    require_axes(system)
    require_mode_count(modes)
    require_scales(q_scale=q_scale, r_scale=r_scale)
    if regressor is not None:
        require_regressor(regressor)
    framing = framing_of(system, subframe)
    terms, rng = len(term_names(len(system.axes), degree)), seeded(seed, "training")
    if scan is None:
        scan = affordable(system, FULL_SCAN, least=128)
    if samples is None:
        samples = affordable(system, max(6000, 2 * terms), least=4 * terms)
    require_whole("scan", scan, LEAST_SCAN, MAX_FRAMES, " frames")
    require_whole("samples", samples, 2 * terms, MAX_FRAMES, " frames")
    with threadpool_limits(1):  # a threaded BLAS would make the last bits depend on the number of cores
        found = kl_modes(system, scan_states(system, scan, seed), framing)
        basis = found[: count_modes(found, modes)]
        states = random_states(system, samples, rng)
        measured = measure_states(system, basis, states, framing)
        coefficients = fit_polynomial(states, measured, degree)
        errors = evaluate_polynomial(coefficients, states) - measured
        covariance = errors.T @ errors / samples
    model = Model(system, framing, basis, coefficients, covariance, q_scale=q_scale, r_scale=r_scale)
    return model if regressor is None else with_regressor(model, regressor, states, measured)
