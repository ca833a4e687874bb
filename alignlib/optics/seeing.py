"""What the air does to a star: a blur, and a wavefront in modes that are orthonormal over the pupil."""

import math
from collections.abc import Iterable
from functools import cache

import numpy as np
import scipy.fft

from alignlib.arrays import Array
from alignlib.optics.system import System
from alignlib.optics.trace import aligned, trace
from alignlib.optics.wavefront import clear_radii, weighted_points

# What is typical, by assumption, of a telescope and an exposure of some seconds.
FIGURE_RAD = 0.6  # RMS of each astigmatism of its mirrors: a tenth of a wave
UNAVERAGED = 0.12  # share of the air's RMS at one instant that is left in each mode

_HALF_POWER = 2.92  # the transfer function is exp(-(k FWHM / this)^(5/3)), with k in radians a length


@cache
def seeing_mm(system: System) -> float:
    """The seeing's full width at half maximum on the sensor."""
    slope = system.source.wavenumber * math.radians(system.source.blur_arcsec / 3600)
    rays = trace(system, aligned(system), np.array([[0, 0, 0, 0], [0, 0, slope, 0]]))
    return float(np.linalg.norm(np.diff(rays.position[0])))


def blur_exponent(shape: tuple[int, ...], width: float) -> Array:
    """Less the log of a long exposure's transfer function, on `rfft2`'s grid. `width` is its FWHM."""
    waves = 2 * np.pi * np.hypot.outer(np.fft.fftfreq(shape[0]), np.fft.rfftfreq(shape[1]))
    return ((waves * width / _HALF_POWER) ** (5 / 3)).astype(np.float32)


def blurred(frames: Array, width: float) -> Array:
    """`frames` (n, rows, columns) under Kolmogorov seeing whose FWHM is `width` pixels."""
    shape = frames.shape[1:]
    return scipy.fft.irfft2(scipy.fft.rfft2(frames) * np.exp(-blur_exponent(shape, width)), shape).clip(0)


class PupilModes:
    """Zernike polynomials up to `order`, made orthonormal over the light that passes. Piston is left out."""

    def __init__(self, system: System, order: int) -> None:
        self._radius = clear_radii(system)[1]
        self._terms = [(n, m) for n in range(order + 1) for m in range(-n, n + 1, 2)]
        points, share = weighted_points(system, arms=2 * order + 2)
        plain = self._plain(*points.T)[0]
        self._mix = np.linalg.inv(np.linalg.cholesky(plain * share @ plain.T))[1:]
        self.orders, self.turns = np.abs(self._terms[1:]).T  # each mode's radial and azimuthal order
        self.leading = np.diag(self._mix, 1) / self._radius**self.orders  # coefficient of its highest power

    def __call__(self, x: Array, y: Array) -> Array:
        """The values and their slopes along x and y, (3, modes, points), at points in beam radii."""
        return self._mix @ self._plain(x, y)

    def _plain(self, x: Array, y: Array) -> Array:
        point, terms = (x + 1j * y) / self._radius, []
        r2 = abs(point) ** 2
        for n, m in self._terms:
            k, turning = (n - abs(m)) // 2, point ** abs(m)
            along = abs(m) * point ** max(abs(m) - 1, 0) * r2**k / self._radius
            outward = 2 * k * turning * r2 ** max(k - 1, 0) / self._radius
            term = np.array(
                [turning * r2**k, along + outward * point.real, 1j * along + outward * point.imag]
            )
            terms.append(term.imag if m < 0 else term.real)
        return np.stack(terms, axis=1)


def turbulence_rad(system: System, orders: Iterable[int]) -> Array:
    """The RMS at one instant of a mode of each radial order, from Noll, J. Opt. Soc. Am. 66, 207 (1976)."""
    source = system.source
    fried_mm = 0.98e-6 * source.wavelength_nm / math.radians(source.blur_arcsec / 3600)
    shares = [0.7534 * (n + 1) * math.gamma(n - 5 / 6) / math.gamma(n + 23 / 6) for n in orders]
    return np.sqrt(shares) * (source.diameter_mm * clear_radii(system)[1] / fried_mm) ** (5 / 6)


def figure_shares(system: System, modes: PupilModes) -> Array:
    """The RMS to expect of each mode in a telescope's mirrors, over that of their astigmatism.

    It falls with the order as the air's does. Their defocus is the focus axis's to take up, and they have
    less coma, since their axes are defined by its absence.
    """
    shares = turbulence_rad(system, modes.orders) / turbulence_rad(system, [2])
    shares[(modes.orders < 3) & (modes.turns < 2)] = 0  # tilt and defocus
    shares[(modes.orders == 3) & (modes.turns == 1)] /= 2
    return shares
