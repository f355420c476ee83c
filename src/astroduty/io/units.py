"""Putting light curves in the unit of a threshold, such as mCrab, mJy or magnitudes."""

import re
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from astroduty.common.errors import InputError
from astroduty.common.findings import Finding, report
from astroduty.io.raw_table import squeeze
from astroduty.io.tables.fluxes import parsed_unit
from astroduty.io.tables.surveys import surveys
from astroduty.io.tables.zero_points import FLUXES, MICROJANSKY, VEGA, ab_zero_point
from astroduty.observations.curves import MAG, ZERO_POINT, LightCurves, flux_of
from astroduty.observations.rules import CRABS, unit_spelling


def in_unit(curves: LightCurves, unit: str) -> LightCurves:
    """Rescale the fluxes, errors and limits, so that all that follows is in `unit`.

    For magnitudes that means the flux whose zero point is 23.9, which on the AB scale is in uJy.
    """
    if curves.flux is None or (curves.magnitudes if unit == MAG else curves.flux_unit == unit):
        return curves
    own = unit_spelling(curves.flux_unit)
    if unit == MAG:
        factor: Any = flux_of(_zero_point(curves))
    elif unit in CRABS and own in CRABS:
        factor = CRABS[own] / CRABS[unit]
    elif unit in CRABS:
        labels = curves.sources.get("instrument", pd.Series("", curves.sources.index))
        codes, instruments = pd.factorize(labels.fillna("").astype(str))
        rates = np.array([_crab_rate(curves, instrument) for instrument in instruments])
        factor = 1 / (CRABS[unit] * rates[codes][curves.owner])
    else:
        factor = _factor(curves, unit)
        if curves.magnitudes and own == MICROJANSKY:
            report(Finding("magnitudes-taken-as-ab", unit=unit))
        elif factor != 1:
            report(Finding("fluxes-converted", unit=unit, factor=1 / factor, own=own))
    held = {name: getattr(curves, name) for name in FLUXES}
    scaled: dict[str, Any] = {name: v * factor for name, v in held.items() if v is not None}
    if np.any(factor != 1):  # Counts would no longer give the flux.
        scaled |= {"counts": None, "background": None}
    scaled |= {"magnitudes": unit == MAG, "zero_point": ZERO_POINT if unit == MAG else np.nan}
    return replace(curves, flux_unit=MICROJANSKY if unit == MAG else unit, **scaled)


def _zero_point(curves: LightCurves) -> float:
    is_stated = np.isfinite(curves.zero_point)
    if np.isnan(zero_point := curves.zero_point if is_stated else ab_zero_point(curves.flux_unit)):
        raise InputError(
            f"{curves.origin}: a threshold in magnitudes needs a zero point, and the fluxes"
            f"{_bracketed(curves.flux_unit)} have none. Name a column of magnitudes or of zero "
            "points, with --column flux=NAME or zero_point=NAME, or give a plain flux."
        )
    report(Finding("fluxes-as-magnitudes", zero_point=zero_point, unit=curves.flux_unit))
    return zero_point


def _crab_rate(curves: LightCurves, instrument: str) -> float:
    """1 Crab in the curves' own unit. The instrument is as a user may spell it."""
    known = [survey for survey in surveys() if survey.crab]
    spellings = {squeeze(name): each for each in known for name in (each.instrument, *each.aliases)}
    remedy = f"Give the threshold in the file's own unit{_bracketed(curves.flux_unit)}"
    if (survey := spellings.get(squeeze(instrument))) is None:
        raise InputError(
            f"{curves.origin}: the Crab's flux is known for "
            f"{' and '.join(each.instrument for each in known)} only, and the instrument is "
            f"{instrument or 'not stated'}. {remedy}, or add (or --join) a column 'instrument'."
        )
    numbers = re.compile(r"\d+(?:\.\d+)?")
    edges = {band: [*map(float, numbers.findall(band))] for band in (*survey.crab, curves.band)}
    stated = [band for band in survey.crab if edges[band] == edges[curves.band]]
    # A user who only names the instrument means its usual band; a mission's file may not.
    if not stated and (curves.band or curves.telescope or len(survey.crab) > 1):
        raise InputError(
            f"{curves.origin}: the Crab's flux is known for {survey.instrument} in "
            f"{', '.join(survey.crab)}, but the band is {curves.band or 'not stated'}. {remedy}."
        )
    band, unit = (stated or list(survey.crab))[0], survey.flux_unit
    of = f"{survey.instrument} at {band} ({survey.crab_source})"
    report(Finding("crab-rate", rate=survey.crab[band], unit=unit, instrument=of))
    return survey.crab[band] / (_factor(curves, unit) if curves.flux_unit else 1)


def _bracketed(unit: str) -> str:
    return f" ({unit})" if unit else ""


def _factor(curves: LightCurves, unit: str) -> float:
    """What turns the curves' values into `unit`."""
    from astropy import units

    own, wanted = parsed_unit(curves.flux_unit), parsed_unit(unit)
    if wanted is None:
        raise InputError(
            f"The threshold's unit '{unit}' is unknown. Use mCrab, or one of astropy's, such as "
            "mJy or erg/cm2/s; letter case matters."
        )
    # Many files leave out the ph or ct of a flux, but counts are not photons.
    for extra in (1, units.ph, units.ct, units.ph**-1, units.ct**-1):
        if own is not None and own.is_equivalent(units.Unit(wanted * extra)):
            return float(own.to(units.Unit(wanted * extra)))
    stated = f"are in {curves.flux_unit}" if curves.flux_unit else "have no stated unit"
    remedy = "as a plain number, in the file's own unit"
    if curves.flux_unit == VEGA:
        remedy = "in mag; or, if they are AB magnitudes, write (AB) in the header"
    raise InputError(
        f"{curves.origin}: the fluxes {stated}, and cannot be converted to {unit}. "
        f"Give the threshold {remedy}."
    )
