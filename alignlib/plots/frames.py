"""Frames as pictures: where a spot lies on the sensor, and what the modes leave of it."""

from collections.abc import Iterable, Sequence

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import SymLogNorm
from matplotlib.figure import Figure
from matplotlib.image import AxesImage

from alignlib.arrays import Array
from alignlib.optics.diffraction import render
from alignlib.optics.system import Camera, System
from alignlib.plots.style import GREEN
from alignlib.sensing.locate import Patch
from alignlib.sensing.pixels import light_of


def show_on_sensor(axes: Axes, patch: Patch, camera: Camera, reach: float) -> AxesImage:
    """A patch where it lies on the sensor, within ±`reach` mm of two lines through the reference pixel."""
    light = light_of(patch.counts) if camera.takes_images else patch.counts
    image = axes.imshow(light, cmap="gray", extent=_extent_mm(patch, camera))
    axes.axhline(0, color=GREEN, linewidth=0.8)
    axes.axvline(0, color=GREEN, linewidth=0.8)
    axes.set(xlim=(-reach, reach), ylim=(-reach, reach), xlabel="x (mm)", ylabel="y (mm)", facecolor="black")
    return image


def reach_mm(patches: Iterable[Patch], camera: Camera) -> float:
    """Half the side of the square about the reference pixel that holds all the patches."""
    return np.abs([_extent_mm(patch, camera) for patch in patches]).max(initial=camera.pixel_mm)


def draw_spots(row: Sequence[Axes], system: System) -> None:
    """On three axes, the aligned spot and those at two opposite corners of the range, where they land."""
    frames = render(system.views[0], np.outer([0, 1, -1], system.half_ranges))
    edge = frames.x.size * system.camera.pixel_mm / 2
    titles = "aligned", "all axes at +range", "all axes at -range"
    for axes, frame, title in zip(row, frames, titles, strict=True):
        x = float(frame.center_x)
        y = float(frame.center_y)
        image = axes.imshow(frame, origin="lower", extent=(x - edge, x + edge, y - edge, y + edge))
        axes.plot(0, 0, "+", color="white", markersize=8)  # the reference pixel
        reach = edge + max(abs(x), abs(y)) / 2
        x_limits, y_limits = np.add.outer([x / 2, y / 2], [-reach, reach])
        axes.set(title=title, xlabel="x (mm)", xlim=x_limits, ylim=y_limits, facecolor=image.cmap(0))
        if reach > 3 * edge:  # too small to show its shape, so it is enlarged in a free corner
            inset = axes.inset_axes((0, 0.58 if x * y > 0 else 0, 0.42, 0.42), xticks=[], yticks=[])
            inset.imshow(frame, origin="lower")
            inset.spines[:].set(color="white", visible=True)
    row[0].set(ylabel="y (mm)")


def plot_residuals(residuals: Array, width_mm: float, one_scale: bool = True) -> Figure:
    """What the first m = 1 to 8 modes leave of a subframe: `residuals` (m, side, side), over its peak.

    The panels share one scale, which is logarithmic beyond ±1% of the peak. Notebooks pass `one_scale`,
    which changes nothing.
    """
    percent = 100 * residuals[:8]
    most = max(abs(percent).max(), 1)
    scale = SymLogNorm(1, linscale=0.7, vmin=-most, vmax=most)
    figure, grid = plt.subplots(
        2, 4, figsize=(10, 4.8), subplot_kw={"xticks": [], "yticks": []}, gridspec_kw={"wspace": 0.1}
    )
    for count, (axes, residual) in enumerate(zip(grid.flat, percent, strict=False), 1):
        image = axes.imshow(residual, norm=scale, cmap="RdBu_r")
        axes.set_title(f"m = {count}")
    ticks = np.unique(np.outer([-1, 1], [0, 0.5, 1, 2, 5, 10, 20, 50]))
    figure.colorbar(image, ax=grid, ticks=ticks[abs(ticks) <= most], format="{x:zg}%")
    figure.supxlabel(
        f"In % of the peak, all on one scale. x across and y up; panels are {width_mm:.2f} mm wide", size=10
    )
    return figure


def _extent_mm(patch: Patch, camera: Camera) -> tuple[float, float, float, float]:
    left, bottom = (np.array(patch.origin) - 0.5 - camera.axis_xy) * camera.pixel_mm
    height, width = np.array(patch.counts.shape) * camera.pixel_mm
    return left, left + width, bottom, bottom + height
