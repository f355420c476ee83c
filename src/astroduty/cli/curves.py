"""The commands that list what light curves did: count, episodes and during."""

import math
import sys
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from pathlib import Path
from typing import Annotated, Any

import pandas as pd
import typer

from astroduty import cli
from astroduty.api import coincidence
from astroduty.api.choosing import Reading
from astroduty.api.counting import Listing, counts_table, find_episodes, states_table
from astroduty.api.loading import Dependence, read
from astroduty.api.sources import estimate
from astroduty.cli import options, output
from astroduty.cli.options import flag
from astroduty.cli.output import Answer, Text, nest, records
from astroduty.common.errors import InputError
from astroduty.common.files import write_text
from astroduty.common.findings import Finding, report
from astroduty.common.text import count_text, level_text, percent, plural, printable
from astroduty.io.explanation import explaining
from astroduty.report.cells import figure
from astroduty.report.tables import to_csv

_TOLD_SOURCES = 5
_EXPLAIN = "Show which column was taken for what, and how limits were known."
_WINDOWS = "A table with start and stop, or time, and optionally source; such as that of episodes."


@options.command("plot")
def count(
    inputs: options.Inputs = None,
    *,
    reading: Reading,
    dependence: Dependence,
    out: Annotated[
        Path | None, flag("FILE", "Write the counts CSV here, in place of printing it.")
    ] = None,
    states: Annotated[
        Path | None, flag("FILE", "Also write each observation: source,time,state,exposure.")
    ] = None,
    explain: Annotated[bool, typer.Option("--explain", help=_EXPLAIN)] = False,
) -> Answer:
    """Turn light curves into a CSV table of counts.

    Example: astroduty count AqlX-1.lc.fits --rule sigma:3
    """
    data, correlated = options.require(inputs), dependence.correlated or False
    with _explained() if explain else nullcontext():
        found = read(data, reading)
    table = counts_table(found, correlated)
    if states:
        write_text(states, to_csv(states_table(found)))
    if out:  # As CSV, whatever its name.
        write_text(out, to_csv(table))

    def draw(path: Path) -> None:
        posterior = estimate(data, correlated=correlated, intrinsic=False, reading=reading)
        cli.figures.of_sources(path, posterior, data, reading)

    return Answer(lambda: {"sources": table.to_dict("records")}, None, None if out else table, draw)


@contextmanager
def _explained() -> Iterator[None]:
    """Printed even if the count then fails, since that is when it is needed most."""
    with explaining() as explanation:
        try:
            yield
        finally:
            for line in explanation.lines():
                print(printable(line), file=sys.stderr)


@options.command("out", "plot")
def episodes(
    inputs: options.Inputs = None,
    *,
    reading: Reading,
    listing: Listing,
    dependence: Dependence,
    json: bool = False,
) -> Answer:
    """List the outbursts in light curves, as CSV.

    Example: astroduty episodes AqlX-1.lc.fits --rule sigma:3
    """
    levels, data = listing.levels, options.require(inputs)
    if dependence.correlated:
        report(Finding("episodes-ignore-correlated"))
    found = find_episodes(data, listing, reading)
    table, sources = found.table(), found.summary(levels)
    classes = None if listing.by is None else found.of_classes(listing.by, levels)
    if not json and not listing.summary:
        report(*_summaries(sources, levels[0]))

    def document() -> dict[str, Any]:
        of_classes = (
            {} if classes is None else {"classes": records(nest(classes, "rate", "duration"))}
        )
        summaries = nest(sources, "duration", "recurrence")
        return {"sources": records(summaries, episodes=table), **of_classes}

    wanted = classes if classes is not None else sources if listing.summary else table
    return Answer(
        document, None, wanted, lambda path: cli.figures.of_episodes(path, found, data, reading)
    )


def _summaries(sources: pd.DataFrame, level: float) -> Iterator[Finding]:
    def days(row: dict[str, Any], name: str) -> str:
        value, low, high = (row[name + end] for end in ("", f"_low_{level}", f"_high_{level}"))
        if math.isnan(value):
            return f"over {figure(low)} d" if math.isfinite(low) else "unknown"
        return f"{figure(value)} d ({figure(low)}–{figure(high)})"

    for row in sources.head(_TOLD_SOURCES).to_dict("records"):
        if row["n_episodes"]:
            times = {name: days(row, name) for name in ("duration", "recurrence")}
            shown = {"episodes": row["n_episodes"], "level": level_text(level), **times}
            yield Finding("episode-summary", [row["source"]], **shown)
    if len(sources) > _TOLD_SOURCES:
        yield Finding("more-episode-summaries", n_all=len(sources))


@options.command("out", "plot", of=coincidence.during)
def during(
    run: options.Run,
    inputs: options.Inputs = None,
    windows: Annotated[Path | None, flag("FILE", _WINDOWS)] = None,
    *,
    reading: Reading,
) -> Answer:
    """Test whether sources are on more often inside some windows of time.

    Example: astroduty during blazars/ --rule mean:1.5 --windows neutrinos.csv --pad 7
    """
    if windows is None:
        raise InputError("Give --windows FILE: a table with the columns start and stop, or time.")
    found = run(data := options.require(inputs), windows)
    return Answer(
        lambda: {"sources": records(found.sources), "stacked": found.stacked},
        _during_text(found.sources[found.sources["n_windows"] > 0], found.stacked),
        found.sources,
        lambda path: cli.figures.of_windows(path, found, data, reading),
    )


def _during_text(table: pd.DataFrame, stacked: dict[str, float]) -> Text:
    cells = {
        "source": table["source"],
        "windows": table["n_windows"],
        "unobserved": table["n_windows_in_gaps"] + table["n_windows_beyond"],
        "points inside": table["n_inside"],
        "DC inside (%)": table["dc_inside"].map(percent),
        "outside (%)": table["dc_outside"].map(percent),
        "p": table["p_value"].apply(figure, digits=2),
        "smallest p": table["p_min"].apply(figure, digits=2),
    }
    yield pd.DataFrame(cells)
    if stacked["n_sources"] > 1:
        yield (
            f"Stacked over {plural(stacked['n_sources'], 'source')}: "
            f"{count_text(round(stacked['observed'], 1))} points {table['counted'].iloc[0]} inside "
            f"the windows, and {stacked['expected']:,.1f} expected; p = "
            f"{stacked['p_value']:.2g} (smallest possible: {stacked['p_min']:.2g})."
        )
    yield "p: the chance of so high a DC inside, if the windows had no link to the source."
    yield from output.conditions(table)
