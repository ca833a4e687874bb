"""Plots of trials: the true misalignment that runs leave, beside the one that they start from."""

from collections.abc import Iterator, Mapping
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from alignlib.optics.system import System
from alignlib.plots.style import GREY, SERIES, label_log_plainly
from alignlib.simulation import rms_error

_FLOOR: dict[str, Any] = {"color": GREY, "linestyle": ":", "label": "Noise of one move"}
_START: dict[str, Any] = {"color": "black", "linestyle": "--", "linewidth": 1, "label": "Start"}


def plot_trends(table: pd.DataFrame, system: System, xlabel: str, x: str = "", log_x: bool = False) -> Figure:
    """A `summary_table` with a line for each method, against the index's second level or the column `x`."""
    figure, panels = plt.subplots(1, 2, figsize=(9, 4.2))
    for panel, quantity, floor in _quantities(panels, system):
        for method, rows in table.groupby(level=0, sort=False):
            along = rows[x] if x else rows.index.get_level_values(1)
            panel.errorbar(along, rows[f"median {quantity}"], _bars(rows, quantity), **SERIES[str(method)])
        panel.axhline(table[f"start {quantity}"].median(), **_START)
        panel.axhline(floor, **_FLOOR)
        panel.set(xlabel=xlabel, ylabel=f"true RMS {quantity}, simulated", yscale="log")
        label_log_plainly(panel.yaxis)
        if log_x:
            panel.set_xscale("log")
            label_log_plainly(panel.xaxis)
    return _with_legend(figure, _caption(table))


def plot_cases(table: pd.DataFrame, system: System) -> Figure:
    """A `summary_table` with a row for each case of the self-calibrating method."""
    figure, panels = plt.subplots(1, 2, figsize=(9, 1.6 + 0.3 * len(table)), sharey=True)
    for panel, quantity, floor in _quantities(panels, system):
        style: dict[str, Any] = SERIES["active"] | {"linestyle": "none", "label": "End"}
        panel.errorbar(table[f"median {quantity}"], table.index, xerr=_bars(table, quantity), **style)
        panel.plot(table[f"start {quantity}"], table.index, "k|", markersize=12, label="Start")
        panel.axvline(floor, **_FLOOR)
        panel.set(xlabel=f"true RMS {quantity}, simulated", xscale="log", ylim=(len(table) - 0.5, -0.5))
        label_log_plainly(panel.xaxis)
    return _with_legend(figure, _caption(table))


def plot_distributions(trials: Mapping[str, xr.Dataset], system: System) -> Figure:
    """For each method's trials on the same benches, the share of runs that end within each error."""
    figure, panels = plt.subplots(1, 2, figsize=(9, 4.2), sharey=True)
    first = next(iter(trials.values()))
    curves = [(_START, rms_error(first["path"].isel(frame=0)))]
    curves += [(SERIES[name] | {"markevery": 0.1}, rms_error(runs["state"])) for name, runs in trials.items()]
    for (panel, quantity, floor), key in zip(_quantities(panels, system), curves[0][1], strict=True):
        for style, errors in curves:
            panel.plot(np.sort(errors[key]), np.linspace(0, 100, first.sizes["run"] + 1)[1:], **style)
        panel.axvline(floor, **_FLOOR)
        panel.set(xlabel=f"true RMS {quantity}, simulated", xscale="log")
        label_log_plainly(panel.xaxis)
    panels[0].set_ylabel("runs with a smaller error (%)")
    return _with_legend(figure, f"The same {first.sizes['run']} benches for every method")


def _quantities(panels: list[Axes], system: System) -> Iterator[tuple[Axes, str, float]]:
    return zip(
        panels, ("shift (µm)", "tilt (°)"), (1000 * system.shift_noise_mm, system.tilt_noise_deg), strict=True
    )


def _bars(rows: pd.DataFrame, quantity: str) -> np.ndarray:
    return np.array([np.zeros(len(rows)), (rows[f"worst {quantity}"] - rows[f"median {quantity}"]).clip(0)])


def _caption(table: pd.DataFrame) -> str:
    return f"Medians of {table['runs'].min()} benches, with a bar to the worst"


def _with_legend(figure: Figure, title: str) -> Figure:
    handles, labels = figure.axes[0].get_legend_handles_labels()
    figure.legend(handles, labels, loc="outside upper center", ncols=4, title=title)
    return figure
