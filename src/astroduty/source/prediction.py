"""States that were not observed: the next K, and those between the observations."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from itertools import chain
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from astroduty.common.arguments import (
    LEVELS,
    Array,
    as_levels,
    interval_columns,
    interval_tails,
    probability,
)
from astroduty.common.findings import report
from astroduty.common.gamma import log_rising
from astroduty.common.numerics import batches, in_threads
from astroduty.common.text import html_table
from astroduty.likelihoods.interface import Observed
from astroduty.source.beta import beta_binomial_pmf
from astroduty.source.conjugate import PosteriorMixtures, plain
from astroduty.source.mixture import BetaMixture

MOST_FUTURE_OBSERVATIONS = 1_000_000

# A simulation makes this many draws per source, or fewer if it would pass this many steps in all.
_MOST_DRAWS, _FORECAST_STEPS, _SPAN_STEPS = 4000, 3e8, 1e7
_FEWEST_FORECASTS, _FEWEST_SPANS = 200, 64
_SCORES = np.linspace(-4, 4, 81)  # The normal scores at which a span's quantiles are kept.


class Prediction:
    """The fraction of the next `n_future` observations that will be on.

    Made by :meth:`Posterior.predict`. Values are floats for one source and arrays for many.

    Attributes
    ----------
    n_future : int
        The number of observations predicted.
    intrinsic : bool
        Whether it is of the true states, and not of what noisy measurements will show.
    """

    def __init__(self, mixtures: PosteriorMixtures, observed: Observed, n_future: int) -> None:
        self.n_future, self.intrinsic = n_future, bool(observed.is_intrinsic.any())
        self._mixtures, self._names, self._what = mixtures, observed.counts.names, observed.noun
        self._prepare(observed)

    def _prepare(self, observed: Observed) -> None:
        report(*observed.doubts_of_binomial("forecast-without-times"))

    def _each(self, summary: Callable[[BetaMixture], Array], cost: int = 1) -> Array:
        return self._mixtures.each(summary, cost=cost)

    @property
    def mean(self) -> Any:
        """The expected fraction."""
        return plain(self._each(BetaMixture.mean))

    @property
    def std(self) -> Any:
        """The standard deviation of the fraction."""

        def variance(future: BetaMixture) -> Array:
            mean, between = future.mean(), future.var()
            return between + (mean * (1 - mean) - between) / self.n_future

        return plain(np.sqrt(self._each(variance)))

    @property
    def p_any(self) -> Any:
        """The chance of catching the source on at least once."""

        def chance(posterior: BetaMixture) -> Array:
            a, b, trials = posterior.a, posterior.b, float(self.n_future)
            return posterior.average(-np.expm1(log_rising(b, trials) - log_rising(a + b, trials)))

        return plain(np.clip(self._each(chance), 0, 1))

    def pmf(self) -> Array:
        """The probabilities of 0, 1, ..., `n_future` on states, along the last axis."""
        return self._each(lambda future: count_pmf(future, self.n_future), self.n_future)

    def interval(self, level: float = LEVELS[0]) -> tuple[Any, Any]:
        """Equal-tailed bounds. The fraction is discrete, so they hold at least `level`."""
        bounds = self._bounds([probability(level, "The level")])
        return plain(bounds[..., 0]), plain(bounds[..., 1])

    def _bounds(self, levels: Iterable[float]) -> Array:
        targets = np.array(interval_tails(levels))

        def quantiles(future: BetaMixture) -> Array:
            cdf = np.cumsum(count_pmf(future, self.n_future), axis=1)[:, :-1]
            return np.sum(cdf[:, :, None] < targets - 1e-12, axis=1) / self.n_future

        return self._each(quantiles, self.n_future)

    def summary(self, levels: float | Iterable[float] = LEVELS) -> pd.DataFrame:
        """A row per source: mean, std, the intervals and p_any."""
        chosen = as_levels(levels)
        bounds = self._bounds(chosen).reshape(len(self._names), -1)
        columns = {"source": self._names, "mean": np.ravel(self.mean), "std": np.ravel(self.std)}
        columns |= dict(zip(interval_columns(chosen), bounds.T, strict=True))
        return pd.DataFrame(columns | {"p_any": np.ravel(self.p_any)})

    def __repr__(self) -> str:
        what = f"{self.mean:.1%} on" if not self._mixtures.shape else f"{len(self._names)} sources"
        return f"<Prediction of the next {self.n_future} {self._what}: {what}>"

    def _repr_html_(self) -> str:
        return html_table(f"Fraction on in the next {self.n_future} {self._what}", self.summary())


class SimulatedPrediction(Prediction):
    """Draws of the states that follow each light curve, at its own gaps or a given cadence."""

    def _prepare(self, observed: Observed) -> None:
        def n_on(row: int, dc: Array, rng: np.random.Generator) -> Array:
            if (future := observed.future(row)) is None:
                return rng.binomial(self.n_future, dc)
            parts = future.states(dc, self.n_future, rng)
            return np.sum([part.sum(axis=0) for part in parts], axis=0)

        affordable = _FORECAST_STEPS / (self.n_future * len(self._names))
        size = int(np.clip(affordable, _FEWEST_FORECASTS, _MOST_DRAWS))
        draws = _simulate(self._mixtures, size, n_on)
        self._n_on = np.reshape(draws, (*self._mixtures.shape, size))

    @property
    def mean(self) -> Any:
        return plain(self._n_on.mean(axis=-1) / self.n_future)

    @property
    def std(self) -> Any:
        return plain(self._n_on.std(axis=-1) / self.n_future)

    @property
    def p_any(self) -> Any:
        return plain(np.mean(self._n_on > 0, axis=-1))

    def pmf(self) -> Array:
        drawn = np.apply_along_axis(np.bincount, -1, self._n_on, minlength=self.n_future + 1)
        # A count that no draw hit is not impossible, so a tenth of a draw is spread over them all.
        return (drawn + 0.1 / (self.n_future + 1)) / (self._n_on.shape[-1] + 0.1)

    def _bounds(self, levels: Iterable[float]) -> Array:
        ends = np.quantile(self._n_on, interval_tails(levels), axis=-1, method="inverted_cdf")
        return np.moveaxis(ends, 0, -1) / self.n_future


@dataclass(frozen=True, eq=False)
class SpanDC:
    """The share of the time from each source's first observation to its last that it was on.

    A row of `table` holds the mean, the standard deviation, and the quantiles at `_SCORES`.
    """

    table: Array

    @classmethod
    def simulate(cls, mixtures: PosteriorMixtures, observed: Observed) -> "SpanDC":
        steps = sum(max(len(model.curve.on), 250) for model in observed.timing.models)
        size = int(np.clip(_SPAN_STEPS / steps, _FEWEST_SPANS, _MOST_DRAWS // 4))
        scores = special.ndtri((np.arange(size) + 0.625) / (size + 0.25))
        # Past the extreme draws, the quantiles go on in a straight line from the median.
        beyond = np.maximum(np.abs(_SCORES) / scores[-1], 1)

        def summary(row: int, dc: Array, rng: np.random.Generator) -> Array:
            draws = np.sort(observed.span_draws(row, dc, rng))
            middle, inside = np.median(draws), np.interp(_SCORES, scores, draws)
            quantiles = np.clip(inside + (beyond - 1) * (inside - middle), 0, 1)
            # Equal draws have no spread, whatever the rounding error of their mean.
            return np.concatenate([[draws.mean(), draws.std().round(12)], quantiles])

        return cls(np.array(_simulate(mixtures, size, summary)))

    def mean(self) -> Array:
        return self.table[:, 0]

    def var(self) -> Array:
        return self.table[:, 1] ** 2

    def quantile(self, p: float) -> Array:
        if p <= 0 or p >= 1:
            return 0 * self.mean() + (p >= 1)
        return np.array([np.interp(special.ndtri(p), _SCORES, row[2:]) for row in self.table])

    def shortest_interval(self, level: float) -> tuple[Array, Array]:
        starts = np.linspace(1e-9, 1 - level - 1e-9, 21)
        ends = np.array([[self.quantile(p), self.quantile(p + level)] for p in starts])
        low, high = ends[
            np.argmin(ends[:, 1] - ends[:, 0], axis=0), :, np.arange(len(self.table))
        ].T
        return low, high


def _simulate(
    mixtures: PosteriorMixtures,
    size: int,
    work: Callable[[int, Array, np.random.Generator], Array],
) -> list[Array]:
    """`work` on each source's position and draws of its DC. The seed is fixed."""

    rows = np.arange(mixtures.size)
    parts = batches(len(rows), size + mixtures.cells_per_source)
    drawn = chain.from_iterable(in_threads(lambda part: mixtures.draws(size, rows[part]), parts))
    return in_threads(lambda own: work(own[0], *own[1]), [*enumerate(drawn)], "Simulating states")


def count_pmf(mixture: BetaMixture, trials: int, last: int | None = None) -> Array:
    """The beta-binomial mixture, shape (rows, counts)."""
    total = np.zeros((len(mixture.a), 1 + (trials if last is None else last)))
    for part in batches(mixture.n_components, total.size):
        pmf = beta_binomial_pmf(mixture.a[:, part], mixture.b[:, part], trials, last)
        total += np.sum(mixture.weight[:, part, None] * pmf, axis=1)
    return total
