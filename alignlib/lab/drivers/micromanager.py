"""Micro-Manager stages and cameras, through a pymmcore or pymmcore-plus core."""

import os
from contextlib import suppress
from typing import Any, Literal

import numpy as np

from alignlib.arrays import Array
from alignlib.formats.toml_table import AnyCase, RelativePath, TomlTable, described, existing, inside
from alignlib.lab.axis import Axis, StageState
from alignlib.lab.camera import BenchCamera
from alignlib.lab.devices import Device, DeviceError, require

# In the source of these adapters (mmCoreAndDevices), a stage's Stop returns DEVICE_OK and does nothing.
# The names are in lower case, since Windows loads a library whatever its case.
_LIBRARIES_THAT_IGNORE_STOP = (
    "bdpathway",
    "mcl_nanodrive",
    "openuc2",
    "ramps",
    "rampsstage",  # RAMPS, by the name of its source folder
    "standastage",
    "zeissaxiozoom",
)
# Other stages of these two libraries do stop.
_DEVICES_THAT_IGNORE_STOP = (("leicadmi", "FocusDrive"), ("utilities", "DA XY Stage"))


class CoreTable(TomlTable):
    """[micromanager], for a bench that is handed no core."""

    config: RelativePath = described("the path of a .cfg file under [micromanager], or hand in a core")
    adapters: RelativePath = described("the path of Micro-Manager's folder")


class _OnCore(Device):
    device: str = described("its label in Micro-Manager")

    def _check_core(self) -> None:
        self._core: Any = self.context.handed_in.get("core")
        if self._core is None:
            with inside("micromanager."):
                table = CoreTable.model_validate(
                    self.context.shared["micromanager"], context=self.context.folder
                )
                self._config, self._adapters = (str(existing(key, path).resolve()) for key, path in table)

    def _load_core(self) -> None:
        """Unless the user or another device has."""
        self._core = self._core or self.context.shared.get("core")
        if self._core is None:
            # Windows looks on PATH for the vendors' libraries that lie beside the adapters.
            if self._adapters not in os.get_exec_path():
                os.environ["PATH"] = os.pathsep.join([self._adapters, *os.get_exec_path()])
            self._core = self.context.shared["core"] = require("pymmcore", "micromanager").CMMCore()
            self.context.connections.callback(self._core.unloadAllDevices)
            self._core.setDeviceAdapterSearchPaths([self._adapters])
            self._core.loadSystemConfiguration(self._config)


def _ignores_stop(core: Any, label: str) -> bool:
    """Whether a stage's adapter is known to accept a stop and do nothing."""
    with suppress(Exception):  # a stand-in for a core may not name its adapters, and a part may be unassigned
        library, name = core.getDeviceLibrary(label).lower(), core.getDeviceName(label)
        if library in _LIBRARIES_THAT_IGNORE_STOP or (library, name) in _DEVICES_THAT_IGNORE_STOP:
            return True
        if library == "utilities":  # its logical stages pass a stop on to the stages that they are made of
            keys = [key for key in core.getDevicePropertyNames(label) if key.startswith("PhysicalStage")]
            return any(_ignores_stop(core, core.getProperty(label, key)) for key in keys)
    return False


class MicroManagerAxis(_OnCore, Axis):
    """A single-axis stage, or coordinate "x" or "y" of an XY stage, in µm.

    It is polled, because the core's own wait gives up after 5 s.
    """

    coordinate: AnyCase[Literal["x", "y"]] = described('"x" or "y"', "")

    may_block = True

    def check_driver(self) -> None:
        self._check_core()
        self.claim("device", self.device, self.coordinate)
        self.controller = "micromanager", self.device

    def connect(self) -> None:
        self._load_core()
        self.can_stop &= not _ignores_stop(self._core, self.device)
        try:
            self.stop()  # many adapters lack it, and only trying tells
        except Exception:
            self.can_stop = False

    def report(self) -> StageState:
        moving = self._core.deviceBusy(self.device)  # first, so that a position at rest is final
        if self.coordinate:
            return StageState(self._core.getXYPosition(self.device)["xy".index(self.coordinate)], moving)
        return StageState(self._core.getPosition(self.device), moving)

    def send(self, target: float) -> None:
        if self.coordinate:
            position = list(self._core.getXYPosition(self.device))
            position["xy".index(self.coordinate)] = target
            self._core.setXYPosition(self.device, *position)
        else:
            self._core.setPosition(self.device, target)

    def stop(self) -> None:
        self._core.stop(self.device)


class MicroManagerCamera(_OnCore, BenchCamera):
    """A camera that is snapped for each frame."""

    def check_driver(self) -> None:
        self.need("exposure_ms")
        self._check_core()
        self.claim("device", self.device)

    def connect(self) -> None:
        self._load_core()
        self._select()

    def expose(self) -> Array:
        self._select()
        self._core.snapImage()
        image = np.array(self._core.getImage(), order="C")
        if image.ndim == 2 and image.itemsize >= 4 and self._core.getNumberOfComponents() == 4:
            return image[..., None].view(f"u{image.itemsize // 4}")  # blue, green, red and a spare
        return image

    def set_exposure(self, seconds: float) -> None:
        core, key = self._core, (self.device, "Exposure")
        self.exposure_ms = 1000 * seconds
        if core.hasProperty(*key) and core.hasPropertyLimits(*key):
            low, high = core.getPropertyLowerLimit(*key), core.getPropertyUpperLimit(*key)
            self.exposure_ms = min(max(self.exposure_ms, low), high)
        self._select()
        self.exposure_s = (core.getExposure() or self.exposure_ms) / 1000  # an adapter may round it

    def _select(self) -> None:
        """The core may be shared with a viewer, which can change these between frames."""
        if self._core.getCameraDevice() != self.device:
            self._core.setCameraDevice(self.device)
        if self._core.isSequenceRunning():
            raise DeviceError("live mode is on, and its frames may be older than the last move; stop it")
        self._core.setExposure(self.exposure_ms)
