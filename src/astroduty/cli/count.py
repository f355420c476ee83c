"""astroduty count."""

import sys
from pathlib import Path
from typing import Annotated, Any

import typer

from astroduty.api.counting import counts_table, require_states
from astroduty.api.reading import read
from astroduty.cli import options, output
from astroduty.common.files import write_text
from astroduty.common.text import printable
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
    json: options.Json = False,
    **reading: Any,
) -> None:
    """Turn light curves into a CSV table of counts.

    Example: astroduty count AqlX-1.lc.fits --rule sigma:3
    """
    options.protect_inputs(inputs, out, states)
    correlated = reading.pop("correlated")
    with output.messages() as heard:
        data = read(options.require(inputs), reading)  # type: ignore[arg-type]
        table = counts_table(data, correlated)
    if states:
        write_text(states, to_csv(require_states(data).to_frame()))
    if out:
        write_text(out, to_csv(table))
    if json:
        output.print_json({"sources": output.records(table)}, heard)
    elif not out:
        # Bytes, so that a redirected table is UTF-8 whatever the terminal's code page.
        text = to_csv(table.map(_printable_cell) if sys.stdout.isatty() else table)
        sys.stdout.buffer.write(text.encode(errors="backslashreplace"))


def _printable_cell(cell: object) -> object:
    return printable(cell) if isinstance(cell, str) else cell
