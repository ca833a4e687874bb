"""What the policies of the self-calibrating method act on: a posterior, and how the run has gone so far."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from alignlib.arrays import Array
from alignlib.estimation.diagnosis import no_visible_axis
from alignlib.method import Belief, Patches, Step
from alignlib.optics.system import System
from alignlib.verdict import Finding, Verdict

# Given a run and the frames left: a move (axes,), the end of the run, or None to let the next policy choose.
Policy = Callable[[Any, int], Array | Verdict | None]


class Run(ABC):
    """For one of a system's `subsystems`. Places (axes,) count from the start, in mm and degrees."""

    names: tuple[str, ...]  # of what it measures

    def __init__(self, system: System, rng: np.random.Generator, limits: Array, resolution: Array) -> None:
        self.system, self.rng, self.limits, self.resolution = system, rng, limits, resolution
        self.position = np.zeros(len(system.axes))
        self.rejected = ""  # why the latest stop was

    @abstractmethod
    def observe(self, moved: Array, patches: Patches, rejected: str, earlier: Belief | None) -> Belief:
        """As for a `Method`. `earlier` is the belief of the part before this one, while that is aligned."""

    @abstractmethod
    def findings(self) -> xr.Dataset: ...

    def overshoot(self, move: Array) -> Array:
        return np.zeros_like(move)

    def refuge(self, verdict: Verdict) -> Array | float | None:
        return 0.0 if verdict.is_fault else None


@dataclass(frozen=True)
class Strategy:
    """How to align by one kind of detector."""

    run: Callable[..., Run]
    policies: Sequence[Policy]  # the first that has something to say decides
    default_frames: int
    # From saved steps, the stages' readings (steps, axes) and a generator: a verdict, and what was found.
    assess: Callable[[System, Sequence[Step], Array, np.random.Generator], tuple[Verdict, xr.Dataset]]
    caveats: Callable[[System], list[Finding]] = lambda system: []
    guards: Sequence[Policy] = ()  # which come first, even while an earlier part is being aligned
    most_saved: int = (
        60  # steps in an estimate. Where frames cannot be folded, the work grows as their 4th power
    )
    kept_frames: int = 0  # that an earlier part must leave for this one


def refuse_if_blind(run: Run, frames_left: int) -> Verdict | None:
    """The policy for a system whose detectors show none of its axes: end before anything moves."""
    return no_visible_axis(run.system)


def advice_variables(
    states: Any, sigmas: Any, correction: Array, correction_sigma: Array, next_reading: Array
) -> dict[str, Any]:
    """What an estimate from saved steps holds. `states` and their `sigmas` are (steps, axes)."""
    return {
        "estimate": (("frame", "axis"), np.array(states), {"units": "mm or degree"}),
        "sigma": (("frame", "axis"), np.array(sigmas), {"units": "mm or degree"}),
        "correction": ("axis", correction),
        "correction_sigma": ("axis", correction_sigma),
        "next_reading": ("axis", next_reading),
    }
