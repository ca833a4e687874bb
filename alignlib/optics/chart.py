"""The rays from a chart of dots, which fill the system's stop wherever that stands."""

from dataclasses import dataclass
from functools import cache

import numpy as np
from numpy.linalg import norm

from alignlib.arrays import Array
from alignlib.optics.flaws import beam_stretch, flaw_rows, flaws_of, phase_slopes, plane_slope
from alignlib.optics.placement import about_axis
from alignlib.optics.system import Dots, System
from alignlib.optics.trace import Rays, aligned, trace_rays
from alignlib.optics.wavefront import clear_radii, ring_points

QUICK_RINGS = 2  # enough for the skew of third-order aberrations


@dataclass(frozen=True)
class DotImages:
    """What reaches the sensor from each dot, in mm from the reference pixel."""

    landings: Array  # (n, dots, 2, rays) of the rays from its center. The first is the chief ray
    shares: Array  # (n, dots, rays) of the stop's light; they sum to less than 1 where a rim cuts the beam
    radii: Array  # (n, dots, 2, 2) its columns are the images of the dot's radii along x and along y

    def __getitem__(self, index: int | tuple[int, int]) -> "DotImages":
        return DotImages(self.landings[index], self.shares[index], self.radii[index])


def dots_of(system: System) -> Dots:
    assert system.source.dots
    return system.source.dots


def ordinary_flaws(system: System) -> dict[str, float]:
    """The 1σ of each flaw of a lens that was assembled and focused with care. All are assumptions."""
    distance = system.source.distance_mm
    lens = {"despace": 0.05, "power": 0.002, "radius": 0.03, "astigmatism": 0.3, "spherical": 0.3}
    sensor = {"offset": 0.2, "offset_z": 0.05, "camera.tilt_x": 0.1, "camera.tilt_y": 0.1}
    chart = {"place": 0.01 * distance, "place_z": 0.003 * distance, "tilt": 1.0, "pitch": 0.005, "dot": 0.05}
    return lens | sensor | chart | {"roll": 0.7}


def dot_images(system: System, states: Array, flaws: Array | None = None, rings: int = 5) -> DotImages:
    """For `states` (n, axes). The pupil is sampled on so many `rings`, by Gauss's quadrature."""
    flaws = flaw_rows(system, flaws, len(states))
    dots = dots_of(system)
    pupil, share = _pupil(system, rings)
    radius = dots.diameter_mm / 2 * (1 + flaws_of(system, flaws, "chart", "dot").T)
    # Two more chief rays start from the dot's rim.
    rim = radius[:, None, None] * np.vstack([0 * pupil, np.eye(2)])
    pupil = np.vstack([pupil, np.zeros((2, 2))])
    starts = _on_chart(system, flaws, (dots.places_mm[:, None] + rim).reshape(len(states), -1, 2))
    shifts = _chief_shifts(system, states, flaws).repeat(len(pupil), axis=2)
    aims = 2 if rings > QUICK_RINGS else 0
    rays = aimed_rays(system, states, flaws, starts, np.tile(pupil, (len(dots.places_mm), 1)), shifts, aims)

    landings = rays.position.reshape(len(states), 2, -1, len(pupil)).swapaxes(1, 2)
    passed = _passed(system, rays, rings).reshape(len(states), -1, len(pupil))[..., :-2]
    landings = np.where(np.isnan(landings), landings[..., :1], landings)
    return DotImages(landings[..., :-2], share * passed, landings[..., -2:] - landings[..., :1])


def aimed_rays(
    system: System,
    states: Array,
    flaws: Array | None,
    starts: Array,
    pupil: Array,
    shift: Array | float = 0.0,
    aims: int = 3,
) -> Rays:
    """Rays from `starts` (n, 3, rays) through `pupil` (rays, 2), which is in radii of the stop.

    They are aimed by paraxial optics, then moved by `shift` (n, 2, rays) in mm at z = 0, and then improved
    `aims` times. Each time leaves about a tenth of the error, at 15° from the axis.
    """
    stop, radius, by_crossing, by_start = _stop(system)
    pupil = pupil @ beam_stretch(system, flaws)
    to_crossing = np.linalg.inv(by_crossing)
    target = radius * pupil.mT
    crossing = to_crossing @ (target - by_start @ starts[:, :2]) + shift
    deflection = by_crossing.T @ phase_slopes(system, flaws, pupil) / (system.source.wavenumber * radius)
    rays = _traced(system, states, flaws, starts, crossing, deflection)
    if stop is not None:
        for _ in range(aims):
            crossing += to_crossing @ np.nan_to_num(target - rays.footprints[stop])
            rays = _traced(system, states, flaws, starts, crossing, deflection)
    return rays


def _chief_shifts(system: System, states: Array, flaws: Array) -> Array:
    """How far (n, 2, dots) from its paraxial place at z = 0 each dot's chief ray must cross."""
    stop, _, by_crossing, by_start = _stop(system)
    places = dots_of(system).places_mm
    if stop is None:
        return np.zeros((len(states), 2, len(places)))
    starts = _on_chart(system, flaws, places)
    crossing = aimed_rays(system, states, flaws, starts, 0 * places).start[:, :2]
    return crossing + np.linalg.solve(by_crossing, by_start) @ starts[:, :2]


def _on_chart(system: System, flaws: Array, places: Array) -> Array:
    """Where `places`, (n, points, 2) or (points, 2), on the chart stand on the bench, (n, 3, points)."""
    (roll,) = flaws_of(system, flaws, "chart", "roll")
    pitch = flaws_of(system, flaws, "chart", "pitch_x", "pitch_y").T[:, None]
    shift = flaws_of(system, flaws, "chart", "place_x", "place_y", "place_z").T[..., None]
    xy = about_axis(2, np.radians(roll))[:, :2, :2] @ (places * (1 + pitch)).mT
    z = plane_slope(system, flaws, "chart") @ xy
    return np.hstack([xy, z]) + (shift - system.source.distance_mm * system.source.lean)


def _traced(
    system: System,
    states: Array,
    flaws: Array | None,
    starts: Array,
    crossing: Array,
    deflection: Array | float,
) -> Rays:
    point = np.insert(crossing, 2, 0, axis=1)
    path = norm(point - starts, axis=1)
    direction = (point - starts) / path[:, None]
    direction[:, :2] += deflection
    direction[:, 2] = np.sqrt((1 - (direction[:, :2] ** 2).sum(axis=1)).clip(0))
    return trace_rays(system, states, flaws, point, direction, path)


@cache
def _stop(system: System) -> tuple[int | None, float, Array, Array]:
    """The surface that limits the beam, or None for the source's own stop, and that stop's radius in mm.

    Then the slopes (2, 2) of a ray's place there, along its place at z = 0 and along that on the chart.
    """
    step, source = 1e-4, system.source
    steps = step * np.eye(4)[None]
    starts = np.insert(steps[:, 2:], 2, -source.distance_mm, axis=1)
    rays = _traced(system, aligned(system), None, starts, steps[:, :2], 0.0)
    slopes = np.array(rays.footprints)[:, 0] / step
    room = system.rims_mm / norm(slopes[..., :2], 2, axis=(1, 2)).clip(1e-12)
    stop = int(room.argmin())
    if room[stop] >= source.diameter_mm / 2:
        return None, source.diameter_mm / 2, np.eye(2), np.zeros((2, 2))
    return stop, system.rims_mm[stop], slopes[stop, :, :2], slopes[stop, :, 2:]


@cache
def _pupil(system: System, rings: int) -> tuple[Array, Array]:
    """Points (rays, 2) in radii of the stop, with the center first, and their shares of its area."""
    inner, outer = clear_radii(system)
    nodes, weights = np.polynomial.legendre.leggauss(rings)
    radii = np.sqrt(np.interp(nodes, (-1, 1), ((inner / outer) ** 2, 1)))
    arms = 2 * rings + 3
    return ring_points(radii, arms), np.append(0, weights.repeat(arms)) / (2 * arms)


def _passed(system: System, rays: Rays, rings: int) -> Array:
    """The share (n, rays) of each ray's light that clears every rim but the stop's.

    A ray stands for a piece of the pupil, so it fades over the distance between two rings.
    """
    stop, radius, by_crossing, _ = _stop(system)
    spacing = radius / norm(by_crossing, 2) / rings
    rims = np.append(system.rims_mm, system.source.diameter_mm / 2)
    room = rims[:, None, None] - norm([*rays.footprints, rays.start[:, :2]], axis=2)
    room = np.delete(room, -1 if stop is None else stop, axis=0)
    return np.nan_to_num((0.5 + room / spacing).clip(0, 1).min(axis=0)) * np.isfinite(rays.position[:, 0])
