"""Choose by tracing rays what a design leaves open: the stop's size, the camera's place and the moves."""

import math
from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np

from alignlib.arrays import significant
from alignlib.errors import AlignError
from alignlib.formats.design import Part
from alignlib.formats.design_text import PIXEL_UM, Draft
from alignlib.formats.zemax import is_out_of_round
from alignlib.optics.camera_position import (
    SPOT_PIXELS,
    camera_gap_mm,
    candidate_gaps_mm,
    focus_gap_mm,
    focus_wander_mm,
    has_focus,
    with_camera_gap,
)
from alignlib.optics.clearance import check_camera, check_optics, leaving_axes
from alignlib.optics.paraxial import nominal, spot_radii_mm
from alignlib.optics.sampling import choose_sampling
from alignlib.optics.system import System
from alignlib.optics.trace import trace

_NARROWER = 0.97 ** np.arange(1, 100)  # shares of the design's beam to try: steps of 3%, down to a twentieth
_STOP_MARGIN = 1.001  # so that rounding never makes the stop clip the design's own beam
_PIXEL_FACTORS = (1, 2, 4, 8, 16, 32, 64, 128)  # the last gives a sensor over a meter wide
# Half ranges to offer, in mm and degrees: from a lens placed by hand to a mirror on a hexapod.
_RANGES = ((0.3, 3.0), (0.3, 1.0), (0.1, 0.3), (0.1, 0.1), (0.03, 0.03), (0.01, 0.01), (0.003, 0.003))

Build = Callable[[Draft], System]


def fitted(draft: Draft, build: Build) -> Draft:
    """A draft that loads, with a note for each departure from the design. `build` gives a draft's system."""
    draft = _with_beam(draft, build)
    draft = _with_camera(draft, build(draft))
    system = build(draft)
    moves = {
        part.name: _ranges(system, place) for place, part in enumerate(draft.parts) if not part.is_aperture
    }
    return replace(draft, moves=moves)


def _fault(check: Callable[[System, str], object], system: System) -> str:
    """What `check` objects to, or nothing."""
    try:
        check(system, "")
    except AlignError as error:
        return str(error).removeprefix(": ")
    return ""


def _check_frames(system: System, place: str) -> None:
    """Raise AlignError, starting with `place`, if the system lies outside the diffraction model."""
    choose_sampling(replace(system, name=place))


def _noted(draft: Draft, note: str) -> Draft:
    return replace(draft, notes=(*draft.notes, note))


def _with_beam(draft: Draft, build: Build) -> Draft:
    """The widest beam, up to the design's, that the lenses pass, and the apertures that have room."""
    system = build(draft)
    draft = replace(draft, parts=tuple(_sized_apertures(draft, system)))
    for part in [part for part in draft.parts if part.is_aperture]:
        system, place = build(draft), draft.parts.index(part)
        if _touches_neighbor(system, place):
            draft = _noted(
                _without(draft, part),
                f"The {part.kind} at surface {part.first} is left out: it would touch its neighbor.",
            )
    system = build(draft)
    if not (fault := _fault(check_optics, system)):
        return draft
    for share in _NARROWER:
        beam_mm = significant(share * draft.beam_mm, 3)
        narrowed = replace(system, source=replace(system.source, diameter_mm=beam_mm))
        if not (remaining := _fault(check_optics, narrowed)):
            return _noted(
                replace(draft, beam_mm=beam_mm, beam_origin="narrowed to pass the optics"),
                f"The beam is narrowed from {draft.beam_mm:.4g} mm ({draft.beam_origin}) to {beam_mm:g} mm. "
                f"At its full width it does not pass {fault.partition(';')[0]}.",
            )
    draft.design.header.refuse(
        f"it cannot be built as designed: {remaining.partition(';')[0]}; change that in a copy of the design"
    )


def _sized_apertures(draft: Draft, system: System) -> Iterator[Part]:
    """The parts, with a stop of no stated size made as wide as the design's pupil there."""
    rays = trace(system, np.zeros((1, 0)), np.diag(system.source.radii_mm))
    place, share = 0, draft.design.gaussian_share or 1.0
    for part, element in zip(draft.parts, system.elements, strict=True):
        pupil_mm = 2 * float(np.linalg.norm(rays.footprints[place][0], axis=0).max()) / share
        width_mm, block = _STOP_MARGIN * pupil_mm, draft.design.blocks[part.first]
        if part.is_aperture and is_out_of_round(block) and _STOP_MARGIN * part.diameter_mm < pupil_mm:
            block.refuse(
                "a slit, or another aperture that is not round, cuts the beam here, and a system holds only "
                "round ones; remove it or narrow the beam, in a copy of the design"
            )
        is_unsized = part.kind == "stop" and part.diameter_mm == math.inf
        fits = is_unsized and width_mm > part.obstruction_mm
        yield replace(part, diameter_mm=significant(width_mm, 5)) if fits else part
        place += len(element.surfaces)


def _touches_neighbor(system: System, place: int) -> bool:
    """Whether the overlap that `check_optics` finds first, if any, is of this element."""
    fault, name = _fault(check_optics, system), system.elements[place].name
    return f"element {name}: gap_mm is too small" in fault or f"overlaps element {name};" in fault


def _without(draft: Draft, part: Part) -> Draft:
    parts = tuple(each for each in draft.parts if each is not part)
    lead_mm = draft.lead_mm + draft.design.path_mm(draft.parts[0].first, parts[0].first)
    return replace(draft, parts=parts, lead_mm=lead_mm)


def _with_camera(draft: Draft, system: System) -> Draft:
    """The camera at the image if the spot is usable there, and else where `alignlib check` would put it."""
    for factor in _PIXEL_FACTORS:
        sized = replace(system, camera=replace(system.camera, pixel_um=factor * PIXEL_UM))
        at_image = with_camera_gap(sized, max(draft.image_gap_mm, 0.0))
        gaps = [draft.image_gap_mm] * (draft.image_gap_mm > 0) + list(candidate_gaps_mm(at_image))
        trials = (with_camera_gap(sized, gap) for gap in gaps if math.isfinite(gap))
        if landing := [trial for trial in trials if not _fault(check_camera, trial)]:
            break
    else:
        draft.design.header.refuse("the beam leaves too wide for any camera; add the optics that focus it")
    chosen = next(filter(_shows_shape, landing), landing[0])
    draft = replace(draft, camera_gap_mm=camera_gap_mm(chosen), pixel_um=chosen.camera.pixel_um)
    if factor > 1:
        draft = _noted(
            draft, f"The beam needs a large sensor, so the pixels are {factor} times the usual size."
        )
    if fault := _fault(_check_frames, chosen):
        draft = _noted(draft, f"The rays are right, but frames cannot be simulated yet: {fault}.")
    return draft


def _shows_shape(system: System) -> bool:
    """Whether the spot is as large as `alignlib check` asks, and by defocus rather than by aberration."""
    least_mm = SPOT_PIXELS[0] / 2 * system.camera.pixel_mm
    defocus_radius_mm = np.linalg.svd(nominal(system)[0], compute_uv=False).min()
    return bool(min(spot_radii_mm(system)[0], defocus_radius_mm) >= least_mm)


def _ranges(system: System, place: int) -> tuple[float, float]:
    """The largest half ranges, in mm and degrees, at which one element keeps the spot usable."""
    defocus_mm = abs(camera_gap_mm(system) - focus_gap_mm(system)) if has_focus(system) else 0.0
    has_frames = not _fault(_check_frames, system)
    for shift, tilt in _RANGES:
        moving = _moving(system, place, 2 * shift, 2 * tilt)  # twice leaves room for another that moves too
        if not (
            _fault(check_optics, moving)
            or leaving_axes(moving)
            or (defocus_mm and focus_wander_mm(moving) > defocus_mm)
            or (has_frames and _fault(_check_frames, moving))
        ):
            break
    return shift, tilt


def _moving(system: System, place: int, shift_mm: float, tilt_deg: float) -> System:
    moves = (("shift_x", shift_mm), ("shift_y", shift_mm), ("tilt_x", tilt_deg), ("tilt_y", tilt_deg))
    elements = list(system.elements)
    elements[place] = replace(elements[place], moves=moves)
    return replace(system, elements=tuple(elements))
