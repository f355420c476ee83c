"""Everything a user passes as data: files, folders, and tables in memory."""

import os
from collections import Counter
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import pandas as pd

from astroduty.common.errors import InputError
from astroduty.common.messages import notice, plural, some, warn
from astroduty.io.files import read_file
from astroduty.io.formats.content import plain_stem
from astroduty.io.formats.in_memory import from_object
from astroduty.io.interpreting import interpret
from astroduty.io.options import ReadOptions
from astroduty.observations.counts import Counts
from astroduty.observations.curves import LightCurves


def read_inputs(data: Any, options: ReadOptions) -> Counts | list[LightCurves]:
    is_many = isinstance(data, list | tuple | Iterator) and not hasattr(data, "read")
    items = [found for item in (data if is_many else [data]) for found in _expand(item)]
    if not items:
        raise InputError("No input was given.")
    parts: list[tuple[str, Counts | LightCurves]] = []
    failures = []
    for number, item in enumerate(items, 1):
        try:
            if isinstance(item, Path):
                parts.append((str(item), read_file(item, options)))
            else:
                name = "source" if len(items) == 1 else f"source {number}"
                parts.append((f"table {number}", interpret(from_object(item), name, options)))
        except InputError as error:
            if len(items) == 1 or not isinstance(item, Path):
                raise
            failures.append(str(error))
    if failures and not (options.skip_unreadable and parts):
        advice = " Mend or move them, or pass --skip-unreadable." if parts else ""
        heading = f"{plural(len(failures), 'file')} of {len(items):,} cannot be read.{advice}"
        raise InputError("\n  ".join([heading, *failures]))
    for failure in failures:
        warn(f"Skipped {failure}")

    counts = {origin: part for origin, part in parts if isinstance(part, Counts)}
    curves = [part for _, part in parts if isinstance(part, LightCurves)]
    if counts and curves:
        raise InputError(
            f"{next(iter(counts))} holds counts but {curves[0].origin} holds light curves. "
            "Run count on the light curves first, and pass both counts tables."
        )
    if curves:
        curves = _tell_binnings_apart(curves)
        _check_distinct([(part.origin, part.sources["source"]) for part in curves])
        return curves
    return _join_counts([(origin, counts[origin]) for origin, _ in parts])


def _expand(item: Any) -> list[Any]:
    if not isinstance(item, str | os.PathLike):
        return [item]
    path = Path(item).expanduser()
    try:
        if not path.is_dir():
            return [path]
        entries = sorted(entry for entry in path.iterdir() if not entry.name.startswith("."))
    except OSError as error:
        raise InputError(f"{path}: cannot be read: {error.strerror}.") from None
    folders = [entry.name for entry in entries if entry.is_dir()]
    if len(folders) == len(entries):
        raise InputError(
            f"{path}: the folder holds no files." + (" Name its subfolders." if folders else "")
        )
    if folders:
        notice(f"{path}: subfolders are not read ({some(folders)}).")
    return [entry for entry in entries if not entry.is_dir()]


def _tell_binnings_apart(curves: list[LightCurves]) -> list[LightCurves]:
    """Where one source comes in two binnings, each is named after its file."""
    binned = {
        position: (part.sources["source"][0], part.sources["bin_days"][0])
        for position, part in enumerate(curves)
        if len(part.sources) == 1 and "bin_days" in part.sources
    }
    binnings = Counter(name for name, _ in set(binned.values()))
    renamed = list(curves)
    for position, (name, _) in binned.items():
        if binnings[name] > 1:
            notice(f"{name} comes in several binnings, so each is named after its file.")
            part = curves[position]
            stem = plain_stem(Path(part.origin))
            renamed[position] = replace(part, sources=part.sources.assign(source=stem))
    return renamed


def _check_distinct(parts: list[tuple[str, pd.Series]]) -> None:
    first_seen: dict[str, str] = {}
    for origin, names in parts:
        for name in names.tolist():
            if name in first_seen:
                raise InputError(
                    f"{origin}: duplicate source name '{name}', first seen in {first_seen[name]}. "
                    "Pass only one, or join them in one table."
                )
            first_seen[name] = origin


def _join_counts(parts: list[tuple[str, Counts]]) -> Counts:
    if len(parts) == 1:
        return parts[0][1]
    for origin, part in parts:
        if not part.named:
            raise InputError(f"{origin}: to be joined with other tables, it needs a source column.")
        if ("n_eff" in part.table) != ("n_eff" in parts[0][1].table):
            raise InputError(f"Only one of {origin} and {parts[0][0]} has an n_eff column.")
    _check_distinct([(origin, part.table["source"]) for origin, part in parts])
    return Counts(pd.concat([part.table for _, part in parts], ignore_index=True))
