"""The sky behind a star: a plane, with a step where two of the sensor's amplifiers meet."""

import numpy as np

from alignlib.arrays import Array

PLANE = 3  # the first shapes: a level, and a slope each way
_WINDOW = 6  # columns that are averaged on each side of a step


def sky_shapes(light: Array) -> Array:
    """Images (n, rows, columns) of which the sky is a sum: the plane's, and then one for each step."""
    down, across = np.indices(light.shape, np.float32)
    steps = [
        places >= first
        for places, image in ((across, light), (down, light.T))
        if (first := _step_column(image)) is not None
    ]
    if len(steps) == 2:  # four amplifiers
        steps.append(steps[0] & steps[1])
    return np.array([np.ones_like(down), across / across.max() - 0.5, down / down.max() - 0.5, *steps])


def rough_sky(light: Array, shapes: Array) -> Array:
    """How much (n,) of each shape fits the patch's border, by least absolute deviation to ignore stars."""
    is_border, depth = np.zeros(light.shape, bool), 1 + min(light.shape) // 16
    is_border[:: 1 + len(light) // 64, :: 1 + light.shape[1] // 64] = True
    is_border[depth:-depth, depth:-depth] = False
    design, values = shapes[:, is_border].astype(float), light[is_border]
    weights, least_misfit = np.ones(len(values)), 1e-5 * np.ptp(light) + 1e-30
    for _ in range(12):
        amounts = np.linalg.lstsq(design * weights @ design.T, design * weights @ values)[0]
        weights = 1 / np.maximum(abs(values - amounts @ design), least_misfit)
    return amounts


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
