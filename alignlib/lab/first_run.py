"""The first-run check: swing each axis a little, and compare the frames with the model."""

import itertools
from dataclasses import asdict, dataclass
from functools import cache
from typing import Any

import numpy as np

from alignlib.arrays import Array
from alignlib.control.screening import frames_of
from alignlib.errors import NoSpotError
from alignlib.estimation.unknowns import BenchModel
from alignlib.estimation.verdict import no_visible_axis
from alignlib.estimation.wiring import Swing, Wiring, with_learnt_scales
from alignlib.lab.camera import Orientation
from alignlib.optics.system import Camera, System
from alignlib.paper.model import Model, system_of
from alignlib.report.messages import message, sentence
from alignlib.runtime.interrupts import heeding_interrupts
from alignlib.sensing.locate import Patch
from alignlib.sensors.choice import sensor_of, sensors_of
from alignlib.sensors.sensor import Sensor

STILL_FRAMES = 3
LEAST_CONTRAST = 20  # the spot's height over one pixel's noise
CONVINCING, SUGGESTIVE = 16.0, 6.0  # in -2 log of the evidence: odds of 3000 and of 20 to 1
MISSCALED = (0.6, 1.6)  # the least errors of scale that the check sets out to find
NEARLY_RIGHT = 0.15  # an error of scale that a run learns without trouble
UNTURNED = Orientation()
ORIENTATIONS = [Orientation(*turns) for turns in itertools.product((False, True), repeat=3)]

Sight = list[Patch]  # one for each camera
Probe = tuple[Sight, Sight, Sight, Sight]  # before, at +swing, at -swing, after


@dataclass(frozen=True)
class Report:
    faults: tuple[str, ...] = ()
    untold: tuple[str, ...] = ()  # what the frames could not show
    is_within_run: bool = False

    def __str__(self) -> str:
        if self.is_within_run:
            return "First-run check: by hand it shares the run's frames, and a fault ends the run."
        lines = [f"First-run check: {'failed' if self.faults else 'no fault found'}."]
        lines += [f"  Fault: {fault}" for fault in self.faults]
        return "\n".join(lines + [f"  Could not tell {doubt}." for doubt in self.untold])


class _Unusable(Exception):
    """The frames are unfit to judge the axes by."""


@heeding_interrupts()
def check_bench(bench: Any, model: Model | System) -> Report:
    """Swing each axis by up to half its training range each way, and leave it where it was."""
    system = system_of(model)
    if system.without_meter is None:  # one number cannot show how the stages are wired
        return Report(untold=("how the stages are wired, since there is no camera",))
    system = system.without_meter
    if verdict := no_visible_axis(system):
        return Report((message(verdict),))
    room = abs(getattr(bench, "limits", np.inf) - getattr(bench, "position", np.zeros((2, 1)))).min(axis=0)
    swings = np.minimum(
        system.half_ranges / 2, np.minimum(0.9 * room, getattr(bench, "max_step", np.inf) / 2)
    )
    try:
        still = [_look(bench, system, "at the start") for _ in range(STILL_FRAMES)]
        for sensor, patch in zip(sensors_of(system), still[0], strict=True):
            _check_frame(sensor, patch)
        probes, before = [], still[-1]
        for axis, swing in enumerate(swings):
            forward, backward, after = _swing(bench, system, axis, swing)
            probes.append((before, forward, backward, after))
            before = after
        _check_freshness(bench, system, probes, swings)
    except _Unusable as problem:
        return Report((str(problem),), ("the signs, scales and order of the axes, or the camera's flips",))

    return _judge_with_turns(bench, system, probes, swings)


def _judge_with_turns(bench: Any, system: System, probes: list[Probe], amplitudes: Array) -> Report:
    """A turn of a camera may explain several faults at once. With as few faults, the frames stay unturned."""
    model = BenchModel(sensor_of(system))

    @cache
    def read(camera: int, turn: Orientation) -> Array:
        """(axes, values and noise, stops, quantities)"""
        view = system.views[camera]
        patches = ([_turned(sight[camera], turn, view.camera.shape) for sight in probe] for probe in probes)
        readings = [[model.sensor.measure(view, patch) for patch in four] for four in patches]
        return np.swapaxes([[(each.values, each.noise) for each in four] for four in readings], 1, 2)

    @cache
    def swings(turns: tuple[Orientation, ...]) -> list[Swing]:
        readings = np.concatenate([read(*each) for each in enumerate(turns)], axis=-1)
        error = model.sensor.typical_model_error
        return [
            Swing(model, model.typical, axis, amplitudes, values, np.hypot(noise, error))
            for axis, (values, noise) in enumerate(readings)
        ]

    def judged(turns: tuple[Orientation, ...]) -> Report:
        report = _judge(system, with_learnt_scales(swings(turns)), probes)
        mends = (_describe_turn(turn, bench, system, i) for i, turn in enumerate(turns) if turn != UNTURNED)
        return Report((*mends, *report.faults), report.untold)

    def misfits(turns: tuple[Orientation, ...]) -> int:
        return sum(not swing.as_told.fit.is_consistent for swing in swings(turns))

    turns = (UNTURNED,) * len(system.cameras)
    if len((report := judged(turns)).faults) < 2:
        return report
    while (better := min(_turns_near(turns, system), key=misfits)) != turns:
        turns = better
    return min(report, judged(turns), key=lambda each: len(each.faults))


def _turns_near(turns: tuple[Orientation, ...], system: System) -> list[tuple[Orientation, ...]]:
    """These turns, then those that differ on one camera, or alike on all. Only a square frame transposes."""
    near = [turns]
    for turn in ORIENTATIONS:
        near += [(*turns[:index], turn, *turns[index + 1 :]) for index in range(len(turns))]
        near.append((turn,) * len(turns))
    is_square = [rows == columns for rows, columns in (camera.shape for camera in system.cameras)]
    return [each for each in near if all(np.array(is_square) >= [turn.transpose for turn in each])]


def _on(camera: Camera) -> str:
    return f" on {camera.label}" if camera.name else ""


def _look(bench: Any, system: System, when: str) -> Sight:
    patches, sensors = [], sensors_of(system)
    for sensor, frame in zip(sensors, frames_of(sensors, bench.capture()), strict=True):
        try:
            patches.append(sensor.cut(frame))
        except NoSpotError:
            raise _Unusable(
                f"There is no spot{_on(sensor.system.camera)} {when}: check the light, the exposure and "
                "the scale, and that the spot is well inside the sensor."
            ) from None
    return patches


def _check_frame(sensor: Sensor, patch: Patch) -> None:
    where = _on(sensor.system.camera)
    if sensor.is_saturated(patch):
        raise _Unusable(f"The spot{where} is saturated at the start: shorten the exposure or dim the light.")
    contrast = sensor.contrast(patch)
    if contrast < LEAST_CONTRAST:
        raise _Unusable(f"The spot{where} is only {contrast:.0f} times the noise: lengthen the exposure.")
    if objection := sensor.measure(sensor.system, patch).objection:
        raise _Unusable(sentence(objection))


def _swing(bench: Any, system: System, axis: int, swing: float, looks: int = 1) -> list[Sight]:
    """The patches at +swing, at -swing and back at the start. Only `axis` is ever told to move."""
    name, at, patches = system.axes[axis], 0.0, []

    def go(target: float) -> None:
        nonlocal at
        delta = (target - at) * (np.arange(len(system.axes)) == axis)
        measured = bench.move(delta)
        at += (delta if measured is None else measured)[axis]

    try:
        for target in (swing, -swing):
            go(target)
            patches += [_look(bench, system, f"with {name} moved by {target:+.3g}") for _ in range(looks)]
    except _Unusable:
        go(0.0)
        raise
    go(0.0)
    return [*patches, _look(bench, system, f"with {name} moved back")]


def _check_freshness(bench: Any, system: System, probes: list[Probe], swings: Array) -> None:
    """Swing the most visible axis again with two frames at each end, which must agree."""
    travel = np.zeros(len(probes))
    for index, camera in enumerate(system.cameras):
        patches = [[sight[index] for sight in probe] for probe in probes]
        if all(np.array_equal(patches[0][0].counts, patch.counts) for four in patches for patch in four):
            raise _Unusable(
                f"{camera.label[0].upper()}{camera.label[1:]} repeats one frame: check that it is triggered."
            )
        travel += np.log1p(np.ptp([[patch.origin for patch in four] for four in patches], axis=1).max(axis=1))
    sights = _swing(bench, system, axis := int(travel.argmax()), swings[axis], looks=2)[:4]
    sensor = sensor_of(system)
    # A telescope that is pointed anew for each frame has no such test.
    is_place = [each.table.is_place & ~each.table.is_ignored for each in sensors_of(sensor.best_case)]
    for index, view in enumerate(system.views):
        if not is_place[index].any():
            continue
        centers = np.array([sensor.measure(view, sight[index]).values[is_place[index]] for sight in sights])
        unrest = max(abs(centers[1] - centers[0]).max(), abs(centers[3] - centers[2]).max())
        if unrest > max(0.25 * np.ptp(centers, axis=0).max(), 2.0):
            raise _Unusable(
                f"The first frame{_on(view.camera)} after a move shows an earlier position: raise "
                "camera.discard_frames or settle_s."
            )


def _judge(system: System, swings: list[Swing], probes: list[Probe]) -> Report:
    """What is wrong with each axis."""
    faults, untold = [], []
    for name, swing, probe in zip(system.axes, swings, probes, strict=True):
        swung = (pair for sight in probe[1:3] for pair in zip(sensors_of(system), sight, strict=True))
        if any(sensor.is_saturated(patch) for sensor, patch in swung):
            untold.append(f"anything of {name}, whose swing saturates the spot: shorten the exposure")
            continue
        forward, backward = (swing.best_gain(swing.axis, sign) for sign in (1, -1))
        right = forward if abs(forward.gain - 1) < NEARLY_RIGHT else swing.as_told
        if not right.fit.is_consistent or right.cost > min(forward.cost, backward.cost) + CONVINCING:
            faults.append(_diagnose(system, swing, forward, backward))
            continue
        rivals = {"the sign": [backward], "the scale": [swing.wired(swing.axis, gain) for gain in MISSCALED]}
        doubts = [what for what, each in rivals.items() if _best(each).cost < right.cost + SUGGESTIVE]
        if doubts:
            untold.append(f"{' or '.join(doubts)} of {name}")
    return Report(tuple(faults), tuple(untold))


def _diagnose(system: System, swing: Swing, forward: Wiring, backward: Wiring) -> str:
    name, stuck = system.axes[swing.axis], swing.wired(swing.axis, 0.0)
    own = _best([forward, backward, stuck])
    others = [
        _best([swing.best_gain(axis, sign) for sign in (1, -1)])
        for axis in range(len(system.axes))
        if axis != swing.axis
    ]
    best = _best([own, *others])
    if not best.fit.is_consistent:
        if system.other_cameras:
            return f"The cameras disagree about {name}: check each one's name, gap_mm and pixel_um."
        return (
            f"{name} changes the frames as no axis would: check the system file, and that its mount is tight."
        )
    if own.cost > best.cost + CONVINCING:
        alike = " or ".join(system.axes[each.axis] for each in others if each.cost < best.cost + SUGGESTIVE)
        return f"{name} acts like {alike}: axes are swapped, so check which stage each one names."
    if stuck.cost < own.cost + SUGGESTIVE:
        return f"{name} changes nothing in the frames: check for a stuck stage or a scale far too small."
    is_misscaled = own.gain > 0 or swing.wired(swing.axis, -1.0).cost > own.cost + CONVINCING
    remedies = []
    if not is_misscaled or forward.cost > own.cost + CONVINCING:
        remedies.append("moves the wrong way: change its sign")
    if is_misscaled:
        amount = f"about {abs(own.gain):.2g} times as far as asked"
        remedies.append(f"moves {amount}: check its scale and any lever arm")
    return f"{name} {'; and it '.join(remedies)}."


def _best(wirings: list[Wiring]) -> Wiring:
    return min(wirings, key=lambda wiring: wiring.cost)


def _turned(patch: Patch, turn: Orientation, shape: tuple[int, int]) -> Patch:
    counts, origin = turn.apply(patch.counts), patch.origin[::-1] if turn.transpose else patch.origin
    mirrored = np.subtract(shape[::-1], origin) - counts.shape[::-1]
    column, row = np.where([turn.flip_x, turn.flip_y], mirrored, origin).tolist()
    return Patch(counts, (column, row))


def _describe_turn(turn: Orientation, bench: Any, system: System, camera: int) -> str:
    setup = getattr(bench, "setup", {})
    present = Orientation(**[setup["orientation"], *setup["other_orientations"]][camera] if setup else {})
    table = f"[[camera]] {system.cameras[camera].name}" if system.other_cameras else "[camera]"
    card = np.arange(4).reshape(2, 2)
    wanted = next(
        each for each in ORIENTATIONS if (each.apply(card) == turn.apply(present.apply(card))).all()
    )
    keys = ", ".join(f"{key} = {str(value).lower()}" for key, value in asdict(wanted).items())
    return (
        f"The camera is flipped or turned: under {table}, set {keys}. "
        "(Reversing every axis that acts in that direction would look the same.)"
    )
