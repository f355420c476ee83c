"""Whether sources are on more often inside some windows of time."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from astroduty.api.choosing import Reading
from astroduty.api.counting import read_timelines
from astroduty.api.loading import Dependence, Loaded, read_raw
from astroduty.common.arguments import Array, generator, not_negative, resolve_seed, whole
from astroduty.common.errors import InputError
from astroduty.common.findings import Finding, listen, report
from astroduty.common.names import NameIndex
from astroduty.common.options import MODEL, option, with_keywords
from astroduty.common.progress import WithProgress, tracked
from astroduty.common.text import html_facts, html_table
from astroduty.io.raw_table import RawTable
from astroduty.io.windows import read_windows
from astroduty.observations.curves import MADE_WITH, States
from astroduty.observations.episodes import Timeline
from astroduty.observations.windows import Windows
from astroduty.source.coincidence import Shifts, stack

_LONG = 0.1  # Of the curve.
_SIGNIFICANT = 0.05
_DESCRIBED = ("class", *MADE_WITH, "threshold", "threshold_unit", "weights", "counted")


@dataclass(frozen=True, kw_only=True)
class Shifting(WithProgress):
    pad: float = option(
        0.0, "Widen each window by this many days on both sides.", "DAYS", check=not_negative
    )
    trials: int = option(
        100_000,
        "The number of random shifts of a stack, whose p value cannot fall below 1/N.",
        "N",
        check=lambda value, flag: whole(value, flag, 100, 10_000_000),
        section=MODEL,
    )
    seed: int | None = option(None, "Makes the stack's p value repeatable.", "N", section=MODEL)


@dataclass(frozen=True)
class WindowedCurve:
    """One source's curve, with its windows and their rows in the user's table."""

    line: Timeline
    weight: Array
    is_by_time: bool  # Whether the weights are lengths of time, which the grid has already.
    windows: Windows
    rows: Array

    def measure(self) -> tuple[dict[str, Any], Shifts | None]:
        """The source's row of results, and its shifts if it has points inside and outside."""
        line, beyond = self.line, self.windows.are_beyond(self.line)
        seen = self.windows.take(self.windows.are_observed(line))
        inside = seen.hold(line.time, line.start, line.stop)
        shifts = None
        if inside.any() and not inside.all():
            shifts = Shifts.of(line, np.ones(len(inside)) if self.is_by_time else self.weight, seen)
        row: dict[str, Any] = {}
        for side, mask in (("inside", inside), ("outside", ~inside)):
            dc = np.average(line.counted[mask], weights=self.weight[mask]) if mask.any() else np.nan
            row |= {f"n_{side}": int(mask.sum()), f"dc_{side}": float(dc)}
        return row | {
            "p_value": shifts.p_value(shifts.dc[0]) if shifts else np.nan,
            "p_min": shifts.p_value(shifts.dc.max()) if shifts else np.nan,
            "n_windows": len(beyond),
            "n_windows_in_gaps": int(len(beyond) - len(seen.start) - beyond.sum()),
            "n_windows_beyond": int(beyond.sum()),
        }, shifts


@dataclass(frozen=True, repr=False)
class Coincidence:
    """The result of :func:`~astroduty.during`.

    Attributes
    ----------
    sources : pandas.DataFrame
        A row per source: ``n_inside`` points and their ``dc_inside``, the same outside, the
        one-sided ``p_value``, and ``p_min``, the smallest that any shift of this curve would give.
        Of its ``n_windows``, those in gaps and those beyond its ends took no part.
    stacked : dict
        The on points ``observed`` inside the windows of all ``n_sources`` that have a test, the
        number ``expected`` by chance, ``p_value`` and ``p_min``, with the ``trials`` and ``seed``.
    """

    sources: pd.DataFrame
    stacked: dict[str, float]
    curves: list[WindowedCurve] = field(compare=False)

    def __repr__(self) -> str:
        text = "{observed:.4g} on inside the windows, {expected:.4g} expected, p = {p_value:.2g}"
        return f"<Coincidence: {text.format(**self.stacked)}>"

    def _repr_html_(self) -> str:
        return html_facts("Stacked", self.stacked) + html_table("Sources", self.sources)


@with_keywords
def during(
    data: Any, windows: Any, *, shifting: Shifting, dependence: Dependence, reading: Reading
) -> Coincidence:
    """Test whether sources are on more often inside some windows of time than by chance.

    Each curve is shifted against its windows, which keeps its red noise. It has one threshold,
    from all its points.

    Parameters
    ----------
    data
        Light curves with times, as for :func:`count`.
    windows : path, DataFrame, astropy Table or dict of arrays
        ``start`` and ``stop``, or ``time``, as MJD, JD or dates. With a column ``source``, each
        window is for that source alone. The table of :func:`episodes` will do.

    Returns
    -------
    Coincidence
        Its ``sources`` are a table, and ``stacked`` is the test of them all together.

    Examples
    --------
    >>> curve = {"mjd": range(60000, 60010), "flux": [0, 7, 9, 0, 0, 0, 0, 6, 0, 0]}
    >>> during(curve, {"time": [60001.2, 60002.4, 60006.9]}, rule="flux:5")
    <Coincidence: 3 on inside the windows, 0.9 expected, p = 0.1>
    """
    seed = resolve_seed(shifting.seed)
    if dependence.correlated:
        report(Finding("shifts-keep-correlation"))
    table, spans, names = read_windows(windows, reading)
    spans = spans.padded(shifting.pad)
    _, states, lines = read_timelines(data, reading, "Windows")
    sources = states.sources
    if names is None:
        rows = [np.arange(len(table))] * len(sources)
    else:
        rows = _rows_by_source(table, names, states, data, reading)
    is_by_time = sources["weights"].isin(["time", "duration"])
    curves = [
        WindowedCurve(line, weight, by_time, spans if names is None else spans.take(own), own)
        for line, weight, by_time, own in zip(
            lines, np.split(states.weight, states.bounds[1:-1]), is_by_time, rows, strict=True
        )
    ]
    results: list[dict[str, Any]] = []
    weak: list[str] = []

    def tested() -> Iterator[Shifts]:  # One at a time, since they are larger than the curves.
        steps = tracked(curves, shifting.progress, "Shifting")
        for curve, name in zip(steps, sources["source"], strict=True):
            row, shifts = curve.measure()
            results.append({"source": name, **row})
            if shifts:
                weak.extend([name] * (shifts.longest > _LONG))
                yield shifts

    stacked = stack(tested(), shifting.trials, generator(seed))
    found = pd.concat([pd.DataFrame(results), sources.filter(_DESCRIBED)], axis=1)
    if weak:
        report(Finding("one-long-window", weak))
    report(*_findings(found, stacked, curves, table))
    stacked |= {"trials": shifting.trials, "seed": seed}
    return Coincidence(found, stacked, curves)


def _rows_by_source(
    table: RawTable, names: Array, states: States, data: Any, reading: Reading
) -> list[Array]:
    """Each source's rows. A name may be that of a source which --source or --class left out."""
    index, unchosen = NameIndex(states.sources), []
    rows: list[list[int]] = [[] for _ in range(len(states.sources))]
    for name, own in pd.Series(names).groupby(names, sort=False).indices.items():
        if len(found := index.find(name)) > 1:
            report(Finding("name-matches-several", states.sources["source"][found], name=name))
        for source in found:
            rows[source].extend(own)
        unchosen += [] if found else list(own)
    if unchosen and not (reading.sources is None and reading.source_class is None):
        with listen(capture=True):
            whole_input = data.data if isinstance(data, Loaded) else data
            files = read_raw(
                whole_input,
                replace(reading, sources=None, source_class=None, rule=None, as_read=True),
            )
        assert isinstance(files, list)
        index = NameIndex(pd.concat([curves.sources for curves in files]))
    for row in sorted(unchosen):
        try:
            index.require(names[row])
        except InputError as error:
            raise InputError(
                f"{table.where(row)}: {error} Without a column of names, every window is for "
                "every source."
            ) from None
    if unchosen:
        report(Finding("windows-of-others", n=len(unchosen)))
    return [np.sort(np.array(own, dtype=int)) for own in rows]


def _findings(
    found: pd.DataFrame, stacked: dict[str, float], curves: list[WindowedCurve], table: RawTable
) -> Iterator[Finding]:
    names, gaps, beyond = found["source"], found["n_windows_in_gaps"], found["n_windows_beyond"]
    if (is_missed := gaps + beyond > 0).any():
        curve = curves[int(is_missed.argmax())]
        row = curve.rows[curve.windows.are_observed(curve.line).argmin()]
        yield Finding(
            "windows-unobserved",
            names[is_missed],
            serious=not found["n_inside"].any(),
            gaps=int(gaps.sum()),
            beyond=int(beyond.sum()),
            total=int(found["n_windows"].sum()),
            first=table.where(row),
        )
    if (has_none := found["n_windows"] == 0).any():
        yield Finding("no-window", names[has_none])
    if (is_covered := (found["n_inside"] > 0) & (found["n_outside"] == 0)).any():
        yield Finding("nothing-outside-windows", names[is_covered])
    if stacked["p_min"] > _SIGNIFICANT:
        yield Finding("coincidence-has-no-power", p_min=stacked["p_min"])
