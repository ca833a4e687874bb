"""The code of the paper's notebooks, run as one script on a few frames."""

import os
import re
import subprocess
import sys

import pandas as pd

import alignlib
from alignlib.study.notebook import find_notebooks, read_notebook
from alignlib.study.provenance import read_provenance
from alignlib.study.workspace import shipped

ROOT = shipped("notebooks").parent
NOTEBOOKS = dict(enumerate(map(read_notebook, find_notebooks(ROOT / "notebooks")), 1))
SMALL = {"scan_limit": 64, "train_states": 100, "test_states": 50, "error_states": 8}
SMALL |= {"filter_runs": 2, "steps": 6, "stationary_places": 1, "stationary_frames": 2, "survey_frames": 2}
SMALL |= {"bench_runs": 2}
NOT_THE_PAPERS = (
    *(f"alignlib.{part}" for part in ("sensors", "estimation", "terms", "lab", "cli")),
    *(f"alignlib.simulation.{kind}" for kind in ("sky", "fields", "meter")),
    "bench_trials",
)


def code_of(number, out, **changes):
    notebook, values = NOTEBOOKS[number], SMALL | changes | {"out": str(out)}
    parameters, *cells = (cell.source for cell in notebook.content.cells if cell.cell_type == "code")
    given = [f"{name} = {value!r}" for name, value in values.items() if name in notebook.defaults]
    return "\n".join([parameters, *given, *cells, "plt.close('all')"])


def run(folder, *parts):
    """What the parts print, when they run one after another in the notebooks' folder."""
    (folder / "notebooks.py").write_text("\n".join(parts), "utf-8")
    in_one_process = os.environ | {"ALIGNLIB_WORKERS": "1", "MPLBACKEND": "Agg", "PYTHONUTF8": "1"}
    command = [sys.executable, folder / "notebooks.py"]
    done = subprocess.run(command, cwd=ROOT / "notebooks", env=in_one_process, capture_output=True)
    assert done.returncode == 0, done.stderr.decode()
    return done.stdout.decode()


def test_they_write_only_to_out_and_load_nothing_of_the_other_method_or_the_lab(tmp_path):
    before = {name: (ROOT / name).stat().st_mtime_ns for name in read_provenance(ROOT)}
    printed = run(tmp_path, *(code_of(n, tmp_path) for n in range(1, 6)), "import sys; print(*sys.modules)")
    loaded = printed.splitlines()[-1].split()
    assert "alignlib.paper.kalman" in loaded and (tmp_path / "figures/scorecard.csv").exists()
    assert not [name for name in loaded if name.startswith(NOT_THE_PAPERS)]
    assert before == {name: (ROOT / name).stat().st_mtime_ns for name in read_provenance(ROOT)}
    assert f"Results go to {tmp_path}" in printed


def test_all_five_choices_reach_the_filters_and_04_still_runs_after_02_is_run_again(tmp_path):
    choices = {"subframe": 120, "modes": 8, "degree": 3, "q_scale": 2.0, "r_scale": 3.0, "train_states": 300}
    code = {number: code_of(number, tmp_path, **choices) for number in range(1, 5)}
    other_rounding = code[2].replace("kept = count_modes(", "all_modes *= 1 + 2e-7\nkept = count_modes(")
    read_bytes = "(study.root / 'data/modes.nc').read_bytes()"
    run(
        tmp_path,
        *(code[number] for number in (1, 2, 3)),
        f"first_bytes = {read_bytes}",
        other_rounding,
        f"assert first_bytes != {read_bytes}",
        code[4],
        "assert (model.q_scale, model.r_scale) == (2, 3)",
    )
    model = alignlib.load_model(tmp_path / "data/model.nc")
    assert (model.modes.shape, model.degree) == ((8, 120, 120), 3)
    bench = alignlib.VirtualBench(model.system, "none")
    alignlib.align(bench, model, "ukf", max_frames=30, return_on_fault=False)
    assert (abs(bench.state) < model.system.half_ranges / 5).all()


def test_the_manuals_filter_joins_every_table_of_04_and_leaves_the_scorecard_as_it_was(tmp_path):
    (ekf,) = re.findall(r"(?s)def ekf.*?\n\n\n", (ROOT / "docs/extending.md").read_text("utf-8"))
    own = code_of(4, tmp_path / "own").replace("own_filters = {}", f'{ekf}own_filters = {{"EKF": ekf}}')
    run(tmp_path, own, code_of(5, tmp_path / "own"), *(code_of(n, tmp_path / "usual") for n in (4, 5)))
    tables = [pd.read_csv(path) for path in (tmp_path / "own/figures").glob("*filter*.csv")]
    with_filters = [set(table["filter"]) for table in tables if "filter" in table]
    assert with_filters == 6 * [{"iekf", "ukf", "EKF"}]
    assert len({(tmp_path / name / "figures/scorecard.csv").read_text() for name in ("own", "usual")}) == 1
