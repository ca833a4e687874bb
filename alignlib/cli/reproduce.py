"""Run the study's notebooks in order."""

import argparse
import json
import os
import time
from pathlib import Path
from typing import Any

from alignlib.errors import AlignError
from alignlib.formats.system_file import shipped_systems
from alignlib.paper.training import require_trainable
from alignlib.runtime.files import read_text, replacing
from alignlib.runtime.parallel import connect, worker_count
from alignlib.study.destination import REPLACED, is_checkout, numbered
from alignlib.study.execute import execute
from alignlib.study.notebook import Notebook, find_notebooks, is_study, read_notebook, refuse_unknown
from alignlib.study.provenance import PROVENANCE, changed_parameters, system_digest
from alignlib.study.workspace import PAPER_SYSTEM, Study, open_study, shipped

# Marks a folder whose notebooks are a run's copies, which a later run may replace. It holds their settings.
COPIES = Path("notebooks") / ".copies"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add(
        "--profile",
        choices=["paper", "quick"],
        default="paper",
        help="full scale (default), or a small trial",
    )
    add("--out", type=Path, metavar="DIR", help="default: this study, or runs/NAME if anything is changed")
    add("--from", dest="first", type=int, default=1, metavar="N", help="start at notebook N")
    add("--to", dest="last", type=int, default=99, metavar="N", help="stop after notebook N")
    add(
        "-p",
        dest="parameters",
        nargs=2,
        action="append",
        default=[],
        metavar=("NAME", "VALUE"),
        help="set a parameter in every notebook that has it, such as -p system FILE",
    )
    add("--scheduler", metavar="ADDRESS", help="compute on this Dask cluster instead of the local cores")


def run(args: argparse.Namespace) -> int:
    given = dict(args.parameters)
    if "out" in given:  # the notebooks' name for --out
        if args.out is not None:
            raise AlignError("--out and -p out are both given; give one of them")
        args.out = Path(given.pop("out"))
    source = _source(args.out)
    notebooks = [read_notebook(path) for path in find_notebooks(source / "notebooks")]
    system = _system(notebooks, given, source)
    study = open_study(str(system), source, several_cameras=True)
    require_trainable(study.system)
    chosen = [notebook for notebook in notebooks if args.first <= notebook.number <= args.last]
    skipped = {notebook.path.stem: why for notebook in chosen if (why := _unfit(notebook, study))}
    chosen = [notebook for notebook in chosen if notebook.path.stem not in skipped]
    if not chosen:
        names = ", ".join(notebook.path.stem for notebook in notebooks)
        raise AlignError(f"--from and --to leave no notebook to run on this system; the study has {names}")
    # Parameters choose the default folder, so a run that resumes gives those of its earlier notebooks too.
    up_to_last = [notebook for notebook in notebooks if notebook.number <= args.last]
    refuse_unknown(given.keys() - {"system"}, chosen if args.out else up_to_last)
    plan = [(notebook, _values(notebook, args.profile, given, source)) for notebook in chosen]

    is_changed = args.profile != "paper" or any(
        _values(each, "paper", given, source) != _values(each, "paper", {}, source) for each in notebooks
    )
    edits = _edits(chosen, source)
    settings = _settings(notebooks, args.profile, given, source, study)
    out = _out(args, source, is_changed, bool(edits), system, settings)
    if edits:
        print(
            f"The committed results were made with other values of {', '.join(edits)}, and are left alone. "
            f"To replace them, delete {PROVENANCE} and run the whole study."
        )
    environment = _environment(args.scheduler)
    if out != source:
        with replacing(out / COPIES) as draft:
            draft.write_text(settings, "utf-8")

    for count, (notebook, values) in enumerate(plan, 1):
        print(f"[{count}/{len(plan)}] {notebook.path.stem}", flush=True)
        start = time.monotonic()
        changed = {k: v for k, v in _seen_from(out, values).items() if v != notebook.defaults[k]}
        kept = set((out / REPLACED).glob("*"))
        execute(notebook, changed, out, environment)
        for folder in sorted(set((out / REPLACED).glob("*")) - kept):
            print(f"      the earlier results that it replaced are kept in {folder}")
        print(f"      done in {time.monotonic() - start:.0f} s", flush=True)
    for name, why in skipped.items():
        print(f"Skipped {name}, which {why}.")
    print(f"The notebooks, data and figures are in {out}")
    return 0


def _unfit(notebook: Notebook, study: Study) -> str:
    """Why the notebook does not suit the study's system; nothing if it does."""
    if notebook.rules.get("paper_only") and not study.is_paper:
        return "belongs to the paper's study"
    return (
        "takes one camera" if study.system.other_cameras and not notebook.rules.get("several_cameras") else ""
    )


def _source(out: Path | None) -> Path:
    """The study whose notebooks to run: the one at `out`, the one we are in, or alignlib's own."""
    if out is not None and is_study(out) and not (out / COPIES).exists():
        return out.resolve()
    return _current_study() or shipped("notebooks").parent.resolve()


def _current_study() -> Path | None:
    here = Path.cwd().resolve()
    root = here.parent if here.name == "notebooks" else here
    return root if is_study(root) else None


def _system(notebooks: list[Notebook], given: dict[str, str], source: Path) -> str | Path:
    if "system" in given:
        return _located("system", given["system"], Path.cwd())
    names = (notebook.defaults["system"] for notebook in notebooks if "system" in notebook.defaults)
    return _located("system", next(names, PAPER_SYSTEM), source)


def _values(notebook: Notebook, profile: str, given: dict[str, str], source: Path) -> dict[str, Any]:
    """Every parameter's value for this run, checked, with each file as an absolute Path."""
    values = notebook.defaults | (notebook.rules.get("quick", {}) if profile == "quick" else {})
    refuse_unknown(values, [notebook])
    if "out" in values:
        values["out"] = ""  # a notebook runs in the output folder, which is then its own study
    values |= {name: notebook.parse(name, text) for name, text in given.items() if name in values}
    for name in values.keys() & {"system", *notebook.rules.get("paths", [])}:
        values[name] = _located(name, values[name], Path.cwd() if name in given else source)
    return values


def _located(name: str, value: str, folder: Path) -> str | Path:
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


def _edits(notebooks: list[Notebook], source: Path) -> list[str]:
    """The parameters whose defaults were edited and saved since the checkout's results were made."""
    return [
        f"{name} in notebook {notebook.number:02}"
        for notebook in (notebooks if is_checkout(source) else [])
        for name in changed_parameters(source, notebook.path.stem, notebook.defaults)
    ]


def _settings(
    notebooks: list[Notebook], profile: str, given: dict[str, str], source: Path, study: Study
) -> str:
    """What tells one run from another: the optics, and every notebook's parameters."""
    values = {each.path.stem: _seen_from(source, _values(each, profile, given, source)) for each in notebooks}
    return json.dumps({"system": system_digest(study.system), "parameters": values}, indent=1, default=str)


def _out(
    args: argparse.Namespace,
    source: Path,
    is_changed: bool,
    is_edited: bool,
    system: str | Path,
    settings: str,
) -> Path:
    is_changed = is_changed or is_edited
    if args.out is not None:
        if is_changed and is_checkout(args.out):
            raise AlignError(f"--out {args.out} holds the committed study; give a changed run another folder")
        return Path(args.out).resolve()
    if not is_changed and source == _current_study():
        return source
    words = [args.profile]
    if "system" in dict(args.parameters):
        words.append(Path(system).stem)
    if is_edited or dict(args.parameters).keys() - {"system"}:
        words.append("changed")
    folders = numbered((_current_study() or Path.cwd().resolve()) / "runs" / "-".join(words))
    return next(folder for folder in folders if _is_free(folder, settings))


def _is_free(folder: Path, settings: str) -> bool:
    """Whether the folder holds no run, or one with these settings."""
    if (folder / COPIES).is_file():
        return read_text(folder / COPIES, 1_000_000) == settings
    return not any(folder.glob("*"))


def _environment(scheduler: str | None) -> dict[str, str]:
    """The kernels' settings, tried here first so that a bad one is refused before anything runs."""
    worker_count()
    if not (address := scheduler or os.environ.get("ALIGNLIB_SCHEDULER")):
        return {}
    connect(address).close()
    return {"ALIGNLIB_SCHEDULER": address}
