"""What the camera can see of each axis: a linear analysis of a typical run on a rough bench."""

from dataclasses import dataclass

import numpy as np

from alignlib.arrays import Array
from alignlib.control.unknowns import START_SPREAD, Allowance, Unknowns
from alignlib.optics.system import System
from alignlib.sensing.response import Response, exact_shapes, variables
from alignlib.sensing.shape import typical_noise

_INVISIBLE = 0.5  # a combination is invisible if a run leaves more than this share of its uncertainty


@dataclass(frozen=True)
class Visibility:
    """The outcome to expect of an alignment, in mm and degrees."""

    covariance: Array  # (axes, axes) of the final state, with the last move's noise
    invisible: Array  # (combinations, axes); each is one half range long, and they are orthogonal in ranges

    @property
    def sigma(self) -> Array:
        return np.sqrt(np.diag(self.covariance))


def visibility(system: System, response: Response | None = None) -> Visibility:
    """Probe the corners of the range, then go home. Without a trained `response`, slopes come from frames."""
    axes, scales = len(system.axes), variables(system)[1]
    corners = np.random.default_rng(0).choice([-1.0, 1.0], (max(7, axes - 1), axes)) * system.half_ranges
    points = np.pad(corners, ((0, 0), (0, len(scales) - axes)))
    slopes = (
        response(points)[1] if response else np.array([_differences(system, at, scales) for at in points])
    )

    unknowns = Unknowns(system, np.diff(corners, axis=0, prepend=0, append=0))
    prior = unknowns.prior(Allowance())
    last_move_unseen = np.pad(slopes, ((0, 1), (0, 0), (0, 0)))
    jacobian = unknowns.jacobian(last_move_unseen)[:-1] / (1.5 * typical_noise(system))[:, None] * prior
    jacobian = jacobian.reshape(-1, unknowns.size)
    final = unknowns.to_points[-1, :axes] * prior
    covariance = final @ np.linalg.solve(jacobian.T @ jacobian + np.eye(unknowns.size), final.T)

    spread = START_SPREAD * system.half_ranges
    left, directions = np.linalg.eigh((covariance - np.diag(system.move_noise**2)) / np.outer(spread, spread))
    invisible = directions.T[left > _INVISIBLE**2][::-1]
    signs = np.sign([row[np.abs(row).argmax()] for row in invisible])
    return Visibility(covariance, signs[:, None] * invisible * system.half_ranges)


def describe(system: System, combination: Array) -> str:
    """A combination of axes in words, such as "+0.71 mm A.shift_z -0.7 mm B.shift_z"."""
    return " ".join(
        f"{amount:+.2g}{'°' if is_tilt else ' mm'} {name}"
        for name, amount, half_range, is_tilt in zip(
            system.axes, combination, system.half_ranges, system.is_tilt, strict=True
        )
        if abs(amount) > 0.1 * half_range
    )


def _differences(system: System, point: Array, scales: Array) -> Array:
    steps = 0.03 * scales
    shapes = exact_shapes(system, np.vstack([point, point + np.diag(steps), point - np.diag(steps)])[1:])
    return (shapes[: len(steps)] - shapes[len(steps) :]).T / (2 * steps)
