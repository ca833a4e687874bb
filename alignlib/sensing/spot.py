"""The spot on a real camera's frame: where it is, its size, and whether to trust it."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from alignlib.arrays import Array
from alignlib.errors import NoSpotError
from alignlib.sensing.gaussian import bin_frames, fit_gaussians
from alignlib.sensing.locate import crop, locate_spot
from alignlib.sensing.pixels import as_frame, is_saturated, remove_hot_pixels
from alignlib.sensing.subframe import centroid, edge_level


@dataclass(frozen=True)
class Spot:
    """The Gaussian that fits a spot best. Lengths are in pixels and levels in counts.

    For a doughnut, the center is its centroid and the widths are its RMS widths along x and y.
    """

    background: float
    amplitude: float
    x: float  # column, from 0
    y: float  # row, from 0
    major: float  # σ along the long axis: half the 1/e² radius
    minor: float
    angle: float  # radians; the long axis points along (cos, -sin) in (x, y)
    saturated: bool
    cut_by_edge: bool  # the 1/e² ellipse leaves the frame


def fit_spot(frame: ArrayLike) -> Spot:
    """Find and fit the main spot of a frame, [row, column]. Raises NoSpotError if there is none."""
    frame = as_frame(frame)
    center, width = locate_spot(frame)
    patch = crop(frame, center, np.ceil(8 * width).astype(int) + 16)
    light = remove_hot_pixels(patch.counts)
    light -= _ramp(light, center - patch.origin, width)
    background, amplitude, x, y, major, minor, angle = map(float, _fit(light, center - patch.origin, width))
    if minor > max(frame.shape) / 2:
        raise NoSpotError("no spot: the frame shows only a glow that is wider than the sensor")
    x, y = x + patch.origin[0], y + patch.origin[1]
    cos, sin = np.cos(angle), np.sin(angle)
    reach = 2 * np.hypot([major * cos, major * sin], [minor * sin, minor * cos])
    room = np.minimum([x + 0.5, y + 0.5], [frame.shape[1] - 0.5 - x, frame.shape[0] - 0.5 - y])
    flags = is_saturated(patch.counts), bool((reach > room).any())
    return Spot(background, amplitude, x, y, major, minor, angle, *flags)


def _fit(light: Array, center: Array, width: Array) -> Array:
    """The Gaussian's parameters or, as no Gaussian fits a doughnut, its centroid and RMS widths."""
    binning = max(1, int(width.min() / 4))
    cells, background = bin_frames(light[None], binning)[0], edge_level(light)
    middle = cells[tuple((center[::-1] // binning).astype(int).clip(0, np.array(cells.shape) - 1))]
    height = cells.max() - background
    if middle - background > height / 2 or width.min() < 3:
        return np.asarray(fit_gaussians(light[None])[0])
    sizes, angle = 0.68 * np.sort(width)[::-1], np.pi / 2 * (width[1] > width[0])
    return np.array([background, height, *centroid(light, center, 2 * width.max()), *sizes, angle])


def _ramp(light: Array, center: Array, width: Array) -> Array:
    """The background's slope about the spot, by least absolute deviation so that ghosts hardly move it."""
    binning = max(1, min(light.shape) // 24)
    cells = bin_frames(light[None], binning)[0]
    offsets = (np.indices(cells.shape)[::-1].reshape(2, -1).T + 0.5) * binning - 0.5 - center
    dark = np.linalg.norm(offsets / width, axis=1) > 3.5
    if dark.mean() < 0.2:
        return np.zeros(())
    design, values = np.column_stack([offsets, np.ones(cells.size)])[dark], cells.ravel()[dark]
    least_misfit = 1e-4 * np.ptp(cells) + 1e-30
    weights = np.ones_like(values)
    for _ in range(10):
        plane = np.linalg.lstsq(design * weights[:, None], values * weights)[0]
        weights = np.maximum(abs(values - design @ plane), least_misfit) ** -0.5
    rows, columns = np.ogrid[: light.shape[0], : light.shape[1]]
    return np.asarray(plane[0] * (columns - center[0]) + plane[1] * (rows - center[1]))
