import csv
import json
import re
import symtable
from contextlib import suppress

import nbformat
import pytest

from alignlib.study.notebook import find_notebooks, read_notebook
from alignlib.study.provenance import read_provenance
from alignlib.study.tolerance import REST, differences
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
    assert records and all(record["parameters"] | {"out": ""} == notebook.defaults for record in records)
    _, *cells = (cell.source for cell in notebook.content.cells if cell.cell_type == "code")
    names = symtable.symtable("\n".join(cells), path.name, "exec").get_symbols()
    assert not {name.get_name() for name in names if name.is_local()} & notebook.defaults.keys()


def test_every_figure_and_table_is_there_in_under_25_megabytes():
    results = [ROOT / name for name in read_provenance(ROOT) if not name.startswith("data/cache/")]
    labels = {path.name.split("_")[0] for path in results}
    assert labels >= {f"fig{n:02}" for n in range(1, 16)} | {f"table{n}" for n in range(1, 5)}
    assert sum(path.stat().st_size for path in [*results, *NOTEBOOKS]) < 25e6


def unnoticed_changes(name, scratch):
    """The (row, column) of each number in a table that can move by 5% and still pass validation."""
    header, *rows = csv.reader((ROOT / name).read_text("utf-8").splitlines())
    tolerance = read_provenance(ROOT)[name]["tolerance"]
    for row in rows:
        for column, text in enumerate(row):
            for factor in (0.95, 1.05):
                with suppress(ValueError):  # not a number
                    row[column] = f"{factor * float(text):.6g}"
                if row[column] != text and float(text) != 0:
                    with open(scratch, "w", encoding="utf-8", newline="") as file:
                        csv.writer(file).writerows([header, *rows])
                    if not any(differences(scratch, ROOT / name, tolerance)):
                        yield row[0], header[column]
                row[column] = text


def is_zero_by_symmetry(term, measurement):
    """Whether a term of Table 4 changes sign in a mirror otherwise than its measurement does."""
    factors = [int(axis) for axis in re.findall(r"x(\d)", term)] * (2 if "^" in term else 1)
    flipped = [sum(axis in axes for axis in factors) % 2 for axes in ((1, 3, 6, 8), (2, 4, 5, 7))]
    return flipped != [measurement in ("y1", "y4", "y6"), measurement in ("y1", "y5", "y7")]


@pytest.mark.parametrize("name", [name for name in read_provenance(ROOT) if name.endswith(".csv")])
def test_changing_any_number_of_a_table_by_five_percent_fails_validation(name, tmp_path):
    tolerance = read_provenance(ROOT)[name]["tolerance"]
    assert not any(differences(ROOT / name, ROOT / name, tolerance))
    for row, column in unnoticed_changes(name, tmp_path / "changed.csv"):
        if "table4" in name:
            assert is_zero_by_symmetry(row, column) and "paper" not in column, (row, column)
        else:  # only closed loops that rounding can send another way, in columns with their own tolerance
            loops = "choice_.*_noise|self_calibration|other_systems|off_axis|actuators|everyday|saved_frames"
            assert re.search(loops, name), (row, column)
            assert column in tolerance.keys() - {REST, "runs", "predicted"}, (row, column)
