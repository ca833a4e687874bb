"""What "aligned" means: every visible axis, or the beam itself, is in tolerance with 95% confidence."""

from collections.abc import Callable
from functools import cache

import numpy as np
from scipy.special import chdtri, expit

from alignlib.arrays import Array
from alignlib.estimation.observability import visibility, visible_part
from alignlib.estimation.stopping import CONFIDENCE
from alignlib.optics.flaws import flaw_vector
from alignlib.optics.job import tolerance_shares, with_default_tolerance
from alignlib.optics.system import System

_DRAWS, _WAVEFRONTS = 2000, 200  # a chance of 95% is then known to 0.5%, or to 1.5% where each needs rays
# Flaws that the model lacks make the error bars themselves uncertain. So a verdict takes the errors to follow
# Student's t with this many degrees of freedom, which allows for about a quarter of their size.
_FREEDOM = 8
_SOFT = 0.03  # the edge of the tolerance is blurred by this share, so that a few draws give a smooth chance


def chance_aligned(system: System, state: Array, covariance: Array, flaws: Array | None = None) -> float:
    """The probability that a state with this mean (axes,) and covariance is within all the tolerances."""
    return (drawn_shares(system, state, covariance, flaws) <= 1).mean()


def chance_of_a_miss(system: System, covariance: Array, flaws: Array) -> Callable[[float], float]:
    """The chance that an error with this covariance breaks the tolerance, given a factor on that."""

    @cache  # they may need many rays, and the chance is often not asked for
    def log_shares() -> Array:
        return np.log(drawn_shares(system, 0.0, covariance, flaws).clip(1e-12))

    return lambda factor: expit((log_shares() + np.log(max(factor, 1e-12)) / 2) / _SOFT).mean()


def drawn_shares(
    system: System, state: Array | float, covariance: Array, flaws: Array | None = None
) -> Array:
    """The share of the tolerance that each of many states about this mean (axes,) uses up."""
    errors = _normal_errors(system, covariance)
    return _shares(system, state + errors * _widenings(len(errors)), flaws)


def _normal_errors(system: System, covariance: Array) -> Array:
    count = _WAVEFRONTS if with_default_tolerance(system).has_job_tolerance else _DRAWS
    return draws(system, 0.0, covariance, count)


@cache
def _widenings(count: int) -> Array:
    """Factors (count, 1) that turn normal draws into Student's t."""
    return np.sqrt(_FREEDOM / chdtri(_FREEDOM, (np.arange(count)[:, None] + 0.5) / count))


def draws(system: System, state: Array | float, covariance: Array, count: int) -> Array:
    """States (count, axes) with this mean and covariance; the same ones at every call."""
    ranges = system.half_ranges
    variances, directions = np.linalg.eigh(covariance / np.outer(ranges, ranges))
    root = directions * np.sqrt(variances.clip(0)) @ directions.T * ranges
    return state + _standard_draws(count, len(root)) @ root


@cache
def _standard_draws(count: int, axes: int) -> Array:
    return np.random.default_rng(0).standard_normal((count, axes))


def within_tolerance(system: System, states: Array, flaws: Array | None = None) -> Array:
    """True for each of `states` (n, axes) that is aligned on a bench with these `flaws`."""
    return _shares(system, states, flaws) <= 1


def pivots_of(system: System, flaws: Array | None) -> Array | None:
    """The flaws that count. A tilt about a wrong pivot defocuses, which only a focus axis can put right."""
    return flaws * flaw_vector(system, {"pivot": 1}) if flaws is not None and system.can_focus else None


def is_attainable(system: System) -> bool:
    """Whether the frames of a typical run in an ordinary lab can vouch for the tolerance."""
    return _fits(system, visibility(system, "lab").covariance)


def coarse_axes(system: System, move_noise: Array) -> list[str]:
    """The axes to blame if the error (axes,) of the last move alone could break the tolerance."""
    return [] if _fits(system, np.diag(move_noise**2)) else loosest_axes(system, move_noise)


def _fits(system: System, covariance: Array) -> bool:
    """Whether normal errors with this covariance (axes, axes) keep within the tolerance."""
    return within_tolerance(system, _normal_errors(system, covariance)).mean() >= CONFIDENCE


def loosest_axes(system: System, sigma: Array) -> list[str]:
    """The axes whose errors `sigma` (axes,) use up most of the tolerance, worst first."""
    shares = _shares(system, np.diag(sigma))
    return [
        system.axes[axis] for axis in np.argsort(-shares, kind="stable") if shares[axis] >= shares.max() / 2
    ]


def _shares(system: System, states: Array, flaws: Array | None = None) -> Array:
    """The greatest share (n,) of any tolerance that the visible part of each state uses up."""
    return tolerance_shares(system, visible_part(system, states), pivots_of(system, flaws))
