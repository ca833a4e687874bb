"""Puts the notebooks, without their outputs, their own package and the published values into the wheel."""

import json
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

    def finalize(self, version, build_data, artifact_path):
        if version != "editable":
            self.scratch.cleanup()
