"""The first phases of a run: neither the meter nor the stages are trusted until they are tried."""

import numpy as np

from alignlib.sensors.meter.climb import turn_knobs
from alignlib.sensors.meter.record import CHANGED, DIM, STEADY
from alignlib.sensors.meter.run import Phase, PowerRun

_FIRST_PROBES = (1.0, -2.0, 4.0)  # in widths of the peak. One may go straight across the top, or fall short
_GROWTH = 4.0  # of the overshoot that is tried. Uneven steps that the last one hid then still keep the light
_MOST_LAG = 3  # readings that a meter may need to settle


def try_stages(run: PowerRun) -> Phase[bool]:
    """Take up the backlash, by going back and forth further each time. Returns False in a noisy dark.

    Backlash changes the power only the first time, and uneven steps do so every time.
    """
    record, loop = run.record, run.gentle
    slips = STEADY + 4 * float(np.linalg.norm(run.system.move_noise / run.peak.axis_widths))
    yield from run.read(run.stay, loop)
    while (loop < run.past_backlash).any():
        loop = np.minimum(_GROWTH * loop, run.full)
        yield from run.read(run.stay, loop)
        if not record.has_settled(slips):
            if (yield from run.listen()) is None:
                return False
            if record.has_moved:
                return True
            yield from run.read(run.stay, loop / 2)
            run.creeps = not record.has_settled(slips)
    if run.creeps:
        yield from turn_knobs(run, 1 / 2)
    return True


def try_meter(run: PowerRun) -> Phase[bool]:
    """Probe until the reading changes, and read until it has settled. Returns whether it is of light."""
    record, first = run.record, len(run.record.powers) - 1
    run.lag = 0
    for size in _FIRST_PROBES:
        before = record.powers[-1]
        yield from run.read(size * run.peak.widths[0])
        if not record.has_settled(CHANGED):
            break
    else:
        return False
    changed = len(record.powers) - 1
    lag = yield from run.listen()
    is_undone = not record.has_moved and record.agree(before, record.powers[-1], CHANGED / 3)
    if lag is None or lag > _MOST_LAG or is_undone:
        return False  # the change was only noise
    run.lag, run.since = lag, changed + lag if lag else first
    record.powers[changed : changed + lag] = [np.nan] * lag
    if record.last_share(first) < DIM:
        yield from run.go_to(record.places[first])
    return True
