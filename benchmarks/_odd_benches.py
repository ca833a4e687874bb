"""Lab benches with one more flaw, whose form the estimator does not know. Every size is an assumption."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import ndimage

from alignlib.arrays import Array, seeded
from alignlib.optics.spectrum import Pattern
from alignlib.optics.system import System
from alignlib.simulation.bench import ACTUATOR_MM_PER_DEGREE, VirtualBench
from alignlib.simulation.camera import FULL_SCALE


class OddBench(VirtualBench):
    """A subclass draws its flaw in `draw`, and applies it in `spoilt` or in `error`."""

    def __init__(self, system: System, seed: int) -> None:
        self.rng, self.frames = seeded(seed, "oddity"), 0
        self.travel = np.zeros(len(system.axes))
        self.draw(system)
        super().__init__(system, "lab", seed)

    def draw(self, system: System) -> None:
        pass

    def spoilt(self, light: Array, origin: Array) -> Array:
        """`light` [row, column], whose first pixel lies at the sensor's column and row `origin`."""
        return light

    def error(self, delta: Array) -> Array:
        """What the move `delta` (axes,) from `travel` adds to the state, in mm and degrees."""
        return 0 * delta

    def move(self, delta: ArrayLike) -> None:
        super().move(delta)
        self.state = self.state + self.error(np.asarray(delta))
        self.travel += np.asarray(delta)

    def capture(self) -> Any:
        self.frames += 1
        return super().capture()

    def _light(self, camera: int, state: Array, flaws: Array) -> tuple[Array, Array]:
        light, origin = super()._light(camera, state, flaws)
        if not light.size:
            return light, origin
        margin = len(light) // 4  # room for what the flaw adds
        return self.spoilt(np.pad(light, margin), origin - margin), origin - margin

    def direction(self) -> Array:
        angle = self.rng.uniform(0, 2 * np.pi)
        return np.array([np.cos(angle), np.sin(angle)])


def unit_offsets(light: Array) -> Array:
    """Each pixel's place (2, rows, columns), as a row and a column, in the spot's standard deviations."""
    offsets, weights = np.indices(light.shape).reshape(2, -1).astype(float), light.ravel() / light.sum()
    offsets -= (offsets @ weights)[:, None]
    variances, directions = np.linalg.eigh(offsets * weights @ offsets.T)
    return (directions / np.sqrt(variances) @ directions.T @ offsets).reshape(2, *light.shape)


def _size(light: Array) -> float:
    """The standard deviation in pixels of a Gaussian that covers as much."""
    return float(light.sum() / np.sqrt(4 * np.pi * (light**2).sum()))


class Ghost(OddBench):
    """A window adds a copy of 8% of the spot, from one to two and a half radii away."""

    def draw(self, system: System) -> None:
        self._sizes, self._offset = self.rng.uniform(2, 5) * self.direction(), np.zeros(2)

    def spoilt(self, light: Array, origin: Array) -> Array:
        if not self._offset.any():
            self._offset = self._sizes * _size(light)
        return light + 0.08 * ndimage.shift(light, self._offset, order=1)


class LooseMount(OddBench):
    """Each tilt drags its element sideways, as if on levers of its own of 3 mm (1σ), and 1 mm across."""

    def draw(self, system: System) -> None:
        levers = {("shift_y", "tilt_x"): 3, ("shift_x", "tilt_y"): 3, ("shift_x", "tilt_x"): 1}
        levers["shift_y", "tilt_y"] = 1
        slots = system.axis_slots
        sizes = [[levers.get((kind, other), 0) * (at == by) for by, other in slots] for at, kind in slots]
        self._drag = np.radians(self.rng.normal(0, sizes))

    def error(self, delta: Array) -> Array:
        return self._drag @ delta


class NonlinearSensor(OddBench):
    """The camera falls short by 10 to 30% at full scale, and by less in proportion below it."""

    def draw(self, system: System) -> None:
        self._shortfall = self.rng.uniform(0.1, 0.3)

    def capture(self) -> Any:
        frames = super().capture()
        full = FULL_SCALE >> 4  # the lab's camera has 12 bits
        table = (np.arange(full + 1) * (1 - self._shortfall * np.linspace(0, 1, full + 1))).round()
        table = table.astype(np.uint16)
        return {name: table[each] for name, each in frames.items()} if type(frames) is dict else table[frames]


class PeriodicScrew(OddBench):
    """Each screw errs by a sine of 5 µm, with a pitch of 0.25 or 0.5 mm."""

    def draw(self, system: System) -> None:
        self._mm = np.where(system.is_tilt, ACTUATOR_MM_PER_DEGREE, 1.0)
        self._pitch = self.rng.choice([0.25, 0.5], len(self._mm))
        self._phase = self.rng.uniform(0, 2 * np.pi, len(self._mm))

    def error(self, delta: Array) -> Array:
        turns = np.array([self.travel, self.travel + delta]) * self._mm / self._pitch
        before, after = 0.005 * np.sin(2 * np.pi * turns + self._phase)
        return (after - before) / self._mm


class GrazedBeam(OddBench):
    """Something before the optics cuts off one side of the beam, from 0.9 to 1.3 radii out."""

    def draw(self, system: System) -> None:
        self._toward, self._edge = self.direction(), self.rng.uniform(0.9, 1.3)

    def _beam_pattern(self) -> Pattern:
        def pattern(x: Array, y: Array) -> list[Array]:
            phase, strength = self._blemishes(x, y) if self._blemishes else (0 * x, 0 * x)
            past = np.tensordot(self._toward, [x, y], 1) - self._edge
            return [phase, strength - np.logaddexp(0, past / 0.05) / 2]

        return pattern


class StrayLight(OddBench):
    """A glow of 5% of the spot's peak, four times as wide, lies still on the sensor beside the axis."""

    def draw(self, system: System) -> None:
        self._aside, self._axis, self._glow = 4 * self.direction(), system.camera.axis_xy[::-1], (0.0, 0.0)

    def spoilt(self, light: Array, origin: Array) -> Array:
        size, peak = self._glow = self._glow if self._glow[0] else (_size(light), light.max())
        offsets = (np.indices(light.shape).T + origin[::-1] - self._axis) / size - self._aside
        return light + 0.05 * peak * np.exp(-(offsets**2).sum(axis=2).T / (2 * 4**2))


class Creep(OddBench):
    """From 1 to 3% of each move arrives only with the next one."""

    def draw(self, system: System) -> None:
        self._share, self._owed = self.rng.uniform(0.01, 0.03, len(system.axes)), np.zeros(len(system.axes))

    def error(self, delta: Array) -> Array:
        paid, self._owed = self._owed, self._share * delta
        return paid - self._owed


class UnevenSteps(OddBench):
    """Each stage's forward and backward steps differ by 2% (1σ)."""

    def draw(self, system: System) -> None:
        self._lead = self.rng.normal(0, 0.01, len(system.axes))

    def error(self, delta: Array) -> Array:
        return self._lead * np.abs(delta)


class Vibration(OddBench):
    """The table shakes one way, which smears each frame over 0.4 radii (1σ)."""

    def draw(self, system: System) -> None:
        self._way = self.direction()

    def spoilt(self, light: Array, origin: Array) -> Array:
        ends = np.outer([-0.5, 0.5], self._way) * self.rng.normal(0, 0.4) * 2 * _size(light) / 3**0.5
        return np.mean([ndimage.shift(light, end, order=1) for end in ends], axis=0)


class WarmUp(OddBench):
    """The laser settles over about five frames: at first its spot is a quarter radius off, and 3% wider."""

    def draw(self, system: System) -> None:
        self._way = self.direction()

    def spoilt(self, light: Array, origin: Array) -> Array:
        left, middle = np.exp(-self.frames / 5), (np.array(light.shape) - 1) / 2
        zoom = np.full(2, 1 / (1 + 0.03 * left))
        offset = middle * (1 - zoom) + 0.5 * left * _size(light) * self._way
        return ndimage.affine_transform(light, zoom, offset, order=1)


class SecondMode(OddBench):
    """From 5 to 20% of the power is in the two-lobed mode TEM10, which does not interfere with the rest."""

    def draw(self, system: System) -> None:
        self._way, self._share = self.direction(), self.rng.uniform(0.05, 0.2)

    def spoilt(self, light: Array, origin: Array) -> Array:
        return light * (1 - self._share + self._share * np.tensordot(self._way, unit_offsets(light), 1) ** 2)


class Shading(OddBench):
    """A smudged filter makes the response wave by 10% across the sensor, once in 10 to 20 radii."""

    def draw(self, system: System) -> None:
        self._wave, self._size = 2 * np.pi * self.direction() / self.rng.uniform(20, 40), 0.0
        self._phase = self.rng.uniform(0, 2 * np.pi)

    def spoilt(self, light: Array, origin: Array) -> Array:
        self._size = self._size or _size(light)
        places = (np.indices(light.shape).T + origin[::-1]) / self._size
        return light * (1 + 0.1 * np.sin(places @ self._wave + self._phase).T)


class ReadoutSmear(OddBench):
    """A CCD is lit while it is read, which draws a streak of 1 to 3% of the spot's peak down its columns."""

    def draw(self, system: System) -> None:
        self._share = self.rng.uniform(0.01, 0.03)

    def spoilt(self, light: Array, origin: Array) -> Array:
        return light + self._share * light.sum(axis=0) / (np.sqrt(2 * np.pi) * _size(light))


class Flicker(OddBench):
    """The laser flickers by 2%, and a rolling shutter makes bands of that, from 2 to 8 radii apart."""

    def draw(self, system: System) -> None:
        self._period = self.rng.uniform(4, 16)

    def spoilt(self, light: Array, origin: Array) -> Array:
        turns = np.arange(len(light)) / (self._period * _size(light)) + self.rng.uniform()
        return light * (1 + 0.02 * np.sin(2 * np.pi * turns))[:, None]


class BentLever(OddBench):
    """Each stage's gain changes along its travel, by 2% (1σ) over a half range."""

    def draw(self, system: System) -> None:
        self._bend = self.rng.normal(0, 0.02, len(system.axes)) / system.half_ranges

    def error(self, delta: Array) -> Array:
        return self._bend * delta * (self.travel + delta / 2)


class StickSlip(OddBench):
    """In one move of ten, a stage jumps by four times its usual error (1σ)."""

    def error(self, delta: Array) -> Array:
        jumps = (self.rng.uniform(size=len(delta)) < 0.1) & (delta != 0)
        return jumps * self.rng.normal(0, 4 * self.system.move_noise)


class TurnedCamera(OddBench):
    """The camera is turned by 5 to 12° to throw its reflection aside, which stretches all that it sees."""

    def draw(self, system: System) -> None:
        way, shrink = self.direction(), 1 - np.cos(np.radians(self.rng.uniform(5, 12)))
        self._to_square, self._axis = np.eye(2) - shrink * np.outer(way, way), system.camera.axis_xy

    def spoilt(self, light: Array, origin: Array) -> Array:
        axis = (self._axis - origin)[::-1]
        return ndimage.affine_transform(light, self._to_square, axis - self._to_square @ axis, order=1)
