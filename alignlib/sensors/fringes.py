"""The sensor's fringes, as a random pattern that the spot moves over. Its spectrum is learnt from the frames.

Spots that overlap share their errors, and distant ones do not. A few strong ripples leave a mark on the high
orders, from which their effect on the low orders follows.
"""

from functools import cached_property

import numpy as np
import scipy.linalg

from alignlib.arrays import Array
from alignlib.sensing.moments import NAMES, POSITION, ripple_response
from alignlib.terms.scales import FRINGES, SHADING
from alignlib.terms.term import Noise, Term

# The ripples that the moments can feel, in radians for each σ of the spot.
_SPACING, _FINEST = 0.5, 5.5
_LATTICE = _SPACING * (np.mgrid[-11:11, 0:11].reshape(2, -1).T + 0.5)
_WAVES = _LATTICE[np.hypot(*_LATTICE.T) < _FINEST]
BROAD = 1 / (_WAVES**2).sum(axis=1) / (1 / (_WAVES**2).sum(axis=1)).sum()  # the same power in every octave
_TRUST = 0.1  # in BROAD, as a number of readings for each ripple
_SLOW = (
    np.outer([0.15, 0.3], np.exp(1j * np.pi * np.arange(6) / 6)).reshape(-1, 1).view(float)
)  # below _WAVES


class Fringes:
    """For spots with these `moments` (frames, NAMES) and nominal `size`. A spectrum sums to 1."""

    def __init__(self, moments: Array, size: float) -> None:
        self._size, centers = size, moments[:, POSITION] / size
        self._response = _response(moments, size, _WAVES).reshape(-1, len(_WAVES))
        # Each ripple stands for a cell of the spectrum, whose width limits how far it stays in step.
        apart = ((centers - centers[:, None]) ** 2).sum(axis=2) * (_SPACING / 2) ** 2
        self._spots_in_step = np.exp(-apart / 2)
        self._in_step = self._spots_in_step.repeat(len(NAMES), axis=0).repeat(len(NAMES), axis=1)

    def covariance(self, spectrum: Array) -> Array:
        """Of the readings, for fringes with an RMS of 1."""
        response = (self._response * spectrum**0.5).view(float)
        floor = 1e-9 * self._size**2 * np.eye(len(response))  # so that it has a Cholesky factor
        return response @ response.T * self._in_step + floor

    def relearnt(self, spectrum: Array, scale: float, inverse: Array, weights: Array) -> Array:
        """MacKay's update; the arguments are those of `Noise.refitted`. The sum may move from 1."""
        parts = self._response.view(float)  # each ripple's cosine, and then its sine
        by_spot = (weights.reshape(-1, 1, len(NAMES)) @ parts.reshape(-1, len(NAMES), parts.shape[1]))[:, 0]
        expected, found = (
            scale**2 * spectrum * np.einsum("ij,ij->j", each, matrix @ each).reshape(-1, 2).sum(axis=1)
            for each, matrix in ((parts, inverse * self._in_step), (by_spot, self._spots_in_step))
        )
        return (spectrum * found + _TRUST * BROAD) / (expected + _TRUST)


class FringeNoise(Noise):
    def __init__(self, fringes: Fringes, spectrum: Array) -> None:
        self.scale, self.covariance = FRINGES, fringes.covariance(spectrum)
        self._fringes, self.spectrum = fringes, spectrum

    @cached_property
    def factor(self) -> Array:  # type: ignore[override]
        return scipy.linalg.cholesky(self.covariance, lower=True, check_finite=False)

    def refitted(self, size: float, inverse: Array, weights: Array) -> tuple[Noise, float]:
        spectrum = self._fringes.relearnt(self.spectrum, size, inverse, weights)
        return FringeNoise(self._fringes, spectrum / spectrum.sum()), size * float(spectrum.sum()) ** 0.5


class Shading(Term):
    """Ripples that are longer than any of the fringes', for a spot of this nominal `size`.

    They leave no mark on the high orders, and they stay in step over the whole sensor.
    """

    name, scale, sigma = "shading", SHADING, np.full(2 * len(_SLOW), len(_SLOW) ** -0.5)

    def __init__(self, size: float) -> None:
        self._size = size

    def on_readings(self, values: Array) -> Array:
        return _response(np.nan_to_num(values), self._size, _SLOW).view(float)


def _response(moments: Array, size: float, waves: Array) -> Array:
    """What ripples that are fixed on the sensor add to `moments`: complex, (frames, NAMES, waves)."""
    spots = moments / size
    return size * ripple_response(spots, waves) * np.exp(1j * spots[:, POSITION] @ waves.T)[:, None]
