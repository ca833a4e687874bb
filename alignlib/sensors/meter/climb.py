"""The phases that raise the power: by the model, and without it if that fails."""

import numpy as np

from alignlib.arrays import Array
from alignlib.sensors.meter.fit import PowerFit
from alignlib.sensors.meter.probes import Climb
from alignlib.sensors.meter.record import CHANGED, DIM, STEADY
from alignlib.sensors.meter.run import Phase, PowerRun
from alignlib.sensors.meter.verdict import POWER_MISMATCH
from alignlib.verdict import Status, Verdict

# Moves of one axis, in widths of the peak. Steps may be a tenth off, and the light bears one width.
_KNOB_STEP, _LONGEST_CREEPING, _LONGEST_PROBE, _LONGEST_HOME = 0.5, 3.0, 4.0, 8.0
_OFF_PEAK = 2.5  # widths. Light falls to a twentieth there, and a dark level stays as it is
_GOOD_LOSS = 0.015  # of the light. A lower expected loss is not worth another probe
_MOST_HOMINGS, _MOST_MISFITS = 3, 3  # in one climb; the misfits are readings in a row
_MOST_MISSES = 3  # probes in one climb that lose most of the light


def climb(run: PowerRun) -> Phase[Verdict]:
    """By the model, until it vouches for the peak, or fails."""
    record, homings, misfits, misses = run.record, 0, 0, 0
    run.refit()
    while run.power and misfits < _MOST_MISFITS and misses < _MOST_MISSES:
        before = len(record.powers) - 1
        move, is_home = _next_move(run, run.power, homings)
        yield from run.read(move)
        if not record.is_lit() or record.last_share(before) < DIM:
            misses += record.measured_dark is None  # at first light's edge, a miss is no surprise
            yield from run.go_to(record.places[before])
            if not record.agree(record.powers[before], record.powers[-1], 2 * CHANGED):
                run.creeps = True
                break
        elif is_home:
            if record.may_be_dark:
                yield from run.read(_OFF_PEAK * run.peak.widths[0])
                yield from run.go_to(record.places[-2 - run.lag])
            homings, verdict = homings + 1, run.verdict()
            if verdict.cause == Status.ALIGNED or homings >= _MOST_HOMINGS or record.may_be_dark:
                return verdict
        may_be_noise = run.power.flicker > STEADY or not run.power.is_sound or (is_home and homings > 1)
        if may_be_noise and record.is_lit() and not record.scatter:
            yield from run.listen()
        misfits = 0 if run.power.is_sound else misfits + 1
    return POWER_MISMATCH


def _next_move(run: PowerRun, power: PowerFit, homings: int) -> tuple[Array, bool]:
    """A probe or the move to the peak, and whether it is the latter."""
    climb, spare = Climb(power, run.past_backlash), power.places - power.fewest_places
    if run.frames_left <= 1 + run.lag:
        return climb.home(), True
    is_overdue = spare >= len(run.peak.widths) * (homings + 1)
    if spare < homings or not (climb.gain() < _GOOD_LOSS or is_overdue):
        longest = _LONGEST_CREEPING if run.creeps else _LONGEST_PROBE
        return climb.probe(run.rng, longest * run.peak.axis_widths), False
    move, longest = climb.home(), _LONGEST_CREEPING if run.creeps else _LONGEST_HOME
    excess = float(abs(move / run.peak.axis_widths).max()) / longest
    return move / max(excess, 1), excess <= 1


def regain(run: PowerRun) -> Phase[None]:
    """Get back at least the light of the start, without the model."""
    record = run.record
    if not run.creeps and not record.is_as_bright(record.brightest):
        run.since = run.power = None
        yield from run.go_to(record.places[record.brightest])
    for _ in range(2):
        if record.is_lit() and not record.is_as_bright(0):
            run.since = run.power = None
            yield from turn_knobs(run, 1.0)


def turn_knobs(run: PowerRun, enough: float) -> Phase[None]:
    """Turn each axis while the power rises, until that is `enough` times the start's."""
    record, widths = run.record, run.peak.axis_widths
    least = STEADY + record.scatter  # change that is believed
    for step in _KNOB_STEP * np.diag(widths)[widths < run.system.half_ranges]:
        if record.last_share(0) >= enough:
            return
        before = len(record.powers) - 1
        yield from run.read(step)
        if record.last_share(before) < 1 + least:  # the way up may be backward
            step = -step
            yield from run.read(2 * step)
        while record.last_share(before) > 1 + least and record.last_share(0) < enough:
            before = len(record.powers) - 1
            yield from run.read(step)
        if record.last_share(before) < 1 - least:
            yield from run.read(-step)
