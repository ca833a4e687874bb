"""The alignment loop with a log on disk."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from typing import Any

import xarray as xr
from numpy.typing import ArrayLike

from alignlib.arrays import Array
from alignlib.errors import AlignError
from alignlib.estimation.calibration import as_record
from alignlib.files import PathLike
from alignlib.lab.devices import LimitError
from alignlib.lab.first_run import Report, check_bench
from alignlib.lab.hardware import HardwareBench
from alignlib.lab.logged_bench import LoggedBench, PlainBench
from alignlib.lab.run_log import Event, RunLog
from alignlib.loop import align, as_limits, require_bench
from alignlib.method import Step
from alignlib.model import Model, system_of
from alignlib.optics.system import System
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
    system = system_of(model)
    tracked, log = tracked_bench(bench, system), RunLog(folder)
    logged = LoggedBench(tracked, log, tracked.position, watch.confirm, watch.pause_s)
    settings: Event = {"method": method, "seed": seed, "max_frames": max_frames} | options
    if limits is not None:
        settings["limits"] = as_limits(limits, system).clip(-_FAR, _FAR)
    if settings.get("calibration") is not None:
        settings["calibration"] = as_record(settings["calibration"])
    align(None, model, **settings)  # refuses bad settings before any move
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
    log, count = logged.log, len(history)
    if "limits" in settings:
        logged.limits = logged.limits.clip(*(logged.start + settings["limits"]))

    def record(step: Step) -> None:
        nonlocal count
        log_step(log, count, step, logged.known)
        count += 1
        if watch.on_step is not None:
            watch.on_step(step)

    with recording_failure(logged):
        if logged.purpose != "step":  # only the method's own move is left for it to complete
            logged.come_back()
        if check:
            _check(logged, model, watch)
        logged.purpose = "step"
        first = logged.known - sum(step.moved for step in history)
        low, high = logged.limits - first  # the loop counts from its first frame
        settings = settings | {"limits": (low.clip(-_FAR, 0), high.clip(0, _FAR))}
        log.append("loop", limits=settings["limits"], max_frames=settings.get("max_frames"))
        run = align(logged, model, history=history, on_step=record, **settings)
        logged.come_back()
        log.append("end", status=run.attrs["status"], message=run.attrs["message"])
    return run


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


def _check(logged: LoggedBench, model: Model | System, watch: Watch) -> None:
    logged.purpose = "check"
    report = check_bench(logged, model)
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
