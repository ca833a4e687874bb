"""What the readers of frames share."""

import math

import numpy as np

from alignlib.arrays import Array
from alignlib.errors import AlignError
from alignlib.sensing.frame import MAX_PIXELS


class FrameFileError(AlignError):
    """The message is the rest of a sentence, which `read_frame` begins with the file's name."""


def check_shape(shape: tuple[int, ...]) -> None:
    """Refuse, from the header alone, anything but one image of a sensible size."""
    sides = [side for side in shape if side != 1]
    if 0 in sides or len(sides) not in (2, 3) or math.prod(sides[2:]) > 4:
        raise FrameFileError(f"holds an array of shape {shape}, not one frame; save one frame to a file")
    if sides[0] * sides[1] > MAX_PIXELS:
        raise FrameFileError(f"is too large: {shape} is over {MAX_PIXELS:,} pixels; crop or bin it")


def masked(counts: Array, is_undefined: Array | np.bool_) -> Array:
    """A masked array only if any pixel is undefined."""
    return np.ma.masked_where(is_undefined, counts) if is_undefined.any() else counts
