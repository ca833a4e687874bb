"""The plots that the two filter notebooks share."""

from collections.abc import Iterable
from itertools import count
from typing import Any

import matplotlib.pyplot as plt
import pandas as pd
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from alignlib.arrays import significant
from alignlib.optics.system import System
from alignlib.paper.filters import FILTERS
from alignlib.plots.style import GREY, SERIES, label_log_plainly

Panels = dict[str, Axes]  # by the keys of UNITS
UNITS = {"shift_um": "shift (µm)", "tilt_deg": "tilt (°)"}
_WIDTHS = {"iekf": 3.0}  # of a line that still shows where the others lie on it


def two_figures(value: float) -> str:
    """A closed loop's results are printed to two figures, which other processors then share."""
    return f"{significant(value):g}"


def step_panels(system: System, quantity: str, probes: int) -> tuple[Figure, Panels]:
    """Log panels for the shifts and the tilts, if the system has them, with the probes' end marked."""
    figure, (panels,) = _rows(system, quantity, probes, 1)
    return figure, panels


def filter_panels(system: System, quantity: str, probes: int) -> tuple[Figure, dict[str, Panels]]:
    """A row of `step_panels` for each filter, on shared scales."""
    figure, rows = _rows(system, quantity, probes, len(FILTERS))
    for name, panels in zip(FILTERS, rows, strict=True):
        for axes in panels.values():
            axes.set_title(SERIES[name]["label"], color=SERIES[name]["color"], weight="bold")
    return figure, dict(zip(FILTERS, rows, strict=True))


def filter_looks(names: Iterable[str]) -> dict[str, dict[str, Any]]:
    """The arguments of `plot` for each filter. Those of your own take the colors after the paper's two."""
    own = count(len(FILTERS))
    return {
        name: SERIES[name] if name in FILTERS else {"color": f"C{next(own)}", "marker": "s", "label": name}
        for name in names
    }


def plot_filters(
    panels: Panels | dict[str, Panels], curves: xr.Dataset, suffix: str = "", **style: Any
) -> None:
    """Each filter's curve from `rms_error`, with one legend above the panels. `suffix` ends its label."""
    for name, series in filter_looks(curves["filter"].values).items():
        row: Any = panels.get(name, panels)
        look = series | {"label": series["label"] + suffix, "linewidth": _WIDTHS.get(name, 1.3)} | style
        for kind, axes in row.items():
            curve = curves[kind].sel(filter=name)
            axes.plot(curve[curve.dims[0]], curve, **look)
    lines = [line for each in axes.figure.axes for line in each.get_legend_handles_labels()[0]]
    legend = {line.get_label(): line for line in lines}
    axes.figure.legends.clear()
    axes.figure.legend(legend.values(), legend, loc="outside upper center", ncols=4)


def plot_tuning(table: pd.DataFrame, chosen: dict[str, float], note: str) -> Figure:
    """A row of panels for each column of `table`, whose index is (parameter, value, filter).

    `chosen` holds the value of each parameter that the notebook uses, and `note` goes below the panels.
    """
    shape = len(table.columns), len(chosen)
    size = 7.5, 1.2 + 1.7 * shape[0]
    figure, grid = plt.subplots(*shape, figsize=size, sharex=True, sharey="row", squeeze=False)
    for row, column in zip(grid, table.columns, strict=True):
        for axes, (parameter, value) in zip(row, chosen.items(), strict=True):
            curves = table[column].xs(parameter).unstack()
            for name, look in filter_looks(table.index.unique("filter")).items():
                axes.semilogx(curves[name], **look)
            axes.axvline(value, color=GREY, linewidth=0.8, linestyle=":", label="Used here")
            axes.set(xlabel=parameter, ylabel=column.replace(" (", "\n("))
            label_log_plainly(axes.xaxis, (1,))
            axes.label_outer()
        if not column.endswith("(%)"):  # a share of the runs may be zero
            row[0].set_yscale("log")
            low, high = row[0].get_ylim()
            label_log_plainly(row[0].yaxis, (1, 2, 5) if high < 100 * low else (1,))
    figure.legend(*grid[0, 0].get_legend_handles_labels(), loc="outside upper center", ncols=3)
    figure.supxlabel(note, size=9)
    return figure


def _rows(system: System, quantity: str, probes: int, rows: int) -> tuple[Figure, list[Panels]]:
    kinds = [kind for kind, is_tilt in zip(UNITS, (False, True), strict=True) if is_tilt in system.is_tilt]
    size = (9, 1.2 + 2.4 * rows)
    figure, grid = plt.subplots(rows, len(kinds), figsize=size, sharex=True, sharey="col", squeeze=False)
    for row in grid:
        for kind, axes in zip(kinds, row, strict=True):
            axes.axvline(probes + 0.5, color=GREY, linewidth=0.8, linestyle=":")
            axes.set(ylabel=f"{quantity}, {UNITS[kind]}", yscale="log")
            label_log_plainly(axes.yaxis, (1, 2, 5))
    plt.setp(grid[-1], xlabel="Step")
    return figure, [dict(zip(kinds, row, strict=True)) for row in grid]
