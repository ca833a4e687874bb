"""The array type, and the checks that turn a user's numbers into arrays and generators."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from alignlib.errors import AlignError, NotFiniteError

Array = NDArray[Any]


def as_states(values: ArrayLike, axes: tuple[str, ...], name: str = "states") -> Array:
    """Finite floats of shape (n, axes), from one state or many."""
    try:
        states = np.atleast_2d(np.asarray(values, dtype=float))
    except (TypeError, ValueError) as error:
        raise AlignError(f"{name} must be an array of numbers: {error}") from None
    if states.ndim != 2 or states.shape[1] != len(axes):
        raise AlignError(
            f"{name} has shape {np.shape(values)}; give one value for each of the "
            f"{len(axes)} axes ({', '.join(axes)})"
        )
    if not np.isfinite(states).all():
        raise NotFiniteError(f"{name} holds NaN or infinity; give finite values in mm and degrees")
    return states


def as_state(values: ArrayLike, axes: tuple[str, ...], name: str) -> Array:
    """A copy of one state or move, as finite floats of shape (axes,)."""
    states = as_states(values, axes, name)
    if len(states) != 1:
        raise AlignError(f"{name} has shape {states.shape}; give one value for each axis")
    return states[0].copy()


def as_readings(positions: Any, axes: tuple[str, ...]) -> Array:
    """The stages' readings (n, axes). The columns of a pandas or xarray table may come in any order."""
    if "axis" in getattr(positions, "coords", ()):
        positions = positions.transpose(..., "axis").to_pandas()
    if hasattr(positions, "loc") and hasattr(positions, "keys"):
        missing = [axis for axis in axes if axis not in positions.keys()]  # noqa: SIM118
        if missing:
            raise AlignError(f"positions has no column {missing[0]}; give one for each of {', '.join(axes)}")
        positions = positions[list(axes)]
    return as_states(positions, axes, "positions")


def quantile(values: Array, share: float) -> float:
    """The value with this share of the others below it. On small arrays NumPy's is ten times slower."""
    place = min(int(share * values.size), values.size - 1)
    return float(np.partition(values, place, axis=None)[place])


def significant(value: float, figures: int = 2) -> float:
    """`value` rounded to `figures` significant figures."""
    return float(f"{value:.{figures}g}")


def rounded_to(values: Array, steps: Array, way: Callable[[Array], Array] = np.round) -> Array:
    """`values` in whole `steps`, but as they are where the step is zero."""
    return np.where(steps > 0, way(np.round(values / np.where(steps > 0, steps, 1), 6)) * steps, values)


def seeded(seed: int, purpose: str) -> np.random.Generator:
    """A generator for one purpose, so that a bench and a method with one seed share no draws."""
    if not isinstance(seed, int | np.integer) or seed < 0:
        raise AlignError(f"seed is {seed!r}; give a whole number, zero or more")
    return np.random.default_rng([int(seed), *purpose.encode()])
