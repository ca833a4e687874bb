"""What all devices share: their table of the bench file, and a deadline on every call into a driver."""

import importlib
import threading
import time
from collections.abc import Callable, Iterator, Mapping
from concurrent.futures import Future, wait
from contextlib import ExitStack, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any

import tenacity

from alignlib.errors import AlignError
from alignlib.formats.toml_table import T, TableError, TomlTable, described, number
from alignlib.optics.system import System

POLL_S = 0.01
ANSWER_S = 5.0
CONNECT_S = 120.0  # loading a Micro-Manager configuration, or waking a cooled camera, is slow
GRACE_S = 2.0  # how long Ctrl-C waits for a driver call that is under way

Sign = Annotated[Annotated[float, number(1, 1)] | Annotated[float, number(-1, -1)], described("1 or -1")]


class DeviceError(AlignError):
    """A stage, a camera or a meter failed, or did not answer in time."""


class LimitError(DeviceError):
    """A move would pass, or has met, a limit."""


# For a query, so that one lost answer ends no run. A command whose answer was lost may have been carried out.
tried_twice = tenacity.retry(stop=tenacity.stop_after_attempt(2), reraise=True)


@dataclass
class Context:
    """What the devices of one bench file have in common."""

    system: System
    folder: Path  # where paths start
    handed_in: Mapping[str, Any]  # the user's Bluesky devices and Micro-Manager core, by name
    connections: ExitStack
    shared: dict  # links, libraries and claims, under keys of the drivers' choosing

    is_closed = False  # a call that Ctrl-C left behind must then open nothing again


# With these two settings, a device keeps the state of its connection in plain attributes beside its keys.
class Device(TomlTable, ignored_types=(object,)):
    """A table of a bench file, and the device that it describes. A driver is a subclass that adds keys.

    `check` and then `check_driver` are called on all devices before `connect` is called on any.
    """

    __setattr__ = object.__setattr__

    driver: str

    label = ""  # for messages
    in_place_of_sharing = "give each axis its own stage"

    def check(self, context: Context) -> None:
        """Refuse keys that are wrong for any device of this kind."""
        self.context = context

    def check_driver(self) -> None:
        """Refuse keys that are wrong for this driver, without importing its library."""

    def connect(self) -> None:
        """Open the device, moving nothing. What is opened goes to `on_close` at once."""

    def claim(self, key: str, *identity: object) -> None:
        """Refuse hardware that another axis or camera already has."""
        owner = self.context.shared.setdefault((type(self), identity), self)
        if owner is not self:
            raise TableError(key, f"is also that of {owner.name}; {self.in_place_of_sharing}")

    def on_close(self, release: Callable, *arguments: Any) -> None:
        """Call this when the bench closes, or fails to open."""

        @self.context.connections.callback
        def release_in_time() -> None:
            with suppress(DeviceError):  # a device that has died must not keep the others open
                self.within(ANSWER_S, release, *arguments)

    def within(self, seconds: float, call: Callable[..., T], *arguments: Any) -> T:
        """The result of a call into the driver, or a DeviceError if it fails or hangs."""
        outcome = begin(call, *arguments)
        try:
            # In slices, because Windows does not break a wait for Ctrl-C.
            if not any(wait([outcome], 0.1).done for _ in polling(seconds, 0)):
                raise DeviceError(f"no answer in {seconds:g} s; check its power and cable")
            return outcome.result()
        except KeyboardInterrupt:
            wait([outcome], min(seconds, GRACE_S))  # a move being sent must not arrive after the stop
            raise
        except Exception as error:
            kind = "" if isinstance(error, AlignError) else f"{type(error).__name__}: "
            raise DeviceError(f"{self.label}: {kind}{error}") from error


def begin(call: Callable, *arguments: Any) -> Future:
    """Start a driver call in a thread, where it can be left if it blocks in native code."""
    outcome: Future = Future()

    def work() -> None:
        try:
            outcome.set_result(call(*arguments))
        except BaseException as error:
            outcome.set_exception(error)

    threading.Thread(target=work, daemon=True).start()
    return outcome


def polling(seconds: float, pause_s: float = POLL_S) -> Iterator[None]:
    """A loop that runs at once, and then after each pause until the time is up."""
    deadline = time.monotonic() + seconds
    yield
    while time.monotonic() < deadline:
        time.sleep(pause_s)
        yield


def wait_until(ready: Callable, seconds: float, complaint: str) -> None:
    if not any(ready() for _ in polling(seconds)):
        raise DeviceError(f"{complaint} after {seconds:g} s")


def require(module: str, extra: str) -> Any:
    """A module of an optional extra."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise AlignError(
            f"this driver needs the '{extra}' extra ({error}); "
            f'run pip install ".[{extra}]" in the alignlib checkout'
        ) from error
