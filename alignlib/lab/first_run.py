"""The first-run check: swing each axis a little, and compare the frames with the model."""

import itertools
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np

from alignlib.arrays import Array
from alignlib.control.screening import frames_of
from alignlib.errors import NoSpotError
from alignlib.lab.camera import Orientation
from alignlib.lab.signatures import GAINS, expect_signatures, fringe_variance, signature_of
from alignlib.optics.system import Camera, System
from alignlib.paper.model import Model, system_of
from alignlib.sensing.locate import Patch, cut_patch
from alignlib.sensing.moments import POSITION, SIGNALS, patch_size
from alignlib.sensing.mosaic import lit_pixels
from alignlib.sensing.pixels import is_saturated, pixel_noise
from alignlib.sensing.spot import fit_spot
from alignlib.sensors.choice import measure_moments

STILL_FRAMES = 3
LEAST_CONTRAST = 20  # the spot's height over one pixel's noise
CONVINCING, SUGGESTIVE = 16.0, 6.0  # differences in -2 log likelihood
IS_RIGHT = abs(GAINS - 1) < 0.15
IS_MISSCALED = (abs(GAINS) < 0.65) | (abs(GAINS) > 1.5)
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


def check_bench(bench: Any, model: Model | System) -> Report:
    """Swing each axis by up to half its training range each way, and leave it where it was."""
    system = system_of(model)
    room = abs(getattr(bench, "limits", np.inf) - getattr(bench, "position", np.zeros((2, 1)))).min(axis=0)
    swings = np.minimum(
        system.half_ranges / 2, np.minimum(0.9 * room, getattr(bench, "max_step", np.inf) / 2)
    )
    try:
        still = [_look(bench, system, "at the start") for _ in range(STILL_FRAMES)]
        for camera, patch in zip(system.cameras, still[0], strict=True):
            _check_exposure(patch, _on(camera))
        probes, before = [], still[-1]
        for axis, swing in enumerate(swings):
            forward, backward, after = _swing(bench, system, axis, swing)
            probes.append((before, forward, backward, after))
            before = after
        _check_freshness(bench, system, probes, swings)
    except _Unusable as problem:
        return Report((str(problem),), ("the signs, scales and order of the axes, or the camera's flips",))

    costs = [_costs(view, camera, still, probes, swings) for camera, view in enumerate(system.views)]

    def judged(turns: tuple[Orientation, ...]) -> Report:
        report = _judge(
            system, np.sum([own[turn] for own, turn in zip(costs, turns, strict=True)], 0), probes
        )
        mends = (
            _describe_turn(turn, bench, system, i) for i, turn in enumerate(turns) if turn != Orientation()
        )
        return Report((*mends, *report.faults), report.untold)

    # A turn of a camera may explain several faults at once. With as few faults, the frames stay unturned.
    return min(map(judged, itertools.product(*costs)), key=lambda report: len(report.faults))


def _costs(
    view: System, camera: int, still: list[Sight], probes: list[Probe], swings: Array
) -> dict[Orientation, Array]:
    """For each turn of a camera's frames, the cost (swung axis, axes, GAINS) of each explanation."""
    shape = view.camera.shape

    def measured(turn: Orientation) -> Array:
        patches = ([_turned(sight[camera], turn, shape) for sight in probe[:3]] for probe in probes)
        return np.array([[measure_moments(view, patch).values for patch in three] for three in patches])

    turns = [turn for turn in ORIENTATIONS if shape[0] == shape[1] or not turn.transpose]
    values, at_rest = (
        {turn: measured(turn) for turn in turns},
        [measure_moments(view, s[camera]) for s in still],
    )
    scatter = np.var([each.values for each in at_rest], axis=0, ddof=1) + at_rest[0].noise ** 2
    scatter += 2 * fringe_variance(view, values[Orientation()][:, 1:], scatter)
    expected = expect_signatures(view, swings, 2 * scatter[SIGNALS])  # doubled, being from so few frames
    return {
        turn: np.array([expected.costs(signature_of(*three[:, SIGNALS])) for three in values[turn]])
        for turn in turns
    }


def _on(camera: Camera) -> str:
    return f" on {camera.label}" if camera.name else ""


def _look(bench: Any, system: System, when: str) -> Sight:
    patches = []
    for view, frame in zip(system.views, frames_of(system, bench.capture()), strict=True):
        try:
            patches.append(cut_patch(frame, patch_size(view)))
        except NoSpotError:
            raise _Unusable(
                f"There is no spot{_on(view.camera)} {when}: check the light, the exposure and the scale, "
                "and that the spot is well inside the sensor."
            ) from None
    return patches


def _check_exposure(patch: Patch, where: str) -> None:
    if is_saturated(patch.counts):
        raise _Unusable(f"The spot{where} is saturated at the start: shorten the exposure or dim the light.")
    height, noise = fit_spot(patch.counts).amplitude, pixel_noise(lit_pixels(patch.counts))
    if height < LEAST_CONTRAST * noise:
        raise _Unusable(
            f"The spot{where} is only {height / noise:.0f} times the noise: lengthen the exposure."
        )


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
    for index, view in enumerate(system.views):
        centers = np.array([measure_moments(view, sight[index]).values[POSITION] for sight in sights])
        unrest = max(abs(centers[1] - centers[0]).max(), abs(centers[3] - centers[2]).max())
        if unrest > max(0.25 * np.ptp(centers, axis=0).max(), 2.0):
            raise _Unusable(
                f"The first frame{_on(view.camera)} after a move shows an earlier position: raise "
                "camera.discard_frames or settle_s."
            )


def _judge(system: System, all_costs: Array, probes: list[Probe]) -> Report:
    """What is wrong with each axis, by the cameras' summed `_costs`."""
    names, faults, untold = system.axes, [], []
    for axis, (name, probe, costs) in enumerate(zip(names, probes, all_costs, strict=True)):
        if any(is_saturated(patch.counts) for sight in probe[1:3] for patch in sight):
            untold.append(f"anything of {name}, whose swing saturates the spot: shorten the exposure")
            continue
        own = costs[axis]
        if own[IS_RIGHT].min() > CONVINCING:
            faults.append(_diagnose(names, axis, costs))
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
    if costs.min() > CONVINCING:
        return f"The cameras disagree about {name}: check each one's name, gap_mm and pixel_um."
    if own.min() > CONVINCING:
        alike = " or ".join(
            other for other, cost in zip(names, costs, strict=True) if cost.min() < costs.min() + SUGGESTIVE
        )
        return f"{name} acts like {alike}: axes are swapped, so check which stage each one names."
    if own[GAINS == 0] < own.min() + SUGGESTIVE:
        return f"{name} changes nothing in the frames: check for a stuck stage or a scale far too small."
    gain, possible = abs(GAINS[own.argmin()]), GAINS[own < own.min() + CONVINCING]
    remedies = ["moves the wrong way: change its sign"] if (possible < 0).all() else []
    if not remedies or (abs(abs(possible) - 1) > 0.15).all():
        amount = f"about {gain:.2g} times as far as"
        if abs(possible).max() > 2 * abs(possible).min() or gain == GAINS.max():
            amount = "further than" if gain > 1 else "less than"
        remedies.append(f"moves {amount} asked: check its scale and any lever arm")
    return f"{name} {'; and it '.join(remedies)}."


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
