"""Exact rays through folded, shifted and tilted elements, for many states at once.

Vectors have shape (states, 3, rays). A ray that misses a surface or is totally reflected becomes NaN.
Apertures stop nothing here: `Rays.footprints` says where each ray crossed them.
"""

import math
from dataclasses import dataclass, replace
from functools import cache, cached_property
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
from alignlib.optics.surfaces import bend, distance_to, through_thin_lens
from alignlib.optics.system import Source, System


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
    """Trace from `pupil_xy`, (rays, 2) or (states, rays, 2) in mm (see `_launch`), for `states` (n, axes)."""
    # Each coordinate is contiguous in memory, which is quicker.
    pupil = np.empty((pupil_xy.shape[-1], len(states), pupil_xy.shape[-2])).swapaxes(0, 1)
    pupil.mT[:] = pupil_xy
    return trace_rays(system, states, flaws, *_launch(system.source, system.elements[0].z_mm, pupil))


def _launch(source: Source, first_mm: float, pupil: Array) -> tuple[Array, Array, Array]:
    """Where rays cross z = 0 and their directions, both (n, 3, rays), and their optical paths (n, rays).

    `pupil` (n, 2, rays) names each by its place in the waist, in mm. Two more rows may deflect it in the
    pupil plane, as a phase of that slope in radians a mm would; its path is then not given.

    No family of rays follows a Gaussian beam both near its waist and far from it. Ours are normal to the true
    wavefront in one plane, the pupil plane, and diffraction is reckoned from there. That plane is z = 0,
    unless the waist lies elsewhere or the beam has spread by the first element; it is then that element's.
    """
    plane, growth, spread = _ray_family(source, first_mm)
    place, slope = pupil[:, :2], pupil[:, 2:]
    point, direction = np.zeros((2, 3, len(pupil), pupil.shape[2])).swapaxes(1, 2)
    np.multiply(growth - plane * spread, place, out=point[:, :2])
    point[:, :2] += np.array(source.center_mm)[:, None]
    lean = source.lean
    toward = point / source.distance_mm + lean if source.distance_mm < np.inf else lean[None]
    length = np.sqrt(np.einsum("nir,nir->nr", toward, toward))
    # The distance from the point source less the central ray's, in a form that holds at infinity.
    path = np.einsum("nir,nir->nr", point, toward + lean) / (length + math.hypot(*lean.flat))
    direction[:] = toward / length[:, None]
    if plane or slope.size:
        path += (spread * place * point[:, :2]).sum(axis=1) / 2
        deflection = slope / (source.wavenumber * growth) if slope.size else 0.0
        point[:, :2] -= plane * deflection
        direction[:, :2] += spread * place + deflection
        direction[:, 2] = np.sqrt(1 - (direction[:, :2] ** 2).sum(axis=1))
    return point, direction, path


@cache
def _ray_family(source: Source, first_mm: float) -> tuple[float, Array, Array]:
    """The pupil plane's z, and a ray's height and direction cosine there (2, 1) for each mm in the waist."""
    rayleigh = source.wavenumber * source.radii_mm**2 / 2
    if not (source.is_laser and (any(source.waist_mm) or first_mm > rayleigh.min())):
        return 0.0, np.ones((2, 1)), np.zeros((2, 1))
    plane = max(first_mm, 1e-9)
    ranges = (plane - np.array(source.waist_mm)) / rayleigh
    growth = np.hypot(1, ranges)
    return plane, growth[:, None], (ranges / rayleigh / growth)[:, None]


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
        z_mm = element.z_mm + errors[0]
        errs_in_power = errors[1].any()
        strength = (1 + errors[1, :, None]).repeat(point.shape[2], axis=1) if errs_in_power else 1.0
        pose = beam.then(mounted(element, heading, z_mm, motion, errors[2:].T))
        point, direction = pose.rays_from_bench(point, direction)
        for surface in element.surfaces:
            if surface.fold_deg:
                own, leaving = fold_rotations(surface, heading)
                beam = beam.then(turned(leaving, z_mm + surface.z_mm))
                turn = turned(own, surface.z_mm)
                pose = pose.then(turn)
                point, direction = turn.rays_from_bench(point, direction)
            shape = surface
            if surface.curvature and errs_in_power:
                shape = replace(surface, curvature=surface.curvature * strength)
            distance = distance_to(shape, point, direction)
            point = point + distance[:, None] * direction
            path = path + index * distance
            if surface.focal_mm:
                direction, added = through_thin_lens(surface.focal_mm / strength, point, direction)
                path += added
            else:
                direction = bend(shape, point, direction, index)
            index = surface.index_after
            if surface.reverses:
                heading = -heading
            hits.append(point)
            poses.append(pose)
            if surface.fold_deg and surface is not element.surfaces[-1]:
                turn = turned(own.T @ leaving, surface.z_mm)
                pose = pose.then(turn)
                point, direction = turn.rays_from_bench(point, direction)
        point = pose.to_bench(point)
        direction = rotated(pose.rotation, direction)

    if beam is not BENCH:
        point, direction = beam.rays_from_bench(point, direction)
    errors = flaws_of(system, flaws, "camera", *CAMERA_POSE)
    to_sensor = about_axis(2, np.radians(errors[0])).mT
    offset = errors[1:].T[..., None]
    height = system.camera.z_mm + offset[:, 2] - point[:, 2]
    closing = direction[:, 2]
    if field_flaws(system):
        slope = plane_slope(system, flaws, "camera")
        height = height + (slope @ point[:, :2])[:, 0]
        closing = closing - (slope @ direction[:, :2])[:, 0]
    distance = height / closing
    point = point + distance[:, None] * direction
    position = to_sensor[:, :2] @ point - offset[:, :2]
    return Rays(
        start, (*hits, point), position, to_sensor @ direction, path + index * distance, (*poses, beam)
    )


def central_ray(system: System, states: Array | None = None, flaws: Array | None = None) -> Rays:
    """The one ray in the beam's center, for `states` (n, axes) or else for the aligned system."""
    return trace(system, aligned(system) if states is None else states, np.zeros((1, 2)), flaws)


def beam_centers(system: System, states: Array | None = None, flaws: Array | None = None) -> Array:
    """Where the `central_ray` lands: x and y (n, 2) in mm from the reference pixel."""
    return central_ray(system, states, flaws).position[..., 0]


def transmitted(system: System, rays: Rays, slack: float = 1e-9) -> Array:
    """Whether each ray still carries light after each surface, (surfaces, states, rays).

    A rim is taken to be wider by the share `slack`.
    """
    radii = rays.radii.T
    is_clear = (radii >= system.shadows_mm) & (radii <= (1 + slack) * system.rims_mm)
    return np.logical_and.accumulate(is_clear.T)


def surface_slices(system: System) -> list[slice]:
    """Where each element's own surfaces stand among the system's."""
    ends = accumulate((len(element.surfaces) for element in system.elements), initial=0)
    return [slice(*pair) for pair in pairwise(ends)]
