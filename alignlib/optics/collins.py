"""Frames by the Collins integral, which holds for any beam: collimated or focused, round or not.

With the matrices of `paraxial`, U(x) ∝ ∫∫ f(u) exp(i uᵀB⁻¹(A u / 2 - x)) du, where the pupil's field f holds
what the exact rays add to the paraxial ones. On a grid in B⁻ᵀu that separates into matrix products.

Free space takes f to another pupil plane Z by one multiplication of its spectrum, and B becomes B - A Z.
So each aperture cuts the beam in its own plane, and a camera too near for the integral is seen from further.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.linalg import inv, norm, solve
from scipy.fft import fft2, fftfreq, ifft2

from alignlib.arrays import Array
from alignlib.optics.fourier import fill_intensities, half_kernels
from alignlib.optics.paraxial import Paraxial
from alignlib.optics.spectrum import Pattern, RayFit, Sampling, annulus, centered
from alignlib.optics.system import System
from alignlib.optics.wavefront import GAUSSIAN_BAND, GAUSSIAN_EDGE, Wavefront, log_amplitude, wavenumber

_PATTERN_BAND = 16.0  # as GAUSSIAN_BAND, for a blemished beam
_BRIGHT = 2.6  # beam radii within which a hard edge throws fringes of 0.2% of the peak
_NEAR_FOCUS = 2.0  # an aperture in a plane Z past this is a pinhole, which the grid cannot hold


class _Stop(NamedTuple):
    center: Array  # (2,) where the central ray crosses it, in mm
    scale: Array  # (2, 2) its A
    plane: Array  # (2, 2) its Z
    radii: tuple[float, float]


def pupil_field(system: System, wave: Wavefront, near: Paraxial) -> tuple[Array, Array, Array]:
    """The u and q (states, 2, rays) from which paraxial rays would arrive as these do, and their phase."""
    place = wavenumber(system) * wave.offset_mm
    angle = wavenumber(system) * wave.angle
    u = near.d.mT @ place - near.b.mT @ angle
    q = near.a.mT @ angle - near.c.mT @ place
    return u, q, wave.phase + (place * wave.angle + u * q).sum(axis=1) / 2


def fill_collins(
    frames: Array,
    system: System,
    wave: Wavefront,
    near: Paraxial,
    sampling: Sampling,
    nudges: Array,
    pattern: Pattern | None,
) -> None:
    """Put each state's intensity in `frames`, centered `nudges` (states, 2) mm from its central ray."""
    pixel_mm = system.camera.pixel_mm
    pixels = centered(sampling.window, pixel_mm)
    is_lit = norm(sampling.beam_xy, axis=1) < 2.3
    for state, (u, q, phase) in enumerate(zip(*pupil_field(system, wave, near), strict=True)):
        a, b = near.a[state], near.b[state]
        stops = list(_stops(system, wave, near, state))
        smooth = GAUSSIAN_BAND + abs(q[:, is_lit]).max() + (_PATTERN_BAND if pattern else 0)
        plane, half_sides, periods, count = _grid(system, sampling, a, b, stops, smooth)
        b = b - a @ plane
        nodes = centered(count, 2 / count)
        to_pupil = -b.T * half_sides
        field = _source_field(system, sampling, u, phase, nodes, to_pupil, pattern)

        at = np.zeros((2, 2))
        for stop in stops:
            field = _advanced(field, to_pupil, stop.plane - at)
            at = stop.plane
            to_mm = stop.scale @ to_pupil
            places = _linear(to_mm, nodes) + stop.center[:, None, None]
            field *= annulus(np.hypot(*places), *stop.radii, _cells(to_mm, places))
        field = _advanced(field, to_pupil, plane - at)
        across, down = half_sides[:, None] * nodes
        chirp = _quadratic(to_pupil.T @ solve(b, a) @ to_pupil, nodes) / 2
        field *= _turn(chirp + np.add.outer(down * nudges[state, 1], across * nudges[state, 0]))

        scales = np.sqrt(half_sides * pixel_mm / (2 * np.pi)) * 2 / count
        kernels = [  # past half a period the sum repeats, and there is no light
            half_kernels(np.outer(pixels, waves), scale) * (pixels[len(pixels) // 2 :, None] < period / 2)
            for waves, scale, period in zip((across, down), scales, periods, strict=True)
        ]
        fill_intensities(frames[state, None], [np.array([field.real, field.imag])], *kernels[::-1])


def _stops(system: System, wave: Wavefront, near: Paraxial, state: int) -> Iterator[_Stop]:
    """Each aperture that cuts the beam."""
    reach = min(system.source.edges[1], GAUSSIAN_EDGE)
    for surface, xy, slopes in zip(system.surfaces, wave.rays.footprints, near.footprints, strict=True):
        center = xy[state, :, 0]
        a, b = np.hsplit(slopes[state], 2)
        width = np.hypot(*center) + reach * norm(np.hstack([a, 2 * b]), 2)
        if surface.obstruction_mm or width > 1.001 * surface.diameter_mm / 2:
            plane = np.linalg.lstsq(a, b)[0]
            if norm(b - a @ plane) < 1e-6 * width and norm(plane, 2) < _NEAR_FOCUS:
                yield _Stop(center, a, plane, (surface.obstruction_mm / 2, surface.diameter_mm / 2))


def _grid(
    system: System, sampling: Sampling, a: Array, b: Array, stops: list[_Stop], smooth: float
) -> tuple[Array, Array, Array, int]:
    """The last pupil plane, the grid's half sides (2,) in radians a mm, its periods in mm, and its size.

    `smooth` is the band of the uncut field. An edge widens it, as far as the window and the grid have room.
    """
    inner, outer = system.source.edges
    is_hard = inner > 0 or outer < _BRIGHT
    is_hard |= any(
        stop.radii[0] or stop.radii[1] - np.hypot(*stop.center) < _BRIGHT * norm(stop.scale, 2)
        for stop in stops
    )
    last = stops[-1].plane if stops else np.zeros((2, 2))
    furthest = max((norm(stop.plane, 2) for stop in stops), default=0)
    radius = min(1.3 * sampling.edge, GAUSSIAN_EDGE) + smooth * furthest
    inverse = inv(b - a @ last + 1e-12 * a)
    rates, directions = np.linalg.eigh(inverse @ a)
    window_mm = sampling.window * system.camera.pixel_mm
    band = max(smooth, 2 * window_mm * norm(inverse, 2), 100) if is_hard else smooth
    while True:
        # The chirp is held to a rate at which going back a little costs as much as it saves.
        steepest = 2 * band / radius
        step = np.divide(1, rates, out=0 * rates, where=abs(rates) > steepest)
        step -= np.sign(step) / steepest
        plane = last + directions * step @ directions.T
        half_sides = (radius + band * abs(step).max()) * norm(inv(b - a @ plane), axis=0)
        spread = norm(b - a @ [last, plane], axis=2).max(axis=0)
        periods = 2 * (radius * norm(a, axis=1) + band * spread)
        count = 16 * int(np.ceil((half_sides * periods).max() / np.pi / 16))
        if count <= sampling.grid or band <= GAUSSIAN_BAND:
            count = min(count, sampling.grid)
            return plane, half_sides, np.pi * count / half_sides, count
        band *= 0.8


def _source_field(
    system: System,
    sampling: Sampling,
    u: Array,
    phase: Array,
    nodes: Array,
    to_pupil: Array,
    pattern: Pattern | None,
) -> Array:
    """The field (y, x) in the pupil plane. Its square integrates over the grid to the power."""
    source = system.source
    beam_xy = sampling.beam_xy
    area = abs(np.linalg.det(to_pupil))
    places = _linear(to_pupil, nodes)
    powers = np.vander(nodes, sampling.degree + 1, increasing=True)
    fit = RayFit(solve(to_pupil, u)[None], sampling.degree)
    density = np.log(abs(fit.area_ratio(beam_xy))[0] / area)
    x, y, phase, density = powers @ fit.through(np.array([[*beam_xy.T, phase, density]]))[0] @ powers.T
    # Past the outermost rays the polynomials mean nothing, and the beam is taken as paraxial.
    is_fitted = np.hypot(*places) < np.hypot(*u).max() + 8 * area**0.5 / len(nodes)
    start = np.where(is_fitted, [x, y], places)
    strength = log_amplitude(source, start.T).T + is_fitted * density / 2
    phase *= is_fitted
    if pattern is not None:
        added = pattern(*start)
        phase += added[0]
        strength += added[1]
    amplitude = np.exp(strength) * area**0.5
    if source.edges != (0, np.inf):
        amplitude *= annulus(np.hypot(*start), *source.edges, _cells(to_pupil, places))
    return amplitude.astype(np.float32) * _turn(phase)


def _cells(matrix: Array, places: Array) -> Array:
    """By how much the radius of `places` (2, y, x) changes at one step across a circle."""
    gradient = np.tensordot(matrix.T, places, 1)
    return np.hypot(*gradient).clip(1e-30) / np.hypot(*places).clip(1e-30) * 2 / len(places[0])


def _advanced(field: Array, to_pupil: Array, step: Array) -> Array:
    """The field a distance `step` (2, 2) further on."""
    if not step.any():
        return field
    waves = np.pi * len(field) * fftfreq(len(field))
    to_grid = inv(to_pupil)
    return ifft2(fft2(field) * _turn(_quadratic(to_grid @ step @ to_grid.T, waves) / -2))


def _linear(matrix: Array, nodes: Array) -> Array:
    """`matrix` times each point of the grid: (2, y, x)."""
    return matrix[:, 0, None, None] * nodes + matrix[:, 1, None, None] * nodes[:, None]


def _quadratic(matrix: Array, nodes: Array) -> Array:
    """The quadratic form at each point of the grid: (y, x)."""
    cross = (matrix[0, 1] + matrix[1, 0]) * np.outer(nodes, nodes)
    return np.add.outer(matrix[1, 1] * nodes**2, matrix[0, 0] * nodes**2) + cross


def _turn(phase: Array) -> Array:
    """exp(i phase), in single precision."""
    phase = phase.astype(np.float32)
    return np.cos(phase) + 1j * np.sin(phase)
