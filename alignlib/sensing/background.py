"""The light that is no source's: a plane under one source, and whatever is broad or long under a field."""

import numpy as np
from scipy import ndimage

from alignlib.arrays import Array, quantile
from alignlib.sensing.gaussian import bin_frames
from alignlib.sensing.lines import without_lines
from alignlib.sensing.pixels import pixel_noise

_CELLS = 4  # in a source's radius, in the search for trails
BROAD = 4  # radii. Light that is wider in every direction is no source
_LONG, _THIN = 8, 10  # a trail's least length, in radii and in its own widths. Three stars in a row have less
_OUTSHINES = 16  # a source that is so many times brighter than a trail can be measured through it


def fit_background(light: Array, *steps: Array, is_dark: Array | None = None) -> tuple[Array, Array]:
    """The background [row, column], and how much it holds of each of the `steps`, which are images too.

    It is fitted where `is_dark`, or else to the border. Huber's weights keep a ghost from moving it.
    """
    # Pixels are averaged first: a robust fit to coarsely quantized counts would be biased.
    cell = 1 + min(light.shape) // 16
    cells, *shapes = (bin_frames(image[None], cell)[0] for image in (light, *steps))
    if is_dark is None:
        is_used = np.ones(cells.shape, bool)
        is_used[1:-1, 1:-1] = False
    else:
        is_used = bin_frames(is_dark[None], cell)[0] > 0.99
    y, x = (np.indices(cells.shape) + 0.5) * cell - 0.5
    design, values = np.array([np.ones_like(x), x, y, *shapes])[:, is_used], cells[is_used]
    misfit = abs(values - quantile(values, 0.5))
    for _ in range(5):
        weighted = design / np.maximum(misfit, quantile(misfit, 0.5) + 1e-6 * misfit.max() + 1e-30)
        amounts = np.linalg.lstsq(weighted @ design.T, weighted @ values)[0]
        misfit = abs(values - amounts @ design)
    level, across, down, *heights = amounts.astype(np.float32)
    rows, columns = (np.arange(side, dtype=np.float32) for side in light.shape)
    plane = np.add.outer(level + down * rows, across * columns)
    return sum(map(np.multiply, heights, steps), plane), amounts[3:]


def broad_light(light: Array, radius: float) -> Array:
    """What of `light` [row, column] is far wider than sources of this `radius` in pixels.

    This is a morphological opening, which follows a glow, vignetting and the edge of a chart's paper alike.
    """
    return ndimage.grey_opening(light, round(BROAD * radius) | 1)


def without_trails(frame: Array, radius: float) -> Array:
    """The `frame` [row, column] with the sky in place of satellites' trails and of the stars that they spoil.

    A trail is a region that is long and thin at some level of light. The stars' `radius` is in pixels.
    """
    cell = int(np.clip(radius / _CELLS, 1, min(frame.shape) / 8))
    cells = bin_frames(without_lines(frame)[None], cell)[0]
    sky = broad_light(cells, _CELLS)
    sky += quantile(cells - sky, 0.5)  # an opening follows the troughs of the noise
    light, is_trail = cells - sky, np.zeros(cells.shape, bool)
    level, faintest = light.max() / 2, max(3 * pixel_noise(cells), 1e-4 * light.max())
    while level > faintest:
        regions, _ = ndimage.label(light > level, np.ones((3, 3)))
        boxes = [
            (down.stop - down.start, across.stop - across.start)
            for down, across in ndimage.find_objects(regions)
        ]
        lengths = np.linalg.norm([(0, 0), *boxes], axis=1)
        is_long = lengths >= min(_LONG * _CELLS, *cells.shape)
        is_thin = is_long & (lengths**2 > _THIN * np.bincount(regions.ravel()))
        if is_thin.any():
            is_star = ndimage.maximum_filter((light > _OUTSHINES * level) & ~is_trail, 2 * _CELLS)
            is_trail |= ndimage.maximum_filter(is_thin[regions], 3) & ~is_star
        level /= 2
    if not 0 < is_trail.mean() < 1 / 3:  # more is a pattern, such as a checkerboard's diagonals
        return frame
    in_cells = np.ix_(*((np.arange(side) // cell).clip(max=side // cell - 1) for side in frame.shape))
    return np.where(is_trail[in_cells], sky.astype(frame.dtype)[in_cells], frame)
