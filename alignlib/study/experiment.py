"""The paper's experiment (section 3), on a virtual bench, on a real one, or from a logged run.

`alignlib.lab` is imported only where real frames need it.
"""

import itertools
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from alignlib.arrays import Array, seeded
from alignlib.control.loop import align
from alignlib.errors import AlignError
from alignlib.method import Step
from alignlib.paper.control import camera_covariance, random_probe
from alignlib.paper.model import Model
from alignlib.paper.runs import Run, as_run, good_patches
from alignlib.runtime.parallel import map_chunks
from alignlib.sensing.locate import Patch
from alignlib.sensing.pixels import is_saturated
from alignlib.simulation.bench import VirtualBench
from alignlib.simulation.flaw_sizes import Flaws
from alignlib.simulation.truth import TruthRecorder

Task = Callable[[Any, int], Any]  # what is done on one visit, given the bench and a seed

_SURVEY_CHUNK = 25  # frames
_TRIES = 5  # places in a row at which the spot may saturate


@dataclass
class Experiment:
    """Stationary frames, a survey of frames, and closed-loop runs, on one virtual bench.

    Each visit to the bench has a new start and new noise, and visits run on all cores.
    """

    model: Model
    seed: int
    flaws: Flaws
    label = "simulated bench"

    def measurement_covariance(self, places: int, frames: int) -> Array:
        """R_meas: the covariance of y over `frames` stationary frames, averaged over random `places`."""

        def covariance(bench: Any, seed: int) -> Array:
            patches = self._wander(bench, seed, 1, frames)
            return np.cov([self.model.measure_patch(patch) for patch in patches], rowvar=False)

        return np.mean(self._visit(covariance, self._seeds("stationary", places)), axis=0)

    def survey(self, function: Callable[[Patch], Any], frames: int) -> list[Any]:
        """`function` of one frame at each of `frames` random places."""
        seeds = self._seeds("survey", frames)

        def some(bench: Any, seed: int) -> list[Any]:
            return list(map(function, self._wander(bench, seed, min(_SURVEY_CHUNK, seeds.stop - seed), 1)))

        return list(itertools.chain(*self._visit(some, seeds[::_SURVEY_CHUNK])))

    def runs(self, count: int, method: str, series: str = "", **options: Any) -> list[Run]:
        """`count` alignments; `options` go to `align`. Calls with one name of `series` share their seeds."""
        seeds = self._seeds(f"runs{series}", count)
        return self._visit(lambda bench, seed: self._align(bench, method, seed=seed, **options), seeds)

    def _seeds(self, purpose: str, count: int) -> range:
        first = seeded(self.seed, purpose).integers(2**31)
        return range(first, first + count)

    def _wander(self, bench: Any, seed: int, places: int, frames: int) -> Iterator[Patch]:
        """`frames` patches at each of `places` random places. One where the spot saturates is redrawn."""
        rng, position = seeded(seed, "places"), 0 * self.model.system.half_ranges
        for _ in range(places):
            for _ in range(_TRIES):
                target = random_probe(self.model.system, rng)
                self._go(bench, position, target)
                position, patches = target, [self.model.patch(bench.capture()) for _ in range(frames)]
                if not any(is_saturated(patch.counts) for patch in patches):
                    break
            else:
                raise AlignError("the spot is saturated: shorten the exposure or dim the light")
            yield from patches

    def _go(self, bench: Any, position: Array, target: Array) -> None:
        bench.move(target - position)

    def _visit(self, task: Task, seeds: range) -> list[Any]:
        """The task's result for each seed."""

        def from_new_start(seed: int) -> Any:
            bench = VirtualBench(self.model.system, self.flaws, self.seed)
            bench.restart(seed)
            return task(bench, seed)

        return list(map_chunks(from_new_start, seeds))

    def _align(self, bench: Any, method: str, **options: Any) -> Run:
        steps: list[Step] = []
        start, recorder = bench.state, TruthRecorder(bench)
        data = align(recorder, self.model, method, on_step=steps.append, return_on_fault=False, **options)
        return as_run(data.assign(state=(("frame", "axis"), recorder.states)), steps, start)


@dataclass
class HardwareExperiment(Experiment):
    """The bench in a bench file takes the place of the virtual one, so `flaws` is not read.

    Each visit ends back at the start, and each run is logged in `logs`.
    """

    bench_file: Path
    logs: Path
    label = "bench"

    def _go(self, bench: Any, position: Array, target: Array) -> None:
        bench.drive_to(target.clip(*bench.limits))

    def _visit(self, task: Task, seeds: range) -> list[Any]:
        from alignlib.lab.bench_file import open_bench

        results = []
        with open_bench(self.bench_file, self.model.system) as bench:
            for seed in seeds:
                results.append(task(bench, seed))
                bench.return_to_start()
        return results

    def _align(self, bench: Any, method: str, **options: Any) -> Run:
        from alignlib.lab.logged_run import Watch, align_logged

        steps: list[Step] = []
        names = (self.logs / f"{method}-{number:03}" for number in itertools.count(1))
        folder, start = next(name for name in names if not name.exists()), bench.position.copy()
        data = align_logged(bench, self.model, folder, method, watch=Watch(steps.append), **options)
        return as_run(data, steps, start)


class RecordedExperiment:
    """Answers as an `Experiment` does from the frames of one logged run, however many are asked for."""

    def __init__(self, model: Model, seed: int, folder: Path) -> None:
        from alignlib.lab.recorded_run import load_run

        self.model, self.seed, self.recording = model, seed, load_run(folder)
        self.label = "recorded simulation" if self.recording.simulated else "recorded run"
        self._patches = good_patches(self.recording.steps, f"{folder}: {self.recording.status}")
        self._settings = self.recording.header["settings"]

    def measurement_covariance(self, places: int, frames: int) -> Array:
        """The run's own R_meas, or else the camera's noise: a run holds no stationary frames."""
        given = self._settings.get("measurement_covariance")
        if given is None:
            return camera_covariance(self.model, self._patches[0], seeded(self.seed, "stationary"))
        return np.array(given, float)

    def survey(self, function: Callable[[Patch], Any], frames: int) -> list[Any]:
        return list(map(function, self._patches[:frames]))

    def runs(self, count: int, method: str, series: str = "", **options: Any) -> list[Run]:
        options["max_frames"] = self._settings["max_frames"]
        return [as_run(self.recording.replay(self.model, method, **options), self.recording.steps, 0.0)]


def open_experiment(
    model: Model, seed: int, flaws: Flaws, root: Path, bench_file: str = "", recorded_run: str = ""
) -> Experiment | RecordedExperiment:
    """On a virtual bench with `flaws`, unless a bench file or a logged run is given as a path from `root`."""
    if bench_file and recorded_run:
        raise AlignError("bench_file and recorded_run are both given; give one of them")
    if bench_file:
        return HardwareExperiment(model, seed, flaws, root / bench_file, root / "runs")
    if recorded_run:
        return RecordedExperiment(model, seed, root / recorded_run)
    return Experiment(model, seed, flaws)
