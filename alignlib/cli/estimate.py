"""`alignlib estimate`: the misalignment and its correction, from saved frames and the stages' readings."""

import argparse
import tempfile
from pathlib import Path

from alignlib.cli.report import require_place
from alignlib.errors import AlignError
from alignlib.formats.positions_file import read_positions
from alignlib.formats.system_file import load_system
from alignlib.lab.saved_frames import estimate
from alignlib.report.outcome import Outcome
from alignlib.report.summary import as_text
from alignlib.runtime.files import replacing


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("system", metavar="SYSTEM", help="a system file or a shipped name")
    add("positions", metavar="POSITIONS", help="a CSV with a column of frame files, and one for each axis")
    add("--report", type=Path, metavar="FILE", help="write the result as one HTML page")
    add("--log", type=Path, metavar="DIR", help="keep the spots, the result and its report, as for a run")


def run(args: argparse.Namespace) -> int:
    """The exit status is 0 if the frames determine all that the optics show."""
    require_place(args.report)
    if args.log and (args.log / "log.jsonl").exists():
        raise AlignError(f"{args.log} already holds a run; choose another folder")
    system = load_system(args.system)
    with tempfile.TemporaryDirectory() as scratch:
        log = args.log or (args.report and Path(scratch))
        found = estimate(system, *read_positions(args.positions, system), log=log)
        if args.report:
            with replacing(args.report) as draft:
                draft.write_bytes((log / "report.html").read_bytes())
    print(as_text(Outcome.of(system, found)))
    if args.report or args.log:
        print(f"\nThe report is in {args.report or args.log / 'report.html'}.")
    return int(found.attrs["status"] != "estimated")
