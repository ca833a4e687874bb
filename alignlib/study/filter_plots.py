"""Plots that the two filter notebooks share, and frames placed on the sensor."""

from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from alignlib.arrays import Array
from alignlib.optics.system import Camera, System
from alignlib.sensing.locate import Patch
from alignlib.sensing.subframe import padded_crop
from alignlib.study.style import GREEN, GREY, SERIES, label_log_plainly

UNITS = {"shift_um": "shift (µm)", "tilt_deg": "tilt (°)"}


def two_figures(value: float) -> str:
    """A closed loop's results are printed to two figures, which other processors then share."""
    return f"{float(f'{value:.2g}'):g}"


def step_panels(system: System, quantity: str, probes: int) -> tuple[Figure, dict[str, Axes]]:
    """Log panels for the shifts and the tilts, if the system has them, with the probes' end marked."""
    kinds = [kind for kind, is_tilt in zip(UNITS, (False, True), strict=True) if is_tilt in system.is_tilt]
    figure, row = plt.subplots(1, len(kinds), figsize=(9, 3.6), squeeze=False)
    for kind, axes in zip(kinds, row[0], strict=True):
        axes.axvline(probes + 0.5, color=GREY, linewidth=0.8, linestyle=":")
        axes.set(xlabel="Step", ylabel=f"{quantity}, {UNITS[kind]}", yscale="log")
        label_log_plainly(axes.yaxis, (1, 2, 5))
    return figure, dict(zip(kinds, row[0], strict=True))


def plot_filters(panels: dict[str, Axes], curves: xr.Dataset, suffix: str = "", **style: Any) -> None:
    """Each filter's curve from `rms_error`, with one legend above the panels."""
    for kind, axes in panels.items():
        for name in curves["filter"].values:
            curve, series = curves[kind].sel(filter=name), SERIES[name]
            look: dict[str, Any] = series | {"label": series["label"] + suffix} | style
            axes.plot(curve[curve.dims[0]], curve, **look)
    axes.figure.legends.clear()
    axes.figure.legend(*axes.get_legend_handles_labels(), loc="outside upper center", ncols=5)


def show_on_sensor(axes: Axes, patch: Patch, camera: Camera) -> Any:
    """A patch where it lies on the sensor, in mm, with lines that cross at the reference pixel."""
    low = (np.array(patch.origin) - 0.5 - camera.axis_xy) * camera.pixel_mm
    high = low + np.array(patch.counts.shape[::-1]) * camera.pixel_mm
    image = axes.imshow(patch.counts, cmap="gray", extent=(low[0], high[0], low[1], high[1]))
    axes.axhline(0, color=GREEN, linewidth=0.8)
    axes.axvline(0, color=GREEN, linewidth=0.8)
    reach = max(abs(low).max(), abs(high).max())
    axes.set(xlim=(-reach, reach), ylim=(-reach, reach), xlabel="x (mm)", ylabel="y (mm)", facecolor="black")
    return image


def about_reference(patch: Patch, camera: Camera, size: int) -> Array:
    """The `size` x `size` pixels around the reference pixel; background where the patch does not reach."""
    first = np.rint(camera.axis_xy - (size - 1) / 2).astype(int) - patch.origin
    return padded_crop(patch.counts, first, size)
