"""The measurement function h(x): a polynomial in the state, with its terms in the order of Table 4.

The paper's is a quadratic. The number of coefficients tells the degree, so only the fit is given one.
"""

from collections import Counter
from functools import cache
from itertools import combinations_with_replacement

import numpy as np

from alignlib.arrays import Array
from alignlib.errors import AlignError, require_whole

MAX_DEGREE = 3
_BLOCK = 8192  # states whose terms are held at once


def term_names(axis_count: int, degree: int = 2) -> list[str]:
    """x1 ..., then x1^2 ..., then x1*x2 ..., then any cubic terms, then the constant."""
    require_whole("degree", degree, 1, MAX_DEGREE)

    def name(factors: Array) -> str:
        powers = Counter(factors[factors < axis_count].tolist())
        return "*".join(f"x{axis + 1}^{power}".removesuffix("^1") for axis, power in powers.items())

    return [name(factors) or "constant" for factors in _factors(axis_count, degree)]


def degree_of(coefficients: Array, axis_count: int) -> int:
    """The degree of the polynomial that has these `coefficients` (terms, measurements)."""
    for degree in range(1, MAX_DEGREE + 1):
        if len(_factors(axis_count, degree)) == len(coefficients):
            return degree
    raise AlignError(f"no polynomial in {axis_count} axes has {len(coefficients)} coefficients")


def polynomial_terms(states: Array, degree: int = 2) -> Array:
    """The design matrix (n, terms) of `states` (n, axes)."""
    with_one = np.hstack([states, np.ones((len(states), 1))])
    first, *others = _factors(states.shape[1], degree).T
    terms = with_one.take(first, axis=1)
    for factor in others:
        terms *= with_one.take(factor, axis=1)
    return terms


def evaluate_polynomial(coefficients: Array, states: Array) -> Array:
    """h(x), (n, measurements), for `coefficients` (terms, measurements)."""
    degree = degree_of(coefficients, states.shape[1])
    return np.concatenate(
        [polynomial_terms(states[block], degree) @ coefficients for block in _blocks(len(states))]
    )


def polynomial_jacobian(coefficients: Array, states: Array) -> Array:
    """∂h/∂x, (n, measurements, axes), at `states` (n, axes)."""
    count = states.shape[1]
    degree = degree_of(coefficients, count)
    return (polynomial_terms(states, degree - 1) @ (_derivatives(count, degree) @ coefficients)).transpose(
        1, 2, 0
    )


def fit_polynomial(states: Array, measurements: Array, degree: int = 2) -> Array:
    """Least-squares coefficients (terms, measurements), by a QR factorization updated block by block."""
    count = len(term_names(states.shape[1], degree))
    if len(states) <= count:
        raise AlignError(
            f"{len(states)} states cannot fix the {count} terms of a polynomial of degree {degree}; "
            "give more states"
        )
    triangle: Array = np.empty((0, count + measurements.shape[1]))
    for block in _blocks(len(states)):
        rows = np.hstack([polynomial_terms(states[block], degree), measurements[block]])
        triangle = np.asarray(np.linalg.qr(np.vstack([triangle, rows]), mode="r"))
    return np.linalg.solve(triangle[:count, :count], triangle[:count, count:])


def _blocks(count: int) -> list[slice]:
    return [slice(start, start + _BLOCK) for start in range(0, max(count, 1), _BLOCK)]


@cache
def _factors(axis_count: int, degree: int) -> Array:
    """The axes (terms, degree) that each term multiplies. The index `axis_count` stands for a factor of 1."""
    terms = []
    for order in (*range(1, degree + 1), 0):
        products = combinations_with_replacement(range(axis_count), order)
        pure_powers_first = sorted(products, key=lambda axes: len(set(axes)))
        terms += [axes + (axis_count,) * (max(degree, 1) - order) for axes in pure_powers_first]
    return np.array(terms)


@cache
def _derivatives(axis_count: int, degree: int) -> Array:
    """Each term's slope along each axis, in the terms of one degree less: (axes, those terms, terms)."""

    def products(degree: int) -> list[list[int]]:
        return [[axis for axis in factors if axis < axis_count] for factors in _factors(axis_count, degree)]

    lower, terms = products(degree - 1), products(degree)
    slopes = np.zeros((axis_count, len(lower), len(terms)))
    for term, axes in enumerate(terms):
        for place, axis in enumerate(axes):  # the product rule
            slopes[axis, lower.index(axes[:place] + axes[place + 1 :]), term] += 1
    return slopes
