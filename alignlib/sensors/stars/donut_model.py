"""The picture of a defocused star, its neighbors and the sky, and its slopes along each parameter."""

from dataclasses import dataclass
from functools import cache

import numpy as np
import scipy.fft
import scipy.sparse

from alignlib.arrays import Array
from alignlib.optics.seeing import PupilModes, blur_exponent
from alignlib.optics.system import System
from alignlib.optics.wavefront import clear_radii, log_amplitude

ORDER, DEFOCUS = 6, 3  # the highest order of the modes, and the index of one
PLANE = 3  # the sky's first shapes: a level, and a slope each way. Its steps follow
CELLS = 30  # most in a donut's radius; finer frames are binned


@cache
def pupil_modes(system: System) -> PupilModes:
    return PupilModes(system, ORDER)


@cache
def pupil_slopes(system: System) -> tuple[Array, Array]:
    """Each mode's slopes (2, modes, rays) on rays closer than a cell, and the rays' shares of light."""
    (inner, outer), arms = clear_radii(system), 8 * CELLS
    rings = int(1.5 * CELLS * (1 - inner / outer)) + 2
    radii = inner + (outer - inner) * (np.arange(rings) + 0.5) / rings
    points = np.outer(radii, np.exp(2j * np.pi * (np.arange(arms) + 0.5) / arms)).reshape(-1, 1).view(float)
    share = np.hypot(*points.T) * np.exp(2 * log_amplitude(system.source, points))
    return pupil_modes(system)(*points.T)[1:], share / share.sum()


@dataclass(frozen=True)
class Scene:
    """What is fitted. Lengths are in cells. A neighbor is a copy of the star, through the same optics."""

    weights: Array  # (modes,) a ray lands at the sum of these times the slopes of `pupil_modes`
    log_blur: float  # of the seeing's FWHM
    flux: float  # in counts
    sky: Array  # (shapes,) in counts
    gains: Array  # (steps,) how much more of the stars' light is counted past each step in the sky
    neighbors: Array  # (n, 3): each one's flux over the star's, and its offset (x, y) from the star

    @property
    def vector(self) -> Array:
        return np.hstack(
            [self.weights, self.log_blur, self.flux, self.sky, self.gains, self.neighbors.ravel()]
        )

    def moved(self, step: Array) -> "Scene":
        """The scene whose `vector` is larger by `step`."""
        ends = np.cumsum([len(self.weights), 2, len(self.sky), len(self.gains)])
        weights, (log_blur, flux), sky, gains, neighbors = np.split(self.vector + step, ends)
        return Scene(weights, log_blur, flux, sky, gains, neighbors.reshape(-1, 3))


class DonutModel:
    """Draws scenes on the grid of a plane and its `steps` (n, rows, columns), and `margin` cells beyond."""

    def __init__(self, system: System, steps: Array, margin: int) -> None:
        self._slopes, self._share = pupil_slopes(system)
        self._moved_light = (self._slopes * self._share).astype(np.float32)
        self._steps, self._margin = steps.astype(np.float32), margin
        down, across = np.indices(steps.shape[1:]) / max(steps.shape) - 0.5
        self._sky_shapes = np.array([np.ones_like(down), across, down, *steps], np.float32)
        self.shape = tuple(scipy.fft.next_fast_len(side + 2 * margin, True) for side in down.shape)
        waves = np.meshgrid(np.fft.rfftfreq(self.shape[1]), np.fft.fftfreq(self.shape[0]))
        self.waves = 2 * np.pi * np.array(waves, np.float32)  # (2, ...) on `rfft2`'s grid, in radians a cell

    def image(self, scene: Scene) -> Array:
        """The counts (rows, columns)."""
        return self.stars(scene) + np.tensordot(scene.sky, self._sky_shapes, 1)

    def stars(self, scene: Scene) -> Array:
        """The counts (rows, columns) without the sky."""
        return self._gain(scene) * self._images(scene.flux * self.spectrum(scene) * self._copies(scene)[0])

    def spectrum(self, scene: Scene) -> Array:
        """The transform of the star alone, for a flux of 1."""
        return self._spectra(scene, self._share[None])[0]

    def slopes(self, scene: Scene, is_free: Array) -> Array:
        """The counts' slopes (n, rows, columns) along the scene's vector, with only the `is_free` modes."""
        fields = np.vstack([self._share, *self._moved_light[:, is_free]], dtype=np.float32)
        spectra = self._spectra(scene, fields)
        copies, shifts = self._copies(scene)
        star, (along_x, along_y) = spectra[0], np.split(spectra[1:], 2)
        # Light that moves changes the image by less its divergence.
        by_x, by_y = (-1j * scene.flux * copies * self.waves).astype(np.complex64)
        moved = by_x * along_x + by_y * along_y
        widened = -5 / 3 * blur_exponent(self.shape, np.exp(scene.log_blur)) * scene.flux
        own = self._images(
            np.concatenate([moved, [widened * star * copies, star * copies]], dtype=np.complex64)
        )
        others = [
            self._images(scene.flux * star * shift * np.array([1 + 0 * shift, *(-1j * share * self.waves)]))
            for share, shift in zip(scene.neighbors[:, 0], shifts, strict=True)
        ]
        gain, stepped = self._gain(scene), scene.flux * own[-1] * self._steps
        parts = [gain * own, self._sky_shapes, stepped, *(gain * each for each in others)]
        return np.concatenate(parts, dtype=np.float32)

    def _gain(self, scene: Scene) -> Array:
        return 1 + np.tensordot(scene.gains, self._steps, 1).astype(np.float32)

    def _copies(self, scene: Scene) -> tuple[Array, Array]:
        """The transform that turns the star into all stars, and those that shift it to each neighbor."""
        shifts = np.exp(-1j * np.tensordot(scene.neighbors[:, 1:], self.waves, 1))
        return (1 + np.tensordot(scene.neighbors[:, 0], shifts, 1)).astype(np.complex64), shifts

    def _spectra(self, scene: Scene, fields: Array) -> Array:
        """The transforms of the blurred images that the rays make if they carry `fields` (n, rays)."""
        images = self._splat(scene.weights @ self._slopes) @ np.ascontiguousarray(fields.T, np.float32)
        blur = np.exp(-blur_exponent(self.shape, np.exp(scene.log_blur)))
        return scipy.fft.rfft2(images.T.reshape(-1, *self.shape)) * blur

    def _images(self, spectra: Array) -> Array:
        rows, columns = self._sky_shapes.shape[1:]
        return scipy.fft.irfft2(spectra.astype(np.complex64), self.shape)[..., :rows, :columns]

    def _splat(self, landing: Array) -> scipy.sparse.csc_array:
        """The matrix (cells, rays) that shares each ray's light among the four nearest cells."""
        first, (rows, columns) = np.floor(landing), self.shape
        (x, y), (right, down) = first.astype(int), landing - first
        corners = [(a, b) for a in (0, 1) for b in (0, 1)]
        cells = np.array([(y + b) % rows * columns + (x + a) % columns for a, b in corners])
        shares = np.array([abs(1 - a - right) * abs(1 - b - down) for a, b in corners], np.float32)
        edge = self._margin  # the light beyond it would wrap around
        shares *= (x > -edge) & (x < columns - edge) & (y > -edge) & (y < rows - edge)
        starts = 4 * np.arange(len(x) + 1)
        return scipy.sparse.csc_array((shares.T.ravel(), cells.T.ravel(), starts), (rows * columns, len(x)))
