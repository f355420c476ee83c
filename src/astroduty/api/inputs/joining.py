"""Adding another table's columns to the sources (--join)."""

from typing import Any

import numpy as np
import pandas as pd

from astroduty.common.arguments import Array
from astroduty.common.errors import InputError
from astroduty.common.messages import notice, plural, some, warn
from astroduty.common.names import NameIndex, name_columns
from astroduty.io.options import ReadOptions
from astroduty.io.raw_table import RawTable
from astroduty.io.side_table import read_side_table

# These make or describe the counts, which a joined table must not change.
_OUR_COLUMNS = {
    *("n_obs", "n_on", "n_eff", "dc", "rule", "counted", "weights", "n_dropped", "threshold"),
    *("n_undecided", "min_exposure", "p_short", "period", "phase_coverage"),
    *("days_on", "days_off", "n_episodes"),
}
_OF_THE_INPUT = ("instrument", "bin_days", "association")


class Join:
    """A table to be matched with the sources, by name or association."""

    def __init__(self, data: Any, options: ReadOptions) -> None:
        self._raw, self._table = read_side_table(data, options)
        self._index = NameIndex(self._table)

    def add_to(self, sources: pd.DataFrame) -> pd.DataFrame:
        rows, origin = self._rows_of(sources), self._raw.origin
        added = self._table.drop(columns="source").reindex(rows).set_axis(sources.index)
        columns = {}
        for name, values in added.items():
            clashes = name in sources and _disagree(values, sources[name])
            if name in _OUR_COLUMNS or (clashes and name in _OF_THE_INPUT):
                notice(f"{origin}: its column '{name}' is added as 'joined_{name}'.")
                columns[f"joined_{name}"] = values
            elif clashes:  # Not merged, or two schemes of classes would be mixed.
                notice(f"{origin}: its '{name}' is used, and the input's becomes 'input_{name}'.")
                columns |= {name: values, f"input_{name}": sources[name]}
            else:
                columns[name] = _filled(values, sources[name]) if name in sources else values
        return sources.assign(**columns)

    def report(self, everything: list[pd.DataFrame], kept: list[pd.DataFrame]) -> None:
        """Name the `kept` sources that have no row, and the rows that match nothing at all."""
        origin = self._raw.origin
        used = np.concatenate([self._rows_of(sources) for sources in everything])
        spare = self._table["source"][~self._table.index.isin(used)]
        if np.all(used < 0):
            raise InputError(
                f"{origin}: no name matches a source. It has {some(spare)}, and the input has "
                f"{some(name for sources in everything for name in sources['source'])}."
            )
        missed = [name for table in kept for name in table["source"][self._rows_of(table) < 0]]
        if missed:
            warn(
                f"{origin} has no row for {plural(len(missed), 'source')}, which get no values "
                f"from it: {some(missed, 10)}."
            )
        if len(spare):
            notice(f"{origin}: no source matches {plural(len(spare), 'row')}: {some(spare, 10)}.")

    def _rows_of(self, sources: pd.DataFrame) -> Array:
        """Each source's row, or -1."""
        rows = np.full(len(sources), -1)
        for at, names in enumerate(zip(*name_columns(sources), strict=True)):
            if found := next(filter(None, map(self._index.find, names)), None):
                rows[at] = _one_of(found, names[0], self._table, self._raw)
        return rows


def _disagree(first: pd.Series, second: pd.Series) -> bool:
    both = first.notna() & second.notna() & (second.astype(str) != "")
    texts = [column[both].astype(str).str.casefold() for column in (first, second)]
    numbers = [pd.to_numeric(column, errors="coerce") for column in texts]
    return bool(((texts[0] != texts[1]) & (numbers[0] != numbers[1])).any())


def _filled(first: pd.Series, second: pd.Series) -> pd.Series:
    values = np.where(first.notna(), first.astype(object), second.astype(object))
    return pd.Series(values, first.index).infer_objects()


def _one_of(rows: list[int], name: object, table: pd.DataFrame, raw: RawTable) -> int:
    """Of several rows for a source: the one spelt as it is, or any if they agree."""
    if len(rows) == 1:
        return rows[0]
    rows = [row for row in rows if table["source"][row] == name] or rows
    differs = ~table.iloc[rows, 1:].duplicated().to_numpy()
    if differs.sum() > 1:
        other = rows[np.flatnonzero(differs)[1]]
        raise InputError(
            f"{raw.where(other)}: a second row for {name}, which disagrees with "
            f"{raw.row_name(rows[0])}. Keep one of them."
        )
    return rows[0]
