"""The closed-loop runs of the experiment (section 3), as its figures need them."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
import xarray as xr

from alignlib.arrays import Array
from alignlib.errors import AlignError
from alignlib.method import Step
from alignlib.optics.system import Camera
from alignlib.sensing.locate import Patch
from alignlib.sensing.subframe import padded_crop


class Run(NamedTuple):
    """One alignment, and its first and last good frames."""

    data: xr.Dataset  # from `align`, with the stages' `position` and, if it is known, the true `state`
    first: Patch
    last: Patch


def stack_runs(runs: dict[str, list[Run]]) -> xr.Dataset:
    """Runs by (filter, run, frame), with each one's `status`."""

    def with_status(data: xr.Dataset) -> xr.Dataset:
        unused = ["measurement", "quantity", "rejected", "unit"]
        return data.drop_vars(unused).assign(status=data.attrs["status"])

    by_filter = [stack([with_status(run.data) for run in each], "run") for each in runs.values()]
    return stack(by_filter, "filter").assign_coords(filter=list(runs))


def stack(runs: list[xr.Dataset], dimension: str) -> xr.Dataset:
    """The runs along a new dimension, with frames counted from 1. A short one holds its last values."""
    frames = np.arange(max(run.sizes["frame"] for run in runs))
    held = [
        run.isel(frame=frames.clip(max=run.sizes["frame"] - 1)).assign_coords(frame=frames + 1)
        for run in runs
    ]
    return xr.concat(held, dimension, data_vars="all", join="exact", combine_attrs="drop")


def about_reference(patch: Patch, camera: Camera, size: int) -> Array:
    """The `size` x `size` pixels around the reference pixel; background where the patch does not reach."""
    first = np.rint(camera.axis_xy - (size - 1) / 2).astype(int) - patch.origin
    return padded_crop(patch.counts, first, size)


def as_run(data: xr.Dataset, steps: Iterable[Step], start: Array | float) -> Run:
    patches = good_patches(steps, data.attrs["message"])
    return Run(data.assign(position=data["moved"].cumsum("frame") + start), patches[0], patches[-1])


def good_patches(steps: Iterable[Step], reason: str) -> list[Patch]:
    patches = [step.patch for step in steps if step.patch is not None and not step.rejected]
    if not patches:
        raise AlignError(f"the run has no good frame ({reason})")
    return patches
