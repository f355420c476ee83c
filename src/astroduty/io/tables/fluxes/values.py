"""A table's best fits, errors and limits, as numbers in the flux's unit."""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from astroduty.common.arguments import Array
from astroduty.common.errors import InputError
from astroduty.common.libraries import silenced
from astroduty.common.messages import plural, warn
from astroduty.io.headers import keys_of
from astroduty.io.raw_table import RawTable
from astroduty.io.tables.fluxes import limits as marking

_NINES = (
    99,
    99.9,
    99.99,
    99.999,
    99.9999,
    999,
    999.9,
    999.99,
    999.999,
    9999,
    9999.99,
    99999,
    999999,
)
_LOGARITHM = re.compile(r"\[(.*)\]|dex(?:\((.*)\))?|log(?:10)?\((.*)\)")


@dataclass(frozen=True)
class Fluxes:
    points: dict[str, Any]  # The fields of `LightCurves` that these columns give.
    limits: marking.Limits


def read_fluxes(table: RawTable, roles: Mapping[str, int], owner: Array, zero_error: str) -> Fluxes:
    cells = table.marked_numbers(roles["flux"]) if "flux" in roles else None
    limits = marking.flagged_limits(table, roles, cells)
    if not (cells or limits.ways or "limit" in roles):
        return Fluxes({}, limits)
    points: dict[str, Any] = {"remarks": {}}
    flux = np.full(len(table), np.nan) if cells is None else cells.values
    errors = _read_errors(table, roles, flux) if cells else []
    error = errors[0] if errors else np.broadcast_to(np.nan, len(table))

    is_filler = _find_placeholders(table, flux, error, owner)
    if np.any(is_filler & (error > 0)):
        marks = np.where(is_filler & (error > 0), marking.UPPER, np.nan)
        limits.add(marks, "a placeholder such as 99 beside a valid error")
    flux[is_filler] = np.nan
    has_values = "limit" in roles and not marking.holds_flags(table, roles["limit"])
    if has_values:
        limits.value = table.marked_numbers(roles["limit"]).values
    if cells:
        points["flux_unit"] = _to_linear(table, roles["flux"], flux, errors, limits)
        points["remarks"] |= _remarks_on_logarithms(table.headers[roles["flux"]], table.origin)
    if has_values:
        unset = ~(limits.value > 0) | _stands_out(limits.value, np.fmax(limits.value, flux), owner)
        limits.value = np.where(unset, np.nan, limits.value * _to_flux_unit(table, roles, "limit"))
        if caution := marking.add_valued_limits(limits, table, roles["limit"], flux, error):
            points["remarks"]["detected"] = caution
    if cells and "magnitude" in roles:
        marking.add_magnitude_limits(limits, table, roles["magnitude"], flux, error)
    is_zero_meant = bool(errors) and zero_error != "failure"
    if is_zero_meant:
        marking.add_zero_error_limits(limits, table, flux, errors, zero_error == "limit")
    marking.check_consistent(limits, table)

    if limits.ways:
        # With no value of its own, the limit stands in the flux column, in place of a best fit.
        in_flux_column = limits.upper & np.isnan(limits.value)
        points |= {"is_limit": limits.upper, "limit": np.where(in_flux_column, flux, limits.value)}
        flux[in_flux_column] = np.nan
        # A filler with a known error is below the noise, so it leaves few thresholds in doubt.
        points["limit"][is_filler & in_flux_column] = 3 * error[is_filler & in_flux_column]
    points |= dict(zip(("error", "error_high"), errors, strict=False))
    if cells:
        points["flux"] = flux
    if limits.ways and limits.upper.all():  # Then every rule has all that it needs.
        points = {"flux": flux, "error": np.array(error), "ts": np.zeros(len(table))} | points
    if limits.lower.any():
        points["is_lower"] = limits.lower
    if is_zero_meant and (is_empty := (flux == 0) & ~(error > 0) & ~limits.upper).any():
        points["is_empty"] = is_empty
    return Fluxes(points, limits)


def _read_errors(table: RawTable, roles: Mapping[str, int], flux: Array) -> list[Array]:
    """The lower error, then the upper if there is one; positive, and NaN for a placeholder."""
    found = {role: table.numbers(roles[role]) for role in ("error", "error_high") if role in roles}
    if "error" not in found:
        return []
    if len(found) == 2 and np.any(found["error_high"] < 0) and not np.any(found["error"] < 0):
        found = dict(reversed(found.items()))  # The signs tell what the names did not.
    errors = []
    for role, values in found.items():
        sizes = np.abs(values)
        is_nines = _are_nines(sizes)
        is_filler = np.isin(values, (-1, -9)) | (is_nines & (values < 0))
        is_filler &= not np.any((values < 0) & ~is_filler) and np.any(values > 0)
        if is_nines.any():
            largest = np.fmax.reduce(sizes[~is_nines], initial=0)
            is_filler |= is_nines & (
                ((sizes > 3 * largest) & (sizes > np.abs(flux)) & (largest > 0))
                | ((sizes == np.abs(flux)) | (values == flux))
            )
        is_relative = table.unit(roles[role]) == "%"
        sizes *= np.abs(flux) / 100 if is_relative else _to_flux_unit(table, roles, role)
        sizes[is_filler] = np.nan
        errors.append(sizes)
    return errors


def _are_nines(values: Array) -> Array:
    found = (values >= 99) | (values <= -99)
    found[found] = np.isin(np.abs(values[found]), _NINES)
    return found


def _stands_out(values: Array, peers: Array, owner: Array) -> Array:
    """Mark the nines that lie far beyond all of their source's other values."""
    is_nines = _are_nines(values)
    if not is_nines.any():
        return is_nines
    largest = np.zeros(owner.max() + 1)
    real = np.isfinite(peers) & ~_are_nines(peers)
    np.maximum.at(largest, owner[real], np.abs(peers[real]))
    has_peers = np.bincount(owner, real) > 0
    return is_nines & has_peers[owner] & (np.abs(values) > 3 * largest[owner])


def _find_placeholders(table: RawTable, flux: Array, error: Array, owner: Array) -> Array:
    """99, -999 and their like, where they cannot be measurements."""
    is_nines = _are_nines(flux)
    if not is_nines.any():
        return is_nines
    lacks_error = ~(error > 0) & ((flux < 0) | np.any(error > 0))
    is_absurd = (flux < -10 * error) | (_stands_out(flux, flux, owner) & ~(flux < 0))
    is_absurd |= (flux > 1000 * error) & (np.bincount(owner, ~is_nines) == 0)[owner]
    found = is_nines & (lacks_error | is_absurd)
    if found.any():
        row, weak = int(found.argmax()), np.sum(found & (error > 0))
        warn(
            f"{table.where(row)}: the flux {flux[row]:g} is taken for a placeholder, in "
            f"{plural(found.sum(), 'row')}: {weak:,} not detected (they have an error), "
            f"{found.sum() - weak:,} missing. If it is a real flux, change its last digit."
        )
    elif _most_repeats(flux[is_nines]) > _most_repeats(flux[~is_nines]):
        row = int(is_nines.argmax())
        warn(
            f"{table.where(row)}: the flux {flux[row]:g} recurs, and is counted as measured. "
            "If it is a placeholder, empty those cells or mark them as limits.",
            serious=True,
        )
    return found


def _most_repeats(values: Array) -> int:
    return int(np.unique(values, return_counts=True, equal_nan=False)[1].max(initial=1))


def _to_linear(
    table: RawTable, column: int, flux: Array, errors: list[Array], limits: marking.Limits
) -> str:
    """Undo, in place, a logarithm that the unit declares. Returns the unit of the fluxes."""
    unit, header = table.unit(column), table.headers[column]
    if unit.casefold().startswith(("mag", "abmag")) or keys_of(header)[1] in ("mag", "magnitude"):
        raise InputError(f"{table.origin}: '{header}' is in magnitudes. Convert it to a flux.")
    found = _LOGARITHM.fullmatch(unit)
    if not found or np.any(np.abs(flux) > 100):
        return unit
    linear = "".join(filter(None, found.groups())).strip("- ")
    warn(
        f"{table.origin}: by its unit, '{header}' is a logarithm. It is turned into a flux"
        f"{f' in {linear}' if linear else ''}, so give a threshold as 1e-11, not as -11."
    )
    with np.errstate(over="ignore"):
        flux[:], limits.value = 10**flux, 10**limits.value
        if errors:
            errors[1:] = [flux * (10 ** errors[-1] - 1)]
            errors[0][:] = flux * (1 - 10 ** -errors[0])
    return linear


def _remarks_on_logarithms(header: str, origin: str) -> dict[str, str]:
    if not re.match(r"(log|lg)(?![a-z]{5})|log(flux|rate|lum)", header, re.IGNORECASE):
        return {}
    text = f"{origin}: '{header}' seems to be a logarithm, for which only a flux: rule makes sense."
    return dict.fromkeys(("sigma", "mean"), text)


def _to_flux_unit(table: RawTable, roles: Mapping[str, int], role: str) -> float:
    if "flux" not in roles:
        return 1.0
    own, wanted = table.unit(roles[role]), table.unit(roles["flux"])
    if own == wanted or not own or not wanted or _LOGARITHM.fullmatch(own):
        return 1.0
    from astropy import units

    mismatch = (
        f"{table.origin}: '{table.headers[roles[role]]}' is in {own}, but the flux is in {wanted}."
    )
    with silenced():
        parsed = [units.Unit(text, parse_strict="silent") for text in (own, wanted)]
    if any(isinstance(unit, units.UnrecognizedUnit) for unit in parsed):
        warn(f"{mismatch} They are taken to be the same unit.")
        return 1.0
    if not parsed[0].is_equivalent(parsed[1]) or _LOGARITHM.fullmatch(wanted):
        raise InputError(mismatch)
    return float(parsed[0].to(parsed[1]))
