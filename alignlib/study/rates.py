"""How often something happened in a set of runs, and how sure that figure is. Intervals are of 95%."""

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike
from scipy import stats

from alignlib.study.tolerance import Tolerance


def rate(name: str, events: ArrayLike) -> dict[str, float]:
    """Three columns of a table: the percentage of `events` (runs,) that hold, and Wilson's interval."""
    happened = np.asarray(events, bool)
    test = stats.binomtest(int(happened.sum()), happened.size)
    low, high = test.proportion_ci(method="wilson")
    return _columns(f"{name} (%)", 100 * test.statistic, 100 * low, 100 * high)


def median(name: str, values: ArrayLike) -> dict[str, float]:
    """Likewise the median of `values` (runs,), with the order statistics that bracket it.

    That assumes no distribution. Under six runs give no such interval, and get the whole range.
    """
    ordered = np.sort(np.asarray(values, float))
    outside = max(int(stats.binom.ppf(0.025, len(ordered), 0.5)) - 1, 0)
    return _columns(name, np.median(ordered), ordered[outside], ordered[-1 - outside])


def paired_test(first: ArrayLike, second: ArrayLike) -> float:
    """The p-value of McNemar's exact test that two methods fail equally often on the same runs.

    Only the runs in which exactly one fails tell them apart. If they are equal, each is a coin's toss.
    """
    first, second = np.asarray(first, bool), np.asarray(second, bool)
    differing = int((first != second).sum())
    return float(stats.binomtest(int((first & ~second).sum()), differing).pvalue) if differing else 1.0


def outcomes(trials: xr.Dataset) -> dict[str, float]:
    """Columns that say how the runs of `run_trials` ended: in truth, and by their own verdict."""
    called, within = trials["status"] == "aligned", trials["within"]
    return (
        {"runs": trials.sizes["run"], "median frames": float(trials["frames"].median())}
        | rate("within tolerance", within)
        | rate("called aligned", called)
        | rate("falsely aligned", called & ~within)
    )


def for_validation(table: pd.DataFrame, runs: int) -> tuple[pd.DataFrame, dict[str, Tolerance]]:
    """A table of closed-loop statistics to save, and how far each column may move on another processor.

    Rounding sends some of the `runs` another way, so a figure may move by about three of its standard errors.
    The intervals are left out: their ends are less steady still, and a rate's follow from the rate.
    """
    kept = table.filter(regex="(?<!, low)(?<!, high)$")
    of_rate, of_other = Tolerance(0, 150 / runs**0.5), Tolerance(3.5 / runs**0.5)
    return kept, {name: of_rate if "(%)" in name else of_other for name in kept} | {"runs": Tolerance(0)}


def with_intervals(table: pd.DataFrame) -> pd.DataFrame:
    """The table for reading: each figure and its interval become one text, such as "96 (87 to 99)"."""
    shown = table.copy()
    for name in table.columns:
        if f"{name}, low" in table:
            ends = [f"{name}, low", f"{name}, high"]
            digits = ".0f" if name.endswith("(%)") else ".2g"
            figures = table[[name, *ends]].map(
                lambda value, digits=digits: f"{float(format(value, digits)):g}"
            )
            shown[name] = ["{} ({} to {})".format(*row) for row in figures.values]
            shown = shown.drop(columns=ends)
    return shown


def _columns(name: str, value: float, low: float, high: float) -> dict[str, float]:
    return {name: float(value), f"{name}, low": float(low), f"{name}, high": float(high)}
