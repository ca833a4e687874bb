"""What the camera adds to a frame: noise, hot pixels, cosmic rays and clipping."""

import numpy as np
from scipy import ndimage

from alignlib.arrays import Array, quantile
from alignlib.sensing.clipping import has_clipped_plateau, is_wrapped
from alignlib.sensing.lines import without_lines
from alignlib.sensing.mosaic import PLANES, Mosaic, find_mosaic

MAX_CLUSTER = 4  # pixels along a side; anything wider is light
_MOST_CLUSTERS = 200  # more corners than this are the light's own
_LEAST_AREA = 30  # pixels above half of a spot's peak. A smaller one may be as sharp as a cosmic ray


def light_of(counts: Array) -> Array:
    """A float32 copy of a patch about a spot, with no hot pixels, no bad lines and no color mosaic."""
    return _evened(*_mended(counts))


def light_and_saturation(counts: Array) -> tuple[Array, bool]:
    """`light_of` and `is_saturated`, which on a grey camera share most of their work."""
    mended, mosaic = _mended(counts)
    light = _evened(mended, mosaic)
    return light, is_saturated(counts) if mosaic else _is_clipped(mended, light)


def _mended(counts: Array) -> tuple[Array, Mosaic | None]:
    """The counts without bad lines, and their mosaic, for which a bad line could pass."""
    mended = without_lines(counts)
    if mosaic := find_mosaic(mended):
        mended = counts.copy()
        for plane in PLANES:
            mended[plane] = without_lines(counts[plane])
    return mended, mosaic


def _evened(counts: Array, mosaic: Mosaic | None) -> Array:
    if mosaic is None:
        return remove_hot_pixels(counts)
    clean = np.empty(counts.shape, np.float32)
    for plane in PLANES:
        clean[plane] = remove_hot_pixels(counts[plane])
    return mosaic.evened(clean)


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
    """A float32 copy with hot pixels, in runs and clusters too, replaced by what their neighbours predict.

    A pixel is hot if it is sharper than light can be. Smooth frames come back unchanged.
    """
    clean = counts.astype(np.float32)
    blocks = block_minimum(clean)
    floor = blocks.min()
    least_excess = max(0.05 * (blocks.max() - floor), 6 * pixel_noise(counts))
    padded = np.pad(clean, 1, mode="reflect")
    excess = padded[:-2, 1:-1] + padded[2:, 1:-1]  # over the mean of four neighbours; in place, for speed
    excess += padded[1:-1, :-2]
    excess += padded[1:-1, 2:]
    excess *= -0.25
    excess += clean
    row, column = np.divmod(np.flatnonzero(excess > least_excess), clean.shape[1])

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
    # A cluster's corner has two dark neighbours opposite each other, which light of that brightness lacks.
    is_corner = ~hot & (value - lowest > np.maximum(0.4 * (value - floor), 6 * least_excess))
    for place in zip(row[is_corner][:_MOST_CLUSTERS], column[is_corner], strict=False):
        _remove_cluster(clean, place)
    return clean


def _remove_cluster(light: Array, corner: tuple[int, int]) -> None:
    """In place, if the pixel is on a small island that drops at once to a level shore."""
    view = light[tuple(slice(max(at - MAX_CLUSTER, 0), at + MAX_CLUSTER + 1) for at in corner)]
    here = tuple(min(at, MAX_CLUSTER) for at in corner)
    is_high = view - view.min() > (view[here] - view.min()) / 4
    if np.count_nonzero(is_high) > MAX_CLUSTER**2:
        return
    islands, _ = ndimage.label(is_high, np.ones((3, 3)))
    island = islands == islands[here]
    shore = view[ndimage.maximum_filter(island, 3) & ~island]
    if shore.size and view[here] - shore.max() > 12 * np.ptp(shore):
        view[island] = np.median(shore)


def without_cosmic_rays(light: Array) -> tuple[Array, Array]:
    """The light with bright tracks up to two pixels wide leveled, and which pixels those touched."""
    broad = ndimage.grey_opening(light, 3)
    excess, above = light - broad, broad - quantile(broad, 0.1)
    # Speckle and shot noise grow with the light, and a narrow ridge of light has steep sides.
    is_hit = excess > 10 * pixel_noise(light) + 0.25 * above + 0.01 * above.max()
    if is_hit.any():
        is_hit &= excess > 2 * ndimage.morphological_gradient(broad, 7)
    if not is_hit.any() or np.count_nonzero(above > above.max() / 2) < _LEAST_AREA:
        return light, np.zeros(light.shape, bool)
    is_hit = ndimage.maximum_filter(is_hit, 3)
    return np.where(is_hit, broad, light), is_hit


def is_saturated(counts: Array) -> bool:
    """Whether the light in a patch is clipped or wrapped, at any bit depth, even under a dark and a flat.

    Hot pixels, bad lines and cosmic rays do not count.
    """
    counts, mosaic = _mended(counts)
    counts = counts[mosaic.lit] if mosaic else counts
    return _is_clipped(counts, remove_hot_pixels(counts))


def _is_clipped(counts: Array, clean: Array) -> bool:
    if is_wrapped(counts) or has_clipped_plateau(clean):
        return True
    return _is_at_ceiling(counts, clean) and _is_at_ceiling(counts, without_cosmic_rays(clean)[0])


def _is_at_ceiling(counts: Array, clean: Array) -> bool:
    top = float(clean.max())
    at_top = int(np.count_nonzero(clean == top))
    if at_top == 1 and 2**8 < top < 2**16 - 2**8:  # the quick way out for most frames
        return False
    if 0 < top < 2**24 and (counts.dtype.kind in "ui" or np.array_equal(counts.round(), counts)):
        # Ten or twelve bits shifted into sixteen step by 64 or 16, and end one step short.
        lower = counts[(counts > 0) & (counts < top)].astype(np.int32)
        bits = int(np.bitwise_or.reduce(lower)) | int(top)
        ceiling = top + min(bits & -bits, 256)
        if ceiling in (2**8, 2**16) or (ceiling in (2**10, 2**12, 2**14, 2**15) and at_top > 1):
            return True
    below = clean[clean < top]
    # At any other level, clipping piles pixels on one value.
    return bool(below.size and at_top > max(8, 3 * int(np.count_nonzero(below == below.max()))))
