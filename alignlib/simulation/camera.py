"""A simulated sensor, with its noise and its blemishes."""

from functools import cache, lru_cache

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from alignlib.arrays import Array
from alignlib.optics.system import Camera
from alignlib.simulation.flaw_sizes import FlawSizes

FULL_SCALE = 65535
PEDESTAL = 500
POWER_JITTER = 0.01
_SPECK_SIGMA_PX = 4.0
_SPARE = 2**18  # places at which a stretch of the stored noise may start


class VirtualCamera:
    """Turns a patch of light into a whole frame."""

    def __init__(self, camera: Camera, sizes: FlawSizes, rng: np.random.Generator) -> None:
        fringe_rng, dust_rng, hot_rng, self.rng = rng.spawn(4)
        self._camera, self._lost_bits = camera, int(sizes.lost_bits)
        pixels = camera.shape[0] * camera.shape[1]
        bands = [(sizes.fringes, 10, 40), *3 * [(sizes.wide_fringes / 3**0.5, 15, 90)]]
        self._fringes = [  # amplitude, period, direction and phase
            (depth, *fringe_rng.uniform((low, 0, 0), (high, np.pi, 2 * np.pi))) for depth, low, high in bands
        ]
        specks = round(sizes.dust * pixels * camera.pixel_mm**2)
        self._specks = dust_rng.uniform(0, (*camera.shape, 1 / 3), (specks, 3))  # row, column, depth
        self._hot = hot_rng.integers(pixels, size=round(sizes.hot_pixels * pixels))
        self._hot_counts = FULL_SCALE * 10 ** hot_rng.uniform(-2, 0, len(self._hot))

    def expose(self, light: Array, origin: Array) -> Array:
        """A uint16 frame [row, column] lit by `light`, in counts, whose first pixel is at (column, row)."""
        (rng,) = self.rng.spawn(1)
        camera, start = self._camera, rng.integers(_SPARE)
        dark = _dark_pixels(camera, self._lost_bits)[start:]
        frame = dark[: camera.shape[0] * camera.shape[1]].reshape(camera.shape).copy()
        rows, columns = (
            np.arange(max(first, 0), min(first + size, limit))
            for first, size, limit in zip(origin[::-1], light.shape, camera.shape, strict=True)
        )
        if rows.size and columns.size:
            lit = light[rows[0] - origin[1] :, columns[0] - origin[0] :][: rows.size, : columns.size]
            lit = lit * (1 + POWER_JITTER * rng.normal())
            lit = (lit * self._transmission(rows, columns)).clip(0)  # deep fringes can sum past 1
            # Normal rather than Poisson draws: the random stream then does not depend on rounding.
            noise = np.sqrt(camera.variance(lit)) * _normal_rows(lit.shape, camera.shape[1], rng)
            counts = _digitize(PEDESTAL + lit + noise, self._lost_bits)
            frame[rows[0] : rows[-1] + 1, columns[0] : columns[-1] + 1] = counts
        under_hot = frame.ravel()[self._hot] << self._lost_bits
        frame.ravel()[self._hot] = _digitize(under_hot + self._hot_counts, self._lost_bits)
        return frame

    def _transmission(self, rows: Array, columns: Array) -> Array:
        depth, period, angle, phase = np.transpose(self._fringes)
        k = 2 * np.pi / period
        down = depth * np.exp(1j * (np.outer(rows, k * np.sin(angle)) + phase))
        across = np.exp(-1j * np.outer(columns, k * np.cos(angle)))
        passed = 1 + down.view(float).astype(np.float32) @ across.view(float).astype(np.float32).T
        if len(self._specks):
            row, column, depth = self._specks.T
            near = (np.abs(row - rows.mean()) < len(rows)) & (np.abs(column - columns.mean()) < len(columns))
            down, across = (
                np.exp(-((np.subtract.outer(pixel, center[near]) / _SPECK_SIGMA_PX) ** 2) / 2)
                for pixel, center in ((rows, row), (columns, column))
            )
            passed = passed * np.exp(down * np.log1p(-depth[near]) @ across.T)
        return passed


def _normal_rows(shape: tuple[int, ...], widest: int, rng: np.random.Generator) -> Array:
    """Standard normal values. Each row is a stretch of stored ones, from a random place of its own."""
    stretches = sliding_window_view(_stored_normals(_SPARE + widest), shape[1])
    return stretches[rng.integers(_SPARE, size=shape[0])]


@cache
def _stored_normals(count: int) -> Array:
    """With no mean, which would add the same to every frame."""
    values = np.random.default_rng(1).standard_normal(count, np.float32)
    return values - values.mean()


@lru_cache(maxsize=2)
def _dark_pixels(camera: Camera, lost_bits: int) -> Array:
    """Read noise, drawn once. Each frame's unlit pixels are a new stretch of it, which is 30 times faster."""
    noise = np.random.default_rng(0).standard_normal(camera.shape[0] * camera.shape[1] + _SPARE, np.float32)
    read_noise = float(camera.read_noise_electrons / camera.electrons_per_count)
    return _digitize(PEDESTAL + noise * read_noise, lost_bits)


def _digitize(counts: Array, lost_bits: int) -> Array:
    """From counts on a scale of 16 bits to those of a camera that has `lost_bits` fewer."""
    return np.clip(np.rint(counts), 0, FULL_SCALE).astype(np.uint16) >> lost_bits
