"""The package beside the notebooks goes wherever they go."""

import subprocess
import sys

import cloudpickle
import nbformat
import numpy as np
import pandas as pd
import xarray as xr
from bench_trials.fiber import FIBER_FLAWS, coupling_trial, walk_to_fiber
from bench_trials.setups import after_a_knock, from_afar
from bench_trials.summaries import for_reading, outcomes
from bench_trials.tuning import scored_seeds, tune, tuning_seeds
from nbformat.v4 import new_code_cell, new_notebook

import alignlib
from alignlib.simulation import TruthRecorder
from alignlib.study.execute import execute
from alignlib.study.notebook import read_notebook


def own_package(study):
    folder = study / "notebooks" / "bench_trials"
    folder.mkdir(parents=True)
    (folder / "__init__.py").write_text("print('my own')")


def test_a_run_into_another_folder_takes_the_studys_own_copy_along(tmp_path):
    own_package(tmp_path)
    nbformat.write(
        new_notebook(cells=[new_code_cell("import bench_trials")]), tmp_path / "notebooks/01_a.ipynb"
    )
    execute(read_notebook(tmp_path / "notebooks/01_a.ipynb"), {}, tmp_path / "out", {})
    assert nbformat.read(tmp_path / "out/notebooks/01_a.ipynb", 4).cells[0].outputs[0].text == "my own\n"


def test_it_is_found_from_the_studys_folder_too(tmp_path):
    own_package(tmp_path)
    code = "from alignlib.study import open_study; open_study(); import bench_trials"
    assert subprocess.check_output([sys.executable, "-c", code], cwd=tmp_path, text=True) == "my own\n"


def test_a_rival_works_as_a_worker_receives_it():
    sent = cloudpickle.loads(cloudpickle.dumps([coupling_trial, walk_to_fiber]))
    assert sent[0] is not coupling_trial
    assert sent[0](alignlib.load_system("fiber_coupler"), 0.4, FIBER_FLAWS, sent[1], 0)["share"] > 0.95


def test_a_setup_records_only_the_run_from_its_own_start(model):
    knocked, distant = (TruthRecorder(alignlib.VirtualBench(model.system, "none")) for _ in range(2))
    start = knocked.bench.state
    run = after_a_knock(knocked, model, 0, max_frames=2)
    assert len(knocked.states) == run.sizes["frame"] and (knocked.states[0] != start).all()
    from_afar(distant, model, 0, np.eye(8)[0], max_frames=1)
    assert np.flatnonzero(distant.states[0]).tolist() == [0]


def test_no_bench_serves_two_seeds_or_both_tuning_and_scoring():
    sets = [seeds(seed, 100_000) for seed in (0, 1) for seeds in (scored_seeds, tuning_seeds)]
    assert len(set().union(*sets)) == 400_000


def test_tuning_walks_to_the_best_setting_tries_none_twice_and_says_if_that_is_on_the_edge():
    grid, calls = {"a": [1, 2, 3, 4, 5, 6, 7], "b": [1, 2, 3, 4, 5]}, []

    def bowl(a, b):
        calls.append((a, b))
        return (a - 6) ** 2 + (b - 2) ** 2

    inside = tune(bowl, grid)
    assert inside.best == {"a": 6, "b": 2} and "inside the grid" in str(inside)
    assert len(calls) == len(set(calls)) == len(inside.scores) < 35
    assert "EDGE of the grid of b:" in str(tune(lambda a, b: (a - 4) ** 2 + b, grid))


def test_a_method_with_no_verdict_is_not_shown_as_never_aligned():
    def row(status):
        return outcomes(xr.Dataset({"status": ("run", [status]), "within": ("run", [True]), "frames": 5}))

    percentages, _ = for_reading(pd.DataFrame([row("no claim"), row("uncertain")]))
    assert percentages["called aligned (%)"].tolist() == ["no claim", "0 (0 to 79)"]
