"""Finding the sources of light on a whole frame, whatever their size, and cutting out a patch about one.

The frame is halved again and again. A peak is a cell, at any scale, that stands above its neighbors both
across and down, which ramps and stripes do not. A source is the bright region about a peak.
"""

from dataclasses import dataclass, replace
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy import ndimage

from alignlib.arrays import Array, quantile
from alignlib.errors import NoSpotError, enough_memory
from alignlib.sensing.background import broad_light, fit_background
from alignlib.sensing.frame import as_frame
from alignlib.sensing.gaussian import bin_frames
from alignlib.sensing.lines import without_lines
from alignlib.sensing.pixels import (
    MAX_CLUSTER,
    Cleaned,
    block_minimum,
    cleaned,
    is_saturated,
    pixel_noise,
    remove_hot_pixels,
)

_QUICK_CELLS = 120_000  # finer levels are searched only if the others show nothing
_FEWEST_SPECKLES = 5  # fewer may be ghosts
_MOST = 2000  # more sources than this are a pattern
# Shares of a source's height, for a beam and for a field of stars or dots. Ghosts and stripes stay under a
# beam's outline, and coma dims one side of a donut to about 0.3.
_BEAM_OUTLINE, _FIELD_OUTLINE = 0.4, 0.15
# Shares of the first source's peak, under which no other is sought. A star's halo may reach the second.
_BEAM_RANGE, _FIELD_RANGE = 0.1, 3e-4
# Shares of the light under a peak that its shot noise does not reach. A field's cells average more pixels.
_BEAM_SHOT_NOISE, _FIELD_SHOT_NOISE = 0.05, 0.02


@dataclass(frozen=True, eq=False)
class Patch:
    """A piece of a frame."""

    counts: Array  # [row, column]
    origin: tuple[int, int]  # column and row of counts[0, 0] on the sensor
    exposures: int = 1  # captures of which `counts` is the mean
    scatter: Array | None = None  # the variance of the spot's moments among them
    has_rival: bool = False  # another spot on the frame could as well have been cut

    @property
    def light(self) -> Array:
        """The counts as float32, with no hot pixels, bad lines or color mosaic. It is read-only."""
        return _cleaned(self).light

    @property
    def is_saturated(self) -> bool:
        return _cleaned(self).is_saturated


@lru_cache(maxsize=4)  # a stop's patches. A run keeps every patch, and so not their light as well
def _cleaned(patch: Patch) -> Cleaned:
    found = cleaned(patch.counts)
    found.light.flags.writeable = False
    return found


class Source(NamedTuple):
    center: Array  # (x, y) of its outline, in pixels
    width: Array  # (x, y) in pixels: the σ of a Gaussian with that outline. A disc has 0.74 of its radius
    height: float  # in counts above what lies about it


@enough_memory("this frame")
def cut_patch(frame: ArrayLike, size: int) -> Patch:
    """A copy of the `size` x `size` pixels about the spot; fewer at the sensor's edge."""
    frame = as_frame(frame)
    # A spot that suits the patch is many pixels wide, so a sample of the pixels nearly always finds it.
    cell = 2 * max(1, min(size // 64, min(frame.shape) // 128))
    center = _lone_center(frame, cell, size)
    if center is not None:
        return crop(frame, center, size)
    # Blemishes change the heights from frame to frame, but never put a spot of 0.6 first.
    return patch_about(frame, find_spots(frame, cell), size, rival=0.6)


def _lone_center(frame: Array, cell: int, size: int) -> Array | None:
    """The center (x, y) of a plain spot on a frame that is otherwise dark. None if the frame needs a search.

    This looks at every cell that the search would, so it misses no second spot.
    """
    gap = cell // 2
    # A cell is the least of four pixels. Two of them are enough to show that it is dark.
    bounds = np.minimum(frame[:-gap:cell, :-gap:cell], frame[:-gap:cell, gap::cell])
    tops = bounds.max(axis=0), bounds.max(axis=1)
    floor = float(bounds.min())
    height = float(tops[0].max()) - floor
    box = []  # about all that is lit, along x and then y
    for top in tops:
        (lit,) = (top > floor + _BEAM_RANGE / 2 * height).nonzero()
        if not lit.size or lit[0] == 0 or lit[-1] == len(top) - 1 or cell * (lit[-1] - lit[0]) > size:
            return None
        box.append(slice(cell * lit[0], cell * (lit[-1] + 1)))
    across, down = box
    outline = block_minimum(frame[down, across], cell, gap) > floor + _BEAM_OUTLINE * height
    points, sides = np.array(outline.nonzero()[::-1]), np.array(outline.shape[::-1])
    if points.shape[1] <= (MAX_CLUSTER // 2) ** 2:  # hot pixels could fill so few cells
        return None
    center = points.mean(axis=1)
    if (abs(center - (sides - 1) / 2) > sides / 8).any():  # as with speckle, or a faint neighbor
        return None
    if cell * sides.max() > size / 2 and ndimage.label(outline)[1] > 1:  # a rival is half a patch away
        return None
    return cell * center + (across.start, down.start) + gap / 2


def patch_about(frame: Array, spots: list[Source], size: int, rival: float) -> Patch:
    """About the first spot. A rival lies on or past the border, with over this share of its height."""
    spot = spots[0]
    has_rival = any(
        other.height > rival * spot.height and abs(other.center - spot.center).max() > size / 2 - 3
        for other in spots
    )
    return replace(crop(frame, spot.center, size), has_rival=has_rival)


def crop(frame: Array, center: Array, size: int | Array) -> Patch:
    """The pixels about `center` (column, row). `size` is one side, or the width and the height."""
    first = np.rint(center - (size - 1) / 2).astype(int)
    (left, top), (right, bottom) = np.maximum([first, first + size], 0).tolist()
    return Patch(frame[top:bottom, left:right].copy(), (left, top))


def thinned(frame: Array) -> Array:
    """An even sample of a frame's pixels, at most 256 a side."""
    return frame[:: 1 + len(frame) // 256, :: 1 + frame.shape[1] // 256]


def locate_spot(frame: Array) -> Source:
    """The main spot on a frame [row, column], roughly."""
    return find_spots(frame)[0]


def find_spots(frame: Array, cell: int = 2) -> list[Source]:
    """As `find_sources`, but it tries harder, and raises NoSpotError if it finds none."""
    spots = find_sources(frame, cell)
    if not spots and cell > 2:
        return find_spots(frame)
    if not spots and min(frame.shape) >= 16:
        # On a color camera a laser may light only one pixel in four, which then passes for hot.
        lit = ndimage.maximum_filter(frame.astype(np.float32), 2)[1::2, 1::2].astype(frame.dtype)
        spots = [Source(2 * center + 0.5, 2 * width, height) for center, width, height in find_sources(lit)]
    if spots:
        return spots
    if is_saturated(thinned(frame)):
        raise NoSpotError("no spot: the frame is saturated; shorten the exposure or dim the light")
    raise NoSpotError(
        "no spot stands out from the frame's background; check that the laser is on, "
        "that the beam reaches the sensor and that the exposure is long enough"
    )


def find_sources(frame: Array, cell: int = 2, radius: float = 0.0) -> list[Source]:
    """Those on `frame` [row, column], the most prominent first. Bad lines and hot pixels are passed over.

    The finest cells lie `cell` pixels apart; a sharp focus needs 1. With a `radius` in pixels, the frame is a
    field of stars or dots of about that size. Without one it shows beams, which may have lobes or speckle.
    """
    stride = max(cell // 2, 1)
    sample = without_lines(np.ascontiguousarray(frame[::stride, ::stride]))
    cells = block_minimum(sample, cell // stride).astype(np.float32)
    levels: list[Array] = [cells - fit_background(cells)[0]]
    while min(levels[-1].shape) >= 8:
        rows = levels[-1][:-1:2] + levels[-1][1::2]
        levels.append((rows[:, :-1:2] + rows[:, 1::2]) / 4)
    if radius:
        octave = int(np.clip(np.log2(radius / cell), 0, len(levels) - 1))
        octaves = range(max(octave - 1, 0), octave + 1)  # a source may be nearer focus than that
        return _sources_at(frame, cell, levels[: octave + 3], octaves, radius / cell)
    fine = sum(level.size > _QUICK_CELLS for level in levels[:-1])
    coarse = _sources_at(frame, cell, levels, range(fine, len(levels)))
    return coarse or _sources_at(frame, cell, levels, range(fine))


def polarity(frame: Array, radius: float) -> int:
    """1 if the sources of about this `radius` in pixels are brighter than their ground, and -1 if darker."""
    cells = bin_frames(frame[None], int(np.clip(radius, 1, min(frame.shape) / 8)))[0]
    # Squared, since the ground between the sources makes many weak peaks of the other sign.
    bright, dark = (np.sum(_peaks(sign * cells, 0, 1, 0, 0)[:, 2] ** 2) for sign in (1, -1))
    return 1 if bright >= dark else -1


def _sources_at(
    frame: Array, cell: int, levels: list[Array], octaves: range, radius: float = 0.0
) -> list[Source]:
    """Those with a peak in the `levels` that were halved `octaves` times. A field's `radius` is in cells."""
    is_field = radius > 0
    noise = max(pixel_noise(frame), 1e-5 * abs(float(thinned(frame).max())))  # a float's rounding
    share = _FIELD_SHOT_NOISE if is_field else _BEAM_SHOT_NOISE
    peaks = np.vstack([np.zeros((0, 4)), *(_peaks(levels[n], n, cell, noise, share) for n in octaves)])
    # Height alone would favor a cosmic ray, and flux a broad glow.
    peaks = peaks[np.argsort(-peaks[:, 2] * 2 ** (peaks[:, 3] / 2))]
    found: list[Source] = []
    for _ in range(_MOST):
        if not len(peaks):
            break
        place, contrast, octave = peaks[0, :2], peaks[0, 2], int(peaks[0, 3])
        center, width, height = _outlined(levels, place, octave, noise, radius)
        is_own = (abs(peaks[:, :2] - center) < 2.5 * width + 2 ** peaks[:, 3:] / 2).all(axis=1)
        peaks = peaks[1:][~is_own[1:]]
        center, width = cell * center + max(cell // 2, 1) / 2, cell * width
        if height > 0 and width.max() < MAX_CLUSTER:
            height = _small_height(frame, center, is_tiny=cell == 1 or is_field)
        # A peak in an earlier source's halo has that source within its outline.
        earlier = np.reshape([source.center for source in found], (-1, 2))
        if height <= 0 or (abs(earlier - center) < 1.5 * width).all(axis=1).any():
            continue
        if not (found or is_field) and _is_on_stripes(levels[octave], *place.astype(int)[::-1] // 2**octave):
            raise NoSpotError("no spot: the frame shows only bands of stray light; check the laser")
        found.append(Source(center, width, height))
        peaks = peaks[peaks[:, 2] > (_FIELD_RANGE if is_field else _BEAM_RANGE) * contrast]
    return found


def _peaks(level: Array, octave: int, cell: int, noise: float, share: float) -> Array:
    """Those that noise cannot have made, (n, 4): x and y in the finest cells, the contrast and the octave."""
    tall = np.concatenate([level[:1], level[:1], level, level[-1:], level[-1:]])
    wide = np.concatenate([level[:, :1], level[:, :1], level, level[:, -1:], level[:, -1:]], axis=1)
    contrast = level - np.maximum(tall[:-4] + tall[4:], wide[:, :-4] + wide[:, 4:]) / 2
    averaged = max(2**octave * min(cell, 2), 2)  # pixels along a cell's side
    at = np.flatnonzero(contrast > noise * max(1, 12 / averaged))
    at = at[contrast.flat[at] > share * (level.flat[at] - level.min())]
    y, x = (np.array(np.divmod(at, level.shape[1])) + 0.5) * 2**octave - 0.5
    return np.column_stack([x, y, contrast.flat[at], np.full(len(at), octave)])


def _outlined(levels: list[Array], place: Array, octave: int, noise: float, radius: float) -> Source:
    """The bright region at a peak's `place`, in the finest cells.

    A peak may be an arc of a ring, a lobe or a speckle, so the view is widened until the region fits in it.
    """
    finer, scale, is_field = max(octave - 2, 0), 2**octave, radius > 0
    cell = 2**finer
    view = crop(levels[finer], (place + 0.5) / cell - 0.5, 16 * scale // cell + 1)
    light = ndimage.gaussian_filter(view.counts, scale / cell / 4)
    if is_field:
        light -= fit_background(light)[0]
        # An opening leaves the crest of a haze, which is lower than what a wider opening adds to it.
        light -= 2 * broad_light(light, radius / cell) - broad_light(light, 2 * radius / cell)
    light -= quantile(light, 0.25)
    xy = (np.indices(light.shape)[::-1] + np.reshape(view.origin, (2, 1, 1)) + 0.5) * cell - 0.5
    peak = np.where(abs(xy - place[:, None, None]).max(axis=0) <= scale, light, -np.inf).argmax()
    top = light.flat[peak]
    if is_field and top <= 2 * quantile(
        light, 2 / 3
    ):  # a third of the view is as bright, as on a checkerboard
        return Source(place, np.zeros(2), 0.0)
    is_bright = light >= min(top, top * (_FIELD_OUTLINE if is_field else _BEAM_OUTLINE))
    grain = 2 * scale // cell + 1
    groups, _ = ndimage.label(is_bright if is_field else ndimage.maximum_filter(is_bright, grain))
    is_own, least = is_bright & (groups == groups.flat[peak]), max(0.06 * top, 3 * noise / scale)
    if not is_field and light[light > least].sum() > 2.5 * light[is_own].sum():
        _, speckles = ndimage.label(ndimage.white_tophat(light, grain) > least)
        if speckles >= _FEWEST_SPECKLES and ndimage.label(light > 0.3 * top)[1] > 1:
            envelope = ndimage.gaussian_filter(light, grain)
            is_own = envelope > _BEAM_OUTLINE * envelope.max()
    points = xy[:, is_own]
    # A Gaussian is above 0.4 of its peak within 1.35 σ, and that disc's own width is half its radius.
    center, width = points.mean(axis=1), np.sqrt(points.var(axis=1) + cell**2 / 12) / 0.68
    if (abs(center - place) + width).max() > 4 * scale and octave + 1 < len(levels):
        wider = _outlined(levels, place, octave + 1, noise, radius)
        if wider.width.prod() > width.prod() / 2:  # blurred, the brightest speckle may stand alone again
            return wider
    return Source(center, np.sqrt((width**2 - scale**2 / 16).clip(0.25)), top)


def _small_height(frame: Array, center: Array, is_tiny: bool) -> float:
    """A small source's height, wherever it lies on the pixels; 0 if it is a cluster of hot ones."""
    view = crop(frame, center, 6 * MAX_CLUSTER)
    before, after = (
        crop(each, center - view.origin, 2 * MAX_CLUSTER).counts
        for each in (1.0 * view.counts, remove_hot_pixels(view.counts, is_tiny))
    )
    if np.ptp(block_minimum(after, 1)) < np.ptp(block_minimum(before, 1)) / 2:
        return 0.0
    return ndimage.uniform_filter(after, 3).max() - np.median(view.counts)


def _is_on_stripes(level: Array, row: int, column: int) -> bool:
    """Whether a peak is where bands of stray light cross, or one ends. A whole band may be a line focus."""
    around = level[max(row - 2, 0) : row + 3, max(column - 2, 0) : column + 3]
    height, arms = level[row, column] - quantile(around, 0.25), []
    for image, line, place in ((level, row, column), (level.T, column, row)):
        before, middle, after = image.take([line - 2, line, line + 2], axis=0, mode="clip")
        ridge = middle - np.maximum(before, after)
        sides = [
            quantile(side, 0.5) for side in (ridge[: max(place - 2, 0)], ridge[place + 3 :]) if side.size
        ]
        arms.append(max([0.0, *sides]))
        if arms[-1] > 0.5 * height and min(sides, default=height) < 0.1 * height:
            return True
    return sum(arms) > 0.6 * height and min(arms) > 0.15 * height
