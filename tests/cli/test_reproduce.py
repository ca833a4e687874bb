import shutil
import subprocess
import sys

import nbclient
import nbformat
import papermill
import psutil
import pytest
import xarray as xr
from nbformat.v4 import new_code_cell, new_markdown_cell, new_notebook

from alignlib.cli import init, reproduce
from alignlib.cli.main import main
from alignlib.formats.system_file import shipped_systems
from alignlib.study.notebook import read_notebook

PARAMETERS = """\
system = "two_lens"
count = 4  # papermill alone would miss this line: count = 4
scale = 1.0
fail = False
flaws = "rough"
sizes = [1, 2]
bench_file = ""
out = ""
"""
RULES = {
    "quick": {"count": 2},
    "ranges": {"count": [1, 100], "scale": [0, 10], "sizes": [1, 9]},
    "choices": {"flaws": ["none", "rough"]},
    "paths": ["bench_file"],
}
SAVE = """\
import os, time, xarray as xr
from alignlib.study.workspace import open_study
study = open_study(system, out=out, notebook="01_make")
study.save(xr.Dataset({"x": ("n", [scale * n for n in range(count)])}), "data/x.nc")
print("count", flush=True)
print(count, study.system.camera.pixel_um)
"""
FAIL = 'if fail:\n    study.save(xr.Dataset(), "data/new.nc")\n    raise ValueError("no good")'


def write(root, name, parameters, *cells, rules):
    cells = [new_code_cell(parameters, metadata={"tags": ["parameters"]}), *map(new_code_cell, cells)]
    (root / "notebooks").mkdir(parents=True, exist_ok=True)
    content = new_notebook(cells=[new_markdown_cell("# Title"), *cells], metadata={"alignlib": rules})
    nbformat.write(content, root / "notebooks" / name)


def files(root):
    paths = (path for folder in ("notebooks", "data") for path in (root / folder).glob("*.*"))
    return {str(path.relative_to(root)): path.read_bytes() for path in paths}


def printed(path):
    cells = nbformat.read(path, 4).cells
    return [output.text for cell in cells for output in cell.get("outputs", [])]


@pytest.fixture(scope="module")
def executed(tmp_path_factory):
    """A one-notebook study, run in place on a machine whose own python3 kernel is broken."""
    root = tmp_path_factory.mktemp("study {é}")
    write(root, "01_make.ipynb", PARAMETERS, SAVE, FAIL, rules=RULES)
    jupyter = tmp_path_factory.mktemp("jupyter")
    (jupyter / "kernels/python3").mkdir(parents=True)
    (jupyter / "kernels/python3/kernel.json").write_text('{"argv": ["false"], "display_name": "Other"}')
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("JUPYTER_PATH", str(jupyter))
        patch.chdir(root)
        assert main(["reproduce"]) == 0
    return root


@pytest.fixture
def study(executed, tmp_path, monkeypatch):
    root = shutil.copytree(executed, tmp_path / "study")
    monkeypatch.chdir(root)
    return root


@pytest.fixture
def plan(monkeypatch):
    """What would be run, in place of running it: (notebook, folder, parameters for papermill)."""
    runs = []

    def record(notebook, parameters, root, environment):
        assert not any("injected-parameters" in c.metadata.get("tags", []) for c in notebook.content.cells)
        runs.append((notebook.path.name, root, parameters))

    monkeypatch.setattr(reproduce, "execute", record)
    return runs


def test_two_runs_give_the_same_bytes(study, executed):
    assert main(["reproduce"]) == 0
    assert files(study) == files(executed)
    assert printed(study / "notebooks/01_make.ipynb") == ["count\n4 4.54\n"]


def test_a_changed_run_on_a_relative_system_leaves_the_study_alone(study, executed):
    write(study, "07_other.ipynb", "", "1 / 0", rules={"paper_only": True})
    (study / "optics").mkdir()
    (study / "optics/mine.toml").write_text(shipped_systems()["two_lens"].read_text().replace("4.54", "5.5"))
    before = files(study)
    assert main(["reproduce", "--profile", "quick", "-p", "system", "optics/mine.toml"]) == 0
    assert files(study) == before
    copy = study / "runs/quick-mine/notebooks/01_make.ipynb"
    assert printed(copy) == ["count\n2 5.5\n"]
    assert nbformat.read(copy, 4).cells[2].source.startswith("# Parameters\n")  # as papermill writes it


def test_a_failure_names_the_cell_and_changes_nothing(study, executed, capsys):
    assert main(["reproduce", "--out", ".", "-p", "fail", "true", "-p", "count", "9"]) == 1
    (line,) = capsys.readouterr().err.splitlines()
    assert "01_make.ipynb, cell [4]: ValueError: no good" in line
    assert files(study) == files(executed)
    assert (study / "data/cache/failed/01_make.ipynb").exists()


@pytest.mark.parametrize(
    ("code", "cause"), [("import os; os._exit(1)", "Python died"), ("raise SystemExit", "interrupted")]
)
def test_a_notebook_that_stops_halfway_is_no_success(study, capsys, code, cause):
    write(study, "02_stop.ipynb", "a = 1", code, "a", rules={})
    assert main(["reproduce", "--from", "2"]) == 1
    assert f"02_stop.ipynb, cell [2]: {cause}" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("-p cuont 3", "did you mean count"),
        ("-p count many", "count must be a whole number"),
        ("-p count 2.5", "count must be a whole number"),
        ("-p count 0", "count must be from 1 to 100"),
        ("-p scale nan", "scale must be a finite number"),
        ("-p fail maybe", "fail must be true or false"),
        ("-p flaws smooth", "one of none, rough"),
        ("-p sizes 1,20", "sizes must be from 1 to 9"),
        ("-p bench_file absent.toml", "no file 'absent.toml'"),
        ("-p system absent.toml", "two_lens"),
        ("-p system data/provenance.json", "provenance.json"),
        ("-p formats png,eps", "one of png, pdf, svg, tex"),
        ("--from 2", "no notebook to run"),
    ],
)
def test_bad_arguments_are_refused_before_anything_runs(study, plan, capsys, arguments, message):
    assert main(["reproduce", "--out", "out", *arguments.split()]) == 1
    assert message in capsys.readouterr().err
    assert not plan and not (study / "out").exists()


def test_values_arrive_in_their_types(study, plan):
    command = "reproduce -p count 1e1 -p scale 1e-3 -p fail false -p sizes (3,4) -p flaws none"
    main(command.split())
    values = {"count": 10, "scale": 0.001, "flaws": "none", "sizes": [3, 4]}
    assert plan == [("01_make.ipynb", study / "runs/paper-changed", values)]
    assert type(plan[0][2]["count"]) is int


def test_a_changed_run_cannot_be_aimed_at_the_checkout(study, plan, capsys):
    (study / "alignlib/study").mkdir(parents=True)
    assert main(["reproduce", "--profile", "quick", "--out", "."]) == 1
    assert "committed study" in capsys.readouterr().err


def test_an_injected_cell_does_not_survive(study, plan):
    path = study / "notebooks/01_make.ipynb"
    papermill.execute_notebook(nbformat.read(path, 4), path, {"count": 7}, prepare_only=True)
    assert "count = 7" in path.read_text()
    main(["reproduce"])
    assert plan == [("01_make.ipynb", study, {})]


def test_the_parameter_out_is_the_flag(study, plan, capsys):
    assert main(["reproduce", "-p", "out", "there"]) == 0
    assert plan == [("01_make.ipynb", study / "there", {})]
    assert main(["reproduce", "-p", "out", "there", "--out", "here"]) == 1
    assert "give one of them" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("is_checkout", "out", "folder"),
    [(True, ["-p", "out", "2026"], "notebooks/2026"), (True, [], "runs/papermill"), (False, [], ".")],
)
def test_plain_papermill_leaves_committed_results_alone(study, executed, is_checkout, out, folder):
    if is_checkout:
        (study / "alignlib/study").mkdir(parents=True)
    command = [sys.executable, "-m", "papermill", "01_make.ipynb", "../x.ipynb", "-p", "count", "7", *out]
    subprocess.run(command, cwd=study / "notebooks", check=True, capture_output=True)
    assert xr.load_dataset(study / folder / "data/x.nc").sizes["n"] == 7
    assert (files(study) == files(executed)) == is_checkout


@pytest.mark.parametrize(
    "way", ["unsaved", "saved", "aimed at the checkout", "after opening the study", "code"]
)
def test_an_edit_leaves_committed_results_alone_and_says_where_it_wrote(study, way):
    (study / "alignlib/study").mkdir(parents=True)
    content = nbformat.read(study / "notebooks/01_make.ipynb", 4)
    parameters, save = content.cells[1:3]
    if way == "after opening the study":
        save.source = save.source.replace("study.save", "count = 7\nstudy.save")
    elif way == "code":
        save.source = save.source.replace("range(count)", "range(7)")
    else:
        parameters.source += "count = 3 + 4\n" + 'out = ".."' * (way == "aimed at the checkout")
    if way == "saved":
        nbformat.write(content, study / "notebooks/01_make.ipynb")
    before = files(study)
    nbclient.execute(content, cwd=study / "notebooks")  # as JupyterLab runs it: with no cell injected
    assert files(study) == before and xr.load_dataset(study / "runs/papermill/data/x.nc").sizes["n"] == 7
    said = "".join(output.text for output in save.outputs)
    assert f"Results go to {study / 'runs/papermill'}" in said


def test_in_the_checkout_nbval_passes_and_only_reproduce_writes_in_place(study, executed):
    (study / "alignlib/study").mkdir(parents=True)
    (study / "data/x.nc").unlink()
    command = [sys.executable, "-m", "pytest", "--nbval", "--nbval-current-env", "notebooks"]
    subprocess.run(command, check=True, capture_output=True)
    assert not (study / "data/x.nc").exists()
    assert main(["reproduce"]) == 0 and files(study) == files(executed)


def test_each_changed_run_has_its_own_folder_and_resumes_there(study, plan):
    write(study, "02_later.ipynb", "a = 1", rules={})
    for arguments in (
        "-p count 6 --to 1",
        "-p count 8 --to 1",
        "-p count 6 --from 2",
        "-p count 8.0 --from 2",
    ):
        assert main(["reproduce", *arguments.split()]) == 0
    assert [root.name for _, root, _ in plan] == 2 * ["paper-changed", "paper-changed-2"]


def test_a_run_after_an_edit_to_the_system_file_has_its_own_folder(study, plan):
    for pixel in ("4.54", "5.5"):
        (study / "mine.toml").write_text(shipped_systems()["two_lens"].read_text().replace("4.54", pixel))
        assert main(["reproduce", "-p", "system", "mine.toml"]) == 0
    assert [root.name for _, root, _ in plan] == ["paper-mine", "paper-mine-2"]


def test_reproduce_keeps_what_it_replaces_and_says_so_outside_the_notebook(study, executed, capsys):
    assert main(["reproduce", "--out", ".", "-p", "count", "7"]) == 0
    kept = study / "runs/replaced/01_make"
    assert (kept / "data/x.nc").read_bytes() == (executed / "data/x.nc").read_bytes()
    assert f"kept in {kept}" in capsys.readouterr().out
    assert printed(study / "notebooks/01_make.ipynb") == ["count\n7 4.54\n"]


@pytest.mark.parametrize(("is_checkout", "folder"), [(True, "runs/paper-changed"), (False, ".")])
def test_make_leaves_committed_results_alone_after_an_edit_was_saved(
    study, plan, capsys, is_checkout, folder
):
    if is_checkout:
        (study / "alignlib/study").mkdir(parents=True)
    write(study, "01_make.ipynb", PARAMETERS.replace("count = 4", "count = 7"), SAVE, rules=RULES)
    assert main(["reproduce"]) == 0 and plan == [("01_make.ipynb", study / folder, {})]
    assert ("count in notebook 01" in capsys.readouterr().out) == is_checkout


def test_a_kernel_with_workers_ends_without_complaint(study, capfd, monkeypatch):
    monkeypatch.setenv("ALIGNLIB_WORKERS", "2")
    work = "from alignlib.runtime import map_chunks\nprint(*map_chunks(lambda _: os.getpid(), range(4)))"
    write(study, "02_workers.ipynb", "", "import os", work, rules={})
    assert main(["reproduce", "--from", "2"]) == 0
    assert not any(map(psutil.pid_exists, map(int, printed(study / "notebooks/02_workers.ipynb")[0].split())))
    assert not capfd.readouterr().err


def test_formats_alone_add_files_in_place_and_change_no_notebook(study):
    (study / "alignlib/study").mkdir(parents=True)
    table = 'study.save(xr.DataArray([1.0], name="a").to_dataframe(), "figures/t.csv")'
    write(study, "01_make.ipynb", PARAMETERS, SAVE, table, rules=RULES)
    assert main(["reproduce"]) == 0
    before = (study / "notebooks/01_make.ipynb").read_bytes()
    assert main(["reproduce", "-p", "formats", "pdf,tex"]) == 0
    assert (study / "figures/t.tex").exists() and not (study / "runs").exists()
    assert (study / "notebooks/01_make.ipynb").read_bytes() == before


def test_a_runs_own_folder_keeps_its_values(study, plan):
    path = study / "notebooks/01_make.ipynb"
    papermill.execute_notebook(nbformat.read(path, 4), path, {"count": 7}, prepare_only=True)
    (study / "notebooks/.copies").touch()
    main(["reproduce"])
    assert plan == [("01_make.ipynb", study, {"count": 7})]


@pytest.mark.parametrize(("pixel", "cells"), [("4.54", 3), ("5.5", 2)])
def test_the_papers_results_are_stated_only_for_its_system(study, monkeypatch, pixel, cells):
    write(study, "07_other.ipynb", "", rules={"paper_only": True})
    content = nbformat.read(study / "notebooks/01_make.ipynb", 4)
    content.cells += [new_markdown_cell("It is 6 µm.", metadata={"tags": ["paper-result"]})]
    content.cells += [new_markdown_cell("See [this](01_make.ipynb) and [that](07_other.ipynb#Top).")]
    nbformat.write(content, study / "notebooks/01_make.ipynb")
    (study / "mine.toml").write_text(shipped_systems()["two_lens"].read_text().replace("4.54", pixel))
    run = []
    monkeypatch.setattr(reproduce, "execute", lambda notebook, *_: run.extend(notebook.content.cells))
    assert main(["reproduce", "-p", "system", "mine.toml", "--to", "1"]) == 0
    prose = [cell.source for cell in run if cell.cell_type == "markdown"]
    assert len(prose) == cells and "[this](01_make.ipynb)" in prose[-1]
    assert ("07_other" in prose[-1]) == (cells == 3)


def test_a_derived_parameter_is_refused(study, capsys):
    write(study, "02_derived.ipynb", "a = 1\nb = 2 * a", rules={})
    assert main(["reproduce"]) == 1
    assert "derive values in the next cell" in capsys.readouterr().err


def test_init_makes_a_study_that_runs_its_own_notebooks_on_its_own_file(study, plan, monkeypatch, capsys):
    monkeypatch.setattr(init, "shipped", lambda name: study / name)
    (study / "notebooks/bench_trials").mkdir()
    (study / "notebooks/bench_trials/helper.py").write_text("a = 1")
    assert main(["init", "mine"]) == 0
    assert (study / "mine/notebooks/bench_trials/helper.py").read_text() == "a = 1"
    made = study / "mine/notebooks/01_make.ipynb"
    assert read_notebook(made).defaults["system"] == "system.toml" and not printed(made)
    assert (study / "mine/system.toml").read_bytes().replace(b"# ", b"") == (
        shipped_systems()["two_lens"].read_bytes().replace(b"# ", b"")
    )
    assert main(["init", "mine"]) == main(["init", "other", "--system", "absent"]) == 1

    made.rename(made.with_name("01_edited.ipynb"))
    main(["reproduce", "--out", "mine"])
    monkeypatch.chdir("mine")
    main(["reproduce", "--profile", "quick"])
    assert plan == [
        ("01_edited.ipynb", study / "mine", {}),
        ("01_edited.ipynb", study / "mine/runs/quick", {"system": "../../system.toml", "count": 2}),
    ]


@pytest.mark.parametrize(
    ("old", "new", "message"), [("moves =", "# ", "nothing to align"), ("212", "197", "too small")]
)
def test_a_system_that_cannot_be_trained_is_refused_before_any_notebook(
    study, plan, capsys, old, new, message
):
    (study / "mine.toml").write_text(shipped_systems()["two_lens"].read_text().replace(old, new))
    assert main(["reproduce", "-p", "system", "mine.toml"]) == 1
    assert message in capsys.readouterr().err and not plan
