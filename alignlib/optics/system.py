"""The nominal optical system: frozen, hashable and free of references to other files.

Light starts along +z from the source plane at z = 0. Every z here is a signed coordinate in mm along the
unfolded axis: it falls after a mirror that sends the light straight back, and runs on through a fold.
"""

import json
import math
from dataclasses import dataclass, field, fields, is_dataclass, replace
from functools import cached_property
from typing import Any, Literal

import numpy as np

from alignlib.arrays import Array

AXIS_GROUPS = (("shift_x", "shift_y"), ("tilt_x", "tilt_y"), ("shift_z",), ("tilt_z",))
MOST_STARS = 100  # to read on a frame. More take long, and the mirrors' own coma limits the result


def axis_unit(name: str) -> str:
    return "deg" if name.rpartition(".")[2].startswith("tilt") else "mm"


def _optional(default: Any) -> Any:
    """A field that is stored only when set, so that a system without it keeps its stored fingerprint."""
    return field(default=default, metadata={"optional": True})


@dataclass(frozen=True)
class Surface:
    """A refracting or reflecting surface; a flat one in air is a bare aperture.

    Its profile is c r² / (1 + sqrt(1 - (1 + conic) c² r²)) + a1 r² + a2 r⁴ + ..., along +z.
    """

    z_mm: float  # of the vertex, from the element's first vertex
    curvature: float = 0.0  # 1/mm; positive when the center of curvature lies toward +z
    index_after: float = 1.0  # positive in either direction of travel
    conic: float = 0.0
    aspheric: tuple[float, ...] = ()  # a1, a2, ... with r in mm
    mirror: bool = False
    diameter_mm: float = math.inf  # light outside it is lost
    obstruction_mm: float = 0.0  # light inside this diameter is lost
    cylinder: str = _optional("")  # "x" or "y" if the profile runs that way only, and not about the axis
    cross_curvature: float = _optional(0.0)  # across that profile, which makes a cylinder a toroid
    fold_deg: float = _optional(0.0)  # twice a mirror's angle of incidence
    toward_deg: float = _optional(0.0)  # where the light leaves a fold: 0 is +x and 90 is +y
    parabola: str = _optional("")  # "focusing" or "collimating", for a section off its parent's axis
    focal_mm: float = _optional(0.0)  # of an ideal thin lens, whose surface is flat and in air

    @property
    def reverses(self) -> bool:
        """Whether the light's direction along z changes here."""
        return self.mirror and not self.fold_deg

    @property
    def is_flat(self) -> bool:
        return not (self.curvature or self.cross_curvature or any(self.aspheric) or self.focal_mm)

    @property
    def is_paraboloid(self) -> bool:
        """Whether it is one that is concave to light along +z."""
        return abs(self.conic + 1) < 1e-6 and self.curvature < 0 and not (self.cylinder or any(self.aspheric))

    def mirrored(self) -> "Surface":
        """The surface with z turned into -z."""
        return replace(
            self,
            z_mm=0 - self.z_mm,
            curvature=0 - self.curvature,
            cross_curvature=0 - self.cross_curvature,
            aspheric=tuple(-term for term in self.aspheric),
        )


@dataclass(frozen=True)
class Element:
    """Surfaces that move as one. With no `moves` it is fixed."""

    name: str
    z_mm: float  # of the first vertex
    surfaces: tuple[Surface, ...]
    moves: tuple[tuple[str, float], ...] = ()  # (kind of axis, half range in mm or degrees)
    pivot_mm: tuple[float, float, float] = (0.0, 0.0, 0.0)  # from `center_mm`

    @property
    def center_mm(self) -> float:
        """From the first vertex: where the central ray meets a fold, or midway between the outer vertices."""
        return next((each.z_mm for each in self.surfaces if each.fold_deg), self.surfaces[-1].z_mm / 2)


@dataclass(frozen=True)
class Dots:
    """A chart or a display: bright discs on a square grid, about centered on the axis."""

    rows: int
    columns: int
    pitch_mm: float
    diameter_mm: float

    @property
    def places_mm(self) -> Array:
        """(dots, 2) as x and y, row by row."""
        grid = np.indices((self.rows, self.columns))[::-1].reshape(2, -1).T
        return self.pitch_mm * (grid - grid.mean(axis=0))


@dataclass(frozen=True)
class Source:
    """The beam as it crosses z = 0, or at its waist if that lies elsewhere."""

    wavelength_nm: float
    profile: str  # "gaussian" or "uniform"
    diameter_mm: float  # at 1/e² of the peak intensity for a Gaussian
    obstruction_mm: float = 0.0  # diameter of a central shadow
    distance_mm: float = math.inf  # of a point source before z = 0; infinite when collimated
    field_deg: tuple[float, float] = (0.0, 0.0)  # lean of the central ray toward +x and +y
    diameter_y_mm: float | None = _optional(None)  # of an elliptical beam, whose `diameter_mm` is along x
    waist_mm: tuple[float, float] = _optional((0.0, 0.0))  # z of the waist in x, and in y
    m2: float = _optional(1.0)
    blur_arcsec: float = _optional(0.0)  # a star's seeing as a FWHM, which is only a first guess
    stars: int = _optional(0)  # usable ones on a whole frame, for forecasts and the virtual bench
    dots: Dots | None = _optional(None)  # at `distance_mm`
    center_mm: tuple[float, float] = _optional((0.0, 0.0))  # where the central ray crosses z = 0

    @property
    def radii_mm(self) -> Array:
        """Along x and y."""
        return np.array([self.diameter_mm, self.diameter_y_mm or self.diameter_mm]) / 2

    @property
    def is_laser(self) -> bool:
        """Whether it is a free Gaussian beam, which has a waist."""
        return self.profile == "gaussian" and math.isinf(self.distance_mm) and not self.obstruction_mm

    @property
    def wavenumber(self) -> float:
        """2π / M²λ in 1/mm: a beam of that M² spreads as a perfect one of a longer wavelength does."""
        return 2e6 * np.pi / self.wavelength_nm / self.m2


@dataclass(frozen=True)
class Camera:
    """The sensor, square to the z axis."""

    z_mm: float
    pixel_um: float
    shape: tuple[int, int]  # rows, columns
    # A row and a column, or None for the middle. "unstated" is as "unknown", but on a simulated bench.
    reference_pixel: tuple[float, float] | Literal["unknown", "unstated"] | None = None
    electrons_per_count: float = 0.3
    read_noise_electrons: float = 5.0
    name: str = _optional("")  # among several
    is_meter: bool = _optional(False)  # a power meter, whose reading is a frame of one pixel
    mode_field_um: float = _optional(0.0)  # of a single-mode fiber before that meter
    expected_power: float = _optional(0.0)  # of that meter at the right peak, in its own unit
    orientation_checked: bool = _optional(True)  # columns grow with +x, and rows with +y

    @classmethod
    def meter(cls, z_mm: float, mode_field_um: float = 0.0) -> "Camera":
        return cls(z_mm, 1000.0, (1, 1), (0.0, 0.0), name="meter", is_meter=True, mode_field_um=mode_field_um)

    @property
    def label(self) -> str:
        return "the meter" if self.is_meter else f"camera {self.name}" if self.name else "the camera"

    @property
    def pixel_mm(self) -> float:
        return self.pixel_um / 1000

    @property
    def reference(self) -> str:
        """What is known of the reference pixel: it is "given", "assumed" to be the middle, or "unknown"."""
        if self.reference_pixel is None:
            return "assumed"
        return "unknown" if isinstance(self.reference_pixel, str) else "given"

    @property
    def axis_xy(self) -> Array:
        """The column and row where the optical axis meets the sensor: its middle, unless that is given."""
        given = self.reference_pixel
        row, column = given if isinstance(given, tuple | list) else (np.array(self.shape) - 1) / 2
        return np.array([column, row], dtype=float)

    def variance(self, counts: Array) -> Array:
        """Shot noise plus read noise in counts², for `counts` of light."""
        return (counts + self.read_noise_electrons**2 / self.electrons_per_count) / self.electrons_per_count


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
    tolerances: tuple[tuple[str, float], ...] = _optional(())  # (axis, mm or degrees) that the user set
    tolerance_waves: float | None = _optional(None)  # of the RMS wavefront error
    tolerance_pointing_mm: float | None = _optional(None)  # of the beam's place on each camera
    tolerance_circularity: float | None = _optional(None)  # the least ratio of the spot's two widths
    other_cameras: tuple[Camera, ...] = _optional(())
    tolerance_distortion_percent: float | None = _optional(None)  # that misalignment adds
    tolerance_angle_urad: float | None = _optional(None)  # of the beam's direction
    tolerance_coupling: float | None = _optional(None)  # the least share of the best power on the meter
    step_asymmetry: float = _optional(0.0)  # 1σ of the share by which forward and backward steps differ

    def __eq__(self, other: object) -> bool:
        return self._identity == other._identity if isinstance(other, System) else NotImplemented

    def __hash__(self) -> int:
        return hash(self._identity)

    @cached_property
    def _identity(self) -> Any:
        """Its values as plain tuples, which are far quicker to compare. Many caches look a system up."""
        return _as_tuples(self)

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
    def parts(self) -> tuple["System", ...]:
        """What is aligned in turn: the system by its cameras alone, and then with any meter."""
        return (self.without_meter, self) if self.has_meter and self.without_meter else (self,)

    def with_cameras(self, first: Camera, *others: Camera) -> "System":
        return replace(self, camera=first, other_cameras=others)

    def centered(self) -> "System":
        """The system as it is simulated: a reference pixel that is not stated is the sensor's middle."""
        if all(camera.reference_pixel != "unstated" for camera in self.cameras):
            return self
        return self.with_cameras(
            *(
                replace(camera, reference_pixel=None) if camera.reference_pixel == "unstated" else camera
                for camera in self.cameras
            )
        )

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
        return bool(self.is_focus.any())

    @property
    def has_job_tolerance(self) -> bool:
        """Whether "aligned" is said of the beam itself, in place of each axis."""
        limits = self.tolerance_waves, self.tolerance_pointing_mm, self.tolerance_circularity
        others = self.tolerance_distortion_percent, self.tolerance_angle_urad, self.tolerance_coupling
        return any((*limits, *others))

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
        return {kind: float(np.sqrt(each.mean())) for kind, each in groups.items() if each.size}

    def named(self, combinations: Array) -> list[dict[str, float]]:
        """Each of `combinations` (n, axes) as amounts by axis, but for any under 0.1 half range."""
        return [
            {self.axes[axis]: float(row[axis]) for axis in np.flatnonzero(abs(row) > 0.1 * self.half_ranges)}
            for row in combinations
        ]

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
        return cls(**stored | parts)


def _stored(value: Any) -> Any:
    if is_dataclass(value):
        kept = (f.name for f in fields(value) if not f.metadata or getattr(value, f.name) != f.default)
        return {name: _stored(getattr(value, name)) for name in kept}
    return [_stored(item) for item in value] if isinstance(value, tuple) else value


def _as_tuples(value: Any) -> Any:
    if is_dataclass(value):
        value = tuple(getattr(value, each.name) for each in fields(value) if each.compare)
    return tuple(map(_as_tuples, value)) if isinstance(value, tuple) else value


def _frozen(value: object) -> object:
    return tuple(_frozen(item) for item in value) if isinstance(value, list) else value
