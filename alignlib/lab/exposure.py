"""Automatic exposure: keep the spot bright and unsaturated, on a camera of unknown bit depth."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from alignlib.arrays import Array
from alignlib.errors import NoSpotError
from alignlib.sensing.locate import crop, find_spots, thinned
from alignlib.sensing.pixels import cleaned, pixel_noise
from alignlib.sensing.spot import room_for

# Fractions of full scale. The band is wide, so that flicker and small moves change nothing.
DIM, AIM, BRIGHT = 0.25, 0.5, 0.85
MAX_FACTOR = 8.0  # of one change
MAX_RETAKES = 6
_SHARP = 1.5  # pixels: the width that `find_spots` gives to a spot of two pixels' radius or less


def default_range(seconds: float) -> tuple[float, float]:
    """The shortest and longest exposure, in seconds, about the one that a bench file gives."""
    return seconds / 1000, max(seconds, min(100 * seconds, 2.0))


@dataclass(frozen=True)
class Brightness:
    """A frame's light in counts, without its hot pixels."""

    peak: float
    height: float  # of the spot above the background; 0 without a spot
    noise: float
    clipped: int  # how many pixels are saturated


def measure_brightness(frame: Array) -> Brightness:
    """Of the spot on a frame [row, column], or of the whole frame if it shows none."""
    width, counts = np.zeros(2), thinned(frame)
    for cell in (2, 1):  # a sharp focus may need the finer search
        with suppress(NoSpotError):
            center, width, _ = find_spots(frame, cell)[0]
            counts = crop(frame, center, room_for(width)).counts
            break
    found = cleaned(counts, is_tiny=0 < width.max() < _SHARP)
    light = found.light
    # On a wide spot, a few pixels that stand out are a hot cluster. Many are fringes that clip.
    if width.min() > 4 and np.count_nonzero(light == light.max()) <= 8:
        light = ndimage.grey_opening(light, 3)
    peak = float(light.max())
    height = peak - float(np.percentile(light[::2, ::2], 10)) if width.any() else 0.0
    # A faint, flat-topped spot piles its pixels on one value too.
    is_clipped = (peak > 200 or frame.dtype.kind == "f") and peak > 0.9 * counts.max()
    clipped = int(np.count_nonzero(counts == counts.max())) if is_clipped and found.is_saturated else 0
    return Brightness(peak, height, pixel_noise(found.lit_counts), clipped)


class AutoExposure:
    """Chooses exposures within `limits`, from `seconds` on. All times are in seconds.

    `apply(seconds)` sets the camera's exposure, and returns the one that the camera took up.
    Full scale is taken to be 16 bits until a frame clips lower, as drivers often misreport it.
    """

    def __init__(self, apply: Callable[[float], float], seconds: float, limits: tuple[float, float]) -> None:
        self._apply, self._limits = apply, limits
        self.seconds = self._first = self._last_good = seconds
        self._ceiling: float | None = None  # the counts at which the camera was seen to clip

    def capture(self, take: Callable[[], Array]) -> Array:
        """A well exposed frame from `take`, or the last one if the limits or the retakes run out."""
        frame = take()
        light = measure_brightness(frame)
        if not (light.height or light.clipped) and self.seconds < self._first and self._change(self._first):
            frame = take()  # the spot may have dimmed since we shortened it
            light = measure_brightness(frame)
        expected = 0.0
        for retakes in range(MAX_RETAKES + 1):
            factor, before = self._judge(light, frame.dtype, expected), self.seconds
            if factor == 1 or retakes == MAX_RETAKES or not self._change(factor * before):
                break
            is_clear = light.height > 20 * light.noise and self.seconds > 2 * before
            expected = light.height * self.seconds / before if is_clear else 0.0
            frame = take()
            light = measure_brightness(frame)
        if light.height:
            self._last_good = self.seconds
        else:  # a flash of room light must not leave the exposure too short to find the spot again
            self._change(self._last_good)
        return frame

    def _judge(self, light: Brightness, dtype: np.dtype, expected: float) -> float:
        """The factor that the exposure needs. `expected` is the height that the last change promised."""
        if not light.height:  # no exposure brings back a dead laser, or a spot that is off the sensor
            return 1 / MAX_FACTOR if light.clipped else 1.0
        if self._ceiling and light.peak > 1.1 * self._ceiling:
            self._ceiling = None
        full = self._ceiling or min(65535, np.inf if dtype.kind == "f" else np.iinfo(dtype).max)
        # A dim peak may be 255 by chance. And full pixels may differ, so that only their growth tells.
        if light.clipped > (8 if light.peak < DIM * full else 0) or light.height < 0.6 * expected:
            full = self._ceiling = light.peak
        level = light.peak / full
        if level > 0.95:
            return 1 / MAX_FACTOR
        return 1.0 if DIM <= level <= BRIGHT else AIM / max(level, AIM / MAX_FACTOR)

    def _change(self, seconds: float) -> bool:
        """Whether the exposure moved, which it does not at a limit of ours or of the camera."""
        before, seconds = self.seconds, float(np.clip(seconds, *self._limits))
        if not np.isclose(seconds, before, rtol=0.01, atol=0):
            self.seconds = self._apply(seconds)
        return not np.isclose(self.seconds, before, rtol=0.01, atol=0)
