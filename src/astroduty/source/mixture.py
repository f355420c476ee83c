"""Mixtures of Betas. Every prior and posterior of a duty cycle is one."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import special

from astroduty.common.arguments import Array
from astroduty.common.gamma import log_marginal_likelihood
from astroduty.common.quantiles import find_quantile
from astroduty.likelihoods.terms import Likelihood
from astroduty.source.beta import beta_cdf, beta_pdf, guess_quantile, log_beta
from astroduty.source.peaks import highest_peak, shortest_interval

_NEGLIGIBLE_WEIGHT = 1e-13
_MOST_MODE_HINTS = 64


@dataclass(frozen=True, eq=False)
class BetaMixture:
    """The density ``sum_k weight_k Beta(p; a_k, b_k)`` of a duty cycle p.

    The arrays broadcast to (rows, components). Each row is one distribution.
    """

    a: Array
    b: Array
    weight: Array
    exact_logs: Array | None = None  # A weight too light for a float can still win on the data.

    @classmethod
    def from_logs(cls, a: Array, b: Array, log_weight: Array) -> "BetaMixture":
        return cls(a, b, np.exp(log_weight), log_weight)

    @property
    def log_weight(self) -> Array:
        with np.errstate(divide="ignore"):
            return np.log(self.weight) if self.exact_logs is None else self.exact_logs

    @classmethod
    def single(cls, a: float, b: float) -> "BetaMixture":
        return cls(np.array([[a]], float), np.array([[b]], float), np.ones((1, 1)))

    @property
    def n_components(self) -> int:
        return self.a.shape[1]

    @cached_property
    def log_norm(self) -> Array:
        return log_beta(self.a, self.b)

    def rows(self, chosen: Array | list[int]) -> "BetaMixture":
        arrays = self.a, self.b, self.weight
        return BetaMixture(*(x[chosen if len(x) > 1 else np.multiply(chosen, 0)] for x in arrays))

    def with_another(self, a: Array | float, b: Array | float, share: float) -> "BetaMixture":
        """Mixed with one more Beta, which may differ between the rows."""

        def with_last(values: Array, last: Array | float) -> Array:
            rows = max(len(values), np.size(last))
            return np.hstack(
                [np.broadcast_to(values, (rows, values.shape[1])), np.broadcast_to(last, (rows, 1))]
            )

        log_weight = with_last(self.log_weight + np.log1p(-share), np.log(share))
        return BetaMixture.from_logs(with_last(self.a, a), with_last(self.b, b), log_weight)

    def log_joint(self, likelihood: Likelihood) -> Array:
        """Of each component and each term of the likelihood: (sources, components, terms)."""
        return self.log_weight[:, :, None] + log_terms(self.a, self.b, likelihood)

    def log_marginal(self, likelihood: Likelihood) -> Array:
        """The log of each source's likelihood, averaged over this prior."""
        return log_sum(self.log_joint(likelihood).reshape(len(likelihood), -1), axis=1)

    def mirrored(self) -> "BetaMixture":
        """The distribution of 1 - DC."""
        return BetaMixture(self.b, self.a, self.weight)

    def given(
        self, likelihood: Likelihood, starts: Array | None = None, *, reweight: bool = True
    ) -> "BetaMixture":
        """The posteriors under this prior, one row per source.

        Parameters
        ----------
        starts : array, optional
            Each run of components from one start to the next becomes one Beta.
        reweight : bool
            False if the weights already allow for these data.

        Notes
        -----
        With m observations on and N - m off (Romano et al. 2014, Eq. 7)::

            Beta(a, b)  ->  Beta(a + m, b + N - m)

        In a mixture that holds for each component, and its weight is multiplied by its marginal
        likelihood, B(a + m, b + N - m) / B(a, b), where B is the Beta function.
        """
        a = self.a[:, :, None] + likelihood.on[:, None]
        b = self.b[:, :, None] + likelihood.off[:, None]
        if a.shape[1:] == (1, 1):
            return BetaMixture(a[:, 0], b[:, 0], np.ones((len(a), 1)))
        if reweight:
            weight = special.softmax(self.log_joint(likelihood), axis=(1, 2))
        else:
            weight = np.broadcast_to(self.weight[:, :, None], a.shape)
        if starts is not None:
            a, b, weight = merge_runs(a, b, weight, starts)
        flat = len(a), a.shape[1] * a.shape[2]
        return BetaMixture(*(values.reshape(flat) for values in (a, b, weight))).pruned()

    def observe(self, on: Array, off: Array) -> "BetaMixture":
        """`given`, for known counts."""
        return self.given(Likelihood.of_counts(on, off))

    def pruned(self) -> "BetaMixture":
        kept = self.weight.max(axis=0, initial=0) > _NEGLIGIBLE_WEIGHT
        if kept.all() or not kept.any():
            return self
        return BetaMixture(self.a[:, kept], self.b[:, kept], self.weight[:, kept])

    def average(self, values: Array) -> Array:
        return np.sum(self.weight * values, axis=1)

    def mean(self) -> Array:
        return self.average(self.a / (self.a + self.b))

    def var(self) -> Array:
        total = self.a + self.b
        on, off = self.a / total, self.b / total
        return self.average(on * off / (total + 1) + (on - self.average(on)[:, None]) ** 2)

    def matched(self) -> "BetaMixture":
        """The one Beta per row that has the same mean and variance."""
        if self.n_components == 1:
            return self
        total = self.a + self.b
        on, off = self.mean(), self.average(self.b / total)
        # E[x (1 - x)] / var is mean (1 - mean) / var - 1, without the cancellation.
        size = self.average(self.a / total * self.b / (total + 1)) / self.var()
        return BetaMixture((on * size)[:, None], (off * size)[:, None], np.ones((len(on), 1)))

    def pdf(self, x: Array, log_norm: Array | None = None) -> Array:
        """`log_norm` spares that work, where the caller has it."""
        log_norm = self.log_norm if log_norm is None else log_norm
        density = beta_pdf(self.a, self.b, x[:, None], log_norm)
        return self.average(np.where(self.weight > 0, density, 0))

    def cdf(self, x: Array) -> Array:
        return np.minimum(self.average(beta_cdf(self.a, self.b, x[:, None])), 1)

    def quantile(self, p: Array | float) -> Array:
        """The search starts from the quantile of the one Beta with the same moments."""
        p, one = np.broadcast_to(p, len(self.a)), self.matched()
        return find_quantile(
            lambda rows, x: self.rows(rows).cdf(x),
            lambda rows, x: self.rows(rows).pdf(x, self.log_norm[rows]),
            p,
            guess_quantile(one.a[:, 0], one.b[:, 0], p),
        )

    def shortest_interval(self, level: float) -> tuple[Array, Array]:
        """The highest-density interval. It is one piece, even where the density has two peaks."""
        return shortest_interval(self, level, np.full(len(self.a), self.n_components == 1))

    def mode(self) -> Array:
        """NaN where there is no single one: a flat or a U-shaped density."""
        if self.n_components == 1:
            a, b = self.a[:, 0], self.b[:, 0]
            rise, fall = np.maximum(a - 1, 0), np.maximum(b - 1, 0)
            with np.errstate(invalid="ignore"):
                edge = np.select([(a == 1) & (b < 1), (b == 1) & (a < 1)], [1.0, 0.0], np.nan)
                return np.where(rise + fall > 0, rise / (rise + fall), edge)
        rise, fall = np.maximum(self.a - 1, 1e-300), np.maximum(self.b - 1, 1e-300)
        height = self.weight * (self.a + self.b) * np.sqrt(1 / self.a + 1 / self.b)
        tallest = np.argsort(-height, axis=1)[:, :_MOST_MODE_HINTS]
        return highest_peak(self, np.take_along_axis(rise / (rise + fall), tallest, axis=1))

    def draw(self, size: int, rng: np.random.Generator) -> Array:
        """Shape (rows, size)."""
        chosen = np.zeros((len(self.a), size), dtype=int)
        if self.n_components > 1:
            for row, weight in enumerate(self.weight):
                chosen[row] = rng.choice(self.n_components, size, p=weight / weight.sum())
        return rng.beta(*(np.take_along_axis(x, chosen, axis=1) for x in (self.a, self.b)))


def log_terms(a: Array, b: Array, likelihood: Likelihood) -> Array:
    """The log of each term of the likelihood, averaged over each Beta: (sources, Betas, terms)."""
    if len(a) > 1 or likelihood.n_terms == 1:
        found = log_marginal_likelihood(
            a[:, :, None], b[:, :, None], likelihood.on[:, None], likelihood.off[:, None]
        )
    else:  # Sources share their terms' counts.
        on, off, position = likelihood.cells
        found = log_marginal_likelihood(a, b, on[:, None], off[:, None])[position].transpose(
            0, 2, 1
        )
    return found + likelihood.log_weight[:, None]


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
