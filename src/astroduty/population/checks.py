"""Does the model describe this class? Replicated classes, predictive checks and outliers.

A replicate gives each source a new duty cycle from the class, not from its own posterior: the mixed
predictive check of Gelman, Meng & Stern (1996). The likelihood then simulates data like the
source's own, which for correlated states are whole curves at the real times.
"""

from functools import cached_property, partial

import numpy as np
import pandas as pd
from scipy import special

from astroduty.common.arguments import Array
from astroduty.common.numerics import batches
from astroduty.common.text import html_table
from astroduty.likelihoods.terms import level_grid
from astroduty.population.summaries import Fit

FALSE_ALARM_RATE = 0.05  # For all the checks together; and again for all the sources together.

# Replicates are added in these stages. A value beyond all 500 has a p of 0.004, which is flagged.
_STAGES = (50, 100, 350)
_MOST_REPLICATED_SOURCES = 2000  # Of counts. These show any misfit that moves a mean by a point.
_JUDGED_ALONE = 10  # The most extreme sources, which may have widened the class that they are in.
_PIT = "uniform PIT"

# Each statistic, and what it means when the observed value is too low or too high.
_VERDICTS = {
    "spread": (
        "the DCs scatter less than the fit implies",
        "the DCs scatter more than the fit implies",
    ),
    "skew": ("a longer tail to low DCs than {} has", "a longer tail to high DCs than {} has"),
    "kurtosis": (
        "flatter than {}: there may be two populations",
        "a sharper peak or heavier tails than {} has",
    ),
    "never on": ("too few sources are never on", "too many sources are never on"),
    "always on": ("too few sources are always on", "too many sources are always on"),
    "trend with N": (
        "the DC falls with N: the sampling depends on the source",
        "the DC rises with N: active sources may have been observed more",
    ),
}
_THRESHOLD = FALSE_ALARM_RATE / (len(_VERDICTS) + 1)

Line = tuple[float, float, float, str]  # Observed, expected, p, and the verdict if it is flagged.


class PredictiveChecks:
    """Whether the class looks like classes simulated from its fit."""

    def __init__(self, fit: Fit, rng: np.random.Generator) -> None:
        rows = np.flatnonzero(fit.observed.tallies[1])
        if fit.likelihood.n_terms == 1 and len(rows) > _MOST_REPLICATED_SOURCES:
            rows = rng.choice(rows, _MOST_REPLICATED_SOURCES, replace=False)
        self._fit, self._rows, self._tie_breaks = fit, rows, rng.random(len(rows))
        self._rng, self._rng_of_sources = rng.spawn(2)
        self._stages: list[tuple[Array, Array, Array]] = []

    @cached_property
    def flagged(self) -> dict[str, str]:
        """The checks that fail, each with its verdict in words."""
        for n_stages in range(1, len(_STAGES) + 1):
            lines, size = self._compare(n_stages)[0], sum(_STAGES[:n_stages])
            # A statistic with a replicate on each side can no longer be flagged, however many more
            # are drawn (Besag & Clifford 1991). Few replicates blur the PIT, so it needs a margin.
            is_inside = not any(lines[name][2] <= 2 / (size + 1) for name in _VERDICTS)
            if is_inside and lines[_PIT][2] > 10 / size:
                return {}
        return {name: verdict for name, (*_, p, verdict) in lines.items() if p < _THRESHOLD}

    @property
    def passed(self) -> bool:
        """True if no check is flagged. Data from the model pass at least 95 % of the time."""
        return not self.flagged

    @cached_property
    def statistics(self) -> pd.DataFrame:
        """A row per check: the ``observed`` and ``expected`` value, the two-sided tail probability
        ``p_value``, whether it is ``flagged``, and a ``verdict`` in words."""
        columns = ["observed", "expected", "p_value", "verdict"]
        table = pd.DataFrame.from_dict(self._compare()[0], "index", columns=columns)
        table.insert(3, "flagged", table.index.isin(list(self.flagged)))
        table.loc[table["p_value"].notna() & ~table["flagged"], "verdict"] = "consistent"
        return table.rename_axis("check")

    @cached_property
    def replicated(self) -> dict[str, Array]:
        """Each check's statistic in the replicates; and for the last check, each source's PIT."""
        return self._compare()[1]

    @cached_property
    def sources(self) -> pd.DataFrame:
        """A row per source: the quantile ``pit`` of its count among its replicates, its two-sided
        ``p_value``, and whether it is an ``outlier``."""
        fit, rng, size = self._fit, self._rng_of_sources, sum(_STAGES)
        examples, inverse = fit.mixtures.distinct
        used = np.flatnonzero(fit.observed.tallies[1][examples])
        below, equal = ranks = np.outer([0, size], np.ones(len(examples)))
        for part in batches(len(used), size, cells=2_000_000):
            ranks[:, used[part]] = _ranks(*_replicate(fit, examples[used[part]], size, rng))
        beyond = np.minimum(below + equal, size - below)
        tail = np.minimum(2 * (beyond + 1) / (size + 1), 1)
        for kind in used[beyond[used] <= np.sort(beyond[used])[:_JUDGED_ALONE].max()]:
            tail[kind] = _far_tail(fit, examples[[kind]])
        return fit.counts.table[["source", "n_obs", "n_on"]].assign(
            pit=_pit(ranks[:, inverse], size, rng.random(len(inverse))),
            p_value=tail[inverse],
            outlier=tail[inverse] < FALSE_ALARM_RATE / len(inverse),
        )

    @property
    def outliers(self) -> pd.DataFrame:
        """The sources that do not belong, most extreme first."""
        return self.sources[self.sources["outlier"]].sort_values("p_value")

    def _compare(self, n_stages: int = len(_STAGES)) -> tuple[dict[str, Line], dict[str, Array]]:
        """Each check after these stages, and its replicated values."""
        from scipy import stats

        model, n_obs = self._fit.model, self._fit.observed.tallies[1][self._rows]
        for size in _STAGES[len(self._stages) : n_stages]:
            counts = _replicate(self._fit, self._rows, size, self._rng)
            real, fake = np.broadcast_arrays(*(_statistics(n_on, n_obs) for n_on in counts))
            self._stages.append((real, fake, _ranks(*counts)))
        reals, fakes, ranks = zip(*self._stages[:n_stages], strict=True)
        lines, values = {}, dict(zip(_VERDICTS, np.hstack(fakes), strict=True))
        for (name, fake), real in zip(values.items(), np.hstack(reals), strict=True):
            lower, higher = np.sum(fake <= real + 1e-12), np.sum(fake >= real - 1e-12)
            p_value = min(1.0, 2 * (1 + min(lower, higher)) / (1 + len(fake)))
            verdict = _VERDICTS[name][int(higher < lower)].format(model.noun)
            lines[name] = (np.median(real), np.median(fake), p_value, verdict)
        if np.ptp(n_obs) == 0:
            lines["trend with N"] = (np.nan, np.nan, np.nan, "not tested: every N is the same")
        if model.selected:
            lines["never on"] = (np.nan, np.nan, np.nan, "not tested: the sample is selected")
        pit = _pit(np.sum(ranks, axis=0), sum(_STAGES[:n_stages]), self._tie_breaks)
        test, verdict = stats.kstest(pit, "uniform"), f"the shape differs from that of {model.noun}"
        return lines | {_PIT: (test.statistic, np.nan, test.pvalue, verdict)}, values | {_PIT: pit}

    def __repr__(self) -> str:
        flagged = ", ".join(self.flagged) or "nothing"
        return f"<PredictiveChecks: {flagged} flagged, {len(self.outliers)} outliers>"

    def _repr_html_(self) -> str:
        title = f"Predictive checks ({len(self.outliers)} outliers)"
        return html_table(title, self.statistics, index=True)


def _replicate(fit: Fit, rows: Array, size: int, rng: np.random.Generator) -> tuple[Array, Array]:
    """These sources' real counts, and those of new ones like them: (draws, sources)."""
    picked = fit.draw(size, rng)
    dcs = partial(fit.model.take(rows).draw_members, picked, fit.likelihood.take(rows), rng)
    return fit.observed.counted(rows, dcs, rng), fit.model.replicate(
        picked, fit.observed, rows, rng
    )


def _statistics(n_on: Array, n_obs: Array) -> Array:
    """The statistics of `_VERDICTS`, in that order: (statistics, draws)."""
    dc, size_rank = n_on / n_obs, pd.Series(n_obs).rank().to_numpy()
    spread = dc.std(axis=1)
    score = (dc - dc.mean(axis=1)[:, None]) / np.where(spread > 1e-12, spread, np.inf)[:, None]
    squared = score * score
    skew, kurtosis = (squared * score).mean(axis=1), (squared * squared).mean(axis=1)
    never, always = (n_on == 0).sum(axis=1), (dc > 1 - 1e-9).sum(axis=1)
    trend = score @ (size_rank - size_rank.mean()) / (size_rank.std() or 1) / len(n_obs)
    return np.array([spread, skew, kurtosis, never, always, trend])


def _ranks(real: Array, replicated: Array) -> Array:
    """The number of replicates below each source's real count, and the number equal to it."""
    gap = replicated - real
    return np.array([np.sum(gap < -1e-6, axis=0), np.sum(abs(gap) <= 1e-6, axis=0)])


def _pit(ranks: Array, size: int, tie_breaks: Array) -> Array:
    """Each real count's quantile among its `size` replicates, with ties broken at random."""
    return (ranks[0] + tie_breaks * (ranks[1] + 1)) / (size + 1)


def _far_tail(fit: Fit, row: Array) -> float:
    """One source's two-sided p value, under the prior π that all the other sources give it.

    Notes
    -----
    With m on in N, and I as the incomplete Beta function, summed over the likelihood's terms::

        P(m or more) = ∫ π(p) I_p(m, N - m + 1) dp
        P(m or fewer) = ∫ π(p) I_(1 - p)(N - m, m + 1) dp
    """
    own, prior = fit.likelihood.take(row), fit.mixtures.priors.take(row).components()
    on, off = (count.item() for count in own.typical())
    level = level_grid((on + 0.5) / (on + off + 1), on + off + 1)[:, None]
    mass = np.diff(
        prior.cdf(special.ndtr(level[1:] / 2 + level[:-1] / 2)[:, 0]), prepend=0, append=1
    )
    more = special.betainc(own.on + 1e-300, own.off + 1, special.ndtr(level))
    fewer = special.betainc(own.off + 1e-300, own.on + 1, special.ndtr(-level))
    tail = min(mass.clip(0) @ chances @ own.shares[0] for chances in (more, fewer))
    if fit.model.selected:
        log_kept = fit.model.take(row).log_selected(fit.nodes.parameters, fit.counts.n_obs[row])
        tail /= np.exp(log_kept[0]) @ fit.nodes.weight
    return min(2 * tail, 1.0)
