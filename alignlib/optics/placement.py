"""Where things stand in three dimensions: frames that turn at folds, and elements on their mounts."""

from dataclasses import dataclass
from functools import cache

import numpy as np

from alignlib.arrays import Array
from alignlib.optics.system import Element, Surface

MOTIONS = ("shift_x", "shift_y", "shift_z", "tilt_x", "tilt_y", "tilt_z")


@dataclass(frozen=True)
class Pose:
    """A frame as the bench sees it, for one state or n. Points are (n, 3, rays) in mm."""

    rotation: Array  # (n, 3, 3)
    origin: Array  # (n, 3, 1)

    def to_bench(self, point: Array) -> Array:
        return rotated(self.rotation, point) + self.origin

    def rays_from_bench(self, point: Array, direction: Array) -> tuple[Array, Array]:
        return rotated(self.rotation.mT, point - self.origin), rotated(self.rotation.mT, direction)

    def then(self, inner: "Pose") -> "Pose":
        """The frame that stands at `inner` in this one."""
        return inner if self is BENCH else Pose(self.rotation @ inner.rotation, self.to_bench(inner.origin))


BENCH = Pose(np.eye(3)[None], np.zeros((1, 3, 1)))


def rotated(rotation: Array, vectors: Array) -> Array:
    """`rotation @ vectors`, with each coordinate contiguous in memory, which quickens all that follows."""
    out = np.empty((3, max(len(rotation), len(vectors)), vectors.shape[2])).swapaxes(0, 1)
    return np.matmul(rotation, vectors, out=out)


def turned(rotation: Array, z_mm: Array | float) -> Pose:
    """A frame that is turned by `rotation` (3, 3) about the point at `z_mm`, one or (n,), on the axis."""
    pivot = np.reshape(z_mm, (-1, 1, 1)) * np.eye(3)[:, 2:]
    return Pose(rotation[None], pivot - rotation @ pivot)


@cache
def fold_rotations(surface: Surface, heading: int) -> Array:
    """A fold's own frame and the leaving beam's, (2, 3, 3), in the arriving beam's.

    `heading` is 1 for light that runs along +z, and -1 for -z. A fold leaves that as it is.
    """
    from scipy.spatial.transform import Rotation  # slow to load, and most systems have no fold

    toward = np.radians(surface.toward_deg)
    fold = np.radians(surface.fold_deg)
    normal = heading * np.array([-np.sin(toward), np.cos(toward), 0])
    own = {"": -fold / 2, "focusing": 0.0, "collimating": np.pi - fold}[surface.parabola]
    return Rotation.from_rotvec(np.outer([own, np.pi - fold], normal)).as_matrix()


def mounted(element: Element, heading: int, z_mm: Array, motion: Array, pivot_error: Array) -> Pose:
    """The element's frame in the arriving beam's, with its first vertex at `z_mm` (n,) before it moves.

    `motion` (n, MOTIONS) and `pivot_error` (n, 3) are in the own frame of its first surface. A mount that
    rolls turns about its declared axis, so the error is the tilts' alone.
    """
    angles = np.radians(motion[:, 3:])
    pivot = np.add(element.pivot_mm, (0, 0, element.center_mm))[:, None]
    rotation = about_axis(0, angles[:, 0]) @ about_axis(1, angles[:, 1])
    vertex = (motion[:, :3] + pivot_error)[..., None] + pivot - rotation @ pivot_error[..., None]
    if angles[:, 2].any():
        rotation = rotation @ about_axis(2, angles[:, 2])
    vertex -= rotation @ pivot
    first = element.surfaces[0]
    if first.focal_mm:  # an ideal lens has no tilt of its own, though its mount may carry it aside
        rotation = np.broadcast_to(np.eye(3), rotation.shape)
    if first.fold_deg:
        own = fold_rotations(first, heading)[0]
        rotation = own @ rotation @ own.T
        vertex = own @ vertex
    vertex[:, 2, 0] += z_mm
    return Pose(rotation, vertex)


def about_axis(axis: int, angle: Array) -> Array:
    """Right-handed rotations (n, 3, 3) about one coordinate axis, by `angle` (n,) in radians."""
    first, second = (axis + 1) % 3, (axis + 2) % 3
    matrix = np.zeros((len(angle), 3, 3))
    matrix[:, axis, axis] = 1
    matrix[:, first, first] = matrix[:, second, second] = np.cos(angle)
    matrix[:, second, first] = np.sin(angle)
    matrix[:, first, second] = -np.sin(angle)
    return matrix
