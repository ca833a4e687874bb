"""`alignlib check`: what the cameras can see of a system's misalignments, before any training or purchase."""

import argparse
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from textwrap import fill

import numpy as np
from matplotlib.figure import Figure, SubFigure

from alignlib.errors import AlignError
from alignlib.estimation.observability import visibility
from alignlib.estimation.tolerance import draws
from alignlib.formats.system_file import defaulted_keys, read_system, shipped_systems, system_path
from alignlib.optics.clearance import check_optics, leaving_axes
from alignlib.optics.field import sees_field
from alignlib.optics.system import System
from alignlib.plots.arrows import draw_views
from alignlib.plots.field import draw_field_maps
from alignlib.plots.frames import draw_spots
from alignlib.plots.style import use_style
from alignlib.report.camera_advice import (
    camera_report,
    more_field_report,
    require_usable,
    second_camera_report,
    spacing_report,
    thin_lens_report,
)
from alignlib.report.forecast import axis_table, image_report, tolerance_report
from alignlib.runtime.files import replacing
from alignlib.terms.scales import START


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("system", metavar="SYSTEM", help=f"a system file, or {', '.join(shipped_systems())}")
    parser.add_argument("--figure", type=Path, metavar="FILE", help="the drawing (default NAME_check.png)")
    parser.add_argument(
        "--field-deg", type=float, metavar="DEG", help="the off-axis field (default: the sensor's edge)"
    )


def run(args: argparse.Namespace) -> int:
    """The layout and a camera position are given even for a camera that is then refused."""
    path = system_path(args.system)
    figure_path = args.figure or Path(f"{path.stem}_check.png")
    if figure_path.suffix.lower() not in (".png", ".pdf", ".svg"):
        raise AlignError(f"--figure {figure_path} must end in .png, .pdf or .svg")
    if args.field_deg is not None and not 0 < args.field_deg <= 45:
        raise AlignError(f"--field-deg is {args.field_deg:g}; give an angle above 0 and up to 45")
    system = replace(read_system(path), name=str(args.system)).centered()
    check_optics(system, system.name)

    use_style()
    heights = [7.4] + ([3.2, 3.2] if sees_field(system) else [2.8] * len(system.cameras))
    heights = heights[:1] if system.has_meter else heights
    figure = Figure(figsize=(9, sum(heights)))
    grid = figure.add_gridspec(len(heights), 1, height_ratios=heights)
    layouts, *rows = (figure.add_subfigure(grid[row]) for row in range(len(heights)))
    draw_views(layouts, system)
    print(f"{system.name}: every prediction below is for a simulated bench.")
    try:
        _say(thin_lens_report(system))
        if system.has_meter:
            from alignlib.report.meter_advice import meter_report

            _say(meter_report(system))
            return 0
        _say(camera_report(system))
        require_usable(system)
        for row, view in zip(rows, () if sees_field(system) else system.views, strict=False):
            draw_spots(row.subplots(1, 3), view)
            row.suptitle(f"Simulated spots on {view.camera.label}", size=10)
        if not system.axes:
            raise AlignError(f"{system.name}: there is nothing to align; give an element `moves`")
        _say(_warnings(system))
        _say(spacing_report(system))
        defaults = defaulted_keys(path)
        print("", axis_table(system, defaults), sep="\n")
        _say(tolerance_report(system, defaults))
        _say(image_report(system, defaults, args.field_deg))
        _say(more_field_report(system))
        _say(second_camera_report(system))
        if sees_field(system):
            _draw_field(rows, system)
    finally:
        with replacing(figure_path) as draft:
            figure.savefig(draft, bbox_inches="tight")
        print(f"\nThe drawing is in {figure_path}.", flush=True)
    return 0


def _draw_field(rows: list[SubFigure], system: System) -> None:
    lab, start = visibility(system, "lab"), np.diag((START.typical * system.half_ranges) ** 2)
    cases = {"at a typical start": start, "after a typical run in a lab": lab.covariance}
    for row, (when, covariance) in zip(rows, cases.items(), strict=True):
        blur, warp = row.subplots(1, 2)
        draw_field_maps(blur, warp, system, draws(system, 0 * lab.sigma, covariance, 40))
        row.suptitle(f"What misalignment adds over the field {when} (simulated)", size=10)


def _say(paragraphs: Iterator[str]) -> None:
    for paragraph in paragraphs:
        print("", fill(paragraph, 100, break_on_hyphens=False), sep="\n", flush=True)


def _warnings(system: System) -> Iterator[str]:
    for view in () if sees_field(system) else system.views:
        if leaving := leaving_axes(view):
            sensor = view.camera.label if system.other_cameras else "the sensor"
            axes = ", ".join(leaving)
            yield f"Warning: the spot leaves {sensor} within the range of {axes}. Reduce `moves`."
