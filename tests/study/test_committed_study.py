import base64
import io
import json
import re
import shutil
import symtable

import nbformat
import pandas as pd
import pytest
from PIL import Image

from alignlib.study.notebook import find_notebooks, read_notebook
from alignlib.study.provenance import read_provenance
from alignlib.study.tolerance import REST, Tolerance, _agree, differences
from alignlib.study.validate import compare_results
from alignlib.study.workspace import shipped

ROOT = shipped("notebooks").parent
NOTEBOOKS = find_notebooks(ROOT / "notebooks")
each_notebook = pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)


@each_notebook
def test_it_was_executed_in_order_with_its_defaults_and_no_complaint(path):
    cells = [cell for cell in nbformat.read(path, 4).cells if cell.cell_type == "code"]
    assert [cell.execution_count for cell in cells] == list(range(1, len(cells) + 1))
    assert not any("injected-parameters" in cell.metadata.get("tags", []) for cell in cells)
    for output in (output for cell in cells for output in cell.outputs):
        assert output.output_type != "error" and output.get("name") != "stderr"
        text = json.dumps([output.get("text"), output.get("data", {}).get("text/plain")])
        assert not re.search(r"/(home|Users|root|tmp|work|usr)/|[A-Z]:\\\\|site-packages| at 0x", text)


@each_notebook
def test_its_rules_cover_its_parameters(path):
    notebook = read_notebook(path)
    assert notebook.rules and notebook.defaults["out"] == ""
    for rule in ("quick", "ranges", "choices", "paths"):
        assert set(notebook.rules.get(rule, [])) <= set(notebook.defaults)
    for name, value in [*notebook.defaults.items(), *notebook.rules.get("quick", {}).items()]:
        assert notebook.parse(name, str(value)) == value
        if type(value[0] if isinstance(value, list) else value) in (int, float):
            assert name in notebook.rules.get("ranges", {}) | notebook.rules.get("choices", {})


@each_notebook
def test_its_results_record_its_defaults_and_no_later_cell_changes_them(path):
    notebook = read_notebook(path)
    records = [record for record in read_provenance(ROOT).values() if record["notebook"] == path.stem]
    unrecorded = {"out": "", "formats": ["png"]}
    assert records and all(record["parameters"] | unrecorded == notebook.defaults for record in records)
    _, *cells = (cell.source for cell in notebook.content.cells if cell.cell_type == "code")
    names = symtable.symtable("\n".join(cells), path.name, "exec").get_symbols()
    assert not {name.get_name() for name in names if name.is_local()} & notebook.defaults.keys()


def test_every_figure_and_table_is_there_in_under_25_megabytes():
    results = [ROOT / name for name in read_provenance(ROOT) if not name.startswith("data/cache/")]
    labels = {path.name.split("_")[0] for path in results}
    assert labels >= {f"fig{n:02}" for n in range(1, 16)} | {f"table{n}" for n in range(1, 5)}
    assert sum(path.stat().st_size for path in [*results, *NOTEBOOKS]) < 25e6


def unnoticed_changes(name):
    """The (row, column) of each number in a table that can move by 5% and still pass validation."""
    table, tolerances = pd.read_csv(ROOT / name), read_provenance(ROOT)[name]["tolerance"]
    for column, values in table.select_dtypes("number").items():
        tolerance = Tolerance(**tolerances.get(column, tolerances[REST]))
        for factor in (0.95, 1.05):
            is_unnoticed = _agree(factor * values.to_numpy(), values.to_numpy(), tolerance) & (
                abs(values) > 0
            )
            yield from ((row, column) for row in table.iloc[:, 0][is_unnoticed])


def is_zero_by_symmetry(term, measurement):
    """Whether a term of Table 4 changes sign in a mirror otherwise than its measurement does."""
    factors = [int(axis) for axis in re.findall(r"x(\d)", term)] * (2 if "^" in term else 1)
    flipped = [sum(axis in axes for axis in factors) % 2 for axes in ((1, 3, 6, 8), (2, 4, 5, 7))]
    return flipped != [measurement in ("y1", "y4", "y6"), measurement in ("y1", "y5", "y7")]


@pytest.mark.parametrize("name", [name for name in read_provenance(ROOT) if name.endswith(".csv")])
def test_changing_any_number_of_a_table_by_five_percent_fails_validation(name):
    tolerance = read_provenance(ROOT)[name]["tolerance"]
    assert not any(differences(ROOT / name, ROOT / name, tolerance))
    for row, column in unnoticed_changes(name):
        if "table4" in name:
            assert is_zero_by_symmetry(row, column) and "paper" not in column, (row, column)
        else:  # only closed loops that rounding can send another way, in columns with their own tolerance
            loops = "choice_.*_noise|self_calibration|other_systems|off_axis|actuators|everyday|saved_frames"
            assert re.search(f"{loops}|whole_field|fiber|taught", name), (row, column)
            assert column in tolerance.keys() - {REST, "runs"}, (row, column)


@each_notebook
def test_its_conclusions_are_checked_and_hold_and_its_images_show_something(path):
    cells = [cell for cell in nbformat.read(path, 4).cells if cell.cell_type == "code"]
    (last,) = (cell for cell in cells if "study.conclude(" in cell.source)
    assert not last.metadata.get("tags")
    assert {line.partition(":")[0] for line in last.outputs[0].text.splitlines()} == {"Holds"}
    for data in (output.get("data", {}) for cell in cells for output in cell.outputs):
        if "image/png" in data:
            assert (
                Image.open(io.BytesIO(base64.b64decode(data["image/png"]))).convert("L").getextrema()[0] < 100
            )


def test_no_saved_number_has_an_infinite_tolerance():
    assert "Infinity" not in json.dumps(read_provenance(ROOT))


@pytest.fixture
def copy(tmp_path):
    for folder in ("data", "figures"):
        shutil.copytree(ROOT / folder, tmp_path / folder, ignore=shutil.ignore_patterns("cache"))
    return tmp_path


def named_by_validation(copy):
    return {line.partition(":")[0] for line in compare_results(copy, ROOT, read_provenance(ROOT))}


def test_validation_notices_each_image_that_is_empty_blank_or_another(copy):
    names = [name for name in read_provenance(ROOT) if name.endswith((".png", ".gif"))]
    for name in names[::2]:
        (copy / name).write_bytes(b"")
    for name in names[1::2]:
        Image.new("RGB", Image.open(ROOT / name).size, "white").save(copy / name)
    shutil.copy(ROOT / "figures/fig05_reconstruction.png", copy / "figures/fig09_state_residuals.png")
    assert named_by_validation(copy) == set(names)


def test_validation_notices_a_lower_headline_and_spots_that_are_ten_pixels_off(copy):
    changes = {
        "figures/self_calibration_lab.csv": ("within tolerance (%)", lambda rate: rate.clip(upper=64)),
        "data/saved_frames_spots.csv": ("x", lambda pixels: pixels + 10),
    }
    for name, (column, change) in changes.items():
        table = pd.read_csv(copy / name)
        table.assign(**{column: change(table[column])}).to_csv(copy / name, index=False)
    assert named_by_validation(copy) == changes.keys()


@pytest.mark.parametrize(
    "name", [name for name in read_provenance(ROOT) if re.search("calibration.*csv", name)]
)
def test_validation_notices_9999_in_any_column_of_notebook_06(name, tmp_path):
    table, tolerance = pd.read_csv(ROOT / name), read_provenance(ROOT)[name]["tolerance"]
    for column in table.select_dtypes("number"):
        table.assign(**{column: 9999}).to_csv(tmp_path / "changed.csv", index=False)
        assert any(differences(tmp_path / "changed.csv", ROOT / name, tolerance)), column
