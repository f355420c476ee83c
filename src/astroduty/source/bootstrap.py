"""The paper's Monte Carlo studies (its section 3)."""

from collections.abc import Iterable, Iterator, Sequence
from itertools import compress
from typing import NamedTuple

import numpy as np
import pandas as pd

from astroduty.common.arguments import Array, interval_columns, interval_tails
from astroduty.common.errors import InputError
from astroduty.common.findings import Finding, report
from astroduty.common.numerics import batches, in_threads
from astroduty.common.text import html_table, some
from astroduty.likelihoods.interface import Observed
from astroduty.likelihoods.red_noise.source import RedNoise
from astroduty.observations.cadence import time_weights
from astroduty.source.posterior import Posterior, source_table

EXTRAPOLATION_SIZES = tuple(range(5, 71, 5))
_STEP, _MOST_SIZES = 10, 1000  # The paper's step in S, which grows for a very long curve.
_FEWEST_UNITS = 4  # Resamples of fewer blocks say nothing of their scatter.
_FEWEST_BLOCKS = 8  # In a whole curve, likewise.
_CAPTURED_VARIANCE = 0.9
_LN_STEP = 0.3  # The trapezoid rule's error is about exp(-π² / step), or 5e-15.


class _Sample(NamedTuple):
    """One source's observations. Counts alone have only N and the DC."""

    n_obs: int
    dc: float
    exposures: Array = np.zeros((2, 0))  # Each observation's counted exposure, and all of it.
    starts: Array = np.zeros(0, int)  # The first observation of each block that is drawn whole.
    doubt: float = 0.0  # The error of the share that is truly on, where noise hides the states.

    def resample(self, resamples: int, rng: np.random.Generator) -> Array:
        """The DC of each resample."""
        if not len(self.starts):
            return rng.binomial(self.n_obs, np.nan_to_num(self.dc), resamples) / (
                self.n_obs or np.nan
            )
        active, total = np.add.reduceat(self.exposures, self.starts, axis=1)
        size, both = len(total), active + 1j * total  # One look-up fetches both.

        def drawn(piece: tuple[slice, np.random.Generator]) -> Array:
            rows, own = piece
            sums = both[own.integers(size, size=(rows.stop - rows.start, size))].sum(axis=1)
            return sums.real / sums.imag

        if np.ptp(total) == 0 and np.all((active == 0) | (active == total)):
            dcs = rng.binomial(size, np.mean(active > 0), resamples) / size
        else:
            pieces = [*zip(rows := batches(resamples, size), rng.spawn(len(rows)), strict=True)]
            dcs = np.concatenate(in_threads(drawn, pieces, "Resampling"))
        return rng.normal(dcs, self.doubt).clip(0, 1) if self.doubt > 1e-9 else dcs

    def moments(self, seen: Array, n: Array) -> tuple[Array, Array]:
        r"""The mean and std of the DC of `n` blocks, drawn from the first `seen` observations.

        They are the paper's Eqs. 12 and 13 for endless resamples. A block has the exposure w and
        the residual r. Since :math:`1/W = \int e^{-tW} dt`, the sums R and W of n blocks have

        .. math:: E[R/W] = \int n m_1 m_0^{n-1} dt, \quad
            E[(R/W)^2] = \int n t \, [m_2 m_0 + (n - 1) m_1^2] \, m_0^{n-2} dt

        where :math:`m_k` is the blocks' mean of :math:`r^k e^{-tw}`.
        """
        dc = np.divide(*self.exposures.sum(axis=1))
        sums = np.cumsum(np.pad([[1, -dc], [0, 1]] @ self.exposures, [(0, 0), (1, 0)]), axis=1)
        last = np.searchsorted(self.starts, seen) - 1  # The block that `seen` cuts short.
        r, w = np.hstack(
            [np.diff(sums[:, self.starts]), sums[:, seen] - sums[:, self.starts[last]]]
        )
        low, high = np.log([1e-13 / (n.max() * w.max()), 40 / w[w > 0].min()])
        nodes, first, second = np.exp(np.arange(low, high, _LN_STEP)), 0, 0
        for t in (nodes[piece, None] for piece in batches(len(nodes), 3 * len(w))):
            decay = np.exp(-t * w)
            terms = np.array([np.expm1(-t * w), r * decay, r**2 * decay])
            whole, cut = np.split(terms, [len(self.starts) - 1], axis=2)
            before = np.cumsum(np.pad(whole, [(0, 0), (0, 0), (1, 0)]), axis=2)[..., last]
            m0_less_1, m1, m2 = (before + cut) / (last + 1)
            m0 = np.exp(ln_m0 := np.log1p(m0_less_1.clip(1e-15 - 1)))
            weight = _LN_STEP * t * n * np.exp((n - 2) * ln_m0)
            first += np.sum(weight * m1 * m0, axis=0)
            second += np.sum(weight * t * (m2 * m0 + (n - 1) * m1**2), axis=0)
        variance = np.where(first**2 < (1 - 1e-9) * second, second - first**2, 0)
        return np.round(dc + first, 12) + 0.0, np.sqrt(variance)


class Bootstrap:
    """The bootstrap of each source's duty cycle, beside its posterior.

    Made by :func:`~astroduty.bootstrap`.

    Attributes
    ----------
    sources : pandas.DataFrame
        A row per source: the bootstrap's mean, std and intervals; the posterior's, as
        ``bayes_mean`` and so on; ``s_a``, the smallest acceptable sample size; and
        ``s_a_stable``, the size from which all larger ones are acceptable.
    sample_sizes : pandas.DataFrame
        The mean and std from the first ``size`` observations, and whether they are ``acceptable``.
    extrapolation : pandas.DataFrame
        The mean and std from ``size`` draws out of all the observations.
    posterior : Posterior
        The Bayesian result for the same sources.
    """

    def __init__(
        self,
        posterior: Posterior,
        resamples: int,
        sizes: Sequence[int],
        levels: Sequence[float],
        seed: int,
    ) -> None:
        self.posterior, self._resamples, self._seed = posterior, resamples, seed
        counts, (self._samples, block_days) = posterior.counts, _samples(posterior.observed)

        def study(row: int) -> tuple[list[float], list[tuple], list[tuple]]:
            sample, draws = self._samples[row], self.draws(row)
            mean, std = draws.mean(), draws.std(ddof=1)
            shorter = [*_sample_sizes(sample, mean, std)]
            summary = [
                mean,
                std,
                *np.quantile(draws, interval_tails(levels)),
                *_least_sizes(shorter),
            ]
            return summary, shorter, [*_extrapolate(sample, np.array(sizes))]

        def table(lines: Iterable[list[tuple]], *more: str) -> pd.DataFrame:
            rows = [
                (name, *line) for name, own in zip(counts.names, lines, strict=True) for line in own
            ]
            found = pd.DataFrame(rows, columns=["source", "size", "mean", "std", *more])
            return found.merge(counts.table.filter(["source", "rule"]), "left")

        studies = in_threads(study, range(len(self._samples)), "Resampling")
        summaries, shorter, extrapolated = zip(*studies, strict=True)
        self.sample_sizes, self.extrapolation = table(shorter, "acceptable"), table(extrapolated)
        described, bayes = ["mean", "std", *interval_columns(levels)], posterior.summary(levels)
        results = dict(zip([*described, "s_a", "s_a_stable"], np.transpose(summaries), strict=True))
        results |= {f"bayes_{name}": bayes[name].to_numpy() for name in described}
        if "n_eff" in bayes:
            results["block_days"] = block_days
        self.sources = source_table(counts, results).astype({"s_a": "Int64", "s_a_stable": "Int64"})
        report(*_cautions(self.sources, levels))

    def draws(self, source: int | str = 0) -> Array:
        """The resampled duty cycles of one source, given by position or by name."""
        # Drawn again from the seed when needed, so memory does not grow as sources × resamples.
        row = position_of(source, self.posterior.counts.names)
        return self._samples[row].resample(
            self._resamples, np.random.default_rng([self._seed, row])
        )

    def __repr__(self) -> str:
        return f"<Bootstrap of {len(self.sources):,} source(s), {self._resamples:,} resamples>"

    def _repr_html_(self) -> str:
        shown = self.sources.filter(regex="^(source|n_obs|dc|(bayes_)?(mean|std)|s_a.*)$")
        return html_table(f"Bootstrap, {self._resamples:,} resamples", shown)


def position_of(source: int | str, names: Array) -> int:
    if isinstance(source, str) and source in names:
        return int(np.argmax(names == source))
    if isinstance(source, int | np.integer) and -len(names) <= source < len(names):
        return int(source) % len(names)
    raise InputError(f"There is no source {source!r}. The sources are {some(names)}.")


def _samples(observed: Observed) -> tuple[list[_Sample], Array]:
    counts, timing = observed.counts, observed.timing
    (states, doubts), block_days = observed.best_states, np.zeros(len(counts.table))
    if states is None:
        report(Finding("bootstrap-of-counts"))
        sizes = np.add(*counts.effective())
        sizes = np.maximum(sizes.round(), sizes > 0)
        return [_Sample(int(n), dc) for n, dc in zip(sizes, counts.dc, strict=True)], block_days
    if not states.timed.all():
        report(Finding("bootstrap-in-row-order"))
    samples, counted, days = [], states.counted, time_weights(states)
    for row, (dc, is_correlated) in enumerate(zip(counts.dc, observed.is_correlated, strict=True)):
        points = slice(*states.bounds[row : row + 2])
        time, weight = states.time[points], states.weight[points]
        starts = np.arange(len(time))
        if is_correlated:
            starts, block_days[row] = _blocks(time, timing.models[row], counts.rough_dc[row])
            # A look stands for the time around it, but for no longer than the correlation lasts.
            weight = np.minimum(days[points], block_days[row]) if block_days[row] else weight**0
        exposures = np.array([weight * counted[points], weight], float)
        samples.append(_Sample(len(time), dc, exposures, starts, doubts[row]))
    return samples, block_days


def _sample_sizes(sample: _Sample, mean: float, std: float) -> Iterator[tuple]:
    """Section 3.1: resample the first S observations, and apply the paper's two conditions."""
    if not len(sample.starts):
        return
    step = _STEP * -(-sample.n_obs // (_STEP * _MOST_SIZES))
    sizes = np.append(np.arange(step, sample.n_obs, step), sample.n_obs)
    n_blocks = np.searchsorted(sample.starts, sizes)
    centre, spread = sample.moments(sizes, n_blocks)
    centre[-1], spread[-1], n_blocks[-1] = mean, std, _FEWEST_UNITS  # The whole sample's own.
    offset = np.abs(centre - mean)
    is_good = (sizes >= _STEP) & (std > 0) & (offset <= std) & (offset + spread <= 2 * std)
    yield from compress(zip(sizes, centre, spread, is_good, strict=True), n_blocks >= _FEWEST_UNITS)


def _least_sizes(study: list[tuple]) -> tuple[float, float]:
    """The smallest that is acceptable, and the one from which all are."""
    last_failure = max((size for size, *_, acceptable in study if not acceptable), default=0)
    passing = [size for size, *_, acceptable in study if acceptable]
    stable = [size for size in passing if size > last_failure]
    return min(passing, default=np.nan), min(stable, default=np.nan)


def _extrapolate(sample: _Sample, sizes: Array) -> Iterable[tuple]:
    if not len(sample.starts):
        variance = sample.dc * (1 - sample.dc)
        return [(size, sample.dc, (variance / size) ** 0.5) for size in sizes if sample.n_obs]
    per_block = sample.n_obs / len(sample.starts)
    if not len(sizes := sizes[sizes >= per_block]):
        return []
    moments = sample.moments(np.full(len(sizes), sample.n_obs), np.round(sizes / per_block))
    return zip(sizes, *moments, strict=True)


def _cautions(table: pd.DataFrame, levels: Sequence[float]) -> Iterator[Finding]:
    degenerate = table["dc"].isin([0, 1])
    low, high = interval_columns(levels[:1])
    ratio = (table[high] - table[low]) / (table[f"bayes_{high}"] - table[f"bayes_{low}"])
    # Under 0.6 of the Bayesian width, a 95 % interval would cover no more than 3 times in 4.
    narrow = (table.get("block_days", 0) > 0) & (ratio < 0.6)
    for code, applies in (
        ("bootstrap-degenerate", degenerate),
        ("bootstrap-misses-slow-noise", narrow & ~degenerate),
        ("no-shorter-campaign", (table["s_a"] == table["n_obs"]).fillna(False)),
    ):
        if applies.any():
            yield Finding(code, table["source"][applies])


def _blocks(time: Array, model: RedNoise, dc: float) -> tuple[Array, float]:
    """Cut time into equal blocks that hold most of the correlation: their starts and length.

    N / n_eff of a block must be nearly that of the whole curve. The length is 0 if single
    observations will do.
    """
    if not len(time) or not (span := time[-1] - time[0]):
        return np.arange(len(time)), 0.0
    cadence = span / (len(time) - 1)
    n_blocks = np.geomspace(len(time), min(_FEWEST_BLOCKS, len(time)), 100).round()
    sizes = np.append(len(time) / n_blocks, len(time))
    inflation = sizes / model.effective_sizes(sizes, cadence, dc)
    enough = np.flatnonzero(inflation >= _CAPTURED_VARIANCE * inflation[-1])[0]
    if not enough:
        return np.arange(len(time)), 0.0
    length = (span + cadence) / n_blocks[min(enough, len(n_blocks) - 1)]
    return np.unique((time - time[0] + cadence / 2) // length, return_index=True)[1], length
