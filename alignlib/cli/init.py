"""Lay out a study folder: the notebooks and a system file to edit."""

import re
from argparse import Namespace
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path

from alignlib.errors import AlignError
from alignlib.formats import zemax
from alignlib.formats.design_import import Converted, convert_design
from alignlib.formats.system_file import shipped_systems
from alignlib.optics.errors import OpticsError
from alignlib.report.text import tell
from alignlib.runtime.files import read_bytes, replacing
from alignlib.study.notebook import (
    find_notebooks,
    helper_files,
    parameter_cell,
    read_notebook,
    write_notebook,
)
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
    source, target = shipped("notebooks"), folder / "notebooks"
    notebooks = {target / path.name: path for path in find_notebooks(source)}
    files, summary = helper_files(source, target), ""
    _require_new([folder / SYSTEM_FILE, *notebooks, *files])
    if args.design:
        copies, text, summary = _convert(args.design, args.glass, args.catalogue)
        # The design may lie in the folder already.
        files |= {folder / name: data for name, data in copies.items() if not _holds(folder / name, data)}
        _require_new(files)
    elif args.glass or args.catalogue:
        raise AlignError("--glass and --catalogue are for a Zemax design; give --from too, or remove them")
    else:
        text = _YOURS_TO_SAY.sub(r"# \g<0>", systems[args.system].read_text("utf-8"))

    _write(files | {folder / SYSTEM_FILE: text.encode()}, notebooks)
    tell("study of design" if args.design else "study made", summary=summary, folder=folder, file=SYSTEM_FILE)
    tell("next commands", file=SYSTEM_FILE)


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
