"""Whether a frame has a second spot that could as well have been the one."""

import numpy as np
from scipy import ndimage

from alignlib.arrays import Array
from alignlib.sensing.locate import Patch

# Of the spot's height. A dimmer spot is never taken for it, though blemishes change both from frame to frame.
_RIVAL = 0.6


def has_rival(frame: Array, patch: Patch, size: float) -> bool:
    """Outside the `patch`, for a spot whose least standard deviation is about `size` pixels."""
    stride = max(1, int(size / 2))
    cells = frame[::stride, ::stride]
    # A rival is some cells wide, which a hot pixel is not. It also stands above what lies about it.
    cells = np.minimum(cells[1:], cells[:-1])
    cells = np.minimum(cells[:, 1:], cells[:, :-1]).astype(np.float32)
    (left, top), (rows, columns) = np.floor_divide(patch.origin, stride), patch.counts.shape
    own = np.s_[top : top + rows // stride + 1, left : left + columns // stride + 1]
    height, floor = np.ptp(cells[own]), cells[own].min()
    cells[own] = floor
    if cells.max() - floor < _RIVAL * height or not height:
        return False
    around = max(rows, columns) // stride // 2
    ridges = (ndimage.grey_opening(cells, shape) for shape in ((1, around), (around, 1)))
    return bool((cells - np.maximum(*ridges)).max() > _RIVAL * height)
