"""Read a bench file and connect to its devices."""

from collections.abc import Mapping, Sequence
from contextlib import ExitStack
from itertools import cycle
from pathlib import Path
from typing import Any, Literal

from alignlib.errors import AlignError, require_type
from alignlib.formats.toml_table import (
    AnyCase,
    TableError,
    TomlTable,
    as_word,
    described,
    inside,
    number,
    reading,
    require_known,
    with_places,
)
from alignlib.lab.camera import BenchCamera, Orientation
from alignlib.lab.devices import CONNECT_S, Context, DeviceError
from alignlib.lab.drivers.registry import DRIVERS
from alignlib.lab.hardware import HardwareBench
from alignlib.optics.system import Camera, System
from alignlib.paper.taught import bare_system
from alignlib.runtime.files import PathLike


class BenchFile(TomlTable):
    settle_s: float = number(0, 600, 0.2)
    move_timeout_s: float = number(0.1, 3600, 60.0)
    on_limit: AnyCase[Literal["stop", "return"]] = described('"stop" or "return"', "stop")
    axis: tuple[dict, ...] = described("a table headed [[axis]] for each axis")
    camera: dict | tuple[dict, ...] = described("a table headed [camera], with its driver", ())
    meter: dict = described("a table headed [meter], with its driver", {})
    micromanager: dict = {}  # checked only if a driver needs it


def open_bench(
    path: PathLike, system: System | Mapping[str, float], devices: Mapping[str, Any] | None = None
) -> HardwareBench:
    """Connect to the bench that a TOML file describes, moving nothing. Use it in a `with` block.

    `devices` holds Bluesky-style devices by the names that the file uses, and a Micro-Manager core
    under "core". The whole file is checked before anything is connected. For `teach`, its `axes` stand in
    for the system.
    """
    system = bare_system(system) if isinstance(system, Mapping) else system
    require_type("system", system, System, "alignlib.load_system, or model.system")
    with reading(path) as values, ExitStack() as connections:
        file = BenchFile.model_validate(values)
        context = Context(
            system, Path(path).parent, devices or {}, connections, {"micromanager": file.micromanager}
        )
        names = _camera_names(system)
        for key, is_wanted in [("meter", system.has_meter), ("camera", names)]:
            if is_wanted:
                file.need(key)
            else:
                file.forbid(key, reason="is here, but the system has none; remove it, or add one there")
        if isinstance(file.camera, dict):
            if len({(each.shape, each.pixel_um) for each in system.cameras if not each.is_meter}) > 1:
                reason = "is one table, but the system's cameras differ; give a [[camera]] for each"
                raise TableError("camera", reason)
            file.camera["name"] = ""  # it serves at every place
        axes = _devices("axis", file.axis, system.axes, context)
        meters = _devices("meter", file.meter or (), (), context)
        cameras = _devices("camera", file.camera, names, context)
        try:
            for device in axes + cameras + meters:
                device.within(CONNECT_S, device.connect)
        except DeviceError as error:
            raise DeviceError(f"{path}: cannot connect to {error}") from error
        finally:  # last, so that it comes first on closing
            connections.callback(setattr, context, "is_closed", True)
        by_name = dict(zip(names, cycle(cameras)))
        returns = file.on_limit == "return"
        bench = HardwareBench(axes, by_name, meters, file.settle_s, file.move_timeout_s, returns)
        bench.connections = connections.pop_all()
    return bench


def axis_reaches(path: PathLike) -> dict[str, float]:
    """The name of each axis in a bench file, and how far its limits let it go both ways."""
    reaches = {}
    with reading(path) as values:
        for place, table in with_places("axis", BenchFile.model_validate(values).axis):
            try:
                reaches[table["name"]] = min(abs(float(end)) for end in table["limits"])
            except (KeyError, TypeError, ValueError):
                raise TableError(
                    f"{place}limits", "and name must both be given, as in limits = [-1, 1]"
                ) from None
    return reaches


def read_orientation(path: PathLike, system: System, camera: Camera) -> Orientation:
    """How a bench file turns the frames of one of the system's cameras. Nothing else need be in the file."""
    if camera.is_meter:
        raise AlignError("the meter takes no frames, so it has no orientation; choose a camera")
    with reading(path) as values:
        tables = BenchFile.model_validate(values | {"axis": []}).need("camera")
        if isinstance(tables, tuple):
            tables = _by_name("camera", tables, _camera_names(system))[camera.name]
        known = sorted({key for driver in DRIVERS["camera"].values() for key in driver.descriptions()})
        turns = {key: tables.get(key, False) for key in vars(Orientation())}
        with inside("camera."):
            require_known(tables, known)  # a misspelt flip must not pass
            BenchCamera(driver="", **turns)  # each must be true or false
    return Orientation(**turns)


def _camera_names(system: System) -> list[str]:
    return [camera.name for camera in system.cameras if not camera.is_meter]


def _devices(key: str, tables: dict | tuple[dict, ...], names: Sequence[str], context: Context) -> list:
    """The device of a lone [key] table, or one for each of the `names`, checked but not connected."""
    if isinstance(tables, tuple):
        by_name = _by_name(key, tables, names)
        tables = tuple(by_name[name] for name in names)
    devices, drivers = [], DRIVERS[key]
    for place, values in with_places(key, tables):
        driver = drivers.get(as_word(str(values.get("driver"))))
        with inside(place):
            if driver is None:
                raise TableError("driver", "must be one of " + ", ".join(f'"{name}"' for name in drivers))
            device = driver.model_validate(values, context=context.folder)
            device.check(context)
            device.check_driver()
        devices.append(device)
    return devices


def _by_name(key: str, tables: tuple[dict, ...], names: Sequence[str]) -> dict[str, dict]:
    """One [[key]] table for each of the `names`."""
    if "" in names:
        raise TableError("[[camera]]", "is for cameras that the system file names; write [camera]")
    by_name = {}
    for place, values in with_places(key, tables):
        name = values.get("name", "")
        if name not in names:
            raise TableError(f"{place}name", f"must be one of the system's ({', '.join(names)})")
        if name in by_name:
            raise TableError(f"{place}name", f"repeats {name}; give each {key} once")
        by_name[name] = values
    missing = [name for name in names if name not in by_name]
    if missing:
        raise TableError(key, f"lacks {', '.join(missing)}; add a table headed [[{key}]] for each")
    return by_name
