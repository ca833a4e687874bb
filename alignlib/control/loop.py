"""The alignment loop: move, capture, screen the frame, and let a method decide what comes next."""

import inspect
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, Protocol

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from alignlib.arrays import Array, seeded
from alignlib.control.active import ActiveMethod
from alignlib.control.coupling import CouplingMethod
from alignlib.control.saved import SavedFrames
from alignlib.control.saved_power import SavedPower
from alignlib.control.screening import REJECTIONS, look
from alignlib.control.travel import Travel, allowed_travel, read_back_gains
from alignlib.errors import AlignError, require_type
from alignlib.estimation.findings import reference_warning
from alignlib.estimation.verdict import name_faulty_axis
from alignlib.method import WENT_BACK, Method, Patches, Status, Step, Verdict
from alignlib.optics.system import System
from alignlib.paper.control import IekfMethod, PaperMethod, UkfMethod
from alignlib.paper.model import Model, centered, require_one_camera, system_of
from alignlib.runtime.interrupts import heeding_interrupts
from alignlib.runtime.progress import counted, progress

METHODS: dict[str, type[Method]] = {
    "active": ActiveMethod,
    "iekf": IekfMethod,
    "ukf": UkfMethod,
    "estimate": SavedFrames,
}
_WITH_A_METER: dict[type[Method], type[Method]] = {ActiveMethod: CouplingMethod, SavedFrames: SavedPower}
NEED_NO_MODEL = ("active", "estimate")  # a system is enough for these
MAX_FRAMES, MAX_EXPOSURES = 10_000, 256
_DEFAULT_FRAMES = 50  # for a method that gives no number of its own
_ADVICE = ("correction", "correction_sigma", "next_reading", "remaining_move")  # a fault comes with none


class Bench(Protocol):
    def move(self, delta: Array) -> ArrayLike | None:
        """Move every axis by `delta`, in mm and degrees. Return the measured displacement, if any."""

    def capture(self) -> Any:
        """A new whole frame [row, column] in counts or, with several cameras, a dict of them by name."""


@heeding_interrupts()
def align(
    bench: Bench | None,
    model: Model | System,
    method: str | type[Method] = "active",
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
    needs no training, so it takes a system in place of a model. `limits` (2, axes) holds the lowest and
    highest displacement from the start, in mm and degrees. `on_step` gets each step before the next move,
    and its `finish`, if it has one, gets the result.
    A run goes on from the steps in `history`; with no bench it only replays them. Each stop's frame is the
    mean of `exposures` captures. A run that fails goes back, and `left_at` (axis,) says where it ended.
    Without `return_on_fault` it stays, as the paper's experiment does.
    """
    model = for_bench(model, bench)
    system = system_of(model)
    if not isinstance(exposures, int | np.integer) or not 1 <= exposures <= MAX_EXPOSURES:
        raise AlignError(f"exposures is {exposures!r}; give a whole number from 1 to {MAX_EXPOSURES}")
    limits = allowed_travel(limits, system, None if history else bench)
    name, kind = _method_class(method)
    kind = _WITH_A_METER.get(kind, kind) if system.has_meter else kind
    controller, max_frames = _make_method(name, kind, model, seed, max_frames, limits, options)
    if bench is not None:
        require_bench(bench)
    steps: list[Step] = []
    stay = np.zeros(len(system.axes))
    decision: Array | Verdict = stay

    def record(move: Array, moved: Array, patches: Patches, rejected: str) -> None:
        belief = controller.observe(moved, (None,) * len(patches) if rejected else patches, rejected)
        found = belief.measurement, belief.estimate, belief.sigma
        steps.append(Step(move, moved, patches[0], rejected, *found, patches[1:]))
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
        decision = _stop_rule(steps, system) or decision
        verdict = decision if isinstance(decision, Verdict) else _verdict_so_far(controller, steps)
    else:
        travel = Travel(bench, system, limits, getattr(controller, "overshoot", np.zeros_like), position)
        with progress("frame", is_wanted=on_step is None) as advance:
            while not isinstance(decision, Verdict):
                move, moved = travel.move(decision)
                record(move, moved, *look(bench.capture, exposures, system, moved, steps))
                decision = decide()
                decision = _stop_rule(steps, system) or decision
                advance()
        verdict = decision
        if return_on_fault and (refuge := _refuge(controller, verdict, stay)) is not None:
            move, moved = travel.go_back(refuge, read_back_gains(steps, system))
            if move.any() and len(steps) < max_frames:
                record(move, moved, look(bench.capture, exposures, system, moved, steps)[0], WENT_BACK)
            verdict = replace(verdict, message=f"{verdict.message} {_whereabouts(travel, refuge, system)}")
        position = travel.position
    run = _as_dataset(steps, system, controller, verdict, position).assign_attrs(method=name, seed=seed)
    if finish := getattr(on_step, "finish", None):
        finish(run)
    return run


def for_bench(model: Model | System, bench: object) -> Model | System:
    """A simulated bench knows that its cameras are centered, which the system file may leave unsaid."""
    return centered(model) if getattr(bench, "is_centered", False) else model


def _refuge(controller: Method, verdict: Verdict, start: Array) -> Array | None:
    """Where to leave the bench, as a displacement; or None, for where it stands."""
    if hasattr(controller, "refuge"):
        return controller.refuge(verdict)  # type: ignore[no-any-return]
    return start if verdict.is_fault else None


def _whereabouts(travel: Travel, refuge: Array, system: System) -> str:
    words = f"The bench is left {'in the best light that it found' if refuge.any() else 'where it started'}"
    if astray := [system.axes[axis] for axis in np.flatnonzero(travel.is_away_from(refuge))]:
        return f"{words}, but for {', '.join(astray)}, which did not go back."
    return f"{words}."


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
        return Verdict(Status.OUT_OF_FRAMES, "The method asked for another move after its last frame.")
    if not np.isfinite(move).all():
        return Verdict(Status.DIVERGED, "The estimate is not finite, so no move was made from it.")
    return move.astype(float)


def _verdict_so_far(controller: Method, steps: list[Step]) -> Verdict:
    """A replay may end aligned where the method would go on, as it does if another release made the run."""
    verdict = controller.decide(0) if steps else None
    if isinstance(verdict, Verdict) and verdict.cause == Status.ALIGNED:
        return verdict
    return Verdict(Status.UNFINISHED, "The recorded steps end before the method does.")


def require_bench(bench: object) -> None:
    for name in ("move", "capture"):
        if not callable(getattr(bench, name, None)):
            raise AlignError(
                f"a bench needs move(delta) and capture(); a {type(bench).__name__} lacks {name}"
            )


def _method_class(method: str | type[Method]) -> tuple[str, type[Method]]:
    if isinstance(method, str) and method in METHODS:
        return method, METHODS[method]
    if not isinstance(method, type):
        raise AlignError(f"method is {method!r}; give one of {', '.join(METHODS)}, or a class of your own")
    for needed in ("observe", "decide"):
        if not callable(getattr(method, needed, None)):
            raise AlignError(f"a method needs observe and decide; {method.__name__} lacks {needed}")
    return method.__name__, method


def _make_method(
    name: str,
    make: Any,
    model: Model | System,
    seed: int,
    max_frames: int | None,
    limits: Array,
    options: dict[str, Any],
) -> tuple[Method, int]:
    if issubclass(make, PaperMethod):
        require_one_camera(system_of(model))
        require_type("model", model, Model, "alignlib.load_model or alignlib.train")
        if system_of(model).camera.reference == "unknown":
            raise AlignError(
                f"method {name!r} needs the reference pixel: measure it with `alignlib reference`, and give "
                "camera.reference_pixel in the system file before training"
            )
    parameters = inspect.signature(make).parameters
    known = list(parameters)[4:]
    takes_any = any(each.kind is each.VAR_KEYWORD for each in parameters.values())
    if (strangers := sorted(options.keys() - known)) and not takes_any:
        raise AlignError(f"method {name!r} has no option {strangers[0]!r}; it has {', '.join(known)}")
    frames = getattr(make, "default_frames", _DEFAULT_FRAMES) if max_frames is None else max_frames
    if not isinstance(frames, int | np.integer) or not 1 <= frames <= MAX_FRAMES:
        raise AlignError(f"max_frames is {frames!r}; give a whole number from 1 to {MAX_FRAMES}")
    return make(model, seeded(seed, "method"), frames, limits, **options), int(frames)


def _stop_rule(steps: list[Step], system: System) -> Verdict | None:
    """What ends a run whatever its method. A method believes the read-back, so it misses a defiant stage."""
    if steps and steps[-1].rejected == WENT_BACK:
        steps = steps[:-1]
    if not steps:
        return None
    gains = read_back_gains(steps, system)
    return name_faulty_axis(system, gains, np.full(len(gains), 0.1)) or _out_of_patience(steps)


def _out_of_patience(steps: list[Step]) -> Verdict | None:
    if reason := steps[-1].rejected:
        count, verdict = REJECTIONS[reason]
        if [step.rejected for step in steps[-count:]] == [reason] * count:
            return verdict
    return None


def _as_dataset(
    steps: list[Step], system: System, controller: Method, verdict: Verdict, position: Array
) -> xr.Dataset:
    def by_axis(field: str, meaning: str) -> tuple[tuple[str, str], Array, dict[str, str]]:
        values = np.reshape([getattr(step, field) for step in steps], (len(steps), len(system.axes)))
        return ("frame", "axis"), values, {"long_name": meaning, "units": "mm or degree"}

    names = list(getattr(controller, "measurement_names", range(len(steps[0].measurement) if steps else 0)))
    run = xr.Dataset(
        {
            "move": by_axis("move", "move commanded before the frame"),
            "moved": by_axis("moved", "displacement measured before the frame"),
            "estimate": by_axis("estimate", "estimated misalignment at the frame"),
            "sigma": by_axis("sigma", "standard deviation of the estimate"),
            "measurement": (
                ("frame", "quantity"),
                np.reshape([step.measurement for step in steps], (len(steps), len(names))),
            ),
            "rejected": ("frame", np.array([step.rejected for step in steps], str)),
            "left_at": ("axis", position, {"long_name": "displacement at the end", "units": "mm or degree"}),
        },
        coords={
            "frame": np.arange(1, len(steps) + 1),
            "axis": list(system.axes),
            "unit": ("axis", np.where(system.is_tilt, "degree", "mm")),
            "quantity": names,
        },
    )
    found = getattr(controller, "findings", xr.Dataset)()
    has_moved_since = not np.allclose(position, run["moved"].sum("frame"))
    if verdict.is_fault or has_moved_since:
        found = found.assign({name: found[name] * np.nan for name in _ADVICE if name in found})
    if "unused" in found:  # the method knows only of the frames that it set aside itself
        found["unused"] = run["rejected"].where(run["rejected"] != "", found["unused"].values)
    message = f"{verdict.message} {reference_warning(system)}".strip()
    return (
        run.drop_vars(run.data_vars.keys() & found.keys())
        .merge(found)
        .assign_attrs(status=verdict.status, message=message, reference=system.reference, **found.attrs)
    )
