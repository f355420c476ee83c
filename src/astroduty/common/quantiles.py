"""The quantiles of distributions on [0, 1]. A Beta, a mixture and a table all find theirs here."""

from collections.abc import Callable
from functools import partial
from itertools import count

import numpy as np
from scipy import special

from astroduty.common.arguments import Array

OfRows = Callable[[Array, Array], Array]  # f(rows, x), with one x for each of those rows.

_TOLERANCE = 1e-8  # On the probability, as a share of the smaller tail.
_NEARLY_ZERO = 1e-300  # A quantile below this is 0.
_MOST_NEWTON_STEPS = 30  # One or two are usual. Past these, 62 halvings end any search.


def find_quantile(cdf: OfRows, pdf: OfRows, p: Array, guess: Array) -> Array:
    """The x at which each row's `cdf` is `p`. The `guess` may be wrong: it only saves time.

    It takes Newton's steps inside a shrinking bracket, and halves the bracket where a step would
    leave it. A row is done when `cdf` confirms x, or, in a spike, when no float is left between
    the bracket's ends.
    """
    found = np.where(p <= 0, 0.0, 1.0)
    low: Array
    high: Array
    rows: Array = np.flatnonzero((p > 0) & (p < 1))
    p, low, high = p[rows], np.zeros(len(rows)), np.ones(len(rows))
    x = _within(guess[rows], low, high)
    for step in count():
        below = cdf(rows, x)
        low, high = np.where(below < p, x, low), np.where(below < p, high, x)
        is_confirmed = np.abs(below - p) <= _TOLERANCE * np.minimum(p, 1 - p) + 1e-15 * p
        is_closed = (high <= _NEARLY_ZERO) | (high.view(np.int64) - low.view(np.int64) <= 1)
        found[rows] = np.where(is_confirmed, x, high * (high > _NEARLY_ZERO))
        found[rows[np.isnan(below)]] = np.nan
        going = np.flatnonzero(~(is_confirmed | is_closed | np.isnan(below)))
        if not len(going):
            break
        rows, p, x, below, low, high = (each[going] for each in (rows, p, x, below, low, high))
        x = (
            _newton_step(partial(pdf, rows), x, below, p)
            if step < _MOST_NEWTON_STEPS
            else x * np.nan
        )
        x = _within(x, low, high)
    return found


def _newton_step(pdf: Callable[[Array], Array], x: Array, below: Array, p: Array) -> Array:
    """On the normal score of the probability against logit(x), which is nearly a straight line.

    The slope is taken half-way along the step. That costs a density, and spares a `cdf`.
    """

    def slope(at: Array, score: Array) -> Array:
        return pdf(at) * at * (1 - at) * np.sqrt(2 * np.pi) * np.exp(score**2 / 2)

    def moved(in_logit: Array) -> Array:
        return x / (x + (1 - x) * np.exp(-in_logit))

    with np.errstate(all="ignore"):
        score = special.ndtri(below)
        rise = special.ndtri(p) - score
        halfway = moved(rise / 2 / slope(x, score))
        return moved(rise / slope(halfway, score + rise / 2))


def _within(x: Array, low: Array, high: Array) -> Array:
    """`x`, or the bracket's middle if it lies outside; and never an end of the bracket.

    Floats are ordered as their bits are, so the middle has as many floats below it as above.
    """
    first, last = low.view(np.int64) + 1, high.view(np.int64) - 1
    x = np.maximum(x, _NEARLY_ZERO)
    bits = np.where((low <= x) & (x <= high), x.view(np.int64), first + (last - first) // 2)
    return np.clip(bits, first, last).view(float)
