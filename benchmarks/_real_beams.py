"""A lab bench whose spot also carries the pattern of a real laser's frame."""

import numpy as np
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
        offsets = np.indices(light.shape).reshape(2, -1).astype(float)
        weights = light.ravel() / light.sum()
        offsets -= (offsets @ weights)[:, None]
        variances, directions = np.linalg.eigh(offsets * weights @ offsets.T)
        unit = directions / np.sqrt(variances) @ directions.T @ offsets
        cells = (unit - self.unit[0]) / (self.unit[1] - self.unit[0])
        return light * ndimage.map_coordinates(self.ratio, cells, order=1, cval=1).reshape(light.shape)


class RealBeamBench(alignlib.VirtualBench):
    def __init__(self, system, path, seed):
        self.real = RealPattern(path)
        super().__init__(system, "lab", seed)

    def _light(self, camera, state, flaws):
        light, origin = super()._light(camera, state, flaws)
        return (self.real.laid_on(light) if light.size else light), origin
