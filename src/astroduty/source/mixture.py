"""Mixtures of Betas. Every prior and posterior of a duty cycle is one."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import special

from astroduty.common.arguments import Array
from astroduty.source.beta import beta_cdf, beta_pdf, beta_quantile, log_beta, log_evidence

_LOGIT_LIMIT = 745.0  # Where float64 rounds a fraction to 0.
_NEGLIGIBLE_WEIGHT = 1e-13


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
        is_inside = (levels > 0) & (levels < 1)
        # With a or b near 0, a quantile can lie closer to 0 or 1 than a float can show.
        spiked = np.flatnonzero(is_inside & (np.minimum(self.a, self.b).min(axis=1) < 0.3))
        for edge, nearest in ((0.0, 1e-300), (1.0, 1 - 1e-15)):
            below = self.rows(spiked).cdf(np.full(len(spiked), nearest))
            beyond = spiked[below <= levels[spiked] if edge else below >= levels[spiked]]
            start[beyond], is_inside[beyond] = edge, False
        inside = np.flatnonzero(is_inside)
        start[inside] = _refine_quantile(self, levels, start, inside)[inside]
        return start

    def shortest_interval(self, level: float) -> tuple[Array, Array]:
        """The highest-density interval: slide it until both ends have the same density."""
        spare = 1 - level
        low, high = np.zeros(len(self.a)), np.full(len(self.a), spare)
        for _ in range(30 if self.n_components == 1 else 18):
            below = (low + high) / 2
            rising = self.pdf(self.quantile(below)) < self.pdf(self.quantile(below + level))
            low, high = np.where(rising, below, low), np.where(rising, high, below)
        # The shortest interval may touch 0 or 1. In a tie, as under a flat density, it is central.
        choices = (spare / 2, 0.0, spare, (low + high) / 2)
        starts = np.array([self.quantile(below) for below in choices])
        stops = np.array([self.quantile(1 - (spare - below)) for below in choices])
        widths = stops - starts
        best = np.argmax(widths <= widths.min(axis=0) * (1 + 1e-12), axis=0)
        return np.choose(best, starts), np.choose(best, stops)

    def mode(self) -> Array:
        """NaN where there is no single one: a flat or a U-shaped density."""
        if self.n_components == 1:
            a, b = self.a[:, 0], self.b[:, 0]
            rise, fall = np.maximum(a - 1, 0), np.maximum(b - 1, 0)
            with np.errstate(invalid="ignore"):
                edge = np.select([(a == 1) & (b < 1), (b == 1) & (a < 1)], [1.0, 0.0], np.nan)
                return np.where(rise + fall > 0, rise / (rise + fall), edge)
        first, last = self.quantile(1e-4), self.quantile(1 - 1e-4)
        low, high = first, last
        for _ in range(8):
            grid = np.linspace(low, high, 13)
            peak = np.choose(np.argmax([self.pdf(x) for x in grid], axis=0), grid)
            step = (high - low) / 12
            low, high = np.maximum(peak - step, first), np.minimum(peak + step, last)
        return np.select([low == first, high == last], [0.0, 1.0], peak)

    def draw(self, size: int, rng: np.random.Generator) -> Array:
        """Shape (rows, size)."""
        chosen = np.zeros((len(self.a), size), dtype=int)
        if self.n_components > 1:
            for row, weight in enumerate(self.weight):
                chosen[row] = rng.choice(self.n_components, size, p=weight / weight.sum())
        return rng.beta(*(np.take_along_axis(x, chosen, axis=1) for x in (self.a, self.b)))


def _refine_quantile(mixture: Mixture, p: Array, start: Array, active: Array) -> Array:
    """Halley's method on log(tail probability) against the logit, inside a shrinking bracket."""
    logit = np.clip(np.nan_to_num(special.logit(start)), -700, 36)
    low, high = np.full(len(p), -_LOGIT_LIMIT), np.full(len(p), 40.0)
    side = np.where(p < 0.5, 1.0, -1.0)
    tail_target = np.minimum(p, 1 - p)
    for _ in range(80):
        if not len(active):
            break
        part, here, sign = mixture.rows(active), logit[active], side[active]
        x = special.expit(here)
        cdf = part.cdf(x)
        too_low = cdf < p[active]
        low[active[too_low]], high[active[~too_low]] = here[too_low], here[~too_low]
        with np.errstate(all="ignore"):
            log_on, log_off = special.log_expit(here[:, None]), special.log_expit(-here[:, None])
            density = np.exp(part.a * log_on + part.b * log_off - mixture.log_norm[active])
            tail = np.where(sign > 0, cdf, 1 - cdf)
            miss = np.log(tail / tail_target[active])
            slope = sign * part.average(density) / tail
            tilt = part.a * np.exp(log_off) - part.b * np.exp(log_on)
            bend = sign * part.average(density * tilt) / tail - slope**2
            proposal = here - miss / (slope - miss * bend / (2 * slope))
        usable = (proposal >= low[active]) & (proposal <= high[active])
        logit[active] = np.where(usable, proposal, (low[active] + high[active]) / 2)
        # The step from a miss this small leaves an error near its cube.
        done = (usable & (np.abs(miss) < 3e-3)) | (high[active] - low[active] < 1e-12)
        done |= special.expit(-low[active]) < 1e-15
        active = active[~done]
    return special.expit(logit)
