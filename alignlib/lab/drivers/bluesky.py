"""Bluesky-style devices: objects with `set`, `trigger` and `read`, as in ophyd."""

import inspect
import time
from collections.abc import Iterator
from contextlib import suppress
from functools import cached_property
from operator import attrgetter
from typing import Any

import numpy as np

from alignlib.arrays import Array
from alignlib.formats.toml_table import TableError, described
from alignlib.lab.axis import UNLIMITED, Axis, StageState
from alignlib.lab.camera import BenchCamera
from alignlib.lab.devices import Device, DeviceError, wait_until
from alignlib.lab.meter import BenchMeter


class _HandedIn(Device):
    device: str = described("the device's name in quotes")
    field: str = described("a name from read()", "")

    @cached_property
    def _device(self) -> Any:
        device = self.context.handed_in.get(self.device)
        if device is None:
            remedy = "pass it in devices= or define it in --devices"
            raise TableError("device", f"{self.device!r} was not handed in; {remedy}")
        return device

    def _expect(self, *required: str, optional: str = "") -> None:
        """The methods that the device must have, and one that it may."""
        if hasattr(self._device, optional):
            required += (optional,)
        for name in required:
            if not _has_method(self._device, name):
                raise DeviceError(f"a {type(self._device).__name__} has no synchronous {name}() method")

    def _reading(self) -> dict:
        """That which `field` picks from `read()`: a value, and its timestamp."""
        values = self._device.read()
        if not values:
            raise DeviceError("its read() gives nothing; give an areaDetector an ImagePlugin as a component")
        self._entry = self.field or (min(values) if len(values) == 1 else getattr(self._device, "name", ""))
        if self._entry not in values:
            raise DeviceError(f"set field to one of the names that read() gives: {', '.join(values)}")
        return values[self._entry]

    def _stage(self) -> None:
        """Stage the outermost detector in use that the device is part of.

        ophyd stages its components along with it, and refuses to stage anything twice.
        """
        shared, outermost = self.context.shared, None
        for part in _lineage(self._device):
            if ("detector", id(part)) in shared and hasattr(part, "stage"):
                outermost = part
        if outermost is not None and shared.setdefault(("staged by", id(outermost)), self) is self:
            outermost.stage()
            if hasattr(outermost, "unstage"):
                self.on_close(outermost.unstage)


class BlueskyAxis(_HandedIn, Axis):
    """A positioner, in its own units. `field` picks the read-back from `read()`."""

    def check_driver(self) -> None:
        self.claim("device", id(self._device))

    def connect(self) -> None:
        self._expect("set", optional="stop")
        self._status: Any = None
        self._group: Any = getattr(self._device, "parent", None)
        self._siblings = getattr(self._group, "pseudo_positioners", ())
        if self._siblings:  # a new move of any axis of a PseudoPositioner fails the pending one
            self.controller = self._group
        for motor in (self._device, *getattr(self._group, "real_positioners", ())):
            # A PVPositioner's stop sends nothing unless it has a stop_signal.
            self.can_stop &= hasattr(motor, "stop") and getattr(motor, "stop_signal", True) is not None
        self.counter_limits = _limits(self._device)
        self._forget_target()

    def report(self) -> StageState:
        status = self._status
        pending = status is not None and not status.done
        fault = _failure(status) if status is not None and not pending else ""
        moving = pending or getattr(self._device, "moving", False) in (True,)  # a signal is no answer
        has_position = not self.field and hasattr(self._device, "position")
        return StageState(self._device.position if has_position else self._reading()["value"], moving, fault)

    def refusal(self, target: float, planned: dict) -> str:
        """The device's `check_value` decides. It also knows the motors behind a pseudo axis."""
        if not _has_method(self._device, "check_value"):
            low, high = _limits(self._device)
            if low <= target <= high:
                return ""
            return f"{target:g} is outside its own limits, {low:g} to {high:g}"
        try:
            if self._device in self._siblings:
                planned[self._device] = target
                # Where the whole PseudoPositioner will be once the planned axes have moved.
                position = map(planned.get, self._siblings, self._group.target)
                self._group.check_value(self._group.PseudoPosition(*position))
            else:
                self._device.check_value(target)
        except ValueError as error:  # ophyd's LimitError is one
            return str(error) or type(error).__name__
        return ""

    def send(self, target: float) -> None:
        self._status = self._device.set(target)

    def stop(self) -> None:
        self._status = None  # a stopped move fails or never ends, and neither is a new fault
        self._device.stop()
        self._forget_target()

    def _forget_target(self) -> None:
        """A pseudo axis would go on to an old target as soon as its sibling moves."""
        if self._siblings and hasattr(self._device, "sync"):
            self._device.sync()


class BlueskyCamera(_HandedIn, BenchCamera):
    """A detector that is triggered for each frame. `field` picks the image from `read()`.

    An areaDetector's image comes from its image plugin, which `read()` leaves out.
    """

    exposure_signal: str = described('a dotted name, such as "cam.acquire_time"', "")  # set in seconds

    def check_driver(self) -> None:
        self.claim("device", id(self._device), self.field)
        self.context.shared["detector", id(self._device)] = True
        if self.given("exposure_ms", "exposure_signal"):
            self.need("exposure_signal")
            self.need("exposure_ms")
        if self.auto_exposure and id(self._device) in map(id, _lineage(self.context.shared.get("meter"))):
            reason = "would change the readings of the meter on this detector; set auto_exposure = false"
            self.forbid("auto_exposure", "exposure_range_ms", reason=reason)
            self.auto_exposure = False

    def connect(self) -> None:
        self._expect("trigger", "read")
        if self.exposure_signal:
            self._signal = attrgetter(self.exposure_signal)(self._device)
            self._send_exposure(self.exposure_s)
        self._stage()

    def take(self) -> Array:
        # Another camera on this detector may have changed the exposure.
        if self.exposure_signal and self.context.shared["exposure", id(self._signal)] != self._sent_s:
            self.in_time(self._send_exposure, self._sent_s)
            self.is_warm = False
        return super().take()

    def expose(self) -> Array:
        _await(self._device.trigger(), self.timeout_s + self.exposure_s, "the exposure")
        try:
            image = np.array(self._reading()["value"]).squeeze()
        except DeviceError:
            if self.field or self._plugin is None:
                raise
            image = np.zeros(0)
        if image.ndim > 1 or self._plugin is None:
            return image
        return _unflattened(image if self.field else np.array(self._plugin.array_data.get()), self._plugin)

    @cached_property
    def _plugin(self) -> Any:
        """Sought only when needed, since touching a lazy component connects to it."""
        for name in ("image", *getattr(self._device, "component_names", ())):
            part = getattr(self._device, name, None)
            if hasattr(part, "array_data"):
                return part
        return None

    def set_exposure(self, seconds: float) -> None:
        self._send_exposure(float(np.clip(seconds, *_limits(self._signal))))
        taken = hasattr(self._signal, "get") and self._signal.get()  # a detector may round it
        self.exposure_s = float(taken or self._sent_s)

    def _send_exposure(self, seconds: float) -> None:
        _await(self._signal.set(seconds), self.timeout_s + self.exposure_s, "setting the exposure")
        self._sent_s = self.context.shared["exposure", id(self._signal)] = seconds


class BlueskyMeter(_HandedIn, BenchMeter):
    """A signal, or a detector that is triggered for each reading. `field` picks the value from `read()`."""

    def check_driver(self) -> None:
        self.context.shared["meter"] = self.context.shared["detector", id(self._device)] = self._device

    def connect(self) -> None:
        self._expect("read", optional="trigger")
        self._given_unit = self.unit.strip()
        self._stage()

    def read(self) -> float:
        if hasattr(self._device, "trigger"):
            _await(self._device.trigger(), self.timeout_s, "the reading")
        reading = dict(self._reading())
        age_s = time.time() - (reading.get("timestamp") or np.inf)
        if age_s > self.timeout_s:  # its clock may only be wrong, so any change shows that it is alive
            complaint = f"its value is {age_s:.0f} s old, which is over meter.timeout_s, and is not renewed"
            wait_until(lambda: self._reading() != reading, self.timeout_s, complaint)
            reading = self._reading()
        self.unit = self._given_unit or self._own_unit()
        return reading["value"]

    def _own_unit(self) -> str:
        unit = getattr(self._device, "egu", None)
        # It need not tell.
        with suppress(AttributeError, KeyError, TypeError, ValueError, NotImplementedError):
            unit = self._device.describe()[self._entry]["units"] or unit
        return unit if isinstance(unit, str) else ""


def _lineage(part: Any) -> Iterator:
    """A device, and then each that it is a component of."""
    while part is not None:
        yield part
        part = getattr(part, "parent", None)


def _has_method(device: Any, name: str) -> bool:
    method = getattr(device, name, None)
    return callable(method) and not inspect.iscoroutinefunction(method)


def _limits(device: Any) -> tuple[float, float]:
    """A device's own limits, or infinite ones. ophyd's are equal if there are none."""
    with suppress(TypeError, ValueError):  # not a pair of numbers
        low, high = map(float, getattr(device, "limits", ()))
        if low < high:
            return low, high
    return UNLIMITED


def _await(status: Any, timeout_s: float, action: str) -> None:
    wait_until(lambda: status.done, timeout_s, f"{action} is not done")
    if not status.success:
        raise DeviceError(f"{action} ended in {_failure(status)}")


def _unflattened(values: Array, plugin: Any) -> Array:
    """Channel Access sends one signed row, which may be longer than the image."""
    shape = [int(side) for side in plugin.array_size.get() if side > 1]
    size = np.prod(shape)
    if len(shape) < 2 or values.size < size:
        raise DeviceError(
            f"the image plugin holds {values.size} values for the shape {shape}; "
            "enable its callbacks, and check its NELEMENTS and EPICS_CA_MAX_ARRAY_BYTES"
        )
    image = values.ravel()[:size].reshape(shape)
    kind = plugin.data_type.get() if hasattr(plugin, "data_type") else ""
    if kind in ("UInt8", "UInt16", "UInt32"):
        image = image.astype(kind.lower())
    return np.moveaxis(image, shape.index(3), -1) if len(shape) == 3 and 3 in shape else image


def _failure(status: Any) -> str:
    """Why a finished status failed, or nothing."""
    if status.success:
        return ""
    reason = status.exception() if hasattr(status, "exception") else None
    return f"a failure ({reason})" if reason else "a failure"
