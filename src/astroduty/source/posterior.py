"""The posterior of a duty cycle (the paper's section 2)."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from astroduty.common.arguments import (
    LEVELS,
    Array,
    as_floats,
    generator,
    probability,
    whole,
)
from astroduty.common.batches import batches
from astroduty.common.display import html_table
from astroduty.common.errors import InputError
from astroduty.common.faces import Face
from astroduty.common.text import percent
from astroduty.source.belief import Belief, plain
from astroduty.source.distributions.mixture import Mixture
from astroduty.source.estimate import Estimate
from astroduty.source.prediction import (
    MOST_FUTURE_OBSERVATIONS,
    Prediction,
)


class Posterior(Face[Estimate]):
    """The duty cycle of one source, or of many, given the observations.

    Made by :func:`~astroduty.estimate`. Values are floats for one source given as numbers, and
    arrays otherwise. A posterior can be the ``prior=`` of the next estimate.
    """

    @property
    def _belief(self) -> Belief:
        return self._value.belief

    @property
    def mean(self) -> Any:
        """The expectation value (the paper's Eq. 8)."""
        return plain(self._belief.each_quickly(lambda of: of.mean()))

    @property
    def var(self) -> Any:
        """The variance (the paper's Eq. 9)."""
        return plain(self._belief.each_quickly(lambda of: of.var()))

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
        return plain(self._belief.each_quickly(lambda of, p: of.quantile(p), levels, tails=levels))

    def interval(self, level: float = LEVELS[0], kind: str = "equal-tailed") -> tuple[Any, Any]:
        """The (low, high) bounds that hold the duty cycle with probability `level`.

        `kind` is ``"equal-tailed"``; ``"hdi"``, the shortest interval; ``"upper"`` or
        ``"lower"``, a one-sided limit; or ``"normal"``, the paper's large-N limit (Eqs. 10 and
        11), which ignores the prior and is for comparison only.
        """
        bounds = self._value.bounds([probability(level, "The level")], kind)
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
        rows = np.arange(belief.size)
        pieces = batches(len(rows), size + belief.cells_per_source)
        draws = np.concatenate([belief.mixture(rows[piece]).draw(size, rng) for piece in pieces])
        return draws.T.reshape(size, *belief.shape)

    def predict(self, n_future: int) -> Prediction:
        """The fraction of the next `n_future` observations that will be on."""
        n_future = whole(n_future, "The number to predict", most=MOST_FUTURE_OBSERVATIONS)
        return Prediction(self._belief, self._value.observed, n_future)

    def summary(
        self, levels: float | Iterable[float] = LEVELS, kind: str = "equal-tailed"
    ) -> pd.DataFrame:
        """A row per source: counts, raw dc, mean, std, the intervals, and the input's columns."""
        return self._value.table(levels, kind)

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
        if self._belief.size != 1:
            return f"<Posterior of {self._belief.size:,} sources>"
        mean, std = np.ravel(self.mean)[0], np.ravel(self.std)[0]
        return f"<Posterior: DC = {percent(mean, std)} ± {percent(std, std)} %>"

    def _repr_html_(self) -> str:
        return html_table("Duty cycle posterior", self.summary())
