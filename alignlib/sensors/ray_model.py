"""The spot's moments from a few rays: fast, exact in the geometry, and with nothing to train.

Near a linear map of the beam, the moments are linear in where the rays land. Diffraction then only widens the
spot. That is exact for a Gaussian beam with defocus and astigmatism, and diffraction gives the rest.
"""

from functools import cache

import numpy as np
import scipy.linalg

from alignlib.arrays import Array
from alignlib.optics.flaws import flaw_names, phase_slopes
from alignlib.optics.paraxial import nominal, pupil_rays, spot_covariance
from alignlib.optics.system import System
from alignlib.optics.trace import trace
from alignlib.optics.wavefront import clear_radii, ring_points, weighted_points
from alignlib.sensing.moments import POSITION, POWERS, SIZE, STRETCH, moments_of, spot_sizes, width_matrix
from alignlib.sensors.sensor import differences, nudged

_ORDERS = POWERS.sum(axis=1)


class RayModel:
    """For a system with one camera. A point is a state followed by a flaw vector."""

    def __init__(self, system: System) -> None:
        self.system, self._axes = system, len(system.axes)
        dense, share = weighted_points(system)
        r2 = (dense**2).sum(axis=1)
        rays = ring_points(np.sqrt(share @ r2) * np.array([0.7, 1.3]), 7)
        projection = _projection(rays, dense, share)
        self._freedom = _freedom(system, r2, share)
        self._width = rays.T.ravel() @ projection[:, SIZE]
        along_x, along_y = np.split(projection[:, SIZE], 2)
        twist = np.append(-along_y, along_x)[:, None, None] * [[0, -1], [1, 0]]

        # The projection holds for a round, upright image, so the camera's is turned and squeezed into one.
        turn, shape = _image_of_beam(system)
        to_round = np.kron(np.linalg.inv(shape).T, np.eye(len(rays)))
        self._to_image = to_round @ (shape @ (width_matrix(projection) + twist)).reshape(-1, 4)
        self._projection = to_round @ projection
        self._projection[:, POSITION] @= shape.T
        self._pupil = scipy.linalg.block_diag(rays @ turn, np.eye(2))
        self._balanced = _balance(system, r2, share)
        of_unit_flaws = phase_slopes(system, np.eye(len(self._balanced)), (rays @ turn)[None])
        self._phase_slopes = self._balanced @ of_unit_flaws.reshape(-1, rays.size)
        self._moves_rays = np.append(np.ones(self._axes, bool), ~self._phase_slopes.any(axis=1))
        self.size = spot_sizes(system)[0]  # pixels
        self.aligned = self(np.zeros((1, len(self._moves_rays))))[0]

    def __call__(self, points: Array, leans: Array | None = None) -> Array:
        """Moments (n, NAMES) at `points` (n, variables); NaN where the beam is lost.

        The source may lean further toward x and y, by `leans` (n, 2) in radians.
        """
        return self._moments(self._traced(points, leans), points)

    def with_slopes(self, points: Array, variables: Array) -> tuple[Array, Array]:
        """As `Sensor.with_slopes`, but a flaw of the beam's phase needs no new rays."""
        near, is_new = nudged(points, variables), np.append(True, self._moves_rays[variables])
        traced = self._traced(near[:, is_new].reshape(-1, points.shape[1]))
        # For each nudged point, the row of `traced` that has its rays.
        own = is_new.sum() * np.arange(len(points))[:, None] + (np.cumsum(is_new) - 1) * is_new
        moments = self._moments(traced[own.ravel()], near.reshape(own.size, -1))
        return differences(moments.reshape(*own.shape, -1))

    def states_and_flaws(self, points: Array) -> tuple[Array, Array]:
        """As the optics take them."""
        return points[:, : self._axes], points[:, self._axes :] @ self._balanced

    def _traced(self, points: Array, leans: Array | None = None) -> Array:
        """Where the rays land (n, 2, rays + 2) in pixels; last, the central one with a unit of q."""
        system, (states, flaws) = self.system, self.states_and_flaws(points)
        pupil = pupil_rays(system, self._freedom * flaws, self._pupil)
        if leans is not None:
            pupil[..., 2:] += system.source.wavenumber * leans[:, None]
        return trace(system, states, pupil, flaws).position / system.camera.pixel_mm

    def _moments(self, traced: Array, points: Array) -> Array:
        blur = traced[..., -2:] - traced[..., :1]
        slopes = (points[:, self._axes :] @ self._phase_slopes).reshape(len(points), 2, -1)
        landing = (traced[..., :-2] + blur @ slopes).reshape(len(points), -1)
        moments, image = landing @ self._projection, (landing @ self._to_image).reshape(blur.shape)
        # The 1σ ellipse is the root of a covariance, to which the rays' image and the blur both add.
        x, y = np.dstack([image, blur / (2 * self._width)]).transpose(1, 2, 0).copy()
        wide, tall, oblique = (x * x).sum(axis=0), (y * y).sum(axis=0), (x * y).sum(axis=0)
        size = np.sqrt(wide + tall + 2 * np.sqrt((wide * tall - oblique**2).clip(0))) / 2
        # Toward a waist an aberration of order n shows as sin nψ does, and not as n sin ψ.
        cosine = (moments[:, SIZE] / size).clip(-1, 1)[:, None]
        moments[:, _ORDERS == 3] *= (4 * cosine**2 - 1) / 3
        moments[:, _ORDERS == 4] *= cosine * (2 * cosine**2 - 1)
        moments[:, SIZE] = size
        moments[:, STRETCH] = (np.array([(wide - tall) / 2, oblique]) / (2 * size)).T
        return moments


@cache
def ray_model(system: System) -> RayModel:
    return RayModel(system)


def field_response(points: Array, share: Array, fields: Array) -> Array:
    """What moving rays by each of `fields` (n, 2, rays) adds to the moments (n, NAMES) of a round spot.

    The rays land at `points` (rays, 2), with these shares of the light.
    """
    spread = np.sqrt(share @ (points**2).sum(axis=1))

    def moments(shift: Array) -> Array:
        return moments_of(points.T + shift, share, np.zeros(2), spread, 1e-12)

    return np.array([moments(1e-4 * field) - moments(-1e-4 * field) for field in fields]) / 2e-4


def _balance(system: System, r2: Array, share: Array) -> Array:
    """A matrix on the flaws that gives spherical aberration the defocus which best offsets it.

    Whatever passes for that aberration then leaves the estimate at the best focus.
    """
    names, matrix = flaw_names(system), np.eye(len(flaw_names(system)))
    matrix[names.index("beam.spherical"), names.index("beam.defocus")] = -np.polyfit(
        r2, r2**2, 1, w=share**0.5
    )[0]
    return matrix


def _freedom(system: System, r2: Array, share: Array) -> float:
    """The share of a change of the beam's radius that is left behind the apertures."""
    if system.source.profile == "uniform":
        return float(clear_radii(system)[1] > 0.97)
    return min(1.0, 2 * share @ (r2 - share @ r2) ** 2 / (share @ r2))


def _image_of_beam(system: System) -> tuple[Array, Array]:
    """How the optics turn or mirror the beam, and the aligned spot's shape at a size of 1; each (2, 2)."""
    a, b, _, _ = nominal(system)
    variances, directions = np.linalg.eigh(spot_covariance(system, np.zeros((1, len(system.axes))))[0])
    shape = directions * np.sqrt(variances) @ directions.T / np.sqrt(variances).mean()
    return scipy.linalg.polar(max(a / 2, b, key=lambda each: abs(np.linalg.det(each))))[0], shape


def _projection(rays: Array, dense: Array, share: Array) -> Array:
    """From the rays' x, then y, to moments: (2 x rays, NAMES). A cubic carries them to the `dense` points."""

    def cubic(xy: Array) -> Array:
        return np.column_stack([xy[:, 0] ** a * xy[:, 1] ** b for a in range(4) for b in range(4 - a)])

    fields = np.array([np.outer(way, term) for way in np.eye(2) for term in cubic(dense).T])
    return np.kron(np.eye(2), np.linalg.pinv(cubic(rays)).T) @ field_response(dense, share, fields)
