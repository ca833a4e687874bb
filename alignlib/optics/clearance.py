"""Refuse a system that cannot be built, or whose beam does not get through it.

Each message names the field of the system file to change.
"""

import math
from collections.abc import Iterator
from dataclasses import replace
from itertools import pairwise

import numpy as np

from alignlib.arrays import Array
from alignlib.optics.errors import OpticsError
from alignlib.optics.paraxial import is_collimated, spot_radius_mm
from alignlib.optics.surfaces import are_apertures, sag
from alignlib.optics.system import Element, Surface, System
from alignlib.optics.trace import Rays, aligned, central_ray, surface_slices, trace, transmitted
from alignlib.optics.wavefront import ring_points

_SLACK = 1.01  # a beam may be drawn to fill a lens exactly
_LEAST_PITCH = 20  # pixels between dots, which leaves room for a window and the dark around it
_BEAM_XY = ring_points(np.linspace(0, 1, 65)[1:], 4)


@np.errstate(all="ignore")
def check_optics(system: System, place: str) -> None:
    """Raise OpticsError, starting with `place`, at the first fault ahead of the camera."""
    for fault in overlaps(system, place):
        raise fault
    _check_beam(system, place)
    _check_ranges(system, place)


def check_camera(system: System, place: str) -> None:
    """Raise OpticsError, starting with `place`, unless the beam lands on every sensor."""
    for view in system.views:
        if not view.has_meter:
            _check_view(view, place)
    if system.source.dots:
        _check_chart(system, place)
    if system.tolerance_distortion_percent:
        from alignlib.optics.field import sees_field

        if not sees_field(system):
            problem = "tolerance.distortion_percent needs a field to judge"
            raise OpticsError(place, problem, "give source.dots or source.stars")
    if system.tolerance_circularity:
        from alignlib.optics.job import circularity

        wanted = system.tolerance_circularity
        (best,) = circularity(system, aligned(system))
        if best <= wanted:
            problem = f"tolerance.circularity is {wanted:g}, but the design itself reaches only {best:.3f}"
            raise OpticsError(place, problem, "ask for less")


def _check_chart(system: System, place: str) -> None:
    from alignlib.optics.chart import dot_images, dots_of

    images = dot_images(system, aligned(system))[0]
    dots = dots_of(system)
    pixel_mm = system.camera.pixel_mm
    seen = sum(on_sensor(system, images.landings[..., 0].T) & images.shares.any(axis=1))
    if seen < 4:
        raise OpticsError(
            place,
            f"only {seen} of the chart's dots reach the sensor, and at least 4 are needed",
            "check source.dots.pitch_mm, source.distance_mm and camera.shape",
        )
    diameter = 2 * np.nanmedian(np.linalg.norm(images.radii, axis=1)) / pixel_mm
    pitch = diameter * dots.pitch_mm / dots.diameter_mm
    width = diameter + 2 * spot_radius_mm(system) / pixel_mm
    if pitch < max(2 * width, _LEAST_PITCH):
        raise OpticsError(
            place,
            f"the dots are {pitch:.0f} pixels apart and, with their blur, {width:.0f} wide. They must be "
            f"twice their width apart, and {_LEAST_PITCH} pixels at least",
            "move camera.gap_mm to the focus, or use a coarser chart",
        )


def _check_view(system: System, place: str) -> None:
    rays, lit, _ = _trace_beam(system)
    camera = system.camera
    landings = rays.position[0, :, lit[-1]]
    center = rays.position[0, :, 0]
    height, width = camera.pixel_mm * np.array(camera.shape)
    sensor = f"{width:.3g} x {height:.3g} mm sensor"
    if not on_sensor(system, landings.T).all():
        diameter = 2 * np.linalg.norm(landings - center, axis=1).max()
        remedy = "use a larger sensor" if is_collimated(system) else "move camera.gap_mm toward the focus"
        raise OpticsError(
            place,
            f"the beam misses {camera.label}: it is {diameter:.3g} mm wide and {np.hypot(*center):.3g} mm "
            f"from the reference pixel of a {sensor}",
            f"{remedy}, or check camera.shape, camera.reference_pixel and source.field_deg",
        )
    leaving = leaving_axes(system, 0.5)  # a bench starts within half of the range
    if leaving:
        raise OpticsError(
            place,
            f"{_moves_field(leaving[0])} is too large: at half of it the beam misses {camera.label}'s "
            f"{sensor}",
            "reduce it, or use a larger camera.shape",
        )


def on_sensor(system: System, position: Array) -> Array:
    """Whether each point, (..., 2, rays) in mm from the reference pixel, lies on the sensor."""
    camera = system.camera
    pixel = position / camera.pixel_mm + camera.axis_xy[:, None] + 0.5
    return np.logical_and.reduce((pixel >= 0) & (pixel <= np.flip(camera.shape)[:, None]), axis=-2)


def leaving_axes(system: System, share: float = 1.0) -> list[str]:
    """Those that take the central ray off the sensor within this share of their range."""
    return [axis for axis, rays in _range_ends(system, share) if not on_sensor(system, rays.position).all()]


def _range_ends(system: System, share: float) -> Iterator[tuple[str, Rays]]:
    """Each axis, and the beam's central ray with that axis alone at ± a share of its range."""
    for axis, state in zip(system.axes, share * np.diag(system.half_ranges), strict=True):
        yield axis, central_ray(system, np.array([state, -state]))


def _up(value: float) -> float:
    """Rounded up to three figures, so that a length of this much is enough."""
    unit = 10.0 ** (math.floor(math.log10(value)) - 2)
    return math.ceil(value / unit - 1e-6) * unit


def _moves_field(axis: str) -> str:
    return "element " + axis.replace(".", ": moves.")


def _surfaces(system: System) -> Iterator[tuple[Element, Surface, bool]]:
    """Each surface, with its element and whether it is a bare aperture."""
    owners = [element for element in system.elements for _ in element.surfaces]
    return zip(owners, system.surfaces, are_apertures(system.surfaces), strict=True)


def _trace_beam(system: System) -> tuple[Rays, Array, Array]:
    """The aligned rays, which of them carry light, and the beam's width (surfaces,) in mm.

    The second, (surfaces + 1, rays), is for each surface and for the camera.
    """
    rays = trace(system, aligned(system), _BEAM_XY * system.source.radii_mm)
    is_emitted = np.hypot(*_BEAM_XY.T) >= system.source.edges[0]
    lit = is_emitted & np.vstack([is_emitted, transmitted(system, rays)[:, 0]])
    # A chart's light overfills all but the stop.
    widths = 2 * rays.radii[:, 0].max(axis=1, initial=0, where=lit[-1] if system.source.dots else lit[:-1])
    return rays, lit, widths


def overlaps(system: System, place: str) -> Iterator[OpticsError]:
    """The refusal of each two elements that touch. A face of no stated size need only hold the beam."""
    widths = np.nan_to_num(_trace_beam(system)[2])
    sizes = np.where(np.isfinite(system.rims_mm), system.rims_mm, widths / 2)
    direction = 1
    for (first, second), own in zip(pairwise(system.elements), surface_slices(system), strict=False):
        direction *= (-1) ** sum(surface.reverses for surface in first.surfaces)
        back = first.surfaces[-1]
        front = second.surfaces[0]
        if back.fold_deg or front.fold_deg:  # they do not face each other along one line
            continue
        radii = np.linspace(0, min(sizes[own.stop - 1], sizes[own.stop]), 65)
        vertex_gap = second.z_mm - first.z_mm - back.z_mm
        gaps = direction * (vertex_gap + sag(front, radii**2)[0] - sag(back, radii**2)[0])
        travel = _axial_travel(first, radii) + _axial_travel(second, radii)
        for clearance, when in ((gaps, ""), (gaps - travel, " within the range of their moves")):
            overlap = -np.nanmin(clearance)
            if overlap > 1e-9:
                yield OpticsError(
                    place,
                    f"element {second.name}: gap_mm is too small: it overlaps element {first.name}{when}",
                    f"add at least {_up(overlap):g} mm",
                    (first.name, second.name),
                )


def _axial_travel(element: Element, radii: Array) -> Array:
    moves = dict(element.moves)
    tilt = np.radians(max(moves.get("tilt_x", 0), moves.get("tilt_y", 0)))
    return moves.get("shift_z", 0) + (radii + np.hypot(*element.pivot_mm[:2])) * np.tan(tilt)


def _check_beam(system: System, place: str) -> None:
    rays, lit, widths = _trace_beam(system)
    legs = np.diff(rays.points[1:], axis=0)[:, 0]  # from each surface onward
    for (element, surface, is_aperture), width, leg, passed in zip(
        _surfaces(system), widths, legs, lit[1:], strict=True
    ):
        here = f"element {element.name}: "
        if not np.isfinite(width):
            ahead = system.elements[: system.elements.index(element)]
            if ahead:  # the beam may never have left the last of them
                _check_beam(replace(system, elements=ahead), place)
            raise OpticsError(
                place,
                f"{here}the beam misses a surface, or is totally reflected on its way there",
                "check radii_mm, or use a narrower beam",
            )
        if width > _SLACK * surface.diameter_mm and not is_aperture:
            raise OpticsError(
                place,
                f"{here}diameter_mm is {surface.diameter_mm:g}, but the beam needs {_up(width):g} mm there "
                "and misses the edge",
                "enlarge it, use a narrower beam, or clip the beam with an aperture",
            )
        if not passed.any():
            raise OpticsError(
                place, f"{here}diameter_mm and obstruction_mm block the whole beam", "open them"
            )
        if surface.index_after != 1 and any(leg[:, 0] @ leg[:, passed] < -1e-9):
            raise OpticsError(
                place,
                f"{here}thicknesses_mm is too small for radii_mm: two surfaces overlap inside the beam",
                "make the glass thicker, or use a narrower beam",
            )
    if not np.isfinite(rays.position[..., lit[-1]]).all():
        raise OpticsError(
            place,
            f"{here}the last surface reflects the beam totally",
            "check radii_mm and source.diameter_mm",
        )


def _check_ranges(system: System, place: str) -> None:
    for axis, rays in _range_ends(system, 1):
        for (element, surface, is_aperture), radii in zip(_surfaces(system), rays.radii, strict=True):
            if is_aperture and system.has_meter:  # the search for first light finds a pinhole
                continue
            if not 2 * radii.max() <= surface.diameter_mm:
                raise OpticsError(
                    place,
                    f"{_moves_field(axis)} is too large: at its end the beam misses element {element.name}",
                    "reduce it, or enlarge that element's diameter_mm",
                )
