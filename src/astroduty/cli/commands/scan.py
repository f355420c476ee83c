"""astroduty scan."""

from pathlib import Path
from typing import Annotated, Any

import pandas as pd
import typer

from astroduty.api import scanning
from astroduty.cli import options, output
from astroduty.report.tables import for_people, write_table

_OF_THE_SOURCE = ("source", "class", "association")


@options.reads_data
def scan(
    inputs: options.Inputs = None,
    at: Annotated[
        str | None,
        typer.Option(
            metavar="X,X,...",
            help="The thresholds, as in 2,3,5 or 10mCrab,50mCrab. By default they span the data.",
        ),
    ] = None,
    prior: options.PriorText = None,
    intrinsic: options.Intrinsic = False,
    systematic: options.Systematic = None,
    level: options.Levels = None,
    interval: options.IntervalKind = "equal-tailed",
    out: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Write the table as .csv, .ecsv or .tex.")
    ] = None,
    plot: options.Plot = None,
    json: options.Json = False,
    seed: options.Seed = None,
    **reading: Any,
) -> None:
    """The duty cycle against the threshold. Here --rule is flux, mean, sigma or ts.

    Example: astroduty scan AqlX-1.lc.fits --rule flux:mCrab --correlated --plot scan.png
    """
    levels = options.parse_levels(level)
    options.protect_inputs([*(inputs or ()), Path(prior or "flat")], out, plot)
    with output.messages() as heard:
        table = scanning.scan(
            options.require(inputs),
            at=at,
            prior=prior,
            levels=levels,
            interval=interval,
            seed=seed,
            **options.noise(intrinsic, systematic),
            **reading,
        )
        if plot:
            from astroduty.cli.figures import plot_scan

            plot_scan(plot, table)
    if out:
        write_table(table, out)
    if json:
        document = {
            "sources": _curves(table, levels),
            "interval": interval,
            "prior": output.prior_name(prior, table),
        }
        output.print_json(document, heard)
        return
    output.say(output.posterior_heading(prior, table, interval))
    output.show(for_people(table))
    output.show_conditions(table.drop(columns="rule"))


def _curves(table: pd.DataFrame, levels: tuple[float, ...]) -> list[dict[str, Any]]:
    sources: dict[Any, dict[str, Any]] = {}
    for point in output.records(table, levels):
        described = {name: point.pop(name) for name in _OF_THE_SOURCE if name in point}
        sources.setdefault(described["source"], described | {"curve": []})["curve"].append(point)
    return list(sources.values())
