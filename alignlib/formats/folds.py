"""From surfaces in space, as a lens file's coordinate breaks place them, to folds on an axis."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from numpy.linalg import norm
from scipy.spatial.transform import Rotation

from alignlib.arrays import Array
from alignlib.formats.zemax_text import Block
from alignlib.optics.placement import fold_rotations
from alignlib.optics.system import Surface

_MM, _RADIANS = 2e-3, 2e-5  # a file's rounding

# Both by their numbers in the file. A break is its shifts along x and y, and its three angles in degrees.
Surfaces = dict[int, Surface]
Breaks = dict[int, list[float]]


class _OffAxis(Exception):
    """A surface stands to the central ray in a way that no fold describes. It holds that surface's number."""


def unfolded(surfaces: Surfaces, blocks: list[Block]) -> tuple[Surfaces, list[float], Breaks]:
    """The surfaces with folds in place of the coordinate breaks, `Lens.paths_mm`, and any breaks left out.

    Breaks that are no folds are left out if they cancel, and else refused.
    """
    breaks = {}
    for number, block in enumerate(blocks[1:-1], 1):
        if block.kind == "COORDBRK":
            values = [block.number(f"PARM {place}") for place in range(1, 6)]
            if any(values):
                breaks[number] = values
    first, start = min(surfaces), np.zeros(3)
    if surfaces[first].is_paraboloid and all(number > first for number in breaks):
        start[:2] = blocks[first].aperture_center_mm  # it may be a section, given by its aperture
    if breaks or start.any():
        try:
            return *_follow_ray(surfaces, _frames(blocks, breaks), start), {}
        except _OffAxis as error:
            if abs(np.sum([*breaks.values()], axis=0)).max() > 1e-9:
                blocks[error.args[0]].refuse(
                    "an off-axis coordinate break (COORDBRK) tilts or decenters this surface; only a fold "
                    "mirror or an off-axis parabola may stand off the beam's axis. Center it in a copy of "
                    "the file"
                )
    return surfaces, _follow_ray(surfaces, _frames(blocks, {}), np.zeros(3))[1], breaks


def _frames(blocks: list[Block], breaks: Breaks) -> Iterator[tuple[Array, Array]]:
    """Each surface's axes (3, 3) and vertex (3,) in mm, from surface 1 to the image."""
    frame, vertex = np.eye(3), np.zeros(3)
    for number, block in enumerate(blocks[1:-1], 1):
        if number in breaks:
            x, y, *angles = breaks[number]
            is_reversed, shift = block.number("PARM 6"), block.unit_mm * np.array([x, y, 0])
            turn = Rotation.from_euler("xyz" if is_reversed else "XYZ", angles, degrees=True).as_matrix()
            frame, vertex = frame @ turn, vertex + frame @ (turn @ shift if is_reversed else shift)
        yield frame, vertex
        vertex = vertex + block.thickness_mm * frame[:, 2]
    yield frame, vertex


def _follow_ray(
    surfaces: Surfaces, frames: Iterator[tuple[Array, Array]], point: Array
) -> tuple[Surfaces, list[float]]:
    """The surfaces along the ray that leaves `point` (3,) toward +z, and its path in mm to each frame."""
    beam, heading, z, path = np.eye(3), 1, 0.0, 0.0
    met: Surfaces = {}
    paths = []
    for number, (frame, vertex) in enumerate(frames, 1):
        ray = heading * beam[:, 2]
        local, arriving = frame.T @ (point - vertex), frame.T @ ray
        distance, normal, parabola = float(-local @ arriving), np.eye(3)[2], ""
        if number not in surfaces:  # the path ends where the ray passes closest to the vertex
            paths.append(path + distance)
            continue
        surface = surfaces[number]
        if norm(local + distance * arriving) > _MM:
            distance, normal, parabola = _on_parabola(number, surface, local, arriving)
        point, path, z = point + distance * ray, path + distance, z + heading * distance if met else 0.0
        leaving = beam.T @ frame @ (arriving - 2 * (normal @ arriving) * normal)
        sine = np.hypot(*leaving[:2])
        own = onward = np.eye(3)
        if sine > _RADIANS:
            if not surface.mirror:
                raise _OffAxis(number)
            angles = np.arctan2(sine, -heading * leaving[2]), np.arctan2(leaving[1], leaving[0])
            fold, toward = (round(angle, 9) for angle in np.degrees(angles).tolist())
            surface = replace(surface, fold_deg=fold, toward_deg=toward % 360, parabola=parabola)
            own, onward = fold_rotations(surface, heading)
        axes = (beam @ own).T @ frame
        if (axes[2, 2] < 0) != (parabola == "collimating"):
            surface = surface.mirrored()
        if surface.cylinder and not surface.is_flat:
            along = abs(axes[:2, "xy".index(surface.cylinder)])
            if along.min() > _RADIANS:
                raise _OffAxis(number)
            surface = replace(surface, cylinder="xy"[along.argmax()])
        beam, heading = beam @ onward, -heading if surface.reverses else heading
        met[number] = replace(surface, z_mm=z)
        paths.append(path)
    return met, paths


def _on_parabola(number: int, surface: Surface, point: Array, direction: Array) -> tuple[float, Array, str]:
    """How far a ray travels to a concave paraboloid, the normal there, and what it does to the beam."""
    if not (surface.mirror and (surface.is_paraboloid or surface.mirrored().is_paraboloid)):
        raise _OffAxis(number)
    c = surface.curvature
    to_focus = np.array([0, 0, 1 / (2 * c)]) - point
    if np.hypot(*direction[:2]) < _RADIANS and c * direction[2] < 0:
        distance, kind = (c * (point[:2] @ point[:2]) / 2 - point[2]) / direction[2], "focusing"
    elif norm(np.cross(to_focus, direction)) < _MM:
        distance, kind = to_focus @ direction + 1 / (abs(c) - c * direction[2]), "collimating"
    else:
        raise _OffAxis(number)
    normal = np.append(-c * (point + distance * direction)[:2], 1)
    return float(distance), normal / norm(normal), kind
