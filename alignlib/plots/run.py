"""The figures of a run's report."""

import numpy as np
from matplotlib.figure import Figure

from alignlib.arrays import Array
from alignlib.optics.system import Camera
from alignlib.plots.frames import reach_mm, show_on_sensor
from alignlib.plots.style import BLUE, GREY, VERMILION
from alignlib.sensing.locate import Patch
from alignlib.sensing.pixels import light_of

_LEAST_DIFFERENCE = 10.0  # % of the peak at the ends of the color scale, so that a good fit looks pale


def plot_spots(camera: Camera, patches: dict[str, Patch]) -> Figure:
    """For each title, a spot where it fell on the camera."""
    figure = Figure(figsize=(5, 2.6))
    (row,) = figure.subplots(1, len(patches), squeeze=False)
    for axes, (title, patch) in zip(row, patches.items(), strict=True):
        if camera.reference == "unknown":  # its place means nothing
            axes.imshow(light_of(patch.counts) if camera.takes_images else patch.counts, cmap="gray")
            axes.set(xlabel="column", ylabel="row")
        else:
            show_on_sensor(axes, patch, camera, reach_mm(patches.values(), camera))
        axes.set_title(title)
    return figure


def plot_fit(counts: Array, model: Array | None) -> Figure:
    """A frame beside the model's picture of it, if there is one, and their difference."""
    figure = Figure(figsize=(5, 1.75))
    left, middle, right = row = figure.subplots(1, 3)
    for axes, title in zip(row, ("frame", "model", "frame − model"), strict=True):
        axes.set_title(title)
        axes.set_axis_off()
    # The scale is the frame's, since a model that fits badly may be almost flat.
    low, high = np.percentile(counts, [1, 99.99])
    left.imshow(counts, vmin=low, vmax=high)
    if model is None:
        middle.text(0.5, 0.5, "none could\nbe drawn", ha="center", va="center")
        return figure
    model = model + np.median(counts - model)  # a model need not hold the background
    middle.imshow(model, vmin=low, vmax=high)
    difference = 100 * (counts - model) / max(high - low, 1e-30)
    reach = max(np.percentile(abs(difference), 99.9), _LEAST_DIFFERENCE)
    image = right.imshow(difference, cmap="RdBu_r", vmin=-reach, vmax=reach)
    figure.colorbar(image, label="% of the peak")
    return figure


def plot_estimate(
    estimate: Array, sigma: Array, is_unused: Array, unit: str, xlabel: str = "frame"
) -> Figure:
    """One axis's estimate at each frame, with a band of 2σ."""
    figure = Figure(figsize=(2.3, 1.8))
    frames = np.arange(1, len(estimate) + 1)
    axes = figure.subplots()
    axes.axhline(0, color=GREY, linewidth=0.7)
    axes.fill_between(frames, estimate - 2 * sigma, estimate + 2 * sigma, color=BLUE, alpha=0.2, lw=0)
    axes.errorbar(frames, estimate, 2 * sigma, fmt="o-", color=BLUE, elinewidth=0.6)
    axes.plot(frames[is_unused], estimate[is_unused], "x", color=VERMILION, markersize=8, zorder=3)
    axes.set(xlabel=xlabel, ylabel=unit)
    axes.locator_params("x", nbins=5, integer=True, min_n_ticks=1)
    return figure


def plot_power(readings: Array) -> Figure:
    """A meter's reading at each stop."""
    figure = Figure(figsize=(5, 2.6))
    axes = figure.subplots()
    axes.plot(np.arange(1, len(readings) + 1), readings, "o-", color=BLUE)
    axes.set(xlabel="reading", ylabel="power, in the meter's unit")
    axes.locator_params("x", integer=True)
    return figure
