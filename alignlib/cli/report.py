"""`alignlib report`: a logged run or estimate as one HTML page."""

import argparse
from pathlib import Path

from alignlib.errors import AlignError
from alignlib.lab.recorded_run import load_run


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("run", metavar="RUN", help="the folder of a logged run or estimate")
    parser.add_argument("--out", type=Path, metavar="FILE", help="the page (default RUN/report.html)")


def run(args: argparse.Namespace) -> int:
    require_html(args.out)
    print(f"The report is in {load_run(args.run).report(args.out)}.")
    return 0


def require_html(path: Path | None) -> None:
    """A slip on the command line must not overwrite a frame or a table."""
    if path is not None and path.suffix.lower() not in (".html", ".htm"):
        raise AlignError(f"the report's name, {path}, must end in .html")
