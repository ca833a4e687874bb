"""The phases of a run with a power meter. Neither the meter nor the stages are trusted until they are tried.

A fiber's peak is often narrower than the stages' backlash. So every move ends going forward, which takes the
backlash out of the problem. But open-loop steppers *creep* with each move there and back, since their steps
differ between the two ways. They get a gentle overshoot, and short moves.

Each phase is a generator. It yields a move, and goes on once the reading after that move is in the record.
"""

from collections.abc import Generator, Iterator
from typing import TypeVar

import numpy as np

from alignlib.arrays import Array
from alignlib.method import Status, Verdict
from alignlib.optics.coupling import peak_of
from alignlib.optics.system import System
from alignlib.sensors.meter.climb import Climb
from alignlib.sensors.meter.first_light import search_places
from alignlib.sensors.meter.fit import Dark, PowerFit
from alignlib.sensors.meter.record import STEADY, PowerRecord
from alignlib.sensors.meter.verdict import LOST_LIGHT, NO_LIGHT, POWER_MISMATCH, is_sound, judge
from alignlib.terms.stages import typical_backlash

Result = TypeVar("Result")
Phase = Generator[Array, None, Result]

# In widths of the peak. Steps may be a tenth off, and the light bears an error of about one width.
_GENTLE = 1.0  # the least overshoot
_FIRST_PROBES = (1.0, -2.0, 4.0)  # one may go straight across the top, or fall short
_KNOB_STEP = 0.5
_LONGEST_CREEPING, _LONGEST_PROBE, _LONGEST_HOME = 3.0, 4.0, 8.0  # moves of one axis
# As shares of a reading.
_CHANGED = 0.25  # far more than the noise of a dark level that has just repeated
_DIM = 0.2  # less than any probe is meant to keep
AS_BRIGHT = 0.95

_GROWTH = 4.0  # of the overshoot that is tried. Uneven steps that the last one hid then still keep the light
_MOST_LAG = 3  # readings that a meter may need to settle
_SPREAD = 0.35  # 1σ of the start for the search, in half ranges: about that of a start within half of them
_GOOD_LOSS = 0.015  # of the light. A lower expected loss is not worth another probe
_MOST_HOMINGS, _MOST_MISFITS = 3, 3  # in one climb; the misfits are readings in a row
_MOST_MISSES = 3  # probes in one climb that lose most of the light
FOR_CLIMB = 20  # readings that a climb needs


class PowerRun:
    """`decisions` gives each move. Places are displacements (axes,) from the start, in mm and degrees."""

    def __init__(self, system: System, limits: Array, rng: np.random.Generator) -> None:
        self._system, self._limits, self._rng, self._peak = system, limits, rng, peak_of(system.views[-1])
        self._full = 3 * typical_backlash(system)  # an overshoot that covers 3σ of the backlash's prior
        self._gentle = np.minimum(self._full, _GENTLE * self._peak.axis_widths)
        self._stay = self.next_overshoot = np.zeros(len(system.axes))
        self.spread = _SPREAD * system.half_ranges  # of the search. Cameras may narrow it
        self.record, self.frames_left = PowerRecord(), 0
        self.creeps = bool(system.step_asymmetry)
        self.power: PowerFit | None = None  # of this climb's readings
        self._since: int | None = None  # the first of those
        self._lag = 0  # readings that the meter needs to settle after a move
        self._has_failed = False
        self.decisions = self._whole_run()

    @property
    def overshoot(self) -> Array:
        return self._gentle if self.creeps else self._full

    def add(self, place: Array, power: float) -> None:
        self.record.add(place, self.next_overshoot, power)
        self._refit()

    def verdict(self) -> Verdict:
        """On the readings so far."""
        record = self.record
        if not record.has_light:
            return NO_LIGHT
        if self.power is None:
            return POWER_MISMATCH if record.is_lit() else LOST_LIGHT
        low, high = self._limits - record.places[-1]
        home = Climb(self.power, self._peak, self.overshoot).home()
        of_brightest, is_past_limits = record.last_share(record.brightest), (home < low) | (home > high)
        verdict = judge(self._system, self.power, of_brightest, self.frames_left, is_past_limits)
        return POWER_MISMATCH if self._has_failed and verdict.cause == Status.OUT_OF_FRAMES else verdict

    def _whole_run(self) -> Iterator[Array | Verdict]:
        """It has no end, since a run may be resumed after any verdict."""
        record = self.record
        record.has_light = is_lit = (yield from self._try_stages()) and (yield from self._try_meter())
        while True:
            if (
                not record.has_light
            ):  # then it was the dark's noise that passed for creep, or for a late meter
                self.creeps, self._lag = bool(self._system.step_asymmetry), 0
            if not is_lit:
                yield from self._search()
            if self.creeps:  # these short moves keep the light, and show how the steps differ
                yield from self._turn_knobs(np.inf)
            while (verdict := (yield from self._climb())).cause == Status.ALIGNED:
                yield verdict
            yield from self._regain()
            if is_lit := record.is_lit():
                if self._has_failed or self.frames_left < FOR_CLIMB or verdict.cause == Status.TRAVEL_LIMIT:
                    yield verdict
                # The meter may be late after all, or a noisy dark level may have passed for light.
                is_lit = yield from self._try_meter()
                record.has_light = is_lit or record.measured_dark is not None
            self._has_failed = verdict.is_fault and record.has_light

    def _try_stages(self) -> Phase[bool]:
        """Take up the backlash, by going back and forth further each time. Returns False in a noisy dark.

        Backlash changes the power only the first time, and uneven steps do so every time.
        """
        record, loop = self.record, self._gentle
        slips = STEADY + 4 * float(np.linalg.norm(self._system.move_noise / self._peak.axis_widths))
        yield from self._read(self._stay, loop)
        while (loop < self.overshoot).any():
            loop = np.minimum(_GROWTH * loop, self._full)
            yield from self._read(self._stay, loop)
            if not record.has_settled(slips):
                yield from self._read(self._stay)
                if record.has_moved or not record.is_steady:
                    return record.is_steady
                yield from self._read(self._stay, loop / 2)
                self.creeps = not record.has_settled(slips)
        if self.creeps:
            yield from self._turn_knobs(1 / 2)
        return True

    def _try_meter(self) -> Phase[bool]:
        """Probe until the reading changes, and read until it has settled. Returns whether it is of light."""
        record, first = self.record, len(self.record.powers) - 1
        self._lag = 0
        for size in _FIRST_PROBES:
            before = record.powers[-1]
            yield from self._read(size * self._peak.widths[0])
            if not record.has_settled(_CHANGED):
                break
        else:
            return False
        for lag in range(_MOST_LAG + 1):
            yield from self._read(self._stay)
            if not record.has_moved and record.agree(before, record.powers[-1], _CHANGED / 3):
                break  # the change was only noise
            if record.is_steady:
                self._lag, self._since = lag, len(record.powers) - 2 if lag else first
                record.powers[-2 - lag : -2] = [np.nan] * lag
                if record.last_share(first) < _DIM:
                    yield from self._go_to(record.places[first])
                return True
            if record.has_moved or (lag and not _is_settling(*record.powers[-3:])):
                break
        return False

    def _search(self) -> Phase[None]:
        """Until the meter shows light. Light that was seen and lost is near its place."""
        record, self._since, self.power = self.record, None, None
        places = self._search_places()
        while True:
            if not record.has_light and record.stands_out(record.brightest):  # the start was lit after all
                record.has_light = True
                places = self._search_places()
            yield from self._go_to(next(places))
            if not record.has_light and record.stands_out(-1):
                record.measured_dark = Dark.measured(record.settled)
            elif not (record.has_light and record.is_lit()):
                continue
            if (yield from self._confirm_light()):
                record.has_light = True
                return

    def _search_places(self) -> Iterator[Array]:
        record, center, spread = self.record, self.record.places[-1], self.spread
        if record.has_light:
            center = center if self.creeps else record.places[record.brightest]
            spread = np.maximum(self.overshoot / 3, self._gentle)
        limits = self._limits.clip(*np.outer([-1, 1], self._system.half_ranges) + center)
        return search_places(self._peak, center, spread, limits, self._rng)

    def _confirm_light(self) -> Phase[bool]:
        """Read again. A meter that is late has shown the light of the place before."""
        record, found = self.record, len(self.record.powers) - 1
        yield from self._read(self._stay)
        if record.has_settled() or record.has_moved:
            self._since = found
            return True
        record.powers[found], self._lag = np.nan, self._lag + 1
        if not record.is_lit():
            yield from self._go_to(record.places[found - self._lag])
        if record.is_lit():
            self._since = len(record.powers) - 1
            return True
        self._lag -= 1
        return False

    def _climb(self) -> Phase[Verdict]:
        """By the model, until it vouches for the peak, or fails."""
        record, homings, misfits, misses = self.record, 0, 0, 0
        self._refit()
        while self.power and misfits < _MOST_MISFITS and misses < _MOST_MISSES:
            before = len(record.powers) - 1
            move, is_home = self._next_move(self.power, homings)
            yield from self._read(move)
            if not record.is_lit() or record.last_share(before) < _DIM:
                misses += record.measured_dark is None  # at first light's edge, a miss is no surprise
                yield from self._go_to(record.places[before])
                if not record.agree(record.powers[before], record.powers[-1], 2 * _CHANGED):
                    self.creeps = True
                    break
            elif is_home:
                homings, verdict = homings + 1, self.verdict()
                if verdict.cause == Status.ALIGNED or homings >= _MOST_HOMINGS:
                    return verdict
            misfits = 0 if is_sound(self.power) else misfits + 1
        return POWER_MISMATCH

    def _next_move(self, power: PowerFit, homings: int) -> tuple[Array, bool]:
        """A probe or the move to the peak, and whether it is the latter."""
        climb, spare = Climb(power, self._peak, self.overshoot), power.places - power.fewest_places
        if self.frames_left <= 1 + self._lag:
            return climb.home(), True
        is_overdue = spare >= len(self._peak.widths) * (homings + 1)
        if spare < homings or not (climb.loss() < _GOOD_LOSS or is_overdue):
            longest = _LONGEST_CREEPING if self.creeps else _LONGEST_PROBE
            return climb.probe(self._rng, longest * self._peak.axis_widths), False
        move, longest = climb.home(), _LONGEST_CREEPING if self.creeps else _LONGEST_HOME
        excess = float(abs(move / self._peak.axis_widths).max()) / longest
        return move / max(excess, 1), excess <= 1

    def _regain(self) -> Phase[None]:
        """Get back at least the light of the start, without the model."""
        record = self.record
        if not self.creeps and record.last_share(record.brightest) < AS_BRIGHT:
            self._since = self.power = None
            yield from self._go_to(record.places[record.brightest])
        for _ in range(2):
            if record.is_lit() and record.last_share(0) < AS_BRIGHT:
                self._since = self.power = None
                yield from self._turn_knobs(1.0)

    def _turn_knobs(self, enough: float) -> Phase[None]:
        """Turn each axis while the power rises, until that is `enough` times the start's."""
        record, widths = self.record, self._peak.axis_widths
        for step in _KNOB_STEP * np.diag(widths)[widths < self._system.half_ranges]:
            if record.last_share(0) >= enough:
                return
            before = len(record.powers) - 1
            yield from self._read(step)
            if record.last_share(before) < 1 + STEADY:  # the way up may be backward
                step = -step
                yield from self._read(2 * step)
            while record.last_share(before) > 1 + STEADY and record.last_share(0) < enough:
                before = len(record.powers) - 1
                yield from self._read(step)
            if record.last_share(before) < 1 - STEADY:
                yield from self._read(-step)

    def _go_to(self, place: Array) -> Phase[None]:
        return self._read(place - self.record.places[-1])

    def _read(self, move: Array, overshoot: Array | None = None) -> Phase[None]:
        """Make a move, and let the meter settle. By default the axes that go backward overshoot."""
        self.next_overshoot = self.overshoot * (move < 0) if overshoot is None else overshoot
        yield move
        self.next_overshoot = self._stay
        for _ in range(self._lag):
            self.record.powers[-1] = np.nan
            yield self._stay

    def _refit(self) -> None:
        record = self.record
        if self._since is not None and (np.array(record.powers[self._since :]) > record.dark.threshold).any():
            moves, powers = record.legs(self._since)
            self.power = PowerFit.of(self._system.views[-1], moves, powers, record.dark, True, self.creeps)
            self.creeps |= self.power.creeps


def _is_settling(first: float, second: float, third: float) -> bool:
    """Whether three readings go one way by shrinking steps, as those of a slow meter do."""
    return 0 < (third - second) / (second - first) < 1
