"""Times as MJD, and exposures in seconds."""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np

from astroduty.common.arguments import Array
from astroduty.common.messages import notice, warn
from astroduty.io.headers import keys_of, words_of
from astroduty.io.raw_table import RawTable
from astroduty.io.tables.times.dates import UNIX_EPOCH, date_and_clock, read_dates

DAY = 86400.0
MISSION_EPOCH = 51910.00074287  # Of both Fermi and Swift.
_J2000 = 51544.5
_TRUNCATED_JD = 40000.0  # The MJD of its zero.

_REDUCED_JD = {"btjd": 2457000, "bkjd": 2454833, "rjd": 2400000}

# Per format: the MJD of its zero, and the days in its unit.
TIME_FORMATS = {
    "mjd": (0.0, 1.0),
    "jd": (-2400000.5, 1.0),
    "met": (MISSION_EPOCH, 1 / DAY),
    "unix": (UNIX_EPOCH, 1 / DAY),
    "seconds": (0.0, 1 / DAY),
    "year": (_J2000 - 2000 * 365.25, 365.25),
    "excel": (15018.0, 1.0),
}
_SECONDS = {
    **dict.fromkeys(("s", "sec", "second", "seconds"), 1.0),
    **dict.fromkeys(("ks", "ksec"), 1e3),
    **dict.fromkeys(("min", "minutes"), 60.0),
    **dict.fromkeys(("h", "hr", "hour", "hours"), 3600.0),
    **dict.fromkeys(("d", "day", "days"), DAY),
    **dict.fromkeys(("yr", "year", "years", "a"), 365.25 * DAY),
}


def days_in(unit: str) -> float | None:
    seconds = _SECONDS.get(unit.strip().casefold())
    return seconds and seconds / DAY


def read_times(
    table: RawTable,
    column: int,
    time_format: str | None,
    *,
    expect_mjd: bool,
    like: int | None = None,
) -> Array:
    """Any guess at the scale is made from the column `like`, so that a bin's edges agree."""
    date, clock = date_and_clock(table, column)
    if date is not None:
        return read_dates(table, date, clock)
    values = table.numbers(column)
    if not np.isfinite(values).any():
        return values
    header = f"{table.headers[column]} {table.unit(column)}"
    header = header.replace("−", "-").replace(",", "").casefold()
    found = re.search(r"jd(?:\s*-\s*|[_ ]?(?=24\d{5}))(\d+\.?\d*)", header)
    offset = float(found[1]) if found else _REDUCED_JD.get(keys_of(table.headers[column])[1], 0)
    if offset > 2e6 and np.nanmax(values) > 2e6:  # It has been added already.
        offset = 0
    if time_format:
        zero, days = TIME_FORMATS[time_format]
    else:
        model = values if like in (None, column) else table.numbers(like or 0)
        model = model[np.isfinite(model)] if np.isfinite(model).any() else values
        sample = model[:: 1 + len(model) // 20_000] + offset
        zero, days = _scale(table, column, sample, header, expect_mjd)
    values += offset
    values *= days
    values += zero
    return values


def read_exposures(table: RawTable, column: int) -> Array:
    values, unit = table.numbers(column), table.unit(column).strip() or "s"
    if np.any(values < 0):
        raise table.cell_error(int(np.argmax(values < 0)), column, "is a negative exposure")
    factor = {"Ms": 1e6, "ms": 1e-3}.get(unit) or _SECONDS.get(unit.casefold())
    if factor is None:
        notice(
            f"{table.origin}: the exposure's unit '{unit}' is not a time; its values are "
            "used as they are."
        )
    return values * (factor or 1)


def reference_mjd(meta: Mapping[str, Any]) -> float | None:
    for stem, scale in (("MJDREF", "mjd"), ("JDREF", "jd"), ("BJDREF", "jd")):
        if (value := _keyword(meta, stem, stem)) is not None:
            return value + TIME_FORMATS[scale][0]
    return None


def _keyword(meta: Mapping[str, Any], whole: str, stem: str) -> float | None:
    """A FITS keyword that may come in an integer and a fractional part, or as text with a D."""
    keywords = (f"{stem}I", f"{stem}F") if f"{stem}I" in meta else (whole,)
    try:
        parts = [float(str(meta[key]).upper().replace("D", "E")) for key in keywords if key in meta]
    except ValueError:
        return None
    return sum(parts) if parts else None


def _scale(
    table: RawTable, column: int, values: Array, header: str, expect_mjd: bool
) -> tuple[float, float]:
    """The MJD of the zero, and the days in the unit: as stated, or else by the values' size."""
    typical = float(np.nanmedian(values))
    is_jd = 2.4e6 < typical < 2.5e6
    if re.search("jd|julian", header):
        if "tjd" in header and "btjd" not in header and not is_jd:
            return _TRUNCATED_JD, 1.0
        if not is_jd and "mjd" not in header and "modified" not in header:
            notice(
                f"{table.origin}: '{table.headers[column]}' is not a full Julian date; "
                "its zero is unknown."
            )
        return TIME_FORMATS["jd" if is_jd else "mjd"]

    keyword_unit = str(table.meta.get("TIMEUNIT", ""))
    unit = table.unit(column) or keyword_unit
    days, reference = days_in(unit), reference_mjd(table.meta)
    zero = _keyword(table.meta, "TIMEZERO", "TIMEZER") or _keyword(table.meta, "TIMEOFFS", "TIMEOF")
    shift = (zero or 0) * (days_in(keyword_unit) or days or 1 / DAY)
    if reference is not None and not (days == 1 and typical > 40000):
        return reference + shift, days or 1 / DAY
    if "met" in {*words_of(table.headers[column]), unit.casefold()}:
        return TIME_FORMATS["met"]
    if is_jd and days in (None, 1):
        return TIME_FORMATS["jd"]
    if shift and days and not (days == 1 and typical > 40000):
        return _zero_of(shift, days_in(keyword_unit) == 1) + shift, days
    is_years = np.all(~(np.abs(values - 1950) > 150))
    if is_years and (days in (None, 365.25) or re.search("date|year|yr|epoch", header)):
        notice("Times between 1800 and 2100 are read as decimal years. --time-format changes that.")
        return TIME_FORMATS["year"]
    if days is None and 19000101 < typical < 21000101 and np.all(~(values % 100 > 31)):
        raise table.cell_error(
            0, column, "may be a date or seconds; write 2020-01-31, or use --time-format"
        )
    if days is None and typical > 1e11:
        notice("Times with no stated zero are read as Unix milliseconds, as pandas saves dates.")
        return UNIX_EPOCH, 1e-3 / DAY
    if days in (None, 1 / DAY) and typical > 1e7:
        guess, words = (
            ("unix", "Unix seconds") if typical > 1e9 else ("met", "Fermi or Swift mission seconds")
        )
        notice(f"Times with no stated zero are read as {words}. --time-format changes that.")
        return TIME_FORMATS[guess]
    if days is None and not expect_mjd and 30000 < typical < 50000:
        warn(
            f"'{table.headers[column]}' is read as an MJD, before 1996. If it holds a "
            "spreadsheet's day numbers, add --time-format excel."
        )
    large = np.nanquantile(values, 0.75)
    if days is None and not expect_mjd and not 15000 < typical <= large < 100_000:
        days, words = (1 / DAY, "seconds") if large > 100_000 else (1.0, "days")
        notice(f"Times with no stated unit are read as {words}. --time-format changes that.")
    return 0.0, days or 1.0


def _zero_of(shift: float, is_in_days: bool) -> float:
    """What TIMEZERO counts from, in a file with no MJDREF."""
    if is_in_days and shift > _TRUNCATED_JD:
        return TIME_FORMATS["jd"][0] if shift > 2.4e6 else 0.0
    words, zero = (
        ("TJD, as XRONOS writes it", _TRUNCATED_JD)
        if is_in_days
        else ("Fermi or Swift mission seconds", MISSION_EPOCH)
    )
    notice(f"With no MJDREF, TIMEZERO is read as {words}.")
    return zero
