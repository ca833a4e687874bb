"""What a meter reads with no light."""

from dataclasses import dataclass

import numpy as np

from alignlib.arrays import Array

_LIT = 3.0  # in σ of the dark: the least that counts as light
# 1σ of a dark level that was not measured, as a share of the brightest reading. Stray light belongs to it.
LEAST_DARK, _MOST_DARK = 0.005, 0.02
_LEAST_DECIBELS = 0.01  # a smaller reading below zero is the offset of a meter in watts


@dataclass(frozen=True)
class Dark:
    """What the meter reads with no light, in its own unit."""

    level: float
    error: float  # 1σ of that
    noise: float  # 1σ of one reading

    @classmethod
    def measured(cls, readings: Array) -> "Dark":
        """From readings of which most are dark."""
        level = float(np.median(readings))
        noise = 1.48 * float(np.median(abs(readings - level))) * (1 + 2 / len(readings))  # few understate it
        return cls(level, noise / len(readings) ** 0.5, noise)

    @classmethod
    def assumed(cls, readings: Array) -> "Dark":
        """It is small, and hardly more than the lowest readings."""
        most, lowest = readings.max(), abs(np.sort(readings)[:2]).max()
        error = min(max(LEAST_DARK * most, lowest), _MOST_DARK * most)
        return cls(0.0, error, error / 10)

    @property
    def threshold(self) -> float:
        return self.level + _LIT * float(np.hypot(self.error, self.noise))


def are_decibels(readings: Array, has_light: bool) -> bool:
    """Whether they lie too far below zero for a meter's offset: all of them, or some beside known light."""
    if not len(readings):
        return False
    if has_light and readings.min() < -max(_LEAST_DECIBELS, readings.max() / 2):
        return True
    return bool(readings.max() < -_LEAST_DECIBELS)
