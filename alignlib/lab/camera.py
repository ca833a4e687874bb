"""A camera on the bench: fresh frames, turned to the system's axes and cleared of the dark frame."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Annotated

import numpy as np

from alignlib.arrays import Array
from alignlib.formats.frame_file import read_frame
from alignlib.formats.toml_table import Flag, RelativePath, TableError, described, inside, number, whole
from alignlib.lab.devices import ANSWER_S, Context, Device, DeviceError
from alignlib.lab.exposure import AutoExposure, default_range
from alignlib.sensing.frame import as_frame

Exposure = Annotated[float, number(1e-4, 600_000)]  # in ms


class WrongShape(DeviceError):
    """A frame's shape is not the system's."""


@dataclass(frozen=True)
class Orientation:
    """From the camera's frame to one whose columns grow with +x and rows with +y. Transposing is first."""

    transpose: bool = False
    flip_x: bool = False
    flip_y: bool = False

    def apply(self, frame: Array) -> Array:
        if self.transpose:
            frame = frame.T
        if self.flip_x:
            frame = frame[:, ::-1]
        if self.flip_y:
            frame = frame[::-1]
        return np.ascontiguousarray(frame)


class BenchCamera(Device):
    """A [camera] or [[camera]] table. A driver gives `expose` and `set_exposure`."""

    name: str = ""  # none for a lone [camera], which serves at every place
    transpose: Flag = False
    flip_x: Flag = False
    flip_y: Flag = False
    dark_frame: RelativePath = described("a path in quotes", None)
    discard_frames: int = whole(0, 10, 0)  # before each one that is kept
    timeout_s: float = number(0.1, 86_400, 30.0)  # for one frame, beyond its exposure
    exposure_ms: Exposure = 0.0
    auto_exposure: Flag = False
    exposure_range_ms: tuple[Exposure, Exposure] = described("[shortest, longest], from 0.0001 to 600000", ())

    in_place_of_sharing = "for one camera that is carried between the places, give one [camera] table"
    is_warm = False  # until then a frame is thrown away

    def check(self, context: Context) -> None:
        self.context, self.label = context, f"camera {self.name}".strip()
        self.shape = next(each.shape for each in context.system.cameras if self.name in ("", each.name))
        self.orientation = Orientation(self.transpose, self.flip_x, self.flip_y)
        self.exposure_s = self.exposure_ms / 1000  # the present one; 0 if the driver does not set it
        if self.dark_frame:
            with inside("dark_frame"):
                self._dark = read_frame(self.dark_frame)
            shape = self.orientation.apply(self._dark).shape
            if not self._is_shape(shape):
                raise TableError("dark_frame", f"has shape {shape}, but the system's is {self.shape}")
        if not self.given("auto_exposure"):
            self.auto_exposure = bool(self.exposure_range_ms or (self.exposure_ms and not self.dark_frame))
        if self.auto_exposure:
            self.forbid(
                "dark_frame", reason="holds for one exposure only; remove it, or set auto_exposure = false"
            )
            self.need("exposure_ms")
            low, high = [end / 1000 for end in self.exposure_range_ms] or default_range(self.exposure_s)
            if not low <= self.exposure_s <= high:
                self.expect(
                    "exposure_range_ms", "the shortest and then the longest, with exposure_ms between"
                )
            self._automatic = AutoExposure(self._change_exposure, self.exposure_s, (low, high))

    def expose(self) -> Array:
        """A frame, [row, column] or [row, column, color], whose exposure begins after this call does."""
        raise NotImplementedError

    def set_exposure(self, seconds: float) -> None:
        """Take up the nearest exposure that the camera allows, and keep it in `exposure_s`."""
        raise NotImplementedError

    def capture(self) -> Array:
        """A new frame, [row, column] in counts."""
        frame = self._automatic.capture(self.take) if self.auto_exposure else self.take()
        return self.orientation.apply(subtract_dark(frame, self._dark) if self.dark_frame else frame)

    def take(self) -> Array:
        """One frame at the present exposure, as the camera gives it."""
        for _ in range(self.discard_frames + (not self.is_warm)):
            self.in_time(self.expose)
        self.is_warm = True
        frame = self.in_time(lambda: as_frame(self.expose()))
        shape = frame.shape[::-1] if self.transpose else frame.shape
        if not self._is_shape(shape):
            remedy = "check the camera's binning and region, and camera.shape in the system file"
            if shape[::-1] == self.shape:
                remedy = f"set camera.transpose = {str(not self.transpose).lower()}"
            raise WrongShape(
                f"{self.label}: frames have shape {shape} but the system's is {self.shape}; {remedy}"
            )
        return frame

    def in_time(self, call: Callable, *arguments: float) -> Array:
        """With a deadline past the driver's own, which gives the better message."""
        return self.within(self.exposure_s + self.timeout_s + min(self.timeout_s, ANSWER_S), call, *arguments)

    def _is_shape(self, shape: tuple[int, ...]) -> bool:
        """Before it is taught, a bench with no system file has frames of no known shape."""
        return shape == self.shape or not any(self.shape)

    def _change_exposure(self, seconds: float) -> float:
        before = self.exposure_s
        self.in_time(self.set_exposure, seconds)
        if self.exposure_s != before:
            self.is_warm = False  # many cameras take up a new exposure one frame late
        return self.exposure_s


def subtract_dark(frame: Array, dark: Array) -> Array:
    """The frame less the dark frame's pattern. The pedestal stays, and clipped pixels stay clipped."""
    top = frame.max()
    pattern = dark.astype(np.float32) - np.float32(np.median(dark[::4, ::4]))
    corrected = np.minimum(frame - pattern, top)
    if frame.dtype.kind != "f":
        corrected = corrected.round().clip(np.iinfo(frame.dtype).min)
    # A lone pixel at the top is a hot one, and is what the dark frame is for.
    clipped = frame == top
    clipped &= np.roll(clipped, 1, axis=1) | np.roll(clipped, -1, axis=1)
    return np.where(clipped, top, corrected).astype(frame.dtype)
