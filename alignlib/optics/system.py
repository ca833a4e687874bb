"""The nominal optical system: frozen, hashable and free of references to other files."""

import json
import math
from dataclasses import astuple, dataclass, field, fields, is_dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from alignlib.arrays import Array
from alignlib.errors import AlignError
from alignlib.optics.components import Camera, Dots, Element, Source, Surface, optional

AXIS_GROUPS = (("shift_x", "shift_y"), ("tilt_x", "tilt_y"), ("shift_z",), ("tilt_z",))
MOST_STARS = 100  # to read on a frame. More take long, and the mirrors' own coma limits the result


def axis_unit(name: str) -> str:
    return "deg" if name.rpartition(".")[2].startswith("tilt") else "mm"


@dataclass(frozen=True, eq=False)
class System:
    """A source, the elements in the order that light meets them, and one camera or several.

    The optics and the measurement of a spot take `camera`. Each of `views` is the system with one camera.
    """

    name: str = field(compare=False)  # a renamed copy of a file is the same system
    source: Source
    elements: tuple[Element, ...]
    camera: Camera
    shift_noise_mm: float = 0.005  # 1σ error of a commanded shift; the default is the paper's
    tilt_noise_deg: float = 0.04
    tolerances: tuple[tuple[str, float], ...] = optional(())  # (axis, mm or degrees) that the user set
    tolerance_waves: float | None = optional(None)  # of the RMS wavefront error
    tolerance_pointing_mm: float | None = optional(None)  # of the beam's place on each camera
    tolerance_circularity: float | None = optional(None)  # the least ratio of the spot's two widths
    other_cameras: tuple[Camera, ...] = optional(())
    tolerance_distortion_percent: float | None = optional(None)  # that misalignment adds
    tolerance_angle_urad: float | None = optional(None)  # of the beam's direction
    tolerance_coupling: float | None = optional(None)  # the least share of the best power on the meter
    step_asymmetry: float = optional(0.0)  # 1σ of the share by which forward and backward steps differ

    def __eq__(self, other: object) -> bool:
        return self._identity == other._identity if isinstance(other, System) else NotImplemented

    def __hash__(self) -> int:
        return hash(self._identity)

    @cached_property
    def _identity(self) -> Any:
        """All but its name as plain tuples, in a set, which keeps its hash. Many caches look a system up."""
        return frozenset([astuple(self)[1:]])

    @property
    def cameras(self) -> tuple[Camera, ...]:
        return self.camera, *self.other_cameras

    @cached_property
    def views(self) -> tuple["System", ...]:
        return tuple(map(self.with_cameras, self.cameras)) if self.other_cameras else (self,)

    @property
    def has_meter(self) -> bool:
        """A meter is the last of `cameras`, and of `views`."""
        return self.cameras[-1].is_meter

    @cached_property
    def without_meter(self) -> "System | None":
        """The system with only its real cameras, if it has any."""
        cameras = [camera for camera in self.cameras if not camera.is_meter]
        return replace(self.with_cameras(*cameras), tolerance_coupling=None) if cameras else None

    @property
    def subsystems(self) -> tuple["System", ...]:
        """What is aligned in turn: the system by its cameras alone, and then with any meter."""
        return (self.without_meter, self) if self.has_meter and self.without_meter else (self,)

    def with_cameras(self, first: Camera, *others: Camera) -> "System":
        return replace(self, camera=first, other_cameras=others)

    def centered(self) -> "System":
        """The system as it is simulated: a reference pixel that is not stated is the sensor's middle."""
        cameras = tuple(
            replace(camera, reference_pixel=None) if camera.reference_pixel == "unstated" else camera
            for camera in self.cameras
        )
        return self if cameras == self.cameras else self.with_cameras(*cameras)

    def completed_by(self, recorded: "System") -> "System":
        """With what a log's system says of the same cameras, where this one leaves that unsaid."""
        cameras = [
            replace(
                own,
                reference_pixel=(other if own.reference_pixel == "unstated" else own).reference_pixel,
                orientation_checked=own.orientation_checked or other.orientation_checked,
            )
            for own, other in zip(self.cameras, recorded.cameras, strict=False)
        ]
        return self.with_cameras(*cameras, *self.cameras[len(cameras) :])

    def by_camera(self, values: list[Any]) -> Any:
        """One value for each camera as users get them: alone for one camera, and else by name."""
        names = [camera.name for camera in self.cameras]
        return dict(zip(names, values, strict=True)) if self.other_cameras else values[0]

    @property
    def reference(self) -> str:
        """The least that is known of any camera's reference pixel."""
        return min((camera.reference for camera in self.cameras), key=("unknown", "assumed", "given").index)

    @property
    def surfaces(self) -> list[Surface]:
        return [surface for element in self.elements for surface in element.surfaces]

    @property
    def rims_mm(self) -> Array:
        """The radius of each of `surfaces`."""
        return np.array([surface.diameter_mm for surface in self.surfaces]) / 2

    @property
    def shadows_mm(self) -> Array:
        """The radius of the obstruction on each of `surfaces`."""
        return np.array([surface.obstruction_mm for surface in self.surfaces]) / 2

    @property
    def is_folded(self) -> bool:
        return any(surface.fold_deg for surface in self.surfaces)

    @cached_property
    def axis_slots(self) -> tuple[tuple[int, str], ...]:
        """The element's index and the kind of motion for each axis, in the state's order."""
        return tuple(
            (index, kind)
            for group in AXIS_GROUPS
            for index, element in enumerate(self.elements)
            for kind in group
            if kind in dict(element.moves)
        )

    @cached_property
    def axes(self) -> tuple[str, ...]:
        return tuple(f"{self.elements[index].name}.{kind}" for index, kind in self.axis_slots)

    @property
    def half_ranges(self) -> Array:
        """The training range of each axis, in mm or degrees."""
        return np.array([dict(self.elements[index].moves)[kind] for index, kind in self.axis_slots], float)

    @property
    def is_tilt(self) -> Array:
        """True for each axis in degrees, False for each in mm."""
        return np.array([kind.startswith("tilt") for _, kind in self.axis_slots], bool)

    @property
    def units(self) -> list[str]:
        """Of each axis, as a result names them."""
        return ["degree" if is_tilt else "mm" for is_tilt in self.is_tilt]

    @property
    def is_focus(self) -> Array:
        """True for each `shift_z`."""
        return np.array([kind == "shift_z" for _, kind in self.axis_slots], bool)

    @property
    def move_noise(self) -> Array:
        """The 1σ error of a move on each axis, in mm or degrees."""
        return np.where(self.is_tilt, self.tilt_noise_deg, self.shift_noise_mm)

    def slip_sigma(self, move: Array, cap: float = 0.0) -> Array:
        """The 1σ error (axes,) of `move`. It is `move_noise` on each axis that moves, however little.

        With a `cap` it is at most that many times the move, so that small moves are quieter.
        """
        return np.minimum(self.move_noise, cap * np.abs(move)) if cap else self.move_noise * (move != 0)

    @property
    def sees_star(self) -> bool:
        """Whether seeing blurs the spot, which is then measured as a donut."""
        return self.source.blur_arcsec > 0

    @property
    def can_focus(self) -> bool:
        """Whether some element moves along z."""
        return any(self.is_focus)

    @property
    def has_job_tolerance(self) -> bool:
        """Whether "aligned" is said of the beam itself, in place of each axis."""
        return bool(
            self.tolerance_waves
            or self.tolerance_pointing_mm
            or self.tolerance_circularity
            or self.tolerance_distortion_percent
            or self.tolerance_angle_urad
            or self.tolerance_coupling
        )

    @property
    def axis_tolerances(self) -> Array:
        """How far each axis of an aligned bench may be from zero, in mm or degrees.

        By default that is a fifth of its half range, or any distance if the beam has a tolerance.
        """
        default = self.half_ranges * (np.inf if self.has_job_tolerance else 0.2)
        given = dict(self.tolerances)
        return np.array([given.get(axis, size) for axis, size in zip(self.axes, default, strict=True)])

    def rms(self, squares: Array) -> dict[str, float]:
        """The root of the mean of `squares` (axes,) over any shifts, and over any tilts."""
        groups = {"shift": squares[~self.is_tilt], "tilt": squares[self.is_tilt]}
        return {kind: math.sqrt(each.mean()) for kind, each in groups.items() if each.size}

    def named(self, combinations: Array) -> list[dict[str, float]]:
        """Each of `combinations` (n, axes) as amounts by axis, but for any under 0.1 half range."""
        return [
            {self.axes[axis]: float(row[axis]) for axis in np.flatnonzero(abs(row) > 0.1 * self.half_ranges)}
            for row in combinations
        ]

    def require_optics(self, task: str) -> None:
        if not self.elements:
            raise AlignError(f"{task} needs a system file, and a taught model has no optics")

    def to_json(self) -> str:
        """The form that models and run logs store. Renaming a field changes their format."""
        return json.dumps(_stored(self))

    @classmethod
    def from_json(cls, text: str) -> "System":
        stored = json.loads(text, object_hook=lambda table: {k: _frozen(v) for k, v in table.items()})
        dots = stored["source"].get("dots")
        parts = {
            "source": Source(**stored["source"] | {"dots": dots and Dots(**dots)}),
            "elements": tuple(
                Element(**element | {"surfaces": tuple(Surface(**each) for each in element["surfaces"])})
                for element in stored["elements"]
            ),
            "camera": Camera(**stored["camera"]),
            "other_cameras": tuple(Camera(**camera) for camera in stored.get("other_cameras", ())),
        }
        return (BareSystem if "named_axes" in stored else cls)(**stored | parts)


@dataclass(frozen=True, eq=False)
class BareSystem(System):
    """A bench with no prescription, and so with no `elements`. Only its axes and its frames are known.

    Its axes are in the user's own units, and places on its camera are in pixels.
    """

    named_axes: tuple[tuple[str, float, float], ...] = ()  # a name, a half range and a move's 1σ error
    window: int = 0  # pixels along a side of the square that holds the spot

    @cached_property
    def axes(self) -> tuple[str, ...]:
        return tuple(name for name, _, _ in self.named_axes)

    @property
    def half_ranges(self) -> Array:
        return np.array([half_range for _, half_range, _ in self.named_axes])

    @property
    def move_noise(self) -> Array:
        return np.array([noise for _, _, noise in self.named_axes])

    @property
    def is_tilt(self) -> Array:
        return np.array([axis_unit(name) == "deg" for name in self.axes])

    @property
    def units(self) -> list[str]:
        return ["your unit"] * len(self.axes)

    def rms(self, squares: Array) -> dict[str, float]:
        return {"share": math.sqrt(np.mean(squares / self.half_ranges**2))}


def _stored(value: Any) -> Any:
    if is_dataclass(value):
        kept = (f.name for f in fields(value) if not f.metadata or getattr(value, f.name) != f.default)
        return {name: _stored(getattr(value, name)) for name in kept}
    return [_stored(item) for item in value] if isinstance(value, tuple) else value


def _frozen(value: object) -> object:
    return tuple(_frozen(item) for item in value) if isinstance(value, list) else value
