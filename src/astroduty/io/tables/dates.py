"""Calendar dates and times of day, as MJD."""

import re
from itertools import islice, takewhile

import numpy as np
import pandas as pd

from astroduty.common.arguments import Array
from astroduty.common.findings import Finding, report
from astroduty.common.libraries import silenced
from astroduty.io.options import UNIX_EPOCH
from astroduty.io.raw_table import MISSING, RawTable, keys_of, words_of

_DATE = re.compile(
    r"\d{4}-\d\d?-\d|\d{4}:\d{3}|\d{8}T|\d{1,4}[/.-]\d\d?[/.-]\d|.*[a-z]{3}.*\d{4}|\d{4}.*[a-z]{3}"
    r"|\d\d?[ -][a-z]{3}[ -]\d\d",
    re.IGNORECASE,
)
_ANY_DATE = re.compile(rf"{_DATE.pattern}|\d{{8}}$", re.IGNORECASE)
_CLOCK = re.compile(r"\d\d?[:h]\d\d")
_WITH_FRACTION = re.compile(r"(\d{4}[-/ ]+(?:\d\d?|[A-Za-z]{3,9}\.?)[-/ ]+\d\d?)(\.\d+)")
_DAY_OF_YEAR = re.compile(r"(\d{4}):(\d{3})(?::(.+))?")
_MIDNIGHT = re.compile(r"(.*[T ])24:00(?::00)?")
_NAMED_ZONE = r".*:[\d.]+\s*(?![AP]M)[A-Z]{2,5}$"  # pandas 2 would take EST for UTC.
_SWAPPED = r"\d{4}[-/.](?:1[3-9]|[2-9]\d)[-/.]"  # pandas would take it for the day.
_CLOCK_NAMES = "time ut utc uttime timeut utctime timeutc timeobs obstime timeofday clock hour"
_DATE_NAMES = "date dateobs obsdate utdate dateut utcdate dateutc day night"
_PARTS = ("year", "month", "day", "hour", "minute", "second")


def _mostly(pattern: re.Pattern[str], cells: Array) -> bool:
    if cells.dtype != object:
        return cells.dtype.kind == "M" and pattern is not _CLOCK
    texts = (str(cell).strip() for cell in cells[:200])
    filled = list(islice((text for text in texts if text.casefold() not in MISSING), 25))
    return 2 * sum(bool(pattern.match(text)) for text in filled) > len(filled)


def date_and_clock(table: RawTable, column: int) -> tuple[int | None, int | None]:
    """The columns of the date and the time of day, of which `column` is one; None for numbers."""
    keys = [keys_of(header) for header in table.headers]
    key = keys[column][1]

    def partner(names: str, pattern: re.Pattern[str]) -> int | None:
        found = (at for name in names.split() for at, own in enumerate(keys) if name in own)
        return next((at for at in found if _mostly(pattern, table.columns[at])), None)

    if _mostly(_DATE, table.columns[column]):
        names = f"{key.replace('date', 'time')} {key.replace('date', 'ut')} {_CLOCK_NAMES}"
        return column, partner(names, _CLOCK)
    if _mostly(_CLOCK, table.columns[column]):
        date = partner(f"{re.sub('time|utc?', 'date', key)} {_DATE_NAMES}", _ANY_DATE)
        return date, None if date is None else column
    return None, None


def read_dates(table: RawTable, date: int, clock: int | None) -> Array:
    cells = table.columns[date]
    days = _as_mjd(pd.Series(cells)) if cells.dtype.kind == "M" else _parse(table, date)
    if clock is None or np.any(days % 1 > 0):  # The dates may hold the time of day already.
        return days
    return days + np.nan_to_num(_parse(table, clock, on_day="1970-01-01 ") - UNIX_EPOCH)


def _as_mjd(dates: pd.Series, **how: str | bool) -> Array:
    """NaN for what is no date."""
    with silenced(UserWarning):
        moments = pd.to_datetime(dates, utc=True, errors="coerce", **how)
    elapsed = (moments - pd.Timestamp("1970-01-01", tz="UTC")) / pd.Timedelta(days=1)
    return elapsed.to_numpy(float, na_value=np.nan) + UNIX_EPOCH


def _for_pandas(text: str) -> tuple[str, float]:
    """Astronomers' own forms become a date and some days: 2010-01-05.5 and 2010:005:12:00:00."""
    if found := _WITH_FRACTION.fullmatch(text):
        return found[1], float(found[2])
    if found := _DAY_OF_YEAR.fullmatch(text):
        return f"{found[1]}-01-01T{found[3] or '00:00'}", int(found[2]) - 1
    if found := _MIDNIGHT.fullmatch(text):
        return f"{found[1]}00:00", 1
    return re.sub(r"\s*(UTC?|GMT)(?=$|[+-])", "", text), 0  # In UTC+2, pandas would turn the sign.


def _parse(table: RawTable, column: int, on_day: str = "") -> Array:
    """Dates that begin with the year may each have a form of their own. Others must share one."""
    codes, cells = table.distinct(column)
    is_filled = np.array([text.casefold() not in (*MISSING, "nat") for text in cells])
    plain, days = zip(*(_for_pandas(on_day + text) for text in cells), strict=True)
    texts = pd.Series(plain, dtype=object).where(is_filled)

    def refuse(wrong: Array, cause: str) -> None:
        if wrong.any():
            raise table.cell_error(int(wrong[codes].argmax()), column, cause)

    refuse(texts.str.match(_SWAPPED, na=False).to_numpy(bool), "has a month above 12")
    refuse(texts.str.match(_NAMED_ZONE, na=False).to_numpy(bool), "needs its zone as +HH:MM")
    if texts.str.match(r"\d{4}", na=False).any():
        readings = [_as_mjd(texts.where(texts.str.match(r"\d{4}", na=False)), format="mixed")]
    else:
        readings = [_as_mjd(texts, dayfirst=day_first) for day_first in (False, True)]
    first, *_ = whole = [mjd for mjd in readings if np.isfinite(mjd[is_filled]).all()] or readings
    form = "a time of day" if on_day else "an ISO date (2020-01-31)"
    refuse(is_filled & np.isnan(first), f"is not {form}")
    cause = "could have its day and month either way round. Save the dates as 2020-01-31"
    refuse(is_filled & (first != whole[-1]), cause)
    return (first + days)[codes]


def compact_dates(header: str, values: Array) -> Array | None:
    """The MJDs of 20240407.5 and the like, if all are dates; or of 240407 under a date's name."""
    low, high = np.fmin.reduce(values), np.fmax.reduce(values)
    if 1e5 < low <= high < 1e6 and re.search("date|night|yymmdd", header, re.IGNORECASE):
        values = values + np.where(values < 7e5, 2e7, 1.9e7)
    elif not 1.9e7 < low <= high < 2.1e7 or "met" in words_of(header):
        return None
    days = _as_mjd(pd.Series(np.nan_to_num(values).astype(int).astype(str)), format="%Y%m%d")
    if np.any(np.isnan(days) & ~np.isnan(values)):
        return None
    report(Finding("compact-dates", column=header))
    return days + values % 1


def calendar_parts(table: RawTable) -> list[int]:
    """The columns year, month, day and so on, or year and day of the year; else none."""
    keys = [keys_of(header)[1] for header in table.headers]
    if "year" in keys and "doy" in keys:
        return [keys.index("year"), keys.index("doy")]
    parts = [keys.index(part) for part in takewhile(keys.__contains__, _PARTS)]
    return parts if len(parts) > 2 else []


def read_calendar(table: RawTable, parts: list[int]) -> Array:
    year, *rest = (table.numbers(column) for column in parts)
    month, day, *clock = rest if len(rest) > 1 else (np.ones(len(year)), *rest)
    limits = [(year, 1000, 2999), (month, 1, 12), (day, 1, 31.999999 if len(rest) > 1 else 367)]
    for (values, low, high), column in zip(limits, [*parts, parts[1]], strict=False):
        if (wrong := (values < low) | (values > high)).any():
            raise table.cell_error(int(wrong.argmax()), column, "is no part of a date")
    first = _as_mjd(pd.DataFrame({"year": year, "month": month, "day": 1}))
    time = sum(values / per_day for values, per_day in zip(clock, (24, 1440, 86400), strict=False))
    return first + day - 1 + time
