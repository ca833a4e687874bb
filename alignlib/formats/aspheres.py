"""Zemax's aspheres, Forbes's Q-types among them, as the even power series that a `Surface` holds."""

import math

import numpy as np
from numpy.polynomial import Chebyshev, Polynomial
from scipy.special import eval_jacobi

from alignlib.arrays import Array
from alignlib.formats.zemax_text import Block

_MAX_ERROR_MM = 1e-6
_MAX_TERMS = 30
_FIRST_PARM = {"EVENASPH": 1, "TOROIDAL": 2}  # the terms run from there to PARM 8
_FIRST_XDAT = {"XASPHERE": 1, "QED_TYPE": 2}  # the count of terms, the radius that scales them, the terms


def aspheric_terms(block: Block) -> tuple[float, ...]:
    """The factors of r², r⁴, ..., in mm."""
    terms, radius_mm = [], block.unit_mm
    if block.kind in _FIRST_PARM:
        terms = _terms(block, "PARM", range(_FIRST_PARM[block.kind], 9))
    elif block.kind in _FIRST_XDAT:
        first = _FIRST_XDAT[block.kind]
        count, radius_mm = round(block.number(f"XDAT {first}")), block.mm(f"XDAT {first + 1}")
        terms = _terms(block, "XDAT", range(first + 2, 1000)[: max(count, 0)])
        if f"XDAT {first}" not in block or len(terms) > _MAX_TERMS or (terms and not 1e-3 < radius_mm < 1e5):
            block.refuse(
                f"{block.kind} needs a count of up to {_MAX_TERMS} terms and a positive radius in XDAT"
            )
        if block.kind == "QED_TYPE" and terms:
            terms = _q_series(block, terms, radius_mm)
    return tuple(term / radius_mm ** (2 * order) for order, term in enumerate(terms, 1))


def _terms(block: Block, keyword: str, places: range) -> list[float]:
    return np.trim_zeros([block.mm(f"{keyword} {place}") for place in places], "b")


def _q_series(block: Block, weights: list[float], radius_mm: float) -> list[float]:
    """The departure from the conic in mm, as the factors of u², u⁴, ..., with u = height / radius.

    It holds out to that radius or, failing that, to the surface's own edge.
    """

    def over_u2(x: Array) -> Array:
        if block.number("XDAT 1"):  # Qcon
            return x * sum(a * eval_jacobi(m, 0, 4, 2 * x - 1) for m, a in enumerate(weights))
        conic, bend = block.number("CONI"), (block.number("CURV") / block.unit_mm * radius_mm) ** 2 * x
        secant = np.sqrt((1 - conic * bend) / (1 - (1 + conic) * bend))  # the departure is along the normal
        return (1 - x) * secant * (weights @ _q_bfs(len(weights), x))

    edge_mm = max(block.mm("DIAM"), block.mm("MEMA")) or radius_mm
    for end in 1, min(edge_mm / radius_mm, 1) ** 2:
        x = np.linspace(0, end, 200)
        for degree in range(len(weights), len(weights) + 16):
            with np.errstate(invalid="ignore", divide="ignore"):
                series = Chebyshev.interpolate(over_u2, degree, [0, end]).convert(kind=Polynomial)
                if abs(series(x) - over_u2(x)).max() < _MAX_ERROR_MM:
                    return series.coef.astype(float).tolist()
    block.refuse("this QED_TYPE surface is too steep at its edge to be written as a power series")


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
    return np.array(q[:count])
