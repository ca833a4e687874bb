"""The sum of a grid of plane waves on a window of pixels, in a quarter of the plain products' arithmetic.

U = E A Eᵀ with E = exp(iθ) = cos θ + i sin θ. Both grids are symmetric about zero, so the cosine takes only
the even part of A and the sine only its odd part, and one quadrant of pixels gives the other three by signs.
"""

from collections.abc import Iterable

import numpy as np

from alignlib.arrays import Array

# From A's four quadrants to its even and odd parts, and from their four sums to U's quadrants.
_SPLIT = np.kron([[1, 1], [1, -1]], [[1, 1], [1, -1]]).astype(np.float32)
_SIGNS = np.kron([[1, 1j], [1, -1j]], [[1, 1j], [1, -1j]])
_JOIN = (np.kron(_SIGNS.real, np.eye(2)) + np.kron(_SIGNS.imag, [[0, -1], [1, 0]])).astype(np.float32)


def half_kernels(phase: Array, scale: float) -> Array:
    """Cosines and sines (2, half the pixels, half the waves) of `phase` (pixels, waves)."""
    quadrant = phase[phase.shape[0] // 2 :, phase.shape[1] // 2 :]
    angle = (quadrant - 2 * np.pi * np.rint(quadrant / (2 * np.pi))).astype(np.float32)  # within one turn
    return float(scale) * np.array([np.cos(angle), np.sin(angle)])


def fill_intensities(
    frames: Iterable[Array], spectra: Iterable[Array], kernels: Array, across: Array | None = None
) -> None:
    """Put |U|² in each of `frames`, for spectra (2, waves, waves) that hold real and imaginary parts.

    `kernels` serve both ways, unless there are others for `across`.
    """
    _, pixels, waves = kernels.shape
    down = kernels[:, None, None]
    across = (kernels if across is None else across).mT[:, None].copy()
    # Reusing these two arrays keeps them in the cache.
    sums, field = np.empty((2, 2, 2, 2, pixels, pixels), np.float32)
    for frame, spectrum in zip(frames, spectra, strict=True):
        parts = _SPLIT @ np.array(_quadrants(spectrum)).reshape(4, -1)
        np.matmul(down @ parts.reshape(2, 2, 2, waves, waves), across, out=sums)
        np.matmul(_JOIN, sums.reshape(8, -1), out=field.reshape(8, -1))
        squares = np.square(field, out=field).reshape(4, 2, pixels, pixels)
        for quadrant, (real, imaginary) in zip(_quadrants(frame), squares, strict=True):
            quadrant[:] = np.add(real, imaginary, out=real)


def _quadrants(square: Array) -> list[Array]:
    """Four views of (..., side, side), each running outward from the center."""
    side = square.shape[-1]
    halves = slice(side // 2, None), slice((side - 1) // 2, None, -1)
    return [square[..., rows, columns] for rows in halves for columns in halves]
