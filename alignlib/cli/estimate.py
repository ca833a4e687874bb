"""`alignlib estimate`: the misalignment and its correction, from saved frames and the stages' readings."""

import shutil
from argparse import Namespace
from pathlib import Path
from tempfile import TemporaryDirectory

from alignlib.formats.positions_file import read_positions
from alignlib.formats.system_file import load_system
from alignlib.lab.saved_frames import estimate
from alignlib.report.outcome import Outcome
from alignlib.report.text import render, tell
from alignlib.runtime.files import replacing


def run(args: Namespace) -> int:
    """The exit status is 0 if the frames determine all that the optics show."""
    system = load_system(args.system)
    with TemporaryDirectory() as scratch:
        log = args.log or (args.report and Path(scratch))
        found = estimate(system, *read_positions(args.positions, system), log)
        if args.report:
            with replacing(args.report) as draft:
                shutil.copyfile(log / "report.html", draft)
    print(render("summary.txt", outcome=Outcome.of(system, found)))
    if log:
        print()
        tell("report is in", path=args.report or log / "report.html")
    return int(found.attrs["status"] != "estimated")
