"""Calendar dates and times of day, as MJD."""

import re
from contextlib import suppress
from datetime import datetime
from itertools import takewhile
from typing import Any

import numpy as np
import pandas as pd

from astroduty.common.arguments import Array
from astroduty.common.errors import InputError
from astroduty.common.libraries import silenced
from astroduty.io.headers import keys_of
from astroduty.io.raw_table import MISSING, RawTable

UNIX_EPOCH = 40587.0

_DATE = re.compile(
    r"\d{4}-\d\d?-\d|\d{4}:\d{3}|\d{8}T|\d{1,4}[/.-]\d\d?[/.-]\d|.*[a-z]{3}.*\d{4}|\d{4}.*[a-z]{3}"
    r"|\d\d?[ -][a-z]{3}[ -]\d\d",
    re.IGNORECASE,
)
_CLOCK = re.compile(
    r"(\d\d?)[:h](\d\d)(?:[:m](\d\d(?:[.,]\d*)?)?s?)?\s*([ap]m)?\s*(?:z|utc?|[+-]\d\d:?\d\d)?$",
    re.IGNORECASE,
)
_WITH_FRACTION = re.compile(r"(\d{4}[-/ ]+(?:\d\d?|[A-Za-z]{3,9}\.?)[-/ ]+\d\d?)(\.\d+)")
_SWAPPED = r"\d{4}[-/.](1[3-9]|[2-9]\d)[-/.]"  # pandas would take it for the day.
_ZONE = re.compile(r"(?<=\d)\s*(?:Z|UTC?|GMT|(?:UTC|GMT)?([+-])(\d\d):?(\d\d))$")
_CLOCK_NAMES = "time ut utc uttime timeut utctime timeutc timeobs obstime timeofday clock hour"
_DATE_NAMES = "date dateobs obsdate utdate dateut utcdate dateutc day night"
_PARTS = ("year", "month", "day", "hour", "minute", "second")


def _mostly(pattern: re.Pattern[str], cells: Array) -> bool:
    if cells.dtype != object:
        return False
    filled = [text for cell in cells[:200] if (text := str(cell).strip()).casefold() not in MISSING]
    return 2 * sum(bool(pattern.match(text)) for text in filled) > len(filled)


def _holds_dates(cells: Array) -> bool:
    return cells.dtype.kind == "M" or _mostly(_DATE, cells)


def date_and_clock(table: RawTable, column: int) -> tuple[int | None, int | None]:
    """The columns of the date and the time of day, of which `column` is one; None for numbers."""
    key = keys_of(table.headers[column])[1]

    def partner(names: tuple[str, ...], fits: Any) -> int | None:
        keys = [keys_of(header) for header in table.headers]
        found = (
            at for name in names for at, own in enumerate(keys) if name in own and at != column
        )
        return next((at for at in found if fits(table.columns[at])), None)

    if _holds_dates(table.columns[column]):
        names = (key.replace("date", "time"), key.replace("date", "ut"), *_CLOCK_NAMES.split())
        return column, partner(names, lambda cells: _mostly(_CLOCK, cells))
    if _mostly(_CLOCK, table.columns[column]):
        date = partner((re.sub("time|utc?", "date", key), *_DATE_NAMES.split()), _holds_dates)
        return date, None if date is None else column
    return None, None


def read_dates(table: RawTable, date: int, clock: int | None) -> Array:
    if table.columns[date].dtype.kind == "M":
        dates = pd.to_datetime(pd.Series(table.columns[date]), utc=True)
    else:
        dates = _parse_dates(table, date)
    elapsed = (dates - pd.Timestamp("1970-01-01", tz="UTC")) / pd.Timedelta(days=1)
    days = elapsed.to_numpy(float, na_value=np.nan) + UNIX_EPOCH
    if clock is None or np.any(days % 1 > 0):  # The dates may hold the time of day already.
        return days
    return days + _read_clock(table, clock)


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
    months = 12 * (year - 1970) + month - 1
    first = np.nan_to_num(months).astype(int).astype("M8[M]").astype("M8[D]").astype(float)
    time = sum(values / per_day for values, per_day in zip(clock, (24, 1440, 86400), strict=False))
    return np.where(np.isnan(months), np.nan, first) + UNIX_EPOCH + day - 1 + time


def _read_clock(table: RawTable, column: int) -> Array:
    """Fractions of a day; 0 for an empty cell."""
    codes, texts = table.distinct(column)
    hours = np.zeros(len(texts))
    for code, text in enumerate(texts):
        if found := _CLOCK.match(text):
            hour = (
                int(found[1]) % 12 + 12 * (found[4].lower() == "pm") if found[4] else int(found[1])
            )
            hours[code] = (
                hour + int(found[2]) / 60 + float((found[3] or "0").replace(",", ".")) / 3600
            )
            hours[code] -= _without_zone(text)[1] / 60
        elif text.casefold() not in MISSING:
            raise table.cell_error(int(np.argmax(codes == code)), column, "is not a time of day")
    return hours[codes] / 24


def _to_iso(text: Any) -> Any:
    """Rewrite the day-of-year form 2010:005:12:00:00."""
    with suppress(ValueError, TypeError):
        if found := re.fullmatch(r"(\d{4}:\d{3})(?::(.+))?", text):
            return f"{datetime.strptime(found[1], '%Y:%j').date()}T{found[2] or '00:00'}"
    return text


def _without_zone(text: str) -> tuple[str, float]:
    """The local time, and the minutes to take from it: a zone's offset, or a day's fraction.

    Some versions of pandas give a time with no zone the offset of the row before it.
    """
    if found := _WITH_FRACTION.fullmatch(text):
        return found[1], -1440 * float(found[2])
    found = _ZONE.search(text) if ":" in text or "T" in text else None
    if not found:
        short = re.fullmatch(r"(.*\d:\d\d(?:\.\d+)?)\s*([+-]\d\d)", text)
        return (short[1], 60 * int(short[2])) if short else (text, 0)
    minutes = 60 * int(found[2]) + int(found[3]) if found[1] else 0
    return text[: found.start()], -minutes if found[1] == "-" else minutes


def _parse_dates(table: RawTable, column: int) -> pd.Series:
    codes, distinct = table.distinct(column)
    local, minutes = zip(*map(_without_zone, distinct), strict=True)
    texts = pd.Series(local, dtype=object)
    texts = texts.where(~texts.str.casefold().isin([*MISSING, "nat"]))

    def first_row(marked: pd.Series) -> int:
        return int(np.argmax(marked.to_numpy()[codes]))

    if (swapped := texts.str.match(_SWAPPED, na=False).astype(bool)).any():
        raise table.cell_error(first_row(swapped), column, "has a month above 12")
    dates = pd.to_datetime(texts.map(_to_iso), format="ISO8601", utc=True, errors="coerce")
    if (unread := texts.notna() & dates.isna()).any():
        with silenced(UserWarning):
            trials = [
                pd.to_datetime(texts, dayfirst=day_first, utc=True, errors="coerce")
                for day_first in ((False, True) if dates.isna().all() else ())
            ]
        readings = [trial for trial in trials if not (texts.notna() & trial.isna()).any()]
        if not readings:
            raise table.cell_error(first_row(unread), column, "is not an ISO date (2020-01-31)")
        dates = readings[0]
        differ = texts.notna() & (dates != readings[-1]) & ~texts.str.match(r"\d{4}", na=False)
        if differ.any():
            raise InputError(
                f"{table.where(first_row(differ))}: in '{texts[differ].iloc[0]}' the day and the "
                "month could be either way round. Save the dates as 2020-01-31."
            )
    return (dates - pd.to_timedelta(np.array(minutes), unit="min")).iloc[codes]
