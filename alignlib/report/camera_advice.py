"""The part of `alignlib check` that says where the cameras belong. It tries each suggestion first."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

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
from alignlib.optics.chart import dot_images
from alignlib.optics.clearance import check_camera, leaving_axes, on_sensor
from alignlib.optics.field import WIDE_FIELD_STARS, sees_field, sensor_reach_deg, stars_in_view
from alignlib.optics.flaws import ROUGH
from alignlib.optics.focus import LEAST_SHARP_PIXELS, is_sharp, rayleigh_moves_mm
from alignlib.optics.job import job_errors, only_steers
from alignlib.optics.paraxial import is_collimated, spot_radii_mm, working_state
from alignlib.optics.sampling import choose_sampling, require_measurable_spot
from alignlib.optics.seeing import seeing_mm
from alignlib.optics.system import System
from alignlib.runtime.progress import counted

_SERVES = "That serves."
_RAYLEIGH_RANGES = (1.0, 5.0)  # half ranges within which the probes can lie one Rayleigh range from a focus
_DONUT_WIDTHS = 6.0  # in widths of the seeing


def require_usable(system: System) -> None:
    check_camera(system, system.name)
    for view in () if system.source.dots else system.views:
        if not view.has_meter:
            choose_sampling(view)
    require_measurable_spot(system)


def camera_report(system: System) -> Iterator[str]:
    for view in system.views:
        if view.has_meter:
            continue
        if is_sharp(view) and _pixels(view) >= LEAST_SHARP_PIXELS:
            yield _sharp_report(system, view)
            continue
        gap, verdict, label = camera_gap_mm(view), _verdict(view), view.camera.label
        if system.sees_star or system.source.dots:
            yield _star_report(view) if system.sees_star else _chart_report(view)
            continue
        if has_focus(view):
            focus = focus_gap_mm(view)
            place = f"is {abs(gap - focus):,.1f} mm {'past' if gap >= focus else 'before'} the focus"
        else:
            place = f"sees a {'collimated beam' if is_collimated(view) else 'beam with no single focus'}"
        words = (
            f"{label[0].upper()}{label[1:]} {place}, and the spot's radius is {_pixels(view):.0f} pixels. "
        )
        words += verdict
        if verdict != _SERVES or (has_focus(view) and not system.other_cameras):
            words += _suggestion(system, view, verdict)
        yield words


def spacing_report(system: System) -> Iterator[str]:
    """A warning for each camera at which ordinary errors of spacing could put the focus."""
    for view in () if system.sees_star or system.source.dots else system.views:
        if is_sharp(view) or not has_focus(view):
            continue
        if 2 * (scatter := focus_scatter_mm(view)) > abs(camera_gap_mm(view) - focus_gap_mm(view)):
            yield (
                f"Warning: errors of {ROUGH['despace']:g} mm in the spacings move the focus by about "
                f"{scatter:.2g} mm, which can bring it to {view.camera.label}, and no axis can undo that. "
                "Add shift_z to an element's `moves`, or set the spacings by hand until the spot has the "
                "radius above. A simulated bench has such errors, unless you give `--flaws careful`."
            )


def thin_lens_report(system: System) -> Iterator[str]:
    for element in system.elements:
        if any(surface.focal_mm for surface in element.surfaces):
            yield (
                f"{element.name} is an ideal thin lens, which shows no tilt: in the model, tilting it about "
                "its center changes nothing, and it has no aberrations. To align a real lens's tilt, give "
                "its radii_mm or its file in place of focal_mm."
            )


def second_camera_report(system: System) -> Iterator[str]:
    """Where one more camera would see what those there cannot, or vouch for the tolerance."""
    if system.sees_star or system.source.dots or len(system.cameras) == MAX_CAMERAS:
        return
    hidden, can_vouch = visibility(system).invisible, is_attainable(system)
    if can_vouch:
        if not len(hidden):
            return
        # Another plane shows a change of the beam's direction or wavefront, and nothing else.
        errors = job_errors(system, hidden)
        if errors["angle (µrad)"].max() < 20 and errors["wavefront (waves)"].max() < 0.01:
            return
    for gap in counted(_second_gaps_mm(system), "place"):
        added = replace(with_camera_gap(system, gap).camera, name="second")
        both = system.with_cameras(*system.cameras, added)
        if _verdict(both.views[-1]) != _SERVES:
            continue
        left = len(visibility(both).invisible)
        if left < len(hidden) or (not can_vouch and is_attainable(both)):
            gain = "vouch for the tolerance"
            if left < len(hidden):
                gain = (
                    f"see all but {left} of the invisible combinations" if left else "see what is invisible"
                )
            yield (
                f"A {'further' if system.other_cameras else 'second'} camera at gap_mm = {gap:g} would "
                f"{gain}. It may be the same camera, carried there. In the system file, head each with "
                "[[camera]] and give it a name."
            )
            return


def more_field_report(system: System) -> Iterator[str]:
    """Whether more stars, on this sensor or a larger one, would show what one star cannot."""
    hidden = len(visibility(system).invisible)
    if not (hidden and system.sees_star) or system.other_cameras:
        return
    count = max(stars_in_view(system), WIDE_FIELD_STARS)
    for factor in counted((1, 2, 4), "sensor"):
        rows, columns = factor * np.array(system.camera.shape)
        camera = replace(system.camera, shape=(int(rows), int(columns)), reference_pixel="unknown")
        wider = replace(system, source=replace(system.source, stars=count), camera=camera)
        if len(visibility(wider).invisible) < hidden:
            sensor = "this sensor" if factor == 1 else f"a sensor {factor} times as wide"
            yield (
                f"More field would cure that: {count} stars across {sensor}, which spans "
                f"{2 * sensor_reach_deg(wider).min():.2g} deg, would see what is invisible. Take whole "
                f"frames of a field of stars, and set stars = {count} under [source]."
            )
            return


def _sharp_report(system: System, view: System) -> str:
    words = (
        f"The spot's radius on {view.camera.label} is {_pixels(view):.1f} pixels. That is a sharp focus: a "
        "frame shows the spot's place and widths, and no finer shape. "
    )
    if view.can_focus:
        moves = rayleigh_moves_mm(view)
        axis = int(np.argmax(view.is_focus * view.half_ranges / moves))
        words += (
            f"A run goes through the focus to find it. One Rayleigh range is {moves[axis]:.2g} mm of "
            f"{view.axes[axis]}. "
        )
        fewest, most = _RAYLEIGH_RANGES
        if not fewest <= view.half_ranges[axis] / moves[axis] <= most:
            words += f"A half range of {fewest:g} to {most:g} times that would find the focus better. "
    else:
        words += "Nothing moves along z, so a run cannot focus the spot. "
    if view.can_focus and not is_sharp(system.views[0]):
        words += "List this camera first: the zero of shift_z is defined for the first camera. "
    if any(axis.endswith(("tilt_x", "tilt_y")) for axis in view.axes) and not only_steers(system):
        words += "A lens's tilt hardly shows here, and a run that includes it may never settle. "
    words += "The paper's filters, and any axis that shows only in the spot's shape, need a larger spot."
    return words + _suggestion(system, view, _SERVES)


def _chart_report(view: System) -> str:
    images, pixel = dot_images(view, np.zeros((1, len(view.axes))))[0], view.camera.pixel_mm
    light = images.shares.sum(axis=1)[on_sensor(view, images.landings[..., 0].T)]
    width, blur = 2 * np.nanmedian(np.linalg.norm(images.radii, axis=1)) / pixel, 2 * _pixels(view)
    return (
        f"{np.count_nonzero(light)} of the chart's {len(images.shares)} dots reach the sensor. Each is "
        f"{width:.0f} pixels wide, and on the axis its blur is {blur:.0f}. The dimmest fills "
        f"{light.min():.0%} of the stop. {_SERVES}"
    )


def _star_report(view: System) -> str:
    widths = 2 * spot_radii_mm(view)[0] / seeing_mm(view)
    where = " at the end of the focus's range" if working_state(view).any() else ""
    words = f"The star's donut on {view.camera.label} is {widths:.2g} times as wide as the seeing{where}. "
    if sees_field(view):
        words += f"We assume whole frames with {stars_in_view(view)} usable stars. "
    if widths >= _DONUT_WIDTHS:
        return words + _SERVES
    remedy = "widen moves.shift_z" if view.can_focus else "move the camera further from the focus"
    return words + f"That blurs its shape: {remedy}, for {2 * _DONUT_WIDTHS:g} times."


def _second_gaps_mm(system: System) -> list[float]:
    """The other side of the focus, and else a long way from the first camera."""
    gap = camera_gap_mm(system)
    gaps = [gap + 500, gap + 200, gap / 5]
    if has_focus(system):
        focus = focus_gap_mm(system)
        gaps = [2 * focus - gap, 3 * gap - 2 * focus, gap / 5]
    return [significant(each, 4) for each in gaps if each >= 1]


def _suggestion(system: System, view: System, verdict: str) -> str:
    others = [camera_gap_mm(each) for each in system.views if each is not view]
    apart = abs(camera_gap_mm(view) - focus_gap_mm(view)) if has_focus(view) else 100  # from those others
    places = {gap: with_camera_gap(view, gap) for gap in candidate_gaps_mm(view)}
    for gap, moved in counted(
        sorted(places.items(), key=lambda place: bool(leaving_axes(place[1]))), "place"
    ):
        if all(abs(gap - other) > min(apart, 100) for other in others) and _verdict(moved) == _SERVES:
            return (
                f" Suggested: camera.gap_mm = {gap:g} (now {camera_gap_mm(view):g}), for a radius of "
                f"{_pixels(moved):.0f} pixels."
            )
    if verdict == _SERVES:
        return ""
    if _is_usable(view):
        return " No other position is better."
    return (
        " No camera position suits this system as it stands. The spot must be resolved by the pixels, and "
        "stay on the sensor over the range of the moves."
    )


def _verdict(view: System) -> str:
    if _pixels(view) < SPOT_PIXELS[0] / 2:
        return "That is too small to show its shape well."
    if has_focus(view):
        if abs(camera_gap_mm(view) - focus_gap_mm(view)) < 1.5 * (wander := focus_wander_mm(view)):
            return (
                f"The moves shift the focus by up to {wander:.2g} mm, too near the camera for a good model."
            )
        least = _pixels(with_camera_gap(view, next(candidate_gaps_mm(view))))
        if _pixels(view) > max(SPOT_PIXELS[1], 2 * least):
            return "That is larger than it need be, which makes each frame slow."
    return _SERVES if _is_usable(view) else "That will not do."


def _is_usable(view: System) -> bool:
    try:
        require_usable(view)
    except AlignError:
        return False
    return True


def _pixels(view: System) -> float:
    return float(np.min(spot_radii_mm(view)) / view.camera.pixel_mm)
