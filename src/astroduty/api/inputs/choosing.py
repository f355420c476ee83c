"""Cutting the input down to the wanted sources and times."""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from astroduty.api.inputs.grouping import in_class
from astroduty.api.inputs.joining import Join
from astroduty.common.arguments import Array
from astroduty.common.errors import InputError
from astroduty.common.messages import notice, some
from astroduty.common.names import NameIndex
from astroduty.io.options import ReadOptions
from astroduty.io.tables.times.moments import read_moment
from astroduty.observations.counts import Counts
from astroduty.observations.curves import LightCurves
from astroduty.observations.spans import between

Found = Counts | list[LightCurves]


def choose(found: Found, reading: Mapping[str, Any], options: ReadOptions) -> Found:
    """Apply join, sources, source_class, start and stop, in that order."""
    join = None if reading.get("join") is None else Join(reading["join"], options)
    if join:
        if isinstance(found, Counts) and not found.named:
            raise InputError("--join matches names, so the input needs a source column.")
        everything = _tables(found)
        found = _with_tables(found, [join.add_to(table) for table in everything])
    if reading.get("sources") is not None:
        found = _keep(found, _named(_tables(found), reading["sources"]))
    if join:
        # Before --class, which would hide the sources that got no class.
        join.report(everything, _as_read(everything, _tables(found)))
    if reading.get("source_class") is not None:
        found = _keep(found, in_class(_tables(found), reading["source_class"]))
    start, stop = reading.get("start"), reading.get("stop")
    if isinstance(found, Counts) or (start is None and stop is None):
        return found
    first = -np.inf if start is None else read_moment(start, "--start")
    last = np.inf if stop is None else read_moment(stop, "--stop")
    return between(found, first, last, by_duration=reading.get("weights") == "duration")


def _as_read(everything: list[pd.DataFrame], kept: list[pd.DataFrame]) -> list[pd.DataFrame]:
    """The kept sources as they were read, without the joined associations."""
    names = {name for table in kept for name in table["source"]}
    return [table[table["source"].map(names.__contains__).to_numpy(bool)] for table in everything]


def _tables(found: Found) -> list[pd.DataFrame]:
    return [found.table] if isinstance(found, Counts) else [curves.sources for curves in found]


def _with_tables(found: Found, tables: list[pd.DataFrame]) -> Found:
    if isinstance(found, Counts):
        return replace(found, table=tables[0])
    return [replace(curves, sources=table) for curves, table in zip(found, tables, strict=True)]


def _keep(found: Found, masks: list[Array]) -> Found:
    if isinstance(found, Counts):
        return replace(found, table=found.table[masks[0]].reset_index(drop=True))
    return [curves.select(mask) for curves, mask in zip(found, masks, strict=True) if mask.any()]


def _named(tables: list[pd.DataFrame], wanted: Any) -> list[Array]:
    names = (
        list(wanted) if isinstance(wanted, Iterable) and not isinstance(wanted, str) else [wanted]
    )
    if not names:
        raise InputError("sources= is empty. Name at least one, or leave it out to keep all.")
    table = pd.concat(tables, ignore_index=True)
    index, mask = NameIndex(table), np.zeros(len(table), dtype=bool)
    for name in names:
        rows = index.require(name)
        if len(rows) > 1:
            notice(f"'{name}' matches {len(rows)} sources: {some(table['source'][rows])}.")
        mask[rows] = True
    return np.split(mask, np.cumsum([len(part) for part in tables])[:-1])
