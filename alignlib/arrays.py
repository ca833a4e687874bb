"""The array type, and the check that turns a user's numbers into one."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from alignlib.errors import AlignError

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
        raise AlignError(f"{name} holds NaN or infinity; give finite values in mm and degrees")
    return states
