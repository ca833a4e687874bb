"""Mistakes in setting up a power meter and its stages, to see what a run makes of them."""

from typing import Any

import numpy as np

from alignlib.arrays import Array, seeded

MISTAKES = (
    "decibels",
    "decibels above zero",
    "late readings",
    "short steps",
    "long steps",
    "swapped axes",
    "reversed axis",
    "stuck axis",
    "closed shutter",
)


class MistakenBench:
    """A `bench` with a meter in watts, and one of MISTAKES. The `seed` picks an axis, or an error's size."""

    def __init__(self, bench: Any, mistake: str, axes: int, seed: int = 0) -> None:
        rng, self._bench, self._mistake = seeded(seed, "mistake"), bench, mistake
        first, second = rng.permutation(axes)[:2]
        self._wiring = np.eye(axes)
        match mistake:
            case "short steps":
                self._wiring *= rng.uniform(0.3, 0.8)
            case "long steps":
                self._wiring *= rng.uniform(1.25, 3)
            case "swapped axes":
                self._wiring[[first, second]] = self._wiring[[second, first]]
            case "reversed axis":
                self._wiring[first] *= -1
            case "stuck axis":
                self._wiring[first] = 0
        self._pending = bench.capture()

    def move(self, delta: Array) -> None:
        self._bench.move(self._wiring @ delta)

    def capture(self) -> float:
        power = float(self._bench.capture())
        match self._mistake:
            case "decibels":  # in dBW, which are all below zero
                return float(10 * np.log10(max(power, 1e-9)))
            case "decibels above zero":  # in dBm, of ten times the light
                return float(10 * np.log10(1e4 * max(power, 1e-9)))
            case "late readings":
                power, self._pending = self._pending, power
        return power
