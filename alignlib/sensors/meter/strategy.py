"""The policies of a run with a power meter. The last one follows the run's phases."""

from collections.abc import Iterator

import numpy as np

from alignlib.arrays import Array, rounded_to
from alignlib.control.run import Strategy, refuse_if_blind
from alignlib.sensors.meter.climb import climb, regain, turn_knobs
from alignlib.sensors.meter.dark import are_decibels
from alignlib.sensors.meter.first_light import find_light
from alignlib.sensors.meter.record import FEWEST_DARK
from alignlib.sensors.meter.run import PowerRun
from alignlib.sensors.meter.saved import assess_powers
from alignlib.sensors.meter.tryout import try_meter, try_stages
from alignlib.sensors.meter.verdict import DECIBELS, NO_LIGHT, focus_findings, with_expectation
from alignlib.verdict import Finding, Status, Verdict

_FOR_CLIMB = 20  # readings that a climb needs


def read_again(run: PowerRun, frames_left: int) -> Array | None:
    """After a rejected stop. Cameras that are still at work deal with their own saturation."""
    is_meters_turn = run.phases is not None or run.rejected != "saturated"
    return run.stay if run.rejected and frames_left and is_meters_turn else None


def refuse_decibels(run: PowerRun, frames_left: int) -> Array | Verdict | None:
    """A few more readings tell them from the noise of a zeroed meter."""
    record = run.record
    if not are_decibels(record.settled, record.has_light and not record.measured_dark):
        return None
    return run.stay if frames_left and len(record.settled) < FEWEST_DARK else DECIBELS


def follow_phases(run: PowerRun, frames_left: int) -> Array | Verdict:
    run.phases, run.frames_left, powers = run.phases or _phases(run), frames_left, run.record.settled
    decision = next(run.phases) if frames_left and len(powers) else run.verdict()
    if not isinstance(decision, Verdict):
        return rounded_to(decision, run.resolution)
    if run.record.may_be_dark:
        return NO_LIGHT
    if not run.record.has_light:
        return decision
    verdict = with_expectation(run.system.views[-1], decision, powers[-1])
    return verdict.plus(Finding("first and last", first=powers[0], last=powers[-1]))


def _phases(run: PowerRun) -> Iterator[Array | Verdict]:
    """It has no end, since a run may be resumed after any verdict."""
    record = run.record
    record.has_light = is_lit = (yield from try_stages(run)) and (yield from try_meter(run))
    while True:
        if not record.has_light:  # then the dark's noise passed for creep, a late meter or flicker
            run.creeps, run.lag, record.scatter = bool(run.system.step_asymmetry), 0, 0.0
        if not is_lit:
            yield from find_light(run)
        if run.creeps:  # these short moves keep the light, and show how the steps differ
            yield from turn_knobs(run, np.inf)
        while (verdict := (yield from climb(run))).cause == Status.ALIGNED:
            yield verdict
        yield from regain(run)
        is_lit = record.is_lit()
        if is_lit:
            if run.has_failed or run.frames_left < _FOR_CLIMB or verdict.cause == Status.TRAVEL_LIMIT:
                yield verdict
            # The meter may be late after all, or a noisy dark level may have passed for light.
            is_lit = yield from try_meter(run)
            record.has_light = is_lit or record.measured_dark is not None
        run.has_failed = verdict.is_fault and record.has_light


BY_POWER = Strategy(
    PowerRun,
    [refuse_if_blind, follow_phases],
    default_frames=80,
    assess=assess_powers,
    caveats=focus_findings,
    guards=[read_again, refuse_decibels],
    kept_frames=_FOR_CLIMB,
    most_saved=2000,
)
