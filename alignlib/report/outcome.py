"""What is known of a run or an estimate, from which the terminal and the report both speak."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import xarray as xr

from alignlib.arrays import Array
from alignlib.control.controller import BY_FRAMES, strategy_of
from alignlib.estimation.observability import visible_part
from alignlib.estimation.tolerance import loosest_axes, within_tolerance
from alignlib.method import Step
from alignlib.optics.field import sees_field
from alignlib.optics.job import job_limits, with_default_tolerance
from alignlib.optics.system import System
from alignlib.result import verdict_of
from alignlib.verdict import Finding, Status, Verdict

_AT_EASE = Status.ALIGNED, Status.TAUGHT, Status.RUNNING  # nothing is then for the user to put right
_CUT_SHORT = Status.STOPPED, Status.UNFINISHED  # the stages may then have moved since the last frame


class Goal:
    """What "aligned" means for a system."""

    def __init__(self, system: System) -> None:
        self.limits = job_limits(system)
        self.axis_tolerances = with_default_tolerance(system).axis_tolerances
        self.is_by_axis = np.isfinite(self.axis_tolerances).any()
        self.is_over_field = sees_field(system)
        self.is_by_frames = not system.elements or strategy_of(system) is BY_FRAMES


@dataclass
class Outcome:
    system: System
    steps: Sequence[Step]
    verdict: Verdict
    found: xr.Dataset  # as `align` returns it; empty if there are only the steps
    origin: Sequence[Finding] = ()  # where the frames came from
    truth: Array | None = None  # (axes,) the last state of a simulated bench

    @classmethod
    def of(
        cls, system: System, run: xr.Dataset, steps: Sequence[Step] = (), origin: Sequence[Finding] = ()
    ) -> "Outcome":
        """That of a `run`. Its last `steps`, as many as are at hand, give the frames."""
        unseen = [(None,) * len(system.cameras)] * run.sizes["frame"]
        patches = (unseen + [step.patches for step in steps])[len(steps) :]
        later = (run[name].values for name in ("measurement", "estimate", "sigma"))
        restated = map(
            Step, run["move"].values, run["moved"].values, patches, run["rejected"].values.tolist(), *later
        )
        return cls(system, list(restated), verdict_of(run), run, origin)

    @cached_property
    def goal(self) -> Goal:
        return Goal(self.system)

    @property
    def is_estimate(self) -> bool:
        return "correction" in self.found

    @property
    def fault(self) -> Verdict | None:
        """What forbids showing any estimate. The replay of a log may find a fault that the run did not."""
        return next((each for each in (self.verdict, verdict_of(self.found)) if each.is_fault), None)

    @property
    def unused(self) -> list[str]:
        """For each frame, why it was not used, or nothing."""
        if "unused" in self.found:
            return self.found["unused"].values.tolist()
        return [step.rejected for step in self.steps]

    @property
    def last(self) -> tuple[Array, Array]:
        """The estimated misalignment at the last frame, and its standard deviation."""
        if "end_estimate" in self.found:
            return self.found["end_estimate"].values, self.found["end_sigma"].values
        return self.steps[-1].estimate, self.steps[-1].sigma

    @property
    def first(self) -> Array:
        """The misalignment at the first frame, by the last estimate and the moves since."""
        return self.last[0] - sum(step.moved for step in self.steps[1:])

    @property
    def has_estimate(self) -> bool:
        return not (self.fault or all(self.unused)) and bool(np.isfinite(self.last).all())

    @cached_property
    def move(self) -> Array | None:
        """From where the last frame was taken to the best estimate of alignment, if that is to be advised."""
        if not self.has_estimate or self.verdict.cause in _AT_EASE + _CUT_SHORT:
            return None
        if not (self.goal.is_by_frames or self.is_estimate):  # its run has made every move that could help
            return None
        move = np.asarray(self.found.get("correction", self.found.get("remaining_move", -self.last[0])))
        return move if np.isfinite(move).all() and not np.allclose(move, 0) else None

    @cached_property
    def out_of_tolerance(self) -> list[str]:
        """The axes that, by the last estimate, keep the bench from being aligned."""
        if not self.has_estimate or self.verdict.cause in _AT_EASE:
            return []
        system, state = self.system, self.last[0]
        if not system.elements:
            return np.compress(abs(state) > self.goal.axis_tolerances, system.axes).tolist()
        if within_tolerance(system, state[None])[0]:
            return []
        is_out = abs(visible_part(system, state)) > self.goal.axis_tolerances
        if self.goal.limits:  # the axes share them, so blame those that break one alone, and the worst
            is_out |= ~within_tolerance(system, np.diag(state))
            is_out |= np.isin(system.axes, loosest_axes(system, state))
        return np.compress(is_out, system.axes).tolist()
