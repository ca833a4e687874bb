"""Read a system file: a source, elements and cameras, placed by gaps along the light."""

import math
import os
from dataclasses import replace
from pathlib import Path
from typing import Annotated, Any, Literal

from pydantic import BeforeValidator, Field, create_model

from alignlib.errors import AlignError
from alignlib.formats.element_file import MAX_MM, MAX_SURFACES, MIN_MM, Distance, ElementTable, Name, Signed
from alignlib.formats.toml_table import (
    AnyCase,
    Flag,
    TableError,
    TomlTable,
    described,
    inside,
    number,
    reading,
    whole,
    with_places,
)
from alignlib.optics.clearance import check_camera, check_optics
from alignlib.optics.system import MOST_STARS, Camera, Dots, Element, Source, System
from alignlib.runtime.files import PathLike, as_path

MAX_ELEMENTS = 20
MAX_AXES = 30
MAX_CAMERAS = 4
MAX_DIVERGENCE = 0.5  # radians
MAX_SENSOR_SIDE = 16_384
MAX_DOTS = 400

# It may be written with a decimal point.
Count = Annotated[int, BeforeValidator(lambda n: int(n) if isinstance(n, float) and n.is_integer() else n)]
Side = Annotated[Count, number(16, MAX_SENSOR_SIDE)]
Width = Annotated[float, number(MIN_MM / 10, MAX_MM)]
Lean = Annotated[float, number(-45, 45)]


class DotsTable(TomlTable):
    rows: Count = whole(2, MAX_DOTS // 2)
    columns: Count = whole(2, MAX_DOTS // 2)
    pitch_mm: Width
    diameter_mm: Width

    def build(self) -> Dots:
        if self.rows * self.columns > MAX_DOTS:
            raise TableError("dots", f"has {self.rows * self.columns} dots; the limit is {MAX_DOTS}")
        if self.diameter_mm > self.pitch_mm / 2:
            raise TableError("dots.diameter_mm", "must be at most half of pitch_mm, to leave room for blur")
        return Dots(**self.model_dump())


class SourceTable(TomlTable):
    wavelength_nm: float = number(100, 20_000)
    profile: AnyCase[Literal["gaussian", "uniform"]] = described('"gaussian" or "uniform"', "gaussian")
    diameter_mm: Width | tuple[Width, ...] = described(
        f"a number from {MIN_MM / 10} to {MAX_MM:g}, or two as [x, y]", None
    )
    mode_field_um: float = number(0.1, 1000, None, exclude=True)
    obstruction_mm: Distance = 0.0
    distance_mm: float = number(MIN_MM, 1e12, math.inf)
    field_deg: tuple[Lean, Lean] = described("[toward x, toward y], each from -45 to 45", (0.0, 0.0))
    waist_mm: Signed | tuple[Signed, ...] = described(f"a number within ±{MAX_MM:g}, or two as [x, y]", 0.0)
    m2: float = number(1, 100, 1.0)
    blur_arcsec: float = number(0.01, 600, 0.0)
    stars: Count = whole(1, MOST_STARS, 0)
    dots: DotsTable | None = None

    def build(self) -> Source:
        if self.mode_field_um:
            self.forbid("diameter_mm", reason="does not go with mode_field_um; remove one of them")
            self.diameter_mm = self.mode_field_um / 1000
        else:
            self.need("diameter_mm")
        width, height = self.each("diameter_mm", 2)
        source = replace(
            Source(**self.model_dump(warnings=False)),
            diameter_mm=width,
            diameter_y_mm=None if height == width else height,
            waist_mm=self.each("waist_mm", 2),
            dots=self.dots.build() if self.dots else None,
        )
        if self.stars and not self.blur_arcsec:
            raise TableError("stars", "is for starlight; give blur_arcsec too, or remove it")
        if self.dots and (self.profile != "uniform" or math.isinf(self.distance_mm) or self.blur_arcsec):
            raise TableError("dots", 'needs profile = "uniform" and a distance_mm, and no blur_arcsec')
        if self.blur_arcsec and self.profile != "uniform":
            raise TableError("blur_arcsec", 'is for starlight; set profile = "uniform", or remove it')
        if self.obstruction_mm >= width or (self.obstruction_mm and height != width):
            self.expect("obstruction_mm", "less than diameter_mm, in a round beam")
        divergence = 2 / source.wavenumber / source.radii_mm.min()
        if not source.is_laser:
            reason = "is for a Gaussian beam with no distance_mm or obstruction_mm; remove it or them"
            self.forbid("mode_field_um", "waist_mm", "m2", reason=reason)
        elif divergence > MAX_DIVERGENCE:
            self.forbid(
                "mode_field_um",
                "diameter_mm",
                reason=f"is so small that the beam diverges by {divergence:.2g} rad, "
                f"and the limit is {MAX_DIVERGENCE}; check its unit",
            )
        return source


class CameraTable(TomlTable):
    name: Name = ""
    gap_mm: Distance = Field(exclude=True)
    pixel_um: float = number(0.1, 50_000)
    shape: tuple[Side, Side] | tuple[Literal[2], Literal[2]] = described(
        f"[rows, columns], each a whole number from 16 to {MAX_SENSOR_SIDE}"
    )
    reference_pixel: tuple[Distance, Distance] | AnyCase[Literal["center", "centre", "unknown"]] = described(
        '[row, column] from 0, or "center" or "unknown"', "unstated"
    )
    orientation_checked: Flag = False
    electrons_per_count: float = number(1e-3, 1e3, Camera.electrons_per_count)
    read_noise_electrons: float = number(0, 1e4, Camera.read_noise_electrons)

    def build(self, z_mm: float, source: Source) -> Camera:
        pixel: Any = self.reference_pixel
        if isinstance(pixel, tuple):
            if pixel[0] > self.shape[0] - 1 or pixel[1] > self.shape[1] - 1:
                self.expect("reference_pixel", f"a row and a column on the sensor, of shape {self.shape}")
        elif source.dots:  # the chart's own place is unknown, so none is needed
            pixel = "unknown"
        elif pixel in ("center", "centre"):
            pixel = None
        return replace(Camera(z_mm, **self.model_dump(warnings=False)), reference_pixel=pixel)


class MeterTable(TomlTable):
    gap_mm: Distance = Field(exclude=True)
    mode_field_um: float = number(0.1, 1000, 0.0)
    expected_power: float = number(1e-30, 1e30, 0.0)


class StagesTable(TomlTable):
    shift_noise_mm: float = number(1e-7, 1, System.shift_noise_mm)
    tilt_noise_deg: float = number(1e-7, 1, System.tilt_noise_deg)
    step_asymmetry: float = number(0, 0.5, 0.0)


class SystemFile(TomlTable):
    source: SourceTable
    element: tuple[dict, ...] = described(
        f"from 1 to {MAX_ELEMENTS} tables, each headed [[element]] in double brackets",
        min_length=1,
        max_length=MAX_ELEMENTS,
    )
    camera: dict | Annotated[tuple[dict, ...], Field(min_length=1, max_length=MAX_CAMERAS)] = described(
        f"a table headed [camera], or from 1 to {MAX_CAMERAS} that are each headed [[camera]]", ()
    )
    meter: MeterTable | None = None
    stages: StagesTable = StagesTable()
    tolerance: dict = {}

    def build(self, path: Path) -> System:
        with inside("source."):
            source = self.source.build()
        elements: list[Element] = []
        z_mm, direction = 0.0, 1
        for place, values in with_places("element", self.element):
            with inside(place):
                element = ElementTable.model_validate(values, context=path.parent).build(source.wavelength_nm)
                _require_new_name(element, elements)
            surfaces = tuple(surface if direction > 0 else surface.mirrored() for surface in element.surfaces)
            z_mm += direction * element.z_mm
            elements.append(replace(element, z_mm=z_mm, surfaces=surfaces))
            z_mm += surfaces[-1].z_mm
            direction *= (-1) ** sum(surface.reverses for surface in surfaces)
        camera, *others = self._detectors(source, z_mm, direction)
        system = System(
            path.stem,
            source,
            tuple(elements),
            camera,
            other_cameras=tuple(others),
            **self.stages.model_dump(),
        )
        if len(system.surfaces) > MAX_SURFACES:
            raise TableError(
                "element", f"tables hold {len(system.surfaces)} surfaces; the limit is {MAX_SURFACES}"
            )
        if len(system.axes) > MAX_AXES:
            raise TableError("moves", f"give {len(system.axes)} axes in all; the limit is {MAX_AXES}")
        with inside("tolerance."):
            return _with_tolerances(system, self.tolerance) if self.tolerance else system

    def _detectors(self, source: Source, z_mm: float, direction: int) -> list[Camera]:
        """The cameras and then any meter, after the last vertex at `z_mm`."""
        cameras, meters = list[Camera](), []
        if self.meter:
            if source.dots or source.blur_arcsec:
                raise TableError("meter", "is for a beam, and does not go with source.dots or blur_arcsec")
            meters = [replace(Camera.meter(z_mm + direction * self.meter.gap_mm), **self.meter.model_dump())]
        tables = with_places("camera", self.camera if self.meter else self.need("camera"))
        if source.dots and len(tables) > 1:
            raise TableError("camera", "appears more than once; a chart of dots takes one camera")
        for place, values in tables:
            with inside(place):
                table = CameraTable.model_validate(values)
                if len(tables) > 1:
                    table.need("name")
                if self.meter:
                    table.name = table.name or "camera"
                _require_new_name(table, cameras + meters)
                cameras.append(table.build(z_mm + direction * table.gap_mm, source))
        return cameras + meters


def _require_new_name(part: Element | CameraTable, others: list) -> None:
    if any(part.name == other.name for other in others):
        raise TableError("name", "is used twice; give each its own")


def _with_tolerances(system: System, values: dict) -> System:
    """A key is one axis, as in A.shift_x, or else holds for all shifts, all tilts or the beam."""
    from alignlib.optics.job import JOB_TOLERANCES  # it loads the optics of every kind of system

    flat = dict(values)
    for name, table in values.items():
        if table and isinstance(table, dict):  # TOML reads A.shift_x so, unless it is in quotes
            flat |= {f"{name}.{kind}": limit for kind, limit in flat.pop(name).items()}
    ranges = dict.fromkeys(["shift_mm", "tilt_deg", *system.axes], (1e-7, 1000.0))
    ranges |= {key: each.allowed for key, each in JOB_TOLERANCES.items()}
    # By an alias, since not every name of an axis can be that of a field.
    fields: Any = {f"key {key}": (float, number(*ends, None, alias=key)) for key, ends in ranges.items()}
    given = create_model("ToleranceTable", __base__=TomlTable, **fields)(**flat).model_dump(by_alias=True)
    if given["coupling"] and not system.has_meter:
        raise TableError("coupling", "is a share of the power on a meter; add [meter], or remove it")
    tolerances = []
    for axis, is_tilt in zip(system.axes, system.is_tilt, strict=True):
        limit = given[axis] or given["tilt_deg" if is_tilt else "shift_mm"]
        if limit:
            tolerances.append((axis, limit))
    on_beam = {each.field: given[key] for key, each in JOB_TOLERANCES.items()}
    return replace(system, tolerances=tuple(tolerances), **on_beam)


def shipped_systems() -> dict[str, Path]:
    """The file of each system that comes with alignlib, by name."""
    return {path.stem: path for path in sorted((Path(__file__).parents[1] / "systems").glob("*.toml"))}


def load_system(name: PathLike) -> System:
    """The system with a shipped name, or in a TOML file. A system that cannot be built is refused."""
    path = system_path(name)
    system = read_system(path)
    check_optics(system, str(path))
    check_camera(system, str(path))
    return system


def system_path(name: PathLike) -> Path:
    """The file that a shipped name or a path stands for."""
    shipped = shipped_systems()
    if str(name) not in shipped and not os.path.exists(as_path(name)):
        above = Path("..", name)  # a notebook runs in its own folder, one below the study's
        hint = f" (did you mean {above.as_posix()}?)" if os.path.isfile(above) else ""
        raise AlignError(
            f"there is no system file {os.path.abspath(name)}{hint}; "
            f"give a TOML file or one of {', '.join(shipped)}"
        )
    return shipped.get(str(name), Path(name))


def read_system(path: Path) -> System:
    """The system in a file, with each key checked but no ray traced."""
    if path.suffix.lower() == ".zmx":
        raise AlignError(f'{path} is a lens file; name it in a system file, as an element\'s file = "..."')
    with reading(path) as values:
        return SystemFile.model_validate(values).build(path)


def defaulted_keys(path: Path) -> set[str]:
    """Of the keys that describe the bench's devices, those that a system file leaves to their defaults."""
    with reading(path) as values:
        file = SystemFile.model_validate(values)
    of_cameras = {
        f"camera.{key}"
        for _, camera in with_places("camera", file.camera)
        for key in {"reference_pixel", "electrons_per_count", "read_noise_electrons"} - camera.keys()
    }
    of_stages = {"shift_noise_mm", "tilt_noise_deg"} - file.stages.model_fields_set
    return of_cameras | {f"stages.{key}" for key in of_stages}
