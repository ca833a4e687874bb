"""Learn the scales of a bench from its frames, which is known as empirical Bayes.

Before θ is known, the readings' covariance is C = Σ s² G Gᵀ, with one scale s and one matrix G for each kind
of unknown or noise. Each scale in turn gets its posterior on a grid, given the others.
"""

from collections.abc import Mapping

import numpy as np

from alignlib.arrays import Array
from alignlib.terms.scales import Scale, Scales

_GRID = np.linspace(-4, 3.5, 61)  # in spreads; a bench past its end does not fit the model
# The quantile that is taken, by our choice. Too small a scale gives false confidence, while too large a one
# only costs frames. docs/performance.md has its effect.
CAUTION = 0.8


def learn(scales: Scales, factors: Mapping[Scale, Array], inverse: Array, residuals: Array) -> Scales:
    """One pass over the scales in `factors`, each with its G (readings, n). `inverse` is C⁻¹ at `scales`."""
    scales = dict(scales)
    for scale, factor in factors.items():
        if not (factor.size and scales[scale]):
            continue
        # Along these directions, a change of the scale multiplies each variance by its own `growth`.
        weighted = inverse @ factor
        strengths, directions = np.linalg.eigh(factor.T @ weighted)
        sizes = scale.typical * np.exp(scale.spread * _GRID)
        change = (sizes**2 - scales[scale] ** 2)[:, None]
        growth = (1 + change * strengths).clip(1e-9)
        explained = change * (residuals @ weighted @ directions) ** 2 / growth
        log_posterior = (explained - np.log(growth)).sum(axis=1) / 2 + scale.log_prior(sizes, scales)
        cumulative = np.exp(log_posterior - log_posterior.max()).cumsum()
        chosen = int(np.searchsorted(cumulative, CAUTION * cumulative[-1]))
        scales[scale] = float(sizes[chosen])
        if change[chosen].any():  # Woodbury's identity keeps C⁻¹ up to date
            weighted = weighted @ directions
            inverse = inverse - weighted * (change[chosen] / growth[chosen]) @ weighted.T
    return scales
