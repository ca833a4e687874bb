"""The place and widths of a spot as small as one pixel in radius, freed of the pixels' own width.

They are the first five moments of `moments.py`, whose wide weight keeps a beam's blemishes from shifting
the focus. A Gaussian that is integrated over the pixels serves twice: it fills in hot and clipped pixels,
and it shows what the pixels add to the moments.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy import ndimage, optimize

from alignlib.arrays import Array
from alignlib.optics.system import Camera
from alignlib.sensing.clipping import is_at_ceiling
from alignlib.sensing.locate import Patch, crop, find_sources
from alignlib.sensing.moments import (
    POSITION,
    SIZE,
    WIDTHS,
    above_background,
    moments_near,
    noise_from_edge,
    noise_of_moments,
    width_matrix,
)
from alignlib.sensing.pixels import pixel_noise, remove_hot_pixels

PLACE_AND_WIDTHS = slice(WIDTHS.stop)
_BROAD = 3.4  # pixels of σ, or 8 at half height. A wider spot needs no more care than any other
_BORDER_SHARE = 0.2  # of a patch's pixels that in effect give its background
_CLEAR = 6.0  # σ of noise that no pixel of a patch reaches
_BLEMISH = 0.03, 0.15  # of the peak and of its own light: how far a real beam's pixel may top a Gaussian
_LEAST_SIZE = 0.2  # pixels of σ, at which a fit stops. Nearly all the light is then on one pixel
# Of the size, for each factor of e by which the peak is clipped. Only the wings are left, which blemishes
# change most. We assume these errors in the place and in the widths.
_CLIPPED_ERRORS = np.array([0.1, 0.1, 0.2, 0.2, 0.2])


class SharpSpot(NamedTuple):
    values: Array  # (5,) x and y from the patch's first pixel, size and stretches; all in pixels
    noise: Array  # (5,) 1σ
    light: Array  # [row, column] in counts above the background, with hot and clipped pixels filled in
    overexposure: float  # the peak over the level at which it is clipped; 1 if it is not, infinite if unknown


def border_noise(counts: Array) -> float:
    """The standard deviation of one pixel, in counts, along a patch's first and last rows."""
    first, last = pixel_noise(counts[:4]), pixel_noise(counts[-4:])
    # A second beam on one border must not pass for noise.
    return min((first + last) / 2, 1.5 * min(first, last))


def pixel_gaussian(values: Array, shape: tuple[int, ...]) -> Array:
    """The share of a Gaussian spot's light on each pixel [row, column], for its place and widths (5,)."""
    widths = width_matrix(values)
    # Gauss-Legendre quadrature, which errs by under 0.1% of the peak with this many nodes.
    nodes, weights = _quadrature(4 if values[SIZE] < 1 else 2 if values[SIZE] < 6 else 1)
    x, y = (
        (np.arange(side)[:, None] + nodes).ravel() - at
        for side, at in zip(shape[::-1], values[POSITION], strict=True)
    )
    (xx, xy), (_, yy) = inverse = np.linalg.inv(widths @ widths + 1e-6 * np.eye(2))
    density = np.exp(-(xx * x**2 + 2 * xy * np.outer(y, x) + yy * y[:, None] ** 2) / 2)
    summed = weights @ (density.reshape(shape[0], len(nodes), shape[1], len(nodes)) @ weights)
    return summed * np.sqrt(np.linalg.det(inverse)) / (2 * np.pi)


@lru_cache(maxsize=8)  # a patch is screened, and then measured
def read_sharp_spot(camera: Camera, patch: Patch) -> SharpSpot:
    center, size = rough_spot(patch.counts)
    if size > _BROAD:
        light, overexposure = above_background(patch.light), np.inf if patch.is_saturated else 1.0
    else:
        light, overexposure = _mended(camera, patch.counts, center, size)
    values, seen = place_and_widths(light, center, size)
    noise = noise_of_moments(light, seen, camera.variance(light.clip(0)))
    # The background's level is known only from the borders, and its error changes a dim spot's size.
    level = border_noise(patch.counts) / np.sqrt(_BORDER_SHARE * light.size)
    noise = np.hypot(noise, moments_near(light + level, seen[POSITION], seen[SIZE]) - seen)[PLACE_AND_WIDTHS]
    noise *= max(seen[SIZE] / values[SIZE], 1)  # taking the pixel's width out magnifies an error
    clipped = values[SIZE] * _CLIPPED_ERRORS * np.log(min(overexposure, 1e3))
    noise = np.sqrt(noise**2 + clipped**2 + noise_from_edge(light.shape, seen) ** 2)
    return SharpSpot(values, noise, light, overexposure)


def rough_spot(counts: Array) -> tuple[Array, float]:
    """The center (x, y) of the spot in a patch, and its greater σ, in pixels."""
    spots = find_sources(counts, cell=1)
    return (spots[0].center, spots[0].width.max()) if spots else ((np.array(counts.shape[::-1]) - 1) / 2, 0.6)


def place_and_widths(light: Array, center: Array, size: float) -> tuple[Array, Array]:
    """The values (5,) of the Gaussian whose pixels have the moments of `light`, and those moments (NAMES,).

    The search starts from a round spot at `center` (x, y), whose σ is `size` pixels.
    """
    seen = moments_near(light, center, max(size, 0.6))
    values = seen[PLACE_AND_WIDTHS].copy()
    # A pixel adds 1/12 to a variance (Sheppard). Under a pixel of σ the spot's place in it matters too.
    variances, directions = np.linalg.eigh(width_matrix(seen) @ width_matrix(seen))
    sizes = np.sqrt((variances - 1 / 12).clip(_LEAST_SIZE**2))
    (wide, oblique), (_, tall) = directions * sizes @ directions.T
    values[WIDTHS] = (wide + tall) / 2, (wide - tall) / 2, oblique
    for _ in range(3 if 1.5 * _LEAST_SIZE < sizes.min() < 1 else 0):
        modelled = moments_near(pixel_gaussian(values, light.shape), seen[POSITION], seen[SIZE])
        values += (seen - modelled)[PLACE_AND_WIDTHS].clip(-_LEAST_SIZE / 4, _LEAST_SIZE / 4)
    return values, seen


@lru_cache
def _quadrature(count: int) -> tuple[Array, Array]:
    """Places in a pixel from its center, and their weights."""
    nodes, weights = np.polynomial.legendre.leggauss(count)
    return nodes / 2, weights / 2


def _mended(camera: Camera, counts: Array, center: Array, size: float) -> tuple[Array, float]:
    """The light above the background with hot and clipped pixels filled in, and its overexposure."""
    cooled, noise = remove_hot_pixels(counts, is_tiny=True), border_noise(counts)
    is_hot = cooled != counts.astype(np.float32)
    # A mistake costs little, since the fit then fills in about the same light.
    is_clipped = (cooled == cooled.max()) & is_at_ceiling(counts, cooled, is_tiny=True)
    light = above_background(cooled).astype(float)
    model = _fitted(light, ~(is_hot | is_clipped), center, size)
    # Once the spot is taken away, fainter hot pixels show, and so do those on its slope.
    excess = light - model - remove_hot_pixels(light - model)
    of_peak, of_own = _BLEMISH
    allowed = of_peak * min(model.max(), light.max()) * (model > noise) + of_own * model
    allowed += _CLEAR * np.sqrt(noise**2 + model / camera.electrons_per_count)
    is_warm = (excess > allowed) & ~is_clipped
    if (is_warm & (model > noise)).any():
        model = _fitted(light, ~(is_hot | is_clipped | is_warm), center, size)
    overexposure = model[is_clipped].max() / light[is_clipped].max() if is_clipped.any() else 1.0
    return np.where(is_clipped | is_warm | is_hot, model, light), max(overexposure, 1.0)


def _fitted(light: Array, is_good: Array, center: Array, size: float) -> Array:
    """The Gaussian [row, column] that best fits the good pixels. A few wild ones hardly move it."""
    side = 2 * round(3.5 * size) + 7
    near, used = crop(light, center, side), crop(is_good, center, side).counts
    peak = max(ndimage.uniform_filter(near.counts, 2).max(), 1e-30)
    target = near.counts[used] / peak

    def image(fit: Array, shape: tuple[int, ...]) -> Array:
        size = np.exp(fit[SIZE])
        return np.exp(fit[5]) * pixel_gaussian(np.r_[fit[:2], size, size * fit[3:5]], shape)

    def residuals(fit: Array) -> Array:
        return image(fit, used.shape)[used] - target

    start = np.r_[center - near.origin, np.log(size), 0, 0, np.log(2 * np.pi * size**2)]
    # The bounds keep the widths positive and the numbers finite.
    lowest = [-side, -side, np.log(_LEAST_SIZE), -0.7, -0.7, -10]
    highest = [2 * side, 2 * side, np.log(side), 0.7, 0.7, 20]
    fit = optimize.least_squares(
        residuals,
        start,
        bounds=(lowest, highest),
        loss="soft_l1",
        f_scale=_BLEMISH[0],
        ftol=1e-3,
        max_nfev=30,
    ).x
    fit[POSITION] += near.origin
    return peak * image(fit, light.shape)
