"""The likelihood of one Beta(a, b), with every source's duty cycle integrated out.

Counts, where source i was on m_i times in N_i, give the beta-binomial (Gelman et al. 2013, Bayesian
Data Analysis, section 5.3). With R(x, c) = log Gamma(x + c) - log Gamma(x)::

    log L = sum_i R(a, m_i) + sum_i R(b, N_i - m_i) - sum_i R(a + b, N_i)

Any other likelihood is a sum of such terms, with the weights w_ij::

    log L = sum_i log sum_j w_ij exp[R(a, m_ij) + R(b, N_ij - m_ij) - R(a + b, N_ij)]

Each form is a function of the logit of the mean a / (a + b), and the log of a + b.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from numpy.polynomial import chebyshev
from scipy import special

from astroduty.common.arguments import Array
from astroduty.common.gamma import log_rising
from astroduty.common.numerics import map_batches
from astroduty.likelihoods.terms import Likelihood
from astroduty.population.inference.selection import log_selected
from astroduty.source.mixture import log_sum, log_terms

LogDensity = Callable[[Array, Array], Array]

# R is so smooth in log c that these reproduce each sum to rounding error, for every x.
_PANEL_WIDTH, _PANEL_NODES = 2.0, 17
_LOWEST_LOG = -600.0  # Floats end at about -700.


def class_likelihood(
    likelihood: Likelihood, least: int = 0, seen: Likelihood | None = None
) -> LogDensity:
    """For a sample of sources that were on at `least` so often, each is divided by its chance of
    that. The chance is `seen`, or else the binomial's."""
    whole = _of_counts(*likelihood.typical()) if likelihood.n_terms == 1 else _of_terms(likelihood)
    if not least:
        return whole
    kept = _of_terms(seen) if seen else _of_selection(likelihood.total, least)
    return lambda *point: whole(*point) - kept(*point)


def _of_counts(on: Array, off: Array) -> LogDensity:
    sums = [stand_ins(counts) for counts in (on, off, on + off)]

    def log_likelihood(logit_mean: Array, log_size: Array) -> Array:
        shapes = (*shape_parameters(logit_mean, log_size), np.exp(log_size))
        of_on, of_off, of_total = (
            log_rising(x[..., None], counts) @ weights
            for x, (counts, weights) in zip(shapes, sums, strict=True)
        )
        return of_on + of_off - of_total

    return log_likelihood


def _of_terms(likelihood: Likelihood) -> LogDensity:
    """Sources share their terms, so each term is worked out once, and one matrix sums them."""
    from scipy import sparse

    examples, inverse = likelihood.distinct
    repeats, likelihood = np.bincount(inverse).astype(float), likelihood.take(examples)
    (on, off, cell), shares = likelihood.cells, likelihood.shares
    counts = [pd.factorize(each) for each in (on, off, on + off)]
    log_scale = -special.betaln(on + 1, off + 1)[:, None]  # As `shares` are scaled.
    owner = np.indices(cell.shape)[0]
    sums: Any = sparse.csr_array((shares.ravel(), (owner.ravel(), cell.ravel())))
    if 20 * sums.nnz > np.prod(sums.shape):  # A dense product is about 20 times as quick.
        sums = sums.toarray()

    def total(a: Array, b: Array) -> Array:
        of_on, of_off, of_total = (
            log_rising(x, values[:, None])[position]
            for x, (position, values) in zip((a, b, a + b), counts, strict=True)
        )
        cells = of_on + of_off - of_total + log_scale
        found = np.log(sums @ np.exp(np.maximum(cells, _LOWEST_LOG)))
        # Far from the data the sum underflows, and the search for the peak needs its slope.
        source, point = np.nonzero(found < _LOWEST_LOG + 40)
        if len(source):
            terms = cells[cell[source], point[:, None]]
            found[source, point] = special.logsumexp(terms, axis=1, b=shares[source])
        return repeats @ found

    return _in_batches(total, len(on) + len(cell))


def _of_selection(n_obs: Array, least: int) -> LogDensity:
    sizes, weights = selection_sizes(n_obs, least)

    def total(a: Array, b: Array) -> Array:
        return log_selected(a[:, None], b[:, None], sizes, least) @ weights

    return _in_batches(total, len(sizes) * 4 * least)


def _in_batches(total: Callable[[Array, Array], Array], cells_per_point: int) -> LogDensity:
    def log_likelihood(logit_mean: Array, log_size: Array) -> Array:
        a, b = shape_parameters(logit_mean, log_size)
        found = map_batches(lambda at: total(a.flat[at], b.flat[at]), a.size, cells_per_point)
        return found.reshape(a.shape)

    return log_likelihood


def stand_ins(counts: Array) -> tuple[Array, Array]:
    """A few counts with weights, for which sum_j weights_j R(x, counts_j) = sum_i R(x, c_i)."""
    codes, values = pd.factorize(counts[counts > 0], sort=True)
    repeats = np.bincount(codes).astype(float)
    starts = np.flatnonzero(np.diff(np.log(values) // _PANEL_WIDTH, prepend=-np.inf))[1:]
    nodes, weights = np.hstack(
        list(map(_panel, np.split(values, starts), np.split(repeats, starts)))
    )
    return nodes, weights


def _panel(values: Array, repeats: Array) -> tuple[Array, Array]:
    """Share counts that lie close together among Chebyshev nodes in log c."""
    if len(values) <= _PANEL_NODES:
        return values, repeats
    low, high = np.log(values[[0, -1]]) + np.array([-1e-9, 1e-9])
    nodes = chebyshev.chebpts1(_PANEL_NODES)
    position = (2 * np.log(values) - low - high) / (high - low)
    moments = repeats @ chebyshev.chebvander(position, _PANEL_NODES - 1)
    weights = np.linalg.solve(chebyshev.chebvander(nodes, _PANEL_NODES - 1).T, moments)
    return np.exp((low + high + nodes * (high - low)) / 2), weights


def selection_sizes(n_obs: Array, least: int) -> tuple[Array, Array]:
    """`stand_ins` for a sum of log P(m >= K), which is smooth in log(N - K + 1)."""
    spare, weights = stand_ins(n_obs.round() - (least - 1))
    return spare + (least - 1), weights


def component_fits(a: Array, b: Array, likelihood: Likelihood) -> Array:
    """Each source's marginal likelihood under each of some Betas, relative to its best."""

    def work(rows: slice) -> Array:
        found = log_sum(log_terms(a[None], b[None], likelihood.take(rows)), axis=2)
        # The floor keeps a product with a tiny weight from becoming a slow, subnormal float.
        return np.exp(np.maximum(found - found.max(axis=1, keepdims=True), -200))

    return map_batches(work, len(likelihood), len(a) * likelihood.n_terms)


def pooled_logit(likelihood: Likelihood) -> float:
    """Of all the sources' counts together. Searches start here."""
    on, off = likelihood.typical()
    return float(np.log((on.sum() + 1) / (off.sum() + 1)))


def shape_parameters(logit_mean: Array, log_concentration: Array) -> tuple[Array, Array]:
    concentration = np.exp(log_concentration)
    return concentration * special.expit(logit_mean), concentration * special.expit(-logit_mean)


def class_parameters(logit_mean: Array, log_concentration: Array) -> dict[str, Array]:
    a, b = shape_parameters(logit_mean, log_concentration)
    return {
        "logit_mean": logit_mean,
        "log_concentration": log_concentration,
        "mean": special.expit(logit_mean),
        "concentration": np.exp(log_concentration),
        "a": a,
        "b": b,
    }
