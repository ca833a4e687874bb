"""The paper's model as it is learnt from a bench's own frames, with what is known of its quality."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np

from alignlib.arrays import Array
from alignlib.errors import AlignError
from alignlib.optics.system import BareSystem, Camera, Source
from alignlib.paper.model import Model, stored
from alignlib.paper.modes import mode_weights
from alignlib.report.messages import sentence
from alignlib.sensing.locate import locate_spot
from alignlib.verdict import Finding

MAX_AXES = 16  # a quadratic then has 153 terms
_USUAL_SLIP = 0.01  # of a half range, as for the paper's stages
_STRONG_MODES = 6  # fainter ones fit the frames that made them better than any new one
_WORTH_MORE = 0.1  # the share by which more frames must lower the error
_WINDOW, _LEAST_WINDOW = 8, 32  # in the spot's σ, and in pixels


@dataclass(frozen=True, eq=False)
class TaughtModel(Model):
    """Get one from `teach` or `learn`. States count from the taught pose, in the user's units."""

    frames: int = stored()  # that were usable
    span: Array = stored("end", "axis")  # the lowest and highest state that was well covered
    term_covariance: Array = stored("term", "other_term")  # of a column of `coefficients`, in units of R
    pose_covariance: Array = stored("axis", "other_axis")  # of where the taught pose lies in h(x)
    drift: Array = stored("axis")  # how far the last frame's state was from its reading
    invisible: Array = stored("combination", "axis")  # what the frames do not show
    held_out_error: Array = stored("measurement")  # RMS, as a share of each one's spread
    usual_unlikeness: float = stored()  # that 95% of the taught frames stay under

    file_format: ClassVar = "alignlib taught model", 1
    most_side: ClassVar = 64  # coarse cells hold less noise, which the faint modes would otherwise learn

    @property
    def pose_sigma(self) -> Array:
        """(axes,) How well the model knows the taught pose. No run can do better."""
        return np.sqrt(np.diag(self.pose_covariance))

    @property
    def gain_from_more_frames(self) -> float:
        """The share by which twice the frames would lower its error on new ones.

        Least squares with T terms on N frames predicts with a variance that goes as N / (N - T).
        """
        spare = self.frames - len(self.coefficients)
        return 1 - float(np.sqrt(2 * spare / (spare + self.frames)))

    def reach(self, states: Array) -> Array:
        """How far out each of `states` (..., axes) lies. That is 1 at the edge of the `span`."""
        low, high = self.span
        return (abs(2 * states - low - high) / (high - low)).max(axis=-1)

    def __str__(self) -> str:
        """How good it is, in words."""
        system, errors, gain = self.system, self.held_out_error, self.gain_from_more_frames
        sizes = zip(system.axes, self.pose_sigma, system.move_noise, strict=True)
        findings = [
            Finding(
                "model is learnt",
                frames=self.frames,
                place=errors[-2:].max(),
                shape=errors[:-2].min(initial=1),
            ),
            *(Finding("axis is learnt", axis=axis, pose=pose, slip=slip) for axis, pose, slip in sizes),
            *(Finding("model is blind", amounts=amounts) for amounts in system.named(self.invisible)),
            Finding("more frames would help" if gain > _WORTH_MORE else "enough frames", gain=gain),
        ]
        return "\n".join(map(sentence, findings))


def unlikeness(modes: Array, subframes: Array) -> Array:
    """(n,) The share of each subframe's RMS that the strongest modes cannot rebuild."""
    modes, flat = modes[:_STRONG_MODES], subframes.reshape(len(subframes), -1)
    left = flat - mode_weights(modes, subframes) @ modes.reshape(len(modes), -1)
    return np.linalg.norm(left, axis=1) / np.linalg.norm(flat, axis=1)


def bare_system(axes: Mapping[str, float], move_noise: Any = None) -> BareSystem:
    """From the axes' names and half ranges. `move_noise` is one number, or one for each axis or by name."""
    try:
        names, ranges = list(axes.keys()), np.array(list(axes.values()), float)
        is_sound = all(isinstance(name, str) and name for name in names) and ranges.ndim == 1
    except (AttributeError, TypeError, ValueError):
        is_sound = False
    if not is_sound or not 1 <= len(names) <= MAX_AXES or not (np.isfinite(ranges) & (ranges > 0)).all():
        raise AlignError(
            f"axes must be a dict of 1 to {MAX_AXES} names, each with its half range above zero, "
            'such as {"A.shift_x": 0.4, "A.tilt_x": 4}'
        )
    try:
        given = [move_noise[name] for name in names] if isinstance(move_noise, Mapping) else move_noise
        noise = _USUAL_SLIP * ranges if given is None else np.broadcast_to(np.array(given, float), len(names))
    except (KeyError, TypeError, ValueError):
        noise = ranges
    if not ((noise >= 0) & (noise < ranges)).all():
        raise AlignError("move_noise must give each axis a number from zero to its half range, or be None")
    named = tuple(zip(names, ranges.tolist(), noise.tolist(), strict=True))
    return BareSystem("taught bench", Source(0, "", 0), (), Camera(0, 1000, (0, 0)), named_axes=named)


def seeing(system: BareSystem, frame: Array) -> BareSystem:
    """With the camera that took this frame of the aligned bench, and a window that suits its spot."""
    center, width, _ = locate_spot(frame)
    window = max(int(_WINDOW * width.max()), _LEAST_WINDOW)
    camera = Camera(0, 1000, frame.shape, tuple(center[::-1].round().tolist()))
    return replace(system, camera=camera, window=window)
