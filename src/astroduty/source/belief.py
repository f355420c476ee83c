"""Many sources' posteriors, held as one shared prior and each source's counts.

A source's mixture is built only when needed, so memory does not grow as sources × components.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from astroduty.common.arguments import Array
from astroduty.common.batches import distinct_rows, map_batches
from astroduty.source.mixture import Mixture


@dataclass(frozen=True, eq=False)
class Belief:
    prior: Mixture
    on: Array
    off: Array
    # The part of the counts that the prior's weights already reflect: those of a class's members.
    fitted: tuple[Array, Array] | None = None
    # Whether the one Beta with the mixture's mean and variance has been found close enough.
    single_beta: bool = False

    @classmethod
    def before_data(cls, prior: Mixture) -> "Belief":
        return cls(prior, np.zeros(()), np.zeros(()))

    def observe(self, on: Array, off: Array) -> "Belief":
        return replace(self, on=self.on + on, off=self.off + off)

    @property
    def shape(self) -> tuple[int, ...]:
        return self.on.shape

    @cached_property
    def _columns(self) -> list[Array]:
        counts = (self.on, self.off, *(self.fitted or ()))
        return [np.broadcast_to(column, self.shape).ravel() for column in counts]

    @cached_property
    def _distinct(self) -> tuple[Array, Array]:
        return distinct_rows(*(self._columns[:2] if self._only_fitted else self._columns))

    @property
    def _only_fitted(self) -> bool:
        return self.fitted is not None and self.fitted[0] is self.on

    def mixture(self, rows: Array) -> Mixture:
        """The posteriors of the sources at these flat positions."""
        on, off, *fitted = (column[rows] for column in self._columns)
        if not fitted:
            return self.prior.observe(on, off)
        reweight = None
        if not self._only_fitted:
            reweight = self.prior.log_evidence(on, off) - self.prior.log_evidence(*fitted)
        mixture = self.prior.update(on, off, reweight)
        return mixture.matched() if self.single_beta else mixture

    def each(self, summary: Callable[..., Array], *extras: Array, cost: int = 1) -> Array:
        """Evaluate ``summary(mixture, *extras)`` once per distinct source.

        `extras` broadcast against the sources. `cost` is the summary's cells per component.
        """
        shape = np.broadcast_shapes(self.shape, *(extra.shape for extra in extras))
        examples, inverse = self._distinct
        values = [np.broadcast_to(extra, shape).ravel() for extra in extras]
        if extras:
            kinds = np.broadcast_to(inverse.reshape(self.shape), shape).ravel()
            chosen, inverse = distinct_rows(kinds, *values)
            examples, values = examples[kinds[chosen]], [value[chosen] for value in values]

        def work(rows: slice) -> Array:
            return summary(self.mixture(examples[rows]), *(value[rows] for value in values))

        result = map_batches(work, len(examples), self.prior.n_components * cost)
        return result[inverse].reshape(shape + result.shape[1:])


def plain(values: Array) -> Array | float:
    """A float for one source, an array for many."""
    return float(values) if values.ndim == 0 else values
