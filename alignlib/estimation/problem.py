"""A history as a least-squares problem in θ: its readings, their noise, their residuals and their slopes."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from alignlib.arrays import Array
from alignlib.estimation.history import History
from alignlib.estimation.unknowns import SOUND, BenchModel, Fault, Unknowns
from alignlib.terms.scales import Scales
from alignlib.terms.term import Noise

_WORTHLESS = 1e3  # a missing value has this many times an outlier's noise, so that rows stay regular
_LOST = 1e4  # the residual where the model loses the light: more pixels than any sensor has


@dataclass(frozen=True)
class Fold:
    """What the first `stops` stops said, as a few linear readings of θ with unit noise. See `folding.py`."""

    stops: int
    values: Array  # (rows,)
    slopes: Array  # (rows, leading entries of θ)
    anchor: Array  # those entries of θ, where all slopes are taken from then on
    beliefs: tuple[tuple[Array, Array], ...]  # the state and its covariance at each of those stops
    outliers: tuple[int, ...]  # those that were set aside


NO_FOLD = Fold(0, np.zeros(0), np.zeros((0, 0)), np.zeros(0), (), ())


@dataclass(frozen=True)
class Problem:
    """A history under one hypothesis about the bench. Its rows are the fold's, then each later stop's."""

    model: BenchModel
    history: History
    fault: Fault
    fold: Fold
    unknowns: Unknowns
    seen: Array  # the indices of the stops past the fold that have a reading
    used: Array  # (names,) True for the values that are fitted
    to_readings: Array  # (seen, names, size): `Unknowns.on_readings`
    noises: Sequence[Noise]

    @classmethod
    def of(
        cls,
        model: BenchModel,
        history: History,
        fault: Fault = SOUND,
        fold: Fold = NO_FOLD,
        earlier_noises: Sequence[Noise] = (),
    ) -> "Problem":
        unknowns = Unknowns(model, history, fault, fold.stops)
        seen = fold.stops + np.flatnonzero(history.seen[fold.stops :])
        values = _filled(history.readings[seen], model)
        noises = model.sensor.noises(values, history.exposures[seen], earlier_noises)
        used = np.ones(len(model.sensor.names), bool)
        return cls(model, history, fault, fold, unknowns, seen, used, unknowns.on_readings(values), noises)

    def under(self, fault: Fault) -> "Problem":
        if not (fault.axes or self.fault.axes):  # then the layout of θ stays as it is
            return replace(self, fault=fault)
        return replace(self, fault=fault, unknowns=Unknowns(self.model, self.history, fault, self.fold.stops))

    def using(self, used: Array) -> "Problem":
        """The problem with only some of each stop's values, (names,)."""
        rows = np.tile(used[self.used], len(self.seen))
        return replace(self, used=used, noises=[noise.of_readings(rows) for noise in self.noises])

    @cached_property
    def readings(self) -> Array:
        """(rows,)"""
        values = _filled(self.history.readings[self.seen], self.model)
        if self.fault.misreading:
            touched = self.seen >= self.fault.onset
            values[touched] = values[touched] * self.fault.misreading.factors + self.fault.misreading.offsets
        return np.append(self.fold.values, values[:, self.used])

    @property
    def own_rows(self) -> slice:
        """Those of the `seen` stops, which come after the fold's."""
        return slice(len(self.fold.values), None)

    def by_stop(self, matrix: Array) -> Array:
        """A view (seen, used, used) of each stop's own block of a matrix (rows, rows)."""
        own = matrix[self.own_rows, self.own_rows]
        return np.einsum("kikj->kij", own.reshape(2 * (len(self.seen), self.used.sum())))

    @property
    def outliers(self) -> tuple[int, ...]:
        """The stops that are set aside."""
        return (*self.fold.outliers, self.fault.onset) if self.fault.outlier else self.fold.outliers

    @property
    def freedom(self) -> int:
        """How many of the `readings` were really made."""
        return len(self.readings) - np.isnan(self.history.readings[self.seen][:, self.used]).sum()

    @property
    def log_magnification(self) -> float:
        """The log of the factor by which undoing a misreading has spread out all the `readings`."""
        if not self.fault.misreading:
            return 0.0
        factors = abs(self.fault.misreading.factors[self.used])
        return (self.seen >= self.fault.onset).sum() * np.log(factors).sum()

    def noise_covariance(self, scales: Scales) -> Array:
        """Of all that θ leaves out, (rows, rows)."""
        table, sigma = self.model.sensor.table, self.history.noise[self.seen]
        correlation = self.history.correlations[self.seen]
        if self.fault.outlier:
            is_spoilt = self.seen == self.fault.onset
            sigma[is_spoilt], correlation[is_spoilt] = table.outlier_noise, np.eye(len(self.used))
        is_worthless = np.isnan(self.history.readings[self.seen]) | table.is_ignored
        sigma = np.where(is_worthless, _WORTHLESS * table.outlier_noise, sigma)
        each_stop = (sigma[..., None] * correlation * sigma[:, None])[:, self.used][..., self.used]
        covariance = np.eye(len(self.readings))
        self.by_stop(covariance)[:] = each_stop
        for noise in self.noises:
            covariance[self.own_rows, self.own_rows] += scales[noise.scale] ** 2 * noise.covariance
        return covariance

    def points(self, theta: Array) -> Array:
        """The state and the flaws at each of the `seen` stops."""
        return self.unknowns.points(self.history.travel[self.seen] + self.to_states @ theta, theta)

    def anchored(self, theta: Array) -> Array:
        """Where to take the slopes: at the fold's anchor, but with any fault and later slips of this θ."""
        anchored = np.append(self.fold.anchor, theta[len(self.fold.anchor) :])
        fault = self.unknowns.blocks["fault"]
        anchored[fault] = theta[fault]
        return anchored

    def residuals(self, theta: Array, values: Array) -> Array:
        """The readings less their prediction (rows,), whose sensor's part is `values` (seen, names)."""
        of_fold = self.fold.slopes @ theta[: len(self.fold.anchor)]
        predicted = np.append(of_fold, (values + self.to_readings @ theta)[:, self.used])
        return np.nan_to_num(self.readings - predicted, nan=_LOST)

    def linearized(self, theta: Array) -> tuple[Array, Array]:
        """The residuals (rows,) at θ, and the prediction's slopes (rows, size)."""
        values, _, slopes = self.unknowns.predicted(self.points(self.anchored(theta)), self.to_states)
        if self.fold.stops:
            values = self.model.sensor.predict(self.points(theta))
        jacobian = np.zeros((len(self.readings), len(theta)))
        jacobian[: len(self.fold.values), : len(self.fold.anchor)] = self.fold.slopes
        jacobian[self.own_rows] = (slopes + self.to_readings)[:, self.used].reshape(-1, len(theta))
        return self.residuals(theta, values), jacobian

    @cached_property
    def to_states(self) -> Array:
        """`Unknowns.to_states` of the `seen` stops."""
        return self.unknowns.to_states[self.seen - self.fold.stops]


def _filled(readings: Array, model: BenchModel) -> Array:
    return np.where(np.isnan(readings), model.aligned, readings)
