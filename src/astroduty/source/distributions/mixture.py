"""Mixtures of Betas. Every prior and posterior of a duty cycle is one."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import special

from astroduty.common.arguments import Array
from astroduty.common.inversion import agrees, repaired
from astroduty.source.distributions.beta import (
    beta_cdf,
    beta_pdf,
    beta_quantile,
    log_beta,
    log_evidence,
)
from astroduty.source.distributions.peaks import highest_peak, shortest_interval

_LOGIT_LIMIT = 745.0  # Where float64 rounds a fraction to 0.
_NEGLIGIBLE_WEIGHT = 1e-13
_MOST_MODE_HINTS = 64


@dataclass(frozen=True, eq=False)
class Mixture:
    """Arrays of shape (rows, components): each row is one distribution."""

    a: Array
    b: Array
    weight: Array

    @classmethod
    def single(cls, a: float, b: float) -> "Mixture":
        return cls(np.array([[a]], float), np.array([[b]], float), np.ones((1, 1)))

    @property
    def n_components(self) -> int:
        return self.a.shape[1]

    @cached_property
    def log_norm(self) -> Array:
        return log_beta(self.a, self.b)

    def rows(self, chosen: Array) -> "Mixture":
        return Mixture(self.a[chosen], self.b[chosen], self.weight[chosen])

    def log_evidence(self, on: Array, off: Array) -> Array:
        """Per row of counts and per component."""
        return log_evidence(self.a, self.b, on[:, None], off[:, None])

    def log_marginal(self, on: Array, off: Array) -> Array:
        """`log_evidence`, averaged over the components."""
        return special.logsumexp(self.log_evidence(on, off), axis=1, b=self.weight)

    def mirrored(self) -> "Mixture":
        """The distribution of 1 - DC."""
        return Mixture(self.b, self.a, self.weight)

    def update(self, on: Array, off: Array, log_reweight: Array | None = None) -> "Mixture":
        """Add a row of counts to every component (the paper's Eq. 7), and reweight them."""
        a, b = self.a + on[:, None], self.b + off[:, None]
        if log_reweight is None:
            return Mixture(a, b, np.broadcast_to(self.weight, a.shape))
        with np.errstate(divide="ignore"):
            weight = special.softmax(np.log(self.weight) + log_reweight, axis=1)
        return Mixture(a, b, weight)

    def observe(self, on: Array, off: Array) -> "Mixture":
        """The posteriors of new sources, one per row of counts."""
        reweight = self.log_evidence(on, off) if self.n_components > 1 else None
        return self.update(on, off, reweight).pruned()

    def pruned(self) -> "Mixture":
        kept = self.weight.max(axis=0, initial=0) > _NEGLIGIBLE_WEIGHT
        if kept.all() or not kept.any():
            return self
        return Mixture(self.a[:, kept], self.b[:, kept], self.weight[:, kept])

    def average(self, values: Array) -> Array:
        return np.sum(self.weight * values, axis=1)

    def mean(self) -> Array:
        return self.average(self.a / (self.a + self.b))

    def var(self) -> Array:
        total = self.a + self.b
        on, off = self.a / total, self.b / total
        return self.average(on * off / (total + 1) + (on - self.average(on)[:, None]) ** 2)

    def matched(self) -> "Mixture":
        """The one Beta per row that has the same mean and variance."""
        if self.n_components == 1:
            return self
        total = self.a + self.b
        on, off = self.mean(), self.average(self.b / total)
        # E[x (1 - x)] / var is mean (1 - mean) / var - 1, without the cancellation.
        size = self.average(self.a / total * self.b / (total + 1)) / self.var()
        return Mixture((on * size)[:, None], (off * size)[:, None], np.ones((len(on), 1)))

    def pdf(self, x: Array) -> Array:
        density = beta_pdf(self.a, self.b, x[:, None], self.log_norm)
        return self.average(np.where(self.weight > 0, density, 0))

    def cdf(self, x: Array) -> Array:
        return np.minimum(self.average(beta_cdf(self.a, self.b, x[:, None])), 1)

    def quantile(self, p: Array | float) -> Array:
        levels = np.broadcast_to(p, len(self.a))
        one = self.matched()
        start = beta_quantile(one.a[:, 0], one.b[:, 0], levels)
        if self.n_components == 1:
            return start
        found, confirmed = _refine_quantile(self, levels, start)
        left = np.flatnonzero(~confirmed)
        if len(left):
            part = self.rows(left)
            found[left] = repaired(lambda i, x: part.rows(i).cdf(x), levels[left], found[left])
        return found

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


def _refine_quantile(mixture: Mixture, p: Array, start: Array) -> tuple[Array, Array]:
    """Halley's method on log(tail probability) against the logit, inside a shrinking bracket.

    Returns the quantiles, and which of them the distribution function has confirmed.
    """
    found, confirmed = start.copy(), np.zeros(len(p), bool)
    is_open = (p > 0) & (p < 1)
    # With a or b near 0, a quantile can lie closer to 0 or 1 than a float can show.
    spiked = np.flatnonzero(is_open & (np.minimum(mixture.a, mixture.b).min(axis=1) < 0.3))
    for edge, nearest in ((0.0, 1e-300), (1.0, 1 - 2e-16)) if len(spiked) else ():
        below = mixture.rows(spiked).cdf(np.full(len(spiked), nearest))
        beyond = spiked[below <= p[spiked] if edge else below >= p[spiked]]
        found[beyond], is_open[beyond], confirmed[beyond] = edge, False, True
    active = np.flatnonzero(is_open)
    logit = np.clip(np.nan_to_num(special.logit(start)), -700, 36)
    low, high = np.full(len(p), -_LOGIT_LIMIT), np.full(len(p), 40.0)
    for _ in range(60):
        if not len(active):
            break
        before, found[active] = found[active], special.expit(logit[active])
        cdf = mixture.rows(active).cdf(found[active])
        confirmed[active] = agrees(cdf, p[active])
        is_stuck = (found[active] == before) & (low[active] > -_LOGIT_LIMIT) & (high[active] < 40)
        going = ~(confirmed[active] | is_stuck)
        active, cdf = active[going], cdf[going]
        here, too_low = logit[active], cdf < p[active]
        low[active[too_low]], high[active[~too_low]] = here[too_low], here[~too_low]
        step = _halley_step(mixture.rows(active), mixture.log_norm[active], here, cdf, p[active])
        usable = (here + step > low[active]) & (here + step < high[active])
        # Halving in arcsinh reaches ordinary logits soon, however wide the bracket.
        middle = np.sinh((np.arcsinh(low[active]) + np.arcsinh(high[active])) / 2)
        logit[active] = np.where(usable, here + step, middle)
    return found, confirmed


def _halley_step(mixture: Mixture, log_norm: Array, logit: Array, cdf: Array, p: Array) -> Array:
    sign = np.where(p < 0.5, 1.0, -1.0)
    with np.errstate(all="ignore"):
        log_on, log_off = special.log_expit(logit[:, None]), special.log_expit(-logit[:, None])
        density = np.exp(mixture.a * log_on + mixture.b * log_off - log_norm)
        tail = np.where(sign > 0, cdf, 1 - cdf)
        miss = np.log(tail / np.minimum(p, 1 - p))
        slope = sign * mixture.average(density) / tail
        tilt = mixture.a * np.exp(log_off) - mixture.b * np.exp(log_on)
        bend = sign * mixture.average(density * tilt) / tail - slope**2
        # Between two peaks the correction to Newton's step is unbounded, and would stall it.
        return -miss / slope / np.clip(1 - miss * bend / (2 * slope**2), 0.5, 2)
