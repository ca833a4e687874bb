"""Learn the scales of a bench from its frames, which is known as empirical Bayes.

Before θ is known, the readings' covariance is C = Σ s² G Gᵀ, with one scale s and one matrix G for each kind
of unknown or noise. Each scale in turn gets its posterior on a grid, given the others.
"""

from collections.abc import Collection, Mapping

import numpy as np
from scipy.linalg import lapack

from alignlib.arrays import Array
from alignlib.estimation.covariance import Covariance, whitened
from alignlib.terms.scales import Scale, Scales

_GRID = np.linspace(-4, 3.5, 61)  # in spreads; a bench past its end does not fit the model
# The quantile that is taken, by our choice. Too small a scale gives false confidence, while too large a one
# only costs frames. benchmarks/sensitivity.py shows its effect.
CAUTION = 0.8


def learn(
    scales: Scales,
    factors: Mapping[Scale, Array],
    covariance: Covariance,
    residuals: Array,
    medians: Collection[Scale] = (),
) -> Scales:
    """One pass over the scales in `factors`, each with its G (readings, n). C is as at `scales`.

    Those among `medians` are taken with no caution.
    """
    scales = dict(scales)
    for scale, factor in factors.items():
        if not (factor.size and scales[scale]):
            continue
        white = whitened(covariance.root, np.column_stack([residuals, factor]))
        sizes = scale.typical * np.exp(scale.spread * _GRID)
        changes = sizes**2 - scales[scale] ** 2
        log_posterior = _log_evidence(white.T @ white, changes)
        log_posterior += scale.log_prior(sizes, scales)
        cumulative = np.exp(log_posterior - log_posterior.max()).cumsum()
        chosen = int(np.searchsorted(cumulative, (0.5 if scale in medians else CAUTION) * cumulative[-1]))
        scales[scale] = float(sizes[chosen])
        if changes[chosen]:
            covariance = Covariance(covariance.whole, changes[chosen] * (factor @ factor.T))
    return scales


def _log_evidence(bordered: Array, changes: Array) -> Array:
    """What each of the `changes` c of s² adds to the log of the evidence.

    That is half of c bᵀ (I + c S)⁻¹ b - log det(I + c S), where S = Gᵀ C⁻¹ G and b = Gᵀ C⁻¹ r are parts
    of `bordered`, which is [r G]ᵀ C⁻¹ [r G]. In a basis that makes S tridiagonal and ends with b, both terms
    follow from the pivots of I + c S. That basis takes a quarter of the time that S's eigenvectors would.
    """
    _, diagonal, beside, _, _ = lapack.dsytrd(bordered.T, lower=True)

    # The matrices for all the changes lie along one diagonal, with a zero beside it where each one ends.
    diagonals = 1 + np.outer(changes, diagonal[:0:-1])
    besides = np.outer(changes, np.append(beside[:0:-1], 0)).ravel()[:-1]
    while True:
        pivots, _, failed = lapack.dpttrf(diagonals.ravel(), besides)
        if not failed:
            break
        diagonals[(failed - 1) // len(beside)] = np.inf  # rules out a change that rounding left no variance
    pivots = pivots.reshape(diagonals.shape)
    return (changes * beside[0] ** 2 / pivots[:, -1] - np.log(pivots).sum(axis=1)) / 2
