"""The alignment loop with a log on disk."""

import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from typing import Any

import xarray as xr
from numpy.typing import ArrayLike

from alignlib.control.loop import align, for_bench, method_for
from alignlib.control.travel import as_limits
from alignlib.errors import AlignError
from alignlib.estimation.calibration import as_record
from alignlib.lab.devices import LimitError
from alignlib.lab.event_log import Event
from alignlib.lab.first_run import BenchCheck, check_bench
from alignlib.lab.hardware import HardwareBench
from alignlib.lab.logged_bench import LoggedBench, Watch, tracked_bench
from alignlib.lab.run_log import RunLog
from alignlib.method import Step
from alignlib.optics.system import System
from alignlib.paper.model import Model, system_of
from alignlib.report.messages import verdict_attributes
from alignlib.report.outcome import Outcome
from alignlib.report.page import LiveView, write_report
from alignlib.result import verdict_of
from alignlib.runtime.files import PathLike, sole_writer
from alignlib.runtime.interrupts import heeding_interrupts
from alignlib.runtime.progress import is_live_notebook
from alignlib.simulation.bench import VirtualBench

UNWATCHED = Watch()
_FAR = 1e9  # JSON has no infinity


def align_logged(
    bench: Any,
    model: Model | System,
    folder: PathLike,
    method: str = "active",
    seed: int = 0,
    max_frames: int | None = None,
    check: bool = False,
    watch: Watch = UNWATCHED,
    notes: Event | None = None,
    limits: ArrayLike | None = None,
    **options: Any,
) -> xr.Dataset:
    """`align` within the bench's limits, with every step in `folder` before the next begins.

    With `check`, the first-run check comes first and must find no fault. `notes` go in the log's header.
    `limits`, as for `align`, narrow the bench's own, in the check and after resuming too.
    """
    if isinstance(method, type) or options.get("terms") or options.get("update"):
        raise AlignError("a log holds no code, so it cannot keep your own method, terms or filter; use align")
    model, method = for_bench(model, bench), method_for(model, method)
    system = system_of(model)
    tracked, log = tracked_bench(bench, system), RunLog(folder)
    logged = LoggedBench(tracked, log, watch, tracked.position.copy(), tracked.position.copy())
    settings: Event = {"method": method, "seed": seed, "max_frames": max_frames} | options
    if method == "active" and tracked.resolution.any():
        settings["resolution"] = tracked.resolution
    if limits is not None:
        settings["limits"] = as_limits(limits, system).clip(-_FAR, _FAR)
    if settings.get("calibration") is not None:
        settings["calibration"] = as_record(settings["calibration"])
    align(None, model, **settings)  # refuses bad settings before any move
    with sole_writer(log.folder):
        log.begin(
            system,
            settings,
            simulated=isinstance(bench, VirtualBench),
            check=check,
            position=logged.start,
            notes=notes or {},
            setup=tracked.setup,
        )
        return run_loop(logged, model, settings, (), check)


def run_loop(
    logged: LoggedBench, model: Model | System, settings: Event, history: Sequence[Step], check: bool
) -> xr.Dataset:
    """Go on from the steps in `history`. `settings` are `align`'s, with limits that count from the start."""
    log, steps, system = logged.log, list(history), system_of(model)
    origin = [log.origin()]
    watchers = [logged.watch.on_step] if logged.watch.on_step else []
    if is_live_notebook():
        watchers.append(LiveView(system, history, origin))
    if "limits" in settings:
        logged.limits = logged.limits.clip(*(logged.start + settings["limits"]))

    def record(step: Step) -> None:
        log.add_step(len(steps), step, logged.known)
        steps.append(step)
        for watcher in watchers:
            watcher(step)

    with recording_failure(logged):
        if logged.astray_by != "step":  # only the method's own move is left for it to complete
            logged.come_back()
        if check:
            _check(logged, model, settings)
        logged.purpose = "step"
        first = logged.known - sum(step.moved for step in history)
        low, high = logged.limits - first  # the loop counts from its first frame
        settings = settings | {"limits": (low.clip(-_FAR, 0), high.clip(0, _FAR))}
        log.append("loop", limits=settings["limits"], max_frames=settings.get("max_frames"))
        run = align(logged, model, history=history, on_step=record, **settings)
        logged.come_back()
        log.append("end", **verdict_attributes(verdict_of(run)))
    for watcher in watchers:
        if hasattr(watcher, "finish"):  # a plain function has none
            watcher.finish(run)
    if isinstance(logged.bench, HardwareBench):
        _keep_report(log, Outcome.of(system, run, steps, origin))
    return run


def _keep_report(log: RunLog, outcome: Outcome) -> None:
    try:
        write_report(log.report_path, outcome)
    except AlignError as error:  # the run itself is done, and logged
        warnings.warn(f"the report was not written: {error}", stacklevel=1)


def _check(logged: LoggedBench, model: Model | System, settings: Event) -> None:
    logged.purpose, watch = "check", logged.watch
    # By hand, the check's frames would be most of the work, and this method names the same faults as it goes.
    is_left_to_run = "resolution" in settings and logged.bench.resolution.all() and not watch.only_checks
    found = BenchCheck(is_left_to_run=True) if is_left_to_run else check_bench(logged, model)
    logged.log.append("check", faults=found.faults, untold=found.untold)
    if watch.on_check:
        watch.on_check(found)
    if found.faults:
        unseen = () if watch.on_check else found.faults
        raise AlignError(" ".join(["the first-run check failed, so the loop was not started.", *unseen]))
    if watch.only_checks:
        raise EndedAsAsked("only the first-run check was asked for")


class EndedAsAsked(Exception):
    """A run was to go only this far: to its first-run check, or to its first move."""


@contextmanager
def recording_failure(logged: LoggedBench) -> Iterator[None]:
    """Log an error or an interrupt. The bench has stopped its axes by the time that one gets here."""

    def record(message: str) -> None:
        with suppress(AlignError):  # a full disk must not hide the first cause
            logged.log.append("stopped", message=message, position=logged.position)

    try:
        with heeding_interrupts():
            yield
    except BaseException as error:
        record(" ".join([str(error) or type(error).__name__, *getattr(error, "__notes__", ())]))
        if isinstance(error, LimitError) and logged.bench.return_on_limit:
            try:
                logged.drive_to(logged.start)
            except AlignError as second:
                record(f"{error}; then {second}")
                raise LimitError(f"{error}. The return to the start failed too: {second}") from second
            raise LimitError(f"{error}. Every axis is back at the start") from error
        raise
