"""Each driver's keys in a bench file, read into a recipe that connects to it later."""

import re
from collections.abc import Callable, Mapping
from contextlib import ExitStack
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any

from alignlib.formats.toml_table import REQUIRED, Table
from alignlib.lab.devices import Meter, Sensor, Stage
from alignlib.lab.drivers.alpaca import AlpacaSensor
from alignlib.lab.drivers.bluesky import BlueskyMeter, BlueskySensor, BlueskyStage, Detectors
from alignlib.lab.drivers.genicam import GenicamSensor, load_producer
from alignlib.lab.drivers.manual import FolderSensor, HandStage, KeyboardMeter, round_step
from alignlib.lab.drivers.micromanager import MicroManagerSensor, MicroManagerStage, load_core
from alignlib.lab.drivers.picomotor import (
    CHAIN_ADDRESSES,
    CHANNELS,
    TELNET_PORT,
    PicomotorLink,
    PicomotorStage,
)
from alignlib.lab.drivers.scpi import PM100_QUERY, ScpiMeter, pm100_setup
from alignlib.lab.drivers.thorlabs import ThorlabsStage

STAGE_KEYS = {
    "thorlabs": ("port", "speed_mm_per_s"),
    "picomotor": ("address", "channel", "chain_address"),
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
METER_KEYS = {
    "scpi": ("resource", "wavelength_nm", "averages", "setup", "query", "unit", "timeout_s"),
    "bluesky": ("device", "field", "unit", "timeout_s"),
    "manual": ("unit",),
}
MOST_AVERAGES = 10_000  # a PM100 takes about 3 ms for each, so this is half a minute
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
    detectors: Detectors = field(default_factory=Detectors)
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
    if driver == "picomotor":
        return _plan_picomotor(table, context)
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


def _plan_picomotor(table: Table, context: Context) -> Callable[[], Stage]:
    words = 'the controller\'s host, with any port, such as "192.168.1.20" or "192.168.1.20:23"'
    address = re.fullmatch(r"([\w.-]+)(?::(\d{1,5}))?", table.get("address", str, words).strip().lower())
    if address is None or not 0 < (port := int(address[2] or TELNET_PORT)) < 2**16:
        table.expect("address", words)
    host, channel = address[1], _count(table, "channel", CHANNELS)
    chain_address = _count(table, "chain_address", CHAIN_ADDRESSES, None)
    context.claim(table, "channel", (host, port, chain_address, channel))
    link = partial(context.shared, ("picomotor", host, port), partial(PicomotorLink, host, port), "close")
    return lambda: PicomotorStage(link(), channel, chain_address)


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
        return lambda: BlueskySensor(device, name, exposure, timeout_s, context.detectors)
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


def plan_meter(
    driver: str, table: Table, context: Context, wavelength_nm: float, timeout_s: float
) -> Callable[[], Meter]:
    """`wavelength_nm` is that of the system's source."""
    unit = table.get("unit", str, 'that of the readings, such as "uW" or "dBm"', "").strip()
    if driver == "manual":
        return lambda: KeyboardMeter(unit)
    if driver == "bluesky":
        device, name = context.device(table), table.get("field", str, "a name from read()", None)
        return lambda: BlueskyMeter(device, name, timeout_s, context.detectors, unit)
    words = 'a VISA address, such as "USB0::0x1313::0x8078::P0012345::INSTR"'
    resource = table.get("resource", str, words).strip() or table.expect("resource", words)
    words = f'a SCPI query, such as "{PM100_QUERY}"'
    query = table.get("query", str, words, PM100_QUERY)
    if not _is_scpi(query) or "?" not in query:
        table.expect("query", words)
    setup = _scpi_setup(table, wavelength_nm)
    return lambda: ScpiMeter(resource, setup, query, timeout_s, unit)


def _scpi_setup(table: Table, wavelength_nm: float) -> list[str]:
    if "setup" not in table:
        wavelength_nm = table.number("wavelength_nm", 100, 100_000, wavelength_nm)
        return pm100_setup(wavelength_nm, _count(table, "averages", MOST_AVERAGES, None))
    for key in ("wavelength_nm", "averages"):
        if key in table:
            table.refuse(key, "does not go with setup, which replaces a PM100's commands; set it there")
    words = 'a list of SCPI commands that are not queries, such as ["UNIT:POW W"]'
    setup = table.get("setup", list, words)
    if not all(_is_scpi(command) and "?" not in command for command in setup):
        table.expect("setup", words)
    return setup


def _is_scpi(command: object) -> bool:
    return isinstance(command, str) and command.isascii() and command.isprintable() and bool(command.strip())


def _count(table: Table, key: str, most: int, default: Any = REQUIRED) -> Any:
    words = f"a whole number from 1 to {most}"
    value = table.get(key, int, words, default)
    if key in table and not 1 <= value <= most:
        table.expect(key, words)
    return value


def exposure_s(table: Table, default: Any = REQUIRED) -> float:
    return table.number("exposure_ms", *EXPOSURES_MS, default) / 1000
