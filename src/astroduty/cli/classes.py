"""The command fit, and a fitted class as JSON and on the terminal."""

from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any

import pandas as pd

from astroduty import cli
from astroduty.api.choosing import Reading
from astroduty.api.loading import Dependence
from astroduty.api.populations import fit_class, fit_classes
from astroduty.api.saving import Folder, Results, files_of_fit
from astroduty.cli import options, output
from astroduty.cli.output import Answer, Text
from astroduty.common.arguments import parse_fraction, probability
from astroduty.common.findings import Finding, report
from astroduty.common.options import Intervals, option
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

_SHOWN_SOURCES, _SHOWN_CLASSES = 20, 5
_MOST_VARIABLES, _FIRST_VARIABLES = 10, 4
_OF_PROVENANCE = {  # With the value of an entry that is absent.
    **dict.fromkeys(("class", "n_sources", "method", "rule", "seed", "correlated")),
    **dict.fromkeys(("concentration_is_lower_limit", "selected", "missed", "one_beta")),
    **{"intrinsic": False, "shape": "beta", "covariates": ()},
}
_BY = options.flag("COLUMN", "Fit each value of this column as a class, and compare them.")


@dataclass(frozen=True, kw_only=True)
class ClassView(Intervals):
    """What is given of each class."""

    predictive: bool = option(False, "Also print the predictive checks.")
    above: float | None = option(
        None,
        "Add each source's rank and P(DC > X), and the class's fraction above X.",
        "X",
        parse=parse_fraction,
        check=probability,
    )

    def sources(self, fit: ClassFit) -> pd.DataFrame:
        table = fit.source_table(self.levels, self.interval)
        if self.above is None:
            return table
        ranks = fit.rank_sources(self.above, self.levels[0], fit.prior.provenance["seed"])
        return insert_results(table, self.levels, dict(ranks.drop(columns="source").items()))

    def to_dict(self, fit: ClassFit, sources: pd.DataFrame) -> dict[str, Any]:
        made, summary = fit.prior.provenance, fit.summary(self.levels)
        document = {key: made.get(key, absent) for key, absent in _OF_PROVENANCE.items()}
        document |= zip(summary.index, output.records(summary), strict=True)
        document |= {
            "prior": {"a": fit.prior.a, "b": fit.prior.b},
            "mean_is_of_members": "mean_of_members" in made,
            "predictive_checks_passed": fit.predictive.passed,
            "checks": checks_to_dict(fit.checks),
            "sources": output.records(sources),
        }
        if "shape" in made:
            document["distribution"] = output.records(fit.distribution(self.levels))
        if "covariates" in made:
            document["coefficients"] = output.records(fit.coefficients(self.levels))
        if self.above is not None:
            fraction = fit.fraction_above(self.above, self.levels).to_frame().T
            document["fraction_above"] = {"dc": self.above, **output.records(fraction)[0]}
        if self.predictive:
            document["predictive_checks"] = output.records(fit.predictive.statistics.reset_index())
            document["outliers"] = fit.predictive.outliers["source"].tolist()
        return document

    def text(self, fit: ClassFit, sources: pd.DataFrame) -> Text:
        yield from class_text(fit, self.levels)
        shown = for_people(first := sources.head(_SHOWN_SOURCES))
        if self.above is not None:
            chance = f"P(DC > {level_text(self.above)})"
            shown["Rank"] = first["rank"].astype(str)
            shown[chance] = first["p_above"].map("{:.3f}".format)
            # A source with a span has two rows, and these columns are of its last.
            shown.loc[shown.index.duplicated(keep="last"), ["Rank", chance]] = ""
        yield shown
        if more := len(sources) - len(first):
            yield f"... and {more:,} more sources; --out or --json gives them all."
        yield from output.conditions(sources)
        if self.above is not None:
            median, low, high = map(percent, fit.fraction_above(self.above, self.levels[0]))
            interval = f"{level_text(self.levels[0])} interval: {low}–{high}"
            yield f"Share of the class above {level_text(self.above)}: {median}% ({interval})"
        if self.predictive:
            yield from ("", wording.figures_table(fit.predictive.statistics))
            outliers = ", ".join(fit.predictive.outliers["source"])
            yield f"Sources that do not belong: {outliers or 'none'}"
        yield ""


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
    view: ClassView,
    folder: Folder,
    by: Annotated[str | None, _BY] = None,
) -> Answer:
    """Fit a class's prior, and shrink each source with it.

    Example: astroduty fit gll_psc_v16.fit --rule sigma:4 --class fsrq --out fsrq
    """
    data = options.require(inputs)
    groups = {"settings": settings, "dependence": dependence, "noise": noise, "reading": reading}
    if by is None:
        fits = ClassFits({"": fit_class(data, **groups)}, skipped={})
    else:
        fits = fit_classes(data, by, **groups)
    if not comparable_pairs(fits):
        refuse_unlike(barred(fits), allowed=False)

    results = Results(fits, {name: view.sources(fits[name]) for name in fits}, view.levels)
    if folder.out:
        results.write(folder, progress=True)
        report(Finding("fit-written", folder=str(folder.out)))
    return Answer(
        lambda: _document(results, fits.skipped, view),
        _text(results, view),
        figure=lambda path: cli.figures.of_classes(path, fits, data, reading),
        passed=all(each.checks.passed for each in fits.values()),
    )


def _document(results: Results, skipped: dict[str, str], view: ClassView) -> dict[str, Any]:
    return {
        "classes": list(map(view.to_dict, results.fits.values(), results.sources.values())),
        "skipped": [{"class": name, "reason": why} for name, why in skipped.items()],
        "comparisons": [] if results.differences is None else output.records(results.differences),
    }


def _text(results: Results, view: ClassView) -> Text:
    fits = results.fits
    for name in fits:
        yield from view.text(fits[name], results.sources[name])
    if results.differences is not None:
        which = "classes" if len(fits) <= _SHOWN_CLASSES else f"{_SHOWN_CLASSES} largest classes"
        yield from (class_tables.means_for_people(fits, view.levels), "")
        yield f"Differences between the {which}, in percentage points"
        largest = class_tables.largest(fits, _SHOWN_CLASSES)
        rows = class_tables.quotable(results.differences, largest)
        yield class_tables.differences_for_people(rows, view.levels[:2])


def class_text(result: ClassFit, levels: Iterable[float]) -> Text:
    """The class's parameters and checks, without its sources."""
    facts = result.prior.provenance
    name = f"Class {facts['class']}" if facts["class"] else "The class"
    yield f"{name}: {result.n_sources:,} sources, method {result.method}, seed {facts['seed']}"
    yield wording.parameter_table(result, levels)
    sentences = (wording.noise_sentence, wording.selection_sentence, wording.shape_sentence)
    yield from filter(None, (describe(result) for describe in sentences))
    for title, table in wording.model_tables(result, levels).items():
        yield from ("", title, table)
    yield ""
    if result.method == "nuts":
        sampler = wording.sampler_table(result.checks)
        shown = sampler if len(sampler) <= _MOST_VARIABLES else sampler.head(_FIRST_VARIABLES)
        yield shown
        if more := len(sampler) - len(shown):
            yield f"... and {more} more variables, which --json and the report give."
    yield wording.checks_sentence(result.checks)
    yield from (wording.predictive_sentence(result.predictive), "")
