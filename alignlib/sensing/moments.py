"""A spot's position, size and shape as Gauss-Hermite moments, for a spot of any profile.

The weight is an elliptical Gaussian that follows the spot, so a pattern that stretches with the spot keeps
its higher moments. It is wider than the spot: plain moments obey ray optics whatever the beam's blemishes
are, and fine fringes cancel in them. Each number is in pixels, which makes it nearly linear in one
aberration: size in defocus, stretch in astigmatism, order 3 in coma.
"""

import math
from dataclasses import dataclass, replace
from functools import cache

import numpy as np
from numpy.typing import ArrayLike

from alignlib.arrays import Array
from alignlib.errors import AlignError
from alignlib.optics.diffraction import render_windows
from alignlib.optics.paraxial import spot_radii_mm, spot_radius_mm
from alignlib.optics.sampling import checked_wavefront, choose_sampling, covering, has_hard_edge
from alignlib.optics.spectrum import Sampling
from alignlib.optics.system import System
from alignlib.optics.wavefront import Wavefront, wavenumber
from alignlib.sensing.frame import as_frame
from alignlib.sensing.gaussian import bin_frames
from alignlib.sensing.locate import Patch, cut_patch
from alignlib.sensing.pixels import light_of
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
    **{f"h{n - down}{down}": {(n - down, down): 1} for n in range(4, ORDER + 1) for down in range(n + 1)},
}
NAMES = tuple(_SUMS)
POSITION, SIZE, STRETCH, COMA = slice(0, 2), 2, slice(3, 5), slice(5, 7)
WIDTHS, SIGNALS, HIGH_ORDERS = slice(2, 5), slice(0, 7), slice(7, None)  # misalignment hardly moves the last
POWERS = np.array([next(iter(row)) for row in _SUMS.values()])  # a moment mirrors as x and y to these powers
_WEIGHTS = np.array([[row.get(at, 0) for at in np.ndindex(ORDER + 1, ORDER + 1)] for row in _SUMS.values()])
_TO_MATRIX = np.array([[1.0, 0, 0, 1], [1, 0, 0, -1], [0, 1, 1, 0]])  # from the size and the two stretches
_NORMS = np.sqrt([math.factorial(n) for n in range(ORDER + 1)])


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
    return moments_of_light(system, above_background(light_of(patch.counts)), patch.origin)


def above_background(light: Array) -> Array:
    """`light` [row, column] less the plane through its borders."""
    return light - _background(light).astype(light.dtype)


def moments_of_light(system: System, light: Array, origin: tuple[int, int]) -> Reading:
    """The same for a patch's light above its background, whose first column and row are `origin`."""
    values, cell = _of_image(light, nominal_size(system), least_size(system))
    # Either can only overstate the noise: the camera's gain may be a default, and fringes look like grain.
    grain = np.pad(np.diff(np.diff(light, 2, axis=0), 2, axis=1) ** 2 / 36, 1)
    noise = _noise(light, np.array([system.camera.variance(light.clip(0)), grain]), values, cell).min(axis=0)
    center, size = values[POSITION], values[SIZE]
    room = min(center.min(), (np.array(light.shape[::-1]) - 1 - center).min()) / size
    values[POSITION] += origin - system.camera.axis_xy
    # Light lost past the sensor's edge spoils every moment.
    cut = min(light.shape) < patch_size(system)
    return Reading(values, np.hypot(noise, cut * 3 * size * np.exp(-(max(room, 0) ** 2) / 2)))


def plain_moments(system: System, counts: Array) -> Array:
    """The moments (NAMES,) of a patch's counts, from its first pixel and with no estimate of their noise."""
    return _of_image(counts - _background(counts), nominal_size(system), least_size(system))[0]


def moments_near(light: Array, center: Array, size: float) -> Array:
    """The moments (NAMES,) of `light` [row, column], for a spot near `center` whose σ is about `size`."""
    xy, (cells,) = _cells(light[None], 1)
    return moments_of(xy, cells, center, size)


def noise_of_moments(light: Array, variance: Array, moments: Array) -> Array:
    """The 1σ (NAMES,) of those `moments`, for pixels with this `variance` [row, column]."""
    return np.asarray(_noise(light, variance[None], moments, 1)[0])


def field_response(points: Array, share: Array, fields: Array) -> Array:
    """What moving rays by each of `fields` (n, 2, rays) adds to the moments (n, NAMES) of a round spot.

    The rays land at `points` (rays, 2), with these shares of the light.
    """
    spread = float(np.sqrt(share @ (points**2).sum(axis=1)))

    def moments(shift: Array) -> Array:
        return moments_of(points.T + shift, share, np.zeros(2), spread, 1e-12)

    return np.array([moments(1e-4 * field) - moments(-1e-4 * field) for field in fields]) / 2e-4


def predict_moments(system: System, states: Array, flaws: Array | None = None) -> Array:
    """The noise-free moments (n, NAMES) for `states` (n, axes), by diffraction."""
    spots, stride, corners = modelled_spots(system, states, flaws)
    moments = stride * np.array([moments for _, moments in spots])
    moments[:, POSITION] += corners
    return moments


def modelled_spots(
    system: System, states: Array, flaws: Array | None
) -> tuple[list[tuple[Array, Array]], int, Array]:
    """Each state's light and its moments, on every `stride`th pixel. Then that stride, and where (n, 2) the
    first of those pixels lies from the reference pixel.
    """
    sampling, size, least = choose_sampling(system), nominal_size(system), least_size(system)
    wave = checked_wavefront(system, states, sampling, flaws)
    stride = max(1, int(min(_finest_mm(system, sampling, wave) / system.camera.pixel_mm, least / 4)))
    coarse = replace(system, camera=replace(system.camera, pixel_um=stride * system.camera.pixel_um))
    sampling = replace(sampling, window=round(patch_size(system) / stride))
    if not sampling.is_debye:  # nor do they feel the finest fringes of an edge
        sampling = replace(sampling, grid=256)
    sampling = covering(coarse, sampling, states, flaws, 0, wave)
    frames, centers = render_windows(coarse, states, sampling, flaws, traced=wave)
    spots = [
        (light, _of_image(light, size / stride, least / stride)[0]) for light in map(above_background, frames)
    ]
    return spots, stride, centers / system.camera.pixel_mm - stride * (sampling.window - 1) / 2


def _finest_mm(system: System, sampling: Sampling, wave: Wavefront) -> float:
    """The widest spacing of samples that keeps the moments of these spots."""
    fringe = np.pi / (wavenumber(system) * sampling.half_angle)  # the finest that the beam can make
    if has_hard_edge(system):
        return float(fringe)
    # A Gaussian beam makes none that matter. Three samples in its narrowest σ are then plenty.
    is_bright = np.hypot(*sampling.beam_xy.T) < 2
    radii = np.linalg.svd(wave.offset_mm[..., is_bright] @ np.linalg.pinv(sampling.beam_xy[is_bright]).T)[1]
    return float(max(fringe, radii.min() / 2 / 3))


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
    powers = (1j * k[:, :, None] / _SHARPER**0.5) ** np.arange(ORDER + 1)[:, None] / _NORMS[:, None]
    products = (powers[:, 0, :, None] * powers[:, 1, None]).reshape(len(moments), -1, len(waves))
    fading = (k**2).sum(axis=1, keepdims=True) / -2
    response = _WEIGHTS @ products * moments[:, SIZE, None, None] * np.exp(fading / _SHARPER)
    response[:, POSITION] = 1j * (widths @ k) * np.exp(fading / _SHARPER)
    return response


def patch_of(system: System, frame: ArrayLike) -> Patch:
    """The patch about the spot on a frame, [row, column]. Raises NoSpotError if it is blank."""
    return cut_patch(frame_of(system, frame), patch_size(system))


def frame_of(system: System, frame: ArrayLike) -> Array:
    """The counts of a frame from this system's camera. It must be whole, unless the reference is unknown."""
    frame = as_frame(frame)
    if frame.shape != system.camera.shape and system.camera.reference != "unknown":
        raise AlignError(
            f"the frame has shape {frame.shape}, but the system's camera.shape is {system.camera.shape} "
            "(rows, columns); give a whole frame, neither binned nor transposed, or correct the system file"
        )
    return frame


def patch_size(system: System) -> int:
    """The side in pixels of the patch that is kept of each frame: the window, with room for flaws."""
    return round(1.3 * choose_sampling(system).window)


@cache
def typical_noise(system: System) -> Array:
    """The noise (NAMES,) of an aligned spot that peaks at half of 16 bits."""
    aligned = np.zeros((1, len(system.axes)))
    light = render_windows(system, aligned, choose_sampling(system))[0][0]
    light *= 2.0**15 / light.max()
    found = _of_image(light, nominal_size(system), least_size(system))
    return _noise(light, system.camera.variance(light)[None], *found)[0]


def nominal_size(system: System) -> float:
    """The working spot's standard deviation in pixels."""
    return spot_radius_mm(system) / system.camera.pixel_mm / 2


def least_size(system: System) -> float:
    """The same in its narrow direction."""
    return float(spot_radii_mm(system)[0] / system.camera.pixel_mm / 2)


def _background(light: Array) -> Array:
    """The plane through the four borders' levels, each the mean of its middle half."""
    border = max(light.shape) // 16 + 1
    sides = light[:, :border], light[:, -border:], light[:border], light[-border:]
    # Averaged across first: the middle half of coarsely quantized counts would be biased.
    ranked = [np.sort(side.mean(axis=across)) for side, across in zip(sides, (1, 1, 0, 0), strict=True)]
    left, right, top, bottom = (float(side[len(side) // 4 : -len(side) // 4].mean()) for side in ranked)
    down, across = (
        np.linspace(-0.5, 0.5, side, dtype=np.float32) * (side - 1) / (side - border) for side in light.shape
    )
    return np.add.outer((bottom - top) * down + (left + right + top + bottom) / 4, (right - left) * across)


def _of_image(light: Array, size: float, least: float) -> tuple[Array, int]:
    """The moments of a spot near the middle of `light`, and the side of the cells summed for them.

    Its standard deviation in pixels is about `size` in the mean, and `least` in its narrow direction.
    """
    cell = max(1, int(least / 5))
    xy, (cells,) = _cells(light[None], cell)
    values = moments_of(xy, cells, (np.array(light.shape[::-1]) - 1) / 2, size)
    if cell > 1 and values[SIZE] < size / 2:
        return _of_image(light, values[SIZE], least * values[SIZE] / size)
    values[SIZE] -= (cell**2 - 1) / 24 / values[SIZE]  # the cells' own width
    values[STRETCH] *= 1 + (cell**2 - 1) / 24 / values[SIZE] ** 2
    return values, cell


def _cells(images: Array, cell: int) -> tuple[Array, Array]:
    """The centers (2, n) of square cells, as (x, y) in pixels, and each image's mean (images, n) in them."""
    means = bin_frames(images, cell) if cell > 1 else images
    xy = (np.indices(means.shape[1:], np.float32)[::-1].reshape(2, -1) + 0.5) * cell - 0.5
    return xy, means.reshape(len(images), -1).astype(np.float32)


def _influence(xy: Array, light: Array, moments: Array) -> Array:
    """What a unit of light at each point adds to each number, (NAMES, n), for a spot with these `moments`."""
    unit, weight = _weights(xy, light, moments[POSITION], width_matrix(moments))
    across, down = _hermite(unit)
    influence = moments[SIZE] * _WEIGHTS @ (across[:, None] * (down * weight)).reshape(-1, len(light))
    influence[POSITION] = _SHARPER * (xy - moments[POSITION, None]) * weight
    return influence


def _weights(xy: Array, light: Array, center: Array, widths: Array) -> tuple[Array, Array]:
    """Each point's offset (2, n) in the spot's widths, and its weight (n,), under which the light sums to 1.

    Both have the precision of `xy`. Single is enough for a frame, and much quicker.
    """
    unit = np.linalg.inv(widths).astype(xy.dtype) @ (xy - center.astype(xy.dtype)[:, None])
    weight = np.exp(np.maximum((unit[0] ** 2 + unit[1] ** 2) * (-0.5 / _WIDER**2), -50))
    if (total := weight @ light) <= 0:  # no spot here
        total = 1e-9 * (weight @ np.abs(light)) or 1.0
    return unit, weight / total


def _hermite(unit: Array) -> Array:
    """The polynomials (2, orders, n) along x and y, at offsets (2, n) in the spot's widths."""
    polynomials = np.ones((2, ORDER + 1, unit.shape[1]), unit.dtype)
    polynomials[:, 1] = x = _SHARPER**0.5 * unit
    for n in range(1, ORDER):  # the recurrence of the normalized polynomials
        polynomials[:, n + 1] = (x * polynomials[:, n] - n**0.5 * polynomials[:, n - 1]) / (n + 1) ** 0.5
    return polynomials


def _noise(light: Array, variances: Array, moments: Array, cell: int) -> Array:
    """The moments' noise (k, NAMES) for each of the pixels' `variances` (k, rows, columns)."""
    xy, cells = _cells(np.concatenate([light[None], variances]), cell)
    return np.sqrt(cells[1:] @ _influence(xy, cells[0], moments).T ** 2) / cell
