"""A defocused star, fitted pixel by pixel: rays through a free wavefront, blurred by a free seeing.

A donut's plain moments would mix coma with the higher orders that every mirror and every exposure has. Here
those are fitted too, and then left out. A donut looks the same as one from the other side of focus with its
pupil turned over, so the fit need not know the side.
"""

from dataclasses import dataclass
from functools import cache

import numpy as np
import scipy.fft
import scipy.ndimage
import scipy.sparse

from alignlib.arrays import Array
from alignlib.optics.seeing import PupilModes, blur_exponent, seeing_mm
from alignlib.optics.system import System
from alignlib.optics.wavefront import clear_radii, log_amplitude
from alignlib.sensing.gaussian import bin_frames

ORDER, DEFOCUS = 6, 3  # the highest order of the modes, and the index of one
_CELLS = 30  # most in a donut's radius; finer frames are binned
_SMOOTH = 1.0  # cells by which frame and model are both smoothed, which hides the rays' grain
_LOOSE = 0.1  # of the donut's size: the prior on how far each mode moves the rays
_STAGES = ((2, 4), (3, 2), (ORDER, 12))  # the highest order that is free, and the most steps


@dataclass(frozen=True)
class Donut:
    """A ray from the pupil lands at the sum of `weights` times the slopes of `pupil_modes`, in pixels."""

    weights: Array  # (modes,)
    covariance: Array  # (modes, modes)
    blur: float  # the seeing's FWHM in pixels
    image: Array  # the fitted counts, in cells
    cell: int  # pixels along a cell's side


@cache
def pupil_modes(system: System) -> PupilModes:
    return PupilModes(system, ORDER)


def as_flaws(system: System, sizes: Array) -> dict[str, float]:
    """From the RMS (modes,) of each of `pupil_modes` to the size of each kind of the beam's flaws."""
    modes = pupil_modes(system)
    by_shape = dict(zip(zip(modes.orders, modes.turns, strict=True), sizes * modes.leading, strict=True))
    shapes = {
        "defocus": (2, 0),
        "astigmatism": (2, 2),
        "coma": (3, 1),
        "trefoil": (3, 3),
        "spherical": (4, 0),
    }
    return {kind: float(by_shape[shape]) for kind, shape in shapes.items()}


@cache
def pupil_slopes(system: System) -> tuple[Array, Array]:
    """Each mode's slopes (2, modes, rays) on rays closer than a cell, and the rays' shares of light."""
    (inner, outer), arms = clear_radii(system), 8 * _CELLS
    rings = int(1.5 * _CELLS * (1 - inner / outer)) + 2
    radii = inner + (outer - inner) * (np.arange(rings) + 0.5) / rings
    points = np.outer(radii, np.exp(2j * np.pi * (np.arange(arms) + 0.5) / arms)).ravel()
    share = abs(points) * np.exp(
        2 * log_amplitude(system.source, np.column_stack([points.real, points.imag]))
    )
    return pupil_modes(system)(points.real, points.imag)[1:], share / share.sum()


def blindness(system: System, size: Array | float) -> Array:
    """The noise in pixels that seeing adds to a moment of a donut of this `size`; vast near focus."""
    blur = seeing_mm(system) / system.camera.pixel_mm
    return blur / (2 + (np.asarray(size) / (0.9 * blur + 1e-9)) ** 3)


def fit_donut(system: System, light: Array, center: Array, size: float) -> Donut:
    """From a rough `center` (x, y) and standard deviation `size`, in pixels. The sky is fitted too."""
    modes, (slopes, share) = pupil_modes(system), pupil_slopes(system)
    reach, blur = np.sqrt((slopes**2).sum(axis=0) @ share / 2), seeing_mm(system) / system.camera.pixel_mm
    cell = max(1, int(np.ceil(2 * size / _CELLS)))
    frame = _Frame(bin_frames(light[None], cell)[0] if cell > 1 else light, system)
    size, blur = size / cell, min(blur, size) / cell

    weights = np.zeros(len(reach))
    weights[:2] = np.linalg.solve(slopes[:, :2, 0], (center + 0.5) / cell - 0.5)
    weights[DEFOCUS] = np.sqrt(size**2 - blur**2 / 4) / reach[DEFOCUS]
    theta = np.append(weights, [np.log(blur), frame.counts.sum(), 0])
    is_loose = (modes.orders > 2) | (modes.turns == 2)
    stiffness = np.append(is_loose * (reach / (_LOOSE * size)) ** 2, [1, 0, 0])
    expected = np.append(0 * weights, [np.log(blur), 0, 0])
    for order, steps in _STAGES:
        is_free = np.append((modes.orders <= order) & (~is_loose | (order > 2)), [True] * 3)
        theta, curvature, image = _descend(frame, theta, is_free, stiffness, expected, steps)
    covariance = np.linalg.pinv(curvature, hermitian=True, rtol=1e-30)[:-3, :-3]
    weights = cell * theta[:-3]
    weights[:2] += np.linalg.solve(slopes[:, :2, 0], np.full(2, (cell - 1) / 2))
    return Donut(weights, cell**2 * covariance, cell * float(np.exp(theta[-3])), image, cell)


class _Frame:
    """Counts in cells, and their model for θ: the weights, the log of the blur, the flux and the sky."""

    def __init__(self, counts: Array, system: System) -> None:
        self.counts = counts
        self._slopes, self._share = pupil_slopes(system)
        self._shape = tuple(scipy.fft.next_fast_len(side + 16, True) for side in counts.shape)
        self._waves = (
            2 * np.pi * np.array(np.meshgrid(np.fft.rfftfreq(self._shape[1]), np.fft.fftfreq(self._shape[0])))
        )

    def model(self, theta: Array, is_free: Array | None = None) -> Array:
        """The counts (1, rows, columns), followed by their slopes along the free parameters if given."""
        (log_blur, flux, sky), (rows, columns) = theta[-3:], self.counts.shape
        fields = [self._share]
        if is_free is not None:
            fields += list((self._slopes[:, is_free[:-3]] * self._share).reshape(-1, len(self._share)))
        images = self._splat(theta[:-3] @ self._slopes) @ np.array(fields, np.float32).T
        exponent = blur_exponent(self._shape, np.exp(log_blur))
        spectra = scipy.fft.rfft2(images.T.reshape(-1, *self._shape)) * np.exp(-exponent)
        parts = [flux * spectra[:1]]
        if is_free is not None:  # light that moves changes the image by less its divergence
            along_x, along_y = np.split(spectra[1:], 2)
            moved = -1j * flux * (self._waves[0] * along_x + self._waves[1] * along_y)
            parts += [moved, -5 / 3 * exponent * parts[0], spectra[:1]]
        images = scipy.fft.irfft2(np.concatenate(parts).astype(np.complex64), self._shape)[:, :rows, :columns]
        images[0] += sky
        return (
            images if is_free is None else np.concatenate([images, np.ones((1, rows, columns), np.float32)])
        )

    def _splat(self, landing: Array) -> scipy.sparse.csc_array:
        """The matrix (cells, rays) that shares each ray's light among the four nearest cells."""
        first, (rows, columns) = np.floor(landing), self._shape
        (x, y), (right, down) = first.astype(int), landing - first
        corners = [(a, b) for a in (0, 1) for b in (0, 1)]
        cells = np.array([(y + b) % rows * columns + (x + a) % columns for a, b in corners])
        shares = np.array([abs(1 - a - right) * abs(1 - b - down) for a, b in corners], np.float32)
        shares *= (x > -8) & (x < columns - 8) & (y > -8) & (y < rows - 8)  # the rest would wrap around
        starts = 4 * np.arange(len(x) + 1)
        return scipy.sparse.csc_array((shares.T.ravel(), cells.T.ravel(), starts), (rows * columns, len(x)))


def _smoothed(images: Array) -> Array:
    """From (n, rows, columns) to (n, cells). All weigh the same, since speckle outweighs shot noise."""
    return scipy.ndimage.gaussian_filter(images, _SMOOTH, axes=(1, 2)).reshape(len(images), -1).astype(float)


def _descend(
    frame: _Frame, theta: Array, is_free: Array, stiffness: Array, expected: Array, steps: int
) -> tuple[Array, Array, Array]:
    """Gauss-Newton steps. The result is θ, the curvature of half its cost, and the model."""
    for _ in range(steps):
        model, *slopes = frame.model(theta, is_free)
        misses, *rows = _smoothed(np.array([frame.counts - model, *slopes]))
        # The misses give the true noise. Smoothing leaves one independent value in 4π σ² cells.
        variance = 4 * np.pi * _SMOOTH**2 * np.mean(misses**2) + 1e-12
        jacobian, pull = np.array(rows), (stiffness * (expected - theta))[is_free]
        curvature = jacobian @ jacobian.T / variance + np.diag(stiffness[is_free])
        step = np.zeros_like(theta)
        step[is_free] = np.linalg.solve(curvature, jacobian @ misses / variance + pull)
        if step[is_free] @ curvature @ step[is_free] < 0.1:
            break
        step /= max(1, abs(step[-3]) / 0.7)
        for share in (1, 0.4, 0.1, 0):
            trial = theta + share * step
            new = _smoothed(frame.counts - frame.model(trial))
            gain = (misses @ misses - (new**2).sum()) / variance
            if gain + stiffness @ ((theta - expected) ** 2 - (trial - expected) ** 2) > 0:
                break
        theta = trial
        if not share:
            break
    return theta, curvature, model
