"""The Beta distribution, accurate for parameters from 1e-300 to 1e300."""

import numpy as np
from scipy import special

from astroduty.common.arguments import Array
from astroduty.common.gamma import log_rising
from astroduty.common.quantiles import find_quantile

# SciPy's incomplete Beta function gets slow, then wrong, where these limits are exact enough.
_NORMAL_FROM = 1e8  # Both parameters this large: the logit is nearly normal.
# One parameter this large only sets the scale, as in a Gamma. SciPy's own incomplete Gamma
# function is no help: beyond 4.5 sigma it is off by a third for a shape near 1e8.
_SCALED_FROM = 1e13


def log_choose(on: Array, off: Array) -> Array:
    return -np.log1p(on + off) - log_beta(on + 1, off + 1)


def log_beta(a: Array, b: Array) -> Array:
    """SciPy's `betaln` loses digits when one parameter is much the larger."""
    small = np.minimum(a, b)
    return special.gammaln(small) - log_rising(np.maximum(a, b), small)


def beta_pdf(a: Array, b: Array, x: Array, log_norm: Array | None = None) -> Array:
    """`log_norm` is ``log_beta(a, b)``, for callers that have it already."""
    inside = np.clip(x, 0, 1)
    with np.errstate(all="ignore"):
        rise = np.where(a == 1, 0, (a - 1) * np.log(inside))
        fall = np.where(b == 1, 0, (b - 1) * np.log1p(-inside))
        density = np.exp(rise + fall - (log_beta(a, b) if log_norm is None else log_norm))
        normal = np.minimum(a, b) > _NORMAL_FROM
        if normal.any():
            score, width = _normal_score(a, b, inside), np.sqrt(1 / a + 1 / b)
            limit = np.exp(-(score**2) / 2) / (np.sqrt(2 * np.pi) * width * inside * (1 - inside))
            density = np.where(normal, np.nan_to_num(limit), density)
    return np.where((x < 0) | (x > 1), 0.0, density)


def beta_cdf(a: Array, b: Array, x: Array) -> Array:
    x = np.clip(x, 0, 1)
    normal, scaled = _limits(a, b)
    if not (normal.any() or scaled.any()):
        return special.betainc(a, b, x)
    a, b, x, normal, scaled = np.broadcast_arrays(a, b, x, normal, scaled)
    plain, low, high = ~(normal | scaled), scaled & (a < b), scaled & (a > b)
    result = np.empty(x.shape)
    result[plain] = special.betainc(a[plain], b[plain], x[plain])
    with np.errstate(divide="ignore", over="ignore"):
        result[normal] = special.ndtr(_normal_score(a[normal], b[normal], x[normal]))
        moved = -np.expm1(np.log1p(-x[low]) * _stretch(a[low], b[low]))
        result[low] = special.betainc(a[low], _SCALED_FROM, moved)
        moved = -np.expm1(np.log(x[high]) * _stretch(b[high], a[high]))
        result[high] = special.betaincc(b[high], _SCALED_FROM, moved)
    return result


def beta_quantile(a: Array, b: Array, p: Array) -> Array:
    """SciPy's inverse is only the guess: for some ordinary counts it is wrong by many sigma."""
    shape = np.broadcast_shapes(np.shape(a), np.shape(b), np.shape(p))
    a, b, p = (np.broadcast_to(values, shape).ravel() for values in (a, b, p))
    return find_quantile(
        lambda rows, x: beta_cdf(a[rows], b[rows], x),
        lambda rows, x: beta_pdf(a[rows], b[rows], x),
        p,
        guess_quantile(a, b, p),
    ).reshape(shape)


def guess_quantile(a: Array, b: Array, p: Array) -> Array:
    """Where a or b is vast, the inverse is slow, and the mean serves."""
    is_vast = np.logical_or(*_limits(a, b))
    inverse = special.betaincinv(np.where(is_vast, 1, a), np.where(is_vast, 1, b), p)
    return np.where(is_vast, a / (a + b), inverse)


def beta_binomial_pmf(a: Array, b: Array, trials: int, last: int | None = None) -> Array:
    """P(0), ..., P(last) successes along a new last axis, from the ratios of neighbours."""
    k = np.arange(trials if last is None else last, dtype=float)
    a, b = a[..., None], b[..., None]
    steps = np.log((trials - k) / (k + 1) * (a + k)) - np.log(b + (trials - 1 - k))
    none = log_rising(b, trials) - log_rising(a + b, trials)
    return np.exp(np.cumsum(np.concatenate([none, steps], axis=-1), axis=-1))


def _limits(a: Array, b: Array) -> tuple[Array, Array]:
    normal = np.minimum(a, b) > _NORMAL_FROM
    return normal, ~normal & (np.maximum(a, b) > _SCALED_FROM)


def _stretch(small: Array, large: Array) -> Array:
    """The factor on log(1 - x) that turns Beta(small, large) into Beta(small, _SCALED_FROM)."""
    return (large + (small - 1) / 2) / (_SCALED_FROM + (small - 1) / 2)


def _normal_score(a: Array, b: Array, x: Array) -> Array:
    """From the logit's mode, standard deviation and skewness, for large a and b."""
    centre, width = np.log(a / b), np.sqrt(1 / a + 1 / b)
    skew = (1 / b - 1 / a) / width
    score = np.clip((special.logit(x) - centre) / width, -50, 50)
    return score - skew * (score**2 + 2) / 6
