"""Hold a laser's frames against the model's picture: their size, their shape, and what is left over.

The limits lie between what simulated and real laser beams show, and what wrong frames do. docs/method.md
has those figures.
"""

from contextlib import suppress
from functools import cache

import numpy as np

from alignlib.arrays import Array
from alignlib.errors import AlignError
from alignlib.optics.flaws import flaw_vector
from alignlib.optics.paraxial import working_state
from alignlib.optics.system import System
from alignlib.sensing.moments import COMA, POSITION, SIGNALS, SIZE, modelled_spots, width_matrix
from alignlib.sensors.laser.portrait import leftover, portrait
from alignlib.sensors.ray_model import ray_model
from alignlib.sensors.sensor import Reading
from alignlib.sensors.spot import ORDINARY_FLAWS

_MOST_LEFT = 0.17  # share of the light
_LEFT_BY_NOISE = 7.5  # times the relative noise of the spot's size
_MOST_RATIO = 1.5  # of two sizes, or of a spot's length to its width beyond the model's. Binning gives 2
_MOST_SKEW = 0.2  # of the spot's size, in its coma
_ORDINARY = 3.0  # σ within which a flaw may excuse the spot's size


def objection_to_frame(view: System, reading: Reading, image: Array) -> str:
    """Why no state of the model could make the portrait `image`, which gave this reading; or nothing."""
    allowed = _MOST_LEFT + _LEFT_BY_NOISE * reading.noise[SIZE] / reading.values[SIZE]
    if (left := leftover(image, _usual_portrait(view))) <= allowed:
        return ""
    with suppress(AlignError):  # a hard edge's rings, coma and a clipping aperture depend on the state
        left = min(left, leftover(image, _portrait_at(view, _likeliest_point(view, reading.values))))
    if left <= allowed:
        return ""
    return (
        f"The spot on {view.camera.label} is unlike the model's picture: {left:.0%} of its light lies "
        "elsewhere. Look for a second beam, for a pattern or a chart, or for something that clips the beam, "
        "and check source.profile."
    )


def objection_to_run(system: System, values: Array, points: Array) -> str:
    """How most of the readings `values` (n, names) differ grossly from the model at `points`; or nothing."""
    ordinary = points.clip(-_ordinary_limits(system), _ordinary_limits(system))
    expected = ray_model(system)(ordinary)
    is_known = np.isfinite(values + expected).all(axis=1)
    if is_known.any() and (words := _difference(values[is_known], expected[is_known])):
        return f"The spot on {system.camera.label} is {words}"
    return ""


@cache
def _ordinary_limits(system: System) -> Array:
    """On a point (variables,). The flaws that could excuse a spot's shape are held at zero."""
    sizes = _ORDINARY * flaw_vector(system, {**ORDINARY_FLAWS, "ellipticity": 0, "astigmatism": 0})
    is_pivot = flaw_vector(system, {"pivot": 1}) > 0
    return np.append(np.full(len(system.axes), np.inf), np.where(is_pivot, np.inf, sizes))


def _difference(seen: Array, expected: Array) -> str:
    """Between one camera's moments (n, NAMES)."""
    ratios = np.linalg.svd(np.linalg.pinv(width_matrix(expected)) @ width_matrix(seen), compute_uv=False)
    long, short = np.median(ratios, axis=0)
    skews = (seen[:, COMA] - expected[:, COMA]) / seen[:, [SIZE]]
    if np.linalg.norm(np.median(skews, axis=0)) > _MOST_SKEW:
        return "far more lopsided than the model's. Look for something that clips or blocks the beam."
    if long > _MOST_RATIO * short:
        return (
            f"{long / short:.1f} times further out of round than the model's. Look for a second beam beside "
            "it, or for something that clips it. If the beam is elliptical, give both of its diameters."
        )
    if not 1 / _MOST_RATIO < (size := np.sqrt(long * short)) < _MOST_RATIO:
        return (
            f"{size:.2g} times the size of the model's. Check for binning, and check the camera's pixel_um, "
            "the distances in gap_mm and the beam's diameter."
        )
    return ""


@cache
def _usual_portrait(view: System) -> Array:
    return _portrait_at(view, np.append(working_state(view), flaw_vector(view, {})))


def _portrait_at(view: System, point: Array) -> Array:
    (light, moments), *_ = modelled_spots(view, *ray_model(view).states_and_flaws(point[None]))[0]
    return portrait(light, moments[POSITION], width_matrix(moments))


def _likeliest_point(view: System, values: Array) -> Array:
    """The state and the flaws that best explain one frame's moments, by a few Gauss-Newton steps."""
    rays, prior = ray_model(view), np.append(2 * view.half_ranges, flaw_vector(view, ORDINARY_FLAWS))
    noise = np.full(SIGNALS.stop, values[SIZE] / 50)  # about what a beam's blemishes add
    noise[POSITION] = np.inf if view.reference == "unknown" else noise[POSITION]
    point, free = np.append(working_state(view), flaw_vector(view, {})), np.flatnonzero(prior)
    for _ in range(5):
        (predicted,), (slopes,) = map(np.nan_to_num, rays.with_slopes(point[None], free))
        jacobian = slopes[SIGNALS] * prior[free] / noise[:, None]
        target = (values - predicted + slopes @ point[free])[SIGNALS] / noise
        weights = np.linalg.solve(jacobian @ jacobian.T + np.eye(len(noise)), target)
        point[free] = prior[free] * (weights @ jacobian)
    return point
