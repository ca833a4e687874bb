"""Saving through Jupyter's server, as JupyterLab does soon after it opens a notebook."""

import json
from importlib import import_module
from types import SimpleNamespace

import pytest

from alignlib.study.notebook import find_notebooks, read_notebook, write_notebook
from alignlib.study.workspace import shipped

files = pytest.importorskip("jupyter_server.services.contents.filemanager")
ROOT = shipped("notebooks").parent


def test_opening_changes_no_byte_and_an_edit_is_saved(tmp_path):
    server = SimpleNamespace(contents_manager=files.FileContentsManager(root_dir=str(tmp_path)))
    settings = json.loads((ROOT / "alignlib/study/jupyter.json").read_text())
    (name,) = settings["ServerApp"]["jpserver_extensions"]
    import_module(name)._load_jupyter_server_extension(server)
    path = tmp_path / "01.ipynb"
    write_notebook(read_notebook(find_notebooks(ROOT / "notebooks")[0]).content, path)
    before = path.read_bytes()

    def saved(kernel="python3", title=None):
        content = json.loads(before)
        content["metadata"]["language_info"]["version"] = "3.99.0"
        content["metadata"]["kernelspec"] |= {"name": kernel, "display_name": "Python 3 (ipykernel)"}
        content["cells"][0]["source"] = title or content["cells"][0]["source"]
        server.contents_manager.save({"type": "notebook", "content": content}, path.name)
        return path.read_bytes()

    assert saved() == before
    assert b"# My own" in saved(title="# My own")
    assert b'"name": "mine"' in saved(kernel="mine")
