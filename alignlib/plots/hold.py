"""A hold over time: how far each held axis was from the set point, and what its drive did about it."""

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

from alignlib.plots.style import BLUE, GREEN, GREY, VERMILION

_TIME_UNITS = (3600, "h"), (60, "min"), (1, "s")


def plot_hold(run: xr.Dataset) -> Figure:
    """One row for each held axis of `run`, as `hold` or `load_hold` returns it."""
    held = run["axis"].values[np.isfinite(run["deadband"])]
    seconds = run["time_s"].values
    span = seconds.max(initial=0)
    size, time_unit = next((each for each in _TIME_UNITS if span > 3 * each[0]), _TIME_UNITS[-1])
    times = seconds / size
    is_unused = run["rejected"].values != ""
    figure = Figure(figsize=(9, 1.2 + 1.4 * len(held)), layout="constrained")
    rows = figure.subplots(len(held), 2, sharex=True, squeeze=False)
    for (left, right), name in zip(rows, held, strict=True):
        axis = run.sel(axis=name)
        unit = "µm" if axis["unit"] == "mm" else "millidegree"
        offset = 1000 * axis["estimate"].values
        deadband = 1000 * float(axis["deadband"])
        left.axhspan(-deadband, deadband, color=GREY, alpha=0.2, linewidth=0, label="deadband")
        left.plot(times, np.where(is_unused, np.nan, offset), color=BLUE, linewidth=0.8, label="estimate")
        left.plot(times[is_unused], 0 * times[is_unused], "x", color=VERMILION, label="frame not used")
        for due in times[run["due"].values][:1]:
            left.axvline(due, color="black", linestyle="--", label="alignment due")
        left.set_ylabel(f"{name}\n({unit})")
        right.plot(times, 1000 * axis["position"].values, color=GREEN, drawstyle="steps-pre")
    for column, title in zip(rows.T, ("Offset from the set point", "Position of the drive"), strict=True):
        column[0].set_title(title)
        column[-1].set_xlabel(f"time ({time_unit})")
    figure.legend(*rows[0, 0].get_legend_handles_labels(), loc="outside lower center", ncols=4, frameon=False)
    return figure
