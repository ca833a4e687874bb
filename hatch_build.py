"""Puts the notebooks, without their outputs, and the manual into the wheel, with the files that they need."""

import json
import re
import shutil
import tempfile
from pathlib import Path

from hatchling.builders.hooks.plugin.interface import BuildHookInterface


class ShipStudy(BuildHookInterface):
    def initialize(self, version, build_data):
        if version == "editable":  # which reads them from the checkout
            return
        self.scratch = tempfile.TemporaryDirectory()
        for path in Path(self.root, "notebooks").glob("*.ipynb"):
            notebook = json.loads(path.read_bytes())
            for cell in notebook["cells"]:
                if cell["cell_type"] == "code":
                    cell.update(outputs=[], execution_count=None)
            Path(self.scratch.name, path.name).write_text(json.dumps(notebook, indent=1))
        shutil.copytree(
            Path(self.root, "notebooks", "bench_trials"),
            Path(self.scratch.name, "bench_trials"),
            ignore=shutil.ignore_patterns("__pycache__", ".*"),
        )
        build_data["force_include"][self.scratch.name] = "alignlib/shipped/notebooks"
        build_data["force_include"]["data/published"] = "alignlib/shipped/data/published"
        for name in ("docs", "CHANGELOG.md", *self.linked_files()):
            build_data["force_include"][name] = f"alignlib/shipped/{name}"

    def linked_files(self):
        """The tables, figures and scripts that the manual links to, which `alignlib publish` copies."""
        manual = "".join(path.read_text("utf-8") for path in Path(self.root).glob("docs/*.md"))
        names = set(re.findall(r"\]\(\.\./([^)#]+)", manual))
        shipped_anyway = "alignlib/", "notebooks/", "data/published", "CHANGELOG.md"
        return sorted(name for name in names if not name.startswith(shipped_anyway))

    def finalize(self, version, build_data, artifact_path):
        if version != "editable":
            self.scratch.cleanup()
