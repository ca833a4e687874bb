"""Watching stages until a move is done, and stopping them when it is not."""

import math
import time
from concurrent.futures import wait
from contextlib import suppress
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from alignlib.lab.axis import Axis
from alignlib.lab.devices import POLL_S, DeviceError, LimitError, begin
from alignlib.runtime.interrupts import raise_if_interrupted

STALL_S = 1.5  # a stage that says it is done, short of its target, gets this long to go on
STOP_S = 3.0
BLOCKED_S = 0.5  # a start that takes longer is waiting for its move to end


@dataclass(eq=False)
class Journey:
    """One axis under way."""

    axis: Axis
    origin: float
    target: float
    settle_s: float
    deadline: float = math.inf
    rest: tuple[float, float] | None = None  # since when it has been still, and where

    def legs(self) -> list["Journey"]:
        """Itself, or short steps if the stage cannot be stopped: it then runs on by one step at most."""
        steps = 0 if self.axis.can_stop else abs(self.target - self.origin) / self.axis.short_step
        stops = np.linspace(self.origin, self.target, max(1, math.ceil(steps - 1e-9)) + 1).tolist()
        legs = [Journey(self.axis, start, end, 0) for start, end in pairwise(stops)]
        legs[-1].settle_s = self.settle_s  # only the last has to settle
        return legs

    def has_ended(self, timeout_s: float) -> bool:
        """Whether it is complete, free of faults, within tolerance and settled."""
        axis, status, now = self.axis, self.axis.read(), time.monotonic()
        where = axis.check_progress(status, self.origin, self.target)
        if status.moving:
            self.rest = None
        elif self.rest is None or abs(status.position - self.rest[1]) > axis.tolerance / 2:
            self.rest = now, status.position
        if self.rest is not None:
            still_s = now - self.rest[0]
            arrived = abs(status.position - self.target) <= axis.tolerance
            if still_s >= (self.settle_s if arrived else STALL_S):
                if status.at_limit:
                    raise LimitError(f"{axis.name} met a limit switch {where}; move it toward mid-travel")
                if arrived:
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


def travel(journeys: list[Journey], timeout_s: float) -> None:
    """Make all the journeys at once, but one at a time on each controller."""
    waiting, under_way = [leg for journey in journeys for leg in journey.legs()], dict[object, Journey]()
    while waiting or under_way:
        raise_if_interrupted()
        for journey in list(waiting):
            if under_way.setdefault(journey.axis.controller, journey) is journey:
                waiting.remove(journey)
                sent = time.monotonic()
                try:
                    journey.axis.set_off(journey.target, timeout_s)
                except KeyboardInterrupt:
                    # No stop reaches a driver while it blocks.
                    journey.axis.can_stop &= time.monotonic() - sent < BLOCKED_S
                    raise
                for other in under_way.values():  # nobody watched them while a driver blocked
                    other.deadline += time.monotonic() - sent
                journey.deadline = time.monotonic() + timeout_s
        time.sleep(POLL_S)
        under_way = {key: j for key, j in under_way.items() if not j.has_ended(timeout_s)}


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
