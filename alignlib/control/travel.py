"""The loop's moves: within the limits, and back to a safe place when a run fails."""

from collections.abc import Callable, Sequence
from typing import Any, Protocol, runtime_checkable

import numpy as np
from numpy.typing import ArrayLike

from alignlib.arrays import Array, as_state
from alignlib.errors import AlignError
from alignlib.method import Step
from alignlib.optics.system import System
from alignlib.runtime.interrupts import raise_if_interrupted

_FURTHEST = 8.0  # half ranges from the start, for every method. A spot at a search's far corner can need that
_CLEAR_MOVE = 10.0  # move noises. A read-back that differs from its command by this much is no mere slip
_OBEYED = 0.25  # the least share of a clear move that a working stage reads back
_MOST_LEGS = 100  # of the way back, on a bench that allows only short moves


@runtime_checkable
class _Limited(Protocol):
    """A bench that a bench file opened."""

    limits: Array  # (2, axes)
    position: Array  # (axes,)
    max_step: Array

    def rounded(self, move: Array) -> Array:
        """A hand makes only round moves."""


def as_limits(limits: ArrayLike | None, system: System) -> Array:
    """The lowest and highest displacement (2, axes) that the user allows, in mm and degrees."""
    shape = (2, len(system.axes))
    try:
        travel = np.broadcast_to(
            np.asarray([[-np.inf], [np.inf]] if limits is None else limits, float), shape
        )
    except (TypeError, ValueError):
        raise AlignError(
            f"limits must have shape {shape}: the lowest and highest travel of each axis"
        ) from None
    if not ((travel[0] <= 0) & (travel[1] >= 0)).all():
        raise AlignError("limits are measured from the start, so each pair must lie on both sides of zero")
    return travel


def allowed_travel(limits: ArrayLike | None, system: System, bench: Any) -> Array:
    """The user's `limits`, within the cap and within any that a bench has about its `position`."""
    travel = as_limits(limits, system).clip(-_FURTHEST * system.half_ranges, _FURTHEST * system.half_ranges)
    if isinstance(bench, _Limited):
        low, high = bench.limits - bench.position
        return travel.clip(np.minimum(low, 0), np.maximum(high, 0))
    return travel


def read_back_gains(steps: Sequence[Step], system: System) -> Array:
    """(axes,) The share of its last two clear moves that a stage read back, if it defied both; or else 1."""
    told, moved = np.array([(step.move, step.moved) for step in steps]).transpose(1, 2, 0)
    gains = np.ones(len(system.axes))
    is_clear = np.abs(told) > _CLEAR_MOVE * system.move_noise[:, None]
    (suspects,) = (is_clear & (moved != told)).any(axis=1).nonzero()
    for axis in suspects:
        shares = (moved[axis, is_clear[axis]] / told[axis, is_clear[axis]])[-2:]
        if len(shares) == 2 and (shares < _OBEYED).all():
            gains[axis] = shares.mean()
    return gains


class Travel:
    """Moves a bench that stands at `position` (axes,) from its start. `overshoot` is a `Method`'s."""

    def __init__(
        self, bench: Any, system: System, limits: Array, overshoot: Callable[[Array], Array], position: Array
    ) -> None:
        self._bench, self._system, self._limits, self._overshoot = bench, system, limits, overshoot
        self.position = position
        self._max_step: Array | float = np.inf
        self._rounded: Callable[[Array], Array] = np.asarray
        if isinstance(bench, _Limited):
            self._max_step, self._rounded = bench.max_step, bench.rounded

    def move(self, wanted: Array) -> tuple[Array, Array]:
        """The move as it was commanded, within the limits, and as the bench measured it."""
        low, high = self._limits - self.position
        move = np.clip(wanted, np.minimum(low, 0), np.maximum(high, 0))
        move = self._rounded(move / max(1.0, (abs(move) / self._max_step).max()))
        longest = self._max_step + np.minimum(move, 0)
        back = np.minimum(np.minimum(self._overshoot(move), move - low), longest)
        moved = self._leg(np.where(back > 0, move - back, 0))
        return move, moved + self._leg(move - moved * (back > 0))

    def go_back(self, place: Array, gains: Array) -> tuple[Array, Array]:
        """Likewise the whole way to `place`. `gains` are those of `read_back_gains`."""
        signs = np.where(abs(gains) < _OBEYED, 0, np.sign(gains))  # a stuck stage is not pushed any further
        before = self.position
        move, moved = self.move(signs * (place - before))
        for _ in range(_MOST_LEGS):
            left = place - self.position
            is_on_its_way = self.is_away_from(place) & (abs(left) < abs(left + moved))
            if not is_on_its_way.any():
                break
            moved = self.move(signs * left * is_on_its_way)[1]
        return move, self.position - before

    def is_away_from(self, place: Array) -> Array:
        """(axes,) True where the bench's read-back is clearly elsewhere."""
        return np.asarray(abs(self._rounded(place - self.position)) > _CLEAR_MOVE * self._system.move_noise)

    def _leg(self, move: Array) -> Array:
        raise_if_interrupted()
        move = move.clip(-self._max_step, self._max_step)  # making up for the leg before may ask for more
        measured = self._bench.move(move.copy()) if move.any() else None
        if measured is not None:
            move = as_state(measured, self._system.axes, "the result of bench.move")
        self.position = self.position + move
        return move
