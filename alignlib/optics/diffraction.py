"""Frames, by whichever integral holds for the system.

Near a focus it is Debye's: the field on the sensor is a sum of plane waves, one for each ray.
U(x, y) = (1/λ) ∫∫ A(α, β) exp(ik(αx + βy)) dα dβ separates in x and y, which makes it matrix products.
Any other beam takes the slower Collins integral. That and a star's seeing are loaded only if they are needed.
"""

import math
from dataclasses import replace
from functools import lru_cache, partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from alignlib.arrays import Array, as_states
from alignlib.errors import AlignError, require_type
from alignlib.optics.flaws import flaw_rows
from alignlib.optics.focus import is_sharp, radius_px
from alignlib.optics.fourier import fill_intensities, half_kernels
from alignlib.optics.paraxial import paraxial
from alignlib.optics.sampling import checked_wavefront, choose_sampling, covering
from alignlib.optics.smooth import fill_smooth, smooth_stride
from alignlib.optics.spectrum import Pattern, Sampling, angular_spectra, centered
from alignlib.optics.system import System
from alignlib.optics.wavefront import Wavefront, wavenumber
from alignlib.runtime.progress import counted

MAX_RENDER_BYTES = 8 * 2**30
_CELLS_IN_A_RADIUS = 8  # of a sharp spot. Its width then errs by under 0.3%
_BATCH = 64  # states traced together; their rays then fit the cache


def render(system: System, states: ArrayLike) -> Any:
    """Noise-free frames (sample, y, x) for `states` (n, axes) in mm and degrees.

    A value is the fraction of the beam's power on a pixel. `x` and `y` are mm from the window's center,
    which follows the central ray and lies `center_x`, `center_y` mm from the reference pixel.
    Several cameras give a dict of these DataArrays, by name.
    """
    require_type("system", system, System, "alignlib.load_system")
    system.require_optics("rendering")
    return system.by_camera([_render_view(view, as_states(states, system.axes)) for view in system.views])


def _render_view(system: System, states: Array) -> Any:
    import xarray as xr  # here, since it would double the time that a worker takes to start

    sampling = choose_sampling(system)
    most = MAX_RENDER_BYTES // (4 * sampling.window**2)
    if len(states) > most:
        raise AlignError(f"{len(states):,} frames would fill the memory; render at most {most:,} at a time")
    outside = states[(abs(states) > system.half_ranges).any(axis=1)]
    if len(outside):
        sampling = covering(system, sampling, outside, room=0)
    frames, centers = render_windows(system, states, sampling)
    offsets = centered(sampling.window, system.camera.pixel_mm)
    mm = {"units": "mm"}
    return xr.DataArray(
        frames,
        dims=("sample", "y", "x"),
        coords={
            "y": ("y", offsets, mm),
            "x": ("x", offsets, mm),
            "center_x": ("sample", centers[:, 0], mm),
            "center_y": ("sample", centers[:, 1], mm),
        },
        name="intensity",
        attrs={"units": "1", "long_name": "fraction of the beam's power"},
    )


def render_windows(
    system: System,
    states: Array,
    sampling: Sampling,
    flaws: Array | None = None,
    on_pixels: bool = False,
    pattern: Pattern | None = None,
    seeing: float = 1.0,
    traced: Wavefront | None = None,
    interpolate: bool = False,
) -> tuple[Array, Array]:
    """Frames, float32 (n, window, window), and their centers (n, 2) in mm from the reference pixel.

    Each window is centered on its central ray or, with `on_pixels`, on the nearest pixels of the sensor.
    Those pixels integrate the light of a sharp focus, which is otherwise sampled at their centers.
    A star's blur is `seeing` times the system's own. A few states may come already `traced`.
    With `interpolate`, a smooth spot is computed from a few samples, to under a thousandth of its peak.
    """
    flaws = flaw_rows(system, flaws, len(states))
    camera, k = system.camera, wavenumber(system)
    frames = np.empty((len(states), sampling.window, sampling.window), np.float32)
    cells = _cells_in_a_pixel(system, sampling, on_pixels)
    side = cells * sampling.window
    stride = smooth_stride(system) if interpolate and pattern is None else 0.0

    def kernels(count: int, apart: float) -> Array:
        return window_kernels(replace(sampling, window=count), k, apart * camera.pixel_mm)

    centers = np.empty((len(states), 2))
    size = _BATCH if sampling.is_debye and cells == 1 else 4
    if traced:
        size = len(states)
    for start in counted(range(0, len(states), size), "batch"):
        batch = slice(start, start + size)
        wave = traced or checked_wavefront(system, states[batch], sampling, flaws[batch])
        centers[batch] = wave.rays.position[..., 0]
        corner = window_origin(system, sampling.window, centers[batch])
        nudges = (corner.round() - corner) * camera.pixel_mm if on_pixels else np.zeros_like(corner)
        centers[batch] += nudges
        light = frames[batch] if cells == 1 else np.empty((len(nudges), side, side), np.float32)
        if sampling.is_debye:
            if on_pixels:
                wave = replace(wave, phase=wave.phase + k * (nudges[..., None] * wave.angle).sum(axis=1))
            spectra = partial(angular_spectra, system, wave, sampling, pattern=pattern)
            if stride:
                fill_smooth(light, spectra, kernels, stride)
            else:
                fill_intensities(light, spectra(), kernels(side, 1 / cells))
        else:
            from alignlib.optics.collins import fill_collins

            near = paraxial(system, states[batch], flaws[batch])
            fine = system.with_cameras(replace(camera, pixel_um=camera.pixel_um / cells))
            fill_collins(light, fine, wave, near, replace(sampling, window=side), nudges, pattern)
        if system.sees_star:
            from alignlib.optics.seeing import blurred, seeing_mm

            light = blurred(light, seeing * seeing_mm(system) / camera.pixel_mm * cells)
        if system.sees_star or cells > 1:
            frames[batch] = light.reshape(len(light), sampling.window, cells, -1, cells).sum(axis=(2, 4))
    return frames, centers


def _cells_in_a_pixel(system: System, sampling: Sampling, on_pixels: bool) -> int:
    """Along one side. A pixel's light is the sum over its cells, and a large spot needs only one."""
    if system.sees_star:  # seeing would turn fringes that are finer than a pixel into false broad ones
        return math.ceil(system.camera.pixel_mm * wavenumber(system) * sampling.half_angle / np.pi)
    return math.ceil(_CELLS_IN_A_RADIUS / max(radius_px(system), 1)) if on_pixels and is_sharp(system) else 1


def window_origin(system: System, window: int, centers: Array) -> Array:
    """The sensor column and row (n, 2) of the first pixel of windows centered at `centers` in mm."""
    return centers / system.camera.pixel_mm + system.camera.axis_xy - (window - 1) / 2


@lru_cache(maxsize=8)
def window_kernels(sampling: Sampling, k: float, pixel_mm: float) -> Array:
    """One dimension of the sum, scaled so that power is kept."""
    frequencies = k * sampling.half_angle * sampling.nodes
    scale = np.sqrt(k * sampling.half_angle * pixel_mm / (2 * np.pi)) * 2 / sampling.grid
    return half_kernels(np.outer(centered(sampling.window, pixel_mm), frequencies), scale)
