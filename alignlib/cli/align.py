"""`alignlib align`: run the loop on a real or a virtual bench, or work with a recorded run."""

from argparse import Namespace
from collections.abc import Callable, Sequence
from contextlib import ExitStack, suppress
from datetime import datetime
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import xarray as xr

from alignlib.arrays import Array
from alignlib.cli.bench import interruptible, real_bench, rebuilt_bench
from alignlib.control.loop import NEED_NO_MODEL
from alignlib.errors import AlignError
from alignlib.formats.system_file import load_system
from alignlib.lab.drivers.manual import agrees
from alignlib.lab.logged_run import EndedAsAsked, Watch, align_logged
from alignlib.lab.recorded_run import RecordedRun, load_run
from alignlib.lab.run_log import RunLog
from alignlib.method import Step
from alignlib.optics.system import System
from alignlib.paper.model import Model, load_model, system_of
from alignlib.report.outcome import Outcome
from alignlib.report.page import write_report
from alignlib.report.text import macros, render, tell
from alignlib.simulation.bench import VirtualBench
from alignlib.verdict import Finding

_WORDS = macros("progress.txt")


def run(args: Namespace) -> int:
    """The exit status is 0 for success, and 1 for a run that ends unaligned or a check that finds a fault."""
    folder = args.inspect or args.replay or args.resume or vars(args)["return"]
    with interruptible() as stack, suppress(EndedAsAsked):
        if not folder:
            return _start(args, stack)
        recorded = load_run(folder)
        print(_WORDS.recorded_run(recorded))
        if args.inspect or args.replay:
            _show(args, recorded)
        else:
            return _go_on(args, recorded, stack)
    return 0


class _Printer:
    """Prints each step, in a short line or in a table with a column for each axis, and keeps it."""

    def __init__(self, system: System, is_full: bool, steps: Sequence[Step] = ()) -> None:
        self.system, self.steps, self._is_full = system, list(steps), is_full
        self._heading = _WORDS.table_heading(system) + "\n"

    def __call__(self, step: Step, is_withheld: bool = False) -> None:
        self.steps.append(step)
        if self._is_full:
            self._print_rows(_WORDS.full_step(self.system, len(self.steps), step, is_withheld))
        else:
            print(_WORDS.brief_step(self.system, len(self.steps), step))

    def row(self, label: str, values: Array) -> None:
        self._print_rows(_WORDS.row(self.system, label, values))

    def _print_rows(self, rows: str) -> None:
        print(self._heading + rows)
        self._heading = ""


def _start(args: Namespace, stack: ExitStack) -> int:
    model, seed = _model(args), args.seed or 0
    system = system_of(model)
    notes = {key: str(Path(vars(args)[key]).resolve()) for key in ("model", "bench") if vars(args)[key]}
    options: dict[str, Any] = {} if args.exposures is None else {"exposures": args.exposures}
    if args.calibration:
        options["calibration"] = load_run(args.calibration).replay(model, "active")
    bench: Any = real_bench(args, system, stack)
    if bench is None:
        system.require_optics("a simulated bench, in the absence of --bench,")
        notes["flaws"] = args.flaws or "rough"
        bench = VirtualBench(system, notes["flaws"], seed)
        tell("simulated bench", name=system.name, flaws=notes["flaws"], seed=seed)
    is_real_run = bool(args.bench) and not args.dry_run
    folder = args.log or (is_real_run and f"runs/{datetime.now():%Y-%m-%d-%H%M%S}")
    log = RunLog(folder or stack.enter_context(TemporaryDirectory()))
    if folder:
        stack.callback(_point_to, log, args.report)
    if log.path.exists():  # refused here, so that no report is made of the run that is there
        log.require_new()
    method, check = args.method or "active", args.check or (is_real_run and not args.no_check)
    if method == "active" and not (args.dry_run or args.check):
        print(_WORDS.warning_of_probes())
    printer = _Printer(system, args.table or args.dry_run)
    begin = partial(
        align_logged, bench, model, log.folder, method, seed, args.max_frames, check, notes=notes, **options
    )
    return _follow(args, begin, bench, log, printer)


def _go_on(args: Namespace, recorded: RecordedRun, stack: ExitStack) -> int:
    args.bench = args.bench or recorded.notes.get("bench")
    bench, log = real_bench(args, recorded.system, stack) or rebuilt_bench(recorded), recorded.log
    stack.callback(_point_to, log, args.report)
    if args.resume:
        model = _model(args, recorded)
        printer = _Printer(system_of(model), args.table, recorded.steps)
        return _follow(args, partial(recorded.resume, bench, model, args.max_frames), bench, log, printer)
    recorded.return_to_start(bench, _watch(args, _Printer(recorded.system, True), bench))
    tell("back at start")
    return 0


def _follow(
    args: Namespace, align: Callable[..., xr.Dataset], bench: Any, log: RunLog, printer: _Printer
) -> int:
    try:
        result = align(watch=_watch(args, printer, bench))
    except AlignError:
        if args.report:  # or else an earlier run's report could pass for this one's
            with suppress(AlignError):  # the first cause is the one to tell
                tell("report is in", path=load_run(log.folder).report(args.report))
        raise
    outcome = Outcome.of(printer.system, result, printer.steps, [log.origin()])
    if not args.bench:
        outcome.truth = bench.state
    _conclude(args, outcome, says_count=True)
    return int(outcome.verdict.status not in ("aligned", "taught"))


def _show(args: Namespace, recorded: RecordedRun) -> None:
    if args.inspect:
        outcome = recorded.outcome()
    else:
        model = _model(args, recorded)
        replayed = recorded.replay(model, args.method)
        origin = recorded.origin, Finding("replayed", method=replayed.attrs["method"])
        outcome = Outcome.of(system_of(model), replayed, recorded.steps, origin)
    printer = _Printer(recorded.system, True)
    for step in outcome.steps:
        printer(step, is_withheld=bool(outcome.fault))
    if args.replay:
        tell(**vars(outcome.origin[-1]))
    else:
        printer.row("position", recorded.position)
        if (recorded.heading != recorded.position).any():
            printer.row("was going to", recorded.heading)
    _conclude(args, outcome)


def _model(args: Namespace, recorded: RecordedRun | None = None) -> Model | System:
    if args.system:
        return load_system(args.system)
    path = args.model or (recorded and recorded.notes.get("model"))
    if path:
        return load_model(path)
    if recorded and (args.method or recorded.method) in NEED_NO_MODEL:
        return recorded.system
    raise AlignError("give --model FILE, or for the default method just --system FILE")


def _watch(args: Namespace, printer: _Printer, bench: Any) -> Watch:
    def confirm(delta: Array) -> bool:
        if args.dry_run:
            printer.row("first move", delta)
            print(_WORDS.dry_run(bench.axes if args.bench else (), delta))
            raise EndedAsAsked
        printer.row("next move", delta)
        return agrees("Make this move?")

    return Watch(
        printer, print, confirm if args.confirm or args.dry_run else None, args.pause or 0.0, args.check
    )


def _conclude(args: Namespace, outcome: Outcome, says_count: bool = False) -> None:
    print(f"\n{render('summary.txt', outcome=outcome, says_count=says_count)}\n")
    if args.report:
        write_report(args.report, outcome)
        tell("report is in", path=args.report)


def _point_to(log: RunLog, own_report: Path | None) -> None:
    if log.path.exists():
        tell("run log is in", folder=log.folder)
    if log.report_path.exists() and not own_report:
        tell("report is in", path=log.report_path)
