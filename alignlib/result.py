"""A run, or an estimate, as the dataset that users get."""

import json
from collections.abc import Sequence

import numpy as np
import xarray as xr

from alignlib.arrays import Array
from alignlib.method import Step
from alignlib.migrations import stored_verdict
from alignlib.optics.system import System
from alignlib.report.messages import verdict_attributes
from alignlib.verdict import Verdict

_ADVICE = ("correction", "correction_sigma", "next_reading", "remaining_move")  # a fault comes with none
_BY_AXIS = {
    "move": "move commanded before the frame",
    "moved": "displacement measured before the frame",
    "estimate": "estimated misalignment at the frame",
    "sigma": "standard deviation of the estimate",
}


def as_dataset(
    system: System,
    steps: Sequence[Step],
    names: Sequence[str],
    found: xr.Dataset,
    verdict: Verdict,
    left_at: Array,
) -> xr.Dataset:
    """One row for each of `steps`, whose measurements have these `names`, and whatever else was `found`."""

    def column(field: str, width: int) -> Array:
        return np.reshape([getattr(step, field) for step in steps], (len(steps), width))

    def labels(meaning: str) -> dict[str, str]:
        return {"long_name": meaning, "units": "mm or degree"}

    quantities = list(names if len(names) or not steps else range(len(steps[0].measurement)))
    run = xr.Dataset(
        {
            **{
                field: (("frame", "axis"), column(field, len(system.axes)), labels(meaning))
                for field, meaning in _BY_AXIS.items()
            },
            "measurement": (("frame", "quantity"), column("measurement", len(quantities))),
            "rejected": ("frame", np.array([step.rejected for step in steps], str)),
            "left_at": ("axis", left_at, labels("displacement at the end")),
        },
        coords={
            "frame": np.arange(1, len(steps) + 1),
            "axis": list(system.axes),
            "unit": ("axis", system.units),
            "quantity": quantities,
        },
    )
    has_moved_since = not np.allclose(left_at, run["moved"].values.sum(axis=0))
    if verdict.is_fault or has_moved_since:
        found = found.assign({name: found[name] * np.nan for name in _ADVICE if name in found})
    if "unused" in found:  # the method knows only of the frames that it set aside itself
        rejected = run["rejected"].values
        found["unused"] = "frame", np.where(rejected != "", rejected, found["unused"].values)
    run = run.drop_vars(run.data_vars.keys() & found.keys()).merge(found)
    return run.assign_attrs(verdict_attributes(verdict), reference=system.reference, **found.attrs)


def verdict_of(run: xr.Dataset) -> Verdict:
    """That of a dataset from `align`, `estimate` or `hold`."""
    status = str(run.attrs.get("status"))
    verdict = Verdict.from_dict(json.loads(run.attrs["verdict"])) if "verdict" in run.attrs else None
    return (
        verdict
        if verdict and verdict.status == status
        else stored_verdict(status, run.attrs.get("message", ""))
    )
