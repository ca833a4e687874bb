"""What the alignment loop asks of a method, and what it records of each frame."""

from dataclasses import dataclass
from pkgutil import resolve_name

import numpy as np
import xarray as xr

from alignlib.arrays import Array
from alignlib.optics.system import System
from alignlib.sensing.locate import Patch
from alignlib.sensing.reader import FrameReader
from alignlib.verdict import Finding, Status, Verdict

__all__ = ["Belief", "Method", "Status", "Step", "Verdict"]

Patches = tuple[Patch | None, ...]  # one for each detector; None where it shows nothing
WENT_BACK = "taken after going back"  # why the frame that ends a failed run is not used


@dataclass(frozen=True)
class Belief:
    """What a method makes of the frames so far."""

    measurement: Array  # its own reading of the latest frame; NaN if the frame was rejected
    estimate: Array  # (axes,) the misalignment now, in mm and degrees
    sigma: Array  # (axes,) its standard deviation


@dataclass(frozen=True)
class Step:
    """One frame, and the move that came before it."""

    move: Array  # (axes,) as commanded; zeros before the first frame
    moved: Array  # (axes,) as the bench measured it, or as commanded if it could not
    patches: Patches
    rejected: str  # "", a key of `screening.REJECTIONS`, or WENT_BACK
    measurement: Array
    estimate: Array
    sigma: Array

    @property
    def patch(self) -> Patch | None:
        """On a bench with one camera: the counts around the spot, or None if the frame was blank."""
        return self.patches[0]


class Method:
    """Built as `Method(model, rng, max_frames, limits, **options)`. The loop calls `observe`, then `decide`.

    `limits` (2, axes) holds the lowest and highest displacement from the start. A resumed or replayed run
    makes other moves than those asked for, so only `moved` is to be believed. A class of your own needs only
    `observe` and `decide`: the loop gives it the other members, whether or not it derives from this one.
    """

    default_frames = 50
    measurement_names: tuple[str, ...] = ()

    def observe(self, moved: Array, patches: Patches, rejected: str = "") -> Belief:
        """Take in a move, then the frames that followed it, which are all None if they were `rejected`."""
        raise NotImplementedError

    def decide(self, frames_left: int) -> Array | Verdict:
        """The next move (zeros for just another frame), or the end. With no frames left, the end."""
        raise NotImplementedError

    @classmethod
    def frames_for(cls, system: System) -> int:
        """The most frames to take, unless the user says."""
        return cls.default_frames

    def readers(self, system: System) -> tuple[FrameReader, ...]:
        """What cuts and screens each detector's frames. The sensors are loaded only if they are used."""
        return resolve_name("alignlib.sensors.choice:sensors_of")(system)

    def overshoot(self, move: Array) -> Array:
        """How far (axes,) the stages first go below their goal, so that they end going forward."""
        return np.zeros_like(move)

    def refuge(self, verdict: Verdict) -> Array | float | None:
        """Where to leave the bench: a displacement from the start, or None for where it stands."""
        return 0.0 if verdict.is_fault else None

    def caveats(self, system: System) -> list[Finding]:
        """What any result owes to the system file's assumptions."""
        return [Finding("reference assumed")] if system.reference == "assumed" else []

    def findings(self) -> xr.Dataset:
        """Anything more to put in the run's dataset."""
        return xr.Dataset()
