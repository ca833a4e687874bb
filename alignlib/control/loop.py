"""The alignment loop: move, capture, screen the frame, and let a method decide what comes next."""

import inspect
from collections.abc import Callable, Sequence
from pkgutil import resolve_name
from typing import Any, Protocol

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from alignlib.arrays import Array, seeded
from alignlib.axis_faults import name_faulty_axis
from alignlib.control.screening import REJECTIONS, look, rejection_verdict
from alignlib.control.travel import Travel, allowed_travel, read_back_gains
from alignlib.errors import AlignError, require_whole
from alignlib.method import WENT_BACK, Method, Patches, Step
from alignlib.optics.system import System
from alignlib.paper.model import Model, system_of, with_system
from alignlib.result import as_dataset
from alignlib.runtime.interrupts import heeding_interrupts
from alignlib.runtime.progress import counted, progress
from alignlib.verdict import Finding, Status, Verdict

# Each is loaded on first use, so that the paper's filters run without the rest.
METHODS = {
    "active": "alignlib.control.controller:Controller",
    "iekf": "alignlib.paper.control:IekfMethod",
    "ukf": "alignlib.paper.control:UkfMethod",
    "taught": "alignlib.paper.homing:TaughtMethod",
    "teaching": "alignlib.paper.homing:Teaching",
}
NEED_NO_MODEL = ("active", "estimate", "teaching")  # a system is enough for these
MAX_FRAMES, MAX_EXPOSURES = 10_000, 256
_RECENT = 100  # steps by which the stages are judged, so that a frame's cost does not grow with the run


class Bench(Protocol):
    def move(self, delta: Array) -> ArrayLike | None:
        """Move every axis by `delta`, in mm and degrees. Return the measured displacement, if any."""

    def capture(self) -> Any:
        """A new whole frame [row, column] in counts or, with several cameras, a dict of them by name."""


@heeding_interrupts()
def align(
    bench: Bench | None,
    model: Model | System,
    method: str | type = "active",
    seed: int = 0,
    max_frames: int | None = None,
    limits: ArrayLike | None = None,
    history: Sequence[Step] = (),
    on_step: Callable[[Step], None] | None = None,
    exposures: int = 1,
    return_on_fault: bool = True,
    **options: Any,
) -> xr.Dataset:
    """Align `bench`, and return one row a stop. `attrs["status"]` is "aligned" or says why not.

    `method` is "active", "iekf", "ukf" or a class that follows `Method`, and `options` go to it. "active"
    needs no training, so it takes a system in place of a model. A taught model brings its own
    method. `limits` (2, axes) holds the lowest and
    highest displacement from the start, in mm and degrees. `on_step` gets each step before the next move,
    and its `finish`, if it has one, gets the result.
    A run goes on from the steps in `history`; with no bench it only replays them. Each stop's frame is the
    mean of `exposures` captures. A run that fails goes back, and `left_at` (axis,) says where it ended.
    Without `return_on_fault` it stays, as the paper's experiment does.
    """
    model, method = for_bench(model, bench), method_for(model, method)
    system = system_of(model)
    require_whole("exposures", exposures, 1, MAX_EXPOSURES)
    limits = allowed_travel(limits, system, None if history else bench)
    kind = _method_class(method, options)
    max_frames = kind.frames_for(system) if max_frames is None else max_frames
    require_whole("max_frames", max_frames, 1, MAX_FRAMES)
    controller: Method = kind(model, seeded(seed, "method"), max_frames, limits, **options)
    readers = controller.readers(system)
    if bench is not None:
        require_bench(bench)
    steps: list[Step] = []
    stay = np.zeros(len(system.axes))
    decision: Array | Verdict = stay

    def record(move: Array, moved: Array, patches: Patches, rejected: str) -> None:
        belief = controller.observe(moved, (None,) * len(patches) if rejected else patches, rejected)
        steps.append(Step(move, moved, patches, rejected, belief.measurement, belief.estimate, belief.sigma))
        if on_step and len(steps) > len(history):
            on_step(steps[-1])

    def decide() -> Array | Verdict:
        return _checked(controller.decide(max(max_frames - len(steps), 0)), system, max_frames - len(steps))

    for step in counted(history, "frame"):
        record(step.move, step.moved, step.patches, step.rejected)
        if step.rejected != WENT_BACK:
            decision = decide()
        elif bench is not None:  # a resumed run gets another frame: the fault may have been put right
            decision = stay
    position = sum((step.moved for step in steps), stay)
    if bench is None:
        decision = stop_rule(steps, system) or decision
        verdict = decision if isinstance(decision, Verdict) else _verdict_so_far(controller, steps)
    else:
        travel = Travel(bench, system, limits, controller.overshoot, position)
        with progress("frame", is_wanted=on_step is None) as advance:
            while not isinstance(decision, Verdict):
                move, moved = travel.move(decision)
                record(move, moved, *look(bench.capture, exposures, readers, moved, steps))
                decision = decide()
                decision = stop_rule(steps, system) or decision
                advance()
        verdict = decision
        refuge = controller.refuge(verdict) if return_on_fault else None
        if refuge is not None:
            move, moved = travel.go_back(stay + refuge, read_back_gains(steps, system))
            if move.any() and len(steps) < max_frames:
                record(move, moved, look(bench.capture, exposures, readers, moved, steps)[0], WENT_BACK)
            verdict = verdict.plus(*_whereabouts(travel, stay + refuge, system))
        position = travel.position
    verdict = verdict.plus(*controller.caveats(system))
    run = as_dataset(system, steps, controller.measurement_names, controller.findings(), verdict, position)
    run.attrs.update(method=method if isinstance(method, str) else method.__name__, seed=seed)
    if finish := getattr(on_step, "finish", None):
        finish(run)
    return run


def for_bench(model: Model | System, bench: object) -> Model | System:
    """A simulated bench knows that its cameras are centered, which the system file may leave unsaid."""
    return with_system(model, system_of(model).centered()) if getattr(bench, "is_centered", False) else model


def method_for(model: Model | System, method: Any) -> Any:
    """A model that was learnt from a bench has one method, whichever of ours is named."""
    is_taught = isinstance(model, Model) and not model.system.elements
    return "taught" if is_taught and method in METHODS else method


def _whereabouts(travel: Travel, refuge: Array, system: System) -> list[Finding]:
    goal = Finding("left at best light" if refuge.any() else "left at start")
    astray = np.compress(travel.is_away_from(refuge), system.axes).tolist()
    return [goal, Finding("not gone back", axes=astray)] if astray else [goal]


def _checked(decision: Any, system: System, frames_left: int) -> Array | Verdict:
    """What a method decided. It cannot make a run go on for ever, nor send the stages what is no move."""
    if isinstance(decision, Verdict):
        return decision
    move = np.asarray(decision)
    if move.shape != (len(system.axes),) or move.dtype.kind not in "iuf":
        raise AlignError(
            f"decide returned {decision!r}; return a Verdict, or a move of {len(system.axes)} numbers"
        )
    if frames_left <= 0:
        return Status.OUT_OF_FRAMES.because("move after last frame")
    if not np.isfinite(move).all():
        return Status.DIVERGED.because("move not finite")
    return move.astype(float)


def _verdict_so_far(controller: Method, steps: list[Step]) -> Verdict:
    """A replay may end aligned where the method would go on, as it does if another release made the run."""
    verdict = controller.decide(0) if steps else None
    if isinstance(verdict, Verdict) and verdict.cause == Status.ALIGNED:
        return verdict
    return Status.UNFINISHED.because("steps ended")


def require_bench(bench: object) -> None:
    for name in ("move", "capture"):
        if not callable(getattr(bench, name, None)):
            raise AlignError(
                f"a bench needs move(delta) and capture(); a {type(bench).__name__} lacks {name}"
            )


def _method_class(method: str | type, options: dict[str, Any]) -> Any:
    """The class, with `Method`'s defaults for the members that it lacks. It must take these `options`."""
    kind = resolve_name(METHODS[method]) if isinstance(method, str) and method in METHODS else method
    if not isinstance(kind, type):
        raise AlignError(f"method is {method!r}; give one of {', '.join(METHODS)}, or a class of your own")
    for needed in ("observe", "decide"):
        if not callable(getattr(kind, needed, None)):
            raise AlignError(f"a method needs observe and decide; {kind.__name__} lacks {needed}")
    parameters = inspect.signature(kind).parameters
    known = list(parameters)[4:]
    strangers = sorted(options.keys() - known)
    if strangers and not any(each.kind is each.VAR_KEYWORD for each in parameters.values()):
        name = method if isinstance(method, str) else kind.__name__
        raise AlignError(f"method {name!r} has no option {strangers[0]!r}; it has {', '.join(known)}")
    return kind if issubclass(kind, Method) else type(kind.__name__, (kind, Method), {})


def stop_rule(steps: Sequence[Step], system: System) -> Verdict | None:
    """What ends a run whatever its method. A method believes the read-back, so it misses a defiant stage."""
    if steps and steps[-1].rejected == WENT_BACK:
        steps = steps[:-1]
    if not steps:
        return None
    gains, reason = read_back_gains(steps[-_RECENT:], system), steps[-1].rejected
    if faulty := name_faulty_axis(system, gains, np.full(len(gains), 0.1)):
        return faulty
    if reason:
        patience = REJECTIONS[reason][0]
        if [step.rejected for step in steps[-patience:]] == [reason] * patience:
            return rejection_verdict(reason)
    return None
