"""What a run has done and seen, one row for each stop."""

from dataclasses import dataclass, fields
from functools import cached_property

import numpy as np

from alignlib.arrays import Array
from alignlib.terms.term import Stops


@dataclass(frozen=True)
class History:
    moves: Array  # (stops, axes), each made just before its frame
    knocked: Array  # (stops,) True where the state starts afresh: at the first stop of each run
    readings: Array  # (stops, names); NaN where a camera gave nothing usable
    noise: Array  # likewise: 1σ, as far as it is known beforehand
    exposures: Array  # (stops,) captures averaged
    # (stops, names, names) of the noise. Left out, it is filled in as that of independent noise.
    correlations: Array = None  # type: ignore[assignment]

    def __post_init__(self) -> None:
        if self.correlations is None:
            object.__setattr__(self, "correlations", np.tile(np.eye(self.noise.shape[1]), (len(self), 1, 1)))

    @classmethod
    def empty(cls, axes: int, names: int) -> "History":
        no_readings = np.zeros((0, names))
        return cls(np.zeros((0, axes)), np.zeros(0, bool), no_readings, no_readings, np.zeros(0, int))

    def __len__(self) -> int:
        return len(self.moves)

    def __getitem__(self, stops: slice) -> "History":
        return History(*(getattr(self, field.name)[stops] for field in fields(self)))

    def __add__(self, later: "History") -> "History":
        return History(*(np.concatenate([getattr(h, f.name) for h in (self, later)]) for f in fields(self)))

    def then(
        self,
        move: Array,
        reading: Array,
        noise: Array,
        knocked: bool,
        exposures: int = 1,
        correlation: Array | None = None,
    ) -> "History":
        """The history with one more stop."""
        row = move, knocked, reading, noise, exposures, correlation
        return self + History(*(np.array([each]) for each in row if each is not None))

    @property
    def seen(self) -> Array:
        """(stops,) True where something was read."""
        return np.isfinite(self.readings).sum(axis=1) > 0

    @property
    def first(self) -> int:
        """The index of this run's first stop. Those before it are a calibration's."""
        return int(np.flatnonzero(self.knocked)[-1])

    @property
    def slip_stops(self) -> Array:
        """The stops that have a slip of their own, which takes in those of the stops since the last such."""
        return np.arange(len(self))

    @cached_property
    def travel(self) -> Array:
        """(stops, axes) the sum of the moves so far."""
        return self.moves.cumsum(axis=0)

    @cached_property
    def distance(self) -> Array:
        """(stops, axes) the sum of their sizes."""
        return abs(self.moves).cumsum(axis=0)

    @cached_property
    def direction(self) -> Array:
        """(stops, axes) the sign of each axis's latest move."""
        latest = np.maximum.accumulate((self.moves != 0) * np.arange(len(self))[:, None])
        return np.sign(np.take_along_axis(self.moves, latest, axis=0))

    @cached_property
    def since_turning(self) -> Array:
        """(stops, axes) how far each axis has gone since it last turned around, or first moved."""
        has_turned = np.diff(self.direction, axis=0, prepend=0) != 0
        return self.distance - np.maximum.accumulate(has_turned * (self.distance - abs(self.moves)))

    def stops(self, start: int = 0) -> Stops:
        """The stops that were made, from the index `start` on."""
        index = np.arange(start, len(self))
        age = index - np.maximum.accumulate(self.knocked * np.arange(len(self)))[index]
        return Stops(index, age, self.travel[index], self.direction[index], self.distance[index])

    def next_stops(self, moves: Array) -> Stops:
        """The stop that each of `moves` (n, axes) would lead to."""
        index = np.full(len(moves), len(self))
        direction = np.where(moves != 0, np.sign(moves), self.direction[-1])
        return Stops(
            index, index - self.first, self.travel[-1] + moves, direction, self.distance[-1] + abs(moves)
        )
