"""The covariance of a history's readings before θ is known, and its factors, which cost the most to make."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.linalg

from alignlib.arrays import Array


@dataclass(frozen=True)
class Covariance:
    """In two parts (rows, rows), so that fits which differ only in their noise can share the first."""

    signal: Array  # from θ's prior
    noise: Array  # from all that θ leaves out

    @classmethod
    def of(cls, jacobian: Array, prior: Array, noise: Array) -> "Covariance":
        spread = jacobian * prior
        return cls(spread @ spread.T, noise)

    @cached_property
    def whole(self) -> Array:
        whole = self.signal + self.noise
        whole.flat[:: len(whole) + 1] *= 1 + 1e-13  # so that rounding leaves it positive
        return whole

    @cached_property
    def root(self) -> Array:
        """The lower Cholesky factor."""
        return scipy.linalg.cholesky(self.whole.T, lower=True, check_finite=False)

    @cached_property
    def inverse(self) -> Array:
        lower = scipy.linalg.lapack.dpotri(self.root, lower=True)[0]
        return lower + np.tril(lower, -1).T


def whitened(root: Array, values: Array) -> Array:
    """`values` (rows,) or (rows, n) in units of the covariance whose lower Cholesky factor is `root`."""
    rows = np.atleast_2d(values.T)  # solving for the transpose takes half the time
    return scipy.linalg.blas.dtrsm(1, root, rows, side=1, lower=True, trans_a=True).T.reshape(values.shape)
