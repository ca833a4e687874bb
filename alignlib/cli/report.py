"""`alignlib report`: a logged run or estimate as one HTML page."""

from argparse import Namespace

from alignlib.lab.recorded_run import load_run
from alignlib.report.text import tell


def run(args: Namespace) -> None:
    tell("report is in", path=load_run(args.run).report(args.out))
