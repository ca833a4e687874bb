"""How far a saved number may move when the study is run again, and the comparison of two saved results."""

from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from alignlib.arrays import Array


class Tolerance(NamedTuple):
    """Each number on its own must keep |new - old| <= relative * |old| + absolute."""

    relative: float = 1e-3
    absolute: float = 0.0  # for values that symmetry makes zero, and for counts of closed-loop runs


Tolerances = Tolerance | Mapping[str, Tolerance]  # one for all, or by column or variable
Record = Mapping[str, Mapping[str, float]]
DEFAULT = Tolerance()
REST = "*"  # in a record, all that is not named


def as_record(tolerances: Tolerances) -> Record:
    """The form that is saved."""
    named = {REST: DEFAULT, **tolerances} if isinstance(tolerances, Mapping) else {REST: tolerances}
    return {name: each._asdict() for name, each in named.items()}


def differences(old: Path, new: Path, tolerances: Record) -> Iterator[str]:
    """What differs between two versions of a CSV or netCDF file, one line for each column or variable."""
    before, after = _read(old), _read(new)
    for name in sorted(before.keys() | after.keys()):
        if name not in before or name not in after:
            yield f"{name} is in only one version"
        elif before[name].shape != after[name].shape:
            yield f"{name} has another shape"
        else:
            tolerance = Tolerance(**tolerances.get(name, tolerances[REST]))
            was, now = before[name].ravel(), after[name].ravel()
            wrong = np.flatnonzero(~_agree(was, now, tolerance))
            if wrong.size:
                yield f"{name} differs in {wrong.size} values; one was {was[wrong[0]]}, is {now[wrong[0]]}"


def _read(path: Path) -> dict[str, Array]:
    table = pd.read_csv(path) if path.suffix == ".csv" else xr.load_dataset(path, engine="h5netcdf").variables
    return {str(name): values.to_numpy() for name, values in table.items()}


def _agree(old: Array, new: Array, tolerance: Tolerance) -> Array:
    if old.dtype.kind not in "fiuc" or new.dtype.kind not in "fiuc":
        return old.astype(str) == new.astype(str)
    return np.isclose(new, old, *tolerance, equal_nan=True)
