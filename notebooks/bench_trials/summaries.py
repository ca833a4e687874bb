"""Tables of how the runs of `run_trials` ended. Intervals are of 95%."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike
from scipy import stats

from alignlib.arrays import Array, significant
from alignlib.estimation.findings import job_forecast
from alignlib.optics.job import job_errors
from alignlib.optics.system import System
from alignlib.simulation import rms_error
from alignlib.study import Tolerance
from alignlib.study.rates import interval_columns, rate, with_intervals

NO_CLAIM = "no claim"  # the status of a method that gives no verdict


def median(name: str, values: ArrayLike) -> dict[str, float]:
    """Three columns of a table: the median of `values` (runs,), and the order statistics that bracket it.

    That assumes no distribution. Under six runs give no such interval, and get the whole range.
    """
    ordered = np.sort(np.asarray(values, float))
    outside = max(int(stats.binom.ppf(0.025, len(ordered), 0.5)) - 1, 0)
    return interval_columns(name, np.median(ordered), ordered[outside], ordered[-1 - outside])


def outcomes(trials: xr.Dataset) -> dict[str, float]:
    """Columns that say how the runs of `run_trials` ended: in truth, and by their own verdict, if any."""
    called, within = trials["status"] == "aligned", trials["within"]
    columns = {"runs": trials.sizes["run"], "median frames": float(trials["frames"].median())}
    columns |= rate("within tolerance", within)
    if (trials["status"] == NO_CLAIM).all():
        return columns
    return columns | rate("called aligned", called) | rate("falsely aligned", called & ~within)


def for_reading(table: pd.DataFrame) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The table with its intervals in brackets, as two that fit a page: its rates, and its other columns."""
    shown = with_intervals(table)
    percentages = shown.columns[shown.columns.str.endswith("(%)")]
    return shown[percentages].mask(table[percentages].isna(), NO_CLAIM), shown.drop(columns=percentages)


def for_validation(table: pd.DataFrame, runs: int) -> tuple[pd.DataFrame, dict[str, Tolerance]]:
    """A table of closed-loop statistics to save, and how far each column may move on another processor.

    Rounding sends some of the `runs` another way, so a figure may move by about three of its standard errors.
    The intervals are left out: their ends are less steady still, and a rate's follow from the rate.
    """
    kept = table.filter(regex="(?<!, low)(?<!, high)$")
    of_rate, of_other = Tolerance(0, 150 / runs**0.5), Tolerance(3.5 / runs**0.5)
    return kept, {name: of_rate if "(%)" in name else of_other for name in kept} | {"runs": Tolerance(0)}


def summarize(trials: xr.Dataset) -> dict[str, float]:
    """The true misalignment at the start and at the end over all runs, failed ones included."""
    start, end = rms_error(trials["path"].isel(frame=0)), rms_error(trials["state"])
    is_called = trials["status"] == "aligned"
    summary = {
        "runs": trials.sizes["run"],
        "within tolerance": int(trials["within"].sum()),
        "called aligned": int(is_called.sum()),
        "wrongly so": int((is_called & ~trials["within"]).sum()),
        "median frames": float(np.median(trials["frames"])),
    }
    for key, quantity in (("shift_um", "shift (µm)"), ("tilt_deg", "tilt (°)")):
        summary[f"start {quantity}"] = float(np.median(start[key]))
        for level, percent in (("median", 50), ("95%", 95), ("worst", 100)):
            summary[f"{level} {quantity}"] = float(np.percentile(end[key], percent))
    return summary


def summary_table(cases: Mapping[Any, xr.Dataset], names: Sequence[str]) -> pd.DataFrame:
    """`summarize` for each case, to two figures, which is all that a few runs can support."""
    rows = [
        {
            key: significant(value) if isinstance(value, float) else value
            for key, value in summarize(trials).items()
        }
        for trials in cases.values()
    ]
    return pd.DataFrame(rows, pd.Index(list(cases))).rename_axis(list(names))


def job_table(system: System, trials: xr.Dataset, bench: str = "lab") -> pd.DataFrame:
    """The true RMS of each term of the job over all runs, with the flaws, beside what `check` predicts."""
    flaws, predicted = trials["true_flaws"].values, job_forecast(system, bench)
    before, after = (job_errors(system, s.values, flaws) for s in (trials["path"][:, 0], trials["state"]))
    table = pd.DataFrame({"before": _rms(before), "after": _rms(after), "predicted": predicted})
    return table.loc[list(predicted)].eval("ratio = after / predicted").rename_axis("term")


def _rms(errors: Mapping[str, Array]) -> dict[str, float]:
    return {term: float(np.sqrt(np.mean(values**2))) for term, values in errors.items()}
