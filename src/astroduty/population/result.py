"""The result of fitting a class."""

from collections.abc import Iterable
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from astroduty.common.arguments import LEVELS, Array, as_levels, generator, probability, whole
from astroduty.common.display import html_table
from astroduty.common.errors import InputError
from astroduty.observations.counts import Counts
from astroduty.population import compat, pooling, predictive, ranking
from astroduty.population.diagnostics import Checks
from astroduty.population.draws import Draws, arviz_groups
from astroduty.population.hyperprior import Hyperprior
from astroduty.population.replicates import predictive_groups
from astroduty.population.surface import Surface
from astroduty.source.belief import Belief
from astroduty.source.beta import beta_cdf
from astroduty.source.class_prior import ClassPrior
from astroduty.source.mixture import Mixture
from astroduty.source.posterior import Posterior, insert_results
from astroduty.source.prediction import interval_columns, interval_tails

PARAMETERS = ("mean", "concentration", "a", "b")


class ClassFit:
    """A fitted class of sources. Made by :func:`~astroduty.fit_class`.

    Attributes
    ----------
    prior : ClassPrior
        The prior for a new member of the class.
    posterior : Posterior
        The shrunk duty cycles of the sources in the fit.
    checks : Checks
        The convergence and closed-form checks.
    warnings : tuple of str
        The warnings that the fit raised.
    """

    def __init__(
        self,
        counts: Counts,
        prior: ClassPrior,
        checks: Checks,
        surface: Surface,
        draws: Draws,
        belief: Belief,
        hyperprior: Hyperprior | None,
    ) -> None:
        self.prior = prior
        self.posterior = Posterior(belief, Belief.before_data(prior._mixture), counts, prior)
        self.checks = checks
        self.warnings: tuple[str, ...] = ()
        self._notices: tuple[str, ...] = ()
        self._counts = counts
        self._surface = surface
        self._draws = draws
        self._hyperprior = hyperprior  # None for a stored fit whose hyperprior was a function.

    @property
    def method(self) -> str:
        """``"nuts"``, ``"exact"`` or ``"paper"``."""
        return str(self.prior.provenance["method"])

    @property
    def n_sources(self) -> int:
        """The number of sources."""
        return len(self._counts.table)

    @cached_property
    def sources(self) -> pd.DataFrame:
        """A row per source, in input order: the raw ``dc``; the shrunk ``mean``, ``std`` and
        intervals; and ``shrinkage``, the weight of the class in the mean."""
        return self._source_table(LEVELS, "equal-tailed")

    def _source_table(self, levels: Iterable[float], kind: str) -> pd.DataFrame:
        table, belief = self.posterior.summary(levels, kind), self.posterior._belief
        prior_size = belief.prior.a + belief.prior.b

        def class_weight(posterior: Mixture) -> Array:
            return posterior.average(prior_size / (posterior.a + posterior.b))

        shrinkage = Belief(belief.prior, belief.on, belief.off, belief.fitted).each(class_weight)
        return insert_results(table, levels, {"shrinkage": shrinkage})

    @cached_property
    def idata(self) -> Any:
        """The draws, in ArviZ's own container. For ``exact`` they are independent."""
        return compat.container(arviz_groups(self._draws, self._counts))

    def _sample(self) -> dict[str, Array]:
        """What summaries of the class are taken from."""
        if self.method == "nuts":
            return {name: values.ravel() for name, values in self._draws.parameters.items()}
        return self._surface.even_sample

    def summary(self, levels: float | Iterable[float] = LEVELS) -> pd.DataFrame:
        """The median and equal-tailed intervals of the class's mean, concentration, a and b."""
        sample = self._sample()
        table = quantile_table({name: sample[name] for name in PARAMETERS}, levels)
        if self.method == "paper":
            a, b = self.prior.a, self.prior.b
            table["median"] = [a / (a + b), a + b, a, b]
        return table

    def fraction_above(self, dc: float, levels: float | Iterable[float] = LEVELS) -> pd.Series:
        """The fraction of the class whose duty cycle exceeds `dc`: its median and intervals."""
        sample = self._sample()
        fraction = 1 - beta_cdf(sample["a"], sample["b"], np.array(probability(dc, "dc")))
        return quantile_table({f"fraction above {dc:g}": fraction}, levels).iloc[0]

    def source_draws(self, draws: int = 1000, seed: int | None = None) -> Array:
        """Joint draws of every source's duty cycle, of shape (draws, sources)."""
        return np.concatenate(
            list(ranking.joint_draws(self, whole(draws, "draws"), generator(seed)))
        )

    def rank_sources(
        self, above: float | None = None, level: float = LEVELS[0], seed: int | None = None
    ) -> pd.DataFrame:
        """Each source's median ``rank`` (1 is the highest duty cycle) with an interval, and
        ``p_above``, the probability that its duty cycle exceeds `above`."""
        table = ranking.ranks(self, probability(level, "The level"), generator(seed))
        if above is not None:
            table["p_above"] = 1 - self.posterior.cdf(probability(above, "above"))
        return table

    def predictive_checks(self, seed: int | None = None) -> predictive.PredictiveChecks:
        """Test whether a Beta distribution describes this class."""
        return predictive.check_class(self, generator(seed))

    def predictive_idata(self, draws: int = 250, seed: int | None = None) -> Any:
        """ArviZ's container with `draws` per chain of the prior, prior predictive, posterior
        predictive and log-likelihood groups. Its size is sources × draws."""
        return compat.container(predictive_groups(self, whole(draws, "draws"), generator(seed)))

    def compare_pooling(self, seed: int | None = None) -> pd.DataFrame:
        """Score four models by leave-one-source-out log predictive density, best first.

        The columns are ``elpd`` and its ``se``, and the ``difference`` from the best model with
        its ``difference_se``.
        """
        if self.method == "paper":
            raise InputError("compare_pooling needs a fit by the method 'nuts' or 'exact'.")
        return pooling.compare(self, generator(seed))

    def __repr__(self) -> str:
        median = self.summary()["median"]
        return (
            f"<ClassFit ({self.method}) of {self.n_sources:,} sources: mean {median['mean']:.3g}, "
            f"concentration {median['concentration']:.3g}, "
            f"checks {'passed' if self.checks.passed else 'FAILED'}>"
        )

    def _repr_html_(self) -> str:
        verdict = "passed" if self.checks.passed else "FAILED"
        title = f"Class of {self.n_sources:,} sources ({self.method}; checks {verdict})"
        return html_table(title, self.summary(), index=True)


def quantile_table(samples: dict[str, Array], levels: float | Iterable[float]) -> pd.DataFrame:
    chosen = as_levels(levels)
    targets = [0.5, *interval_tails(chosen)]
    rows = [np.quantile(values, targets) for values in samples.values()]
    return pd.DataFrame(rows, index=list(samples), columns=["median", *interval_columns(chosen)])
