"""Ways to break a bench, to see what a method makes of them."""

from typing import Any

import numpy as np

from alignlib.arrays import Array
from alignlib.errors import AlignError

FAULTS = ("stuck axis", "reversed axis", "flipped camera", "dead laser", "frozen frame")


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
