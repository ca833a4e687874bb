"""Choose by tracing rays what a design leaves open: the stop's size, the camera's place and the moves."""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from alignlib.arrays import significant
from alignlib.formats.design import Design
from alignlib.optics.camera_position import (
    SPOT_PIXELS,
    camera_gap_mm,
    candidate_gaps_mm,
    focus_gap_mm,
    focus_wander_mm,
    has_focus,
    with_camera_gap,
)
from alignlib.optics.clearance import check_camera, check_optics, leaving_axes, overlaps
from alignlib.optics.errors import OpticsError
from alignlib.optics.paraxial import nominal, spot_radii_mm
from alignlib.optics.sampling import choose_sampling
from alignlib.optics.system import System
from alignlib.optics.trace import aligned, surface_slices, trace

_NARROWER = 0.97 ** np.arange(1, 100)  # shares of the design's beam to try: steps of 3%, down to a twentieth
_STOP_MARGIN = 1.001  # so that rounding never makes the stop clip the design's own beam
_PIXEL_FACTORS = (1, 2, 4, 8, 16, 32, 64, 128)  # the last gives a sensor over a meter wide
# Half ranges to offer, in mm and degrees: from a lens placed by hand to a mirror on a hexapod.
_RANGES = ((0.3, 3.0), (0.3, 1.0), (0.1, 0.3), (0.1, 0.1), (0.03, 0.03), (0.01, 0.01), (0.003, 0.003))


def fit_bench(design: Design, build: Callable[[], System]) -> None:
    """Change the design until it loads, with a note for each departure. `build` gives its system so far."""
    _size_stop(design, build())
    for part in [part for part in design.parts if part.is_aperture]:
        if any(part.name in fault.overlapping for fault in overlaps(build(), "")):
            first = design.parts[0].first
            design.leave_out(part, "it would touch its neighbor")
            design.lead_mm += design.path_mm(first, design.parts[0].first)
    _narrow_beam(design, build())
    _place_camera(design, build())
    system = build()
    check_optics(system, design.header.place)
    check_camera(system, design.header.place)
    fault = _fault(choose_sampling, system)
    if fault:
        design.notes.append(
            f"The rays are right, but frames cannot be simulated yet: {fault.problem}; {fault.remedy}."
        )
    for place, part in enumerate(design.parts):
        if not part.is_aperture:
            part.half_ranges = _half_ranges(system, place, has_frames=not fault)


def _fault(check: Callable[..., object], *arguments: object) -> OpticsError | None:
    try:
        check(*arguments)
    except OpticsError as error:
        return error
    return None


def _size_stop(design: Design, system: System) -> None:
    """A stop of no stated size is as wide as the design's pupil there."""
    radii = trace(system, aligned(system), np.diag(system.source.radii_mm)).radii
    for part, own in zip(design.parts, surface_slices(system), strict=True):
        pupil_mm, block = 2 * radii[own].max() / (design.gaussian_share or 1), design.blocks[part.first]
        if part.is_aperture and block.is_out_of_round and _STOP_MARGIN * part.diameter_mm < pupil_mm:
            block.refuse(
                "a slit, or another aperture that is not round, cuts the beam here, and a system holds only "
                "round ones; remove it or narrow the beam, in a copy of the design"
            )
        width_mm = _STOP_MARGIN * pupil_mm
        if part.kind == "stop" and part.diameter_mm == math.inf and width_mm > part.obstruction_mm:
            part.diameter_mm = significant(width_mm, 5)


def _narrow_beam(design: Design, system: System) -> None:
    """To the widest, up to the design's, that the lenses pass."""
    at_full_width = _fault(check_optics, system, "")
    if not at_full_width:
        return
    for share in _NARROWER:
        beam_mm = significant(share * design.beam_mm, 3)
        fault = _fault(check_optics, replace(system, source=replace(system.source, diameter_mm=beam_mm)), "")
        if not fault:
            design.notes.append(
                f"The beam is narrowed from {design.beam_mm:.4g} mm ({design.beam_origin}) to {beam_mm:g} "
                f"mm. At its full width it does not pass {at_full_width.problem}."
            )
            design.beam_mm, design.beam_origin = beam_mm, "narrowed to pass the optics"
            return
        problem = fault.problem
    design.header.refuse(f"it cannot be built as designed: {problem}; change that in a copy of the design")


def _place_camera(design: Design, system: System) -> None:
    """At the image if the spot is usable there, and else where `alignlib check` would put it."""
    for factor in _PIXEL_FACTORS:
        sized = replace(system, camera=replace(system.camera, pixel_um=factor * design.pixel_um))
        gaps = list(candidate_gaps_mm(with_camera_gap(sized, max(design.image_gap_mm, 0.0))))
        if design.image_gap_mm > 0:
            gaps.insert(0, design.image_gap_mm)
        trials = (with_camera_gap(sized, gap) for gap in gaps if math.isfinite(gap))
        landing = [trial for trial in trials if not _fault(check_camera, trial, "")]
        if landing:
            break
    else:
        design.header.refuse("the beam leaves too wide for any camera; add the optics that focus it")
    design.camera_gap_mm = camera_gap_mm(next(filter(_shows_shape, landing), landing[0]))
    design.pixel_um *= factor
    if factor > 1:
        design.notes.append(
            f"The beam needs a large sensor, so the pixels are {factor} times the usual size."
        )


def _shows_shape(system: System) -> bool:
    """Whether the spot is as large as `alignlib check` asks, and by defocus rather than by aberration."""
    defocus_radii_mm = np.linalg.svdvals(nominal(system)[0])
    return min(*spot_radii_mm(system), *defocus_radii_mm) >= SPOT_PIXELS[0] / 2 * system.camera.pixel_mm


def _half_ranges(system: System, place: int, has_frames: bool) -> tuple[float, float]:
    """The largest, in mm and degrees, at which one element keeps the spot usable."""
    defocus_mm = abs(camera_gap_mm(system) - focus_gap_mm(system)) if has_focus(system) else 0.0
    elements = list(system.elements)
    for shift, tilt in _RANGES:
        # Twice leaves room for another element that moves too.
        moves = ("shift_x", 2 * shift), ("shift_y", 2 * shift), ("tilt_x", 2 * tilt), ("tilt_y", 2 * tilt)
        elements[place] = replace(elements[place], moves=moves)
        moving = replace(system, elements=tuple(elements))
        if not (
            _fault(check_optics, moving, "")
            or leaving_axes(moving)
            or (defocus_mm and focus_wander_mm(moving) > defocus_mm)
            or (has_frames and _fault(choose_sampling, moving))
        ):
            break
    return shift, tilt
