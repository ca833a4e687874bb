"""Sweeps and validation, on a study of three tiny notebooks that log each of their runs."""

import os
import shutil
import subprocess
import sys
import time

import nbformat
import pandas as pd
import psutil
import pytest
from nbformat.v4 import new_code_cell, new_notebook

from alignlib.cli import reproduce, validate
from alignlib.cli.main import main
from alignlib.formats.system_file import shipped_systems
from alignlib.study.notebook import read_notebook

OPEN = """\
import os, time, pandas as pd
from alignlib.study import open_study
study = open_study(system, out=out, notebook="{name}")
with open(os.environ["RUN_LOG"], "a") as log:
    print("{name}"[:2], file=log)
def save(number, name):
    study.save(pd.DataFrame({{"error": [number]}}, pd.Index(["a_1"], name="axis")), name)
"""
FIT = """\
while gain == 3 and os.path.exists(os.environ["RUN_LOG"] + ".wait"):
    time.sleep(0.1)
assert gain != 7, "unlucky"
save(gain * study.load("data/scan.csv", "01")["error"].item(), "figures/fit.csv")
"""
NOTEBOOKS = {
    "01_scan": ("size = 10", 'save(size, "data/scan.csv")\nprint(size)'),
    "02_fit": ("gain = 1.0", FIT),
    "03_apart": ("", 'save(study.load("data/scan.csv", "01")["error"].item() + 1, "figures/apart.csv")'),
}
SWEEP = ["reproduce", "--sweep", "gain", "2,3", "--out", "sweep", "-p", "formats", "pdf,tex"]


def command(line):
    return main(line.split())


def runs(root):
    """The numbers of the notebooks that have run since this was last asked."""
    log = root / "log"
    numbers = log.read_text().split() if log.exists() else []
    log.unlink(missing_ok=True)
    return numbers


def stacked(root, name="fit"):
    return pd.read_csv(root / f"sweep/figures/{name}.csv").set_index("gain")["error"].to_dict()


def edit(path, old, new):
    assert old in path.read_text()
    path.write_text(path.read_text().replace(old, new))


def contents(root):
    return {path: path.read_bytes() for path in root.rglob("*") if path.is_file() and path.name != "log"}


@pytest.fixture(scope="module")
def swept(tmp_path_factory):
    """The study, with a sweep that was killed in its second value and then resumed; and the two's runs."""
    root = tmp_path_factory.mktemp("study")
    (root / "notebooks").mkdir()
    shutil.copy(shipped_systems()["two_lens"], root / "system.toml")
    for name, (parameter, code) in NOTEBOOKS.items():
        cells = [f'system = "system.toml"\nout = ""\n{parameter}', OPEN.format(name=name), code]
        content = new_notebook(cells=list(map(new_code_cell, cells)), metadata={"alignlib": {}})
        content.cells[0].metadata.tags = ["parameters"]
        nbformat.write(content, root / f"notebooks/{name}.ipynb")
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("RUN_LOG", str(root / "log"))
        patch.chdir(root)
        (root / "log.wait").touch()
        (root / "log").touch()
        process = subprocess.Popen([sys.executable, "-m", "alignlib", *SWEEP])
        while (root / "log").read_text().count("02") < 2:
            assert process.poll() is None
            time.sleep(0.1)
        for each in (process, *psutil.Process(process.pid).children(recursive=True)):
            each.kill()
        process.wait()
        (root / "log.wait").unlink()
        killed = runs(root)
        assert main(SWEEP) == 0
    return root, killed, runs(root)


@pytest.fixture
def study(swept, tmp_path, monkeypatch):
    root = shutil.copytree(swept[0], tmp_path / "study")
    monkeypatch.setenv("RUN_LOG", str(root / "log"))
    monkeypatch.chdir(root)
    return root


def test_a_killed_sweep_resumes_and_computes_once_what_the_value_cannot_affect(swept):
    root, killed, resumed = swept
    assert (killed, resumed) == (["01", "02", "03", "02"], ["02"])
    assert stacked(root) == {2: 20, 3: 30} and stacked(root, "apart") == {2: 11, 3: 11}
    assert r"$3$ & a\_1 & $30$" in (root / "sweep/figures/fit.tex").read_text()
    assert {"sweep.png", "sweep.pdf", "scan.csv"} <= set(os.listdir(root / "sweep/figures"))
    shared = [(root / f"sweep/gain={gain}/notebooks/01_scan.ipynb").read_bytes() for gain in (2, 3)]
    assert shared[0] == shared[1]


def test_a_failed_value_loses_no_other(study, capsys):
    assert command("reproduce --sweep gain 7,3 --out sweep") == 1
    printed = capsys.readouterr()
    assert "unlucky" in printed.out and "gain=7 failed" in printed.err
    assert runs(study) == ["02"] and stacked(study) == {3: 30}
    assert not (study / "sweep/figures/fit.tex").exists()


def test_other_settings_reach_all_that_was_made_from_them_and_lose_nothing(study):
    assert command("reproduce --sweep gain 3 --out sweep -p size 20 --to 2") == 0
    assert runs(study) == ["01", "02"] and stacked(study) == {3: 60}
    assert not (study / "sweep/figures/apart.csv").exists()
    assert "a_1,30" in (study / "sweep/gain=3/runs/replaced/02_fit/figures/fit.csv").read_text()


@pytest.mark.parametrize(
    ("file", "old", "new", "again"),
    [
        ("system.toml", "[camera]", "[camera]  # a remark", []),
        ("system.toml", "4.54", "5.5", ["01", "02", "03"]),
        ("notebooks/03_apart.ipynb", "+ 1", "+ 2", ["03"]),
    ],
)
def test_an_edit_is_noticed(study, monkeypatch, file, old, new, again):
    planned = []
    monkeypatch.setattr(reproduce, "execute", lambda notebook, *_: planned.append(notebook.path.name[:2]))
    edit(study / file, old, new)
    assert command("reproduce --sweep gain 2 --out sweep") == 0
    assert planned == again


def test_from_takes_the_earlier_notebooks_from_the_study_if_they_have_these_settings(study, capsys):
    assert command("reproduce --to 1") == 0
    assert command("reproduce --sweep gain 1e-3 --from 2 --to 2") == 0
    assert runs(study) == ["01", "02"]
    folder = study / "runs/paper-sweep-gain/gain=1e-3"
    assert "a_1,0.01" in (folder / "figures/fit.csv").read_text()
    assert (
        read_notebook(folder / "notebooks/01_scan.ipynb").stored_values()["system"] == "../../../system.toml"
    )
    assert command("reproduce --sweep gain 1e-3 --to 2") == 0 and not runs(study)
    assert command("reproduce --sweep gain 1e-3 --from 2 --to 2 -p size 20") == 1
    assert "data/scan.csv is missing" in capsys.readouterr().out


def test_systems_are_swept_by_their_paths(study):
    (study / "optics").mkdir()
    shutil.copy(study / "system.toml", study / "optics")
    assert command("reproduce --sweep system system.toml,optics/system.toml --to 1 --out both") == 0
    assert (study / "both/system=optics_system.toml/data/scan.csv").exists()
    assert list(pd.read_csv(study / "both/figures/scan.csv")["system"]) == [
        "system.toml",
        "optics/system.toml",
    ]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("gian 1,2", "did you mean gain"),
        ("gain 1,2 --to 1", "no notebook in this run has a parameter 'gain'"),
        ("gain 1,many", "must be a finite number"),
        ("gain 1,,2", "empty value"),
        ("gain 1,2,1.0", "give each value once"),
        ("gain 1,2 -p gain 3", "both --sweep and -p"),
        ("formats png,pdf", "cannot be swept"),
        ("system system.toml,absent.toml", "no file 'absent.toml'"),
        ("system system.toml,fiber_coupler", "has a power meter"),
        ("size 1,2 --out sweep", "another parameter's sweep"),
        ("gain 1,2 --out .", "holds a study"),
    ],
)
def test_a_bad_sweep_is_refused_before_anything_is_written(study, capsys, arguments, message):
    before = contents(study)
    assert command(f"reproduce --sweep {arguments}") == 1
    assert message in capsys.readouterr().err and contents(study) == before


def test_a_values_folder_is_validated_and_left_as_it_is(study, monkeypatch):
    monkeypatch.chdir("sweep/gain=3")
    before = contents(study)
    assert command("validate") == 0
    assert sorted(runs(study)) == ["01", "02", "03"] and contents(study) == before


@pytest.mark.parametrize(
    ("number", "file", "old", "new", "message"),
    [
        (1, "../../system.toml", "4.54", "4.55", "the system in ../../system.toml has changed"),
        (1, "notebooks/01_scan.ipynb", "size = 10", "size = 11", "other values of size"),
        (1, "notebooks/01_scan.ipynb", "print(size)", "print(-size)", "other than its stored output"),
        (1, "notebooks/01_scan.ipynb", '"execution_count": 2', '"execution_count": null', "never run"),
        (3, "notebooks/03_apart.ipynb", "+ 1", "+ 2", "figures/apart.csv: error differs"),
        (3, "figures/apart.tex", "$11$", "$12$", "not the file that was saved beside"),
    ],
)
def test_validation_says_what_was_changed(study, monkeypatch, capsys, number, file, old, new, message):
    monkeypatch.chdir("sweep/gain=3")
    edit(study / "sweep/gain=3" / file, old, new)
    assert command(f"validate {number}") == 1
    assert message in capsys.readouterr().out and set(runs(study)) <= {f"0{number}"}


def test_validation_moves_no_real_bench(study, monkeypatch, capsys):
    monkeypatch.chdir("sweep/gain=3")
    edit(study / "sweep/gain=3/notebooks/02_fit.ipynb", "gain = 1.0", "bench_file = 'bench.toml'")
    assert command("validate") == 1
    assert "would move a real bench" in capsys.readouterr().out and not runs(study)


def test_validation_names_what_it_lacks(study, monkeypatch, capsys):
    assert command("validate 4") == 1 and "only the notebooks [1, 2, 3]" in capsys.readouterr().err
    shutil.copytree(study / "sweep/gain=2", study / "runs/quick")
    assert command("validate") == 1 and "To validate the run in runs/quick" in capsys.readouterr().out
    monkeypatch.chdir("sweep/figures")
    assert command("validate") == 1 and "holds no study" in capsys.readouterr().err
    monkeypatch.setattr(validate, "find_spec", lambda _: None)
    assert command("validate") == 1 and 'the extra "validate"' in capsys.readouterr().err
