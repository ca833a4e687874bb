"""Choose the window and the grid from the system, and refuse systems that the model does not fit."""

import math
from dataclasses import replace
from functools import cache

import numpy as np

from alignlib.arrays import Array
from alignlib.errors import AlignError
from alignlib.optics.spectrum import AngleFit, Sampling
from alignlib.optics.system import System
from alignlib.optics.wavefront import (
    GAUSSIAN_EDGE,
    Wavefront,
    clear_radii,
    log_amplitude,
    ring_points,
    sample_wavefront,
    wavenumber,
    weighted_points,
)

MAX_SIDE = 1536  # of the window and of the grid
MAX_SINE = 0.5  # of a ray's angle from the central one; scalar theory fails beyond it
MIN_SPOT_PIXELS = 5.0  # radius
_FAINT = 2.2  # beam radii at which a Gaussian has fallen to 6e-5 of its peak


@cache
def choose_sampling(system: System) -> Sampling:
    """The sampling that serves the whole training range."""
    _check_validity(system)
    signs = np.random.default_rng(0).choice([-1.0, 1.0], (64, len(system.axes)))
    corners = np.vstack([np.zeros(len(system.axes)), signs * system.half_ranges])
    window = (3.0 if has_hard_edge(system) else 6.0) * spot_radius_mm(system) / system.camera.pixel_mm
    base = Sampling(_round_up(window, 10), grid=128, half_angle=0.0, edge=_edge(system, corners), degree=6)
    sampling = covering(system, base, corners)
    for degree in (6, 8, 10, 12):
        if _fit_error(system, corners, replace(sampling, degree=degree)) < 2e-3:
            return replace(sampling, degree=degree)
    raise AlignError(
        f"{system.name}: the wavefront is too aberrated for the diffraction model; "
        "reduce source.diameter_mm or the ranges in moves"
    )


def covering(
    system: System, sampling: Sampling, states: Array, flaws: Array | None = None, room: float = 1.0
) -> Sampling:
    """`sampling`, enlarged if these states and flaws need it.

    The window grows to `room` times the width of the largest spot, so 0 keeps it as it is.
    """
    wave = checked_wavefront(system, states, sampling, flaws)
    hard, wavelength = has_hard_edge(system), 2 * np.pi / wavenumber(system)
    widest = float(np.abs(wave.angle).max())
    if widest > MAX_SINE:
        raise AlignError(
            f"{system.name}: the beam is too fast for scalar diffraction; reduce source.diameter_mm"
        )
    half_angle = sampling.half_angle
    if widest * (1.02 if hard else 0.9) > half_angle:  # a Gaussian's outermost tenth is too faint to matter
        half_angle = widest * (1.05 if hard else 0.9)

    blur = wavelength / half_angle
    radii, landing = np.linalg.norm(sampling.beam_xy[1:], axis=1), np.abs(wave.offset_mm[..., 1:])
    if hard:
        width = 2.3 * float(landing.max()) + 8 * blur
    else:
        width = math.hypot(3.5 * float((landing / radii)[..., radii < 2].max()), 4 * blur)
    window = max(sampling.window, _round_up(room * width / system.camera.pixel_mm, 10))
    # The sum repeats with this period. A hard edge throws light far, so it needs more room.
    period = max(window * system.camera.pixel_mm, width) * (3.5 if hard else 1.0)
    grid = max(sampling.grid, _round_up(2 * period / blur, 16))
    if max(window, grid) > MAX_SIDE:
        raise AlignError(
            f"{system.name}: the spot needs a window of {window} pixels and a grid of {grid}, over the limit "
            f"of {MAX_SIDE}; move the camera toward the focus (camera.gap_mm) or reduce the misalignment"
        )
    return replace(sampling, window=window, grid=grid, half_angle=half_angle)


def checked_wavefront(system: System, states: Array, sampling: Sampling, flaws: Array | None) -> Wavefront:
    """The wavefront at the sampling's rays, all of which must arrive."""
    wave = sample_wavefront(system, states, sampling.beam_xy, flaws)
    if (lost := ~np.isfinite(wave.phase).all(axis=1)).any():
        raise AlignError(
            f"{system.name}: rays miss a surface or are totally reflected at the state "
            f"{np.round(states[lost][0], 3).tolist()}; reduce the misalignment or source.diameter_mm"
        )
    return wave


@cache
def spot_radius_mm(system: System) -> float:
    """Twice the aligned spot's standard deviation: a Gaussian's 1/e² radius, or a disc's radius."""
    points, share = weighted_points(system)
    wave = sample_wavefront(system, np.zeros((1, len(system.axes))), points)
    geometric, angle = (
        np.sqrt(2 * (part[0] ** 2).sum(axis=0) @ share) for part in (wave.offset_mm, wave.angle)
    )
    return math.hypot(geometric, 2 / (wavenumber(system) * max(angle, 1e-12)))


def require_resolved_spot(system: System) -> None:
    """Refuse a spot too small to show its shape."""
    if (pixels := spot_radius_mm(system) / system.camera.pixel_mm) < MIN_SPOT_PIXELS:
        raise AlignError(
            f"{system.name}: the spot's radius is {pixels:.1f} pixels, too small to show its shape (at least "
            f"{MIN_SPOT_PIXELS:g} are needed); move the camera away from the focus (camera.gap_mm)"
        )


def fresnel_number(system: System) -> float:
    """The beam's Fresnel number a² / λL, where L runs from the source plane to the front focal plane.

    The model treats the beam as rays over that distance. Its phase error is about 1 / πN radians.
    """
    aligned, step = np.zeros((1, len(system.axes))), 1e-3
    points = ring_points(np.array([step]), 1)
    lean_x, lean_y = system.source.field_deg
    leaning = replace(system, source=replace(system.source, field_deg=(lean_x + step, lean_y)))
    straight, leant = (
        sample_wavefront(each, aligned, points).rays.direction[0, 0] for each in (system, leaning)
    )
    per_radius, per_radian = (straight[1] - straight[0]) / step, (leant[0] - straight[0]) / np.radians(step)
    lit = min(1.0, clear_radii(system)[1])
    area = wavenumber(system) * system.source.diameter_mm * lit**2 / (4 * np.pi)
    return float(area * abs(per_radius) / max(abs(per_radian), 1e-12))


def _check_validity(system: System) -> None:
    inner, outer = clear_radii(system)
    if inner >= outer:
        raise AlignError(f"{system.name}: an obstruction blocks all the light; reduce its obstruction_mm")
    needed = 10 if has_hard_edge(system) else 1
    if (number := fresnel_number(system)) < needed:
        raise AlignError(
            f"{system.name}: the diffraction model needs a beam that comes to a focus, and this one is too "
            f"nearly collimated (Fresnel number {number:.2g}, needed {needed}); "
            "widen source.diameter_mm or add a focusing lens before the camera"
        )


def has_hard_edge(system: System) -> bool:
    """Whether an aperture or a shadow cuts the beam where it is bright, which puts fringes in the spot."""
    inner, outer = clear_radii(system)
    return inner > 0 or outer < _FAINT


def _edge(system: System, corners: Array) -> float:
    """Rays must reach the beam's edge, or past an aperture that cuts it wherever that aperture moves."""
    full, clear = GAUSSIAN_EDGE if system.source.profile == "gaussian" else 1.0, clear_radii(system)[1]
    rays = sample_wavefront(system, corners, ring_points(np.array([0.01]), 1)).rays
    surfaces = [surface for element in system.elements for surface in element.surfaces]
    passing = [
        (surface.diameter_mm / 2 + np.linalg.norm(xy[..., 0], axis=1))
        / np.maximum(np.linalg.norm(xy[..., 1] - xy[..., 0], axis=1) / 0.01, 1e-12)
        for surface, xy in zip(surfaces, rays.footprints, strict=True)
    ]
    return min(full, 1.1 * max(clear, float(np.nan_to_num(np.min(passing, axis=0)).max())))


def _fit_error(system: System, states: Array, sampling: Sampling) -> float:
    """The worst error of the phase polynomial at its rays, weighted by amplitude, in radians."""
    wave = checked_wavefront(system, states, sampling, None)
    fit = AngleFit(wave, sampling)
    area = fit.area_ratio(sampling.beam_xy)
    if (area * area[:, :1] <= 0).any():  # two parts of the beam leave in one direction
        return np.inf
    strength = log_amplitude(system.source, sampling.beam_xy)
    error = fit.at_rays(fit.through(wave.phase[:, None]))[:, 0] - wave.phase
    return float(np.abs(error * np.exp(strength - strength.max())).max())


def _round_up(value: float, step: int) -> int:
    return step * math.ceil(value / step)
