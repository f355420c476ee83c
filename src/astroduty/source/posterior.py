"""The posterior of a duty cycle (the paper's section 2)."""

import re
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import special

from astroduty.common.arguments import (
    LEVELS,
    Array,
    as_floats,
    as_levels,
    generator,
    one_of,
    probability,
    whole,
)
from astroduty.common.batches import batches
from astroduty.common.display import html_table
from astroduty.common.errors import InputError
from astroduty.common.messages import warn
from astroduty.common.text import percent
from astroduty.observations.counts import Counts
from astroduty.source.belief import Belief, plain
from astroduty.source.class_prior import ClassPrior
from astroduty.source.mixture import Mixture
from astroduty.source.prediction import (
    MOST_FUTURE_OBSERVATIONS,
    Prediction,
    interval_columns,
    interval_tails,
)

INTERVAL_KINDS = ("equal-tailed", "hdi", "upper", "lower", "normal")


_RESULT_NAME = re.compile(
    r"(bayes_|predicted_)?((low|high)_\d.*|mean|std|p_any)|n_eff|shrinkage|p_above"
)


class Posterior:
    """The duty cycle of one source, or of many, given the observations.

    Made by :func:`~astroduty.estimate`. Values are floats for one source given as numbers, and
    arrays otherwise. A posterior can be the ``prior=`` of the next estimate.
    """

    def __init__(
        self, belief: Belief, before: Belief, counts: Counts, class_prior: ClassPrior | None = None
    ) -> None:
        self._belief = belief
        self._before = before
        self._counts = counts
        self._class_prior = class_prior

    @property
    def mean(self) -> Any:
        """The expectation value (the paper's Eq. 8)."""
        return plain(self._belief.each(Mixture.mean))

    @property
    def var(self) -> Any:
        """The variance (the paper's Eq. 9)."""
        return plain(self._belief.each(Mixture.var))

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
        return plain(self._belief.each(Mixture.mode))

    def pdf(self, dc: ArrayLike) -> Any:
        """The density at `dc`, which broadcasts against the sources."""
        return plain(self._belief.each(Mixture.pdf, self._broadcastable(dc, "dc")))

    def cdf(self, dc: ArrayLike) -> Any:
        """The probability that the duty cycle is at most `dc`."""
        return plain(self._belief.each(Mixture.cdf, self._broadcastable(dc, "dc")))

    def quantile(self, p: ArrayLike) -> Any:
        """The inverse of `cdf`."""
        levels = self._broadcastable(p, "p")
        if not np.all((levels >= 0) & (levels <= 1)):
            raise InputError(f"p must lie between 0 and 1, not {p!r:.60}.")
        return plain(self._belief.each(Mixture.quantile, levels))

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
        size, rng, belief = whole(size, "size"), generator(seed), self._belief
        rows = np.arange(belief.on.size)
        pieces = batches(len(rows), size + belief.prior.n_components)
        draws = np.concatenate([belief.mixture(rows[piece]).draw(size, rng) for piece in pieces])
        return draws.T.reshape(size, *belief.shape)

    def predict(self, n_future: int) -> Prediction:
        """The fraction of the next `n_future` observations that will be on."""
        n_future = whole(n_future, "The number to predict", most=MOST_FUTURE_OBSERVATIONS)
        return Prediction(self._belief, self._counts, n_future)

    def summary(
        self, levels: float | Iterable[float] = LEVELS, kind: str = "equal-tailed"
    ) -> pd.DataFrame:
        """A row per source: counts, raw dc, mean, std, the intervals, and the input's columns."""
        chosen = as_levels(levels)
        bounds = self._bounds(chosen, kind).reshape(-1, 2 * len(chosen))
        results = {"mean": np.ravel(self.mean), "std": np.ravel(self.std)}
        return source_table(
            self._counts, results | dict(zip(interval_columns(chosen), bounds.T, strict=True))
        )

    def _bounds(self, levels: Iterable[float], kind: str) -> Array:
        """Low and high for each level, along a last axis."""
        if one_of(kind, INTERVAL_KINDS, "The kind of interval") == "normal":
            return self._normal_bounds(levels)

        def ends(mixture: Mixture, level: float) -> tuple[Array, Array]:
            if kind == "hdi":
                return mixture.shortest_interval(level)
            below = {"equal-tailed": (1 - level) / 2, "upper": 0.0, "lower": 1 - level}[kind]
            above = (1 - level) - below
            return mixture.quantile(below), mixture.quantile(1 - above)

        return self._belief.each(
            lambda mixture: np.column_stack([x for c in levels for x in ends(mixture, c)]), cost=4
        )

    def _normal_bounds(self, levels: Iterable[float]) -> Array:
        on, off = self._belief.on, self._belief.off
        if np.any(on + off == 0):
            raise InputError("The normal limit needs at least one observation of every source.")
        if np.any(np.minimum(on, off) < 10):
            warn("The normal limit is unreliable with fewer than 10 on or 10 off observations.")
        dc = (on / (on + off))[..., None]
        scores = special.ndtri(interval_tails(levels))
        return dc + scores * np.sqrt(dc * (1 - dc) / (on + off)[..., None])

    def _broadcastable(self, values: ArrayLike, name: str) -> Array:
        array = as_floats(values, name)
        try:
            np.broadcast_shapes(array.shape, self._belief.shape)
        except ValueError:
            raise InputError(
                f"{name} has shape {array.shape}, but the sources have shape {self._belief.shape}. "
                f"To evaluate every source on a grid, pass {name}[:, None]."
            ) from None
        return array

    def __repr__(self) -> str:
        if self._belief.on.size != 1:
            return f"<Posterior of {self._belief.on.size:,} sources>"
        mean, std = np.ravel(self.mean)[0], np.ravel(self.std)[0]
        return f"<Posterior: DC = {percent(mean, std)} ± {percent(std, std)} %>"

    def _repr_html_(self) -> str:
        return html_table("Duty cycle posterior", self.summary())


def source_table(counts: Counts, results: dict[str, Array]) -> pd.DataFrame:
    """The counts, then the results, then the input's other columns."""
    given = counts.table
    leading = ["source", "n_obs", "n_on", *(["n_eff"] if counts.corrected else [])]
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
        renamed[name] = name
        while renamed[name] in taken:
            renamed[name] = f"input_{renamed[name]}"
        taken.add(renamed[name])
    return pd.concat([table, extras.rename(columns=renamed)], axis=1)
