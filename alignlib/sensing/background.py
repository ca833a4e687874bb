"""The background under any kind of frame: a plane through its dark parts."""

import numpy as np

from alignlib.arrays import Array, quantile
from alignlib.sensing.gaussian import bin_frames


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
