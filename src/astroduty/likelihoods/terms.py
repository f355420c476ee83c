"""The form in which every likelihood of a duty cycle is held: a sum of binomial terms."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, fields
from functools import cache, cached_property

import numpy as np
from scipy import special

from astroduty.common.arguments import Array
from astroduty.common.numerics import distinct_rows
from astroduty.common.quantiles import find_quantile

Terms = tuple[Array, Array, Array]  # One source's on, off and log weight.

FARTHEST_LEVEL = 5.5  # The level of a DC is its normal score. This one is a DC of 2e-8.

_N_LEVELS = 101  # With `level_grid`, several to each standard deviation of the peak.
_TOLERANCE, _FLOOR = 0.005, 1e-4  # Of the peak: the error there, and where errors cease to shrink.
_MOST_STEPS = 60


@dataclass(frozen=True, eq=False)
class Likelihood:
    """Each source's likelihood of its DC p: ``sum_j exp(log_weight_j) p^on_j (1 - p)^off_j``.

    The arrays have shape (sources, terms). Known counts are one term. Terms
    that are not needed have a log weight of -inf.
    """

    on: Array
    off: Array
    log_weight: Array

    @classmethod
    def of_counts(cls, on: Array, off: Array) -> "Likelihood":
        on, off = np.reshape(on, (-1, 1)), np.reshape(off, (-1, 1))
        return cls(on, off, np.broadcast_to(0.0, on.shape))

    @classmethod
    def of_rows(cls, rows: Sequence[Terms]) -> "Likelihood":
        columns = np.zeros((3, len(rows), max(len(own[0]) for own in rows)))
        for row, own in enumerate(rows):
            columns[:2, row], columns[2, row] = [own[0][:1], own[1][:1]], -np.inf
            columns[:, row, : len(own[0])] = own
        return cls(*columns)

    @classmethod
    def from_arrays(cls, stored: Mapping[str, Array], name: str) -> "Likelihood":
        return cls(*(stored[f"{name}_{each.name}"] for each in fields(cls)))

    def to_arrays(self, name: str) -> dict[str, Array]:
        return {f"{name}_{each.name}": getattr(self, each.name) for each in fields(self)}

    def __len__(self) -> int:
        return len(self.on)

    @property
    def n_terms(self) -> int:
        return self.on.shape[1]

    @cached_property
    def total(self) -> Array:
        """The most observations that any of a source's terms stands for."""
        return (self.on + self.off).max(axis=1)

    def take(self, rows: Array | slice) -> "Likelihood":
        return Likelihood(self.on[rows], self.off[rows], self.log_weight[rows])

    def times(self, other: "Likelihood") -> "Likelihood":
        """The likelihood of both sets of observations of the same sources."""

        def sums(first: Array, second: Array) -> Array:
            return (first[:, :, None] + second[:, None, :]).reshape(len(first), -1)

        return Likelihood(
            sums(self.on, other.on),
            sums(self.off, other.off),
            sums(self.log_weight, other.log_weight),
        )

    @cached_property
    def columns(self) -> tuple[Array, ...]:
        """Arrays that are all equal for two sources only if their likelihood is."""
        if self.n_terms == 1:
            return self.on[:, 0], self.off[:, 0]
        return (*self.on.T, *self.off.T, *self.log_weight.T)

    @cached_property
    def distinct(self) -> tuple[Array, Array]:
        return distinct_rows(*self.columns)

    @cached_property
    def cells(self) -> tuple[Array, Array, Array]:
        """The distinct pairs of on and off counts, and the position of each term among them."""
        on, off = self.on.ravel(), self.off.ravel()
        examples, inverse = distinct_rows(on, off)
        return on[examples], off[examples], inverse.reshape(self.on.shape)

    @cached_property
    def shares(self) -> Array:
        """The probability of each term under a flat prior."""
        return special.softmax(self.log_weight + special.betaln(self.on + 1, self.off + 1), axis=1)

    def typical(self) -> tuple[Array, Array]:
        """One on and one off count per source: the mean ones, under a flat prior."""
        if self.n_terms == 1:
            return self.on[:, 0], self.off[:, 0]
        return np.sum(self.shares * self.on, axis=1), np.sum(self.shares * self.off, axis=1)


def level_grid(dc: float, n_obs: float) -> Array:
    """Levels that resolve a binomial peak of this DC and size, and anything broader."""
    centre = special.ndtri(dc)
    width = _width(centre, dc * (1 - dc), n_obs)
    ends = np.arcsinh((np.array([-1, 1]) * FARTHEST_LEVEL - centre) / width)
    even = np.linspace(ends[0], ends[1], 500)
    level = centre + width * np.sinh(even)
    stretched = even + level
    return np.interp(np.linspace(stretched[0], stretched[-1], _N_LEVELS), stretched, level)


def _width(level: Array, variance: Array | float, n_obs: Array | float) -> Array:
    return np.sqrt(2 * np.pi * variance / n_obs) * np.exp(level**2 / 2)


def log_masses(level: Array, a: float, b: float) -> Array:
    """The log of the share of Beta(a, b) at each level of grids that run along the last axis.

    The two ends take all that lies beyond them.
    """
    below, above = special.log_ndtr(level), special.log_ndtr(-level)
    return masses_from(below, above, np.log(np.gradient(level, axis=-1)) - level**2 / 2, a, b)


def masses_from(below: Array, above: Array, step: Array, a: float, b: float) -> Array:
    """`log_masses` from what no Beta changes: ln p, ln(1 - p), and ln(step) - level² / 2."""
    found = (a - 1) * below + (b - 1) * above + step - np.log(2 * np.pi) / 2
    found[..., 0] = np.logaddexp(found[..., 0] - np.log(2), a * below[..., 0] - np.log(a))
    found[..., -1] = np.logaddexp(found[..., -1] - np.log(2), b * above[..., -1] - np.log(b))
    return found - special.betaln(a, b)


def as_terms(level: Array, values: Array) -> Terms:
    """A few terms whose sum has these `values`, to 0.5 % at the peak and 2 % at a hundredth of it.

    They are added one at a time by non-negative least squares (Lawson & Hanson 1974). All come
    from one lattice, so that a class has few distinct terms, however many sources it has.
    """
    from scipy.optimize import nnls

    target, step = values / values.max(), np.gradient(level)
    dc = special.ndtr(level)
    finest = _width(level, dc * (1 - dc), 1) ** 2 / step**2
    octaves = np.log2([finest, finest * np.minimum(dc, 1 - dc)])[:, target > _FLOOR].max(axis=1)
    on, off, centre, width = _lattice(*octaves.astype(int).tolist())
    is_useful = (width > 1.2 * np.interp(centre, level, step)) & (
        (np.interp(centre, level, target) > _FLOOR / 10) | (np.minimum(on, off) == 0)
    )
    # A floor at DC = 0, however low, would outweigh the rest under a prior that piles up there.
    is_useful &= ((on > 0) | (target[0] > 1e-3)) & ((off > 0) | (target[-1] > 1e-3))
    on, off = on[is_useful], off[is_useful]
    logs = np.outer(on, special.log_ndtr(level)) + np.outer(off, special.log_ndtr(-level))
    tops, care = logs.max(axis=1), (target + _FLOOR) ** -0.75
    terms = np.exp(np.maximum(logs - tops[:, None], -200)) * care
    norms = np.sqrt(np.einsum("tl,tl->t", terms, terms))
    terms /= norms[:, None]
    chosen, residual = np.zeros(0, int), (wanted := target * care)
    basis, novelty = np.zeros((_MOST_STEPS, len(level))), np.ones(len(terms))
    for step in range(_MOST_STEPS):
        # The term whose part that the earlier ones lack best matches the residual.
        best = int(np.argmax(terms @ residual / np.sqrt(np.abs(novelty) + 1e-5)))
        chosen = np.append(chosen, best)
        shares = nnls(terms[chosen].T, wanted, maxiter=1000)[0]
        chosen, shares = chosen[shares > 0], shares[shares > 0]
        residual = wanted - shares @ terms[chosen]
        if np.abs(residual).max() < _TOLERANCE:
            break
        lacking = terms[best] - (basis[:step] @ terms[best]) @ basis[:step]
        basis[step] = lacking / np.sqrt(lacking @ lacking + 1e-12)
        novelty -= (terms @ basis[step]) ** 2
    order = np.lexsort((on[chosen], on[chosen] + off[chosen]))
    chosen, shares = chosen[order], shares[order]
    return on[chosen], off[chosen], np.log(shares * values.max() / norms[chosen]) - tops[chosen]


@cache
def _lattice(octaves: int, rare_octaves: int) -> tuple[Array, Array, Array, Array]:
    """Terms whose totals are powers of 2, about 0.6 widths apart; with their levels and widths.

    The octaves bound the totals, and the counts in the rarer state, that a grid can resolve.
    """
    pairs = []
    for total in 2.0 ** np.arange(-3, min(max(octaves, 4), 26) + 1):
        roots = np.arange(0.5, np.sqrt(min(total, 2.0 ** (rare_octaves + 2))), 0.3)
        rare = np.append([0, 1 / 32, 1 / 16, 1 / 8], roots**2)
        rare = np.append(rare[rare < 0.49 * total], total / 2)
        pairs += [(rare, total - rare), (total - rare[:-1], rare[:-1])]
    on, off = np.hstack([[[0.0], [0.0]], *pairs])
    dc = (on + 0.5) / (on + off + 1)
    centre = special.ndtri(dc)
    mode = special.ndtri(np.where(on * off > 0, on / np.maximum(on + off, 1e-9), dc))
    return on, off, mode, _width(centre, dc * (1 - dc), on + off + 1)


def equivalent_counts(likelihood: Likelihood, a: Array, b: Array) -> tuple[Array, Array]:
    """The independent on and off counts that give the same 68 % interval under a Beta(a, b) prior.

    Neither count may be negative, so for a source that was never on only the upper end agrees.
    """
    first, second = a[:, None] + likelihood.on, b[:, None] + likelihood.off
    share = special.softmax(likelihood.log_weight + special.betaln(first, second), axis=1)
    # The rarer state is counted, since floats are dense only near 0.
    is_common = np.sum(share * first / (first + second), axis=1) > 0.5
    first, second = np.where(is_common[:, None], [second, first], [first, second])
    a, b = np.where(is_common, [b, a], [a, b])

    norm = special.betaln(first, second)

    def cdf(rows: Array, x: Array) -> Array:
        return np.sum(share[rows] * special.betainc(first[rows], second[rows], x[:, None]), axis=1)

    def pdf(rows: Array, x: Array) -> Array:
        logs = (first[rows].T - 1) * np.log(x) + (second[rows].T - 1) * np.log1p(-x)
        return np.sum(share[rows] * np.exp(logs.T - norm[rows]), axis=1)

    tail, mean = special.ndtr(-1), np.sum(share * first / (first + second), axis=1)
    low, high = (find_quantile(cdf, pdf, 0 * mean + p, mean).clip(1e-30) for p in (tail, 1 - tail))

    def rare(common: Array) -> Array:
        return _root(lambda n: tail - special.betainc(a + n, b + common, low), len(a), 28)

    common = _root(lambda n: special.betainc(a + rare(n), b + n, high) - 1 + tail, len(a), 18)
    on, off = np.where(is_common, [common, rare(common)], [rare(common), common])
    return on, off


def _root(rising: Callable[[Array], Array], size: int, halvings: int) -> Array:
    """Where each function crosses 0, from 0 to 1e8, by bisection in ln(1 + x)."""
    low, step = np.zeros(size), np.log(1e8)
    for _ in range(halvings):
        step /= 2
        low += step * (rising(np.expm1(low + step)) < 0)
    return np.expm1(low)
