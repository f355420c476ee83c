"""Tables of outbursts: a row per source, with its days on, its days off and its episodes."""

from collections.abc import Callable, Mapping

import numpy as np

from astroduty.common.arguments import Array
from astroduty.common.errors import InputError
from astroduty.io.raw_table import RawTable
from astroduty.observations.alternation import EPISODE_COLUMNS


def refuse_episode_list(table: RawTable) -> None:
    """With its times and peak fluxes, it would pass for a light curve that is never quiet."""
    if {"peak_flux", "cut_short", "episode"} <= set(table.headers):
        raise InputError(
            f"{table.origin}: this lists episodes, and lacks the time between them. The table of "
            "'astroduty episodes --summary' (summary=True) is an input of estimate and fit."
        )


def read_episode_columns(
    table: RawTable, roles: Mapping[str, int], where: Callable[[int], str]
) -> dict[str, Array]:
    """The three columns, checked, and the days as n_obs and n_on. `where` names a row."""
    if "n_episodes" not in roles:
        raise InputError(
            f"{table.origin}: the column n_episodes is missing. Days are not independent "
            "observations, so the number of episodes is needed. Name it with "
            "--column n_episodes=NAME."
        )
    columns = {role: table.numbers(roles[role], whole=True) for role in EPISODE_COLUMNS}
    days_on, days_off, n_episodes = columns.values()

    def refuse(bad: Array, cause: str) -> None:
        if bad.any():
            raise InputError(where(int(bad.argmax())) + cause)

    for name, values in columns.items():
        refuse(np.isnan(values) & (name != "n_episodes"), f"{name} is missing or not a number.")
        refuse(values < 0, f"{name} is negative.")
        refuse(values > 1e15, f"{name} is infinite, or too large.")
    refuse(n_episodes % 1 > 0, "n_episodes is not a whole number.")
    refuse((days_on == 0) & (n_episodes > 0), "it has episodes, but days_on is 0.")
    return {"n_obs": days_on + days_off, "n_on": days_on, **columns}
