"""`alignlib check`: what the cameras can see of a system's misalignments, before any training or purchase."""

from argparse import Namespace
from dataclasses import replace

from matplotlib.figure import Figure

from alignlib.formats.system_file import defaulted_keys, read_system, system_path
from alignlib.optics.clearance import check_optics
from alignlib.plots.style import use_style
from alignlib.report.check import check_report
from alignlib.report.text import tell
from alignlib.runtime.files import replacing


def run(args: Namespace) -> None:
    path = system_path(args.system)
    system = replace(read_system(path), name=args.system).centered()
    check_optics(system, system.name)
    use_style()
    figure, figure_path = Figure(), args.figure or f"{path.stem}_check.png"
    try:
        for text in check_report(system, figure, defaulted_keys(path), args.field_deg):
            print(text, end="")
    finally:
        with replacing(figure_path) as draft:
            figure.savefig(draft, bbox_inches="tight")
        tell("drawing is in", path=figure_path)
