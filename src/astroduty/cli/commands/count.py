"""astroduty count."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from pathlib import Path
from typing import Annotated, Any

import typer

from astroduty.api.counting import counts_table, require_states
from astroduty.api.inputs.reading import Loaded, read
from astroduty.api.sources import estimate
from astroduty.cli import options, output
from astroduty.common.files import write_text
from astroduty.common.text import printable
from astroduty.io.explanation import explaining
from astroduty.report.tables import to_csv


@options.reads_data
def count(
    inputs: options.Inputs = None,
    out: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="Write the counts CSV here, in place of printing it."),
    ] = None,
    states: Annotated[
        Path | None,
        typer.Option(
            metavar="FILE", help="Also write each observation: source,time,state,exposure."
        ),
    ] = None,
    plot: options.Plot = None,
    explain: Annotated[
        bool,
        typer.Option(
            "--explain", help="Show which column was taken for what, and how limits were known."
        ),
    ] = False,
    json: options.Json = False,
    **reading: Any,
) -> None:
    """Turn light curves into a CSV table of counts.

    Example: astroduty count AqlX-1.lc.fits --rule sigma:3
    """
    options.protect_inputs(inputs, out, states, plot)
    loaded, correlated = Loaded(options.require(inputs)), reading.pop("correlated")
    with output.messages() as heard, _explained() if explain else nullcontext():
        data = read(loaded, reading)  # type: ignore[arg-type]
        table = counts_table(data, correlated)
        if plot:
            from astroduty.cli.figures import plot_sources

            plot_sources(plot, estimate(loaded, correlated=correlated, **reading), loaded, reading)
    if states:
        write_text(states, to_csv(require_states(data).to_frame()))
    if out:
        write_text(out, to_csv(table))
    if json:
        output.print_json({"sources": output.records(table)}, heard)
    elif not out:
        output.print_csv(table)


@contextmanager
def _explained() -> Iterator[None]:
    """Printed even if the count then fails, since that is when it is needed most."""
    with explaining() as explanation:
        try:
            yield
        finally:
            for line in explanation.lines():
                print(printable(line), file=sys.stderr)
