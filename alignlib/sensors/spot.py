"""What a laser's spot and a star share: each camera shows one spot, which is read as its moments."""

from abc import abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from alignlib.arrays import Array
from alignlib.method import Status, Verdict
from alignlib.optics.flaws import ROUGH, flaw_vector
from alignlib.optics.paraxial import working_state
from alignlib.optics.system import System
from alignlib.sensing.moments import NAMES, POSITION, POWERS, SIGNALS, SIZE, STRETCH, by_camera
from alignlib.sensors.ray_model import RayModel, ray_model
from alignlib.sensors.sensor import Misreading, Sensor
from alignlib.terms.optics import OpticalFlaws
from alignlib.terms.scales import AIR, FLAWS, JITTER, PIVOTS, SCATTER, SETTLING, STRETCHING
from alignlib.terms.term import Noise, Term

# 1σ. Like those of a rough bench, the errors of power and of the camera's place are assumptions.
ORDINARY_FLAWS = ROUGH | {"power": 0.005, "offset_z": 1.0}
# The spot's moves in a search, in sensor sizes. Together they see 0.8 of a sensor to each side of the middle.
_SEARCH = 0.3 * np.array([[1, 1], [1, -1], [-1, -1], [-1, 1], [0, 0]])
_SETTLING_FRAMES = np.array([3.0, 12.0])  # time constants, whose mixtures stand for any smooth drift in a run
_FLIPS = {(True, False): "left to right", (False, True): "top to bottom", (True, True): "both ways"}


class SpotSensor(Sensor):
    quantities = NAMES
    _flaw_sizes: Mapping[str, float] = ORDINARY_FLAWS

    @cached_property
    def rays(self) -> RayModel:
        return ray_model(self.system)

    def predict(self, points: Array) -> Array:
        return self.rays(points)

    def with_slopes(self, points: Array, variables: Array) -> tuple[Array, Array]:
        return self.rays.with_slopes(points, variables)

    def terms(self) -> list[Term]:
        return [
            OpticalFlaws(self.system, FLAWS, self._flaw_sizes),
            OpticalFlaws(self.system, PIVOTS, {"pivot": 1.0}),
            ReferencePixel(self.system),
        ]

    def noises(self, values: Array, exposures: Array, earlier: Sequence[Noise]) -> list[Noise]:
        averaged = np.diag(exposures**-0.5)
        settling = _left_to_settle(len(exposures))
        of_moments = np.kron(self.rays.sizes[:, None], np.eye(len(NAMES)))
        return [
            Noise(JITTER, np.kron(averaged, _on_positions(self.system))),
            Noise(AIR, np.kron(averaged, self.air)),
            Noise(SCATTER, np.diag(np.tile(self.rays.sizes.repeat(len(NAMES)), len(exposures)))),
            Noise(SETTLING, np.kron(settling, of_moments[:, SIZE : SIZE + 1])),
            Noise(STRETCHING, np.kron(settling, of_moments[:, STRETCH])),
        ]

    @abstractmethod
    def _air_sizes(self) -> Mapping[str, float]:
        """The aberrations that the air adds to each frame, for a scale of 1."""

    @cached_property
    def air(self) -> Array:
        """What each of those adds to the readings, (names, aberrations)."""
        sizes, axes = flaw_vector(self.system, self._air_sizes()), len(self.system.axes)
        kinds, point = np.flatnonzero(sizes), np.append(working_state(self.system), 0 * sizes)
        return self.with_slopes(point[None], axes + kinds)[1][0] * sizes[kinds]

    @cached_property
    def ignored(self) -> Array:
        return self._of_positions([[camera.reference == "unknown"] for camera in self.system.cameras]) > 0

    @cached_property
    def origin(self) -> Array:
        return self._of_positions([camera.axis_xy for camera in self.system.cameras])

    @cached_property
    def places(self) -> Array:
        return self._of_positions([[1]]) > 0

    def misreadings(self) -> list[Misreading]:
        cameras = tuple(range(len(self.system.cameras)))
        choices = sorted({cameras, *zip(cameras)})
        return [
            *(Flip(self.system, way, chosen) for way in _FLIPS for chosen in choices),
            Binning(2),
        ]

    @cached_property
    def telling(self) -> Array:
        return np.tile(np.arange(len(NAMES)) < SIGNALS.stop, len(self.system.cameras))

    @cached_property
    def outlier_noise(self) -> Array:
        """We assume a tenth of the sensor in the spot's place, and a twentieth of its size in its shape."""
        place = self._of_positions([[max(camera.shape) / 10] for camera in self.system.cameras])
        return np.where(place > 0, place, self.rays.sizes.repeat(len(NAMES)) / 20)

    def is_in_view(self, values: Array, offset: Array, sigma: Array) -> Array:
        sizes, is_clear = by_camera(values)[..., SIZE], self._is_clear_of_edges(values, offset, sigma)
        return np.asarray((is_clear & (sizes > 0)).all(axis=1))

    def _is_clear_of_edges(self, values: Array, offset: Array, sigma: Array) -> Array:
        """(n, cameras) A spot keeps 6σ of its light, and 2σ of the error in its place, from each edge."""
        sides = np.array([camera.shape[::-1] for camera in self.system.cameras])
        place = by_camera(values + offset + self.origin)[..., POSITION]
        margin = np.minimum(6 * by_camera(values)[..., [SIZE]], 0.4 * sides)
        margin = margin + 2 * by_camera(sigma * ~self.ignored)[..., POSITION]
        return np.asarray(((place > margin) & (place < sides - margin)).all(axis=2))

    def search_places(self, camera: int, held: Array) -> Array:
        """The least displacements that move the spot toward each corner of the sensor, and then back."""
        system, counted = self.system, held | (np.arange(len(held)) == camera)
        pixels = np.zeros((len(_SEARCH), len(held), 2))
        pixels[:, camera] = _SEARCH * system.cameras[camera].shape[::-1]
        slopes = by_camera(self.with_slopes(self.rays.origin, np.arange(len(system.axes)))[1][0].T)
        slopes = slopes[:, counted, POSITION].reshape(len(slopes), -1).T * system.half_ranges
        wanted = pixels[:, counted].reshape(len(_SEARCH), -1).T
        return np.linalg.lstsq(slopes, wanted, rcond=0.01)[0].T * system.half_ranges

    def _of_positions(self, each_camera: Sequence[Sequence[float] | Array]) -> Array:
        """(names,) with these (x, y) for each camera's place, and zero elsewhere."""
        values = np.zeros(len(self.names))
        by_camera(values)[:, POSITION] = each_camera
        return values


class ReferencePixel(Term):
    """The error of each camera's reference pixel, in x and y."""

    name = "reference"

    def __init__(self, system: System) -> None:
        self._effect = _on_positions(system)
        self.sigma = np.full(self._effect.shape[1], 0.5)  # it is given to a whole pixel at worst

    def on_readings(self, values: Array) -> Array:
        return np.broadcast_to(self._effect, (len(values), *self._effect.shape))


@dataclass(frozen=True)
class Flip:
    """The frames of some cameras are mirrored."""

    system: System
    mirrored: tuple[bool, bool]  # in x and in y
    cameras: tuple[int, ...]
    magnification = 1.0

    def undone(self, values: Array) -> Array:
        values = values.copy()
        for index in self.cameras:
            camera, own = self.system.cameras[index], by_camera(values)[:, index]
            middle = (np.array(camera.shape[::-1]) - 1) / 2 - camera.axis_xy
            own *= (-1.0) ** (POWERS @ self.mirrored)
            own[:, POSITION] += 2 * middle * self.mirrored
        return values

    def verdict(self) -> Verdict:
        way, which = _FLIPS[self.mirrored], " and ".join(self.system.cameras[i].label for i in self.cameras)
        return Verdict(
            Status.FLIPPED_CAMERA, f"The image is flipped {way}: correct the orientation of {which}."
        )


@dataclass(frozen=True)
class Binning:
    """The pixels are `magnification` times as large as the system file says."""

    magnification: float

    def undone(self, values: Array) -> Array:
        return self.magnification * values

    def verdict(self) -> Verdict:
        return Verdict(
            Status.MODEL_MISMATCH,
            f"The spot's size and its moves fit pixels {self.magnification:g} times as large as the system "
            "file's. Check for binning, and check the camera's pixel_um.",
        )


def _left_to_settle(frames: int) -> Array:
    """(frames, time constants): how much of a drift lies between each frame and the latest."""
    decays = np.exp(-np.arange(frames)[:, None] / _SETTLING_FRAMES)
    return np.asarray(decays - decays[-1:])


def _on_positions(system: System) -> Array:
    """(names, cameras x 2): a shift of each camera's spot by one pixel in x, and in y."""
    return np.kron(np.eye(len(system.cameras)), np.eye(len(NAMES))[:, POSITION])
