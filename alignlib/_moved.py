"""The import paths of earlier releases, which users' programs and copies of the notebooks still hold."""

import sys
from functools import partial
from importlib import import_module
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

# Each former module, and the modules that hold its names now. A former package has none.
MOVED = {
    "bench": "",
    "bench.alpaca": "lab.drivers.alpaca",
    "bench.axis": "lab.axis",
    "bench.bench_file": "lab.bench_file",
    "bench.bluesky": "lab.drivers.bluesky",
    "bench.camera": "lab.camera",
    "bench.devices": "lab.devices",
    "bench.drivers": "lab.drivers.registry",
    "bench.faults": "simulation.faults",
    "bench.first_run": "lab.first_run",
    "bench.flaw_sizes": "simulation.flaw_sizes",
    "bench.hardware": "lab.hardware",
    "bench.logged": "lab.logged_bench",
    "bench.manual": "lab.drivers.manual",
    "bench.micromanager": "lab.drivers.micromanager",
    "bench.motion": "lab.motion",
    "bench.run_log": "lab.run_log",
    "bench.thorlabs": "lab.drivers.thorlabs",
    "bench.virtual": "simulation.bench",
    "bench.virtual_camera": "simulation.camera",
    "chunk_store": "runtime.chunk_store",
    "control.diagnosis": "estimation.verdict",
    "control.explain": "estimation.estimator estimation.posterior",
    "control.kalman": "paper.kalman",
    "control.method": "method",
    "control.paper_method": "paper.control",
    "control.probes": "estimation.probes",
    "control.smoother": "estimation.smoother",
    "control.unknowns": "estimation.unknowns",
    "control.visibility": "estimation.observability",
    "estimation.active": "control.active",
    "estimation.diagnosis": "estimation.verdict",
    "estimation.fringes": "sensors.fringes",
    "estimation.ray_model": "sensors.ray_model",
    "estimation.saved": "control.saved",
    "files": "runtime.files",
    "loop": "control.loop",
    "model": "paper.model",
    "optics.element_file": "formats.element_file",
    "optics.glass": "formats.glass",
    "optics.system_file": "formats.system_file",
    "optics.zemax": "formats.zemax",
    "parallel": "runtime.parallel",
    "progress": "runtime.progress",
    "screening": "control.screening",
    "sensing.dataset": "paper.dataset",
    "sensing.frame_file": "formats.frame_file",
    "sensing.frame_text": "formats.frame_text",
    "sensing.mode_shape": "paper.harmonics",
    "sensing.model": "paper.model paper.measurement",
    "sensing.modes": "paper.modes",
    "sensing.polynomial": "paper.polynomial",
    "sensing.response": "paper.training",
    "sensing.shape": "sensors.choice sensing.moments",
    "sensing.training": "paper.training paper.measurement",
    "study.align_command": "cli.align",
    "study.animation": "study.plots.animation",
    "study.camera_position": "optics.camera_position",
    "study.check": "cli.check",
    "study.cli": "cli.main",
    "study.diagrams": "study.plots.diagrams",
    "study.experiment": "study.frame_source paper.experiment simulation.experiment lab.experiment",
    "study.field": "optics.field",
    "study.filter_plots": "study.plots.filters plots.frames paper.experiment",
    "study.filter_simulation": "paper.filter_simulation",
    "study.init": "cli.init",
    "study.layout": "plots.layout plots.arrows plots.frames",
    "study.logged_run": "lab.logged_run",
    "study.model_free": "simulation.model_free",
    "study.plots.frames": "plots.frames",
    "study.plots.layout": "plots.layout plots.arrows plots.frames",
    "study.plots.style": "plots.style",
    "study.published": "study.workspace",
    "study.recorded_run": "lab.recorded_run",
    "study.reproduce": "cli.reproduce",
    "study.step_table": "cli.step_table",
    "study.style": "plots.style",
    "study.trial_plots": "study.plots.trials",
    "study.trials": "simulation.trials",
    "toml_table": "formats.toml_table",
    "training": "paper.training",
}
RENAMED = {
    "Explanation": "Posterior",
    "HardwareLab": "HardwareExperiment",
    "Lab": "Experiment",
    "MONITORS": "HIGH_ORDERS",
    "RecordedLab": "RecordedExperiment",
    "Shape": "Moments",
    "SimulatedLab": "SimulatedExperiment",
    "Witness": "TruthRecorder",
    "explain": "update",
    "measure_shape": "measure_moments",
    "open_lab": "open_experiment",
    "predict_shapes": "predict_moments",
    "published": "published_table",
    "quadratic_jacobian": "polynomial_jacobian",
    "quadratic_terms": "polynomial_terms",
}


class _Importer(MetaPathFinder, Loader):
    """Makes a former module on demand, as an empty one that looks each name up in its new home."""

    def find_spec(self, fullname: str, path: object = None, target: object = None) -> ModuleSpec | None:
        package, _, former = fullname.partition(".")
        if package != "alignlib" or former not in MOVED:
            return None
        return ModuleSpec(fullname, self, is_package=not MOVED[former])

    def exec_module(self, module: ModuleType) -> None:
        former = module.__name__.partition(".")[2]
        vars(module)["__getattr__"] = partial(look_up, former, MOVED[former])


def look_up(former: str, homes: str, name: str) -> Any:
    """What `name` in the module `former` is now, from the first of the modules `homes` that has it."""
    if not name.startswith("__"):  # tools probe every loaded module for these, which must import nothing
        for home in homes.split():
            names = vars(import_module(f"alignlib.{home}"))
            if (current := RENAMED.get(name, name)) in names:
                return names[current]
    raise AttributeError(f"module 'alignlib.{former}' has no attribute {name!r}")


def install() -> None:
    sys.meta_path.insert(0, _Importer())  # first, or a leftover folder of bytecode would pass for a package
