"""What the alignment loop asks of a method, and what it records of each frame."""

from dataclasses import dataclass
from enum import StrEnum
from typing import Protocol

import xarray as xr

from alignlib.arrays import Array
from alignlib.sensing.locate import Patch

Patches = tuple[Patch | None, ...]  # one for each camera; None where it shows no spot
WENT_BACK = "taken after going back"  # why the frame that ends a failed run is not used


@dataclass(frozen=True)
class Belief:
    """What a method makes of the frames so far."""

    measurement: Array  # its own reading of the latest frame; NaN if the frame was rejected
    estimate: Array  # (axes,) the misalignment now, in mm and degrees
    sigma: Array  # (axes,) its standard deviation


class Status(StrEnum):
    """How a run can end. docs/method.md and docs/saved-frames.md explain them."""

    ALIGNED = "aligned"
    ESTIMATED = "estimated"
    RUNNING = "running"
    # The bench is sound, but the result falls short.
    UNCERTAIN = "uncertain"
    UNDETERMINED = "undetermined"
    UNCONFIRMED = "unconfirmed"
    UNFINISHED = "unfinished"
    OUT_OF_FRAMES = "out of frames"
    TRAVEL_LIMIT = "travel limit on"
    STAGES_TOO_COARSE = "stages too coarse on"
    # Something is wrong. These come last.
    STUCK_AXIS = "stuck axis"
    REVERSED_AXIS = "reversed axis"
    WRONG_SCALE = "wrong scale on"
    FLIPPED_CAMERA = "flipped camera"
    MODEL_MISMATCH = "model mismatch"
    NOT_CONVERGED = "not converged"
    DIVERGED = "diverged"
    NO_SPOT = "no spot"
    SATURATED = "saturated"
    FROZEN_FRAME = "frozen frame"
    BAD_READING = "bad reading"


_FAULTS = tuple(Status)[tuple(Status).index(Status.STUCK_AXIS) :]


@dataclass(frozen=True)
class Verdict:
    """Why a run ends. A method of your own may give any words as the `cause`."""

    cause: Status | str
    message: str  # a sentence with the evidence and the remedy
    axes: tuple[str, ...] = ()  # that are to blame

    @property
    def status(self) -> str:
        """The cause and the axes as one plain string, which is what runs and logs hold."""
        return f"{self.cause} {', '.join(self.axes)}".strip()

    @property
    def is_fault(self) -> bool:
        """Whether something is wrong, so that no move should be made on the estimate."""
        return self.cause in _FAULTS

    @classmethod
    def of(cls, run: xr.Dataset) -> "Verdict":
        """That of a run, as `align` returns it."""
        status, message = str(run.attrs.get("status")), str(run.attrs.get("message", ""))
        for cause in Status:
            if f"{status} ".startswith(f"{cause} "):
                axes = status.removeprefix(cause).strip()
                return cls(cause, message, tuple(axes.split(", ")) if axes else ())
        return cls(status, message)


@dataclass(frozen=True)
class Step:
    """One frame, and the move that came before it."""

    move: Array  # (axes,) as commanded; zeros before the first frame
    moved: Array  # (axes,) as the bench measured it, or as commanded if it could not
    patch: Patch | None  # the counts around the spot; None if the frame was blank
    rejected: str  # "", "blank", "saturated", "repeated", another key of REJECTIONS, or WENT_BACK
    measurement: Array
    estimate: Array
    sigma: Array
    other_patches: Patches = ()  # of the cameras after the first

    @property
    def patches(self) -> Patches:
        return self.patch, *self.other_patches


class Method(Protocol):
    """Built as `Method(model, rng, max_frames, limits, **options)`. The loop calls `observe`, then `decide`.

    `limits` (2, axes) holds the lowest and highest displacement from the start.
    A resumed or replayed run makes other moves than those asked for, so only `moved` is to be believed.
    A method may also have `default_frames`, `measurement_names`, and `findings()`, which returns a Dataset
    of anything more to put in the run's. docs/extending.md has an example. With `overshoot(move)`, which
    returns a distance for each axis, the stages first go that far below their goal, and so end going forward.
    With `refuge(verdict)`, the method says where to leave the bench: a displacement, or None for where it is.
    """

    def observe(self, moved: Array, patches: Patches, rejected: str = "") -> Belief:
        """Take in a move, then the frames that followed it, which are all None if they were `rejected`."""

    def decide(self, frames_left: int) -> Array | Verdict:
        """The next move (zeros for just another frame), or the end. With no frames left, the end."""
