"""From a swing of each axis to what is set up wrongly: a stage's sign, scale or name, or a camera's flips."""

import itertools
from collections.abc import Iterable
from functools import cache
from typing import Any

import numpy as np

from alignlib.arrays import Array
from alignlib.estimation.unknowns import BenchModel
from alignlib.estimation.wiring import Swing, Wiring, with_learnt_scales
from alignlib.lab.camera import Orientation
from alignlib.optics.system import System
from alignlib.sensing.locate import Patch
from alignlib.sensors.choice import sensor_of, sensors_of
from alignlib.verdict import Finding

CONVINCING, SUGGESTIVE = 16.0, 6.0  # in -2 log of the evidence: odds of 3000 and of 20 to 1
MISSCALED = (0.6, 1.6)  # the least errors of scale that the check sets out to find
NEARLY_RIGHT = 0.15  # an error of scale that a run learns without trouble
ORIENTATIONS = [Orientation(*flags) for flags in itertools.product((False, True), repeat=3)]
UNTURNED = ORIENTATIONS[0]

Turns = tuple[Orientation, ...]  # one for each camera
Diagnosis = tuple[list[Finding], list[Finding]]  # the faults, and what the frames could not show


def find_miswiring(system: System, patches: Array, amplitudes: Array, setup: dict[str, Any]) -> Diagnosis:
    """`patches` (axes, 4 stops, cameras) are from swings of these `amplitudes`, on a bench with this `setup`.

    A turn of a camera may explain several faults at once. With as few faults, the frames stay unturned.
    """
    model, sensors = BenchModel(sensor_of(system)), sensors_of(system)

    @cache
    def read(camera: int, turn: Orientation) -> Array:
        """(values and noise, axes, stops, quantities)"""
        view = system.views[camera]
        turned = (_turned(patch, turn, view.camera.shape) for patch in patches[..., camera].flat)
        readings = [sensors[camera].measure(view, patch) for patch in turned]
        return np.stack([(each.values, each.noise) for each in readings], 1).reshape(2, len(patches), 4, -1)

    @cache
    def swings(turns: Turns) -> list[Swing]:
        values, noise = np.concatenate([read(*each) for each in enumerate(turns)], axis=-1)
        noise = np.hypot(noise, model.sensor.typical_model_error)
        return [
            Swing(model, model.typical, axis, amplitudes, values[axis], noise[axis])
            for axis in range(len(values))
        ]

    def diagnosis(turns: Turns) -> Diagnosis:
        faults = [_turn_fault(system, setup, *each) for each in enumerate(turns) if each[1] != UNTURNED]
        doubts = []
        for name, swing, stops in zip(system.axes, with_learnt_scales(swings(turns)), patches, strict=True):
            if any(sensor.is_saturated(stop[i]) for stop in stops[1:3] for i, sensor in enumerate(sensors)):
                doubts.append(Finding("swing saturates", axis=name))
                continue
            forward, backward = (swing.best_gain(swing.axis, sign) for sign in (1, -1))
            right = forward if abs(forward.gain - 1) < NEARLY_RIGHT else swing.as_told
            if not right.fit.is_consistent or right.cost > min(forward.cost, backward.cost) + CONVINCING:
                faults.append(_axis_fault(system, swing, forward, backward))
                continue
            rivals = {"sign": backward, "scale": _best(swing.wired(swing.axis, gain) for gain in MISSCALED)}
            if unsure := [what for what, rival in rivals.items() if rival.cost < right.cost + SUGGESTIVE]:
                doubts.append(Finding(f"unsure of {' and '.join(unsure)}", axis=name))
        return faults, doubts

    def misfits(turns: Turns) -> int:
        return sum(not swing.as_told.fit.is_consistent for swing in swings(turns))

    turns = (UNTURNED,) * len(sensors)
    unturned = diagnosis(turns)
    if len(unturned[0]) < 2:
        return unturned
    while (better := min(_turns_near(turns, system), key=misfits)) != turns:
        turns = better
    return min(unturned, diagnosis(turns), key=lambda each: len(each[0]))


def _turns_near(turns: Turns, system: System) -> list[Turns]:
    """These turns, then those that differ on one camera, or alike on all. Only a square frame transposes."""
    near = [turns]
    for turn in ORIENTATIONS:
        near += [(*turns[:index], turn, *turns[index + 1 :]) for index in range(len(turns))]
        near.append((turn,) * len(turns))
    is_square = np.equal(*np.transpose([camera.shape for camera in system.cameras]))
    return [each for each in near if all(is_square >= [turn.transpose for turn in each])]


def _axis_fault(system: System, swing: Swing, forward: Wiring, backward: Wiring) -> Finding:
    """What is wrong with a stage that did not move as it was told."""
    name, stuck = system.axes[swing.axis], swing.wired(swing.axis, 0.0)
    own = _best([forward, backward, stuck])
    others = {
        other: _best(swing.best_gain(axis, sign) for sign in (1, -1))
        for axis, other in enumerate(system.axes)
        if other != name
    }
    best = _best([own, *others.values()])
    if not best.fit.is_consistent:
        return Finding("cameras disagree" if system.other_cameras else "acts like no axis", axis=name)
    if own.cost > best.cost + CONVINCING:
        alike = [other for other, each in others.items() if each.cost < best.cost + SUGGESTIVE]
        return Finding("acts like another", axis=name, alike=" or ".join(alike))
    if stuck.cost < own.cost + SUGGESTIVE:
        return Finding("changes nothing", axis=name)
    if own.gain <= 0 and swing.wired(swing.axis, -1.0).cost <= own.cost + CONVINCING:
        return Finding("wrong sign", axis=name)
    is_reversed = forward.cost > own.cost + CONVINCING
    return Finding("wrong sign and scale" if is_reversed else "wrong scale", axis=name, gain=abs(own.gain))


def _best(wirings: Iterable[Wiring]) -> Wiring:
    return min(wirings, key=lambda wiring: wiring.cost)


def _turned(patch: Patch, turn: Orientation, shape: tuple[int, int]) -> Patch:
    counts, origin = turn.apply(patch.counts), patch.origin[::-1] if turn.transpose else patch.origin
    mirrored = np.subtract(shape[::-1], origin) - counts.shape[::-1]
    return Patch(counts, tuple(np.where([turn.flip_x, turn.flip_y], mirrored, origin).tolist()))


def _turn_fault(system: System, setup: dict[str, Any], camera: int, turn: Orientation) -> Finding:
    """It gives the one orientation that does what the bench file's does, and then `turn`."""
    present = Orientation(**[setup["orientation"], *setup["other_orientations"]][camera] if setup else {})
    card = np.arange(4).reshape(2, 2)
    turned = turn.apply(present.apply(card))
    wanted = next(each for each in ORIENTATIONS if (each.apply(card) == turned).all())
    table = f"[[camera]] {system.cameras[camera].name}" if system.other_cameras else "[camera]"
    return Finding(
        "camera turned", table=table, keys=[f"{key} = {flag}".lower() for key, flag in vars(wanted).items()]
    )
