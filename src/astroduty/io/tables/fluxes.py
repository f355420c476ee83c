"""A table's best fits, errors and upper limits, whichever way the limits are marked."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from astroduty.common.arguments import Array
from astroduty.common.errors import InputError
from astroduty.common.messages import plural, warn
from astroduty.io.raw_table import RawTable
from astroduty.io.tables.columns import squeeze

_PLACEHOLDERS = (-99, -99.9, -99.99, -999, -999.9, -9999, -99999)
_REMARK_COLUMNS = ("flag", "flags", "note", "notes", "type")


def read_fluxes(table: RawTable, roles: Mapping[str, int]) -> dict[str, Any]:
    """The fields of `LightCurves` that these columns give."""
    points: dict[str, Any] = {}
    flux = error = limit = np.full(len(table), np.nan)
    has_limit_values = "limit" in roles and not _holds_flags(table, roles["limit"])
    marks = _flags(table, roles, ("is_limit",) if has_limit_values else ("is_limit", "limit"))
    if "flux" in roles:
        if table.unit(roles["flux"]).casefold().startswith("mag"):
            raise InputError(
                f"{table.origin}: '{table.headers[roles['flux']]}' is in magnitudes. "
                "Convert it to a flux."
            )
        cells = table.marked_numbers(roles["flux"])
        flux = cells.values
        marks += [cells.is_limit] if cells.is_limit.any() else []
        if "error" in roles:
            error = table.numbers(roles["error"])
            flux = np.where(np.isin(flux, _PLACEHOLDERS) & ~(error > 0), np.nan, flux)
            is_relative = table.unit(roles["error"]) == "%"
            scale = np.abs(flux) / 100 if is_relative else _to_flux_unit(table, roles, "error")
            points["error"] = np.abs(error) * scale
            if "error_high" in roles:
                points["error_high"] = np.abs(table.numbers(roles["error_high"])) * scale
        points["flux_unit"] = table.unit(roles["flux"])
    if has_limit_values:
        limit = table.marked_numbers(roles["limit"]).values * _to_flux_unit(table, roles, "limit")
        limit = np.where(limit > 0, limit, np.nan)
        is_unmeasured = np.isnan(flux) | (flux == limit) | ((flux == 0) & ~(np.abs(error) > 0))
        flux = np.where(np.isfinite(limit) & is_unmeasured, np.nan, flux)
        if not marks:
            _caution(table, np.isfinite(limit), np.isfinite(flux), points)
        marks.append(np.isfinite(limit) & is_unmeasured)
    if marks:
        is_limit = points["is_limit"] = np.any(marks, axis=0)
        # With no column for it, the limit stands in the flux column, in place of a best fit.
        in_flux_column = is_limit & np.isnan(limit)
        points["limit"] = np.where(in_flux_column, flux, limit)
        flux = np.where(in_flux_column, np.nan, flux)
    return points | ({"flux": flux} if "flux" in roles else {})


def _flags(table: RawTable, roles: Mapping[str, int], flag_roles: tuple[str, ...]) -> list[Array]:
    """Each column's marks of which rows are limits."""
    marks = []
    for role in flag_roles:
        if role in roles:
            marks.append(table.truths(roles[role], limit_marks=True) == 1)
    if "detected" in roles:
        detected = table.truths(roles["detected"])
        if np.isnan(detected).any():
            raise table.cell_error(int(np.isnan(detected).argmax()), roles["detected"], "is empty")
        marks.append(detected == 0)
    for column, header in enumerate(table.headers):
        if squeeze(header) in _REMARK_COLUMNS and column not in roles.values():
            said = np.array(
                [
                    text == "<" or squeeze(text) in ("ul", "upperlimit")
                    for text in table.texts(column)
                ]
            )
            marks += [said] if said.any() else []
    return marks


def _holds_flags(table: RawTable, column: int) -> bool:
    """A column called UL holds either flags or the limits themselves."""
    try:
        values = table.marked_numbers(column).values
    except InputError:
        return True
    return bool(np.all(np.isin(values, (-1, 0, 1)) | np.isnan(values)))


def _caution(table: RawTable, has_limit: Array, has_flux: Array, points: dict[str, Any]) -> None:
    both = has_limit & has_flux
    if both.any():
        text = (
            f"{table.where(int(both.argmax()))}: {plural(both.sum(), 'row')} with both a flux and "
            "a limit, counted as measured. To mark a limit, leave its flux empty or add "
            "an is_ul column."
        )
        if both.sum() < has_flux.sum():
            warn(text)
        elif has_flux.all():  # Some tables give a limit on every row, as a matter of course.
            points["remarks"] = {"detected": text}


def _to_flux_unit(table: RawTable, roles: Mapping[str, int], role: str) -> float:
    if "flux" not in roles:
        return 1.0
    own, wanted = table.unit(roles[role]), table.unit(roles["flux"])
    if own == wanted or not own or not wanted:
        return 1.0
    from astropy import units

    mismatch = (
        f"{table.origin}: '{table.headers[roles[role]]}' is in {own}, but the flux is in {wanted}."
    )
    parsed = [units.Unit(text, parse_strict="silent") for text in (own, wanted)]
    if any(isinstance(unit, units.UnrecognizedUnit) for unit in parsed):
        warn(f"{mismatch} They are taken to be the same unit.")
        return 1.0
    if not parsed[0].is_equivalent(parsed[1]):
        raise InputError(mismatch)
    return float(parsed[0].to(parsed[1]))
