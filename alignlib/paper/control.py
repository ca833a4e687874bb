"""The control law (sections 2.D and 3.B): random probes, then full state feedback from a Kalman filter."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from alignlib.arrays import Array
from alignlib.errors import AlignError, NoSpotError, NotFiniteError, require_type
from alignlib.method import Belief, Method, Patches
from alignlib.optics.system import System
from alignlib.paper.filters import OwnFilter, filter_update
from alignlib.paper.kalman import Estimate, predict
from alignlib.paper.model import Model, require_one_camera, system_of
from alignlib.paper.modes import measurements
from alignlib.sensing.locate import Patch
from alignlib.sensing.reader import LaserReader
from alignlib.sensing.subframe import center_frames, edge_level, padded_crop
from alignlib.verdict import Status, Verdict

MAX_REACH = 3.0  # half ranges; an estimate beyond this has diverged
MAX_MISS = 3.0  # RMS innovation, in units of the size that the filter expects
MAX_SIGMA = 0.1  # half ranges
MAX_SCORE = 4.0  # standard deviations
FEEDBACK_RULES = ("halfway", "settled")
# The paper gives no figures. A factor of 1.1 or more ends the probes sooner, and loses more runs.
_STEADY_FRAMES, _STEADY_FACTOR = 5, 1.05
_NOISE_DRAWS = 12


def first_guess(system: System) -> Estimate:
    """The mean and spread of a start that is uniform within half the training range."""
    return Estimate(np.zeros(len(system.axes)), np.diag(system.half_ranges / np.sqrt(12)))


def random_probe(system: System, rng: np.random.Generator) -> Array:
    """A displacement from the start, within half the range: the state then stays where h was trained."""
    return rng.uniform(-0.5, 0.5, len(system.axes)) * system.half_ranges


def starts_feedback(rule: str, system: System, sigmas: Sequence[Array]) -> Array:
    """Whether `rule` ends the probes early, after the frames that left `sigmas`, each (..., axes).

    "halfway" never does. "settled" is the paper's rule: the covariance has been steady for a few frames.
    """
    if rule not in FEEDBACK_RULES:
        raise AlignError(f"feedback is {rule!r}; give one of {', '.join(FEEDBACK_RULES)}")
    if rule == "halfway" or len(sigmas) < _STEADY_FRAMES:
        return np.array(False)
    sizes = np.linalg.norm(np.array(sigmas[-_STEADY_FRAMES:]) / system.half_ranges, axis=-1)
    return sizes.max(axis=0) < _STEADY_FACTOR * sizes.min(axis=0)


def diverged_axes(system: System, estimate: Estimate, position: Array) -> Array:
    """True for each axis whose estimate is not finite or far out of range, at `position` from the start.

    The start that the estimate implies counts too: it runs away when feedback pushes to no effect.
    """
    reach = np.maximum(abs(estimate.mean), abs(estimate.mean - position)) / system.half_ranges
    return ~((reach <= MAX_REACH) & np.isfinite(estimate.sigma))


def camera_covariance(model: Model, patch: Patch, rng: np.random.Generator) -> Array:
    """A diagonal R_meas from one patch: the scatter of y when the camera's noise is added to it again."""
    camera, side = model.system.camera, model.framing.window
    center = model.subframe(patch)[1] / camera.pixel_mm + camera.axis_xy - patch.origin
    window = padded_crop(patch.light, np.rint(center - (side - 1) / 2).astype(int), side)
    # Each y sums thousands of pixels, so only the noise's variance matters. Uniform draws are the quickest.
    width = np.sqrt(12 * camera.variance((window - edge_level(window)).clip(0)))
    measured = []
    for _ in range(_NOISE_DRAWS):
        copy = window + width * (rng.random(window.shape, np.float32) - 0.5)
        subframes, offsets = center_frames(copy[None], model.framing)
        measured.append(measurements(model.modes, subframes, offsets * camera.pixel_mm)[0])
    return np.diag(np.var(measured, axis=0, ddof=1))


class PaperMethod(Method):
    """Probes for the first half of `max_frames`, then commands u = -x̂ with Q/4 for the rest.

    `measurement_covariance` is R_meas, best taken from stationary frames. By default it is the camera's
    shot and read noise at the first frame's exposure, which leaves out vibration and turbulence.
    `q_scale` and `r_scale` take the place of the model's own. With `feedback="settled"` the probes end as
    soon as the covariance is steady. `update` is a filter of your own, in the place of this one.
    """

    filter_name: str

    def __init__(
        self,
        model: Model,
        rng: np.random.Generator,
        max_frames: int,
        limits: Array,
        measurement_covariance: ArrayLike | None = None,
        q_scale: float | None = None,
        r_scale: float | None = None,
        feedback: str = "halfway",
        update: OwnFilter | None = None,
    ) -> None:
        require_one_camera(system_of(model))
        require_type("model", model, Model, "alignlib.load_model or alignlib.train")
        if model.system.reference == "unknown":
            raise AlignError(
                f"method {self.filter_name!r} needs the reference pixel: measure it with "
                "`alignlib reference`, and give camera.reference_pixel in the system file before training"
            )
        model = replace(
            model,
            q_scale=model.q_scale if q_scale is None else q_scale,
            r_scale=model.r_scale if r_scale is None else r_scale,
        )
        self.measurement_names = tuple(model.measurement_names)
        self._model, self._system, self._limits = model, model.system, limits
        self._probe_rng, self._noise_rng = rng.spawn(2)
        self._filter = self.filter_name if update is None else update
        self._rule, self._probes = feedback, (max_frames + 1) // 2
        self._sigmas: list[Array] = []  # one for each frame that was used
        starts_feedback(feedback, model.system, self._sigmas)  # refuses an unknown rule before any move
        self._noise = None if measurement_covariance is None else _total_noise(model, measurement_covariance)
        self._estimate = first_guess(model.system)
        self._position = np.zeros(len(model.system.axes))
        self._misfits: list[float] = []  # one a frame; NaN for a rejected one

    def readers(self, system: System) -> tuple[LaserReader]:
        return (LaserReader(system),)

    def observe(self, moved: Array, patches: Patches, rejected: str = "") -> Belief:
        measured = self._measure(patches[0])
        self._position = self._position + moved
        move_sigma = self._model.move_sigma(moved) * (0.5 if self._is_feeding_back else 1)
        estimate, misfit = predict(self._estimate, moved, move_sigma), np.nan
        if self._noise is not None and np.isfinite(measured).all():
            try:
                with np.errstate(all="ignore"):
                    estimate = filter_update(self._filter, self._model, estimate, measured, self._noise)
                misfit = float(estimate.misfit) / len(measured)
            except (NotFiniteError, np.linalg.LinAlgError):  # the arithmetic overflowed
                estimate = Estimate(estimate.mean * np.nan, estimate.root)
            self._sigmas.append(estimate.sigma)
        self._estimate = estimate
        self._misfits.append(misfit)
        if starts_feedback(self._rule, self._system, self._sigmas):
            self._probes = min(self._probes, len(self._misfits))
        return Belief(measured, estimate.mean, estimate.sigma)

    def decide(self, frames_left: int) -> Array | Verdict:
        mean = self._estimate.mean
        lost = diverged_axes(self._system, self._estimate, self._position)
        # The first estimates may overshoot and recover, and a probe does not rely on them.
        is_settling = len(self._misfits) <= self._probes // 2 and np.isfinite(mean).all()
        if lost.any() and not is_settling:
            return Status.DIVERGED.because("filter diverged", axis=self._system.axes[np.argmax(lost)])
        if frames_left == 0:
            return self._verdict()
        if np.isnan(self._misfits[-1]):
            return np.zeros_like(mean)
        if self._is_feeding_back:
            return -mean
        return random_probe(self._system, self._probe_rng).clip(*self._limits) - self._position

    def findings(self) -> xr.Dataset:
        meaning = "normalized innovation squared per measurement; 1 on average if the model is right"
        return xr.Dataset(
            {
                "misfit": ("frame", np.array(self._misfits, float), {"long_name": meaning}),
                "feedback": ("frame", np.arange(len(self._misfits)) >= self._probes),
            }
        )

    @property
    def _is_feeding_back(self) -> bool:
        return len(self._misfits) >= self._probes

    def _measure(self, patch: Patch | None) -> Array:
        """NaN if there is no spot. The first spot also gives R, unless that was given."""
        with suppress(NoSpotError):
            if patch is not None:
                measured = self._model.measure_patch(patch)
                if self._noise is None and np.isfinite(measured).all():
                    own_noise = camera_covariance(self._model, patch, self._noise_rng)
                    self._noise = self._model.model_covariance + own_noise
                return measured
        return np.full(len(self.measurement_names), np.nan)

    def _verdict(self) -> Verdict:
        system, mean, sigma = self._system, self._estimate.mean, self._estimate.sigma
        # Feedback can explain a model's error away as a misalignment, so the probes are judged apart.
        # The first of them are left out: the filter is still far from linear there.
        late_probes, feedback = self._misfits[self._probes // 2 : self._probes], self._misfits[self._probes :]
        if np.isnan(late_probes).all() or np.isnan(feedback).all() or np.isnan(feedback[-1]):
            return Status.UNCONFIRMED.because("too few frames")
        # Stages that are no better on small moves, as Q/4 supposes, double the innovations of feedback.
        miss = np.sqrt(max(np.nanmean(late_probes), np.nanmean(feedback) / 4))
        if not miss <= MAX_MISS:
            return Status.MODEL_MISMATCH.because("filter misses", miss=miss)
        vague, left = sigma / system.half_ranges, abs(mean) / np.hypot(sigma, system.move_noise)
        if vague.max() > MAX_SIGMA:
            axis = vague.argmax()
            return Status.UNCERTAIN.because("filter unsure", axis=system.axes[axis], sigma=sigma[axis])
        if left.max() > MAX_SCORE:
            axis = left.argmax()
            return Status.NOT_CONVERGED.because("filter not home", axis=system.axes[axis], left=mean[axis])
        return Status.ALIGNED.because("filter home")


class IekfMethod(PaperMethod):
    filter_name = "iekf"


class UkfMethod(PaperMethod):
    filter_name = "ukf"


def _total_noise(model: Model, measurement_covariance: ArrayLike) -> Array:
    """R = R_model + R_meas."""
    shape = model.model_covariance.shape
    with suppress(TypeError, ValueError):
        given = np.asarray(measurement_covariance, float)
        is_symmetric = given.shape == shape and np.isfinite(given).all() and np.allclose(given, given.T)
        if is_symmetric and np.linalg.eigvalsh(given)[0] >= -1e-12 * abs(given).max():
            return model.model_covariance + given
    raise AlignError(
        f"measurement_covariance must be a symmetric, positive semidefinite matrix of shape {shape}; "
        "give np.cov(y.T) for the measurements y of stationary frames"
    )
