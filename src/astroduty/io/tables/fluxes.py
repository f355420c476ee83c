"""A table's best fits, errors and limits as fluxes: from fluxes, magnitudes or counts."""

import re
from collections.abc import Callable
from dataclasses import replace
from functools import cache
from typing import Any

import numpy as np

from astroduty.common.arguments import Array
from astroduty.common.errors import InputError
from astroduty.common.findings import Finding, report
from astroduty.common.libraries import silenced
from astroduty.io.options import DAY
from astroduty.io.raw_table import Numbers, RawTable
from astroduty.io.tables import placeholders
from astroduty.io.tables.columns import find_column, in_magnitudes
from astroduty.io.tables.layout import Layout
from astroduty.io.tables.limits import Limits, holds_flags, mark_of
from astroduty.observations.curves import LightCurves, flux_of
from astroduty.observations.rules import CRABS, unit_spelling

_SPELLINGS = {
    r"\b(counts|cts|cnts?)\b|^c(?=/s)": "ct",
    r"\b(photons|phot)\b": "ph",
    r"\bergs\b": "erg",
    r"\bsec\b": "s",
    r"(?<![A-Za-z])([mnuμ]?)jy\b": r"\1Jy",
    "−": "-",
}
_NEGATIVE = ("f", "false", "0", "0.0", "-1", "-1.0", "negative")
_LOGARITHM = re.compile(r"\[(.*)\]|dex(?:\((.*)\))?|log(?:10)?(?:\((.*)\)| (.*))?")
_NO_ERROR = 9  # Magnitudes. Pipelines write 9.99 or 99 where they have none.


def read_fluxes(layout: Layout, exposure: Array | None, duration: Array | None) -> dict[str, Any]:
    """The fields of `LightCurves` that hold what was measured."""
    table, roles = layout.table, layout.roles
    if "is_limit" in roles and not holds_flags(table, roles["is_limit"]):
        cells = table.numbers_if_any(roles["is_limit"])
        if cells and np.isnan(cells.values).any() and not np.any(cells.values == 0):
            roles.setdefault("limit", roles["is_limit"])  # It marks the limits by their values.
    if in_magnitudes(roles):
        points = _from_magnitudes(layout)
    elif "counts" in roles and "flux" not in roles:
        points = _from_counts(layout, exposure, duration)
    else:
        points = _from_fluxes(layout, exposure)
    if "positive" in roles and "flux" in points:  # A difference image's magnitude has no sign.
        codes, texts = table.distinct(roles["positive"])
        is_negative = np.array([text.casefold() in _NEGATIVE for text in texts])[codes]
        points["flux"][is_negative] = -np.abs(points["flux"][is_negative])
    return points


def _from_fluxes(layout: Layout, exposure: Array | None) -> dict[str, Any]:
    table, roles = layout.table, layout.roles
    cells = table.marked_numbers(roles["flux"]) if "flux" in roles else None
    flux = cells.values if cells else np.full(len(table), np.nan)
    limits = Limits(layout, flux, _read_errors(layout, flux) if cells else [])
    limits.by_flags(cells)
    is_filler = placeholders.among_fluxes(layout, flux, limits.error)
    is_weak, flux[is_filler] = is_filler & (limits.error > 0), np.nan
    limits.mark_upper(is_weak, "a placeholder such as 99 beside a valid error")
    has_values = "limit" in roles and not holds_flags(table, roles["limit"])
    if has_values:
        limits.value = layout.numbers("limit")
    unit = _to_linear(layout, limits) if cells else ""
    if has_values:
        unset = placeholders.among_limits(limits.value, flux, layout.owner)
        limits.by_values(np.where(unset, np.nan, limits.value * to_flux_unit(layout, "limit")))
    if cells and "magnitude" in roles:
        limits.by_magnitudes(roles["magnitude"])
    # A placeholder with a known error is below the noise, so it leaves few thresholds in doubt.
    limits.fill(is_weak, 3 * limits.error)
    is_empty = _have_no_counts(layout, limits, exposure)
    limits.by_zero_errors()
    if cells:
        _mark_blanks(layout, limits, np.isnan(flux))
    points = limits.points() | {"flux_unit": layout.survey.flux_unit or unit}
    if (is_empty := is_empty & ~limits.upper).any():
        points["is_empty"] = is_empty
    return points


def _have_no_counts(layout: Layout, limits: Limits, exposure: Array | None) -> Array:
    """Mark the bins that were observed, and hold nothing. A column of counts fills their blanks."""
    flux, error, table = limits.flux, limits.error, layout.table
    if not limits.errors or layout.survey.zero_error == "failure":
        return np.zeros(len(flux), dtype=bool)
    column = find_column(table.headers, "counts")
    if exposure is not None and column is not None and (cells := table.numbers_if_any(column)):
        counts = np.where(exposure > 0, cells.values, np.nan)
        if layout.survey.errors_from_counts:
            lacking = np.isfinite(flux + counts) & np.isnan(error)
            error[lacking] = np.sqrt(counts[lacking]) / exposure[lacking]
        flux[np.isnan(flux) & ~limits.upper & (counts == 0)] = 0
    # Less its background, a bin with no counts has a rate below 0.
    return ((flux == 0) & ~(error > 0)) | ((flux < 0) & (error == 0))


def _mark_blanks(layout: Layout, limits: Limits, is_blank: Array) -> None:
    if layout.options.blanks_as_limits or layout.survey.blank == "limit":
        limits.mark_upper(is_blank & ~limits.upper & ~limits.lower, "an empty value")


def _from_magnitudes(layout: Layout) -> dict[str, Any]:
    """Fluxes f = 10^(-0.4 (m - 23.9)), with errors 0.4 ln(10) f dm.

    That error inverts the way that pipelines compute dm, so f over it is their signal-to-noise.
    """
    table, roles, void = layout.table, layout.roles, layout.survey.no_value
    # Observers write a colon after an uncertain estimate.
    cells = _numbers(table, roles["flux"], lambda text: text.rstrip(":") * (text != void))
    flux = flux_of(placeholders.real_magnitudes(cells.values))
    # The error towards larger magnitudes is the flux's lower one.
    spreads = [_errors_in(table, roles[role]) for role in ("error_high", "error") if role in roles]
    valid = [np.where((np.abs(dm) < _NO_ERROR) & (dm != -1), np.abs(dm), np.nan) for dm in spreads]
    limits = Limits(layout, flux, [0.4 * np.log(10) * flux * dm for dm in valid])
    limits.by_flags(cells)
    limits.upper |= limits.lower  # Either sign means "fainter than".
    limits.lower[:] = False
    if cells.is_limit.any() and cells.is_lower.any():
        cause = "< is read as 'fainter than', as > is in other rows"
        remedy = "If it means 'brighter than', remove that sign."
        layout.doubt_rows(cells.is_limit, cause, remedy, _as_lower_limits)
    if spreads:
        is_blank = layout.survey.zero_error == "blank"
        is_unmeasured = np.isnan(limits.error) if is_blank else spreads[0] >= _NO_ERROR
        limits.mark_upper(is_unmeasured & (flux > 0), "a magnitude with no valid error")
    depth = "limiting_magnitude" if "limiting_magnitude" in roles else "limit"
    if depth in roles and not holds_flags(table, roles[depth]):
        faintest = flux_of(placeholders.real_magnitudes(layout.numbers(depth)))
        is_unseen = (faintest > 0) & (np.isnan(flux) | ((flux == faintest) & ~(limits.error > 0)))
        flux[is_unseen] = faintest[is_unseen]
        limits.mark_upper(is_unseen, f"a value in '{layout.header(depth)}' with no magnitude")
    limits.by_zero_errors()
    is_void = table.texts(roles["flux"]) == void if void else np.False_
    _mark_blanks(layout, limits, np.isnan(flux) & ~is_void)
    return limits.points() | {"magnitudes": True}


def _as_lower_limits(curves: LightCurves, rows: Array) -> LightCurves:
    flux = np.where(rows, curves.column("limit"), curves.column("flux"))
    return replace(curves, flux=flux, is_limit=curves.marks("is_limit") & ~rows, is_lower=rows)


def _from_counts(layout: Layout, exposure: Array | None, duration: Array | None) -> dict[str, Any]:
    """The net rate (counts - background) / exposure, with the error sqrt(counts) / exposure."""
    table, roles = layout.table, layout.roles
    counts = table.numbers(roles["counts"])
    if (is_odd := (counts < 0) | (counts % 1 > 0)).any():
        cause = "is no count of events. For net counts or a rate, use --column flux=NAME"
        raise table.cell_error(int(is_odd.argmax()), roles["counts"], cause)
    background = table.numbers(roles["background"]) if "background" in roles else 0 * counts
    if (is_odd := background < 0).any():
        raise table.cell_error(int(is_odd.argmax()), roles["background"], "is negative")
    if exposure is None:
        if duration is None:
            raise InputError(f"{table.origin}: counts need exposures. Add --column exposure=NAME.")
        exposure = duration * DAY
    seconds = np.where(exposure > 0, exposure, np.nan)
    points = {"counts": counts, "background": background, "exposure": exposure}
    points |= {"flux": (counts - background) / seconds, "error": np.sqrt(counts) / seconds}
    points["is_empty"] = (counts == 0) & (exposure > 0)
    limits = Limits(layout, points["flux"], [])
    limits.by_flags(None)
    points |= {"is_limit": limits.upper} if layout.limit_ways else {}
    return points | {"flux_unit": layout.survey.flux_unit or "ct/s"}


def _numbers(table: RawTable, column: int, clean: Callable[[str], str]) -> Numbers:
    """If the cells are no numbers as they stand, then once each is made `clean`."""
    if cells := table.numbers_if_any(column):
        return cells
    columns = list(table.columns)
    columns[column] = np.array([clean(text) for text in table.texts(column)], dtype=object)
    return replace(table, columns=columns).marked_numbers(column)


def _errors_in(table: RawTable, column: int) -> Array:
    """Errors may stand in brackets, or give way to a word such as UL."""

    def clean(text: str) -> str:
        return "" if abs(mark_of(text)) == 1 else re.sub(r"^[(±]\s*|\)$", "", text)

    return _numbers(table, column, clean).values


def _read_errors(layout: Layout, flux: Array) -> list[Array]:
    """The lower error, then the upper if there is one; positive, and NaN for a placeholder."""
    table, roles = layout.table, layout.roles
    sides = [role for role in ("error", "error_high") if role in roles and "error" in roles]
    found = {role: _errors_in(table, roles[role]) for role in sides}
    if len(found) == 2 and np.any(found["error_high"] < 0) and not np.any(found["error"] < 0):
        sides.reverse()  # The signs tell what the names did not.
    errors = []
    for role in sides:
        sizes, is_relative = np.abs(found[role]), table.unit(roles[role]) == "%"
        sizes *= np.abs(flux) / 100 if is_relative else to_flux_unit(layout, role)
        sizes[placeholders.among_errors(found[role], flux)] = np.nan
        errors.append(sizes)
    return errors


def _to_linear(layout: Layout, limits: Limits) -> str:
    """Undo, in place, a logarithm that the unit declares. Returns the unit of the fluxes."""
    table, flux, errors = layout.table, limits.flux, limits.errors
    unit = table.unit(layout.roles["flux"])
    if not (found := _LOGARITHM.fullmatch(unit)) or np.any(np.abs(flux) > 100):
        return unit
    unit = "".join(filter(None, found.groups())).strip("- ")
    header, said = layout.header("flux"), f" in {unit}" if unit else ""
    report(Finding("logarithm-undone", origin=table.origin, column=header, unit=said))
    flux[:], limits.value = 10**flux, 10**limits.value
    if errors:
        errors[1:] = [flux * (10 ** errors[-1] - 1)]
        errors[0][:] = flux * (1 - 10 ** -errors[0])
    return unit


def to_flux_unit(layout: Layout, role: str) -> float:
    """What turns the values of an error or a limit into the unit of the flux."""
    table, roles, header = layout.table, layout.roles, layout.header(role)
    own, wanted = table.unit(roles[role]), table.unit(roles.get("flux", roles[role]))
    if own == wanted or not own or not wanted or _LOGARITHM.fullmatch(own):
        return 1.0
    unit, target = parsed_unit(own), parsed_unit(wanted)
    if unit is not None and target is not None and unit.is_equivalent(target):
        return float(unit.to(target))
    if (unit is None or target is None) and not _LOGARITHM.fullmatch(wanted):
        origin = table.origin
        report(Finding("units-taken-as-same", origin=origin, column=header, own=own, wanted=wanted))
        return 1.0
    raise InputError(
        f"{table.origin}: '{header}' is in {own}, but the flux is in {wanted}. Name another "
        f"column with --column {role}=NAME, or do without one by --column {role}=none."
    )


@cache
def _crab() -> Any:
    from astropy import units

    return units.def_unit("Crab")


def parsed_unit(text: str) -> Any:
    """An astropy unit; None for no or unknown text, and for magnitudes: no factor converts them."""
    if not text:
        return None
    from astropy import units

    if (crab := unit_spelling(text)) in CRABS:
        return units.Unit(CRABS[crab] * _crab())
    for pattern, spelling in _SPELLINGS.items():
        text = re.sub(pattern, spelling, text)
    for dialect in ("generic", "cds", "ogip"):
        try:
            with silenced():
                unit = units.Unit("1" * text.startswith("/") + text, format=dialect)
        except (ValueError, TypeError):
            continue
        is_linear = isinstance(unit, units.UnitBase) and units.mag not in unit.decompose().bases
        return unit if is_linear else None
    return None
