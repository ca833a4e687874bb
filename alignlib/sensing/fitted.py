"""The model's spots by diffraction: their moments, their noise, and their picture beside a patch."""

from dataclasses import replace
from functools import cache

import numpy as np
from scipy import ndimage

from alignlib.arrays import Array
from alignlib.optics.diffraction import render_windows
from alignlib.optics.sampling import checked_wavefront, choose_sampling, covering, has_hard_edge
from alignlib.optics.spectrum import Sampling
from alignlib.optics.system import System
from alignlib.optics.wavefront import Wavefront, wavenumber
from alignlib.sensing.locate import Patch
from alignlib.sensing.moments import POSITION, above_background, moments_of_spot, noise_of_moments, spot_sizes
from alignlib.sensing.patch import patch_size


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
    sampling, (size, least) = choose_sampling(system), spot_sizes(system)
    wave = checked_wavefront(system, states, sampling, flaws)
    stride = max(1, int(min(_finest_mm(system, sampling, wave) / system.camera.pixel_mm, least / 4)))
    coarse = _coarser(system, stride)
    sampling = replace(sampling, window=round(patch_size(system) / stride))
    if not sampling.is_debye:  # nor do they feel the finest fringes of an edge
        sampling = replace(sampling, grid=256)
    sampling = covering(coarse, sampling, states, flaws, 0, wave)
    frames, centers = render_windows(coarse, states, sampling, flaws, traced=wave)
    spots = [
        (light, moments_of_spot(light, size / stride, least / stride))
        for light in map(above_background, frames)
    ]
    return spots, stride, centers / system.camera.pixel_mm - stride * (sampling.window - 1) / 2


@cache  # a new system is slow to look up in the other caches
def _coarser(system: System, stride: int) -> System:
    return replace(system, camera=replace(system.camera, pixel_um=stride * system.camera.pixel_um))


def _finest_mm(system: System, sampling: Sampling, wave: Wavefront) -> float:
    """The widest spacing of samples that keeps the moments of these spots."""
    fringe = np.pi / (wavenumber(system) * sampling.half_angle)  # the finest that the beam can make
    if has_hard_edge(system):
        return float(fringe)
    # A Gaussian beam makes none that matter. Three samples in its narrowest σ are then plenty.
    is_bright = np.hypot(*sampling.beam_xy.T) < 2
    radii = np.linalg.svd(wave.offset_mm[..., is_bright] @ np.linalg.pinv(sampling.beam_xy[is_bright]).T)[1]
    return float(max(fringe, radii.min() / 2 / 3))


@cache
def typical_noise(system: System) -> Array:
    """The noise (NAMES,) of an aligned spot that peaks at half of 16 bits."""
    light = render_windows(system, np.zeros((1, len(system.axes))), choose_sampling(system))[0][0]
    light *= 2.0**15 / light.max()
    return noise_of_moments(light, moments_of_spot(light, *spot_sizes(system)), system.camera.variance(light))


def fitted_counts(system: System, patch: Patch, state: Array, flaws: Array) -> tuple[Patch, Array]:
    """The patch without hot pixels, and the frame at `state` with `flaws`, centered and scaled to it."""
    counts = patch.light
    sampling = covering(system, choose_sampling(system), state[None], flaws)
    (light,), _ = render_windows(system, state[None], sampling, flaws)
    measured, modelled = (
        moments_of_spot(above_background(each), *spot_sizes(system))[POSITION] for each in (counts, light)
    )
    light = ndimage.affine_transform(light, np.eye(2), (modelled - measured)[::-1], counts.shape, order=1)
    scale, background = np.polyfit(light.ravel().astype(float), counts.ravel(), 1)
    return Patch(counts, patch.origin), scale * light + background
