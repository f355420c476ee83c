"""Putting light curves in the unit of a threshold, such as mCrab, mJy or magnitudes."""

import re
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from astroduty.common.errors import InputError
from astroduty.common.findings import Finding, report
from astroduty.common.text import some
from astroduty.io.tables.fluxes import parsed_unit
from astroduty.io.tables.surveys import surveys, with_crab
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
        factor = (1 / (CRABS[unit] * _crab_rates(curves)))[curves.owner]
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
    if unit == MAG:
        return replace(
            curves, flux_unit=MICROJANSKY, magnitudes=True, zero_point=ZERO_POINT, **scaled
        )
    return replace(curves, flux_unit=unit, magnitudes=False, zero_point=np.nan, **scaled)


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


def _crab_rates(curves: LightCurves) -> np.ndarray:
    """1 Crab in the curves' own unit, for each source."""
    labels = curves.sources.get("instrument", pd.Series("", curves.sources.index))
    codes, instruments = pd.factorize(labels.fillna("").astype(str))
    rates = []
    for code, label in enumerate(instruments):
        if (survey := with_crab(label)) is None:
            known = " and ".join(each.instrument for each in surveys() if each.crab)
            raise InputError(
                f"{curves.origin}: the Crab's flux is known for {known} only, and "
                f"the instrument of {some(curves.sources['source'][codes == code])} is "
                + f"{label or 'not stated'}."
                + f" Give the threshold in the file's own unit{_bracketed(curves.flux_unit)}"
                + ("." if label else ", or add (or --join) a column 'instrument'.")
            )
        stated = [band for band in survey.crab if _band_key(band) == _band_key(curves.band)]
        # A user who only names the instrument means its usual band; a mission's file may not.
        if not stated and (curves.band or curves.telescope or len(survey.crab) > 1):
            raise InputError(
                f"{curves.origin}: the Crab's flux is known for {survey.instrument} in "
                f"{', '.join(survey.crab)}, but the band here is {curves.band or 'not stated'}. "
                "Give the threshold in the file's own unit."
            )
        band, unit = (stated or list(survey.crab))[0], survey.flux_unit
        facts: dict[str, Any] = {
            "instrument": survey.instrument,
            "band": band,
            "reference": survey.crab_source,
        }
        report(Finding("crab-rate", rate=survey.crab[band], unit=unit, **facts))
        rates.append(survey.crab[band] / (_factor(curves, unit) if curves.flux_unit else 1))
    return np.array(rates)[codes]


def _band_key(band: str) -> list[float]:
    return [float(number) for number in re.findall(r"\d+(?:\.\d+)?", band)]


def _bracketed(unit: str) -> str:
    return f" ({unit})" if unit else ""


def _factor(curves: LightCurves, unit: str) -> float:
    """What turns the curves' values into `unit`."""
    from astropy import units

    wanted = parsed_unit(unit)
    if wanted is None:
        raise InputError(
            f"The threshold's unit '{unit}' is unknown. Use mCrab, or one of astropy's, such as "
            "mJy or erg/cm2/s; letter case matters."
        )
    remedy = "Give the threshold as a plain number, in the file's own unit."
    if curves.flux_unit == VEGA:
        remedy = (
            "Give the threshold in mag; or, if they are AB magnitudes, write (AB) in the header."
        )
    own = parsed_unit(curves.flux_unit)
    if own is None:
        stated = f"are in '{curves.flux_unit}'" if curves.flux_unit else "have no stated unit"
        raise InputError(
            f"{curves.origin}: the fluxes {stated}, and cannot be converted to {unit}. {remedy}"
        )
    # Many files leave out the ph or ct of a flux, but counts are not photons.
    for extra in (1, units.ph, units.ct, units.ph**-1, units.ct**-1):
        if own.is_equivalent(units.Unit(wanted * extra)):
            return float(own.to(units.Unit(wanted * extra)))
    raise InputError(
        f"{curves.origin}: the fluxes are in {curves.flux_unit}, which cannot be converted to "
        f"{unit}. {remedy}"
    )
