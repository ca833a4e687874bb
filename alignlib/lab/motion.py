"""Watching stages until a move is done, and stopping them when it is not."""

import math
import time
from collections.abc import Sequence
from concurrent.futures import wait
from contextlib import suppress
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from alignlib.arrays import Array
from alignlib.lab.axis import Axis
from alignlib.lab.devices import POLL_S, DeviceError, LimitError, begin
from alignlib.runtime.interrupts import raise_if_interrupted

STALL_S = 1.5  # a stage that says it is done, short of its target, gets this long to go on
STOP_S = 3.0
BLOCKED_S = 0.5  # a start that takes longer is waiting for its move to end


@dataclass(eq=False)
class AxisMove:
    """One command to one stage, from `origin` to `target`."""

    axis: Axis
    origin: float
    target: float

    settle_s = 0.0
    deadline = rest_position = rest_since = math.inf

    def has_ended(self, timeout_s: float) -> bool:
        """Whether it is complete, free of faults, within tolerance and settled."""
        axis, state, now = self.axis, self.axis.read(), time.monotonic()
        where = axis.check_progress(state, self.origin, self.target)
        if state.moving:
            self.rest_position = self.rest_since = math.inf
        elif abs(state.position - self.rest_position) > axis.tolerance / 2:
            self.rest_position, self.rest_since = state.position, now
        has_arrived = abs(state.position - self.target) <= axis.tolerance
        if now - self.rest_since >= (self.settle_s if has_arrived else STALL_S):
            if state.at_limit:
                raise LimitError(f"{axis.name} met a limit switch {where}; move it toward mid-travel")
            if has_arrived:
                return True
            raise DeviceError(
                f"{axis.name} stopped {where}, outside its tolerance of {axis.tolerance:g}; "
                "check for an obstruction, and the controller's units"
            )
        if now > self.deadline + self.settle_s:
            raise DeviceError(
                f"{axis.name} did not finish in {timeout_s:g} s and is {where}; "
                "check its speed setting, or raise move_timeout_s"
            )
        return False


def waypoints(origin: Array | float, target: Array | float, longest: Array | float) -> Array:
    """From `origin` to `target`, both included, in the fewest equal steps that are at most `longest`."""
    steps = math.ceil(np.max(np.abs(target - origin) / longest) - 1e-9)
    return np.linspace(origin, target, max(1, steps) + 1)


def travel(paths: Sequence[tuple[Axis, float, float]], settle_s: float, timeout_s: float) -> None:
    """Move along each (axis, origin, target) at once, but one at a time on each controller."""
    waiting = []
    for axis, origin, target in paths:
        # A stage that cannot be stopped goes in short steps, and so runs on by one step at most.
        points = waypoints(origin, target, math.inf if axis.can_stop else axis.short_step)
        waiting += [AxisMove(axis, *ends) for ends in pairwise(points.tolist())]
        waiting[-1].settle_s = settle_s  # only the last step has to settle
    under_way: dict[object, AxisMove] = {}  # by controller
    while waiting or under_way:
        raise_if_interrupted()
        for move in list(waiting):
            if under_way.setdefault(move.axis.controller, move) is move:
                waiting.remove(move)
                sent = time.monotonic()
                try:
                    move.axis.set_off(move.target, timeout_s)
                except KeyboardInterrupt:
                    # No stop reaches a driver while it blocks.
                    move.axis.can_stop &= time.monotonic() - sent < BLOCKED_S
                    raise
                move.deadline = sent + timeout_s
                for each in under_way.values():  # the time for which a driver blocks does not count
                    each.deadline += time.monotonic() - sent
        time.sleep(POLL_S)
        under_way = {key: move for key, move in under_way.items() if not move.has_ended(timeout_s)}


def stop_all(axes: list[Axis]) -> list[float]:
    """Stop every stage, and give each one's position: NaN unless it is seen to be at rest.

    A stage that refuses, or runs on, is marked as one that cannot be stopped.
    """
    # All at once, so that a dead controller delays no other.
    stops = [begin(axis.stop) for axis in axes]
    wait(stops, STOP_S)
    positions = []
    for axis, stop in zip(axes, stops, strict=True):
        if stop.done() and stop.exception():
            axis.can_stop = False
        positions.append(math.nan)
        with suppress(DeviceError):
            stopped_at = axis.read().position
            positions[-1] = axis.position_at_rest(STOP_S)
            if abs(positions[-1] - stopped_at) > 2 * axis.short_step:  # more than it takes to brake
                axis.can_stop = False
    return positions
