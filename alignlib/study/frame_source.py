"""Where the frames of the paper's experiment come from: a virtual bench, a real one, or a logged run."""

from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING

from alignlib.errors import AlignError
from alignlib.paper.experiment import Experiment
from alignlib.paper.model import Model
from alignlib.simulation.experiment import SimulatedExperiment

if TYPE_CHECKING:
    from alignlib.lab.experiment import RecordedExperiment


def open_experiment(
    model: Model,
    seed: int,
    flaws: str | Mapping[str, float],
    root: Path,
    bench_file: str = "",
    recorded_run: str = "",
) -> "Experiment | RecordedExperiment":
    """On a virtual bench with `flaws`, unless a bench file or a logged run is given as a path from `root`."""
    if bench_file and recorded_run:
        raise AlignError("bench_file and recorded_run are both given; give one of them")
    if not bench_file and not recorded_run:
        return SimulatedExperiment(model, seed, flaws)
    from alignlib.lab.experiment import (  # only real frames load the lab
        HardwareExperiment,
        RecordedExperiment,
    )

    if bench_file:
        return HardwareExperiment(model, seed, root / bench_file, root / "runs")
    return RecordedExperiment(model, seed, root / recorded_run)
