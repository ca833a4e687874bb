"""Karhunen-Loève modes: the columns of Z = VΦ, where V holds the subframes and Φ diagonalizes VᵀV.

The ratios of a subframe's weights on them, and the spot's center, are its measurements y.
"""

from functools import partial

import numpy as np
from threadpoolctl import threadpool_limits

from alignlib.arrays import Array
from alignlib.errors import require_whole
from alignlib.optics.system import System
from alignlib.paper.dataset import map_subframes
from alignlib.paper.harmonics import describe_modes, orient_modes, starts_pair
from alignlib.sensing.subframe import Framing

MAX_MODES = 12  # that are measured, unless more are asked for
_FOUND = 2 * MAX_MODES
_LOW_ORDERS = ("round", "cos 2θ", "sin 2θ", "cos 1θ", "sin 1θ")
_PILOT_FRAMES = 192
_BASIS = 48
_ROUNDING = 1e-11  # of the first eigenvalue; float32 frames hold nothing fainter


def kl_modes(system: System, states: Array, framing: Framing | None = None) -> Array:
    """The leading modes (modes, side, side) of the states' subframes, unnormalized as in the paper.

    A few hundred frames give a basis Q. One streamed pass then sums Y = VVᵀQ, and Nyström's
    VVᵀ ≈ Y (QᵀY)⁻¹ Yᵀ is exact for whatever Q comes close to. V itself is never held.
    """
    pilot = np.random.default_rng(0).permutation(states)[:_PILOT_FRAMES]
    subframes = np.concatenate(list(map_subframes(lambda frames, _: frames, system, pilot, framing=framing)))
    with threadpool_limits(1):
        basis = principal_modes(subframes.reshape(len(pilot), -1).astype(float))[:_BASIS]
    basis = (basis / np.linalg.norm(basis, axis=1, keepdims=True)).astype(np.float32)
    shape = subframes.shape[1:]
    del subframes

    def sketched(subframes: Array, centers: Array) -> tuple[Array, Array]:
        flat = subframes.reshape(len(subframes), -1)
        weights = flat @ basis.T
        return weights.T @ flat, weights.T.astype(float) @ weights

    sketch, gram = np.zeros(basis.shape), np.zeros((len(basis), len(basis)))
    for part, weights in map_subframes(sketched, system, states, "kl-modes", framing=framing):
        sketch += part
        gram += weights
    with threadpool_limits(1):
        modes = principal_modes(np.linalg.solve(np.linalg.cholesky(gram), sketch))
        return orient_modes(modes[:_FOUND].reshape(-1, *shape)).astype(np.float32)


def eigenvalues(modes: Array) -> Array:
    """The eigenvalues of the paper's S = VᵀV / (p - 1)."""
    return np.square(modes, dtype=float).sum(axis=(1, 2)) / (modes[0].size - 1)


def require_mode_count(wanted: int, found: int = _FOUND) -> None:
    """Refuse a choice of `modes` that cannot be met. One mode alone gives no ratio of weights."""
    remark = ", or 0 for as many as suit the system"
    if found < _FOUND:
        remark += " (a larger scan gives more)"
    if wanted != 0:
        require_whole("modes", wanted, 2, found, remark)


def count_modes(modes: Array, wanted: int = 0) -> int:
    """How many modes to measure: the number `wanted`, unless that is 0.

    Otherwise enough to hold the first mode of each low-order aberration (defocus, two astigmatisms and two
    comas), and every mode with a thousandth of the first's eigenvalue. That is never more than MAX_MODES,
    and never half of a pair.
    """
    require_mode_count(wanted, len(modes))
    if wanted:
        return int(wanted)
    shapes, values = describe_modes(modes[:MAX_MODES]), eigenvalues(modes[:MAX_MODES])
    low_orders = [shapes.index(shape, 1) + 1 for shape in _LOW_ORDERS if shape in shapes[1:]]
    count = max([2, int((values > 1e-3 * values[0]).sum()), *low_orders])
    if count < len(modes) and starts_pair(modes)[count - 1]:
        count += 1 if count < MAX_MODES else -1
    return min(count, len(modes))


def mode_weights(modes: Array, subframes: Array) -> Array:
    """w = Z⁺v, (n, modes). The modes are orthogonal, so each weight is one projection."""
    flat = modes.reshape(len(modes), -1)
    return subframes.reshape(len(subframes), -1) @ flat.T / np.vecdot(flat, flat).astype(float)


def measurements(modes: Array, subframes: Array, centers: Array) -> Array:
    """The paper's y, (n, modes + 1): w2 / w1, w3 / w1, ..., then Cx and Cy in mm."""
    weights = mode_weights(modes, subframes)
    return np.hstack([weights[:, 1:] / weights[:, :1], centers])


def measure_states(system: System, modes: Array, states: Array, framing: Framing | None = None) -> Array:
    """The measurements (n, modes + 1) of each state's noise-free frame. No frame is kept."""
    # Chunks this small reuse their memory, where larger ones would ask the system for new pages each time.
    parts = map_subframes(partial(measurements, modes), system, states, "measurements", 96, framing)
    return np.concatenate(list(parts))


def reconstruction_errors(modes: Array, subframes: Array) -> Array:
    """The paper's pixel error |v - Z_m w| / p, (n, modes), for m = 1, 2, ... modes.

    It divides by the number of pixels p where an RMS would divide by √p.
    """
    residuals, errors = subframes.astype(np.float32), []
    for mode, weights in zip(modes, mode_weights(modes, subframes).T, strict=True):
        for residual, weight in zip(residuals, weights, strict=True):
            residual -= float(weight) * mode
        errors.append(np.sqrt(np.einsum("nij,nij->n", residuals, residuals)) / mode.size)
    return np.transpose(errors).astype(float)


def principal_modes(rows: Array) -> Array:
    """The paper's Z for a few `rows` (n, p), strongest first."""
    values, vectors = np.linalg.eigh(rows @ rows.T)
    return vectors[:, values > _ROUNDING * values[-1]].T[::-1][:_BASIS] @ rows
