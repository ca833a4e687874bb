"""Forbes's Q-type aspheres as the even power series that a `Surface` holds."""

import math
from collections.abc import Sequence

import numpy as np
from numpy.polynomial import Chebyshev, Polynomial
from scipy.special import eval_jacobi

from alignlib.arrays import Array

MAX_ERROR_MM = 1e-6


def q_series(
    is_bfs: bool, weights: Sequence[float], radius: float, curvature: float, conic: float, reach: float
) -> list[float] | None:
    """The departure from the conic, as the factors of u², u⁴, ..., where u is the height over `radius`.

    It holds out to the height `reach`. Lengths are in mm. None if no series comes within MAX_ERROR_MM.
    """

    def over_u2(x: Array) -> Array:
        if not is_bfs:
            return x * sum((a * eval_jacobi(m, 0, 4, 2 * x - 1) for m, a in enumerate(weights)), 0 * x)
        bend = (curvature * radius) ** 2 * x
        secant = np.sqrt((1 - conic * bend) / (1 - (1 + conic) * bend))  # the departure is along the normal
        return np.asarray((1 - x) * secant * (weights @ _q_bfs(len(weights), x)))

    end = (reach / radius) ** 2
    x = np.linspace(0, end, 200)
    for degree in range(len(weights), len(weights) + 16):
        with np.errstate(invalid="ignore", divide="ignore"):
            series = Chebyshev.interpolate(over_u2, degree, [0, end]).convert(kind=Polynomial)
            if np.abs(series(x) - over_u2(x)).max() < MAX_ERROR_MM:
                return series.coef.astype(float).tolist()
    return None


def _q_bfs(count: int, x: Array) -> Array:
    """(count, len(x)), by the recurrence of Forbes, Optics Express 18, 19700 (2010), appendix A."""
    p, q = [2 + 0 * x, 6 - 8 * x], [1 + 0 * x, (13 - 16 * x) / math.sqrt(19)]
    f, g = [2.0, math.sqrt(19) / 2], -0.5
    for m in range(2, count):
        h = -m * (m - 1) / (2 * f[m - 2])
        g = -(1 + g * h) / f[m - 1]
        f.append(math.sqrt(m * (m + 1) + 3 - g * g - h * h))
        p.append((2 - 4 * x) * p[-1] - p[-2])
        q.append((p[m] - g * q[-1] - h * q[-2]) / f[m])
    return np.reshape(q[:count], (count, len(x)))
