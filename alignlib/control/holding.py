"""The policy that keeps an aligned bench where it is: it never probes, and moves only outside a deadband."""

from collections import deque

import numpy as np
import xarray as xr

from alignlib.arrays import Array
from alignlib.estimation.drift_filter import DriftFilter
from alignlib.estimation.set_point import SetPoint
from alignlib.estimation.smoother import standard_deviations
from alignlib.estimation.stopping import CONFIDENCE
from alignlib.estimation.tolerance import chance_aligned
from alignlib.method import Patches
from alignlib.sensors.choice import sensor_of
from alignlib.sensors.sensor import Artifact, read_stop
from alignlib.verdict import Finding, Remark, Status, Verdict

UNLIKE_MODEL, CHANGED, TOO_FAR, OUTLIER = "unlike the model", "changed shape", "too far", "unlike the others"
FAINT = "faint"

_DEADBAND = 1.5  # in move noises. A sound correction then lands inside it 87% of the time
_SURE = 2.0  # σ by which an offset must exceed its own error, and the set point's, to be corrected
_NOISY = 5.0  # σ that noise alone does not reach in any of a frame's values
_CHANGED = 0.5  # of the residual that spoils a frame. If the mean one is larger, an alignment is due
_MEMORY = 50  # frames in that mean, and between two reviews of the unwatched axes
_MISSES = 4  # corrections in a row that fail, after which a stage is blamed
_FAILED = 0.25  # a correction fails if it achieves less than this share, as in the alignment loop
_BEYOND_SLACK = 3.0  # a stage is blamed only after this many times the usual backlash and the deadband
_FAR = 3.0  # deadbands, which is 6σ of a frame or more. Noise and a few frames' drift stay within this
_DIM = 0.6  # of the beam's brightness. As in sensing/locate.py, a dimmer spot is not taken for the beam
_BRIGHTER = 1.02  # than any recent frame. A knock alone changes the height by about 1%, through the fringes
_RECENT = 9  # usable frames whose median brightness is the beam's, so that a flash or a dip does not count
_NOISIER = 1.5  # than the calibration. Shot noise grows so much when a little over half of the light is lost


class Holding:
    """Call `observe` and `decide` for each frame, and `moved` after each move. Arrays are (axes,).

    `limits` (2, axes) bounds the drives' positions. `max_step` and `resolution` are the largest move and the
    least. All are in mm and degrees.
    """

    def __init__(
        self, set_point: SetPoint, calibration: xr.Dataset, limits: Array, max_step: Array, resolution: Array
    ) -> None:
        system, held = set_point.system, set_point.held
        self.set_point, self._system, self._held = set_point, system, held
        self._sensor, self._filter = sensor_of(system), DriftFilter(set_point, calibration)
        self._limits, self._max_step = limits[:, held], max_step[held]
        self._half_ranges = system.half_ranges[held]
        self._frame_sigma = standard_deviations(set_point.covariance)
        self._deadband = np.max(
            [_DEADBAND * self._filter.slip, _SURE * self._frame_sigma, resolution[held]], axis=0
        )
        self.is_at_set_point = False  # whether the last frame showed the beam there
        self.due: Remark = ""  # why a full alignment is due, once it is
        self.corrected = np.zeros(len(system.axes))  # the travel of the stages so far
        self._artifacts: dict[int, Artifact | None] = {}
        self._previous: Patches = ()
        self._brightness: deque[Array] = deque(maxlen=_RECENT)  # each (cameras,)
        self._unused = _RECENT  # frames since the last usable one; many, if there has been none
        self._mean_residual = np.zeros(set_point.used.sum())
        self._last_residuals = np.zeros(set_point.used.sum())  # of the last usable frame
        self._has_dimmed = False  # whether the last spot that was measured was dim, but in the beam's place
        self._is_joined = False  # whether a stray lay on the beam in the last frame that showed it
        self._frames = self._in_a_row = 0  # usable ones: in all, and since the last move or bad frame
        self._misses = np.zeros(len(held), int)  # corrections in a row that failed
        self._in_vain = np.zeros(len(held))  # their sum
        self._attempt: tuple[Array, Array] | None = None  # the offset before a move, and the move
        self._fault: Verdict | None = None
        self._way_back = np.zeros(len(held))  # the travel to make before ending with that fault

    def by_axis(self, name: str) -> Array:
        """The "deadband", or the filter's "offset", "sigma" or "drift". NaN for an axis that is not held."""
        values = np.full(len(self._system.axes), np.nan)
        values[self._held] = self._deadband if name == "deadband" else getattr(self._filter, name)
        return values

    def observe(self, patches: Patches, rejected: str, seconds: float, exposures_s: Array) -> str:
        """Take in what `look` gave, `seconds` after the frame before. Returns why it was not used, or "".

        `exposures_s` (cameras,) has the exposure times, with 1 for any that is not known.
        """
        if self._previous:
            self._filter.wait(seconds)
        self.is_at_set_point = False
        rejected = rejected or self._screened(patches) or self._measured(patches, exposures_s)
        self._previous = patches
        self._unused = self._unused + 1 if rejected else 0
        self._in_a_row = 0 if rejected else self._in_a_row + 1
        if not rejected:
            self._check_stages()
            if self._frames % _MEMORY == 0:
                self.review()
            self._frames += 1
        return rejected

    def decide(self, position: Array) -> Array | Verdict:
        """The next move from the drives' `position`, which is mostly zeros; or why the hold must end."""
        move, offset = np.zeros(len(position)), self._filter.offset
        if self._fault:
            move[self._held] = np.clip(self._way_back, -self._max_step, self._max_step)
            self._way_back -= move[self._held]
            return move if move.any() else self._fault
        is_out = abs(offset) > np.maximum(self._deadband, _SURE * self._filter.sigma)
        if self._in_a_row < 2 or not is_out.any():  # one frame may have caught a shutter half open
            return move
        wanted = self._filter.move_for(-offset * is_out)
        wanted /= max(1.0, (abs(wanted) / self._max_step).max())
        target = position[self._held] + wanted
        is_past = is_out & (target.clip(*self._limits) != target)
        if is_past.any():
            return Status.TRAVEL_LIMIT.because("correction past limit", axes=self._names(is_past))
        move[self._held] = wanted
        return move

    def moved(self, move: Array, moved: Array) -> None:
        """Take in a `move` as it was commanded, and as the bench read it back."""
        asked = move[self._held]
        self._attempt = self._filter.offset, asked
        self.corrected[self._held] += self._filter.move(moved[self._held] * (asked != 0))
        self._in_a_row = 0

    def review(self) -> None:
        """Say in `due` if the frames have changed, or if the unwatched axes may be out of tolerance.

        Those axes are assumed to have drifted as far as the held ones, in shares of their half ranges.
        """
        if self.due:
            return
        unwatched = self.set_point.unwatched
        if (abs(self._mean_residual) > _CHANGED).any():
            self.due = Finding("frames changed")
        elif len(unwatched) and self._frames:
            drifted = (self._filter.offset - self.corrected[self._held]) / self._half_ranges
            covariance = np.mean(drifted**2) * unwatched.T @ unwatched
            if chance_aligned(self._system, 0 * self.corrected, covariance) < CONFIDENCE:
                self.due = Finding("unwatched drift")

    def _screened(self, patches: Patches) -> str:
        """A live camera's noise never repeats, so a frame that does is frozen, with or without a move."""
        if not all(patches):
            return "blank"
        pairs = zip(patches, self._previous, strict=False)
        return "repeated" if any(a and b and np.array_equal(a.counts, b.counts) for a, b in pairs) else ""

    def _measured(self, patches: Patches, exposures_s: Array) -> str:
        by_camera, artifacts = read_stop(self._sensor, patches, self._artifacts)
        readings, lights = by_camera.values(), [patch.light for patch in patches if patch]
        brightness = [light.max() - np.median(light[::4, ::4]) for light in lights] / exposures_s
        offset, residuals = self.set_point.offset(np.concatenate([each.values for each in readings]))
        used, noise = self.set_point.used, np.concatenate([each.noise for each in readings])
        is_dim = self._is_dim(brightness, noise)
        self._has_dimmed = is_dim and self._is_in_beams_place(offset)
        if is_dim and not self._has_dimmed:
            return FAINT
        if any(each.objection for each in readings) or not np.isfinite(residuals).all():
            return UNLIKE_MODEL
        if (abs(offset) > self._half_ranges).any():  # the slopes may not hold out there
            return TOO_FAR
        sigma = np.maximum(noise[used], standard_deviations(self.set_point.noise))
        shares = residuals / np.hypot(self._sensor.table.outlier_noise[used], _NOISY * sigma)
        self._is_joined = self._has_been_joined(offset, brightness, residuals, sigma)
        if self._is_joined or (abs(shares) > 1).any():  # what clips the beam also shifts its center
            return CHANGED
        self._artifacts = artifacts
        self._mean_residual += (shares - self._mean_residual) / _MEMORY
        is_used, offset_sigma = self._filter.observe(offset), self._frame_sigma
        if is_used:
            self._brightness.append(brightness)
            self._last_residuals = residuals
            offset, offset_sigma = self._filter.offset, self._filter.sigma
        is_out = abs(offset) > self._deadband + _SURE * offset_sigma
        # The spot may also go where no held axis could have sent it.
        room = abs(self.set_point.slopes) @ self._deadband + _NOISY * sigma
        is_astray = self._sensor.table.is_place[used] & (abs(residuals) > room)
        self.is_at_set_point = not (is_out.any() or is_astray.any())
        return "" if is_used else OUTLIER

    def _is_dim(self, brightness: Array, noise: Array) -> bool:
        """Whether a camera has much less light than the beam gave it of late, or in the calibration."""
        if self._brightness:
            return (brightness < _DIM * np.median(self._brightness, axis=0)).any()
        is_noisier, owners = noise > _NOISIER * self.set_point.capture_noise, self._sensor.owners
        return any(is_noisier[owners == camera].all() for camera in range(len(brightness)))

    def _is_in_beams_place(self, offset: Array) -> bool:
        """A laser that dims stays where it is, whereas a stray that a blocked beam leaves is elsewhere.

        The filter allows for a fast drift, but after a long wait it would expect the beam anywhere.
        """
        reach = _FAR * self._deadband if self._has_dimmed else self._deadband  # dim frames are noisier
        is_near = (abs(offset - self._filter.offset) <= reach).all()
        return is_near or (self._unused < _RECENT and self._filter.expects(offset))

    def _has_been_joined(self, offset: Array, brightness: Array, residuals: Array, sigma: Array) -> bool:
        """A stray that falls on the beam makes its center jump as a knock does, but adds light and shape."""
        if not self._brightness or (self._filter.expects(offset) and not self._is_joined):
            return False
        is_brighter = (brightness > _BRIGHTER * np.max(self._brightness, axis=0)).any()
        return bool(is_brighter and (abs(residuals - self._last_residuals) > _NOISY * sigma).any())

    def _check_stages(self) -> None:
        """Judge the last correction. Without this, a stuck stage would be driven to its limit."""
        if self._attempt is None or self._fault:
            return
        (before, asked), self._attempt = self._attempt, None
        is_asked = asked != 0
        expected = np.sign(asked) * np.minimum(abs(asked), abs(before))  # the rest was for the slack
        achieved = (self._filter.offset - before) / np.where(is_asked, expected, 1)
        self._misses = np.where(is_asked, (self._misses + 1) * (achieved < _FAILED), self._misses)
        self._in_vain = (self._in_vain + asked) * (self._misses > 0)
        reach = _BEYOND_SLACK * (self._filter.usual_backlash + self._deadband)
        is_faulty = is_asked & (self._misses >= _MISSES) & (abs(self._in_vain) > reach)
        if is_faulty.any():
            is_reversed = (achieved[is_faulty] < _FAILED - 1).all()
            status = Status.REVERSED_AXIS if is_reversed else Status.STUCK_AXIS
            self._fault = status.because("corrections failed", axes=self._names(is_faulty), count=_MISSES)
            # A spot so far off may be a stray, and the beam itself sent away. One that has only drifted out
            # is left: its stage may have stalled in one direction, and would really move in the other.
            if (abs(self._filter.offset) > _FAR * self._deadband).any():
                self._way_back = -self._in_vain

    def _names(self, is_chosen: Array) -> list[str]:
        return [self._system.axes[axis] for axis in self._held[is_chosen]]
