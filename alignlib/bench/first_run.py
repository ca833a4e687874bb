"""The first-run check: swing each axis a little, and compare the frames with the model."""

import itertools
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np

from alignlib.arrays import Array
from alignlib.bench.camera import Orientation
from alignlib.bench.signatures import GAINS, Signatures, expect_signatures
from alignlib.errors import NoSpotError
from alignlib.sensing.locate import Patch, cut_patch
from alignlib.sensing.model import Model
from alignlib.sensing.pixels import is_saturated, pixel_noise
from alignlib.sensing.spot import fit_spot

STILL_FRAMES = 3
LEAST_CONTRAST = 20  # the spot's height over one pixel's noise
CONVINCING, SUGGESTIVE = 16.0, 6.0  # differences in -2 log likelihood
IS_RIGHT = abs(GAINS - 1) < 0.15
IS_MISSCALED = (abs(GAINS) < 0.65) | (abs(GAINS) > 1.5)
ORIENTATIONS = [Orientation(*turns) for turns in itertools.product((False, True), repeat=3)]

Probe = tuple[Patch, Patch, Patch, Patch]  # before, at +swing, at -swing, after


@dataclass(frozen=True)
class Report:
    faults: tuple[str, ...] = ()
    untold: tuple[str, ...] = ()  # what the frames could not show

    def __str__(self) -> str:
        lines = [f"First-run check: {'failed' if self.faults else 'no fault found'}."]
        lines += [f"  Fault: {fault}" for fault in self.faults]
        return "\n".join(lines + [f"  Could not tell {doubt}." for doubt in self.untold])


class _Unusable(Exception):
    """The frames are unfit to judge the axes by."""


def check_bench(bench: Any, model: Model) -> Report:
    """Swing each axis by up to half its training range each way, and leave it where it was."""
    system = model.system
    room = abs(getattr(bench, "limits", np.inf) - getattr(bench, "position", np.zeros((2, 1)))).min(axis=0)
    swings = np.minimum(
        system.half_ranges / 2, np.minimum(0.9 * room, getattr(bench, "max_step", np.inf) / 2)
    )
    try:
        still = [_look(bench, model, "at the start") for _ in range(STILL_FRAMES)]
        _check_contrast(still[0])
        probes, before = [], still[-1]
        for axis, swing in enumerate(swings):
            forward, backward, after = _swing(bench, model, axis, swing)
            probes.append((before, forward, backward, after))
            before = after
        _check_freshness(bench, model, probes, swings)
    except _Unusable as problem:
        return Report((str(problem),), ("the signs, scales and order of the axes, or the camera's flips",))

    scatter = np.var([model.measure_patch(patch) for patch in still], axis=0, ddof=1)
    expected = expect_signatures(model, swings, 2 * scatter)  # doubled, being from so few frames
    rows, columns = system.camera.shape
    turns = [turn for turn in ORIENTATIONS if rows == columns or not turn.transpose]
    reports = {turn: _judge(model, expected, probes, turn) for turn in turns}
    best = min(turns, key=lambda turn: len(reports[turn].faults))
    if len(reports[best].faults) + 1 >= len(reports[turns[0]].faults):
        return reports[turns[0]]
    return Report((_describe_turn(best, bench), *reports[best].faults), reports[best].untold)


def _look(bench: Any, model: Model, when: str) -> Patch:
    try:
        patch = cut_patch(bench.capture(), model.patch_size)
    except NoSpotError:
        raise _Unusable(
            f"There is no spot {when}: check the light, the exposure and the scale, and that the spot is "
            "well inside the sensor."
        ) from None
    if is_saturated(patch.counts):
        raise _Unusable(f"The spot is saturated {when}: shorten the exposure or dim the light.")
    return patch


def _check_contrast(patch: Patch) -> None:
    height, noise = fit_spot(patch.counts).amplitude, pixel_noise(patch.counts)
    if height < LEAST_CONTRAST * noise:
        raise _Unusable(f"The spot is only {height / noise:.0f} times the noise: lengthen the exposure.")


def _swing(bench: Any, model: Model, axis: int, swing: float, looks: int = 1) -> list[Patch]:
    """The patches at +swing, at -swing and back at the start. Only `axis` is ever told to move."""
    name, at, patches = model.system.axes[axis], 0.0, []

    def go(target: float) -> None:
        nonlocal at
        delta = (target - at) * (np.arange(len(model.system.axes)) == axis)
        measured = bench.move(delta)
        at += (delta if measured is None else measured)[axis]

    try:
        for target in (swing, -swing):
            go(target)
            patches += [_look(bench, model, f"with {name} moved by {target:+.3g}") for _ in range(looks)]
    except _Unusable:
        go(0.0)
        raise
    go(0.0)
    return [*patches, _look(bench, model, f"with {name} moved back")]


def _check_freshness(bench: Any, model: Model, probes: list[Probe], swings: Array) -> None:
    """Swing the most visible axis again with two frames at each end, which must agree."""
    if all(np.array_equal(probes[0][0].counts, patch.counts) for probe in probes for patch in probe):
        raise _Unusable("The camera repeats one frame: check that it is triggered.")
    axis = int(
        np.argmax([np.ptp([_center(model, patch) for patch in probe], axis=0).max() for probe in probes])
    )
    centers = np.array([_center(model, patch) for patch in _swing(bench, model, axis, swings[axis], looks=2)])
    unrest = max(abs(centers[1] - centers[0]).max(), abs(centers[3] - centers[2]).max())
    if unrest > max(0.25 * np.ptp(centers, axis=0).max(), 2 * model.system.camera.pixel_mm):
        raise _Unusable(
            "The first frame after a move shows an earlier position: raise camera.discard_frames or settle_s."
        )


def _center(model: Model, patch: Patch) -> Array:
    return model.measure_patch(patch)[-2:]


def _judge(model: Model, expected: Signatures, probes: list[Probe], turn: Orientation) -> Report:
    """What is wrong with each axis, if the frames are first turned."""
    names, faults, untold = model.system.axes, [], []
    for axis, (name, probe) in enumerate(zip(names, probes, strict=True)):
        before, forward, backward = (
            model.measure_patch(_turned(patch, turn, model.system.camera.shape)) for patch in probe[:3]
        )
        costs = expected.costs(np.concatenate([forward - before, backward - before]))
        own = costs[axis] - costs.min()
        if own[IS_RIGHT].min() > CONVINCING:
            faults.append(_diagnose(names, axis, costs - costs.min()))
            continue
        rivals = {"the sign": GAINS < 0, "the scale": IS_MISSCALED}
        doubts = [
            what for what, gains in rivals.items() if own[gains].min() < own[IS_RIGHT].min() + SUGGESTIVE
        ]
        if doubts:
            untold.append(f"{' or '.join(doubts)} of {name}")
    return Report(tuple(faults), tuple(untold))


def _diagnose(names: tuple[str, ...], axis: int, costs: Array) -> str:
    name, own = names[axis], costs[axis]
    if own.min() > CONVINCING:
        alike = " or ".join(
            other for other, cost in zip(names, costs, strict=True) if cost.min() < SUGGESTIVE
        )
        return f"{name} acts like {alike}: axes are swapped, so check which stage each one names."
    if own[GAINS == 0] < own.min() + SUGGESTIVE:
        return f"{name} changes nothing in the frames: check for a stuck stage or a scale far too small."
    gain = GAINS[own.argmin()]
    mends = []
    if own[GAINS > 0].min() > own.min() + SUGGESTIVE:
        mends.append("moves the wrong way: change its sign")
    if not mends or own[IS_RIGHT | IS_RIGHT[::-1]].min() > own.min() + SUGGESTIVE:
        mends.append(f"moves about {abs(gain):.2g} times as far as asked: check its scale and any lever arm")
    return f"{name} {'; and it '.join(mends)}."


def _turned(patch: Patch, turn: Orientation, shape: tuple[int, int]) -> Patch:
    counts, origin = turn.apply(patch.counts), patch.origin[::-1] if turn.transpose else patch.origin
    mirrored = np.subtract(shape[::-1], origin) - counts.shape[::-1]
    column, row = np.where([turn.flip_x, turn.flip_y], mirrored, origin).tolist()
    return Patch(counts, (column, row))


def _describe_turn(turn: Orientation, bench: Any) -> str:
    present = Orientation(**getattr(bench, "setup", {}).get("orientation", {}))
    card = np.arange(4).reshape(2, 2)
    wanted = next(
        each for each in ORIENTATIONS if (each.apply(card) == turn.apply(present.apply(card))).all()
    )
    keys = ", ".join(f"{key} = {str(value).lower()}" for key, value in asdict(wanted).items())
    return (
        f"The camera is flipped or turned: under [camera], set {keys}. "
        "(Reversing every axis that acts in that direction would look the same.)"
    )
