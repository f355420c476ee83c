"""The Beta distribution, accurate for parameters from 1e-300 to 1e300."""

import numpy as np
from scipy import special

from astroduty.common.arguments import Array

_STIRLING_FROM = 1e3
# SciPy's incomplete Beta function gets slow, then wrong, where these limits are exact enough.
_NORMAL_FROM = 1e8  # Both parameters this large: the logit is normal.
_GAMMA_FROM = 1e13  # One parameter this large: a scaled Gamma.


def log_rising(x: Array, count: Array | float) -> Array:
    """log Gamma(x + count) - log Gamma(x). The plain difference cancels when x is large."""
    plain = special.gammaln(x + count) - special.gammaln(x)
    if np.all(x < _STIRLING_FROM):
        return plain
    large = np.maximum(x, _STIRLING_FROM)
    total = large + count
    stirling = (large - 0.5) * np.log1p(count / large) + count * (np.log(total) - 1)
    return np.where(x < _STIRLING_FROM, plain, stirling - count / large / total / 12)


def log_evidence(a: Array, b: Array, on: Array | float, off: Array | float) -> Array:
    """The log probability, under Beta(a, b), of one given sequence of on and off states."""
    return log_rising(a, on) + log_rising(b, off) - log_rising(a + b, on + off)


def log_choose(on: Array, off: Array) -> Array:
    return -np.log1p(on + off) - special.betaln(on + 1, off + 1)


def log_beta(a: Array, b: Array) -> Array:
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
            width = np.sqrt(1 / a + 1 / b)
            score = (special.logit(inside) - np.log(a / b)) / width
            limit = np.exp(-(score**2) / 2) / (np.sqrt(2 * np.pi) * width * inside * (1 - inside))
            density = np.where(normal, np.nan_to_num(limit), density)
    return np.where((x < 0) | (x > 1), 0.0, density)


def beta_cdf(a: Array, b: Array, x: Array) -> Array:
    x = np.clip(x, 0, 1)
    normal, gamma = _limits(a, b)
    if not (normal.any() or gamma.any()):
        return special.betainc(a, b, x)
    plain = special.betainc(np.where(normal | gamma, 1, a), np.where(normal | gamma, 1, b), x)
    small, rate = _gamma_form(a, b, gamma)
    with np.errstate(divide="ignore", over="ignore"):
        as_normal = special.ndtr((special.logit(x) - np.log(a / b)) / np.sqrt(1 / a + 1 / b))
        near_zero = special.gammainc(small, -rate * np.log1p(-x))
        near_one = special.gammaincc(small, -rate * np.log(x))
    return np.select([normal, gamma & (a < b), gamma], [as_normal, near_zero, near_one], plain)


def beta_quantile(a: Array, b: Array, p: Array) -> Array:
    normal, gamma = _limits(a, b)
    if not (normal.any() or gamma.any()):
        return special.betaincinv(a, b, p)
    plain = special.betaincinv(np.where(normal | gamma, 1, a), np.where(normal | gamma, 1, b), p)
    small, rate = _gamma_form(a, b, gamma)
    as_normal = special.expit(np.log(a / b) + special.ndtri(p) * np.sqrt(1 / a + 1 / b))
    near_zero = -np.expm1(-special.gammaincinv(small, p) / rate)
    near_one = np.exp(-special.gammainccinv(small, p) / rate)
    return np.select([normal, gamma & (a < b), gamma], [as_normal, near_zero, near_one], plain)


def beta_binomial_pmf(a: Array, b: Array, trials: int, last: int | None = None) -> Array:
    """P(0), ..., P(last) successes along a new last axis, from the ratios of neighbours."""
    k = np.arange(trials if last is None else last, dtype=float)
    a, b = a[..., None], b[..., None]
    steps = np.log((trials - k) / (k + 1) * (a + k)) - np.log(b + (trials - 1 - k))
    none = log_rising(b, trials) - log_rising(a + b, trials)
    return np.exp(np.cumsum(np.concatenate([none, steps], axis=-1), axis=-1))


def _limits(a: Array, b: Array) -> tuple[Array, Array]:
    normal = np.minimum(a, b) > _NORMAL_FROM
    return normal, ~normal & (np.maximum(a, b) > _GAMMA_FROM)


def _gamma_form(a: Array, b: Array, used: Array) -> tuple[Array, Array]:
    small = np.where(used, np.minimum(a, b), 1)
    return small, np.where(used, np.maximum(a, b) + (small - 1) / 2, 1)
