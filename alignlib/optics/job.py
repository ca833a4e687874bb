"""What a misalignment does to the beam, in the terms of a bench's job."""

from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import cache
from typing import NamedTuple

import numpy as np

from alignlib.arrays import Array, significant
from alignlib.optics.coupling import coupling
from alignlib.optics.field import GOOD_WAVES, distortion, sees_field, worst_wavefront_error
from alignlib.optics.flaws import flaw_rows, view_flaws
from alignlib.optics.focus import has_sharp_focus, with_focus_tolerance
from alignlib.optics.paraxial import is_collimated, spot_covariance
from alignlib.optics.seeing import turbulence_rad
from alignlib.optics.system import System
from alignlib.optics.trace import aligned, beam_centers, central_ray
from alignlib.optics.wavefront import aligned_wavefront, sample_wavefront, wavefront_error, weighted_points

GOOD_COUPLING = 0.9  # of the best. Like GOOD_WAVES, it costs a tenth of the light


def job_errors(
    system: System, states: Array, flaws: Array | None = None, terms: Iterable[str] | None = None
) -> dict[str, Array]:
    """Each term (n,) for `states` (n, axes), or only these `terms`. Zero is perfect.

    A term's name ends with its unit. A system that cannot focus is not blamed for the defocus that its
    flaws cause. One that sees a field has the wavefront of its worst point.
    """
    refocus = flaws is not None and not system.can_focus
    errors = {
        "pointing (µm)": lambda: 1000 * pointing_mm(system, states, flaws),
        "angle (µrad)": lambda: angle_urad(system, states),
        "collimation (µrad)": lambda: 1e6 * _added_divergence(system, states, flaws),
        "wavefront (waves)": lambda: worst_wavefront_error(system, states, flaws, refocus),
        "out of round (%)": lambda: 100 * (1 - circularity(system, states, flaws)),
    }
    if sees_field(system):
        errors["distortion (%)"] = lambda: 100 * distortion(system, states, flaws)
    return {term: errors[term]() for term in (errors if terms is None else terms)}


def job_terms(system: System) -> list[str]:
    """Those of `job_errors` that the system is there for."""
    is_shaping = system.tolerance_circularity or any(surface.cylinder for surface in system.surfaces)
    wanted = {
        "pointing (µm)": aims_beam(system),
        "angle (µrad)": aims_beam(system),
        "collimation (µrad)": system.can_focus and is_collimated(system),
        "wavefront (waves)": not only_steers(system),
        "out of round (%)": is_shaping,
        "distortion (%)": sees_field(system),
    }
    return [term for term, is_wanted in wanted.items() if is_wanted]


def aims_beam(system: System) -> bool:
    """Whether the beam's place and direction are part of the job."""
    is_asked = bool(system.tolerance_pointing_mm or system.tolerance_angle_urad)
    return is_asked or is_collimated(system) or only_steers(system)


def pointing_mm(system: System, states: Array, flaws: Array | None = None) -> Array:
    """How far (n,) the central ray lands from its aligned place, on the camera where that is furthest.

    A star or a chart has no such place, unless the reference pixel gives it one.
    """
    places = [np.zeros(len(states))]
    for view, own in _by_view(system, states, flaws):
        if view.camera.reference != "unknown" or not (system.sees_star or system.source.dots):
            places.append(np.hypot(*(beam_centers(view, states, own) - beam_centers(view)).T))
    return np.max(places, axis=0)


def angle_urad(system: System, states: Array) -> Array:
    """How far (n,) the central ray leaves the last element from its aligned direction."""
    direction = central_ray(system, np.vstack([aligned(system), states])).direction[:, :2, 0]
    return 1e6 * np.linalg.norm(direction[1:] - direction[0], axis=1)


def circularity(system: System, states: Array, flaws: Array | None = None) -> Array:
    """The spot's lesser width over its greater (n,), on the camera where that is least."""
    covariances = [spot_covariance(view, states, own) for view, own in _by_view(system, states, flaws)]
    least, greatest = np.linalg.eigvalsh(np.nan_to_num(covariances)).T
    return np.sqrt(least / greatest.clip(1e-30)).min(axis=1)


@cache
def with_default_tolerance(system: System) -> System:
    """A system with no tolerance is judged by its beam, to a fifth of what the axes' ranges can do to that.

    But one that forms an image on one straight axis is judged axis by axis: its field counts too.
    A telescope is judged by its wavefront alone. That may err by λ/20 or, for a star, by as much as the air
    has defocus at an instant.
    """
    if system.has_meter:
        return replace(system, tolerance_coupling=system.tolerance_coupling or GOOD_COUPLING)
    if system.has_job_tolerance or system.tolerances or not system.elements:
        return system
    if has_sharp_focus(system):
        return with_focus_tolerance(system)
    if system.sees_star:
        air_waves = turbulence_rad(system, [2])[0] / (2 * np.pi)
        return replace(system, tolerance_waves=significant(max(air_waves, GOOD_WAVES)))
    if is_telescope(system):
        return replace(system, tolerance_waves=GOOD_WAVES)
    is_straight = not (system.is_folded or any(surface.cylinder for surface in system.surfaces))
    is_imager = is_straight and not system.other_cameras and not is_collimated(system)
    if is_imager or system.source.dots:
        return system
    ends = np.diag(system.half_ranges)
    pointing, waves = (np.linalg.norm(error(system, ends)) / 5 for error in (pointing_mm, wavefront_error))
    return replace(
        system,
        tolerance_pointing_mm=significant(max(pointing, system.camera.pixel_mm)),
        tolerance_waves=significant(max(waves, GOOD_WAVES)),
    )


class JobTolerance(NamedTuple):
    """A limit on the beam itself, in place of one on each axis."""

    field: str  # of `System`, which holds the limit
    allowed: tuple[float, float]  # the least and the greatest limit that a system file may give
    measure: Callable[[System, Array, Array | None], Array]  # of states (n, axes) and flaws, in its unit
    perfect: float = 0.0  # the measure of a bench with no error


# By their keys under [tolerance]. The angle and the coupling are measured without flaws.
JOB_TOLERANCES = {
    "pointing_mm": JobTolerance("tolerance_pointing_mm", (1e-5, 100), pointing_mm),
    "wavefront_waves": JobTolerance("tolerance_waves", (1e-4, 100), worst_wavefront_error),
    "distortion_percent": JobTolerance(
        "tolerance_distortion_percent", (1e-5, 100), lambda *point: 100 * distortion(*point)
    ),
    "angle_urad": JobTolerance("tolerance_angle_urad", (1e-3, 1e6), lambda *point: angle_urad(*point[:2])),
    "coupling": JobTolerance("tolerance_coupling", (0.01, 0.9999), lambda *point: coupling(*point[:2]), 1),
    "circularity": JobTolerance("tolerance_circularity", (0.01, 0.9999), circularity, 1),
}


def job_limits(system: System) -> dict[str, float]:
    """The limits that hold for a system, given or by default, under their keys in JOB_TOLERANCES."""
    judged = with_default_tolerance(system)
    limits = {key: getattr(judged, each.field) for key, each in JOB_TOLERANCES.items()}
    return {key: limit for key, limit in limits.items() if limit}


def tolerance_shares(system: System, states: Array, flaws: Array | None = None) -> Array:
    """The greatest share (n,) of any tolerance that each of `states` (n, axes) uses up."""
    shares = [(abs(states) / with_default_tolerance(system).axis_tolerances).max(axis=1)]
    for key, limit in job_limits(system).items():
        tolerance = JOB_TOLERANCES[key]
        error = tolerance.measure(system, states, flaws) - tolerance.perfect
        shares.append(error / (limit - tolerance.perfect))
    return np.max(shares, axis=0)


def is_telescope(system: System) -> bool:
    """Whether a concave mirror gathers the light of a distant point straight back, toward a focus."""
    is_distant = system.source.profile == "uniform" and system.source.distance_mm == np.inf
    starts_with_mirror = next((surface.mirror for surface in system.surfaces if not surface.is_flat), False)
    return is_distant and starts_with_mirror and not system.is_folded and not is_collimated(system)


def only_steers(system: System) -> bool:
    """Whether all that moves is flat mirrors."""
    moving = [surface for element in system.elements if element.moves for surface in element.surfaces]
    return all(surface.mirror and surface.is_flat for surface in moving)


def _by_view(system: System, states: Array, flaws: Array | None) -> Iterable[tuple[System, Array]]:
    """Each of `system.views`, with its own flaws for each of `states`."""
    rows = flaw_rows(system, flaws, len(states))
    return zip(system.views, rows[:, view_flaws(system)].swapaxes(0, 1), strict=True)


def _added_divergence(system: System, states: Array, flaws: Array | None) -> Array:
    """The change of the half angle (n,) that defocus makes at the beam's radius, in radians."""
    points, share = weighted_points(system)
    nominal = aligned_wavefront(system)
    outward = nominal.offset_mm * share / np.sqrt((nominal.offset_mm**2).sum(axis=1) @ share / 2).clip(1e-30)
    added = sample_wavefront(system, states, points, flaws).angle - nominal.angle
    return abs((added * outward).sum(axis=(1, 2)))
