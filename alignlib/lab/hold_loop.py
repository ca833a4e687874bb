"""`hold`: keep an aligned bench where it is while an experiment runs."""

import itertools
import math
import time
from collections.abc import Callable
from contextlib import nullcontext, suppress
from numbers import Real

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from alignlib.arrays import Array
from alignlib.control.holding import CHANGED, FAINT, OUTLIER, TOO_FAR, UNLIKE_MODEL, Holding
from alignlib.control.loop import MAX_EXPOSURES, Bench
from alignlib.control.screening import REJECTIONS, look, rejection_verdict
from alignlib.control.travel import as_limits
from alignlib.errors import AlignError, require_type, require_whole
from alignlib.estimation.set_point import SetPoint
from alignlib.lab.hardware import HardwareBench
from alignlib.lab.hold_log import MOST_ROWS, HoldLog
from alignlib.lab.hold_steps import HoldStep, LatestSteps
from alignlib.lab.logged_bench import PlainBench
from alignlib.lab.logged_run import tracked_bench
from alignlib.method import Status, Verdict
from alignlib.optics.system import System
from alignlib.report.messages import message, sentence, verdict_attributes
from alignlib.runtime.files import PathLike, sole_writer
from alignlib.runtime.interrupts import heeding_interrupts, raise_if_interrupted
from alignlib.sensors.choice import sensors_of

HELD, DUE = "held", "alignment due"
OFF = Verdict("off set point", "The last frame shows the beam away from its set point.")
KEPT = 10_000  # frames in the result of an endless hold: a few MB
_TICK_S = 1e-6  # the least time between frames, since a coarse clock may show none

# What to say while frames are rejected for each reason. A lone outlier is no news.
WAITING = {reason: rejection_verdict(reason) for reason in REJECTIONS} | {
    UNLIKE_MODEL: Verdict(Status.MODEL_MISMATCH, "The frames are unlike the model: check the beam's path."),
    CHANGED: Verdict(
        DUE, "The frames have changed shape. If nothing is in the beam's way, a full alignment is due."
    ),
    TOO_FAR: Verdict(DUE, "An axis is over a half range from the set point, so a full alignment is due."),
    FAINT: Verdict(
        Status.NO_SPOT,
        "The frames show only a faint spot, away from the beam's place: check for a blocked beam. "
        "If that spot is the beam, restore its power or make a full alignment.",
    ),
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
    if getattr(calibration, "attrs", {}).get("reference") != "unknown":  # as in a rehearsal
        system = system.centered()
    record = None if log is None else HoldLog(log)
    with sole_writer(record.path.parent) if record else nullcontext():
        return _held(bench, system, calibration, frames, interval_s, on_step, record, limits, exposures)


def _held(
    bench: Bench,
    system: System,
    calibration: xr.Dataset,
    frames: int | None,
    interval_s: float,
    on_step: Callable[[HoldStep], None] | None,
    record: HoldLog | None,
    limits: ArrayLike | None,
    exposures: int,
) -> xr.Dataset:
    tracked, set_point = tracked_bench(bench, system), SetPoint.of(system, calibration)
    began, last = _take_up(record, tracked, set_point) if record and record.path.exists() else (None, None)
    own, given = tracked.limits, as_limits(limits, system)
    travel = np.array([np.maximum(own[0], given[0]), np.minimum(own[1], given[1])])
    policy = Holding(set_point, calibration, travel, tracked.max_step, tracked.resolution)
    if record and began is None:
        record.create(
            system=system.to_json(),
            set_point=set_point.values.tolist(),
            deadband=policy.by_axis("deadband").tolist(),
            setup=tracked.setup,
        )
    first, age_s = 1, 0.0 if began is None else max(time.time() - began, 0.0)
    if last:
        first, policy.due, policy.corrected = last[0].frame + 1, last[0].due, last[1]
        age_s = max(age_s, last[0].time_s)  # the clock may have been set back since

    steps, moves, unused, waiting = LatestSteps(system, frames or KEPT), 0, 0, "not started"
    verdict, interrupt, seen, is_home = None, None, -math.inf, False
    origin = time.monotonic() - age_s
    try:
        with heeding_interrupts():
            for frame in itertools.islice(itertools.count(first), frames):
                time.sleep(max(seen + interval_s - time.monotonic(), 0))
                before, seen = seen, time.monotonic()
                looked = look(tracked.capture, exposures, sensors_of(system), np.zeros(len(system.axes)), ())
                elapsed = getattr(bench, "frame_time_s", max(seen - before, _TICK_S))
                rejected = policy.observe(*looked, elapsed, _exposures_s(tracked, system))
                position = tracked.position.copy()
                decision = policy.decide(position)
                move = 0 * position if isinstance(decision, Verdict) else tracked.rounded(decision)
                belief = policy.by_axis("offset"), policy.by_axis("sigma")
                time_s, is_home = seen - origin, policy.is_at_set_point
                step = HoldStep(
                    frame, time_s, rejected, sentence(policy.due), *belief, position, move, is_home
                )
                steps.add(step)
                unused, waiting = unused + bool(rejected), "" if rejected == OUTLIER else rejected
                if record:
                    record.add(step, policy.corrected)
                if on_step:
                    on_step(step)
                if isinstance(decision, Verdict):
                    verdict = decision
                    break
                raise_if_interrupted()
                if move.any():
                    policy.moved(move, tracked.move(move.copy()))
                    moves += 1
    except KeyboardInterrupt as error:  # a HardwareBench has stopped its stages by now
        interrupt = error
    except Exception as error:
        if record:
            with suppress(AlignError):  # the first cause is the one to tell
                record.end("stopped", str(error))
        raise

    verdict = verdict or _verdict(policy, waiting, is_home)
    counts = f"It took {steps.count} frames, used {steps.count - unused}, and made {moves} moves."
    verdict = verdict.plus(
        counts, *set_point.scope, *(f"{note}." for note in getattr(interrupt, "__notes__", ()))
    )
    if record:
        record.end(verdict.status, message(verdict))
    if interrupt and frames is not None:
        raise interrupt
    found = {name: ("axis", policy.by_axis(name)) for name in ("deadband", "drift")}
    run = steps.as_dataset().assign(found | {"unwatched": (("combination", "axis"), set_point.unwatched)})
    return run.assign_attrs(verdict_attributes(verdict))


def check_settings(system: System, frames: int | None, interval_s: float, exposures: int) -> None:
    """Raise an AlignError for what `hold` cannot work with."""
    require_type("system", system, System, "alignlib.load_system, or model.system")
    if system.has_meter:
        raise AlignError(
            "hold cannot use a power meter, which at its peak shows no direction without probes; "
            "align and hold a system file that has only cameras"
        )
    if frames is not None:
        require_whole("frames", frames, 1, MOST_ROWS, ", or none for a hold without end")
    if not isinstance(interval_s, Real) or not 0 <= float(interval_s) <= 86_400:
        raise AlignError(f"the interval is {interval_s!r}; give a number of seconds from zero to a day")
    require_whole("exposures", exposures, 1, MAX_EXPOSURES)


def _exposures_s(bench: HardwareBench | PlainBench, system: System) -> Array:
    """Of each camera, or 1 if unknown. Automatic exposure makes a stray look as bright as the beam did."""
    if isinstance(bench, PlainBench):
        return np.ones(len(system.cameras))
    return np.array([camera.exposure_s or 1.0 for camera in bench.cameras.values()])


def _take_up(
    log: HoldLog, bench: HardwareBench | PlainBench, set_point: SetPoint
) -> tuple[float, tuple[HoldStep, Array] | None]:
    """When a logged hold began, and its last step. Positions, and so limits, still count from its start."""
    header, values = log.header(), set_point.values
    system = set_point.system.completed_by(header["system"])
    is_same = header["system"] == system and header["set_point"].shape == values.shape
    # A calibration that is replayed on another processor may differ in its last figures.
    if not (is_same and np.allclose(header["set_point"], values, atol=1e-3, equal_nan=True)):
        raise AlignError(f"{log.path} is of another system or calibration; give this hold a new folder")
    if last := log.reopen(len(set_point.system.axes)):
        heading = last[0].position + last[0].move
        # A bench with no read-back is taken to have made its last move. The frames will show if it has not.
        position = last[0].position if isinstance(bench, HardwareBench) else heading
        bench.restore(header["setup"], position, position, heading)
        bench.drive_to(bench.position)  # this moves nothing, and drops what is left of a move cut short
    return header["began"], last


def _verdict(policy: Holding, waiting: str, is_home: bool) -> Verdict:
    """Of a hold that was not cut short by a fault.

    `waiting` is why its last whole frame was rejected, and `is_home` whether it showed the set point.
    """
    if waiting:
        return WAITING.get(waiting, Verdict(Status.UNFINISHED, "The hold ended before its first frame."))
    if not is_home:
        return OFF
    policy.review()
    if policy.due:
        return Verdict(DUE, f"A full alignment is due. {sentence(policy.due)}")
    return Verdict(HELD, "The hold was following the bench when it ended.")
