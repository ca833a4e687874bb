"""Which axis moved, and how far, judged from the change in the measurements alone.

A signature is the pair (y(x + a) - y(x), y(x - a) - y(x)) for a swing of ±a on one axis. The state x is
unknown, so each possible swing has a Gaussian cloud of signatures, and a probe is scored against them all.
"""

from dataclasses import dataclass

import numpy as np

from alignlib.arrays import Array
from alignlib.sensing.model import Model

_SIZES = 1.07 ** np.arange(-34, 21)  # a tenth to four times
GAINS = np.concatenate([-_SIZES[::-1], [0.0], _SIZES])  # the true swing over the intended one
SAMPLES = 128

# What a sound bench may differ by from the model, 1σ.
PIVOT_MM = 2.0  # along the beam
CENTER_ERROR = (0.04, 0.02)  # of a measurement's own change, and of the largest change of its kind
SHAPE_ERROR = (0.25, 0.04)


@dataclass(frozen=True)
class Signatures:
    mean: Array  # (axes, gains, 2 x measurements)
    whitening: Array  # the inverse Cholesky factor of each covariance

    def costs(self, signature: Array) -> Array:
        """(axes, gains): -2 log likelihood of each explanation, up to a constant."""
        residual = np.einsum("agij,agj->agi", self.whitening, signature - self.mean)
        return (residual**2).sum(-1) - 2 * np.log(np.einsum("agii->agi", self.whitening)).sum(-1)


def expect_signatures(model: Model, swings: Array, frame_variance: Array) -> Signatures:
    """The clouds for `swings` (axes,) times each of GAINS, on frames that scatter by `frame_variance`."""
    system, rng = model.system, np.random.default_rng(0)
    states = rng.uniform(-1, 1, (SAMPLES, len(swings))) * system.half_ranges
    states[SAMPLES // 2 :] = -states[: SAMPLES // 2]
    slips = rng.normal(size=(2, 1, SAMPLES)).cumsum(axis=0)
    pivots, before = PIVOT_MM * rng.normal(size=SAMPLES), model.predict(states)
    clouds = []
    for axis, swing in enumerate(swings):
        travel = np.multiply.outer([swing, -swing], GAINS)[..., None] + system.move_noise[axis] * slips
        moved = np.tile(states, (2, len(GAINS), 1, 1))
        moved[..., axis] += travel
        element, kind = system.axis_slots[axis]
        across = (element, {"tilt_x": "shift_y", "tilt_y": "shift_x"}.get(kind))
        if across in system.axis_slots:  # a tilt about the wrong point shifts the element too
            moved[..., system.axis_slots.index(across)] += np.radians(travel) * pivots
        after = model.predict(moved.reshape(-1, len(swings))).reshape(*moved.shape[:3], -1)
        clouds.append(np.concatenate(after - before, axis=-1))
    mean = np.mean(clouds, axis=2)
    spread = np.array(clouds) - mean[:, :, None]
    covariance = spread.swapaxes(2, 3) @ spread / SAMPLES
    covariance += np.kron([[2, 1], [1, 2]], np.diag(frame_variance + np.diag(model.model_covariance)))
    covariance += _mismatch(np.sqrt(np.square(clouds).mean(axis=2)))[..., None] * np.eye(mean.shape[-1])
    return Signatures(mean, np.linalg.inv(np.linalg.cholesky(covariance)))


def _mismatch(change: Array) -> Array:
    """The variance that a bench's flaws add to changes of a given size."""
    is_center = np.tile(np.arange(change.shape[-1] // 2)[::-1] < 2, 2)
    variance = np.zeros_like(change)
    for kind, (own, shared) in ((is_center, CENTER_ERROR), (~is_center, SHAPE_ERROR)):
        largest = change[..., kind].max(axis=-1, keepdims=True, initial=0)
        variance[..., kind] = (own * change[..., kind]) ** 2 + (shared * largest) ** 2
    return variance
