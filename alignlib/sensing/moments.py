"""A spot's position, size and shape as Gauss-Hermite moments, for a spot of any profile.

The weight is an elliptical Gaussian that follows the spot, so a pattern that stretches with the spot keeps
its higher moments. It is wider than the spot: plain moments obey ray optics whatever the beam's blemishes
are, and fine fringes cancel in them. Each number is in pixels, which makes it nearly linear in one
aberration: size in defocus, stretch in astigmatism, order 3 in coma.
"""

from dataclasses import dataclass

import numpy as np
from numpy.polynomial.polynomial import polyvander

from alignlib.arrays import Array
from alignlib.optics.paraxial import spot_radii_mm, spot_radius_mm
from alignlib.optics.system import System
from alignlib.sensing.gaussian import bin_frames
from alignlib.sensing.locate import Patch
from alignlib.sensing.patch import patch_size
from alignlib.verdict import Remark

ORDER = 4
_WIDER = 2.0  # the weight's width, in widths of the spot
_SHARPER = 1 + _WIDER**-2  # a Gaussian spot's variance, over that of the weighted spot
_ROOT = 0.75**0.5
# Each number as a sum of moments {(order in x, order in y): weight}, for a small change of the spot.
_SUMS: dict[str, dict[tuple[int, int], float]] = {
    "x": {(1, 0): _SHARPER**0.5},
    "y": {(0, 1): _SHARPER**0.5},
    "size": {(2, 0): _SHARPER / 8**0.5, (0, 2): _SHARPER / 8**0.5},
    "stretch_0": {(2, 0): _SHARPER / 8**0.5, (0, 2): -_SHARPER / 8**0.5},
    "stretch_45": {(1, 1): _SHARPER / 2},
    "coma_x": {(3, 0): _ROOT, (1, 2): 0.5},
    "coma_y": {(0, 3): _ROOT, (2, 1): 0.5},
    "trefoil_0": {(3, 0): 0.5, (1, 2): -_ROOT},
    "trefoil_30": {(0, 3): 0.5, (2, 1): -_ROOT},
    **{f"h{4 - down}{down}": {(4 - down, down): 1} for down in range(5)},
}
NAMES = tuple(_SUMS)
POSITION, SIZE, STRETCH, COMA = slice(0, 2), 2, slice(3, 5), slice(5, 7)
WIDTHS, SIGNALS = slice(2, 5), slice(0, 7)  # misalignment hardly moves the moments past the SIGNALS
POWERS = np.array([next(iter(row)) for row in _SUMS.values()])  # a moment mirrors as x and y to these powers
_WEIGHTS = np.array([[row.get(at, 0) for at in np.ndindex(ORDER + 1, ORDER + 1)] for row in _SUMS.values()])
_TO_MATRIX = np.array([[1.0, 0, 0, 1], [1, 0, 0, -1], [0, 1, 1, 0]])  # from the size and the two stretches
_NORMS = np.sqrt([1, 1, 2, 6, 24])  # of the factorials, up to ORDER


@dataclass(frozen=True)
class Reading:
    """One frame's numbers. A spot's are in the order of NAMES, with x and y from the reference pixel."""

    values: Array
    noise: Array  # 1σ, from shot and read noise
    objection: Remark = ""  # how the frame is unlike any that the model can make
    remark: Remark = ""  # what was set aside to measure it, such as a ghost or a bad column
    correlation: Array | None = None  # (values, values) of the noise, unless each value's is independent


def measure_moments(system: System, patch: Patch) -> Reading:
    """The moments of the spot in a patch of a camera's frame."""
    return moments_of_light(system, above_background(patch.light), patch.origin)


def above_background(light: Array) -> Array:
    """`light` [row, column] less the plane through its borders' levels, each the mean of its middle half.

    This is part of the moments' definition: `fit_background` would move stored readings by up to 3σ.
    """
    border = max(light.shape) // 16 + 1
    sides = light[:, :border], light[:, -border:], light[:border], light[-border:]
    # Averaged across first: the middle half of coarsely quantized counts would be biased.
    ranked = [np.sort(side.mean(axis=across)) for side, across in zip(sides, (1, 1, 0, 0), strict=True)]
    left, right, top, bottom = (float(side[len(side) // 4 : -len(side) // 4].mean()) for side in ranked)
    down, across = (
        np.linspace(-0.5, 0.5, side, dtype=np.float32) * (side - 1) / (side - border) for side in light.shape
    )
    plane = np.add.outer((bottom - top) * down + (left + right + top + bottom) / 4, (right - left) * across)
    return light - plane


def moments_of_light(system: System, light: Array, origin: tuple[int, int]) -> Reading:
    """The same for a patch's light above its background, whose first column and row are `origin`."""
    values = moments_of_spot(light, *spot_sizes(system))
    # Either can only overstate the noise: the camera's gain may be a default, and fringes look like grain.
    grain = np.pad(np.diff(np.diff(light, 2, axis=0), 2, axis=1) ** 2 / 36, 1)
    noise = noise_of_moments(light, values, system.camera.variance(light.clip(0)), grain)
    if min(light.shape) < patch_size(system):
        noise = np.hypot(noise, noise_from_edge(light.shape, values))
    values[POSITION] += origin - system.camera.axis_xy
    return Reading(values, noise)


def moments_of_spot(light: Array, size: float, least: float) -> Array:
    """The moments (NAMES,) of a spot near the middle of `light`, from its first pixel.

    Its standard deviation in pixels is about `size` in the mean, and `least` in its narrow direction.
    """
    cell = max(1, int(least / 5))
    values = moments_near(light, (np.array(light.shape[::-1]) - 1) / 2, size, cell)
    if cell > 1 and values[SIZE] < size / 2:
        return moments_of_spot(light, values[SIZE], least * values[SIZE] / size)
    return values


def moments_near(light: Array, center: Array, size: float, cell: int = 1) -> Array:
    """The same for a spot near `center`. Pixels are first summed in squares that are `cell` wide."""
    xy, cells = _cells(cell, light)
    values = moments_of(xy, cells, center, size)
    values[SIZE] -= (cell**2 - 1) / 24 / values[SIZE]  # the cells' own width
    values[STRETCH] *= 1 + (cell**2 - 1) / 24 / values[SIZE] ** 2
    return values


def noise_of_moments(light: Array, moments: Array, *variances: Array) -> Array:
    """The 1σ (NAMES,) of those `moments`: the least for any of the pixels' `variances` [row, column]."""
    widths = width_matrix(moments)
    cell = max(1, round(np.linalg.eigvalsh(widths)[0] / 5))
    xy, cells, *binned = _cells(cell, light, *variances)
    unit, weight = _weights(xy, cells, moments[POSITION], widths)
    across, down = _hermite(unit)
    # What a unit of light in each cell adds to each number.
    influence = moments[SIZE] * _WEIGHTS @ (across[:, None] * (down * weight)).reshape(-1, len(cells))
    influence[POSITION] = _SHARPER * (xy - moments[POSITION, None]) * weight
    return np.sqrt(binned @ influence.T**2).min(axis=0) / cell


def noise_from_edge(shape: tuple[int, ...], moments: Array) -> float:
    """The 1σ that light which is lost past the edge of a patch of this `shape` adds to every moment."""
    room = max(distance_to_edge(shape, moments[POSITION]), 0) / moments[SIZE]
    return 3 * moments[SIZE] * np.exp(-(room**2) / 2)


def moments_of(xy: Array, light: Array, center: Array, size: float, precision: float = 1e-5) -> Array:
    """The moments (NAMES,) of `light` (n,) at the points `xy` (2, n). The search starts from a round spot."""
    widths, bounds, widest = size * np.eye(2), (xy.min(axis=1), xy.max(axis=1)), np.ptp(xy) / 2
    pace, error = 0.5, np.inf
    for _ in range(100):
        unit, weight = _weights(xy, light, center, widths)
        weighted = _SHARPER * weight * light
        shift, growth = unit @ weighted, unit * weighted @ unit.T - np.eye(2)
        before, error = error, max(np.abs(shift).max(), np.abs(growth).max())
        if error < precision:
            break
        if error > before / 2:  # a full step suits a Gaussian, but overshoots twofold on a ring
            pace = 0.4
        center = np.clip(center + widths @ shift.clip(-1, 1), *bounds)
        directions, lengths, _ = np.linalg.svd(widths + pace * _SHARPER * widths @ growth.clip(-0.4, 0.4))
        widths = directions * lengths.clip(size / 40, widest) @ directions.T
    (wide, oblique), (_, tall) = widths
    across, down = _hermite(unit)
    higher = (wide + tall) / 2 * _WEIGHTS[COMA.start :] @ (across * (weight * light) @ down.T).ravel()
    return np.array([*center, (wide + tall) / 2, (wide - tall) / 2, oblique, *higher])


def width_matrix(moments: Array) -> Array:
    """The symmetric matrices (..., 2, 2) that stretch a unit circle into the spot's 1σ ellipse."""
    return (moments[..., WIDTHS] @ _TO_MATRIX).reshape(*moments.shape[:-1], 2, 2)


def ripple_response(moments: Array, waves: Array) -> Array:
    """What a faint ripple exp(i k · (x - center)) adds to Gaussian spots with `moments` (n, NAMES).

    `waves` (m, 2) holds k in radians a pixel. The result is complex, (n, NAMES, m).
    """
    widths = width_matrix(moments)
    k = widths @ waves.T
    powers = polyvander(k / _SHARPER**0.5, ORDER).mT / _NORMS[:, None]
    products = (powers[:, 0, :, None] * powers[:, 1, None]).reshape(len(moments), -1, len(waves))
    response = _WEIGHTS @ products * moments[:, SIZE, None, None]
    response[:, POSITION] = widths @ k
    fading = np.exp((k**2).sum(axis=1, keepdims=True) / (-2 * _SHARPER))
    return response * fading * 1j ** POWERS.sum(axis=1, keepdims=True)


def distance_to_edge(shape: tuple[int, ...], places: Array) -> Array:
    """From `places` (..., 2), as x and y, to the nearest outermost pixel of a frame; negative outside it."""
    return np.minimum(places, np.array(shape[::-1]) - 1 - places).min(axis=-1)


def spot_sizes(system: System) -> tuple[float, float]:
    """The working spot's standard deviation in pixels: in the mean, and in its narrow direction."""
    pixels = 2 * system.camera.pixel_mm
    return spot_radius_mm(system) / pixels, spot_radii_mm(system)[0] / pixels


def _cells(cell: int, *images: Array) -> list[Array]:
    """The centers (2, n) of square cells, as (x, y) in pixels, and then each image's mean (n,) in them."""
    means = [bin_frames(image[None], cell)[0] if cell > 1 else image for image in images]
    xy = (np.indices(means[0].shape, np.float32)[::-1].reshape(2, -1) + 0.5) * cell - 0.5
    return [xy, *(mean.ravel().astype(np.float32) for mean in means)]


def _weights(xy: Array, light: Array, center: Array, widths: Array) -> tuple[Array, Array]:
    """Each point's offset (2, n) in the spot's widths, and its weight (n,), under which the light sums to 1.

    Both have the precision of `xy`. Single is enough for a frame, and much quicker.
    """
    unit = np.linalg.inv(widths).astype(xy.dtype) @ (xy - center.astype(xy.dtype)[:, None])
    weight = np.exp(np.maximum((unit[0] ** 2 + unit[1] ** 2) * (-0.5 / _WIDER**2), -50))
    total = weight @ light
    if total <= 0:  # no spot here
        total = 1e-9 * (weight @ np.abs(light)) or 1.0
    return unit, weight / total


def _hermite(unit: Array) -> Array:
    """The polynomials (2, orders, n) along x and y, at offsets (2, n) in the spot's widths."""
    polynomials = np.ones((2, ORDER + 1, unit.shape[1]), unit.dtype)
    polynomials[:, 1] = x = _SHARPER**0.5 * unit
    for n in range(1, ORDER):  # the recurrence of the normalized polynomials
        polynomials[:, n + 1] = (x * polynomials[:, n] - n**0.5 * polynomials[:, n - 1]) / (n + 1) ** 0.5
    return polynomials
