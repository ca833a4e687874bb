"""What a run has done and seen, one row for each stop."""

from dataclasses import dataclass, fields

import numpy as np

from alignlib.arrays import Array
from alignlib.sensing.moments import NAMES, by_camera


@dataclass(frozen=True)
class History:
    moves: Array  # (frames, axes), each made just before its frame
    knocked: Array  # (frames,) True where the state starts afresh: at the first frame of each run
    readings: Array  # (frames, cameras x NAMES); NaN where a camera gave nothing usable
    noise: Array  # likewise: 1σ, as far as it is known beforehand
    exposures: Array  # (frames,) captures averaged

    @classmethod
    def empty(cls, axes: int, cameras: int = 1) -> "History":
        no_moments = np.zeros((0, cameras * len(NAMES)))
        return cls(np.zeros((0, axes)), np.zeros(0, bool), no_moments, no_moments, np.zeros(0, int))

    def __len__(self) -> int:
        return len(self.moves)

    def __getitem__(self, frames: slice) -> "History":
        return History(*(getattr(self, field.name)[frames] for field in fields(self)))

    def __add__(self, later: "History") -> "History":
        return History(*(np.concatenate([getattr(h, f.name) for h in (self, later)]) for f in fields(self)))

    def then(self, move: Array, reading: Array, noise: Array, knocked: bool, exposures: int = 1) -> "History":
        """The history with one more stop."""
        return self + History(*(np.array([each]) for each in (move, knocked, reading, noise, exposures)))

    @property
    def seen(self) -> Array:
        """(frames,) True where some camera saw the spot."""
        return np.asarray(self.seen_by.any(axis=1))

    @property
    def seen_by(self) -> Array:
        """(frames, cameras)"""
        return np.asarray(np.isfinite(by_camera(self.readings)).all(axis=2))

    @property
    def first(self) -> int:
        """The index of this run's first frame. Those before it are a calibration's."""
        return int(np.flatnonzero(self.knocked)[-1])
