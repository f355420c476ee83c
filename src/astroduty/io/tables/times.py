"""Times as MJD. For numbers, that needs their zero and their unit."""

import math
import re
from collections.abc import Mapping
from contextlib import suppress
from datetime import datetime
from typing import Any

import numpy as np

from astroduty.common.arguments import Array
from astroduty.common.errors import InputError
from astroduty.common.findings import Finding, report
from astroduty.io.options import (
    DAY,
    JD_OF_MJD_ZERO,
    MISSION_EPOCH,
    TIME_FORMATS,
    UNIX_EPOCH,
    TimeFormat,
    time_format_of,
)
from astroduty.io.raw_table import RawTable, words_of
from astroduty.io.tables.dates import compact_dates, date_and_clock, read_dates
from astroduty.io.tables.surveys import USUAL_TIMES

_SECONDS = {
    **dict.fromkeys(("ns", "nanoseconds"), 1e-9),
    **dict.fromkeys(("us", "microseconds"), 1e-6),
    **dict.fromkeys(("ms", "msec", "milliseconds"), 1e-3),
    **dict.fromkeys(("s", "sec", "second", "seconds"), 1.0),
    **dict.fromkeys(("ks", "ksec"), 1e3),
    **dict.fromkeys(("min", "minutes"), 60.0),
    **dict.fromkeys(("h", "hr", "hrs", "hour", "hours"), 3600.0),
    **dict.fromkeys(("d", "day", "days"), DAY),
    **dict.fromkeys(("yr", "year", "years", "a"), 365.25 * DAY),
}
# The zero of a reduced date, as in BJD_TDB-2457000, JD - 2 450 000, MJD-50000 or JD (2450000+).
_LARGE = r"(2[ ,_]?4\d\d[ ,_]?\d{3}(?:\.\d+)?)(?!\d)"
_JULIAN = r"(?:jd|julian da(?:te|y))(?:[_ (]*(?:tdb|tt|utc|tai|tcb))?\)?"
_OFFSET = re.compile(
    rf"(?:(?<!\d)[-−–+]\s*|jd_?){_LARGE}|{_LARGE}\s*\+|"
    rf"{_JULIAN}\s*[-−–]\s*(\d{{4,5}}(?:\.\d+)?)(?![\d-])"
)
_SINCE = re.compile(
    rf"\b({'|'.join(_SECONDS)})\s+(?:since|after|from)\s+(?:m?jd\s*=?\s*)?"
    r"(\d{4}-\d\d-\d\d(?:[t ]\d\d:\d\d(?::\d\d)?)?|\d{5}(?:\d\d)?(?:\.\d+)?(?!\d))"
)
_NAMED_FORMATS = {"btjd": "btjd", "bkjd": "bkjd", "ijd": "ijd", "rjd": "jd-2400000", "met": "met"}
_LAST_TESS_DAY = 6000  # As a truncated Julian date, this is 1984.
_FIRST_MJD, _LAST_MJD = 15_000, 100_000  # The years 1900 and 2132.


def seconds_in(unit: str) -> float | None:
    return 1e6 if unit.strip() == "Ms" else _SECONDS.get(unit.strip(" .").casefold())


def days_in(unit: str) -> float | None:
    seconds = seconds_in(unit)
    return seconds and seconds / DAY


def read_times(
    table: RawTable,
    column: int,
    time_format: str | None,
    *,
    expect_mjd: bool = False,
    like: int | None = None,
) -> Array:
    """Any guess at the scale is made from the column `like`, so that a bin's edges agree."""
    date, clock = date_and_clock(table, column)
    if date is not None:
        return read_dates(table, date, clock)
    values = table.numbers(column)
    if not np.isfinite(values).any():
        return values
    may_be_dates = not (time_format or days_in(table.unit(column)))
    if may_be_dates and (dates := compact_dates(table.headers[column], values)) is not None:
        return dates
    model = values if like is None or like == column else table.numbers(like)
    model = model[np.isfinite(model)] if np.isfinite(model).any() else values
    sample = model[:: 1 + len(model) // 20_000]
    stated = _stated_format(table, column, float(np.nanmedian(sample)))
    if time_format and not (stated and time_format in ("jd", "mjd") and stated.days == 1):
        stated = time_format_of(time_format)
    zero, days = stated or _guessed_format(table, column, sample, expect_mjd)
    values *= days
    values += zero
    return values


def _stated_format(table: RawTable, column: int, typical: float) -> TimeFormat | None:
    """The zero that the format, the header, the unit, the description or a comment gives."""
    header, unit = table.headers[column], table.unit(column)
    if header in table.time_zeros:
        return TimeFormat(table.time_zeros[header], days_in(unit) or 1.0)
    own = f"{header} {unit} ; {table.descriptions.get(header, '')}".casefold()
    if (since := _SINCE.search(own)) and (start := time_format_of(f"days:{since[2]}")):
        return TimeFormat(start.zero, days_in(since[1]) or 1.0)
    for text in (own, table.comments.casefold() if abs(typical) < 20_000 else ""):
        found = {re.sub("[ ,_]", "", "".join(groups)) for groups in _OFFSET.findall(text)}
        # Larger values have had the offset added already.
        if len(found) == 1 and typical < 0.9 * (offset := float(found.pop())):
            return TimeFormat(offset - JD_OF_MJD_ZERO * (offset > 1e6))
    for word in _NAMED_FORMATS.keys() & {*words_of(header), unit.casefold()}:
        # A FITS file's own reference outranks our idea of mission time.
        if reference_mjd(table.meta) is None if word == "met" else typical < 2e6:
            return time_format_of(_NAMED_FORMATS[word])
    return None


def reference_mjd(meta: Mapping[str, Any]) -> float | None:
    for stem, scale in (("MJDREF", "mjd"), ("JDREF", "jd"), ("BJDREF", "jd")):
        if (value := _keyword(meta, stem)) is not None:
            return value + TIME_FORMATS[scale].zero
    return None


def _keyword(meta: Mapping[str, Any], name: str) -> float | None:
    """A FITS keyword that may come in an integer and a fractional part, or as text with a D."""
    keywords = (f"{name:.7}I", f"{name:.7}F") if f"{name:.7}I" in meta else (name,)
    try:
        parts = [float(str(meta[key]).upper().replace("D", "E")) for key in keywords if key in meta]
    except ValueError:
        return None
    return sum(parts) if parts else None


def _guessed_format(table: RawTable, column: int, values: Array, expect_mjd: bool) -> TimeFormat:
    """By the keywords of FITS, the survey's habit, the column's name, or the values' size."""
    typical, name = float(np.nanmedian(values)), table.headers[column]
    header = f"{name} {table.unit(column)}".casefold()
    is_julian, is_modified = re.search("jd|julian", header), re.search("mjd|modified", header)
    keyword_unit = str(table.meta.get("TIMEUNIT", ""))
    days = 1.0 if is_julian else days_in(table.unit(column) or keyword_unit)
    if not (days == 1 and (typical > 40_000 or is_modified)):  # Those are whole dates already.
        zero = _keyword(table.meta, "TIMEZERO") or _keyword(table.meta, "TIMEOFFS") or 0
        shift = zero * (days_in(keyword_unit) or days or 1 / DAY)
        reference = reference_mjd(table.meta)
        if reference is not None and ("tjd" not in header or reference > 56_000):  # As TESS's.
            return TimeFormat(reference + shift, days or 1 / DAY)
        if shift and days and not is_julian:
            return TimeFormat(_zero_of(shift, days_in(keyword_unit) == 1) + shift, days)
    if 2.4e6 < typical < 2.5e6 and days in (None, 1):
        return TIME_FORMATS["jd"]
    usual = time_format_of(table.meta.get(USUAL_TIMES, ""))
    # The values may have been converted. Unless the record names the column, they may also count
    # from the start of the observation.
    low, high = (100, _FIRST_MJD) if usual and usual.days == 1 else (3e7, 1e9)
    is_recorded = table.stated.get("time") == column and not _FIRST_MJD < typical < _LAST_MJD
    fits_usual = is_recorded or low < typical < high
    if usual and fits_usual and days in (None, usual.days) and not is_modified:
        return usual
    if "tjd" in header:
        if typical < _LAST_TESS_DAY:
            report(Finding("tjd-is-ambiguous", column=name))
        return TIME_FORMATS["btjd" if typical < _LAST_TESS_DAY else "tjd"]
    if is_julian:
        if not is_modified and typical > _FIRST_MJD:
            report(Finding("reduced-julian-date", column=name))
        return TIME_FORMATS["mjd"]
    return _format_by_size(table, column, values, days, expect_mjd)


def _format_by_size(
    table: RawTable, column: int, values: Array, days: float | None, expect_mjd: bool
) -> TimeFormat:
    typical, name = float(np.nanmedian(values)), table.headers[column]
    says_years = days == 365.25 or re.search("date|year|yr|epoch", name, re.IGNORECASE)
    if np.all(~(np.abs(values - 1950) > 150)) and (days is None or says_years):
        is_doubtful = not says_years and not 1960 < typical < datetime.now().year + 1
        report(Finding("doubtful-years" if is_doubtful else "decimal-years", column=name))
        return TIME_FORMATS["year"]
    for least, seconds, reading in ((1e11, 1e-3, "Unix milliseconds"), (1e9, 1, "Unix seconds")):
        if days in (None, seconds / DAY) and typical > least:
            report(Finding("guessed-time-zero", reading=reading))
            return TimeFormat(UNIX_EPOCH, seconds / DAY)
    if days in (None, 1 / DAY) and typical > 1e7:
        report(Finding("mission-seconds", column=name))
        return TIME_FORMATS["met"]
    # Dates crowd far from 0. A stopwatch starts near it, and runs on evenly.
    first, small, large = np.nanquantile(values[values > 0] if typical > 0 else 0, [0, 0.25, 0.75])
    is_stopwatch = large > _FIRST_MJD and first < 0.2 * large and small < 0.6 * large
    # An afterglow is sampled evenly in the logarithm, so most of its times are early.
    is_stopwatch |= np.nanmax(values) > max(_FIRST_MJD, 10 * typical)
    are_seconds = is_stopwatch or large > _LAST_MJD
    if days is None and not expect_mjd and (are_seconds or typical <= _FIRST_MJD):
        days = 1 / DAY if are_seconds else 1.0
        report(Finding("guessed-time-unit", is_days=days == 1))
    return TimeFormat(0.0, days or 1.0)


def _zero_of(shift: float, is_in_days: bool) -> float:
    """What TIMEZERO counts from, in a file with no MJDREF."""
    if is_in_days and shift > TIME_FORMATS["tjd"].zero:
        return -JD_OF_MJD_ZERO if shift > 2.4e6 else 0.0
    report(Finding("guessed-timezero", is_days=is_in_days))
    return TIME_FORMATS["tjd"].zero if is_in_days else MISSION_EPOCH


def read_moment(value: Any, flag: str) -> float:
    """The MJD of a number (MJD or JD), a date in text, a datetime, or an astropy Time."""
    text, number = str(value.utc.mjd if hasattr(value, "mjd") else value).strip(), math.nan
    try:
        number = float(text.upper().removeprefix("MJD"))
    except ValueError:
        with suppress(InputError):
            table = RawTable(flag, ["date"], [np.array([text], dtype=object)])
            number = float(read_times(table, 0, "mjd")[0])
    if 2.4e6 < number < 2.5e6:
        return number - JD_OF_MJD_ZERO
    if not abs(number) < 1e6:  # 20170904 and mission seconds would lie beyond all data.
        forms = "an MJD such as 58000, or a date such as 2017-09-04"
        raise InputError(f"{flag} must be {forms}; not '{value!s:.40}'.")
    return number
