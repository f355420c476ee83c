"""Counts (N observations of a source, m of them on)."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from astroduty.common.arguments import Array
from astroduty.common.errors import InputError
from astroduty.common.text import free_name, some
from astroduty.observations.curves import MADE_WITH, States

# Past this, float64 no longer holds every whole number.
_MOST_OBSERVATIONS = 2.0**53

# Columns that say how counts were made, and must agree between a prior and a new source.
CONDITIONS = ("rule", "counted", "instrument", "bin_days")

# The values of the column dc_of, which says what the interval of a corrected count is about: the
# underlying DC, or the share of the time observed.
LONG_RUN, SPAN = "long-run", "span"
TIME_SCALE = "time_scale_days"  # The column of a class, whose DCs are those on this time scale.

EPISODE_COLUMNS = ("days_on", "days_off", "n_episodes")

# The columns that astroduty makes or reads. A stored fit keeps these and its covariates alone.
OWN_COLUMNS = (
    *("source", "association", "class", "catalogue", "n_obs", "n_on", "n_eff", "dc_eff", "dc_of"),
    *(TIME_SCALE, *EPISODE_COLUMNS, *MADE_WITH, "counted", "weights", "n_dropped", "min_exposure"),
    *("threshold", "threshold_unit", "effective_threshold", "intrinsic", "intrinsic_threshold"),
    *("energy_fraction", "energy_fraction_low", "n_undecided", "undecided", "n_blocks"),
    *("quiescent_p0", "p_short", "period", "epoch", "phase_coverage"),
)


@dataclass(frozen=True)
class Counts:
    """A row per source: source, n_obs, n_on, then n_eff if corrected, then anything else."""

    table: pd.DataFrame
    corrected: bool = False
    named: bool = True  # False when the names were made up from row numbers.

    @property
    def names(self) -> Array:
        return self.table["source"].to_numpy()

    @property
    def n_obs(self) -> Array:
        return self.table["n_obs"].to_numpy(float)

    @property
    def n_on(self) -> Array:
        return self.table["n_on"].to_numpy(float)

    @property
    def dc(self) -> Array:
        with np.errstate(invalid="ignore"):
            return self.n_on / self.n_obs

    @property
    def leading_columns(self) -> list[str]:
        """Those that come before the results."""
        return ["source", "n_obs", "n_on", *["n_eff"] * self.corrected]

    @property
    def rough_dc(self) -> Array:
        """One that is never 0, 1 or missing."""
        return (self.n_on + 0.5) / (self.n_obs + 1)

    def numbers(self, column: str) -> Array:
        """A column that passed through from the input, with NaN for what is not a number."""
        return pd.to_numeric(self.table[column], errors="coerce").to_numpy(float, na_value=np.nan)

    def effective(self) -> tuple[Array, Array]:
        """The on and off counts that enter the likelihood: n_eff in all, shared by dc_eff or dc."""
        n_on, n_obs = self.n_on, self.n_obs
        if not self.corrected:
            return n_on, n_obs - n_on
        if "dc_eff" in self.table:
            n_on = np.where(np.isnan(dc := self.numbers("dc_eff")), n_on, dc * n_obs)
        scale = self.table["n_eff"].to_numpy(float) / np.where(n_obs > 0, n_obs, 1)
        return n_on * scale, (n_obs - n_on) * scale

    def with_effective(
        self, n_eff: Array, dc_of: str, dc_eff: Array | None = None, days: float | None = None
    ) -> "Counts":
        """Corrected, with the columns that say which DC the intervals are about."""
        table = self.uncorrected().table.drop(columns="n_eff", errors="ignore")
        table.insert(3, "n_eff", n_eff)
        added = {"dc_of": dc_of, "dc_eff": dc_eff, TIME_SCALE: days}
        added = {name: value for name, value in added.items() if value is not None}
        return replace(self, table=table.assign(**added), corrected=True)

    def as_given(self) -> "Counts":
        """Corrected by the table's own n_eff."""
        if set(self.table.get("dc_of", [None])) - {LONG_RUN, SPAN}:
            return self.with_effective(self.numbers("n_eff"), SPAN)
        if "dc_eff" not in self.table:
            return replace(self, corrected=True)
        if (wrong := np.abs((dc := self.numbers("dc_eff")) - 0.5) > 0.5).any():
            raise InputError(f"{some(self.names[wrong])}: dc_eff must lie between 0 and 1.")
        return replace(self, table=self.table.assign(dc_eff=dc), corrected=True)

    def uncorrected(self) -> "Counts":
        """An earlier correction's columns, read back in, must not pass for this run's."""
        taken = set(self.table)
        stale = {
            name: free_name(name, taken)
            for name in ("dc_of", "dc_eff", TIME_SCALE)
            if name in taken
        }
        return replace(self, table=self.table.rename(columns=stale)) if stale else self

    @property
    def are_days(self) -> bool:
        """Whether these counts are the days of a table of episodes."""
        if not set(EPISODE_COLUMNS) <= set(self.table):
            return False
        days = self.numbers("days_on") + self.numbers("days_off")
        is_days = np.isclose(days, self.n_obs, rtol=1e-6, atol=0)
        if is_days.any() and not is_days.all():
            raise InputError(
                f"{some(self.names[is_days])}: days from a table of episodes cannot be mixed with "
                "counts of observations. Give the tables separately."
            )
        return bool(is_days.all())

    @property
    def allow_for_red_noise(self) -> bool:
        return self.corrected and LONG_RUN in self.values_of("dc_of") and not self.are_days

    @property
    def state(self) -> str:
        """The state that is counted, 'on' or 'off'."""
        return "off" if self.values_of("counted") == ["off"] else "on"

    def values_of(self, column: str) -> list[Any]:
        """The distinct values in a column, if there is one, without blanks."""
        if column not in self.table:
            return []
        return [value for value in self.table[column].dropna().unique().tolist() if value != ""]


def tally(states: States) -> pd.DataFrame:
    """The counts table of these states, with m = N × T_active / T_total (the paper's Eq. 1)."""
    n_obs = states.n_obs
    n_on = np.nan_to_num(states.share(states.counted)) * n_obs
    n_on = np.where(np.abs(n_on - n_on.round()) < 1e-9, n_on.round(), n_on)
    described = states.sources
    first = {"source": described["source"], "n_obs": n_obs, "n_on": n_on, "rule": described["rule"]}
    return pd.concat([pd.DataFrame(first), described.drop(columns=["source", "rule"])], axis=1)


def which_dc(table: pd.DataFrame) -> str:
    """A sentence on what the intervals in a table of results are about; empty if uncorrected."""
    kinds = set(table["dc_of"]) & {LONG_RUN, SPAN} if "dc_of" in table else set()
    if not kinds:
        return ""
    if LONG_RUN not in kinds:
        return "The DC is that of the span observed: slower changes are not allowed for."
    if SPAN not in kinds:
        if TIME_SCALE in table:
            return (
                f"The DCs are those on the time scale of the data, {table[TIME_SCALE].max():,g} d: "
                "changes slower than half of that count as differences between sources."
            )
        return "The DC is the underlying one, on the time scale of the data."
    names = table["source"][table["dc_of"] == SPAN]
    return f"The DC is the underlying one; but for {some(names)}, that of the span observed."


def check_counts(columns: Mapping[str, Array], where: Callable[[int], str]) -> Array:
    """Validate flat arrays of one length, by their names, and return n_on. `where` names a row."""
    held, n_obs = dict(columns), columns["n_obs"]
    with np.errstate(invalid="ignore"):
        held["implied"] = np.where(n_obs == 0, 0.0, held.get("dc", np.nan) * n_obs)
    given = held.get("n_on", held["implied"])
    held["n_on"] = np.where(np.isnan(given), held["implied"], given)
    for bad, cause in _faults(held, gives_n_on="n_on" in columns):
        if bad.any():
            row, others = int(bad.argmax()), int(bad.sum()) - 1
            cause = cause.format(**{name: f"{values[row]:g}" for name, values in held.items()})
            raise InputError(where(row) + cause + f" ({others:,} more like it.)" * bool(others))
    return np.minimum(held["n_on"], n_obs)


def _faults(held: Mapping[str, Array], gives_n_on: bool) -> Iterator[tuple[Array, str]]:
    """The rows that have each fault, and its cause. A name in braces is the row's value."""
    n_obs, n_on = held["n_obs"], held["n_on"]
    may_lack = {"dc": gives_n_on or n_obs == 0, "n_episodes": True}
    for name in [
        name for name in (*EPISODE_COLUMNS, "n_obs", "n_eff", "dc", "n_on") if name in held
    ]:
        is_missing = np.isnan(held[name]) & np.logical_not(may_lack.get(name, False))
        yield is_missing, f"{name} is missing or not a number."
        yield held[name] < 0, f"{name} is negative ({{{name}}})."
        yield held[name] > _MOST_OBSERVATIONS, f"{name} is infinite, or over the limit of 9e15."
    if "n_episodes" in held:
        yield held["n_episodes"] % 1 > 0, "n_episodes is not a whole number."
        yield (n_on == 0) & (held["n_episodes"] > 0), "it has episodes, but days_on is 0."
    if "n_eff" in held:
        is_wrong = (held["n_eff"] > n_obs * (1 + 1e-9)) | ((held["n_eff"] == 0) & (n_obs > 0))
        yield is_wrong, "n_eff ({n_eff}) must be above 0 and at most n_obs ({n_obs})."
    if "dc" in held:
        cause = "dc is {dc}, but a duty cycle lies between 0 and 1"
        yield held["dc"] > 100, f"{cause} (0% and 100%)."
        remedy = (
            "For percent, write {dc}%; in a table, a % in the header or --percent does the same."
        )
        yield held["dc"] > 1, f"{cause}. {remedy}"
    yield n_on > n_obs * (1 + 1e-12), "n_on ({n_on}) is greater than n_obs ({n_obs})."
    if "dc" in held and gives_n_on:
        slack = n_obs * _rounding_error(held["dc"], 2) + _rounding_error(n_on, 1) * (n_on % 1 > 0)
        cause = "n_on and dc disagree: {dc} of {n_obs} is {implied}, not {n_on}. Give only one."
        yield np.abs(n_on - held["implied"]) > slack, cause


def _rounding_error(values: Array, fewest_decimals: int) -> Array:
    """Half a unit of the last decimal that each value seems to have been printed with."""
    error = np.full(len(values), 1e-6)
    for decimals in range(5, fewest_decimals - 1, -1):
        error[np.abs(values.round(decimals) - values) < 1e-12] = 0.5001 * 10.0**-decimals
    return error
