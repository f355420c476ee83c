"""The conjugate update of many sources at once: their priors, their likelihoods and the posteriors.

A prior is a mixture of Betas, and a likelihood is a sum of terms ``p**on * (1 - p)**off``. Their
product is a mixture of Betas again, with one for each pair (`BetaMixture.given`). This module adds
no statistics to that. It only arranges the work, so that a million sources are quick:

- sources with the same prior and the same data are worked out once;
- mixtures are built a batch at a time, so memory does not grow as sources × components;
- the quantiles of many mixtures are read from tables of their densities (`tabulated.py`).
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Protocol

import numpy as np
from numpy.typing import ArrayLike

from astroduty.common.arguments import Array
from astroduty.common.numerics import distinct_rows, map_batches
from astroduty.likelihoods.terms import Likelihood
from astroduty.source.mixture import BetaMixture
from astroduty.source.tabulated import LEAST_TAIL, Grid, Tabulated

# Enough groups of draws to keep a posterior's tails, where all the draws would cost too much.
SOME_GROUPS = 16

Summary = Callable[..., Array]  # Gives a row for each of a batch of posteriors.

# These set the speed alone. They come from timing benchmarks/speed.py.
_FEWEST_TO_TABULATE = 32  # Distinct sources.
_FEWEST_COMPONENTS = 4
_QUANTILE_COST = 4  # The arrays that a search for quantiles holds, for each component.
_LEAST_CELLS = 16  # What even one Beta costs, so that threads share a few thousand.
_SAMPLED_PRIORS = 8  # Where each source has its own, the grid is made to suit so many.
_TABLE_BATCHES = 10  # A table holds this many usual batches, since its summaries have overheads.


class Priors(Protocol):
    """The priors of many sources. They are built only when needed, a batch at a time."""

    @property
    def columns(self) -> tuple[Array, ...]:
        """Arrays that are all equal for two sources only if their priors are."""

    @property
    def places(self) -> Array:
        """A rising number for each component, which says what may be merged.

        Components with the same whole part are one Beta of the class model, under different draws
        of its parameters. Neighbours among those are alike.
        """

    def take(self, rows: Array | slice) -> "Priors": ...

    def components(self) -> BetaMixture: ...


@dataclass(frozen=True, eq=False)
class GivenPrior:
    """One prior for every source; or, if the mixture has a row per source, each its own."""

    mixture: BetaMixture
    are_draws: bool = False  # Whether the components are one Beta under different draws.

    @cached_property
    def columns(self) -> tuple[Array, ...]:
        arrays = (self.mixture.a, self.mixture.b, self.mixture.weight)
        return tuple(np.hstack(arrays).T) if len(self.mixture.a) > 1 else ()

    @property
    def places(self) -> Array:
        count = self.mixture.n_components
        return np.arange(count) / (count if self.are_draws else 1)

    def take(self, rows: Array | slice) -> "GivenPrior":
        if len(self.mixture.a) == 1:
            return self
        return replace(self, mixture=self.mixture.rows(np.arange(len(self.mixture.a))[rows]))

    def components(self) -> BetaMixture:
        return self.mixture


FLAT = GivenPrior(BetaMixture.single(1, 1))


def log_marginals(priors: Priors, likelihood: Likelihood, heaviest: int | None = None) -> Array:
    """The log probability of each source's likelihood under its prior.

    The number of `heaviest` components, if given, yields a lower bound.
    """
    examples, inverse = (
        distinct_rows(*likelihood.columns, *priors.columns)
        if priors.columns
        else likelihood.distinct
    )

    def work(rows: slice) -> Array:
        parts = priors.take(examples[rows]).components()
        if heaviest:
            kept = np.argsort(-parts.log_weight[0])[:heaviest]
            parts = BetaMixture.from_logs(
                *(x[:, kept] for x in (parts.a, parts.b, parts.log_weight))
            )
        return parts.log_marginal(likelihood.take(examples[rows]))

    return map_batches(work, len(examples), len(priors.places) * likelihood.n_terms)[inverse]


@dataclass(frozen=True, eq=False)
class PosteriorMixtures:
    """The posteriors of an array of sources, held as their priors and their likelihoods.

    Attributes
    ----------
    shape
        Of that array. Everything else has the sources in one flat row.
    groups
        The draws of the class's parameters are merged into this many Betas. None keeps them all.
    settled
        A short cut for a class's members: the prior's Betas, with their final weights.
    """

    priors: Priors
    likelihood: Likelihood
    shape: tuple[int, ...]
    groups: int | None = None
    settled: Priors | None = None

    @classmethod
    def before_data(
        cls, prior: BetaMixture | Priors, shape: tuple[int, ...] = ()
    ) -> "PosteriorMixtures":
        nothing = np.broadcast_to(0.0, math.prod(shape))
        priors = GivenPrior(prior) if isinstance(prior, BetaMixture) else prior
        return cls(priors, Likelihood.of_counts(nothing, nothing), shape)

    def observe(self, likelihood: Likelihood, shape: tuple[int, ...]) -> "PosteriorMixtures":
        """Add the likelihood of sources in this shape, to which the present ones broadcast."""
        priors, groups = self.priors, self.groups
        if priors.columns or self.likelihood.total.any():
            rows = np.broadcast_to(np.arange(self.size).reshape(self.shape), shape).ravel()
            priors, likelihood = priors.take(rows), self.likelihood.take(rows).times(likelihood)
        if groups is None and (likelihood.n_terms > 1 or priors.columns):
            groups = SOME_GROUPS
        return PosteriorMixtures(priors, likelihood, shape, groups)

    @property
    def size(self) -> int:
        return len(self.likelihood)

    @property
    def cells_per_source(self) -> int:
        return len(self.priors.places) * self.likelihood.n_terms

    @cached_property
    def distinct(self) -> tuple[Array, Array]:
        """One source of each kind, and each source's place among those."""
        own = [c for c in self.priors.columns if all(c is not e for e in self.likelihood.columns)]
        return distinct_rows(*self.likelihood.columns, *own) if own else self.likelihood.distinct

    @cached_property
    def _starts(self) -> Array | None:
        """The first component of each group; None if none are merged."""
        if self.groups is None:
            return None
        starts = np.flatnonzero(np.diff(np.floor(self.priors.places * self.groups), prepend=-1))
        return starts if len(starts) < len(self.priors.places) else None

    def mixture(self, rows: Array) -> BetaMixture:
        """The posteriors of the sources at these flat positions."""
        components = (self.settled or self.priors).take(rows).components()
        return components.given(self.likelihood.take(rows), self._starts, reweight=not self.settled)

    def each(self, summary: Summary, *extras: Array, cost: int = 1) -> Array:
        """Evaluate ``summary(mixture, *extras)`` once per distinct source.

        `extras` broadcast against the sources. `cost` is the summary's cells per component.
        """
        return self._once_each(partial(self._from_mixtures, summary, cost), extras)

    def each_quickly(self, summary: Summary, *extras: Array, tails: ArrayLike = ()) -> Array:
        """The same for moments, and for quantiles or intervals at the probabilities `tails`.

        Many sources with many components are tabulated, and `summary` is then given the table.
        """
        nearest = np.minimum(tails, 1 - np.asarray(tails))
        if (
            len(self.distinct[0]) < _FEWEST_TO_TABULATE
            or self._n_components < _FEWEST_COMPONENTS
            or not all(extra.size for extra in extras)
            or np.any((nearest > 0) & (nearest < LEAST_TAIL))
            or (self._is_merged_first and not np.size(tails))  # Its moments are then at hand.
        ):
            return self.each(summary, *extras, cost=_QUANTILE_COST)
        return self._once_each(partial(self._from_tables, summary), extras)

    def _once_each(self, work: Callable[..., Array], extras: tuple[Array, ...]) -> Array:
        """Call ``work(sources, *extras)`` on the distinct cases, and give every source its own."""
        shape = np.broadcast_shapes(self.shape, *(extra.shape for extra in extras))
        sources, inverse = self.distinct
        values = [np.broadcast_to(extra, shape).ravel() for extra in extras]
        if extras:
            kinds = np.broadcast_to(inverse.reshape(self.shape), shape).ravel()
            cases, inverse = distinct_rows(kinds, *values)
            sources, values = sources[kinds[cases]], [value[cases] for value in values]
        found = work(sources, *values)
        return found[inverse].reshape(shape + found.shape[1:])

    def _from_mixtures(self, summary: Summary, cost: int, sources: Array, *extras: Array) -> Array:
        def work(batch: slice) -> Array:
            return summary(self.mixture(sources[batch]), *(extra[batch] for extra in extras))

        cells = max(self.cells_per_source, cost * max(self._n_components, _LEAST_CELLS))
        return map_batches(work, len(sources), cells)

    def _from_tables(self, summary: Summary, sources: Array, *extras: Array) -> Array:
        """A large N needs a fine grid, so each factor of 16 in N has its own."""
        sizes = self.likelihood.total[sources]
        tiers, parts = np.log2(np.maximum(sizes, 16)) // 4, []
        sample = np.linspace(0, self.size - 1, _SAMPLED_PRIORS).astype(int)
        priors = self.priors.take(sample).components()
        betas = priors.a.ravel(), priors.b.ravel()

        def work(grid: Grid | None, cases: Array, batch: slice) -> Array:
            rows, own = sources[cases[batch]], [extra[cases[batch]] for extra in extras]
            if grid is None:
                return self._from_mixtures(summary, _QUANTILE_COST, rows, *own)
            table = self._tabulate(rows, grid)
            found = summary(table, *(extra[table.chosen] for extra in own))
            if not len(left := np.setdiff1d(np.arange(len(rows)), table.chosen)):
                return found
            rest = self._from_mixtures(summary, _QUANTILE_COST, rows[left], *(x[left] for x in own))
            return np.concatenate([found, rest])[np.argsort(np.append(table.chosen, left))]

        for cases in (np.flatnonzero(tiers == tier) for tier in np.unique(tiers)):
            own = self.likelihood.take(sources[cases])
            grid = Grid.resolving(*betas, sizes[cases].max(), np.minimum(own.on, own.off).max())
            cells = max(grid.logs.shape[1] if grid else 0, self.cells_per_source) // _TABLE_BATCHES
            parts.append(map_batches(partial(work, grid, cases), len(cases), cells))
        return np.concatenate(parts)[np.argsort(np.argsort(tiers, kind="stable"))]

    @property
    def _n_components(self) -> int:
        """Of a posterior, after any merging."""
        kept = self.priors.places if self._starts is None else self._starts
        return len(kept) * self.likelihood.n_terms

    @property
    def _is_merged_first(self) -> bool:
        """Whether a table is made from a few merged Betas, and not from the prior's many."""
        return self._starts is not None and self.likelihood.n_terms == 1

    def _tabulate(self, rows: Array, grid: Grid) -> Tabulated:
        if self._is_merged_first:
            return grid.tabulate(self.mixture(rows), FLAT.mixture)
        own = self.likelihood.take(rows)
        under_flat = BetaMixture(own.on + 1, own.off + 1, own.shares)
        return grid.tabulate(self.priors.take(rows).components(), under_flat)

    def draws(self, size: int, rows: Array) -> list[tuple[Array, np.random.Generator]]:
        """For each source: draws of its DC, and their generator. No draw depends on its company."""
        mixture, rngs = self.mixture(rows), [np.random.default_rng(0) for _ in rows]
        return [(mixture.rows([at]).draw(size, rng)[0], rng) for at, rng in enumerate(rngs)]


def plain(values: Array) -> Array | float:
    """A float for one source, an array for many."""
    return float(values) if values.ndim == 0 else values
