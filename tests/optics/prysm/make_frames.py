"""Propagate four beams by prysm's angular spectrum, and store a quarter of each frame in frames.npz.

It does not import alignlib. A value is the share of the source's power on a pixel, taken at its center.
"""

from pathlib import Path

import numpy as np
from prysm.propagation import angular_spectrum

WAVELENGTH_MM, PIXEL_MM, FINE, SIDE = 633e-6, 0.02, 4, 8192  # wide enough that no light wraps around
STEP = PIXEL_MM / FINE
x = (np.arange(SIDE) - SIDE // 2)[None] * STEP
y, radius = x.T, np.hypot(x, x.T)


def disc(diameter):
    return np.clip(0.5 + (diameter / 2 - radius) / STEP, 0, 1)


def gaussian(width, height):
    return np.exp(-((2 * x / width) ** 2) - (2 * y / height) ** 2) / np.sqrt(np.pi * width * height / 8)


def onward(field, mm):
    return angular_spectrum(field, 1000 * WAVELENGTH_MM, STEP, mm, Q=1)


def lens(r2, focal):
    return np.exp(-1j * np.pi * r2 / (WAVELENGTH_MM * focal))


def quarter(field):
    centers = slice(SIDE // 2 + FINE // 2, SIDE // 2 + 70 * FINE, FINE)
    return (abs(field[centers, centers]) ** 2 * PIXEL_MM**2).astype(np.float32)


if __name__ == "__main__":
    np.savez_compressed(
        Path(__file__).with_name("frames.npz"),
        hard_edged=quarter(onward(disc(2) / np.pi**0.5, 300)),
        clipped=quarter(onward(onward(gaussian(2, 2), 150) * disc(1.8), 250)),
        slow_focus=quarter(onward(onward(disc(2) / np.pi**0.5, 100) * lens(radius**2, 500), 400)),
        line_focus=quarter(onward(onward(gaussian(1, 1.6), 100) * lens(y**2, 300), 200)),
    )
