"""One axis of the system on its stage: its keys, units and limits, and when a move has gone wrong."""

import math
from contextlib import suppress
from typing import Annotated, NamedTuple

import numpy as np
from pydantic import Field

from alignlib.arrays import Array
from alignlib.errors import AlignError
from alignlib.formats.toml_table import Flag, described, number
from alignlib.lab.devices import ANSWER_S, Context, Device, DeviceError, LimitError, Sign, polling
from alignlib.optics.system import axis_unit

STRAY_TOLERANCES = 4  # a servo may swing this many tolerances off its path
SHORT_STEP = {"mm": 0.05, "deg": 0.1}
UNLIMITED = (-math.inf, math.inf)

Scale = Annotated[float, number(1e-9, 1e12, None)]
End = Annotated[float, number(-1e4, 1e4)]


class StageState(NamedTuple):
    """A stage's own report."""

    position: float
    moving: bool = False
    fault: str = ""  # why the last move cannot be trusted
    at_limit: bool = False
    remark: str = ""  # anything else that may explain a failed move


class Axis(Device):
    """An [[axis]] table. Lengths are in the axis's own unit, mm or degrees, and count from the run's start.

    A driver gives `report`, `send` and `stop`, which work on the device's own counter.
    """

    name: str
    scale_per_mm: Scale
    scale_per_degree: Scale
    lever_arm_mm: Scale
    sign: Sign
    limits: tuple[Annotated[float, Field(ge=-1e3, lt=0)], Annotated[float, Field(gt=0, le=1e3)]] = described(
        "one negative and one positive number within ±1000, in mm or degrees from the start"
    )
    travel_mm: tuple[End, End] = described("the ends of a homed stage's travel, within ±10000", UNLIMITED)
    tolerance: float = number(1e-9, 10, None)
    max_step: float = number(0, 1e3, math.inf)
    overshoot: float = number(0, 10, 0.0)  # how far the controller passes a target to take up backlash
    can_stop: Flag = True  # in mid-move
    short_step: float = number(0, 1e3, None)  # the most that is sent at once to a stage that cannot stop

    start = 0.0  # on the device's own counter
    counter_limits = UNLIMITED  # the device's own, as they were on connecting
    may_block = False  # `send` may return only when the move has ended
    least_move = 0.0  # of a hand; zero for a motor

    def check(self, context: Context) -> None:
        self.context, self.label, self.unit = context, self.name, axis_unit(self.name)
        self.controller: object = self.name  # stages with the same controller take turns to move
        self.scale = self.sign * self._unsigned_scale()
        if self.travel_mm[0] >= self.travel_mm[1]:
            self.expect("travel_mm", "the low end and then the high end")
        self.move_noise = context.system.move_noise[context.system.axes.index(self.name)]
        self.tolerance = self.tolerance or max(self.move_noise, 1e-4)
        for key in self.given("max_step", "short_step"):
            if getattr(self, key) < 2 * self.tolerance:
                self.expect(key, f"at least twice the tolerance of {self.tolerance:g}")
        self.short_step = self.short_step or max(SHORT_STEP[self.unit], 2 * self.tolerance)

    def _unsigned_scale(self) -> float:
        """Device units for one mm or degree of the axis."""
        if self.unit == "mm":
            self.forbid("scale_per_degree", "lever_arm_mm", reason="does not belong to a shift; remove it")
            return self.need("scale_per_mm")
        if self.scale_per_degree:
            reason = "is for a linear actuator, and does not go with scale_per_degree; remove it"
            self.forbid("travel_mm", "speed_mm_per_s", "scale_per_mm", "lever_arm_mm", reason=reason)
            return self.scale_per_degree
        return math.radians(self.need("scale_per_mm") * self.need("lever_arm_mm"))

    def report(self) -> StageState:
        raise NotImplementedError

    def send(self, target: float) -> None:
        """Set off toward an absolute position, without waiting."""
        raise NotImplementedError

    def stop(self) -> None:
        raise NotImplementedError

    def refusal(self, target: float, planned: dict) -> str:
        """Why the device would refuse a target, or nothing.

        The axes of one move are asked in order, and coupled ones note their targets in `planned`.
        """
        return ""

    @property
    def margin(self) -> float:
        """How far a sound move may leave the path between its ends."""
        return self.overshoot + STRAY_TOLERANCES * self.tolerance

    @property
    def targets(self) -> tuple[float, float]:
        """The lowest and highest target that keeps the whole move inside the limits and the travel."""
        low, high = sorted(self.from_counter(end * (self.scale_per_mm or 1)) for end in self.travel_mm)
        return max(low, self.limits[0]) + self.margin, min(high, self.limits[1]) - self.margin

    @property
    def own_limits(self) -> tuple[float, float]:
        """The device's own limits, less a tolerance for the error of the position that is read back."""
        low, high = sorted(map(self.from_counter, self.counter_limits))
        return low + self.tolerance, high - self.tolerance

    def planning_limits(self) -> Array:
        """The lowest and highest position that a method may ask for. The start is always among them."""
        low, high = np.add(self.targets, [self.tolerance, -self.tolerance])
        if not low <= 0 <= high:
            raise AlignError(
                f"{self.name} starts within {self.margin + self.tolerance:.3g} {self.unit} of its limits "
                "or travel_mm, or beyond them; widen them, or move the stage toward mid-travel"
            )
        return np.clip(self.own_limits, [low, 0], [0, high])

    def on_counter(self, position: float) -> float:
        return self.start + position * self.scale

    def from_counter(self, count: float) -> float:
        return (float(count) - self.start) / self.scale

    def read(self) -> StageState:
        """The stage's report, with its position in the axis's unit."""
        state = self.within(ANSWER_S, self.report)
        with suppress(TypeError, ValueError):
            position = self.from_counter(state.position)
            if math.isfinite(position):
                return state._replace(position=position)
        raise DeviceError(f"{self.name} reads back {state.position!r}, which is not a position")

    def position_at_rest(self, timeout_s: float) -> float:
        for _ in polling(timeout_s):
            state = self.read()
            if not state.moving:
                return state.position
        raise DeviceError(f"{self.name} is still moving after {timeout_s:g} s")

    def set_off(self, target: float, timeout_s: float = 0) -> None:
        seconds = max(timeout_s, ANSWER_S) if self.may_block else ANSWER_S
        self.within(seconds, self.send, self.on_counter(target))

    def check_target(self, origin: float, target: float, planned: dict) -> None:
        low, high = self.targets
        if not low <= target <= high:
            problem = f"it is outside {low:+.4f} to {high:+.4f}, its limits less room for overshoot"
        elif abs(target - origin) > self.max_step + self.tolerance:
            problem = f"a step of {target - origin:+.4f} is over its max_step of {self.max_step:g}"
        else:
            reason = self.within(ANSWER_S, self.refusal, self.on_counter(target), planned)
            problem = reason and f"the device refuses it ({reason})"
        if problem:
            raise LimitError(
                f"{self.name} cannot go to {target:+.4f} {self.unit}: {problem}; nothing was moved"
            )

    def is_on_path(self, position: float, origin: float, target: float) -> bool:
        return min(origin, target) - self.margin <= position <= max(origin, target) + self.margin

    def check_progress(self, state: StageState, origin: float, target: float) -> str:
        """Raise an error for a fault or a stray. Otherwise say where the stage is, for a later message."""
        remark = state.remark and f" ({state.remark})"
        where = f"at {state.position:+.4f} {self.unit} on its way to {target:+.4f}{remark}"
        if state.fault:
            raise DeviceError(f"{self.name} reports {state.fault} {where}")
        if not self.is_on_path(state.position, origin, target):
            raise DeviceError(
                f"{self.name} left its path {where}; "
                "if its controller takes up backlash, give the distance as overshoot"
            )
        return where

    def resume(self, start: float, origin: float, target: float) -> None:
        """See that the stage is between `origin` and `target` of a run that began at the count `start`."""
        count = self.on_counter(self.read().position)
        position = (count - start) / self.scale
        # A controller that was switched off counts from zero, which may well lie on the path.
        is_midway = min(abs(position - origin), abs(position - target)) > self.tolerance
        if (is_midway and np.isclose(count, 0)) or not self.is_on_path(position, origin, target):
            raise AlignError(
                f"{self.name} reads {position:+.4f} {self.unit}, but the run left it near {origin:+.4f}. "
                "It has been moved, homed or switched off since; start a new run"
            )
