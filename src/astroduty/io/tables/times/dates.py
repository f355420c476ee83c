"""Calendar dates and times of day, as MJD."""

import re
from contextlib import suppress
from datetime import datetime, timedelta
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
    r"(\d\d?):(\d\d)(?::(\d\d(?:[.,]\d*)?))?\s*([ap]m)?\s*(?:z|utc?)?$", re.IGNORECASE
)
_ZONE = re.compile(r"(?<=\d)\s*(?:Z|UTC?|GMT|(?:UTC|GMT)?([+-])(\d\d):?(\d\d))$")
_CLOCK_NAMES = (
    "time",
    "ut",
    "utc",
    "uttime",
    "timeut",
    "utctime",
    "timeutc",
    "timeobs",
    "obstime",
    "clock",
    "hour",
)
_DATE_NAMES = ("date", "dateobs", "obsdate", "utdate", "dateut", "utcdate", "dateutc", "day")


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
        keys = [keys_of(header)[1] for header in table.headers]
        found = (
            at for name in names for at, key in enumerate(keys) if key == name and at != column
        )
        return next((at for at in found if fits(table.columns[at])), None)

    if _holds_dates(table.columns[column]):
        names = (key.replace("date", "time"), key.replace("date", "ut"), *_CLOCK_NAMES)
        return column, partner(names, lambda cells: _mostly(_CLOCK, cells))
    if _mostly(_CLOCK, table.columns[column]):
        date = partner((re.sub("time|utc?", "date", key), *_DATE_NAMES), _holds_dates)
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
        elif text.casefold() not in MISSING:
            raise table.cell_error(int(np.argmax(codes == code)), column, "is not a time of day")
    return hours[codes] / 24


def _to_iso(text: Any) -> Any:
    """Rewrite 2010-01-05.5 and the day-of-year form 2010:005:12:00:00."""
    with suppress(ValueError, TypeError):
        if found := re.fullmatch(r"(\d{4}-\d\d-\d\d)(\.\d+)", text):
            return (datetime.fromisoformat(found[1]) + timedelta(float(found[2]))).isoformat()
        if found := re.fullmatch(r"(\d{4}:\d{3})(?::(.+))?", text):
            return f"{datetime.strptime(found[1], '%Y:%j').date()}T{found[2] or '00:00'}"
    return text


def _without_zone(text: str) -> tuple[str, int]:
    """The local time, and its zone's offset in minutes.

    Some versions of pandas give a time with no zone the offset of the row before it.
    """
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
