"""The paper's bench experiment: on a simulated bench, on a real one, or from a recorded run."""

import itertools
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
import xarray as xr

from alignlib.arrays import Array, seeded
from alignlib.bench.bench_file import open_bench
from alignlib.bench.virtual import VirtualBench
from alignlib.control.loop import align
from alignlib.control.method import Step
from alignlib.control.paper_method import camera_covariance, random_probe
from alignlib.errors import AlignError
from alignlib.parallel import map_chunks
from alignlib.sensing.locate import Patch, cut_patch
from alignlib.sensing.model import Model
from alignlib.sensing.pixels import is_saturated
from alignlib.study.logged_run import Watch, align_logged
from alignlib.study.recorded_run import load_run
from alignlib.study.trials import Witness

Result = TypeVar("Result")
_SURVEY_CHUNK = 25  # frames


@dataclass(frozen=True)
class Run:
    """One alignment, and its first and last good frames."""

    data: xr.Dataset  # from `align`, with the stages' `position` and, if it is known, the true `state`
    first: Patch
    last: Patch


class Lab(ABC):
    """The three parts of the experiment, for any bench that can be visited again and again."""

    label: str

    def __init__(self, model: Model, seed: int) -> None:
        self.model, self.seed = model, seed

    def measurement_covariance(self, places: int, frames: int) -> Array:
        """R_meas: the covariance of y over `frames` stationary frames, averaged over random `places`."""

        def covariance(bench: Any, seed: int) -> Array:
            patches = self._wander(bench, seed, 1, frames)
            return np.cov([self.model.measure_patch(patch) for patch in patches], rowvar=False)

        return np.asarray(np.mean(self._visit(covariance, self._seeds("stationary", places)), axis=0))

    def survey(self, function: Callable[[Patch], Result], frames: int) -> list[Result]:
        """`function` of one frame at each of `frames` random places."""
        seeds = self._seeds("survey", frames)

        def some(bench: Any, seed: int) -> list[Result]:
            return list(map(function, self._wander(bench, seed, min(_SURVEY_CHUNK, seeds.stop - seed), 1)))

        return list(itertools.chain(*self._visit(some, seeds[::_SURVEY_CHUNK])))

    def runs(self, count: int, method: str, **options: Any) -> list[Run]:
        """`count` alignments; `options` go to `align`. Every method gets the same probes."""
        seeds = self._seeds("runs", count)
        return self._visit(lambda bench, seed: self._align(bench, method, seed, options), seeds)

    def _seeds(self, purpose: str, count: int) -> range:
        first = int(seeded(self.seed, purpose).integers(2**31))
        return range(first, first + count)

    def _wander(self, bench: Any, seed: int, places: int, frames: int) -> Iterator[Patch]:
        rng, position = seeded(seed, "places"), np.zeros(len(self.model.system.axes))
        for _ in range(places):
            target = random_probe(self.model.system, rng)
            self._go(bench, position, target)
            position = target
            for _ in range(frames):
                patch = cut_patch(bench.capture(), self.model.patch_size)
                if is_saturated(patch.counts):
                    raise AlignError("the spot is saturated: shorten the exposure or dim the light")
                yield patch

    def _go(self, bench: Any, position: Array, target: Array) -> None:
        bench.move(target - position)

    @abstractmethod
    def _visit(self, task: Callable[[Any, int], Result], seeds: Sequence[int]) -> list[Result]:
        """`task(bench, seed)` for each seed."""

    @abstractmethod
    def _align(self, bench: Any, method: str, seed: int, options: dict[str, Any]) -> Run: ...


class SimulatedLab(Lab):
    """One virtual bench. Each visit has a new start and new noise, and visits run on all cores."""

    label = "simulated bench"

    def __init__(self, model: Model, seed: int, flaws: str) -> None:
        super().__init__(model, seed)
        self.flaws = flaws

    def _visit(self, task: Callable[[Any, int], Result], seeds: Sequence[int]) -> list[Result]:
        def from_new_start(seed: int) -> Result:
            bench = VirtualBench(self.model.system, self.flaws, self.seed)
            bench.restart(seed)
            return task(bench, seed)

        return list(map_chunks(from_new_start, seeds))

    def _align(self, bench: Any, method: str, seed: int, options: dict[str, Any]) -> Run:
        steps: list[Step] = []
        start, witness = bench.state, Witness(bench)
        data = align(witness, self.model, method, seed, on_step=steps.append, **options)
        return _as_run(data.assign(state=(("frame", "axis"), np.array(witness.states))), steps, start)


class HardwareLab(Lab):
    """The bench in a bench file. Each visit ends back at the start, and each run is logged in `logs`."""

    label = "bench"

    def __init__(self, model: Model, seed: int, bench_file: Path, logs: Path) -> None:
        super().__init__(model, seed)
        self.bench_file, self.logs = bench_file, logs

    def _go(self, bench: Any, position: Array, target: Array) -> None:
        bench.drive_to(target.clip(*bench.limits))

    def _visit(self, task: Callable[[Any, int], Result], seeds: Sequence[int]) -> list[Result]:
        results = []
        with open_bench(self.bench_file, self.model.system) as bench:
            for seed in seeds:
                results.append(task(bench, seed))
                bench.return_to_start()
        return results

    def _align(self, bench: Any, method: str, seed: int, options: dict[str, Any]) -> Run:
        steps: list[Step] = []
        names = (self.logs / f"{method}-{number:03}" for number in itertools.count(1))
        folder, start = next(name for name in names if not name.exists()), bench.position.copy()
        data = align_logged(bench, self.model, folder, method, seed, watch=Watch(steps.append), **options)
        return _as_run(data, steps, start)


class RecordedLab:
    """Answers as a `Lab` does from the frames of one logged run, however many are asked for."""

    def __init__(self, model: Model, seed: int, folder: Path) -> None:
        self.model, self.seed, self.recording = model, seed, load_run(folder)
        self.label = "recorded simulation" if self.recording.simulated else "recorded run"
        self._patches = _good_patches(self.recording.steps, f"{folder}: {self.recording.status}")

    def measurement_covariance(self, places: int, frames: int) -> Array:
        """The run's own R_meas, or else the camera's noise: a run holds no stationary frames."""
        if (given := self.recording.header["settings"].get("measurement_covariance")) is not None:
            return np.array(given, float)
        return camera_covariance(self.model, self._patches[0], seeded(self.seed, "stationary"))

    def survey(self, function: Callable[[Patch], Result], frames: int) -> list[Result]:
        return [function(patch) for patch in self._patches[:frames]]

    def runs(self, count: int, method: str, **options: Any) -> list[Run]:
        options["max_frames"] = self.recording.header["settings"]["max_frames"]
        return [_as_run(self.recording.replay(self.model, method, **options), self.recording.steps, 0.0)]


def open_lab(
    model: Model, seed: int, flaws: str, root: Path, bench_file: str = "", recorded_run: str = ""
) -> Lab | RecordedLab:
    """A simulated lab with `flaws`, unless a bench file or a recorded run is given as a path from `root`."""
    if bench_file and recorded_run:
        raise AlignError("bench_file and recorded_run are both given; give one of them")
    if bench_file:
        return HardwareLab(model, seed, root / bench_file, root / "runs")
    return RecordedLab(model, seed, root / recorded_run) if recorded_run else SimulatedLab(model, seed, flaws)


def stack_runs(runs: dict[str, list[Run]]) -> xr.Dataset:
    """Runs by (filter, run, frame), with each one's `status`. One that ended early holds its last values."""
    longest = max(run.data.sizes["frame"] for each in runs.values() for run in each)

    def held(data: xr.Dataset) -> xr.Dataset:
        rows = np.arange(longest).clip(max=data.sizes["frame"] - 1)
        data = data.drop_vars(["measurement", "quantity", "rejected", "unit"]).isel(frame=rows)
        return data.assign_coords(frame=np.arange(1, longest + 1)).assign(status=data.attrs["status"])

    grid = [[held(run.data) for run in each] for each in runs.values()]
    stacked = xr.combine_nested(grid, ["filter", "run"], data_vars="all", join="exact", combine_attrs="drop")
    return stacked.assign_coords(filter=list(runs)).transpose("filter", "run", ...)


def _as_run(data: xr.Dataset, steps: Iterable[Step], start: Array | float) -> Run:
    patches = _good_patches(steps, data.attrs["message"])
    return Run(data.assign(position=data["moved"].cumsum("frame") + start), patches[0], patches[-1])


def _good_patches(steps: Iterable[Step], reason: str) -> list[Patch]:
    patches = [step.patch for step in steps if step.patch is not None and not step.rejected]
    if not patches:
        raise AlignError(f"the run has no good frame ({reason})")
    return patches
