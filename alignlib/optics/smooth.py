"""Smooth spots in bulk: a few samples across each are computed, and interpolation gives its pixels."""

from dataclasses import replace
from functools import lru_cache

import numpy as np

from alignlib.arrays import Array
from alignlib.optics.diffraction import render_windows
from alignlib.optics.focus import radius_px
from alignlib.optics.sampling import has_hard_edge
from alignlib.optics.spectrum import Sampling, centered
from alignlib.optics.system import System

_SAMPLES = 7  # in the aligned spot's radius. A Gaussian of half that size would still have enough
_ORDER = 8  # of the differences that pick out what is nearly too fine for the samples
_ROUGHEST = 5e-4  # of the peak. Cutting off the beam's faint wings already makes fringes of half that


def render_smooth(system: System, states: Array, sampling: Sampling) -> tuple[Array, Array]:
    """As `render_windows`, and several times faster for a Gaussian beam that no edge cuts.

    A spot whose samples show any fine detail is computed at every pixel.
    """
    stride = radius_px(system) / _SAMPLES
    if stride < 2 or not sampling.is_debye or has_hard_edge(system) or system.sees_star:
        return render_windows(system, states, sampling)
    coarse, to_pixels, to_detail = _coarse(system, sampling.window, stride)
    samples, centers = render_windows(coarse, states, replace(sampling, window=len(to_detail)))
    detail = np.maximum(*(abs(each @ to_detail).max(axis=(1, 2)) for each in (samples, samples.mT)))
    is_rough = detail > _ROUGHEST * samples.max(axis=(1, 2))
    frames = to_pixels @ samples @ to_pixels.T
    if is_rough.any():
        frames[is_rough] = render_windows(system, states[is_rough], sampling)[0]
    return frames, centers


@lru_cache(maxsize=8)
def _coarse(system: System, window: int, stride: float) -> tuple[System, Array, Array]:
    """The system with pixels `stride` times as wide, and matrices from a row of those to two others.

    One (window, samples) gives the real pixels. The other gives the amplitude of the finest ripple, with
    darkness past the window, as the interpolation supposes.
    """
    count = 2 * int(window / stride / 2 + 1)
    camera = replace(system.camera, pixel_um=stride * system.camera.pixel_um)
    to_pixels = np.sinc(np.subtract.outer(centered(window, 1 / stride), centered(count, 1))) / stride
    to_detail = np.diff(np.eye(count, count + _ORDER, _ORDER // 2), _ORDER) / 2**_ORDER
    return system.with_cameras(camera), to_pixels.astype(np.float32), to_detail.astype(np.float32)
