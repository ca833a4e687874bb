"""Rerunning a study's notebooks in a copy, and comparing what they make with what the study holds.

Each notebook has a copy of its own, with the stored results of the earlier ones. So any of them can be
validated alone, and two at once.
"""

import re
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Collection, Iterator
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path

import numpy as np
from PIL import Image

from alignlib.arrays import Array
from alignlib.errors import AlignError
from alignlib.formats.system_file import load_system
from alignlib.report.text import tell, words
from alignlib.runtime.parallel import worker_count
from alignlib.study.destination import COMMITTED_STUDY, is_checkout, kernel_environment
from alignlib.study.notebook import Notebook, find_notebooks, is_study, read_notebook
from alignlib.study.plan import resolved
from alignlib.study.provenance import (
    DATA_SUFFIXES,
    PROVENANCE,
    changed_parameters,
    read_provenance,
    results_of,
    system_digest,
    text_digest,
)
from alignlib.study.saving import ASKED_FORMATS
from alignlib.study.suiting import why_unfit
from alignlib.study.tolerance import differences
from alignlib.study.workspace import PAPER_SYSTEM, is_paper

_CELLS = 12  # along each side: coarse enough that a curve may move a little
_MOST_CHANGE = 0.4  # of the ink. A blank figure changes all of it, and closed loops that differ up to a fifth
_AT_ONCE = 2  # notebooks. Each has workers on every core, which are idle while it starts or draws
_NBVAL = "--nbval", "--nbval-current-env", "--nbval-cell-timeout=3000"
_PYTEST = "-q", "--exitfirst", "--color=no", "--noconftest", "-c", "pytest.ini"


def validate(root: Path, numbers: Collection[int] = ()) -> list[str]:
    """What is wrong with the notebooks that have these `numbers`, or with all. It changes nothing."""
    root = root.resolve()
    notebooks = _chosen(root, numbers)
    faults = [fault for each in notebooks for fault in _faults_at_sight(root, each)]
    if faults:
        return faults
    made: set[str] = set()
    with ThreadPoolExecutor(min(worker_count(), _AT_ONCE)) as pool:
        outcomes = pool.map(partial(_rerun, root), notebooks)
        for count, notebook in enumerate(notebooks, 1):
            tell("notebook begins", count=count, total=len(notebooks), name=notebook.path.stem)
            own_faults, own_results = next(outcomes)
            tell("notebook differs" if own_faults else "notebook is reproduced")
            faults += own_faults
            made |= own_results
    if faults or numbers:
        return faults
    return [
        words("result is left over", name=name, provenance=PROVENANCE)
        for name in _compared(root)
        if name not in made
    ]


def compare_results(old: Path, new: Path, names: Collection[str]) -> Iterator[str]:
    """The differences between two study folders' results that have these `names`.

    A number may move by the tolerance that it was saved with. A copy for print is not made again: it must be
    the file that was saved beside its result.
    """
    records = _compared(old) | _compared(new)
    for name in sorted(records.keys() & names):
        if not (new / name).is_file():
            yield words("result is left over", name=name, provenance=PROVENANCE)
        elif not (old / name).is_file():
            yield words("result is missing", name=name)
        else:
            yield from (f"{name}: {each}" for each in _differences(old / name, new / name, records[name]))
    for name, record in read_provenance(old).items():
        is_copy = record.get("copy_of") in names and (old / name).is_file()
        if is_copy and text_digest(old / name) != record["edition"]:
            yield words("copy was changed", name=name, original=record["copy_of"])


def _chosen(root: Path, numbers: Collection[int]) -> list[Notebook]:
    notebooks = [read_notebook(path) for path in find_notebooks(root / "notebooks")]
    known = [each.number for each in notebooks]
    if not notebooks or not set(numbers) <= set(known):
        raise AlignError(f"{root} has only the notebooks {known}; give some of those numbers, or none")
    if numbers:
        return [each for each in notebooks if each.number in numbers]
    if all(each.was_run() for each in notebooks):
        return notebooks
    # `reproduce` never runs one that does not suit the system, so that is no fault.
    values = (resolved(each, each.stored_values(), root) for each in notebooks)
    system = load_system(next((each["system"] for each in values if "system" in each), PAPER_SYSTEM))
    chosen = [each for each in notebooks if each.was_run() or not why_unfit(each, system, is_paper(system))]
    return chosen or notebooks


def _faults_at_sight(root: Path, notebook: Notebook) -> Iterator[str]:
    """Those that show without running anything."""
    name = notebook.path.stem
    if not notebook.was_run():
        yield words("notebook was never run", name=name)
        return
    stored = notebook.stored_values()
    if stored.get("bench_file"):
        yield words("notebook moves a bench", name=name)
        return
    changed = changed_parameters(root, name, stored)
    if changed:
        yield words("parameters were changed", name=name, parameters=changed)
    system = resolved(notebook, stored, root).get("system")
    digests = {record["system"] for record in results_of(root, name).values()}
    if system and digests and system_digest(load_system(system)) not in digests:
        yield words("system was changed", name=name, system=stored["system"])


def _rerun(root: Path, notebook: Notebook) -> tuple[list[str], set[str]]:
    """A notebook's faults, and the names of the results that it makes."""
    name = notebook.path.stem
    with tempfile.TemporaryDirectory() as scratch:
        copy = Path(scratch, "study")
        _copy_study(root, copy, name)
        before = {path: path.stat().st_mtime_ns for path in copy.rglob("*")}
        own = {COMMITTED_STUDY: str(root), ASKED_FORMATS: "png", "ALIGNLIB_CACHE": f"{scratch}/chunks"}
        environment = kernel_environment(scratch, own)
        (copy / "pytest.ini").write_text("[pytest]\n")  # in place of any settings for the user's own tests
        command = [sys.executable, "-m", "pytest", *_NBVAL, *_PYTEST, f"notebooks/{notebook.path.name}"]
        done = subprocess.run(
            command, cwd=copy, env=environment, capture_output=True, text=True, errors="replace"
        )
        if done.returncode:
            failure = re.search(r"(?s)=+ FAILURES =+\n(.*?)\n(?:=+ [a-z]|-+ Captured)", done.stdout)
            report = re.sub(r"\x1b\[[\d;]*m", "", failure[1] if failure else done.stdout + done.stderr)
            return [words("notebook printed otherwise", name=name, report=report.rstrip())], set()
        made = {
            result
            for result in _compared(copy)
            if (copy / result).is_file() and (copy / result).stat().st_mtime_ns != before.get(copy / result)
        }
        return list(compare_results(root, copy, made.union(results_of(root, name)))), made


def _copy_study(root: Path, copy: Path, first: str) -> None:
    """All that the notebook `first` may read, which leaves out its own results and those of later ones."""
    later = [path.stem for path in find_notebooks(root / "notebooks") if path.stem >= first]
    left_out = {root / result for name in later for result in results_of(root, name)}
    left_out |= {
        root / "runs",
        root / "data/cache/chunks",
        *([root / "alignlib"] if is_checkout(root) else []),
    }

    def is_apart(path: Path) -> bool:
        if path.is_dir() and (is_study(path) or (path / "pyvenv.cfg").exists() or path in copy.parents):
            return True
        return path in left_out or path.name.startswith(".") or not (path.is_dir() or path.is_file())

    def ignored(folder: str, names: list[str]) -> list[str]:
        return [name for name in names if is_apart(Path(folder, name))]

    try:
        shutil.copytree(root, copy, ignore=ignored)
    except OSError as error:
        raise AlignError(f"cannot copy {root} to a temporary folder: {error}") from None


def _compared(root: Path) -> dict[str, dict]:
    """The records of the results that validation makes again."""
    records = read_provenance(root).items()
    return {
        name: each for name, each in records if not name.startswith("data/cache/") and "copy_of" not in each
    }


def _differences(old: Path, new: Path, record: dict) -> Iterator[str]:
    if old.name.endswith(DATA_SUFFIXES):
        try:
            yield from differences(old, new, record["tolerance"])
        except (OSError, ValueError):
            yield "is damaged"
    elif old.suffix in (".png", ".gif"):
        yield from _image_differences(old, new)
    elif old.suffix == ".tex" and text_digest(old) != text_digest(new):
        yield "has another text"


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
