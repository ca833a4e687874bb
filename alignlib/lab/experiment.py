"""The paper's experiment on a real bench, or from the frames of a logged run."""

import itertools
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from alignlib.arrays import Array, seeded
from alignlib.lab.bench_file import open_bench
from alignlib.lab.logged_run import Watch, align_logged
from alignlib.lab.recorded_run import load_run
from alignlib.method import Step
from alignlib.paper.control import camera_covariance
from alignlib.paper.experiment import Experiment, Result, Run, as_run, good_patches
from alignlib.paper.model import Model
from alignlib.sensing.locate import Patch


class HardwareExperiment(Experiment):
    """The bench in a bench file. Each visit ends back at the start, and each run is logged in `logs`."""

    label = "bench"
    model: Model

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
        return as_run(data, steps, start)


class RecordedExperiment:
    """Answers as an `Experiment` does from the frames of one logged run, however many are asked for."""

    def __init__(self, model: Model, seed: int, folder: Path) -> None:
        self.model, self.seed, self.recording = model, seed, load_run(folder)
        self.label = "recorded simulation" if self.recording.simulated else "recorded run"
        self._patches = good_patches(self.recording.steps, f"{folder}: {self.recording.status}")

    def measurement_covariance(self, places: int, frames: int) -> Array:
        """The run's own R_meas, or else the camera's noise: a run holds no stationary frames."""
        if (given := self.recording.header["settings"].get("measurement_covariance")) is not None:
            return np.array(given, float)
        return camera_covariance(self.model, self._patches[0], seeded(self.seed, "stationary"))

    def survey(self, function: Callable[[Patch], Result], frames: int) -> list[Result]:
        return [function(patch) for patch in self._patches[:frames]]

    def runs(self, count: int, method: str, series: str = "", **options: Any) -> list[Run]:
        options["max_frames"] = self.recording.header["settings"]["max_frames"]
        return [as_run(self.recording.replay(self.model, method, **options), self.recording.steps, 0.0)]
