"""What the alignment loop asks of a method, and what it records of each frame."""

from dataclasses import dataclass
from typing import Protocol

import xarray as xr

from alignlib.arrays import Array
from alignlib.sensing.locate import Patch

Patches = tuple[Patch | None, ...]  # one for each camera; None where it shows no spot


@dataclass(frozen=True)
class Belief:
    """What a method makes of the frames so far."""

    measurement: Array  # its own reading of the latest frame; NaN if the frame was rejected
    estimate: Array  # (axes,) the misalignment now, in mm and degrees
    sigma: Array  # (axes,) its standard deviation


@dataclass(frozen=True)
class Verdict:
    """Why a run ends."""

    status: str  # "aligned", or a few words that name the likely cause
    message: str  # a sentence with the evidence and the remedy

    @classmethod
    def of(cls, run: xr.Dataset) -> "Verdict":
        """That of a run, as `align` returns it."""
        return cls(run.attrs["status"], run.attrs["message"])


@dataclass(frozen=True)
class Step:
    """One frame, and the move that came before it."""

    move: Array  # (axes,) as commanded; zeros before the first frame
    moved: Array  # (axes,) as the bench measured it, or as commanded if it could not
    patch: Patch | None  # the counts around the spot; None if the frame was blank
    rejected: str  # "", "blank", "saturated" or "repeated"
    measurement: Array
    estimate: Array
    sigma: Array
    other_patches: Patches = ()  # of the cameras after the first

    @property
    def patches(self) -> Patches:
        return self.patch, *self.other_patches


class Method(Protocol):
    """Built as `Method(model, rng, max_frames, limits, **options)`. The loop calls `observe`, then `decide`.

    `limits` (2, axes) holds the lowest and highest displacement from the start, and may be infinite.
    A resumed or replayed run makes other moves than those asked for, so only `moved` is to be believed.
    """

    default_frames: int
    measurement_names: tuple[str, ...]

    def observe(self, moved: Array, patches: Patches, rejected: str = "") -> Belief:
        """Take in a move, then the frames that followed it, which are all None if they were `rejected`."""

    def decide(self, frames_left: int) -> Array | Verdict:
        """The next move (zeros for just another frame), or the end. With no frames left, the end."""

    def findings(self) -> xr.Dataset:
        """Anything more to put in the run's dataset."""
