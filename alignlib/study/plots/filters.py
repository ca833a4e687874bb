"""Plots against the step, which the two filter notebooks share."""

from typing import Any

import matplotlib.pyplot as plt
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from alignlib.arrays import significant
from alignlib.optics.system import System
from alignlib.paper.filter_simulation import FILTERS
from alignlib.plots.style import GREY, SERIES, label_log_plainly

Panels = dict[str, Axes]  # by the keys of UNITS
UNITS = {"shift_um": "shift (µm)", "tilt_deg": "tilt (°)"}


def two_figures(value: float) -> str:
    """A closed loop's results are printed to two figures, which other processors then share."""
    return f"{significant(value):g}"


def step_panels(system: System, quantity: str, probes: int) -> tuple[Figure, Panels]:
    """Log panels for the shifts and the tilts, if the system has them, with the probes' end marked."""
    figure, (panels,) = _rows(system, quantity, probes, 1)
    return figure, panels


def filter_panels(system: System, quantity: str, probes: int) -> tuple[Figure, dict[str, Panels]]:
    """A row of `step_panels` for each filter, on shared scales: their curves would hide each other."""
    figure, rows = _rows(system, quantity, probes, len(FILTERS))
    for name, panels in zip(FILTERS, rows, strict=True):
        for axes in panels.values():
            axes.set_title(SERIES[name]["label"], color=SERIES[name]["color"], weight="bold")
    return figure, dict(zip(FILTERS, rows, strict=True))


def plot_filters(
    panels: Panels | dict[str, Panels], curves: xr.Dataset, suffix: str = "", **style: Any
) -> None:
    """Each filter's curve from `rms_error`, with one legend above the panels. `suffix` ends its label."""
    legend: dict[str, Any] = {}
    for name in curves["filter"].values:
        row: Any = panels.get(name, panels)
        for kind, axes in row.items():
            curve, series = curves[kind].sel(filter=name), SERIES[name]
            look: dict[str, Any] = series | {"label": series["label"] + suffix} | style
            axes.plot(curve[curve.dims[0]], curve, **look)
        legend |= {label: handle for handle, label in zip(*axes.get_legend_handles_labels(), strict=True)}
    axes.figure.legends.clear()
    axes.figure.legend(legend.values(), legend, loc="outside upper center", ncols=4)


def _rows(system: System, quantity: str, probes: int, count: int) -> tuple[Figure, list[Panels]]:
    kinds = [kind for kind, is_tilt in zip(UNITS, (False, True), strict=True) if is_tilt in system.is_tilt]
    size = (9, 1.2 + 2.4 * count)
    figure, grid = plt.subplots(count, len(kinds), figsize=size, sharex=True, sharey="col", squeeze=False)
    for row in grid:
        for kind, axes in zip(kinds, row, strict=True):
            axes.axvline(probes + 0.5, color=GREY, linewidth=0.8, linestyle=":")
            axes.set(xlabel="Step" * (axes in grid[-1]), ylabel=f"{quantity}, {UNITS[kind]}", yscale="log")
            label_log_plainly(axes.yaxis, (1, 2, 5))
    return figure, [dict(zip(kinds, row, strict=True)) for row in grid]
