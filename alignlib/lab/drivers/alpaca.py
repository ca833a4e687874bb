"""An ASCOM Alpaca camera at an explicit address."""

import json
import struct
from contextlib import suppress
from typing import Any

import numpy as np

from alignlib.arrays import Array
from alignlib.formats.toml_table import described
from alignlib.lab.camera import BenchCamera
from alignlib.lab.devices import CONNECT_S, DeviceError, require, tried_twice, wait_until

IDLE, FAILED = 0, 5  # values of CameraState
IMAGE_BYTES = "application/imagebytes"
HEADER = struct.Struct("<11i")  # of an ImageBytes reply
ELEMENT_TYPES = {1: "<i2", 2: "<i4", 3: "<f8", 4: "<f4", 5: "<u8", 6: "u1", 7: "<i8", 8: "<u2", 9: "<u4"}


class AlpacaCamera(BenchCamera):
    """Binning and the subframe stay as the camera has them."""

    address: str = described(
        'the server\'s host and port, such as "127.0.0.1:11111"',
        pattern=r"^\s*(http://)?([\w.-]+|\[[\w:%.]+\]):\d{1,5}/*\s*$",
    )
    number: int = described("the camera's number on its server", 0)

    def check_driver(self) -> None:
        self.need("exposure_ms")
        self.address = self.address.strip().removeprefix("http://").rstrip("/")
        self.claim("address", self.address, self.number)

    def connect(self) -> None:
        self._camera = require("alpaca.camera", "alpaca").Camera(self.address, self.number)
        session = self._camera.rqs
        self.on_close(session.close)
        self._send = session.request
        session.request = self._patient_request
        if not self._camera.Connected:  # or else another program may be sharing it
            self.on_close(setattr, self._camera, "Connected", False)
        # Not through alpyca, since this one request may take much longer than timeout_s.
        reply = self._request("PUT", "connected", data={"Connected": True}, timeout=CONNECT_S)
        _fields(reply.content)  # raises any error that it holds
        if self._camera.CameraState != IDLE:  # a killed run may have left it exposing
            self._abort()
            wait_until(lambda: self._camera.CameraState == IDLE, self.timeout_s, "the camera is still busy")

    def expose(self) -> Array:
        self._camera.StartExposure(self.exposure_s, True)
        try:
            wait_until(self._is_ready, self.exposure_s + self.timeout_s, "no image is ready")
        except DeviceError:
            self._abort()
            raise
        # alpyca's own download has no time-out, and fails on a binary error reply.
        reply = self._request("GET", "imagearray", headers={"Accept": IMAGE_BYTES})
        return decode_image(reply.content, IMAGE_BYTES in reply.headers.get("content-type", ""))

    def set_exposure(self, seconds: float) -> None:
        with suppress(Exception):  # not every driver gives its limits
            low, high = self._camera.ExposureMin, self._camera.ExposureMax
            if low < high:
                seconds = min(max(seconds, low), high)
        self.exposure_s = seconds

    def _patient_request(self, method: str, url: str, timeout: float = 0, **options: Any) -> Any:
        """alpyca gives each request 5 s and has no setting for it. A camera that reads out may be slower."""
        send = tried_twice(self._send) if method == "GET" else self._send
        return send(method, url, timeout=max(timeout or 0, self.exposure_s + self.timeout_s), **options)

    def _request(self, method: str, name: str, **options: Any) -> Any:
        reply = self._patient_request(method, f"{self._camera.base_url}/{name}", **options)
        reply.raise_for_status()
        return reply

    def _is_ready(self) -> bool:
        # The state comes first: ImageReady may still speak of the last frame during an exposure.
        state = self._camera.CameraState
        if state == FAILED:
            raise DeviceError("the camera is in its error state; see its driver's log")
        return state == IDLE and self._camera.ImageReady

    def _abort(self) -> None:
        with suppress(Exception):  # not every camera can
            self._camera.AbortExposure()


def _fields(reply: bytes) -> Any:
    fields = json.loads(reply)
    if fields.get("ErrorNumber"):
        raise DeviceError(f"the camera reports: {fields.get('ErrorMessage')}")
    return fields


def decode_image(reply: bytes, is_binary: bool) -> Array:
    """A frame from an image reply, which is indexed [x, y] or [x, y, color]."""
    if not is_binary:
        return np.array(_fields(reply)["Value"]).swapaxes(0, 1)
    _, error, _, _, start, _, element_type, rank, *sides = HEADER.unpack_from(reply)
    if error:
        raise DeviceError(f"the camera reports: {reply[start:].decode('utf-8', 'replace')}")
    if rank not in (2, 3) or element_type not in ELEMENT_TYPES:
        raise DeviceError(f"the image has rank {rank} and type {element_type}, which Alpaca does not define")
    counts, shape = np.dtype(ELEMENT_TYPES[element_type]), sides[:rank]
    if len(reply) - start != np.prod(shape) * counts.itemsize:
        raise DeviceError(f"the image is cut short: {len(reply) - start} bytes for the shape {shape}")
    return np.frombuffer(reply, counts, offset=start).reshape(shape).swapaxes(0, 1)
