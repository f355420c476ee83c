"""How many more observations a goal needs, averaged over what they might show."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np
import pandas as pd
from scipy import special

from astroduty.common.arguments import Array
from astroduty.common.text import html_table
from astroduty.likelihoods.interface import Future
from astroduty.source.mixture import BetaMixture
from astroduty.source.posterior import Posterior
from astroduty.source.prediction import MOST_FUTURE_OBSERVATIONS, count_pmf

_MOST_OUTCOMES = 65  # The width is smooth in the outcome, so it is interpolated between these.
_DRAWS = 2000
_POWERS = [2**power for power in range(20)]


@dataclass(frozen=True, repr=False)
class Plan:
    """The answers of :func:`~astroduty.plan`.

    Attributes
    ----------
    goals : pandas.DataFrame
        A row per source and goal: ``n_more``, the observations needed (missing where the goal
        is out of reach); ``probability``, the chance of success with that many, or with the
        most allowed; and ``days``, at the cadence that was given, or else at the curve's own.
    prior_worth : float
        The number of observations that the prior is worth: a + b of its Beta.
    cadences : pandas.DataFrame
        Where correlation is allowed for, the n_eff of a campaign of one length at other cadences.
    """

    goals: pd.DataFrame
    prior_worth: float
    cadences: pd.DataFrame

    def __repr__(self) -> str:
        needs = ", ".join(
            "out of reach" if pd.isna(n) else f"{n} more" for n in self.goals["n_more"][:4]
        )
        return (
            f"<Plan: {needs or 'no goal'}; the prior is worth {self.prior_worth:.3g} observations>"
        )

    def _repr_html_(self) -> str:
        page = html_table(
            f"Plan (the prior is worth {self.prior_worth:.3g} observations)", self.goals
        )
        return page + (html_table("Other cadences", self.cadences) if len(self.cadences) else "")


@dataclass(frozen=True)
class Campaign:
    """Future observations of one source, which are independent."""

    posterior: BetaMixture

    def effective_size(self, n_future: int) -> float:
        """What the observations add to n_eff."""
        return n_future

    def chance_of_width(self, n_future: int, width: float, level: float) -> float:
        size = self.effective_size(n_future)
        trials = math.ceil(size)
        pmf = count_pmf(self.posterior, trials)[0] if trials else np.ones(1)
        first, last = np.flatnonzero(pmf > 1e-12)[[0, -1]]
        # Dense at both ends, where the width changes fastest.
        spacing = (1 - np.cos(np.linspace(0, np.pi, _MOST_OUTCOMES))) / 2
        if self.posterior.n_components == 1 or last - first < _MOST_OUTCOMES:
            spacing = np.linspace(0, 1, min(last - first + 1, 2001))
        outcomes, each = (
            np.unique(np.round(first + (last - first) * spacing)),
            size / max(trials, 1),
        )
        twice = np.tile(outcomes, 2)  # One search finds both ends.
        after = self.posterior.observe(twice * each, (trials - twice) * each)
        ends = after.quantile(np.repeat([(1 - level) / 2, (1 + level) / 2], len(outcomes)))
        widths = ends[len(outcomes) :] - ends[: len(outcomes)]
        # The square is close to linear near the ends.
        narrow = np.interp(np.arange(trials + 1), outcomes, widths**2) <= width**2
        return float(min(pmf[narrow].sum(), 1))

    def to_narrow(
        self, width: float, level: float, assurance: float, most: int
    ) -> tuple[float, float]:
        """The observations needed for an interval so narrow, and the chance reached."""
        # The search starts where the variance, which falls as 1 / N, gives a normal so narrow.
        one = self.posterior.matched()
        worth = (one.a + one.b).item()
        lacking = worth * (one.var().item() * (2 * special.ndtri((1 + level) / 2) / width) ** 2 - 1)
        start = next((n for n in _POWERS if self.effective_size(n) > lacking), most)
        chance = partial(self.chance_of_width, width=width, level=level)
        return smallest_campaign(chance, assurance, most, start)

    def to_catch(self, n_on: int, assurance: float, most: int) -> tuple[float, float]:
        """The observations needed to see the source on so often, and the chance reached."""

        def chance(n_future: int) -> float:
            if n_future < n_on:
                return 0.0
            return float(max(1 - count_pmf(self.posterior, n_future, n_on - 1).sum(), 0))

        return smallest_campaign(chance, assurance, most)


@dataclass(frozen=True)
class SimulatedCampaign(Campaign):
    """The observations that follow those of one source in `found`, as its likelihood has them.

    A width is that of the interval which `estimate` will give. A catch is a forecast, so it also
    allows for changes that are slower than the data.
    """

    found: Posterior
    row: int
    future: Future

    @cached_property
    def _worth(self) -> tuple[Array, Array]:
        """Numbers of future observations, and what each number adds to n_eff."""
        n_future = np.append(0, np.geomspace(1, MOST_FUTURE_OBSERVATIONS, 100))
        return n_future, self.future.worth(n_future, self.dc)

    @cached_property
    def dc(self) -> float:
        return float(self.posterior.mean()[0])

    def effective_size(self, n_future: int) -> float:
        return float(np.interp(n_future, *self._worth))

    def to_catch(self, n_on: int, assurance: float, most: int) -> tuple[float, float]:
        ahead, seen, done = self.found.in_the_long_run, np.zeros(_DRAWS, int), 0
        ((dc, rng),) = ahead.mixtures.draws(_DRAWS, np.array([self.row]))
        future = ahead.observed.future(self.row, even=True) or self.future
        for states in future.states(dc, most, rng):
            before, seen = seen, seen + states.sum(axis=0)
            if np.mean(seen >= n_on) >= assurance:
                chances = np.mean(before + states.cumsum(axis=0) >= n_on, axis=1)
                step = int(np.argmax(chances >= assurance))
                return done + step + 1, float(chances[step])
            done += len(states)
        return np.nan, float(np.mean(seen >= n_on))


def campaign_of(found: Posterior, row: int) -> Campaign:
    """The next observations of one source."""
    posterior = found.mixtures.mixture(np.array([row]))
    future = found.observed.future(row, even=True)
    return SimulatedCampaign(posterior, found, row, future) if future else Campaign(posterior)


def smallest_campaign(
    chance: Callable[[int], float], wanted: float, most: int, start: int = 0
) -> tuple[float, float]:
    """A size that reaches `wanted` while one fewer does not (NaN if none), and its chance."""
    failing, size = -1, 0
    while (reached := chance(size)) < wanted - 1e-12:
        if size == most:
            return np.nan, reached
        failing, size = size, min(max(2 * size, start, 1), most)
    while size - failing > 1:
        middle = (failing + size) // 2
        if (found := chance(middle)) >= wanted - 1e-12:
            size, reached = middle, found
        else:
            failing = middle
    return size, reached
