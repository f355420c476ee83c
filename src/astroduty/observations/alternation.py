"""What a source's time in and out of outburst is worth, given only its number of episodes."""

from dataclasses import replace

import numpy as np
import pandas as pd

from astroduty.common.arguments import Array
from astroduty.common.errors import InputError
from astroduty.common.messages import notice, some, warn
from astroduty.observations.counts import Counts, labelled
from astroduty.observations.memory.correlation import Correlation
from astroduty.observations.memory.slow import MOST_ASSUMED_WORTH
from astroduty.observations.observed import Observed, Timing

EPISODE_COLUMNS = ("days_on", "days_off", "n_episodes")

# Keeps one brief episode, or one brief dip, from being worth more than a few dozen observations.
_LEAST_VARIANCE = 0.005
_ASSUMED_EPISODES = 3


def counts_days(counts: Counts) -> bool:
    """Whether these counts are the days of a table of episodes."""
    if not set(EPISODE_COLUMNS) <= set(counts.table):
        return False
    days_on, days_off, _ = _columns(counts)
    is_days = np.isclose(days_on + days_off, counts.n_obs, rtol=1e-6, atol=0)
    if is_days.any() and not is_days.all():
        raise InputError(
            f"{some(counts.names[is_days])}: days from a table of episodes cannot be mixed with "
            "counts of observations. Give the tables separately."
        )
    return bool(is_days.all())


def assess_episodes(counts: Counts, cadence: float | None) -> Observed:
    """Give the days the worth of their episodes, and the memory that this implies."""
    days_on, days_off, n_episodes = _columns(counts)
    days = counts.n_obs
    dc = days_on / np.where(days > 0, days, 1)
    steady = days_on * days_off == 0
    assumed = (steady | ~(n_episodes > 0)) & (days > 0)
    n_eff = episodes_worth(dc, np.where(assumed, _ASSUMED_EPISODES, n_episodes))
    n_eff = np.where(assumed, np.minimum(n_eff, MOST_ASSUMED_WORTH), n_eff)
    n_eff = np.minimum(np.maximum(n_eff, 1), days)

    notice(
        "These are days in and out of episodes. Their worth, n_eff, is set by the number of "
        "episodes, whose durations are taken to be exponential."
    )
    if assumed.any():
        warn(
            f"{some(counts.names[assumed])}: persistent, never on, or with no number of episodes. "
            f"Each is assumed to be worth {_ASSUMED_EPISODES} episodes, and at most "
            f"{MOST_ASSUMED_WORTH:.0f} independent observations."
        )
    table = counts.table.drop(columns=["n_eff", "dc_of"], errors="ignore")
    table.insert(3, "n_eff", n_eff)
    memories = tuple(map(_memory, days, n_eff))
    return Observed(
        replace(counts, table=labelled(table, True), corrected=True),
        Timing(None, memories, cadence, evenly_spaced=False),
    )


def episodes_worth(dc: Array, n_episodes: Array) -> Array:
    """k / (2 DC (1 - DC)) for many episodes, and less for few."""
    # A source that is mostly on has one gap fewer than it has episodes.
    cycles = np.maximum(n_episodes - dc, 0.5)
    variance = dc * (1 - dc) + _LEAST_VARIANCE / cycles**2
    return cycles**2 / (cycles + 1) / (2 * variance)


def _memory(days: float, n_eff: float) -> Correlation:
    """The one time scale that leaves n_eff of a long campaign."""
    return Correlation((days / (2 * n_eff),), (1.0,)) if days else Correlation()


def _columns(counts: Counts) -> list[Array]:
    numbers = (pd.to_numeric(counts.table[name], errors="coerce") for name in EPISODE_COLUMNS)
    return [column.to_numpy(float, na_value=np.nan) for column in numbers]
