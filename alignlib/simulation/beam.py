"""The fixed blemishes of a real beam: errors of phase and ripples of amplitude, at all scales."""

import numpy as np

from alignlib.arrays import Array
from alignlib.optics.system import Source
from alignlib.optics.wavefront import log_amplitude

_SIDE, _REACH = 256, 4.0  # of the map, in cells and in beam radii from its center
_BAND = (1.0, 16.0)  # radians of each wave in a beam radius; every octave has the same power


class BeamPattern:
    """Random maps whose RMS over the beam's light is `phase_rad`, past astigmatism, and `ripple`."""

    def __init__(self, source: Source, phase_rad: float, ripple: float, rng: np.random.Generator) -> None:
        y, x = np.meshgrid(*2 * [np.linspace(-_REACH, _REACH, _SIDE)], indexing="ij")
        x, y = x.ravel(), y.ravel()
        radius, shadow = np.hypot(x, y), source.obstruction_mm / source.diameter_mm
        field = np.exp(log_amplitude(source, np.column_stack([x, y])))
        field *= (radius >= shadow) & ((radius <= 1) | (source.profile == "gaussian"))
        field /= np.linalg.norm(field)
        plain = np.column_stack([x**0, x, y, x * x, x * y, y * y])
        phase, strength = (_random_map(terms, field, rng) for terms in (plain, plain[:, :3]))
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
    cells = (np.array([y, x], np.float32) / reach + 1) * ((side - 1) / 2)
    is_inside = ((cells >= 0) & (cells < side - 1)).all(axis=0)
    cells = np.where(is_inside, cells, 0)
    (row, column), (down, across) = (whole := np.floor(cells)), cells - whole
    first = (row * side + column).astype(np.intp)
    a, b, c, d = (square.take(first + step) for step in (0, 1, side, side + 1))
    upper, lower = a + across * (b - a), c + across * (d - c)
    return (upper + down * (lower - upper)) * is_inside


def _random_map(removed: Array, field: Array, rng: np.random.Generator) -> Array:
    """A map with none of the terms `removed` (cells, terms), and an RMS of 1 under `field`²."""
    along = 2 * np.pi * np.fft.fftfreq(_SIDE, 2 * _REACH / _SIDE)
    frequency = np.hypot.outer(along, along)
    strength = ((frequency >= _BAND[0]) & (frequency <= _BAND[1])) / frequency.clip(_BAND[0])
    values = np.fft.ifft2(strength * np.fft.fft2(rng.normal(size=frequency.shape))).real.ravel()
    weighted = removed.T * field**2
    values = values - removed @ np.linalg.solve(weighted @ removed, weighted @ values)
    return (values / np.linalg.norm(values * field)).reshape(_SIDE, _SIDE)
