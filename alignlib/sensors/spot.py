"""What a laser, a focus and stars share: the readings begin with a spot's moments, which rays predict."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from alignlib.arrays import Array
from alignlib.optics.flaws import ROUGH, flaw_vector
from alignlib.optics.paraxial import working_state
from alignlib.optics.system import System
from alignlib.sensing.moments import NAMES, POSITION, POWERS, SIGNALS, SIZE, STRETCH
from alignlib.sensors.ray_model import ray_model
from alignlib.sensors.sensor import Misreading, Quantities, Sensor
from alignlib.terms.optics import OpticalFlaws
from alignlib.terms.scales import AIR, FLAWS, JITTER, PIVOTS, SCATTER, SETTLING, STRETCHING
from alignlib.terms.term import Constants, Noise, Term
from alignlib.verdict import Status

# 1σ. Like those of a rough bench, the errors of power and of the camera's place are assumptions.
ORDINARY_FLAWS = ROUGH | {"power": 0.005, "offset_z": 1.0}
_REFERENCE_PX = 0.5  # 1σ of the reference pixel, which is given to a whole pixel at worst
# The spot's moves in a search, in sensor sizes. Together they see 0.8 of a sensor to each side of the middle.
_SEARCH = 0.3 * np.array([[1, 1], [1, -1], [-1, -1], [-1, 1], [0, 0]])
_SETTLING_FRAMES = np.array([3.0, 12.0])  # time constants, whose mixtures stand for any smooth drift in a run
_FLIPS = {"flipped in x": [1, 0], "flipped in y": [0, 1], "flipped both ways": [1, 1]}


class SpotSensor(Sensor):
    """A subclass may read fewer values than a spot's moments, or more."""

    quantities = NAMES
    of_moments = np.eye(len(NAMES))  # (names, NAMES): what an error in each moment adds to the readings
    powers = POWERS  # (names, 2): a reading mirrors as x and y to these powers do
    flaw_sizes: Mapping[str, float] = ORDINARY_FLAWS

    def __init__(self, system: System) -> None:
        super().__init__(system)
        self.rays = ray_model(system)

    @cached_property
    def table(self) -> Quantities:
        """An outlier is assumed to err by a tenth of the sensor in its place, and a twentieth of its size."""
        camera, is_place = self.system.camera, self.of_moments[:, POSITION].sum(axis=1) > 0
        return Quantities(
            is_place,
            is_ignored=is_place & (camera.reference == "unknown"),
            is_telling=self.of_moments[:, SIGNALS.stop :].sum(axis=1) == 0,
            origin=self.of_moments[:, POSITION] @ camera.axis_xy,
            outlier_noise=np.where(is_place, max(camera.shape) / 10, self.rays.size / 20),
        )

    def terms(self) -> list[Term]:
        return [
            OpticalFlaws(self.system, FLAWS, self.flaw_sizes),
            OpticalFlaws(self.system, PIVOTS, {"pivot": 1.0}),
            Constants("reference", self.of_moments[:, POSITION], sigma=_REFERENCE_PX),
        ]

    def noises(self, values: Array, exposures: Array, earlier: Sequence[Noise]) -> list[Noise]:
        averaged, in_sizes = np.diag(exposures**-0.5), self.rays.size * self.of_moments
        decays = np.exp(-np.arange(len(exposures))[:, None] / _SETTLING_FRAMES)
        unsettled = decays - decays[-1:]  # how much of a drift lies between each frame and the latest
        return [
            Noise(JITTER, np.kron(averaged, self.of_moments[:, POSITION])),
            Noise(AIR, np.kron(averaged, self.of_moments @ self.air), is_shared=True),
            Noise(SCATTER, np.kron(np.eye(len(exposures)), in_sizes)),
            Noise(SETTLING, np.kron(unsettled, in_sizes[:, [SIZE]]), is_shared=True),
            Noise(STRETCHING, np.kron(unsettled, in_sizes[:, STRETCH]), is_shared=True),
        ]

    def air_sizes(self) -> Mapping[str, float]:
        """The aberrations that the air adds to each frame, for a scale of 1."""
        return {"defocus": 1.0, "astigmatism": 1.0}

    @cached_property
    def air(self) -> Array:
        """What each of those adds to the moments, (NAMES, aberrations)."""
        sizes = flaw_vector(self.system, self.air_sizes())
        kinds, point = np.flatnonzero(sizes), self.points(working_state(self.system)[None])
        return self.rays.with_slopes(point, len(self.system.axes) + kinds)[1][0] * sizes[kinds]

    @cached_property
    def best_case(self) -> System:
        return self.system.with_cameras(replace(self.system.camera, reference_pixel=None))

    @cached_property
    def misreadings(self) -> list[Misreading]:
        camera, ones = self.system.camera, np.ones(len(self.names))
        middle = (np.array(camera.shape[::-1]) - 1) / 2 - camera.axis_xy
        found = []
        for kind, mirrored in _FLIPS.items():
            signs, offsets = (
                (-ones) ** (self.powers @ mirrored),
                self.of_moments[:, POSITION] @ (2 * middle * mirrored),
            )
            found.append(Misreading(Status.FLIPPED_CAMERA, kind, (camera.label,), signs, offsets))
        return [*found, Misreading(Status.MODEL_MISMATCH, "binned", (camera.label,), 2 * ones, 0 * ones)]

    def is_in_view(self, values: Array, offset: Array, sigma: Array) -> Array:
        """A spot keeps 6σ of its light, and 2σ of the error in its place, from each edge."""
        sides, table = np.array(self.system.camera.shape[::-1]), self.table
        place = (values + offset + table.origin)[:, POSITION]
        margin = np.minimum(6 * values[:, [SIZE]], 0.4 * sides) + 2 * (sigma * ~table.is_ignored)[:, POSITION]
        return ((place > margin) & (place < sides - margin)).all(axis=1) & (values[:, SIZE] > 0)

    def search_pattern(self) -> Array:
        return _SEARCH * self.system.camera.shape[::-1]
