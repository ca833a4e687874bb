"""The self-calibrating method: a posterior, and the policies that take turns to act on it."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from alignlib.arrays import Array, as_state
from alignlib.control.assessment import assess_frames
from alignlib.control.camera_run import CameraRun
from alignlib.control.policies import go_home, inquire, probe, search
from alignlib.control.run import Strategy, refuse_if_blind
from alignlib.errors import AlignError
from alignlib.estimation.findings import reference_findings
from alignlib.method import Belief, Method, Patches
from alignlib.optics.system import System
from alignlib.paper.model import Model, system_of
from alignlib.sensors.choice import sensors_of
from alignlib.sensors.meter.sensor import PowerMeter
from alignlib.sensors.meter.strategy import BY_POWER
from alignlib.sensors.sensor import Sensor
from alignlib.verdict import Finding, Verdict

BY_FRAMES = Strategy(
    CameraRun, [refuse_if_blind, search, inquire, probe, go_home], 30, assess_frames, reference_findings
)
STRATEGIES: dict[type[Sensor], Strategy] = {PowerMeter: BY_POWER}  # for sensors that BY_FRAMES does not suit


def strategy_of(system: System) -> Strategy:
    """The last detector has the last word."""
    return STRATEGIES.get(type(sensors_of(system)[-1]), BY_FRAMES)


class Controller(Method):
    """Aligns each of a system's `subsystems` in turn. Most systems have one."""

    def __init__(
        self,
        model: Model | System,
        rng: np.random.Generator,
        max_frames: int,
        limits: Array,
        without: Sequence[str] | None = None,
        calibration: Any = None,
        resolution: Sequence[float] | float = 0.0,
        terms: Sequence[Any] | None = None,
    ) -> None:
        """`resolution` is the least move of each axis that is turned by hand. `CameraRun` has the rest."""
        system = system_of(model)
        least = as_state(np.zeros(len(system.axes)) + resolution, system.axes, "resolution")
        given = {"without": without, "calibration": calibration, "terms": terms}
        options = {name: value for name, value in given.items() if value is not None}
        if options and strategy_of(system.subsystems[0]) is not BY_FRAMES:
            raise AlignError(f"a system with only a meter takes no option {min(options)!r}")
        self._parts = []  # those that are still to be aligned
        for part in system.subsystems:
            strategy = strategy_of(part)
            self._parts.append((strategy, strategy.run(part, rng, limits, least, **options)))
            options = {}
        self._last = self._parts[-1][1]
        self.measurement_names = tuple(name for _, run in self._parts for name in run.names)

    @classmethod
    def frames_for(cls, system: System) -> int:
        return strategy_of(system).default_frames

    def observe(self, moved: Array, patches: Patches, rejected: str = "") -> Belief:
        belief, measured = None, np.empty(0)
        for _, run in self._parts:
            belief = run.observe(moved, patches[: len(run.system.cameras)], rejected, belief)
            measured = np.append(measured, belief.measurement)
        assert belief
        of_finished_parts = np.full(len(self.measurement_names) - len(measured), np.nan)
        return replace(belief, measurement=np.append(of_finished_parts, measured))

    def decide(self, frames_left: int) -> Array | Verdict:
        (strategy, run), *later = self._parts
        own_frames = max(frames_left - sum(each.kept_frames for each, _ in later), frames_left // 3)
        turns = [(guard, each, frames_left) for guarded, each in self._parts for guard in guarded.guards]
        for policy, each, frames in turns + [(policy, run, own_frames) for policy in strategy.policies]:
            decision = policy(each, frames)
            if decision is not None:
                break
        assert decision is not None
        if later and isinstance(decision, Verdict) and not decision.is_fault:
            self._parts = later
            return self.decide(frames_left)
        return decision

    def overshoot(self, move: Array) -> Array:
        return self._last.overshoot(move)

    def refuge(self, verdict: Verdict) -> Array | float | None:
        return self._last.refuge(verdict)

    def caveats(self, system: System) -> list[Finding]:
        return strategy_of(system).caveats(system)

    def findings(self) -> xr.Dataset:
        return self._last.findings()
