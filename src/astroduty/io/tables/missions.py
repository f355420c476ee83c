"""Recognising a mission's table by its content, and applying what is known of it."""

import re
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np

from astroduty.common.errors import InputError
from astroduty.common.messages import notice, plural
from astroduty.io.raw_table import RawTable
from astroduty.io.tables import fermi
from astroduty.io.tables.columns import find_column, recognise
from astroduty.io.tables.times import DAY
from astroduty.observations.curves import LightCurves

_BAT_DAILY = (
    "TIME RATE ERROR YEAR DAY STAT_ERR SYS_ERR DATA_FLAG "
    "TIMEDEL_EXPO TIMEDEL_CODED TIMEDEL_DITHERED"
)
_BAT_ORBITS = "TIME RATE ERROR YEAR DAY MJD TIMEDEL STAT_ERR SYS_ERR PCODEFR DATA_FLAG DITHER_FLAG"
_MAXI = "MJD rate error rate_2_4 error_2_4 rate_4_10 error_4_10 rate_10_20 error_10_20"
# The unit and the band of a mission's fluxes.
_CONVENTIONS = {"Swift/BAT": ("ct / (cm2 s)", "15-50 keV"), "MAXI": ("ph / (cm2 s)", "2-20 keV")}


def identify(table: RawTable, user_named_flux: bool) -> str | None:
    """The instrument. A mission table with no header gets its column names here."""
    if len(table) and "flux" not in recognise(table.headers, {}):
        if (
            len(table.headers) == 11
            and _within(table, 0, 53000, 80000)
            and _within(table, 3, 2004, 2100)
        ):
            table.headers = _BAT_DAILY.split()
        elif (
            len(table.headers) == 12
            and _within(table, 0, 1e8, 2e9)
            and _within(table, 3, 2004, 2100)
        ):
            table.headers = _BAT_ORBITS.split()
        elif len(table.headers) == 9 and table.headers[0].casefold() in ("1", "mjd", "mjdcenter"):
            errors_positive = all(_within(table, column, 0, np.inf) for column in (2, 4, 6, 8))
            is_labelled = table.headers[0] == "1" or re.search("2.20", table.headers[1])
            if is_labelled and _within(table, 0, 55000, 80000) and errors_positive:
                table.headers = _MAXI.split()
                if not user_named_flux:
                    notice("Nine columns with no names are read as MAXI's, in the 2-20 keV band.")
                return "MAXI"

    def has(*names: str) -> bool:
        return all(find_column(table.headers, name) is not None for name in names)

    mission = f"{table.meta.get('TELESCOP', '')}/{table.meta.get('INSTRUME', '')}".upper()
    if has("DATA_FLAG", "STAT_ERR") or mission == "SWIFT/BAT":
        if has("TIME", "MJD"):  # Orbit by orbit: MJD is only the whole day.
            renamed = {"TIME": "MET", "MJD": "WHOLE_DAY"}
            table.headers = [renamed.get(header.upper(), header) for header in table.headers]
        return "Swift/BAT"
    if has("Ratepos", "Rateneg") or mission == "SWIFT/XRT":
        return "Swift/XRT"
    return fermi.INSTRUMENT if has("TS", "MET", "Julian Date") else None


def stated_name(table: RawTable) -> str:
    """The source's name, where the file's header gives it."""
    in_comment = re.search(r"light curve for (.+)", table.comments)
    stated = (table.meta.get(key) for key in ("OBJECT", "SRC_NAME", "SOURCE_NAME"))
    names = [in_comment[1] if in_comment else "", *stated]
    return next((name.strip() for name in names if isinstance(name, str) and name.strip()), "")


def complete(
    curves: LightCurves, table: RawTable, instrument: str | None, extra: Sequence[str]
) -> LightCurves:
    """Add what the mission's conventions imply."""
    if curves.exposure is None:
        curves = replace(curves, exposure=_binned_exposure(table, instrument))
    if instrument is None:
        return curves
    # Whatever else happens to be constant in a mission's file says nothing of the source.
    sources = curves.sources.filter(["source", "class", *extra]).assign(instrument=instrument)
    if instrument != "Swift/XRT":
        sources["bin_days"] = fermi.bin_length(curves.time)
    if instrument == fermi.INSTRUMENT and curves.is_limit is None:  # It has limits, but none here.
        curves = replace(curves, is_limit=np.zeros(len(table), dtype=bool))
    if instrument == "Swift/XRT" and curves.is_limit is None and curves.error is not None:
        is_limit = curves.error == 0
        flux = np.where(is_limit, np.nan, curves.flux) if curves.flux is not None else None
        curves = replace(curves, is_limit=is_limit, limit=curves.flux, flux=flux)
    if instrument == "Swift/XRT" and (bad := find_column(table.headers, "BAD")) is not None:
        n_bad = np.sum(table.truths(bad) == 1)
        if n_bad:
            notice(
                f"{table.origin}: kept {plural(n_bad, 'row')} marked BAD, as most upper limits are."
            )
    unit, band = _CONVENTIONS.get(instrument, (curves.flux_unit, ""))
    return replace(curves, sources=sources, flux_unit=unit, band=band)


def _binned_exposure(table: RawTable, instrument: str | None) -> np.ndarray | None:
    """The OGIP convention: the bin's length TIMEDEL, times the exposed fraction FRACEXP."""
    length, fraction = (find_column(table.headers, name) for name in ("TIMEDEL", "FRACEXP"))
    if length is not None and (fraction is not None or instrument == "Swift/BAT"):
        seconds = table.numbers(length) * (DAY if table.unit(length) == "d" else 1)
    elif fraction is not None and isinstance(table.meta.get("TIMEDEL"), int | float):
        seconds = table.meta["TIMEDEL"] * (DAY if table.meta.get("TIMEUNIT") == "d" else 1)
    else:
        return None
    return seconds * (1 if fraction is None else table.numbers(fraction))


def _within(table: RawTable, column: int, low: float, high: float) -> bool:
    """Whether most of the first values lie in the range."""
    hits = 0
    for row in range(n_rows := min(len(table), 20)):
        with suppress(InputError):  # A bad cell is reported later, when the column is read.
            cell = replace(table, columns=[cells[row : row + 1] for cells in table.columns])
            hits += low <= cell.numbers(column)[0] <= high
    return hits > 0.6 * n_rows
