"""Where a running notebook's results go. Only `reproduce` replaces the committed ones, and none is lost."""

import filecmp
import os
import re
import shutil
from collections.abc import Iterator
from dataclasses import dataclass, field
from itertools import count
from pathlib import Path
from typing import Any

from alignlib.runtime.files import replacing
from alignlib.study.cells import parameter_cell, read_content
from alignlib.study.provenance import as_stored, changed_parameters, read_provenance, write_record

TRIALS = "runs/papermill"  # for every run in the checkout but that of `reproduce`
REPLACED = "runs/replaced"
REPRODUCING = "ALIGNLIB_REPRODUCING"  # the variable that `reproduce` sets in its kernels


@dataclass(frozen=True)
class RunningNotebook:
    """The notebook that has opened the study. Its `variables` are live, so that a later edit shows."""

    name: str  # "" if it gives none
    path: Path | None  # of its file, if that is found
    variables: dict[str, Any]

    def record(self) -> dict[str, Any]:
        """Its name and its parameters' values just now, for the provenance of a result."""
        if not self.name:
            return {}
        cell = parameter_cell(read_content(self.path)) if self.path else None
        names = set(re.findall(r"(?m)^(\w+) *[=:]", cell.source if cell else "")) - {"out"}
        values = {name: as_stored(self.variables[name]) for name in names & self.variables.keys()}
        return {"notebook": self.name, "parameters": values}

    def has_other_parameters(self, root: Path) -> bool:
        """Whether its parameters were given by papermill, or differ from those behind `root`'s results."""
        if changed_parameters(root, self.name, self.variables):
            return True
        cells = self.variables.get("In", ())  # IPython's list of the cells run so far
        return isinstance(cells, list) and any(cell.startswith("# Parameters\n") for cell in cells)

    def say(self, text: str) -> None:
        """Print a remark on folders, unless the output is to be stored or compared with the stored one."""
        is_under_nbval = self.variables.get("In") == [""]  # it alone runs cells with no history
        if REPRODUCING not in os.environ and not is_under_nbval:
            print(text)


@dataclass
class Destination:
    """`home` is the notebooks' own study, and `asked` is the folder in which the run wants its results."""

    home: Path
    asked: Path
    notebook: RunningNotebook
    _saved: set[str] = field(default_factory=set)  # the names of this run's results
    _kept_in: Path | None = None  # the folder for those that it has replaced

    @property
    def folder(self) -> Path:
        """For results. An edit to a notebook cannot always be seen, so any run may be a changed one."""
        is_protected = is_checkout(self.asked) and REPRODUCING not in os.environ
        return self.asked / TRIALS if is_protected else self.asked

    def holder(self, name: str) -> Path:
        """The folder from which to read an earlier result."""
        if not (self.folder / name).exists():
            return self.home
        if self.folder == self.asked or name in self._saved or not (self.home / name).exists():
            return self.folder
        # With its defaults, a notebook builds on the committed study, and not on some forgotten trial.
        return self.folder if self.notebook.has_other_parameters(self.asked) else self.home

    def make_room(self, name: str, draft: Path) -> None:
        """Before `draft` becomes the result `name`, keep a copy of any other that has that name."""
        folder, earlier = self.folder, self.folder / name
        if not self._saved and folder != self.home:
            self.notebook.say(
                f"Results go to {folder}\n"
                f"To build on them in a later notebook, set its parameter out = {folder.as_posix()!r}"
            )
        self._saved.add(name)
        if not earlier.is_file() or name.startswith("data/cache/") or filecmp.cmp(earlier, draft, False):
            return
        if self._kept_in is None or (self._kept_in / name).exists():
            stem = self.notebook.name or "run"
            self._kept_in = next(each for each in numbered(folder / REPLACED / stem) if not each.exists())
            self.notebook.say(f"The earlier results that this run replaces are kept in {self._kept_in}")
        with replacing(self._kept_in / name) as copy:
            shutil.copyfile(earlier, copy)
        record = read_provenance(folder).get(name)
        if record:
            write_record(self._kept_in, name, record)


def numbered(folder: Path) -> Iterator[Path]:
    """The folder, and then its name with -2, -3 and so on."""
    yield folder
    for number in count(2):
        yield folder.with_name(f"{folder.name}-{number}")


def is_checkout(root: Path) -> bool:
    """Whether `root` is alignlib's own study, whose results are committed."""
    return (root / "alignlib" / "study").is_dir()
