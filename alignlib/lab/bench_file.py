"""Read a bench file and connect to its devices."""

import math
from collections.abc import Callable, Mapping, Sequence
from contextlib import ExitStack, suppress
from dataclasses import fields, replace
from pathlib import Path
from typing import Any, TypeVar

from alignlib.errors import AlignError, require_type
from alignlib.estimation.observability import visibility
from alignlib.formats.frame_file import read_frame
from alignlib.formats.toml_table import Table, read_toml
from alignlib.lab.axis import ANSWER_S, Axis
from alignlib.lab.camera import BenchCamera, CameraSet, Orientation
from alignlib.lab.devices import CONNECT_S, DeviceError, Meter, Sensor, Stage, within
from alignlib.lab.drivers.bluesky import is_part_of
from alignlib.lab.drivers.registry import (
    EXPOSURES_MS,
    METER_KEYS,
    SENSOR_KEYS,
    STAGE_KEYS,
    Context,
    exposure_s,
    plan_meter,
    plan_sensor,
    plan_stage,
)
from alignlib.lab.exposure import default_range
from alignlib.lab.hardware import HardwareBench
from alignlib.lab.meter import BenchMeter
from alignlib.optics.system import Camera, System, axis_unit
from alignlib.runtime.files import PathLike

Device = TypeVar("Device", Stage, Sensor, Meter)

MAX_BYTES = 100_000
SHORT_STEP = {"mm": 0.05, "deg": 0.1}
TOP_KEYS = ("settle_s", "move_timeout_s", "on_limit", "micromanager", "camera", "meter", "axis")
SCALE_KEYS = ("scale_per_mm", "scale_per_degree", "lever_arm_mm", "sign")
GUARD_KEYS = ("limits", "travel_mm", "max_step", "tolerance", "overshoot", "can_stop", "short_step")
AXIS_KEYS = ("name", "driver", *SCALE_KEYS, *GUARD_KEYS)
TURNS = tuple(turn.name for turn in fields(Orientation))
CAMERA_KEYS = ("name", "driver", *TURNS, "dark_frame", "discard_frames", "timeout_s")


def open_bench(path: PathLike, system: System, devices: Mapping[str, Any] | None = None) -> HardwareBench:
    """Connect to the bench that a TOML file describes, moving nothing. Use it in a `with` block.

    `devices` holds Bluesky-style devices by the names that the file uses, and a Micro-Manager core
    under "core". The whole file is checked before anything is connected.
    """
    require_type("system", system, System, "alignlib.load_system, or model.system")
    top = read_toml(path, MAX_BYTES)
    top.allow(TOP_KEYS)
    with ExitStack() as connections:
        context = Context(top, Path(path).parent, devices or {}, connections)
        tables = _named_tables(top, "axis", system.axes, "the model's axes")
        axes = [
            _plan_axis(tables[name], name, noise, context)
            for name, noise in zip(system.axes, system.move_noise, strict=True)
        ]
        meter = _plan_meter(top, system, context)
        cameras = _plan_cameras(top, system.without_meter, context)
        settle_s = top.number("settle_s", 0, 600, 0.2)
        timeout_s = top.number("move_timeout_s", 0.1, 3600, 60)
        returns = top.choice("on_limit", ("stop", "return"), "stop") == "return"
        bench = HardwareBench([axis() for axis in axes], cameras(), settle_s, timeout_s, returns, meter())
        bench.usual_moves = lambda: int(visibility(system, "lab").frames) - 1
        bench.connections.push(connections.pop_all())
    return bench


def read_orientation(path: PathLike, system: System, camera: Camera) -> Orientation:
    """How a bench file turns the frames of one of the system's cameras. No device is opened."""
    if camera.is_meter or system.without_meter is None:
        raise AlignError("the meter takes no frames, so it has no orientation; choose a camera")
    table = _camera_tables(read_toml(path, MAX_BYTES), system.without_meter)[camera.name]
    table.allow(dict.fromkeys(sum(SENSOR_KEYS.values(), CAMERA_KEYS)))  # a misspelt flip must not pass
    return _orientation(table)


def _named_tables(top: Table, key: str, names: Sequence[str], whose: str) -> dict[str, Table]:
    """One [[key]] table for each of the `names`."""
    tables, words = dict[str, Table](), f"a table headed [[{key}]] for each {key}"
    for place, values in enumerate(top.get(key, list, words), 1):
        if not isinstance(values, dict):
            top.expect(key, words)
        table = Table(values, f"{top.place}{key} {place}: ")
        name = table.get("name", str, f"one of {', '.join(names)}")
        if name not in names:
            table.expect("name", f"one of {whose} ({', '.join(names)})")
        if name in tables:
            table.refuse("name", f"repeats {name}; give each {key} once")
        tables[name] = Table(values, f"{top.place}{key} {name}: ")
    if missing := [name for name in names if name not in tables]:
        top.refuse(key, f"lacks {', '.join(missing)}; add a table headed [[{key}]] for each")
    return tables


def _camera_tables(top: Table, system: System) -> dict[str, Table]:
    """A lone [camera] serves at every place."""
    names = [camera.name for camera in system.cameras]
    if "camera" not in top:
        top.refuse(
            "camera", "is missing, but the system has one; add a table headed [camera], with its driver"
        )
    if not isinstance(top.values.get("camera"), list):
        return dict.fromkeys(names, top.table("camera", None))
    if not system.camera.name:
        top.refuse("[[camera]]", "is for cameras that the system file names; write [camera]")
    return _named_tables(top, "camera", names, "the system's")


def _plan_axis(table: Table, name: str, move_noise: float, context: Context) -> Callable[[], Axis]:
    driver = table.choice("driver", tuple(STAGE_KEYS))
    table.allow(AXIS_KEYS + STAGE_KEYS[driver])
    scale = _scale(table, axis_unit(name))
    limits = table.numbers("limits", 2, f"lowest and highest {axis_unit(name)} from the start", -1e3, 1e3)
    if not limits[0] < 0 < limits[1]:
        table.expect("limits", "one negative and one positive number, since they count from the start")
    travel = (-math.inf, math.inf)
    if "travel_mm" in table:
        ends = table.numbers("travel_mm", 2, "the ends of a homed stage's travel", -1e4, 1e4)
        if ends[0] >= ends[1]:
            table.expect("travel_mm", "the low end and then the high end")
        per_mm = table.number("scale_per_mm", 1e-9, 1e12)
        travel = ends[0] * per_mm, ends[1] * per_mm
    tolerance = table.number("tolerance", 1e-9, 10, max(float(move_noise), 1e-4))
    if driver == "picomotor" and tolerance * abs(scale) <= 0.5:  # a target is rounded to a whole step
        half_step = f"{0.5 / abs(scale):.3g} {axis_unit(name)}"
        table.refuse("tolerance", f"must be over half a step ({half_step}); raise it, or check the scale")
    max_step = table.number("max_step", 2 * tolerance, 1e3, math.inf)
    overshoot = table.number("overshoot", 0, 10, 0)
    short_step = table.number(
        "short_step", 2 * tolerance, 1e3, max(SHORT_STEP[axis_unit(name)], 2 * tolerance)
    )
    can_stop = table.get("can_stop", bool, "true or false", True)
    recipe = plan_stage(driver, table, context, abs(scale) * move_noise)

    def connect() -> Axis:
        stage = _connect(recipe, table.place, context)
        stage.can_stop &= can_stop
        return Axis(name, stage, scale, limits, tolerance, max_step, overshoot, travel, short_step=short_step)

    return connect


def _scale(table: Table, unit: str) -> float:
    """Device units for one mm or degree of the axis, with the sign."""
    sign = table.get("sign", int | float, "1 or -1")
    if sign not in (1, -1):
        table.expect("sign", "1 or -1")
    if unit == "mm":
        keys = ["scale_per_mm"]
    else:
        keys = ["scale_per_degree"] if "scale_per_degree" in table else ["scale_per_mm", "lever_arm_mm"]
    for key in ("travel_mm", "speed_mm_per_s"):
        if key in table and keys == ["scale_per_degree"]:
            table.refuse(key, "is for a linear actuator, and does not go with scale_per_degree; remove it")
    for key in SCALE_KEYS:
        if key in table and key not in (*keys, "sign"):
            table.refuse(key, f"does not belong here; this axis takes {' and '.join(keys)}")
    scale = sign * math.prod(table.number(key, 1e-9, 1e12) for key in keys)
    return math.radians(scale) if "lever_arm_mm" in keys else scale


def _plan_meter(top: Table, system: System, context: Context) -> Callable[[], BenchMeter | None]:
    if not system.has_meter:
        if "meter" in top:
            top.refuse(
                "[meter]", "is here, but the system has none; remove it, or add one to the system file"
            )
        return lambda: None
    if "meter" not in top:
        drivers = ", ".join(f'"{driver}"' for driver in METER_KEYS)
        top.refuse(
            "[meter]", f"is missing, but the system has one; add it, with one of the drivers {drivers}"
        )
    table = top.table("meter", None)
    driver = table.choice("driver", tuple(METER_KEYS))
    table.allow(("driver", *METER_KEYS[driver]))
    timeout_s = table.number("timeout_s", 0.1, 3600, 30)
    meter = plan_meter(driver, table, context, system.source.wavelength_nm, timeout_s)
    reading_s = timeout_s + ANSWER_S  # past the driver's own deadline, which gives the better message
    return lambda: BenchMeter(_connect(meter, f"{top.place}meter: ", context), reading_s)


def _plan_cameras(top: Table, system: System | None, context: Context) -> Callable[[], CameraSet]:
    """`system` is without its meter, and None if that leaves no camera."""
    if system is None:
        if "camera" in top:
            top.refuse(
                "[camera]",
                "is here, but the system has only a meter; remove it, or add one to the system file",
            )
        return lambda: CameraSet({})
    tables = _camera_tables(top, system)
    if isinstance(top.values["camera"], list):
        plans = {each.name: _plan_camera(tables[each.name], each, context) for each in system.cameras}
        return lambda: CameraSet({name: plan() for name, plan in plans.items()})
    if len({(each.shape, each.pixel_um) for each in system.cameras}) > 1:
        top.refuse(
            "camera", "is one table, but the system's cameras differ; give a [[camera]] table for each"
        )
    plan = _plan_camera(tables[system.camera.name], replace(system.camera, name=""), context)
    return lambda: CameraSet(dict.fromkeys(tables, plan()))


def _plan_camera(table: Table, camera: Camera, context: Context) -> Callable[[], BenchCamera]:
    driver = table.choice("driver", tuple(SENSOR_KEYS))
    table.allow(CAMERA_KEYS + SENSOR_KEYS[driver])
    orientation = _orientation(table)
    timeout_s = table.number("timeout_s", 0.1, 86_400, 900 if driver == "folder" else 30)
    discard = table.get("discard_frames", int, "a whole number from 0 to 10", 0)
    if not 0 <= discard <= 10:
        table.expect("discard_frames", "a whole number from 0 to 10")
    dark = None
    if "dark_frame" in table:
        try:
            dark = read_frame(context.path(table, "dark_frame"))
        except AlignError as error:
            table.refuse("dark_frame", f"cannot be used: {error}")
        if (shape := orientation.apply(dark).shape) != camera.shape:
            table.refuse("dark_frame", f"has shape {shape}, but the system's is {camera.shape}")
    sensor = plan_sensor(driver, table, context, timeout_s)
    # Past the driver's own deadlines, which give the better message.
    frame_s = timeout_s + min(timeout_s, ANSWER_S)
    is_metered = driver == "bluesky" and _is_also_the_meter(context.device(table), context)
    seconds, limits = exposure_s(table, 0), _exposure_range(table, is_metered)
    return lambda: BenchCamera(
        _connect(sensor, table.place.rstrip(".: ") + ": ", context),
        camera.shape,
        frame_s,
        orientation,
        dark,
        discard,
        seconds,
        limits,
        f"camera {camera.name}".strip(),
    )


def _is_also_the_meter(detector: Any, context: Context) -> bool:
    if (
        "meter" not in context.top
        or (table := context.top.table("meter", None)).values["driver"] != "bluesky"
    ):
        return False
    return is_part_of(context.device(table), detector)


def _orientation(table: Table) -> Orientation:
    return Orientation(*(table.get(turn, bool, "true or false", False) for turn in TURNS))


def _exposure_range(table: Table, is_metered: bool) -> tuple[float, float] | None:
    """The shortest and longest automatic exposure in seconds, or None for a fixed one."""
    is_usual = "exposure_ms" in table and "dark_frame" not in table and not is_metered
    if not table.get("auto_exposure", bool, "true or false", is_usual or "exposure_range_ms" in table):
        return None
    if "dark_frame" in table:
        table.refuse("dark_frame", "holds for one exposure only; remove it, or set auto_exposure = false")
    if is_metered:
        table.refuse("auto_exposure", "would change the readings of the meter on this detector; turn it off")
    seconds = exposure_s(table)
    if "exposure_range_ms" not in table:
        return default_range(seconds)
    low, high = table.numbers("exposure_range_ms", 2, "the shortest and the longest", *EXPOSURES_MS)
    if not low / 1000 <= seconds <= high / 1000:
        table.expect("exposure_range_ms", "the shortest and then the longest, with exposure_ms between them")
    return low / 1000, high / 1000


def _connect(recipe: Callable[[], Device], place: str, context: Context) -> Device:
    device = within(CONNECT_S, f"{place}cannot connect", recipe)

    def release() -> None:
        with suppress(DeviceError):  # a device that has died must not keep the others open
            within(ANSWER_S, place, device.close)

    context.connections.callback(release)
    return device
