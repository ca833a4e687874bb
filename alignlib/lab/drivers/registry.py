"""Each driver's keys in a bench file, read into a recipe that connects to it later."""

import re
from collections.abc import Callable, Mapping
from contextlib import ExitStack
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any

from alignlib.formats.toml_table import REQUIRED, Table
from alignlib.lab.devices import Sensor, Stage
from alignlib.lab.drivers.alpaca import AlpacaSensor
from alignlib.lab.drivers.bluesky import BlueskySensor, BlueskyStage
from alignlib.lab.drivers.genicam import GenicamSensor, load_producer
from alignlib.lab.drivers.manual import FolderSensor, HandStage, round_step
from alignlib.lab.drivers.micromanager import MicroManagerSensor, MicroManagerStage, load_core
from alignlib.lab.drivers.thorlabs import ThorlabsStage

STAGE_KEYS = {
    "thorlabs": ("port", "speed_mm_per_s"),
    "micromanager": ("device", "coordinate"),
    "bluesky": ("device", "field"),
    "manual": ("unit", "resolution", "clockwise"),
}
EXPOSURE_KEYS = ("exposure_ms", "auto_exposure", "exposure_range_ms")
SENSOR_KEYS = {
    "alpaca": ("address", "number", *EXPOSURE_KEYS),
    "micromanager": ("device", *EXPOSURE_KEYS),
    "bluesky": ("device", "field", "exposure_signal", *EXPOSURE_KEYS),
    "genicam": ("cti", "serial", "pixel_format", *EXPOSURE_KEYS),
    "folder": ("folder", "pattern"),
}
EXPOSURES_MS = (1e-4, 600_000)
FASTEST_MM_PER_S = 2.3  # of a Z8 actuator
_OWN_STAGE = "give each axis its own stage"
_OWN_SENSOR = "for one camera that is carried between the places, give one [camera] table"


@dataclass
class Context:
    """What the drivers of one bench file share."""

    top: Table
    folder: Path  # relative paths start here
    devices: Mapping[str, Any]
    connections: ExitStack
    _claims: dict[object, str] = field(default_factory=dict)
    _shared: dict[object, Any] = field(default_factory=dict)

    def path(self, table: Table, key: str) -> Path:
        return table.path(key, self.folder)

    def existing_path(self, table: Table, key: str) -> Path:
        if not (path := self.path(table, key)).exists():
            table.refuse(key, f"names {path}, which does not exist")
        return path

    def shared(self, key: object, load: Callable[[], Any], release: str) -> Any:
        """What several devices use: loaded once, and let go at the end by its method `release`."""
        if key not in self._shared:
            self._shared[key] = load()
            self.connections.callback(getattr(self._shared[key], release))
        return self._shared[key]

    def claim(self, table: Table, key: str, device: object, remedy: str = _OWN_STAGE) -> None:
        """Refuse a device that another axis or camera already has."""
        if device in self._claims:
            table.refuse(key, f"is also that of {self._claims[device]}; {remedy}")
        self._claims[device] = table.get("name", str, "a name", "")

    def device(self, table: Table) -> Any:
        name = table.get("device", str, "the device's name in quotes")
        if name not in self.devices:
            table.refuse(
                "device", f"{name!r} was not handed in; pass it in devices= or define it in --devices"
            )
        return self.devices[name]

    @property
    def core(self) -> Callable[[], Any]:
        """The user's Micro-Manager core, or else one of our own that is loaded on first use."""
        if "core" in self.devices:
            return lambda: self.devices["core"]
        if "micromanager" not in self.top:
            self.top.refuse("micromanager", "is missing; give its config and adapters, or hand in a core")
        table = self.top.table("micromanager", ("config", "adapters"))
        paths = [self.existing_path(table, key) for key in ("config", "adapters")]
        return lambda: self.shared("core", lambda: load_core(*paths), "unloadAllDevices")


def plan_stage(driver: str, table: Table, context: Context, noise: float) -> Callable[[], Stage]:
    """`noise` is the error of a move, in the device's units."""
    if driver == "thorlabs":
        port = table.get("port", str, 'a serial port, such as "COM3" or "/dev/ttyUSB0"')
        context.claim(table, "port", Path(port).resolve())
        if "speed_mm_per_s" not in table:
            return lambda: ThorlabsStage(port)
        speed = table.number("speed_mm_per_s", 0.001, FASTEST_MM_PER_S) * table.number(
            "scale_per_mm", 0, 1e12
        )
        return lambda: ThorlabsStage(port, speed)
    if driver == "micromanager":
        label, core = table.get("device", str, "the stage's label"), context.core
        coordinate = table.choice("coordinate", ("x", "y"), None)
        context.claim(table, "device", (label, coordinate))
        return lambda: MicroManagerStage(core(), label, coordinate)
    if driver == "bluesky":
        device, name = context.device(table), table.get("field", str, "a name from read()", None)
        context.claim(table, "device", id(device))
        return lambda: BlueskyStage(device, name)
    unit = table.get("unit", str, 'what the mount\'s scale counts, such as "turns" or "um"')
    # Rounding to this errs about as much as the hand does.
    resolution = table.number("resolution", 1e-9, 1e9, round_step(3.5 * noise))
    # Turns are counted clockwise, but a micrometer's reading falls that way.
    is_turns = unit.strip().lower().startswith(("turn", "rev", "click"))
    way = table.choice("clockwise", ("positive", "negative"), "positive" if is_turns else "negative")
    return lambda: HandStage(unit, resolution, 1 if way == "positive" else -1)


def plan_sensor(driver: str, table: Table, context: Context, timeout_s: float) -> Callable[[], Sensor]:
    if driver == "folder":
        folder, pattern = context.path(table, "folder"), table.get("pattern", str, 'such as "*.tif"', "*")
        return lambda: FolderSensor(folder, pattern or "*", timeout_s, table.values.get("name", ""))
    if driver == "bluesky":
        device, name = context.device(table), table.get("field", str, "a name from read()", None)
        context.claim(table, "device", ("camera", id(device), name), _OWN_SENSOR)
        exposure = None
        if "exposure_ms" in table or "exposure_signal" in table:
            exposure = table.get("exposure_signal", str, 'such as "cam.acquire_time"'), exposure_s(table)
        return lambda: BlueskySensor(device, name, exposure, timeout_s)
    if driver == "genicam":
        cti, seconds = context.existing_path(table, "cti").resolve(), exposure_s(table, 0)
        serial = str(table.get("serial", str | int, "the camera's serial number", "")) or None
        pixel_format = table.get("pixel_format", str, 'such as "Mono12"', None)
        context.claim(table, "serial", (cti, serial), _OWN_SENSOR)
        harvester = partial(context.shared, cti, partial(load_producer, cti), "reset")
        return lambda: GenicamSensor(harvester(), serial, seconds, pixel_format, timeout_s)
    seconds = exposure_s(table)
    if driver == "micromanager":
        label, core = table.get("device", str, "the camera's label"), context.core
        context.claim(table, "device", ("camera", label), _OWN_SENSOR)
        return lambda: MicroManagerSensor(core(), label, seconds)
    words = 'the server\'s host and port, such as "127.0.0.1:11111"'
    address = table.get("address", str, words).strip().removeprefix("http://").rstrip("/")
    if not re.fullmatch(r"([\w.-]+|\[[\w:%.]+\]):\d{1,5}", address):
        table.expect("address", words)
    number = table.get("number", int, "the camera's number on its server", 0)
    context.claim(table, "address", (address, number), _OWN_SENSOR)
    return lambda: AlpacaSensor(address, number, seconds, timeout_s)


def exposure_s(table: Table, default: Any = REQUIRED) -> float:
    return table.number("exposure_ms", *EXPOSURES_MS, default) / 1000
