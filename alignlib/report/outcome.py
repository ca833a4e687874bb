"""What is known of a run or an estimate, from which the terminal and the report both speak."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import xarray as xr

from alignlib.arrays import Array
from alignlib.estimation.observability import visible_part
from alignlib.estimation.tolerance import loosest_axes, within_tolerance
from alignlib.method import Status, Step, Verdict
from alignlib.optics.job import with_default_tolerance
from alignlib.optics.system import System
from alignlib.result import verdict_of

# How a log can end without a verdict. The stages may then have moved since the last frame.
CUT_SHORT = ("stopped", Status.UNFINISHED)


@dataclass(frozen=True)
class Outcome:
    system: System
    steps: Sequence[Step]
    verdict: Verdict
    found: xr.Dataset  # as `align` returns it; empty if there are only the steps
    origin: str = ""  # a sentence on where the frames came from
    truth: Array | None = None  # (axes,) the last state of a simulated bench

    @classmethod
    def of(
        cls,
        system: System,
        run: xr.Dataset,
        steps: Sequence[Step] = (),
        origin: str = "",
        truth: Array | None = None,
    ) -> "Outcome":
        """That of a `run`. Its last `steps`, as many as are at hand, give the frames."""
        count, unseen = run.sizes["frame"], (None,) * len(system.cameras)
        frames = ([unseen] * count + [step.patches for step in steps])[len(steps) :]
        names = "move", "moved", "rejected", "measurement", "estimate", "sigma"
        rows = zip(frames, *(run[name].values for name in names), strict=True)
        restated = [
            Step(move, moved, patches, str(rejected), measurement, estimate, sigma)
            for patches, move, moved, rejected, measurement, estimate, sigma in rows
        ]
        return cls(system, restated, verdict_of(run), run, origin, truth)

    @property
    def is_estimate(self) -> bool:
        return "correction" in self.found

    @property
    def fault(self) -> Verdict | None:
        """What forbids showing any estimate. The replay of a log may find a fault that the run did not."""
        verdicts = [self.verdict, *([verdict_of(self.found)] if "status" in self.found.attrs else [])]
        return next((each for each in verdicts if each.is_fault), None)

    @property
    def unused(self) -> list[str]:
        """For each frame, why it was not used, or nothing."""
        if "unused" in self.found:
            return [str(reason) for reason in self.found["unused"].values]
        return [step.rejected for step in self.steps]

    @property
    def last(self) -> tuple[Array, Array]:
        """The estimated misalignment at the last frame, and its standard deviation."""
        if "end_estimate" in self.found:
            return self.found["end_estimate"].values, self.found["end_sigma"].values
        return self.steps[-1].estimate, self.steps[-1].sigma

    @property
    def has_estimate(self) -> bool:
        return not (self.fault or all(self.unused)) and bool(np.isfinite(self.last).all())

    @property
    def move(self) -> Array | None:
        """From where the last frame was taken to the best estimate of alignment, if that is to be advised."""
        if not self.has_estimate or self.verdict.cause in (Status.ALIGNED, Status.RUNNING, *CUT_SHORT):
            return None
        if self.system.has_meter and not self.is_estimate:  # its run has made every move that could help
            return None
        own = [self.found[name].values for name in ("correction", "remaining_move") if name in self.found]
        move = own[0] if own else -self.last[0]
        return move if np.isfinite(move).all() and not np.allclose(move, 0) else None

    @property
    def out_of_tolerance(self) -> list[str]:
        """The axes that, by the last estimate, keep the bench from being aligned."""
        if not self.has_estimate or self.verdict.cause in (Status.ALIGNED, Status.RUNNING):
            return []
        system, state = self.system, self.last[0]
        if within_tolerance(system, state[None])[0]:
            return []
        judged = with_default_tolerance(system)
        is_out = np.abs(visible_part(system, state)) > judged.axis_tolerances
        if judged.has_job_tolerance:  # the axes share it, so blame those that break it alone, and the worst
            is_out |= ~within_tolerance(system, np.diag(state))
            is_out |= np.isin(system.axes, loosest_axes(system, state))
        return [axis for axis, is_marked in zip(system.axes, is_out, strict=True) if is_marked]
