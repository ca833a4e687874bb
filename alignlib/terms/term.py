"""A term is one named block of unknowns, with its prior and its effect. A noise is drawn anew each frame."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from alignlib.arrays import Array
from alignlib.terms.scales import Scale


@dataclass(frozen=True)
class Stops:
    """Where the stages were told to be, at n stops that were made or that are being considered."""

    index: Array  # (n,) counted from 0, with a calibration's stops first
    age: Array  # (n,) stops since the first of the same run
    travel: Array  # (n, axes) the sum of all the moves so far, in mm and degrees
    direction: Array  # (n, axes) the sign of each axis's latest move; 0 if it has not moved
    distance: Array | float = 0.0  # (n, axes) the sum of all the moves' sizes so far


class Term:
    """Unknowns with independent normal priors about zero. Their effect is linear in them.

    A subclass sets `name` and `sigma`, and says what they change: the state, the readings or the optics.
    """

    name: str
    sigma: Array  # (unknowns,) the 1σ of each one's prior
    scale: Scale | None = None  # if given, it multiplies `sigma` and is learnt from the frames
    flaws: Array | None = None  # (unknowns,) if they are flaws of the optics, their places in `flaw_names`
    is_shared = False  # whether the sensors of several detectors that have it mean the same unknowns

    def on_state(self, stops: Stops) -> Array | None:
        """What a unit of each unknown adds to the state at each stop: (n, axes, unknowns)."""
        return None

    def on_readings(self, values: Array) -> Array | None:
        """What a unit of each adds to readings near these `values` (n, names): (n, names, unknowns)."""
        return None

    def carried_over(self, earlier: "Term", values: Array) -> Array:
        """The `values` (..., unknowns) that this term had earlier in the run, as its present unknowns."""
        return values


class Constants(Term):
    """Unknowns that add the same to every reading. `effects` (names, unknowns) are for a unit of each."""

    def __init__(self, name: str, effects: Array, scale: Scale | None = None, sigma: float = 1.0) -> None:
        self.name, self.scale, self._effects = name, scale, effects
        self.sigma = np.full(effects.shape[1], sigma)

    def on_readings(self, values: Array) -> Array:
        return np.broadcast_to(self._effects, (len(values), *self._effects.shape))


class Noise:
    """Errors in the readings of several stops, strung together. Their covariance is scale² G Gᵀ."""

    is_shared = False  # whether G's columns are the same draws on every detector

    def __init__(self, scale: Scale, factor: Array, is_shared: bool = False) -> None:
        self.scale, self.is_shared = scale, is_shared
        self.factor = factor  # G, (readings, any number)

    @cached_property
    def covariance(self) -> Array:
        return self.factor @ self.factor.T

    def of_readings(self, chosen: Array) -> "Noise":
        """The same noise in only the `chosen` (readings,)."""
        return Noise(self.scale, narrowed(self.factor[chosen]))

    def refitted(self, size: float, inverse: Array, weights: Array) -> tuple["Noise", float]:
        """A better shape and size, if its shape can be learnt.

        `inverse` is that of the readings' whole covariance, and `weights` is `inverse` times the residuals.
        """
        return self, size


def on_each(amounts: Array, rows: int) -> Array:
    """The effect (n, rows, k x rows) of unknowns that each add one of k `amounts` (n, k) to one row."""
    effect = np.zeros((len(amounts), rows, amounts.shape[1], rows))
    np.einsum("niki->nik", effect)[:] = amounts[:, None]
    return effect.reshape(len(amounts), rows, amounts.shape[1] * rows)


def narrowed(factor: Array) -> Array:
    """A matrix G with the same G Gᵀ as `factor`, and no more columns than rows."""
    if factor.shape[1] <= len(factor):
        return factor
    return np.transpose(np.linalg.qr(factor.T, mode="r"))
