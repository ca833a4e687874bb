"""Telling a picture that is painted with a color map from a color camera's frame."""

import numpy as np

from alignlib.arrays import Array
from alignlib.sensing.pixels import block_minimum, pixel_noise


def is_false_color(picture: Array) -> bool:
    """Whether, in [row, column, channel] of 8 bits, one color often falls where another rises.

    More light raises all of a camera's colors together, at every scale.
    """
    if picture.dtype != np.uint8 or picture.shape[2] < 3 or min(picture.shape[:2]) < 8:
        return False
    stride = 1 + min(picture.shape[:2]) // 1024
    level: Array = np.moveaxis(picture[::stride, ::stride, :3], -1, 0).astype(np.float32, order="C")
    noise = min(map(pixel_noise, level))
    level = np.array([block_minimum(channel) for channel in level])  # which erases crosshairs and text
    (red, green, blue), green_top = np.median(level[:, ::4, ::4], axis=(1, 2)), level[1].max()
    if blue > 100 and max(red, green) < 8 and green_top > 50:  # a dim beam on the navy floor of jet
        return True
    while min(level.shape[1:]) >= 4:
        steps = np.diff(level, axis=2)
        rise, fall, least = steps.max(axis=0), -steps.min(axis=0), max(10, 4 * noise)
        edges, opposed = np.maximum(rise, fall) > 2 * least, np.minimum(rise, fall) > least
        if np.count_nonzero(edges & opposed) > max(8, 0.15 * np.count_nonzero(edges)):
            return True
        rows = level[:, :-1:2] + level[:, 1::2]
        level, noise = (rows[..., :-1:2] + rows[..., 1::2]) / 4, noise / 2
    return False
