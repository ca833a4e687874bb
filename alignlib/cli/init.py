"""Lay out a study folder: the notebooks and a system file to edit."""

import argparse
import re
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path

from alignlib.errors import AlignError
from alignlib.formats import zemax
from alignlib.formats.design_import import Converted, convert_design
from alignlib.formats.system_file import shipped_systems
from alignlib.optics.errors import OpticsError
from alignlib.runtime.files import read_bytes, replacing
from alignlib.study.notebook import find_notebooks, parameter_cell, read_notebook, write_notebook
from alignlib.study.workspace import PAPER_SYSTEM, shipped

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


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("folder", type=Path, metavar="DIR", help="where to put the study")
    start = parser.add_mutually_exclusive_group()
    start.add_argument(
        "--system",
        default=PAPER_SYSTEM,
        metavar="NAME",
        help=f"the system to start from: {', '.join(shipped_systems())} (default: {PAPER_SYSTEM})",
    )
    start.add_argument(
        "--from", dest="design", type=Path, metavar="FILE", help="a whole Zemax design (.zmx) to start from"
    )
    parser.add_argument(
        "--glass",
        action="append",
        default=[],
        metavar="NAME=INDEX",
        help="with --from: an index, or another name, for one of the design's glasses; may be repeated",
    )
    parser.add_argument(
        "--catalogue",
        action="append",
        default=[],
        type=Path,
        metavar="FILE",
        help="with --from: a Zemax glass catalogue (.agf) to look in first; may be repeated",
    )


def run(args: argparse.Namespace) -> int:
    folder, systems = args.folder, shipped_systems()
    if args.system not in systems:
        raise AlignError(f"--system {args.system!r} is not a shipped system; choose {', '.join(systems)}")
    notebooks = {folder / "notebooks" / path.name: path for path in find_notebooks(shipped("notebooks"))}
    _require_new([folder / SYSTEM_FILE, *notebooks])
    if args.design:
        copies, text, summary = _convert(args.design, args.glass, args.catalogue)
        # The design may lie in the folder already.
        files = {folder / name: data for name, data in copies.items() if not _holds(folder / name, data)}
        _require_new(files)
        summary, task = f"{summary}\n\n", "Say what moves"
    elif args.glass or args.catalogue:
        raise AlignError("--glass and --catalogue are for a Zemax design; give --from too, or remove them")
    else:
        files, summary, task = {}, "", "Describe your optics"
        text = _YOURS_TO_SAY.sub(r"# \g<0>", systems[args.system].read_text("utf-8"))

    _write(files | {folder / SYSTEM_FILE: text.encode()}, notebooks)
    print(
        f"{summary}Made a study in {folder}. {task} in {SYSTEM_FILE}, then run, in that folder:\n"
        f"  alignlib check {SYSTEM_FILE}\n"
        f"  alignlib align --system {SYSTEM_FILE}\n"
        "  alignlib reproduce --profile quick\n"
        "  alignlib reproduce"
    )
    return 0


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


def _write(files: dict[Path, bytes], notebooks: dict[Path, Path]) -> None:
    """Write all of these new files or none, so that the command can be run again after a failure."""
    try:
        for path, data in files.items():
            with replacing(path) as draft:
                draft.write_bytes(data)
        for path, original in notebooks.items():
            content = read_notebook(original).content
            cell = parameter_cell(content)
            if cell:
                cell.source = re.sub(r'(?m)^system = ".*?"', f'system = "{SYSTEM_FILE}"', cell.source)
            write_notebook(content, path)
    except BaseException:
        for path in (*files, *notebooks):
            with suppress(OSError):
                path.unlink()
        raise
