"""Choosing sources by name, class and time, joining tables to them, and splitting them."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from astroduty.common.arguments import Array
from astroduty.common.errors import InputError
from astroduty.common.findings import Finding, listen, report
from astroduty.common.names import NameIndex, name_columns
from astroduty.common.options import COMMON, COUNTING, FILES, option
from astroduty.common.text import some
from astroduty.io.options import ReadOptions
from astroduty.observations.counting import Counting
from astroduty.observations.counts import Counts
from astroduty.observations.curves import MAG, LightCurves, States, between
from astroduty.observations.rules import known_rule

Found = Counts | list[LightCurves]
# These make or describe the counts, which a joined table must not change.
_OUR_COLUMNS = {
    *("n_obs", "n_on", "n_eff", "dc", "rule", "counted", "weights", "n_dropped", "threshold"),
    *("n_undecided", "min_exposure", "p_short", "phase_coverage"),
    *("threshold_unit", "effective_threshold", "energy_fraction", "energy_fraction_low"),
    *("binned", "min_depth", "blocks_p0", "n_blocks", "quiescent_p0", "undecided"),
    *("days_on", "days_off", "n_episodes", "statistics_of", "intrinsic_threshold"),
}
_OF_THE_INPUT = ("instrument", "bin_days", "association")


@dataclass(frozen=True, kw_only=True)
class Reading(ReadOptions, Counting):
    """The options of every function that reads data."""

    section = COUNTING

    source_class: str | Iterable[str] | None = option(
        None,
        "Keep only the sources of this class.",
        "NAME",
        flag="--class",
        repeat=True,
        section=COMMON,
    )
    sources: str | Iterable[str] | None = option(
        None,
        "Keep only these sources, by name or association.",
        "NAME",
        flag="--source",
        repeat=True,
        section=COMMON,
    )
    start: float | str | None = option(None, "Keep the times from this MJD or date.", "T")
    stop: float | str | None = option(None, "Keep the times up to this MJD or date.", "T")
    join: Path | pd.DataFrame | list[Path | pd.DataFrame] | None = option(
        None,
        "Add this table's columns, matching sources by name.",
        "FILE",
        repeat=True,
        section=FILES,
    )


def choose(found: Found, reading: Reading) -> Found:
    """Apply join, sources, source_class, start and stop, in that order."""
    given = reading.join if isinstance(reading.join, list | tuple) else [reading.join]
    joins = [Join(table, reading) for table in given if table is not None]
    if joins and isinstance(found, Counts) and not found.named:
        raise InputError("--join matches names, so the input needs a source column.")
    for join in joins:
        found = _with_tables(found, list(map(join.add_to, _tables(found))))
    if reading.sources is not None:
        found = _keep(found, _named(_tables(found), reading.sources))
    for join in joins:
        # Before --class, which would hide the sources that got no class.
        join.report([name for table in _tables(found) for name in table["source"]], joins)
    if reading.source_class is not None:
        found = _keep(found, in_class(_tables(found), reading.source_class))
    start, stop = reading.start, reading.stop
    if isinstance(found, Counts) or (start is None and stop is None):
        return found
    from astroduty.io.tables.times import read_moment

    first = -np.inf if start is None else read_moment(start, "--start")
    last = np.inf if stop is None else read_moment(stop, "--stop")
    if reading.rule and reading.rule.is_relative:
        report(Finding("threshold-of-window"))
    return between(found, first, last, by_duration=reading.weights == "duration")


@contextmanager
def about_the_chosen(reading: Reading) -> Iterator[None]:
    """Keep back the warning that a band lacks sources which were not asked for.

    A source that is asked for by name, and is lacking, is an error, which the warning explains.
    """
    is_read = False
    try:
        with listen(holds_warnings=True) as held:
            yield
        is_read = True
    finally:
        for finding in held.findings:
            if is_read and finding.code == "source-not-in-band":
                report(*_of_the_chosen(finding, reading))
            elif finding.severity != "notice":
                report(finding)


def _of_the_chosen(finding: Finding, reading: Reading) -> Iterator[Finding]:
    lost = finding.sources if reading.sources is None else []
    if lost and reading.source_class is not None:
        asked = {str(name).strip().casefold() for name in _listed(reading.source_class, "class")}
        pairs = zip(lost, finding.figures["classes"], strict=True)
        lost = [name for name, label in pairs if label.casefold() in {"", *asked}]
    if lost:
        yield Finding(finding.code, lost, origin=finding.figures["origin"])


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


def _listed(wanted: Any, keyword: str) -> list[Any]:
    is_one = isinstance(wanted, str) or not isinstance(wanted, Iterable)
    if not (names := [wanted] if is_one else list(wanted)):
        raise InputError(f"{keyword}= is empty. Name at least one, or leave it out to keep all.")
    return names


def _named(tables: list[pd.DataFrame], wanted: Any) -> list[Array]:
    table = pd.concat(tables, ignore_index=True)
    index, mask = NameIndex(table), np.zeros(len(table), dtype=bool)
    for name in _listed(wanted, "sources"):
        rows = index.require(name)
        if len(rows) > 1:
            report(Finding("name-matches-several", table["source"][rows], name=str(name)))
        mask[rows] = True
    return np.split(mask, np.cumsum([len(part) for part in tables])[:-1])


def source_rows(data: Counts | States) -> pd.DataFrame:
    return data.table if isinstance(data, Counts) else data.sources


def take_sources(data: Counts | States, rows: Array) -> Counts | States:
    if isinstance(data, Counts):
        return replace(data, table=data.table.iloc[rows].reset_index(drop=True))
    return data.take(rows)


def with_meaning(data: Counts | States) -> Counts | States:
    """Without the sources whose count says nothing of their duty cycle.

    A row of a counts table with N = 0 stays: that is how one asks for a source's prior.
    """
    rows, n_obs = source_rows(data), data.n_obs
    numbers = rows.reindex(columns=["threshold", "n_undecided"])
    threshold, undecided = numbers.apply(pd.to_numeric, errors="coerce").to_numpy(float).T
    labels = rows.get("rule", pd.Series("", rows.index))
    own = [label for label in labels.unique() if (rule := known_rule(label)) and rule.is_relative]
    is_own = labels.isin(own).to_numpy() & ("threshold" in rows) & (n_obs > 0)
    is_flux = ~rows.get("threshold_unit", pd.Series("", rows.index)).isin([MAG]).to_numpy()
    causes = {
        "no observation is usable": (n_obs == 0) & isinstance(data, States),
        "every point is an upper limit that decides nothing": (n_obs > 0) & (undecided >= n_obs),
        "no flux was measured, so there is no threshold": is_own & np.isnan(threshold),
        "the fluxes set a threshold that is not above 0, which noise alone meets": (
            is_own & is_flux & (threshold <= 0)
        ),
    }
    kept = leave_out(rows, causes, " Use a fixed flux or a detection rule." * bool(is_own.any()))
    return data if len(kept) == len(rows) else take_sources(data, kept)


def leave_out(rows: pd.DataFrame, causes: dict[str, Array], remedy: str = "") -> Array:
    """The positions of the sources that no cause marks. The others are named."""
    found = [
        Finding("sources-left-out", rows["source"][hit], cause=cause)
        for cause, hit in causes.items()
        if hit.any()
    ]
    kept = np.flatnonzero(~np.any(list(causes.values()), axis=0))
    if found and not len(kept):
        told = " ".join(f"{some(each.sources)}: {each.figures['cause']}." for each in found)
        raise InputError(f"There is no duty cycle to give. {told}{remedy}")
    report(*found)
    return kept


def rows_by(rows: pd.DataFrame, column: str) -> dict[str, Array]:
    """One part per value of the column, whatever its letter case, in order of first appearance."""
    from astroduty.io.tables.columns import find_column

    position = find_column(list(rows.columns), column)
    if position is None and column.casefold() in ("class1", "source_class"):
        position = find_column(list(rows.columns), "class")
    if position is None:
        raise InputError(
            f"There is no column '{column}' to split by. The columns are: {some(rows.columns, 20)}."
        )
    labels = _labels(rows.iloc[:, position])
    parts: dict[str, Array] = {}
    for members in labels.groupby(labels.str.casefold(), sort=False).indices.values():
        name = labels[members[0]] or "unclassified"
        if labels[members].nunique() > 1:
            report(Finding("classes-merged", labels=labels[members].unique().tolist()))
        while name in parts:
            name += "_"
        parts[name] = np.asarray(members)
    return parts


def _labels(column: pd.Series) -> pd.Series:
    return column.astype(object).where(column.notna(), "").astype(str).str.strip()


def in_class(tables: list[pd.DataFrame], wanted: Any) -> list[Array]:
    names = {str(name).strip().casefold(): name for name in _listed(wanted, "source_class")}
    if not any("class" in table for table in tables):
        raise InputError(
            f"--class {some(names.values())}: the input has no class column. Name one with "
            "--column class=NAME."
        )
    labels = [
        _labels(table.get("class", pd.Series("", table.index))).str.casefold() for table in tables
    ]
    sizes = pd.concat(labels).value_counts()
    for key, name in names.items():
        if key not in sizes:
            listed = some((f"{label} ({size})" for label, size in sizes.items()), 15)
            raise InputError(f"No source has the class '{name}'. The classes are: {listed}.")
    return [column.isin(names).to_numpy(bool) for column in labels]


class Join:
    """A table to be matched with the sources, by name or association."""

    def __init__(self, data: Any, options: ReadOptions) -> None:
        from astroduty.io.reading import read_side_table

        self._raw, self.table = read_side_table(data, options)
        self._index = NameIndex(self.table)
        self.rows: dict[Any, int] = {}  # Of the sources that have one.

    def add_to(self, sources: pd.DataFrame) -> pd.DataFrame:
        rows = np.array(list(map(self._row_of, zip(*name_columns(sources), strict=True))))
        self.rows |= zip(sources["source"][rows >= 0], rows[rows >= 0], strict=True)
        added = self.table.drop(columns="source").reindex(rows).set_axis(sources.index)
        columns, origin = {}, self._raw.origin
        for name, values in added.items():
            clashes = name in sources and _disagree(values, sources[name])
            if name in _OUR_COLUMNS or (clashes and name in _OF_THE_INPUT):
                report(Finding("joined-column-renamed", origin=origin, column=name))
                columns[f"joined_{name}"] = values
            elif clashes:  # Not merged, or two schemes of classes would be mixed.
                report(Finding("joined-column-replaces", origin=origin, column=name))
                columns |= {name: values, f"input_{name}": sources[name]}
            else:
                own = sources.get(name, values).astype(object)
                columns[name] = values.astype(object).where(values.notna(), own).infer_objects()
        return sources.assign(**columns)

    def report(self, kept: list[Any], joins: list["Join"]) -> None:
        """Name the `kept` sources that no table gives these columns, and the rows never used."""
        origin = self._raw.origin
        if not self.rows:
            names = f"It has {some(self.table['source'])}, and the input has {some(kept)}"
            raise InputError(f"{origin}: no name matches a source. {names}.")
        alike = [other for other in joins if set(other.table) >= set(self.table)]
        missed = [name for name in kept if not any(name in other.rows for other in alike)]
        spare = self.table["source"][~self.table.index.isin(self.rows.values())]
        if missed:
            report(Finding("join-lacks-sources", missed, origin=origin))
        if len(spare):
            report(Finding("join-has-spare-rows", spare, origin=origin))

    def _row_of(self, names: tuple[Any, ...]) -> int:
        """A source's row, or -1. Of several, it is the one spelt as it is, or any if they agree."""
        rows = next(filter(None, map(self._index.find, names)), [-1])
        if len(rows) > 1:
            rows = [row for row in rows if self.table["source"][row] == names[0]] or rows
            if len(distinct := self.table.iloc[rows, 1:].drop_duplicates().index) > 1:
                raise InputError(
                    f"{self._raw.where(distinct[1])}: a second row for {names[0]}, which disagrees "
                    f"with {self._raw.row_name(rows[0])}. Keep one of them."
                )
        return rows[0]


def _disagree(first: pd.Series, second: pd.Series) -> bool:
    both = first.notna() & second.notna() & (second.astype(str) != "")
    texts = [column[both].astype(str).str.casefold() for column in (first, second)]
    numbers = [pd.to_numeric(column, errors="coerce") for column in texts]
    return bool(((texts[0] != texts[1]) & (numbers[0] != numbers[1])).any())
