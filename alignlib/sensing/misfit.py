"""Measured light against a model's picture of it."""

import numpy as np

from alignlib.arrays import Array


def misplaced_light(light: Array, model: Array, noise: float = 0.0) -> float:
    """The share of the light that lies elsewhere than the `model`'s, beyond each pixel's 1σ `noise`.

    Each kind of frame has its own limit on it.
    """
    return float((abs(light - model) - noise).sum() / max(2 * model.sum(), 1e-30))


def side_by_side(pairs: list[tuple[Array, Array]]) -> Array:
    """Cut-outs and their models, as two mosaics (2, rows, columns). Each pair is scaled to its cut-out."""
    if len(pairs) == 1:
        return np.array(pairs[0])
    side, columns = max(max(light.shape) for light, _ in pairs), min(3, len(pairs))
    mosaics = np.zeros((2, side * -(-len(pairs) // columns), side * columns))
    for index, pair in enumerate(pairs):
        (top, left), (height, width) = side * np.array(divmod(index, columns)), pair[0].shape
        low, high = np.percentile(pair[0], [10, 99.9])
        mosaics[:, top : top + height, left : left + width] = (np.array(pair) - low) / max(high - low, 1e-30)
    return mosaics
