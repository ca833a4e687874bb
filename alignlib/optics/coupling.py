"""The share of a beam's power that reaches a meter, through pinholes and into a single-mode fiber.

The beam is taken to be Gaussian near its central ray, so aberrations and the rings behind a pinhole are left
out. They cost light, but hardly move the peak. A meter's *view* is its system with only the meter.
"""

from dataclasses import dataclass, replace
from functools import cache

import numpy as np
from scipy.optimize import minimize, minimize_scalar
from scipy.special import chndtr, log_ndtr

from alignlib.arrays import Array
from alignlib.optics.paraxial import paraxial
from alignlib.optics.system import System
from alignlib.optics.trace import Rays, central_ray

_SPREAD = np.array([0.5, 0.5, 1, 1])  # of a Gaussian beam's rays, in u and q
_DARKEST = -1e4  # the log of the power where the beam is lost
_TAIL = 5.0  # in σ. Further out, a pinhole's edge acts as a straight one
_FALL = 0.5  # of the log of the power, over one width of the peak: that of a normal curve at 1σ
_LONGEST_GAP = 10.0  # times the system file's, in a search for the focus
_FLAT = 0.05  # a direction along which a half range costs less than this is invisible


def log_power(view: System, states: Array, flaws: Array | None = None) -> Array:
    """The log (n,) of the share of the source's power that the meter gets. `states` count from the peak."""
    return _log_power(view, states + peak_state(view), flaws)


def coupling(system: System, states: Array, flaws: Array | None = None) -> Array:
    """The power (n,) at `states` (n, axes), as a share of the best. `flaws` are those of the meter's view."""
    logs = log_power(system.views[-1], np.vstack([0 * states[0], states]), flaws)
    return np.exp(logs[1:] - logs[0])


@cache
def peak_state(view: System) -> Array:
    """Where a focus axis must stand, from its place in the system file, for the most power."""
    reach = view.half_ranges * view.is_focus
    if not view.can_focus:
        return reach
    found = minimize(
        lambda share: -_log_power(view, share[None] * reach, None)[0],
        0 * reach,
        method="Powell",
        bounds=[(-1, 1)] * len(reach),
    )
    is_better = -found.fun > _log_power(view, 0 * reach[None], None)[0] + 1e-6
    return reach * (found.x if is_better else 0)


@cache
def best_gap(view: System, index: int) -> tuple[float, float, float]:
    """The gap ahead of the element with this `index`, or ahead of the meter, which follows the last one.

    Returns the gap in mm, the one that would pass the most light, and the share of the source's power then.
    """
    ahead, behind, meter = view.elements[:index], view.elements[index:], view.camera
    gap = (behind[0].z_mm if behind else meter.z_mm) - ahead[-1].z_mm - ahead[-1].surfaces[-1].z_mm

    def loss(stretch: float) -> float:
        shift = (stretch - 1) * gap
        elements = *ahead, *(replace(each, z_mm=each.z_mm + shift) for each in behind)
        moved = replace(view, elements=elements, camera=replace(meter, z_mm=meter.z_mm + shift))
        return -float(_log_power(moved, np.zeros((1, len(view.axes))), None)[0])

    found = minimize_scalar(loss, bounds=(0, _LONGEST_GAP), options={"xatol": 1e-6})
    return abs(gap), abs(gap) * found.x, np.exp(-found.fun)


@dataclass(frozen=True)
class Peak:
    """The shape of the power about its peak, in mm and degrees."""

    widths: Array  # (directions, axes) independent moves that each take the power down to 61%
    flat: Array  # (directions, axes) moves of one half range that hardly change it

    @property
    def axis_widths(self) -> Array:
        """(axes,) the move of each axis alone that is one width; vast for one that changes nothing."""
        return 1 / np.linalg.norm(self.in_widths(np.eye(self.widths.shape[1])), axis=1).clip(1e-12)

    def in_widths(self, states: Array) -> Array:
        """`states` (..., axes) as amounts (..., directions) of the `widths`."""
        return (states @ np.linalg.inv(np.vstack([self.widths, self.flat])))[..., : len(self.widths)]


@cache
def peak_of(view: System) -> Peak:
    """From the curvature of the log of the power. For two mirrors, its weak directions are the beam walks."""
    ranges = view.half_ranges
    steps = _widths_along(view, np.diag(ranges))[0]
    sums, differences = (_falls(view, (steps + sign * steps[:, None]) / 2) for sign in (1, -1))
    directions = np.linalg.eigh(sums - differences)[1].T[::-1] @ steps
    directions /= np.linalg.norm(directions / ranges, axis=1, keepdims=True)
    widths, falls = _widths_along(view, directions)
    flat = np.linalg.qr((directions[falls < _FLAT] / ranges).T)[0].T * ranges
    return Peak(widths[falls >= _FLAT], flat)


def _widths_along(view: System, directions: Array) -> tuple[Array, Array]:
    """The part of each of `directions` (n, axes) that is one width, or all of it; and the fall over all."""
    shares = np.geomspace(1e-4, 1, 60)
    falls = np.maximum.accumulate(_falls(view, shares[:, None, None] * directions)).T
    return np.array([np.interp(_FALL, each, shares) for each in falls])[:, None] * directions, falls[:, -1]


def _falls(view: System, moves: Array) -> Array:
    """By how much the log of the power falls, in the mean of `moves` (..., axes) and their opposites."""
    flat = moves.reshape(-1, moves.shape[-1])
    logs = log_power(view, np.vstack([0 * flat[0], flat, -flat]))
    return (logs[0] - logs[1:].reshape(2, -1).mean(axis=0)).reshape(moves.shape[:-1])


def _log_power(view: System, states: Array, flaws: Array | None) -> Array:
    near = paraxial(view, states, flaws)
    center = central_ray(view, states, flaws)
    total = np.zeros(len(states))
    for rim, slopes, offset in zip(view.rims_mm, near.footprints, center.radii[..., 0], strict=True):
        if np.isfinite(rim):
            sigma = np.linalg.matrix_norm(slopes * _SPREAD) / np.sqrt(2)
            total += _log_passed(rim / sigma, offset / sigma)
    radius = view.camera.mode_field_um / 2000
    if radius:
        # Each ray is a place and a wave vector. The overlap of two Gaussians over those is the coupling.
        k = view.source.wavenumber * view.source.m2
        aligned = _aligned_ray(view)
        scale = np.repeat([1 / radius, k * radius], 2)[:, None]
        beam = scale * np.block([[near.a, near.b], [near.c, near.d]]) * _SPREAD
        both = np.nan_to_num(beam @ beam.mT) + np.diag(_SPREAD**2)
        moved = np.hstack([center.position - aligned.position, center.direction - aligned.direction])
        offset = scale * moved[:, :4]
        total -= (np.linalg.slogdet(both)[1] + (offset * np.linalg.solve(both, offset)).sum(axis=(1, 2))) / 2
    return np.nan_to_num(total, nan=_DARKEST).clip(_DARKEST)


@cache
def _aligned_ray(view: System) -> Rays:
    return central_ray(view)


def _log_passed(radius: Array, offset: Array) -> Array:
    """Of a round Gaussian beam by a hole of this `radius`, this far from its center; both in the beam's σ."""
    logs = log_ndtr(radius - offset)
    is_near = abs(radius - offset) < _TAIL
    logs += np.log(np.minimum(radius / offset.clip(1e-12), 1)) / 2
    logs[is_near] = np.log(chndtr(radius[is_near] ** 2, 2, offset[is_near] ** 2).clip(1e-300))
    return logs
