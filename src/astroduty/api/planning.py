"""Planning a campaign."""

import os
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from astroduty.api.choosing import Reading
from astroduty.api.loading import Numbers
from astroduty.api.sources import Cadence, PriorChoice, posterior_of, resolve_prior
from astroduty.common.arguments import LEVELS, parse_fraction, probability, whole
from astroduty.common.errors import InputError
from astroduty.common.findings import Finding, report
from astroduty.common.options import Options, option, with_keywords
from astroduty.common.progress import tracked
from astroduty.common.text import level_text
from astroduty.likelihoods.intrinsic.options import Noise
from astroduty.source.planning import (
    Campaign,
    Plan,
    SimulatedCampaign,
    campaign_of,
)
from astroduty.source.prediction import MOST_FUTURE_OBSERVATIONS


def _checked_probability(name: str) -> Any:
    return lambda value, flag: probability(value, name)


@dataclass(frozen=True, kw_only=True)
class Goals(Options):
    width: float | None = option(
        None,
        "Goal: an equal-tailed interval at most this wide, from end to end.",
        "W",
        check=_checked_probability("The width"),
        parse=parse_fraction,
    )
    level: float = option(
        LEVELS[0],
        "The level of that interval; 68.27% by default.",
        "P",
        check=_checked_probability("The level"),
        parse=parse_fraction,
    )
    catch: int | None = option(
        None,
        "Goal: the source is seen on at least this many times.",
        "K",
        check=lambda value, flag: whole(value, "The number to catch"),
    )
    assurance: float = option(
        0.9,
        "The probability of reaching each goal; 90% by default.",
        "P",
        check=_checked_probability("The assurance"),
        parse=parse_fraction,
    )
    max_obs: int = option(
        100_000,
        "A goal that needs more observations than this is out of reach.",
        "N",
        check=lambda n, flag: whole(n, "The most observations", most=MOST_FUTURE_OBSERVATIONS),
    )

    def solved(self, campaign: Campaign, state: str) -> Iterator[tuple[str, float, float]]:
        """For each goal that is set: its wording, the observations needed, and their chance."""
        width, limits = self.width, (self.assurance, self.max_obs)
        if width is not None:
            goal = f"{level_text(self.level)} interval at most {100 * width:g} points wide"
            yield goal, *campaign.to_narrow(width, self.level, *limits)
        if self.catch is not None:
            goal = f"catch it {state} {self.catch} or more times"
            yield goal, *campaign.to_catch(self.catch, *limits)


@with_keywords
def plan(
    data: Any = None,
    *,
    wanted: Goals,
    numbers: Numbers,
    choice: PriorChoice,
    dependence: Cadence,
    noise: Noise,
    reading: Reading,
) -> Plan:
    """How many more observations a goal needs, averaged over all that they might show.

    Parameters
    ----------
    data : optional
        The observations so far, if any, as for :func:`estimate`.

    Examples
    --------
    >>> plan(n_obs=20, n_on=2, catch=1, assurance=0.9)
    <Plan: 24 more; the prior is worth 2 observations>
    """
    correlated, cadence = dependence.correlated, dependence.cadence
    class_prior = resolve_prior(choice.prior)[1]
    if isinstance(choice.prior, str | os.PathLike) and class_prior:
        choice = replace(choice, prior=class_prior)  # So that the file is read only once.
    if data is None and all(value is None for value in vars(numbers).values()):
        numbers = Numbers(n_obs=0)
    found = posterior_of(data, numbers, choice, dependence, noise, reading)
    counts, state = found.counts, found.counts.state

    goals, cadences, far, independent = [], [], [], False
    for row, name in enumerate(tracked(counts.names.tolist(), noise.progress, "Planning")):
        campaign = campaign_of(found, row)
        solved, spacing = list(wanted.solved(campaign, state)), float(cadence or np.nan)
        if isinstance(campaign, SimulatedCampaign):
            length = max((int(n) for _, n, _ in solved if n > 0), default=0)
            future, spacing = campaign.future, campaign.future.cadence
            far += [name] * future.is_beyond_data(length)
            report(*future.doubts())
            if len(others := future.at_other_cadences(length or 100, campaign.dc)):
                cadences.append(others.assign(source=name))
        elif correlated:
            raise InputError(
                "A correlated plan needs a light curve; or --cadence, the days between "
                "observations, with episodes or with a class prior that holds a correlation."
            )
        else:
            independent = True
        goals += [(name, goal, n_more, chance, n_more * spacing) for goal, n_more, chance in solved]
    if independent:
        report(*found.observed.doubts_of_binomial("plan-assumes-independence"))
    table = pd.DataFrame(goals, columns=["source", "goal", "n_more", "probability", "days"])
    for column in ("rule", "dc_of"):
        if column in counts.table:
            table[column] = table["source"].map(counts.table.set_index("source")[column])
    if not (cadence or cadences):
        del table["days"]
    for text, missed in table[table["n_more"].isna()].groupby("goal", sort=False):
        figures = {"goal": text, "most": wanted.max_obs, "correlated": bool(cadences)}
        report(Finding("goal-out-of-reach", missed["source"], **figures))
    if far:
        report(Finding("plan-beyond-data", far))
    matched = found.before.mixture(np.array([0])).matched()
    return Plan(
        goals=table.astype({"n_more": "Int64"}),
        prior_worth=float(matched.a[0, 0] + matched.b[0, 0]),
        cadences=pd.concat(cadences, ignore_index=True) if cadences else pd.DataFrame(),
    )
