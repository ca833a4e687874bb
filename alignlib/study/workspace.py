"""A study's folder, as its notebooks see it: the system, and results that know what they were made from."""

import hashlib
import json
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import pandas as pd
import xarray as xr

from alignlib.arrays import significant
from alignlib.errors import AlignError
from alignlib.files import read_text, replacing
from alignlib.formats.system_file import load_system, shipped_systems
from alignlib.model import require_one_camera
from alignlib.optics.system import System
from alignlib.study.tolerance import DEFAULT, Tolerances, as_record

PAPER_SYSTEM = "two_lens"
PROVENANCE = "data/provenance.json"
CHANGED_RUN = "runs/papermill"


@dataclass(frozen=True)
class Study:
    """Every `name` is a path from the study's folder, such as "data/scan.nc"."""

    root: Path  # where results go
    system: System
    home: Path | None = None  # the notebooks' own study, if `root` is elsewhere. It is only read
    _inputs: dict[str, str] = field(default_factory=dict, repr=False)  # the digest of each file read so far

    @property
    def is_paper(self) -> bool:
        """Whether the published numbers apply: the optics are the paper's, under any name."""
        return _system_digest(self.system) == _system_digest(load_system(PAPER_SYSTEM))

    def input(self, name: str, made_by: str) -> Path:
        """The path of an earlier result, refused if it is missing or stale. `made_by` names its notebook."""
        folder = self._holder(name)
        path, records = folder / name, read_provenance(folder)
        if not path.is_file():
            raise AlignError(f"{name} is missing: run notebook {made_by} first")
        if name in records and records[name]["system"] != _system_digest(self.system):
            raise AlignError(
                f"{name} is stale, made for another system: run the notebooks up to {made_by} again"
            )
        for source, record in records.get(name, {}).get("inputs", {}).items():
            if (current := self._holder(source) / source).is_file() and _file_digest(current) != record:
                raise AlignError(f"{name} is stale, as {source} has changed: run notebook {made_by} again")
        self._inputs.update(records.get(name, {}).get("inputs", {}) | {name: _file_digest(path)})
        return path

    def path(self, given: str) -> str:
        """A parameter that names a file, as an absolute path; "" stays so."""
        return given and str(_located(given, self.home or self.root))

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
        """Write a Dataset, DataArray, DataFrame, Figure or Model, with no date or version in it.

        `tolerance` is what `make validate` allows in its numbers: one for all, or a mapping from columns
        or variables to theirs.
        """
        with self.writing(name, tolerance) as path:
            if isinstance(result, xr.Dataset | xr.DataArray):
                result.to_netcdf(path, engine="h5netcdf")
            elif isinstance(result, pd.DataFrame | pd.Series):
                result.to_csv(path, float_format="%.6g", lineterminator="\n")
            elif hasattr(result, "savefig"):
                result.savefig(path, metadata={"Software": None})
            else:
                result.save(path)

    @contextmanager
    def writing(self, name: str, tolerance: Tolerances = DEFAULT) -> Iterator[Path]:
        """A path to write any other result to; it becomes `name` if the block succeeds."""
        with replacing(self.root / name) as draft:
            yield draft
        self._inputs.pop(name, None)
        record = {
            "system": _system_digest(self.system),
            "inputs": self._inputs,
            "tolerance": as_record(tolerance),
        }
        text = json.dumps(read_provenance(self.root) | {name: record}, indent=1, sort_keys=True)
        with replacing(self.root / PROVENANCE) as draft:
            draft.write_bytes(f"{text}\n".encode())

    def _holder(self, name: str) -> Path:
        return self.home if self.home and not (self.root / name).exists() else self.root


def open_study(
    system: str = PAPER_SYSTEM, root: Path | None = None, out: str = "", several_cameras: bool = False
) -> Study:
    """The study that the calling notebook is in. `system` is a shipped name or a path from its folder.

    Results go to `out`, a path from the working folder, if that is given. Inputs that it lacks are then
    read from the study. Only a notebook that can use `several_cameras` gets a system that has them.
    """
    if root is None:
        root = Path.cwd().parent if Path.cwd().name == "notebooks" else Path.cwd()
    optics = load_system(system if system in shipped_systems() else _located(system, root))
    if not several_cameras:
        require_one_camera(optics)
    if out != "":  # papermill makes a number of a name such as 2026
        return Study(Path(str(out)).expanduser().resolve(), optics, root)
    if is_checkout(root) and _has_injected_parameters():
        print(f"Results go to {CHANGED_RUN}, to leave the committed ones alone. Choose a folder with `out`.")
        return Study(root / CHANGED_RUN, optics, root)
    return Study(root, optics)


def is_checkout(root: Path) -> bool:
    """Whether `root` is alignlib's own study, whose results are committed."""
    return (root / "alignlib" / "study").is_dir()


def shipped(name: str) -> Path:
    """A file or folder that comes with alignlib: "notebooks", or "data/published" and what is in it."""
    package = Path(__file__).parents[1]
    return (package / "shipped" if (package / "shipped").is_dir() else package.parent) / name


def published_table(name: str) -> pd.DataFrame:
    """The paper's numbers in data/published/`name`.csv, indexed by the first column."""
    return pd.read_csv(shipped(f"data/published/{name}.csv"), index_col=0)


def read_provenance(root: Path) -> dict[str, Any]:
    """For each saved result: its system, the inputs behind it and its tolerance."""
    path = root / PROVENANCE
    if not path.exists():
        return {}
    try:
        records = json.loads(read_text(path, 10_000_000))
        if all(isinstance(record["inputs"], dict) and record["system"] for record in records.values()):
            return dict(records)
    except (ValueError, KeyError, TypeError, AttributeError):
        pass
    raise AlignError(f"{path} is damaged: delete it and run the notebooks from the first")


def _located(given: str, home: Path) -> Path:
    """From the study's folder, or else from the working one, as a caller of papermill would mean it."""
    path = Path(given).expanduser()
    return path.resolve() if path.exists() and not (home / path).exists() else home / path


def _has_injected_parameters() -> bool:
    """Whether papermill has overridden a parameter of the calling notebook."""
    cells = getattr(sys.modules["__main__"], "In", ())  # IPython's list of the cells run so far
    return any(cell.startswith("# Parameters\n") for cell in cells)


def _system_digest(system: System) -> str:
    # Rounded, so that the last bit of a refractive index does not make another processor's results stale.
    def rounded(number: str) -> float:
        return significant(float(number), 10)

    fields = json.loads(replace(system, name="").to_json(), parse_float=rounded, parse_int=rounded)
    return hashlib.sha256(json.dumps(fields).encode()).hexdigest()[:16]


def _file_digest(path: Path) -> str:
    with open(path, "rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()[:16]
