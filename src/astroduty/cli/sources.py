"""The commands on single sources: estimate and bootstrap."""

from itertools import product
from pathlib import Path
from typing import Annotated, Any

import numpy as np
import pandas as pd

from astroduty import cli
from astroduty.api import sources
from astroduty.api.choosing import Reading
from astroduty.api.loading import Loaded
from astroduty.cli import options, output
from astroduty.cli.options import flag
from astroduty.cli.output import Answer, Text, records
from astroduty.common.files import encoded, given_path
from astroduty.common.findings import Finding, report
from astroduty.common.options import Intervals
from astroduty.common.progress import tracked
from astroduty.common.text import count_text, percent
from astroduty.io.stored.folders import write_run
from astroduty.report import cells
from astroduty.source.bootstrap import EXTRAPOLATION_SIZES, Bootstrap
from astroduty.source.posterior import Posterior, insert_results

_TABLES = {"bootstrap": "sources", "sample_size": "sample_sizes", "extrapolation": "extrapolation"}
_FIGURES, _PAGES, _PANELS = ("bootstrap", "sample_size"), ("", "_2", "_3", "_4", "_5"), 12


@options.command("out", "plot", of=sources.estimate)
def estimate(
    run: options.Run,
    inputs: options.Inputs = None,
    *,
    reading: Reading,
    choice: sources.PriorChoice,
    intervals: Intervals,
    predict: Annotated[
        int | None, flag("K", "Also predict the share of the next K states that are on.")
    ] = None,
    out: Path | None = None,
    json: bool = False,
) -> Answer:
    """The duty cycle of single sources, with intervals.

    Example: astroduty estimate --n-obs 77 --dc 67.2%
    """
    levels, interval = intervals.levels, intervals.interval
    posterior = run(data := Loaded(inputs) if inputs else None)
    table, added = posterior.summary(levels, interval), {}
    if interval == "equal-tailed":
        _suggest_limits(posterior)
    if json or out:
        added = {"var": posterior.var, "median": posterior.median, "mode": posterior.mode}
    if predict is not None:
        predicted = posterior.predict(predict).summary(levels).drop(columns="source")
        added |= {"predicted_n_future": predict, **predicted.add_prefix("predicted_")}
    table, prior = insert_results(table, levels, added), output.prior_name(choice.prior, table)
    phases = {"phases": posterior.phases(levels)} if posterior.observed.orbits else {}
    if not phases and reading.period is not None:
        report(Finding("no-intrinsic-phases"))

    def text() -> Text:
        yield output.posterior_heading(prior, interval)
        yield cells.for_people(table)
        yield from output.conditions(table)
        yield from _phases_text(posterior, **phases) if phases else ()
        yield from _prediction_text(posterior, table) if predict else ()

    return Answer(
        lambda: {"sources": records(table, **phases), "interval": interval, "prior": prior},
        text(),
        table,
        lambda path: cli.figures.of_sources(path, posterior, data, reading),
    )


def _suggest_limits(posterior: Posterior) -> None:
    counts, is_counted = posterior.counts, ~posterior.observed.is_intrinsic
    for dc, kind in ((0, "upper"), (1, "lower")):
        if np.any(at_end := (counts.dc == dc) & is_counted):
            report(Finding("one-sided-limit", counts.names[at_end], percent=100 * dc, kind=kind))


def _phases_text(posterior: Posterior, phases: pd.DataFrame) -> Text:
    about = {
        "Source": phases["source"].astype(str).mask(phases["source"].duplicated(), ""),
        "Phase": phases["phase"].map("{:.3f}".format),
        "N": phases["n_obs"].map(count_text),
    }
    yield from ("", f"Against orbital phase, {posterior.observed.phases_from} (equal-tailed)")
    yield pd.DataFrame(about).join(cells.with_intervals(phases, "Mean (%)", "mean"))


def _prediction_text(posterior: Posterior, table: pd.DataFrame) -> Text:
    predicted, what = cells.part(table, "predicted_"), posterior.observed.noun
    chance = [percent(p, min(p, 1 - p, 0.1) * (1e-6 < p < 1 - 1e-6)) for p in predicted["p_any"]]
    shown = {"Source": table["source"], **cells.with_std(predicted), "At least once (%)": chance}
    n_future, state = predicted["n_future"].iloc[0], posterior.counts.state
    yield from ("", f"Fraction of the next {n_future} {what} that will be {state} (equal-tailed)")
    yield pd.DataFrame(shown)


def _files_of_bootstrap(out: Path, given: dict[str, Any]) -> list[Path]:
    figures = [out / f"{name}{page}.png" for name in _FIGURES for page in _PAGES]
    return [*(out / f"{name}.csv" for name in _TABLES), *figures]


@options.command(of=sources.bootstrap, folder=_files_of_bootstrap)
def bootstrap(
    run: options.Run,
    inputs: options.Inputs = None,
    *,
    study: sources.Resampling,
    out: Annotated[
        Path | None, flag("DIR", "Write the tables and the paper's two figures here.")
    ] = None,
) -> Answer:
    """The paper's Monte Carlo comparison, and its study of the sample size.

    Example: astroduty bootstrap curve.qdp --rule detected --inactive --out study
    """
    result = run(inputs or None)
    if out:
        _write(result, given_path(out))

    def document() -> dict[str, Any]:
        names = ("sample_sizes", "extrapolation")
        lists = {key: getattr(result, key).drop(columns="rule", errors="ignore") for key in names}
        rows = records(result.sources, **lists)
        return {"sources": rows, "resamples": study.resamples, "seed": study.seed}

    return Answer(document, _bootstrap_text(result, tuple(study.sizes) != EXTRAPOLATION_SIZES))


def _bootstrap_text(result: Bootstrap, with_sizes: bool) -> Text:
    table = result.sources
    sizes = table[["s_a", "s_a_stable"]].astype("string").fillna("–")
    answers = {
        "bootstrap": cells.with_std(table).join(sizes.set_axis(["S_a", "Holds from"], axis=1)),
        "Bayesian": cells.with_std(cells.part(table, "bayes_")),
    }
    yield cells.stacked(cells.about_sources(table), "Method", answers)
    yield from output.conditions(table)
    if with_sizes and len(result.extrapolation):
        spread = result.extrapolation.pivot_table("std", "source", "size", sort=False)
        yield from ("", "Standard deviation (%) expected from S observations")
        yield (100 * spread).map("{:.2f}".format).add_prefix("S = ").reset_index()


def _write(result: Bootstrap, folder: Path) -> None:
    from astroduty.report import source_plots, style
    from astroduty.report.tables import to_csv

    files = {f"{name}.csv": encoded(to_csv(getattr(result, key))) for name, key in _TABLES.items()}
    rows = style.first(np.flatnonzero(result.sources["n_obs"]).tolist(), _PANELS * len(_PAGES))
    pages = [*product(_FIGURES, zip(_PAGES, range(0, len(rows), _PANELS), strict=False))]
    for name, (page, start) in tracked(pages, None, "Drawing"):
        with style.standard_style():
            figure = source_plots.grid(getattr(source_plots, name), result, rows[start:][:_PANELS])
            files[f"{name}{page}.png"] = style.png_of(figure)
    write_run({folder / name: content for name, content in files.items()}, "bootstrap")
    report(Finding("files-written", folder=folder))
