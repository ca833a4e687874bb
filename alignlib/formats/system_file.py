"""Read a system file: a source, elements and cameras, placed by gaps along the light."""

import math
import os
from dataclasses import fields, replace
from pathlib import Path
from typing import Any

from alignlib.errors import AlignError
from alignlib.formats.element_file import MAX_MM, MIN_MM, read_element, read_name
from alignlib.formats.toml_table import REQUIRED, Table, read_toml
from alignlib.formats.zemax import MAX_SURFACES
from alignlib.optics.clearance import check_camera, check_optics
from alignlib.optics.job import JOB_TOLERANCES
from alignlib.optics.system import MOST_STARS, Camera, Dots, Element, Source, Surface, System
from alignlib.runtime.files import PathLike, as_path

MAX_BYTES = 100_000
MAX_ELEMENTS = 20
MAX_AXES = 30
MAX_CAMERAS = 4
MAX_DIVERGENCE = 0.5  # radians
MAX_SENSOR_SIDE = 16_384
MAX_DOTS = 400
_SOURCE = (
    *("wavelength_nm", "profile", "diameter_mm", "obstruction_mm", "distance_mm", "field_deg"),
    *("mode_field_um", "waist_mm", "m2", "blur_arcsec", "stars", "dots"),
)
_CAMERA_NOISE = ("electrons_per_count", "read_noise_electrons")
_REFERENCE_WORDS = {"center": None, "centre": None, "unknown": "unknown"}
_STAGES = ("shift_noise_mm", "tilt_noise_deg")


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
        hint = f" (did you mean {above.as_posix()}?)" * os.path.isfile(above)
        raise AlignError(
            f"there is no system file {os.path.abspath(name)}{hint}; "
            f"give a TOML file or one of {', '.join(shipped)}"
        )
    return shipped.get(str(name), Path(name))


def read_system(path: Path) -> System:
    """The system in a file, with each field checked but no ray traced."""
    if path.suffix.lower() == ".zmx":
        raise AlignError(f'{path} is a lens file; name it in a system file, as an element\'s file = "..."')
    top = read_toml(path, MAX_BYTES)
    top.allow(("source", "element", "camera", "meter", "stages", "tolerance"))
    source = _source(top)
    elements: list[Element] = []
    z, direction = 0.0, 1
    for table in _tables(top, "element", MAX_ELEMENTS):
        element = read_element(table, source.wavelength_nm, path.parent)
        if any(element.name == other.name for other in elements):
            table.refuse("name", "is used twice; give each element its own")
        surfaces = element.surfaces if direction > 0 else tuple(map(Surface.mirrored, element.surfaces))
        elements.append(replace(element, z_mm=z + direction * element.z_mm, surfaces=surfaces))
        z = elements[-1].z_mm + surfaces[-1].z_mm
        direction *= (-1) ** sum(surface.reverses for surface in surfaces)
    stages = top.table("stages", (*_STAGES, "step_asymmetry"), {})
    camera, *others = _cameras(top, z, direction)
    if "meter" in top and (source.dots or source.blur_arcsec):
        top.refuse("[meter]", "is for a beam, and does not go with source.dots or source.blur_arcsec")
    if source.dots and others:
        top.refuse("[[camera]]", "appears more than once; a chart of dots takes one camera")
    if source.dots and camera.reference != "given":  # the chart's own place is unknown, so none is needed
        camera = replace(camera, reference_pixel="unknown")
    system = System(
        path.stem,
        source,
        tuple(elements),
        camera,
        stages.number("shift_noise_mm", 1e-7, 1, System.shift_noise_mm),
        stages.number("tilt_noise_deg", 1e-7, 1, System.tilt_noise_deg),
        other_cameras=tuple(others),
        step_asymmetry=stages.number("step_asymmetry", 0, 0.5, 0.0),
    )
    if (count := len(system.surfaces)) > MAX_SURFACES:
        top.refuse("[[element]]", f"tables hold {count} surfaces; the limit is {MAX_SURFACES}")
    if len(system.axes) > MAX_AXES:
        top.refuse("moves", f"give {len(system.axes)} axes in all; the limit is {MAX_AXES}")
    return _with_tolerances(system, top)


def defaulted_keys(path: Path) -> set[str]:
    """Of the keys that describe the bench's devices, those that a system file leaves to their defaults."""
    top = read_toml(path, MAX_BYTES)
    cameras, stages = _camera_tables(top), top.table("stages", None, {})
    keys = ("reference_pixel", *_CAMERA_NOISE)
    missing = {f"camera.{key}" for key in keys if any(key not in camera for camera in cameras)}
    return missing | {f"stages.{key}" for key in _STAGES if key not in stages}


def _with_tolerances(system: System, top: Table) -> System:
    """A key is one axis, as in A.shift_x, or else holds for all shifts, all tilts or the beam."""
    names = [element.name for element in system.elements if element.moves]
    table = top.table("tolerance", ("shift_mm", "tilt_deg", *JOB_TOLERANCES, *names, *system.axes), {})
    tolerances = []
    for axis, (index, kind), is_tilt in zip(system.axes, system.axis_slots, system.is_tilt, strict=True):
        element = system.elements[index]
        own = table.table(element.name, [kind for kind, _ in element.moves], {})
        for holder, key in ((own, kind), (table, axis), (table, "tilt_deg" if is_tilt else "shift_mm")):
            if key in holder:
                tolerances.append((axis, holder.number(key, 1e-7, 1000)))
                break
    if "coupling" in table and not system.has_meter:
        table.refuse("coupling", "is a share of the power on a meter; add [meter], or remove it")
    job = {
        each.field: table.number(key, *each.allowed) for key, each in JOB_TOLERANCES.items() if key in table
    }
    return replace(system, tolerances=tuple(tolerances), **job)  # type: ignore[arg-type]


def _tables(top: Table, key: str, most: int) -> list[Table]:
    words = f"a table for each {key}, headed [[{key}]] in double brackets"
    tables = top.get(key, list, words)
    if not all(isinstance(table, dict) for table in tables):
        top.expect(key, words)
    if not 1 <= len(tables) <= most:
        top.refuse(f"[[{key}]]", f"appears {len(tables)} times; give from 1 to {most} {key}s")
    return [
        Table(table, f"{top.place}{key} {str(table.get('name', number))[:32]}: ")
        for number, table in enumerate(tables, start=1)
    ]


def _camera_tables(top: Table) -> list[Table]:
    if "camera" not in top and "meter" in top:
        return []
    is_list = isinstance(top.values.get("camera"), list)
    return _tables(top, "camera", MAX_CAMERAS) if is_list else [top.table("camera", None)]


def _source(top: Table) -> Source:
    table = top.table("source", _SOURCE)
    if "mode_field_um" not in table:
        width, height = _pair(table, "diameter_mm", MIN_MM / 10, MAX_MM, REQUIRED)
    elif "diameter_mm" in table:
        table.refuse("mode_field_um", "stands in place of diameter_mm; remove one of them")
    else:
        width = height = table.number("mode_field_um", 0.1, 1000) / 1000
    source = Source(
        wavelength_nm=table.number("wavelength_nm", 100, 20_000),
        profile=table.choice("profile", ("gaussian", "uniform"), "gaussian"),
        diameter_mm=width,
        obstruction_mm=table.number("obstruction_mm", 0, MAX_MM, 0.0),
        distance_mm=table.number("distance_mm", MIN_MM, 1e12, math.inf),
        field_deg=table.numbers("field_deg", 2, "toward x and toward y", -45, 45, (0.0, 0.0)),
        diameter_y_mm=None if height == width else height,
        waist_mm=_pair(table, "waist_mm", -MAX_MM, MAX_MM, 0.0),
        m2=table.number("m2", 1, 100, 1.0),
        blur_arcsec=table.number("blur_arcsec", 0.01, 600, 0.0),
        stars=_whole(table, "stars", 1, MOST_STARS, 0),
        dots=_dots(table),
    )
    if source.stars and not source.blur_arcsec:
        table.refuse("stars", "is for starlight; give blur_arcsec too, or remove it")
    if source.dots and (source.profile != "uniform" or math.isinf(source.distance_mm) or source.blur_arcsec):
        table.refuse("dots", 'needs profile = "uniform" and the chart\'s distance_mm, and no blur_arcsec')
    if source.blur_arcsec and source.profile != "uniform":
        table.refuse("blur_arcsec", 'is for starlight; set profile = "uniform", or remove it')
    if source.obstruction_mm >= width or (source.obstruction_mm and height != width):
        table.expect("obstruction_mm", "less than diameter_mm, in a round beam")
    for key in ("mode_field_um", "waist_mm", "m2"):
        if key in table and not source.is_laser:
            table.refuse(
                key, "is for a Gaussian beam with no distance_mm or obstruction_mm; remove it or them"
            )
    if source.is_laser and (divergence := 2 / source.wavenumber / source.radii_mm.min()) > MAX_DIVERGENCE:
        table.refuse(
            "mode_field_um" if "mode_field_um" in table else "diameter_mm",
            f"is so small that the beam diverges by {divergence:.2g} rad, and the limit is {MAX_DIVERGENCE}; "
            "check its unit",
        )
    return source


def _dots(source: Table) -> Dots | None:
    if "dots" not in source:
        return None
    table = source.table("dots", [field.name for field in fields(Dots)])
    rows, columns = (_whole(table, key, 2, MAX_DOTS // 2, REQUIRED) for key in ("rows", "columns"))
    if rows * columns > MAX_DOTS:
        source.refuse("dots", f"has {rows * columns} dots; the limit is {MAX_DOTS}")
    pitch, diameter = (table.number(key, MIN_MM / 10, MAX_MM) for key in ("pitch_mm", "diameter_mm"))
    if diameter > pitch / 2:
        table.expect("diameter_mm", "at most half of pitch_mm, to leave room for each dot's blur")
    return Dots(rows, columns, pitch, diameter)


def _whole(table: Table, key: str, low: int, high: int, default: Any) -> int:
    if (number := table.number(key, low, high, default)) % 1:
        table.expect(key, "a whole number")
    return int(number)


def _pair(table: Table, key: str, low: float, high: float, default: Any) -> Any:
    """A key that holds one number, or one for x and one for y."""
    if isinstance(table.values.get(key), list):
        return table.numbers(key, 2, "along x and along y", low, high)
    return (table.number(key, low, high, default),) * 2


def _cameras(top: Table, last_z_mm: float, direction: int) -> list[Camera]:
    tables, cameras = _camera_tables(top), list[Camera]()
    for table in tables:
        name = read_name(table) if "name" in table or len(tables) > 1 else "camera" * ("meter" in top)
        if name == "meter" and "meter" in top:
            table.refuse("name", "is the meter's; give the camera another")
        if any(name == other.name for other in cameras):
            table.refuse("name", "is used twice; give each camera its own")
        cameras.append(replace(_camera(table, last_z_mm, direction), name=name))
    if "meter" in top:
        table = top.table("meter", ("gap_mm", "mode_field_um", "expected_power"))
        z_mm = last_z_mm + direction * table.number("gap_mm", 0, MAX_MM)
        meter = Camera.meter(z_mm, table.number("mode_field_um", 0.1, 1000, 0.0))
        cameras.append(replace(meter, expected_power=table.number("expected_power", 1e-30, 1e30, 0.0)))
    return cameras


def _camera(table: Table, last_z_mm: float, direction: int) -> Camera:
    table.allow(
        ["gap_mm", "pixel_um", "shape", "reference_pixel", "orientation_checked", *_CAMERA_NOISE, "name"]
    )
    rows, columns = table.numbers("shape", 2, "rows and columns", 16, MAX_SENSOR_SIDE)
    if rows % 1 or columns % 1:
        table.expect("shape", "whole numbers of pixels")
    return Camera(
        z_mm=last_z_mm + direction * table.number("gap_mm", 0, MAX_MM),
        pixel_um=table.number("pixel_um", 0.1, 1000),
        shape=(int(rows), int(columns)),
        reference_pixel=_reference_pixel(table, rows, columns),
        electrons_per_count=table.number("electrons_per_count", 1e-3, 1e3, Camera.electrons_per_count),
        read_noise_electrons=table.number("read_noise_electrons", 0, 1e4, Camera.read_noise_electrons),
        orientation_checked=table.get("orientation_checked", bool, "true or false", False),
    )


def _reference_pixel(table: Table, rows: float, columns: float) -> Any:
    if "reference_pixel" not in table:
        return "unstated"
    word = str(table.values["reference_pixel"]).strip().lower()
    if word in _REFERENCE_WORDS:
        return _REFERENCE_WORDS[word]
    pixel = table.numbers(
        "reference_pixel", 2, 'row and column, or else "center" or "unknown"', 0, MAX_SENSOR_SIDE
    )
    if pixel[0] > rows - 1 or pixel[1] > columns - 1:
        table.expect("reference_pixel", f"a row and a column on the sensor, of shape {rows:g} x {columns:g}")
    return pixel
