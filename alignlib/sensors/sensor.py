"""What the estimator asks of one detector's kind of measurement."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Protocol

import numpy as np

from alignlib.arrays import Array
from alignlib.method import Patches
from alignlib.optics.flaws import flaw_names
from alignlib.optics.system import System
from alignlib.sensing.fitted import fitted_counts
from alignlib.sensing.locate import Patch
from alignlib.sensing.moments import Reading
from alignlib.sensing.reader import FrameReader
from alignlib.terms.stages import typical_backlash
from alignlib.terms.term import Noise, Term
from alignlib.verdict import Remark, Status

STEP = 1e-6  # of a finite difference, in mm, degrees, radians or fractions


class Quantities(NamedTuple):
    """A table with one row for each of a sensor's `names`. Each column is (names,)."""

    is_place: Array  # it says where the light lands, in pixels
    is_ignored: Array  # it says nothing on this system
    is_telling: Array  # it is among those that tell most. To save time, a search for faults uses only these
    origin: Array  # adding this frees a reading of the system file's choices, so that it can be stored
    outlier_noise: Array  # the 1σ of a reading that something has spoilt


@dataclass(frozen=True, eq=False)
class Misreading:
    """A way in which cameras can be set up wrongly. Without it, they would read `factors` x + `offsets`."""

    status: Status
    kind: str  # of the finding, whose one figure is `cameras`
    cameras: tuple[str, ...]
    factors: Array  # (names,)
    offsets: Array


class Artifact(Protocol):
    """Something false that all of a camera's frames show, such as a ghost."""

    @property
    def remark(self) -> Remark: ...

    def removed_from(self, patch: Patch) -> Patch: ...


class Sensor(FrameReader, ABC):
    """Turns one detector's frames into numbers, and predicts those numbers.

    Its `system` is a *view*: the system with only that detector. A *point* is a state in mm and degrees,
    followed by a flaw vector in the order of `flaw_names`. A new sensor needs `quantities` and the four
    abstract methods. The rest have defaults, and each makes the estimator better in one way. But the defaults
    of `as_frame`, `cut`, `is_saturated` and `picture` are for an image of one spot.
    """

    quantities: tuple[str, ...]  # what a frame gives
    is_blind_when_aligned = False  # as a star is, in focus
    blank = "no usable spot"  # the kind of finding if no frame shows anything

    def __init__(self, system: System) -> None:
        super().__init__(system)
        self.names = self.quantities
        self.parts: tuple[Sensor, ...] = (self,)  # one for each detector
        self.owners = np.zeros(len(self.names), int)  # for each of the names, the index of its part
        self.whole = system  # with the other detectors too, if it is one of several

    @staticmethod
    @abstractmethod
    def suits(system: System) -> bool:
        """Whether it is the sensor for this view."""

    @abstractmethod
    def measure(self, view: System, patch: Patch) -> Reading:
        """The `quantities` in a patch, and their noise."""

    @abstractmethod
    def predict(self, points: Array) -> Array:
        """The values (n, names) at `points` (n, variables); NaN where the light is lost."""

    @abstractmethod
    def typical_noise(self) -> Array:
        """The 1σ (names,) of a well exposed reading. Forecasts use it."""

    @cached_property
    def table(self) -> Quantities:
        never = np.zeros(len(self.names), bool)
        return Quantities(never, never, ~never, 0.0 * never, 100 * self.typical_noise())

    # Patches. `FrameReader` cuts and screens them.

    def artifact(self, patch: Patch) -> Artifact | None:
        """What a run's first patch shows that is to be taken out of every patch, in the same way.

        Fitting it anew in each would take some of the misalignment's signal with it.
        """
        return None

    def contrast(self, patch: Patch) -> float:
        """The height of the light over one pixel's noise, if too little of it can spoil a run."""
        return np.inf

    def picture(self, patch: Patch, state: Array, flaws: Array) -> tuple[Patch, Array]:
        """A patch, and the counts that the model expects in it."""
        return fitted_counts(self.system, patch, state, flaws)

    # The model.

    def points(self, states: Array) -> Array:
        """The points of a flawless bench at `states` (n, axes)."""
        return np.pad(states, ((0, 0), (0, len(flaw_names(self.system)))))

    def with_slopes(self, points: Array, variables: Array) -> tuple[Array, Array]:
        """The values, and their slopes (n, names, variables) along the variables with these indices."""
        values = self.predict(nudged(points, variables).reshape(-1, points.shape[1]))
        return differences(values.reshape(len(points), len(variables) + 1, -1))

    def model_error(self, points: Array) -> Array:
        """What a slower and better model would add to `predict`, (n, names)."""
        return np.zeros((len(points), len(self.names)))

    @cached_property
    def typical_model_error(self) -> Array:
        """The RMS (names,) of that, which counts as noise until it has been computed."""
        return np.zeros(len(self.names))

    def terms(self) -> list[Term]:
        """The flaws of the optics, and the errors of the readings, that are to be estimated."""
        return []

    def noises(self, values: Array, exposures: Array, earlier: Sequence[Noise]) -> list[Noise]:
        """Noise of unknown size in the readings `values` (n, names). `earlier` is what the last fit had."""
        return []

    def noise_at(self, values: Array) -> Array:
        """The part (n, names) of a reading's 1σ noise that follows from its `values`."""
        return np.zeros_like(values)

    def starts(self) -> list[Array]:
        """More states (axes,) from which to start a fit, if the readings can have several explanations."""
        return []

    @cached_property
    def backlash(self) -> Array:
        """The 1σ (axes,) of the prior on the backlash of stages that suit this measurement."""
        return typical_backlash(self.system)

    @cached_property
    def best_case(self) -> System:
        """The system with everything measured that could be, such as its reference pixel."""
        return self.system

    def forecast(self) -> tuple[Array, Array] | None:
        """If a linear analysis cannot tell: the errors that a run leaves, and what it cannot see.

        Each is (n, axes): independent errors at 1σ, and combinations that are one half range long.
        """
        return None

    # Faults.

    def objection_to(self, values: Array, points: Array) -> Remark:
        """How a run's readings (n, names) are grossly unlike the model at `points`; or nothing."""
        return ""

    @cached_property
    def misreadings(self) -> list[Misreading]:
        return []

    # Moves.

    @cached_property
    def longest_probes(self) -> Array:
        """(axes,) How far from alignment a frame is still worth taking, in mm and degrees."""
        return np.full(len(self.system.axes), np.inf)

    def is_in_view(self, values: Array, offset: Array, sigma: Array) -> Array:
        """(n,) True where a frame is usable if it reads `values` + `offset` ± `sigma` (n, names)."""
        return np.ones(len(values), bool)

    def search_pattern(self) -> Array:
        """(n, places): where to move the light in a search, if the detector is dark. The last is zero."""
        return np.zeros((1, self.table.is_place.sum()))


def read_stop(
    sensor: Sensor, patches: Patches, known: dict[int, Artifact | None]
) -> tuple[dict[int, Reading], dict[int, Artifact | None]]:
    """By camera: each patch's reading, and the artifact taken out of it, which may be `known`."""
    readings, artifacts = {}, {}
    for camera, (part, patch) in enumerate(zip(sensor.parts, patches, strict=True)):
        if patch:
            artifact = artifacts[camera] = known[camera] if camera in known else part.artifact(patch)
            readings[camera] = part.measure(part.system, artifact.removed_from(patch) if artifact else patch)
    return readings, artifacts


def nudged(points: Array, variables: Array) -> Array:
    """Each of `points` as it is, and moved by STEP along each of the `variables`: (n, 1 + those, all)."""
    size = points.shape[1]
    return points[:, None] + STEP * np.vstack([np.zeros(size), np.eye(size)[variables]])


def differences(values: Array) -> tuple[Array, Array]:
    """The values (n, names) and their slopes (n, names, variables), from those at `nudged` points."""
    return values[:, 0], (values[:, 1:] - values[:, :1]).mT / STEP
