"""The signs of saturation: counts at a ceiling, counts that wrap around, and a plateau under a flat."""

import numpy as np

from alignlib.arrays import Array, quantile

_FEWEST = 30  # pixels on a plateau; fewer make no histogram
_ROUGHEST = 0.04  # 1σ of a plateau, over its height. Under more noise a rounded edge looks clipped too


def is_at_ceiling(counts: Array, light: Array, is_tiny: bool = False) -> bool:
    """Whether the top of `light`, which is `counts` with no hot pixels, is a camera's full scale or a pile.

    A spot that `is_tiny` has so few bright pixels that any tie counts.
    """
    top = float(light.max())
    ties = np.count_nonzero(light == top)
    if ties == 1 and 2**8 < top < 2**16 - 2**8 and not is_tiny:  # the quick way out for most frames
        return False
    if 0 < top < 2**24 and np.array_equal(counts.round(), counts):
        # Ten or twelve bits shifted into sixteen step by 64 or 16, and end one step short.
        bits = int(np.bitwise_or.reduce(counts[(counts > 0) & (counts < top)].astype(int))) | int(top)
        if top + min(bits & -bits, 256) in 2 ** np.array([8, 10, 12, 14, 15, 16]):
            return True
    below = light[light < top]
    most = 1 if is_tiny else max(8, 3 * (below == below.max(initial=-np.inf)).sum())
    return bool(below.size and ties > most)


def is_wrapped(counts: Array) -> bool:
    """Whether the counts pass a power of two and start again from zero.

    There they leap down by the whole range, and with that added back the slope goes on as before.
    """
    tops = counts.max(axis=1)
    least = min(float(counts.min()), 0)
    span = float(tops.max()) - least
    period = 2.0 ** np.rint(np.log2(max(span, 1)))
    if period < 2**8 or not 0.8 * period < span < 1.1 * period:
        return False
    rows = counts[tops > least + period / 2].astype(np.float32)  # no other has room for a leap
    steps = rows[:, 1:] - rows[:, :-1]
    if abs(steps).max() <= period / 2:
        return False
    row, column = np.divmod(np.flatnonzero(abs(steps[:, 1:-1]) > period / 2), steps.shape[1] - 2)
    before, leap, after = (steps[row, column + each] for each in range(3))
    slope = leap - period * np.sign(leap)
    is_smooth = np.maximum(abs(before - slope), abs(after - slope)) < 0.6 * abs(slope)
    return bool(is_smooth.sum() >= max(6, len(leap) / 5))


def plateau_of(light: Array) -> tuple[float, float, float] | None:
    """The floor and the commonest bright level in counts, and that level's 1σ as a share of its height.

    None if much light is brighter still, so that the level cannot be a ceiling.
    """
    floor = quantile(light[:: 1 + len(light) // 64, :: 1 + light.shape[1] // 64], 0.1)
    bright = np.sort(light[light > floor + 0.75 * (light.max() - floor)])
    if len(bright) < _FEWEST:
        return None
    run = len(bright) // 6  # a plateau of fewer pixels does little harm
    densest = (bright[run:] - bright[:-run]).argmin() + run // 2
    level = float(bright[densest])
    spread = np.sqrt(np.mean((bright[densest:] - level) ** 2)) / (level - floor)
    return (floor, level, spread) if 0 < spread < _ROUGHEST else None


def has_clipped_plateau(light: Array) -> bool:
    """Whether the light climbs at full slope into a plateau, which calibration may have roughened.

    A true flat top is either sharp, or as rounded at its shoulder as at its foot. Clipping cuts off the
    shoulder and leaves the foot.
    """
    plateau = plateau_of(light)
    if not plateau:
        return False
    floor, level, spread = plateau
    heights, top = (light - floor) / (level - floor), min(1 - 3 * spread, 0.95)

    def density(low: float, high: float) -> float:
        return np.count_nonzero((heights > low) & (heights <= high)) / (high - low)

    # In a histogram, a plateau is a spike. A round peak has none, and a ridge's is 3.4 times its flank.
    spike = density(1 - spread, 1 + spread)
    if spike < 5 * density(1 - 7 * spread, 1 - 3 * spread) or spike < 4 * density(top - 0.2, top):
        return False
    foot, middle, shoulder = (_slope(heights, *band) for band in ((0.1, 0.3), (0.35, 0.65), (top - 0.2, top)))
    if middle > 0.5:  # an edge under two pixels wide has whatever shape its place on the pixels gives it
        return False
    # A blurred edge's shoulder has about 0.65 of the middle's slope. Noise can lift it to 1.4 of the foot's.
    return shoulder > 0.85 * middle and shoulder > 1.45 * foot


def _slope(heights: Array, low: float, high: float) -> float:
    """The mean step between adjacent pixels, among the steps that climb through this band of heights.

    Each counts by the square of its climb, so that the edge outweighs noise, a halo or a dim part of the top.
    """
    steps, climbs = (
        np.concatenate([abs(np.diff(image, axis=axis)).ravel() for axis in (0, 1)])
        for image in (heights, heights.clip(low, high))
    )
    return steps @ climbs**2 / (climbs @ climbs + 1e-30)
