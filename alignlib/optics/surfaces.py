"""The shape of one surface, and rays meeting it. Vectors are (states, 3, rays) in the surface's own frame."""

from collections.abc import Sequence

import numpy as np
from numpy.polynomial.polynomial import polyder, polyval

from alignlib.arrays import Array
from alignlib.optics.system import Surface


def are_apertures(surfaces: Sequence[Surface]) -> list[bool]:
    """Whether each of a row of surfaces, which starts in air, does nothing but stop light."""
    indices = 1, *(surface.index_after for surface in surfaces)
    return [
        before == surface.index_after == 1 and not (surface.mirror or surface.focal_mm)
        for before, surface in zip(indices, surfaces, strict=False)
    ]


def sag(surface: Surface, r2: Array) -> tuple[Array, Array]:
    """The profile's height along z above its vertex in mm, at squared radius `r2` in mm².

    With it comes its derivative along the radius, divided by the radius.
    """
    root = np.sqrt(1 - (1 + surface.conic) * surface.curvature**2 * r2)
    height = surface.curvature * r2 / (1 + root)
    slope = surface.curvature / root
    if any(surface.aspheric):
        terms = 0, *surface.aspheric
        return height + polyval(r2, terms), slope + 2 * polyval(r2, polyder(terms))
    return height, slope


def shape_at(surface: Surface, x: Array, y: Array) -> tuple[Array, Array, Array]:
    """The surface's height along z above its center in mm, and the derivatives of that along x and y."""
    if surface.parabola:
        # Its frame is the collimated beam's, and it faces that beam whichever way the light runs.
        parent = surface.curvature * (1 if surface.parabola == "focusing" else -1)
        lean = -np.sign(parent) * np.tan(np.radians(surface.fold_deg) / 2)
        toward = np.radians(surface.toward_deg)
        slope_x = parent * x + lean * np.cos(toward)
        slope_y = parent * y + lean * np.sin(toward)
        return slope_x * x + slope_y * y - parent / 2 * (x * x + y * y), slope_x, slope_y
    if not surface.cylinder:
        height, slope = sag(surface, x * x + y * y)
        return height, slope * x, slope * y
    # A toroid is its profile, swept along a circle.
    along, across = (x, y) if surface.cylinder == "x" else (y, x)
    height, slope = sag(surface, along * along)
    sine = across * surface.cross_curvature / (1 - surface.cross_curvature * height)
    cosine = np.sqrt(1 - sine**2)
    slopes = slope * along / cosine, sine / cosine
    return height + sine * across / (1 + cosine), *(slopes if surface.cylinder == "x" else slopes[::-1])


def distance_to(surface: Surface, point: Array, direction: Array) -> Array:
    """How far each ray travels to the surface: closed form for a centered conic, and else Newton's method."""
    x, y, z = point.swapaxes(0, 1)
    dx, dy, dz = direction.swapaxes(0, 1)
    z = z - surface.z_mm
    if surface.parabola:  # start from the tangent plane at its center
        _, slope_x, slope_y = shape_at(surface, *np.zeros(2))
        distance = (slope_x * x + slope_y * y - z) / (dz - slope_x * dx - slope_y * dy)
    else:
        distance = -z / dz
    if not (surface.parabola or surface.cylinder):
        c = surface.curvature
        if np.count_nonzero(c):
            u, v = x + distance * dx, y + distance * dy  # in the plane of the vertex
            quadratic = c * (1 + surface.conic * dz * dz) if surface.conic else c
            linear = dz - c * (u * dx + v * dy)
            constant = c * (u * u + v * v)
            distance += constant / (linear + np.copysign(np.sqrt(linear * linear - quadratic * constant), dz))
        if not any(surface.aspheric):
            return distance
    for _ in range(30):
        height, slope_x, slope_y = shape_at(surface, x + distance * dx, y + distance * dy)
        step = (z + distance * dz - height) / (dz - slope_x * dx - slope_y * dy)
        distance = distance - step
        is_unsettled = abs(step) > 1e-9  # the next step would be this one's square
        if not is_unsettled.any():
            break
    return np.where(is_unsettled, np.nan, distance)


def bend(surface: Surface, point: Array, direction: Array, index: float) -> Array:
    """Reflect, or refract by the vector form of Snell's law."""
    normal = _normal(surface, *point.swapaxes(0, 1))
    direction = direction.swapaxes(0, 1)
    ratio = 1.0 if surface.mirror else index / surface.index_after
    leaving = ratio * direction
    along = np.einsum("inr,inr->nr", normal, leaving)
    along_after = -along if surface.mirror else np.copysign(np.sqrt(1 - ratio**2 + along * along), along)
    normal *= along_after - along
    leaving += normal
    return leaving.swapaxes(0, 1)


def through_thin_lens(focal_mm: Array | float, point: Array, direction: Array) -> tuple[Array, Array]:
    """The new direction, and the path that is added. The lens turns a plane wave into a perfect sphere."""
    to_focus = np.copysign(np.sqrt(focal_mm**2 + point[:, 0] ** 2 + point[:, 1] ** 2), focal_mm)
    across = direction[:, :2] - point[:, :2] / to_focus[:, None]
    along = np.copysign(np.sqrt(1 - (across**2).sum(axis=1)), direction[:, 2])
    return np.concatenate([across, along[:, None]], axis=1), focal_mm - to_focus


def _normal(surface: Surface, x: Array, y: Array, z: Array) -> Array:
    """Unit vectors (3, states, rays) at points on the surface. A sphere's run through its center."""
    if not (surface.parabola or surface.cylinder or surface.conic or any(surface.aspheric)):
        normal = np.array([x, y, z - surface.z_mm])
        normal *= -surface.curvature
        normal[2] += 1
        return normal
    _, slope_x, slope_y = shape_at(surface, x, y)
    nz = 1 / np.sqrt(1 + slope_x * slope_x + slope_y * slope_y)
    return np.array([-slope_x * nz, -slope_y * nz, nz])
