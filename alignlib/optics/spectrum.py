"""The beam's angular spectrum on a grid, interpolated between rays by polynomials."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cache, lru_cache

import numpy as np

from alignlib.arrays import Array
from alignlib.optics.errors import OpticsError
from alignlib.optics.system import System
from alignlib.optics.wavefront import Wavefront, log_amplitude, ring_points

_BROKEN = 20.0  # the log of an amplitude. All the power in one cell of the largest grid would give 7

# From x and y in beam radii to what a blemished beam adds to its phase and to the log of its amplitude.
Pattern = Callable[[Array, Array], list[Array]]


def centered(count: int, step: float) -> Array:
    """The centers of a row of cells, from its middle."""
    return (np.arange(count) - (count - 1) / 2) * step


@dataclass(frozen=True)
class Sampling:
    """How finely a frame is computed."""

    window: int  # pixels along a side of the frame
    grid: int  # plane waves along a side of the spectrum
    half_angle: float  # direction cosine from the central ray to the grid's edge
    edge: float  # radius of the outermost rays, in beam radii
    degree: int  # of the polynomials through the rays
    is_debye: bool = True  # else the Collins integral, which has a grid of its own for each state

    @property
    def beam_xy(self) -> Array:
        """Where rays start, (rays, 2) in beam radii."""
        return self.edge * _unit_rays(self.degree)

    @property
    def nodes(self) -> Array:
        """The grid's coordinates along one side, as fractions of `half_angle`."""
        return centered(self.grid, 2 / self.grid)


@cache
def _unit_rays(degree: int) -> Array:
    """The rings crowd toward the edge to steady the fit."""
    rings = degree // 2 + 2
    return ring_points(np.sin(np.pi / 2 * np.arange(1, rings + 1) / rings), 2 * degree + 2)


@cache
def _polynomial_tables(degree: int) -> tuple[Array, Array, Array]:
    """The powers of y and x that sum to at most `degree`, and the matrix that takes a derivative."""
    y_power, x_power = np.tri(degree + 1)[::-1].nonzero()
    return y_power, x_power, np.diag(np.arange(1.0, degree + 1), 1)


@lru_cache(maxsize=8)
def _grid_tables(grid: int, degree: int) -> tuple[Array, Array]:
    """The powers (grid, degree + 1) of the nodes, and each cell's distance (grid, grid) from the middle."""
    powers = np.vander(centered(grid, 2 / grid), degree + 1, increasing=True).astype(np.float32)
    squares = powers[:, 1] ** 2
    return powers, np.sqrt(squares + squares[:, None])


class RayFit:
    """Least-squares polynomials in the rays' `places` (states, 2, rays) on a grid from -1 to 1."""

    def __init__(self, places: Array, degree: int) -> None:
        self.degree = degree
        self.y_power, self.x_power, self._derivative = _polynomial_tables(degree)
        ladder = np.ones((degree + 1, *places.shape))
        for power in range(degree):
            np.multiply(ladder[power], places, out=ladder[power + 1])
        self.terms = (ladder[self.x_power, :, 0] * ladder[self.y_power, :, 1]).swapaxes(0, 1)
        self.inverse_gram = np.linalg.inv(self.terms @ self.terms.mT)

    def through(self, values: Array) -> Array:
        """Coefficients (states, k, y power, x power) for `values` (states or 1, k, rays)."""
        packed = values @ self.terms.mT @ self.inverse_gram
        coefficients = np.zeros((*packed.shape[:2], self.degree + 1, self.degree + 1))
        coefficients[..., self.y_power, self.x_power] = packed
        return coefficients

    def at_rays(self, coefficients: Array) -> Array:
        """The polynomials' values (states, k, rays)."""
        return coefficients[..., self.y_power, self.x_power] @ self.terms

    def area_ratio(self, beam_xy: Array) -> Array:
        """The signed area of beam that goes into a unit area of the grid, (states, rays)."""
        origin = self.through(beam_xy.T[None])
        along_x = self.at_rays(origin @ self._derivative.T)
        along_y = self.at_rays(self._derivative @ origin)
        return along_x[:, 0] * along_y[:, 1] - along_x[:, 1] * along_y[:, 0]


def angular_spectra(
    system: System,
    wave: Wavefront,
    sampling: Sampling,
    beam_xy: Array | None = None,
    pattern: Pattern | None = None,
) -> Iterator[Array]:
    """Each state's plane waves (2, grid, grid), real then imaginary. Their squares integrate to the power.

    A ray has the beam's amplitude at `beam_xy` (rays, 2) in beam radii, by default where it started.
    """
    fit = RayFit(wave.angle / sampling.half_angle, sampling.degree)
    beam_xy = sampling.beam_xy if beam_xy is None else beam_xy
    strength = log_amplitude(system.source, beam_xy) + np.log(abs(fit.area_ratio(beam_xy))) / 2
    powers, radius = _grid_tables(sampling.grid, sampling.degree)
    field = fit.through(np.array([wave.phase, strength]).swapaxes(0, 1)).astype(np.float32)
    stops = [
        (fit.through(xy).astype(np.float32), radii) for xy, radii in _stops(system, wave, sampling.beam_xy)
    ]
    # Past the outermost rays the polynomials mean nothing.
    reach = (wave.angle**2).sum(axis=1).max(axis=1) ** 0.5 / sampling.half_angle + 4 / sampling.grid
    for state in range(len(field)):
        phase, log_strength = powers @ field[state] @ powers.T
        if pattern is not None:
            added = pattern(*powers @ fit.through(beam_xy.T[None])[state].astype(np.float32) @ powers.T)
            phase += added[0]
            log_strength += added[1]
        np.copyto(log_strength, -np.inf, where=radius >= float(reach[state]))
        if not log_strength.max() < _BROKEN:
            raise OpticsError(
                system.name, "the rays cross too wildly to be rendered", "reduce the misalignment"
            )
        amplitude = np.exp(log_strength, out=log_strength)
        for coefficients, (inner, outer) in stops:
            x, y = powers @ coefficients[state] @ powers.T
            cell = float(np.hypot(*coefficients[state, :, 0, 1])) * 2 / sampling.grid
            amplitude *= annulus(np.sqrt(x * x + y * y), inner, outer, cell)
        spectrum = np.empty((2, *phase.shape), np.float32)
        np.cos(phase, out=spectrum[0])
        np.sin(phase, out=spectrum[1])
        yield np.multiply(spectrum, amplitude, out=spectrum)


def _stops(system: System, wave: Wavefront, beam_xy: Array) -> Iterator[tuple[Array, tuple[float, float]]]:
    """Each aperture that cuts the beam: where rays cross it (states or 1, 2, rays), and its two radii."""
    if system.source.edges != (0, np.inf):
        yield beam_xy.T[None], system.source.edges
    for surface, xy in zip(system.surfaces, wave.rays.footprints, strict=True):
        # The margin keeps an aperture that only grazes a uniform beam from softening its edge twice.
        if surface.obstruction_mm or (xy**2).sum(axis=1).max() > (1.001 * surface.diameter_mm / 2) ** 2:
            yield xy, (surface.obstruction_mm / 2, surface.diameter_mm / 2)


def annulus(r: Array, inner: float, outer: float, cell: float | Array) -> Array:
    """What passes between two radii, on a grid along which `r` changes by `cell` at a step."""
    return _step((outer - r) / cell) - (_step((inner - r) / cell) if inner else 0)


def _step(cells: Array) -> Array:
    """An edge without staircase. The two ramps cancel each other's blur to second order."""
    return (4 * np.clip(cells + 0.5, 0, 1) - np.clip(cells / 2 + 0.5, 0, 1)) / 3
