"""Any bench, with each move written down before it is sent and again when it has ended."""

import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from alignlib.arrays import Array, as_state
from alignlib.control.loop import require_bench
from alignlib.errors import AlignError
from alignlib.lab.drivers.manual import Declined
from alignlib.lab.hardware import HardwareBench
from alignlib.lab.run_log import RunLog
from alignlib.method import Step
from alignlib.optics.system import System
from alignlib.runtime.interrupts import raise_if_interrupted


class PlainBench:
    """An object with only `move` and `capture`, given the bookkeeping of a HardwareBench."""

    return_on_limit = False

    def __init__(self, bench: Any, axes: tuple[str, ...]) -> None:
        self._bench, self._axes, self.capture, count = bench, axes, bench.capture, len(axes)
        self.limits = np.outer([-np.inf, np.inf], np.ones(count))
        self.max_step = np.full(count, np.inf)
        self.resolution, self.rounded = np.zeros(count), np.asarray
        self.setup: dict[str, Any] = {}
        self.cameras: dict[str, Any] = {}
        self.position = self._reported = np.zeros(count)

    def move(self, delta: Array) -> Array:
        before = self._reported
        self._shift(delta + (before - self.position))
        return self.position - before

    def drive_to(self, target: Array) -> None:
        self._shift(target - self.position)

    def restore(self, setup: dict[str, Any], reported: Array, last: Array, heading: Array) -> None:
        if setup:
            raise AlignError("this run was made with a bench file; open that file to go on with it")
        if not np.allclose(last, heading):
            raise AlignError("the run ended in mid-move, and this bench cannot read back where it stopped")
        self.position, self._reported = last, reported

    def _shift(self, delta: Array) -> None:
        delta = np.where(abs(delta) < 1e-12, 0, delta)
        measured = self._bench.move(delta) if delta.any() else None
        moved = delta if measured is None else as_state(measured, self._axes, "the result of bench.move")
        self.position = self._reported = self.position + moved


TrackedBench = HardwareBench | PlainBench


def tracked_bench(bench: Any, system: System) -> TrackedBench:
    """The bench, with a position and limits."""
    if not isinstance(bench, HardwareBench):
        require_bench(bench)
        return PlainBench(bench, system.axes)
    if tuple(axis.name for axis in bench.axes) != system.axes:
        raise AlignError(f"the bench was opened for other axes than {', '.join(system.axes)}")
    return bench


@dataclass(frozen=True)
class Watch:
    """How a person follows a run. `confirm(delta)` is asked before each move, and False stops the run."""

    on_step: Callable[[Step], object] | None = None
    on_check: Callable[[Any], object] | None = None  # gets a `BenchCheck`
    confirm: Callable[[Array], bool] | None = None
    pause_s: float = 0.0  # before each move
    only_checks: bool = False  # the run then stops after the first-run check, with EndedAsAsked


@dataclass
class LoggedBench:
    """Positions are (axes,), in mm and degrees."""

    bench: TrackedBench
    log: RunLog
    watch: Watch
    start: Array  # where the run began
    known: Array  # where the method believes the bench to be
    astray_by: str = ""  # the purpose of the move, if any, with which an interrupted run left that place
    purpose: str = "step"  # of the moves to come, for the log

    def __post_init__(self) -> None:
        self.limits, self.max_step = self.bench.limits, self.bench.max_step
        self.rounded, self.setup = self.bench.rounded, self.bench.setup

    @property
    def position(self) -> Array:
        return self.bench.position

    def move(self, delta: Array) -> Array:
        delta, before = self.rounded(delta), self.known
        self._record(self.purpose, before + delta, lambda: self.bench.move(delta))
        self.known = self.bench.position.copy()
        return self.known - before

    def drive_to(self, target: Array) -> None:
        self._record("return", target, lambda: self.bench.drive_to(target))

    def capture(self) -> Any:
        self.come_back()
        return self.bench.capture()

    def come_back(self) -> None:
        if self.astray_by:
            self.drive_to(self.known)

    def _record(self, purpose: str, target: Array, make: Callable[[], object]) -> None:
        time.sleep(self.watch.pause_s)
        delta = target - self.bench.position
        if self.watch.confirm and not self.watch.confirm(delta):
            raise Declined("the move was declined")
        raise_if_interrupted()
        self.log.append("move", purpose=purpose, delta=delta, target=target)
        make()
        self.log.append("position", position=self.bench.position)
        self.astray_by = ""
