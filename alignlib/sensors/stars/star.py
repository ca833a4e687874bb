"""One defocused star, seen through the air. It wanders over the sensor, so fringes are mere scatter to it."""

from collections.abc import Mapping
from dataclasses import replace
from functools import cache

import numpy as np
from numpy.typing import ArrayLike

from alignlib.arrays import Array
from alignlib.optics.paraxial import working_state
from alignlib.optics.seeing import FIGURE_RAD, UNAVERAGED, figure_shares, turbulence_rad
from alignlib.optics.system import System
from alignlib.optics.wavefront import weighted_points
from alignlib.sensing.gaussian import bin_frames
from alignlib.sensing.locate import Patch, crop, locate_spot
from alignlib.sensing.moments import (
    NAMES,
    POSITION,
    SIZE,
    by_camera,
    field_response,
    frame_of,
    nominal_size,
    patch_size,
)
from alignlib.sensing.pixels import light_of
from alignlib.sensors.sensor import Reading
from alignlib.sensors.spot import ORDINARY_FLAWS, SpotSensor
from alignlib.sensors.stars.donut import Donut, as_flaws, blindness
from alignlib.sensors.stars.donut_model import DEFOCUS, pupil_modes
from alignlib.sensors.stars.star_field import fit_star
from alignlib.terms.optics import OpticalFlaws
from alignlib.terms.scales import AIR, PATTERN
from alignlib.terms.term import Term

_SPECKLE = 1e-3  # of a donut's size: the noise of its fit, in simulated frames


class Star(SpotSensor):
    is_blind_when_aligned = True
    _flaw_sizes = ORDINARY_FLAWS | {"astigmatism": 0}  # that is part of the mirrors' figure

    @staticmethod
    def suits(system: System) -> bool:
        return system.sees_star

    def cut(self, view: System, frame: ArrayLike) -> Patch:
        """A donut is as large as the user has made it."""
        counts = frame_of(view, frame)
        center, width = locate_spot(counts)
        return crop(counts, center, max(patch_size(view), round(4.5 * width.max())))

    def measure(self, view: System, patch: Patch) -> Reading:
        donut, remark = fit_star(view, patch.counts)
        return replace(donut_reading(view, donut, patch.origin), remark=remark)

    def picture(self, view: System, patch: Patch, state: Array, flaws: Array) -> tuple[Patch, Array]:
        """A donut has its own fit, for which the patch is binned."""
        counts, (donut, _) = light_of(patch.counts), fit_star(view, patch.counts)
        binned = bin_frames(counts[None], donut.cell)[0] if donut.cell > 1 else counts
        return Patch(binned, patch.origin), donut.image

    def typical_noise(self) -> Array:
        return np.repeat([_SPECKLE * nominal_size(view) for view in self.system.views], len(NAMES))

    def noise_at(self, values: Array) -> Array:
        """The seeing's, which is vast near focus."""
        sizes = np.moveaxis(by_camera(values)[..., SIZE], -1, 0)
        noise = [blindness(view, size) for view, size in zip(self.system.views, sizes, strict=True)]
        return np.stack(noise, axis=-1).repeat(len(NAMES), axis=-1)

    def terms(self) -> list[Term]:
        """The mirrors' own figure takes the place of a beam's pattern."""
        figure = figure_shares(self.system, pupil_modes(self.system)) * FIGURE_RAD / PATTERN.typical
        return [*super().terms(), OpticalFlaws(self.system, PATTERN, as_flaws(self.system, figure))]

    def _air_sizes(self) -> Mapping[str, float]:
        turbulence = turbulence_rad(self.system, pupil_modes(self.system).orders)
        return as_flaws(self.system, turbulence * UNAVERAGED / AIR.typical)

    def starts(self) -> list[Array]:
        """A donut hides its side of focus, so these lie on both sides."""
        return [share * working_state(self.system) for share in np.linspace(-1.5, 1.5, 6)]

    def _is_clear_of_edges(self, values: Array, offset: Array, sigma: Array) -> Array:
        """Where the reference pixel is unknown, the telescope is pointed anew for each frame."""
        is_pointed_anew = by_camera(self.ignored).any(axis=1)
        return np.asarray(super()._is_clear_of_edges(values, offset, sigma) | is_pointed_anew)


def donut_reading(view: System, donut: Donut, origin: tuple[int, int]) -> Reading:
    """The moments of the donut's rays, with no seeing and no aberration past the spherical."""
    modes = pupil_modes(view)
    side = np.where(modes.orders % 2, 1, np.copysign(1, donut.weights[DEFOCUS]))
    is_kept = (modes.orders < 4) | ((modes.orders == 4) & (modes.turns == 0))
    response = _mode_response(view) * side * is_kept
    values = response @ donut.weights
    values[POSITION] += origin - view.camera.axis_xy
    noise = np.sqrt(np.diag(response @ donut.covariance @ response.T).clip(0))
    return Reading(values, np.hypot(noise, blindness(view, values[SIZE])), donut.objection)


@cache
def _mode_response(view: System) -> Array:
    """What a unit of each of the `pupil_modes` adds to the moments of a donut, (NAMES, modes)."""
    points, share = weighted_points(view, arms=24)
    return field_response(points, share, pupil_modes(view)(*points.T)[1:].swapaxes(0, 1)).T
