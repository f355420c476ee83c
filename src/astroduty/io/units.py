"""Putting light curves in the unit of a threshold, such as mCrab or mJy."""

import re
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from astroduty.common.errors import InputError
from astroduty.common.libraries import silenced
from astroduty.common.messages import notice, some
from astroduty.observations.curves import LightCurves
from astroduty.observations.rules import CRABS, crab_spelling

# Per instrument: the unit, who gives the conversion, and 1 Crab in each band.
_CRAB_RATES = {
    "Swift/BAT": ("ct/cm2/s", "Krimm et al. 2013", {"15-50 keV": 0.22}),
    "MAXI": (
        "ph/cm2/s",
        "the MAXI team's readme",
        {"2-20 keV": 3.8, "2-4 keV": 2.2, "4-10 keV": 1.25, "10-20 keV": 0.40},
    ),
}
_INSTRUMENTS = {"swiftbat": "Swift/BAT", "bat": "Swift/BAT", "maxi": "MAXI", "maxigsc": "MAXI"}
_SPELLINGS = {
    r"\b(counts|cts|cnts?)\b|^c(?=/s)": "ct",
    r"\b(photons|phot)\b": "ph",
    r"\bergs\b": "erg",
    r"\bsec\b": "s",
    "−": "-",
}
_FLUXES = ("flux", "error", "error_high", "limit")


def in_unit(curves: LightCurves, unit: str) -> LightCurves:
    """Rescale the fluxes, errors and limits, so that all that follows is in `unit`."""
    if curves.flux is None or curves.flux_unit == unit:
        return curves
    own = crab_spelling(curves.flux_unit)
    if unit in CRABS and own in CRABS:
        factor: Any = CRABS[own] / CRABS[unit]
    elif unit in CRABS:
        factor = (1 / (CRABS[unit] * _crab_rates(curves)))[curves.owner]
    else:
        factor = _factor(curves, unit)
        if factor != 1:
            notice(f"Fluxes are converted to {unit}: 1 {unit} is {1 / factor:.6g} {own}.")
    held = {name: getattr(curves, name) for name in _FLUXES}
    scaled = {name: values * factor for name, values in held.items() if values is not None}
    return replace(curves, flux_unit=unit, **scaled)


def _crab_rates(curves: LightCurves) -> np.ndarray:
    """1 Crab in the curves' own unit, for each source."""
    labels = curves.sources.get("instrument", pd.Series("", curves.sources.index))
    codes, instruments = pd.factorize(labels.fillna("").astype(str))
    rates = []
    for code, label in enumerate(instruments):
        instrument = _INSTRUMENTS.get(re.sub(r"\W", "", label).casefold())
        if instrument is None:
            raise InputError(
                f"{curves.origin}: the Crab's flux is known for Swift/BAT and MAXI only, and "
                f"the instrument of {some(curves.sources['source'][codes == code])} is "
                + f"{label or 'not stated'}."
                + f" Give the threshold in the file's own unit{_bracketed(curves.flux_unit)}"
                + ("." if label else ", or add (or --join) a column 'instrument'.")
            )
        unit, reference, bands = _CRAB_RATES[instrument]
        stated = [band for band in bands if _band_key(band) == _band_key(curves.band)]
        if not stated and (curves.band or len(bands) > 1):
            raise InputError(
                f"{curves.origin}: the Crab's flux is known for {instrument} in "
                f"{', '.join(bands)}, but the band here is {curves.band or 'not stated'}. "
                "Give the threshold in the file's own unit."
            )
        band = (stated or list(bands))[0]
        notice(f"1 Crab is {bands[band]:g} {unit} for {instrument} at {band} ({reference}).")
        rates.append(bands[band] / (_factor(curves, unit) if curves.flux_unit else 1))
    return np.array(rates)[codes]


def _band_key(band: str) -> list[float]:
    return [float(number) for number in re.findall(r"\d+(?:\.\d+)?", band)]


def _bracketed(unit: str) -> str:
    return f" ({unit})" if unit else ""


def _factor(curves: LightCurves, unit: str) -> float:
    """What turns the curves' values into `unit`."""
    from astropy import units

    wanted = _parsed(unit)
    if wanted is None:
        raise InputError(
            f"The threshold's unit '{unit}' is unknown. Use mCrab, or one of astropy's, such as "
            "mJy or erg/cm2/s; letter case matters."
        )
    remedy = "Give the threshold as a plain number, in the file's own unit."
    own = _parsed(curves.flux_unit) if curves.flux_unit else None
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


def _parsed(text: str) -> Any:
    """An astropy unit; None for unknown text, and for magnitudes, which no factor converts."""
    from astropy import units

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
