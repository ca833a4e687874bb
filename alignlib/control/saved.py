"""The self-calibrating method's posterior, for steps that someone else has chosen."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from alignlib.arrays import seeded
from alignlib.control.controller import strategy_of
from alignlib.control.loop import stop_rule
from alignlib.method import Step
from alignlib.optics.system import System
from alignlib.result import as_dataset
from alignlib.terms.scales import START
from alignlib.verdict import Remark


def estimate_from(
    system: System, steps: Sequence[Step], origin: ArrayLike = 0.0, remarks: Sequence[Remark] = ()
) -> xr.Dataset:
    """Only each step's moves, patches and rejection are used. `remarks` go into the verdict.

    The first move counts from where alignment is most likely, at the stages' readings `origin` (axes,).
    """
    strategy, travel = strategy_of(system), np.cumsum([step.moved for step in steps], axis=0)
    readings, vague = travel + origin, START.typical * system.half_ranges
    verdict, found = strategy.assess(system, steps, readings, seeded(0, "method"))
    verdict = (stop_rule(steps, system) or verdict).plus(*remarks, *strategy.caveats(system))
    for name in {"correction", "correction_sigma", "next_reading"} - found.keys():
        found[name] = "axis", np.nan * vague
    found["reading"] = ("frame", "axis"), readings
    steps = [
        replace(step, measurement=measured, estimate=place, sigma=vague)
        for step, measured, place in zip(steps, found["measurement"].values, travel, strict=True)
    ]
    run = as_dataset(system, steps, found["quantity"].values.tolist(), found, verdict, travel[-1])
    return run.assign_attrs(method="estimate", seed=0)
