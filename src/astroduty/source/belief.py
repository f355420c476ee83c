"""Many sources' posteriors, held as their priors and their evidence.

A source's mixture is built only when needed, so memory does not grow as sources × components.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from astroduty.common.arguments import Array
from astroduty.common.batches import distinct_rows, map_batches
from astroduty.observations.evidence import Evidence
from astroduty.source.distributions.mixture import Mixture
from astroduty.source.priors.components import GivenPrior, Priors

# Enough groups of draws to keep a posterior's tails, where all the draws would cost too much.
SOME_GROUPS = 16


@dataclass(frozen=True, eq=False)
class Belief:
    priors: Priors
    evidence: Evidence
    shape: tuple[int, ...]
    # The draws of the class's parameters are merged into this many groups, each one Beta.
    groups: int | None = None
    # A short cut for a class's members: the same Betas, with the weights that they end up with.
    settled: Priors | None = None

    @classmethod
    def before_data(cls, prior: Mixture | Priors, shape: tuple[int, ...] = ()) -> "Belief":
        nothing = np.broadcast_to(0.0, math.prod(shape))
        priors = GivenPrior(prior) if isinstance(prior, Mixture) else prior
        return cls(priors, Evidence.of_counts(nothing, nothing), shape)

    def observe(self, evidence: Evidence, shape: tuple[int, ...]) -> "Belief":
        """Add the evidence of sources in this shape, to which the present ones broadcast."""
        priors, groups = self.priors, self.groups
        if priors.columns or self.evidence.total.any():
            rows = np.broadcast_to(np.arange(self.size).reshape(self.shape), shape).ravel()
            priors, evidence = priors.take(rows), self.evidence.take(rows).times(evidence)
        if groups is None and (evidence.n_terms > 1 or priors.columns):
            groups = SOME_GROUPS
        return Belief(priors, evidence, shape, groups)

    @property
    def size(self) -> int:
        return len(self.evidence)

    @property
    def cells_per_source(self) -> int:
        return len(self.priors.places) * self.evidence.n_terms

    @cached_property
    def distinct(self) -> tuple[Array, Array]:
        own = [c for c in self.priors.columns if all(c is not e for e in self.evidence.columns)]
        return distinct_rows(*self.evidence.columns, *own) if own else self.evidence.distinct

    @cached_property
    def _starts(self) -> Array | None:
        if self.groups is None:
            return None
        starts = np.flatnonzero(np.diff(np.floor(self.priors.places * self.groups), prepend=-1))
        return starts if len(starts) < len(self.priors.places) else None

    def mixture(self, rows: Array) -> Mixture:
        """The posteriors of the sources at these flat positions."""
        components = (self.settled or self.priors).take(rows).components()
        return components.given(self.evidence.take(rows), self._starts, reweight=not self.settled)

    def each(self, summary: Callable[..., Array], *extras: Array, cost: int = 1) -> Array:
        """Evaluate ``summary(mixture, *extras)`` once per distinct source.

        `extras` broadcast against the sources. `cost` is the summary's cells per component.
        """
        shape = np.broadcast_shapes(self.shape, *(extra.shape for extra in extras))
        examples, inverse = self.distinct
        values = [np.broadcast_to(extra, shape).ravel() for extra in extras]
        if extras:
            kinds = np.broadcast_to(inverse.reshape(self.shape), shape).ravel()
            chosen, inverse = distinct_rows(kinds, *values)
            examples, values = examples[kinds[chosen]], [value[chosen] for value in values]

        def work(rows: slice) -> Array:
            return summary(self.mixture(examples[rows]), *(value[rows] for value in values))

        kept = len(self.priors.places if self._starts is None else self._starts)
        cells = max(self.cells_per_source, kept * self.evidence.n_terms * cost)
        result = map_batches(work, len(examples), cells)
        return result[inverse].reshape(shape + result.shape[1:])


def plain(values: Array) -> Array | float:
    """A float for one source, an array for many."""
    return float(values) if values.ndim == 0 else values
