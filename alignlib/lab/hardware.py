"""The guarded bench: `move` and `capture` on real devices, with every safety rule applied."""

import warnings
from collections.abc import Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager
from dataclasses import asdict, dataclass
from itertools import compress
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from alignlib.arrays import Array, as_state, rounded_to
from alignlib.errors import AlignError
from alignlib.lab.axis import Axis
from alignlib.lab.camera import BenchCamera
from alignlib.lab.devices import DeviceError, LimitError
from alignlib.lab.drivers.manual import Declined, request, request_turns
from alignlib.lab.meter import BenchMeter
from alignlib.lab.motion import stop_all, travel, waypoints


@dataclass(eq=False)
class HardwareBench(AbstractContextManager):
    """Stages, cameras and any meter. Positions are in mm and degrees from where the stages stood on opening.

    `position` is the latest read-back, NaN for an axis that could not be read after a failure.
    `cameras` holds each camera by its name in the system.
    Use it in a `with` block, or call `close`, to release the ports.
    """

    axes: list[Axis]
    cameras: dict[str, BenchCamera]
    meters: list[BenchMeter]  # one or none
    settle_s: float
    move_timeout_s: float
    return_on_limit: bool
    connections: ExitStack | None = None  # None when closed

    _moves_by_hand = 0
    _camera_place = ""  # where a camera that is carried stands, if that is known

    def __post_init__(self) -> None:
        for axis in self.axes:
            # A killed run may have left a stage on its way.
            axis.start = axis.position_at_rest(self.move_timeout_s) * axis.scale
            if not axis.own_limits[0] < 0 < axis.own_limits[1]:
                warnings.warn(
                    f"{axis.name} starts at or beyond its device's own limits, {axis.counter_limits}, "
                    "so it can move only one way; move the stage toward mid-travel",
                    stacklevel=4,
                )
        runaways = [
            f"{axis.name} ({axis.short_step:g} {axis.unit})" for axis in self.axes if not axis.can_stop
        ]
        if runaways:
            warnings.warn(
                f"{', '.join(runaways)} cannot be stopped in mid-move, even by Ctrl-C. "
                "Each moves in short steps of that size, and will finish the one that it is on",
                stacklevel=4,
            )
        self.max_step = self._of_axes("max_step")
        self.resolution = self._of_axes("least_move")
        self.position = np.zeros(len(self.axes))
        self._reported = self.position.copy()  # where the caller last heard that the bench was

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        connections, self.connections = self.connections, None
        if connections:
            connections.close()

    @property
    def limits(self) -> Array:
        """(2, axes): the lowest and highest position that a method may ask for."""
        return np.transpose([axis.planning_limits() for axis in self.axes])

    def rounded(self, delta: Array) -> Array:
        """The nearest move that a hand can make; or the next smaller, where that would pass a limit."""
        nearest, smaller = (rounded_to(delta, self.resolution, way) for way in (np.round, np.trunc))
        low, high = self._of_axes("targets").T - self._reported
        is_allowed = (low <= nearest) & (nearest <= high) & (abs(nearest) <= self.max_step)
        return np.where(is_allowed, nearest, smaller)

    @property
    def setup(self) -> dict[str, Any]:
        """What a log needs to give its positions and frames the same meaning later."""
        orientations = [asdict(camera.orientation) for camera in self.cameras.values()]
        first, *others = orientations + [{} for _ in self.meters]  # one for each of `System.cameras`
        return {
            "start": self._of_axes("start").tolist(),
            "scale": self._of_axes("scale").tolist(),
            "orientation": first,
            "other_orientations": others,
        }

    def move(self, delta: ArrayLike) -> Array:
        """Move every axis by `delta`, and return the displacement read back.

        Both count from the end of the last finished move, so repeating an interrupted move completes it.
        """
        with self._stopping_on_failure():
            step = self.rounded(as_state(delta, tuple(axis.name for axis in self.axes), "the move"))
            before, target = self._reported, self._reported + step
            now = self._read()
            is_made = self._is_away_from(before, now) & ~self._is_away_from(target, now)
            self._go(target, (step != 0) & ~is_made)
            self._reported = self.position.copy()
            return self._reported - before

    def drive_to(self, target: Array) -> None:
        """Go to a position, in as many steps as `max_step` asks."""
        with self._stopping_on_failure():
            origin = self._read()
            wanted = self._is_away_from(target, origin)
            for point in waypoints(origin, target, self.max_step)[1:]:
                self._go(point, wanted)
            self._reported = self.position.copy()

    def return_to_start(self) -> None:
        self.drive_to(np.zeros_like(self.position))

    def capture(self) -> Any:
        """A new frame, [row, column] in counts, or the meter's reading, taken with the stages at rest.

        Several come as a dict by name, in which the reading is "meter". A reading is a float, which is
        infinite if the meter is over range and NaN if it has no number.
        """
        with self._stopping_on_failure():
            self._read()
            captures: dict = dict.fromkeys(self.cameras)
            # A camera that is carried begins where it stands.
            for name in sorted(self.cameras, key=lambda name: name != self._camera_place):
                camera = self.cameras[name]
                is_carried = len(self.cameras) > 1 and not camera.name
                if is_carried and name != self._camera_place:
                    self._camera_place = ""
                    request(f"  Put the camera at {name}")
                    self._camera_place = name
                captures[name] = camera.capture()
            for meter in self.meters:
                captures["meter"] = meter.capture()
            return captures if len(captures) > 1 else next(iter(captures.values()))

    def restore(self, setup: dict[str, Any], reported: Array, last: Array, heading: Array) -> None:
        """Take up an earlier run, whose stages were last seen at `last` on their way to `heading`."""
        for name in ("scale", "orientation", "other_orientations"):
            present, recorded = self.setup[name], setup.get(name, [])
            if present != recorded:
                raise AlignError(
                    f"the bench's {name} is {present}, but the run used {recorded}; "
                    "restore the bench file, or start a new run"
                )
        for axis, start, origin, target in zip(self.axes, setup["start"], last, heading, strict=True):
            axis.resume(start, origin, target)
        for axis, start in zip(self.axes, setup["start"], strict=True):  # only once all have passed
            axis.start = start
        self._reported = reported.copy()
        self._read()

    def _of_axes(self, name: str) -> Array:
        return np.array([getattr(axis, name) for axis in self.axes])

    def _read(self) -> Array:
        self.position = np.array([axis.position_at_rest(self.move_timeout_s) for axis in self.axes])
        return self.position

    def _is_away_from(self, place: Array, position: Array) -> Array:
        return abs(position - place) > self._of_axes("tolerance")

    def _go(self, target: Array, wanted: Array) -> None:
        paths = list(compress(zip(self.axes, self.position, target, strict=True), wanted))
        planned: dict = {}
        for axis, origin, end in paths:
            axis.check_target(origin, end, planned)
        turns = [(axis, end - origin) for axis, origin, end in paths if axis.least_move]
        if turns:
            self._moves_by_hand += 1
            request_turns(turns, self._moves_by_hand)
        travel(paths, self.settle_s, self.move_timeout_s)
        self._read()

    @contextmanager
    def _stopping_on_failure(self) -> Iterator[None]:
        if not self.connections:
            raise AlignError("this bench is closed; open it again")
        try:
            yield
        except BaseException as error:
            self.position = np.array(stop_all(self.axes))
            names = self._of_axes("name")
            lost, runaways = names[np.isnan(self.position)], names[~self._of_axes("can_stop")]
            notes = []
            if runaways.size:
                notes.append(
                    f"{', '.join(runaways)} could not be stopped, so any move under way ran to its end"
                )
            if lost.size:
                notes.append(f"Could not confirm that {', '.join(lost)} stopped: check the bench now")
            if notes and isinstance(error, AlignError):
                # After a LimitError the bench may drive home, which it must not with a stage lost.
                keeps_type = isinstance(error, LimitError | Declined) and not lost.size
                kind = type(error) if keeps_type else DeviceError
                raise kind(". ".join([str(error), *notes])) from error
            for note in notes:
                error.add_note(note)
            raise
