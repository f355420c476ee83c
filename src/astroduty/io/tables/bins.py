"""The one place that decides each row's time, its length and its exposure."""

import re
from contextlib import suppress
from time import time as now
from typing import Any

import numpy as np

from astroduty.common.arguments import Array
from astroduty.common.errors import InputError
from astroduty.common.findings import Finding, listen, report
from astroduty.io.explanation import EARLIEST_MJD, date_of
from astroduty.io.options import DAY, UNIX_EPOCH, time_format_of
from astroduty.io.raw_table import MISSING, TRUTH, RawTable, keys_of, squeeze, words_of
from astroduty.io.tables.columns import find_column, time_columns
from astroduty.io.tables.dates import calendar_parts, date_and_clock, read_calendar
from astroduty.io.tables.layout import Layout
from astroduty.io.tables.times import days_in, read_times, seconds_in
from astroduty.observations.curves import LightCurves

_HEAD = 2000  # Rows by which a column is judged.
_UNEVEN = 1.5  # Of the longest bin to the shortest. Calendar months and a cut last bin pass.
_SAME_NIGHT = 1.5  # Days between a night's date and any moment of it.
_RELATIVE_TIME = re.compile(r"since|after|delta|^dt|phase|rest|rel|t0|trig|elapsed|^days?$")
_CENTURY = 40_000  # Days, roughly.


def varies(values: Array, owner: Array) -> bool:
    """Whether any source has two different values."""
    if len(values) > 1000 and varies(values[:1000], owner[:1000]):  # That nearly always tells.
        return True
    sample = np.empty(owner.max() + 1, values.dtype)
    sample[owner] = values
    return bool(np.any((values != sample[owner]) & (values == values)))


def holds_states(layout: Layout) -> bool:
    """Whether there is a column of states that says nothing but on and off."""
    words = layout.table.distinct(layout.roles["state"])[1] if "state" in layout.roles else ["?"]
    return {word.casefold() for word in words} <= {*TRUTH, *MISSING}


def read_bins(layout: Layout) -> dict[str, Any]:
    """The fields of `LightCurves` that concern time. The roles are left with the columns taken."""
    roles, named = layout.roles, layout.options.columns
    time, duration, edges = _centres(layout), None, {"time_start", "time_stop"} & roles.keys()
    if edges and (time is None or edges & named.keys()):
        middle, duration = _from_edges(layout)
        time = middle if time is None else time
    elif len(edges) == 2 and time is not None:
        middle, duration = _edges_beside(layout, time)
        is_date = "time" not in named and not np.any(time % 1 > 0)
        if is_date and duration is not None and np.all(duration < 0.9) and _agree(middle, time):
            time = middle
            del roles["time"]
    if duration is not None and (is_reversed := duration < 0).any():
        cause = f"is before its '{layout.header('time_start')}'"
        raise layout.table.cell_error(int(is_reversed.argmax()), roles["time_stop"], cause)
    if duration is not None and (duration > 0).any():
        uneven = np.nanmax(duration) > _UNEVEN * duration[duration > 0].min()
    else:
        duration, uneven = _stated_lengths(layout), False
        # A table of states has the column only if its rows were weighted so.
        if duration is not None and "duration" in roles and holds_states(layout):
            uneven = varies(duration, layout.owner)
        if duration is not None and time is not None and not {"time", "time_stop"} & roles.keys():
            time = time + np.nan_to_num(duration) / 2
    exposure = _exposures(layout, duration)
    return {"time": time, "duration": duration, "uneven": bool(uneven), "exposure": exposure}


def _read(layout: Layout, table: RawTable, column: int, like: int | None = None) -> Array:
    is_ours = "state" in layout.roles and table.headers[column] == "time"  # As --states writes it.
    time_format = layout.options.use("time_format")
    return read_times(table, column, time_format, expect_mjd=is_ours, like=like)


def _centres(layout: Layout) -> Array | None:
    """The times of the column that the user or the survey names, or else of the best one."""
    table, roles = layout.table, layout.roles
    if "time" not in layout.options.columns and "time" not in table.stated:
        first, (usual, loose) = roles.pop("time", None), time_columns(table.headers)
        taken = {None, *roles.values()}
        if "time_start" in roles:  # Its date may stand apart, and is no time of its own.
            taken |= {*loose, date_and_clock(table, roles["time_start"])[0]}
        elif first not in usual and (parts := calendar_parts(table)):
            roles["time"] = parts[0]
            return read_calendar(table, parts)
        columns = [at for at in (first, *usual, *loose) if at is not None and at not in taken]
        if columns and _is_bare_clock(table, columns[0]):
            columns.sort(key=lambda at: date_and_clock(table, at)[0] is None)
        if (best := _best_column(layout, list(dict.fromkeys(columns)), usual)) is not None:
            roles["time"] = best
    return _read(layout, table, roles["time"]) if "time" in roles else None


def _is_bare_clock(table: RawTable, column: int) -> bool:
    """Small numbers with no unit, such as 0.5, 12.5 or 1230, which a date would beat."""
    if squeeze(table.headers[column]) not in ("time", "utc") or table.unit(column):
        return False
    cells = table.take(np.arange(min(len(table), _HEAD))).numbers_if_any(column)
    return cells is not None and not np.any((cells.values < 0) | (cells.values > 2400))


def _best_column(layout: Layout, columns: list[int], usual: list[int]) -> int | None:
    """The first whose times change along a curve, or a later one that gives them more exactly."""
    owner, best, unchanging = layout.owner, None, None
    ends = {str(cell) for at in columns for cell in layout.table.columns[at][[0, -1]]}
    if columns == usual[:1] and len(ends) > 1 and "time_start" not in layout.roles:
        return columns[0]  # There is no choice to make.
    # The judges are the first rows of the longest curve, and its last.
    rows = np.flatnonzero(owner == np.bincount(owner[:: 1 + len(owner) // _HEAD]).argmax())
    head, own = layout.table.take(np.append(rows[:-1][:_HEAD], rows[-1])), np.zeros(0)
    for column in columns:
        is_first_choice = column == columns[0] and column in usual
        # Other columns may hold anything.
        with suppress(*[] if is_first_choice else [InputError]), listen(capture=True):
            times = _read(layout, head, column)
            changes = len(owner) == 1 or _detail(times)[0] > 1
            if changes if best is None else _agree(times, own) and _detail(times) > _detail(own):
                best, own = column, times
            elif is_first_choice and "time_start" not in layout.roles:
                cells = layout.table.numbers_if_any(column)
                unchanging = None if cells and not np.nan_to_num(cells.values).any() else column
    return unchanging if best is None else best


def _detail(times: Array) -> tuple[int, bool]:
    """How many moments there are, and whether their times of day differ."""
    known = times[np.isfinite(times)]
    return len(np.unique(known)), len(np.unique(known.round(6) % 1)) > 1


def _agree(finer: Array, times: Array) -> bool:
    return bool(np.all((np.abs(finer - times) < _SAME_NIGHT) | np.isnan(times)))


def _from_edges(layout: Layout) -> tuple[Array, Array | None]:
    """The middle of each bin, and its length if both edges are given."""
    columns = [layout.roles[role] for role in ("time_start", "time_stop") if role in layout.roles]
    edges = [_read(layout, layout.table, column, columns[0]) for column in columns]
    if len(edges) == 1:
        return edges[0], None
    length = edges[1] - edges[0]
    if date_and_clock(layout.table, columns[1])[1] is not None:  # A clock that has passed midnight.
        length += (length < 0) & (length > -1)
    return edges[0] + length / 2, length


def _edges_beside(layout: Layout, time: Array) -> tuple[Array, Array | None]:
    """Unless they move with the time, they are edges of something else, or its two errors."""
    with suppress(InputError), listen(capture=True):
        middle, lengths = _from_edges(layout)
        steps = np.sign(np.diff(middle).round(9)) * np.sign(np.diff(time))
        is_in_step = np.sum(steps > 0) >= 0.9 * np.sum((np.diff(time) != 0) & ~np.isnan(steps))
        if is_in_step and lengths is not None and np.mean(lengths < 0) < 0.25:
            return middle, lengths
    del layout.roles["time_start"], layout.roles["time_stop"]
    return time, None


def _stated_lengths(layout: Layout) -> Array | None:
    """In days, from a column or else from the keyword TIMEDEL."""
    table, roles = layout.table, layout.roles
    of_keywords = days_in(str(table.meta.get("TIMEUNIT", "")))
    if "duration" not in roles:
        length = table.keyword("TIMEDEL") * (of_keywords or 1 / DAY)
        return np.full(len(table), length) if length > 0 else None
    if "duration" not in layout.options.columns and not table.numbers_if_any(roles["duration"]):
        del roles["duration"]
        return None
    header, unit = layout.header("duration"), table.unit(roles["duration"])
    unit = unit or "h" * bool(words_of(header) & {"hr", "hrs", "hour"})
    of_time = days_in(table.unit(roles["time"])) if "time" in roles else None
    usual = 1 / DAY if squeeze(header) == "timedel" else of_time or 1
    return layout.numbers("duration") * (days_in(unit) or of_keywords or usual)


def _exposures(layout: Layout, duration: Array | None) -> Array | None:
    """In seconds, as stated; failing that by OGIP's convention, the bin's length times FRACEXP."""
    table, stated = layout.table, None
    if (column := layout.roles.get("exposure")) is not None:
        stated, unit = table.numbers(column), table.unit(column).strip() or "s"
        if np.any(stated < 0):
            raise table.cell_error(int(np.argmax(stated < 0)), column, "is a negative exposure")
        if seconds_in(unit) is None:
            report(Finding("exposure-not-a-time", origin=table.origin, unit=unit))
        stated *= seconds_in(unit) or 1
    fraction = find_column(table.headers, "FRACEXP")
    if duration is None or fraction is None or (stated is not None and not np.isnan(stated).any()):
        return stated
    layout.roles["fracexp"] = fraction
    # Rounding takes out what the detour through days has added.
    implied = np.round(duration * DAY, 9) * table.numbers(fraction)
    return implied if stated is None else np.where(np.isnan(stated), implied, stated)


def check_times(layout: Layout, curves: LightCurves) -> None:
    """Refuse a flux that is a time, and warn of dates that no observation can have."""
    role = next((r for r in ("time", "time_start", "time_stop") if r in layout.roles), None)
    if role is None or not (is_known := np.isfinite(curves.column("time"))).any():
        return
    table, header, flux = layout.table, layout.header(role), curves.column("flux")
    # In a table with no header, the end of a bin is easily taken for the flux.
    cells = table.numbers_if_any(layout.roles[role]) if abs(flux[0]) > 10_000 else None
    if cells and len(table) > 1 and np.allclose(flux, cells.values, rtol=0.01, atol=0):
        raise InputError(
            f"{table.origin}: the flux column '{layout.header('flux')}' follows the time column "
            f"'{header}', so it is a time too. A bin's edges are named with --column time_start= "
            "and time_stop=."
        )
    if curves.state is not None:
        return
    time, given = curves.column("time")[is_known], time_format_of(layout.options.time_format or "")
    first, middle = time.min(), np.median(time[:: 1 + len(time) // _HEAD])
    # Times that start near 0 count from some event, and are no dates at all.
    is_relative = first < 300 or _RELATIVE_TIME.search(keys_of(header)[1])
    is_early = middle < EARLIEST_MJD and not is_relative and not (given and not given.zero)
    today, is_stray = UNIX_EPOCH + now() / DAY, np.abs(time - middle) > _CENTURY
    begins_wrong = is_early or first > today + 366
    if begins_wrong or (not given and np.mean((time > today + 20 * 366) & ~is_stray) > 0.1):
        date, origin = date_of(first if begins_wrong else time.max()), table.origin
        is_end = not begins_wrong
        report(Finding("impossible-dates", origin=origin, column=header, date=date, is_end=is_end))
    # Old plates, from MJD 10,000 to 30,000, show that the curve really is that long.
    elif is_stray.any() and 40_000 < middle < 70_000 and np.all(np.abs(time - 20_000) >= 10_000):
        place, date = table.where(np.flatnonzero(is_known)[is_stray][0]), date_of(time[is_stray][0])
        report(Finding("stray-dates", place=place, date=date, n_rows=int(is_stray.sum())))
