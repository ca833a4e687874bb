"""The readings of a run with a power meter, and what they say without any model."""

import numpy as np

from alignlib.arrays import Array
from alignlib.sensors.meter.dark import LEAST_DARK, Dark

# As shares of a reading.
STEADY = 0.03  # to which two readings at one place agree
CHANGED = 0.25  # far more than the noise of a dark level that has just repeated
DIM = 0.2  # less than any probe is meant to keep
AS_BRIGHT = 0.95

_FOUND = 6.0  # in σ of the dark: first light. A false alarm costs several stops
_APART = 4.0  # in σ of one reading: the most by which two differ, but for one pair in 200
CONTRAST = 3.0  # a dark level whose noise is a fifth of it seldom spans this ratio
_SPAN = 6.0  # in σ: the most that the noise of a run's readings spans
FEWEST_DARK = 6  # readings from which to measure the dark


class PowerRecord:
    """Places are displacements (axes,) from the start, and powers are in the meter's own unit."""

    def __init__(self) -> None:
        self.places: list[Array] = []
        self.overshoots: list[Array] = []  # with which each place was reached
        self.powers: list[float] = []  # NaN for a reading that came before the meter had settled
        self.measured_dark: Dark | None = None
        self.scatter = 0.0  # 1σ of a reading as a share, once repeats have shown that it matters
        self.scatter_at = 0.0  # the power at which they did
        self.has_light = False  # until a move has shown that, any reading may be a dark level

    def add(self, place: Array, overshoot: Array, power: float) -> None:
        self.places.append(place)
        self.overshoots.append(overshoot)
        self.powers.append(power)
        if power > CONTRAST * self.scatter_at:  # it may have been the noise of the dark
            self.scatter = 0.0

    @property
    def settled(self) -> Array:
        powers = np.array(self.powers)
        return np.asarray(powers[np.isfinite(powers)])

    @property
    def dark(self) -> Dark:
        return self.measured_dark or Dark.assumed(self.settled)

    @property
    def brightest(self) -> int:
        return int(np.nanargmax(self.powers))

    @property
    def has_moved(self) -> bool:
        """Between the last two readings. A replayed run may have, where a repeat was asked for."""
        return bool((self.places[-1] != self.places[-2]).any())

    def is_flat(self, contrast: float = CONTRAST) -> bool:
        """Whether the readings span less than this ratio, so that all may be of a noisy dark level."""
        return bool(self.settled.max() < contrast * self.settled.min())

    @property
    def may_be_dark(self) -> bool:
        """Whether they are flat for their scatter, and so noisy that a fit could find a peak in them."""
        return self.scatter > STEADY and self.is_flat(CONTRAST * np.exp(_SPAN * self.scatter))

    def is_lit(self, index: int = -1) -> bool:
        return self.powers[index] > self.dark.threshold

    def last_share(self, index: int) -> float:
        """The latest light, over that of another reading."""
        level = self.dark.level
        return (self.powers[-1] - level) / max(self.powers[index] - level, 1e-300)

    def is_as_bright(self, index: int, share: float = AS_BRIGHT) -> bool:
        """Whether the latest light is this `share` of another reading's, as far as their noise can tell."""
        return self.last_share(index) * (1 + _APART * self.scatter) > share

    def agree(self, first: float, second: float, share: float = STEADY) -> bool:
        """Whether two powers differ by no more than this share, their scatter and the noise of the dark."""
        noise = _APART * self.measured_dark.noise if self.measured_dark else LEAST_DARK * max(self.settled)
        noise += _APART * self.scatter * abs(first + second) / 2
        return abs(first - second) <= share * min(first, second) + noise

    def has_settled(self, share: float = STEADY) -> bool:
        """Whether the last two readings agree."""
        return self.agree(self.powers[-2], self.powers[-1], share)

    def stands_out(self, index: int) -> bool:
        """Whether a reading is light, if most of the others are dark."""
        if len(self.settled) < FEWEST_DARK:
            return False
        dark = self.measured_dark or Dark.measured(self.settled)
        return self.powers[index] > dark.level + _FOUND * dark.noise

    def legs(self, first: int) -> tuple[Array, Array]:
        """Each leg (n, axes) of the moves from the `first` reading on, and the power after it or NaN."""
        moves, powers = [0 * self.places[0], self.overshoots[first]], [np.nan, self.powers[first]]
        for index in range(first + 1, len(self.places)):
            move, back = self.places[index] - self.places[index - 1], self.overshoots[index]
            if back.any():
                moves.append(np.where(back, move - back, 0))
                powers.append(np.nan)
            moves.append(np.where(back, back, move))
            powers.append(self.powers[index])
        return np.array(moves), np.array(powers)
