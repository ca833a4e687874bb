"""The paper's two block diagrams: the control loop (Figure 2) and the bench (Figure 11)."""

import tomllib
from pathlib import Path

from matplotlib.axes import Axes
from matplotlib.patches import Rectangle

from alignlib.optics.system import System
from alignlib.plots.style import BLUE, GREY, VERMILION

Point = tuple[float, float]


def draw_control_loop(axes: Axes) -> None:
    """The plant above, and the Kalman filter that closes the loop below."""
    for bottom, height, name, color in (2.25, 1.9, "Plant", VERMILION), (-0.95, 2.75, "Kalman filter", BLUE):
        axes.add_patch(Rectangle((1.9, bottom), 9.6, height, fill=False, linestyle="--", edgecolor=color))
        axes.text(2.0, bottom + height - 0.1, name, color=color, weight="bold", va="top")
    layout = tomllib.loads(Path(__file__).with_name("control_loop.toml").read_text("utf-8"))
    for box in layout["boxes"]:
        _box(axes, **box)
    for arrow in layout["arrows"]:
        _arrow(axes, **arrow)
    axes.set(xlim=(-1, 11.6), ylim=(-1.05, 4.25))
    axes.set_axis_off()


def draw_bench(axes: Axes, system: System) -> None:
    """The light's path from left to right, not to scale, and the computer that closes the loop."""
    source, camera = system.source, system.camera
    names = [
        f"Source\n{source.wavelength_nm:g} nm",
        f"{source.diameter_mm:g} mm beam,\nattenuated",
        *(f"Element {element.name}\nz = {element.z_mm:.0f} mm" for element in system.elements),
        f"Camera\nz = {camera.z_mm:.0f} mm",
    ]
    places = [3.1 * index for index in range(len(names))]
    for x, name in zip(places, names, strict=True):
        _box(axes, (x, 3), name)
    for x in places[:-1]:
        _arrow(axes, [(x + 1.2, 3), (x + 1.9, 3)], color=VERMILION)
    for x, element in zip(places[2:-1], system.elements, strict=True):
        if element.moves:
            kinds = dict.fromkeys(kind.split("_")[0] for kind, _ in element.moves)
            _box(axes, (x, 1.6), f"Stages, {len(element.moves)} axes\n{', '.join(kinds)}")
            _arrow(axes, [(x, 2), (x, 2.6)])
            _arrow(axes, [(places[-1] - 1.2, 0.4), (x, 0.4), (x, 1.2)])
    _box(axes, (places[-1], 0.4), "Computer\nalignlib.align")
    _arrow(axes, [(places[-1], 2.6), (places[-1], 0.8)], "frames", (places[-1] + 0.55, 1.7))
    axes.text(places[-1] - 2, 0.2, "moves", ha="center", va="center", fontsize=9)
    axes.set(xlim=(-1.3, places[-1] + 1.3), ylim=(-0.1, 3.5))
    axes.set_axis_off()


def _box(axes: Axes, center: Point, text: str) -> None:
    axes.add_patch(Rectangle((center[0] - 1.2, center[1] - 0.4), 2.4, 0.8, facecolor="0.95", edgecolor=GREY))
    axes.text(*center, text, ha="center", va="center", fontsize=9)


def _arrow(axes: Axes, path: list[Point], label: str = "", at: Point = (0, 0), color: str = "black") -> None:
    axes.plot(*zip(*path[:-1], strict=True), color=color, linewidth=1)
    style = {"arrowstyle": "-|>", "color": color, "shrinkA": 0, "shrinkB": 0}
    axes.annotate("", path[-1], path[-2], arrowprops=style)
    axes.text(*at, label, ha="center", va="center", fontsize=9)
