"""The alignment loop with a log on disk."""

import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from importlib import import_module
from types import ModuleType
from typing import Any

import xarray as xr
from numpy.typing import ArrayLike

from alignlib.arrays import Array
from alignlib.control.loop import align, for_bench, require_bench
from alignlib.control.travel import as_limits
from alignlib.errors import AlignError
from alignlib.estimation.calibration import as_record
from alignlib.lab.devices import LimitError
from alignlib.lab.first_run import Report, check_bench
from alignlib.lab.hardware import HardwareBench
from alignlib.lab.logged_bench import LoggedBench, PlainBench
from alignlib.lab.run_log import Event, RunLog
from alignlib.method import Step
from alignlib.optics.system import System
from alignlib.paper.model import Model, system_of
from alignlib.report.messages import verdict_attributes
from alignlib.report.outcome import Outcome
from alignlib.result import verdict_of
from alignlib.runtime.files import PathLike, sole_writer
from alignlib.runtime.interrupts import heeding_interrupts
from alignlib.runtime.progress import is_live_notebook
from alignlib.simulation.bench import VirtualBench

PER_AXIS = ("move", "moved", "estimate", "sigma")
_FAR = 1e9  # JSON has no infinity


@dataclass(frozen=True)
class Watch:
    """How a person follows a run. `confirm(delta)` is asked before each move, and False stops the run."""

    on_step: Callable[[Step], object] | None = None
    on_check: Callable[[Report], object] | None = None
    confirm: Callable[[Array], bool] | None = None
    pause_s: float = 0.0  # before each move
    only_checks: bool = False  # `on_check` will end the run, so the check cannot be left to it


UNWATCHED = Watch()


def align_logged(
    bench: Any,
    model: Model | System,
    folder: PathLike,
    method: str = "active",
    seed: int = 0,
    max_frames: int | None = None,
    check: bool = False,
    watch: Watch = UNWATCHED,
    notes: dict[str, Any] | None = None,
    limits: ArrayLike | None = None,
    **options: Any,
) -> xr.Dataset:
    """`align` within the bench's limits, with every step in `folder` before the next begins.

    With `check`, the first-run check comes first and must find no fault. `notes` go in the log's header.
    `limits`, as for `align`, narrow the bench's own, in the check and after resuming too.
    """
    if isinstance(method, type) or options.get("terms"):
        raise AlignError("a log holds no code, so it cannot keep a method or terms of your own; use align")
    model = for_bench(model, bench)
    system = system_of(model)
    tracked, log = tracked_bench(bench, system), RunLog(folder)
    logged = LoggedBench(tracked, log, tracked.position, watch.confirm, watch.pause_s)
    settings: Event = {"method": method, "seed": seed, "max_frames": max_frames} | options
    if method == "active" and tracked.resolution.any():
        settings["resolution"] = tracked.resolution
    if limits is not None:
        settings["limits"] = as_limits(limits, system).clip(-_FAR, _FAR)
    if settings.get("calibration") is not None:
        settings["calibration"] = as_record(settings["calibration"])
    align(None, model, **settings)  # refuses bad settings before any move
    with sole_writer(log.folder):
        log.create(
            axes=system.axes,
            simulated=isinstance(bench, VirtualBench),
            settings=settings,
            check=check,
            position=tracked.position,
            notes=notes or {},
            setup=tracked.setup,
            system=system.to_json(),
        )
        return run_loop(logged, model, settings, (), check, watch)


def tracked_bench(bench: Any, system: System) -> HardwareBench | PlainBench:
    if not isinstance(bench, HardwareBench):
        require_bench(bench)
        return PlainBench(bench, system.axes)
    if tuple(axis.name for axis in bench.axes) != system.axes:
        raise AlignError(f"the bench was opened for other axes than {', '.join(system.axes)}")
    return bench


def run_loop(
    logged: LoggedBench,
    model: Model | System,
    settings: Event,
    history: tuple[Step, ...],
    check: bool,
    watch: Watch,
) -> xr.Dataset:
    log, steps, system = logged.log, list(history), system_of(model)
    origin = provenance(log.read()[0])
    view = _report().LiveView(system, history, origin) if is_live_notebook() else None
    if "limits" in settings:
        logged.limits = logged.limits.clip(*(logged.start + settings["limits"]))

    def record(step: Step) -> None:
        log_step(log, len(steps), step, logged.known)
        steps.append(step)
        for show in filter(None, (watch.on_step, view)):
            show(step)

    with recording_failure(logged), heeding_interrupts():
        if logged.purpose != "step":  # only the method's own move is left for it to complete
            logged.come_back()
        if check:
            _check(logged, model, watch, "resolution" in settings and not watch.only_checks)
        logged.purpose = "step"
        first = logged.known - sum(step.moved for step in history)
        low, high = logged.limits - first  # the loop counts from its first frame
        settings = settings | {"limits": (low.clip(-_FAR, 0), high.clip(0, _FAR))}
        log.append("loop", limits=settings["limits"], max_frames=settings.get("max_frames"))
        run = align(logged, model, history=history, on_step=record, **settings)
        logged.come_back()
        log.append("end", **verdict_attributes(verdict_of(run)))
    for watcher in watch.on_step, view:
        if finish := getattr(watcher, "finish", None):
            finish(run)
    if isinstance(logged.bench, HardwareBench):
        _keep_report(log, Outcome.of(system, run, steps, origin))
    return run


def _keep_report(log: RunLog, outcome: Outcome) -> None:
    try:
        _report().write_report(log.folder / "report.html", outcome)
    except AlignError as error:  # the run itself is done, and logged
        warnings.warn(f"the report was not written: {error}", stacklevel=1)


def provenance(header: Event) -> str:
    """A sentence on where a logged run's frames came from."""
    method, day = header["settings"]["method"], str(header["time"])[:19].replace("T", " at ")
    if method == "estimate":
        return f"An estimate from saved frames, made on {day} UTC."
    return f"A {'simulated ' * bool(header['simulated'])}run of the method {method}, begun on {day} UTC."


def _report() -> ModuleType:
    return import_module("alignlib.report.page")  # Matplotlib takes a second to load


def log_step(log: RunLog, index: int, step: Step, position: Array) -> None:
    for camera, patch in enumerate(step.patches):
        if patch is not None:
            log.save_frame(index, camera, patch.counts)
    first, *others = (
        {key: patch and getattr(patch, key) for key in ("origin", "exposures", "scatter")}
        for patch in step.patches
    )
    fields = {key: getattr(step, key) for key in ("rejected", "measurement", *PER_AXIS)}
    log.append("step", index=index, position=position, **first, other_cameras=others, **fields)


def _check(logged: LoggedBench, model: Model | System, watch: Watch, is_wary: bool) -> None:
    logged.purpose = "check"
    # By hand, the check's frames would be most of the work, and this method names the same faults as it goes.
    is_within_run = is_wary and bool(logged.bench.resolution.all())
    report = Report(is_within_run=True) if is_within_run else check_bench(logged, model)
    logged.log.append("check", faults=report.faults, untold=report.untold)
    if watch.on_check is not None:
        watch.on_check(report)
    if report.faults:
        unseen = report.faults if watch.on_check is None else ()
        raise AlignError(" ".join(["the first-run check failed, so the loop was not started.", *unseen]))


@contextmanager
def recording_failure(logged: LoggedBench) -> Iterator[None]:
    """The bench has stopped its axes by the time that an error gets here."""
    try:
        yield
    except BaseException as error:
        with suppress(AlignError):  # a full disk must not hide the first cause
            message = " ".join([str(error) or type(error).__name__, *getattr(error, "__notes__", ())])
            logged.log.append("stopped", message=message, position=logged.bench.position)
        if isinstance(error, LimitError) and logged.bench.return_on_limit:
            try:
                logged.drive_to(logged.start)
            except AlignError as second:
                logged.log.append(
                    "stopped", message=f"{error}; then {second}", position=logged.bench.position
                )
                raise LimitError(f"{error}. The return to the start failed too: {second}") from second
            raise LimitError(f"{error}. Every axis is back at the start") from error
        raise
