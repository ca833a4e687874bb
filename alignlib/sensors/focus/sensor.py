"""A laser with a camera at a sharp focus. A frame gives the spot's place and widths, and no finer shape.

At the focus the widths do not change with defocus, and elsewhere they hide its sign. So the estimator finds
the focus from frames on both sides of it, where the variance is quadratic in the distance.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from alignlib.arrays import Array
from alignlib.method import Verdict
from alignlib.optics.diffraction import render_windows
from alignlib.optics.flaws import flaw_names
from alignlib.optics.focus import has_sharp_focus, is_sharp, rayleigh_moves_mm
from alignlib.optics.paraxial import nominal
from alignlib.optics.sampling import checked_wavefront, choose_sampling, covering, has_hard_edge
from alignlib.optics.system import System
from alignlib.sensing.locate import Patch
from alignlib.sensing.moments import NAMES, POSITION, SIZE, WIDTHS, frame_of, predict_moments, width_matrix
from alignlib.sensors.focus.locate import cut_sharp_patch, has_sharp_rival, rough_spot
from alignlib.sensors.focus.spot import (
    PLACE_AND_WIDTHS,
    SharpSpot,
    pixel_gaussian,
    place_and_widths,
    read_sharp_spot,
)
from alignlib.sensors.fringes import BROAD, FringeNoise, Fringes
from alignlib.sensors.laser.sensor import LaserSpot
from alignlib.sensors.sensor import Misreading, Reading, Sensor
from alignlib.sensors.spot import ORDINARY_FLAWS
from alignlib.terms.optics import OpticalFlaws
from alignlib.terms.scales import AIR, COMA, FLAWS, JITTER, PATTERN, PIVOTS, SCATTER
from alignlib.terms.term import Constants, Noise, Term

_QUANTITIES = NAMES[PLACE_AND_WIDTHS]
_COUNT = len(_QUANTITIES)
_MOST_OVEREXPOSURE = 20.0  # what an exposure that suits the spot six Rayleigh ranges away does at the focus
_CLIPPED = 1.1  # an overexposure that is worth a remark; a fit's own error gives less
_LEAST_SIZE = 0.3  # pixels of σ. The smallest spot that is accepted has 0.5
_MOST_LEFT = 0.25  # share of the light that may lie elsewhere than a Gaussian's. A lab's beam has under 0.1
_SHOT_NOISE = 0.004  # pixels, in each value of a well exposed spot of any size
_BLEMISHES = 0.004  # of the size. A lab beam's blemishes change each value by about this through focus
_SPHERICAL_RAD = 0.06  # 1σ at the beam's radius, for a typical pattern. It passes for a shift of the focus
_REFERENCE_PX = 0.5  # it is given to a whole pixel at worst
_LEAST_PROBE = 0.2  # half ranges; the policy makes no move under 0.15
_STARTS = (-1.0, -0.3, 0.3, 1.0)  # in half ranges: near and far, on each side of the focus


class SharpFocus(Sensor):
    """A camera with a larger spot is read as by `LaserSpot`, but only for the same five values."""

    quantities = _QUANTITIES

    def __init__(self, system: System) -> None:
        super().__init__(system)
        self._laser = LaserSpot(system)
        self._kept = np.tile(np.arange(len(NAMES)) < _COUNT, len(system.cameras))  # of the laser's values
        # (cameras,) The σ in pixels that diffraction alone gives each spot.
        self._blurs = np.array([np.linalg.norm(nominal(v)[1], 2) / v.camera.pixel_mm for v in system.views])

    @staticmethod
    def suits(system: System) -> bool:
        return not system.has_meter and has_sharp_focus(system)

    def cut(self, view: System, frame: ArrayLike) -> Patch:
        return cut_sharp_patch(frame_of(view, frame)) if is_sharp(view) else self._laser.cut(view, frame)

    def is_saturated(self, view: System, patch: Patch) -> bool:
        """A small spot whose peak is clipped still shows its place, and roughly its widths."""
        if not is_sharp(view):
            return patch.is_saturated
        return read_sharp_spot(view.camera, patch).overexposure > _MOST_OVEREXPOSURE

    def is_crowded(self, view: System, frame: Array, patch: Patch) -> bool:
        return has_sharp_rival(frame, patch) if is_sharp(view) else self._laser.is_crowded(view, frame, patch)

    def measure(self, view: System, patch: Patch) -> Reading:
        if is_sharp(view):
            spot = read_sharp_spot(view.camera, patch)
            values = spot.values.copy()
            values[POSITION] += patch.origin - view.camera.axis_xy
            remark = "The spot's peak was clipped in some frames, which then told little of the focus."
            reading = Reading(
                values, spot.noise, _objection(view, spot), remark * (spot.overexposure > _CLIPPED)
            )
        else:
            reading = self._laser.measure(view, patch)
        values, noise = reading.values[PLACE_AND_WIDTHS], reading.noise[PLACE_AND_WIDTHS]
        return replace(reading, values=values, noise=np.hypot(noise, self.noise_at(values[None])[0]))

    def picture(self, view: System, patch: Patch, state: Array, flaws: Array) -> tuple[Patch, Array]:
        """The Gaussian with the widths that the estimate predicts, placed and scaled as the spot is."""
        if not is_sharp(view):
            return self._laser.picture(view, patch, state, flaws)
        spot = read_sharp_spot(view.camera, patch)
        widths = LaserSpot(view).predict(np.append(state, flaws)[None])[0, WIDTHS]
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
        values, plain = np.split(self._laser.predict(np.vstack([points, without]))[:, self._kept], 2)
        sizes = plain[:, SIZE::_COUNT]
        cos_2_psi = 2 * (self._blurs / sizes).clip(0, 1) ** 2 - 1
        values[:, SIZE::_COUNT] = sizes - cos_2_psi * (values[:, SIZE::_COUNT] - sizes)
        return values

    def model_error(self, points: Array) -> Array:
        """The values of whole diffracted frames, less the rays'. Aberrations and edges make them differ."""
        diffracted = [
            _diffracted(view, states, flaws)
            if is_sharp(view)
            else predict_moments(view, states, flaws)[:, PLACE_AND_WIDTHS]
            for view, states, flaws in self._laser.rays.views(points)
        ]
        return np.hstack(diffracted) - self.predict(points)

    @cached_property
    def typical_model_error(self) -> Array:
        """Over the middle half of the axes' range, and at its center."""
        shares = np.random.default_rng(0).uniform(-0.5, 0.5, (8, len(self.system.axes)))
        states = np.vstack([0 * shares[0], shares]) * self.system.half_ranges
        return np.asarray(abs(self.model_error(self.points(states))).max(axis=0))

    def typical_noise(self) -> Array:
        return np.full(len(self.names), _SHOT_NOISE)

    def noise_at(self, values: Array) -> Array:
        return _BLEMISHES * _sizes(values)

    def terms(self) -> list[Term]:
        system, aligned = self.system, self._laser.rays.sizes.repeat(_COUNT)
        return [
            OpticalFlaws(system, FLAWS, ORDINARY_FLAWS),
            OpticalFlaws(system, PIVOTS, {"pivot": 1.0}),
            OpticalFlaws(system, COMA, {"coma": 1.0}),
            OpticalFlaws(system, PATTERN, {"spherical": _SPHERICAL_RAD / PATTERN.typical}),
            Constants("pattern", np.diag(aligned), PATTERN),
            _ReferencePixel(np.eye(len(self.names))[:, self.places]),
        ]

    def noises(self, values: Array, exposures: Array, earlier: Sequence[Noise]) -> list[Noise]:
        averaged = np.diag(exposures**-0.5)
        # A radian of defocus or astigmatism changes a width by at most the diffraction's own σ.
        air = np.diag(self._blurs.repeat(_COUNT))[:, ~self.places]
        fringes = FringeNoise(Fringes(_as_moments(values), self._laser.rays.sizes), BROAD)
        return [
            Noise(JITTER, np.kron(averaged, np.eye(len(self.names))[:, self.places])),
            Noise(AIR, np.kron(averaged, air)),
            Noise(SCATTER, np.diag(_sizes(values).ravel())),
            fringes.of_readings(np.tile(self._kept, len(values))),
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
        system = self.system
        ranges = np.min([rayleigh_moves_mm(view) for view in system.views if is_sharp(view)], axis=0)
        return np.where(system.is_focus, np.maximum(ranges, _LEAST_PROBE * system.half_ranges), np.inf)

    @cached_property
    def ignored(self) -> Array:
        return np.asarray(self._laser.ignored[self._kept])

    @cached_property
    def places(self) -> Array:
        return np.asarray(self._laser.places[self._kept])

    @cached_property
    def origin(self) -> Array:
        return np.asarray(self._laser.origin[self._kept])

    @cached_property
    def best_case(self) -> System:
        return self._laser.best_case

    @cached_property
    def outlier_noise(self) -> Array:
        """We assume a tenth of the sensor in the spot's place, and ten times its size in its widths."""
        widths = 10 * self._laser.rays.sizes.repeat(_COUNT)
        return np.where(self.places, self._laser.outlier_noise[self._kept], widths)

    def misreadings(self) -> list[Misreading]:
        return [_OfFiveValues(each) for each in self._laser.misreadings()]

    def is_in_view(self, values: Array, offset: Array, sigma: Array) -> Array:
        return self._laser.is_in_view(*map(_as_moments, (values, offset, sigma)))

    def search_places(self, camera: int, held: Array) -> Array:
        return self._laser.search_places(camera, held)


class _ReferencePixel(Constants):
    """The error of each camera's reference pixel, in pixels along x and y."""

    def __init__(self, effects: Array) -> None:
        super().__init__("reference", effects)
        self.sigma = _REFERENCE_PX * self.sigma


@dataclass(frozen=True)
class _OfFiveValues:
    """A misreading of a spot's moments, for the first five of them."""

    of_moments: Misreading

    @property
    def magnification(self) -> float:
        return self.of_moments.magnification

    def undone(self, values: Array) -> Array:
        moments = self.of_moments.undone(_as_moments(values))
        cameras = values.shape[1] // _COUNT
        return moments.reshape(len(values), cameras, len(NAMES))[..., :_COUNT].reshape(values.shape)

    def verdict(self) -> Verdict:
        return self.of_moments.verdict()


def _as_moments(values: Array) -> Array:
    """(n, cameras x NAMES) from `values` (n, cameras x 5), with zeros for the higher orders."""
    cameras = values.shape[-1] // _COUNT
    padded = np.pad(values.reshape(-1, cameras, _COUNT), ((0, 0), (0, 0), (0, len(NAMES) - _COUNT)))
    return padded.reshape(-1, cameras * len(NAMES))


def _sizes(values: Array) -> Array:
    """For each of `values` (n, cameras x 5), the size of its camera's spot."""
    return np.asarray(abs(values[:, SIZE::_COUNT]).repeat(_COUNT, axis=1))


def _diffracted(view: System, states: Array, flaws: Array) -> Array:
    """The values (n, 5) of noise-free frames."""
    values, sampling = [], choose_sampling(view)
    for state, own in zip(states[:, None], flaws[:, None], strict=True):
        wave = checked_wavefront(view, state, sampling, own)
        fitting = covering(view, sampling, state, own, 1.5, wave)
        (light,), (center,) = render_windows(view, state, fitting, own, on_pixels=True, traced=wave)
        middle, width = rough_spot(light)
        values.append(place_and_widths(light, middle, width / 2.35)[0])
        values[-1][POSITION] += center / view.camera.pixel_mm - (fitting.window - 1) / 2
    return np.reshape(values, (-1, _COUNT))


def _objection(view: System, spot: SharpSpot) -> str:
    where = f"The spot on {view.camera.label}"
    if spot.overexposure < _CLIPPED and np.linalg.eigvalsh(width_matrix(spot.values))[0] < _LEAST_SIZE:
        return (
            f"{where} is sharper than these optics can make it. Look for a cluster of hot pixels, and check "
            "for binning, the camera's pixel_um and the beam's diameter."
        )
    if not has_hard_edge(view) and (left := spot.leftover) > _MOST_LEFT:  # an edge makes rings
        return (
            f"{where} is unlike a Gaussian: {left:.0%} of its light lies elsewhere. Look for a second beam, "
            "for something that clips the beam, or for a lens with strong aberrations."
        )
    return ""
