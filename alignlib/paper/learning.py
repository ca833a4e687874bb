"""Learning the modes and h(x) from a bench's own frames, about a pose at which it was aligned."""

import os
from collections.abc import Iterable, Iterator, Mapping, Sized
from contextlib import suppress
from dataclasses import replace
from itertools import chain
from typing import Any

import numpy as np
import scipy.linalg
from threadpoolctl import threadpool_limits

from alignlib.arrays import Array, as_readings
from alignlib.errors import AlignError, NoSpotError
from alignlib.formats.frame_file import read_frame
from alignlib.optics.system import BareSystem
from alignlib.paper.joint_fit import JointFit, fit_jointly, refitted
from alignlib.paper.model import cut_subframe
from alignlib.paper.modes import measurements, principal_modes
from alignlib.paper.polynomial import polynomial_jacobian, polynomial_terms, term_names
from alignlib.paper.taught import TaughtModel, bare_system, seeing, unlikeness
from alignlib.runtime.progress import progress
from alignlib.sensing.frame import as_frame
from alignlib.sensing.locate import Patch
from alignlib.sensing.patch import patch_of
from alignlib.sensing.subframe import Framing

MAX_FRAMES = 2000
_MODE_FRAMES = 250  # more would hardly change the modes, and their cost grows as the cube
# Beyond the six or so that a quadratic predicts, modes show the sensor's fringes. Their errors go with the
# first modes' errors, so the filter can take those out: 20 modes show the faintest axis four times as well.
_MODES, _LEAST_MODES = 20, 4
_EXPLAINED = 0.5  # the least share of a measurement's variance that the readings must explain, in one
_LEAST_UNLIKE = 0.003  # centering alone leaves about this much of a frame
_HELD_OUT = 5  # one frame in so many
_VISIBLE = 5.0  # times the information that a combination of axes would seem to have by chance


def learn(
    frames: Iterable[Any], positions: Any, axes: Mapping[str, float], move_noise: Any = None
) -> TaughtModel:
    """The model that brings a bench back to the pose of the first of these `frames`.

    `frames` are arrays or files in the order taken, and `positions` (frame, axis) the stages' readings, from
    any origin. `axes` gives the names and half ranges, in the order of the bench's `move`. `move_noise` is
    the 1σ error of a move, which by default is learnt too. The units are the user's.
    """
    system = bare_system(axes, move_noise)
    readings = as_readings(positions, system.axes)
    require_frame_count(len(readings), system)
    if isinstance(frames, str) or not isinstance(frames, Iterable):
        raise AlignError(f"frames must be a list of arrays or files, not {type(frames).__name__}")
    mismatch = AlignError(f"positions has {len(readings)} rows; give one for each frame, and no more")
    if isinstance(frames, Sized) and len(frames) != len(readings):
        raise mismatch
    _require_spread(readings - readings[0], system)

    def patches() -> Iterator[Patch | None]:
        nonlocal system
        number = 0
        for number, each in enumerate(frames, 1):
            is_file = isinstance(each, str | os.PathLike)
            if number > len(readings):
                raise mismatch
            try:
                frame = read_frame(each) if is_file else as_frame(each)
                if number == 1:
                    system = seeing(system, frame)
                if frame.shape != system.camera.shape:
                    raise AlignError(f"its shape is {frame.shape}, but the first's is {system.camera.shape}")
                patch = patch_of(system, frame)
            except AlignError as error:
                if number == 1 or not isinstance(error, NoSpotError):
                    raise AlignError(f"frame {number}: {error}") from None
                patch = None
            yield None if patch is None or patch.has_rival or patch.is_saturated else patch
        if number < len(readings):
            raise mismatch

    later = patches()
    first = next(later)  # which settles the camera
    return learn_from_patches(system, chain([first], later), readings, move_noise is None)


def learn_from_patches(
    system: BareSystem, patches: Iterable[Patch | None], readings: Array, learns_slip: bool
) -> TaughtModel:
    """`patches` has None for an unusable frame. Only a coarse subframe is kept of each."""
    framing = Framing(system.window, False, 0, TaughtModel.most_side)
    subframes, centers = _subframes(system, framing, patches, len(readings))
    is_seen, ranges = np.isfinite(centers[:, 0]), system.half_ranges
    if not is_seen[0]:
        raise AlignError(
            "the first frame, which gives the pose, is saturated or has no single spot; retake it"
        )
    require_frame_count(int(is_seen.sum()), system, f" of the {len(readings)} with one unsaturated spot")
    readings = readings - readings[0]
    _require_spread(readings[is_seen], system)
    readings, subframes = readings / ranges, subframes[is_seen]
    spare = len(subframes) - len(term_names(len(ranges)))

    with threadpool_limits(1):  # a threaded BLAS would make the last bits depend on the number of cores
        sample = subframes[:: -(-len(subframes) // _MODE_FRAMES)]
        modes = principal_modes(sample.reshape(len(sample), -1).astype(float))
        # Each mode needs a few spare frames, to show its noise.
        modes = modes[: np.clip(spare // 3, _LEAST_MODES, _MODES)]
        modes = modes.reshape(-1, *sample.shape[1:]).astype(np.float32)
        measured = np.full((len(readings), len(modes) + 1), np.nan)
        measured[is_seen] = measurements(modes, subframes, centers[is_seen])
        _require_dependence(readings[is_seen], measured[is_seen])
        fit = fit_jointly(readings, measured, system.move_noise / ranges, learns_slip)
        held_out_error, invisible = _held_out_error(fit, readings, measured), _invisible(fit)

    # h is made blind to what it seems to show only by chance, so that no run moves on that.
    states, to_visible = fit.states[is_seen], np.eye(len(ranges)) - invisible.T @ invisible
    blind = polynomial_terms(states @ to_visible) @ fit.coefficients
    sizes = polynomial_terms(ranges[None])
    to_terms = np.linalg.pinv(polynomial_terms(states)) / sizes.T
    # The states' common error is that of the pose, as the other frames see it.
    pose_errors = fit.state_errors.mean(axis=1) * ranges
    named = tuple(zip(system.axes, ranges.tolist(), (fit.slip * ranges).tolist(), strict=True))
    return TaughtModel(
        replace(system, named_axes=named),
        framing,
        modes,
        to_terms @ blind,
        fit.noise * spare / (spare - len(fit.noise) - 1),  # so that its inverse is right on average
        frames=len(states),
        span=np.quantile(states, [0.05, 0.95], axis=0) * ranges,
        term_covariance=to_terms @ to_terms.T,
        pose_covariance=pose_errors.T @ pose_errors / len(pose_errors),
        drift=(fit.states[-1] - readings[-1]) @ to_visible * ranges,
        invisible=invisible * ranges,
        held_out_error=held_out_error,
        usual_unlikeness=max(float(np.quantile(unlikeness(modes, subframes), 0.95)), _LEAST_UNLIKE),
    )


def require_frame_count(count: int, system: BareSystem, which: str = "") -> None:
    """Half as many again as the quadratic has terms leave some to hold out, and some to show the noise."""
    least = max(20, -(-3 * len(term_names(len(system.axes))) // 2))
    if not least <= count <= MAX_FRAMES:
        raise AlignError(
            f"{count} frames{which} are too {'few' if count < least else 'many'}: "
            f"{len(system.axes)} axes need from {least} to {MAX_FRAMES}"
        )


def _require_spread(readings: Array, system: BareSystem) -> None:
    spread = readings.std(axis=0)
    for axis, size, noise in zip(system.axes, spread, system.move_noise, strict=True):
        if size <= 2 * noise:
            raise AlignError(
                f"{axis} never moved, or too little for its half range; move it between the frames, "
                "or leave it out"
            )
    sizes = np.linalg.svd(polynomial_terms((readings - readings.mean(axis=0)) / spread), compute_uv=False)
    if sizes[-1] < 1e-3 * sizes[0]:
        raise AlignError(
            "the readings cannot tell the axes' effects apart; move all the axes between frames, "
            "each by its own amount, and to at least three readings"
        )


def _subframes(
    system: BareSystem, framing: Framing, patches: Iterable[Patch | None], count: int
) -> tuple[Array, Array]:
    """Of unit norm, (count, side, side), and the spots' centers (count, 2), NaN for an unusable frame."""
    subframes = np.zeros((count, framing.side, framing.side), np.float32)
    centers = np.full((count, 2), np.nan)
    with progress("frame", count) as advance:
        for index, patch in enumerate(patches):
            with suppress(NoSpotError):
                if patch:
                    subframe, centers[index] = cut_subframe(system, framing, patch)
                    subframes[index] = subframe / np.linalg.norm(subframe)
            advance()
    return subframes, centers


def _require_dependence(readings: Array, measured: Array) -> None:
    # Changes from frame to frame are free of the slip that has added up.
    design, changes = np.diff(polynomial_terms(readings), axis=0), np.diff(measured, axis=0)
    missed = changes - design @ np.linalg.lstsq(design, changes)[0]
    unexplained = np.square(missed).sum(axis=0) / (len(design) - design.shape[1])
    is_explained = unexplained < (1 - _EXPLAINED) * np.square(changes).mean(axis=0)
    if not is_explained.any():
        raise AlignError(
            "the frames do not depend on the readings; check that the stages move, that the camera gives "
            "new frames, and that each frame has its own readings"
        )


def _held_out_error(fit: JointFit, readings: Array, measured: Array) -> Array:
    """The fit is made again without some frames, whose states then follow from their neighbors'."""
    is_held = np.isfinite(measured[:, 0]) & (np.arange(len(measured)) % _HELD_OUT == _HELD_OUT - 1)
    rest = refitted(fit, readings, np.where(is_held[:, None], np.nan, measured), 2, learns_slip=False)
    missed = measured[is_held] - polynomial_terms(rest.states[is_held]) @ rest.coefficients
    return np.sqrt(np.mean(missed**2, axis=0) / (np.nanvar(measured, axis=0) + 1e-30))


def _invisible(fit: JointFit) -> Array:
    """Orthonormal combinations (n, axes), in half ranges, along which h has no slope beyond its own error."""
    whiten, states = np.linalg.inv(np.linalg.cholesky(fit.noise)), fit.states[:_MODE_FRAMES]

    def information(coefficients: Array) -> Array:
        slopes = whiten @ polynomial_jacobian(coefficients, states)
        return (slopes.mT @ slopes).mean(axis=0)

    by_chance = np.mean([information(each) for each in fit.coefficient_errors], axis=0)
    ratios, directions = scipy.linalg.eigh(information(fit.coefficients), by_chance + np.eye(len(by_chance)))
    return np.linalg.qr(directions[:, ratios < _VISIBLE])[0].T
