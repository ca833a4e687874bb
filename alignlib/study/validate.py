"""`make validate`: rerun a study's notebooks in a copy, and compare their outputs and data with its own."""

import math
import os
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

from alignlib.arrays import Array
from alignlib.study.notebook import find_notebooks
from alignlib.study.workspace import PROVENANCE, read_provenance


def validate(root: Path) -> list[str]:
    """What differs, one line each. The copy starts with no results, so each must be made again."""
    notebooks = find_notebooks(root / "notebooks")
    if not notebooks:
        return [f"{root} has no notebooks"]
    with tempfile.TemporaryDirectory() as scratch:
        copy = Path(scratch)
        shutil.copytree(root / "notebooks", copy / "notebooks")
        environment = {key: value for key, value in os.environ.items() if key != "MPLBACKEND"}
        options = ["--nbval", "--nbval-current-env", "--nbval-cell-timeout=3000", "-q", "--exitfirst"]
        paths = [f"notebooks/{path.name}" for path in notebooks]
        if subprocess.run(
            [sys.executable, "-m", "pytest", *options, *paths], cwd=copy, env=environment
        ).returncode:
            return ["a notebook failed, or printed something other than its stored output"]
        return list(compare_results(root, copy))


def compare_results(old: Path, new: Path) -> Iterator[str]:
    """The differences between two study folders' results, past the tolerance that each was saved with."""
    made, listed = read_provenance(new), read_provenance(old)
    for name in sorted(made.keys() | listed.keys()):
        if name.startswith("data/cache/"):
            continue
        if name not in made:
            yield f"{name}: no notebook makes it; remove it, and its entry in {PROVENANCE}"
        elif not (old / name).is_file():
            yield f"{name}: made by the notebooks, but missing from the study"
        elif name.endswith((".nc", ".csv")):
            before, after = _variables(old / name), _variables(new / name)
            for key in sorted(before.keys() | after.keys()):
                if key not in before or key not in after:
                    yield f"{name}: {key} is in only one version"
                elif not _agree(before[key], after[key], float(made[name]["tolerance"])):
                    yield f"{name}: {key} differs"


def _variables(path: Path) -> dict[str, Array]:
    if path.suffix == ".csv":
        return {str(name): column.to_numpy() for name, column in pd.read_csv(path).items()}
    with xr.open_datatree(path, engine="h5netcdf") as tree:
        return {
            f"{group.path.rstrip('/')}/{name}": variable.to_numpy()
            for group in tree.subtree
            for name, variable in group.variables.items()
        }


def _agree(old: Array, new: Array, tolerance: float) -> bool:
    if old.shape != new.shape or math.isinf(tolerance):
        return old.shape == new.shape
    if old.dtype.kind not in "fiuc" or new.dtype.kind not in "fiuc":
        return bool(np.array_equal(old.astype(str), new.astype(str)))
    # The absolute part forgives round-off in values that symmetry makes zero.
    largest = np.abs(old[np.isfinite(old)]).max(initial=0)
    return bool(np.allclose(new, old, rtol=tolerance, atol=0.1 * tolerance * largest, equal_nan=True))


if __name__ == "__main__":
    differences = validate(Path.cwd())
    print("\n".join(differences) or "The notebooks and their data are reproduced.")
    raise SystemExit(bool(differences))
