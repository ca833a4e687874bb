"""Teaching: taking frames about a bench's aligned pose, learning from them, and putting the bench back."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from alignlib.control.loop import align, require_bench
from alignlib.control.travel import Travel, allowed_travel
from alignlib.errors import AlignError, require_whole
from alignlib.method import Status, Step
from alignlib.optics.system import BareSystem
from alignlib.paper.learning import MAX_FRAMES, learn_from_patches, require_frame_count
from alignlib.paper.taught import TaughtModel, bare_system, seeing
from alignlib.runtime.files import PathLike
from alignlib.runtime.progress import progress
from alignlib.sensing.frame import as_frame


def teach(
    bench: Any,
    axes: Mapping[str, float],
    frames: int = 200,
    move_noise: Any = None,
    seed: int = 0,
    log: PathLike | None = None,
) -> TaughtModel:
    """The model that brings `bench` back to where it stands now. The bench is left there.

    It takes `frames` frames in all, within three quarters of each half range. `axes` and `move_noise` are as
    for `learn`. In a `log` folder every frame is kept as soon as it is taken.
    """
    model = learn_at(
        bench, bare_system(axes, move_noise), frames, seed, log, {"learns_slip": move_noise is None}
    )
    put_back(bench, model)
    return model


def learn_at(
    bench: Any, system: BareSystem, frames: int, seed: int, log: PathLike | None, notes: dict[str, Any]
) -> TaughtModel:
    """Take the frames, go back by the readings, and learn. `notes` are the log's, with `learns_slip`."""
    require_bench(bench)
    require_whole("frames", frames, 1, MAX_FRAMES)
    require_frame_count(frames - 1, system, ", beside the one that finds the spot,")
    system = seeing(system, as_frame(bench.capture()))
    steps: list[Step] = []
    with progress("frame", frames - 1) as advance:

        def keep(step: Step) -> None:
            steps.append(step)
            advance()

        if log is None:
            run = align(bench, system, "teaching", seed, frames - 1, on_step=keep)
        else:
            from alignlib.lab.logged_run import Watch, align_logged

            run = align_logged(
                bench, system, log, "teaching", seed, frames - 1, watch=Watch(keep), notes=notes
            )
    if run.attrs["status"] != Status.TAUGHT:
        raise AlignError(
            f"teaching ended at frame {len(steps)}. {run.attrs['message']} "
            "If the moves themselves lose or saturate the spot, give smaller half ranges"
        )
    return learn_from_steps(system, steps, notes["learns_slip"])


def put_back(bench: Any, model: TaughtModel) -> None:
    """Undo the slip that teaching has left, now that the stages are back at their first readings."""
    limits, stay = allowed_travel(None, model.system, bench), np.zeros_like(model.drift)
    Travel(bench, model.system, limits, np.zeros_like, stay).go_back(-model.drift, stay + 1)


def learn_from_steps(system: BareSystem, steps: Sequence[Step], learns_slip: bool) -> TaughtModel:
    """From a run of teaching, whether or not it was finished."""
    patches = [None if step.rejected else step.patch for step in steps]
    first = next((index for index, patch in enumerate(patches) if patch), 0)  # it waits for a sound frame
    require_frame_count(len(steps) - first, system)
    readings = np.cumsum([step.moved for step in steps[first:]], axis=0)
    return learn_from_patches(system, patches[first:], readings, learns_slip)
