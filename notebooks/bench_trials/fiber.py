"""Trials of coupling a fiber, and two rivals that need no model. They all see only the meter."""

from collections.abc import Callable, Mapping
from contextlib import suppress
from typing import Any

import numpy as np
import xarray as xr
from scipy.optimize import brentq, minimize

from alignlib.arrays import Array, seeded
from alignlib.control.loop import Bench
from alignlib.optics.coupling import coupling, peak_of
from alignlib.optics.system import System
from alignlib.simulation import TruthRecorder
from alignlib.simulation.bench import VirtualBench

# A fine mount's backlash is assumed. On the template it is a third of the peak's least width.
FIBER_FLAWS = {"roughness": 1.0, "scale": 0.02, "backlash_mm": 0.001, "power_noise": 0.005}
_DARKNESS = 1e-4  # of the best power, which is below the meter's noise


def coupling_trial(
    system: System,
    share: float | None,
    flaws: Mapping[str, float],
    method: Callable[..., xr.Dataset],
    seed: int,
) -> dict[str, Any]:
    """One run, from this `share` of the best coupling in a random direction, or from darkness if None.

    It gives the `status`, the number of `readings`, the true final `share`, and that `path` at each reading.
    """
    bench = VirtualBench(system, flaws, seed, _start(system, share, seeded(seed, "start")))
    assert bench.meter
    recorder = TruthRecorder(bench)
    status = method(recorder, system, seed=seed).attrs["status"]
    return {
        "status": status,
        "readings": len(recorder.states),
        "share": bench.meter.share(bench.state),
        "path": np.array([bench.meter.share(state) for state in recorder.states]),
    }


def _start(system: System, share: float | None, rng: np.random.Generator) -> Array:
    if share is not None:
        widths = peak_of(system.views[-1]).widths
        way = rng.standard_normal(len(widths))
        way = way / np.linalg.norm(way) @ widths
        return way * brentq(lambda length: coupling(system, length * way[None])[0] - share, 0, 10)
    starts = rng.uniform(-0.5, 0.5, (200, len(system.axes))) * system.half_ranges
    return np.asarray(starts[np.argmax(coupling(system, starts) < _DARKNESS)])


class _OutOfReadings(Exception):
    pass


class _Knobs:
    """A bench whose every move ends going forward, as ours do. It remembers its best place."""

    def __init__(self, bench: Bench, system: System, readings: int, overshoot: float) -> None:
        self._bench, self._left, self._overshoot = bench, readings, overshoot
        self.place, self.best = np.zeros(len(system.axes)), (-np.inf, np.zeros(len(system.axes)))
        bench.move(self.place - overshoot)
        bench.move(self.place + overshoot)

    def go(self, place: Array) -> None:
        back = self._overshoot * (place < self.place)
        self._bench.move(np.where(back, place - self.place - back, 0))
        self._bench.move(np.where(back, back, place - self.place))
        self.place = place.copy()

    def log_power(self, place: Array) -> float:
        if not self._left:
            raise _OutOfReadings
        self.go(place)
        self._left, power = self._left - 1, float(np.log(max(self._bench.capture(), 1e-12)))
        self.best = max(self.best, (power, self.place), key=lambda each: each[0])
        return power


def walk_to_fiber(
    bench: Bench,
    system: System,
    seed: int = 0,
    max_frames: int = 40,
    step: float = 0.8,
    overshoot: float = 0.03,
) -> xr.Dataset:
    """A beam walk, as a skilled hand does it: peak one mirror, then turn both so that the beam only shifts.

    It is told those directions, which a hand must find. Along each it reads `step` widths to both sides, and
    goes to the top of the parabola through the three logs.
    """
    knobs, widths = _Knobs(bench, system, max_frames, overshoot), step * peak_of(system.views[-1]).widths
    place = knobs.place
    with suppress(_OutOfReadings):
        while True:
            for width in widths:
                behind, here, ahead = (knobs.log_power(place + way * width) for way in (-1, 0, 1))
                top = (ahead - behind) / 2 / max(2 * here - ahead - behind, step**2 / 4)
                place = place + np.clip(top, -3, 3) * width
    knobs.go(place)
    return xr.Dataset(attrs={"status": "finished"})


def optimize_power(
    bench: Bench,
    system: System,
    seed: int = 0,
    max_frames: int = 40,
    step: float = 0.8,
    overshoot: float = 0.03,
) -> xr.Dataset:
    """SciPy's COBYQA on the log of the power. It too is told the peak's directions and widths."""
    knobs, widths = _Knobs(bench, system, max_frames, overshoot), peak_of(system.views[-1]).widths
    with suppress(_OutOfReadings):
        minimize(
            lambda amounts: -knobs.log_power(amounts @ widths),
            np.zeros(len(widths)),
            method="COBYQA",
            options={"initial_tr_radius": step, "final_tr_radius": step / 20},
        )
    knobs.go(knobs.best[1])
    return xr.Dataset(attrs={"status": "finished"})
