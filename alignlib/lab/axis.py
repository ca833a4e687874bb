"""One axis of the system on its stage: units, limits, and when a move of it has gone wrong."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace

from alignlib.lab.devices import DeviceError, LimitError, Reading, Stage, within
from alignlib.optics.system import axis_unit

ANSWER_S = 5.0
STRAY_TOLERANCES = 4  # a servo may swing this many tolerances off its path


@dataclass(frozen=True)
class Axis:
    """Lengths are in the axis's own unit, mm or degrees, and count from the start of the run."""

    name: str
    stage: Stage
    scale: float  # device units for one mm or degree, with its sign
    limits: tuple[float, float]
    tolerance: float
    max_step: float = math.inf
    overshoot: float = 0.0  # past a target, beyond what the stage itself reports
    travel: tuple[float, float] = (-math.inf, math.inf)  # on the device's own counter
    start: float = 0.0  # on the device's own counter
    short_step: float = math.inf  # the most that is sent at once to a stage that cannot be stopped

    @property
    def unit(self) -> str:
        return axis_unit(self.name)

    @property
    def margin(self) -> float:
        """How far a sound move may leave the path between its ends."""
        overshoot = max(self.overshoot, self.stage.overshoot / abs(self.scale))
        return overshoot + STRAY_TOLERANCES * self.tolerance

    @property
    def targets(self) -> tuple[float, float]:
        """The lowest and highest target that keeps the whole move inside the limits and the travel."""
        low, high = sorted((end - self.start) / self.scale for end in self.travel)
        return max(low, self.limits[0]) + self.margin, min(high, self.limits[1]) - self.margin

    @property
    def own_limits(self) -> tuple[float, float]:
        """The device's own limits, less a tolerance for the error of the position that is read back."""
        low, high = sorted((end - self.start) / self.scale for end in self.stage.limits)
        return low + self.tolerance, high - self.tolerance

    def on_counter(self, position: float) -> float:
        """A position as the device counts it."""
        return self.start + position * self.scale

    def read(self) -> Reading:
        """The stage's report, with its position in the axis's unit."""
        reading = within(ANSWER_S, self.name, self.stage.read)
        try:
            position = (float(reading.position) - self.start) / self.scale
        except (TypeError, ValueError):
            position = math.nan
        if not math.isfinite(position):
            raise DeviceError(f"{self.name} reads back {reading.position!r}, which is not a position")
        return replace(reading, position=position)

    def set_off(self, target: float, timeout_s: float = ANSWER_S) -> None:
        seconds = max(timeout_s, ANSWER_S) if self.stage.may_block else ANSWER_S
        within(seconds, self.name, lambda: self.stage.start(self.on_counter(target)))

    def check_target(self, origin: float, target: float) -> None:
        low, high = self.targets
        if not low <= target <= high:
            raise LimitError(
                f"{self.name}: the target {target:+.4f} {self.unit} is outside {low:+.4f} to {high:+.4f}, "
                "its limits less room for overshoot; nothing was moved"
            )
        if abs(target - origin) > self.max_step + self.tolerance:
            raise LimitError(
                f"{self.name}: a step of {target - origin:+.4f} {self.unit} is over its "
                f"max_step of {self.max_step:g}; nothing was moved"
            )

    def check_with_device(self, target: float, earlier: Mapping[Stage, float]) -> None:
        """`earlier` has the targets that other stages are sent first, on their own counters."""
        if reason := within(
            ANSWER_S, self.name, lambda: self.stage.refusal(self.on_counter(target), earlier)
        ):
            raise LimitError(
                f"{self.name}: the device refuses the target {target:+.4f} {self.unit} ({reason}); "
                "nothing was moved"
            )

    def is_on_path(self, position: float, origin: float, target: float) -> bool:
        return min(origin, target) - self.margin <= position <= max(origin, target) + self.margin

    def check_progress(self, reading: Reading, origin: float, target: float) -> None:
        if reading.fault:
            raise DeviceError(f"{self.name} reports {reading.fault} {self.whereabouts(reading, target)}")
        if not self.is_on_path(reading.position, origin, target):
            raise DeviceError(
                f"{self.name} left its path {self.whereabouts(reading, target)}; "
                "if its controller takes up backlash, give the distance as overshoot"
            )

    def whereabouts(self, reading: Reading, target: float) -> str:
        remark = f" ({reading.remark})" if reading.remark else ""
        return f"at {reading.position:+.4f} {self.unit} on its way to {target:+.4f}{remark}"
