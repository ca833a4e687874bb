"""A GenICam camera (Basler, FLIR, IDS and others), through harvesters and the vendor's GenTL producer."""

import time
import warnings
from contextlib import suppress
from typing import Any

import numpy as np

from alignlib.arrays import Array
from alignlib.formats.toml_table import RelativePath, described, existing
from alignlib.lab.camera import BenchCamera
from alignlib.lab.devices import DeviceError, require

# Each would change the counts between frames, or hold a frame back.
_SWITCHED_OFF = ("ExposureAuto", "GainAuto", "BalanceWhiteAuto", "TriggerMode")
_GAMMA_SWITCHES = ("GammaEnable", "GammaEnabled")  # the second in older FLIR cameras
_CLOCK_TICK_S = 0.02  # Windows' clocks tick every 16 ms, so a timeout may seem to come that much early
_LINEAR_FORMATS = ("Mono", "Bayer", "RGB", "BGR")  # the others hold chroma, depth or compressed data
_MISREAD_FORMATS = ("Mono14p",)  # harvesters 1.4.3 drops the high bits of two pixels in every four


def _is_usable(name: str, formats: Any) -> bool:
    """Whether a pixel format holds counts, and harvesters decodes it rightly."""
    pfnc = require("harvesters.util.pfnc", "genicam")
    if name not in pfnc.dict_by_names:  # it may be an older name, as RGB8Packed is for RGB8
        name = pfnc.dict_by_ints.get(formats.get_entry_by_name(name).value, "")
    return (
        name.startswith(_LINEAR_FORMATS)
        and name in pfnc.component_2d_formats
        and name not in _MISREAD_FORMATS
    )


class GenicamCamera(BenchCamera):
    """`serial` chooses among several cameras. Without an exposure or a pixel format, the camera's stays."""

    cti: RelativePath = described("the path of the vendor's GenTL producer")
    serial: str | int = described("the camera's serial number", "")
    pixel_format: str = described('a name such as "Mono12"', "")

    def check_driver(self) -> None:
        self.cti, self.serial = existing("cti", self.cti).resolve(), str(self.serial)
        self.claim("serial", self.cti, self.serial)

    def connect(self) -> None:
        harvester = self.context.shared.get(self.cti)  # a process can open a producer only once
        if harvester is None:
            harvester = self.context.shared[self.cti] = require("harvesters.core", "genicam").Harvester()
            self.context.connections.callback(harvester.reset)
            harvester.add_file(str(self.cti), check_existence=True, check_validity=True)
            harvester.update()
        serials = [info.serial_number for info in harvester.device_info_list]
        if not serials:
            raise DeviceError("the producer finds no camera; check the cable, and close the vendor's viewer")
        found = [index for index, serial in enumerate(serials) if self.serial in ("", serial)]
        if len(found) != 1:
            raise DeviceError(f"set serial to one of {', '.join(map(repr, serials))}")
        self._camera = harvester.create(found[0])
        self.on_close(self._camera.destroy)
        self._features = self._camera.remote_device.node_map
        self._prepare()

    def _prepare(self) -> None:
        for feature in filter(None, map(self._writable, _SWITCHED_OFF)):
            feature.value = "Off"
        # A camera keeps one of these features for each entry of its selector, such as FrameStart.
        self._switch_off_each("TriggerMode", "TriggerSelector")
        self._switch_off_each("GainAuto", "GainSelector")
        self._ask_for("AcquisitionMode", "Continuous")  # so that another frame follows an incomplete one
        formats = self._features.PixelFormat
        usable = [name for name in formats.symbolics if _is_usable(name, formats)]
        wanted = self.pixel_format or formats.value
        if wanted not in usable:
            remedy = f"set pixel_format to one of {', '.join(usable)}"
            if not usable:
                remedy = 'nor can any other of this camera, so use driver = "folder"'
            raise DeviceError(f"the pixel format {wanted} cannot be used; {remedy}")
        if self.pixel_format:
            formats.value = wanted
        self._switch_off_gamma()  # after the format, which decides whether some cameras offer gamma
        if self.exposure_s:
            self.set_exposure(self.exposure_s)

    def _switch_off_each(self, name: str, selector_name: str) -> None:
        selector = self._writable(selector_name)
        if selector is None or self._value(name) is None:
            return
        original = selector.value
        for entry in selector.symbolics:
            if self._ask_for(selector_name, entry):
                self._ask_for(name, "Off", f" for {entry}")
        self._ask_for(selector_name, original)

    def _switch_off_gamma(self) -> None:
        """Gamma bends the counts, which changes a spot's fitted width."""
        switches = [name for name in _GAMMA_SWITCHES if self._value(name) is not None]
        for name in switches:
            self._ask_for(name, False)
        # Only a float is the standard's exponent. An integer is on a scale of the vendor's own.
        if not switches and isinstance(self._value("Gamma"), float):
            self._ask_for("Gamma", 1.0)

    def expose(self) -> Array:
        self._camera.start()  # for each frame, since a running stream hands out old ones
        try:
            with self._fetch() as buffer:
                image = buffer.payload.components[0]
                colors = round(image.num_components_per_pixel)
                padded = np.array(image.data).reshape(image.height, -1)
                rows = padded[:, : image.width * colors]
                return rows.reshape(image.height, image.width, colors) if colors > 1 else rows
        finally:
            self._camera.stop()

    def _fetch(self) -> Any:
        """The first whole frame. harvesters gives None for an incomplete one, as it does for a timeout."""
        seconds, incomplete = self.exposure_s + self.timeout_s, 0
        deadline = time.monotonic() + seconds
        while (left_s := deadline - time.monotonic()) > 0:  # a timeout of 0 would wait for ever
            buffer = self._camera.try_fetch(timeout=left_s)
            if buffer is not None:
                return buffer
            incomplete += deadline - time.monotonic() > _CLOCK_TICK_S
        remedy = "; check the cable, and a GigE camera's packet size"
        if incomplete:
            remedy = (
                f", only {incomplete} incomplete; "
                "lower the camera's frame rate or packet size, or give it a network port of its own"
            )
        raise DeviceError(f"no whole frame came in {seconds:g} s{remedy}")

    def set_exposure(self, seconds: float) -> None:
        feature = self._writable("ExposureTime") or self._writable("ExposureTimeAbs")  # in older GigE cameras
        if feature is None:
            raise DeviceError("this camera's exposure cannot be set; remove exposure_ms")
        feature.value = min(max(1e6 * seconds, feature.min), feature.max)
        self.exposure_s = feature.value / 1e6

    def _value(self, name: str) -> Any:
        """A feature's value, or None if the camera lacks it or has it hidden."""
        with suppress(Exception):  # GenApi has an exception of its own for each reason
            return getattr(self._features, name).value
        return None

    def _ask_for(self, name: str, value: object, where: str = "") -> bool:
        """Set a feature if the camera has it, and tell whether it has that value. A refusal only warns."""
        present = self._value(name)
        if present in (None, value):
            return present is not None
        try:
            getattr(self._features, name).value = value
        except Exception as error:
            warnings.warn(
                f"the camera keeps {name} = {present}{where} ({error}); "
                f"set it to {value} in the vendor's viewer",
                stacklevel=2,
            )
            return False
        return True

    def _writable(self, name: str) -> Any:
        """A feature, or None if the camera lacks it or has it locked."""
        feature = getattr(self._features, name, None)
        return feature if feature and require("genicam.genapi", "genicam").is_writable(feature) else None
