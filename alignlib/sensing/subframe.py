"""Subframes centered on the spot to a fraction of a pixel, the same way in training and on a bench."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg.blas import saxpy

from alignlib.arrays import Array, quantile
from alignlib.sensing.gaussian import bin_frames, fit_gaussians, gaussian_image

MAX_SIDE = 256  # a larger window is binned
_MAX_MISFIT = 0.05


@dataclass(frozen=True)
class Framing:
    """How a system's frames become subframes."""

    window: int  # pixels along a side of the square in which the spot's center is found
    gaussian: bool  # the center is the Gaussian fit's; otherwise the centroid
    subframe: int = 0  # pixels along a side of what is cut about that center; 0 for the whole window
    most_side: int = MAX_SIDE

    @property
    def binning(self) -> int:
        return -(-self.window // self.most_side)

    @property
    def side(self) -> int:
        """Of a subframe, after binning."""
        return (self.subframe or self.window) // self.binning

    @property
    def width(self) -> int:
        """Of a subframe, in the camera's pixels. What lies beyond the window is filled with background."""
        return self.side * self.binning


def choose_framing(aligned: Array) -> Framing:
    """The framing for a system whose aligned, noise-free window is `aligned`.

    A Gaussian fitted to a disc or a doughnut spills over the window, and its center then depends on
    where the window was cut. Such spots are centered on their centroid.
    """
    misfit = aligned - gaussian_image(fit_gaussians(aligned[None])[0], aligned.shape)
    return Framing(len(aligned), bool(misfit.std() < _MAX_MISFIT * aligned.std()))


def center_frames(windows: Array, framing: Framing, out: Array | None = None) -> tuple[Array, Array]:
    """Mean-subtracted subframes, float32 (n, side, side), of windows (n, window, window).

    Also each spot's center (n, 2), as (x, y) in pixels from the middle of its window.
    The subframes are put in `out`, if that is given.
    """
    centers = spot_centers(windows, framing, np.full(2, (framing.window - 1) / 2))
    subframes = np.empty((len(windows), framing.side, framing.side), np.float32) if out is None else out
    for subframe, window, center in zip(subframes, windows, centers, strict=True):
        image = resample(window, center, framing.width)
        if framing.binning > 1:
            image = bin_frames(image[None], framing.binning)[0]
        subframe[:] = image
        subframe -= np.einsum("ij->i", subframe).sum() / subframe.size
    return subframes, centers - (framing.window - 1) / 2


def spot_centers(images: Array, framing: Framing, rough: Array) -> Array:
    """The center (n, 2), as (x, y) in pixels, of the spot that each image has near `rough`."""
    if framing.gaussian:
        return fit_gaussians(images)[:, 2:4]
    return np.array([centroid(image, rough, 0.47 * framing.window) for image in images])


def centroid(image: Array, start: Array, reach: float) -> Array:
    """The point (x, y) about which the light within `reach` pixels balances.

    The aperture has a soft edge and follows the result, so a pedestal does not pull on it.
    """
    light, center = image - edge_level(image), start
    for _ in range(20):
        x, y = np.arange(image.shape[1]) - center[0], np.arange(image.shape[0]) - center[1]
        across, down = (np.sin(np.pi / 2 * (8 - 8 * abs(u) / reach).clip(0, 1)) ** 2 for u in (x, y))
        sums = np.array([down, down * y], light.dtype) @ light @ np.array([across, across * x], light.dtype).T
        if sums[0, 0] <= 0:
            break
        step = np.array([sums[0, 1], sums[1, 0]]) / sums[0, 0]
        center = center + step
        if abs(step).max() < 1e-3:
            break
    return center


def edge_level(image: Array) -> float:
    """The background: the median of the outermost pixels."""
    return quantile(np.concatenate([image[0], image[-1], image[:, 0], image[:, -1]]), 0.5)


def padded_crop(image: Array, first: Array, size: int) -> Array:
    """`size` x `size` pixels from `first` (column, row); those beyond the image get its background."""
    (left, top), (column, row) = np.maximum([first, -first], 0).tolist()
    part = image[top:, left:][: max(size - row, 0), : max(size - column, 0)]
    if part.shape == (size, size):
        return part.astype(np.float32)
    out, bottom, right = np.empty((size, size), np.float32), row + part.shape[0], column + part.shape[1]
    out[:row] = out[bottom:] = out[:, :column] = out[:, right:] = edge_level(image)
    out[row:bottom, column:right] = part
    return out


def resample(image: Array, center: Array, size: int) -> Array:
    """`size` x `size` pixels whose middle is exactly `center` (x, y), by cubic interpolation."""
    first, fraction = np.divmod(center - (size - 1) / 2, 1)
    source = padded_crop(image, first.astype(int) - 1, size + 3)
    rows = _interpolate(source.ravel(), size + 3, float(fraction[1]))
    return _interpolate(rows, 1, float(fraction[0])).reshape(source.shape)[:size, :size]


def _interpolate(flat: Array, stride: int, t: float) -> Array:
    """Lagrange's cubic through each pixel and the next three, `stride` apart, at `t` past the second."""
    a, b, c, d = t + 1, t, t - 1, t - 2
    out = -b * c * d / 6 * flat
    for tap, weight in enumerate([a * c * d / 2, -a * b * d / 2, a * b * c / 6], 1):
        out = saxpy(flat, out, n=flat.size - tap * stride, a=weight, offx=tap * stride)
    return out
