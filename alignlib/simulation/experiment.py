"""The paper's experiment on a virtual bench."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from alignlib.control.loop import align
from alignlib.method import Step
from alignlib.paper.experiment import Experiment, Result, Run, as_run
from alignlib.paper.model import Model
from alignlib.runtime.parallel import map_chunks
from alignlib.simulation.bench import VirtualBench
from alignlib.simulation.truth import TruthRecorder


class SimulatedExperiment(Experiment):
    """One virtual bench. Each visit has a new start and new noise, and visits run on all cores."""

    label = "simulated bench"
    model: Model

    def __init__(self, model: Model, seed: int, flaws: str | Mapping[str, float]) -> None:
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
        start, recorder = bench.state, TruthRecorder(bench)
        data = align(
            recorder, self.model, method, seed, on_step=steps.append, return_on_fault=False, **options
        )
        return as_run(data.assign(state=(("frame", "axis"), np.array(recorder.states))), steps, start)
