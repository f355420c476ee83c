r"""The likelihood of the long-run DC of a source that has an orbit.

.. math:: z(t) = \mu + \sum_h [a_h \cos 2\pi h \phi + b_h \sin 2\pi h \phi] + \text{noise}

The DC at the phase φ is Φ(μ + the sum), and the long-run DC p is its mean over the orbit. The
coefficients are constants in the filter's state, with normal priors whose variances fall as 1 / h².
With λ the level of p, and the mean taken over the coefficients' posterior at each μ,

.. math:: L(\lambda) = \int L(\mu)\, \langle \delta(\lambda - \lambda(\mu, a, b))\,
          \partial\lambda / \partial\mu \rangle\, d\mu.
"""

from typing import NamedTuple

import numpy as np
from scipy import special

from astroduty.common.arguments import Array
from astroduty.common.numerics import symmetric_roots
from astroduty.likelihoods.red_noise.curve import Curve, Filtered
from astroduty.likelihoods.red_noise.spectra import Spectra
from astroduty.likelihoods.terms import FARTHEST_LEVEL, level_grid

AMPLITUDES = (0.0, 0.3, 1.0, 3.0)  # Standard deviations of the periodic term, all as likely.

_RULED_OUT, _RULED_OUT_AT_FIRST = 12.0, 20.0  # Losses of log-likelihood.
_MOST_SPECTRA = 60  # For each amplitude. It only bounds the time.
_NODES = np.array([-6, -3.5, -2, -1, 0, 1, 2, 3.5, 6])  # Of μ, in its own standard deviations.
_SCORES = np.linspace(-6, 6, 49)
_PHASES, _DRAWS = 64, 32


class Folded(NamedTuple):
    kind: Array  # The position of each spectrum among those that were given.
    spectra: Spectra
    level: Array
    log_likelihood: Array  # (spectra, levels)
    mu: Array  # Its mean and its standard deviation: (spectra, levels, 2).


def fit_orbit(curve: Curve, spectra: Spectra, weight: Array) -> Folded:
    from scipy.interpolate import CubicSpline

    kind, spectra, centre, width = _likely(curve, spectra, weight)
    each = np.repeat(np.arange(len(spectra)), len(_NODES))
    nodes = centre[:, None] + width[:, None] * _NODES
    found = curve.filtered(spectra[each], nodes.ravel())
    at_nodes = np.reshape(
        [found.log_likelihood, *_levels(curve, found, nodes.ravel())], (4, *nodes.shape)
    )
    log_likelihood, mean, log_spread, log_slope = CubicSpline(_NODES, at_nodes, axis=2)(_SCORES)
    log_mass = log_likelihood + log_slope + np.log(width * (_SCORES[1] - _SCORES[0]))[:, None]

    best = np.unravel_index(np.argmax(log_likelihood - _SCORES**2 / 100), mean.shape)
    dc = np.clip(special.ndtr(mean[best[0], len(_SCORES) // 2]), 1e-5, 1 - 1e-5)
    level = level_grid(dc, len(curve.on))
    # The delta function becomes a normal, which must be no narrower than either grid.
    least = np.maximum(
        np.abs(np.gradient(mean, axis=1)), np.interp(mean, level, np.gradient(level))
    )
    spread = np.maximum(np.exp(log_spread), 0.6 * least)[:, None]
    terms = (
        log_mass[:, None] - ((level[:, None] - mean[:, None]) / spread) ** 2 / 2 - np.log(spread)
    )
    values, shares = special.logsumexp(terms, axis=2), special.softmax(terms, axis=2)
    if curve.is_steady:  # The likelihood cannot fall again on that side.
        side = slice(None, None, 1 if curve.on[0] else -1)
        values = np.maximum.accumulate(values[:, side], axis=1)[:, side]
    mu = (centre[:, None] + width[:, None] * _SCORES)[:, None]
    middle = np.sum(shares * mu, axis=2)
    scatter = np.sqrt(np.sum(shares * (mu - middle[..., None]) ** 2, axis=2))
    return Folded(kind, spectra, level, values, np.stack([middle, scatter], axis=2))


def _likely(curve: Curve, spectra: Spectra, weight: Array) -> tuple[Array, Spectra, Array, Array]:
    """The pairs of a spectrum and an amplitude that fit, with the mean and the error of μ in each.

    For this, μ joins the filter's state. One amplitude goes first, and rules most spectra out.
    """

    def run(kind: Array, amplitude: float) -> Array:
        own = spectra[kind].having(orbit=amplitude)
        found = curve.filtered(own, 0.0 * kind, doubt=np.full(len(kind), 2.4 * (1 + amplitude**2)))
        fit = found.log_likelihood + np.log(weight[kind])
        error = np.sqrt(np.maximum(found.covariance[:, 0, 0], 1e-8))
        return np.array([kind, 0 * fit + amplitude, fit, found.mean[:, 0], error])

    kind = np.flatnonzero(weight > 0)
    fit = run(kind, 1.0)[2]
    kind = kind[fit > fit.max() - _RULED_OUT_AT_FIRST]
    found = np.hstack([run(kind, amplitude) for amplitude in AMPLITUDES])
    order = np.argsort(-found[2], kind="stable")[: _MOST_SPECTRA * len(AMPLITUDES)]
    kept = np.sort(order[found[2, order] > found[2].max() - _RULED_OUT])
    positions, amplitude, _, centre, width = found[:, kept]
    rows = spectra.rows[kind := positions.astype(int)]
    return kind, Spectra(np.column_stack([rows[:, :5], amplitude])), centre, width


def _levels(curve: Curve, found: Filtered, mu: Array) -> tuple[Array, Array, Array]:
    """For each lane: the mean of λ, and the logs of its scatter and of its slope in μ."""
    waves = curve.waves(curve.epoch + curve.period * np.arange(_PHASES) / _PHASES)
    size = waves.shape[1]
    # Fixed points with the mean and the covariance of a standard normal.
    scores = np.linalg.qr(np.random.default_rng(0).standard_normal((_DRAWS // 2, size)))[0]
    scores = np.vstack([scores, -scores]) * np.sqrt(_DRAWS / 2)
    root = symmetric_roots(found.covariance[:, :size, :size])
    z = mu[:, None, None] + (found.mean[:, None, :size] + scores @ root) @ waves.T
    z = z.clip(-8, 8)
    on = special.ndtr(z).mean(axis=2)
    level = special.ndtri(on).clip(-2 * FARTHEST_LEVEL, 2 * FARTHEST_LEVEL)
    slope = np.exp((level[..., None] ** 2 - z**2) / 2).mean(axis=(1, 2))
    return level.mean(axis=1), np.log(level.std(axis=1) + 1e-6), np.log(slope)
