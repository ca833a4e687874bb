"""Bluesky-style devices: objects with `set`, `trigger` and `read`, as in ophyd."""

import inspect
import math
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cached_property
from operator import attrgetter
from typing import Any

import numpy as np

from alignlib.arrays import Array
from alignlib.lab.devices import DeviceError, Meter, Reading, Sensor, Stage, wait_until


@dataclass
class Detectors:
    """What the cameras and the meter of one bench have done to their detectors, which they may share."""

    staged: list[Any] = field(default_factory=list)
    exposures_s: dict[int, float] = field(default_factory=dict)  # the last sent, by the id of the signal

    def stage(self, device: Any) -> None:
        """ophyd refuses to stage a device twice, and stages its components along with it."""
        if not hasattr(device, "stage") or any(is_part_of(device, other) for other in self.staged):
            return
        for part in [other for other in self.staged if is_part_of(other, device)]:
            self.unstage(part)
        device.stage()
        self.staged.append(device)

    def unstage(self, device: Any) -> None:
        is_due = any(other is device for other in self.staged) or not hasattr(device, "stage")
        self.staged = [other for other in self.staged if other is not device]
        if is_due and hasattr(device, "unstage"):
            device.unstage()


def is_part_of(part: Any, device: Any) -> bool:
    """Whether `part` is the device, or one of its components at any depth."""
    while part is not None and part is not device:
        part = getattr(part, "parent", None)
    return part is not None


class BlueskyStage(Stage):
    """A positioner, in its own units. `field` picks the read-back from `read()`."""

    def __init__(self, device: Any, field: str | None = None) -> None:
        _expect(device, "set", *["stop"] * hasattr(device, "stop"))
        parent = getattr(device, "parent", None)
        self._group = parent if hasattr(parent, "pseudo_positioners") else None
        # A PVPositioner's stop sends nothing unless it has a stop_signal.
        self.can_stop = all(
            hasattr(motor, "stop") and getattr(motor, "stop_signal", True) is not None
            for motor in (device, *getattr(self._group, "real_positioners", ()))
        )
        self._device, self._field = device, field
        self._status: Any = None
        self.limits = _limits(device)
        self._forget_target()

    @property
    def controller(self) -> object:
        """A new move of any axis of a PseudoPositioner fails the pending one."""
        return self if self._group is None else id(self._group)

    def read(self) -> Reading:
        status = self._status
        pending = status is not None and not status.done
        fault = _failure(status) if status is not None and not pending else ""
        moving = pending or getattr(self._device, "moving", False) in (True,)  # a signal is no answer
        if self._field is None and hasattr(self._device, "position"):
            return Reading(self._device.position, moving, fault)
        return Reading(_value(self._device, self._field), moving, fault)

    def refusal(self, target: float, earlier: Mapping[Stage, float]) -> str:
        """The device's `check_value` decides. It also knows the motors behind a pseudo axis."""
        check = getattr(self._device, "check_value", None)
        if not callable(check) or inspect.iscoroutinefunction(check):
            low, high = _limits(self._device)
            return (
                "" if low <= target <= high else f"{target:g} is outside its own limits, {low:g} to {high:g}"
            )
        try:
            if not any(axis is self._device for axis in getattr(self._group, "pseudo_positioners", ())):
                check(target)
            else:
                self._check_jointly({**earlier, self: target})
        except ValueError as error:  # ophyd's LimitError is one
            return str(error) or type(error).__name__
        return ""

    def _check_jointly(self, targets: Mapping[Stage, float]) -> None:
        """Check where the whole PseudoPositioner will be once these stages have moved."""
        group: Any = self._group
        sent = {id(stage._device): to for stage, to in targets.items() if isinstance(stage, BlueskyStage)}
        axes = zip(group.pseudo_positioners, group.target, strict=True)
        group.check_value(group.PseudoPosition(*(sent.get(id(axis), present) for axis, present in axes)))

    def start(self, target: float) -> None:
        self._status = self._device.set(target)

    def stop(self) -> None:
        self._status = None  # a stopped move fails or never ends, and neither is a new fault
        self._device.stop()
        self._forget_target()

    def _forget_target(self) -> None:
        """A pseudo axis would go on to an old target as soon as its sibling moves."""
        if self._group is not None and hasattr(self._device, "sync"):
            self._device.sync()


class BlueskySensor(Sensor):
    """A detector that is triggered for each frame. `field` picks the image from `read()`.

    An areaDetector's image comes from its image plugin, which `read()` leaves out.
    `exposure` is the dotted name of the detector's exposure signal, and its value in seconds.
    """

    def __init__(
        self,
        device: Any,
        field: str | None,
        exposure: tuple[str, float] | None,
        timeout_s: float,
        detectors: Detectors | None = None,
    ) -> None:
        _expect(device, "trigger", "read")
        self._device, self._field = device, field
        self._timeout_s, self._exposure_s = timeout_s, 0.0
        self._detectors = detectors or Detectors()
        if exposure is not None:
            self._signal = attrgetter(exposure[0])(device)
            self._send_exposure(exposure[1])
        self._detectors.stage(device)

    def expose(self) -> Array:
        self._finish(self._device.trigger(), "the exposure")
        try:
            image = np.squeeze(np.array(_value(self._device, self._field)))
        except DeviceError:
            if self._field is not None or self._plugin is None:
                raise
            image = np.zeros(0)
        if image.ndim > 1 or self._plugin is None:
            return image
        return _unflattened(image if self._field else np.array(self._plugin.array_data.get()), self._plugin)

    @cached_property
    def _plugin(self) -> Any:
        """Sought only when needed, since touching a lazy component connects to it."""
        names = ("image", *getattr(self._device, "component_names", ()))
        parts = (getattr(self._device, name, None) for name in names)
        return next((part for part in parts if hasattr(part, "array_data")), None)

    def set_exposure(self, seconds: float) -> float:
        low, high = _limits(self._signal)
        self._send_exposure(min(max(seconds, low), high))
        taken = self._signal.get() if hasattr(self._signal, "get") else None  # a detector may round it
        return float(taken or self._exposure_s)

    def restore_exposure(self) -> bool:
        if not self._exposure_s or self._detectors.exposures_s[id(self._signal)] == self._exposure_s:
            return False
        self._send_exposure(self._exposure_s)
        return True

    def close(self) -> None:
        self._detectors.unstage(self._device)

    def _send_exposure(self, seconds: float) -> None:
        self._finish(self._signal.set(seconds), "setting the exposure")
        self._exposure_s = self._detectors.exposures_s[id(self._signal)] = seconds

    def _finish(self, status: Any, action: str) -> None:
        _await(status, self._timeout_s + self._exposure_s, action)


class BlueskyMeter(Meter):
    """A signal, or a detector that is triggered for each reading. `field` picks the value from `read()`."""

    def __init__(
        self,
        device: Any,
        field: str | None,
        timeout_s: float,
        detectors: Detectors | None = None,
        unit: str = "",
    ) -> None:
        _expect(device, "read", *["trigger"] * hasattr(device, "trigger"))
        self._device, self._field, self._timeout_s = device, field, timeout_s
        self._given_unit = unit
        self._detectors = detectors or Detectors()
        self._detectors.stage(device)

    def read(self) -> float:
        if hasattr(self._device, "trigger"):
            _await(self._device.trigger(), self._timeout_s, "the reading")
        name, value = _entry(self._device, self._field)
        self.unit = self._given_unit or _unit(self._device, name)
        return value

    def close(self) -> None:
        self._detectors.unstage(self._device)


def _limits(device: Any) -> tuple[float, float]:
    """A device's own limits, or infinite ones. ophyd's are equal if there are none."""
    with suppress(TypeError, ValueError):  # not a pair of numbers
        low, high = map(float, getattr(device, "limits", ()))
        if low < high:
            return low, high
    return -math.inf, math.inf


def _await(status: Any, timeout_s: float, action: str) -> None:
    wait_until(lambda: status.done, timeout_s, f"{action} is not done")
    if failure := _failure(status):
        raise DeviceError(f"{action} ended in {failure}")


def _unflattened(values: Array, plugin: Any) -> Array:
    """Channel Access sends one signed row, which may be longer than the image."""
    shape = [int(side) for side in plugin.array_size.get() if side > 1]
    if len(shape) < 2 or values.size < math.prod(shape):
        raise DeviceError(
            f"the image plugin holds {values.size} values for the shape {shape}; "
            "enable its callbacks, and check its NELEMENTS and EPICS_CA_MAX_ARRAY_BYTES"
        )
    image = values.ravel()[: math.prod(shape)].reshape(shape)
    kind = plugin.data_type.get() if hasattr(plugin, "data_type") else ""
    if kind in ("UInt8", "UInt16", "UInt32"):
        image = image.astype(kind.lower())
    return np.moveaxis(image, shape.index(3), -1) if len(shape) == 3 and 3 in shape else image


def _expect(device: Any, *methods: str) -> None:
    for name in methods:
        method = getattr(device, name, None)
        if not callable(method) or inspect.iscoroutinefunction(method):
            raise DeviceError(f"a {type(device).__name__} has no synchronous {name}() method")


def _failure(status: Any) -> str:
    """Why a finished status failed, or nothing."""
    if status.success:
        return ""
    reason = status.exception() if hasattr(status, "exception") else None
    return f"a failure ({reason})" if reason else "a failure"


def _unit(device: Any, name: str) -> str:
    """That which the device gives for an entry of its `read()`, or nothing."""
    unit = getattr(device, "egu", None)
    with suppress(AttributeError, KeyError, TypeError, ValueError, NotImplementedError):  # it need not tell
        unit = device.describe()[name]["units"] or unit
    return unit if isinstance(unit, str) else ""


def _value(device: Any, field: str | None) -> Any:
    return _entry(device, field)[1]


def _entry(device: Any, field: str | None) -> tuple[Any, Any]:
    """The name and the value that `field` picks from `read()`."""
    values = device.read()
    name = field or (next(iter(values)) if len(values) == 1 else getattr(device, "name", None))
    if not values:
        raise DeviceError("its read() gives nothing; give an areaDetector an ImagePlugin as a component")
    if name not in values:
        raise DeviceError(f"set field to one of the names that read() gives: {', '.join(values)}")
    return name, values[name]["value"]
