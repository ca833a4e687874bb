"""What an adapter must do, and the deadline that every call into a driver gets."""

import importlib
import math
import threading
import time
from collections.abc import Callable, Mapping
from concurrent.futures import Future, wait
from dataclasses import dataclass
from types import ModuleType
from typing import TypeVar

from alignlib.arrays import Array
from alignlib.errors import AlignError

T = TypeVar("T")

POLL_S = 0.01
CONNECT_S = 120.0  # loading a Micro-Manager configuration, or waking a cooled camera, is slow
GRACE_S = 2.0  # how long Ctrl-C waits for a driver call that is under way


class DeviceError(AlignError):
    """A stage, a camera or a meter failed, or did not answer in time."""


class LimitError(DeviceError):
    """A move would pass, or has met, a limit."""


@dataclass(frozen=True)
class Reading:
    """A stage's own report."""

    position: float  # in the device's units
    moving: bool = False
    fault: str = ""  # why the last move cannot be trusted
    at_limit: bool = False
    remark: str = ""  # anything else that may explain a failed move


class Stage:
    """One actuator, in its own units. Creating one must not move it."""

    overshoot = 0.0  # how far the controller goes past a target to take up backlash
    can_stop = True  # in mid-move
    may_block = False  # `start` may return only when the move has ended
    limits = (-math.inf, math.inf)  # the device's own, as they were on connecting

    @property
    def controller(self) -> object:
        """Stages with the same controller take turns to move."""
        return self

    def read(self) -> Reading:
        raise NotImplementedError

    def refusal(self, target: float, earlier: Mapping["Stage", float]) -> str:
        """Why the device would refuse a target, or nothing. `earlier` has the targets that are sent first."""
        return ""

    def start(self, target: float) -> None:
        """Set off toward an absolute position, without waiting."""
        raise NotImplementedError

    def stop(self) -> None:
        raise NotImplementedError

    def close(self) -> None:
        """Release the connection."""


class Sensor:
    """A camera."""

    needs_warm_up = True  # its first frame after connecting is thrown away
    is_by_hand = False  # a person saves each frame, and can be asked for a better one

    def expose(self) -> Array:
        """A frame, [row, column] or [row, column, color], whose exposure begins after this call does."""
        raise NotImplementedError

    def set_exposure(self, seconds: float) -> float:
        """Take up the nearest exposure that the camera allows, and return it in seconds.

        Only a driver that has the key `exposure_ms` needs this.
        """
        raise NotImplementedError

    def restore_exposure(self) -> bool:
        """Take up its exposure again if another camera on its detector has changed it, and tell whether."""
        return False

    def close(self) -> None:
        """Release the connection."""


class Meter:
    """A power meter."""

    is_by_hand = False  # a person types each reading, so there is no deadline
    unit = ""  # of its readings, if known. Decibels are converted, and any other is taken to be linear

    def read(self) -> float:
        """A reading in its `unit`, begun after this call; inf over range, NaN for none."""
        raise NotImplementedError

    def close(self) -> None:
        """Release the connection."""


def begin(call: Callable[[], T]) -> Future[T]:
    """Start a driver call in a thread, where it can be left if it blocks in native code."""
    outcome: Future[T] = Future()

    def work() -> None:
        try:
            outcome.set_result(call())
        except BaseException as error:
            outcome.set_exception(error)

    threading.Thread(target=work, daemon=True).start()
    return outcome


def within(seconds: float, what: str, call: Callable[[], T]) -> T:
    """The result of `call`, or a DeviceError about `what` if it fails or hangs."""
    deadline = time.monotonic() + seconds
    outcome = begin(call)
    try:
        while not outcome.done() and time.monotonic() < deadline:
            wait([outcome], 0.1)  # in slices, because Windows does not break a wait for Ctrl-C
    except KeyboardInterrupt:
        wait([outcome], min(seconds, GRACE_S))  # a move being sent must not arrive after the stop
        raise
    if not outcome.done():
        raise DeviceError(f"{what}: no answer in {seconds:g} s; check its power and cable")
    try:
        return outcome.result()
    except AlignError as error:
        raise DeviceError(f"{what}: {error}") from error
    except Exception as error:
        raise DeviceError(f"{what}: {type(error).__name__}: {error}") from error


def wait_until(ready: Callable[[], object], seconds: float, complaint: str) -> None:
    """Poll `ready`, and raise a DeviceError with the complaint if it stays false."""
    deadline = time.monotonic() + seconds
    while not ready():
        if time.monotonic() > deadline:
            raise DeviceError(f"{complaint} after {seconds:g} s")
        time.sleep(POLL_S)


def require(module: str, extra: str, packages: str = "") -> ModuleType:
    """A module of an optional extra. `packages` are the extra's own, by their names on PyPI."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        remedy = packages or f'".[{extra}]" in the alignlib checkout'
        raise AlignError(
            f"this driver needs the '{extra}' extra ({error}); run pip install {remedy}"
        ) from error
