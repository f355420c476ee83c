"""Tables of light curves: a row per observation, of one source or of many."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from astroduty.common.arguments import Array
from astroduty.common.errors import InputError
from astroduty.common.messages import plural, warn
from astroduty.io.count_tables import DESCRIPTIONS, other_columns, read_names
from astroduty.io.options import ReadOptions
from astroduty.io.raw_table import RawTable
from astroduty.io.times import read_exposures, read_times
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

    points: dict[str, Any] = _fluxes(table, roles)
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
    time = _times(table, roles, options)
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


def _fluxes(table: RawTable, roles: Mapping[str, int]) -> dict[str, Array]:
    """The best fits, their errors and the upper limits, whichever way limits are marked."""
    points: dict[str, Array] = {}
    flux = limit = np.full(len(table), np.nan)
    marks: list[Array] = []
    if "flux" in roles:
        cells = table.marked_numbers(roles["flux"])
        flux = cells.values
        marks += [cells.is_limit] if cells.is_limit.any() else []
    if "is_limit" in roles:
        marks.append(table.truths(roles["is_limit"], limit_marks=True) == 1)
    if "detected" in roles:
        detected = table.truths(roles["detected"])
        if np.isnan(detected).any():
            raise table.cell_error(int(np.isnan(detected).argmax()), roles["detected"], "is empty")
        marks.append(detected == 0)
    if "limit" in roles:
        try:  # A column called UL holds either flags or the limits themselves.
            flags = table.truths(roles["limit"], limit_marks=True)
            marks.append(flags == 1)
        except InputError:
            limit = table.marked_numbers(roles["limit"]).values * _to_flux_unit(
                table, roles, "limit"
            )
            has_both = np.isfinite(limit) & np.isfinite(flux)
            if not marks and 0 < has_both.sum() < np.isfinite(flux).sum():
                warn(
                    f"{table.where(int(has_both.argmax()))}: {plural(has_both.sum(), 'row')} with "
                    "both a flux and a limit, counted as measured. To mark a limit, leave its "
                    "flux empty or add an is_ul column."
                )
            marks.append(np.isfinite(limit) & np.isnan(flux))
    if marks:
        is_limit = points["is_limit"] = np.any(marks, axis=0)
        # With no column for it, the limit stands in the flux column, in place of a best fit.
        in_flux_column = is_limit & np.isnan(limit)
        points["limit"] = np.where(in_flux_column, flux, limit)
        flux = np.where(in_flux_column, np.nan, flux)
    if "flux" in roles:
        points["flux"] = flux
    if "flux" in roles and "error" in roles:
        points["error"] = np.abs(table.numbers(roles["error"])) * _to_flux_unit(
            table, roles, "error"
        )
    return points


def _to_flux_unit(table: RawTable, roles: Mapping[str, int], role: str) -> float:
    if "flux" not in roles:
        return 1.0
    own, wanted = (_written_unit(table, roles[name]) for name in (role, "flux"))
    if own == wanted or not own or not wanted:
        return 1.0
    from astropy import units

    parsed = [units.Unit(text, parse_strict="silent") for text in (own, wanted)]
    if any(isinstance(unit, units.UnrecognizedUnit) for unit in parsed):
        return 1.0
    if not parsed[0].is_equivalent(parsed[1]):
        header = table.headers[roles[role]]
        raise InputError(f"{table.origin}: '{header}' is in {own}, but the flux is in {wanted}.")
    return float(parsed[0].to(parsed[1]))


def _written_unit(table: RawTable, column: int) -> str:
    """The unit with its letter case, which tells mJy from MJy."""
    unit, header = table.unit(column), table.headers[column]
    at = header.casefold().rfind(unit)
    return header[at : at + len(unit)] if at >= 0 and not table.units.get(column) else unit
