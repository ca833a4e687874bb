"""Fitting h(x) to frames whose states are known only through readings that slip.

The unknowns are every frame's state and the quadratic's coefficients. Each move is its reading plus a slip,
so the states' normal equations are banded, and a Gauss-Newton step costs in proportion to the frames.
States count from the first frame's, and are in half ranges.
"""

from dataclasses import dataclass, replace

import numpy as np
import scipy.linalg

from alignlib.arrays import Array
from alignlib.paper.polynomial import fit_polynomial, polynomial_jacobian, polynomial_terms

_DRAWS = 32  # simulated data sets. They give a standard deviation to about an eighth
_STEPS = 10  # of Gauss-Newton, each with new variances
_FASTEST = 3.0  # the most that one step may multiply or divide a standard deviation by
_FIRST_FRAMES = 250  # over which the readings slip too little to mislead the first steps
_LEAST_SLIP, _AT_REST = 1e-3, 0.1  # in half ranges; and the share of a move's slip that a still axis has
_LEAST_NOISE = 1e-4  # of a measurement's spread
_OUTLIER = 5.0  # times the mean squared residual. Beyond that, a frame counts for less


@dataclass(frozen=True)
class JointFit:
    states: Array  # (frames, axes)
    coefficients: Array  # (terms, measurements)
    noise: Array  # R, (measurements, measurements)
    slip: Array  # (axes,) the 1σ error of a move
    state_errors: Array  # (draws, frames, axes) errors that `states` could well have
    coefficient_errors: Array  # (draws, terms, measurements) and those of `coefficients` that go with them


def fit_jointly(readings: Array, measured: Array, slip: Array, learns_slip: bool) -> JointFit:
    """`readings` (frames, axes) start at zero. A row of `measured` (frames, m) is NaN for an unusable frame.

    A long series is fitted a part at a time, since its readings may slip by more than their whole range.
    """
    seen = np.flatnonzero(np.isfinite(measured[:, 0]))
    terms, slip = polynomial_terms(readings[:1]).size, np.maximum(slip, _LEAST_SLIP)
    count = seen[: max(_FIRST_FRAMES, 4 * terms)][-1] + 1
    first = seen[seen < count]
    coefficients = fit_polynomial(readings[first], measured[first])
    missed = measured[first] - polynomial_terms(readings[first]) @ coefficients
    fit = JointFit(readings[:count], coefficients, np.diag(missed.var(axis=0)), slip, *2 * [np.empty(0)])
    while True:
        fit = refitted(fit, readings[:count], measured[:count], _STEPS, learns_slip)
        if count == len(readings):
            return fit
        later = readings[count : 2 * count] + fit.states[-1] - readings[count - 1]
        fit, count = replace(fit, states=np.vstack([fit.states, later])), count + len(later)


def refitted(fit: JointFit, readings: Array, measured: Array, steps: int, learns_slip: bool) -> JointFit:
    """After Gauss-Newton `steps`.

    The states absorb much of the noise, so the residuals alone would understate it. Each step is therefore
    also made on simulated noise, and R and the slip are scaled until its residuals are as large as the real
    ones (MacKay's update). Those simulated steps are draws of the fit's own error.
    """
    moves, is_seen = np.diff(readings, axis=0, prepend=0), np.isfinite(measured[:, 0])
    floor = np.diag((_LEAST_NOISE * measured[is_seen].std(axis=0)) ** 2 + 1e-30)
    weights, measured = 1.0 * is_seen, np.nan_to_num(measured)
    rng = np.random.default_rng(0)
    noises, slips = (rng.normal(size=(_DRAWS, *each.shape)) for each in (measured, moves))
    for _ in range(steps):
        root, sigma = np.linalg.cholesky(fit.noise + floor), slip_sigma(moves, fit.slip)
        sigma[0] = 1e-6  # the first frame defines the origin
        whiten, terms = np.linalg.inv(root), polynomial_terms(fit.states)
        slopes = weights[:, None, None] * (whiten @ polynomial_jacobian(fit.coefficients, fit.states))
        missed = weights[:, None] * (measured - terms @ fit.coefficients) @ whiten.T
        slipped = (moves - np.diff(fit.states, axis=0, prepend=0)) / sigma
        missed, slipped = np.vstack([[missed], noises * is_seen[:, None]]), np.vstack([[slipped], slips])
        terms *= weights[:, None]
        states, coefficients = _least_squares(slopes, terms, sigma, missed, slipped)
        missed -= np.matvec(slopes, states) + terms @ coefficients
        slipped -= np.diff(states, axis=1, prepend=0) / sigma

        scatter = missed.mT @ missed
        # Few frames show false correlations, which seem to cancel noise. So add a frame that shows none.
        scatter[0] += whiten * np.square(root).sum(axis=1) @ whiten.T
        scatter[1:] += np.eye(len(root))
        simulated = np.linalg.inv(_symmetric_root(scatter[1:].mean(axis=0)))
        stretch = root @ _symmetric_root(simulated @ scatter[0] @ simulated, _FASTEST)
        squares = np.square(slipped).sum(axis=1)
        growth = (
            np.sqrt(squares[0] / squares[1:].mean(axis=0)).clip(1 / _FASTEST, _FASTEST) if learns_slip else 1
        )
        sizes = np.square(missed[0]).sum(axis=1) / np.where(is_seen, weights, 1) ** 2
        weights = is_seen * np.sqrt(np.minimum(1, _OUTLIER * sizes[is_seen].mean() / (sizes + 1e-300)))
        fit = JointFit(
            fit.states + states[0],
            fit.coefficients + coefficients[0] @ root.T,
            stretch @ stretch.T,
            np.maximum(growth * fit.slip, _LEAST_SLIP),
            states[1:],
            coefficients[1:] @ root.T,
        )
    return fit


def slip_sigma(moves: Array, slip: Array) -> Array:
    """The 1σ error (..., axes) of each of the `moves`. An axis that stays may still creep."""
    return slip * np.where(moves == 0, _AT_REST, 1)


def _least_squares(
    slopes: Array, terms: Array, sigma: Array, missed: Array, slipped: Array
) -> tuple[Array, Array]:
    """The changes of the states (sets, frames, axes) and of the coefficients (sets, terms, m).

    They best explain each set of whitened residuals: `missed` (sets, frames, m) of the measurements, and
    `slipped` (sets, frames, axes) of the moves. The states are eliminated first, by a Schur complement.
    """
    frames, count, axes = slopes.shape
    stiffness, blocks = sigma**-2.0, slopes.mT @ slopes
    band = np.zeros((axes + 1, frames, axes))
    for offset in range(axes):
        band[offset, :, : axes - offset] = np.diagonal(blocks, -offset, 1, 2)
    band[0] += stiffness
    band[0, :-1] += stiffness[1:]
    band[axes, :-1] = -stiffness[1:]
    root = scipy.linalg.cholesky_banded(band.reshape(axes + 1, -1), lower=True)

    def solved(columns: Array, transposed: str = "N") -> Array:
        return scipy.linalg.lapack.dtbtrs(root, columns, "L", transposed, overwrite_b=True)[0]

    coupling = solved(np.einsum("kt,kja->tjka", terms, slopes, order="C").reshape(-1, frames * axes).T)
    pull = np.vecmat(missed, slopes) - np.diff(slipped / sigma, axis=1, append=0)
    pull = solved(pull.reshape(len(pull), -1).T)
    reduced = np.kron(terms.T @ terms + 1e-9 * np.eye(terms.shape[1]), np.eye(count)) - coupling.T @ coupling
    coefficients = np.linalg.solve(reduced, (terms.T @ missed).reshape(len(missed), -1).T - coupling.T @ pull)
    states = solved(pull - coupling @ coefficients, "T")
    return states.T.reshape(-1, frames, axes), coefficients.T.reshape(len(missed), -1, count)


def _symmetric_root(matrix: Array, most: float = 1e100) -> Array:
    """With its eigenvalues kept between 1 / `most` and `most`."""
    values, vectors = np.linalg.eigh(matrix)
    return vectors * np.sqrt(values.clip(most**-2, most**2)) @ vectors.T
