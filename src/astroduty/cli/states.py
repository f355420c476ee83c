"""The command states."""

import textwrap
from typing import Any

import pandas as pd

from astroduty import cli
from astroduty.api import states as api
from astroduty.cli import options
from astroduty.cli.output import Answer, Text, as_class_mean, nest, records
from astroduty.common.text import level_text, percent
from astroduty.report.cells import figure, has_span, levels_in, part, with_intervals, with_std
from astroduty.source.shares import StateShares

_MOST_MATRICES = 3
_WHICH = "Mean: the underlying share, on the time scale of the data. Span: of the time observed."


@options.command("out", "plot", of=api.states)
def states(run: options.Run, inputs: options.Inputs = None) -> Answer:
    """The share of the time in each of several states, with their durations.

    The states are set by --edges or --hardness. With neither, they are the column state's labels.

    Example: astroduty states AqlX-1.lc.fits --edges 10mCrab,50mCrab --names quiet,faint,bright
    """
    found = run(options.require(inputs).data)
    return Answer(
        lambda: _document(found),
        _text(found),
        found.table(),
        lambda path: cli.figures.of_states(path, found),
        all(found.classes.get("checks_passed", ())),
    )


def _document(found: StateShares) -> dict[str, Any]:
    table = nest(found.sources, "dwell_days", centre="median")
    sources = _with_states(table, "source", "class", "step_days", "log_odds", "flux_unit")
    for source in sources:
        source["transitions"] = found.transitions[source["source"]].to_numpy()
        source["states"] = [{"span": None} | state for state in source["states"]]
        if edges := [s["flux_to"] for s in source["states"] if pd.notna(s.get("flux_to"))]:
            source["edges"] = edges
    document = {"sources": sources, "methods": found.methods}
    if len(found.classes):
        means = as_class_mean(found.classes)
        document["classes"] = _with_states(means, "class", "n_sources", "checks_passed")
    return document


def _with_states(table: pd.DataFrame, name: str, *shared: str) -> list[dict[str, Any]]:
    states = table.drop(columns=[*shared], errors="ignore").rename(columns={"state": "name"})
    return records(table.filter([name, *shared]).drop_duplicates(name), states=states)


def _text(found: StateShares) -> Text:
    table, level = found.sources, levels_in(found.sources)[0]
    names = table["source"].mask(table["source"].duplicated(), "")
    cells = {"Source": names, "State": table["state"], **with_std(table)}
    if has_span(table):
        cells["Of the span (%)"] = with_std(part(table, "span_"), finest=0.005)["Mean (%)"]
    days = table[["dwell_days", f"dwell_days_low_{level}", f"dwell_days_high_{level}"]].map(figure)
    cells[f"Dwell (d, {level_text(level)})"] = [
        "{} ({}–{})".format(*row).removesuffix(" (–––)") for row in days.to_numpy()
    ]
    yield pd.DataFrame(cells)
    if has_span(table):
        yield _WHICH
    for name, rows in table.groupby("source", sort=False) if "log_odds" in table else ():
        yield f"{name}: {_evidence(rows)}."
    for name, matrix in found.transitions.items() if len(found.tracks) <= _MOST_MATRICES else ():
        if len(matrix) > 1 and matrix.notna().any(axis=None):
            step = table["step_days"][table["source"] == name].iloc[0]
            yield from ("", f"{name}: the chance (%) of each state, {figure(step)} d after another")
            yield matrix.map(percent).reset_index(names="From")
    if len(classes := found.classes):
        head = {
            "Class": classes["class"],
            "Sources": classes["n_sources"],
            "State": classes["state"],
        }
        yield from ("", pd.DataFrame(head).join(with_intervals(classes, "Class mean (%)")))
    yield from ("", *textwrap.wrap(f"Methods: {found.methods}", 100))


def _evidence(rows: pd.DataFrame) -> str:
    edges, odds = " and ".join(map(figure, rows["flux_to"].dropna())), rows["log_odds"].iloc[0]
    found = f"{len(rows)} states, parted at {edges} {rows['flux_unit'].iloc[0]}".strip()
    evidence = f"ln odds = {odds:.1f} over the next best number"
    return f"{found if edges else 'no distinct states'}; " + (
        "no fit had more peaks" if pd.isna(odds) else evidence
    )
