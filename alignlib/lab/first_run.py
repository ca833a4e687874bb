"""The first-run check: swing each axis a little, and see that the frames are fit to judge the axes by."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from alignlib.arrays import Array
from alignlib.control.screening import frames_of
from alignlib.errors import NoSpotError
from alignlib.estimation.diagnosis import no_visible_axis
from alignlib.lab.logged_bench import LoggedBench, tracked_bench
from alignlib.lab.miswiring import find_miswiring
from alignlib.optics.system import System
from alignlib.paper.model import Model, system_of
from alignlib.report.messages import sentence
from alignlib.report.text import render
from alignlib.runtime.interrupts import heeding_interrupts
from alignlib.sensing.locate import Patch
from alignlib.sensors.choice import sensor_of, sensors_of
from alignlib.verdict import Finding, Remark

STILL_FRAMES = 3
LEAST_CONTRAST = 20  # the spot's height over one pixel's noise


@dataclass(frozen=True)
class BenchCheck:
    """What the check found. `faults` and `untold` give the same in words."""

    findings: Sequence[Remark] = ()  # what is wrong
    doubts: Sequence[Finding] = ()  # what the frames could not show
    is_left_to_run: bool = False

    @property
    def faults(self) -> tuple[str, ...]:
        return tuple(map(sentence, self.findings))

    @property
    def untold(self) -> tuple[str, ...]:
        return tuple(map(sentence, self.doubts))

    def __str__(self) -> str:
        return render("first_run.txt", check=self)


class _Unusable(Exception):
    """The frames are unfit to judge the axes by. Its argument is the finding that says why."""


@heeding_interrupts()
def check_bench(bench: Any, model: Model | System) -> BenchCheck:
    """Swing each axis by up to half its training range each way, and leave it where it was."""
    system = system_of(model).without_meter
    if system is None:  # one number cannot show how the stages are wired
        return BenchCheck(doubts=[Finding("wiring needs a camera")])
    if not system.elements:
        return BenchCheck(doubts=[Finding("no prescription to check")])
    if verdict := no_visible_axis(system):
        return BenchCheck(verdict.findings)
    if not isinstance(bench, LoggedBench):
        bench = tracked_bench(bench, system)
    room = abs(bench.limits - bench.position).min(axis=0)
    amplitudes = np.min([system.half_ranges / 2, 0.9 * room, bench.max_step / 2], axis=0)
    try:
        still = [_look(bench, system, "dark at start") for _ in range(STILL_FRAMES)]
        _check_exposure(system, still[0])
        swings, before = [], still[-1]
        for axis, amplitude in enumerate(amplitudes):
            swings.append([before, *_swing(bench, system, axis, amplitude)])
            before = swings[-1][-1]
        _check_freshness(bench, system, swings, amplitudes)
    except _Unusable as problem:
        return BenchCheck(problem.args, [Finding("wiring unseen")])
    return BenchCheck(*find_miswiring(system, np.array(swings), amplitudes, bench.setup))


def _look(bench: Any, system: System, if_dark: str, **figures: Any) -> list[Patch]:
    """A patch for each camera. `if_dark` and `figures` make the finding if one has none."""
    patches, sensors = [], sensors_of(system)
    for sensor, frame in zip(sensors, frames_of(sensors, bench.capture()), strict=True):
        try:
            patches.append(sensor.cut(frame))
        except NoSpotError:
            raise _Unusable(Finding(if_dark, camera=sensor.system.camera.label, **figures)) from None
    return patches


def _check_exposure(system: System, patches: list[Patch]) -> None:
    for sensor, patch in zip(sensors_of(system), patches, strict=True):
        camera = sensor.system.camera.label
        if sensor.is_saturated(patch):
            raise _Unusable(Finding("saturated at start", camera=camera))
        contrast = sensor.contrast(patch)
        if contrast < LEAST_CONTRAST:
            raise _Unusable(Finding("dim at start", camera=camera, contrast=contrast))
        if objection := sensor.measure(sensor.system, patch).objection:
            raise _Unusable(objection)


def _swing(bench: Any, system: System, axis: int, amplitude: float, looks: int = 1) -> list[list[Patch]]:
    """The patches at +amplitude, at -amplitude and back at the start. Only `axis` is ever told to move."""
    stops, direction, at = [], np.eye(len(system.axes))[axis], 0.0
    for target, count in (amplitude, looks), (-amplitude, looks), (0.0, 1):
        at += bench.move((target - at) * direction)[axis]
        try:
            for _ in range(count):
                stops.append(_look(bench, system, "dark in swing", axis=system.axes[axis], offset=target))
        except _Unusable:
            if target:
                bench.move(-at * direction)
            raise
    return stops


def _check_freshness(bench: Any, system: System, swings: list[Any], amplitudes: Array) -> None:
    """Swing the most visible axis again with two frames at each end, which must agree."""
    for camera, patches in zip(system.cameras, np.array(swings).T, strict=True):
        if all(np.array_equal(patches[0, 0].counts, patch.counts) for patch in patches.flat):
            raise _Unusable(Finding("camera repeats", camera=camera.label))
    origins = [[[patch.origin for patch in stop] for stop in swing] for swing in swings]
    axis = np.log1p(np.ptp(origins, axis=1).max(axis=2)).sum(axis=1).argmax()
    stops = np.array(_swing(bench, system, axis, amplitudes[axis], looks=2)[:4])
    for sensor, ideal, patches in zip(
        sensors_of(system), sensors_of(sensor_of(system).best_case), stops.T, strict=True
    ):
        is_place = ideal.table.is_place & ~ideal.table.is_ignored
        if is_place.any():  # a telescope that is pointed anew for each frame has no such test
            centers = np.array([sensor.measure(sensor.system, patch).values[is_place] for patch in patches])
            unrest = abs(centers[1::2] - centers[::2]).max()
            if unrest > max(0.25 * np.ptp(centers, axis=0).max(), 2.0):
                raise _Unusable(Finding("camera lags", camera=sensor.system.camera.label))
