"""Draw a system from the side, with traced rays, and its spot."""

from collections.abc import Sequence
from typing import cast

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.transforms import offset_copy

from alignlib.arrays import Array
from alignlib.optics.diffraction import render
from alignlib.optics.surfaces import sag
from alignlib.optics.system import Element, System
from alignlib.optics.trace import trace
from alignlib.study.plots.style import BLUE, GREEN, GREY, SKY, VERMILION


def draw_layout(axes: Axes, system: System, rays: int = 7, across: str = "y") -> None:
    """Draw the aligned system in the plane of z and `across`, "x" or "y". Heights are stretched to fit."""
    source, up = system.source, "xy".index(across)
    heights = np.linspace(source.obstruction_mm, source.diameter_mm, (rays + 1) // 2) / 2
    pupil = np.outer(np.unique([-heights, heights]), np.eye(2)[up])
    traced = trace(system, np.zeros((1, len(system.axes))), pupil)
    y, z = np.concatenate(traced.points).swapaxes(0, 1)[[up, 2]]
    _mark_foci(axes, y[:, -1] - y[:, 0], y.mean(axis=1), z.mean(axis=1))
    if np.isfinite(source.distance_mm):
        height = -source.distance_mm * np.tan(np.radians(source.field_deg[up]))
        axes.plot(
            [-source.distance_mm, 0], [np.full(len(pupil), height), y[0]], color=VERMILION, linewidth=0.6
        )

    beam_radius = 0.0
    footprints = iter(enumerate(traced.footprints, start=2))
    for element in system.elements:
        for surface, (onward, footprint) in zip(element.surfaces, footprints, strict=False):
            width = 2 * np.hypot(*footprint[0])
            y[onward:, (width > 1.001 * surface.diameter_mm) | (width < surface.obstruction_mm)] = np.nan
            beam_radius = np.nanmax(width, initial=0) / 2
        top = _draw_element(axes, element, 1.3 * beam_radius)
        _label(axes, element.name, element.z_mm + element.surfaces[-1].z_mm / 2, top)
    axes.plot(z, y, color=VERMILION, linewidth=0.6)

    camera = system.camera
    sensor = (np.array([0, camera.shape[1 - up] - 1]) - camera.axis_xy[up]) * camera.pixel_mm
    axes.plot([camera.z_mm] * 2, sensor, color="black", linewidth=3, solid_capstyle="butt")
    _label(axes, "camera", camera.z_mm, sensor[1])
    axes.axhline(0, color=GREY, linewidth=0.5, linestyle="-.", zorder=0)
    axes.margins(0.05, 0.15)
    axes.set(xlabel="z (mm)", ylabel=f"{across} (mm)")


def draw_axes(axes: Axes, system: System, across: str = "y") -> None:
    """On that layout, an arrow for each axis that moves in its plane, pointing the positive way."""
    # A positive tilt_y turns the +x edge toward -z, and a positive tilt_x turns the +y edge toward +z.
    figure = cast(Figure, axes.figure)
    tilt, turn = ("tilt_y", -1) if across == "x" else ("tilt_x", 1)
    arrows = {  # the tail and the head, and the label's place: points from the element's top or bottom
        f"shift_{across}": (-1, (0, -24), (0, -3), (6, -17)),
        tilt: (1, (-18 * turn, 16), (18 * turn, 16), (22, 19)),
        "shift_z": (-1, (-14, -30), (14, -30), (18, -30)),
    }
    for number, (index, kind) in enumerate(system.axis_slots, 1):
        if kind in arrows:
            element, (side, tail, head, label) = system.elements[index], arrows[kind]
            radius = min(max(each.diameter_mm for each in element.surfaces) / 2, axes.dataLim.ymax)
            edge = (element.z_mm + element.surfaces[-1].z_mm / 2, side * radius)
            bend = f"arc3,rad={-0.45 * turn * (kind == tilt)}"
            style = {"arrowstyle": "-|>", "color": GREEN, "connectionstyle": bend, "linewidth": 1.5}
            at_head, at_tail = (offset_copy(axes.transData, figure, *end, "points") for end in (head, tail))
            axes.annotate("", edge, edge, xycoords=at_head, textcoords=at_tail, arrowprops=style)
            text = f"$x_{{{number}}}$: {element.name}.{kind}"
            axes.annotate(text, edge, label, textcoords="offset points", va="center", color=GREEN)
    axes.margins(0.05, 0.5)


def draw_spots(row: Sequence[Axes], system: System) -> None:
    """On three axes, the aligned spot and those at two opposite corners of the range, where they land."""
    frames = render(system, np.outer([0, 1, -1], system.half_ranges))
    edge = frames.sizes["x"] * system.camera.pixel_mm / 2
    centers = np.column_stack([frames.center_x, frames.center_y])
    titles = "aligned", "all axes at +range", "all axes at -range"
    for axes, frame, center, title in zip(row, frames, centers, titles, strict=True):
        image = axes.imshow(frame, origin="lower", extent=tuple(np.add.outer(center, [-edge, edge]).ravel()))
        axes.plot(0, 0, "+", color="white", markersize=8)  # the reference pixel
        middle, reach = center / 2, edge + abs(center).max() / 2
        x_limits, y_limits = np.add.outer(middle, [-reach, reach])
        axes.set(title=title, xlabel="x (mm)", xlim=x_limits, ylim=y_limits, facecolor=image.cmap(0))
        if reach > 3 * edge:  # too small to show its shape, so it is enlarged in a free corner
            inset = axes.inset_axes((0, 0.58 * (center.prod() > 0), 0.42, 0.42), xticks=[], yticks=[])
            inset.imshow(frame, origin="lower")
            inset.spines[:].set(color="white", visible=True)
    row[0].set(ylabel="y (mm)")


def _mark_foci(axes: Axes, width: Array, y: Array, z: Array) -> None:
    """Mark where the beam's signed `width` passes through zero, between the points `y`, `z` along it."""
    for leg in np.flatnonzero(width[:-1] * width[1:] < 0):
        share = width[leg] / (width[leg] - width[leg + 1])
        focus_z, focus_y = (each[leg] + share * (each[leg + 1] - each[leg]) for each in (z, y))
        axes.plot(focus_z, focus_y, "o", color="black", zorder=3)
        axes.annotate("focus", (focus_z, focus_y), (-2, -8), textcoords="offset points", ha="right", va="top")


def _draw_element(axes: Axes, element: Element, default_radius: float) -> float:
    """Draw glass, mirrors and apertures, and return the height of the top."""
    radii = [s.diameter_mm / 2 if np.isfinite(s.diameter_mm) else default_radius for s in element.surfaces]
    outlines: list[Array] = []
    index, top = 1.0, max(radii)
    for surface, radius in zip(element.surfaces, radii, strict=True):
        y = np.linspace(-radius, radius, 201)
        with np.errstate(invalid="ignore"):
            z = element.z_mm + surface.z_mm + sag(surface, y * y)
        outlines.append(np.array([z, y])[:, np.isfinite(z)])
        central = np.abs(y) < surface.obstruction_mm / 2
        if surface.mirror:
            axes.plot(np.where(central, np.nan, z), y, color=GREY, linewidth=3, solid_capstyle="butt")
        else:
            axes.plot(z[central], y[central], color="black", linewidth=2)
        if index != 1:
            axes.fill(
                *np.hstack([outlines[-2], outlines[-1][:, ::-1]]),
                facecolor=SKY,
                edgecolor=BLUE,
                linewidth=0.7,
            )
        elif surface.index_after == 1 and not surface.mirror and np.isfinite(surface.diameter_mm):
            axes.vlines(
                [z[100]] * 2, [radius, -radius], [1.6 * radius, -1.6 * radius], color="black", linewidth=2
            )
            top = max(top, 1.6 * radius)
        index = surface.index_after
    return top


def _label(axes: Axes, text: str, z_mm: float, y_mm: float) -> None:
    backing = {"facecolor": "white", "linewidth": 0, "alpha": 0.8, "pad": 0.5}  # rays may pass behind it
    axes.annotate(
        text, (z_mm, y_mm), (0, 3), textcoords="offset points", ha="center", va="bottom", bbox=backing
    )
