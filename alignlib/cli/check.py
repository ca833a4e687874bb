"""`alignlib check`: what the camera can see of a system's misalignments, before any training or purchase."""

import argparse
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from textwrap import fill

import numpy as np
from matplotlib.figure import Figure

from alignlib.cli.forecast import axis_table, image_report, tolerance_report
from alignlib.errors import AlignError
from alignlib.files import replacing
from alignlib.formats.system_file import defaulted_keys, read_system, shipped_systems, system_path
from alignlib.optics.camera_position import (
    SPOT_PIXELS,
    camera_gap_mm,
    focus_gap_mm,
    focus_wander_mm,
    suggest_gap_mm,
    with_camera_gap,
)
from alignlib.optics.clearance import check_camera, check_optics, on_sensor, range_ends
from alignlib.optics.paraxial import fresnel_number, spot_radius_mm
from alignlib.optics.sampling import choose_sampling, require_resolved_spot
from alignlib.optics.system import System
from alignlib.study.plots.layout import draw_layout, draw_spots
from alignlib.study.plots.style import use_style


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
    system = replace(read_system(path), name=str(args.system))
    check_optics(system, system.name)

    use_style()
    figure = Figure(figsize=(9, 6.4))
    grid = figure.add_gridspec(2, 3)
    draw_layout(figure.add_subplot(grid[0, :]), system)
    print(f"{system.name}: every prediction below is for a simulated bench.")
    try:
        _say(_camera_report(system))
        _require_usable(system)
        draw_spots([figure.add_subplot(grid[1, column]) for column in range(3)], system)
        if not system.axes:
            raise AlignError(f"{system.name}: there is nothing to align; give an element `moves`")
        _say(_warnings(system))
        defaults = defaulted_keys(path)
        print("", *axis_table(system, defaults), sep="\n")
        _say(tolerance_report(system, defaults))
        _say(image_report(system, defaults, args.field_deg))
    finally:
        with replacing(figure_path) as draft:
            figure.savefig(draft, bbox_inches="tight")
        print(f"\nThe drawing is in {figure_path}.", flush=True)
    return 0


def _say(paragraphs: Iterator[str]) -> None:
    for paragraph in paragraphs:
        print("", fill(paragraph, 100, break_on_hyphens=False), sep="\n", flush=True)


def _require_usable(system: System) -> None:
    check_camera(system, system.name)
    choose_sampling(system)
    require_resolved_spot(system)


def _camera_report(system: System) -> Iterator[str]:
    gap, focus, best = camera_gap_mm(system), focus_gap_mm(system), None
    with suppress(AlignError):
        if (suggested := suggest_gap_mm(system)) is not None:
            _require_usable(with_camera_gap(system, suggested))
            best = suggested
    if best is None:
        yield (
            "No camera position suits this system as it stands. The camera needs a converging beam, "
            "a little out of focus, and a spot that stays on the sensor over the range of the moves."
        )
        return
    now, then = (spot_radius_mm(with_camera_gap(system, at)) / system.camera.pixel_mm for at in (gap, best))
    if now < SPOT_PIXELS[0] / 2:
        verdict = "That is too small to show its shape well."
    elif abs(gap - focus) < 1.5 * (wander := focus_wander_mm(system)):
        verdict = f"The moves shift the focus by up to {wander:.2g} mm, too near the camera for a good model."
    elif now > max(SPOT_PIXELS[1], 2 * then):
        verdict = "That is larger than it need be, which makes training slow."
    else:
        verdict = "That serves."
    yield (
        f"The camera is {abs(gap - focus):,.1f} mm {'past' if gap >= focus else 'before'} the focus, and the "
        f"spot's radius is {now:.0f} pixels. {verdict} Suggested: camera.gap_mm = {best:g} (now {gap:g}), "
        f"for a radius of {then:.0f} pixels."
    )


def _warnings(system: System) -> Iterator[str]:
    if (number := fresnel_number(system)) < 10:
        yield (
            f"Warning: the beam's Fresnel number is only {number:.2g}, so the diffraction model's phase is "
            f"off by about {1 / (np.pi * number):.1g} rad. Widen source.diameter_mm if you can."
        )
    ends = zip(system.axes, range_ends(system, 1), strict=True)
    if leaving := [axis for axis, rays in ends if not on_sensor(system, rays.position).all()]:
        yield f"Warning: the spot leaves the sensor within the range of {', '.join(leaving)}. Reduce `moves`."
