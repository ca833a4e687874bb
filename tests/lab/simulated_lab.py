"""Motors with faults, the virtual optics behind them, and bench files that describe them."""

import json
import math
import signal
import time
from contextlib import ExitStack, suppress
from pathlib import Path

import numpy as np

from alignlib import load_system
from alignlib.lab.devices import Context

LEVER_MM = 37.7
COUNTS_PER_MM = 34_554.96


def lose_an_interrupt(kind=signal.SIGINT):
    """As Python does with one that strikes in a weak reference's callback."""
    with suppress(KeyboardInterrupt):
        signal.raise_signal(kind)


class Motor:
    """An actuator in mm that takes time to move, and remembers where it has been."""

    def __init__(self, position=12.0, speed=200.0):
        self.speed, self.backlash, self.reach = speed, 0.0, 1.0
        self.ends = (-math.inf, math.inf)
        self.home, self.targets = position, []
        self._past, self._course = [position], ([0.0], [position])

    @property
    def position(self):
        return float(np.interp(time.monotonic(), *self._course))

    @property
    def moving(self):
        return time.monotonic() < self._course[0][-1]

    @property
    def extremes(self):
        """The lowest and highest displacement so far."""
        seen = self._visited()
        return min(seen) - self.home, max(seen) - self.home

    def go(self, target):
        self.targets.append(target)
        here = self.position
        end = here + self.reach * (target - here)
        stops = np.clip([here, end - self.backlash * (end < here), end], *self.ends)
        times = time.monotonic() + np.cumsum([0, *(abs(np.diff(stops)) / self.speed + 1e-9)])
        self._past, self._course = self._visited(), (times, stops)

    def stop(self):
        self._past, self._course = self._visited(), ([0.0], [self.position])

    def _visited(self):
        passed = [place for when, place in zip(*self._course, strict=True) if when <= time.monotonic()]
        return [*self._past, *passed, self.position]


class Lab:
    """A motor for each axis of a system. Every other one is mounted backward."""

    def __init__(self, system, optics=None):
        self.system, self.optics = system, optics
        self.motors = [Motor(12.0 + 0.1 * index) for index in range(len(system.axes))]
        self.signs = np.resize([1, -1, -1], len(system.axes))
        self.mm_per_unit = self.signs * np.where(system.is_tilt, math.radians(LEVER_MM), 1)
        self.limits = 2.5 * system.half_ranges
        self.exposures = self.blurred = 0
        self._applied = np.zeros(len(system.axes))

    @property
    def displacement(self):
        return np.array([motor.position - motor.home for motor in self.motors]) / self.mm_per_unit

    @property
    def state(self):
        """The true misalignment."""
        displacement = self.displacement
        if (delta := displacement - self._applied).any():
            self.optics.move(delta)
            self._applied = displacement  # a sum's rounding would count as a move, and make still axes slip
        return self.optics.state

    def frame(self):
        self.exposures += 1
        self.blurred += any(motor.moving for motor in self.motors)
        if self.optics is None:
            return np.full(self.system.camera.shape, self.exposures, np.uint16)
        assert self.state is not None
        return self.optics.capture()

    def assert_safe(self):
        """Nothing is moving, has passed a limit, or was photographed in motion."""
        assert not any(motor.moving for motor in self.motors)
        assert not self.blurred
        reach = np.array([np.abs(motor.extremes).max() for motor in self.motors]) / abs(self.mm_per_unit)
        assert (reach <= self.limits).all()

    def assert_aligned(self, shift_mm=0.03, tilt_deg=0.15):
        self.assert_safe()
        state, is_tilt = self.state, self.system.is_tilt
        assert np.sqrt(np.mean(state[~is_tilt] ** 2)) < shift_mm
        assert np.sqrt(np.mean(state[is_tilt] ** 2)) < tilt_deg

    def write_bench(self, folder, stages, camera, changes=None, **top):
        """A bench file, from each axis's driver keys; `changes` maps an axis's index to other values."""
        axes = []
        for index, name in enumerate(self.system.axes):
            axis = {"name": name, "sign": int(self.signs[index])}
            axis["limits"] = [-self.limits[index], self.limits[index]]
            if self.system.is_tilt[index]:
                axis["lever_arm_mm"] = LEVER_MM
            axes.append(axis | stages[index] | (changes or {}).get(index, {}))
        cameras = (
            [("[[camera]]", each) for each in camera] if isinstance(camera, list) else [("[camera]", camera)]
        )
        tables = [("", {"settle_s": 0} | top), *cameras, *(("[[axis]]", axis) for axis in axes)]
        path = folder / "bench.toml"
        path.write_text("".join(f"{title}\n{as_toml(values)}\n" for title, values in tables))
        return path


def connected(driver, handed_in=None, shared=None, **keys):
    """A lone device of the paper's bench, with no bench file."""
    device = driver.model_validate({"driver": ""} | keys, context=Path())
    device.check(Context(load_system("two_lens"), Path(), handed_in or {}, ExitStack(), shared or {}))
    device.check_driver()
    device.connect()
    return device


def as_toml(values):
    return "".join(f"{key} = {json.dumps(value)}\n" for key, value in values.items() if value is not None)


class Status:
    def __init__(self, is_done=lambda: True, success=True):
        self._is_done, self.success = is_done, success

    @property
    def done(self):
        return self._is_done()


class PlainMotor:
    """The least that counts as a Bluesky-style positioner."""

    def __init__(self, motor):
        self.motor = motor

    def set(self, target):
        self.motor.go(target)
        return Status(lambda: not self.motor.moving)

    def read(self):
        return {"motor": {"value": self.motor.position}}

    def stop(self):
        self.motor.stop()


class PlainCamera:
    """Like a real one, it gives its old frame until it is triggered."""

    def __init__(self, source):
        self.source, self.image = source, None

    def trigger(self):
        self.image = self.source()
        return Status()

    def read(self):
        return {"image": {"value": self.image}}


PLAIN_CAMERA = {"driver": "bluesky", "device": "camera"}


def plain_devices(lab):
    """Devices for `open_bench`, and their driver keys for `write_bench`."""
    devices = {f"m{index}": PlainMotor(motor) for index, motor in enumerate(lab.motors)}
    stages = [{"driver": "bluesky", "device": name, "scale_per_mm": 1} for name in devices]
    return devices | {"camera": PlainCamera(lab.frame)}, stages
