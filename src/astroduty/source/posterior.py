"""The posterior of a duty cycle (the paper's section 2)."""

import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import special

from astroduty.common.arguments import (
    INTERVAL_KINDS,
    LEVELS,
    Array,
    as_floats,
    as_levels,
    generator,
    interval_columns,
    interval_tails,
    one_of,
    probability,
    whole,
)
from astroduty.common.errors import InputError
from astroduty.common.findings import Finding, report
from astroduty.common.numerics import batches
from astroduty.common.text import free_name, html_table, percent
from astroduty.likelihoods.interface import Observed
from astroduty.observations.counts import Counts
from astroduty.source.class_prior import ClassPrior
from astroduty.source.conjugate import PosteriorMixtures, plain
from astroduty.source.mixture import BetaMixture
from astroduty.source.phases import phase_table
from astroduty.source.prediction import (
    MOST_FUTURE_OBSERVATIONS,
    Prediction,
    SimulatedPrediction,
    SpanDC,
)
from astroduty.source.priors import RobustPriors
from astroduty.source.tabulated import Tabulated

_RESULT_NAME = re.compile(
    r"(bayes_|predicted_|span_)?((low|high)_\d.*|mean|std|p_any)|n_eff|shrinkage|p_above|p_member"
    r"|intrinsic|default_prior"
)


@dataclass(eq=False, repr=False)
class Posterior:
    """The duty cycle of one source, or of many, given the observations.

    Made by :func:`~astroduty.estimate`. Values are floats for one source given as numbers, and
    arrays otherwise. A posterior can be the ``prior=`` of the next estimate.
    """

    mixtures: PosteriorMixtures
    before: PosteriorMixtures
    observed: Observed
    class_prior: ClassPrior | None = None
    default_prior: Array | None = None  # Its name for each source, if the user gave no prior.

    @property
    def counts(self) -> Counts:
        return self.observed.counts

    @property
    def mean(self) -> Any:
        """The expectation value (the paper's Eq. 8)."""
        return plain(self.mixtures.each_quickly(lambda of: of.mean()))

    @property
    def var(self) -> Any:
        """The variance (the paper's Eq. 9)."""
        return plain(self.mixtures.each_quickly(lambda of: of.var()))

    @property
    def std(self) -> Any:
        """The standard deviation."""
        return self.var**0.5

    @property
    def median(self) -> Any:
        """The median."""
        return self.quantile(0.5)

    @property
    def mode(self) -> Any:
        """The most probable value; NaN for a single Beta that is flat or U-shaped."""
        return plain(self.mixtures.each(BetaMixture.mode))

    def pdf(self, dc: ArrayLike) -> Any:
        """The density at `dc`, which broadcasts against the sources."""
        return plain(self.mixtures.each(BetaMixture.pdf, self._broadcastable(dc, "dc")))

    def cdf(self, dc: ArrayLike) -> Any:
        """The probability that the duty cycle is at most `dc`."""
        return plain(self.mixtures.each(BetaMixture.cdf, self._broadcastable(dc, "dc")))

    def quantile(self, p: ArrayLike) -> Any:
        """The inverse of `cdf`."""
        levels = self._broadcastable(p, "p")
        if not np.all((levels >= 0) & (levels <= 1)):
            raise InputError(f"p must lie between 0 and 1, not {p!r:.60}.")
        return plain(self.mixtures.each_quickly(lambda of, p: of.quantile(p), levels, tails=levels))

    def interval(self, level: float = LEVELS[0], kind: str = "equal-tailed") -> tuple[Any, Any]:
        """The (low, high) bounds that hold the duty cycle with probability `level`.

        `kind` is ``"equal-tailed"``; ``"hdi"``, the shortest interval; ``"upper"`` or
        ``"lower"``, a one-sided limit; or ``"normal"``, the paper's large-N limit (Eqs. 10 and
        11), which ignores the prior and is for comparison only.
        """
        bounds = self._bounds([probability(level, "The level")], kind)
        return plain(bounds[..., 0]), plain(bounds[..., 1])

    def upper_limit(self, level: float = 0.95) -> Any:
        """The one-sided limit to quote for a source that was never on."""
        return self.interval(level, "upper")[1]

    def lower_limit(self, level: float = 0.95) -> Any:
        """The one-sided limit to quote for a source that was always on."""
        return self.interval(level, "lower")[0]

    def sample(self, size: int = 1000, seed: int | None = None) -> Array:
        """Random duty cycles, with the draws along the first axis."""
        size, rng, mixtures = whole(size, "size"), generator(seed), self.mixtures
        rows = np.arange(mixtures.size)
        pieces = batches(len(rows), size + mixtures.cells_per_source)
        draws = np.concatenate([mixtures.mixture(rows[piece]).draw(size, rng) for piece in pieces])
        return draws.T.reshape(size, *mixtures.shape)

    def predict(self, n_future: int) -> Prediction:
        """The fraction of the next `n_future` observations that will be on."""
        n_future = whole(n_future, "The number to predict", most=MOST_FUTURE_OBSERVATIONS)
        kind = SimulatedPrediction if self.observed.has_future else Prediction
        return kind(self.in_the_long_run.mixtures, self.in_the_long_run.observed, n_future)

    @cached_property
    def in_the_long_run(self) -> "Posterior":
        """What forecasts start from: it allows for changes that are slower than the data."""
        if (observed := self.observed.in_the_long_run) is self.observed:
            return self
        mixtures = self.before.observe(observed.likelihood, self.mixtures.shape)
        return replace(self, mixtures=mixtures, observed=observed)

    def phases(self, levels: float | Iterable[float] = LEVELS) -> pd.DataFrame:
        """The DC against orbital phase, for light curves that were given a ``period``.

        A row per source and bin: the bin's middle ``phase``, its counts, and the DC's ``mean``
        and equal-tailed intervals. They are from the model in time. With ``correlated=False``
        each bin has the paper's posterior, with a flat prior.
        """
        if not self.observed.orbits:
            raise InputError(
                "Phases need light curves with a period; and under intrinsic, correlated too."
            )
        return phase_table(self.mixtures, self.observed, as_levels(levels))

    @cached_property
    def span_quantiles(self) -> Array | None:
        """What the ``span_`` columns of the summary are made from."""
        if not self.observed.follows_states:
            return self.observed.span_quantiles
        return SpanDC.simulate(self.mixtures, self.observed).table

    def summary(
        self, levels: float | Iterable[float] = LEVELS, kind: str = "equal-tailed"
    ) -> pd.DataFrame:
        """A row per source: counts, raw dc, mean, std, the intervals, and the input's columns.

        For light curves these are of the underlying DC, on the time scale of the data. The columns
        that begin with ``span_`` are of the share of the time observed, gaps included.
        """
        chosen = as_levels(levels)
        columns = self._bounds(chosen, kind, moments=True)
        names = ["mean", "std", *interval_columns(chosen)]
        results = dict(zip(names, columns.reshape(-1, len(names)).T, strict=True))
        if self.span_quantiles is not None:
            span = _summarised(SpanDC(self.span_quantiles), chosen, kind, True)
            results |= {f"span_{name}": column for name, column in zip(names, span.T, strict=True)}
        if isinstance(self.mixtures.priors, RobustPriors):
            results["p_member"] = self.mixtures.priors.membership(self.mixtures.likelihood)
        return source_table(self.counts, results | self.observed.columns(self.default_prior))

    def _bounds(self, levels: Sequence[float], kind: str, *, moments: bool = False) -> Array:
        """Low and high for each level, along a last axis; after the mean and std, if asked."""
        if one_of(kind, INTERVAL_KINDS, "The kind of interval") == "normal":
            first = [self.mixtures.each_quickly(lambda of: _summarised(of, (), kind, True))]
            return np.concatenate([*first * moments, self._normal_bounds(levels)], axis=-1)
        return self.mixtures.each_quickly(
            lambda of: _summarised(of, levels, kind, moments),
            tails=[*levels, *interval_tails(levels)],
        )

    def _normal_bounds(self, levels: Iterable[float]) -> Array:
        likelihood = self.observed.as_counts(self.mixtures.likelihood)
        on, off = (counts.reshape(self.mixtures.shape) for counts in likelihood.typical())
        if np.any(on + off == 0):
            raise InputError("The normal limit needs at least one observation of every source.")
        if np.any(np.minimum(on, off) < 10):
            report(Finding("normal-limit-unreliable"))
        dc = (on / (on + off))[..., None]
        scores = special.ndtri(interval_tails(levels))
        doubt = np.sum(likelihood.shares * (likelihood.on - on.reshape(-1, 1)) ** 2, axis=1)
        size = (on + off)[..., None]
        return dc + scores * np.sqrt(dc * (1 - dc) / size + doubt.reshape(size.shape) / size**2)

    def _broadcastable(self, values: ArrayLike, name: str) -> Array:
        array = as_floats(values, name)
        try:
            np.broadcast_shapes(array.shape, self.mixtures.shape)
        except ValueError:
            raise InputError(
                f"{name} has shape {array.shape}, but the sources {self.mixtures.shape}. "
                f"To evaluate every source on a grid, pass {name}[:, None]."
            ) from None
        return array

    def __repr__(self) -> str:
        if self.mixtures.size != 1:
            return f"<Posterior of {self.mixtures.size:,} sources>"
        text = _plus_minus(self.mean, self.std)
        if self.span_quantiles is not None:
            span, step = SpanDC(self.span_quantiles), 1 / max(self.counts.n_obs.sum(), 1)
            of_span = _plus_minus(span.mean(), span.var() ** 0.5, step)
            text += f", and {of_span} over the span"
        return f"<Posterior: DC = {text}>"

    def _repr_html_(self) -> str:
        return html_table("Duty cycle posterior", self.summary())


def _plus_minus(means: ArrayLike, stds: ArrayLike, finest: float = 0) -> str:
    mean, std = np.ravel(means)[0], np.ravel(stds)[0]
    return f"{percent(mean, max(std, finest))} ± {percent(std, max(std, finest))} %"


def _summarised(
    found: BetaMixture | Tabulated | SpanDC, levels: Sequence[float], kind: str, moments: bool
) -> Array:
    """A row per distribution: its mean and std if asked, and then both ends of each interval."""
    columns = [found.mean(), found.var() ** 0.5] if moments else []
    for level in levels:
        if kind == "hdi":
            columns += found.shortest_interval(level)
        else:
            below = {"upper": 0.0, "lower": 1 - level}.get(kind, (1 - level) / 2)
            columns += [found.quantile(below), found.quantile(1 - ((1 - level) - below))]
    return np.column_stack(columns)


def source_table(counts: Counts, results: dict[str, Array]) -> pd.DataFrame:
    """The counts, then the results, then the input's other columns."""
    given, leading = counts.table, counts.leading_columns
    table = pd.concat([given[leading], pd.DataFrame({"dc": counts.dc, **results})], axis=1)
    # An earlier run's results, read back in, must not pass for this one's.
    stale = [name for name in given if _RESULT_NAME.fullmatch(name)]
    return _append_columns(table, given.drop(columns=leading), reserved=stale)


def insert_results(
    table: pd.DataFrame, levels: Iterable[float], results: dict[str, Any]
) -> pd.DataFrame:
    """Add columns to a source table, between its intervals and the input's columns."""
    split = table.columns.get_loc(interval_columns(levels)[-1]) + 1
    return _append_columns(table.iloc[:, :split].assign(**results), table.iloc[:, split:])


def _append_columns(
    table: pd.DataFrame, extras: pd.DataFrame, reserved: Iterable[str] = ()
) -> pd.DataFrame:
    """Add the input's columns; one whose name is taken becomes ``input_NAME``."""
    ours = {*table.columns, *reserved}
    taken, renamed = ours | set(extras.columns), {}
    for name in ours.intersection(extras.columns):
        renamed[name] = free_name(name, taken)
        taken.add(renamed[name])
    return pd.concat([table, extras.rename(columns=renamed)], axis=1)
