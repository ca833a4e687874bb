"""Where a calibration left the bench, and which axes still frames can hold there.

One frame shows fewer combinations than most benches have axes. So only as many axes are *held* as the frame
can tell apart, and the others are never moved. Whatever a move then gets wrong shows in the next frame.
"""

import numpy as np
import scipy.linalg
import xarray as xr

from alignlib.arrays import Array
from alignlib.errors import AlignError, require_type
from alignlib.estimation.calibration import earlier_history
from alignlib.estimation.history import History
from alignlib.estimation.smoother import standard_deviations
from alignlib.optics.flaws import flaw_names
from alignlib.optics.system import System
from alignlib.result import verdict_of
from alignlib.sensors.choice import sensor_of
from alignlib.sensors.sensor import Sensor
from alignlib.verdict import Finding, Status

_ENDS_AT_HOME = Status.ALIGNED, Status.UNCERTAIN, Status.STAGES_TOO_COARSE  # others may end on a probe
_WATCHABLE = 0.1  # half ranges, 1σ in one frame: 2σ is then the default tolerance


class SetPoint:
    """The readings to keep, and a linear model about them. States are in mm and degrees."""

    def __init__(self, system: System, calibration: xr.Dataset) -> None:
        """`calibration` is the dataset that `align` returned."""
        require_type("calibration", calibration, xr.Dataset, "alignlib.align, or load_run(folder).replay")
        sensor = sensor_of(system)
        last = earlier_history(sensor, calibration)[-1:]
        verdict = verdict_of(calibration)
        if verdict.cause not in _ENDS_AT_HOME:
            raise AlignError(
                f"the calibration ended as {verdict.status!r}; align the bench before holding it"
            )
        # A laser's place can be held even if nobody knows where it ought to be.
        used = np.isfinite(last.readings[0]) & ~sensor_of(sensor.best_case).table.is_ignored
        if not used.any():
            raise AlignError("the calibration's last frame was not usable; align the bench again")
        slopes, noise = _slopes(sensor, calibration)[used], _noise(sensor, calibration, last)[used][:, used]
        held = _held_axes(slopes * system.half_ranges, noise, sensor.table.is_place[used])
        if not len(held):
            raise AlignError("a still frame shows no axis of this system well enough to hold it; use align")

        self.system, self.held = system, held  # the indices of the axes that may move
        self.values, self.used = last.readings[0], used  # (names,) the last reading, and which values count
        # (names,) The 1σ of that reading in one capture, which tells how bright it was.
        self.capture_noise = last.noise[0] * last.exposures**0.5
        self.noise = noise  # (used, used) the covariance of one frame's values
        self.slopes = slopes[:, held]  # (used, held)
        weighted = np.linalg.solve(noise, self.slopes)
        self.covariance = np.linalg.inv(self.slopes.T @ weighted)  # of the offset (held,) that a frame gives
        self._least_squares = self.covariance @ weighted.T
        # (combinations, axes) A half range of each other axis, and what of the held ones then hides it.
        self.unwatched = np.delete(np.diag(system.half_ranges), held, axis=0)
        self.unwatched[:, held] -= self.unwatched @ slopes.T @ self._least_squares.T

    @property
    def scope(self) -> list[Finding]:
        """What is held, and what is not."""
        axes = self.system.axes
        if not len(self.unwatched):
            return [Finding("all watched")]
        scope = Finding(
            "unwatched", held=np.take(axes, self.held).tolist(), unwatched=np.delete(axes, self.held).tolist()
        )
        mixed = [each for each in self.system.named(self.unwatched) if len(each) > 1]
        return [scope, Finding("look alike", unseen=mixed)] if mixed else [scope]

    def offset(self, values: Array) -> tuple[Array, Array]:
        """The offset (held,) that best explains `values` (names,), and the residuals (used,) it leaves."""
        change = (values - self.values)[self.used]
        offset = self._least_squares @ change
        return offset, change - self.slopes @ offset


def _slopes(sensor: Sensor, calibration: xr.Dataset) -> Array:
    """(names, axes) at alignment, with the flaws that the calibration found.

    The pivots are left out. Through a corner pivot a tilt changes the focus, and so it would seem watchable,
    although any other tilt or a change of temperature does the same.
    """
    found = calibration["flaw_estimate"].to_series()
    flaws = [0.0 if ".pivot" in name else found.get(name, 0.0) for name in flaw_names(sensor.system)]
    axes = np.arange(len(sensor.system.axes))
    return np.nan_to_num(sensor.with_slopes(np.append(0.0 * axes, flaws)[None], axes)[1][0])


def _noise(sensor: Sensor, calibration: xr.Dataset, last: History) -> Array:
    """The covariance (names, names) of the `last` stop's reading, with the scales that the run learnt."""
    scales, sigma = calibration["scale"].to_series(), last.noise[0]
    covariance = sigma[:, None] * last.correlations[0] * sigma
    for noise in sensor.noises(np.nan_to_num(last.readings), last.exposures, ()):
        covariance += scales.get(noise.scale.name, noise.scale.typical) ** 2 * noise.covariance
    return covariance


def _held_axes(slopes: Array, noise: Array, places: Array) -> Array:
    """The indices of the axes to hold, from slopes (used, axes) for a half range of each.

    An axis is held if one frame tells it from every other. Further axes are then chosen by pivoted QR, as
    many as it takes to keep the light in its `places` (used,). A faint change of shape that several axes
    could have made is not acted on, since the wrong choice would kick an aligned element.
    """
    held = np.flatnonzero(_sigma(slopes, noise) < _WATCHABLE).tolist()
    slopes, noise = slopes[places], noise[places][:, places]
    span = scipy.linalg.orth(slopes[:, held]) if held and places.any() else slopes[:, :0]
    beyond = slopes - span @ span.T @ slopes  # what the axes held so far cannot do to the places
    steering: list[int] = []
    for axis in scipy.linalg.qr(beyond, mode="r", pivoting=True)[1] if places.any() else ():
        if _sigma(beyond[:, [*steering, axis]], noise).max() > _WATCHABLE:
            break
        steering.append(axis)
    return np.sort(np.array(held + steering, int))


def _sigma(slopes: Array, noise: Array) -> Array:
    """The 1σ of each axis after one frame, in half ranges, from a prior of one half range."""
    information = slopes.T @ np.linalg.solve(noise, slopes) + np.eye(slopes.shape[1])
    return standard_deviations(np.linalg.inv(information))
