"""Which axis moved, and how far, judged from the change in the spot's position and shape alone.

A swing of ±a on one axis has a signature: the first and second differences of the moments at -a, 0 and +a.
The state and the flaws are unknown, so each possible swing has a Gaussian cloud of signatures.
"""

from dataclasses import dataclass

import numpy as np
from numpy.polynomial.polynomial import polyvander

from alignlib.arrays import Array
from alignlib.optics.flaws import ROUGH, flaw_vector
from alignlib.optics.system import System
from alignlib.sensing.moments import HIGH_ORDERS, POSITION, SIGNALS, nominal_size
from alignlib.sensors.choice import spot_sensor_of
from alignlib.sensors.fringes import BROAD, Fringes
from alignlib.terms.stages import typical_backlash

_SIZES = 1.07 ** np.arange(-34, 21)  # a tenth to four times
GAINS = np.concatenate([-_SIZES[::-1], [0.0], _SIZES])  # the true swing over the intended one
SAMPLES = 200
REACH = 2.0  # the start may be this many half ranges from alignment

# What a sound bench may differ by from the model, 1σ.
PIVOT_MM = 2.0
POSITION_ERROR = (0.03, 0.02)  # of a number's own change, and of the largest change of its kind
SHAPE_ERROR = (0.10, 0.03)


@dataclass(frozen=True)
class Signatures:
    mean: Array  # (axes, gains, 2 x signals)
    whitening: Array  # the inverse Cholesky factor of each covariance

    def costs(self, signature: Array) -> Array:
        """(axes, gains): -2 log likelihood of each explanation, above that of the best."""
        residual = np.einsum("agij,agj->agi", self.whitening, signature - self.mean)
        costs = (residual**2).sum(-1) - 2 * np.log(np.einsum("agii->agi", self.whitening)).sum(-1)
        return costs - costs.min()


def signature_of(before: Array, forward: Array, backward: Array) -> Array:
    return np.concatenate([forward - backward, forward + backward - 2 * before], axis=-1)


def fringe_variance(system: System, ends: Array, scatter: Array) -> Array:
    """What the sensor's fringes add (NAMES,), given the moments at the `ends` (axes, 2, NAMES) of each swing.

    They show in the high orders, beyond the `scatter` at rest, on the swings that move the spot furthest.
    """
    change = ends[:, 0] - ends[:, 1]
    travel = np.linalg.norm(change[:, POSITION], axis=1)
    excess = (change[travel >= travel.max() / 3] ** 2).mean(axis=0) / 2 - scatter
    unit = Fringes(ends[0, :1], nominal_size(system)).covariance(BROAD).diagonal()
    return unit * max(excess[HIGH_ORDERS].sum(), 0) / unit[HIGH_ORDERS].sum()


def expect_signatures(system: System, swings: Array, frame_variance: Array) -> Signatures:
    """The clouds for `swings` (axes,) times each of GAINS, on frames that scatter by `frame_variance`."""
    sensor, rng = spot_sensor_of(system), np.random.default_rng(0)
    sizes = np.append(system.half_ranges, flaw_vector(system, ROUGH | {"pivot": PIVOT_MM}))
    points = rng.normal(size=(SAMPLES, len(sizes))) * sizes
    points[:, : len(swings)] = rng.uniform(-REACH, REACH, (SAMPLES, len(swings))) * system.half_ranges
    slips = rng.normal(size=(2, 1, SAMPLES)).cumsum(axis=0)
    # The backlash shortens the two half swings, by shares that depend on where the slack began.
    shares, play = rng.uniform(size=SAMPLES), abs(rng.normal(size=SAMPLES))
    lost = np.multiply.outer(typical_backlash(system), play * [shares, 1 - shares])
    nodes, clouds = np.linspace(-1, 1, 4), []
    for axis in range(len(swings)):
        direction, size = np.zeros_like(points), system.half_ranges[axis]
        direction[:, axis] = size
        # The moments are nearly a cubic along any line, so four points on it give all the others.
        moments = np.array([sensor.predict(points + node * direction)[:, SIGNALS] for node in nodes])
        cubic = np.tensordot(np.linalg.inv(polyvander(nodes, 3)), moments, 1)
        made = np.array([[1], [-1]]) * (swings[axis] - lost[axis]).clip(0)
        travel = made[:, None] * GAINS[:, None] + system.move_noise[axis] * slips
        ends = np.einsum("egsp,psy->egsy", polyvander(travel / size, 3), cubic)
        clouds.append(signature_of(cubic[0], *ends))
    mean = np.mean(clouds, axis=2)
    spread = np.array(clouds) - mean[:, :, None]
    covariance = spread.swapaxes(2, 3) @ spread / SAMPLES
    noise = np.outer([2, 6], frame_variance + sensor.typical_model_error[SIGNALS] ** 2).ravel()
    variance = noise + _mismatch(np.sqrt(np.square(clouds).mean(axis=2)))
    return Signatures(
        mean, np.linalg.inv(np.linalg.cholesky(covariance + variance[..., None] * np.eye(len(noise))))
    )


def _mismatch(change: Array) -> Array:
    """The variance that flaws outside the model add to changes of a given size."""
    position, shape = np.split(change.reshape(*change.shape[:-1], 2, -1), [POSITION.stop], axis=-1)
    variances = [
        (own * part) ** 2 + (shared * part.max(axis=(-2, -1), keepdims=True)) ** 2
        for part, (own, shared) in ((position, POSITION_ERROR), (shape, SHAPE_ERROR))
    ]
    return np.concatenate(variances, axis=-1).reshape(change.shape)
