"""A simulated sensor, with its noise and its blemishes."""

from functools import lru_cache

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from alignlib.arrays import Array
from alignlib.optics.system import Camera
from alignlib.simulation.flaw_sizes import FlawSizes

FULL_SCALE = 65535
PEDESTAL = 500
POWER_JITTER = 0.01
_SPECK_SIGMA_PX = 4.0
_BLOCK = 32  # rows of unlit pixels that are one stretch, since a long one is quicker to copy
_SPARE = 2**18  # places at which a stretch of the stored noise may start


class VirtualCamera:
    """Turns a patch of light into a whole frame."""

    def __init__(self, camera: Camera, sizes: FlawSizes, rng: np.random.Generator) -> None:
        fringe_rng, dust_rng, hot_rng, self.rng = rng.spawn(4)
        self._camera, self._lost_bits = camera, int(sizes.lost_bits)
        pixels = camera.shape[0] * camera.shape[1]
        bands = [(sizes.fringes, 10, 40), *3 * [(sizes.wide_fringes / 3**0.5, 15, 90)]]
        fringes = np.array(
            [
                (depth, *fringe_rng.uniform((low, 0, 0), (high, np.pi, 2 * np.pi)))
                for depth, low, high in bands
            ]
        )
        self._fringes = _fringe_factors(camera.shape, *fringes.T) if fringes[:, 0].any() else None
        specks = round(sizes.dust * pixels * camera.pixel_mm**2)
        self._specks = dust_rng.uniform(0, (*camera.shape, 1 / 3), (specks, 3))  # row, column, depth
        self._hot = hot_rng.integers(pixels, size=round(sizes.hot_pixels * pixels))
        self._hot_counts = FULL_SCALE * 10 ** hot_rng.uniform(-2, 0, len(self._hot))

    def expose(self, light: Array, origin: Array) -> Array:
        """A uint16 frame [row, column] lit by `light`, in counts, whose first pixel is at (column, row)."""
        camera = self._camera
        # The draws do not depend on the light, and so not on rounding. A Poisson draw would.
        starts = self.rng.integers(_SPARE, size=camera.shape[0])
        dark_starts = self.rng.integers(_SPARE, size=camera.shape[0] // _BLOCK + 1)
        power = 1 + POWER_JITTER * self.rng.normal()
        dark = _dark_blocks(camera, self._lost_bits)[dark_starts]
        frame = dark.reshape(-1, camera.shape[1])[: camera.shape[0]]
        left, top = origin.tolist()
        rows, columns = (
            slice(max(first, 0), max(first + size, 0))
            for first, size in zip((top, left), light.shape, strict=True)
        )
        height, width = frame[rows, columns].shape
        if height and width:
            lit = power * light[rows.start - top :, columns.start - left :][:height, :width]
            self._blemish(lit, rows, columns)
            np.maximum(lit, 0, out=lit)  # deep fringes can sum past 1
            noise = np.sqrt(camera.variance(lit))
            noise *= _normal_rows(camera.shape[1])[starts[rows], :width]
            lit += noise
            lit += PEDESTAL
            frame[rows, columns] = _digitize(lit, self._lost_bits)
        if len(self._hot):
            under_hot = frame.ravel()[self._hot] << self._lost_bits
            frame.ravel()[self._hot] = _digitize(under_hot + self._hot_counts, self._lost_bits)
        return frame

    def _blemish(self, lit: Array, rows: slice, columns: slice) -> None:
        """Put the fringes and the dust's shadows on the light of these pixels, in place."""
        if self._fringes:
            down, across = self._fringes
            lit *= 1 + down[rows] @ across[columns].T
        if len(self._specks):
            middle = np.add((rows.start, columns.start), np.subtract(lit.shape, 1) / 2)
            row, column, depth = self._specks[(abs(self._specks[:, :2] - middle) < lit.shape).all(axis=1)].T
            down, across = (
                np.exp(-((np.subtract.outer(np.arange(side), center) / _SPECK_SIGMA_PX) ** 2) / 2)
                for side, center in zip(lit.shape, (row - rows.start, column - columns.start), strict=True)
            )
            lit *= np.exp(down * np.log1p(-depth) @ across.T)


def _fringe_factors(
    shape: tuple[int, int], depth: Array, period: Array, angle: Array, phase: Array
) -> list[Array]:
    """A row of numbers for each row of the sensor, and one for each column. Their products are the ripple."""
    k = 2 * np.pi / period
    down = depth * np.exp(1j * (np.outer(np.arange(shape[0]), k * np.sin(angle)) + phase))
    across = np.exp(-1j * np.outer(np.arange(shape[1]), k * np.cos(angle)))
    return [each.view(float).astype(np.float32) for each in (down, across)]


@lru_cache(maxsize=8)
def _normal_rows(width: int) -> Array:
    """Every stretch of this `width` in a store of standard normal values.

    Each row of a frame takes one at random, which is far faster than drawing its pixels.
    """
    return sliding_window_view(_stored_normals(width), width)


@lru_cache(maxsize=8)
def _dark_blocks(camera: Camera, lost_bits: int) -> Array:
    """The same for the counts of a block of unlit pixels."""
    size, read_noise = _BLOCK * camera.shape[1], camera.read_noise_electrons / camera.electrons_per_count
    return sliding_window_view(_digitize(PEDESTAL + read_noise * _stored_normals(size), lost_bits), size)


def _stored_normals(width: int) -> Array:
    """With no mean, which would add the same to every frame."""
    values = np.random.default_rng(1).standard_normal(_SPARE + width, np.float32)
    return values - values.mean()


def _digitize(counts: Array, lost_bits: int) -> Array:
    """From counts on a scale of 16 bits to those of a camera that has `lost_bits` fewer."""
    whole = np.rint(counts)
    return whole.clip(0, FULL_SCALE, out=whole).astype(np.uint16) >> lost_bits
