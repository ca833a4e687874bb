"""What a system is made of: a source, elements and their surfaces, and cameras.

Light starts along +z from the source plane at z = 0. Every z here is a signed coordinate in mm along the
unfolded axis: it falls after a mirror that sends the light straight back, and runs on through a fold.
"""

from dataclasses import dataclass, field, replace
from typing import Any, Literal

import numpy as np

from alignlib.arrays import Array


def optional(default: Any) -> Any:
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
    diameter_mm: float = np.inf  # light outside it is lost
    obstruction_mm: float = 0.0  # light inside this diameter is lost
    cylinder: str = optional("")  # "x" or "y" if the profile runs that way only, and not about the axis
    cross_curvature: float = optional(0.0)  # across that profile, which makes a cylinder a toroid
    fold_deg: float = optional(0.0)  # twice a mirror's angle of incidence
    toward_deg: float = optional(0.0)  # where the light leaves a fold: 0 is +x and 90 is +y
    parabola: str = optional("")  # "focusing" or "collimating", for a section off its parent's axis
    focal_mm: float = optional(0.0)  # of an ideal thin lens, whose surface is flat and in air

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
    distance_mm: float = np.inf  # of a point source before z = 0; infinite when collimated
    field_deg: tuple[float, float] = (0.0, 0.0)  # lean of the central ray toward +x and +y
    diameter_y_mm: float | None = optional(None)  # of an elliptical beam, whose `diameter_mm` is along x
    waist_mm: tuple[float, float] = optional((0.0, 0.0))  # z of the waist in x, and in y
    m2: float = optional(1.0)
    blur_arcsec: float = optional(0.0)  # a star's seeing as a FWHM, which is only a first guess
    stars: int = optional(0)  # usable ones on a whole frame, for forecasts and the virtual bench
    dots: Dots | None = optional(None)  # at `distance_mm`
    center_mm: tuple[float, float] = optional((0.0, 0.0))  # where the central ray crosses z = 0

    @property
    def radii_mm(self) -> Array:
        """Along x and y."""
        return np.array([self.diameter_mm, self.diameter_y_mm or self.diameter_mm]) / 2

    @property
    def edges(self) -> tuple[float, float]:
        """The beam's own inner and outer edge, in beam radii."""
        return self.obstruction_mm / self.diameter_mm, 1.0 if self.profile == "uniform" else np.inf

    @property
    def lean(self) -> Array:
        """The central ray's direction (3, 1), scaled to 1 along z."""
        return np.array([*np.tan(np.radians(self.field_deg)), 1.0])[:, None]

    @property
    def is_laser(self) -> bool:
        """Whether it is a free Gaussian beam, which has a waist."""
        return self.profile == "gaussian" and self.distance_mm == np.inf and not self.obstruction_mm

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
    name: str = optional("")  # among several
    is_meter: bool = optional(False)  # a power meter, whose reading is a frame of one pixel
    mode_field_um: float = optional(0.0)  # of a single-mode fiber before that meter
    expected_power: float = optional(0.0)  # of that meter at the right peak, in its own unit
    orientation_checked: bool = optional(True)  # columns grow with +x, and rows with +y

    @classmethod
    def meter(cls, z_mm: float, mode_field_um: float = 0.0) -> "Camera":
        return cls(z_mm, 1000.0, (1, 1), (0.0, 0.0), name="meter", is_meter=True, mode_field_um=mode_field_um)

    @property
    def capture_name(self) -> str:
        return "reading" if self.is_meter else "frame"

    @property
    def label(self) -> str:
        if self.is_meter:
            return "the meter"
        return f"camera {self.name}" if self.name else "the camera"

    @property
    def takes_images(self) -> bool:
        """A meter has only one cell, and a quadrant detector four."""
        return max(self.shape) > 2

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
