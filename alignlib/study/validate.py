"""`make validate`: rerun a study's notebooks in a copy, and compare what they make with what it holds."""

import os
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

from alignlib.study.images import IMAGE_SUFFIXES, image_difference
from alignlib.study.notebook import find_notebooks
from alignlib.study.provenance import DATA_SUFFIXES, PROVENANCE, read_provenance
from alignlib.study.tolerance import differences

COMMITTED_STUDY = (
    "ALIGNLIB_COMMITTED_STUDY"  # the variable that tells the copy's notebooks where the study is
)


def validate(root: Path) -> list[str]:
    """What differs, one line each. The copy starts with no results, so each must be made again."""
    notebooks = find_notebooks(root / "notebooks")
    if not notebooks:
        return [f"{root} has no notebooks"]
    with tempfile.TemporaryDirectory() as scratch:
        copy = Path(scratch)
        shutil.copytree(root / "notebooks", copy / "notebooks")
        environment = {key: value for key, value in os.environ.items() if key != "MPLBACKEND"}
        environment[COMMITTED_STUDY] = str(root.resolve())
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
        elif name.endswith(DATA_SUFFIXES):
            for difference in differences(old / name, new / name, made[name]["tolerance"]):
                yield f"{name}: {difference}"
        elif name.endswith(IMAGE_SUFFIXES) and (difference := image_difference(old / name, new / name)):
            yield f"{name}: {difference}"


if __name__ == "__main__":
    faults = validate(Path.cwd())
    print("\n".join(faults) or "The notebooks and their data are reproduced.")
    raise SystemExit(bool(faults))
