"""How often something happened in a set of runs, and how sure that figure is. Intervals are of 95%."""

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import stats


def rate(name: str, events: ArrayLike) -> dict[str, float]:
    """Three columns of a table: the percentage of `events` (runs,) that hold, and Wilson's interval."""
    happened = np.asarray(events, bool)
    test = stats.binomtest(int(happened.sum()), happened.size)
    low, high = test.proportion_ci(method="wilson")
    return interval_columns(f"{name} (%)", 100 * test.statistic, 100 * low, 100 * high)


def paired_test(first: ArrayLike, second: ArrayLike) -> float:
    """The p-value of McNemar's exact test that two methods fail equally often on the same runs.

    Only the runs in which exactly one fails tell them apart. If they are equal, each is a coin's toss.
    """
    first, second = np.asarray(first, bool), np.asarray(second, bool)
    differing = int((first != second).sum())
    return float(stats.binomtest(int((first & ~second).sum()), differing).pvalue) if differing else 1.0


def with_intervals(table: pd.DataFrame, decimals: int = 0) -> pd.DataFrame:
    """The table for reading: each figure and its interval become one text, such as "96 (87 to 99)".

    A percentage gets `decimals`, and anything else two significant figures.
    """
    shown = table.copy()
    for name in table.columns:
        if f"{name}, low" in table:
            digits = f".{decimals}f" if name.endswith("(%)") else ".2g"
            rows = zip(shown[name], shown.pop(f"{name}, low"), shown.pop(f"{name}, high"), strict=True)
            shown[name] = [
                "{:g} ({:g} to {:g})".format(*(float(format(each, digits)) for each in row)) for row in rows
            ]
    return shown


def interval_columns(name: str, value: float, low: float, high: float) -> dict[str, float]:
    """Three columns of a table, which `with_intervals` shows as one."""
    return {name: float(value), f"{name}, low": float(low), f"{name}, high": float(high)}
