"""Each source's threshold in flux, from a column of them, or from its distance or redshift."""

import re
from dataclasses import replace

import numpy as np
import pandas as pd

from astroduty.common.arguments import Array
from astroduty.common.errors import InputError
from astroduty.common.findings import Finding, report
from astroduty.common.text import some
from astroduty.io.raw_table import squeeze, unit_of, without_brackets
from astroduty.io.tables.columns import find_column, is_redshift
from astroduty.io.tables.fluxes import parsed_unit
from astroduty.io.units import in_unit
from astroduty.observations.counting import Counting
from astroduty.observations.curves import MAG, LightCurves, flux_of
from astroduty.observations.given_rules import DISTANCES, REDSHIFTS, FluxInColumn, Luminosity
from astroduty.observations.rules import CRABS, unit_spelling

_COSMOLOGY = "Planck18"
_ENERGY_FLUX = "erg / (cm2 s)"
_CM_IN = {"pc": 3.0856775814913673e18, "kpc": 3.0856775814913673e21, "mpc": 3.0856775814913673e24}
_CM_IN |= {"gpc": 1e3 * _CM_IN["mpc"], "cm": 1.0}
_DISTANCE = re.compile(f"({'|'.join(map(squeeze, DISTANCES))})({'|'.join(_CM_IN)}|)")
# Below this, a galaxy's own motion of some 300 km/s changes its luminosity by a factor of 2.
_LEAST_REDSHIFT = 0.003
_MOST_REDSHIFT = 12  # More is a magnitude, or a velocity.
_DROP = "or leave those sources out with --drop-unknown (drop_unknown=True)"


def with_thresholds(files: list[LightCurves], counting: Counting) -> list[LightCurves]:
    """Give the sources a column ``threshold``, in the unit of their fluxes."""
    rule = counting.rule
    if isinstance(rule, FluxInColumn):
        files = [_from_column(curves, rule.column) for curves in files]
        lacked, remedy = f"number above 0 in '{rule.column}'", "Fill it in"
    else:
        assert isinstance(rule, Luminosity)
        files = [_from_distance(curves, rule.value, counting.flux_factor) for curves in files]
        lacked = "distance or redshift"
        remedy = (
            "Add a column distance_pc, distance_kpc or distance_Mpc, or a redshift from "
            f"{_LEAST_REDSHIFT}, as with --join"
        )
        scales = {(c.flux_unit, *set(c.sources.get("instrument", ()))) for c in files}
        if counting.flux_factor and len(scales) > 1:
            raise InputError(
                "One --flux-factor cannot suit different instruments or units. Count each in its "
                "own run, and give the tables of counts together."
            )
    known = [np.isfinite(curves.sources["threshold"].to_numpy(float)) for curves in files]
    names = np.concatenate([curves.sources["source"] for curves in files])
    unknown = names[~np.concatenate(known)]
    if len(unknown) == len(names) or (len(unknown) and not counting.drop_unknown):
        other = f", {_DROP}" * (len(unknown) < len(names))
        raise InputError(f"There is no {lacked} for {some(unknown)}. {remedy}{other}.")
    if len(unknown):
        report(Finding("thresholds-unknown", unknown, n_all=len(names), lacked=lacked))
    files = [c.select(mask) for c, mask in zip(files, known, strict=True) if mask.any()]
    if any(_COSMOLOGY in text for c in files for text in set(c.sources.get("distances", ()))):
        report(Finding("cosmology", name=_COSMOLOGY))
    return files


def _from_column(curves: LightCurves, name: str) -> LightCurves:
    """A value is in the unit that its header gives, or else in that of the file."""
    sources = curves.sources
    # A column that has the name of one of ours was renamed on reading.
    forms = (f"joined_{name}", f"input_{name}", name)
    header = next(filter(None, (_header(sources, form) for form in forms)), None)
    if header is None:
        raise InputError(
            f"{curves.origin}: flux:@{name} needs a column '{name}' with one value for each "
            f"source, which --join may bring. The columns are: {some(sources.columns, 20)}."
        )
    suffix = unit_spelling(header.rpartition("_")[2])
    unit = _stated_unit(sources, header) or suffix * (suffix in (*CRABS, MAG))
    if unit:
        curves = in_unit(curves, unit_spelling(unit))
    values = _numbers(sources, header)
    values = flux_of(values) if curves.magnitudes else values
    return replace(curves, sources=sources.assign(threshold=np.where(values > 0, values, np.nan)))


def _from_distance(curves: LightCurves, luminosity: float, factor: float | None) -> LightCurves:
    sources = curves.sources
    curves.require("flux", "a luminosity", "flux or rate")
    own = parsed_unit(curves.flux_unit)
    if own is not None and own.is_equivalent("erg/s") and not factor:
        return replace(curves, sources=sources.assign(threshold=luminosity / own.to("erg/s")))
    if factor:
        sources = sources.assign(flux_factor=factor)
    elif own is not None and own.is_equivalent(_ENERGY_FLUX):
        factor = own.to(_ENERGY_FLUX)
    else:
        stated = f"are in {curves.flux_unit}" if curves.flux_unit else "have no stated unit"
        raise InputError(
            f"{curves.origin}: a luminosity needs an energy flux, and the fluxes {stated}. Give "
            "the erg/cm2/s of one unit of them with --flux-factor X (flux_factor=X); it is 1 if "
            "they are in erg/cm2/s."
        )
    distance = _distances(curves)
    is_given = np.isfinite(distance)
    redshift = _redshifts(sources)
    if (is_far := ~is_given & (redshift >= _LEAST_REDSHIFT)).any():
        from astropy import cosmology

        model = getattr(cosmology, _COSMOLOGY)
        distance[is_far] = model.luminosity_distance(redshift[is_far]).to_value("cm")
    origin = np.where(is_given, "given", f"from the redshift, in the {_COSMOLOGY} cosmology")
    threshold = luminosity / (4 * np.pi * distance**2 * factor)
    return replace(curves, sources=sources.assign(threshold=threshold, distances=origin))


def _distances(curves: LightCurves) -> Array:
    """In cm, from the first column that has one for the source."""
    sources, distance = curves.sources, np.full(len(curves.sources), np.nan)
    for header in map(str, sources.columns):
        if found := _DISTANCE.fullmatch(squeeze(without_brackets(header))):
            unit = (_stated_unit(sources, header) or found[2]).casefold()
            if unit in _CM_IN:
                own = _numbers(sources, header) * _CM_IN[unit]
                distance = np.where(np.isnan(distance) & (own > 0), own, distance)
            elif found[1] != "d" or (header == "D" and not unit):  # A d may be anything.
                raise InputError(
                    f"{curves.origin}: the column '{header}' needs its unit in its name: call it "
                    "distance_pc, distance_kpc or distance_Mpc."
                )
    return distance


def _redshifts(sources: pd.DataFrame) -> Array:
    """From the best column that has one for the source."""
    redshift = np.full(len(sources), np.nan)
    for header in filter(None, (_header(sources, name) for name in REDSHIFTS)):
        if is_redshift(header, _stated_unit(sources, header), list(map(str, sources.columns))):
            own = _numbers(sources, header)
            redshift = np.where((redshift > 0) | (own > _MOST_REDSHIFT), redshift, own)
    return redshift


def _header(sources: pd.DataFrame, name: str) -> str | None:
    headers = list(map(str, sources.columns))
    at = None if name.isdecimal() else find_column(headers, name)
    return None if at is None else headers[at]


def _stated_unit(sources: pd.DataFrame, header: str) -> str:
    """In the header, or in a column beside it, which is how a file's own units are carried."""
    column = _header(sources, re.sub("^(joined|input)_", "", header) + "_unit")
    beside = set(sources[column].dropna()) - {""} if column else set()
    if len(beside) > 1:
        raise InputError(f"The column '{header}' has several units ({some(sorted(beside))}).")
    return unit_of(header) or str(next(iter(beside), ""))


def _numbers(sources: pd.DataFrame, header: str) -> Array:
    values = pd.to_numeric(sources[header], errors="coerce").to_numpy(float)
    return np.where(np.isfinite(values), values, np.nan)
