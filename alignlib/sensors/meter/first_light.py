"""The search for first light: each stop is where light is most likely, given that none was found before."""

from collections.abc import Iterator

import numpy as np

from alignlib.arrays import Array
from alignlib.optics.coupling import Peak
from alignlib.sensors.meter.dark import Dark
from alignlib.sensors.meter.record import CHANGED
from alignlib.sensors.meter.run import Phase, PowerRun

_GUESSES = 600  # places where the peak may be
_REACH = 2.8  # in widths of the peak. The power there is 2% of the best, which any meter shows
_MOST_LEFT = 0.02  # of the guesses. With fewer left, the search starts again on a finer mesh
_FINER = 0.75


def find_light(run: PowerRun) -> Phase[None]:
    """Until the meter shows light. Light that was seen and lost is near its place."""
    record, run.since, run.power = run.record, None, None
    places = _search_places(run)
    while True:
        if not record.has_light and record.stands_out(record.brightest):  # the start was lit after all
            record.has_light = True
            places = _search_places(run)
        yield from run.go_to(next(places))
        if not record.has_light and record.stands_out(-1):
            record.measured_dark = Dark.measured(record.settled)
        elif not (record.has_light and record.is_lit()):
            continue
        if (yield from _confirm_light(run)):
            record.has_light = True
            return


def _search_places(run: PowerRun) -> Iterator[Array]:
    record, center, spread = run.record, run.record.places[-1], run.spread
    if record.has_light:
        center = center if run.creeps else record.places[record.brightest]
        spread = np.maximum(run.past_backlash / 3, run.gentle)
    limits = run.limits.clip(*np.outer([-1, 1], run.system.half_ranges) + center)
    return _likely_places(run.peak, center, spread, limits, run.rng)


def _confirm_light(run: PowerRun) -> Phase[bool]:
    """Read again. A meter that is late has shown the light of the place before."""
    record, found = run.record, len(run.record.powers) - 1
    yield from run.read(run.stay)
    if (record.is_lit() and record.has_settled(CHANGED)) or record.has_moved:
        run.since = found
        return True
    record.powers[found], run.lag = np.nan, run.lag + 1
    if not record.is_lit():
        yield from run.go_to(record.places[found - run.lag])
    if record.is_lit():
        run.since = len(record.powers) - 1
        return True
    run.lag -= 1
    return False


def _likely_places(
    peak: Peak, center: Array, spread: Array, limits: Array, rng: np.random.Generator
) -> Iterator[Array]:
    """Displacements (axes,) without end, for a peak that is about `spread` (axes,) from `center` at 1σ.

    The rule is greedy: each stop is within reach of the most guesses that no earlier stop has ruled out.
    """
    reach = _REACH
    while True:
        guesses = (spread * rng.standard_normal((_GUESSES, len(spread)))).clip(*(limits - center))
        places = peak.in_widths(guesses)
        is_near = np.linalg.norm(places - places[:, None], axis=2) < reach
        is_left = np.linalg.norm(places, axis=1) > reach
        while is_left.mean() > _MOST_LEFT:
            best = int(is_near[:, is_left].sum(axis=1).argmax())
            yield center + guesses[best]
            is_left &= ~is_near[best]
        reach, spread = max(_FINER * reach, 1.0), spread / _FINER
