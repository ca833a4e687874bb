"""Where a camera belongs in a laser's beam. Each suggestion is tried before it is made."""

from dataclasses import replace

from alignlib.arrays import significant
from alignlib.errors import AlignError
from alignlib.estimation.observability import visibility
from alignlib.estimation.tolerance import is_attainable
from alignlib.formats.system_file import MAX_CAMERAS
from alignlib.optics.camera_position import (
    SPOT_PIXELS,
    camera_gap_mm,
    candidate_gaps_mm,
    focus_gap_mm,
    focus_scatter_mm,
    focus_wander_mm,
    has_focus,
    with_camera_gap,
)
from alignlib.optics.clearance import leaving_axes
from alignlib.optics.flaws import ROUGH
from alignlib.optics.focus import radius_px
from alignlib.optics.job import job_errors
from alignlib.optics.paraxial import is_collimated
from alignlib.optics.system import System
from alignlib.report.adviser import WORDS, Adviser, require_usable_spot
from alignlib.runtime.progress import counted


def placement(system: System, view: System) -> str:
    past_focus, drawback = _past_focus_mm(view), _drawback(view)
    words = WORDS.laser_spot(view.camera, past_focus, is_collimated(view), radius_px(view), drawback)
    if drawback or (past_focus is not None and not system.other_cameras):
        better = suggestion(system, view)
        return words + (better or (WORDS.no_better_place(_is_usable(view)) if drawback else ""))
    return words


def suggestion(system: System, view: System) -> str:
    """A gap at which the camera would serve, away from the others; or nothing."""
    others = [camera_gap_mm(each) for each in system.views if each is not view]
    past_focus = _past_focus_mm(view)
    apart = 100 if past_focus is None else min(abs(past_focus), 100)
    places = {gap: with_camera_gap(view, gap) for gap in candidate_gaps_mm(view)}
    for gap in counted(sorted(places, key=lambda gap: bool(leaving_axes(places[gap]))), "place"):
        if all(abs(gap - other) > apart for other in others) and not _drawback(places[gap]):
            return WORDS.suggested_gap(gap, camera_gap_mm(view), radius_px(places[gap]))
    return ""


def spacing_warning(system: System, view: System) -> str:
    """If ordinary errors of spacing could put the focus on the camera."""
    past_focus = _past_focus_mm(view)
    if past_focus is None or 2 * focus_scatter_mm(view) <= abs(past_focus):
        return ""
    return WORDS.focus_may_stray(view.camera, ROUGH["despace"], focus_scatter_mm(view))


def second_camera(system: System) -> str:
    """Where one more camera would see what those there cannot, or vouch for the tolerance."""
    hidden, can_vouch = visibility(system).invisible, is_attainable(system)
    if len(system.cameras) == MAX_CAMERAS or (can_vouch and not len(hidden)):
        return ""
    if can_vouch:  # another plane shows a change of the beam's direction or wavefront, and nothing else
        errors = job_errors(system, hidden)
        if errors["angle (µrad)"].max() < 20 and errors["wavefront (waves)"].max() < 0.01:
            return ""
    gap, past_focus = camera_gap_mm(system), _past_focus_mm(system)
    # The other side of the focus, and else a long way from the first camera.
    steps = (500, 200) if past_focus is None else (-2 * past_focus, 2 * past_focus)
    gaps = [significant(each, 4) for each in (gap + steps[0], gap + steps[1], gap / 5) if each >= 1]
    for gap in counted(gaps, "place"):
        both = system.with_cameras(
            *system.cameras, replace(with_camera_gap(system, gap).camera, name="second")
        )
        if not _drawback(both.views[-1]):
            left = len(visibility(both).invisible)
            if left < len(hidden) or (not can_vouch and is_attainable(both)):
                return WORDS.second_camera(system, gap, len(hidden), left)
    return ""


def _past_focus_mm(view: System) -> float | None:
    return camera_gap_mm(view) - focus_gap_mm(view) if has_focus(view) else None


def _drawback(view: System) -> str:
    """Why the camera does not serve where it is; or nothing."""
    pixels, past_focus = radius_px(view), _past_focus_mm(view)
    if pixels < SPOT_PIXELS[0] / 2:
        return WORDS.too_small()
    if past_focus is not None:
        wander = focus_wander_mm(view)
        if abs(past_focus) < 1.5 * wander:
            return WORDS.too_near_focus(wander)
        if pixels > max(SPOT_PIXELS[1], 2 * radius_px(with_camera_gap(view, next(candidate_gaps_mm(view))))):
            return WORDS.too_large()
    return "" if _is_usable(view) else WORDS.unusable()


def _is_usable(view: System) -> bool:
    try:
        require_usable_spot(view)
    except AlignError:
        return False
    return True


ON_LASER = Adviser(placement, spacing_warning, second_camera, shows_spot=True)
