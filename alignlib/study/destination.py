"""Where a running notebook's results go. A changed run never replaces the committed ones."""

import re
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from alignlib.study.notebook import parameter_cell, read_content
from alignlib.study.provenance import as_stored, changed_parameters

CHANGED_RUN = "runs/papermill"


@dataclass(frozen=True)
class RunningNotebook:
    """The notebook that has opened the study. Its `variables` are live, so that a later edit shows."""

    path: Path | None  # None if the notebook does not give its name
    variables: dict[str, Any]

    def record(self) -> dict[str, Any]:
        """Its name and its parameters' values just now, for the provenance of a result."""
        if self.path is None:
            return {}
        cell = parameter_cell(read_content(self.path)) if self.path.is_file() else None
        names = set(re.findall(r"(?m)^(\w+) *[=:]", cell.source if cell else "")) - {"out"}
        values = {name: as_stored(self.variables[name]) for name in names & self.variables.keys()}
        return {"notebook": self.path.stem, "parameters": values}

    def changes(self, root: Path) -> str:
        """How this run differs from the one behind the results in `root`, in words; "" if it does not."""
        if self.path and (names := changed_parameters(root, self.path.stem, self.variables)):
            return f"This run changes {', '.join(names)}"
        cells = self.variables.get("In", ())  # IPython's list of the cells run so far
        is_injected = isinstance(cells, list) and any(cell.startswith("# Parameters\n") for cell in cells)
        return "This run was given parameters" if is_injected and not self.variables.get("out") else ""


@dataclass
class Destination:
    """`home` is the notebooks' own study. It is only read if `folder` is elsewhere."""

    home: Path
    folder: Path
    notebook: RunningNotebook

    def checked(self) -> Path:
        """The folder for results. Asked before each is saved, since a parameter can be edited at any time."""
        if is_checkout(self.folder) and (changes := self.notebook.changes(self.folder)):
            self.folder = self.folder / CHANGED_RUN
            print(f"{changes}, so it leaves the committed results alone.")
            self.announce()
        return self.folder

    def announce(self) -> None:
        print(f"Results go to {self.folder}")
        print(f"To build on them in a later notebook, set its parameter out = {self.folder.as_posix()!r}")


def is_checkout(root: Path) -> bool:
    """Whether `root` is alignlib's own study, whose results are committed."""
    return (root / "alignlib" / "study").is_dir()
