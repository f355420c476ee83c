"""Tables of light curves: a row per observation, of one source or of many."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from astroduty.common.arguments import Array
from astroduty.common.errors import InputError
from astroduty.io.explanation import explain_table
from astroduty.io.tables import sources as naming
from astroduty.io.tables.bins import check_times, holds_states, read_bins, varies
from astroduty.io.tables.columns import find_column
from astroduty.io.tables.dates import date_and_clock
from astroduty.io.tables.doubts import with_doubts
from astroduty.io.tables.fluxes import read_fluxes
from astroduty.io.tables.layout import Layout
from astroduty.io.tables.sources import DESCRIPTIONS, first_rows
from astroduty.io.tables.surveys import source_name, telescope_of
from astroduty.io.tables.unusable import rejections
from astroduty.io.tables.zero_points import calibrate
from astroduty.observations.curves import LightCurves

# The columns that counting adds, which no input column may take.
_OUR_COLUMNS = {
    *("source", "n_obs", "n_on", "n_eff", "dc", "weights", "counted", "n_dropped", "threshold"),
    *("n_undecided", "min_exposure", "p_short", "period", "phase_coverage", "dc_eff", "dc_of"),
}
# These may also describe a source, and so pass through where they are constant.
_DESCRIPTIVE = (*DESCRIPTIONS, "band", "magnitude", "duration", "redshift", "limiting_magnitude")
_CURVE_ROLES = (
    *("source", "time", "clock", "time_start", "time_stop", "duration", "exposure", "fracexp"),
    *("flux", "magnitude", "counts", "background", "error", "error_high", "positive", "is_limit"),
    *("is_lower_limit", "limit", "detected", "limiting_magnitude", "limiting_flux", "zero_point"),
    *("ts", "sqrt_ts", "state", "flag", "success", "band", "redshift", *DESCRIPTIONS),
)


@np.errstate(invalid="ignore", over="ignore")  # Cells may be infinite.
def read_curves(layout: Layout, stem: str, band: str, is_guess: bool) -> LightCurves:
    """`is_guess` says that the columns were named by their values, for want of a header."""
    table, roles, survey = layout.table, layout.roles, layout.survey
    if "source" in roles:
        layout.owner = table.distinct(roles["source"])[0]
        firsts = first_rows(layout.owner)
        names = naming.read_names(table.take(firsts), roles["source"])
    else:
        layout.owner, firsts = np.zeros(len(table), dtype=int), np.zeros(1, dtype=int)
        names = np.array([source_name(table, stem, survey)], dtype=object)
    _refuse_totals(layout, names)
    points = read_bins(layout)
    points |= read_fluxes(layout, points["exposure"], points["duration"])
    if "flux" in points:
        calibrate(layout, points, band)
    if {"ts", "sqrt_ts"} & roles.keys():
        ts = layout.numbers("ts") if "ts" in roles else signed_square(layout.numbers("sqrt_ts"))
        points["ts"] = np.where(np.isnan(ts) & points.get("is_limit", False), 0, ts)
    if survey.has_limits:
        points.setdefault("is_limit", np.zeros(len(table), dtype=bool))
    if "state" in roles:
        points |= _read_states(layout, is_measured=bool({"flux", "ts", "is_limit"} & points.keys()))

    sources = {"source": names} | _describe_sources(layout, firsts)
    labels = {"instrument": survey.instrument, "catalogue": survey.catalogue}
    sources |= {name: label for name, label in labels.items() if label}
    if survey.is_binned:
        sources["bin_days"] = _bin_length(points["time"])
    if "redshift" in roles and points["duration"] is not None:
        _add_redshifts(layout, points, sources)
    units = set(pd.Series(sources["flux_unit"]).fillna("")) if "flux_unit" in sources else set()
    if len(units) == 1 and not points.get("flux_unit"):  # As read_states writes it.
        points["flux_unit"] = str(units.pop())
    telescope = survey.instrument or telescope_of(table)
    points |= {"band": band, "telescope": telescope, "limit_kind": survey.limit_kind}
    curves = LightCurves(table.origin, pd.DataFrame(sources), layout.owner, **points)
    curves = replace(curves, rejected=rejections(layout, curves))

    _explain(layout, curves, is_guess)
    check_times(layout, curves)
    if layout.options.blanks_as_limits and curves.flux is None and curves.label is not None:
        curves = curves.as_limits(curves.label == "")
    if not survey.blank and (telescope_of(table) or "fracexp" in roles):
        layout.survey = replace(survey, blank="missing")  # In OGIP's light curves, a null is a gap.
    return with_doubts(layout, curves)


def signed_square(root: Array) -> Array:
    return root * np.abs(root)


def _refuse_totals(layout: Layout, names: Array) -> None:
    """A source that is named like a total is real only if it has several times."""
    table, labels = layout.table, [str(cell).strip() for cell in layout.table.columns[0][-2:]]
    time = layout.roles.get("time", layout.roles.get("time_start"))
    suspects = {len(table) - 1: labels[-1]} if labels[0] != labels[-1] else {}
    for at in np.flatnonzero([bool(naming.TOTAL.fullmatch(str(name))) for name in names]):
        rows = np.flatnonzero(layout.owner == at)
        if len(rows) == 1 or (time is not None and len(table.take(rows).distinct(time)[1]) == 1):
            suspects[rows[0]] = names[at]
    for row, label in sorted(suspects.items()):
        if len(table) > 2 and naming.TOTAL.fullmatch(label):
            cause = f"'{label}' adds up the rows above, and is no source"
            raise InputError(f"{table.where(row)}: {cause}. Remove it.")


def _read_states(layout: Layout, is_measured: bool) -> dict[str, Array]:
    codes, texts = layout.table.distinct(layout.roles["state"])
    if layout.options.for_rule is not None and (is_measured or not holds_states(layout)):
        return {"label": texts[codes]}  # Beside fluxes and a rule, it may well be a spectral state.
    try:
        return {"label": texts[codes], "state": layout.table.truths(layout.roles["state"])}
    except InputError as error:
        raise InputError(f"{error} For labels, say which are on with --rule is:LABEL.") from None


def _add_redshifts(layout: Layout, points: dict[str, Any], sources: dict[str, Any]) -> None:
    """Each row's. Papers often give it only in a source's first row."""
    if cells := layout.table.numbers_if_any(layout.roles["redshift"]):
        first = pd.Series(cells.values).groupby(layout.owner).first().to_numpy()
        points["redshift"] = np.where(np.isnan(cells.values), first[layout.owner], cells.values)
        if varies(points["redshift"], layout.owner):
            points["redshift"] = cells.values
        else:
            sources["redshift"] = first


def _bin_length(time: Array | None) -> float:
    """The usual spacing in days of a binned curve; NaN if it cannot be told."""
    gaps = np.diff(np.unique(time[np.isfinite(time)])) if time is not None else np.zeros(0)
    return float(f"{np.quantile(gaps, 0.25):.3g}") if len(gaps) else np.nan


def _describe_sources(layout: Layout, firsts: Array) -> dict[str, Any]:
    """The columns that are constant within each source, from the sources' first rows."""
    table, roles, owner = layout.table, layout.roles, layout.owner

    def is_constant(column: int) -> bool:
        if table.columns[column].dtype.kind == "f" and varies(table.columns[column], owner):
            return False
        return not varies(table.distinct(column)[0], owner)

    if "class" in roles and not is_constant(roles["class"]):
        codes = table.distinct(roles["class"])[0]
        place = table.where(int(np.argmax(codes != codes[firsts][owner])))
        raise InputError(f"{place}: the source has more than one class.")
    used = {at for role, at in roles.items() if role not in _DESCRIPTIVE}
    every, wanted = set(range(len(table.headers))), layout.options.extra_columns
    free = every - used if layout.survey.carries_columns else every & {roles.get("class")}
    rows, carried = table.take(firsts), set(filter(is_constant, free))
    described = naming.other_columns(rows, roles, every - carried, _OUR_COLUMNS, wanted)
    for name in wanted:
        at = None if name.isdecimal() else find_column(table.headers, name)
        if at is not None and name not in {*described, *_OUR_COLUMNS} and is_constant(at):
            if at not in (roles.get(role) for role in DESCRIPTIONS):
                described.pop(table.headers[at], None)
            described[name] = rows.values(at)
    return described | naming.wanted_units(rows, wanted)


def _explain(layout: Layout, curves: LightCurves, is_guess: bool) -> None:
    table, roles, survey = layout.table, layout.roles, layout.survey
    if "time" in roles:
        date, clock = date_and_clock(table, roles["time"])
        roles |= {} if date is None or clock is None else {"time": date, "clock": clock}
    unsaid = {"flux": curves.magnitudes, "redshift": curves.redshift is None}
    taken = {role: roles[role] for role in _CURVE_ROLES if role in roles and not unsaid.get(role)}
    has_unit = curves.flux is not None and not curves.magnitudes
    facts = {
        "flux unit": (curves.flux_unit or "not stated") * has_unit,
        "band used": curves.band,
        "limits": "; ".join(layout.limit_ways) or "none marked" * (curves.state is None),
        "times": "none found" if curves.time is None else "",
    }
    kind = f"{survey.instrument} light curves".strip() if curves.state is None else "states"
    columns = {role: table.headers[at] for role, at in taken.items() if role not in DESCRIPTIONS}
    # Our own tables need no notice: of states, or bundled with the name of their instrument.
    is_plain = all(role == header for role, header in columns.items())
    is_bundled = not table.from_file and (is_plain or "instrument" in roles)
    is_ours = is_bundled or (is_plain and curves.flux is None)
    notice = ""
    if is_guess:
        places = (f"{role} from column {taken[role] + 1}" for role in columns)
        notice = f"{survey.name}, with {', '.join(places)}"
    elif not survey.instrument and not is_ours:
        names = (role + f" from '{name}'" * (name != role) for role, name in columns.items())
        notice = f"{kind}, with {', '.join(names)}"
    carried = [header for header in table.headers if header in curves.sources]
    explain_table(table, kind, taken, facts, carried, layout.also_read, notice, curves.time)
