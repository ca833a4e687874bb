"""The two methods of a bench with no prescription: taking frames to learn from, and finding the way back."""

from contextlib import suppress

import numpy as np
import xarray as xr

from alignlib.arrays import Array
from alignlib.errors import NoSpotError, NotFiniteError, require_type
from alignlib.method import Belief, Method, Patches
from alignlib.optics.system import System
from alignlib.paper.control import MAX_SCORE, first_guess
from alignlib.paper.joint_fit import slip_sigma
from alignlib.paper.kalman import predict, ukf_update
from alignlib.paper.model import Model, system_of
from alignlib.paper.modes import measurements
from alignlib.paper.smoothing import Smoothed, smoothed
from alignlib.paper.taught import TaughtModel, unlikeness
from alignlib.sensing.locate import Patch
from alignlib.sensing.moments import Reading
from alignlib.sensing.reader import LaserReader
from alignlib.verdict import Status, Verdict

TAUGHT_REACH = 0.75  # half ranges
_PROBE_REACH = 0.8  # of the taught span, since the estimate that aims a probe is rough
_FURTHEST_START = 1.4  # likewise. That is about the whole half range
_MOST_UNLIKE = 2.0  # times what is usual among the taught frames
_MOST_MISFIT = 3.0  # χ² for each measurement
_MOST_OFFSET = 5.0  # the same for the part that constant offsets explain. Sound runs seldom pass half of it
_ANY_OFFSET = 1000.0  # σ
_FILTER_CAUTION = 4.0  # times R, since the filter takes the model's own errors for fresh noise
_FEW = 5  # frames, which are the fewest to judge anything by
_STEADY = 0.95  # it is sure once it has twice that many, and the last few have left this share of its σ
_MOST_PROBES = 60  # beyond which they gain nothing, while their cost grows as the cube
_CLOSING_MOVES = 2


class _BareReader(LaserReader):
    def measure(self, view: System, patch: Patch) -> Reading:
        """Only the sum of the counts, since a spot's moments need the optics."""
        return Reading(np.array([patch.counts.sum(dtype=float)]), np.zeros(1))


class _OneSpot(Method):
    def readers(self, system: System) -> tuple[LaserReader]:
        return (_BareReader(system),)


class Teaching(_OneSpot):
    """Takes the first frame where the bench stands, and the rest at random places about there."""

    default_frames = 200

    def __init__(
        self, model: Model | System, rng: np.random.Generator, max_frames: int, limits: Array
    ) -> None:
        reach = TAUGHT_REACH * system_of(model).half_ranges
        self._rng, self._span, self._position, self._frames = rng, limits.clip(-reach, reach), 0 * reach, 0

    def observe(self, moved: Array, patches: Patches, rejected: str = "") -> Belief:
        self._position = self._position + moved
        self._frames += bool(self._frames or not rejected)
        return Belief(np.empty(0), moved * np.nan, moved * np.nan)

    def decide(self, frames_left: int) -> Array | Verdict:
        if not frames_left:
            return Status.TAUGHT.because("frames taken", frames=self._frames)
        if not self._frames:  # the pose must be seen before it is left
            return 0 * self._position
        return self._rng.uniform(*self._span) - self._position

    def refuge(self, verdict: Verdict) -> float:
        return 0.0


class TaughtMethod(_OneSpot):
    """Probes where the model was taught until the error bars have settled, and then goes to the taught pose.

    The paper's UKF follows the state. Its estimate, and the last one, are each refined on all the frames so
    far, and the more probable is kept.
    """

    default_frames = 30

    def __init__(self, model: TaughtModel, rng: np.random.Generator, max_frames: int, limits: Array) -> None:
        require_type("model", model, TaughtModel, "alignlib.teach or alignlib.learn")
        self.measurement_names = tuple(model.measurement_names)
        self._model, self._system, self._rng = model, model.system, rng
        self._filtered = first_guess(model.system)
        self._states = np.zeros((0, len(model.system.axes)))  # one for each frame
        self._covariance = self._filtered.covariance  # of the last
        self._moves: list[Array] = []
        self._measured: list[Array] = []
        self._unlike: list[float] = []  # one for each frame that was used
        self._sizes: list[float] = []  # and the size of σ after it, where the frames show anything
        self._closing = 0  # decisions since it was sure

    def observe(self, moved: Array, patches: Patches, rejected: str = "") -> Belief:
        model, measured = self._model, self._measure(patches[0])
        self._moves.append(moved)
        self._measured.append(measured)
        sigma = slip_sigma(moved, self._system.move_noise)
        self._filtered = predict(self._filtered, moved, sigma)
        self._states = np.vstack([self._states, self._states[-1:].sum(axis=0) + moved])
        self._covariance = self._covariance + np.diag(sigma**2)
        if np.isfinite(measured).all():
            with suppress(NotFiniteError, np.linalg.LinAlgError), np.errstate(all="ignore"):
                noise = _FILTER_CAUTION * model.model_covariance
                self._filtered = ukf_update(self._filtered, measured, noise, model.predict)
                guesses = self._states, self._states + self._filtered.mean - self._states[-1]
                best = min(map(self._smoothed, guesses), key=lambda each: each.cost)
                self._states, self._covariance = best.states, best.covariance
            self._sizes.append(float(np.trace(self._visible @ self._covariance @ self._visible.T)) ** 0.5)
        return Belief(measured, self._states[-1], self._sigma)

    def decide(self, frames_left: int) -> Array | Verdict:
        state, span, sizes = self._states[-1], self._model.span, self._sizes
        if self._unlike and min(self._unlike[-_FEW:]) > _MOST_UNLIKE:
            return Status.MODEL_MISMATCH.because("unlike the taught frames", times=self._unlike[-1])
        if not np.isfinite(self._measured[-1]).all():
            if not frames_left or len(self._moves) > 2 * _MOST_PROBES:
                return Status.UNCONFIRMED.because("too few frames")
            was_seen = len(self._moves) > 1 and np.isfinite(self._measured[-2]).all()
            return -self._moves[-1] if was_seen and not self._closing else 0 * state
        is_steady = len(sizes) >= 2 * _FEW and sizes[-1] > _STEADY * sizes[-1 - _FEW]
        if not (self._closing or is_steady or len(sizes) >= _MOST_PROBES or frames_left <= _CLOSING_MOVES):
            # The first estimates are too rough to move by, so the first probes stay near the start.
            trust = min(1, len(sizes) / _FEW)
            target = _PROBE_REACH * self._rng.uniform(*span) * (1 + trust) / 2
            return target - trust * state.clip(*2 * span) - (1 - trust) * np.sum(self._moves, axis=0)
        if len(sizes) < _FEW:
            return Status.UNCONFIRMED.because("too few frames")
        mismatch = self._mismatch()
        if mismatch:
            return mismatch
        self._closing += 1
        is_home = self._closing > 1 and not self._off_axes().any()
        return -state if frames_left and self._closing <= _CLOSING_MOVES and not is_home else self._verdict()

    def refuge(self, verdict: Verdict) -> float | None:
        """A run that ends among its probes goes back too."""
        return 0.0 if verdict.is_fault or not self._closing else None

    def findings(self) -> xr.Dataset:
        return xr.Dataset({"invisible": (("combination", "axis"), self._model.invisible)})

    @property
    def _sigma(self) -> Array:
        return np.sqrt(np.diag(self._covariance + self._model.pose_covariance))

    @property
    def _visible(self) -> Array:
        """The matrix that takes a state to its visible part, in half ranges."""
        ranges = self._system.half_ranges
        invisible = self._model.invisible / ranges
        return (np.eye(len(ranges)) - invisible.T @ invisible) / ranges

    def _measure(self, patch: Patch | None) -> Array:
        """NaN if there is no spot."""
        model = self._model
        with suppress(NoSpotError):
            if patch:
                subframe, center = model.subframe(patch)
                self._unlike.append(unlikeness(model.modes, subframe[None]).item() / model.usual_unlikeness)
                return measurements(model.modes, subframe[None], center[None])[0]
        return np.full(len(self.measurement_names), np.nan)

    def _smoothed(self, guess: Array, offset: float = 0) -> Smoothed:
        return smoothed(self._model, np.array(self._moves), np.array(self._measured), guess, offset)

    def _mismatch(self) -> Verdict | None:
        """Another source or a moved camera shifts the measurements, which can pass for a misalignment."""
        count, misfit = len(self.measurement_names), self._smoothed(self._states).misfit
        if not self._model.reach(self._states[0]) <= _FURTHEST_START:
            return Status.MODEL_MISMATCH.because("beyond the taught frames")
        miss = misfit / (count * len(self._sizes))
        if miss > _MOST_MISFIT:
            return Status.MODEL_MISMATCH.because("taught model misses", miss=miss**0.5)
        if misfit - self._smoothed(self._states, _ANY_OFFSET).misfit > _MOST_OFFSET * count:
            return Status.MODEL_MISMATCH.because("offset from the taught frames")
        return None

    def _off_axes(self) -> Array:
        """(axes,) True where the estimate is clearly not at the pose."""
        return abs(self._states[-1]) > MAX_SCORE * np.hypot(self._sigma, self._system.move_noise)

    def _verdict(self) -> Verdict:
        system, state, sigma = self._system, self._states[-1], self._sigma
        if self._off_axes().any():
            axis = self._off_axes().argmax()
            return Status.NOT_CONVERGED.because(
                "taught pose is not reached", axis=system.axes[axis], left=state[axis]
            )
        unseen = sorted({name for amounts in system.named(self._model.invisible) for name in amounts})
        if unseen:
            return Status.UNCERTAIN.because("taught pose unseen", unseen=unseen)
        shares = (abs(state) + 2 * sigma) / system.axis_tolerances
        if shares.max() > 1:
            axis = shares.argmax()
            return Status.UNCERTAIN.because("taught pose is vague", axis=system.axes[axis], sigma=sigma[axis])
        return Status.ALIGNED.because("at the taught pose")
