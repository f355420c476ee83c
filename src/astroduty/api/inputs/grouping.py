"""Choosing sources by class, and splitting them by a column."""

from dataclasses import replace

import pandas as pd

from astroduty.common.arguments import Array
from astroduty.common.errors import InputError
from astroduty.common.messages import notice, some
from astroduty.io.tables.columns import find_column
from astroduty.observations.counts import Counts
from astroduty.observations.curves import States


def source_rows(data: Counts | States) -> pd.DataFrame:
    return data.table if isinstance(data, Counts) else data.sources


def take_sources(data: Counts | States, rows: Array) -> Counts | States:
    if isinstance(data, Counts):
        return replace(data, table=data.table.iloc[rows].reset_index(drop=True))
    return data.take(rows)


def split_by(data: Counts | States, column: str) -> dict[str, Counts | States]:
    """One part per value of the column, whatever its letter case, in order of first appearance."""
    rows = source_rows(data)
    position = find_column(list(rows.columns), column)
    if position is None and column.casefold() in ("class1", "source_class"):
        position = find_column(list(rows.columns), "class")
    if position is None:
        raise InputError(
            f"There is no column '{column}' to split by. The columns are: {some(rows.columns, 20)}."
        )
    labels = _labels(rows.iloc[:, position])
    parts: dict[str, Counts | States] = {}
    for members in labels.groupby(labels.str.casefold(), sort=False).indices.values():
        name = labels[members[0]] or "unclassified"
        if labels[members].nunique() > 1:
            notice(f"{some(labels[members].unique())} are taken to be one class.")
        while name in parts:
            name += "_"
        parts[name] = take_sources(data, members)
    return parts


def _labels(column: pd.Series) -> pd.Series:
    return column.astype(object).where(column.notna(), "").astype(str).str.strip()


def in_class(tables: list[pd.DataFrame], wanted: str) -> list[Array]:
    if not any("class" in table for table in tables):
        raise InputError(
            f"--class {wanted}: the input has no class column. Name one with --column class=NAME."
        )
    labels = [
        _labels(table.get("class", pd.Series("", table.index))).str.casefold() for table in tables
    ]
    masks = [(column == str(wanted).strip().casefold()).to_numpy(bool) for column in labels]
    if not any(mask.any() for mask in masks):
        sizes = pd.concat(labels).value_counts()
        listed = some((f"{name} ({size})" for name, size in sizes.items()), 15)
        raise InputError(f"No source has the class '{wanted}'. The classes are: {listed}.")
    return masks
