"""A sample that holds only sources that were on at least K times.

Each source's marginal likelihood is divided by S, its probability of being in the sample: the
truncated likelihood of, for example, Mandel, Farr & Gair (2019, MNRAS 486, 1086). The class's
parameters are then those of the parent population, and a member's posterior is the usual one.
"""

from typing import Any

import numpy as np

from astroduty.common.arguments import Array

MOST_SELECTED = 50  # The cost of S grows as K.

_SHIFT = 8  # Stirling's series is used from b + _SHIFT on.
_LEAST_REMAINDER = 1e-4  # Below this share of P(m >= 1), a difference has lost too many digits.
_PLAIN_TRIES = 6  # This sets the speed alone.


def log_selected(a: Any, b: Any, n_obs: Any, least: int, math: Any = np) -> Any:
    """log P(m >= K) for a beta-binomial count m, with `math` as NumPy or PyTensor.

    Notes
    -----
    With K = `least`, N = `n_obs` and P(j) the probability of j on::

        S = 1 - P(0) - ... - P(K - 1)
        P(j + 1) / P(j) = (N - j) (a + j) / ((j + 1) (b + N - j - 1))

    Where that difference is tiny the terms fall quickly, and P(K) + P(K + 1) + ... is summed.
    """
    log_never = _log_never_on(a, b, n_obs, math)
    ever = math.maximum(-math.expm1(log_never), 1e-300)
    if least == 1:
        return math.log(ever)
    j = np.arange(3.0 * least + 10)
    left = math.maximum(n_obs[..., None] - j, 1e-30)
    ratios = left / (j + 1) * (a[..., None] + j) / (b[..., None] + math.maximum(left - 1, 0))
    log_terms = log_never[..., None] + math.cumsum(math.log(ratios + 1e-300), axis=-1)  # From P(1).
    remainder = ever - math.exp(log_terms[..., : least - 1]).sum(axis=-1)
    first = log_terms[..., least - 1]
    tail = math.exp(math.minimum(log_terms[..., least - 1 :] - first[..., None], 300)).sum(axis=-1)
    is_precise = remainder > _LEAST_REMAINDER * ever
    return math.where(is_precise, math.log(math.maximum(remainder, 1e-300)), first + math.log(tail))


def _log_never_on(a: Any, b: Any, n: Any, math: Any) -> Any:
    """log P(0) = log B(a, b + N) - log B(a, b), to nine digits however near 0 it is.

    It is minus the second difference of log Gamma at b, in steps of a and N. That is written out
    for Stirling's series, so that no large terms cancel.
    """

    def step(x: Any, a: Any, n: Any) -> Any:
        return math.log1p(a / (x + a + n) * (n / x))

    def series(y: Any) -> Any:
        square = (1 / y) ** 2
        return square / y * (square / 1260 - 1 / 360)

    x = b + _SHIFT
    leading = a * math.log1p(n / (x + a)) + n * math.log1p(a / (x + n)) - (x - 0.5) * step(x, a, n)
    twelfths = a / (x + a) * (n / (x + n)) * (1 / x + 1 / (x + a + n)) / 12
    rest = (series(x + n + a) - series(x + n)) - (series(x + a) - series(x))
    steps = step(b[..., None] + np.arange(float(_SHIFT)), a[..., None], n[..., None]).sum(axis=-1)
    return -(leading + twelfths + rest + steps)


def draw_selected(a: Array, b: Array, n_obs: Array, least: int, rng: np.random.Generator) -> Array:
    """Duty cycles from Beta(a, b), given that each source's count is at least K.

    Notes
    -----
    Where a few plain tries fail, the visit t of the K-th on state is drawn. Its distribution
    function is S(t) / S(N). Then DC ~ Beta(a + K, b + t - K).
    """
    shape = np.broadcast_shapes(a.shape, b.shape, n_obs.shape)
    a, b, n_obs = (np.broadcast_to(values, shape).ravel() for values in (a, b, n_obs))
    dc, left = np.empty(a.size), np.arange(a.size)
    for _ in range(_PLAIN_TRIES):
        dc[left] = rng.beta(a[left], b[left])
        left = left[rng.binomial(n_obs[left], dc[left]) < least]
    a, b, low, high = a[left], b[left], np.full(len(left), least - 1), n_obs[left]
    target = np.log1p(-rng.random(len(left))) + log_selected(a, b, high, least)
    while np.any(high - low > 1):
        middle = (low + high + 1) // 2
        is_reached = (middle == high) | (log_selected(a, b, middle, least) >= target)
        low, high = np.where(is_reached, low, middle), np.where(is_reached, middle, high)
    dc[left] = rng.beta(a + least, b + (high - least))
    return dc.reshape(shape)


def how_often(least: int) -> str:
    return {1: "once", 2: "twice"}.get(least, f"{least} times")
