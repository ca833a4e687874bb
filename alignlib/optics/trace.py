"""Exact rays through folded, shifted and tilted elements, for many states at once.

Vectors have shape (states, 3, rays). A ray that misses a surface or is totally reflected becomes NaN.
Apertures stop nothing here: `Rays.footprints` says where each ray crossed them.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from itertools import accumulate, pairwise

import numpy as np

from alignlib.arrays import Array
from alignlib.optics.flaws import CAMERA_POSE, PIVOT, field_flaws, flaw_rows, flaws_of, plane_slope
from alignlib.optics.placement import (
    BENCH,
    MOTIONS,
    Pose,
    about_axis,
    fold_rotations,
    mounted,
    rotated,
    turned,
)
from alignlib.optics.source import launch
from alignlib.optics.surfaces import bend, distance_to, through_thin_lens
from alignlib.optics.system import System


@dataclass(frozen=True)
class Rays:
    """Where rays went. Lengths are in mm; each array is (states, 3, rays) unless it says otherwise."""

    start: Array  # at the source
    hits: tuple[Array, ...]  # on every surface and on the camera, each in its own one of `poses`
    position: Array  # (states, 2, rays) on the sensor, from the reference pixel
    direction: Array  # unit vectors on arrival, in the sensor's frame
    path_mm: Array  # (states, rays) optical path from the source's wavefront
    poses: tuple[Pose, ...]  # the frames in which every surface, and the camera, stands at its `z_mm`

    @cached_property
    def points(self) -> tuple[Array, ...]:
        """At the source, on every surface and on the camera, in the bench's frame."""
        return self.start, *map(Pose.to_bench, self.poses, self.hits)

    @property
    def footprints(self) -> tuple[Array, ...]:
        """(states, 2, rays) on every surface, from that surface's own axis."""
        return tuple(hit[:, :2] for hit in self.hits[:-1])

    @property
    def radii(self) -> Array:
        """(surfaces, states, rays) the distances from those axes."""
        return np.linalg.norm(self.footprints, axis=2)


def aligned(system: System) -> Array:
    """The aligned state, as `states` (1, axes)."""
    return np.zeros((1, len(system.axes)))


@np.errstate(invalid="ignore", divide="ignore")
def trace(system: System, states: Array, pupil_xy: Array, flaws: Array | None = None) -> Rays:
    """Trace from `pupil_xy`, (rays, 2) or (states, rays, 2) in mm as for `launch`, for `states` (n, axes)."""
    pupil = np.broadcast_to(pupil_xy, (len(states), *pupil_xy.shape[-2:]))
    return trace_rays(system, states, flaws, *launch(system.source, system.elements[0].z_mm, pupil))


@np.errstate(invalid="ignore", divide="ignore")
def trace_rays(
    system: System, states: Array, flaws: Array | None, point: Array, direction: Array, path: Array
) -> Rays:
    """Trace any rays, from each one's `point` and unit `direction` and its optical `path` so far."""
    flaws = flaw_rows(system, flaws, len(states))
    motions = np.zeros((len(system.elements), len(states), len(MOTIONS)))
    for column, (element_index, kind) in enumerate(system.axis_slots):
        motions[element_index, :, MOTIONS.index(kind)] = states[:, column]

    start, hits, poses = point, [], []
    beam, heading, index = BENCH, 1, 1.0  # the frame that follows the aligned beam, and its way along z
    for element, motion in zip(system.elements, motions, strict=True):
        errors = flaws_of(system, flaws, element.name, "despace", "power", *PIVOT)
        z_mm, strength = element.z_mm + errors[0], 1 + errors[1, :, None]
        errs_in_power = errors[1].any()
        pose = beam.then(mounted(element, heading, z_mm, motion, errors[2:].T))
        point, direction = pose.rays_from_bench(point, direction)
        for surface in element.surfaces:
            if surface.fold_deg:
                own, leaving = fold_rotations(surface, heading)
                beam = beam.then(turned(leaving, z_mm + surface.z_mm))
                turn = turned(own, surface.z_mm)
                pose, (point, direction) = pose.then(turn), turn.rays_from_bench(point, direction)
            shape = surface
            if surface.curvature and errs_in_power:
                shape = replace(surface, curvature=surface.curvature * strength)
            distance = distance_to(shape, point, direction)
            point, path = point + distance[:, None] * direction, path + index * distance
            if surface.focal_mm:
                direction, added = through_thin_lens(surface.focal_mm / strength, point, direction)
                path += added
            else:
                direction = bend(shape, point, direction, index)
            heading, index = -heading if surface.reverses else heading, surface.index_after
            hits.append(point)
            poses.append(pose)
            if surface.fold_deg and surface is not element.surfaces[-1]:
                turn = turned(own.T @ leaving, surface.z_mm)
                pose, (point, direction) = pose.then(turn), turn.rays_from_bench(point, direction)
        point, direction = pose.to_bench(point), rotated(pose.rotation, direction)

    if beam is not BENCH:
        point, direction = beam.rays_from_bench(point, direction)
    errors = flaws_of(system, flaws, "camera", *CAMERA_POSE)
    to_sensor, offset = about_axis(2, np.radians(errors[0])).mT, errors[1:].T[..., None]
    height, closing = system.camera.z_mm + offset[:, 2] - point[:, 2], direction[:, 2]
    if field_flaws(system):
        slope = plane_slope(system, flaws, "camera")
        height, closing = height + (slope @ point[:, :2])[:, 0], closing - (slope @ direction[:, :2])[:, 0]
    distance = height / closing
    point = point + distance[:, None] * direction
    position = (to_sensor @ point)[:, :2] - offset[:, :2]
    return Rays(
        start, (*hits, point), position, to_sensor @ direction, path + index * distance, (*poses, beam)
    )


def central_ray(system: System, states: Array | None = None, flaws: Array | None = None) -> Rays:
    """The one ray in the beam's center, for `states` (n, axes) or else for the aligned system."""
    return trace(system, aligned(system) if states is None else states, np.zeros((1, 2)), flaws)


def beam_centers(system: System, states: Array | None = None, flaws: Array | None = None) -> Array:
    """Where the `central_ray` lands: x and y (n, 2) in mm from the reference pixel."""
    return central_ray(system, states, flaws).position[..., 0]


def aperture_radii(system: System) -> Array:
    """The inner and the outer edge (2, surfaces) of what each surface passes, in mm."""
    return np.array([(surface.obstruction_mm, surface.diameter_mm) for surface in system.surfaces]).T / 2


def transmitted(system: System, rays: Rays, slack: float = 1e-9) -> Array:
    """Whether each ray still carries light after each surface, (surfaces, states, rays).

    A rim is taken to be wider by the share `slack`.
    """
    (inner, outer), radii = aperture_radii(system)[..., None, None], rays.radii
    return np.logical_and.accumulate((radii >= inner) & (radii <= (1 + slack) * outer))


def surface_slices(system: System) -> list[slice]:
    """Where each element's own surfaces stand among the system's."""
    ends = accumulate((len(element.surfaces) for element in system.elements), initial=0)
    return [slice(*pair) for pair in pairwise(ends)]
