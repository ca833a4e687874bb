"""Making sure that Ctrl-C ends a run.

Python raises KeyboardInterrupt in whatever code is running. In a finalizer or a weak reference's callback,
of which Matplotlib has many, it is printed and dropped. So the signal is also noted, and raised again later.
"""

import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field
from functools import partial
from types import FrameType

# `kill`, a closed terminal and Ctrl-Break, as far as this platform has them.
OTHER_SIGNALS = [getattr(signal, name) for name in ("SIGTERM", "SIGHUP", "SIGBREAK") if hasattr(signal, name)]


@dataclass
class _Run:
    is_interrupted: bool = False
    on_stop: set[Callable[[], None]] = field(default_factory=set)


_run: ContextVar[_Run | None] = ContextVar("run", default=None)


@contextmanager
def heeding_interrupts() -> Iterator[None]:
    """A block, or as a decorator a function, that cannot end normally once it has been interrupted."""
    with ExitStack() as stack:
        if (run := _run.get()) is None:  # or else an outer block is listening
            run = _Run()
            stack.callback(_run.reset, _run.set(run))
            _listen(run, stack)
        try:
            yield
            raise_if_interrupted()
        except BaseException:
            while run.on_stop:
                run.on_stop.pop()()
            raise


def raise_if_interrupted() -> None:
    """Call this before each move."""
    run = _run.get()
    if run and run.is_interrupted:
        raise KeyboardInterrupt


def call_if_stopped(callback: Callable[[], None]) -> None:
    """Have `callback` called once if an interrupt or an error ends the present run."""
    if run := _run.get():
        run.on_stop.add(callback)


def _listen(run: _Run, stack: ExitStack) -> None:
    """The program's own handlers still decide whether a signal is an interrupt."""

    def note(handler: Callable[[int, FrameType | None], object], kind: int, frame: FrameType | None) -> None:
        try:
            handler(kind, frame)
        except KeyboardInterrupt:
            run.is_interrupted = True
            raise

    if threading.current_thread() is threading.main_thread():  # no other gets signals
        for kind in (signal.SIGINT, *OTHER_SIGNALS):
            if callable(handler := signal.getsignal(kind)):
                stack.callback(signal.signal, kind, handler)
                signal.signal(kind, partial(note, handler))
