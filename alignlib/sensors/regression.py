"""Many sources' values, reduced to the weights of a few patterns over the field."""

from dataclasses import dataclass

import numpy as np
import scipy.linalg

from alignlib.arrays import Array
from alignlib.sensors.sensor import Reading
from alignlib.verdict import Remark


@dataclass(frozen=True)
class Regression:
    weights: Array  # (patterns,)
    covariance: Array  # of those
    residuals: Array  # (values,)
    freedom: float  # the residuals' degrees of freedom


def regress(patterns: Array, values: Array, noise: Array, widest: Array | float) -> Regression:
    """Weighted least squares of `values` ± `noise` (values,) on `patterns` (values, patterns).

    A weight that the sources cannot tell comes out as zero, with the 1σ `widest`.
    """
    whitened = patterns / noise[:, None]
    information = whitened.T @ whitened
    covariance = np.linalg.inv(information + np.eye(len(information)) / np.square(widest))
    weights = covariance @ whitened.T @ (values / noise)
    return Regression(
        weights, covariance, values - patterns @ weights, len(values) - np.trace(covariance @ information)
    )


def as_reading(values: list[Array], covariances: list[Array], remark: Remark) -> Reading:
    """Groups of values whose errors are correlated only within each group."""
    covariance = scipy.linalg.block_diag(*covariances)
    noise = np.sqrt(np.diag(covariance))
    correlation = (covariance + covariance.T) / 2 / np.outer(noise, noise)
    return Reading(np.concatenate(values), noise, remark=remark, correlation=correlation)
