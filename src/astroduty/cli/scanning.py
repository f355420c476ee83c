"""The command scan."""

from typing import Any

import pandas as pd

from astroduty import cli
from astroduty.api.loading import Dependence
from astroduty.api.scanning import Grouping, Series, Thresholds
from astroduty.api.sources import PriorChoice
from astroduty.cli import options, output
from astroduty.cli.output import Answer, Text
from astroduty.common.findings import listen
from astroduty.common.options import Intervals
from astroduty.common.text import percent
from astroduty.likelihoods.intrinsic.options import Noise
from astroduty.report.cells import for_people, terms_of, with_intervals


@options.command("out", "plot")
def scan(
    inputs: options.Inputs = None,
    *,
    reading: Thresholds,
    grouping: Grouping,
    choice: PriorChoice,
    dependence: Dependence,
    noise: Noise,
    intervals: Intervals,
) -> Answer:
    """The duty cycle against the threshold. Here --rule has no number, as in flux or luminosity.

    Example: astroduty scan AqlX-1.lc.fits --rule flux:mCrab --plot scan.png
    """
    series = Series.of(options.require(inputs), reading, dependence, noise)
    if has_classes := grouping.has_classes:
        table = series.of_classes(grouping.by, choice, intervals)
    else:
        table = series.of_sources(choice, intervals)

    def document() -> dict[str, Any]:
        sources, classes = table, {}
        if has_classes:
            with listen(capture=True):  # The fits said it all.
                sources = series.of_sources(choice, intervals)
            classes = {"classes": _curves(output.as_class_mean(table), "class")}
        facts = {"interval": intervals.interval, "prior": output.prior_name(choice.prior, sources)}
        return {"sources": _curves(sources, "source", "class", "association"), **facts, **classes}

    def text() -> Text:
        if not has_classes:
            yield output.posterior_heading(
                output.prior_name(choice.prior, table), intervals.interval
            )
        yield _classes_for_people(table) if has_classes else for_people(table)
        yield from output.conditions(table.drop(columns="rule"))

    passed = not has_classes or table["checks_passed"].all()
    return Answer(document, text(), table, lambda path: cli.figures.of_scan(path, table), passed)


def _curves(table: pd.DataFrame, name: str, *shared: str) -> list[dict[str, Any]]:
    heads = table.filter([name, *shared]).drop_duplicates(name)
    return output.records(heads, curve=table.drop(columns=[*shared], errors="ignore"))


def _classes_for_people(table: pd.DataFrame) -> pd.DataFrame:
    cells = {
        "Class": table["class"].fillna("all"),
        "Rule": table["rule"],
        "Sources": table["n_sources"],
        "Ever " + table["counted"].iloc[0]: table["n_ever_on"],
        "As counted (%)": table["dc"].map(percent),
    }
    title = f"{terms_of(table).kind or 'class '}mean (%)".capitalize()
    return pd.DataFrame(cells).join(with_intervals(table, title))
