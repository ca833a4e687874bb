"""One measurement update on a model: by one of the paper's two filters, or by a filter of your own."""

from collections.abc import Callable
from contextlib import suppress

import numpy as np

from alignlib.arrays import Array
from alignlib.errors import AlignError
from alignlib.paper.kalman import Estimate, iekf_update, ukf_update
from alignlib.paper.model import Model

FILTERS = ("iekf", "ukf")
OwnFilter = Callable[[Model, Array, Array, Array, Array], tuple[Array, Array]]  # (model, x, P, y, R) → x, P


def filter_update(
    which: str | OwnFilter, model: Model, prior: Estimate, measured: Array, noise: Array
) -> Estimate:
    """The belief of one run or many after `measured`. R is `noise` times the model's `r_scale`."""
    noise = model.r_scale * noise
    if which == "iekf":
        jacobian = model.jacobian if measured.ndim == 1 else model.slopes
        return iekf_update(prior, measured, noise, model.predict, jacobian)
    if which == "ukf":
        return ukf_update(prior, measured, noise, model.predict)
    if not callable(which):
        raise AlignError(f"the filter is {which!r}; give iekf, ukf or a function of (model, x, P, y, R)")
    # A run that the filter has lost stays NaN.
    mean, root, misfit = prior.mean * np.nan, prior.root * np.nan, np.full(measured.shape[:-1], np.nan)
    for run in np.ndindex(misfit.shape):
        if np.isfinite(prior.mean[run]).all():
            with suppress(np.linalg.LinAlgError):
                before = Estimate(prior.mean[run], prior.root[run])
                mean[run], root[run], misfit[run] = _own_update(which, model, before, measured[run], noise)
    return Estimate(mean, root, misfit[()])


def _own_update(
    update: OwnFilter, model: Model, prior: Estimate, measured: Array, noise: Array
) -> tuple[Array, Array, float]:
    """The mean, its root and the misfit. Raises LinAlgError if the filter has lost the run."""
    returned = update(model, prior.mean.copy(), prior.covariance, measured.copy(), noise.copy())
    shapes = prior.mean.shape, prior.root.shape
    if not isinstance(returned, tuple) or tuple(map(np.shape, returned)) != shapes:
        raise AlignError(f"your filter must return the pair (x, P), with the shapes {shapes}")
    mean, covariance = returned
    if not (np.isfinite(mean).all() and np.isfinite(covariance).all()):
        raise np.linalg.LinAlgError
    # The cost that a Kalman update minimizes. If h is linear, its minimum is νᵀS⁻¹ν.
    step, residual = np.linalg.solve(prior.root, mean - prior.mean), measured - model.predict(mean)[0]
    return mean, np.linalg.cholesky(covariance), step @ step + residual @ np.linalg.solve(noise, residual)
