"""A dot's place, spread and skew, as its cumulants of orders 1 to 3.

The cumulants of a blurred dot are those of the dot plus those of the blur. So they follow from a few rays,
and whatever else blurs every frame alike, such as diffraction or the pixels, only adds a constant.
"""

import numpy as np

from alignlib.arrays import Array
from alignlib.optics.chart import DotImages
from alignlib.sensing.pixels import pixel_noise

POWERS = np.array([(order - down, down) for order in (1, 2, 3) for down in range(order + 1)])  # of x and y
ORDERS = POWERS.sum(axis=1)
# With these factors, a turn of the dot keeps the sum of the squares of each order.
FACTORS = np.sqrt([1, 1, 1, 2, 1, 1, 3, 3, 1])
ROUND = np.array([0, 0, 1, 0, 1, 0, 0, 0, 0])  # what a round blur with a variance of 1 adds
# The least and the most outer radius of the ring that gives the ground, over that of the dot's window. From
# the wider, a curved ground is known about as well as a level one is from the narrower.
RING, _WIDE_RING = 1.35, 2.0


def cumulants(points: Array, shares: Array) -> Array:
    """(..., 9) of light in these `shares` (..., n), which sum to 1, at `points` (..., 2, n)."""
    center = points @ shares[..., None]
    offsets = points - center
    weighted = offsets * shares[..., None, :]
    second, third = (each @ offsets.mT for each in (weighted, weighted * offsets))
    higher = second[..., [0, 0, 1], [0, 1, 1]], third.reshape(*third.shape[:-2], 4)
    return np.concatenate([center[..., 0], *higher], axis=-1) * FACTORS


def cumulants_of_dots(images: DotImages, pixel_mm: float) -> Array:
    """(..., dots, 9) in pixels from the reference pixel. A wholly vignetted dot keeps all its rays."""
    shares = images.shares + 1e-12
    values = cumulants(images.landings / pixel_mm, shares / shares.sum(axis=-1, keepdims=True))
    of_disc = images.radii @ images.radii.mT / (2 * pixel_mm) ** 2
    values[..., ORDERS == 2] += of_disc[..., [0, 0, 1], [0, 1, 1]] * FACTORS[ORDERS == 2]
    return np.nan_to_num(values)


def window_side(radius: float) -> int:
    """Of the cut-out that `measure_dot` needs, in pixels."""
    return 2 * int(np.ceil(_WIDE_RING * radius)) + 3


def measure_dot(light: Array, center: Array, radius: float, electrons_per_count: float) -> Array:
    """The cumulants and their noise (2, 9) of the light within `radius` of about `center` (x, y), in pixels.

    They are NaN if an unclean ground could explain the light. It is a quadratic, as under vignetting.
    """
    points, counts = np.indices(light.shape, float)[::-1].reshape(2, -1), light.ravel().astype(float)
    x, y = (points - center[:, None]) / radius
    shapes, distances = (
        np.array([np.ones_like(x), x, y, x * x, x * y, y * y]),
        radius * np.sqrt(x * x + y * y),
    )
    is_ground = (distances > radius + 0.5) & (distances < _WIDE_RING * radius + 1)
    ring, is_near = shapes[:, is_ground], distances < radius + 2  # the center may yet move by a pixel or so
    inverse = np.linalg.pinv(ring @ ring.T, hermitian=True)
    counts -= inverse @ (ring @ counts[is_ground]) @ shapes
    misfit = counts[is_ground].var()
    ground_variance = min(misfit, pixel_noise(light) ** 2)
    # Twice the noise's variance is more than chance. The rest is dirt, print or the paper's edge.
    doubtful = np.sqrt(max(misfit - 2 * ground_variance, 0)) * is_near.sum()
    points, counts = points[:, is_near], counts[is_near]
    for _ in range(2):
        window = (radius + 0.5 - np.hypot(*(points - center[:, None]))).clip(0, 1)
        lit = window * counts
        # Noise may sum to so little that its centroid lies outside the window.
        if lit.sum() <= max(doubtful, np.hypot(*(points - center[:, None]) @ lit) / radius):
            return np.full((2, len(POWERS)), np.nan)
        values = cumulants(points, lit / lit.sum())
        center = values[:2]

    x, y = points - center[:, None]
    xx, xy, yy = values[2:5] / FACTORS[2:5]
    # What a count on each pixel adds to each cumulant. It moves the center, which adds to the skew.
    across, down = (np.array([np.ones_like(each), each, each**2, each**2 * each]) for each in (x, y))
    influence = across[POWERS[:, 0]] * down[POWERS[:, 1]] - (values / FACTORS * (ORDERS > 1))[:, None]
    influence[ORDERS == 3] -= [3 * xx * x, 2 * xy * x + xx * y, 2 * xy * y + yy * x, 3 * yy * y]
    influence *= FACTORS[:, None] * window / lit.sum()
    of_ground = influence @ shapes[:, is_near].T
    variance = influence**2 @ (ground_variance + lit.clip(0) / electrons_per_count)
    return np.array(
        [values, np.sqrt(variance + ground_variance * np.diag(of_ground @ inverse @ of_ground.T))]
    )
