"""Each source's prior as a mixture of Betas, and what evidence makes of it."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Protocol, Self

import numpy as np
from scipy import special

from astroduty.common.arguments import Array
from astroduty.common.batches import distinct_rows, map_batches
from astroduty.observations.evidence import Evidence
from astroduty.source.distributions.beta import log_evidence
from astroduty.source.distributions.mixture import Mixture


@dataclass(frozen=True, eq=False)
class Components:
    """Arrays that broadcast to (sources, components). The weights sum to 1.

    They are kept as logs, since a component too light for a float can still win on the evidence.
    """

    a: Array
    b: Array
    log_weight: Array

    def mixture(self) -> Mixture:
        return Mixture(*np.broadcast_arrays(self.a, self.b, np.exp(self.log_weight)))

    def with_another(self, a: Array | float, b: Array | float, share: float) -> "Components":
        """Mixed with one more Beta, which may differ between the sources."""

        def with_last(values: Array, last: Array | float) -> Array:
            rows = max(len(values), np.size(last))
            return np.hstack(
                [np.broadcast_to(values, (rows, values.shape[1])), np.broadcast_to(last, (rows, 1))]
            )

        scaled = self.log_weight + np.log1p(-share)
        return Components(
            with_last(self.a, a), with_last(self.b, b), with_last(scaled, np.log(share))
        )

    def log_joint(self, evidence: Evidence) -> Array:
        """Of each component and each term of the evidence: shape (sources, components, terms)."""
        return self.log_weight[:, :, None] + log_terms(self.a, self.b, evidence)

    def log_marginal(self, evidence: Evidence) -> Array:
        return log_sum(self.log_joint(evidence).reshape(len(evidence), -1), axis=1)

    def given(
        self, evidence: Evidence, starts: Array | None = None, *, reweight: bool = True
    ) -> Mixture:
        """The posteriors (the paper's Eq. 7, for every component and term).

        With `starts`, each run of components from one start to the next becomes one Beta.
        """
        a, b = self.a[:, :, None] + evidence.on[:, None], self.b[:, :, None] + evidence.off[:, None]
        if a.shape[1:] == (1, 1):
            return Mixture(a[:, 0], b[:, 0], np.ones((len(a), 1)))
        if reweight:
            weight = special.softmax(self.log_joint(evidence), axis=(1, 2))
        else:
            weight = np.broadcast_to(np.exp(self.log_weight)[:, :, None], a.shape)
        if starts is not None:
            a, b, weight = merge_runs(a, b, weight, starts)
        return Mixture(*(values.reshape(len(a), -1) for values in (a, b, weight))).pruned()


class Priors(Protocol):
    """The priors of many sources. They are built only when needed, a batch at a time."""

    @property
    def columns(self) -> tuple[Array, ...]:
        """Arrays that are all equal for two sources only if their priors are."""

    @property
    def places(self) -> Array:
        """A rising number per component. Components with one whole part stand for one Beta under
        different draws of the class's parameters, so that neighbours among them are alike."""

    def take(self, rows: Array | slice) -> "Priors": ...

    def components(self) -> Components: ...


@dataclass(frozen=True, eq=False)
class GivenPrior:
    """One prior for every source; or, if the mixture has a row per source, each its own."""

    mixture: Mixture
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

    def components(self) -> Components:
        with np.errstate(divide="ignore"):
            return Components(self.mixture.a, self.mixture.b, np.log(self.mixture.weight))


FLAT = GivenPrior(Mixture.single(1, 1))


@dataclass(frozen=True, eq=False)
class WithAnother:
    """The base of priors that add one component to those of a class."""

    of_class: Priors

    @property
    def columns(self) -> tuple[Array, ...]:
        return self.of_class.columns

    @property
    def places(self) -> Array:
        return np.append(self.of_class.places, self.of_class.places[-1] // 1 + 1)

    def take(self, rows: Array | slice) -> Self:
        return replace(self, of_class=self.of_class.take(rows))


def log_marginals(priors: Priors, evidence: Evidence, heaviest: int | None = None) -> Array:
    """The log probability of each source's evidence under its prior.

    The number of `heaviest` components, if given, yields a lower bound.
    """
    examples, inverse = (
        distinct_rows(*evidence.columns, *priors.columns) if priors.columns else evidence.distinct
    )

    def work(rows: slice) -> Array:
        parts = priors.take(examples[rows]).components()
        if heaviest:
            kept = np.argsort(-parts.log_weight[0])[:heaviest]
            parts = Components(parts.a[:, kept], parts.b[:, kept], parts.log_weight[:, kept])
        return parts.log_marginal(evidence.take(examples[rows]))

    return map_batches(work, len(examples), len(priors.places) * evidence.n_terms)[inverse]


def log_terms(a: Array, b: Array, evidence: Evidence) -> Array:
    """The log of each term of the evidence, averaged over each Beta: (sources, Betas, terms)."""
    if len(a) > 1 or evidence.n_terms == 1:
        found = log_evidence(
            a[:, :, None], b[:, :, None], evidence.on[:, None], evidence.off[:, None]
        )
    else:  # Sources with the same N share their terms' counts.
        on, off, position = evidence.cells
        found = log_evidence(a, b, on[:, None], off[:, None])[position].transpose(0, 2, 1)
    return found + evidence.log_weight[:, None]


def log_sum(values: Array, axis: int) -> Array:
    """SciPy's logsumexp is several times slower. Some value along the axis must be finite."""
    if values.shape[axis] == 1:
        return values.squeeze(axis)
    top = values.max(axis=axis, keepdims=True)
    return np.log(np.exp(values - top).sum(axis=axis)) + top.squeeze(axis)


def merge_runs(a: Array, b: Array, weight: Array, starts: Array) -> tuple[Array, Array, Array]:
    """For each run of Betas along axis 1, the one Beta with its weight, mean and variance."""
    lengths = np.diff(starts, append=weight.shape[1])

    def total(values: Array) -> Array:
        return np.add.reduceat(values, starts, axis=1)

    padded = weight + 1e-200  # A run with no weight still needs parameters that are valid.
    share = padded / np.repeat(total(padded), lengths, axis=1)
    size = a + b
    on, off = a / size, b / size
    mean, rest = total(share * on), total(share * off)
    within = on * off / (size + 1)
    variance = total(share * (within + (on - np.repeat(mean, lengths, axis=1)) ** 2))
    # E[x (1 - x)] / var is mean (1 - mean) / var - 1, without the cancellation.
    merged = total(share * within * size) / variance
    return mean * merged, rest * merged, total(weight)
