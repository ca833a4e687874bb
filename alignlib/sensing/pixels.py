"""What the camera adds to a frame: noise, hot pixels and clipping."""

import numpy as np
from numpy.typing import ArrayLike

from alignlib.arrays import Array
from alignlib.errors import AlignError

MIN_SIDE = 8
MAX_PIXELS = 80_000_000


def as_frame(values: ArrayLike) -> Array:
    """A two-dimensional array of finite counts, [row, column], in its own number type."""
    try:
        frame = np.asarray(values)
    except ValueError:
        raise AlignError("the frame's rows differ in length; give a rectangular array") from None
    if frame.dtype.kind not in "uif":
        raise AlignError(
            f"a frame must be an array of counts, not {frame.dtype}; read a file with read_frame"
        )
    if frame.ndim != 2 or min(frame.shape) < MIN_SIDE or frame.size > MAX_PIXELS:
        raise AlignError(
            f"the frame has shape {frame.shape}; give one grey image, [row, column], "
            f"at least {MIN_SIDE} pixels a side and at most {MAX_PIXELS:,} in all"
        )
    if frame.dtype.kind == "f" and not np.isfinite(frame).all():
        raise AlignError("the frame holds NaN or infinity; replace those pixels with the background level")
    return frame


def block_minimum(counts: Array) -> Array:
    """The least of each 2 x 2 block: half the size, and free of hot pixels, rows and columns."""
    rows = np.minimum(counts[:-1:2], counts[1::2])
    return np.minimum(rows[:, :-1:2], rows[:, 1::2])


def pixel_noise(counts: Array) -> float:
    """The standard deviation of one pixel, in counts, from second differences along a few rows."""
    rows = counts[1 :: max(1, len(counts) // 12)].astype(float)
    squares = np.diff(rows, 2).ravel() ** 2
    # A trimmed mean, because a clipped black level makes the median zero.
    kept = int(0.97 * squares.size)
    noise = float(np.sqrt(np.partition(squares, kept)[:kept].mean() / 5))
    return max(noise, 0.3) if counts.dtype.kind in "ui" else noise


def remove_hot_pixels(counts: Array) -> Array:
    """A float32 copy with hot pixels, and runs of them, replaced by what their neighbours predict.

    A pixel is hot if it is sharper than light can be. Smooth frames come back unchanged.
    """
    clean = counts.astype(np.float32)
    blocks = block_minimum(clean)
    floor = blocks.min()
    least_excess = max(0.05 * (blocks.max() - floor), 6 * pixel_noise(counts))
    padded = np.pad(clean, 1, mode="reflect")
    cross = padded[:-2, 1:-1] + padded[2:, 1:-1] + padded[1:-1, :-2] + padded[1:-1, 2:]
    row, column = np.divmod(np.flatnonzero(clean - cross / 4 > least_excess), clean.shape[1])

    # Each pair of opposite neighbours predicts the pixel, whatever the slope.
    pairs = [
        padded[row + 1 + down, column + 1 + right] + padded[row + 1 - down, column + 1 - right]
        for down, right in ((0, 1), (1, 0), (1, 1), (1, -1))
    ]
    lowest, second, third, highest = np.sort(pairs, axis=0) / 2
    value = clean[row, column]
    alone = value - highest > 4 * (highest - lowest)
    in_the_dark = value - third > 4 * (third - floor)
    hot = alone | in_the_dark
    clean[row[hot], column[hot]] = ((second + third) / 2)[hot]
    return clean


def is_saturated(counts: Array) -> bool:
    """Whether the light in a patch is clipped, at any bit depth. Hot pixels do not count."""
    clean = remove_hot_pixels(counts)
    top = float(clean.max())
    at_top = int(np.count_nonzero(clean == top))
    if 0 < top < 2**24 and np.array_equal(whole := counts.astype(np.float32).round(), counts):
        # Ten or twelve bits shifted into sixteen step by 64 or 16, and end one step short.
        bits = int(np.bitwise_or.reduce(whole.clip(0, top).astype(np.int32), axis=None))
        ceiling = top + min(bits & -bits, 256)
        if ceiling in (2**8, 2**16) or (ceiling in (2**10, 2**12, 2**14, 2**15) and at_top > 1):
            return True
    below = clean[clean < top]
    # At any other level, clipping piles pixels on one value.
    return bool(below.size and at_top > max(8, 3 * int(np.count_nonzero(below == below.max()))))
