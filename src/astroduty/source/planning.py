"""How many more observations a goal needs, averaged over what they might show."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from astroduty.common.arguments import Array, interval_tails
from astroduty.common.text import html_table
from astroduty.likelihoods.interface import Future
from astroduty.source.mixture import BetaMixture
from astroduty.source.posterior import Posterior
from astroduty.source.prediction import MOST_FUTURE_OBSERVATIONS, count_pmf

_MOST_OUTCOMES = 65  # The width is smooth in the outcome, so it is interpolated between these.
_DRAWS = 2000
_CELLS_IN_GOAL, _MOST_CELLS = 40, 20_000
_MOST_GUESSES = 12  # Eight are usual.

Widths = Callable[[Array, Array], Array]  # For counts of on and of off states.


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


class Trial(NamedTuple):
    """How a campaign of one size would do."""

    size: int
    chance: float  # Of reaching the goal.
    margin: float = np.nan  # If known, it is nearly linear in the size, and 0 at the answer.


@dataclass(frozen=True)
class Campaign:
    """Future observations of one source, which are independent."""

    posterior: BetaMixture

    def effective_size(self, n_future: int) -> float:
        """What the observations add to n_eff."""
        return n_future

    def widths_after(self, level: float, goal: float) -> Widths:
        """The widths of the intervals after some counts. They matter most near the `goal`."""

        def widths(on: Array, off: Array) -> Array:
            after = self.posterior.observe(np.tile(on, 2), np.tile(off, 2))
            ends = after.quantile(np.repeat(interval_tails([level]), len(on)))
            return ends[len(on) :] - ends[: len(on)]

        return widths

    def outcomes(self, n_future: int, widths: Widths) -> tuple[Array, Array]:
        """The squared width of the interval after each outcome, and the chance of each."""
        size = self.effective_size(n_future)
        trials = math.ceil(size)
        pmf = count_pmf(self.posterior, trials)[0] if trials else np.ones(1)
        first, last = np.flatnonzero(pmf > 1e-12)[[0, -1]]
        # Dense at both ends, where the width changes fastest.
        spacing = (1 - np.cos(np.linspace(0, np.pi, _MOST_OUTCOMES))) / 2
        if self.posterior.n_components == 1 or last - first < _MOST_OUTCOMES:
            spacing = np.linspace(0, 1, min(last - first + 1, 2001))
        n_on, each = np.unique(np.round(first + (last - first) * spacing)), size / max(trials, 1)
        found = widths(n_on * each, (trials - n_on) * each)
        # The square is close to linear near the ends.
        return np.interp(np.arange(trials + 1), n_on, found**2), pmf

    def to_narrow(
        self, width: float, level: float, assurance: float, most: int
    ) -> tuple[float, float]:
        """The observations needed for an interval so narrow, and the chance reached."""
        widths = self.widths_after(level, width)

        def trial(n_future: int) -> Trial:
            squares, pmf = self.outcomes(n_future, widths)
            order = np.argsort(squares)
            assured = squares[order[np.searchsorted(np.cumsum(pmf[order])[:-1], assurance)]]
            chance = float(min(pmf[squares <= width**2].sum(), 1))
            return Trial(n_future, chance, width**2 / max(assured, 1e-300) - 1)

        return smallest_campaign(trial, assurance, most)

    def to_catch(self, n_on: int, assurance: float, most: int) -> tuple[float, float]:
        """The observations needed to see the source on so often, and the chance reached."""

        def trial(n_future: int) -> Trial:
            if n_future < n_on:
                return Trial(n_future, 0.0)
            fewer = count_pmf(self.posterior, n_future, n_on - 1).sum()
            return Trial(n_future, float(max(1 - fewer, 0)))

        return smallest_campaign(trial, assurance, most)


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

    def widths_after(self, level: float, goal: float) -> Widths:
        """On cells that are even in arcsin √DC. That is ten times faster for so many Betas, and
        near the goal it is good to 0.2 %, which is finer than the likelihood itself."""
        tails = np.array(interval_tails([level]))
        n_cells = math.ceil(_CELLS_IN_GOAL * max(special.ndtri(tails[1]), 1) / goal)
        if n_cells > _MOST_CELLS:
            return super().widths_after(level, goal)
        angle = np.linspace(0, np.pi / 2, 2 * n_cells + 1)
        masses = np.diff(self.posterior.cdf(np.sin(angle[::2]) ** 2)).clip(1e-300)
        logs = np.log([np.sin(angle[1::2]) ** 2, np.cos(angle[1::2]) ** 2, masses])

        def widths(on: Array, off: Array) -> Array:
            found = np.column_stack([on, off, np.ones(len(on))]) @ logs
            found = np.exp(np.maximum(found - found.max(axis=1, keepdims=True), -100))
            below, rows = found.cumsum(axis=1), np.arange(len(on))
            wanted = tails[:, None] * below[:, -1]
            cell = np.argmax(below >= wanted[..., None], axis=2)
            place = cell + 1 - (below[rows, cell] - wanted) / found[rows, cell]
            return np.diff(np.sin(place * angle[2]) ** 2, axis=0)[0]

        return widths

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
    trial: Callable[[int], Trial], wanted: float, most: int
) -> tuple[float, float]:
    """A size that reaches `wanted` while one fewer does not (NaN if none), and its chance.

    Each size is guessed from the last two margins. Failing that, it is raised or bisected.
    """
    failing, enough, tried = -1, Trial(most + 1, 0.0), [trial(0)]
    while True:
        if (last := tried[-1]).chance >= wanted - 1e-12:
            enough = last
        else:
            failing = last.size
        if enough.size - failing == 1:
            return (np.nan, last.chance) if failing == most else enough[:2]
        size = (failing + enough.size) // 2 if enough.chance else min(4 * failing + 16, most)
        if 1 < len(tried) < _MOST_GUESSES:
            slope = (last.margin - tried[-2].margin) / (last.size - tried[-2].size)
            guess = last.size - last.margin / slope if slope > 0 else np.nan
            if failing - 1 < guess < enough.size + 1:
                size = int(np.clip(math.ceil(guess), failing + 1, enough.size - 1))
        tried.append(trial(size))
