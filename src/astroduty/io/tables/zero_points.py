"""The scale of a table's fluxes in magnitudes, and the depths that go by it."""

import re
from typing import Any

import numpy as np
import pandas as pd

from astroduty.common.arguments import Array
from astroduty.common.findings import Finding, report
from astroduty.io.raw_table import keys_of, squeeze
from astroduty.io.tables.columns import in_magnitudes, qualifier
from astroduty.io.tables.fluxes import parsed_unit, to_flux_unit
from astroduty.io.tables.layout import Layout
from astroduty.io.tables.placeholders import real_magnitudes
from astroduty.io.tables.surveys import columns_named
from astroduty.observations.curves import ZERO_POINT, flux_of, magnitude_of
from astroduty.observations.rules import Detected

MICROJANSKY, VEGA = "uJy", "Vega magnitudes"
FLUXES = ("flux", "error", "error_high", "limit", "depth_error")  # The fields in the flux's unit.
_VEGA_BANDS = re.compile(r"[UBRIJHK]|[RI]c|Ks|[Ww][1-4]")  # By custom. In V the scales agree.
_NAME = re.compile(r"(?!.*(err|unc|rms|sig|sys|ref)).*(zp|zerop)")
_SAME = 0.1  # Magnitudes. Rounding to one decimal can part two zero points by this much.


def calibrate(layout: Layout, points: dict[str, Any], band: str) -> None:
    """Add the magnitude of a flux of 1, and the depths. Fluxes are brought to one zero point."""
    table, roles = layout.table, layout.roles
    if in_magnitudes(roles):
        points |= {"zero_point": ZERO_POINT, "flux_unit": _unit_of_magnitudes(layout, band)}
    elif "zero_point" not in roles:
        shown = _shown_zero_point(layout, points)  # This may find the column.
        known = (shown, table.keyword("ZP_FLUXCAL"), table.keyword("ZP"), layout.survey.zero_point)
        points["zero_point"] = next(filter(np.isfinite, known), np.nan)
    if "zero_point" in roles and not in_magnitudes(roles):
        each = real_magnitudes(layout.numbers("zero_point"))
        points["zero_point"] = np.fmin.reduce(each)
        if points["zero_point"] < np.fmax.reduce(each):
            report(Finding("zero-points-applied", column=layout.header("zero_point")))
            points |= {name: points[name] * flux_of(each) for name in FLUXES if name in points}
            points |= {"zero_point": ZERO_POINT, "flux_unit": MICROJANSKY}
    _add_depths(layout, points)


def ab_zero_point(unit: str) -> float:
    """The AB magnitude of a flux of 1 in this unit; NaN unless it is a flux density."""
    own = parsed_unit(unit)
    is_density = own is not None and own.is_equivalent(MICROJANSKY)
    return float(magnitude_of(own.to(MICROJANSKY))) if is_density else np.nan


def _unit_of_magnitudes(layout: Layout, band: str) -> str:
    """What a flux of 1 is, at the magnitude 23.9. Only on the AB scale is it a microjansky."""
    header, vega = layout.header("flux"), layout.survey.vega
    said = f"{header} {layout.table.unit(layout.roles['flux'])}".casefold()
    if re.search(r"(?<![a-z])ab", said):
        return MICROJANSKY
    if vega and band in vega:
        return f"{vega[band] * 1e6 * 10 ** (-0.4 * ZERO_POINT):.6g} {MICROJANSKY}"
    is_vega = vega is not None or "vega" in said or _VEGA_BANDS.fullmatch(band or qualifier(header))
    return VEGA if is_vega else MICROJANSKY


def _shown_zero_point(layout: Layout, points: dict[str, Any]) -> float:
    """The one zero point that the magnitudes show, m + 2.5 log10(flux); or else NaN.

    If that differs from row to row as some column does, the column gets the role.
    """
    table, roles, shown = layout.table, layout.roles, np.zeros(0)
    if "magnitude" in roles and (cells := table.numbers_if_any(roles["magnitude"])):
        shown = real_magnitudes(cells.values) - magnitude_of(points["flux"]) + ZERO_POINT
        shown[cells.is_lower | cells.is_limit] = np.nan
        if _spread(shown) < _SAME:
            return float(np.nanmedian(shown))
        # Noise and floors on the magnitudes of weak points must not pass for a change of scale.
        shown[points["flux"] < 5 * points.get("error", 0)] = np.nan
    if layout.is_barred("zero_point") or "flux" not in roles:
        return np.nan
    if (is_shown := np.isfinite(shown)).sum() < 3:  # Then they may have been applied, or not.
        for at in [at for at in layout.unused if _NAME.match(keys_of(table.headers[at])[1])]:
            cells = None if points["flux_unit"] else table.numbers_if_any(at)
            if cells and (size := _spread_in_bands(layout, real_magnitudes(cells.values))) > _SAME:
                cause = f"the fluxes are not scaled by zero points that differ by {size:.2f} mag"
                layout.doubt_column(cause, at, "zero_point")
    elif (size := _spread_in_bands(layout, shown)) > 2 * _SAME:
        for at in layout.unused:
            cells = table.numbers_if_any(at)
            if cells and np.mean(np.abs(cells.values - shown)[is_shown] < _SAME) > 0.9:
                roles["zero_point"] = at
                return np.nan
        if not layout.survey.instrument:
            cause = f"the fluxes and the magnitudes disagree by {size:.2f} mag"
            layout.doubt_column(cause, roles["magnitude"], "flux")
    return np.nan


def _spread(values: Array) -> float:
    known = values[np.isfinite(values)]
    return float(np.ptp(np.quantile(known, [0.05, 0.95]))) if len(known) else np.nan


def _spread_in_bands(layout: Layout, values: Array) -> float:
    """Each band may have a zero point of its own."""
    if "band" not in layout.roles:
        return _spread(values)
    bands = layout.table.distinct(layout.roles["band"])[0]
    return _spread(values - pd.Series(values).groupby(bands).transform("median").to_numpy())


def _add_depths(layout: Layout, points: dict[str, Any]) -> None:
    """The flux error of blank sky: the limiting flux, over the sigmas at which it is quoted."""
    table, survey, zero_point = layout.table, layout.survey, points["zero_point"]
    sigma: Any = survey.depth_sigma
    if "limiting_flux" in layout.roles:
        faintest = layout.numbers("limiting_flux") * to_flux_unit(layout, "limiting_flux")
    elif "limiting_magnitude" in layout.roles:
        zero_point = zero_point if np.isfinite(zero_point) else ab_zero_point(points["flux_unit"])
        if np.isnan(zero_point):
            return
        magnitudes = real_magnitudes(layout.numbers("limiting_magnitude"))
        faintest = flux_of(magnitudes - zero_point + ZERO_POINT)
        key = squeeze(layout.header("limiting_magnitude"))
        if "mag" in key and (in_name := re.search(r"([1-9])(?:sig|$)", key)):
            sigma = float(in_name[1])
    else:
        return
    for stated in map(table.numbers, columns_named(table, survey.depth_sigma_column)):
        sigma = np.where(stated > 0, stated, sigma)
    points["depth_error"] = np.where(faintest > 0, faintest / sigma, np.nan)
    if survey.is_forced and isinstance(layout.options.for_rule, Detected):
        layout.limit_ways.append("a flux below the image's limit")
        points["is_limit"] = points.get("is_limit", False) | (points["flux"] < faintest)
