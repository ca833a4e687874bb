import hashlib
import json
import math
from contextlib import nullcontext
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from matplotlib.figure import Figure

from alignlib import AlignError
from alignlib.study import Tolerance
from alignlib.study.provenance import PROVENANCE, read_provenance
from alignlib.study.validate import compare_results
from alignlib.study.workspace import open_study


def dataset(*values):
    return xr.Dataset({"x": ("n", np.array(values), {"units": "mm"})})


def other_camera(study):
    return replace(study, system=replace(study.system, camera=replace(study.system.camera, pixel_um=6.0)))


def test_results_are_the_same_bytes_twice_and_load_again(tmp_path):
    table = pd.DataFrame({"ours": [1.5, 2.5]}, index=pd.Index(["y1", "y2"], name="y"))
    for folder in ("a", "b"):
        study, figure = open_study(root=tmp_path / folder), Figure(figsize=(1, 1))
        figure.add_subplot().plot([1, 2])
        for name, result in {"x.nc": dataset(1.0), "t.csv": table, "f.png": figure}.items():
            study.save(result, f"data/{name}")
    for path in (tmp_path / "a/data").iterdir():
        assert path.read_bytes() == (tmp_path / "b/data" / path.name).read_bytes()
    assert b"atplotlib" not in (tmp_path / "a/data/f.png").read_bytes()
    assert study.load("data/x.nc", "01").identical(dataset(1.0))
    assert study.load("data/t.csv", "01").equals(table)


def test_a_missing_stale_or_damaged_input_names_its_notebook(tmp_path):
    first, second, third = (open_study(root=tmp_path) for _ in range(3))
    with pytest.raises(AlignError, match="missing: run notebook 01_scan"):
        second.load("data/scan.nc", "01_scan")
    first.save(dataset(1.0), "data/scan.nc")
    second.save(second.load("data/scan.nc", "01_scan"), "data/modes.nc")
    third.save(third.load("data/modes.nc", "02_modes"), "data/model.nc")
    with pytest.raises(AlignError, match="another system.*03_model"):
        other_camera(third).input("data/model.nc", "03_model")

    first.save(dataset(1.0), "data/scan.nc")  # the same again makes nothing stale
    third.input("data/model.nc", "03_model")
    first.save(dataset(2.0), "data/scan.nc")
    with pytest.raises(AlignError, match="data/scan.nc has changed: run notebook 03_model"):
        third.input("data/model.nc", "03_model")
    (tmp_path / "data/scan.nc").write_bytes(b"junk")
    with pytest.raises(AlignError, match="damaged: run notebook 01_scan"):
        second.load("data/scan.nc", "01_scan")


@pytest.mark.parametrize("out", ["", "trial"])
@pytest.mark.parametrize(("value", "is_stale"), [(1 + 4e-9, False), (1.01, True)])
def test_rounding_makes_nothing_stale(tmp_path, monkeypatch, out, value, is_stale):
    monkeypatch.chdir(tmp_path)
    open_study().save(dataset(1.0), "data/modes.nc")
    later = open_study()
    later.save(later.load("data/modes.nc", "02"), "data/model.nc")
    open_study(out=out).save(dataset(value), "data/modes.nc")
    with pytest.raises(AlignError, match="modes.nc has changed") if is_stale else nullcontext():
        assert open_study(out=out).input("data/model.nc", "03") == tmp_path / "data/model.nc"


def test_a_result_made_with_other_parameters_is_another_however_alike_its_numbers(tmp_path, monkeypatch):
    def run_02(error_states, value):
        monkeypatch.setitem(globals(), "error_states", error_states)
        open_study(root=tmp_path, notebook="02_kl_modes").save(dataset(value), "data/modes.nc")

    run_02(10, 1.0)
    later = open_study(root=tmp_path)
    later.save(later.load("data/modes.nc", "02"), "data/model.nc")
    (tmp_path / "data/modes.nc").unlink()
    run_02(10, 1 + 4e-9)
    later.input("data/model.nc", "03")
    run_02(11, 1 + 8e-9)
    with pytest.raises(AlignError, match="modes.nc has changed"):
        later.input("data/model.nc", "03")


def test_a_released_studys_provenance_still_serves(tmp_path):
    """Its records have no editions, and know each input by a digest of its bytes."""
    open_study(root=tmp_path).save(dataset(1.0), "data/modes.nc")
    later = open_study(root=tmp_path)
    later.save(later.load("data/modes.nc", "02"), "data/model.nc")
    records = read_provenance(tmp_path)
    digest = hashlib.sha256((tmp_path / "data/modes.nc").read_bytes()).hexdigest()[:16]
    records["data/model.nc"]["inputs"]["data/modes.nc"] = digest
    for record in records.values():
        del record["edition"]
    (tmp_path / PROVENANCE).write_text(json.dumps(records))
    later.input("data/model.nc", "03")
    open_study(root=tmp_path).save(dataset(1 + 4e-9), "data/modes.nc")
    later.input("data/model.nc", "03")


def test_with_out_the_study_is_only_read_and_its_results_can_go_stale(tmp_path, monkeypatch):
    own = open_study(root=tmp_path)
    own.save(dataset(1.0), "data/scan.nc")
    own.save(own.load("data/scan.nc", "01"), "data/modes.nc")
    before = {path: path.read_bytes() for path in (tmp_path / "data").iterdir()}
    (tmp_path / "notebooks").mkdir()
    monkeypatch.chdir(tmp_path / "notebooks")

    trial = open_study(out="../trial")
    assert trial.load("data/modes.nc", "02").identical(dataset(1.0))
    open_study(out="../trial").save(dataset(2.0), "data/scan.nc")
    assert trial.input("data/scan.nc", "01") == tmp_path / "trial/data/scan.nc"
    with pytest.raises(AlignError, match="data/scan.nc has changed: run notebook 02"):
        trial.load("data/modes.nc", "02")
    assert before == {path: path.read_bytes() for path in (tmp_path / "data").iterdir()}


def test_a_parameters_path_starts_from_the_study_or_else_from_the_working_folder(tmp_path, monkeypatch):
    (tmp_path / "notebooks").mkdir()
    for name in ("both.toml", "notebooks/both.toml", "notebooks/here.toml"):
        (tmp_path / name).touch()
    monkeypatch.chdir(tmp_path / "notebooks")
    found = map(open_study(out="elsewhere").path, ["both.toml", "here.toml", ""])
    assert list(found) == [str(tmp_path / "both.toml"), str(tmp_path / "notebooks/here.toml"), ""]


def test_the_papers_system_is_known_by_its_optics(tmp_path):
    study = open_study(root=tmp_path)
    assert replace(study, system=replace(study.system, name="mine")).is_paper
    assert not other_camera(study).is_paper


@pytest.mark.parametrize("name", ["data/x.nc", "figures/x.csv"])
@pytest.mark.parametrize(
    ("new", "tolerance", "agrees"),
    [
        ((1.0001, 0.0, math.nan), Tolerance(1e-3), True),
        ((1.0, 1e-9, math.nan), Tolerance(1e-3), False),
        ((1.0, 1e-9, math.nan), Tolerance(absolute=1e-8), True),
        ((1.01, 0.0, math.nan), {"x": Tolerance(0.1)}, True),
        ((1.01, 0.0, math.nan), {"another": Tolerance(0.1)}, False),
        ((1.01, 0.0, math.nan), Tolerance(1e-3), False),
        ((1.01, 0.0, math.nan), Tolerance(0.1), True),
        ((1.0, 0.0, 0.0), Tolerance(1e-3), False),
        ((1.0, 0.0), Tolerance(1e9), False),
    ],
)
def test_data_are_validated_by_tolerance(tmp_path, name, new, tolerance, agrees):
    for folder, values in {"old": (1.0, 0.0, math.nan), "new": new}.items():
        result = dataset(*values) if name.endswith(".nc") else dataset(*values).to_dataframe()
        open_study(root=tmp_path / folder).save(result, name, tolerance)
    assert (not list(compare_results(tmp_path / "old", tmp_path / "new", [name]))) == agrees


def test_a_result_on_one_side_only_fails_validation(tmp_path):
    for folder in ("old", "new"):
        open_study(root=tmp_path / folder).save(dataset(1.0), f"data/{folder}.nc")
    missing, left_over = compare_results(tmp_path / "old", tmp_path / "new", ["data/old.nc", "data/new.nc"])
    assert "new.nc: made by the notebooks, but missing" in missing and "old.nc: no notebook" in left_over


@pytest.mark.parametrize(
    ("is_checkout", "out", "folder"),
    [(True, "", "runs/papermill"), (False, "", "."), (False, "trial", "trial")],
)
def test_no_run_is_lost_to_the_next(tmp_path, monkeypatch, capsys, is_checkout, out, folder):
    monkeypatch.chdir(tmp_path)
    if is_checkout:
        (tmp_path / "alignlib/study").mkdir(parents=True)
    for modes in (6, 8, 8, 10):
        monkeypatch.setitem(globals(), "modes", modes)
        open_study(out=out, notebook="02_kl_modes").save(dataset(modes), "data/modes.nc")
    kept = sorted((tmp_path / folder / "runs/replaced").glob("*"))
    found = [open_study(out=str(each)).load("data/modes.nc", "02")["x"].item() for each in (*kept, folder)]
    assert found == [6, 8, 10] and f"kept in {kept[1]}" in capsys.readouterr().out
    assert read_provenance(kept[0])["data/modes.nc"]["parameters"] == {"modes": 6}


def test_in_the_checkout_only_a_changed_notebook_builds_on_a_trial(tmp_path, monkeypatch):
    def open_03(degree):
        monkeypatch.setitem(globals(), "degree", degree)
        return open_study(root=tmp_path, notebook="03_fit_measurement_model")

    open_study(root=tmp_path).save(dataset(1.0), "data/modes.nc")
    open_03(2).save(dataset(0.0), "data/model.nc")
    (tmp_path / "alignlib/study").mkdir(parents=True)
    trial = open_study(root=tmp_path)
    trial.save(dataset(2.0), "data/modes.nc")
    trial.save(dataset(3.0), "data/mine.nc")
    assert trial.load("data/modes.nc", "02")["x"] == 2
    assert open_03(2).load("data/modes.nc", "02")["x"] == 1
    assert open_03(2).load("data/mine.nc", "02")["x"] == 3
    assert open_03(3).load("data/modes.nc", "02")["x"] == 2
