"""Run the study's notebooks in order."""

import json
import os
import time
from argparse import Namespace
from pathlib import Path
from typing import Any

from alignlib.errors import AlignError
from alignlib.formats.system_file import shipped_systems
from alignlib.paper.training import require_trainable
from alignlib.report.text import tell
from alignlib.runtime.files import read_text, replacing
from alignlib.runtime.parallel import connect, worker_count
from alignlib.study.destination import REPLACED, is_checkout, numbered
from alignlib.study.execute import execute
from alignlib.study.notebook import Notebook, find_notebooks, is_study, read_notebook, refuse_unknown
from alignlib.study.provenance import PROVENANCE, changed_parameters, system_digest
from alignlib.study.workspace import PAPER_SYSTEM, Study, open_study, shipped

# Marks a folder whose notebooks are a run's copies, which a later run may replace. It holds their settings.
COPIES = Path("notebooks") / ".copies"


def run(args: Namespace) -> None:
    given, out = dict(args.parameters), args.out
    if "out" in given:  # the notebooks' name for --out
        if out:
            raise AlignError("--out and -p out are both given; give one of them")
        out = Path(given.pop("out"))
    source = _source(out)
    notebooks = {path.stem: read_notebook(path) for path in find_notebooks(source / "notebooks")}
    named = (each.defaults["system"] for each in notebooks.values() if "system" in each.defaults)
    system = _located("system", given.get("system", next(named, PAPER_SYSTEM)), given, source)
    study = open_study(str(system), source, several_cameras=True)
    require_trainable(study.system)

    asked = {name: each for name, each in notebooks.items() if args.first <= each.number <= args.last}
    chosen = {name: each for name, each in asked.items() if not _unfit(each, study)}
    if not chosen:
        raise AlignError(
            f"--from and --to leave no notebook to run on this system; the study has {', '.join(notebooks)}"
        )
    # Parameters choose the default folder, so a run that resumes gives those of its earlier notebooks too.
    up_to_last = [each for each in notebooks.values() if each.number <= args.last]
    refuse_unknown(given.keys() - {"system"}, list(chosen.values()) if out else up_to_last)
    values = {name: _values(each, args.profile, given, source) for name, each in notebooks.items()}
    usual = {name: _values(each, "paper", {}, source) for name, each in notebooks.items()}
    edits = [  # defaults that were edited and saved since the checkout's results were made
        f"{parameter} in notebook {each.number:02}"
        for name, each in chosen.items()
        if is_checkout(source)
        for parameter in changed_parameters(source, name, each.defaults)
    ]
    is_changed = args.profile != "paper" or edits or values != usual
    # What tells one run from another: the optics, and every notebook's parameters.
    parameters = {name: _seen_from(source, each) for name, each in values.items()}
    settings = json.dumps(
        {"system": system_digest(study.system), "parameters": parameters}, indent=1, default=str
    )

    if out and is_changed and is_checkout(out):
        raise AlignError(f"--out {out} holds the committed study; give a changed run another folder")
    if not (out or is_changed) and source == _current_study():
        out = source
    if not out:
        folder_name = args.profile + (f"-{Path(system).stem}" if "system" in given else "")
        if edits or given.keys() - {"system"}:
            folder_name += "-changed"
        out = _free_folder(folder_name, settings)
    out = out.resolve()
    if edits:
        tell("defaults were edited", edits=edits, provenance=PROVENANCE)
    environment = _environment(args.scheduler)
    if out != source:
        with replacing(out / COPIES) as draft:
            draft.write_text(settings, "utf-8")

    for count, name in enumerate(chosen, 1):
        tell("notebook begins", count=count, total=len(chosen), name=name)
        _execute(chosen[name], values[name], out, environment)
    for name in sorted(asked.keys() - chosen):
        tell(_unfit(asked[name], study), name=name)
    tell("study is in", folder=out)


def _execute(notebook: Notebook, values: dict[str, Any], out: Path, environment: dict[str, str]) -> None:
    start, kept = time.monotonic(), set(out.glob(f"{REPLACED}/*"))
    changed = {
        name: value for name, value in _seen_from(out, values).items() if value != notebook.defaults[name]
    }
    execute(notebook, changed, out, environment)
    for folder in sorted(set(out.glob(f"{REPLACED}/*")) - kept):
        tell("results were kept", folder=folder)
    tell("notebook done", seconds=time.monotonic() - start)


def _unfit(notebook: Notebook, study: Study) -> str:
    """Why the notebook does not suit the study's system, as a kind of sentence; nothing if it does."""
    if notebook.rules.get("paper_only") and not study.is_paper:
        return "notebook is the paper's"
    if study.system.other_cameras and not notebook.rules.get("several_cameras"):
        return "notebook takes one camera"
    return ""


def _source(out: Path | None) -> Path:
    """The study whose notebooks to run: the one at `out`, the one we are in, or alignlib's own."""
    if out and is_study(out) and not (out / COPIES).exists():
        return out.resolve()
    return _current_study() or shipped("notebooks").parent.resolve()


def _current_study() -> Path | None:
    here = Path.cwd().resolve()
    root = here.parent if here.name == "notebooks" else here
    return root if is_study(root) else None


def _values(notebook: Notebook, profile: str, given: dict[str, str], source: Path) -> dict[str, Any]:
    """Every parameter's value for this run, checked, with each file as an absolute Path."""
    values = notebook.defaults | (notebook.rules.get("quick", {}) if profile == "quick" else {})
    refuse_unknown(values, [notebook])
    if "out" in values:
        values["out"] = ""  # a notebook runs in the output folder, which is then its own study
    values |= {name: notebook.parse(name, text) for name, text in given.items() if name in values}
    for name in values.keys() & {"system", *notebook.rules.get("paths", [])}:
        values[name] = _located(name, values[name], given, source)
    return values


def _located(name: str, value: str, given: dict[str, str], source: Path) -> str | Path:
    """A path on the command line starts from here, and one in a notebook from its study."""
    folder = Path.cwd() if name in given else source
    if value in (shipped_systems() if name == "system" else [""]):
        return value
    path = folder / os.path.expanduser(value)
    if not value or not os.path.exists(path):
        others = f", or one of {', '.join(shipped_systems())}" if name == "system" else ""
        raise AlignError(f"parameter {name}: there is no file {value!r} in {folder}; give its path{others}")
    return path.resolve()


def _seen_from(root: Path, values: dict[str, Any]) -> dict[str, Any]:
    """Paths as text, from `root` where they can be, so that a study and its files can move together."""

    def text(path: Path) -> str:
        return Path(os.path.relpath(path, root) if path.drive == root.drive else path).as_posix()

    return {name: text(value) if isinstance(value, Path) else value for name, value in values.items()}


def _free_folder(name: str, settings: str) -> Path:
    """The first under runs/ with this name that holds no run, or one with these settings."""

    def is_free(folder: Path) -> bool:
        if (folder / COPIES).is_file():
            return read_text(folder / COPIES, 1_000_000) == settings
        return not any(folder.glob("*"))

    return next(filter(is_free, numbered((_current_study() or Path.cwd()) / "runs" / name)))


def _environment(scheduler: str | None) -> dict[str, str]:
    """The kernels' settings, tried here first so that a bad one is refused before anything runs."""
    worker_count()
    address = scheduler or os.environ.get("ALIGNLIB_SCHEDULER")
    if not address:
        return {}
    connect(address).close()
    return {"ALIGNLIB_SCHEDULER": address}
