"""Ways to break a bench, to see what a method makes of them."""

from typing import Any

import numpy as np

from alignlib.arrays import Array, seeded
from alignlib.errors import AlignError

FAULTS = ("stuck axis", "reversed axis", "flipped camera", "dead laser", "frozen frame")
METER_MISTAKES = (
    *("decibels below zero", "decibels above zero", "late readings", "closed shutter"),
    *("short steps", "long steps", "swapped axes", "reversed axis", "stuck axis"),
)


class BrokenBench:
    """`bench` with one of FAULTS, from its `after`th frame on. `axis` picks the axis or the way to flip."""

    def __init__(self, bench: Any, fault: str, axis: int = 0, after: int = 0) -> None:
        if fault not in FAULTS:
            raise AlignError(f"fault is {fault!r}; give one of {', '.join(FAULTS)}")
        self._bench, self._fault, self._axis, self._frames_to_go = bench, fault, axis, after
        self._shown: Any = None
        self.is_centered = getattr(bench, "is_centered", False)

    def move(self, delta: Array) -> None:
        delta = np.array(delta, float)
        if self._frames_to_go <= 0:
            delta[self._axis % len(delta)] *= {"stuck axis": 0, "reversed axis": -1}.get(self._fault, 1)
        self._bench.move(delta)

    def capture(self) -> Any:
        captured = self._bench.capture()
        fault = self._fault if self._frames_to_go <= 0 else None
        self._frames_to_go -= 1
        if fault == "frozen frame" and self._shown is not None:
            return self._shown
        if isinstance(captured, dict):
            self._shown = {name: self._spoilt(frame, fault) for name, frame in captured.items()}
        else:
            self._shown = self._spoilt(captured, fault)
        return self._shown

    def _spoilt(self, frame: Array, fault: str | None) -> Array:
        if fault == "flipped camera":
            return np.flip(frame, (0, 1, None)[self._axis % 3])
        return (
            np.resize(frame[0], frame.shape) if fault == "dead laser" else frame
        )  # the top row has no light


class MistakenMeter:
    """A `bench` whose meter reads milliwatts in watts, with one of METER_MISTAKES or else none.

    The `seed` picks the faulty ones among its `axes`, and the size of an error in the steps.
    """

    def __init__(self, bench: Any, mistake: str, axes: int, seed: int = 0) -> None:
        self._bench, self._mistake, self._rng = bench, mistake, seeded(seed, "mistake")
        self._wiring, self._earlier = np.eye(axes), list[float]()
        first, second = self._rng.permutation(axes)[:2]
        match mistake:
            case "short steps":
                self._wiring *= self._rng.uniform(0.3, 0.8)
            case "long steps":
                self._wiring *= self._rng.uniform(1.25, 3)
            case "swapped axes":
                self._wiring[[first, second]] = self._wiring[[second, first]]
            case "reversed axis":
                self._wiring[first] *= -1
            case "stuck axis":
                self._wiring[first] = 0

    def move(self, delta: Array) -> None:
        self._bench.move(self._wiring @ delta)

    def capture(self) -> float:
        watts = float(self._bench.capture())
        match self._mistake:
            case "decibels below zero":  # in dBm, of a tenth of the light
                return float(10 * np.log10(max(100 * watts, 1e-9)))
            case "decibels above zero":  # of ten times the light
                return float(10 * np.log10(max(1e4 * watts, 1e-9)))
            case "late readings":
                self._earlier = [*self._earlier[-1:], watts]
                return self._earlier[0] * (1 + 1e-6 * self._rng.normal())
            case "closed shutter":
                return float(self._rng.normal(1e-5, 1e-6))
        return watts
