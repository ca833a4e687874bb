"""An arrow for each axis, on a drawn layout."""

from typing import cast

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure, FigureBase
from matplotlib.transforms import Affine2D, ScaledTranslation

from alignlib.arrays import Array
from alignlib.optics.system import System
from alignlib.plots.layout import View, aligned_rays, draw_layout, extent_mm
from alignlib.plots.style import GREEN

_RADIUS, _PITCH = 7, 18  # of an arrow, and of a column of them, in points


def draw_views(figure: FigureBase, system: System) -> None:
    """The layout from above and from the side, with its arrows."""
    *sides, length = extent_mm(system)
    panels = figure.subplots(1, 2) if min(sides) > length / 2 else figure.subplots(2)
    for axes, across, title in zip(panels, "xy", ("From above", "From the side"), strict=True):
        draw_layout(axes, system, across=across)
        draw_axes(axes, system, across)
        axes.set_title(title, loc="left")


def draw_axes(axes: Axes, system: System, across: str = "y") -> None:
    """On that layout, an arrow the positive way for each axis that the other view shows no better."""
    view, other = View(across), View("xy".replace(across, ""))
    rays, figure = aligned_rays(system, np.zeros((1, 2))), cast(Figure, axes.figure)
    path = view(np.concatenate(rays.points)[..., 0].T)
    first, side = 0, 1
    for index, element in enumerate(system.elements):
        own = slice(first, first := first + len(element.surfaces))
        frame, rise = (
            rays.poses[own.start].rotation[0],
            path[1, [own.start, own.stop + 1]] - path[1, own.start + 1],
        )
        # The column stands on the side that the beam leaves free. Along a line, the sides take turns.
        side = -int(np.sign(rise.sum())) if abs(rise.sum()) > 1e-3 else -side if element.moves else side
        diameters = np.array(
            [each.diameter_mm for each in (element.surfaces if rise.any() else system.surfaces)]
        )
        foot = path[:, own.start + 1] + [0, side * diameters.max(initial=0, where=np.isfinite(diameters)) / 2]
        if axes.get_aspect() != "auto" and element.moves:  # which pays no heed to margins
            axes.update_datalim([foot + [0, side * 0.1 * max(axes.dataLim.size)]])
        in_points = (
            Affine2D().scale(1 / 72)
            + figure.dpi_scale_trans
            + ScaledTranslation(foot[0], foot[1], cast(Affine2D, axes.transData))
        )
        level = 18 * (side > 0) - 4
        for number, (owner, kind) in enumerate(system.axis_slots, 1):
            way, is_tilt = frame[:, "xyz".index(kind[-1])], kind.startswith("tilt")
            # A turn shows best along its axis, and a shift across it.
            if (
                owner == index
                and (abs(way @ view.sight) - abs(way @ other.sight)) * (2 * is_tilt - 1) > -1e-9
            ):
                center = np.array([0, side * (level := level + _PITCH)])
                line = center[:, None] + _RADIUS * (_arc(way, view) if is_tilt else _shaft(way, view))
                axes.plot(*line, color=GREEN, transform=in_points, clip_on=False, scalex=False, scaley=False)
                head = {"arrowstyle": "-|>", "color": GREEN, "shrinkA": 0, "shrinkB": 0}
                tip = line[:, -1] + 4 * (step := line[:, -1] - line[:, -2]) / np.linalg.norm(step)
                axes.annotate("", tuple(tip), tuple(line[:, -1]), xycoords=in_points, arrowprops=head)
                label = f"$x_{{{number}}}$ {element.name}.{kind}"
                axes.text(
                    2 * _RADIUS, center[1], label, transform=in_points, va="center", color=GREEN, size=9
                )
    axes.margins(0.08, 0.6)


def _shaft(way: Array, view: View) -> Array:
    return np.outer(view(way) / np.linalg.norm(view(way)), [-1, 0.7])


def _arc(axis: Array, view: View) -> Array:
    """Most of a right-handed circle (2, n) about `axis`. It is drawn a little open if edge on."""
    across = np.cross(axis, view.sight) if abs(axis @ view.sight) < 0.99 else np.array([0, 0, 1.0])
    turn = np.linspace(-0.5, 3.7, 25)
    circle = np.outer(across, np.cos(turn)) + np.outer(np.cross(axis, across), np.sin(turn))
    lean = np.outer(view(axis), view.sight @ circle) * (-0.5 if axis @ view.sight > -1e-9 else 0.5)
    return (view(circle) + lean) / np.linalg.norm(across)
