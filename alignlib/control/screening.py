"""From the captures at one stop to the patches that a method sees, or the reason to reject them."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from alignlib.arrays import Array
from alignlib.errors import AlignError, NoSpotError
from alignlib.method import Patches, Step
from alignlib.sensing.locate import Patch
from alignlib.sensing.reader import FrameReader
from alignlib.verdict import Status, Verdict

# Each reason to reject a stop, the gravest first: how many in a row end a run, and with what status.
REJECTIONS = {
    "not a number": (3, Status.BAD_READING),
    "over range": (3, Status.SATURATED),
    "frozen": (2, Status.FROZEN_FRAME),
    "saturated": (3, Status.SATURATED),
    "crowded": (3, Status.MODEL_MISMATCH),
    "repeated": (2, Status.FROZEN_FRAME),
    "blank": (6, Status.NO_SPOT),
}


def rejection_verdict(reason: str) -> Verdict:
    return REJECTIONS[reason][1].because(reason)


def frames_of(readers: Sequence[FrameReader], captured: Any) -> list[Array]:
    """What a bench's `capture` returned, as one frame for each detector."""
    names = [reader.system.camera.name for reader in readers]
    if not isinstance(captured, Mapping):
        if len(readers) == 1:
            return [readers[0].as_frame(captured)]
        given = f"a {type(captured).__name__}"
    elif captured.keys() >= set(names):
        return [reader.as_frame(captured[name]) for reader, name in zip(readers, names, strict=True)]
    else:
        given = f"the keys {list(captured)}"
    wanted = f"a dict with a frame or reading for each of {', '.join(names)}" if any(names) else "one frame"
    raise AlignError(f"bench.capture() returned {given}; this system needs {wanted}")


def look(
    capture: Callable[[], Any],
    exposures: int,
    readers: Sequence[FrameReader],
    moved: Array,
    steps: Sequence[Step],
) -> tuple[Patches, str]:
    """Each detector's mean of `exposures` captures, and the reason to reject them all, if any.

    A stop is "blank" only if no detector shows anything.
    """
    stacks = [_Stack(reader, exposures) for reader in readers]
    for _ in range(exposures):
        for stack, frame in zip(stacks, frames_of(readers, capture()), strict=True):
            stack.add(frame)
        if all(stack.is_spoilt for stack in stacks):
            break
    patches, found = zip(*(stack.mean() for stack in stacks), strict=True)
    reasons = set(found) - {"blank"} if any(patches) else set(found)
    for index, (reader, patch) in enumerate(zip(readers, patches, strict=True)):
        if patch and _repeats(patch, index, reader.system.move_noise, moved, steps):
            reasons.add(reader.rejection_if_repeated(patch))
    return patches, next((reason for reason in REJECTIONS if reason in reasons), "")


class _Stack:
    """One detector's captures. Bad ones are left out, if most are good. Copies of a frame count once."""

    def __init__(self, reader: FrameReader, exposures: int) -> None:
        self._reader, self._exposures = reader, exposures
        self._good: list[Patch] = []
        self._bad: list[tuple[Patch | None, str]] = []

    @property
    def is_spoilt(self) -> bool:
        return 2 * len(self._bad) > self._exposures

    def add(self, frame: Array) -> None:
        try:
            patch = self._reader.cut(frame)
        except NoSpotError as error:
            self._bad.append((None, error.rejection))
            return
        if self._reader.is_saturated(patch):
            self._bad.append((patch, "saturated"))
        elif self._reader.is_crowded(frame, patch):
            self._bad.append((patch, "crowded"))
        elif not self._good:
            self._good.append(patch)
        else:
            (left, top), (rows, columns) = self._good[0].origin, self._good[0].counts.shape
            patch = Patch(frame[top : top + rows, left : left + columns].copy(), (left, top))
            if not np.array_equal(patch.counts, self._good[-1].counts):
                self._good.append(patch)

    def mean(self) -> tuple[Patch | None, str]:
        reader, good = self._reader, self._good
        if self.is_spoilt:
            return self._bad[-1]
        if len(good) == 1:
            return good[0], ""
        scatter = np.var([reader.measure(reader.system, patch).values for patch in good], axis=0, ddof=1)
        mean = np.asarray(np.mean([patch.counts for patch in good], axis=0, dtype=np.float32))
        return replace(good[0], counts=mean, exposures=len(good), scatter=scatter), ""


def _repeats(patch: Patch, detector: int, move_noise: Array, moved: Array, steps: Sequence[Step]) -> bool:
    """A noise-free simulation may repeat a frame honestly, but only where it stood before."""
    for earlier in reversed(steps):
        before = earlier.patches[detector]
        if not (before and patch.origin == before.origin and np.array_equal(before.counts, patch.counts)):
            break
        if (np.abs(moved) > move_noise).any():
            return True
        moved = moved + earlier.moved
    return False
