"""Telling a picture that is painted with a color map from a color camera's frame."""

import numpy as np

from alignlib.arrays import Array
from alignlib.formats.frame_checks import FrameFileError


def refuse_false_color(counts: Array) -> None:
    is_color = counts.ndim == 3 and counts.shape[2] >= 3 and counts.dtype == np.uint8
    if is_color and min(counts.shape[:2]) >= 8 and _is_painted(counts):
        raise FrameFileError(
            "is painted with a color map, such as jet or rainbow, and has lost its counts; "
            "save the raw frame, or choose a grey palette"
        )


def _is_painted(picture: Array) -> bool:
    """Whether one color often falls where another rises.

    More light raises all of a camera's colors together, at every scale.
    """
    stride = 1 + min(picture.shape[:2]) // 1024
    level: Array = np.moveaxis(picture[::stride, ::stride, :3], -1, 0).astype(np.float32, order="C")
    # Nine in ten second differences of white noise are below four times its standard deviation.
    noise_limit = np.quantile(abs(np.diff(level[:, ::8], 2)), 0.9, axis=(1, 2)).min()
    level = _halved(level, np.minimum)  # which erases crosshairs and text
    red, green, blue = np.median(level[:, ::4, ::4], axis=(1, 2))
    if blue > 100 and max(red, green) < 8 and level[1].max() > 50:  # a dim beam on the navy floor of jet
        return True
    while min(level.shape[1:]) >= 4:
        steps = np.diff(level)
        rise, fall, least = steps.max(axis=0), -steps.min(axis=0), max(10, noise_limit)
        edges, opposed = np.maximum(rise, fall) > 2 * least, np.minimum(rise, fall) > least
        if opposed[edges].sum() > max(8, 0.15 * edges.sum()):
            return True
        level, noise_limit = _halved(level, np.add) / 4, noise_limit / 2
    return False


def _halved(level: Array, combine: np.ufunc) -> Array:
    """Of [channel, row, column], with each 2 x 2 block combined into one pixel."""
    rows = combine(level[:, :-1:2], level[:, 1::2])
    return combine(rows[..., :-1:2], rows[..., 1::2])
