"""The picture of one dot: its disc, blurred by the rays, by diffraction and by the pixels."""

import numpy as np
import scipy.fft
from scipy.special import j1

from alignlib.arrays import Array
from alignlib.optics.chart import DotImages
from alignlib.optics.paraxial import numerical_aperture
from alignlib.optics.system import System


def draw_dot(system: System, dot: DotImages, center: Array, side: int) -> Array:
    """The share of the stop's light on `side` x `side` pixels, with its center at `center` (x, y) in them."""
    pixel = system.camera.pixel_mm
    centroid = dot.landings @ dot.shares[:, None] / max(dot.shares.sum(), 1e-30)
    x, y = (dot.landings - centroid) / pixel + center[:, None]
    across = np.fft.rfftfreq(side)
    down = np.fft.fftfreq(side)
    rays = (np.exp(-2j * np.pi * np.outer(down, y)) * dot.shares) @ np.exp(-2j * np.pi * np.outer(x, across))

    waves = np.array(np.meshgrid(across, down))  # cycles a pixel
    phase = 2 * np.pi * np.linalg.norm(np.tensordot(dot.radii.T / pixel, waves, 1), axis=0) + 1e-9
    cutoff = pixel * numerical_aperture(system) * system.source.wavenumber / np.pi
    fineness = (np.hypot(*waves) / cutoff).clip(max=1)
    airy = 2 / np.pi * (np.arccos(fineness) - fineness * np.sqrt(1 - fineness**2))
    return scipy.fft.irfft2(rays * 2 * j1(phase) / phase * airy * np.sinc(waves).prod(axis=0), (side, side))
