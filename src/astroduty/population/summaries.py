"""What a fit holds: its summaries, and its members' shrunk posteriors.

`ClassFit` adds the checks, which are written against it.
"""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from astroduty.common.arguments import LEVELS, Array, as_levels, interval_columns, interval_tails
from astroduty.common.errors import InputError
from astroduty.common.findings import Finding
from astroduty.common.numerics import symmetric_roots
from astroduty.likelihoods.interface import Observed
from astroduty.likelihoods.terms import Likelihood
from astroduty.observations.counts import Counts
from astroduty.population.class_models.interface import (
    ClassModel,
    Parameters,
    n_draws,
    shares_below,
    subset,
)
from astroduty.population.inference.diagnostics import Checks, Draws
from astroduty.population.inference.hyperprior import Hyperprior
from astroduty.population.inference.quadrature import Surface
from astroduty.source.class_prior import ClassPrior
from astroduty.source.conjugate import FLAT, SOME_GROUPS, PosteriorMixtures
from astroduty.source.mixture import BetaMixture
from astroduty.source.posterior import Posterior, insert_results
from astroduty.source.priors import defensive

PARAMETERS = ("mean", "concentration", "a", "b")

_BINS = 20
# Draws that stand for a sampled posterior. Where the sources share a prior, each costs far less.
_NODES, _SHARED_NODES = 256, 1024
_TOLERANCE = 0.005  # On every bound, in standard deviations of the source's posterior.
_SAMPLED_TOLERANCE = 0.02  # Where draws or uncertain counts are themselves no finer.
_BOUNDS = np.array([0.00135, 0.02275, 0.15865, 0.84135, 0.97725, 0.99865])
_ALWAYS_FINE_BELOW = 30  # Sources; so few cost less than the search would.


@dataclass(frozen=True, eq=False)
class Nodes:
    """The posterior of a class's parameters, as weighted points with like ones side by side."""

    parameters: Parameters
    weight: Array

    @classmethod
    def of_betas(cls, mixture: BetaMixture) -> "Nodes":
        return cls({"a": mixture.a[0], "b": mixture.b[0]}, mixture.weight[0])

    @classmethod
    def of_draws(cls, model: ClassModel, draws: Parameters) -> "Nodes":
        """A few, moved slightly so that they have the mean and covariance of all the draws."""
        positions = model.pack(draws)
        size = min(_NODES if model.columns else _SHARED_NODES, len(positions))
        few = positions[np.linspace(0, len(positions) - 1, size).astype(int)]
        if len(few) > 4 * model.width:
            own, wanted = symmetric_roots(np.array([np.cov(x.T, ddof=0) for x in (few, positions)]))
            few = positions.mean(axis=0) + (few - few.mean(axis=0)) @ np.linalg.pinv(own) @ wanted
        # In order of concentration, so that neighbours can be merged without losing the tails.
        drawn = model.take(slice(100)).priors(model.unpack(few))
        order = np.argsort(np.mean(drawn.weight * np.log(drawn.a + drawn.b), axis=(0, 1)))
        return cls(model.unpack(few[order]), np.full(size, 1 / size))


@dataclass(frozen=True, eq=False)
class MemberPriors:
    """Each member's prior from all the other members.

    Dividing a node's weight by a source's own likelihood takes that source back out of the fit.
    With no `own` likelihood, the nodes keep their weights. A member's posterior is then::

        p(DC_i | all data) = sum_k w_k p(DC_i | theta_k, data_i)

    where w_k is the posterior weight of the class's parameters theta_k.
    """

    model: ClassModel
    nodes: Nodes
    own: Likelihood | None

    @property
    def columns(self) -> tuple[Array, ...]:
        return (*(self.own.columns if self.own else ()), *self.model.columns)

    @cached_property
    def layout(self) -> tuple[int, int]:
        """The number of components in a draw, and of draws in which their Betas differ."""
        return self.model.take(slice(1)).priors(self.nodes.parameters).a.shape[1:]

    @cached_property
    def places(self) -> Array:
        return np.arange(np.prod(self.layout)) / self.layout[1]

    def take(self, rows: Array | slice) -> "MemberPriors":
        return replace(self, model=self.model.take(rows), own=self.own and self.own.take(rows))

    def components(self) -> BetaMixture:
        drawn = self.model.priors(self.nodes.parameters)
        log_weight = np.log(self.nodes.weight)[None]
        if self.own:
            log_weight = special.log_softmax(log_weight - drawn.log_marginals(self.own), axis=1)
        if drawn.a.shape[2] == len(drawn.weight) == 1 < drawn.weight.shape[2]:
            log_weight = np.log(np.exp(log_weight) @ drawn.weight[0].T)  # The Betas are fixed.
        else:
            log_weight = log_weight[:, None] + np.log(drawn.weight)
        return BetaMixture.from_logs(
            *(x.reshape(len(x), -1) for x in (drawn.a, drawn.b, log_weight))
        )


def members(
    model: ClassModel, nodes: Nodes, likelihood: Likelihood, groups: int | None
) -> PosteriorMixtures:
    priors = MemberPriors(model, nodes, likelihood)
    is_settled = likelihood.n_terms == priors.layout[0] == 1
    settled = replace(priors, own=None) if is_settled else None
    return PosteriorMixtures(priors, likelihood, (len(likelihood),), groups, settled)


Quadrature = tuple[Nodes, int | None]  # And the number of groups into which they are merged.


def quadrature_rule(
    model: ClassModel, surface: Surface, fine: Nodes, likelihood: Likelihood
) -> Quadrature:
    finest = (fine, None if likelihood.n_terms == 1 else SOME_GROUPS)
    if len(likelihood) < _ALWAYS_FINE_BELOW:
        return finest
    gauss = Nodes.of_betas(surface.gauss_mixture())
    coarse = Nodes.of_betas(surface.lattice_mixture(step=1.2, radius=4.8))
    if likelihood.n_terms > 1:
        rules = [(gauss, 1), (coarse, 1), (coarse, 4), (coarse, SOME_GROUPS)]
        return _cheapest(model, rules, likelihood, _SAMPLED_TOLERANCE)
    rule = _cheapest(model, [(gauss, 1), (gauss, None), (coarse, None)], likelihood, _TOLERANCE)
    return rule if rule[0] is gauss else _cheapest(model, [rule, finest], likelihood, _TOLERANCE)


def sampled_rule(model: ClassModel, nodes: Nodes, likelihood: Likelihood) -> Quadrature:
    if MemberPriors(model, nodes, None).layout[1] == 1:  # Fixed Betas leave nothing to merge.
        return nodes, 1
    rules = [(nodes, groups) for groups in (1, 4, SOME_GROUPS)]
    return _cheapest(model, rules, likelihood, _SAMPLED_TOLERANCE)


def _cheapest(
    model: ClassModel, rules: Sequence[Quadrature], likelihood: Likelihood, tolerance: float
) -> Quadrature:
    """The first rule that agrees with the last one on the most extreme sources."""
    probes = _extremes(*likelihood.typical(), model.columns)

    def summaries(nodes: Nodes, groups: int | None) -> Array:
        """The mean, the standard deviation and each bound, as rows."""
        mixtures = members(model.take(probes), nodes, likelihood.take(probes), groups)
        moments = mixtures.each(BetaMixture.mean), np.sqrt(mixtures.each(BetaMixture.var))
        return np.vstack([*moments, mixtures.each(BetaMixture.quantile, _BOUNDS[:, None])])

    yardstick = summaries(*rules[-1])
    # A source that is never on can have a spike at 0 far narrower than its std.
    scale = np.minimum(yardstick[1], (yardstick[-1] - yardstick[2]) / 4) + 1e-12
    for rule in rules[:-1]:
        if np.all(np.abs(summaries(*rule) - yardstick) <= tolerance * scale):
            return rule
    return rules[-1]


def _extremes(on: Array, off: Array, others: tuple[Array, ...]) -> Array:
    """The sources with the fewest and most observations, and the highest and lowest DCs."""
    total = on + off
    surprise = (on - total * on.sum() / total.sum()) / np.sqrt(total + 1)
    dc, few_on, few_off = (on + 1) / (total + 2), on + total / 100, off + total / 100
    measures = (total, dc, surprise, few_on, few_off, *others)
    return np.unique([pick(measure) for measure in measures for pick in (np.argmin, np.argmax)])


def class_weight(mixtures: PosteriorMixtures) -> Array:
    """The share of each posterior's a + b that the source's own data do not supply."""
    if mixtures.settled is not None:
        inverse_size = replace(mixtures, groups=None).each(lambda p: p.average(1 / (p.a + p.b)))
        return 1 - mixtures.likelihood.total * inverse_size

    def size(posterior: BetaMixture) -> Array:
        one = posterior.matched()
        return (one.a + one.b)[:, 0]

    own = PosteriorMixtures(FLAT, mixtures.likelihood, mixtures.shape).each(size) - 2
    return np.clip(1 - own / mixtures.each(size), 0, 1)


@dataclass(eq=False, repr=False)
class Fit:
    observed: Observed
    model: ClassModel
    prior: ClassPrior
    checks: Checks
    surface: Surface | None  # The closed form, if the model has one.
    draws: Draws
    nodes: Nodes
    groups: int | None  # Into which the nodes are merged, in the members' posteriors.
    hyperprior: Hyperprior | None  # None for a stored fit whose hyperprior was a function.
    findings: tuple[Finding, ...] = ()

    @property
    def warnings(self) -> tuple[str, ...]:
        """The warnings that the fit raised. `findings` has them with their codes."""
        return tuple(str(found) for found in self.findings if found.severity != "notice")

    @property
    def notices(self) -> tuple[str, ...]:
        return tuple(str(found) for found in self.findings if found.severity == "notice")

    @property
    def counts(self) -> Counts:
        return self.observed.counts

    @property
    def method(self) -> str:
        """``"nuts"``, ``"exact"`` or ``"paper"``."""
        return str(self.prior.provenance["method"])

    @property
    def n_sources(self) -> int:
        """The number of sources."""
        return len(self.counts.table)

    @property
    def likelihood(self) -> Likelihood:
        return self.observed.likelihood

    @cached_property
    def mixtures(self) -> PosteriorMixtures:
        found = members(self.model, self.nodes, self.likelihood, self.groups)
        priors = defensive(found.priors, self.observed.blur)
        return found if priors is found.priors else replace(found, priors=priors, settled=None)

    @cached_property
    def posterior(self) -> Posterior:
        before = PosteriorMixtures.before_data(self.prior.shared)
        if self.model.columns:
            own = MemberPriors(self.model, self.nodes, None)
            before = PosteriorMixtures.before_data(own, self.mixtures.shape)
        return Posterior(self.mixtures, before, self.observed, self.prior)

    @cached_property
    def sources(self) -> pd.DataFrame:
        """A row per source, in input order: the raw ``dc``; the shrunk ``mean``, ``std`` and
        intervals; and ``shrinkage``, the weight of the class in the mean.
        """
        return self._table(LEVELS, "equal-tailed")

    def source_table(self, levels: tuple[float, ...], kind: str) -> pd.DataFrame:
        is_default = (levels, kind) == (LEVELS, "equal-tailed")
        return self.sources if is_default else self._table(levels, kind)

    def _table(self, levels: Iterable[float], kind: str) -> pd.DataFrame:
        table = self.posterior.summary(levels, kind)
        return insert_results(table, levels, {"shrinkage": class_weight(self.mixtures)})

    @property
    def sample(self) -> dict[str, Array]:
        """What summaries of the class are taken from."""
        surface = None if self.method == "nuts" else self.surface
        sample = surface.even_sample if surface else self.draws.flat
        if of_members := self.prior.provenance.get("mean_of_members"):
            mean, n = of_members["mean"], len(sample["mean"])
            size = mean * (1 - mean) / of_members["std"] ** 2 - 1
            shares = (sample["mean"].argsort().argsort() + 0.5) / n
            return sample | {"mean": special.betaincinv(mean * size, (1 - mean) * size, shares)}
        return sample

    def draw(self, count: int, rng: np.random.Generator) -> dict[str, Array]:
        """Of the class's parameters. Those of a closed form do not depend on the fit's seed."""
        return self.surface.draw(count, rng) if self.surface else self.draws.pick(count, rng)

    def pick(self, count: int, rng: np.random.Generator) -> dict[str, Array]:
        """Random draws of the class's mean, as it is reported, and of the spread of its DCs."""
        sample = self.sample
        drawn = subset(sample, rng.choice(n_draws(sample), count))
        mean, size = drawn["mean"], drawn["concentration"]
        return {"mean": mean, "spread": np.sqrt(mean * (1 - mean) / (size + 1))}

    def summary(self, levels: float | Iterable[float] = LEVELS) -> pd.DataFrame:
        """The median and equal-tailed intervals of the class's mean, concentration, a and b.

        Under a mixture or covariates, these are of the Beta with the class's mean and variance.
        Where the model's shape biases the mean, it is the average of the members instead.
        """
        sample = self.sample
        table = quantile_table({name: sample[name] for name in PARAMETERS}, levels)
        if self.method == "paper":
            a, b = self.prior.a, self.prior.b
            mean = self.prior.provenance.get("mean_of_members", {"mean": a / (a + b)})["mean"]
            table["median"] = [mean, a + b, a, b]
        return table

    def distribution(self, levels: float | Iterable[float] = LEVELS) -> pd.DataFrame:
        """The share of the class whose true duty cycle lies in each of 20 bins, from ``dc_from``
        to ``dc_to``: its median and intervals.

        The first and last rows are the shares near 0 and near 1.
        """
        edges, sample = np.linspace(0, 1, _BINS + 1).round(6), self.sample
        thinned = subset(sample, slice(None, None, max(1, n_draws(sample) // 4000) | 1))
        below = shares_below(self.model, thinned, edges[1:-1])
        shares = np.diff(below, axis=1, prepend=0, append=1).clip(0)
        bins = dict(zip(pairwise(edges), shares.T, strict=True))
        return quantile_table(bins, levels, ["dc_from", "dc_to"])

    def coefficients(self, levels: float | Iterable[float] = LEVELS) -> pd.DataFrame:
        """For a fit with covariates, the straight lines of ``logit_mean`` and
        ``log_concentration``, in the covariates' own units: a row per ``term``, with its median,
        its intervals and ``p_positive``, the probability that it is above 0.
        """
        trend = self.model.trend(self.draws.flat)
        if trend is None:
            raise InputError("This fit has no covariates. Name some with covariates=[...].")
        samples = trend.coefficients()
        table = quantile_table(samples, levels, ["quantity", "term"])
        return table.assign(p_positive=[np.mean(x > 0) for x in samples.values()])


def quantile_table(
    samples: Mapping[Any, Array], levels: float | Iterable[float], keys: Sequence[str] = ()
) -> pd.DataFrame:
    """A row for each sample. If the samples' names are tuples, those become the columns `keys`."""
    chosen = as_levels(levels)
    rows = [np.quantile(values, [0.5, *interval_tails(chosen)]) for values in samples.values()]
    table = pd.DataFrame(rows, columns=["median", *interval_columns(chosen)])
    if keys:
        return pd.DataFrame(list(samples), columns=keys).join(table)
    return table.set_axis(list(samples))
