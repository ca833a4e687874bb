"""Whether a frame has a second spot that could as well have been the one."""

import numpy as np
from scipy import ndimage

from alignlib.arrays import Array
from alignlib.sensing.locate import Patch, crop
from alignlib.sensing.pixels import block_minimum, light_of, pixel_noise

# Of the spot's height. A dimmer spot is never taken for it, though blemishes change both from frame to frame.
_RIVAL = 0.6
_CLEAR = 10.0  # times the noise, whose whole range over a million cells is less


def has_rival(frame: Array, patch: Patch, size: float) -> bool:
    """Outside the `patch`, for a spot whose least standard deviation is about `size` pixels."""
    stride = max(1, int(size / 2))
    cells = frame[::stride, ::stride]
    # A rival is some cells wide, which a hot pixel is not. It also stands above what lies about it.
    cells = np.minimum(cells[1:], cells[:-1])
    cells = np.minimum(cells[:, 1:], cells[:, :-1]).astype(np.float32)
    (left, top), (rows, columns) = np.floor_divide(patch.origin, stride), patch.counts.shape
    own = np.s_[top : top + rows // stride + 1, left : left + columns // stride + 1]
    floor = cells[own].min()
    least = max(_RIVAL * np.ptp(cells[own]), _CLEAR * pixel_noise(cells))
    cells[own] = floor
    if cells.max() - floor <= least:
        return False
    around = max(rows, columns) // stride // 2
    ridges = (ndimage.grey_opening(cells, shape) for shape in ((1, around), (around, 1)))
    heights = cells - np.maximum(*ridges)
    place = stride * (np.array(np.unravel_index(heights.argmax(), cells.shape))[::-1] + 0.5)
    # Beside a small spot, a cluster of hot pixels may be some cells wide too.
    light = light_of(crop(frame, place, max(rows, columns)).counts)
    return bool(min(heights.max(), np.ptp(block_minimum(light))) > least)
