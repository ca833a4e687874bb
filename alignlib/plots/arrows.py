"""An arrow for each axis, on a drawn layout."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import FigureBase
from matplotlib.transforms import Affine2D, ScaledTranslation, Transform
from numpy.linalg import norm

from alignlib.arrays import Array
from alignlib.optics.system import System
from alignlib.optics.trace import central_ray, surface_slices
from alignlib.plots.layout import VIEWS, central_path, draw_layout
from alignlib.plots.style import GREEN

_RADIUS, _PITCH = 7, 18  # of an arrow, and of a column of them, in points


def draw_views(figure: FigureBase, system: System) -> None:
    """The layout from above and from the side, with its arrows."""
    *sides, length = np.ptp(central_path(system), axis=1)
    panels = figure.subplots(1, 2) if min(sides) > length / 2 else figure.subplots(2)
    for axes, across, title in zip(panels, "xy", ("From above", "From the side"), strict=True):
        draw_layout(axes, system, across=across)
        draw_axes(axes, system, across)
        axes.set_title(title, loc="left")


def draw_axes(axes: Axes, system: System, across: str = "y") -> None:
    """On that layout, an arrow the positive way for each axis that the other view shows no better."""
    view = VIEWS[across]
    poses = central_ray(system).poses
    side = 1
    path = view @ central_path(system)
    rims = np.nan_to_num(system.rims_mm, posinf=0)
    for index, own in enumerate(surface_slices(system)):
        moves = system.elements[index].moves
        along, height = path[:, own.start + 1]
        rise = path[1, [own.start, own.stop + 1]] - height
        # The column stands on the side that the beam leaves free. Along a line, the sides take turns.
        if abs(rise.sum()) > 1e-3:
            side = -np.sign(rise.sum())
        elif moves:
            side = -side
        height += side * max(rims[own] if rise.any() else rims)
        if moves and axes.get_aspect() != "auto":  # which pays no heed to margins
            axes.update_datalim([(along, height + side * 0.1 * max(axes.dataLim.size))])
        foot = ScaledTranslation(along, height, axes.transData)  # type: ignore[arg-type]
        in_points = Affine2D().scale(1 / 72) + axes.figure.dpi_scale_trans + foot
        level = 14 if side > 0 else 4
        for number, (owner, kind) in enumerate(system.axis_slots, 1):
            way = poses[own.start].rotation[0, :, "xyz".index(kind[-1])]
            is_tilt = kind.startswith("tilt")
            # A turn shows best along its axis, and a shift across it.
            foreshortening = abs(way @ np.cross(*view)) - abs(way @ view[1])
            if owner == index and (foreshortening if is_tilt else -foreshortening) > -1e-9:
                level += side * _PITCH
                shape = _arc(way, view) if is_tilt else np.outer([-1, 0.7], view @ way) / norm(view @ way)
                _draw_arrow(axes, _RADIUS * shape + [0, level], in_points)
                label = f"$x_{{{number}}}$ {system.axes[number - 1]}"
                axes.text(2 * _RADIUS, level, label, transform=in_points, va="center", color=GREEN, size=9)
    axes.margins(0.08, 0.6)


def _draw_arrow(axes: Axes, line: Array, transform: Transform) -> None:
    """Along `line` (n, 2), which is in points."""
    axes.plot(*line.T, color=GREEN, transform=transform, clip_on=False, scalex=False, scaley=False)
    head = {"arrowstyle": "-|>", "color": GREEN, "shrinkA": 0, "shrinkB": 0}
    step = line[-1] - line[-2]
    axes.annotate("", line[-1] + 4 * step / norm(step), line[-1], xycoords=transform, arrowprops=head)


def _arc(axis: Array, view: Array) -> Array:
    """Most of a right-handed circle (n, 2) about `axis`. It is drawn a little open if edge on."""
    sight = np.cross(*view)
    turn = np.linspace(-0.5, 3.7, 25)[:, None]
    across = np.cross(axis, sight) if abs(axis @ sight) < 0.99 else view[0]
    circle = across * np.cos(turn) + np.cross(axis, across) * np.sin(turn)
    lean = np.outer(circle @ sight, axis) * (-0.5 if axis @ sight > -1e-9 else 0.5)
    return (circle + lean) @ view.T / norm(across)
