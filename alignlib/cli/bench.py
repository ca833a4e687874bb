"""The bench that `align` and `hold` drive, and how a signal stops it."""

import ctypes
import itertools
import runpy
import signal
import threading
from argparse import Namespace
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

from alignlib.errors import AlignError
from alignlib.lab.bench_file import open_bench
from alignlib.lab.hardware import HardwareBench
from alignlib.lab.recorded_run import RecordedRun
from alignlib.optics.system import System
from alignlib.runtime.interrupts import OTHER_SIGNALS
from alignlib.simulation.bench import VirtualBench

_CTRL_CLOSE_EVENT = 2  # of a Windows console. Logging off and shutting down have higher numbers


def real_bench(args: Namespace, system: System, stack: ExitStack) -> HardwareBench | None:
    """That of --bench and --devices, which stays open as long as `stack`; or None without --bench."""
    if args.bench:
        return stack.enter_context(open_bench(args.bench, system, _devices(args.devices)))
    if args.devices:
        raise AlignError("--devices needs --bench FILE")
    return None


def _devices(path: str | None) -> dict[str, Any]:
    try:
        return runpy.run_path(path) if path else {}
    except Exception as error:
        raise AlignError(f"--devices {path} failed: {type(error).__name__}: {error}") from error


def rebuilt_bench(recorded: RecordedRun) -> VirtualBench:
    """The simulated bench of a recorded run, put through the moves that it finished."""
    if "flaws" not in recorded.notes:
        raise AlignError(f"{recorded.folder} is not a simulated run of `alignlib align`; give --bench FILE")
    bench = VirtualBench(recorded.system, recorded.notes["flaws"], recorded.seed)
    for event, following in itertools.pairwise(recorded.events):
        if event["event"] == "move" and following["event"] == "position" and "resumed" not in following:
            bench.move(event["delta"])
    return bench


@contextmanager
def interruptible() -> Iterator[ExitStack]:
    """Make `kill`, Ctrl-Break and a closed terminal stop the stages, as Ctrl-C does.

    What is put on the stack is closed while that still holds.
    """
    with ExitStack() as stack:
        for kind in OTHER_SIGNALS:
            if signal.getsignal(kind) == signal.SIG_DFL:
                stack.callback(signal.signal, kind, signal.signal(kind, signal.default_int_handler))
        if hasattr(ctypes, "windll"):
            _heed_closed_console(stack)
        yield stack


def _heed_closed_console(stack: ExitStack) -> None:
    """Windows ends the process as soon as its handler returns, so ours waits for the stages to be stopped."""
    has_ended = threading.Event()

    @ctypes.WINFUNCTYPE(ctypes.c_int, ctypes.c_ulong)  # type: ignore[attr-defined]
    def handler(event: int) -> bool:
        if event < _CTRL_CLOSE_EVENT:  # Ctrl-C and Ctrl-Break reach Python as signals
            return False
        signal.raise_signal(signal.SIGINT)
        return has_ended.wait()

    register = ctypes.windll.kernel32.SetConsoleCtrlHandler  # type: ignore[attr-defined]
    register(handler, True)
    stack.callback(register, handler, False)
    stack.callback(has_ended.set)
