import json
import re
from types import SimpleNamespace

import nbformat
import pytest
import yaml

from alignlib.cli.main import main
from alignlib.study import workflow


@pytest.mark.parametrize(
    ("options", "numbers"),
    [
        ("", [1, 2, 3, 4, 5, 6, 8, 9]),
        ("--system beam_walk", [8, 9]),
        ("--system wide_field", [8, 9]),
        ("--system camera_lens", [8, 9]),
        ("--system fiber_coupler", []),
        ("--system-only", []),
    ],
)
def test_it_copies_the_notebooks_that_suit_and_links_to_no_other(tmp_path, options, numbers):
    assert main(["init", str(tmp_path), *options.split()]) == 0
    notebooks = sorted(tmp_path.glob("notebooks/*.ipynb"))
    assert [int(path.name[:2]) for path in notebooks] == numbers
    assert (tmp_path / workflow.WORKFLOW).exists() == bool(numbers)
    assert numbers or [path.name for path in tmp_path.iterdir()] == ["system.toml"]
    for path in notebooks:
        assert "paper-result" not in path.read_text("utf-8")
        prose = "".join(cell.source for cell in nbformat.read(path, 4).cells if cell.cell_type == "markdown")
        assert all((path.parent / name).exists() for name in re.findall(r"\]\(([^)]*\.ipynb)", prose))
        assert ("](../docs/" in prose) == ("The links to the manual work in the site" in prose)


@pytest.mark.parametrize(
    ("origin", "source", "is_wanted"),
    [
        (
            {"url": "https://a.example/x", "vcs_info": {"vcs": "git", "commit_id": "c0"}},
            "git+https://a.example/x@c0",
            False,
        ),
        ({"url": "https://a.example/x.whl"}, "https://a.example/x.whl", False),
        ({"url": "https://secret@a.example/x.whl"}, "wheels/alignlib-1.0-py3-none-any.whl", True),
        ({"url": "FOLDER/x.whl"}, "wheels/alignlib-1.0-py3-none-any.whl", False),
        ({"url": "FOLDER"}, "wheels/alignlib-1.0-py3-none-any.whl", True),
        ({}, "wheels/alignlib-1.0-py3-none-any.whl", True),
    ],
)
def test_the_workflow_installs_alignlib_from_where_it_came(tmp_path, monkeypatch, origin, source, is_wanted):
    (tmp_path / "x.whl").write_bytes(b"wheel")
    text = json.dumps(origin).replace("FOLDER", tmp_path.as_uri())
    monkeypatch.setattr(
        workflow, "distribution", lambda _: SimpleNamespace(version="1.0", read_text=lambda _: text)
    )
    files, wanted = workflow.repository_files()
    job = yaml.safe_load(files[workflow.WORKFLOW])["jobs"]["validate"]
    assert job["env"]["SOURCE"] == f"${{{{ vars.ALIGNLIB_SOURCE || '{source}' }}}}"
    assert job["steps"][-1] == {"run": "alignlib validate"} and bool(wanted) == is_wanted
    assert files.get(source) == (b"wheel" if "FOLDER/x.whl" in origin.values() else None)
