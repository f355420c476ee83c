"""From other arrangements to a row for each point: lists in cells, and curves one after another.

The readers name a field of a nested column 'column.field'.
"""

import re
from collections.abc import Mapping
from dataclasses import replace
from itertools import chain
from pathlib import Path
from typing import TypeGuard

import numpy as np
import pandas as pd

from astroduty.common.arguments import Array
from astroduty.common.errors import InputError
from astroduty.common.findings import Finding, report
from astroduty.io.formats.content import check_size, plain_stem
from astroduty.io.raw_table import RawTable, squeeze
from astroduty.io.tables.columns import identifier_columns, recognise

# Beside a list of points, a single value with one of these roles is a summary of them.
_SUMMARIES = ("time", "time_start", "time_stop", "flux", "error", "magnitude", "limit", "n_obs")
_ALERT_NUMBERS = {"candid", "parentcandid", "alertid"}
_LIST = re.compile(r"\s*\[.*\]\s*", re.DOTALL)


def unnest(table: RawTable, named: Mapping[str, str]) -> dict[str, RawTable]:
    """A table with a row for each point, for each nested column that lists times; by its name."""
    _expand_mappings(table)
    _parse_lists(table, named)
    listed = (at for at, c in enumerate(table.columns) if c.ndim > 1 or _is_list(_first(c)))
    lengths = {at: _lengths(table.columns[at]) for at in listed}
    is_alerts = not _ALERT_NUMBERS.isdisjoint(map(squeeze, table.headers))
    if not lengths and not table.fields:
        return {"": _without_repeats(table, named) if is_alerts else table}
    families: dict[str, dict[str, int]] = {}
    for at, header in enumerate(table.headers):
        parent, _, leaf = header.rpartition(".") if header in table.fields else ("", "", header)
        families.setdefault(parent, {})[leaf] = at
    times = {p: at for p, members in families.items() if (at := _time_of(members, named)) >= 0}
    # An alert holds its own measurement, as 'candidate', beside the earlier 'prv_candidates'.
    latest = [parent for parent, at in times.items() if parent and at not in lengths]
    tables = {}
    for parent in (parent for parent, at in times.items() if at in lengths):
        members = _beside_times(table, families[parent], lengths, named)
        own = next((families[p] for p in latest if p.casefold() in parent.casefold()), {})
        outer = {
            table.headers[at]: at
            for other, fields in families.items()
            for at in fields.values()
            if at not in lengths and other not in latest and table.headers[at] not in members
        }
        points = _points(table, outer, members, own, lengths[times[parent]], named)
        tables[parent] = _without_repeats(points, named) if latest or is_alerts else points
    if tables:
        return tables
    main = families.get(next(iter(times), ""), {})
    leaves = {at: leaf for leaf, at in main.items() if leaf not in table.headers}
    table.headers = [leaves.get(at, header) for at, header in enumerate(table.headers)]
    return {"": _with_bands(table, lengths, named)}


def _expand_mappings(table: RawTable) -> None:
    """Cells that are mappings, or lists of them, become a column for each key."""
    for header, cells in list(zip(table.headers, table.columns, strict=True)):
        first = _first(cells)
        if not any(isinstance(x, dict) for x in (first[:1] if _is_list(first) else [first])):
            continue
        table.remove_column(header)
        rows = [[r for r in (c if _is_list(c) else [c]) if isinstance(r, dict)] for c in cells]
        keys = dict.fromkeys(key for row in rows for record in row for key in record)
        if table.from_file:
            check_size(table.origin, cells=len(keys) * sum(max(len(row), 1) for row in rows))
        for key in keys:
            lists = ([record.get(key) for record in row] for row in rows)
            values = lists if _is_list(first) else (row[0] if row else None for row in lists)
            table.add_column(f"{header}.{key}", np.fromiter(values, object, len(rows)), "")
            table.fields.add(f"{header}.{key}")


def _parse_lists(table: RawTable, named: Mapping[str, str]) -> None:
    """In CSV, the Gaia archive and pandas write a list as the text '[1.5, 2.5]'."""
    firsts = [_first(cells) for cells in table.columns]
    listed = [at for at, x in enumerate(firsts) if isinstance(x, str) and _LIST.fullmatch(x)]
    if not listed or _time_of({h: at for at, h in enumerate(table.headers)}, named) not in listed:
        return
    for at in listed:
        lists = [re.findall(r"[^][,\s'\"]+", text) for text in table.texts(at)]
        if cut := [row for row, items in enumerate(lists) if "..." in items]:
            raise table.cell_error(cut[0], at, "was shortened to '...'. Save the table as Parquet")
        table.columns[at] = np.fromiter(lists, object, len(lists))


def _is_list(cell: object) -> TypeGuard[list | Array]:
    return isinstance(cell, list | np.ndarray)


def _first(cells: Array) -> object:
    """The first cell that holds anything; or else the first of all."""
    plain = cells if cells.dtype == object and cells.ndim == 1 else cells[:0]
    filled = (cell for cell in plain if (len(cell) if _is_list(cell) else not pd.isna(cell)))
    return next(chain(filled, plain), None)


def _lengths(cells: Array) -> Array:
    """How many values each cell lists."""
    return np.array([len(cell) if _is_list(cell) else 0 for cell in cells])


def _roles(columns: Mapping[str, int], named: Mapping[str, str]) -> dict[str, str]:
    names = list(columns)
    by_name = {role: name for role, name in named.items() if not name.isdecimal()}
    return {role: names[at] for role, at in recognise(names, by_name).items()}


def _time_of(columns: Mapping[str, int], named: Mapping[str, str]) -> int:
    """The position of the times among these columns, or -1."""
    roles = _roles(columns, named)
    return columns.get(roles.get("time", roles.get("time_start", "")), -1)


def _beside_times(
    table: RawTable,
    family: Mapping[str, int],
    lengths: Mapping[int, Array],
    named: Mapping[str, str],
) -> dict[str, int]:
    """The lists that are as long as the times. Another is left out, unless it is needed."""
    expected, needed = lengths[_time_of(family, named)], _roles(family, named).values()
    members = {}
    for leaf, at in ((leaf, at) for leaf, at in family.items() if at in lengths):
        if not len(uneven := np.flatnonzero(lengths[at] != expected)):
            members[leaf] = at
        elif leaf in needed and lengths[at].any():
            raise InputError(
                f"{table.where(row := uneven[0])}: '{leaf}' lists {lengths[at][row]} values for "
                f"{expected[row]} times. Mend the row, or remove it."
            )
    return members


def _joined(cells: Array) -> Array:
    """The values of all the lists, one after another."""
    if cells.ndim > 1:
        return cells.reshape(-1)
    lists = [cell for cell in cells if _is_list(cell) and len(cell)]
    if lists and all(type(cell) is np.ndarray and cell.ndim == 1 for cell in lists):
        values = np.concatenate(lists)
        return values.astype(object) if values.dtype.kind in "SU" else values
    items = (item for cell in lists for item in (cell if isinstance(cell, list) else cell.tolist()))
    return np.fromiter((str(i) if isinstance(i, list | dict) else i for i in items), object)


def _points(
    table: RawTable,
    outer: Mapping[str, int],
    members: Mapping[str, int],
    own: Mapping[str, int],
    lengths: Array,
    named: Mapping[str, str],
) -> RawTable:
    """The `outer` columns are repeated for each point. `own` holds one more point in each row."""
    roles = _roles(outer, named)
    summaries = {roles[role] for role in _SUMMARIES if role in roles}
    outer = {leaf: at for leaf, at in outer.items() if leaf not in summaries}
    each = np.arange(len(table))
    rows = np.concatenate([each if own else each[:0], np.repeat(each, lengths)])
    if table.from_file:
        check_size(table.origin, cells=len(rows) * (len(outer) + len(members)))
    numbers = table.numbering
    points = replace(table, headers=[], columns=[], units={}, row_numbers=numbers[rows])
    for leaf, at in outer.items():
        points.add_column(leaf, table.columns[at][rows], table.units.get(at, ""))
    for leaf, at in members.items():
        values = _joined(table.columns[at])
        if own:
            latest = table.columns[own[leaf]] if leaf in own else np.full(len(table), None)
            values = np.concatenate([latest, values])
        points.add_column(leaf, values, table.units.get(at, ""))
    roles = _roles({**outer, **members}, named)
    is_named = "source" in roles or identifier_columns(list(outer))
    if len(table) > 1 and not is_named and roles.get("band") not in outer:
        report(Finding("source-in-each-row", origin=table.origin))
        points.add_column("source", np.array([f"row {n}" for n in numbers], object)[rows], "")
    if not own and (empty := numbers[lengths == 0].tolist()):
        report(Finding("empty-lists", origin=table.origin, n=len(empty), rows=empty))
    return points


def _without_repeats(points: RawTable, named: Mapping[str, str]) -> RawTable:
    """Each alert repeats the history of its source, and may measure the same images anew."""
    roles = recognise(points.headers, named)
    if "time" not in roles:
        return points
    keys = [roles[role] for role in ("source", "time", "band") if role in roles]
    identifiers = identifier_columns(points.headers)
    keys += identifiers[:1] + [at for at in identifiers if squeeze(points.headers[at]) != "id"]
    images = pd.DataFrame({at: points.distinct(at)[0] for at in keys})
    if "flux" in roles and (cells := points.numbers_if_any(roles["flux"])):  # Detections first.
        images = images.iloc[np.argsort(np.isnan(cells.values), kind="stable")]
    is_repeat = images.duplicated().sort_index().to_numpy()
    if not is_repeat.any():
        return points
    report(Finding("repeated-alerts", origin=points.origin, n=int(is_repeat.sum())))
    return points.take(~is_repeat)


def _with_bands(
    table: RawTable, lengths: Mapping[int, Array], named: Mapping[str, str]
) -> RawTable:
    """Where a measurement is a list, every column of lists of one length gets two dimensions."""
    if not lengths.keys().isdisjoint(recognise(table.headers, named).values()):
        for at, counts in lengths.items():
            if table.columns[at].ndim == 1 and 0 < counts.min() == counts.max():
                cells = _joined(table.columns[at])
                table.columns[at] = cells.reshape(len(counts), -1) if counts[0] > 1 else cells
    return table


def split_blocks(table: RawTable, named: Mapping[str, str]) -> RawTable:
    """Blank lines, comments or repeated headers may part the curves of several sources."""
    table = _split_snana(table)
    if table.row_numbers is None or not table.guarded:  # Neither text nor a spreadsheet.
        return table
    starts = np.flatnonzero(np.diff(table.row_numbers) > 1) + 1
    if named.get("source") == "block":
        _number_blocks(table, starts)
    roles = recognise(table.headers, named)
    time = roles.get("time", roles.get("time_start"))
    if "source" in {*roles, *named} or time is None or not 0 < len(starts) < len(table) / 2:
        return table
    for at in identifier_columns(table.headers)[:1] + ([roles["band"]] if "band" in roles else []):
        labels = table.distinct(at)[0]  # A change in these explains the new start.
        starts = starts[labels[starts] == labels[starts - 1]]
    if len(starts) and (times := table.numbers_if_any(time)):
        steps = np.sign(np.diff(times.values))
        if 2 * np.sum(steps[starts - 1] == -np.sign(np.nansum(steps))) > len(starts):
            _number_blocks(table, starts)  # Time starts again. The unused column raises a doubt.
    return table


def _number_blocks(table: RawTable, starts: Array) -> None:
    if "block" not in table.headers:
        blocks = 1 + np.searchsorted(starts, np.arange(len(table)), side="right")
        table.add_column("block", np.char.add("block ", blocks.astype(str)).astype(object), "")


def _split_snana(table: RawTable) -> RawTable:
    """In a PHOT file, a row with MJD = -777 ends each object. The names are in another file."""
    if not {"MJD", "FLUXCAL"} <= set(table.headers):
        return table
    is_end = table.numbers(table.headers.index("MJD")) == -777
    if not is_end.any():
        return table
    objects = pd.factorize(np.cumsum(is_end)[~is_end])[0]
    table = table.take(~is_end)
    report(Finding("snana-separators", origin=table.origin, n=int(is_end.sum())))
    if "source" not in recognise(table.headers, {}):
        stem, numbers = plain_stem(Path(table.origin)), range(1, objects.max(initial=0) + 2)
        table.add_column("source", np.array([f"{stem} {n}" for n in numbers], object)[objects], "")
    return table
