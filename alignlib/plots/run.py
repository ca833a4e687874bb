"""The figures of a run's report."""

from collections.abc import Sequence

import numpy as np
from matplotlib.colors import CenteredNorm
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from alignlib.arrays import Array
from alignlib.method import Step
from alignlib.optics.system import System
from alignlib.plots.frames import reach_mm, show_on_sensor
from alignlib.plots.style import BLUE, GREY, VERMILION
from alignlib.sensing.locate import Patch
from alignlib.sensing.pixels import light_of


def plot_spots(system: System, steps: Sequence[Step], titles: tuple[str, str]) -> Figure:
    """The first and the last spot on each camera, where they fell."""
    figure = Figure(figsize=(min(6.4 * len(system.cameras), 12.8), 3.2 * -(-len(system.cameras) // 2)))
    grid = figure.subplots(-(-len(system.cameras) // 2), min(2 * len(system.cameras), 4), squeeze=False)
    for index, pair in enumerate(grid.reshape(-1, 2)):
        patches = [patch for step in steps for patch in step.patches[index : index + 1] if patch]
        for axes in () if patches else pair:
            axes.set_axis_off()
        for axes, patch, title in zip(pair, patches[:1] + patches[-1:], titles, strict=False):
            camera = system.cameras[index]
            if camera.reference == "unknown":  # its place means nothing
                axes.imshow(light_of(patch.counts), cmap="gray")
                axes.set(xlabel="column", ylabel="row")
            else:
                show_on_sensor(axes, patch, camera, reach_mm(patches[:1] + patches[-1:], camera))
            axes.set_title(f"{title} {'on ' * bool(camera.name)}{camera.name}")
    return figure


def plot_fits(fits: dict[str, tuple[Patch, Array]]) -> Figure:
    """For each title, measured counts beside the fitted ones and their difference."""
    figure = Figure(figsize=(9, 2.6 * len(fits)))
    for row, (title, (patch, fitted)) in zip(
        figure.subplots(len(fits), 3, squeeze=False), fits.items(), strict=True
    ):
        low, high = fitted.min(), fitted.max()
        for axes, counts, name in zip(row, (patch.counts, fitted), (title, "fitted"), strict=False):
            axes.imshow(counts, vmin=low, vmax=high + 0.2 * (high - low))
            axes.set_title(name)
        residual = 100 * (patch.counts - fitted) / max(high - low, 1e-30)
        image = row[2].imshow(
            residual, cmap="RdBu_r", norm=CenteredNorm(0, np.percentile(abs(residual), 99.9))
        )
        figure.colorbar(image, label="% of the peak")
        row[2].set_title("measured less fitted")
        for axes in row:
            axes.set(xticks=[], yticks=[])
    return figure


def plot_estimates(system: System, steps: Sequence[Step]) -> Figure:
    """Each axis's estimate at each frame, with its 95% band."""
    columns = min(len(system.axes), 4)
    rows, frames = -(-len(system.axes) // columns), np.arange(1, len(steps) + 1)
    figure = Figure(figsize=(2.7 * columns + 0.5, 2.1 * rows + 0.4))
    estimates, sigmas = np.array([(step.estimate, step.sigma) for step in steps]).transpose(1, 2, 0)
    is_unused = np.array([bool(step.rejected) for step in steps])
    for index, (axis, estimate, sigma) in enumerate(zip(system.axes, estimates, sigmas, strict=True)):
        axes = figure.add_subplot(rows, columns, index + 1)
        axes.axhline(0, color=GREY, linewidth=0.7)
        axes.fill_between(
            frames, estimate - 1.96 * sigma, estimate + 1.96 * sigma, color=BLUE, alpha=0.2, lw=0
        )
        axes.errorbar(frames, estimate, 1.96 * sigma, fmt="o-", color=BLUE, elinewidth=0.6)
        axes.plot(frames[is_unused], estimate[is_unused], "x", color=VERMILION, markersize=8, zorder=3)
        axes.set(title=axis, xlabel="frame", ylabel="degrees" if system.is_tilt[index] else "mm")
        axes.xaxis.set_major_locator(MaxNLocator(6, integer=True, min_n_ticks=1))
    return figure
