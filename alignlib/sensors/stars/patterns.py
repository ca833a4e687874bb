"""How the moments of stars change over a sensor, as the weights of a few patterns.

A misaligned telescope has coma that is the same everywhere, and astigmatism and defocus that grow across the
field. Its design adds patterns that are symmetric about the axis.
"""

import numpy as np
import scipy.linalg

from alignlib.arrays import Array
from alignlib.sensing.moments import COMA, SIZE, STRETCH

# Each pattern, and the powers of x and y as which it mirrors.
PATTERNS = {
    "size": (0, 0),
    "size_along_x": (1, 0),
    "size_along_y": (0, 1),
    "size_outward": (0, 0),
    "stretch_0": (0, 0),
    "stretch_0_along_x": (1, 0),
    "stretch_0_along_y": (0, 1),
    "stretch_45": (1, 1),
    "stretch_45_along_x": (0, 1),
    "stretch_45_along_y": (1, 0),
    "stretch_outward": (0, 0),
    "coma_x": (1, 0),
    "coma_y": (0, 1),
    "coma_outward": (0, 0),
}
GROUPS = (slice(SIZE, SIZE + 1), STRETCH, COMA)  # the moments that are fitted together


def patterns_at(places: Array) -> list[Array]:
    """For each of the GROUPS, its moments at `places` (stars, 2) one after another, by its PATTERNS."""
    x, y = places.T
    plane, level = np.column_stack([np.ones_like(x), x, y]), np.ones((len(x), 1))
    return [
        np.column_stack([plane, x * x + y * y]),
        np.column_stack([scipy.linalg.block_diag(plane, plane), np.append(x * x - y * y, 2 * x * y)]),
        np.column_stack([scipy.linalg.block_diag(level, level), np.append(x, y)]),
    ]
