"""From an array as a camera or a file gives it to one grey frame of counts."""

import numpy as np
from numpy.typing import ArrayLike
from scipy import ndimage

from alignlib.arrays import Array
from alignlib.errors import AlignError
from alignlib.sensing.pixels import block_minimum

MIN_SIDE = 8
MAX_PIXELS = 80_000_000


def as_frame(values: ArrayLike) -> Array:
    """A two-dimensional array of finite counts, [row, column], in its own number type.

    Of [row, column, color] it is the brightest channel. Masked pixels are filled from those about them.
    """
    try:
        frame = np.asarray(values)
    except ValueError:
        raise AlignError("the frame's rows differ in length; give a rectangular array") from None
    if frame.dtype.kind not in "uif":
        raise AlignError(
            f"a frame must be an array of counts, not {frame.dtype}; read a file with read_frame"
        )
    shape = frame.shape[:2] if frame.ndim == 3 and frame.shape[2] in (3, 4) else frame.shape
    if len(shape) != 2 or min(shape) < MIN_SIDE or shape[0] * shape[1] > MAX_PIXELS:
        raise AlignError(
            f"the frame has shape {frame.shape}; give one image, [row, column] or [row, column, color], "
            f"at least {MIN_SIDE} pixels a side and at most {MAX_PIXELS:,} in all"
        )
    frame = unwrapped(frame)
    if np.ma.is_masked(values):
        mask = np.ma.getmaskarray(np.ma.asarray(values))
        if mask.all():
            raise AlignError("every pixel of the frame is masked; a mask is true where a pixel is bad")
        filled = _filled(np.where(mask, 0, frame).astype(float), 1.0 - mask)
        frame = (filled if frame.dtype.kind == "f" else filled.round()).astype(frame.dtype)
    if frame.dtype.kind == "f" and not np.isfinite(frame).all():
        raise AlignError("the frame holds NaN or infinity; mask those pixels with numpy.ma.masked_invalid")
    if frame.ndim == 3:  # a fourth channel is alpha, which is not light
        return max(np.moveaxis(frame, 2, 0)[:3], key=_contrast).copy()
    return frame


def unwrapped(counts: Array) -> Array:
    """Unsigned counts that were stored as signed, made unsigned again; any others as they are.

    A wrapped spot leaps by the whole range where it passes the half, and true negatives do not.
    """
    bits = 8 if counts.itemsize == 1 else 16
    half = 2 ** (bits - 1)
    if counts.dtype.kind != "i" or not -half <= int(counts.min()) < -half / 4 or int(counts.max()) >= half:
        return counts
    unsigned = counts.astype(f"u{bits // 8}")
    before, after = (
        np.count_nonzero(abs(np.diff(c.astype(np.int32), axis=1)) > half) for c in (counts, unsigned)
    )
    return unsigned if after < before else counts


def _contrast(channel: Array) -> float:
    """The range of a channel's light, which a hot pixel or a NaN does not widen."""
    light = block_minimum(channel)
    light = light[np.isfinite(light)].astype(float)
    return np.ptp(light) if light.size else 0.0


def _filled(weighted: Array, weight: Array) -> Array:
    """`weighted` over `weight`, with each gap taken from a copy of half the size, whose gaps are smaller."""
    known = weighted / np.where(weight > 0, weight, 1)
    if weight.all() or weight.shape[:2] == (1, 1):
        return known
    coarse_weighted, coarse_weight = ndimage.uniform_filter([weighted, weight], 3, axes=(1, 2))[:, ::2, ::2]
    coarse = _filled(coarse_weighted, np.where(coarse_weight > 1e-9, coarse_weight, 0))
    guess = coarse.repeat(2, 0).repeat(2, 1)[: weight.shape[0], : weight.shape[1]]
    return np.where(weight > 0, known, ndimage.uniform_filter(guess, 3, axes=(0, 1)))
