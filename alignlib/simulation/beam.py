"""The fixed blemishes of a real beam: errors of phase and ripples of amplitude, at all scales."""

from functools import lru_cache

import numpy as np
from scipy.fft import fftfreq, irfft2, rfft2, rfftfreq

from alignlib.arrays import Array
from alignlib.optics.system import Source
from alignlib.optics.wavefront import log_amplitude

_SIDE, _REACH = 256, 4.0  # of the map, in cells and in beam radii from its center
_BAND = (1.0, 16.0)  # radians of each wave in a beam radius; every octave has the same power


class BeamPattern:
    """Random maps whose RMS over the beam's light is `phase_rad`, past astigmatism, and `ripple`."""

    def __init__(self, source: Source, phase_rad: float, ripple: float, rng: np.random.Generator) -> None:
        phase, strength = (_random_map(source, terms, rng) for terms in (6, 3))
        self._map = (phase_rad * phase + 1j * ripple * strength).astype(np.complex64)  # two in one

    def __call__(self, x: Array, y: Array) -> list[Array]:
        """The phase in radians, and the log of the amplitude, at x and y in beam radii."""
        both = looked_up(self._map, _REACH, x, y)
        return [both.real, both.imag]


def looked_up(square: Array, reach: float, x: Array, y: Array) -> Array:
    """A `square` map [y, x] that runs from -`reach` to `reach`, at x and y. It is zero outside.

    This is bilinear interpolation in single precision. SciPy's took a sixth of a frame's time.
    """
    side = len(square)
    cells = np.array([y, x], np.float32)
    cells += reach
    cells *= (side - 1) / 2 / reach
    is_inside = ((cells >= 0) & (cells < side - 1)).all(axis=0)
    np.copyto(cells, 0, where=~is_inside)
    (row, column), (down, across) = (whole := np.floor(cells)), cells - whole
    first = (row * side + column).astype(np.intp)
    a, b, c, d = (square.ravel()[step:].take(first) for step in (0, 1, side, side + 1))
    upper, lower = a + across * (b - a), c + across * (d - c)
    return (upper + down * (lower - upper)) * is_inside


def _random_map(source: Source, terms: int, rng: np.random.Generator) -> Array:
    """A map with none of the first `terms` of a quadratic, and an RMS of 1 over the source's light."""
    strength, share, plain, gram = _map_tables(source)
    values = irfft2(strength * rfft2(rng.normal(size=(_SIDE, _SIDE)))).ravel()
    values -= np.linalg.solve(gram[:terms, :terms], plain[:terms] @ (share * values)) @ plain[:terms]
    return (values / np.sqrt(share @ values**2)).reshape(_SIDE, _SIDE)


@lru_cache(maxsize=2)
def _map_tables(source: Source) -> tuple[Array, Array, Array, Array]:
    """Each wave's strength, each cell's share of the light, a quadratic's terms (6, cells), and their Gram
    matrix under that light.
    """
    step = _REACH / np.pi / _SIDE  # of a cell, in beam radii over 2π
    frequency = np.hypot.outer(fftfreq(_SIDE, step), rfftfreq(_SIDE, step))
    strength = ((frequency >= _BAND[0]) & (frequency <= _BAND[1])) / frequency.clip(_BAND[0])
    y, x = np.linspace(-_REACH, _REACH, _SIDE)[np.indices((_SIDE, _SIDE)).reshape(2, -1)]
    radius = np.hypot(x, y)
    light = np.exp(2 * log_amplitude(source, np.column_stack([x, y])))
    light *= (radius >= source.edges[0]) & (radius <= source.edges[1])
    share, plain = light / light.sum(), np.array([x**0, x, y, x * x, x * y, y * y])
    return strength, share, plain, plain * share @ plain.T
