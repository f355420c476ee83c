"""Times as MJD, and exposures in seconds."""

import re
import warnings
from collections.abc import Mapping
from contextlib import suppress
from datetime import datetime, timedelta
from typing import Any

import numpy as np
import pandas as pd

from astroduty.common.arguments import Array
from astroduty.common.errors import InputError
from astroduty.common.messages import notice
from astroduty.io.raw_table import MISSING, RawTable
from astroduty.io.tables.columns import find_column, keys_of

DAY = 86400.0
_J2000 = 51544.5
MISSION_EPOCH = 51910.00074287  # Of both Fermi and Swift.

# Per format: the MJD of its zero, and the days in its unit.
TIME_FORMATS = {
    "mjd": (0.0, 1.0),
    "jd": (-2400000.5, 1.0),
    "met": (MISSION_EPOCH, 1 / DAY),
    "unix": (40587.0, 1 / DAY),
    "seconds": (0.0, 1 / DAY),
}
_SECONDS = {
    **dict.fromkeys(("s", "sec", "second", "seconds"), 1.0),
    **dict.fromkeys(("ks", "ksec"), 1e3),
    **dict.fromkeys(("min", "minutes"), 60.0),
    **dict.fromkeys(("h", "hr", "hour", "hours"), 3600.0),
    **dict.fromkeys(("d", "day", "days"), DAY),
    **dict.fromkeys(("yr", "year", "years", "a"), 365.25 * DAY),
}
_DATE = re.compile(
    r"\d{4}-\d\d?-\d|\d{4}:\d{3}|\d{8}T|\d{1,4}[/.-]\d\d?[/.-]\d|.*[a-z]{3}.*\d{4}|\d{4}.*[a-z]{3}",
    re.IGNORECASE,
)


def read_times(table: RawTable, column: int, time_format: str | None, *, expect_mjd: bool) -> Array:
    _join_date_and_clock(table, column)
    cells = table.columns[column]
    if cells.dtype.kind == "M" or (cells.dtype == object and _holds_dates(cells)):
        return _from_dates(table, column)
    values = table.numbers(column)
    if not np.isfinite(values).any():
        return values
    header = (
        f"{table.headers[column]} {table.unit(column)}".replace("−", "-")
        .replace(",", "")
        .casefold()
    )
    if (
        not time_format
        and re.search("date|year|yr|epoch", header)
        and np.all(~(np.abs(values - 2000) > 100))
    ):
        notice("Times between 1900 and 2100 are read as decimal years.")
        return _J2000 + (values - 2000) * 365.25
    offset = re.search(r"jd\s*-\s*(\d+\.?\d*)", header)
    values = values + (float(offset[1]) if offset else 0)
    zero, days = (
        TIME_FORMATS[time_format]
        if time_format
        else _scale(table, column, values, header, expect_mjd)
    )
    return zero + values * days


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
    """From the FITS keywords, which may be strings with a D for the exponent."""
    keywords = ("MJDREFI", "MJDREFF") if "MJDREFI" in meta else ("MJDREF",)
    try:
        parts = [float(str(meta[key]).upper().replace("D", "E")) for key in keywords if key in meta]
    except ValueError:
        return None
    return sum(parts) if parts else None


def _scale(
    table: RawTable, column: int, values: Array, header: str, expect_mjd: bool
) -> tuple[float, float]:
    typical = np.median(values[np.isfinite(values)])
    is_jd = 2.4e6 < typical < 2.5e6
    if "mjd" in header or re.search("jd|julian", header):
        if not is_jd and "mjd" not in header and "modified" not in header:
            notice(
                f"{table.origin}: '{table.headers[column]}' is not a full Julian date; "
                "its zero is unknown."
            )
        return TIME_FORMATS["jd" if is_jd else "mjd"]

    unit = (table.unit(column) or str(table.meta.get("TIMEUNIT", ""))).strip().casefold()
    days = _SECONDS[unit] / DAY if unit in _SECONDS else None
    reference = reference_mjd(table.meta)
    if reference is not None and not (days == 1 and typical > 40000):
        days = days or 1 / DAY
        shift = table.meta.get("TIMEZERO", 0)
        return reference + (shift if isinstance(shift, int | float) else 0) * days, days
    if "met" in (*keys_of(table.headers[column]), unit):
        return TIME_FORMATS["met"]
    if is_jd and days in (None, 1):
        return TIME_FORMATS["jd"]
    if days is None and 19000101 < typical < 21000101 and np.all(~(values % 100 > 31)):
        raise table.cell_error(
            0, column, "may be a date or seconds; write 2020-01-31, or use --time-format"
        )
    if days in (None, 1 / DAY) and typical > 1e7:
        guess, words = (
            ("unix", "Unix seconds") if typical > 1e9 else ("met", "Fermi or Swift mission seconds")
        )
        notice(f"Times with no stated zero are read as {words}. --time-format changes that.")
        return TIME_FORMATS[guess]
    if days is None and not expect_mjd and not 15000 < typical < 100_000:
        days, words = (1 / DAY, "seconds") if typical > 100_000 else (1.0, "days")
        notice(f"Times with no stated unit are read as {words}. --time-format changes that.")
    return 0.0, days or 1.0


def _holds_dates(cells: Array) -> bool:
    filled = [text for cell in cells[:200] if (text := str(cell).strip()).casefold() not in MISSING]
    return 2 * sum(bool(_DATE.match(text)) for text in filled) > len(filled)


def _from_dates(table: RawTable, column: int) -> Array:
    if table.columns[column].dtype.kind == "M":
        dates = pd.to_datetime(pd.Series(table.columns[column]), utc=True)
    else:
        dates = _parse_dates(table, column)
    elapsed = (dates - pd.Timestamp("1970-01-01", tz="UTC")) / pd.Timedelta(days=1)
    return elapsed.to_numpy(float, na_value=np.nan) + TIME_FORMATS["unix"][0]


def _to_iso(text: Any) -> Any:
    """Rewrite 2010-01-05.5 and the day-of-year form 2010:005:12:00:00."""
    with suppress(ValueError, TypeError):
        if found := re.fullmatch(r"(\d{4}-\d\d-\d\d)(\.\d+)", text):
            return (datetime.fromisoformat(found[1]) + timedelta(float(found[2]))).isoformat()
        if found := re.fullmatch(r"(\d{4}:\d{3})(?::(.+))?", text):
            return f"{datetime.strptime(found[1], '%Y:%j').date()}T{found[2] or '00:00'}"
    return text


def _join_date_and_clock(table: RawTable, column: int) -> None:
    """If this column holds only the time of day, put the date column's text before it."""
    date = find_column(table.headers, "date")
    if (
        date is not None
        and date != column
        and re.fullmatch(r"\d\d?:\d\d(:[\d.]+)?", str(table.columns[column][0]).strip())
    ):
        table.columns[column] = table.texts(date) + " " + table.texts(column)


def _parse_dates(table: RawTable, column: int) -> pd.Series:
    texts = pd.Series(table.texts(column), dtype=object)
    filled = ~texts.str.casefold().isin([*MISSING, "nat"])
    dates = pd.to_datetime(
        texts.where(filled).map(_to_iso), format="ISO8601", utc=True, errors="coerce"
    )
    if not (filled & dates.isna()).any():
        return dates
    readings = []
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)
        for day_first in (False, True) if dates.isna().all() else ():
            trial = pd.to_datetime(
                texts.where(filled), dayfirst=day_first, utc=True, errors="coerce"
            )
            if not (filled & trial.isna()).any():
                readings.append(trial)
    if not readings:
        raise table.cell_error(
            int(np.argmax(filled & dates.isna())), column, "is not an ISO date (2020-01-31)"
        )
    differ = filled & (readings[0] != readings[-1])
    if differ.any():
        raise InputError(
            f"{table.where(int(np.argmax(differ)))}: in '{texts[differ].iloc[0]}' the day and the "
            "month could be either way round. Save the dates as 2020-01-31."
        )
    return readings[0]
