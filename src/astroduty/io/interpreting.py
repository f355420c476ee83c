"""Reading a plain table as counts or as light curves, by the columns it has."""

import re
from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from astroduty.common.errors import InputError
from astroduty.common.findings import Finding, report
from astroduty.common.text import some
from astroduty.io.formats.journals import part_pairs
from astroduty.io.options import NO_COLUMN, ReadOptions
from astroduty.io.raw_table import RawTable, is_unnamed, keys_of, squeeze
from astroduty.io.tables import bands, columns
from astroduty.io.tables.columns import holds_counts, holds_curves, in_magnitudes, recognise
from astroduty.io.tables.count_tables import read_counts, refuse_episode_list
from astroduty.io.tables.curve_tables import read_curves
from astroduty.io.tables.fluxes import parsed_unit
from astroduty.io.tables.layout import Layout
from astroduty.io.tables.limits import holds_flags
from astroduty.io.tables.sources import tell_sources_apart
from astroduty.io.tables.surveys import Survey, columns_named, identify
from astroduty.observations.counts import Counts
from astroduty.observations.curves import LightCurves

# Roles for which the first of two columns of one name will do.
_AUXILIARY = (
    *("band", "duration", "error_high", "magnitude", "success", "counts", "background"),
    *("limiting_magnitude", "redshift"),
)


def interpret(table: RawTable, stem: str, options: ReadOptions) -> Counts | LightCurves:
    if not len(table):
        raise InputError(f"{table.origin}: the table is empty: it has no rows of data.")
    refuse_episode_list(table)
    reread = partial(_reread, table.copy(), stem, options)
    named = {role.removeprefix("log_"): name for role, name in options.columns.items()}
    survey, is_guess = identify(table, stem, named)
    found = recognise(table.headers, named)
    table, band = bands.choose_in_cells(table, {} if holds_counts(found) else found, options.band)
    roles = _roles_of(table, named, Survey() if holds_counts(found) else survey)
    _check_formulas(table, roles)
    if holds_counts(found):
        return read_counts(table, roles, options)

    options.use("blanks_as_limits")
    layout = Layout(table, roles, survey, options, reread)
    if "source" not in {*roles, *named} and holds_curves(roles):
        tell_sources_apart(layout)
    band = bands.choose_in_rows(layout) if band is None else band
    band = _choose_flux(layout, named, band)
    if not holds_curves(layout.roles):
        raise InputError(_missing_columns(table, layout.roles))
    if "log_flux" in options.columns:
        unit = table.unit(layout.roles["flux"])
        table.units[layout.roles["flux"]] = f"dex({unit})" if parsed_unit(unit) else "dex"
    part_pairs(layout.table, layout.roles)
    return read_curves(layout, stem, band, is_guess)


def _reread(table: RawTable, stem: str, options: ReadOptions, **changes: Any) -> Any:
    changes["columns"] = {**options.columns, **changes.get("columns", {})}
    return interpret(table.copy(), stem, replace(options, **changes))


def _roles_of(table: RawTable, named: Mapping[str, str], survey: Survey) -> dict[str, int]:
    """The roles by the user's word, the survey's record and the headers; then by the cells."""
    stated, ignored = _stated_roles(table, named), columns_named(table, survey.ignored)
    roles = recognise(table.headers, named, stated, ignored)
    is_open = not holds_counts(roles) and not {"flux", "state"} & roles.keys()
    if is_open and len(by_unit := _measures_by_unit(table)) == 1:
        roles = recognise(table.headers, named, stated | {"flux": by_unit[0]}, ignored)
    _refuse_twins(table, roles, {*named, *stated, *_AUXILIARY})
    if holds_counts(roles):
        return roles
    for flux, error in survey.errors.items() if "error" not in named else ():
        if (pair := columns_named(table, f"{flux} {error}"))[:-1] == [roles.get("flux")]:
            roles["error"] = pair[1]
    if "flux" in roles and columns.MAGNITUDE_UNIT.fullmatch(table.unit(roles["flux"])):
        roles["magnitude"] = roles["flux"]
    for at, header in enumerate(table.headers) if "time_start" not in roles else ():
        if header in table.time_zeros or table.unit(at) == "mjd":
            roles.setdefault("time", at)
    chosen = {role: at for role, at in roles.items() if role in named}
    meant = {_by_cells(table, roles, role): at for role, at in roles.items() if role not in named}
    return {role: at for role, at in meant.items() if role} | chosen


def _stated_roles(table: RawTable, named: Mapping[str, str]) -> dict[str, int]:
    """What the format or the survey fixes, as far as the user's choices leave it standing."""
    chosen = {role: columns.find_column(table.headers, name) for role, name in named.items()}
    for role, column in chosen.items():
        if column is None and named[role] != NO_COLUMN:
            held = some(table.headers, 20)
            raise InputError(f"{table.origin}: no column '{named[role]}' (for {role}) in {held}.")
    stated = {role: at for role, at in table.stated.items() if at not in chosen.values()}
    own, flux = table.stated.get("flux"), chosen.get("flux")
    if flux is None and own is not None and columns.names_magnitudes(table.headers[own]):
        flux = chosen.get("magnitude")
    if "counts" in named or flux not in (None, own):  # Another measure has other errors.
        stated = {role: at for role, at in stated.items() if not role.startswith(("flux", "error"))}
    if flux is not None:
        stated["flux"] = flux
    if "error" in named and chosen["error"] != table.stated.get("error"):
        stated.pop("error_high", None)
    return stated


def _measures_by_unit(table: RawTable) -> list[int]:
    """Where no header tells, as with V and e_V in magnitudes."""
    units = re.compile(f"{columns.FLUX_UNIT.pattern}|(?i:{columns.MAGNITUDE_UNIT.pattern})")
    return [
        at
        for at, header in enumerate(() if columns.flux_columns(table.headers) else table.headers)
        if units.fullmatch(table.unit(at))
        if not (columns.side_of(header) or columns.names_limits(header) or "err" in squeeze(header))
    ]


def _refuse_twins(table: RawTable, roles: Mapping[str, int], settled: set[str]) -> None:
    """An error may have a twin if it follows its flux, or is the lower of two."""
    keys = [keys_of(header)[0] for header in table.headers]
    for role, column in roles.items():
        header = table.headers[column]
        twins = [at for at, key in enumerate(keys, 1) if key == keys[column]]
        is_paired = column - 1 == roles.get("flux") or columns.side_of(header) < 0
        if len(twins) > 1 and role not in settled and not (role == "error" and is_paired):
            raise InputError(
                f"{table.origin}: columns {twins[0]} and {twins[1]} are both called '{header}'. "
                f"Choose one with --column {role}={twins[0]}."
            )


def _by_cells(table: RawTable, roles: Mapping[str, int], role: str) -> str:
    """The role that the cells bear out, for a name that can mean several things; or none."""
    column = roles[role]
    key = keys_of(table.headers[column])[1]
    flux = keys_of(table.headers[roles.get("flux", column)])[1]
    if role == "redshift":
        return role * columns.is_redshift(table.headers[column], table.unit(column), table.headers)
    if role == "positive":  # A corrected magnitude holds the reference's flux too.
        return role * (in_magnitudes(roles) and not re.search("corr|tot|dc", flux))
    if role == "success":
        cells = table.numbers_if_any(column)  # Flags, or grades of which 0 is the worst.
        return role * (not np.any(cells.values % 1 > 0) if cells else holds_flags(table, column))
    if role == "is_lower_limit" or (role == "is_limit" and key == "l" + flux):
        return role * holds_flags(table, column)  # Or else the flux's lower error or bound.
    if role == "limit" and "magnitude" in roles and (key == "limit" or in_magnitudes(roles)):
        return role if holds_flags(table, column) else "limiting_magnitude"
    if role == "limiting_magnitude" and holds_flags(table, column):
        return "is_limit" * ("is_limit" not in roles)
    if role in ("counts", "background"):
        return role * ("flux" not in roles and "state" not in roles and "counts" in roles)
    if role == "source" and key == "sourceid" and len(table) > 3 and "time" in roles:
        return role * (len(table.distinct(column)[1]) < len(table))  # Or it numbers detections.
    return role


def _choose_flux(layout: Layout, named: Mapping[str, str], band: str | None) -> str:
    """Let --band choose among the columns of fluxes, if it has no `band` yet. Returns the band."""
    table, wanted, survey = layout.table, layout.options.band, layout.survey
    fluxes = _bands_in_columns(table, survey)
    if band is None and wanted is not None and (fluxes or holds_curves(layout.roles)):
        names = [name or columns.qualifier(table.headers[at]) for at, name in fluxes.items()]
        place = bands.find_band(names or [""], wanted, table.origin)
        if len(fluxes) > 1 and (column := list(fluxes)[place]) != layout.roles.get("flux"):
            if "flux" in named:
                raise InputError(f"{table.origin}: --band and flux= choose different columns.")
            source = {role: at for role, at in layout.roles.items() if role == "source"}
            layout.roles = _roles_of(table, {**named, "flux": str(column + 1)}, survey) | source
    elif not {"flux", "counts"} & named.keys():
        _report_flux(layout, [table.headers[at] for at in fluxes])
    flux = layout.roles.get("flux", -1)
    if {"flux", "counts"} & named.keys() and flux not in (*fluxes, table.stated.get("flux")):
        layout.survey = replace(survey, flux_unit="")
    of_flux = fluxes.get(flux, "")
    is_band = of_flux in survey.bands or bool(wanted) or columns.names_band(of_flux)
    return band or bands.in_keywords(table) or of_flux * is_band


def _report_flux(layout: Layout, candidates: list[str]) -> None:
    """Say so if the flux was one of several; ask if none could be chosen."""
    table, roles, rule = layout.table, layout.roles, layout.options.for_rule
    if "flux" in roles:
        is_default = len(candidates) > 1 and "flux" in table.stated
        if is_default or len(columns.usual_fluxes(table.headers)) > 1:
            used = [f"'{layout.header(role)}'" for role in ("flux", "error") if role in roles]
            report(Finding("several-flux-columns", used=" and ".join(used)))
    elif len(candidates) > 1 and "state" not in roles and (rule is None or rule.needs_flux):
        role = "magnitude" if all(map(columns.names_magnitudes, candidates)) else "flux"
        raise InputError(
            f"{table.origin}: several columns may be the {role} ({some(candidates, 8)}). "
            f"Choose one with --column {role}=NAME, or with --band."
        )


def _bands_in_columns(table: RawTable, survey: Survey) -> dict[int, str]:
    """The columns that may be the flux, and the band of each."""
    found = {band: columns_named(table, names) for band, names in survey.bands.items()}
    known = {places[0]: band for band, places in found.items() if places}
    fluxes = columns.flux_columns(table.headers) or _measures_by_unit(table)
    if known or len(fluxes) == 1:
        return known or {fluxes[0]: ""}
    return {at: columns.qualifier(table.headers[at]) or table.headers[at] for at in fluxes}


def _check_formulas(table: RawTable, roles: Mapping[str, int]) -> None:
    for column, row in table.unsaved.items():
        place, header = table.where(row), table.headers[column]
        finding = Finding("formula-without-value", place=place, column=header)
        if column in roles.values() or not holds_counts(roles):  # Any column may be a flag.
            raise InputError(str(finding))
        report(finding)


def _missing_columns(table: RawTable, roles: Mapping[str, int]) -> str:
    if all(map(is_unnamed, table.headers)):
        first = enumerate(table.columns[:12], 1)
        heads = [[f"[{at}] {str(cell).strip():.24}" for cell in cells[:3]] for at, cells in first]
        return (
            f"{table.origin}: there is no header, and the columns match no known mission. Which is "
            "which? Give each by its number, with --column ROLE=NUMBER for the roles time (or "
            "time_start and time_stop), flux (or magnitude) and error. The first rows are:\n  "
        ) + "\n  ".join(map("  ".join, zip(*heads, strict=True)))
    is_timed = bool({"time", "time_start"} & roles.keys())
    if {"n_obs", "n_on", "dc", "idc"} & roles.keys() and not is_timed:
        missing = "a column n_on or dc" if "n_obs" in roles else "the column n_obs"
        missing, flag = f"{missing} is missing", "n_on=NAME" if "n_obs" in roles else "n_obs=NAME"
    else:
        missing = "columns are missing: counts need n_obs with n_on or dc, and light curves a "
        missing += "flux, a magnitude, counts with an exposure, or a state"
        flag = "flux=NAME, magnitude=NAME, state=NAME or n_obs=NAME"
        if limit := next(filter(columns.names_limits, table.headers), None):
            flag += f". If '{limit}' holds upper limits, name it with limit=, not flux="
    found = some((f"{header:.30}" for header in table.headers), 12)
    return f"{table.origin}: {missing}. The columns are: {found}. Name one with --column {flag}."
