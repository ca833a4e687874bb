"""Draw a system from above or from the side, with traced rays. Points are (3, ...) in mm on the bench."""

from dataclasses import dataclass

import numpy as np
from matplotlib.axes import Axes
from matplotlib.patches import FancyArrowPatch

from alignlib.arrays import Array
from alignlib.optics.placement import Pose
from alignlib.optics.surfaces import shape_at
from alignlib.optics.system import Camera, Element, System
from alignlib.optics.trace import Rays, trace
from alignlib.plots.style import BLUE, GREY, SKY, VERMILION


@dataclass(frozen=True)
class View:
    """A projection on the plane of z and `across`: "x" looks from above, and "y" from the side."""

    across: str

    @property
    def sight(self) -> Array:
        """The unit vector toward the viewer."""
        return np.cross([0, 0, 1.0], np.eye(3)["xy".index(self.across)])

    def __call__(self, points: Array) -> Array:
        return points[[2, "xy".index(self.across)]]

    def sideways(self, pose: Pose) -> Array:
        """The unit vector (2, 1) in a frame's x-y plane that is seen at its full length."""
        x, y, _ = self.sight @ pose.rotation[0]
        return np.array([[-y], [x]]) / np.hypot(x, y) if np.hypot(x, y) > 1e-9 else np.eye(2, 1)


def aligned_rays(system: System, pupil_xy: Array) -> Rays:
    """Up to the furthest camera."""
    furthest = max(system.views, key=lambda view: abs(view.camera.z_mm - system.elements[-1].z_mm))
    return trace(furthest, np.zeros((1, len(system.axes))), pupil_xy)


def extent_mm(system: System) -> Array:
    """Of the central ray's path, along x, y and z."""
    return np.ptp(np.concatenate(aligned_rays(system, np.zeros((1, 2))).points)[..., 0], axis=0)


def draw_layout(axes: Axes, system: System, rays: int = 7, across: str = "y") -> None:
    """Draw the aligned system in the plane of z and `across`, "x" or "y". A straight one is stretched."""
    source, view = system.source, View(across)
    heights = np.linspace(source.obstruction_mm / source.diameter_mm, 1, (rays + 1) // 2)
    fans = [
        aligned_rays(system, np.outer(np.unique([-heights, heights]), way))
        for way in np.diag(source.radii_mm)
    ]
    foci = [focus for fan in fans for focus in _draw_fan(axes, system, fan, view)]
    for number, focus in enumerate(foci):
        axes.plot(*focus, "o", color="black", zorder=3)
        if not any(np.linalg.norm(focus - other) < 2 for other in foci[:number]):
            side, way = ("right", -1) if focus[0] > axes.dataLim.intervalx.mean() else ("left", 1)  # inward
            axes.annotate(
                "focus", tuple(focus), (3 * way, -7), textcoords="offset points", ha=side, va="top", zorder=4
            )

    widths = np.nanmax([[np.hypot(*xy[0]) for xy in fan.footprints] for fan in fans], axis=(0, 2), initial=0)
    first, is_folded = 0, any(surface.fold_deg for surface in system.surfaces)
    least_radius = is_folded * extent_mm(system).max() / 60
    for element in system.elements:
        own = slice(first, first := first + len(element.surfaces))
        radius = max(1.3 * widths[own].max(), least_radius)
        top = _draw_element(axes, element, fans[0].poses[own], view, radius)
        _label(axes, element.name, top)
    for camera in system.cameras:
        _draw_camera(axes, camera, fans[0].poses[-1], view)
    if is_folded:
        axes.set_aspect("equal", adjustable="datalim")
    else:
        axes.axhline(0, color=GREY, linewidth=0.5, linestyle="-.", zorder=0)
    axes.margins(0.05, 0.15)
    axes.set(xlabel="z (mm)", ylabel=f"{across} (mm)")


def _draw_fan(axes: Axes, system: System, fan: Rays, view: View) -> list[Array]:
    """Draw it wherever it is not seen edge on, and return its foci (2,) there."""
    points = np.concatenate(fan.points).swapaxes(0, 1)  # (3, places, rays)
    seen, width = view(points), points[..., -1] - points[..., 0]
    is_open = np.linalg.norm(view(width), axis=0) > 0.3 * np.linalg.norm(width, axis=0)
    if np.linalg.norm(width[:, -1]) < 1e-6 * np.linalg.norm(width[:, -2]):  # a perfect focus has no direction
        is_open[-1] = is_open[-2]
    legs = np.flatnonzero(
        is_open[:-1] & is_open[1:] & ((width[:, :-1] * width[:, 1:]).sum(axis=0) < 0)
    ).tolist()
    sizes, middles = np.linalg.norm(width, axis=0), seen.mean(axis=2)
    shares = [sizes[leg] / (sizes[leg] + sizes[leg + 1]) for leg in legs]
    if (
        is_open[-1] and len(sizes) - 2 not in legs and sizes[-1] < sizes[-2] / 4
    ):  # a focus just behind the camera
        legs, shares = [*legs, len(sizes) - 2], [*shares, sizes[-2] / (sizes[-2] - sizes[-1])]
    foci = [
        middles[:, leg] + share * np.diff(middles)[:, leg] for leg, share in zip(legs, shares, strict=True)
    ]

    if np.isfinite(distance := system.source.distance_mm) and is_open[0]:
        start = view(-distance * np.append(np.tan(np.radians(system.source.field_deg)), 1))
        axes.plot(
            *np.stack(np.broadcast_arrays(start[:, None], seen[:, 0]), 1), color=VERMILION, linewidth=0.6
        )
    seen[:, ~is_open] = np.nan
    for onward, (surface, footprint) in enumerate(zip(system.surfaces, fan.footprints, strict=True), 2):
        span = 2 * np.hypot(*footprint[0])
        seen[:, onward:, (span > 1.001 * surface.diameter_mm) | (span < surface.obstruction_mm)] = np.nan
    if is_open.any():
        axes.plot(*seen, color=VERMILION, linewidth=0.6)
    return foci


def _draw_element(
    axes: Axes, element: Element, poses: tuple[Pose, ...], view: View, default_radius: float
) -> Array:
    """Draw glass, mirrors and apertures, and return the place (2,) of the top."""
    outlines: list[Array] = []
    index, circle = 1.0, np.exp(np.linspace(0, 2j * np.pi, 61))
    for surface, pose in zip(element.surfaces, poses, strict=True):
        is_bare = index == surface.index_after == 1 and not (surface.mirror or surface.focal_mm)
        radius = surface.diameter_mm / 2 if np.isfinite(surface.diameter_mm) else default_radius
        along = np.linspace(-radius, radius, 201) * (1.6 if is_bare else 1)
        x, y = np.hstack([view.sideways(pose) * along, radius * np.array([circle.real, circle.imag])])
        with np.errstate(invalid="ignore"):
            points = view(pose.to_bench(np.array([[x, y, surface.z_mm + shape_at(surface, x, y)[0]]]))[0])
        profile, rim = np.split(points, [len(along)], axis=1)
        outlines.append(profile[:, np.isfinite(profile).all(axis=0)])
        central, beyond = abs(along) < surface.obstruction_mm / 2, abs(along) > surface.diameter_mm / 2
        if abs(view.sight @ pose.rotation[0, :, 2]) > 0.1 or surface.parabola:  # its face shows
            axes.plot(*rim, color=GREY if surface.mirror else BLUE, linewidth=1)
        if surface.mirror:
            axes.plot(*np.where(central, np.nan, profile), color=GREY, linewidth=3, solid_capstyle="butt")
        else:
            axes.plot(*np.where(central | beyond, profile, np.nan), color="black", linewidth=2)
        if surface.focal_mm:
            _draw_thin_lens(axes, profile[:, [0, -1]], surface.focal_mm > 0)
        if index != 1:
            ends = outlines[-2], outlines[-1][:, ::-1]
            axes.fill(*np.hstack(ends), facecolor=SKY, edgecolor=BLUE, linewidth=0.7)
        index = surface.index_after
    whole = np.hstack(outlines)
    return np.array([whole[0].mean(), whole[1].max()])


def _draw_thin_lens(axes: Axes, ends: Array, converges: bool) -> None:
    """The textbook's symbol between `ends` (2, 2): arrowheads point outward if the lens converges light."""
    axes.plot(*ends, color=BLUE, linewidth=1.5)
    for end, other in (ends.T, ends.T[::-1]):
        style = {"arrowstyle": "->", "color": BLUE, "linewidth": 1.5, "shrinkA": 0, "shrinkB": 0}
        behind = end + (other - end) * (1e-3 if converges else -1e-3)  # so near that only the head shows
        axes.add_patch(FancyArrowPatch(tuple(behind), tuple(end), mutation_scale=14, **style))  # type: ignore[arg-type]


def _draw_camera(axes: Axes, camera: Camera, pose: Pose, view: View) -> None:
    corners = np.array([[0, 1, 1, 0, 0], [0, 0, 1, 1, 0]]) * (np.array(camera.shape[::-1]) - 1)[:, None]
    x, y = (corners - camera.axis_xy[:, None]) * camera.pixel_mm
    outline = view(pose.to_bench(np.array([[x, y, camera.z_mm + 0 * x]]))[0])
    axes.plot(*outline, color="black", linewidth=3)
    is_level = bool(np.ptp(outline[1]) < 0.1 * np.ptp(outline[0]))  # a label above could hide the next camera
    along = outline[0].max() if is_level else outline[0, :4].mean()
    _label(axes, camera.name or "camera", np.array([along, outline[1].max()]), beside=is_level)


def _label(axes: Axes, text: str, place: Array, beside: bool = False) -> None:
    """Above or beside `place`, or as much higher as clears the labels so far."""
    backing = {"facecolor": "white", "linewidth": 0, "alpha": 0.8, "pad": 0.5}  # rays may pass behind it
    near = 0.06 * max(axes.dataLim.size), 0.06 * axes.dataLim.height
    lines = sum(
        (abs(place - getattr(other, "xy", np.inf)) <= near).all()
        for other in axes.texts
        if other.get_bbox_patch()
    )
    style = {
        "textcoords": "offset points",
        "ha": "left" if beside else "center",
        "va": "center" if beside else "bottom",
        "bbox": backing,
        "parse_math": False,
    }
    axes.annotate(text, tuple(place), (5 * beside, 3 + 11 * lines), **style)  # type: ignore[arg-type]
