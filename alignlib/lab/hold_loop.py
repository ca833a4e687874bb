"""`hold`: keep an aligned bench where it is while an experiment runs."""

import itertools
import math
import time
from collections.abc import Callable
from contextlib import ExitStack, suppress
from numbers import Real

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from alignlib.control.controller import BY_FRAMES, strategy_of
from alignlib.control.holding import CHANGED, FAINT, OUTLIER, TOO_FAR, UNLIKE_MODEL, Holding
from alignlib.control.loop import MAX_EXPOSURES, Bench
from alignlib.control.screening import REJECTIONS, look, rejection_verdict
from alignlib.control.travel import as_limits
from alignlib.errors import AlignError, require_type, require_whole
from alignlib.estimation.set_point import SetPoint
from alignlib.lab.event_log import Event
from alignlib.lab.hardware import HardwareBench
from alignlib.lab.hold_log import MOST_ROWS, HoldLog, HoldStep, LatestSteps
from alignlib.lab.logged_bench import TrackedBench, tracked_bench
from alignlib.lab.run_log import by_axis
from alignlib.optics.system import System
from alignlib.report.messages import sentence, verdict_attributes
from alignlib.runtime.files import PathLike, sole_writer
from alignlib.runtime.interrupts import heeding_interrupts, raise_if_interrupted
from alignlib.sensors.choice import sensors_of
from alignlib.simulation.drifting import DriftingBench
from alignlib.verdict import Finding, Status, Verdict

KEPT = 10_000  # frames in the result of an endless hold: a few MB
_TICK_S = 1e-6  # the least time between frames, since a coarse clock may show none

# The verdict while frames are rejected for each reason. A lone outlier is no news.
WAITING = {reason: rejection_verdict(reason) for reason in REJECTIONS} | {
    UNLIKE_MODEL: Status.MODEL_MISMATCH.because("held frames unlike model"),
    CHANGED: Status.ALIGNMENT_DUE.because("held frames changed"),
    TOO_FAR: Status.ALIGNMENT_DUE.because("far from set point"),
    FAINT: Status.NO_SPOT.because("only a stray"),
}


def hold(
    bench: Bench,
    system: System,
    calibration: xr.Dataset,
    frames: int | None = None,
    interval_s: float = 0,
    on_step: Callable[[HoldStep], None] | None = None,
    log: PathLike | None = None,
    limits: ArrayLike | None = None,
    exposures: int = 1,
) -> xr.Dataset:
    """Keep `bench` where the run `calibration` left it. `attrs["status"]` is "held" or says why not.

    It takes `frames` frames, one every `interval_s` seconds at most, and returns a row for each. If `frames`
    is None it runs until Ctrl-C, and returns the last 10,000. `on_step` gets each frame's `HoldStep`, before
    its move. The folder `log` keeps every step, and a hold that finds a log there goes on with it.
    `limits` and `exposures` are as for `align`.
    """
    check_settings(system, frames, interval_s, exposures)
    tracked = tracked_bench(bench, system)
    require_type("calibration", calibration, xr.Dataset, "alignlib.align, or load_run(folder).replay")
    if calibration.attrs.get("reference") != "unknown":  # as in a rehearsal
        system = system.centered()
    set_point = SetPoint(system, calibration)
    record = None if log is None else HoldLog(log)
    with ExitStack() as stack:
        last: Event = {"frame": 0, "time_s": 0.0, "due": "", "corrected": 0 * system.half_ranges}
        if record:
            stack.enter_context(sole_writer(record.folder))
            if record.path.exists():
                last |= _take_up(record, tracked, set_point)
        travel = tracked.limits.clip(*as_limits(limits, system))
        policy = Holding(set_point, calibration, travel, tracked.max_step, tracked.resolution)
        policy.due, policy.corrected = last["due"], last["corrected"]
        if record and not record.path.exists():
            record.create(
                began=time.time(),
                system=system.to_json(),
                set_point=set_point.values,
                deadband=policy.by_axis("deadband"),
                setup=tracked.setup,
            )

        steps, step = LatestSteps(system, frames or KEPT), None
        verdict, interrupt, moves, used = None, None, 0, 0
        began, seen = time.monotonic() - last["time_s"], -math.inf
        try:
            with heeding_interrupts():
                for frame in itertools.islice(itertools.count(last["frame"] + 1), frames):
                    time.sleep(max(seen + interval_s - time.monotonic(), 0))
                    before, seen = seen, time.monotonic()
                    elapsed_s = bench.frame_time_s if isinstance(bench, DriftingBench) else seen - before
                    step, verdict = _next_step(tracked, policy, exposures, frame, seen - began, elapsed_s)
                    steps.add(step)
                    used += not step.rejected
                    if record:
                        record.add_step(step, policy.corrected)
                    if on_step:
                        on_step(step)
                    if verdict:
                        break
                    raise_if_interrupted()
                    if step.move.any():
                        policy.moved(step.move, tracked.move(step.move.copy()))
                        moves += 1
        except KeyboardInterrupt as error:  # a HardwareBench has stopped its stages by now
            interrupt = error
        except Exception as error:
            if record:
                with suppress(AlignError):  # the first cause is the one to tell
                    record.append("end", status=Status.STOPPED, message=str(error))
            raise

        notes = (f"{note}." for note in getattr(interrupt, "__notes__", ()))
        counts = Finding("hold counts", frames=steps.count, used=used, moves=moves)
        ending = verdict_attributes(
            (verdict or _verdict(policy, step)).plus(counts, *set_point.scope, *notes)
        )
        if record:
            record.append("end", **ending)
    if interrupt and frames is not None:
        raise interrupt
    found = {name: ("axis", policy.by_axis(name)) for name in ("deadband", "drift")}
    run = steps.as_dataset().assign(found | {"unwatched": (("combination", "axis"), set_point.unwatched)})
    return run.assign_attrs(ending)


def check_settings(system: System, frames: int | None, interval_s: float, exposures: int) -> None:
    """Raise an AlignError for what `hold` cannot work with."""
    require_type("system", system, System, "alignlib.load_system, or model.system")
    if strategy_of(system) is not BY_FRAMES:
        raise AlignError(
            "hold cannot use a power meter, which at its peak shows no direction without probes; "
            "align and hold a system file that has only cameras"
        )
    if frames is not None:
        require_whole("frames", frames, 1, MOST_ROWS, ", or none for a hold without end")
    if not isinstance(interval_s, Real) or not 0 <= float(interval_s) <= 86_400:
        raise AlignError(f"the interval is {interval_s!r}; give a number of seconds from zero to a day")
    require_whole("exposures", exposures, 1, MAX_EXPOSURES)


def _next_step(
    bench: TrackedBench, policy: Holding, exposures: int, frame: int, time_s: float, elapsed_s: float
) -> tuple[HoldStep, Verdict | None]:
    """Take a frame and choose the move that follows it, or give the verdict with which the hold must end."""
    system = policy.set_point.system
    patches, rejected = look(bench.capture, exposures, sensors_of(system), 0 * system.half_ranges, ())
    # Automatic exposure makes a stray look as bright as the beam did.
    exposures_s = np.array([camera.exposure_s or 1.0 for camera in bench.cameras.values()] or 1.0)
    rejected = policy.observe(patches, rejected, max(elapsed_s, _TICK_S), exposures_s)
    position = bench.position.copy()
    decision = policy.decide(position)
    move, verdict = (0 * position, decision) if isinstance(decision, Verdict) else (decision, None)
    belief = policy.by_axis("offset"), policy.by_axis("sigma")
    due, move = sentence(policy.due), bench.rounded(move)
    return HoldStep(frame, time_s, rejected, due, *belief, position, move, policy.is_at_set_point), verdict


def _take_up(log: HoldLog, bench: TrackedBench, set_point: SetPoint) -> Event:
    """A logged hold's last frame, with its age now as `time_s`. Positions still count from its start."""
    header, values = next(log.read()), set_point.values
    with log.naming_trouble():
        system, logged = System.from_json(header["system"]), np.array(header["set_point"], float)
        is_same = system == set_point.system.completed_by(system) and logged.shape == values.shape
        # A calibration that is replayed on another processor may differ in its last figures.
        if not (is_same and np.allclose(logged, values, atol=1e-3, equal_nan=True)):
            raise AlignError(f"{log.path} is of another system or calibration; give this hold a new folder")
        age_s, setup = max(time.time() - header["began"], 0.0), dict(header["setup"])
        frames = [event for event in log.reopen() if event["event"] == "frame"]
        if not frames:
            return {"time_s": age_s}
        last = frames[-1]
        position, move, corrected = (by_axis(last[key], system) for key in ("position", "move", "corrected"))
        age_s = max(age_s, last["time_s"])  # the clock may have been set back since
        last = {"frame": int(last["frame"]), "time_s": age_s, "due": last["due"], "corrected": corrected}
    # A bench with no read-back is taken to have made its last move. The frames will show if it has not.
    seen_at = position if isinstance(bench, HardwareBench) else position + move
    bench.restore(setup, seen_at, seen_at, position + move)
    bench.drive_to(bench.position)  # this moves nothing, and drops what is left of a move cut short
    return last


def _verdict(policy: Holding, last: HoldStep | None) -> Verdict:
    """Of a hold that no fault cut short, from its `last` whole step."""
    if last is None:
        return Status.UNFINISHED.because("hold has no frame")
    if last.rejected and last.rejected != OUTLIER:
        return WAITING[last.rejected]
    if not last.is_at_set_point:
        return Status.OFF_SET_POINT.because("away from set point")
    policy.review()
    if policy.due:
        return Status.ALIGNMENT_DUE.because("full alignment due").plus(policy.due)
    return Status.HELD.because("hold was following")
