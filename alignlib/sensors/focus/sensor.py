"""A laser with a camera at a sharp focus. A frame gives the spot's place and widths, and no finer shape.

At the focus the widths do not change with defocus, and elsewhere they hide its sign. So the estimator finds
the focus from frames on both sides of it, where the variance is quadratic in the distance.
"""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from alignlib.arrays import Array
from alignlib.optics.diffraction import render_windows
from alignlib.optics.flaws import flaw_names
from alignlib.optics.focus import is_sharp, rayleigh_moves_mm
from alignlib.optics.paraxial import nominal
from alignlib.optics.sampling import checked_wavefront, choose_sampling, covering, has_hard_edge
from alignlib.optics.system import System
from alignlib.sensing.locate import Patch, find_spots, patch_about
from alignlib.sensing.misfit import misplaced_light
from alignlib.sensing.moments import NAMES, POSITION, SIZE, WIDTHS, width_matrix
from alignlib.sensing.patch import frame_of
from alignlib.sensing.reader import LaserReader
from alignlib.sensors.focus.spot import (
    PLACE_AND_WIDTHS,
    SharpSpot,
    border_noise,
    pixel_gaussian,
    place_and_widths,
    read_sharp_spot,
    rough_spot,
)
from alignlib.sensors.fringes import BROAD, FringeNoise, Fringes
from alignlib.sensors.sensor import Quantities, Reading
from alignlib.sensors.spot import SpotSensor
from alignlib.terms.optics import OpticalFlaws
from alignlib.terms.scales import AIR, COMA, JITTER, PATTERN, SCATTER
from alignlib.terms.term import Constants, Noise, Term
from alignlib.verdict import Finding, Remark

_RIVAL = 0.35  # of the spot's height, which varies with its place on the pixels
_MOST_OVEREXPOSURE = 20.0  # what an exposure that suits the spot six Rayleigh ranges away does at the focus
_CLIPPED = 1.1  # an overexposure that is worth a remark; a fit's own error gives less
_LEAST_SIZE = 0.3  # pixels of σ. The smallest spot that is accepted has 0.5
_MOST_LEFT = 0.25  # share of the light that may lie elsewhere than a Gaussian's. A lab's beam has under 0.1
_SHOT_NOISE = 0.004  # pixels, in each value of a well exposed spot of any size
_BLEMISHES = 0.004  # of the size. A lab beam's blemishes change each value by about this through focus
_SPHERICAL_RAD = 0.06  # 1σ at the beam's radius, for a typical pattern. It passes for a shift of the focus
_LEAST_PROBE = 0.2  # half ranges; the policy makes no move under 0.15
_STARTS = (-1.0, -0.3, 0.3, 1.0)  # in half ranges: near and far, on each side of the focus


class SharpFocus(LaserReader, SpotSensor):
    quantities = NAMES[PLACE_AND_WIDTHS]
    of_moments = SpotSensor.of_moments[PLACE_AND_WIDTHS]
    powers = SpotSensor.powers[PLACE_AND_WIDTHS]

    def __init__(self, system: System) -> None:
        super().__init__(system)
        self._blur = np.linalg.norm(nominal(system)[1], 2) / system.camera.pixel_mm  # diffraction's own σ

    @staticmethod
    def suits(system: System) -> bool:
        return is_sharp(system)

    def cut(self, frame: ArrayLike) -> Patch:
        """±7σ about the spot and a border, however far out of focus it is."""
        counts = frame_of(self.system, frame)
        spots = find_spots(counts, cell=1)
        return patch_about(counts, spots, round(14 * spots[0].width.max()) + 14, _RIVAL)

    def is_saturated(self, patch: Patch) -> bool:
        """A small spot whose peak is clipped still shows its place, and roughly its widths."""
        return read_sharp_spot(self.system.camera, patch).overexposure > _MOST_OVEREXPOSURE

    def contrast(self, patch: Patch) -> float:
        """Most rows of so small a patch hold some of the spot, so the noise is that of its border."""
        return read_sharp_spot(self.system.camera, patch).light.max() / max(border_noise(patch.counts), 1e-12)

    def measure(self, view: System, patch: Patch) -> Reading:
        spot = read_sharp_spot(view.camera, patch)
        values = spot.values.copy()
        values[POSITION] += patch.origin - view.camera.axis_xy
        remark = Finding("clipped peak") if spot.overexposure > _CLIPPED else ""
        noise = np.hypot(spot.noise, self.noise_at(values[None])[0])
        return Reading(values, noise, _objection(view, spot), remark)

    def picture(self, patch: Patch, state: Array, flaws: Array) -> tuple[Patch, Array]:
        """The Gaussian with the widths that the estimate predicts, placed and scaled as the spot is."""
        spot = read_sharp_spot(self.system.camera, patch)
        widths = self.rays(np.append(state, flaws)[None])[0, WIDTHS]
        if not np.isfinite(widths).all():
            widths = spot.values[WIDTHS]
        model = pixel_gaussian(np.append(spot.values[POSITION], widths), spot.light.shape)
        return Patch(spot.light, patch.origin), model * (spot.light * model).sum() / (model**2).sum()

    def predict(self, points: Array) -> Array:
        """Rays make the beam's spherical aberration look like defocus, which goes as sin 2ψ.

        Here ψ is the Gouy phase. In truth it goes as sin 4ψ, and so vanishes one Rayleigh range away.
        """
        without = points.copy()
        without[:, len(self.system.axes) + flaw_names(self.system).index("beam.spherical")] = 0
        values, plain = np.split(self.rays(np.vstack([points, without]))[:, PLACE_AND_WIDTHS], 2)
        sizes = plain[:, SIZE]
        cos_2_psi = 2 * (self._blur / sizes).clip(0, 1) ** 2 - 1
        values[:, SIZE] = sizes - cos_2_psi * (values[:, SIZE] - sizes)
        return values

    def model_error(self, points: Array) -> Array:
        """The values of whole diffracted frames, less the rays'. Aberrations and edges make them differ."""
        return _diffracted(self.system, *self.rays.states_and_flaws(points)) - self.predict(points)

    @cached_property
    def typical_model_error(self) -> Array:
        """Over the middle half of the axes' range, and at its center."""
        shares = np.random.default_rng(0).uniform(-0.5, 0.5, (8, len(self.system.axes)))
        states = np.vstack([0 * shares[0], shares]) * self.system.half_ranges
        return abs(self.model_error(self.points(states))).max(axis=0)

    def typical_noise(self) -> Array:
        return np.full(len(self.names), _SHOT_NOISE)

    def noise_at(self, values: Array) -> Array:
        return _BLEMISHES * abs(values[:, [SIZE]]) * np.ones(len(self.names))

    def terms(self) -> list[Term]:
        return [
            *super().terms(),
            OpticalFlaws(self.system, COMA, {"coma": 1.0}),
            OpticalFlaws(self.system, PATTERN, {"spherical": _SPHERICAL_RAD / PATTERN.typical}),
            Constants("pattern", self.rays.size * np.eye(len(self.names)), PATTERN),
        ]

    def noises(self, values: Array, exposures: Array, earlier: Sequence[Noise]) -> list[Noise]:
        averaged, kept = np.diag(exposures**-0.5), np.tile(self.of_moments.any(axis=0), len(values))
        return [
            Noise(JITTER, np.kron(averaged, self.of_moments[:, POSITION])),
            # A radian of defocus or astigmatism changes a width by at most the diffraction's own σ.
            Noise(AIR, np.kron(averaged, self._blur * self.of_moments[:, WIDTHS])),
            Noise(SCATTER, np.diag(abs(values[:, SIZE]).repeat(len(self.names)))),
            FringeNoise(Fringes(values @ self.of_moments, self.rays.size), BROAD).of_readings(kept),
        ]

    def starts(self) -> list[Array]:
        """One frame hides its side of focus. Without a focus axis, any other may be what defocuses."""
        system = self.system
        reach = system.half_ranges * (system.is_focus if system.can_focus else 1)
        ends = np.diag(reach)[system.is_focus] if system.can_focus else [reach]
        return [share * end for end in ends for share in _STARTS]

    @cached_property
    def longest_probes(self) -> Array:
        """(axes,) in mm. A beam's blemishes shift the focus least if it is probed a Rayleigh range away."""
        least = _LEAST_PROBE * self.system.half_ranges
        return np.where(self.system.is_focus, np.maximum(rayleigh_moves_mm(self.system), least), np.inf)

    @cached_property
    def table(self) -> Quantities:
        """An outlier's widths are assumed to err by ten times the spot's size."""
        table = super().table
        return table._replace(
            outlier_noise=np.where(table.is_place, table.outlier_noise, 10 * self.rays.size)
        )


def _diffracted(view: System, states: Array, flaws: Array) -> Array:
    """The values (n, 5) of noise-free frames."""
    values, sampling = [], choose_sampling(view)
    for state, own in zip(states[:, None], flaws[:, None], strict=True):
        wave = checked_wavefront(view, state, sampling, own)
        fitting = covering(view, sampling, state, own, 1.5, wave)
        (light,), (center,) = render_windows(view, state, fitting, own, on_pixels=True, traced=wave)
        values.append(place_and_widths(light, *rough_spot(light))[0])
        values[-1][POSITION] += center / view.camera.pixel_mm - (fitting.window - 1) / 2
    return np.reshape(values, (-1, PLACE_AND_WIDTHS.stop))


def _objection(view: System, spot: SharpSpot) -> Remark:
    if spot.overexposure < _CLIPPED and np.linalg.eigvalsh(width_matrix(spot.values))[0] < _LEAST_SIZE:
        return Finding("too sharp", camera=view.camera.label)
    model = spot.light.sum() * pixel_gaussian(spot.values, spot.light.shape)
    share = misplaced_light(spot.light, model, border_noise(spot.light))
    if share > _MOST_LEFT and not has_hard_edge(view):  # an edge makes rings
        return Finding("unlike a Gaussian", camera=view.camera.label, share=share)
    return ""
