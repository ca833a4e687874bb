"""A GenICam camera (Basler, FLIR, IDS and others), through harvesters and the vendor's GenTL producer."""

from pathlib import Path
from typing import Any

import numpy as np

from alignlib.arrays import Array
from alignlib.lab.devices import DeviceError, Sensor, require

# Each would change the counts between frames, or hold a frame back.
_SWITCHED_OFF = ("ExposureAuto", "GainAuto", "BalanceWhiteAuto", "TriggerMode")
_EXPOSURE_US = ("ExposureTime", "ExposureTimeAbs")  # the second in older GigE cameras
_LINEAR_FORMATS = ("Mono", "Bayer", "RGB", "BGR")


def load_producer(cti: Path) -> Any:
    """A harvester that knows the cameras of a .cti file, which a process can open only once."""
    harvester = require("harvesters.core", "genicam").Harvester()
    harvester.add_file(str(cti), check_existence=True, check_validity=True)
    harvester.update()
    return harvester


class GenicamSensor(Sensor):
    """`serial` chooses among several cameras. Without an exposure or a pixel format, the camera's stays."""

    def __init__(
        self,
        harvester: Any,
        serial: str | None,
        exposure_s: float,
        pixel_format: str | None,
        timeout_s: float,
    ) -> None:
        serials = [info.serial_number for info in harvester.device_info_list]
        if not serials:
            raise DeviceError("the producer finds no camera; check the cable, and close the vendor's viewer")
        if len(found := [index for index, each in enumerate(serials) if serial in (None, each)]) != 1:
            raise DeviceError(f"set serial to one of {', '.join(map(repr, serials))}")
        self._camera, self._timeout_s = harvester.create(found[0]), timeout_s
        self._features = self._camera.remote_device.node_map
        try:
            self._prepare(exposure_s, pixel_format)
        except BaseException:
            self.close()
            raise

    def _prepare(self, exposure_s: float, pixel_format: str | None) -> None:
        for name in _SWITCHED_OFF:
            if feature := self._writable(name):
                feature.value = "Off"
        formats = self._features.PixelFormat
        usable = [name for name in formats.symbolics if name.startswith(_LINEAR_FORMATS)]
        if (pixel_format or formats.value) not in usable:
            raise DeviceError(f"set pixel_format to one of {', '.join(usable)}")
        if pixel_format:
            formats.value = pixel_format
        self._exposure_s = self.set_exposure(exposure_s) if exposure_s else 0.0

    def expose(self) -> Array:
        self._camera.start()  # for each frame, since a running stream hands out old ones
        try:
            if (buffer := self._camera.try_fetch(timeout=self._exposure_s + self._timeout_s)) is None:
                raise DeviceError("no whole frame came; check the cable, and a GigE camera's packet size")
            with buffer:
                image = buffer.payload.components[0]
                values = np.array(image.data)
                colors = round(image.num_components_per_pixel)
                rows = values.reshape(image.height, -1)[:, : image.width * colors]  # less any padding
                return rows.reshape(image.height, image.width, colors) if colors > 1 else rows
        finally:
            self._camera.stop()

    def set_exposure(self, seconds: float) -> float:
        feature = next(filter(None, map(self._writable, _EXPOSURE_US)), None)
        if feature is None:
            raise DeviceError("this camera's exposure cannot be set; remove exposure_ms")
        feature.value = min(max(1e6 * seconds, feature.min), feature.max)
        self._exposure_s = float(feature.value) / 1e6
        return self._exposure_s

    def close(self) -> None:
        self._camera.destroy()

    def _writable(self, name: str) -> Any:
        """A feature, or None if the camera lacks it or has it locked."""
        feature = getattr(self._features, name, None)
        return feature if feature and require("genicam.genapi", "genicam").is_writable(feature) else None
