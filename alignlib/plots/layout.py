"""Draw a system from above or from the side, with traced rays. Points are (3, ...) in mm on the bench."""

from itertools import pairwise

import numpy as np
from matplotlib.axes import Axes
from matplotlib.patches import FancyArrowPatch
from matplotlib.text import Annotation
from numpy.linalg import norm

from alignlib.arrays import Array
from alignlib.optics.placement import Pose
from alignlib.optics.surfaces import are_apertures, shape_at
from alignlib.optics.system import Camera, Element, System
from alignlib.optics.trace import Rays, aligned, central_ray, surface_slices, trace, transmitted
from alignlib.optics.wavefront import clear_radii
from alignlib.plots.style import BLUE, GREY, SKY, VERMILION

# A view (2, 3) projects on the plane of z and one axis: "x" looks from above, and "y" from the side.
# The cross product of its rows points toward the viewer.
VIEWS = {"x": np.eye(3)[[2, 0]], "y": np.eye(3)[[2, 1]]}


def _furthest_view(system: System) -> System:
    return max(system.views, key=lambda view: abs(view.camera.z_mm - system.elements[-1].z_mm))


def central_path(system: System) -> Array:
    """The aligned central ray (3, places) at the source, on every surface and on the furthest camera."""
    return np.dstack(central_ray(_furthest_view(system)).points)[0]


def draw_layout(axes: Axes, system: System, rays: int = 7, across: str = "y") -> None:
    """Draw the aligned system in the plane of z and `across`, "x" or "y". A straight one is stretched."""
    source, view = system.source, VIEWS[across]
    heights = np.linspace(source.edges[0], 1, (rays + 1) // 2)
    clear = clear_radii(_furthest_view(system))[1]
    if (heights < clear).sum() == 1:  # a stop would block all but the innermost ray, so the fan fills that
        heights = np.linspace(heights[0], clear, len(heights), endpoint=False)
    fans = [
        trace(_furthest_view(system), aligned(system), np.outer(np.unique([-heights, heights]), way))
        for way in np.diag(source.radii_mm)
    ]
    foci = [focus for fan in fans for focus in _draw_fan(axes, system, fan, view)]
    for number, focus in enumerate(foci):
        axes.plot(*focus, "o", color="black", zorder=3)
        if not any(norm(focus - other) < 2 for other in foci[:number]):
            side, step = ("right", -3) if focus[0] > axes.dataLim.intervalx.mean() else ("left", 3)  # inward
            axes.annotate(
                "focus", tuple(focus), (step, -7), textcoords="offset points", ha=side, va="top", zorder=4
            )

    poses = fans[0].poses
    least_radius = np.ptp(central_path(system), axis=1).max() / 60 if system.is_folded else 0
    for element, own in zip(system.elements, surface_slices(system), strict=True):
        radius = np.nanmax([1.3 * fan.radii[own] for fan in fans], initial=least_radius)
        _draw_element(axes, element, poses[own], view, radius)
    for camera in system.cameras:
        _draw_camera(axes, camera, poses[-1], view)
    if system.is_folded:
        axes.set_aspect("equal", adjustable="datalim")
    else:
        axes.axhline(0, color=GREY, linewidth=0.5, linestyle="-.", zorder=0)
    axes.margins(0.05, 0.15)
    axes.set(xlabel="z (mm)", ylabel=f"{across} (mm)")


def _draw_fan(axes: Axes, system: System, fan: Rays, view: Array) -> list[Array]:
    """Draw it wherever it is not seen edge on, and return its foci (2,) there."""
    points = np.concatenate(fan.points)  # (places, 3, rays)
    seen = view @ points
    spans = points[..., -1] - points[..., 0]
    widths = norm(spans, axis=1)
    is_open = norm(spans @ view.T, axis=1) > 0.3 * widths
    if widths[-1] < 1e-6 * widths[-2]:  # a perfect focus has no direction
        is_open[-1] = is_open[-2]
    foci = []
    for leg, (start, end) in enumerate(pairwise(seen.mean(axis=2))):
        before, after = widths[leg : leg + 2]
        if all(is_open[leg : leg + 2]) and spans[leg] @ spans[leg + 1] < 0:  # the rays cross
            after = -after
        # A focus may also lie just behind the camera.
        if after < 0 or (leg == len(system.surfaces) and is_open[-1] and after < before / 4):
            foci.append(start + (end - start) * before / (before - after))

    seen[~is_open] = np.nan
    seen[2:] = np.where(transmitted(system, fan, slack=1e-3), seen[2:], np.nan)
    if np.isfinite(system.source.distance_mm) and is_open[0]:
        seen = np.insert(seen, 0, -system.source.distance_mm * view @ system.source.lean, axis=0)
    if is_open.any():
        axes.plot(seen[:, 0], seen[:, 1], color=VERMILION, linewidth=0.6)
    return foci


def _draw_element(
    axes: Axes, element: Element, poses: tuple[Pose, ...], view: Array, default_radius: float
) -> None:
    """Draw glass, mirrors and apertures. Places on a surface are x + iy in its own frame."""
    outlines: list[Array] = []
    index = 1.0
    circle = np.exp(np.linspace(0, 2j * np.pi, 61))
    for surface, pose, is_aperture in zip(
        element.surfaces, poses, are_apertures(element.surfaces), strict=True
    ):
        radius = surface.diameter_mm / 2 if np.isfinite(surface.diameter_mm) else default_radius
        along = np.linspace(-radius, radius, 201) * (1.6 if is_aperture else 1)
        sight_x, sight_y, sight_z = np.cross(*view) @ pose.rotation[0]
        sideways = np.exp(1j * np.arctan2(sight_x, -sight_y))  # the way that is seen at its full length
        places = np.append(sideways * along, radius * circle)
        x, y = places.real, places.imag
        with np.errstate(invalid="ignore"):
            z = surface.z_mm + shape_at(surface, x, y)[0]
        profile, rim = np.hsplit(view @ pose.to_bench(np.array([[x, y, z]]))[0], [len(along)])
        outlines.append(profile[:, np.isfinite(profile[0])])
        central = abs(along) < surface.obstruction_mm / 2
        beyond = abs(along) > surface.diameter_mm / 2
        if abs(sight_z) > 0.1 or surface.parabola:  # its face shows
            axes.plot(*rim, color=GREY if surface.mirror else BLUE, linewidth=1)
        if surface.mirror:
            axes.plot(*np.where(central, np.nan, profile), color=GREY, linewidth=3, solid_capstyle="butt")
        else:
            axes.plot(*np.where(central | beyond, profile, np.nan), color="black", linewidth=2)
        if surface.focal_mm:  # the textbook's symbol: arrowheads point outward if the lens converges light
            axes.plot(*profile, color=BLUE, linewidth=1.5)
            for end, other in profile.T[[[0, -1], [-1, 0]]]:
                behind = end + (other - end) * 1e-3 * np.sign(surface.focal_mm)  # only the head shows
                axes.add_patch(
                    FancyArrowPatch(
                        behind,
                        end,
                        arrowstyle="->",
                        color=BLUE,
                        lw=1.5,
                        shrinkA=0,
                        shrinkB=0,
                        mutation_scale=14,
                    )
                )
        if index != 1:
            axes.fill(
                *np.hstack([outlines[-2], np.fliplr(outlines[-1])]),
                facecolor=SKY,
                edgecolor=BLUE,
                linewidth=0.7,
            )
        index = surface.index_after
    along, across = np.hstack(outlines)
    _label(axes, element.name, (along.mean(), across.max()))


def _draw_camera(axes: Axes, camera: Camera, pose: Pose, view: Array) -> None:
    rows, columns = np.subtract(camera.shape, 1)
    corners = [(0, 0), (columns, 0), (columns, rows), (0, rows), (0, 0)] - camera.axis_xy
    points = np.insert(camera.pixel_mm * corners.T, 2, camera.z_mm, axis=0)
    along, across = view @ pose.to_bench(points[None])[0]
    axes.plot(along, across, color="black", linewidth=3)
    is_level = np.ptp(across) < 0.1 * np.ptp(along)  # a label above could hide the next camera
    place = along.max() if is_level else along[:4].mean(), across.max()
    _label(axes, camera.name or "camera", place, beside=is_level)


def _label(axes: Axes, text: str, place: tuple[float, float], beside: bool = False) -> None:
    """Above or beside `place`, or as much higher as clears the labels so far."""
    near = 0.06 * max(axes.dataLim.size), 0.06 * axes.dataLim.height
    others = [other.xy for other in axes.texts if isinstance(other, Annotation) and other.get_bbox_patch()]
    lines = sum(all(abs(np.subtract(place, other)) <= near) for other in others)
    step, ha, va = (5, "left", "center") if beside else (0, "center", "bottom")
    backing = {"facecolor": "white", "linewidth": 0, "alpha": 0.8, "pad": 0.5}  # rays may pass behind it
    axes.annotate(
        text,
        place,
        (step, 3 + 11 * lines),
        textcoords="offset points",
        ha=ha,
        va=va,
        bbox=backing,
        parse_math=False,
    )
