"""The guarded bench: `move` and `capture` on real devices, with every safety rule applied."""

import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import asdict, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from alignlib.arrays import Array, as_state, rounded_to
from alignlib.errors import AlignError
from alignlib.lab.axis import Axis
from alignlib.lab.camera import CameraSet
from alignlib.lab.devices import DeviceError, Stage
from alignlib.lab.drivers.manual import HandStage, agrees, describe_turn, request_turns
from alignlib.lab.meter import BenchMeter
from alignlib.lab.motion import Journey, read_at_rest, stop_all, travel


class HardwareBench:
    """Stages, cameras and any meter. Positions are in mm and degrees from where the stages stood on opening.

    `position` is the latest read-back, NaN for an axis that could not be read after a failure.
    `cameras` holds each camera by its name in the system, and `meter` is None on a bench without one.
    Use it in a `with` block, or call `close`, to release the ports.
    """

    def __init__(
        self,
        axes: Sequence[Axis],
        cameras: CameraSet,
        settle_s: float = 0.2,
        move_timeout_s: float = 60.0,
        return_on_limit: bool = False,
        meter: BenchMeter | None = None,
    ) -> None:
        self._cameras, self.return_on_limit = cameras, return_on_limit
        self.cameras, self.meter = cameras.cameras, meter
        self._settle_s, self._timeout_s = settle_s, move_timeout_s
        self.connections, self._is_open = ExitStack(), True
        # A killed run may have left a stage on its way.
        starts = [read_at_rest(axis, move_timeout_s).position * axis.scale for axis in axes]
        self.axes = [replace(axis, start=start) for axis, start in zip(axes, starts, strict=True)]
        self.position = np.zeros(len(axes))
        self._reported = self.position.copy()  # where the caller last heard that the bench was
        self.usual_moves: Callable[[], int] = lambda: 0  # of a run, to tell a person how far along they are
        self._requests = 0
        if runaways := [f"{a.name} ({a.short_step:g} {a.unit})" for a in axes if not a.stage.can_stop]:
            warnings.warn(
                f"{', '.join(runaways)} cannot be stopped in mid-move, even by Ctrl-C. "
                "Each moves in short steps of that size, and will finish the one that it is on",
                stacklevel=3,
            )
        for axis in self.axes:
            if not axis.own_limits[0] < 0 < axis.own_limits[1]:
                warnings.warn(
                    f"{axis.name} starts at or beyond its device's own limits, {axis.stage.limits}, "
                    "so it can move only one way; move the stage toward mid-travel",
                    stacklevel=3,
                )

    def __enter__(self) -> "HardwareBench":
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        self._is_open = False
        self.connections.close()

    @property
    def limits(self) -> Array:
        """(2, axes): the lowest and highest position that a method may ask for."""
        for axis in self.axes:
            if not axis.targets[0] + axis.tolerance <= 0 <= axis.targets[1] - axis.tolerance:
                raise AlignError(
                    f"{axis.name} starts within {axis.margin + axis.tolerance:.3g} {axis.unit} of its limits "
                    "or travel_mm, or beyond them; widen them, or move the stage toward mid-travel"
                )
        low, high = np.transpose(
            [(a.targets[0] + a.tolerance, a.targets[1] - a.tolerance) for a in self.axes]
        )
        own_low, own_high = np.transpose([axis.own_limits for axis in self.axes])
        return np.array([own_low.clip(low, 0), own_high.clip(0, high)])  # the start is always among them

    @property
    def max_step(self) -> Array:
        return np.array([axis.max_step for axis in self.axes])

    @property
    def resolution(self) -> Array:
        """The least move of each axis that is turned by hand; zero for a motor."""
        return np.array([getattr(axis.stage, "resolution", 0) / abs(axis.scale) for axis in self.axes])

    def rounded(self, delta: Array) -> Array:
        """The nearest move that a hand can make; or the next smaller, where that would pass a limit."""
        nearest, smaller = (rounded_to(delta, self.resolution, way) for way in (np.round, np.trunc))
        low, high = np.transpose([axis.targets for axis in self.axes]) - self._reported
        return np.where(
            (low <= nearest) & (nearest <= high) & (abs(nearest) <= self.max_step), nearest, smaller
        )

    @property
    def setup(self) -> dict[str, Any]:
        """What a log needs to give its positions and frames the same meaning later."""
        orientations = [asdict(camera.orientation) for camera in self._cameras.cameras.values()]
        if self.meter is not None:
            orientations.append({})  # so that there is one for each of `System.cameras`
        return {
            "start": [axis.start for axis in self.axes],
            "scale": [axis.scale for axis in self.axes],
            "orientation": orientations[0],
            "other_orientations": orientations[1:],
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
            legs = max(1, int(np.ceil((abs(target - origin) / self.max_step).max() - 1e-9)))
            for stop in np.linspace(origin, target, legs + 1)[1:]:
                self._go(stop, wanted)
            self._reported = self.position.copy()

    def return_to_start(self) -> None:
        self.drive_to(np.zeros(len(self.axes)))

    def capture(self) -> Any:
        """A new frame, [row, column] in counts, or the meter's reading, taken with the stages at rest.

        Several come as a dict by name, in which the reading is "meter". A reading is a float, which is
        infinite if the meter is over range and NaN if it has no number.
        """
        with self._stopping_on_failure():
            self._read()
            captures: dict[str, Any] = self._cameras.capture()
            if self.meter is not None:
                captures["meter"] = self.meter.capture()
            return captures if len(captures) > 1 else next(iter(captures.values()))

    def restore(self, setup: dict[str, Any], reported: Array, last: Array, heading: Array) -> None:
        """Take up an earlier run, whose stages were last seen at `last` on their way to `heading`."""
        for name in ("scale", "orientation", "other_orientations"):
            if setup.get(name, []) != self.setup[name]:
                raise AlignError(
                    f"the bench's {name} is {self.setup[name]}, but the run used {setup.get(name)}; "
                    "restore the bench file, or start a new run"
                )
        axes = [replace(axis, start=start) for axis, start in zip(self.axes, setup["start"], strict=True)]
        for axis, origin, target in zip(axes, last, heading, strict=True):
            if isinstance(axis.stage, HandStage):
                turn = describe_turn(axis, target - origin)
                made = not np.isclose(origin, target) and agrees(f"Did you turn {turn}?")
                axis.set_off(target if made else origin)
                continue
            position = axis.read().position
            # A controller that was switched off counts from zero, which may well lie on the path.
            is_midway = min(abs(position - origin), abs(position - target)) > axis.tolerance
            is_reset = is_midway and np.isclose(axis.on_counter(position), 0)
            if is_reset or not axis.is_on_path(position, origin, target):
                raise AlignError(
                    f"{axis.name} reads {position:+.4f} {axis.unit}, but the run left it near {origin:+.4f}. "
                    "It has been moved, homed or switched off since; start a new run"
                )
        self.axes, self._reported = axes, reported.copy()
        self._read()

    def _read(self) -> Array:
        self.position = np.array([read_at_rest(axis, self._timeout_s).position for axis in self.axes])
        return self.position

    def _is_away_from(self, place: Array, position: Array) -> Array:
        return abs(position - place) > [axis.tolerance for axis in self.axes]

    def _go(self, target: Array, wanted: Array) -> None:
        journeys = [Journey(self.axes[i], self.position[i], target[i]) for i in np.flatnonzero(wanted)]
        earlier: dict[Stage, float] = {}
        for journey in journeys:
            journey.axis.check_target(journey.origin, journey.target)
            journey.axis.check_with_device(journey.target, earlier)
            earlier[journey.axis.stage] = journey.axis.on_counter(journey.target)
        if by_hand := [journey for journey in journeys if isinstance(journey.axis.stage, HandStage)]:
            self._requests += 1
            heading = f"Move {self._requests} of about {max(self.usual_moves(), self._requests)}:"
            request_turns([(journey.axis, journey.target - journey.origin) for journey in by_hand], heading)
        travel(journeys, self._settle_s, self._timeout_s)
        self._read()

    @contextmanager
    def _stopping_on_failure(self) -> Iterator[None]:
        if not self._is_open:
            raise AlignError("this bench is closed; open it again")
        try:
            yield
        except BaseException as error:
            self.position = np.array(stop_all(self.axes))
            lost = [axis.name for axis, at in zip(self.axes, self.position, strict=True) if np.isnan(at)]
            notes = []
            if runaways := ", ".join(axis.name for axis in self.axes if not axis.stage.can_stop):
                notes.append(f"{runaways} could not be stopped, so any move or step under way ran to its end")
            if lost:
                notes.append(f"Could not confirm that {', '.join(lost)} stopped: check the bench now")
            if notes and isinstance(error, AlignError):
                kind = DeviceError if lost else type(error)  # after a LimitError the bench may drive home
                raise kind(". ".join([str(error), *notes])) from error
            for note in notes:
                error.add_note(note)
            raise
