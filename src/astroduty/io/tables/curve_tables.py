"""Tables of light curves: a row per observation, of one source or of many."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from astroduty.common.arguments import Array
from astroduty.common.errors import InputError
from astroduty.io.options import ReadOptions
from astroduty.io.raw_table import RawTable
from astroduty.io.tables.columns import find_column
from astroduty.io.tables.count_tables import DESCRIPTIONS, other_columns, read_names
from astroduty.io.tables.fluxes import read_fluxes
from astroduty.io.tables.times import read_exposures, read_times
from astroduty.observations.curves import LightCurves

# The columns that counting adds, which no input column may take.
_OUR_COLUMNS = {
    *("source", "n_obs", "n_on", "n_eff", "dc", "weights", "counted", "n_dropped", "threshold"),
    *("n_undecided", "min_exposure", "p_short", "period", "phase_coverage"),
}


def read_curves(
    table: RawTable, roles: Mapping[str, int], name: str, options: ReadOptions
) -> LightCurves:
    """`name` is used when the table has no column of source names."""
    if "source" in roles:
        owner, names = pd.factorize(read_names(table, roles["source"]))
    else:
        owner, names = np.zeros(len(table), dtype=int), np.array([name], dtype=object)

    points: dict[str, Any] = read_fluxes(table, roles)
    if "ts" in roles:
        points["ts"] = table.numbers(roles["ts"])
    elif "sqrt_ts" in roles:
        points["ts"] = signed_square(table.numbers(roles["sqrt_ts"]))
    # Beside fluxes and a rule, a 'state' may well be a spectral state.
    if "state" in roles and not (options.has_rule and points):
        points["state"] = table.truths(roles["state"])
    if "exposure" in roles:
        points["exposure"] = read_exposures(table, roles["exposure"])
    if "flag" in roles:
        header = table.headers[roles["flag"]]
        reason = f"a non-zero {header}" if "flag" in header.casefold() else "a failed fit"
        points["rejected"] = {reason: np.nan_to_num(table.numbers(roles["flag"])) != 0}

    used = {position for role, position in roles.items() if role not in DESCRIPTIONS}
    first_rows = np.unique(owner, return_index=True)[1]
    described = {"source": names}
    for header, values in other_columns(table, roles, used, _OUR_COLUMNS).items():
        codes = pd.factorize(
            np.frompyfunc(str, 1, 1)(values) if values.dtype == object else values
        )[0]
        if np.array_equal(codes, codes[first_rows][owner]):
            described[header] = values[first_rows]
        elif header == "class":
            row = int(np.argmax(codes != codes[first_rows][owner]))
            raise InputError(f"{table.where(row)}: {names[owner[row]]} has more than one class.")
    for wanted in options.extra_columns:
        column = None if wanted.isdecimal() else find_column(table.headers, wanted)
        if column is not None and wanted not in {*described, *_OUR_COLUMNS}:
            codes = pd.factorize(table.texts(column))[0]
            if np.array_equal(codes, codes[first_rows][owner]):
                described.pop(table.headers[column], None)
                described[wanted] = table.columns[column][first_rows]
    time = _times(table, roles, options)
    if "time_start" in roles and "time_stop" in roles:
        start, stop = (
            read_times(table, roles[role], options.time_format, expect_mjd=False)
            for role in ("time_start", "time_stop")
        )
        points["duration"] = lengths = stop - start
        points["uneven"] = bool(np.nanmax(lengths) > 1.5 * np.nanmin(lengths))
    elif "duration" in roles and "state" in points:
        points |= {"duration": table.numbers(roles["duration"]), "uneven": True}
    return LightCurves(table.origin, pd.DataFrame(described), owner, time, **points)


def signed_square(root: Array) -> Array:
    return root * np.abs(root)


def _times(table: RawTable, roles: Mapping[str, int], options: ReadOptions) -> Array | None:
    wanted = ["time"] if "time" in roles else ["time_start", "time_stop"]
    found = [
        read_times(table, roles[role], options.time_format, expect_mjd="state" in roles)
        for role in wanted
        if role in roles
    ]
    return np.mean(found, axis=0) if found else None
