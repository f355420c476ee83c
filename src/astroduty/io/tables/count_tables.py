"""Tables with a row per source: of counts, or of days in and out of episodes."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from astroduty.common.arguments import Array
from astroduty.common.errors import InputError
from astroduty.common.findings import Finding, report
from astroduty.io.explanation import explain_table
from astroduty.io.options import ReadOptions
from astroduty.io.raw_table import RawTable
from astroduty.io.tables.columns import holds_observations
from astroduty.io.tables.sources import TOTAL, other_columns, read_names
from astroduty.observations.counts import EPISODE_COLUMNS, Counts, check_counts
from astroduty.observations.curves import Doubt


def read_counts(table: RawTable, roles: Mapping[str, int], options: ReadOptions) -> Counts:
    if "source" in roles:
        names = read_names(table, roles["source"])
        _check_unique(table, names)
    else:
        names = np.arange(1, len(table) + 1).astype(str).astype(object)
        if table.from_file:
            report(Finding("numbered-sources", origin=table.origin))
    if len(table) > 2 and TOTAL.fullmatch(last := str(names[-1])):
        cause = f"'{last}' in {table.row_name(len(table) - 1)} is counted as a source"
        table.doubts.append(Doubt(cause, "If it adds up the others, remove it."))
    if table.doubts and not options.as_read:  # Counts have no other reading to compare.
        cause, remedy, _ = table.doubts[0]
        raise InputError(f"{table.origin}: {cause}. {remedy} If not, add --as-read.")

    def where(row: int) -> str:
        return table.where(row) + (f" ({names[row]}): " if "source" in roles else ": ")

    share = "dc" if "dc" in roles or "n_on" in roles else "idc"
    used = ("n_obs", "n_on", "n_eff", share) if holds_observations(roles) else EPISODE_COLUMNS
    columns = _read_numbers(table, {role: roles[role] for role in used if role in roles}, options)
    columns["n_on"] = check_counts(columns, where)
    columns = {name: columns[name] for name in ("n_obs", "n_on", *columns) if name != "dc"}
    if "counted" not in roles and ("idc" in roles or not holds_observations(roles)):
        columns["counted"] = np.full(len(table), "off" if "idc" in used else "on")
    if not np.any(columns["n_obs"] % 1):
        columns["n_obs"] = columns["n_obs"].astype(np.int64)
    columns = {"source": names, **columns}
    positions = {roles[role] for role in ("source", *used) if role in roles}
    columns |= other_columns(table, roles, positions, {*columns, "n_eff"}, options.extra_columns)
    taken = {role: at for role, at in roles.items() if role in columns or at in positions}
    explain_table(table, "counts", taken, {}, table.headers)
    return Counts(pd.DataFrame(columns), named="source" in roles)


def _read_numbers(table: RawTable, roles: dict[str, int], options: ReadOptions) -> dict[str, Array]:
    """Days in and out of episodes also become n_obs and n_on."""
    columns = {}
    for role, at in roles.items():
        if role in ("dc", "idc"):
            columns["dc"] = _fractions(table, at, options.use("percent"))
        else:
            columns[role] = table.numbers(at, whole=role not in ("n_on", "n_eff"))
    if "n_obs" in roles:
        return columns
    if "n_episodes" not in roles:
        raise InputError(
            f"{table.origin}: the column n_episodes is missing. Days are not independent "
            "observations, so it is needed. Name it with --column n_episodes=NAME."
        )
    return columns | {"n_obs": columns["days_on"] + columns["days_off"], "n_on": columns["days_on"]}


def _check_unique(table: RawTable, names: Array) -> None:
    if np.diff(np.sort(np.fromiter(map(hash, names), np.int64, len(names)))).all():
        return  # Sorting hashes is several times faster than the search.
    repeated = pd.Index(names, dtype=object).duplicated()
    if repeated.any():
        row = int(repeated.argmax())
        first = table.row_name(int(np.argmax(names == names[row])))
        raise InputError(
            f"{table.where(row)}: duplicate source name '{names[row]}', first seen in {first}. "
            "Add the rows together, or rename one."
        )


def _fractions(table: RawTable, column: int, percent: bool) -> Array:
    cells = table.marked_numbers(column)
    if (is_bound := cells.is_limit | cells.is_lower).any():
        raise table.cell_error(int(is_bound.argmax()), column, "is a limit, not a measured DC")
    in_header = "%" in table.headers[column]
    if percent or in_header or table.unit(column).casefold() in ("%", "pct", "percent"):
        return cells.values / 100
    unmarked = ~cells.is_percent & (cells.values > 0)
    if cells.is_percent.any() and unmarked.any():
        cause = "has no % sign, unlike other rows. Write all of them the same way, or use --percent"
        raise table.cell_error(int(unmarked.argmax()), column, cause)
    return cells.values / np.where(cells.is_percent, 100, 1)


def refuse_episode_list(table: RawTable) -> None:
    """With its times and peak fluxes, it would pass for a light curve that is never quiet."""
    if {"peak_flux", "cut_short", "episode"} <= set(table.headers):
        raise InputError(
            f"{table.origin}: this lists episodes, and lacks the time between them. The table of "
            "'astroduty episodes --summary' (summary=True) is an input of estimate and fit."
        )
