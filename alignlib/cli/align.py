"""`alignlib align`: run the loop on a real or a virtual bench, or work with a recorded run."""

import argparse
import ctypes
import itertools
import math
import runpy
import signal
import tempfile
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import replace
from datetime import datetime
from pathlib import Path
from typing import Any

import xarray as xr

from alignlib.arrays import Array
from alignlib.cli.report import require_place
from alignlib.control.loop import NEED_NO_MODEL
from alignlib.errors import AlignError
from alignlib.estimation.calibration import as_record
from alignlib.formats.system_file import load_system
from alignlib.lab.bench_file import open_bench
from alignlib.lab.drivers.manual import Declined, agrees
from alignlib.lab.first_run import Report
from alignlib.lab.hardware import HardwareBench
from alignlib.lab.logged_run import Watch, align_logged, provenance
from alignlib.lab.recorded_run import RecordedRun, load_run
from alignlib.optics.system import System
from alignlib.paper.model import Model, load_model, system_of
from alignlib.report.outcome import Outcome
from alignlib.report.step_table import StepTable
from alignlib.report.summary import PROBES, as_text
from alignlib.runtime.interrupts import OTHER_SIGNALS
from alignlib.simulation.bench import VirtualBench

# What each use of the command takes; any other option given is refused, so that none is silently ignored.
_LIVE = ("model", "system", "bench", "devices", "confirm", "pause", "table")
_RUN = ("method", "seed", "max_frames", "flaws", "exposures", "calibration")
OPTIONS = {
    "new": (*_LIVE, *_RUN, "log", "no_check", "report"),
    "dry_run": ("model", "system", "bench", "devices", *_RUN),
    "check": (*_LIVE, "seed", "flaws", "log"),
    "inspect": ("report",),
    "resume": (*_LIVE, "max_frames", "report"),
    "replay": ("model", "system", "method", "report"),
    "return": _LIVE,
}
_CTRL_CLOSE_EVENT = 2  # of a Windows console. Logging off and shutting down have higher numbers


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_mutually_exclusive_group().add_argument
    add("--system", metavar="FILE", help="a system file or a shipped name; enough for the default method")
    add("--model", metavar="FILE", help="a trained model, such as data/model.nc")
    add = parser.add_argument
    add("--bench", metavar="FILE", help="a bench file; without one the bench is simulated")
    add("--devices", metavar="FILE", help="a Python file that defines Bluesky devices, or a core")
    add("--method", help="active (the default), iekf or ukf")
    add("--seed", type=int, help="of the method and of a simulated bench (default 0)")
    add("--max-frames", type=int, metavar="N", help="stop after this many frames")
    add("--flaws", help="of a simulated bench: none, careful, rough (the default), harsh or lab")
    add("--exposures", type=int, metavar="N", help="average this many captures at each stop")
    add("--calibration", metavar="DIR", help="start from what this recorded run learnt of the bench")
    add("--log", metavar="DIR", help="where to record the run (default runs/DATE-TIME for a real bench)")
    add("--report", type=Path, metavar="FILE", help="write the result as one HTML page")
    add("--confirm", action="store_true", default=None, help="ask before each move")
    add("--pause", type=float, metavar="SECONDS", help="wait before each move")
    add("--table", action="store_true", default=None, help="show every axis at every step")
    add("--no-check", action="store_true", default=None, help="skip the first-run check of a real bench")
    add = parser.add_argument_group("instead of a new run").add_mutually_exclusive_group().add_argument
    add("--dry-run", action="store_true", help="take one frame and show the first move; move nothing")
    add("--check", action="store_true", help="make only the first-run check")
    add("--inspect", metavar="DIR", help="show a recorded run")
    add("--resume", metavar="DIR", help="go on with a recorded run")
    add("--replay", metavar="DIR", help="give a recorded run's frames to --method, offline")
    add("--return", metavar="DIR", help="drive the bench back to where a recorded run began")


def run(args: argparse.Namespace) -> int:
    """The exit status is 0 for success, and 1 for a run that ends unaligned or a check that finds a fault."""
    given = {key: value for key, value in vars(args).items() if value is not None and value is not False}
    use = next((use for use in OPTIONS if use in given), "new")
    for key in given.keys() & set(itertools.chain(*OPTIONS.values())) - set(OPTIONS[use]):
        raise AlignError(f"--{key} does not go with --{use}".replace("_", "-"))
    if not 0 <= given.get("pause", 0) < math.inf:
        raise AlignError(f"--pause is {args.pause}; give zero or more seconds")
    require_place(args.report)
    with interruptible(), ExitStack() as stack:
        if use in ("new", "dry_run", "check"):
            return _start(use, args, stack)
        return _revisit(use, load_run(given[use]), args, stack)


def _start(use: str, args: argparse.Namespace, stack: ExitStack) -> int:
    if args.model is None and args.system is None:
        raise AlignError("give --model FILE, or for the default method just --system FILE")
    model, seed = load_model(args.model) if args.model else load_system(args.system), args.seed or 0
    system, notes = system_of(model), {"model": str(Path(args.model).resolve())} if args.model else {}
    options: dict[str, Any] = {} if args.exposures is None else {"exposures": args.exposures}
    if args.calibration is not None:
        options["calibration"] = as_record(load_run(args.calibration).replay(model, "active"))
    bench: HardwareBench | VirtualBench
    if args.bench is None:
        if args.devices:
            raise AlignError("--devices needs --bench FILE")
        notes["flaws"] = args.flaws or "rough"
        bench = VirtualBench(system, notes["flaws"], seed)
        print(f"Simulated bench: {system.name}, {notes['flaws']} flaws, seed {seed}.")
    else:
        if args.flaws:
            raise AlignError("--flaws is for a simulated bench, and does not go with --bench")
        notes["bench"] = str(Path(args.bench).resolve())
        bench = stack.enter_context(real_bench(args.bench, system, args.devices))

    table, folder = StepTable(system, bool(args.table) or use == "dry_run"), args.log
    if folder is None and args.bench and use != "dry_run":
        folder = Path("runs", f"{datetime.now():%Y-%m-%d-%H%M%S}")
    if folder is None:
        folder = stack.enter_context(tempfile.TemporaryDirectory())
    else:
        stack.enter_context(_pointing_to(folder, args.report))
    settings = (model, folder, args.method or "active", seed, args.max_frames)
    if use == "dry_run":
        with suppress(Declined):
            watch = Watch(table.show, confirm=lambda delta: _show_unsent(table, bench, delta))
            return _conclude(align_logged(bench, *settings, watch=watch, **options), system, bench, folder)
        return 0
    if use == "check":
        with suppress(_Checked):
            align_logged(
                bench,
                *settings,
                True,
                replace(_watch(args, table), on_check=_end_at_check, only_checks=True),
                notes,
            )
        return 0
    check = bool(args.bench) and not args.no_check
    if args.method in (None, "active"):
        print(PROBES.replace(". ", ".\n"))
    is_taken = Path(folder, "log.jsonl").exists()  # by another run, whose report is not wanted
    with _reporting_a_stop(folder, None if is_taken else args.report):
        result = align_logged(bench, *settings, check, _watch(args, table), notes, **options)
    return _conclude(result, system, bench, folder, args.report)


def _revisit(use: str, recorded: RecordedRun, args: argparse.Namespace, stack: ExitStack) -> int:
    table, notes = StepTable(recorded.system, use != "resume" or bool(args.table)), recorded.header["notes"]
    kind = "simulated " if recorded.simulated else ""
    print(f"A {kind}run of {recorded.method} on {recorded.system.name}, begun {recorded.header['time']}.")
    if use == "inspect":
        table.show_all(outcome := recorded.outcome())
        table.row("position", recorded.position)
        if (recorded.heading != recorded.position).any():
            table.row("was going to", recorded.heading)
        _tell(outcome, args.report)
        return 0
    if use == "replay":
        replayed = recorded.replay(model := _model(args, recorded), args.method)
        remark = f"Replayed with {replayed.attrs['method']}; nothing was moved."
        origin = f"{provenance(recorded.header)} {remark}"
        table.show_all(outcome := Outcome.of(system_of(model), replayed, recorded.steps, origin))
        print(remark)
        _tell(outcome, args.report)
        return 0

    bench: HardwareBench | VirtualBench
    if path := args.bench or notes.get("bench"):
        bench = stack.enter_context(real_bench(path, recorded.system, args.devices))
    elif "flaws" in notes:
        bench = rebuilt_bench(recorded)
    else:
        raise AlignError(f"{recorded.folder} does not name its bench; give --bench FILE")
    stack.enter_context(_pointing_to(recorded.folder, args.report))
    table.count = len(recorded.steps)
    if use == "return":
        recorded.return_to_start(bench, _watch(args, table))
        print("Every axis is back at the start.")
        return 0
    model = _model(args, recorded)
    with _reporting_a_stop(recorded.folder, args.report):
        resumed = recorded.resume(bench, model, args.max_frames, _watch(args, table))
    return _conclude(resumed, system_of(model), bench, recorded.folder, args.report)


def _model(args: argparse.Namespace, recorded: RecordedRun) -> Model | System:
    if args.system:
        return load_system(args.system)
    if path := args.model or recorded.header["notes"].get("model"):
        return load_model(path)
    if (args.method or recorded.method) in NEED_NO_MODEL:
        return recorded.system
    raise AlignError(f"{recorded.folder} does not name its model; give --model FILE")


def rebuilt_bench(recorded: RecordedRun) -> VirtualBench:
    """The simulated bench of a recorded run, put through the moves that it finished."""
    bench = VirtualBench(
        recorded.system, recorded.header["notes"]["flaws"], recorded.header["settings"]["seed"]
    )
    for event, following in itertools.pairwise(recorded.events):
        if event["event"] == "move" and following["event"] == "position" and "resumed" not in following:
            bench.move(event["delta"])
    return bench


def real_bench(path: str, system: System, devices: str | None) -> HardwareBench:
    """The bench of the options --bench and --devices."""
    return open_bench(path, system, _devices(devices))


def _devices(path: str | None) -> dict[str, Any]:
    try:
        return runpy.run_path(path) if path else {}
    except Exception as error:
        raise AlignError(f"--devices {path} failed: {type(error).__name__}: {error}") from error


def _watch(args: argparse.Namespace, table: StepTable) -> Watch:
    def confirm(delta: Array) -> bool:
        table.row("next move", delta)
        return agrees("Make this move?")

    return Watch(table.show, print, confirm if args.confirm else None, args.pause or 0.0)


class _Checked(Exception):
    """The check has passed, and nothing more was asked for."""


def _end_at_check(report: Report) -> None:
    print(report)
    if not report.faults:
        raise _Checked("only the first-run check was asked for")


def _show_unsent(table: StepTable, bench: object, delta: Array) -> bool:
    table.row("first move", delta)
    if isinstance(bench, HardwareBench):
        for axis, step in zip(bench.axes, delta, strict=True):
            target = axis.start + step * axis.scale
            print(f"{axis.name} would go from {axis.start:.7g} to {target:.7g} in its device's units.")
    print("Dry run: nothing was moved.")
    return False


def _conclude(
    result: xr.Dataset, system: System, bench: object, folder: str | Path, report: Path | None = None
) -> int:
    recorded, truth = load_run(folder), bench.state if isinstance(bench, VirtualBench) else None
    outcome = Outcome.of(system, result, recorded.steps, provenance(recorded.header), truth)
    _tell(outcome, report, says_count=True)
    return int(result.attrs["status"] != "aligned")


def _tell(outcome: Outcome, report: Path | None, says_count: bool = False) -> None:
    print(f"\n{as_text(outcome, says_count)}\n", flush=True)
    if report is not None:
        from alignlib.report.page import write_report  # Matplotlib takes a second to load

        write_report(report, outcome)
        print(f"The report is in {report}.")


@contextmanager
def _reporting_a_stop(folder: str | Path, report: Path | None) -> Iterator[None]:
    """A run that an error stops gets its report too, or else an earlier run's could pass for it."""
    try:
        yield
    except AlignError:
        if report is not None:
            with suppress(AlignError):  # the first cause is the one to tell
                print(f"The report is in {load_run(folder).report(report)}.")
        raise


@contextmanager
def _pointing_to(folder: str | Path, own_report: Path | None) -> Iterator[None]:
    try:
        yield
    finally:
        if Path(folder, "log.jsonl").exists():
            print(f"The log is in {folder}; --inspect, --resume, --replay and --return take that folder.")
        if own_report is None and (report := Path(folder, "report.html")).exists():
            print(f"The report is in {report}.")


@contextmanager
def interruptible() -> Iterator[None]:
    """Make `kill`, Ctrl-Break and a closed terminal stop the stages, as Ctrl-C does."""
    kinds = [kind for kind in OTHER_SIGNALS if signal.getsignal(kind) == signal.SIG_DFL]
    for kind in kinds:
        signal.signal(kind, signal.default_int_handler)
    try:
        with _heeding_closed_console():
            yield
    finally:
        for kind in kinds:
            signal.signal(kind, signal.SIG_DFL)


@contextmanager
def _heeding_closed_console() -> Iterator[None]:
    """Windows ends the process as soon as its handler returns, so ours waits for the stages to be stopped."""
    if not hasattr(ctypes, "windll"):
        yield
        return
    has_ended = threading.Event()

    def on_event(event: int) -> bool:
        if event < _CTRL_CLOSE_EVENT:  # Ctrl-C and Ctrl-Break reach Python as signals
            return False
        signal.raise_signal(signal.SIGINT)
        return has_ended.wait()

    handler = ctypes.WINFUNCTYPE(ctypes.c_int, ctypes.c_ulong)(on_event)  # type: ignore[attr-defined]
    ctypes.windll.kernel32.SetConsoleCtrlHandler(handler, True)
    try:
        yield
    finally:
        has_ended.set()
        ctypes.windll.kernel32.SetConsoleCtrlHandler(handler, False)
