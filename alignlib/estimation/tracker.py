"""Keeps a run's history and its solution up to date, from a calibration for as long as that fits."""

from dataclasses import astuple, replace
from typing import Any

import numpy as np
import xarray as xr

from alignlib.arrays import Array
from alignlib.estimation.calibration import as_variables, earlier_history
from alignlib.estimation.estimator import Solution, solve
from alignlib.estimation.findings import found_variables
from alignlib.estimation.history import History
from alignlib.estimation.observability import visibility
from alignlib.estimation.scales import TYPICAL, Scales
from alignlib.method import Belief, Patches
from alignlib.optics.job import with_default_tolerance
from alignlib.optics.system import System
from alignlib.sensing.moments import NAMES, measure_moments

_STALE = 10 * len(NAMES)  # χ² of one spot


class Tracker:
    """`scales` are those to start from. A tracker that is not `wary` suspects no fault."""

    def __init__(self, system: System, scales: Scales, wary: bool, calibration: Any) -> None:
        self._system, self._scales, self._wary = system, scales, wary
        self._own = self._earlier = History.empty(len(system.axes), len(system.cameras))
        self._scatters: list[Array] = []  # one for each stop with several exposures
        self._calibration = "none"
        self._before: Solution | None = None
        self.solution: Solution | None = None  # once this run has seen the spot
        if calibration is not None:
            self._calibration, self._earlier = "used", earlier_history(system, calibration)
            self._before = self._from_scratch(self._earlier)

    @property
    def is_calibrated(self) -> bool:
        return self._calibration == "used"

    @property
    def remark(self) -> str:
        stale = "The calibration no longer fits the bench, so this run made its own."
        return stale * (self._calibration == "stale")

    def add(self, moved: Array, patches: Patches) -> Belief:
        """Take in a move and its patches. The measurement (cameras x NAMES,) is NaN for no patch."""
        found = np.full((2, len(patches), len(NAMES)), [[[np.nan]], [[0.0]]])
        for index, (view, patch) in enumerate(zip(self._system.views, patches, strict=True)):
            if patch is not None:
                found[:, index] = astuple(measure_moments(view, patch))
        scatters = [patch.scatter for patch in patches if patch and patch.scatter is not None]
        if len(scatters) == len(patches):
            self._scatters.append(np.concatenate(scatters))
        reading, noise = found.reshape(2, -1)
        exposures = min((patch.exposures for patch in patches if patch), default=1)
        self._own = self._own.then(moved, reading, noise, not len(self._own), exposures)
        if not self._own.seen.any():
            return Belief(reading, self._own.moves.sum(axis=0), TYPICAL["start"] * self._system.half_ranges)
        solution = solve(self._system, self._history(), self._scales, self._before, self._wary)
        is_news = any(patches) and solution.news > _STALE * len(patches)
        has_fault = solution.fits and solution.fault.onset > len(self._earlier) and not solution.fault.outlier
        if self.is_calibrated and is_news and not has_fault:
            self._calibration, self._earlier = "stale", self._earlier[:0]
            solution = self._from_scratch(self._history())
        self._before = self.solution = solution
        state, covariance = solution.state()
        return Belief(reading, state, np.sqrt(np.diag(covariance)))

    def findings(self) -> xr.Dataset:
        system = self._system
        found = xr.Dataset(
            {
                "invisible": (("combination", "axis"), visibility(system).invisible),
                "tolerance": ("axis", with_default_tolerance(system).axis_tolerances),
            },
            attrs={"calibration": self._calibration},
        )
        if self._scatters:
            found["frame_noise"] = "quantity", self._frame_noise()
        if self.solution is None:
            return found
        history = self._history()
        sound = replace(history, readings=np.where(self.solution.outliers[:, None], np.nan, history.readings))
        return found.merge(found_variables(system, self.solution)).assign(as_variables(system, sound))

    def _frame_noise(self) -> Array:
        """The 1σ of each moment in one capture, pooled over the stops."""
        return np.sqrt(np.mean(self._scatters, axis=0))

    def _history(self) -> History:
        own = self._own
        if self._scatters:
            own = replace(
                own, noise=np.maximum(own.noise, self._frame_noise() / own.exposures[:, None] ** 0.5)
            )
        return self._earlier + own

    def _from_scratch(self, history: History) -> Solution:
        """The scales settle over several passes, as they would over a run's frames."""
        solution = solve(self._system, history, self._scales, wary=False)
        for _ in range(2):
            solution = solve(self._system, history, self._scales, solution, self._wary)
        return solution
