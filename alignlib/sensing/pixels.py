"""What the camera adds to a frame, and its removal: noise, hot pixels, cosmic rays and a color mosaic."""

from typing import NamedTuple

import numpy as np
from scipy import ndimage

from alignlib.arrays import Array, quantile
from alignlib.sensing.clipping import has_clipped_plateau, is_at_ceiling, is_wrapped
from alignlib.sensing.lines import without_lines

MAX_CLUSTER = 4  # pixels along a side; anything wider is light
_MOST_CLUSTERS = 200  # more corners than this are the light's own
_LEAST_AREA = 30  # pixels above half of a spot's peak. A smaller one may be as sharp as a cosmic ray
_PLANES = [np.s_[row::2, column::2] for row, column in np.ndindex(2, 2)]  # of a Bayer mosaic
_LEAST_CONTRAST = 0.15  # between the gains of two planes


class Cleaned(NamedTuple):
    light: Array  # float32 [row, column], with no hot pixels, no bad lines and no color mosaic
    lit_counts: Array  # those of a mosaic's brightest plane, or all of any other patch, with no bad lines
    lit_light: Array  # the same with no hot pixels

    @property
    def is_saturated(self) -> bool:
        """Whether the light is clipped or wrapped, at any bit depth, even under a dark and a flat."""
        _, counts, light = self
        if is_wrapped(counts) or has_clipped_plateau(light):
            return True
        return is_at_ceiling(counts, light) and is_at_ceiling(counts, without_cosmic_rays(light)[0])


def cleaned(counts: Array, is_tiny: bool = False) -> Cleaned:
    """Of a patch about a spot. One that `is_tiny` may be as small as a pixel in radius."""
    mended = without_lines(counts)  # first, since a bad line could pass for a mosaic
    if _has_uneven_planes(mended):
        mosaic = _demosaiced(counts, mended)
        if mosaic:
            return mosaic
    light = remove_hot_pixels(mended, is_tiny)
    return Cleaned(light, mended, light)


def light_of(counts: Array) -> Array:
    return cleaned(counts).light


def is_saturated(counts: Array) -> bool:
    return cleaned(counts).is_saturated


def block_minimum(counts: Array, step: int = 2, gap: int = 1) -> Array:
    """The least of 2 x 2 pixels `gap` apart, at every `step`th pixel: free of hot pixels and lines."""
    rows = np.minimum(counts[:-gap:step], counts[gap::step])
    return np.minimum(rows[:, :-gap:step], rows[:, gap::step])


def pixel_noise(counts: Array) -> float:
    """The standard deviation of one pixel, in counts, from second differences along a few rows."""
    rows = counts[1 :: max(1, len(counts) // 12)].astype(float)
    steps = rows[:, 1:] - rows[:, :-1]
    squares = (steps[:, 1:] - steps[:, :-1]).ravel() ** 2
    # A trimmed mean, because a clipped black level makes the median zero.
    kept = int(0.97 * squares.size)
    noise = np.sqrt(np.partition(squares, kept)[:kept].mean() / 5).item()
    return max(noise, 0.3) if counts.dtype.kind in "ui" else noise


def remove_hot_pixels(counts: Array, is_tiny: bool = False) -> Array:
    """A float32 copy with hot pixels, in runs and clusters too, replaced by what their neighbors predict.

    A pixel is hot if it is sharper than light can be. Smooth frames come back unchanged.
    """
    clean = counts.astype(np.float32)
    steepest = 8 if is_tiny else 4  # a spot of one pixel's radius reaches 4.3
    blocks = block_minimum(counts).astype(np.float32)
    floor = blocks.min()
    span = blocks.max() - floor
    padded = _mirrored(clean)
    # Over the mean of four neighbors. One run of memory is far quicker than rows are.
    flat, width = padded.ravel(), padded.shape[1]
    excess = flat[: -2 * width] + flat[2 * width :]
    excess += flat[width - 1 : -width - 1]
    excess += flat[width + 1 : 1 - width]
    excess *= -0.25
    excess += flat[width:-width]
    excess[::width] = excess[width - 1 :: width] = 0  # the mirrored columns
    if excess.max() <= 0.05 * span:
        return clean
    least_excess = max(0.05 * span, 6 * pixel_noise(counts))
    (at,) = (excess > least_excess).nonzero()
    row, column = np.divmod(at - 1, width)

    # Each pair of opposite neighbors predicts the pixel, whatever the slope.
    steps = np.array([[1], [width], [width + 1], [width - 1]])
    lowest, second, third, highest = np.sort(flat[at + width + steps] + flat[at + width - steps], axis=0) / 2
    value = clean[row, column]
    alone = value - highest > steepest * (highest - lowest)
    in_the_dark = value - third > steepest * (third - floor)
    hot = alone | in_the_dark
    clean[row[hot], column[hot]] = ((second + third) / 2)[hot]
    # A cluster's corner has two dark neighbors opposite each other, which light of that brightness lacks.
    is_corner = ~hot & (value - lowest > np.maximum(0.4 * (value - floor), max(0.3 * span, least_excess)))
    for place in zip(row[is_corner][:_MOST_CLUSTERS], column[is_corner], strict=False):
        _remove_cluster(clean, place, 3 * steepest)
    return clean


def _mirrored(image: Array) -> Array:
    """With a border of one pixel. NumPy's `pad` takes three times as long."""
    padded = np.empty((image.shape[0] + 2, image.shape[1] + 2), image.dtype)
    padded[1:-1, 1:-1] = image
    for side in (padded, padded.T):
        side[0], side[-1] = side[2], side[-3]
    return padded


def _remove_cluster(light: Array, corner: tuple[int, int], steepest: float) -> None:
    """In place, if the pixel is on a small island that drops at once to a level shore."""
    view = light[tuple(slice(max(at - MAX_CLUSTER, 0), at + MAX_CLUSTER + 1) for at in corner)]
    here = tuple(min(at, MAX_CLUSTER) for at in corner)
    is_high = view - view.min() > (view[here] - view.min()) / 4
    if np.count_nonzero(is_high) > MAX_CLUSTER**2:
        return
    islands, _ = ndimage.label(is_high, np.ones((3, 3)))
    island = islands == islands[here]
    shore = view[ndimage.maximum_filter(island, 3) & ~island]
    if shore.size and view[here] - shore.max() > steepest * np.ptp(shore):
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


def _has_uneven_planes(counts: Array) -> bool:
    """A quick test, which most frames of a grey camera fail."""
    if min(counts.shape) < 8:
        return False
    even = counts[: len(counts) // 2 * 2, : counts.shape[1] // 2 * 2]
    rows = (even[first::2].sum(axis=0, dtype=np.float32) for first in (0, 1))
    means = [4 * row[first::2].sum() / even.size for row in rows for first in (0, 1)]
    floor = quantile(counts[:: 1 + len(counts) // 32 * 2, :: 1 + counts.shape[1] // 32 * 2], 0.5)
    return max(means) - min(means) > _LEAST_CONTRAST / 2 * (max(means) - floor)


def _demosaiced(counts: Array, mended: Array) -> Cleaned | None:
    """A color camera's raw patch, as if every pixel were like the brightest plane's. None if they all are.

    The pattern is found in the counts, so it needs no header, and survives flips and crops.
    """
    light = np.empty(counts.shape, np.float32)
    for plane in _PLANES:
        light[plane] = remove_hot_pixels(mended[plane], is_tiny=True)
    kernel = np.outer([1, 2, 1], [1, 2, 1]) / 16  # it cancels any pattern with a period of two pixels
    smooth = ndimage.correlate(light, kernel, float, "mirror")
    # In each plane, the core of a grey camera's small spot passes for a hot pixel.
    top = max(smooth.max(), block_minimum(counts, 1).max())
    if np.count_nonzero(smooth > 0.8 * smooth.min() + 0.2 * top) < 24:
        return None  # so small a spot is uneven on any sensor
    gains, offsets, errors = np.transpose([_line(smooth[plane], light[plane]) for plane in _PLANES])
    if np.ptp(gains) <= max(_LEAST_CONTRAST * gains.max(), 8 * errors.max()):
        return None
    best = gains.argmax()
    lit_counts = without_lines(counts[_PLANES[best]])  # each plane is mended from its own pixels
    lit = remove_hot_pixels(lit_counts)
    for index, plane in enumerate(_PLANES):
        ratio = gains[index] / gains[best]
        if ratio > 0.5:
            own = remove_hot_pixels(without_lines(counts[plane]))
            light[plane] = (own - offsets[index]) / ratio + offsets[best]
        else:  # a dim plane is mostly noise
            shift = np.subtract(divmod(index, 2), divmod(best, 2)) / 2
            light[plane] = ndimage.affine_transform(lit, np.eye(2), shift, light[plane].shape, mode="nearest")
    return Cleaned(light, lit_counts, lit)


def _line(x: Array, y: Array) -> tuple[float, float, float]:
    """The slope of y on x, the intercept, and the slope's standard error."""
    dx, dy = (each.ravel() - each.mean() for each in (x, y))
    spread = max(dx @ dx, 1e-300)
    slope = dx @ dy / spread
    return slope, y.mean() - slope * x.mean(), np.std(dy - slope * dx) / np.sqrt(spread)
