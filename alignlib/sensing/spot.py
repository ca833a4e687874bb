"""The spot on a real camera's frame: where it is, its size, and whether to trust it."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from alignlib.arrays import Array
from alignlib.errors import NoSpotError, enough_memory
from alignlib.sensing.background import fit_background
from alignlib.sensing.frame import as_frame
from alignlib.sensing.gaussian import bin_frames, fit_gaussians, gaussian_image
from alignlib.sensing.locate import crop, locate_spot
from alignlib.sensing.misfit import misplaced_light
from alignlib.sensing.pixels import pixel_noise
from alignlib.sensing.subframe import edge_level

_FAINTEST_GLOW = 0.1  # of the background, for light over half of the frame. A warm sensor has up to that
_MOST_MISPLACED = 0.14  # share of the light, for a spot that counts as Gaussian


@dataclass(frozen=True)
class Spot:
    """The Gaussian that fits a spot best. Lengths are in pixels and levels in counts.

    Where none fits (a doughnut, lobes, speckle, a flat top), they are the centroid and the RMS widths.
    """

    background: float
    amplitude: float
    x: float  # column, from 0
    y: float  # row, from 0
    major: float  # σ along the long axis: half the 1/e² radius
    minor: float
    angle: float  # radians; the long axis points along (cos, -sin) in (x, y)
    saturated: bool
    cut_by_edge: bool  # the 1/e² contour leaves the frame


@enough_memory("this frame")
def fit_spot(frame: ArrayLike) -> Spot:
    """Find and fit the main spot of a frame, [row, column]. Raises NoSpotError if there is none."""
    mask, frame = np.ma.getmask(frame), as_frame(frame)
    center, width, _ = locate_spot(frame)
    patch = crop(frame, center, room_for(width))
    hidden = crop(np.asarray(mask), center, room_for(width)).counts if np.ndim(mask) == 2 else np.False_
    center = center - patch.origin
    light = patch.light - _slope(patch.light, center, width)
    fitted = fit_gaussians(light[None])[0]
    for _ in range(30 if hidden.any() else 0):  # masked pixels follow the fit, and so stop pulling on it
        light[hidden] = gaussian_image(fitted, light.shape)[hidden]
        fitted = fit_gaussians(light[None])[0]
    floor, misplaced = edge_level(light), _misplaced(light, fitted, center, width)
    rims = np.array([np.sort(side)[-3] for side in (light[:, 0], light[0], light[:, -1], light[-1])])
    is_edge = [*np.equal(patch.origin, 0), *(np.add(patch.origin, light.shape[::-1]) == frame.shape[::-1])]
    is_whole = (rims[is_edge] - floor < np.exp(-2) * fitted[1]).all()
    # A Gaussian meets a flat top by sinking its background.
    is_flat_top = is_whole and misplaced > _MOST_MISPLACED / 4 and floor - fitted[0] > 0.005 * fitted[1]
    is_gaussian = misplaced < _MOST_MISPLACED and not is_flat_top
    found = fitted if is_gaussian else _moments(light, floor, center, width)
    background, amplitude, x, y, major, minor, angle = map(float, found)
    if minor > max(frame.shape) / 2:
        raise NoSpotError("no spot: the frame shows only a glow that is wider than the sensor")
    if 8 * minor > min(frame.shape) and amplitude < _FAINTEST_GLOW * background:
        raise NoSpotError("no spot: the frame shows only a faint swell of its background; check the beam")
    x, y = x + patch.origin[0], y + patch.origin[1]
    cos, sin = np.cos(angle), np.sin(angle)
    reach = 2 * np.hypot([major * cos, major * sin], [minor * sin, minor * cos])
    room = np.minimum([x + 0.5, y + 0.5], [frame.shape[1] - 0.5 - x, frame.shape[0] - 0.5 - y])
    is_cut = (reach > room).any() if is_gaussian else not is_whole
    return Spot(background, amplitude, x, y, major, minor, angle, bool(patch.is_saturated), bool(is_cut))


def room_for(width: Array) -> Array:
    """The sides (x, y) of a patch that holds a spot of this Gaussian `width`, and some background."""
    return np.ceil(8 * width).astype(int) + 16


def _slope(light: Array, center: Array, width: Array) -> Array:
    """The background about the spot, less its level under the spot. Zero if too little of it shows."""
    is_dark = _radii(light.shape, center, width) > 3.5
    if is_dark.mean() < 0.25:
        return np.zeros((), np.float32)
    plane, _ = fit_background(light, is_dark=is_dark)
    return plane - crop(plane, center, 1).counts


def _radii(shape: tuple[int, ...], center: Array, width: Array) -> Array:
    """Each pixel's distance from the spot, in its widths."""
    x, y = ((np.arange(side) - at) / size for side, at, size in zip(shape[::-1], center, width, strict=True))
    return np.sqrt(np.add.outer(y**2, x**2, dtype=np.float32))


def _misplaced(light: Array, fitted: Array, center: Array, width: Array) -> float:
    """The share of the spot's light that its Gaussian misplaces."""
    if width.min() < 2:
        return 0.0
    cell = max(1, int(width.min() / 8))
    cells, binned = bin_frames(light[None], cell)[0], fitted.copy()
    binned[2:6] = (fitted[2:6] + [0.5, 0.5, 0, 0]) / cell - [0.5, 0.5, 0, 0]
    is_near, floor = _radii(cells.shape, center / cell, width / cell) < 2.5, cells.min()
    model = gaussian_image(binned, cells.shape)
    return misplaced_light(model[is_near] - floor, cells[is_near] - floor, 0.8 * pixel_noise(light) / cell)


def _moments(light: Array, background: float, center: Array, width: Array) -> Array:
    """A Gaussian's parameters, from the light within a box of 3.5 RMS widths that follows the result."""
    covariance = np.diag(width**2)
    for _ in range(5):
        box = crop(light, center, np.ceil(7 * np.sqrt(np.diag(covariance))).astype(int))
        weights = box.counts.astype(float) - background
        x, y = (np.arange(side) + first for side, first in zip(weights.shape[::-1], box.origin, strict=True))
        sums = np.vander(y, 3, True).T @ weights @ np.vander(x, 3, True)
        if sums[0, 0] <= 0:
            break
        mean = sums[[0, 1], [1, 0]] / sums[0, 0]
        spread = sums[[[0, 1], [1, 2]], [[2, 1], [1, 0]]] / sums[0, 0] - np.outer(mean, mean)
        if np.linalg.eigvalsh(spread)[0] <= 0:  # the background is uneven
            break
        center, covariance = mean, spread
    angle = -np.arctan2(2 * covariance[0, 1], covariance[0, 0] - covariance[1, 1]) / 2
    height = bin_frames(light[None], max(1, int(width.min() / 8))).max() - background
    return np.array([background, height, *center, *np.sqrt(np.linalg.eigvalsh(covariance)[::-1]), angle])
