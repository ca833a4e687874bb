"""A study's folder, as its notebooks see it: the system, and results that know what they were made from."""

import filecmp
import os
import sys
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from alignlib.errors import AlignError
from alignlib.formats.system_file import load_system, shipped_systems
from alignlib.optics.system import System
from alignlib.paper.model import require_one_camera
from alignlib.runtime.files import replacing
from alignlib.study.destination import (
    COMMITTED_STUDY,
    REPLACED,
    REPRODUCING,
    TRIALS,
    RunningNotebook,
    is_checkout,
    numbered,
    working_root,
)
from alignlib.study.provenance import (
    DATA_SUFFIXES,
    edition_of,
    keep_copy,
    new_edition,
    read_provenance,
    system_digest,
    text_digest,
    write_record,
)
from alignlib.study.saving import ASKED_FORMATS, copy_names, parse_formats, require_suffix, write_result
from alignlib.study.tolerance import DEFAULT, Tolerances, as_record

PAPER_SYSTEM = "two_lens"


@dataclass(repr=False)
class Study:
    """Every `name` is a path from the study's folder, such as "data/scan.nc"."""

    system: System
    _home: Path  # the notebooks' own study
    _asked: Path  # the folder in which this run wants its results
    _notebook: RunningNotebook
    _formats: tuple[str, ...] = ()

    def __post_init__(self) -> None:
        # An edit to a notebook cannot always be seen, so any run in the checkout may be a changed one.
        is_protected = is_checkout(self._asked) and REPRODUCING not in os.environ
        self.root = self._asked / TRIALS if is_protected else self._asked  # the folder that results go to
        self._inputs: dict[str, str] = {}  # the edition of each file read so far
        self._saved: set[str] = set()  # the names of this run's results
        self._kept_in: Path | None = None  # the folder for those that it has replaced

    @property
    def is_paper(self) -> bool:
        """Whether the published numbers apply: the optics are the paper's, under any name."""
        return is_paper(self.system)

    def input(self, name: str, made_by: str) -> Path:
        """The path of an earlier result, refused if it is missing or stale. `made_by` names its notebook."""
        folder = self._holder(name)
        record = read_provenance(folder).get(name, {})
        if not (folder / name).is_file():
            raise AlignError(f"{name} is missing: run notebook {made_by} first")
        again = "again"
        if self.root != self._home:
            again += f" with out = {self.root.as_posix()!r}, or empty that folder"
        if record and record["system"] != system_digest(self.system):
            raise AlignError(
                f"{name} is stale, made for another system: run the notebooks up to {made_by} {again}"
            )
        sources = record.get("inputs", {})
        for source, edition in sources.items():
            holder = self._holder(source)
            if (holder / source).is_file() and edition_of(holder, source) != edition:
                raise AlignError(f"{name} is stale, as {source} has changed: run notebook {made_by} {again}")
        if folder != self._home:
            self._notebook.say(f"{name} is read from {folder}, where an earlier run left it.")
        self._inputs.update(sources | {name: edition_of(folder, name)})
        return folder / name

    def path(self, given: str) -> str:
        """A parameter that names a file, as an absolute path; "" stays so."""
        return given and str(_located(given, self._home))

    def load(self, name: str, made_by: str) -> Any:
        """An earlier result: a DataFrame from .csv (its first column is the index), else a Dataset."""
        path = self.input(name, made_by)
        try:
            if path.suffix == ".csv":
                return pd.read_csv(path, index_col=0)
            return xr.load_dataset(path, engine="h5netcdf")
        except (OSError, ValueError):
            raise AlignError(f"{name} is damaged: run notebook {made_by} again") from None

    def save(self, result: Any, name: str, tolerance: Tolerances = DEFAULT) -> None:
        """Write a Dataset or Model as .nc, a table as .csv or .tex, or a Figure as .png, .pdf or .svg.

        Beside a .png or a .csv go its copies in the study's other formats. `tolerance` is what validation
        allows in its numbers: one for all, or a mapping from columns or variables to theirs.
        """
        require_suffix(result, name)
        with self.writing(name, tolerance) as path:
            write_result(result, path)
        records = read_provenance(self.root)
        for copy in copy_names(name):
            # An earlier run's copy is renewed too, or it would go on showing that run's result.
            is_there = "copy_of" in records.get(copy, {}) and (self.root / copy).exists()
            if is_there or copy in copy_names(name, self._formats):
                with self.writing(copy, copy_of=name) as path:
                    write_result(result, path)

    def conclude(self, claims: Mapping[str, Any]) -> None:
        """Print whether each claim holds in this run. Validation compares that text, so none can lapse."""
        for claim, holds in claims.items():
            print(f"{'Holds' if np.all(holds) else 'DOES NOT HOLD in this run'}: {claim}.")

    @contextmanager
    def writing(self, name: str, tolerance: Tolerances = DEFAULT, copy_of: str = "") -> Iterator[Path]:
        """A path to write any other result to; it becomes `name` if the block succeeds."""
        self._inputs.pop(name, None)
        record = self._notebook.record() | {
            "system": system_digest(self.system),
            "inputs": self._inputs,
            "tolerance": as_record(tolerance),
        }
        with replacing(self.root / name) as draft:
            yield draft
            if copy_of:
                record |= {"copy_of": copy_of, "edition": text_digest(draft)}
            if name.endswith(DATA_SUFFIXES):
                record["edition"] = new_edition(draft, record, name, [self.root, self._home])
            self._make_room(name, draft)
        write_record(self.root, name, record)

    def _holder(self, name: str) -> Path:
        """The folder from which to read an earlier result."""
        if not (self.root / name).exists():
            return self._home
        if self.root == self._asked or name in self._saved or not (self._home / name).exists():
            return self.root
        # With its defaults, a notebook builds on the committed study, and not on some forgotten trial.
        return self.root if self._notebook.has_other_parameters(self._asked) else self._home

    def _make_room(self, name: str, draft: Path) -> None:
        """Before `draft` becomes the result `name`, keep a copy of any other that has that name."""
        earlier = self.root / name
        if not self._saved and self.root != self._home:
            self._notebook.say(
                f"Results go to {self.root}\n"
                f"To build on them in a later notebook, set its parameter out = {self.root.as_posix()!r}"
            )
        self._saved.add(name)
        if not earlier.is_file() or name.startswith("data/cache/") or filecmp.cmp(earlier, draft, False):
            return
        if self._kept_in is None or (self._kept_in / name).exists():
            stem = self._notebook.name or "run"
            self._kept_in = next(each for each in numbered(self.root / REPLACED / stem) if not each.exists())
            self._notebook.say(f"The earlier results that this run replaces are kept in {self._kept_in}")
        keep_copy(self.root, name, self._kept_in)


def open_study(
    system: str = PAPER_SYSTEM,
    root: Path | None = None,
    out: str = "",
    several_cameras: bool = False,
    notebook: str = "",
    formats: str | Sequence[str] = ("png",),
) -> Study:
    """The study that the calling notebook is in. `system` is a shipped name or a path from its folder.

    Results go to `out`, a path from the working folder, if that is given. Inputs that it lacks are then
    read from the study. Only a notebook that can use `several_cameras` gets a system that has them.

    `notebook` is the caller's own name, such as "02_kl_modes". Its parameters are then recorded with each
    result. `formats` may add "pdf" and "svg" beside each PNG figure, and "tex" beside each CSV table.
    """
    formats = parse_formats(os.environ.get(ASKED_FORMATS, formats))
    root = root or working_root()
    optics = load_system(system if system in shipped_systems() else _located(system, root))
    if not several_cameras:
        require_one_camera(optics)
    folders = root / "notebooks", shipped("notebooks")  # a run into a new folder has no notebooks there yet
    # Some notebooks import a package that lies beside them, and papermill may run in another folder.
    sys.path += [folder for folder in map(str, folders) if folder not in sys.path]
    files = [folder / f"{notebook}.ipynb" for folder in folders]
    if REPRODUCING in os.environ:  # which knows the file, though it be a renamed copy of another
        files = [Path(os.environ[REPRODUCING])]
        notebook = files[0].stem
    caller = RunningNotebook(notebook, next(filter(Path.is_file, files), None), sys._getframe(1).f_globals)
    # papermill makes a number of a name such as 2026.
    asked = root if out == "" or COMMITTED_STUDY in os.environ else Path(str(out)).expanduser().resolve()
    return Study(optics, root, asked, caller, formats)


def is_paper(system: System) -> bool:
    return system_digest(system) == system_digest(load_system(PAPER_SYSTEM))


def shipped(name: str) -> Path:
    """A file or folder that comes with alignlib: "notebooks", or "data/published" and what is in it."""
    package = Path(__file__).parents[1]
    return (package / "shipped" if (package / "shipped").is_dir() else package.parent) / name


def published_table(name: str) -> pd.DataFrame:
    """The paper's numbers in data/published/`name`.csv, indexed by the first column."""
    return pd.read_csv(shipped(f"data/published/{name}.csv"), index_col=0)


def _located(given: str, home: Path) -> Path:
    """From the study's folder, or else from the working one, as a caller of papermill would mean it."""
    path = Path(given).expanduser()
    if COMMITTED_STUDY in os.environ:  # the path may lead out of the study, and so out of validation's copy
        home = Path(os.environ[COMMITTED_STUDY])
    return path.resolve() if path.exists() and not (home / path).exists() else home / path
