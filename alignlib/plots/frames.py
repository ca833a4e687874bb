"""Frames as pictures: where a spot lies on the sensor, and what the modes leave of it."""

from collections.abc import Iterable, Sequence

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import CenteredNorm, SymLogNorm
from matplotlib.figure import Figure
from matplotlib.image import AxesImage

from alignlib.arrays import Array
from alignlib.optics.diffraction import render
from alignlib.optics.system import Camera, System
from alignlib.plots.style import GREEN
from alignlib.sensing.locate import Patch
from alignlib.sensing.pixels import light_of


def show_on_sensor(axes: Axes, patch: Patch, camera: Camera, reach: float | None = None) -> AxesImage:
    """A patch where it lies on the sensor, within ±`reach` mm of two lines through the reference pixel."""
    image = axes.imshow(light_of(patch.counts), cmap="gray", extent=_extent_mm(patch, camera))
    axes.axhline(0, color=GREEN, linewidth=0.8)
    axes.axvline(0, color=GREEN, linewidth=0.8)
    reach = reach or reach_mm([patch], camera)
    axes.set(xlim=(-reach, reach), ylim=(-reach, reach), xlabel="x (mm)", ylabel="y (mm)", facecolor="black")
    return image


def reach_mm(patches: Iterable[Patch], camera: Camera) -> float:
    """Half the side of the square about the reference pixel that holds all the patches."""
    return float(np.abs([_extent_mm(patch, camera) for patch in patches]).max(initial=camera.pixel_mm))


def draw_spots(row: Sequence[Axes], system: System) -> None:
    """On three axes, the aligned spot and those at two opposite corners of the range, where they land."""
    frames = render(system.views[0], np.outer([0, 1, -1], system.half_ranges))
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


def plot_residuals(residuals: Array, width_mm: float, one_scale: bool = False) -> Figure:
    """What the first m = 1 to 8 modes leave of a subframe: `residuals` (m, side, side), over its peak.

    With `one_scale` the panels share their colors, on a scale that is logarithmic beyond ±1% of the peak.
    """
    percent = 100 * residuals[:8]
    most = max(float(abs(percent).max()), 1.0)
    shared = SymLogNorm(1, linscale=0.7, vmin=-most, vmax=most)
    figure, grid = plt.subplots(
        2, 4, figsize=(10, 4.8), subplot_kw={"xticks": [], "yticks": []}, gridspec_kw={"wspace": 0.1}
    )
    for count, (axes, residual) in enumerate(zip(grid.flat, percent, strict=False), 1):
        image = axes.imshow(residual, norm=shared if one_scale else CenteredNorm(), cmap="RdBu_r")
        axes.set_title(f"m = {count}")
        if not one_scale:
            figure.colorbar(image, shrink=0.8, format="{x:g}%")
    if one_scale:
        ticks = np.outer([-1, 1], [0, 0.5, 1, 2, 5, 10, 20, 50]).ravel()
        figure.colorbar(image, ax=grid, ticks=np.unique(ticks[abs(ticks) <= most]), format="{x:zg}%")
    scale = "all on one scale" if one_scale else "each on its own scale"
    figure.supxlabel(
        f"In % of the peak, {scale}. x across and y up; panels are {width_mm:.2f} mm wide", size=10
    )
    return figure


def _extent_mm(patch: Patch, camera: Camera) -> tuple[float, float, float, float]:
    left, bottom = (np.array(patch.origin) - 0.5 - camera.axis_xy) * camera.pixel_mm
    height, width = np.array(patch.counts.shape) * camera.pixel_mm
    return left, left + width, bottom, bottom + height
