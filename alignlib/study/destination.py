"""Where a running notebook's results go. Only `reproduce` replaces the committed ones, and none is lost."""

import json
import os
import re
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import count
from pathlib import Path
from typing import Any

from alignlib.errors import AlignError
from alignlib.runtime.files import read_text
from alignlib.study.provenance import as_stored, changed_parameters

MAX_BYTES = 200_000_000  # of a notebook
TRIALS = "runs/papermill"  # for every run in the checkout but that of `reproduce`
REPLACED = "runs/replaced"
REPRODUCING = "ALIGNLIB_REPRODUCING"  # the variable in which `reproduce` gives a kernel its notebook's path
COMMITTED_STUDY = "ALIGNLIB_COMMITTED_STUDY"  # and that in which validation tells a copy where the study is


@dataclass(frozen=True)
class RunningNotebook:
    """The notebook that has opened the study. Its `variables` are live, so that a later edit shows."""

    name: str  # "" if it gives none
    path: Path | None  # of its file, if that is found
    variables: dict[str, Any]

    def record(self) -> dict[str, Any]:
        """Its name, and the values just now of those parameters on which a result can depend."""
        if not self.name:
            return {}
        source = _parameter_source(self.path) if self.path else ""
        names = set(re.findall(r"(?m)^(\w+) *[=:]", source)) - {"out", "formats"}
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


def _parameter_source(path: Path) -> str:
    """Read as plain JSON, since importing nbformat would cost every kernel two seconds."""
    try:
        cells = json.loads(read_text(path, MAX_BYTES))["cells"]
        tagged = (cell for cell in cells if "parameters" in cell["metadata"].get("tags", []))
        return "".join(next(tagged, {"source": ""})["source"])
    except (ValueError, KeyError, AttributeError, TypeError):
        raise AlignError(f"{path} is not a whole Jupyter notebook; restore it from a copy") from None


def numbered(folder: Path) -> Iterator[Path]:
    """The folder, and then its name with -2, -3 and so on."""
    yield folder
    for number in count(2):
        yield folder.with_name(f"{folder.name}-{number}")


def working_root() -> Path:
    """The working folder or, if that is a study's notebooks/, the one above it."""
    here = Path.cwd().resolve()
    return here.parent if here.name == "notebooks" else here


def kernel_environment(scratch: str, settings: dict[str, str]) -> dict[str, str]:
    """Ours with these `settings`, but without the user's own setup of IPython and Matplotlib."""
    # The workers fill the cores, and beside them the threads of a BLAS only spin.
    variables = {"OPENBLAS_NUM_THREADS": "1", **os.environ, "IPYTHONDIR": scratch, **settings}
    variables.pop("MPLBACKEND", None)
    return variables


def is_checkout(root: Path) -> bool:
    """Whether `root` is alignlib's own study, whose results are committed."""
    return (root / "alignlib" / "study").is_dir()
