"""The command fit, and a fitted class as JSON and on the terminal."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Annotated, Any

import pandas as pd
import typer

from astroduty import cli
from astroduty.api.choosing import Reading
from astroduty.api.loading import Dependence
from astroduty.api.populations import fit_class, fit_classes
from astroduty.api.saving import EXPORTS, Results, files_of_fit
from astroduty.cli import options, output
from astroduty.cli.output import Answer, Text
from astroduty.common import findings
from astroduty.common.arguments import one_of, parse_fraction, probability
from astroduty.common.errors import InputError
from astroduty.common.files import given_path
from astroduty.common.findings import Finding
from astroduty.common.options import OUTPUT, Intervals
from astroduty.common.text import level_text, percent
from astroduty.likelihoods.intrinsic.options import Noise
from astroduty.population.class_fit import ClassFit, ClassFits
from astroduty.population.comparison import barred, comparable_pairs
from astroduty.population.inference.diagnostics import checks_to_dict
from astroduty.population.settings import Settings
from astroduty.report import class_tables, wording
from astroduty.report.cells import for_people
from astroduty.source.class_prior import refuse_unlike
from astroduty.source.posterior import insert_results

_SHOWN_SOURCES = 20
_MOST_VARIABLES, _FIRST_VARIABLES = 10, 4
_SHOWN_CLASSES = 5
_OF_PROVENANCE = (
    *("class", "n_sources", "method", "rule", "seed", "correlated"),
    *("concentration_is_lower_limit", "selected", "missed", "one_beta"),
)


def _files_written(out: Path, given: dict[str, Any]) -> list[Path]:
    """With --by, any subfolder that is there already may be that of a class."""
    classes = None if given["by"] is None else out.glob("*/")
    return files_of_fit(out, classes, report=given["report"], exports=given["export"] or ())


@options.command("plot", folder=_files_written)
def fit(
    inputs: options.Inputs = None,
    *,
    reading: Reading,
    settings: Settings,
    dependence: Dependence,
    noise: Noise,
    intervals: Intervals,
    by: Annotated[
        str | None,
        typer.Option(
            metavar="COLUMN", help="Fit each value of this column as a class, and compare them."
        ),
    ] = None,
    out: Annotated[
        Path | None,
        typer.Option(
            metavar="DIR", help="Write sources.csv, prior.json, posterior.nc and report.html here."
        ),
    ] = None,
    export: Annotated[
        list[str] | None,
        typer.Option(
            metavar="FORMAT",
            help="With --out, also write the sources and the classes as csv, ecsv or tex.",
            rich_help_panel=OUTPUT,
        ),
    ] = None,
    report: Annotated[
        bool, typer.Option(help="With --out, write report.html.", rich_help_panel=OUTPUT)
    ] = True,
    predictive: Annotated[
        bool,
        typer.Option(
            "--predictive", help="Also print the predictive checks.", rich_help_panel=OUTPUT
        ),
    ] = False,
    above: Annotated[
        str | None,
        typer.Option(
            metavar="X",
            help="Add each source's rank and P(DC > X), and the class's fraction above X.",
            rich_help_panel=OUTPUT,
        ),
    ] = None,
) -> Answer:
    """Fit a class's prior, and shrink each source with it.

    Example: astroduty fit gll_psc_v16.fit --rule sigma:4 --class fsrq --out fsrq
    """
    data = options.require(inputs)
    threshold = None if above is None else probability(parse_fraction(above, "--above"), "--above")
    exports = [one_of(ending, EXPORTS, "--export") for ending in export or ()]
    if exports and not out:
        raise InputError("--export needs --out.")
    groups = {"settings": settings, "dependence": dependence, "noise": noise, "reading": reading}

    if by is None:
        fits = ClassFits({"": fit_class(data, **groups)}, {})
    else:
        fits = fit_classes(data, by, **groups)
    if not comparable_pairs(fits):
        refuse_unlike(barred(fits), allowed=False)
    views = {name: ClassView(fits[name], intervals, threshold, predictive) for name in fits}
    tables = {name: view.sources for name, view in views.items()}
    results = Results(fits, by is not None, intervals.levels, tables)
    if out:
        results.write(given_path(out), report=report, exports=exports, progress=True)
        findings.report(Finding("fit-written", folder=str(out)))

    def text() -> Text:
        for view in views.values():
            yield from view.text()
        if results.differences is not None:
            yield from _comparison_text(fits, results.differences, intervals.levels)

    return Answer(
        lambda: _document(views, fits.skipped, results),
        text(),
        figure=lambda path: cli.figures.of_classes(path, fits, data, reading),
        passed=all(fit.checks.passed for fit in fits.values()),
    )


@dataclass
class ClassView:
    """One class as the flags ask for it, in JSON and on the terminal."""

    fit: ClassFit
    intervals: Intervals = field(default_factory=Intervals)
    above: float | None = None
    predictive: bool = False

    @cached_property
    def sources(self) -> pd.DataFrame:
        levels = self.intervals.levels
        table = self.fit.source_table(levels, self.intervals.interval)
        if self.above is None:
            return table
        ranks = self.fit.rank_sources(self.above, levels[0], self.fit.prior.provenance["seed"])
        return insert_results(table, levels, dict(ranks.drop(columns="source").items()))

    def to_dict(self) -> dict[str, Any]:
        fit, levels = self.fit, self.intervals.levels
        made, summary = fit.prior.provenance, fit.summary(levels)
        document = {key: made.get(key) for key in _OF_PROVENANCE}
        document |= zip(summary.index, output.records(summary), strict=True)
        document |= {
            "intrinsic": bool(made.get("intrinsic")),
            "prior": {"a": fit.prior.a, "b": fit.prior.b},
            "shape": made.get("shape", "beta"),
            "covariates": made.get("covariates", []),
            "mean_is_of_members": "mean_of_members" in made,
            "predictive_checks_passed": fit.predictive.passed,
            "checks": checks_to_dict(fit.checks),
            "sources": output.records(self.sources),
        }
        if "shape" in made:
            document["distribution"] = output.records(fit.distribution(levels))
        if "covariates" in made:
            document["coefficients"] = output.records(fit.coefficients(levels))
        if self.above is not None:
            fraction = fit.fraction_above(self.above, levels).to_frame().T
            document["fraction_above"] = {"dc": self.above, **output.records(fraction)[0]}
        if self.predictive:
            document["predictive_checks"] = output.records(fit.predictive.statistics.reset_index())
            document["outliers"] = fit.predictive.outliers["source"].tolist()
        return document

    def text(self) -> Text:
        yield from class_text(self.fit, self.intervals.levels)
        yield from self._sources_text()
        if self.above is not None:
            level = self.intervals.levels[0]
            median, low, high = map(percent, self.fit.fraction_above(self.above, level))
            yield (
                f"Share of the class above {level_text(self.above)}: {median}% "
                f"({level_text(level)} interval: {low}–{high})"
            )
        if self.predictive:
            yield ""
            yield (wording.figures_table(self.fit.predictive.statistics))
            outliers = ", ".join(self.fit.predictive.outliers["source"])
            yield (f"Sources that do not belong: {outliers or 'none'}")
        yield ""

    def _sources_text(self) -> Text:
        table = self.sources.head(_SHOWN_SOURCES)
        shown = for_people(table)
        if self.above is not None:
            added = {
                "Rank": table["rank"].astype(str),
                f"P(DC > {level_text(self.above)})": table["p_above"].map("{:.3f}".format),
            }
            shown = shown.assign(**added)
            # A source with a span has two rows, and these columns are of its last.
            shown.loc[shown.index.duplicated(keep="last"), list(added)] = ""
        yield (shown)
        if more := len(self.sources) - len(table):
            yield (f"... and {more:,} more sources; --out or --json gives them all.")
        yield from output.conditions(self.sources)


def class_text(result: ClassFit, levels: Iterable[float]) -> Text:
    """The class's parameters and checks, without its sources."""
    facts = result.prior.provenance
    name = f"Class {facts['class']}" if facts["class"] else "The class"
    yield (f"{name}: {result.n_sources:,} sources, method {result.method}, seed {facts['seed']}")
    yield (wording.parameter_table(result, levels))
    for describe in (wording.noise_sentence, wording.selection_sentence, wording.shape_sentence):
        if sentence := describe(result):
            yield (sentence)
    for title, table in wording.model_tables(result, levels).items():
        yield ""
        yield (title)
        yield (table)
    yield ""
    if result.method == "nuts":
        sampler = wording.sampler_table(result.checks)
        shown = sampler if len(sampler) <= _MOST_VARIABLES else sampler.head(_FIRST_VARIABLES)
        yield (shown)
        if more := len(sampler) - len(shown):
            yield (f"... and {more} more variables, which --json and the report give.")
    yield (wording.checks_sentence(result.checks))
    yield (wording.predictive_sentence(result.predictive))
    yield ""


def _document(
    views: Mapping[str, ClassView], skipped: Mapping[str, str], results: Results
) -> dict[str, Any]:
    differences = results.differences
    return {
        "classes": [view.to_dict() for view in views.values()],
        "skipped": [{"class": name, "reason": why} for name, why in skipped.items()],
        "comparisons": [] if differences is None else output.records(differences),
    }


def _comparison_text(
    fits: Mapping[str, ClassFit], differences: pd.DataFrame, levels: tuple[float, ...]
) -> Text:
    yield (class_tables.means_for_people(fits, levels))
    yield ""
    which = (
        "the classes" if len(fits) <= _SHOWN_CLASSES else f"the {_SHOWN_CLASSES} largest classes"
    )
    yield (f"Differences between {which}, in percentage points")
    rows = class_tables.quotable(differences, class_tables.largest(fits, _SHOWN_CLASSES))
    yield (class_tables.differences_for_people(rows, levels[:2]))
