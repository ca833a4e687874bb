"""Steps in the sky behind a star, where two of the sensor's amplifiers meet."""

import numpy as np

from alignlib.arrays import Array

_WINDOW = 6  # columns that are averaged on each side of a step


def sky_steps(light: Array) -> list[Array]:
    """For each step, an image [row, column] that is true beyond it."""
    firsts = _step_column(light.T), _step_column(light)
    steps: list = [
        places >= first for places, first in zip(np.indices(light.shape), firsts, strict=True) if first
    ]
    return [*steps, steps[0] & steps[1]] if len(steps) == 2 else steps  # two steps make four amplifiers


def _step_column(light: Array) -> int | None:
    """The first column past a sudden change of level in the patch's top and bottom, clear of the star."""
    if min(light.shape) < 8 * _WINDOW:
        return None
    depth = len(light) // 5
    sums = np.pad(np.vstack([light[:depth], light[-depth:]]).cumsum(axis=1, dtype=float), ((0, 0), (1, 0)))
    means = (sums[:, _WINDOW:] - sums[:, :-_WINDOW]) / _WINDOW
    top, bottom = np.split(means[:, _WINDOW:] - means[:, :-_WINDOW], 2)
    # With four amplifiers, the step may go up at the top and down at the bottom.
    rises = np.sort([np.vstack([top, bottom]), np.vstack([top, -bottom])], axis=1)
    rises = rises[:, depth // 2 : -depth // 2].mean(axis=1)  # a neighboring star may lie on some rows
    rises = abs(rises - np.median(rises, axis=1, keepdims=True))
    typical = np.median(rises, axis=1).max()  # a halo cancels in one of the two
    is_step = rises.max() > max(7 * typical, 1e-3 * np.ptp(light))  # 4.7σ, and enough to matter
    return int(rises.max(axis=0).argmax()) + _WINDOW if is_step else None
