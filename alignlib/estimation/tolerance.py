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
    return float((_drawn_shares(system, state, covariance, flaws) <= 1).mean())


def expected_share(system: System, state: Array, covariance: Array) -> float:
    """The mean share of the tolerance that a state with this mean (axes,) and covariance uses up."""
    return float(_drawn_shares(system, state, covariance, None).mean())


def chance_of_a_miss(system: System, covariance: Array, flaws: Array) -> Callable[[float], float]:
    """The chance that an error with this covariance breaks the tolerance.

    The result is a function of a factor on the covariance.
    """
    log_shares = np.log(_drawn_shares(system, np.zeros(len(covariance)), covariance, flaws).clip(1e-12))

    def chance(factor: float) -> float:
        return float(expit((log_shares + np.log(max(factor, 1e-12)) / 2) / _SOFT).mean())

    return chance


def _drawn_shares(system: System, state: Array, covariance: Array, flaws: Array | None) -> Array:
    count = _count(system)
    errors = draws(system, 0 * state, covariance, count) * _widenings(count)
    return _shares(system, state + errors, pivots_of(system, flaws))


def _count(system: System) -> int:
    return _WAVEFRONTS if with_default_tolerance(system).has_job_tolerance else _DRAWS


@cache
def _widenings(count: int) -> Array:
    """Factors (count, 1) that turn normal draws into Student's t."""
    return np.sqrt(_FREEDOM / chdtri(_FREEDOM, (np.arange(count)[:, None] + 0.5) / count))


def draws(system: System, state: Array, covariance: Array, count: int) -> Array:
    """States (count, axes) with this mean and covariance; the same ones at every call."""
    variances, directions = np.linalg.eigh(covariance / np.outer(system.half_ranges, system.half_ranges))
    root = directions * np.sqrt(variances.clip(0)) @ directions.T * system.half_ranges
    return state + _standard_draws(count, len(state)) @ root


@cache
def _standard_draws(count: int, axes: int) -> Array:
    return np.random.default_rng(0).standard_normal((count, axes))


def within_tolerance(system: System, states: Array, flaws: Array | None = None) -> Array:
    """True for each of `states` (n, axes) that is aligned on a bench with these `flaws`."""
    return np.asarray(_shares(system, states, pivots_of(system, flaws)) <= 1)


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
    errors = draws(system, np.zeros(len(covariance)), covariance, _count(system))
    return bool(within_tolerance(system, errors).mean() >= CONFIDENCE)


def loosest_axes(system: System, sigma: Array) -> list[str]:
    """The axes whose errors `sigma` (axes,) use up most of the tolerance, worst first."""
    shares = _shares(system, np.diag(sigma))
    return [
        system.axes[axis] for axis in np.argsort(-shares, kind="stable") if shares[axis] >= shares.max() / 2
    ]


def _shares(system: System, states: Array, flaws: Array | None = None) -> Array:
    """The greatest share (n,) of any tolerance that the visible part of each state uses up."""
    return tolerance_shares(system, visible_part(system, states), flaws)
