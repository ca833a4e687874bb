"""`make validate`: rerun a study's notebooks in a copy, and compare what they make with what it holds."""

import os
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from PIL import Image

from alignlib.arrays import Array
from alignlib.study.notebook import find_notebooks
from alignlib.study.provenance import DATA_SUFFIXES, PROVENANCE, read_provenance
from alignlib.study.tolerance import differences

COMMITTED_STUDY = "ALIGNLIB_COMMITTED_STUDY"  # the variable that tells the copy where the study is
_CELLS = 12  # along each side: coarse enough that a curve may move a little
_MOST_CHANGE = 0.4  # of the ink. A blank figure changes all of it, and closed loops that differ up to a fifth


def validate(root: Path) -> list[str]:
    """What differs, one line each. The copy starts with no results, so each must be made again."""
    notebooks = find_notebooks(root / "notebooks")
    if not notebooks:
        return [f"{root} has no notebooks"]
    with tempfile.TemporaryDirectory() as scratch:
        copy = Path(scratch)
        shutil.copytree(root / "notebooks", copy / "notebooks")
        environment = os.environ | {COMMITTED_STUDY: str(root.resolve())}
        environment.pop("MPLBACKEND", None)
        options = ["--nbval", "--nbval-current-env", "--nbval-cell-timeout=3000", "-q", "--exitfirst"]
        command = [
            sys.executable,
            "-m",
            "pytest",
            *options,
            *(f"notebooks/{path.name}" for path in notebooks),
        ]
        if subprocess.run(command, cwd=copy, env=environment).returncode:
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
        elif name.endswith(DATA_SUFFIXES):
            for difference in differences(old / name, new / name, made[name]["tolerance"]):
                yield f"{name}: {difference}"
        elif name.endswith((".png", ".gif")):
            for difference in _image_differences(old / name, new / name):
                yield f"{name}: {difference}"


def _image_differences(old: Path, new: Path) -> Iterator[str]:
    """Pixels differ with fonts and with rounding, so only the ink in a coarse grid of cells is compared."""
    try:
        before, after = _ink(old), _ink(new)
    except OSError:
        yield "is not a whole image in both versions"
        return
    if not (before.any() and after.any()):
        yield "is blank"
        return
    change = abs(after - before).sum() / max(before.sum(), after.sum())
    if change > _MOST_CHANGE:
        yield f"looks different, in {change:.0%} of its ink"


def _ink(path: Path) -> Array:
    """How dark each cell is, (cells, cells). Of an animation only the first frame is read."""
    with Image.open(path) as image:
        return 255 - np.asarray(
            image.convert("L").convert("F").resize((_CELLS, _CELLS), Image.Resampling.BOX)
        )


if __name__ == "__main__":
    faults = validate(Path.cwd())
    print("\n".join(faults) or "The notebooks and their data are reproduced.")
    raise SystemExit(bool(faults))
