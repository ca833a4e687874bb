"""A smooth spot from a few samples across it, which is several times faster than computing each pixel."""

from collections.abc import Callable, Iterable
from functools import lru_cache
from itertools import compress

import numpy as np

from alignlib.arrays import Array
from alignlib.optics.focus import radius_px
from alignlib.optics.fourier import fill_intensities
from alignlib.optics.sampling import has_hard_edge
from alignlib.optics.spectrum import centered
from alignlib.optics.system import System

_SAMPLES = 7  # in the aligned spot's radius. A Gaussian of two thirds that size still has enough
_ORDER = 8  # of the differences that pick out what is nearly too fine for the samples
_ROUGHEST = 5e-4  # of the peak. Cutting off the beam's faint wings already makes fringes of half that


def smooth_stride(system: System) -> float:
    """The pixels from one sample to the next; 0 if the spot is small, or has the fringes of an edge."""
    if system.sees_star or has_hard_edge(system) or radius_px(system) < 2 * _SAMPLES:
        return 0.0
    return radius_px(system) / _SAMPLES


def fill_smooth(
    frames: Array,
    spectra: Callable[[], Iterable[Array]],
    kernels: Callable[[int, float], Array],
    stride: float,
) -> None:
    """As `fill_intensities`. `kernels(count, stride)` are for `count` points, `stride` pixels apart.

    A spot whose samples show any fine detail is computed at every pixel after all.
    """
    to_pixels, to_detail = _matrices(frames.shape[1], stride)
    samples = np.empty((len(frames), *2 * [len(to_detail)]), np.float32)
    fill_intensities(samples, spectra(), kernels(len(to_detail), stride))
    np.matmul(to_pixels @ samples, to_pixels.T, out=frames)
    detail = abs(np.array([samples, samples.mT]) @ to_detail).max(axis=(0, 2, 3))
    is_rough = detail > _ROUGHEST * samples.max(axis=(1, 2))
    if is_rough.any():
        fill_intensities(
            compress(frames, is_rough), compress(spectra(), is_rough), kernels(frames.shape[1], 1)
        )


@lru_cache(maxsize=8)
def _matrices(window: int, stride: float) -> tuple[Array, Array]:
    """From a row of samples to the pixels (window, samples), and to the amplitude of its finest ripple.

    Both take it to be dark past the window, so a spot that overfills the window counts as rough.
    """
    count = 2 * int(window / stride / 2 + 1)
    to_pixels = np.sinc(np.subtract.outer(centered(window, 1 / stride), centered(count, 1))) / stride
    to_detail = np.diff(np.eye(count, count + _ORDER, _ORDER // 2), _ORDER) / 2**_ORDER
    return to_pixels.astype(np.float32), to_detail.astype(np.float32)
