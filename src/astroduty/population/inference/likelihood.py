"""The likelihood of (a, b), with every source's duty cycle integrated out.

    log L = sum_i R(a, m_i) + sum_i R(b, N_i - m_i) - sum_i R(a + b, N_i),

where R(x, c) = log Gamma(x + c) - log Gamma(x). Each sum needs only a short list of counts with
weights, however many sources there are.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from numpy.polynomial import chebyshev
from scipy import special

from astroduty.common.arguments import Array
from astroduty.source.beta import log_rising

# R is so smooth in log c that these reproduce each sum to rounding error, for every x.
_PANEL_WIDTH = 2.0
_PANEL_NODES = 17


@dataclass(frozen=True)
class WeightedCounts:
    """Stands in for many counts: sum_i R(x, c_i) = sum_j weights_j R(x, counts_j)."""

    counts: Array
    weights: Array

    @classmethod
    def of(cls, counts: Array) -> "WeightedCounts":
        codes, values = pd.factorize(counts[counts > 0], sort=True)
        repeats = np.bincount(codes).astype(float)
        starts = np.flatnonzero(np.diff(np.log(values) // _PANEL_WIDTH, prepend=-np.inf))[1:]
        panels = map(_condense, np.split(values, starts), np.split(repeats, starts))
        return cls(*(np.concatenate(column) for column in zip(*panels, strict=True)))

    def sum_log_rising(self, x: Array) -> Array:
        return np.sum(log_rising(x[..., None], self.counts) * self.weights, axis=-1)


def _condense(values: Array, repeats: Array) -> tuple[Array, Array]:
    """Share the counts of one panel among Chebyshev nodes in log c."""
    if len(values) <= _PANEL_NODES:
        return values, repeats
    low, high = np.log(values[[0, -1]])
    if high - low < 1e-9:
        return np.average(values, weights=repeats, keepdims=True), repeats.sum(keepdims=True)
    nodes = chebyshev.chebpts1(_PANEL_NODES)
    position = (2 * np.log(values) - low - high) / (high - low)
    moments = repeats @ chebyshev.chebvander(position, _PANEL_NODES - 1)
    weights = np.linalg.solve(chebyshev.chebvander(nodes, _PANEL_NODES - 1).T, moments)
    return np.exp((low + high + nodes * (high - low)) / 2), weights


@dataclass(frozen=True)
class Likelihood:
    on: WeightedCounts
    off: WeightedCounts
    total: WeightedCounts
    sum_on: float
    sum_off: float

    @classmethod
    def of(cls, on: Array, off: Array) -> "Likelihood":
        sums = (WeightedCounts.of(counts) for counts in (on, off, on + off))
        return cls(next(sums), next(sums), next(sums), float(on.sum()), float(off.sum()))

    def __call__(self, logit_mean: Array, log_concentration: Array) -> Array:
        a, b = shape_parameters(logit_mean, log_concentration)
        total = self.total.sum_log_rising(np.exp(log_concentration))
        return self.on.sum_log_rising(a) + self.off.sum_log_rising(b) - total

    @property
    def pooled_logit(self) -> float:
        return float(np.log((self.sum_on + 1) / (self.sum_off + 1)))

    @property
    def binomial_maximum(self) -> float:
        """The best log-likelihood if all sources share one duty cycle."""
        sums = np.array([self.sum_on, self.sum_off])
        return float(special.xlogy(sums, sums / sums.sum()).sum())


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
