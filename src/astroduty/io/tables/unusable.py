"""Rows that are no observations: flagged, unexposed, outside the good times, or copies."""

import re
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import pandas as pd

from astroduty.common.arguments import Array
from astroduty.common.findings import Finding, listen, report
from astroduty.io.raw_table import MISSING, TRUTH, RawTable
from astroduty.io.tables.layout import Layout
from astroduty.io.tables.surveys import columns_named
from astroduty.io.tables.times import read_times
from astroduty.observations.curves import LightCurves

_FINE = {"ok", "good", "g", "pass", "passed", "success", "converged", *MISSING} - {"*"}

Reasons = Iterator[tuple[str, Array]]  # Each with its rows.


def rejections(layout: Layout, curves: LightCurves) -> dict[str, Array]:
    reasons = [*_flagged(layout)]
    if curves.flux is not None:
        reasons += [*_unexposed(layout, curves), *_outside_good_times(layout, curves)]
        reasons += _copies(layout.table, curves)
    found: dict[str, Array] = {}
    for reason, rows in reasons:
        found[reason] = found.get(reason, False) | rows
    return found


def without(curves: LightCurves, rows: Array) -> LightCurves:
    return replace(curves, rejected=curves.rejected | {"in doubt": rows})


def is_set(table: RawTable, column: int) -> Array:
    """Mark the cells of a flag that hold anything but 0, false, a word of approval, or nothing."""
    if cells := table.numbers_if_any(column):
        return np.nan_to_num(cells.values) != 0
    codes, texts = table.distinct(column)
    words = [text.casefold() for text in texts]
    return np.array([TRUTH.get(word, word not in _FINE) for word in words], bool)[codes]


def _flagged(layout: Layout) -> Reasons:
    table = layout.table
    for role in [role for role in ("flag", "success") if role in layout.roles]:
        header, column = layout.header(role), layout.roles[role]
        if role == "flag":
            reason, rows = f"a non-zero {header}", is_set(table, column)
        else:
            cells = table.numbers_if_any(column)
            values = cells.values if cells else table.truths(column)
            reason, rows = f"a false {header}", values == 0
        is_fit = re.search("fit|minuit|converge|^success$", header, re.IGNORECASE)
        yield "a failed fit" if is_fit else reason, rows
        if 2 * rows.sum() > len(rows) > 3:
            figures = {"column": header, "role": role, "n_rows": rows.sum(), "n_all": len(rows)}
            report(Finding("most-rows-flagged", serious=False, origin=table.origin, **figures))
    for reason, signs in () if layout.is_barred("flag") else layout.survey.unusable.items():
        held = [(at, codes) for name, codes in signs.items() for at in columns_named(table, name)]
        if len(held) >= len(signs):
            yield reason, np.all([_holds(table, at, codes) for at, codes in held], axis=0)


def _holds(table: RawTable, column: int, codes: list[str | float]) -> Array:
    cells = None if isinstance(codes[0], str) else table.numbers_if_any(column)
    return np.isin(cells.values if cells else table.texts(column), codes)


def _unexposed(layout: Layout, curves: LightCurves) -> Reasons:
    """Some programs write an empty bin for every gap. One that holds a value may be no gap."""
    if curves.exposure is None or (is_exposed := curves.exposure > 0).all():
        return
    flux, is_limit = curves.column("flux"), curves.marks("is_limit")
    is_void = (curves.exposure == 0) & (np.isnan(flux) | curves.marks("is_empty")) & ~is_limit
    if curves.state is None:
        yield "no exposure and no value", is_void
    if is_exposed.any():
        exposure = np.where(is_exposed, curves.exposure, np.median(curves.exposure[is_exposed]))
        layout.doubt_rows(
            ~is_exposed & ((curves.column("error") > 0) | (np.abs(flux) > 0) | is_limit),
            "a value has no exposure, and is dropped",
            "If they are observations, add --weights equal.",
            lambda read, rows: replace(read, exposure=np.where(rows, exposure, curves.exposure)),
        )


def _outside_good_times(layout: Layout, curves: LightCurves) -> Reasons:
    """The bins that no good time interval touches."""
    table, flux = layout.table, curves.column("flux")
    if "time" not in layout.roles or not any(map(len, table.good_times)):
        return
    length = np.nan_to_num(curves.column("duration"))
    place = np.nan_to_num(table.keyword("TIMEPIXR"), nan=0.5)  # Of the time within its bin.
    first, last = (curves.column("time") + (end - place) * length for end in (0.001, 0.999))
    is_inside = np.isnan(first)
    # The intervals share the curve's clock where they state none, but not its TIMEZERO.
    shared = {key: value for key, value in table.meta.items() if not key.startswith("TIMEZER")}
    for intervals in filter(len, table.good_times):  # One for each chip, perhaps.
        units = dict.fromkeys((0, 1), intervals.unit(0) or table.unit(layout.roles["time"]))
        intervals = replace(intervals, meta=shared | intervals.meta, units=units)
        with listen(capture=True):
            start, stop = (read_times(intervals, at, layout.options.time_format) for at in (0, 1))
        n_begun = np.searchsorted(np.sort(start), last, side="right")
        is_inside |= n_begun > np.searchsorted(np.sort(stop), first)
    has_signal = np.nan_to_num(flux) != 0
    if np.sum(has_signal & ~is_inside) > np.sum(has_signal & is_inside):  # Another zero of time.
        cause = "no counts mean off: the good times miss most signals, and are not applied"
        layout.doubt_rows(flux == 0, cause, "If they were not observed, remove them.", without)
    else:
        is_inside |= has_signal & (curves.column("exposure") > 0)  # The file says it was observed.
        yield "outside the good time intervals", ~is_inside


def _copies(table: RawTable, curves: LightCurves) -> Reasons:
    """The rows that were pasted twice."""
    time, owner = curves.time, curves.owner
    if time is None or np.all(time[1:] > time[:-1]) or np.diff(np.sort(time + 1e6 * owner)).all():
        return
    is_copy = pd.DataFrame({"time": time, "flux": curves.flux, "owner": owner}).duplicated()
    if is_copy.sum() ** 2 > len(time):  # Fewer may be chance, and cannot move a count by much.
        cells = {at: table.distinct(at)[0] for at in range(len(table.headers))}
        yield "a copy of another row", pd.DataFrame(cells).duplicated().to_numpy()
