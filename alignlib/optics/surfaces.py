"""The shape of one surface, and rays meeting it. Vectors are (states, 3, rays) in the surface's own frame."""

import numpy as np
from numpy.polynomial import polynomial

from alignlib.arrays import Array
from alignlib.optics.system import Surface


def sag(surface: Surface, r2: Array) -> Array:
    """The profile's height along z above its vertex in mm, at squared radius `r2` in mm²."""
    conic = surface.curvature * r2 / (1 + _root(surface, r2))
    return conic + polynomial.polyval(r2, (0, *surface.aspheric)) if surface.aspheric else conic


def height(surface: Surface, x: Array, y: Array) -> Array:
    """The surface's height along z above its center, in mm."""
    if surface.parabola:
        slope_x, slope_y = slopes(surface, x / 2, y / 2)  # the mean slope on the way from the center
        return slope_x * x + slope_y * y
    if not surface.cylinder:
        return sag(surface, x * x + y * y)
    along, across = (x, y) if surface.cylinder == "x" else (y, x)
    profile, curvature, root = _swept(surface, along, across)
    return profile + curvature * across * across / (1 + root)


def slopes(surface: Surface, x: Array, y: Array) -> tuple[Array, Array]:
    """The height's derivatives along x and y."""
    if surface.parabola:
        # Its frame is the collimated beam's, and it faces that beam whichever way the light runs.
        parent = surface.curvature * (1 if surface.parabola == "focusing" else -1)
        lean = -np.sign(parent) * np.tan(np.radians(surface.fold_deg) / 2)
        toward = np.radians(surface.toward_deg)
        return parent * x + lean * np.cos(toward), parent * y + lean * np.sin(toward)
    if not surface.cylinder:
        slope = _slope(surface, x * x + y * y)
        return slope * x, slope * y
    along, across = (x, y) if surface.cylinder == "x" else (y, x)
    _, curvature, root = _swept(surface, along, across)
    first, second = _slope(surface, along * along) * along / root, curvature * across / root
    return (first, second) if surface.cylinder == "x" else (second, first)


def distance_to(surface: Surface, point: Array, direction: Array) -> Array:
    """How far each ray travels to the surface: closed form for a centered conic, and else Newton's method."""
    (x, y, z), (dx, dy, dz) = point.swapaxes(0, 1), direction.swapaxes(0, 1)
    z = z - surface.z_mm
    if surface.parabola:
        slope_x, slope_y = slopes(surface, 0 * x, 0 * y)
        distance = (slope_x * x + slope_y * y - z) / (dz - slope_x * dx - slope_y * dy)
    else:
        distance = -z / dz
    if not (surface.parabola or surface.cylinder):
        if np.count_nonzero(surface.curvature):
            distance += _past_vertex_plane(surface, x + distance * dx, y + distance * dy, direction)
        if not any(surface.aspheric):
            return distance
    for _ in range(30):
        hit = x + distance * dx, y + distance * dy
        slope_x, slope_y = slopes(surface, *hit)
        step = (z + distance * dz - height(surface, *hit)) / (dz - slope_x * dx - slope_y * dy)
        distance = distance - step
        if not (unsettled := np.abs(step) > 1e-9).any():  # the next step would be this one's square
            break
    return np.where(unsettled, np.nan, distance)


def bend(surface: Surface, point: Array, direction: Array, index: float) -> Array:
    """Reflect, or refract by the vector form of Snell's law."""
    normal, direction = _normal(surface, *point.swapaxes(0, 1)), direction.swapaxes(0, 1)
    ratio = 1.0 if surface.mirror else index / surface.index_after
    leaving = ratio * direction
    along = np.einsum("inr,inr->nr", normal, leaving)
    normal *= (
        -along if surface.mirror else np.copysign(np.sqrt(1 - ratio**2 + along * along), along)
    ) - along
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
    slope_x, slope_y = slopes(surface, x, y)
    nz = 1 / np.sqrt(1 + slope_x * slope_x + slope_y * slope_y)
    return np.array([-slope_x * nz, -slope_y * nz, nz])


def _past_vertex_plane(surface: Surface, x: Array, y: Array, direction: Array) -> Array:
    (dx, dy, dz), c = direction.swapaxes(0, 1), surface.curvature
    quadratic = c * (1 + surface.conic * dz * dz) if surface.conic else c
    linear, constant = dz - c * (x * dx + y * dy), c * (x * x + y * y)
    return constant / (linear + np.copysign(np.sqrt(linear * linear - quadratic * constant), dz))


def _root(surface: Surface, r2: Array) -> Array:
    return np.sqrt(1 - (1 + surface.conic) * surface.curvature**2 * r2)


def _slope(surface: Surface, r2: Array) -> Array:
    """The profile's derivative along the radius, divided by the radius."""
    slope = surface.curvature / _root(surface, r2)
    if any(surface.aspheric):
        slope = slope + 2 * polynomial.polyval(r2, polynomial.polyder((0, *surface.aspheric)))
    return slope


def _swept(surface: Surface, along: Array, across: Array) -> tuple[Array, Array, Array]:
    """A toroid's profile, the curvature of the circle that sweeps it there, and that circle's cosine."""
    profile = sag(surface, along * along)
    curvature = surface.cross_curvature / (1 - surface.cross_curvature * profile)
    return profile, curvature, np.sqrt(1 - (curvature * across) ** 2)
