"""The result of fitting a class, or several."""

from collections.abc import Iterable, Mapping
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from astroduty.common.arguments import LEVELS, Array, generator, probability, whole
from astroduty.common.errors import FitError, InputError
from astroduty.common.findings import Finding, report
from astroduty.common.numerics import batches
from astroduty.common.text import html_table
from astroduty.population.checks import PredictiveChecks
from astroduty.population.class_models.interface import Parameters, n_draws, shares_below
from astroduty.population.comparison import compare_pooling, pointwise_log_likelihood
from astroduty.population.inference import compat
from astroduty.population.inference.diagnostics import CHAINS, Draws, arviz_groups, dataset
from astroduty.population.summaries import Fit, quantile_table

_MOST_RANKS = 50_000_000  # Of draws × sources, which take 200 MB.


class ClassFit(Fit):
    """A fitted class of sources. Made by :func:`~astroduty.fit_class`.

    Attributes
    ----------
    prior : ClassPrior
        The prior for a new member of the class.
    posterior : Posterior
        The shrunk duty cycles of the sources in the fit.
    checks : Checks
        The convergence and closed-form checks.
    findings : tuple
        The warnings and notices that the fit raised, each with its ``code`` and ``severity``.
    """

    @cached_property
    def idata(self) -> Any:
        """The draws, in ArviZ's own container. For ``exact`` they are independent."""
        return compat.container(arviz_groups(self.draws, self.counts, self.model.axes))

    def fraction_above(self, dc: float, levels: float | Iterable[float] = LEVELS) -> pd.Series:
        """The fraction of the class whose duty cycle exceeds `dc`: its median and intervals."""
        threshold = np.array([probability(dc, "dc")])
        fraction = 1 - shares_below(self.model, self.sample, threshold)[:, 0]
        return quantile_table({f"fraction above {dc:g}": fraction}, levels).iloc[0]

    def source_draws(self, draws: int = 1000, seed: int | None = None) -> Array:
        """Joint draws of every source's duty cycle, of shape (draws, sources)."""
        return self._joint_draws(whole(draws, "draws"), generator(seed))

    def _joint_draws(self, draws: int, rng: np.random.Generator) -> Array:
        """Within a draw, all sources share one class."""
        picked = self.draws.pick(draws, rng)
        if self.method == "paper":
            picked = {"a": np.full(draws, self.prior.a), "b": np.full(draws, self.prior.b)}
        return self.model.draw_members(picked, self.likelihood, rng)

    def rank_sources(
        self, above: float | None = None, level: float = LEVELS[0], seed: int | None = None
    ) -> pd.DataFrame:
        """Each source's median ``rank`` (1 is the highest duty cycle) with an interval, and
        ``p_above``, the probability that its duty cycle exceeds `above`."""
        level, rng = probability(level, "The level"), generator(seed)
        draws = int(np.clip(_MOST_RANKS // self.n_sources, 100, 2000))
        ranks = np.empty((draws, self.n_sources), np.int32)
        for part in batches(draws, self.n_sources, cells=2_000_000):
            dc = self._joint_draws(len(ranks[part]), rng)
            # Draws can round to exactly 0 or 1; such ties must not follow the input order.
            ranks[part] = np.argsort(np.lexsort((rng.random(dc.shape), -dc), axis=1), axis=1) + 1
        targets = [0.5, (1 - level) / 2, (1 + level) / 2]
        rank, low, high = np.quantile(ranks, targets, axis=0, method="inverted_cdf")
        table = {"source": self.counts.names, "rank": rank, "rank_low": low, "rank_high": high}
        if above is not None:
            table["p_above"] = 1 - self.posterior.cdf(probability(above, "above"))
        return pd.DataFrame(table)

    @cached_property
    def predictive(self) -> PredictiveChecks:
        """The predictive checks that every fit runs. One Beta gets one verdict under any seed."""
        return PredictiveChecks(self, generator(0))

    def predictive_checks(self, seed: int | None = None) -> PredictiveChecks:
        """Whether the model describes this class. With a `seed`, the test is run afresh."""
        return self.predictive if seed is None else PredictiveChecks(self, generator(seed))

    def predictive_idata(self, draws: int = 250, seed: int | None = None) -> Any:
        """ArviZ's container with `draws` per chain of the prior, prior predictive, posterior
        predictive and log-likelihood groups. Its size is sources × draws."""
        model, names, rng = self.model, self.counts.names, generator(seed)
        available = self.draws.parameters["a"].shape[1]
        kept = np.linspace(0, available - 1, min(whole(draws, "draws"), available)).astype(int)
        posterior = Draws({name: x[:, kept] for name, x in self.draws.parameters.items()})

        def per_source(values: Array, chains: int) -> Any:
            return dataset({"n_on": values.reshape(chains, -1, len(names))}, names)

        def replicates(parameters: Parameters) -> Array:
            return model.replicate(parameters, self.observed, np.arange(len(names)), rng)

        pointwise = pointwise_log_likelihood(model, posterior.flat, self.likelihood)
        groups = {
            "posterior": dataset(posterior.parameters, axes=model.axes),
            "posterior_predictive": per_source(replicates(posterior.flat), CHAINS),
            "log_likelihood": per_source(pointwise, CHAINS),
            "observed_data": dataset({"n_on": self.observed.tallies[0]}, names),
            "constant_data": dataset({"n_obs": self.observed.tallies[1]}, names),
        }
        if self.method == "paper" or self.hyperprior is None:
            report(Finding("no-prior-groups", is_improper=False))
            return compat.container(groups)
        try:
            prior = model.draw_prior(n_draws(posterior.flat), self.hyperprior, rng)
            groups["prior"] = dataset({k: x[None] for k, x in prior.items()}, axes=model.axes)
            groups["prior_predictive"] = per_source(replicates(prior), 1)
        except FitError:
            report(Finding("no-prior-groups", is_improper=True))
        return compat.container(groups)

    def compare_pooling(self, seed: int | None = None) -> pd.DataFrame:
        """Score four models by leave-one-source-out log predictive density, best first.

        The columns are ``elpd`` and its ``se``, and the ``difference`` from the best model with
        its ``difference_se``.
        """
        if self.method == "paper":
            raise InputError("compare_pooling needs a fit by the method 'nuts' or 'exact'.")
        return compare_pooling(self, generator(seed))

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


class ClassFits(dict[str, ClassFit]):
    """Fits by class name, in order of first appearance. Made by :func:`~astroduty.fit_classes`.

    Attributes
    ----------
    skipped : dict
        The classes that could not be fitted, each with the reason.
    """

    def __init__(self, fits: Mapping[str, ClassFit], skipped: dict[str, str]) -> None:
        super().__init__(fits)
        self.skipped = skipped

    def __repr__(self) -> str:
        return f"<ClassFits: {', '.join(self)}; {len(self.skipped)} skipped>"

    def _repr_html_(self) -> str:
        rows = [
            {"n_sources": fit.n_sources, **fit.summary()["median"], "passed": fit.checks.passed}
            for fit in self.values()
        ]
        return html_table("Classes (medians)", pd.DataFrame(rows, list(self)), index=True)
