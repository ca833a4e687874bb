"""A lab bench whose spot also carries the pattern of a real laser's frame."""

import numpy as np
from _odd_benches import OddBench, unit_offsets
from scipy import ndimage

import alignlib

SUFFIXES = (".pgm", ".png", ".tif", ".npy")


class RealPattern:
    """A frame's light over its best Gaussian, against the offset in that Gaussian's widths."""

    def __init__(self, path):
        frame = alignlib.read_frame(path).astype(float)
        spot = alignlib.fit_spot(frame)
        cos, sin = np.cos(spot.angle), np.sin(spot.angle)
        self.unit = unit = np.linspace(-4, 4, 161)
        along, across = np.meshgrid(unit * spot.major, unit * spot.minor)
        pixels = spot.y + sin * along + cos * across, spot.x + cos * along - sin * across
        smooth = ndimage.gaussian_filter(frame, spot.minor / 40)
        light = (
            ndimage.map_coordinates(smooth, pixels, order=1, mode="nearest") - spot.background
        ) / spot.amplitude
        gaussian = np.exp(-np.add.outer(unit**2, unit**2) / 2)
        # Far from the center the frame holds only noise, so the ratio fades to 1 there.
        self.ratio = (1 + (light - gaussian) * gaussian / (gaussian**2 + 0.05**2)).clip(0)

    def laid_on(self, light):
        """`light` [row, column] times the pattern, which moves and stretches with the spot."""
        cells = (unit_offsets(light) - self.unit[0]) / (self.unit[1] - self.unit[0])
        return light * ndimage.map_coordinates(self.ratio, cells, order=1, cval=1)


class RealBeam(OddBench):
    """The seeds take the frames in `paths` in turn."""

    def __init__(self, paths, system, seed):
        self._real = RealPattern(paths[seed % len(paths)])
        super().__init__(system, seed)

    def spoilt(self, light, origin):
        return self._real.laid_on(light)


def frames_in(folder):
    return sorted(path for path in folder.iterdir() if path.suffix.lower() in SUFFIXES)
