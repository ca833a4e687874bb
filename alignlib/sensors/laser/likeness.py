"""Hold a laser's frames against the model's picture: their size, their shape, and what is left over.

The limits lie between what simulated and real laser beams show, and what wrong frames do.
"""

from contextlib import suppress
from functools import cache

import numpy as np

from alignlib.arrays import Array
from alignlib.errors import AlignError
from alignlib.optics.flaws import flaw_names, flaw_vector
from alignlib.optics.paraxial import working_state
from alignlib.optics.system import System
from alignlib.sensing.fitted import modelled_spots
from alignlib.sensing.misfit import misplaced_light
from alignlib.sensing.moments import COMA, POSITION, SIGNALS, SIZE, Reading, width_matrix
from alignlib.sensors.laser.thumbnail import CORE, thumbnail
from alignlib.sensors.ray_model import ray_model
from alignlib.sensors.spot import ORDINARY_FLAWS
from alignlib.verdict import Finding, Remark

_MOST_LEFT = 0.17  # share of the light
_LEFT_BY_NOISE = 7.5  # times the relative noise of the spot's size
_MOST_RATIO = 1.5  # of two sizes, or of a spot's length to its width beyond the model's. Binning gives 2
_MOST_SKEW = 0.2  # of the spot's size, in its coma
_ORDINARY = 3.0  # σ within which a flaw may excuse the spot's size


def objection_to_frame(view: System, reading: Reading, image: Array) -> Remark:
    """Why no state of the model could make the thumbnail `image`, which gave this reading; or nothing."""
    allowed = _MOST_LEFT + _LEFT_BY_NOISE * reading.noise[SIZE] / reading.values[SIZE]
    share = misplaced_light(image[CORE], _usual_core(view))
    if share > allowed:
        with suppress(AlignError):  # a hard edge's rings, coma and a clipping aperture depend on the state
            likeliest = _core_at(view, _likeliest_point(view, reading.values))
            share = min(share, misplaced_light(image[CORE], likeliest))
    return Finding("unlike the picture", camera=view.camera.label, share=share) if share > allowed else ""


def objection_to_run(view: System, values: Array, points: Array) -> Remark:
    """How most of the readings `values` (n, names) differ grossly from the model at `points`; or nothing."""
    limits = _ordinary_limits(view)
    expected, camera = ray_model(view)(points.clip(-limits, limits)), view.camera.label
    is_known = np.isfinite(values + expected).all(axis=1)
    if not is_known.any():
        return ""
    seen, expected = values[is_known], expected[is_known]
    ratios = np.linalg.svdvals(np.linalg.pinv(width_matrix(expected)) @ width_matrix(seen))
    long, short = np.median(ratios, axis=0).tolist()
    skew, size = np.median((seen - expected)[:, COMA] / seen[:, [SIZE]], axis=0), (long * short) ** 0.5
    if np.linalg.norm(skew) > _MOST_SKEW:
        return Finding("lopsided spot", camera=camera)
    if long > _MOST_RATIO * short:
        return Finding("spot out of round", camera=camera, ratio=long / short)
    if not 1 / _MOST_RATIO < size < _MOST_RATIO:
        return Finding("spot of wrong size", camera=camera, ratio=size)
    return ""


@cache
def _ordinary_limits(view: System) -> Array:
    """On each variable of a point. The flaws that could excuse a spot's shape are held at zero."""
    sizes = flaw_vector(view, {**ORDINARY_FLAWS, "ellipticity": 0, "astigmatism": 0})
    sizes[flaw_vector(view, {"pivot": 1}) > 0] = np.inf
    # A focus axis takes up the error in the place of one camera, but not of a second.
    sizes[flaw_names(view).index("camera.offset_z")] = ORDINARY_FLAWS["offset_z"]
    return np.append(np.full(len(view.axes), np.inf), _ORDINARY * sizes)


def _working_point(view: System) -> Array:
    return np.append(working_state(view), flaw_vector(view, {}))


@cache
def _usual_core(view: System) -> Array:
    return _core_at(view, _working_point(view))


def _core_at(view: System, point: Array) -> Array:
    """Of the model's thumbnail."""
    (spot,), _, _ = modelled_spots(view, *ray_model(view).states_and_flaws(point[None]))
    return thumbnail(*spot)[CORE]


def _likeliest_point(view: System, values: Array) -> Array:
    """The state and the flaws that best explain one frame's moments, by a few Gauss-Newton steps."""
    rays, prior = ray_model(view), np.append(2 * view.half_ranges, flaw_vector(view, ORDINARY_FLAWS))
    noise = np.full(SIGNALS.stop, values[SIZE] / 50)  # about what a beam's blemishes add
    if view.reference == "unknown":
        noise[POSITION] = np.inf

    point, free = _working_point(view), np.flatnonzero(prior)
    for _ in range(5):
        (predicted,), (slopes,) = map(np.nan_to_num, rays.with_slopes(point[None], free))
        jacobian = slopes[SIGNALS] * prior[free] / noise[:, None]
        target = (values - predicted + slopes @ point[free])[SIGNALS] / noise
        weights = np.linalg.solve(jacobian @ jacobian.T + np.eye(len(noise)), target)
        point[free] = prior[free] * (weights @ jacobian)
    return point
