"""The value behind a ClassFit."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from astroduty.common.arguments import LEVELS, Array, as_levels
from astroduty.observations.counts import Counts
from astroduty.observations.observed import Observed
from astroduty.population.hyperprior import Hyperprior
from astroduty.population.inference.diagnostics import Checks
from astroduty.population.inference.draws import Draws
from astroduty.population.inference.surface import Surface
from astroduty.source.belief import Belief
from astroduty.source.class_prior import FittedPrior
from astroduty.source.estimate import Estimate, insert_results
from astroduty.source.mixture import Mixture
from astroduty.source.prediction import interval_columns, interval_tails

PARAMETERS = ("mean", "concentration", "a", "b")


@dataclass(frozen=True, eq=False)
class Fit:
    observed: Observed
    prior: FittedPrior
    checks: Checks
    surface: Surface
    draws: Draws
    belief: Belief
    hyperprior: Hyperprior | None  # None for a stored fit whose hyperprior was a function.
    warnings: tuple[str, ...] = ()
    notices: tuple[str, ...] = ()

    @property
    def counts(self) -> Counts:
        return self.observed.counts

    @property
    def method(self) -> str:
        return str(self.prior.provenance.method)

    @property
    def n_sources(self) -> int:
        return len(self.counts.table)

    @cached_property
    def estimate(self) -> Estimate:
        before = Belief.before_data(self.prior.mixture)
        return Estimate(self.belief, before, self.observed, self.prior)

    @cached_property
    def sources(self) -> pd.DataFrame:
        return self._table(LEVELS, "equal-tailed")

    def source_table(self, levels: tuple[float, ...], kind: str) -> pd.DataFrame:
        is_default = (levels, kind) == (LEVELS, "equal-tailed")
        return self.sources if is_default else self._table(levels, kind)

    def _table(self, levels: Iterable[float], kind: str) -> pd.DataFrame:
        table, belief = self.estimate.table(levels, kind), self.belief
        prior_size = belief.prior.a + belief.prior.b

        def class_weight(posterior: Mixture) -> Array:
            return posterior.average(prior_size / (posterior.a + posterior.b))

        shrinkage = Belief(belief.prior, belief.on, belief.off, belief.fitted).each(class_weight)
        return insert_results(table, levels, {"shrinkage": shrinkage})

    @property
    def sample(self) -> dict[str, Array]:
        """What summaries of the class are taken from."""
        if self.method == "nuts":
            return {name: values.ravel() for name, values in self.draws.parameters.items()}
        return self.surface.even_sample

    def summary(self, levels: float | Iterable[float] = LEVELS) -> pd.DataFrame:
        sample = self.sample
        table = quantile_table({name: sample[name] for name in PARAMETERS}, levels)
        if self.method == "paper":
            a, b = self.prior.a, self.prior.b
            table["median"] = [a / (a + b), a + b, a, b]
        return table


def quantile_table(samples: dict[str, Array], levels: float | Iterable[float]) -> pd.DataFrame:
    chosen = as_levels(levels)
    targets = [0.5, *interval_tails(chosen)]
    rows = [np.quantile(values, targets) for values in samples.values()]
    return pd.DataFrame(rows, index=list(samples), columns=["median", *interval_columns(chosen)])
