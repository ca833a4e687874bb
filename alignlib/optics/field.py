"""Image quality and distortion away from the axis."""

from dataclasses import replace
from functools import cache

import numpy as np

from alignlib.arrays import Array
from alignlib.optics.chart import aimed_rays
from alignlib.optics.system import System
from alignlib.optics.trace import aligned, beam_centers, central_ray
from alignlib.optics.wavefront import wavefront_error

GOOD_WAVES = 1 / 20  # RMS; the Strehl ratio falls by a tenth
WIDE_FIELD_DEG, WIDE_FIELD_STARS = 0.2, 9  # we assume that a sensor which spans so much shows so many
_STEP_DEG = 1e-3


def at_field(system: System, toward_x_deg: float, toward_y_deg: float) -> System:
    """The system with its source leaning further by these angles. A chart's beam still fills the stop."""
    x, y = system.source.field_deg
    source = replace(system.source, field_deg=(x + toward_x_deg, y + toward_y_deg))
    if source.dots:
        start = -source.distance_mm * source.lean[None]
        chief = aimed_rays(system, aligned(system), None, start, np.zeros((1, 2)))
        source = replace(source, center_mm=tuple(chief.start[0, :2, 0].tolist()))
    return replace(system, source=source)


@cache
def plate_scale(system: System) -> Array:
    """How far the image moves on the sensor for each degree of lean toward x and y: (2, 2) in mm."""
    places = np.vstack([beam_centers(at_field(system, *lean)) for lean in _STEP_DEG * np.eye(3, 2, -1)])
    return (places[1:] - places[0]).T / _STEP_DEG


def sensor_reach_deg(system: System) -> Array:
    """The leans toward x and y that take the image from the sensor's middle to its edges."""
    half_sides = np.flip(system.camera.shape) * system.camera.pixel_mm / 2
    return 1 / (abs(plate_scale(system)) / half_sides[:, None]).max(axis=0).clip(1e-12)


def stars_in_view(system: System) -> int:
    """How many stars a whole frame is expected to show. One that is to be aimed at the sensor is alone."""
    if not system.sees_star or system.other_cameras:
        return int(system.sees_star)
    is_wide = system.reference == "unknown" and 2 * sensor_reach_deg(system).min() >= WIDE_FIELD_DEG
    return system.source.stars or (WIDE_FIELD_STARS if is_wide else 1)


def sees_field(system: System) -> bool:
    """Whether its frames show many sources, so that it is judged over its whole field."""
    return bool(system.source.dots) or stars_in_view(system) > 1


def field_reach_deg(system: System) -> Array:
    """The leans toward x and y of the field's edges: the sensor's or, if they are nearer, the chart's."""
    reach = sensor_reach_deg(system)
    source = system.source
    if not source.dots:
        return reach
    return np.minimum(reach, np.degrees(np.arctan(source.dots.places_mm.max(axis=0) / source.distance_mm)))


def field_grid(reach_deg: Array | float, side: int) -> Array:
    """Leans (side², 2) on a grid that reaches so far toward ±x and ±y, row by row."""
    return (2 * np.indices((side, side))[::-1].reshape(2, -1).T / (side - 1) - 1) * reach_deg


@cache
def judged_views(system: System) -> tuple[System, ...]:
    """The system at each field point that counts. Misalignment does most harm on the axis or in a corner."""
    corners = field_grid(field_reach_deg(system), 2) if sees_field(system) else ()
    return system, *(at_field(system, *lean) for lean in corners)


def worst_wavefront_error(
    system: System, states: Array, flaws: Array | None = None, refocus: bool = False
) -> Array:
    """The greatest `wavefront_error` (n,) among the `judged_views`."""
    return np.max([wavefront_error(view, states, flaws, refocus) for view in judged_views(system)], axis=0)


def wavefront_map(system: System, states: Array, leans: Array) -> Array:
    """The `wavefront_error` (n, points) at `leans` (points, 2) in degrees."""
    return np.array([wavefront_error(at_field(system, *lean), states) for lean in leans]).T


def distortion_map(
    system: System, states: Array, leans: Array, flaws: Array | None = None
) -> tuple[Array, Array]:
    """The design's image points (points,), and how far each state moves them (n, points), as x + iy in mm.

    A shift, a turn or a change of scale of the whole image is no distortion, and is taken out.
    """
    views = [at_field(system, *lean) for lean in leans]
    design = np.vstack([beam_centers(view) for view in views]) @ [1, 1j]
    actual = np.stack([beam_centers(view, states, flaws) for view in views], axis=1) @ [1, 1j]
    similar = np.vander(design, 2)
    return design, actual - actual @ (similar @ np.linalg.pinv(similar)).T


def distortion(system: System, states: Array, flaws: Array | None = None) -> Array:
    """The greatest (n,) on the `distortion_map`, as a share of the image's half diagonal."""
    design, moved = distortion_map(system, states, field_grid(field_reach_deg(system), 3), flaws)
    return abs(moved).max(axis=1) / abs(design - design.mean()).max()


def widest_field_deg(system: System) -> float:
    """The lean that takes the central ray to the sensor's edge, or 80% of the way to an element's."""
    if sees_field(system):
        return float(field_reach_deg(system).min())
    straight = central_ray(system)
    leant = central_ray(at_field(system, _STEP_DEG, 0))
    travel = np.linalg.norm(np.subtract(leant.hits, straight.hits)[:, 0, :2, 0], axis=1)
    room = np.append(0.8 * system.rims_mm, min(system.camera.shape) * system.camera.pixel_mm / 2)
    return float(min(10, _STEP_DEG * (room / travel.clip(1e-12)).min()))


def off_axis_error(system: System, states: Array, field_deg: float) -> Array:
    """The worst `wavefront_error` (n,) of four field points, `field_deg` toward ±x and ±y.

    Each is compared with the nominal design at that point, so a tilted focal plane counts as defocus.
    """
    leans = field_deg * np.vstack([np.eye(2), -np.eye(2)])
    return wavefront_map(system, states, leans).max(axis=1)
