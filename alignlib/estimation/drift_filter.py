"""A linear Kalman filter for the held axes, whose drift is a random walk in time.

Its state is each axis's offset from the set point, and then each axis's backlash. It learns two noises from
its innovations, after Mehra (1970): the drift's rate from their correlation between one frame and the next,
and the frames' noise from their size. Size alone would take a shaking table for drift, and chase it.
"""

import numpy as np
import xarray as xr
from scipy.special import chdtri, ndtri

from alignlib.arrays import Array
from alignlib.estimation.set_point import SetPoint
from alignlib.estimation.smoother import standard_deviations
from alignlib.terms.scales import BACKLASH, SLIP
from alignlib.terms.stages import typical_backlash

_FALSE_ALARMS = 1e-4  # the share of sound frames that are set aside as outliers
_LEARNING = 0.05  # the step in the log of a variance, which therefore follows some tens of frames
_CLIP = 3.0  # σ at which an innovation is cut off for learning, so that one knock teaches little
_FIRST_DRIFT = 0.1  # of a frame's variance, in each frame. The first gain is then about a quarter
_DRIFT_RANGE = 1e-3, 1e4  # likewise. At the least the filter averages 30 frames, and at the most none
_LEAST_NOISE = 0.01  # of the calibration's variance, which includes fringes that a still spot does not feel
_SAME_WAY = np.cos(np.radians(30))  # of two jumps. Noise in four modes points so alike in 3% of pairs
_BACKLASH_CHANGE = 0.03  # share at each move: a screw's backlash differs along its travel

# Equally likely cases: quantiles of the backlash in σ, each with three places in it where the drive began.
_QUANTILES = np.repeat(ndtri((np.arange(15) + 0.5) / 15), 3)[:, None]
_STARTS = np.tile([-0.5, 0.0, 0.5], 15)[:, None]
_RUNS = 8  # a drive forgets all that came before it crossed the backlash, which few runs fail to do
_CAUTION = 0.16  # a quantile 1σ low: to fall short costs another move, but to overshoot disturbs the beam


class DriftFilter:
    """Arrays are (held,), in mm and degrees, unless stated."""

    def __init__(self, set_point: SetPoint, calibration: xr.Dataset) -> None:
        system, held, scales = set_point.system, set_point.held, calibration["scale"].to_series()
        self._count = count = len(held)
        self.slip = scales[SLIP.name] * system.move_noise[held]
        self._gain, self._gain_sigma = (calibration[name].values[held] for name in ("gain", "gain_sigma"))
        self.usual_backlash = scales[BACKLASH.name] * typical_backlash(system)[held]
        self._slack = Slack(count)
        self._unknown = system.half_ranges[held] ** 2  # the variance of an offset that no frame has shown
        self._mean = np.append(np.zeros(count), calibration["backlash"].values[held].clip(0))
        self._covariance = np.diag(np.append(self._unknown, self.usual_backlash**2))

        # The modes are the combinations whose errors in a frame are independent, scaled to unit variance.
        variances, directions = np.linalg.eigh(set_point.covariance / np.outer(self.slip, self.slip))
        self._from_modes = self.slip[:, None] * directions * np.sqrt(variances)
        self._to_modes = np.linalg.inv(self._from_modes)
        self._noise = np.ones(count)  # each mode's variance in a frame
        self._rate = np.zeros(count)  # what drift adds to each mode's variance in a second
        self._seconds = 0.0  # between the last two frames
        self._innovation: Array | None = None  # of the last frame in σ, unless a move has come since
        self._jump: Array | None = None  # the direction of the last innovation in modes, if it was unexpected
        self._gate = chdtri(count, _FALSE_ALARMS)

    @property
    def offset(self) -> Array:
        return self._mean[: self._count].copy()

    @property
    def sigma(self) -> Array:
        return standard_deviations(self._of_offset)

    @property
    def drift(self) -> Array:
        """The 1σ of the random walk after one second."""
        return np.sqrt(self._from_modes**2 @ self._rate)

    def move_for(self, travel: Array) -> Array:
        """The move to command, so that the stages make this `travel`."""
        return travel / self._gain + self._slack.allowance(np.sign(travel), *self._backlash)

    def wait(self, seconds: float) -> None:
        """Predict the next frame, which comes this long after the last."""
        if not self._seconds:
            self._rate = _FIRST_DRIFT * self._noise / seconds
        self._seconds = seconds
        self._of_offset[:] += self._from_modes * self._rate * seconds @ self._from_modes.T

    def move(self, move: Array) -> Array:
        """Take in a move of the drives, and return the travel that it is expected to give."""
        backlash, sigma = self._backlash
        lost, slope, variance = self._slack.loss(move, backlash, sigma)
        self._slack.add(move)
        travel, transition = self._gain * (move - lost), np.eye(2 * self._count)
        transition[: self._count, self._count :] = np.diag(-self._gain * slope)
        self._mean[: self._count] += travel
        added = np.append(
            variance + (self._gain_sigma * travel) ** 2 + self.slip**2, (_BACKLASH_CHANGE * backlash) ** 2
        )
        self._covariance = transition @ self._covariance @ transition.T
        self._covariance += np.diag(added * np.tile(move != 0, 2))
        self._innovation = None
        return travel

    def expects(self, offset: Array) -> bool:
        """Whether drift and noise can explain the offset that a frame shows."""
        innovation = self._to_modes @ (offset - self.offset)
        return innovation @ np.linalg.solve(self._spread, innovation) <= self._gate

    def observe(self, offset: Array) -> bool:
        """Take in the offset that a frame shows. False if it is set aside, until the next one confirms it."""
        slopes = np.hstack([self._to_modes, 0 * self._to_modes])
        innovation, is_expected = self._to_modes @ (offset - self.offset), self.expects(offset)
        noise = np.diag(self._noise)
        self._learn(innovation / standard_deviations(self._spread))
        earlier, self._jump = self._jump, None
        if not is_expected:
            self._jump = innovation / np.linalg.norm(innovation)
            if earlier is None or self._jump @ earlier < _SAME_WAY:
                return False
            self._of_offset[:] += np.diag(self._unknown)  # the bench was knocked, or is being pushed along
        spread = slopes @ self._covariance @ slopes.T + noise
        gain = np.linalg.solve(spread, slopes @ self._covariance).T
        kept = np.eye(2 * self._count) - gain @ slopes
        self._mean = self._mean + gain @ innovation
        self._covariance = kept @ self._covariance @ kept.T + gain @ noise @ gain.T  # Joseph's form
        return True

    @property
    def _backlash(self) -> tuple[Array, Array]:
        return self._mean[self._count :], standard_deviations(self._covariance)[self._count :]

    @property
    def _spread(self) -> Array:
        """The covariance of the next innovation, in modes."""
        return self._to_modes @ self._of_offset @ self._to_modes.T + np.diag(self._noise)

    @property
    def _of_offset(self) -> Array:
        """A view of the offset's part of the covariance."""
        return self._covariance[: self._count, : self._count]

    def _learn(self, innovation: Array) -> None:
        """A step of stochastic approximation toward innovations (modes,) that are white, with variance 1."""
        earlier, latest = self._innovation, innovation.clip(-_CLIP, _CLIP)
        self._innovation = latest
        if earlier is None:
            return
        excess = (latest - earlier) ** 2 / 2 - 1  # a difference, so that a steady lag is not taken for noise
        self._noise = np.maximum(self._noise * np.exp(_LEARNING / 2 * excess), _LEAST_NOISE)
        least, most = np.outer(_DRIFT_RANGE, self._noise / self._seconds)
        self._rate = np.clip(self._rate * np.exp(_LEARNING * latest * earlier), least, most)


class Slack:
    """How far a drive must turn before its stage follows, when the backlash is only roughly known.

    It remembers the latest runs of each drive. A run is its travel between two reversals.
    Every array is (axes,), in one unit. `backlash` and `sigma` are the present estimate and its 1σ.
    """

    def __init__(self, axes: int) -> None:
        self._runs = np.zeros((_RUNS, axes))

    def add(self, move: Array) -> None:
        turns = move * self._runs[-1] < 0
        self._runs[:, turns] = np.vstack([self._runs[1:], 0 * move])[:, turns]
        self._runs[-1] += move

    def allowance(self, direction: Array, backlash: Array, sigma: Array) -> Array:
        """What to add to a move in this `direction`, of ±1 or 0, to take up the slack."""
        return direction * np.quantile(self._ahead(direction, backlash, sigma), _CAUTION, axis=0)

    def loss(self, move: Array, backlash: Array, sigma: Array) -> tuple[Array, Array, Array]:
        """The part of `move` that the slack takes, by statistical linearization.

        Returns its mean, its slope along the backlash, and the variance that this slope leaves.
        """
        lost = np.sign(move) * np.minimum(self._ahead(np.sign(move), backlash, sigma), abs(move))
        per_sigma = (_QUANTILES * lost).mean(axis=0) / (_QUANTILES**2).mean()
        return lost.mean(axis=0), per_sigma / sigma, (lost - _QUANTILES * per_sigma).var(axis=0)

    def _ahead(self, direction: Array, backlash: Array, sigma: Array) -> Array:
        """(cases, axes) the free travel that is left in a `direction`."""
        width = (backlash + sigma * _QUANTILES).clip(0)
        place = _STARTS * width
        for run in self._runs:
            place = np.clip(place + run, -width / 2, width / 2)
        return width / 2 - direction * place
