"""Finding a spot that may be one pixel in radius, on a frame whose hot pixels may be brighter than it.

The least of each 2 x 2 block of pixels is dark at a hot pixel, a pair or a line. Even the smallest spot
lights a whole block.
"""

import numpy as np
from scipy import ndimage

from alignlib.arrays import Array
from alignlib.errors import NoSpotError
from alignlib.sensing.gaussian import bin_frames
from alignlib.sensing.locate import Patch, crop, thinned
from alignlib.sensing.pixels import MAX_CLUSTER, pixel_noise

_CLEAR = 8.0  # σ by which a spot must stand out. Noise stays under 6 in a hundred million cells
_WIDTHS, _MARGIN = 6, 14  # a patch's side, in widths at half height and in further pixels: ±7σ and a border
_LEAST_SKIRT = 0.02  # of a block's light, in the pixels about it. A spot of one pixel's radius has 0.1
_MOST_CLUSTERS = 20  # that are passed over. A sensor with more needs a mask
_STEEPEST = 8.0  # a pixel's light over its support. A spot of one pixel's radius reaches 4.3
_RIVAL = 0.35  # of the patch's light: low enough for an equal spot that lies partly inside the patch


def cut_sharp_patch(frame: Array) -> Patch:
    """The pixels about the spot on a frame [row, column], however far out of focus it is."""
    if patch := _brightest(frame, _block_minima(frame)):
        return patch
    raise NoSpotError(
        "no spot stands out from the frame's background; check that the laser is on, "
        "that the beam reaches the sensor and that the exposure is long enough"
    )


def has_sharp_rival(frame: Array, patch: Patch) -> bool:
    """Whether a second spot, outside the patch, has about as much light."""
    (left, top), (rows, columns) = patch.origin, patch.counts.shape
    rest, level, noise = frame.copy(), float(np.median(thinned(frame))), pixel_noise(frame)
    rest[top : top + rows, left : left + columns] = level
    rival = _brightest(rest, _block_minima(rest))
    return bool(rival and _flux(rival.counts, level, noise) > _RIVAL * _flux(patch.counts, level, noise))


def rough_spot(counts: Array) -> tuple[Array, float]:
    """The center (x, y) of the spot in a patch, and its greater width at half height, in pixels."""
    return _highest(_block_minima(counts), 0.0) or ((np.array(counts.shape[::-1]) - 1) / 2, 1.0)


def support(light: Array) -> Array:
    """For each pixel, the lesser of its brighter neighbour across and its brighter neighbour down."""
    padded = np.pad(light, 1, mode="reflect")
    across, down = (
        np.maximum(padded[1:-1, :-2], padded[1:-1, 2:]),
        np.maximum(padded[:-2, 1:-1], padded[2:, 1:-1]),
    )
    return np.asarray(np.minimum(across, down))


def without_spikes(light: Array, noise: float) -> Array:
    """`light` above its background, with each pixel that is sharper than any spot lowered to its support."""
    beside = support(light).clip(0)
    return np.where(light > _STEEPEST * beside + _CLEAR * noise, beside, light)


def _block_minima(counts: Array) -> Array:
    rows = np.minimum(counts[1:], counts[:-1])
    return np.minimum(rows[:, 1:], rows[:, :-1]).astype(np.float32)


def _brightest(frame: Array, blocks: Array) -> Patch | None:
    """It erases from `blocks` each cluster of hot pixels that it meets."""
    noise = pixel_noise(frame)
    for _ in range(_MOST_CLUSTERS):
        if not (found := _highest(blocks, noise)):
            break
        center, width = found
        patch = crop(frame, center, round(_WIDTHS * width) + _MARGIN)
        if width > MAX_CLUSTER or not _is_cluster(crop(frame, center, 3 * MAX_CLUSTER).counts, noise):
            return patch
        left, top = (center - MAX_CLUSTER).astype(int).clip(0)
        blocks[top : top + 2 * MAX_CLUSTER, left : left + 2 * MAX_CLUSTER] = np.median(thinned(blocks))
    return None


def _highest(blocks: Array, noise: float) -> tuple[Array, float] | None:
    """The center and width of the peak that stands out most, in cells of any size. `noise` is a pixel's."""
    peaks, cells, side = [], blocks, 1
    while min(cells.shape) >= 4:
        sample = thinned(cells)
        level = np.median(sample)
        # The least of four pixels has over half the noise of one. An uneven background adds to that.
        spread = max(1.48 * float(np.median(abs(sample - level))), noise / 2 / side)
        if (height := float(cells.max() - level)) > _CLEAR * spread * (noise > 0):
            peaks.append((height * side, side, cells - level))
        cells, side = bin_frames(cells[None], 2)[0], 2 * side
    if not peaks:
        return None
    _, side, light = max(peaks, key=lambda peak: peak[0])
    # That cell is about as wide as the spot. One a quarter as wide shows its outline.
    row, column = (np.array(np.unravel_index(light.argmax(), light.shape)) + 0.5) * side
    near = crop(blocks, np.array([column, row]), 16 * side + 8)
    smooth = ndimage.uniform_filter(near.counts - np.median(thinned(blocks)), max(side // 4, 1) | 1)
    islands, _ = ndimage.label(smooth >= min(smooth.max() / 2, smooth.max()), np.ones((3, 3)))
    xy = np.array(np.nonzero(islands == islands.flat[smooth.argmax()]))[::-1]
    return xy.mean(axis=1) + near.origin + 0.5, float(np.ptp(xy, axis=1).max() + 1)


def _is_cluster(counts: Array, noise: float) -> bool:
    """Whether the bright pixels drop at once to the background, as light cannot."""
    light = counts - np.median(counts)
    core = ndimage.grey_opening(light, 2)
    is_bright = core > core.max() / 2
    skirt = light[ndimage.maximum_filter(is_bright, 3) & ~is_bright]
    return bool(skirt.sum() + 3 * noise * skirt.size**0.5 < _LEAST_SKIRT * core[is_bright].sum())


def _flux(counts: Array, level: float, noise: float) -> float:
    """The light in a patch, above the background's `level`."""
    return float(without_spikes(counts - level, noise).sum())
