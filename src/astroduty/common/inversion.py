"""Holding quantiles to the distribution function, which is far more reliable than its inverse.

SciPy's `betaincinv` is wrong by many standard deviations for some ordinary counts.
"""

from collections.abc import Callable

import numpy as np

from astroduty.common.arguments import Array

Cdf = Callable[[Array, Array], Array]  # Of (rows, x).

_TOLERANCE = 1e-8  # As a share of the smaller tail.
_NEARLY_ZERO = 1e-300


def agrees(found: Array, p: Array) -> Array:
    """Whether a probability is `p`, up to the tolerance and the rounding of numbers near 1."""
    return np.abs(found - p) <= _TOLERANCE * np.minimum(p, 1 - p) + 1e-15 * p


def repaired(cdf: Cdf, p: Array, x: Array, top: float = 1.0) -> Array:
    """The quantiles `x`, from 0 to `top`, with any that `cdf` does not confirm solved afresh."""
    x = np.where(p <= 0, 0.0, np.where(p >= 1, top, x))
    rows = np.flatnonzero((p > 0) & (p < 1))
    rows = rows[~agrees(cdf(rows, x[rows]), p[rows])]
    if len(rows):
        # In a spike, neighbouring floats can differ by much probability.
        step = 2 * np.spacing(x[rows]) + _NEARLY_ZERO
        below, above = cdf(rows, x[rows] - step), cdf(rows, x[rows] + step)
        rows = rows[~((below <= p[rows]) & (p[rows] <= above))]
    if len(rows):
        x[rows] = _bisect(cdf, rows, p[rows], top)
    return x


def _bisect(cdf: Cdf, rows: Array, p: Array, top: float) -> Array:
    """The first float at which `cdf` reaches `p`. Floats are ordered as their bits are."""
    low, high = np.zeros(len(rows), np.int64), np.full(len(rows), top).view(np.int64)
    broken = np.zeros(len(rows), bool)
    while np.any(high - low > 1):
        middle = low + (high - low) // 2
        found = cdf(rows, middle.view(float))
        low, high = np.where(found < p, middle, low), np.where(found < p, high, middle)
        broken |= np.isnan(found)
    return np.where(broken, np.nan, high.view(float))
