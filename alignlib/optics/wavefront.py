"""The wavefront that arrives at the camera, sampled by rays."""

from dataclasses import dataclass
from functools import cache

import numpy as np

from alignlib.arrays import Array
from alignlib.optics.flaws import beam_phase, beam_stretch
from alignlib.optics.system import Source, System
from alignlib.optics.trace import Rays, aligned, trace

GAUSSIAN_EDGE = 2.9  # in beam radii; the amplitude there is 2e-4 of the peak
GAUSSIAN_BAND = 2 * GAUSSIAN_EDGE  # likewise for its spectrum, in radians for each beam radius


@dataclass(frozen=True)
class Wavefront:
    """One plane wave for each ray, relative to the first ray, which is the beam's center."""

    rays: Rays
    angle: Array  # (states, 2, rays) direction cosines along x and y
    offset_mm: Array  # (states, 2, rays) position on the sensor
    phase: Array  # (states, rays) of each plane wave where the first ray lands, in radians


def wavenumber(system: System) -> float:
    """2π / M²λ in 1/mm."""
    return system.source.wavenumber


def sample_wavefront(system: System, states: Array, beam_xy: Array, flaws: Array | None = None) -> Wavefront:
    """Trace `beam_xy` (rays, 2), in radii of the nominal beam, with (0, 0) first."""
    stretched = beam_xy @ beam_stretch(system, flaws)
    rays = trace(system, states, stretched * system.source.radii_mm, flaws)
    offset = rays.position - rays.position[..., :1]
    cosines = rays.direction[:, :2]
    path = rays.path_mm - rays.path_mm[:, :1] - (cosines * offset).sum(axis=1)
    phase = wavenumber(system) * path + beam_phase(system, flaws, stretched[..., 0], stretched[..., 1])
    return Wavefront(rays, cosines - cosines[..., :1], offset, phase)


def ring_points(radii: Array, arms: int) -> Array:
    """The center, then `arms` points on each ring: shape (1 + rings * arms, 2)."""
    points = np.append(0, np.outer(radii, np.exp(2j * np.pi * np.arange(arms) / arms)))
    return np.stack([points.real, points.imag], axis=1)


def log_amplitude(source: Source, beam_xy: Array) -> Array:
    """The log of the field at `beam_xy` (..., 2), for unit power over an area measured in beam radii."""
    shadow = source.edges[0] ** 2
    if source.profile == "gaussian":
        return np.log(2 / np.pi) / 2 + shadow - (beam_xy**2).sum(axis=-1)
    return np.full(beam_xy.shape[:-1], -np.log(np.pi * (1 - shadow)) / 2)


def beam_footprints(system: System, states: Array) -> tuple[Array, Array]:
    """The beam's distance from each surface's axis (surfaces, n), and its radii (surfaces, n, 2), in mm."""
    step = 0.01  # beam radii
    rays = trace(system, states, step * np.eye(3, 2, -1) * system.source.radii_mm)
    xy = np.array(rays.footprints)
    return rays.radii[..., 0], (np.linalg.norm(xy[..., 1:] - xy[..., :1], axis=2) / step).clip(1e-12)


@cache
def clear_radii(system: System) -> tuple[float, float]:
    """The inner and outer edge of the light that passes the aligned system, in beam radii."""
    inner, outer = system.source.edges
    radii = beam_footprints(system, aligned(system))[1].max(axis=(1, 2))
    return float(max(inner, *system.shadows_mm / radii)), float(
        min(outer, GAUSSIAN_EDGE, *system.rims_mm / radii)
    )


@cache
def weighted_points(system: System, arms: int = 12) -> tuple[Array, Array]:
    """Points (rays, 2) in beam radii and each one's share of the light, for means over the beam."""
    inner, outer = clear_radii(system)
    nodes, weights = np.polynomial.legendre.leggauss(10)
    radii = inner + (outer - inner) * (nodes + 1) / 2
    points = ring_points(radii, arms)
    share = np.append(0, np.repeat(weights * radii, arms)) * np.exp(2 * log_amplitude(system.source, points))
    return points, share / share.sum()


@cache
def aligned_wavefront(system: System) -> Wavefront:
    """The design's, at the `weighted_points`."""
    return sample_wavefront(system, aligned(system), weighted_points(system)[0])


def ray_moments(system: System, states: Array, flaws: Array | None = None) -> tuple[Array, Array, Array]:
    """Means (n, 2, 2) over the light of offset × offset in mm², of angle × offset, and of angle × angle."""
    points, share = weighted_points(system)
    wave = sample_wavefront(system, states, points, flaws)
    offset, angle = wave.offset_mm, wave.angle
    return offset * share @ offset.mT, angle * share @ offset.mT, angle * share @ angle.mT


def ray_spreads(system: System) -> Array:
    """The radius in mm and the half angle of the aligned system's rays, at 1/e² for a Gaussian."""
    offsets, _, angles = ray_moments(system, aligned(system))
    return np.sqrt(2 * np.linalg.trace([*offsets, *angles])).clip(1e-12)


def focus_distance_mm(system: System) -> float:
    """How far along +z from the camera the aligned system's rays come closest together."""
    _, share = weighted_points(system)
    wave = aligned_wavefront(system)
    slope = wave.rays.direction[0, :2] / wave.rays.direction[0, 2]
    slope -= slope @ share[:, None]
    return float(-(share * slope * wave.offset_mm[0]).sum() / max((share * slope**2).sum(), 1e-30))


def wavefront_error(
    system: System, states: Array, flaws: Array | None = None, refocus: bool = False
) -> Array:
    """The RMS departure from the nominal design's wavefront in waves, shape (n,).

    It is weighted by intensity. Piston and tilt are left out; defocus counts, unless we `refocus`.
    """
    points, share = weighted_points(system)
    actual = sample_wavefront(system, states, points, flaws)
    nominal = aligned_wavefront(system)
    # The phases where the rays land, each carried halfway to the other's ray: this holds in any plane.
    carried = (actual.angle - nominal.angle) * (actual.offset_mm + nominal.offset_mm)
    error = actual.phase - nominal.phase + wavenumber(system) * carried.sum(axis=1) / 2
    x, y = (points @ beam_stretch(system, flaws)).transpose(2, 0, 1)
    defocus = x * points[:, 0] + y * points[:, 1]
    terms = np.stack([x**0, x, y, defocus] if refocus else [x**0, x, y], axis=1)
    weighted = terms * share
    error -= (terms * np.linalg.solve(weighted @ terms.mT, weighted @ error[..., None])).sum(axis=1)
    return np.sqrt(error**2 @ share) * system.source.m2 / (2 * np.pi)
