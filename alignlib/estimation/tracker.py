"""Keeps a run's history and its posterior up to date, from a calibration for as long as that fits."""

from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from alignlib.arrays import Array
from alignlib.estimation.calibration import as_variables, earlier_history
from alignlib.estimation.estimator import update
from alignlib.estimation.findings import found_variables
from alignlib.estimation.history import History
from alignlib.estimation.observability import visibility
from alignlib.estimation.posterior import Posterior
from alignlib.estimation.unknowns import BenchModel
from alignlib.method import Belief, Patches
from alignlib.optics.job import with_default_tolerance
from alignlib.sensors.sensor import Artifact, read_stop
from alignlib.terms.scales import START, Scales
from alignlib.verdict import Finding, Remark

_STALE = 10.0  # χ² for each value of a new frame. It then misses the calibration by about 3σ in every one


class Tracker:
    """`scales` are those to start from. `calibration` is an earlier run."""

    def __init__(
        self, model: BenchModel, scales: Scales, seeks_faults: bool = True, calibration: Any = None
    ) -> None:
        self.model, self._scales, self.seeks_faults = model, scales, seeks_faults
        self._own = self._earlier = History.empty(len(model.system.axes), len(model.sensor.names))
        self._scatters: list[Array] = []  # one for each stop with several exposures
        self._calibration = "none"
        self.objections: list[Remark] = []  # for each stop: how its frame is unlike the model's, if it is
        self._artifacts: dict[int, Artifact | None] = {}  # by camera, from its first usable frame
        self.remarks: list[Remark] = []  # each once
        self._before: Posterior | None = None
        self.posterior: Posterior | None = None  # once this run has seen the spot
        if calibration is not None:
            self._calibration, self._earlier = "used", earlier_history(model.sensor, calibration)
            self._before = self._from_scratch(self._earlier)

    @property
    def unused(self) -> Array:
        """(stops,) why each of this run's frames was set aside, or "". Rejected frames never get here."""
        outliers = self.posterior.outliers[-len(self._own) :] if self.posterior else False
        reasons = np.where(outliers, "unlike the others", "")
        return np.where([bool(each) for each in self.objections], "unlike the model", reasons)

    def add(self, moved: Array, patches: Patches) -> Belief:
        """Take in a move and its patches. The measurement (names,) is NaN for a camera with no patch."""
        reading, noise, correlation = self._measured(patches)
        exposures = min((patch.exposures for patch in patches if patch), default=1)
        self._own = self._own.then(moved, reading, noise, not len(self._own), exposures, correlation)
        if not self._own.seen.any():
            return Belief(reading, self._own.travel[-1], START.typical * self.model.system.half_ranges)
        posterior = update(self.model, self._history(), self._scales, self._before, self.seeks_faults)
        is_surprising = self._own.seen[-1] and posterior.innovation_chi2 > _STALE * np.isfinite(reading).sum()
        fault = posterior.fault
        has_new_fault = posterior.fit.is_consistent and fault.is_lasting and fault.onset > len(self._earlier)
        if self._calibration == "used" and is_surprising and not has_new_fault:
            self._calibration, self._earlier = "stale", self._earlier[:0]
            posterior = self._from_scratch(self._history())
            self.remarks.append(Finding("stale calibration"))
        self._before = self.posterior = posterior
        return Belief(reading, posterior.state()[0], posterior.sigma())

    def findings(self) -> xr.Dataset:
        system = self.model.system
        found = xr.Dataset(
            {
                "invisible": (("combination", "axis"), visibility(system).invisible),
                "tolerance": ("axis", with_default_tolerance(system).axis_tolerances),
                "unused": ("frame", self.unused),
            },
            attrs={"calibration": self._calibration},
        )
        if self._scatters:
            found["frame_noise"] = "quantity", self._frame_noise()
        if self.posterior is None:
            return found
        sound = self._history()  # a copy
        sound.readings[self.posterior.outliers] = np.nan
        return found.merge(found_variables(self.posterior)).assign(as_variables(self.model.sensor, sound))

    def _measured(self, patches: Patches) -> tuple[Array, Array, Array]:
        """The values, their noise and its correlation. An objection on one camera spoils the whole stop."""
        sensor, count = self.model.sensor, len(self.model.sensor.names)
        values, noise, correlation = np.full(count, np.nan), np.zeros(count), np.eye(count)
        readings, artifacts = read_stop(sensor, patches, self._artifacts)
        self._artifacts |= {
            camera: artifacts[camera] for camera, each in readings.items() if not each.objection
        }
        self.objections.append(next((each.objection for each in readings.values() if each.objection), ""))
        if self.objections[-1]:
            return values, noise, correlation
        for camera, reading in readings.items():
            own, artifact = sensor.owners == camera, artifacts[camera]
            values[own], noise[own] = reading.values, reading.noise
            if reading.correlation is not None:
                correlation[np.ix_(own, own)] = reading.correlation
            for remark in artifact.remark if artifact else "", reading.remark:
                if remark and remark not in self.remarks:
                    self.remarks.append(remark)
        scatters = [patch.scatter for patch in patches if patch and patch.scatter is not None]
        if len(scatters) == len(patches):  # another method's scatter may be of a spot's moments alone
            padded = [
                np.append(each, np.zeros(count))[: len(part.names)]
                for each, part in zip(scatters, sensor.parts, strict=True)
            ]
            self._scatters.append(np.nan_to_num(np.concatenate(padded)))
        return values, noise, correlation

    def _frame_noise(self) -> Array:
        """The 1σ of each value in one capture, pooled over the stops."""
        return np.sqrt(np.mean(self._scatters, axis=0))

    def _history(self) -> History:
        own = self._own
        if self._scatters:
            own = replace(
                own, noise=np.maximum(own.noise, self._frame_noise() / own.exposures[:, None] ** 0.5)
            )
        return self._earlier + own

    def _from_scratch(self, history: History) -> Posterior:
        """The scales settle over several passes, as they would over a run's frames."""
        posterior = update(self.model, history, self._scales, seeks_faults=False)
        for _ in range(2):
            posterior = update(self.model, history, self._scales, posterior, self.seeks_faults)
        return posterior
