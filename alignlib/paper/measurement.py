"""The measurement model (section 2.C): a frame's measurements y, and their prediction h(x)."""

from dataclasses import dataclass, field
from functools import partial
from numbers import Real

import numpy as np
from numpy.typing import ArrayLike

from alignlib.arrays import Array, as_state, as_states
from alignlib.errors import AlignError, NoSpotError
from alignlib.optics.system import System
from alignlib.paper.dataset import map_subframes
from alignlib.paper.modes import mode_weights
from alignlib.paper.polynomial import degree_of, evaluate_polynomial, polynomial_jacobian
from alignlib.sensing.locate import Patch, locate_spot
from alignlib.sensing.moments import patch_of, patch_size
from alignlib.sensing.subframe import Framing, center_frames, padded_crop, spot_centers

SCALE_RANGE = 1e-4, 1e4  # of Q or R, which is a factor of 100 either way in a standard deviation
_OFF_CENTER = 0.02  # of the window. The strip that is then lost at its edge has next to no light


def measurements(modes: Array, subframes: Array, centers: Array) -> Array:
    """The paper's y, (n, modes + 1): w2 / w1, w3 / w1, ..., then Cx and Cy in mm."""
    weights = mode_weights(modes, subframes)
    return np.hstack([weights[:, 1:] / weights[:, :1], centers])


def measure_states(system: System, modes: Array, states: Array, framing: Framing | None = None) -> Array:
    """The measurements (n, modes + 1) of each state's noise-free frame. No frame is kept."""
    # Chunks this small reuse their memory, where larger ones would ask the system for new pages each time.
    parts = map_subframes(partial(measurements, modes), system, states, "measurements", 96, framing)
    return np.concatenate(list(parts))


def require_scales(**scales: object) -> None:
    """Refuse a `q_scale` or an `r_scale` that is out of range."""
    lowest, highest = SCALE_RANGE
    for name, value in scales.items():
        if isinstance(value, bool) or not isinstance(value, Real) or not lowest <= float(value) <= highest:
            raise AlignError(f"{name} is {value!r}; give a number from {lowest:g} to {highest:g}")


@dataclass(frozen=True, eq=False)
class MeasurementModel:
    """All that the paper's filters know of a system."""

    system: System = field(repr=False)
    framing: Framing
    modes: Array = field(repr=False)  # Z, (modes, side, side)
    coefficients: Array = field(repr=False)  # of h, (terms, measurements)
    model_covariance: Array = field(repr=False)  # R_model, (measurements, measurements)
    q_scale: float = field(default=1.0, kw_only=True)  # multiplies the Q that the filters assume
    r_scale: float = field(default=1.0, kw_only=True)  # and the whole of their R

    def __post_init__(self) -> None:
        require_scales(q_scale=self.q_scale, r_scale=self.r_scale)

    @property
    def degree(self) -> int:
        """Of the polynomial h."""
        return degree_of(self.coefficients, len(self.system.axes))

    @property
    def patch_size(self) -> int:
        """The side in pixels of the patch that is kept of each frame: the window, with room for flaws."""
        return patch_size(self.system)

    @property
    def measurement_names(self) -> list[str]:
        return [f"y{number + 1}" for number in range(len(self.modes) + 1)]

    def patch(self, frame: ArrayLike) -> Patch:
        """The patch about the spot on a whole frame, [row, column]. Raises NoSpotError if it is blank."""
        return patch_of(self.system, frame)

    def measure(self, frame: ArrayLike) -> Array:
        """The measurements y of a whole camera frame."""
        return self.measure_patch(self.patch(frame))

    def measure_patch(self, patch: Patch) -> Array:
        """The measurements y of the spot in a patch."""
        subframe, center = self.subframe(patch)
        if mode_weights(self.modes[:1], subframe[None]).item() == 0:
            raise NoSpotError("no spot: the patch is blank; check the laser and the exposure")
        return np.asarray(measurements(self.modes, subframe[None], center[None])[0])

    def subframe(self, patch: Patch) -> tuple[Array, Array]:
        """A patch's centered, mean-subtracted subframe in counts, and the spot's (Cx, Cy) in mm."""
        light = patch.light
        if light.shape == (self.patch_size, self.patch_size):
            rough = np.full(2, (self.patch_size - 1) / 2)
        else:
            rough = locate_spot(light)[0]
        subframe, center = self._cut_about(light, rough)
        if abs(center - rough).max() > _OFF_CENTER * self.framing.window:
            subframe, center = self._cut_about(light, spot_centers(light[None], self.framing, rough)[0])
        camera = self.system.camera
        return subframe, (center + patch.origin - camera.axis_xy) * camera.pixel_mm

    def _cut_about(self, light: Array, rough: Array) -> tuple[Array, Array]:
        """The subframe from the window about `rough`, and its center. Both places are (x, y) in pixels."""
        half = (self.framing.window - 1) / 2
        first = np.rint(rough - half).astype(int)
        subframes, offsets = center_frames(padded_crop(light, first, self.framing.window)[None], self.framing)
        return subframes[0], offsets[0] + half + first

    def move_sigma(self, move: Array) -> Array:
        """The 1σ error (axes,) that the filters assume for `move`: the root of the diagonal of Q."""
        return np.asarray(self.q_scale**0.5 * self.system.slip_sigma(move))

    def predict(self, states: ArrayLike) -> Array:
        """h(x), (n, measurements), for `states` (n, axes) in mm and degrees."""
        return evaluate_polynomial(self.coefficients, as_states(states, self.system.axes))

    def jacobian(self, state: ArrayLike) -> Array:
        """∂h/∂x, (measurements, axes), at one state."""
        return polynomial_jacobian(self.coefficients, as_state(state, self.system.axes, "state"))
