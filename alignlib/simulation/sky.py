"""A star, as a telescope with mirrors of its own sees it through the air."""

from functools import cache

import numpy as np

from alignlib.arrays import Array
from alignlib.optics.seeing import PupilModes, figure_shares, turbulence_rad
from alignlib.optics.spectrum import Pattern
from alignlib.optics.system import System
from alignlib.optics.wavefront import clear_radii
from alignlib.simulation.beam import looked_up
from alignlib.simulation.flaw_sizes import FlawSizes

_ORDER, _SIDE = 8, 160  # of the modes, past those that are fitted; and of their maps
_NIGHT, _FRAME = 0.25, 0.1  # 1σ of the log of the seeing, about the file's guess and from frame to frame
_SPREAD = 0.5  # likewise of the mirrors' figure and of the air's share, from telescope to telescope
_WANDER = 0.03  # 1σ of the star's place, in sensor sizes


class Sky:
    """`next_frame` draws the air and the pointing anew. The mirrors' figure stays."""

    def __init__(self, system: System, sizes: FlawSizes, rng: np.random.Generator) -> None:
        modes, self._maps, self._reach = _mode_maps(system)
        figure, air = np.exp(_SPREAD * rng.normal(size=2))
        self._figure = (
            figure * sizes.figure_rad * figure_shares(system, modes) * rng.normal(size=len(self._maps))
        )
        self._night = float(np.exp(_NIGHT * bool(sizes.turbulence) * rng.normal()))
        self._air = air * sizes.turbulence * turbulence_rad(system, modes.orders) * (modes.orders > 1)
        self._rng = rng
        self._phase, self.seeing, self.pointing = self._phase_of(self._figure), self._night, np.zeros(2)

    def next_frame(self) -> None:
        """`seeing` is in units of the system's own, and `pointing` (x, y) in sensor sizes."""
        self.seeing = self._night * float(np.exp(_FRAME * self._air.any() * self._rng.normal()))
        air = self._air * self.seeing ** (5 / 6) * self._rng.normal(size=len(self._air))
        self._phase = self._phase_of(self._figure + air)
        self.pointing = _WANDER * self._rng.normal(size=2)

    def over(self, beam: Pattern | None) -> Pattern:
        """The `beam`'s own pattern, with the mirrors' and the air's phase added."""

        def pattern(x: Array, y: Array) -> list[Array]:
            phase, strength = beam(x, y) if beam else np.zeros((2, *x.shape), np.float32)
            return [phase + looked_up(self._phase, self._reach, x, y), strength]

        return pattern

    def _phase_of(self, weights: Array) -> Array:
        return np.tensordot(weights, self._maps, 1).astype(np.float32)


@cache
def _mode_maps(system: System) -> tuple[PupilModes, Array, float]:
    """The modes, their maps (modes, y, x), and the maps' half side in beam radii."""
    modes, reach = PupilModes(system, _ORDER), 1.05 * float(clear_radii(system)[1])
    x, y = np.meshgrid(*2 * [np.linspace(-reach, reach, _SIDE)])
    return modes, modes(x.ravel(), y.ravel())[0].reshape(-1, _SIDE, _SIDE), reach
