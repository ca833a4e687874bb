"""Lay out a study folder: a system file to edit, the notebooks that suit it, and a workflow."""

import re
import tempfile
from argparse import Namespace
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path

from nbformat import NotebookNode

from alignlib.errors import AlignError
from alignlib.formats import zemax
from alignlib.formats.design_import import Converted, convert_design
from alignlib.formats.system_file import read_system, shipped_systems
from alignlib.optics.errors import OpticsError
from alignlib.report.text import tell, words
from alignlib.runtime.files import read_bytes
from alignlib.study.notebook import (
    Notebook,
    cell_tagged,
    find_notebooks,
    helper_files,
    read_notebook,
    write_notebook,
)
from alignlib.study.saving import write_files
from alignlib.study.suiting import for_another_system, why_unfit
from alignlib.study.workflow import WORKFLOW, repository_files
from alignlib.study.workspace import shipped

SYSTEM_FILE = "system.toml"
# A template states these of its simulated bench. Only the user can say whether they hold for a real one.
_YOURS_TO_SAY = re.compile(r'(?m)^(reference_pixel = "center"|orientation_checked = true)')
# The lens reader's remedies name keys of a system file, which does not exist yet.
_REMEDIES = {
    zemax.GIVE_GLASS: "give its index or another name with --glass NAME=INDEX, "
    "or its .agf file with --catalogue FILE",
    zemax.GIVE_INDEX: "give its index with --glass NAME=INDEX",
    zemax.LEAVE_OUT: "replace it in the design, or write the system file by hand, "
    "where `surfaces` can leave it out",
}


def run(args: Namespace) -> None:
    folder, systems = args.folder, shipped_systems()
    if args.system not in systems:
        raise AlignError(f"--system {args.system!r} is not a shipped system; choose {', '.join(systems)}")
    copies: dict[str, bytes] = {}
    summary = ""
    if args.design:
        copies, text, summary = _convert(args.design, args.glass, args.catalogue)
    elif args.glass or args.catalogue:
        raise AlignError("--glass and --catalogue are for a Zemax design; give --from too, or remove them")
    else:
        text = _YOURS_TO_SAY.sub(r"# \g<0>", systems[args.system].read_text("utf-8"))
    notebooks, left_out = ([], {}) if args.system_only else _sorted_out(copies | {SYSTEM_FILE: text.encode()})

    # The design may lie in the folder already.
    files = {folder / name: data for name, data in copies.items() if not _holds(folder / name, data)}
    files[folder / SYSTEM_FILE], wheel = text.encode(), ""
    if notebooks:
        for_git, wheel = repository_files()
        files |= {folder / name: data for name, data in for_git.items() if not (folder / name).exists()}
        files |= helper_files(shipped("notebooks"), folder / "notebooks")
    contents = {folder / "notebooks" / each.path.name: _own_copy(each, notebooks) for each in notebooks}
    _require_new([*files, *contents])
    _write(files, contents)

    if summary:
        print(summary, end="\n\n")
    if notebooks:
        tell("study made", folder=folder, numbers=[each.path.name[:2] for each in notebooks])
    else:
        tell("system file made", path=folder / SYSTEM_FILE)
    for reason, numbers in left_out.items():
        tell("notebooks are left out", numbers=numbers, reason=reason)
    if wheel:
        tell("workflow needs a wheel", workflow=WORKFLOW, wheel=wheel, folder=folder)
    tell("say what moves" if args.design else "describe the optics", file=SYSTEM_FILE)
    tell("next commands", file=SYSTEM_FILE)
    if notebooks:
        tell("next study commands")


def _sorted_out(system_files: dict[str, bytes]) -> tuple[list[Notebook], dict[str, list[str]]]:
    """The notebooks that suit the system, and the numbers of the others, by the reason."""
    with tempfile.TemporaryDirectory() as scratch:
        write_files({Path(scratch, name): data for name, data in system_files.items()})
        system = read_system(Path(scratch, SYSTEM_FILE))
    suiting: list[Notebook] = []
    left_out: dict[str, list[str]] = {}
    for notebook in map(read_notebook, find_notebooks(shipped("notebooks"))):
        reason = why_unfit(notebook, system, is_paper=False)  # even the paper's file is there to be edited
        if reason:
            left_out.setdefault(reason, []).append(notebook.path.name[:2])
        else:
            suiting.append(notebook)
    return suiting, left_out


def _own_copy(notebook: Notebook, others: list[Notebook]) -> NotebookNode:
    absent = {*find_notebooks(notebook.path.parent)} - {each.path for each in others}
    content = for_another_system(notebook, ["../README.md", *(path.name for path in absent)]).content
    cell = cell_tagged(content, "parameters")
    if cell:
        cell.source = re.sub(r'(?m)^system = ".*?"', f'system = "{SYSTEM_FILE}"', cell.source)
    linking = (each for each in content.cells if each.cell_type == "markdown" and "](../docs/" in each.source)
    cell = next(linking, None)
    if cell:
        cell.source = f"{cell.source.rstrip()}\n\n{words('manual is elsewhere')}"
    return content


def _convert(design: Path, glass_options: list[str], catalogues: list[Path]) -> Converted:
    glasses: dict[str, str | float] = {}
    for option in glass_options:
        name, _, glass = (part.strip() for part in option.partition("="))
        if not (name and glass):
            raise AlignError(f"--glass {option!r} must be a name and an index or another name, as in N15=1.5")
        try:
            glasses[name] = float(glass)
        except ValueError:
            glasses[name] = glass
    try:
        return convert_design(design, glasses, catalogues)
    except AlignError as error:
        if isinstance(error, OpticsError):
            error.remedy = _REMEDIES.get(error.remedy, error.remedy)
        raise AlignError(f"{error}. Nothing was written") from None


def _holds(path: Path, data: bytes) -> bool:
    return path.is_file() and path.stat().st_size == len(data) and read_bytes(path, len(data)) == data


def _require_new(paths: Iterable[Path]) -> None:
    for path in paths:
        if path.exists():
            raise AlignError(f"{path} exists already; give a new folder, as init overwrites nothing")


def _write(files: dict[Path, bytes], notebooks: dict[Path, NotebookNode]) -> None:
    """Write all of these new files or none, so that the command can be run again after a failure."""
    try:
        write_files(files)
        for path, content in notebooks.items():
            write_notebook(content, path)
    except BaseException:
        for path in (*files, *notebooks):
            with suppress(OSError):
                path.unlink()
        raise
