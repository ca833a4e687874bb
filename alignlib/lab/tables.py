"""A run's or an estimate's results as tables of text, for the terminal and for the report."""

import math
from collections.abc import Sequence

import numpy as np
import pandas as pd
import xarray as xr

from alignlib.arrays import Array, significant
from alignlib.method import Step
from alignlib.optics.system import System


def axis_table(system: System, steps: Sequence[Step], found: xr.Dataset | None) -> pd.DataFrame:
    """The misalignment before and after, or for an estimate what to do about it. Each ± is 1σ."""
    columns = {}
    if found is not None and "correction" in found:
        sigma = found["correction_sigma"].values
        columns["last misalignment ± 1σ"] = with_errors(
            found["estimate"].values[-1], found["sigma"].values[-1]
        )
        columns["correction"] = _rounded(found["correction"].values, sigma)
        for name, values in (
            ("to the reading", found["reading"][-1] + found["correction"]),
            ("best next frame", found["next_reading"]),
        ):
            columns[name] = _rounded(values.values, sigma)
    elif found is not None and "start_estimate" in found:
        for name, when in ("before ± 1σ", "start"), ("after ± 1σ", "end"):
            columns[name] = with_errors(found[f"{when}_estimate"].values, found[f"{when}_sigma"].values)
    elif steps:
        start = steps[-1].estimate - sum(step.moved for step in steps[1:])
        columns["before"] = _rounded(start, steps[-1].sigma)
        columns["after ± 1σ"] = with_errors(steps[-1].estimate, steps[-1].sigma)
    if not columns:
        return pd.DataFrame()
    return pd.DataFrame({"unit": np.where(system.is_tilt, "deg", "mm")} | columns, list(system.axes))


def job_table(found: xr.Dataset | None) -> pd.DataFrame:
    """The RMS error that the misalignment gives the beam."""
    if found is None or "job_error" not in found:
        return pd.DataFrame()
    names = ["first frame", "last frame"] if "correction" in found else ["before", "after"]
    rows = [[f"{significant(value):g}" for value in row] for row in found["job_error"].values]
    return pd.DataFrame(rows, found["term"].values, names)


def flaw_table(found: xr.Dataset | None) -> pd.DataFrame:
    """The flaws, and the stages' errors, that stand out by 2σ."""
    if found is None or "flaw_estimate" not in found:
        return pd.DataFrame()
    axes = found["axis"].values
    names = np.append(found["flaw"], [f"{axis}, error of gain" for axis in axes])
    values, sigmas = (
        np.append(found["flaw_estimate"], found["gain"] - 1),
        np.append(found["flaw_sigma"], found["gain_sigma"]),
    )
    table = {
        "found ± 1σ": with_errors(values, sigmas),
        "unit": np.append(found["flaw_unit"], ["fraction"] * len(axes)),
    }
    return pd.DataFrame(table, names)[abs(values) > 2 * sigmas]


def with_errors(values: Array, sigmas: Array) -> list[str]:
    return [
        f"{value} ± {sigma[1:]}"
        for value, sigma in zip(_rounded(values, sigmas), _rounded(sigmas, sigmas), strict=True)
    ]


def _rounded(values: Array, sigmas: Array) -> list[str]:
    """To the second figure of each uncertainty."""
    places = (max(0, 1 - math.floor(math.log10(sigma))) if 0 < sigma < math.inf else 4 for sigma in sigmas)
    return [f"{value:+z.{count}f}" for value, count in zip(values, places, strict=True)]
