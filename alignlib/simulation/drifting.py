"""A virtual bench whose mounts wander, for trying a hold."""

from typing import Any

from numpy.typing import ArrayLike

from alignlib.arrays import seeded
from alignlib.simulation.bench import VirtualBench


class DriftingBench:
    """Before each frame, every axis of `bench` takes a random step, whose 1σ is `drift` move noises."""

    frame_time_s = 1.0  # it drifts by the frame and not by the clock, so a hold on it repeats exactly

    def __init__(self, bench: VirtualBench, drift: float, seed: int = 0) -> None:
        self.bench, self._step, self._rng = bench, drift * bench.system.move_noise, seeded(seed, "drift")

    def move(self, delta: ArrayLike) -> None:
        self.bench.move(delta)

    def capture(self) -> Any:
        self.bench.state = self.bench.state + self._rng.normal(0, self._step)
        return self.bench.capture()
