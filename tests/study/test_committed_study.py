import json
import re

import nbformat
import pytest

from alignlib.study.notebook import find_notebooks, read_notebook
from alignlib.study.workspace import read_provenance, shipped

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
    assert notebook.rules
    for rule in ("quick", "ranges", "choices", "paths"):
        assert set(notebook.rules.get(rule, [])) <= set(notebook.defaults)
    for name, value in [*notebook.defaults.items(), *notebook.rules.get("quick", {}).items()]:
        assert notebook.parse(name, str(value)) == value
        if type(value[0] if isinstance(value, list) else value) in (int, float):
            assert name in notebook.rules.get("ranges", {}) | notebook.rules.get("choices", {})


def test_every_figure_and_table_is_there_in_under_25_megabytes():
    results = [ROOT / name for name in read_provenance(ROOT) if not name.startswith("data/cache/")]
    labels = {path.name.split("_")[0] for path in results}
    assert labels >= {f"fig{n:02}" for n in range(1, 16)} | {f"table{n}" for n in range(1, 5)}
    assert sum(path.stat().st_size for path in [*results, *NOTEBOOKS]) < 25e6
