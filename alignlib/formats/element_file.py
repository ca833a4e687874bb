"""One [[element]] of a system file, read as if light met it along +z."""

import math
import unicodedata
from dataclasses import replace
from functools import partial
from itertools import pairwise
from typing import Annotated, Literal

from pydantic import AfterValidator, BeforeValidator, Field

from alignlib.errors import AlignError
from alignlib.formats.toml_table import (
    AnyCase,
    Flag,
    RelativePath,
    TableError,
    TomlTable,
    described,
    existing,
    number,
)
from alignlib.optics.system import Element, Surface

MIN_MM, MAX_MM = 1e-3, 1e6
MAX_SURFACES = 100

_SHAPE_KEYS = ("radii_mm", "thicknesses_mm", "conics", "aspheres", "cross_radii_mm")
_APERTURE_KEYS = ("diameter_mm", "obstruction_mm")
_TOWARD_DEG = {"+x": 0.0, "+y": 90.0, "-x": 180.0, "-y": 270.0}
_RADII = f"a list with a radius for each surface, each {MIN_MM} mm or more in size, and inf if flat"

Name = Annotated[
    str,
    AfterValidator(partial(unicodedata.normalize, "NFC")),
    described(
        "up to 32 letters and digits in quotes, with spaces, - or _ between them",
        pattern=r"^\w([\w -]{0,30}\w)?\Z",
    ),
]
Distance = Annotated[float, number(0, MAX_MM)]
Signed = Annotated[float, number(-MAX_MM, MAX_MM)]
Size = Annotated[float, number(MIN_MM, MAX_MM)]
Diameter = Size | Annotated[float, Field(ge=math.inf)]
Radius = Annotated[float, Field(ge=MIN_MM)] | Annotated[float, Field(le=-MIN_MM)]
Glass = str | Annotated[float, number(1, 5)]
Shift = Annotated[float | None, number(1e-6, 1000)]
Tilt = Annotated[float | None, number(1e-6, 30)]
SurfaceNumber = Annotated[float, number(1, MAX_SURFACES)]
AsphericTerms = dict[Annotated[str, Field(pattern=r"^A([2468]|1[02468]|20)\Z")], Signed]
Paths = Annotated[
    tuple[RelativePath, ...], BeforeValidator(lambda paths: (paths,) if isinstance(paths, str) else paths)
]
Surfaces = list[Surface]


class MovesTable(TomlTable):
    """Half ranges in mm and degrees, in the order of a state."""

    shift_x: Shift = None
    shift_y: Shift = None
    tilt_x: Tilt = None
    tilt_y: Tilt = None
    shift_z: Shift = None
    tilt_z: Tilt = None


class ElementTable(TomlTable):
    name: Name
    gap_mm: Distance
    moves: MovesTable = MovesTable()
    pivot_mm: tuple[Signed, Signed, Signed] = described("[x, y, z], each within 1 km", (0.0, 0.0, 0.0))
    diameter_mm: Diameter | tuple[Diameter, ...] = described(
        f"a number from {MIN_MM} to {MAX_MM:g}, or a list with one for each surface", None
    )
    obstruction_mm: Distance | tuple[Distance, ...] = described(
        f"a number from 0 to {MAX_MM:g}, or a list with one for each surface", None
    )
    reversed: Flag = False
    cylinder: AnyCase[Literal["x", "y"]] = described('"x" or "y"', "")

    radii_mm: tuple[Radius, ...] = described(
        f"{_RADII} (or else a lens `file`, or diameter_mm for an aperture)",
        None,
        min_length=1,
        max_length=MAX_SURFACES,
    )
    cross_radii_mm: tuple[Radius, ...] = described(_RADII, math.inf)
    thicknesses_mm: tuple[Size, ...] = described(
        f"a list with one between each two surfaces, each from {MIN_MM} to {MAX_MM:g}", ()
    )
    glasses: tuple[Glass, ...] | dict[str, Glass] = described(
        "names in quotes or indices from 1 to 5: a list with one between each two surfaces, "
        "or with `file` a table such as { N15 = 1.5 }",
        (),
    )
    catalogues: Paths = described("a list of .agf files", ())
    conics: tuple[Signed, ...] = described(f"a list with a number within ±{MAX_MM:g} for each surface", 0.0)
    aspheres: tuple[AsphericTerms, ...] = described(
        "a list with a table for each surface, such as { A4 = 1e-5, A6 = -2e-8 } or {}, "
        f"with any of A2, A4, ... A20 within ±{MAX_MM:g}",
        {},
    )
    mirror: bool | tuple[bool, ...] = described("true or false, or a list with one for each surface", None)

    focal_mm: Signed = 0.0
    fold_deg: float = number(0, 170, None)
    toward: AnyCase[Literal["+x", "+y", "-x", "-y"]] = described('one of "+x", "+y", "-x", "-y"', "")
    parabola: AnyCase[Literal["focusing", "collimating"]] = described('"focusing" or "collimating"', "")

    file: RelativePath = described("a path in quotes", None)
    surfaces: tuple[SurfaceNumber, SurfaceNumber] = described(
        f"[first, last], each from 1 to {MAX_SURFACES}", (1, MAX_SURFACES)
    )

    def build(self, wavelength_nm: float) -> Element:
        """The element, with its gap as `z_mm`."""
        for path in self.catalogues:
            existing("catalogues", path)
        surfaces = self._with_apertures(self._folded(self._cylindrical(self._shapes(wavelength_nm))))
        if self.reversed:
            surfaces = _reversed(surfaces)
        moves = tuple((kind, half_range) for kind, half_range in self.moves if half_range)
        return Element(self.name, self.gap_mm, tuple(surfaces), moves, self.pivot_mm)

    def _shapes(self, wavelength_nm: float) -> Surfaces:
        if self.file:
            from alignlib.formats.lens_element import surfaces_in_file  # the Zemax reader is large

            reason = "cannot be given with `file`, which holds the prescription; remove one of them"
            self.forbid(*_SHAPE_KEYS, "mirror", "focal_mm", reason=reason)
            return surfaces_in_file(self, wavelength_nm)
        self.forbid("surfaces", reason="chooses among the surfaces of a lens file; give `file`, or remove it")
        if isinstance(self.glasses, dict):
            self.expect("glasses", "a list in brackets when there is no `file`")
        if self.parabola:
            return [self._parent_parabola()]
        if self.given("focal_mm"):
            return [self._thin_lens()]
        return self._prescription(wavelength_nm)

    def _parent_parabola(self) -> Surface:
        """That of a section whose central ray lands `focal_mm` from the focus."""
        reason = "does not go with `parabola`, whose shape is set by focal_mm and fold_deg"
        self.forbid(*_SHAPE_KEYS, "glasses", reason=reason)
        incidence = math.radians(self.need("fold_deg")) / 2
        if self.need("focal_mm") < MIN_MM:
            self.expect("focal_mm", f"{MIN_MM} mm or more")
        parent_mm = self.focal_mm * math.cos(incidence) ** 2
        return Surface(0.0, -1 / (2 * parent_mm), conic=-1.0, mirror=True)

    def _thin_lens(self) -> Surface:
        if self.given("fold_deg", "mirror"):
            reason = 'of a mirror needs parabola = "focusing" or "collimating"; or else give radii_mm'
            raise TableError("focal_mm", reason)
        reason = "does not go with focal_mm, which alone gives an ideal thin lens; remove one of them"
        self.forbid(*_SHAPE_KEYS, "glasses", "cylinder", reason=reason)
        if abs(self.focal_mm) < MIN_MM:
            self.expect(
                "focal_mm", f"{MIN_MM} mm or more in size, and negative for a lens that spreads light"
            )
        return Surface(0.0, focal_mm=self.focal_mm)

    def _prescription(self, wavelength_nm: float) -> Surfaces:
        is_fold = self.fold_deg is not None
        is_aperture = self.given(*_APERTURE_KEYS) and self.mirror is None
        is_flat = (is_fold or is_aperture) and not self.given(*_SHAPE_KEYS, "glasses")
        radii = [math.inf] if is_flat else self.need("radii_mm")
        count = len(radii)
        if self.mirror is None:
            self.mirror = is_fold and count == 1
        if not self.cylinder:
            self.forbid("cross_radii_mm", reason='needs cylinder = "x" or "y", along which radii_mm holds')
        thicknesses = *self.each("thicknesses_mm", count - 1), 0
        indices = [self._index(glass, wavelength_nm) for glass in self.each("glasses", count - 1)]
        columns = [self.each(key, count) for key in ("cross_radii_mm", "conics", "aspheres", "mirror")]

        surfaces, z_mm, direction = [], 0.0, 1
        for radius, thickness, (before, after), cross_radius, conic, terms, mirror in zip(
            radii, thicknesses, pairwise([1.0, *indices, 1.0]), *columns, strict=True
        ):
            if count == 1 and not mirror and math.isfinite(radius):
                raise TableError("radii_mm", "has one surface; give a lens two or more, or set mirror = true")
            if mirror and before != after:
                raise TableError("mirror", "marks a surface between two different glasses; check `glasses`")
            highest = max((int(term[1:]) for term in terms), default=0)
            aspheric = tuple(terms.get(f"A{power}", 0.0) for power in range(2, highest + 1, 2))
            shape = Surface(0.0, 1 / radius, after, conic, aspheric, mirror, cross_curvature=1 / cross_radius)
            surfaces.append(replace(shape if direction > 0 else shape.mirrored(), z_mm=z_mm))
            if mirror:
                direction = -direction
            z_mm += direction * thickness
        return surfaces

    def _index(self, glass: Glass, wavelength_nm: float) -> float:
        from alignlib.formats.glass import glass_index  # the catalogues are large

        if not isinstance(glass, str):
            return glass
        if glass.strip().lower() == "mirror":
            raise TableError("glasses", "has MIRROR; leave it out, and mark that surface with mirror = true")
        try:
            return glass_index(glass, wavelength_nm, self.catalogues)
        except AlignError as error:
            reason = f"cannot be used: {error}; give another name, or the index as a number"
            raise TableError("glasses", reason) from error

    def _cylindrical(self, surfaces: Surfaces) -> Surfaces:
        if not self.cylinder:
            return surfaces
        if self.parabola or any(surface.parabola for surface in surfaces):
            raise TableError("cylinder", "does not go with a parabola; remove it")
        if len({surface.cylinder for surface in surfaces if not surface.is_flat}) > 1:
            raise TableError(
                "cylinder", "cannot turn a file whose surfaces curve in different ways; remove it"
            )
        return [replace(surface, cylinder=self.cylinder) for surface in surfaces]

    def _folded(self, surfaces: Surfaces) -> Surfaces:
        """A lone mirror, folded as the table says. What it leaves out stays as a lens file has it."""
        keys, mirror = self.given("fold_deg", "toward", "parabola"), surfaces[0]
        if not keys:
            return surfaces
        if len(surfaces) > 1 or not mirror.mirror:
            raise TableError(keys[0], "is for an element that is one mirror; give the mirror its own element")
        fold = mirror.fold_deg if mirror.fold_deg and self.fold_deg is None else self.need("fold_deg")
        if mirror.parabola and abs(fold - mirror.fold_deg) > 0.1:
            self.expect("fold_deg", f"left out, or the {mirror.fold_deg:.4g} of the file's parabola")
        parabola = self.parabola or mirror.parabola
        if parabola and not mirror.is_paraboloid:
            raise TableError("parabola", "needs a concave mirror with a conic of -1 in the file; remove it")
        toward = _TOWARD_DEG.get(self.toward, mirror.toward_deg)
        return [replace(mirror, fold_deg=fold, toward_deg=toward, parabola=parabola)] if fold else surfaces

    def _with_apertures(self, surfaces: Surfaces) -> Surfaces:
        for key in self.given(*_APERTURE_KEYS):
            sizes = zip(surfaces, self.each(key, len(surfaces)), strict=True)
            surfaces = [replace(surface, **{key: size}) for surface, size in sizes]
        for surface in surfaces:
            if surface.obstruction_mm >= surface.diameter_mm:
                sizes_mm = f"{surface.obstruction_mm:g} mm and must be less than diameter_mm"
                raise TableError("obstruction_mm", f"is {sizes_mm}, {surface.diameter_mm:g} mm")
        return surfaces


def _reversed(surfaces: Surfaces) -> Surfaces:
    turned, index_before = [], 1.0
    for surface in surfaces:
        if surface.mirror:
            raise TableError("reversed", "would turn a mirror's back to the light; remove it")
        z_mm = surfaces[-1].z_mm - surface.z_mm
        turned.append(replace(surface.mirrored(), z_mm=z_mm, index_after=index_before))
        index_before = surface.index_after
    return turned[::-1]
