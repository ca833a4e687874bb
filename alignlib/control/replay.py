"""The self-calibrating estimator on moves that are given, so that a closed loop can be repeated exactly."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from alignlib.arrays import Array
from alignlib.control.controller import Controller
from alignlib.method import Belief, Patches, Verdict


class RecordedMoves(Controller):
    """`moves` (frames, axes) are those of an earlier run, as its `move` holds them.

    The estimates are that run's. The verdict may not be, since the policies never ran.
    """

    def __init__(self, *arguments: Any, moves: ArrayLike, **options: Any) -> None:
        super().__init__(*arguments, **options)
        self._moves, self._frames = np.asarray(moves, float), 0

    def observe(self, moved: Array, patches: Patches, rejected: str = "") -> Belief:
        self._frames += 1
        return super().observe(moved, patches, rejected)

    def decide(self, frames_left: int) -> Array | Verdict:
        return self._moves[self._frames] if self._frames < len(self._moves) else super().decide(0)
