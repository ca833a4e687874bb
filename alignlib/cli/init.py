"""Lay out a study folder: the notebooks and a system file to edit."""

import argparse
import re
from pathlib import Path

from alignlib.errors import AlignError
from alignlib.formats.system_file import shipped_systems
from alignlib.runtime.files import replacing
from alignlib.study.notebook import find_notebooks, parameter_cell, read_notebook, write_notebook
from alignlib.study.workspace import PAPER_SYSTEM, shipped

SYSTEM_FILE = "system.toml"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("folder", type=Path, metavar="DIR", help="where to put the study")
    parser.add_argument(
        "--system",
        default=PAPER_SYSTEM,
        metavar="NAME",
        help=f"the system to start from: {', '.join(shipped_systems())} (default: {PAPER_SYSTEM})",
    )


def run(args: argparse.Namespace) -> int:
    folder, systems = args.folder, shipped_systems()
    if args.system not in systems:
        raise AlignError(f"--system {args.system!r} is not a shipped system; choose {', '.join(systems)}")
    notebooks = {folder / "notebooks" / path.name: path for path in find_notebooks(shipped("notebooks"))}
    for path in (folder / SYSTEM_FILE, *notebooks):
        if path.exists():
            raise AlignError(f"{path} exists already; give a new folder, as init overwrites nothing")

    with replacing(folder / SYSTEM_FILE) as draft:
        draft.write_bytes(systems[args.system].read_bytes())
    for path, original in notebooks.items():
        content = read_notebook(original).content
        if cell := parameter_cell(content):
            cell.source = re.sub(r'(?m)^system = ".*?"', f'system = "{SYSTEM_FILE}"', cell.source)
        write_notebook(content, path)
    print(
        f"Made a study in {folder}. Describe your optics in {SYSTEM_FILE}, then run, in that folder:\n"
        f"  alignlib check {SYSTEM_FILE}\n"
        f"  alignlib align --system {SYSTEM_FILE}\n"
        "  alignlib reproduce --profile quick\n"
        "  alignlib reproduce"
    )
    return 0
