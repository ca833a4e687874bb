"""How large each kind of unknown is on this bench. The sizes are uncertain too, and the frames set them.

The readings' covariance is C = Σ s² G Gᵀ, with one scale s and one matrix G for each kind. Each scale in
turn gets its posterior, given the others.
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from alignlib.arrays import Array

Scales = Mapping[str, float]


class Prior(NamedTuple):
    typical: float  # in an ordinary lab
    spread: float  # 1σ of the logarithm


PRIORS = {
    "start": Prior(0.5, 0.9),  # of the half range
    "flaws": Prior(1.0, 0.4),  # times a rough bench's despace, beam shape and roll, and a lab's powers
    "pivots": Prior(12.0, 1.0),  # mm
    "pattern": Prior(0.01, 1.3),  # of the spot's size, in each moment: the beam's fixed blemishes
    "slide": Prior(0.005, 1.8),  # the same, for the part that does not stretch with the spot
    "coma": Prior(0.15, 1.0),  # radians; see `_log_prior`
    "gains": Prior(0.02, 0.6),
    "backlash": Prior(1.0, 1.0),  # times an ordinary actuator's
    "slip": Prior(1.0, 0.4),  # these three are in move noises
    "cross-talk": Prior(0.05, 1.5),  # for a half range of another axis
    "drift": Prior(0.005, 1.8),  # in each frame
    "fringes": Prior(0.01, 1.3),  # RMS of the sensor's response
    "jitter": Prior(0.3, 1.2),  # pixels
    "air": Prior(0.01, 1.2),  # radians of defocus and astigmatism
    "scatter": Prior(3e-4, 1.3),  # of the spot's size: whatever else changes from frame to frame
}
NOISES = ("fringes", "jitter", "air", "scatter")  # the others are kinds of unknown in θ
TYPICAL: Scales = {name: prior.typical for name, prior in PRIORS.items()}

_GRID = np.linspace(-4, 3.5, 61)  # in spreads; a bench past its end does not fit the model
_CAUTION = 0.8  # the quantile taken: too small a scale gives false confidence, too large only costs frames
_CLEAN = 0.7  # the chance that a beam's coma is no larger than its other blemishes suggest


def learn(scales: Scales, factors: Mapping[str, Array], inverse: Array, residual: Array) -> Scales:
    """One pass over the kinds in `factors`, each a G (readings, n). `inverse` is C⁻¹ at `scales`."""
    scales = dict(scales)
    for name, factor in factors.items():
        if not (factor.size and scales[name]):
            continue
        weighted = inverse @ factor
        strengths, directions = np.linalg.eigh(factor.T @ weighted)
        sizes = PRIORS[name].typical * np.exp(PRIORS[name].spread * _GRID)
        change = (sizes**2 - scales[name] ** 2)[:, None]
        growth = (1 + change * strengths).clip(1e-9)
        cost = (np.log(growth) - change * (residual @ weighted @ directions) ** 2 / growth).sum(axis=1) / 2
        cost -= _log_prior(name, sizes, scales)
        chance = np.exp(cost.min() - cost).cumsum()
        chosen = int(np.searchsorted(chance, _CAUTION * chance[-1]))
        scales[name] = float(sizes[chosen])
        if change[chosen].any():
            weighted = weighted @ directions
            inverse = inverse - weighted * (change[chosen] / growth[chosen]) @ weighted.T
    return scales


def excess(scales: Scales, name: str) -> float:
    """By how many spreads a scale lies above the typical one; zero if it lies below."""
    typical, spread = PRIORS[name]
    return float(np.log(max(scales[name] / typical, 1)) / spread)


def _log_prior(name: str, sizes: Array, scales: Scales) -> Array:
    """Log-normal but for coma, which passes for a shift: it matters whether a clean beam has any."""
    typical, spread = PRIORS[name]
    usual = -((np.log(sizes / typical) / spread) ** 2) / 2
    if name != "coma":
        return usual
    alike = max(typical * scales["pattern"] / TYPICAL["pattern"], sizes[0])
    return np.logaddexp(
        np.log(1 - _CLEAN) + usual, np.log(_CLEAN) - (np.log(sizes / alike) / spread) ** 2 / 2
    )
