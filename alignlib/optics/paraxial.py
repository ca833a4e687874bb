"""The optics near the central ray, as matrices, and what Gaussian beam theory makes of them.

A ray is named by its place u in the pupil, in beam radii, and by the slope q of the phase that deflects it
there, in radians for each beam radius. A Gaussian beam has a standard deviation of 1/2 in u, and of 1 in q.
"""

from functools import cache
from typing import NamedTuple

import numpy as np

from alignlib.arrays import Array
from alignlib.optics.flaws import beam_stretch
from alignlib.optics.system import System
from alignlib.optics.trace import aligned, trace
from alignlib.optics.wavefront import clear_radii, ray_moments, weighted_points

_STEPS = np.array([1e-5, 1e-5, 1e-3, 1e-3])
_FAR_MM, _BARE_LASER = 2000.0, 8e-4  # the second is a half angle in radians


class Paraxial(NamedTuple):
    """Matrices (states, 2, 2). A ray lands at A u + B q in mm, with direction cosines C u + D q."""

    a: Array
    b: Array
    c: Array
    d: Array
    footprints: list[Array]  # [A, B] on every surface, (states, 2, 4)


def paraxial(system: System, states: Array, flaws: Array | None = None) -> Paraxial:
    rays = trace(system, states, pupil_rays(system, flaws, np.eye(5, 4, -1) * _STEPS), flaws)
    landing, angle, *footprints = (
        (xy[:, :2, 1:] - xy[:, :2, :1]) / _STEPS for xy in (rays.position, rays.direction, *rays.footprints)
    )
    return Paraxial(landing[..., :2], landing[..., 2:], angle[..., :2], angle[..., 2:], footprints)


def pupil_rays(system: System, flaws: Array | None, rays: Array) -> Array:
    """`rays` (rays, 4), as u and q, in the form (states, rays, 4) that `trace` takes."""
    to_mm = beam_stretch(system, flaws) * system.source.radii_mm
    (a, b), (c, d) = of_place = to_mm.transpose(2, 1, 0)
    of_slope = np.array([[d, -c], [-b, a]]) / (a * d - b * c)  # the inverse's transpose
    return np.vstack([of_place.mT @ rays.T[:2], of_slope.mT @ rays.T[2:]]).transpose(1, 2, 0)


@cache
def nominal(system: System) -> tuple[Array, ...]:
    """The aligned system's A, B, C and D, each (2, 2)."""
    return tuple(matrix[0] for matrix in paraxial(system, aligned(system))[:4])


def spot_covariance(system: System, states: Array, flaws: Array | None = None) -> Array:
    """Of the light on the sensor (n, 2, 2) in mm²: the rays' own, and diffraction's as for a Gaussian."""
    points, share = weighted_points(system)
    blur = paraxial(system, states, flaws).b
    return ray_moments(system, states, flaws)[0] + blur @ blur.mT / (2 * (points**2).sum(axis=1) @ share)


def spot_growth(system: System, states: Array) -> Array:
    """The spot's area (n,) over that of the aligned one."""
    areas = np.linalg.trace(spot_covariance(system, np.vstack([aligned(system), states])))
    return areas[1:] / areas[0]


@cache
def working_state(system: System) -> Array:
    """The aligned state or, for a star that is then in focus, the end of a focus axis: a typical frame."""
    if system.sees_star and system.can_focus:
        ends = np.diag(system.half_ranges * system.is_focus)
        growth = spot_growth(system, ends)
        if growth.max() > 4:
            return ends[growth.argmax()]
    return aligned(system)[0]


@cache
def spot_radii_mm(system: System) -> Array:
    """Twice the working spot's least and greatest standard deviation, which for a Gaussian is at 1/e²."""
    covariance = np.nan_to_num(spot_covariance(system, working_state(system)[None])[0])
    return 2 * np.sqrt(np.linalg.eigvalsh(covariance).clip(1e-24))


def spot_radius_mm(system: System) -> float:
    """The mean of the two."""
    return float(spot_radii_mm(system).mean())


def numerical_aperture(system: System) -> float:
    """Of the light that reaches the camera, out to one beam radius."""
    return float(np.linalg.norm(nominal(system)[2], 2) * min(1.0, clear_radii(system)[1]))


@cache
def is_collimated(system: System) -> bool:
    """Whether the beam leaves as a bare laser's would, or has no focus within 2 m or two camera gaps."""
    a, _, c, _ = nominal(system)
    reach = max(_FAR_MM, 2 * abs(system.camera.z_mm - system.elements[-1].z_mm))
    radii, half_angles = np.linalg.norm([a, c], axis=1)
    return all(half_angles < np.maximum(radii / reach, _BARE_LASER))
