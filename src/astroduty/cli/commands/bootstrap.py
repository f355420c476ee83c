"""astroduty bootstrap."""

from pathlib import Path
from typing import Annotated, Any

import pandas as pd
import typer

from astroduty.api import sources
from astroduty.cli import options, output
from astroduty.common.arguments import resolve_seed
from astroduty.common.errors import InputError
from astroduty.common.messages import notice
from astroduty.report.tables import for_people, write_table
from astroduty.source.bootstrap import EXTRAPOLATION_SIZES, Bootstrap
from astroduty.source.prediction import interval_columns

_TABLES = {
    "bootstrap.csv": "sources",
    "sample_size.csv": "sample_sizes",
    "extrapolation.csv": "extrapolation",
}
_PANELS_PER_PAGE = 12
_MOST_PANELS = 60


@options.reads_data
def bootstrap(
    inputs: options.Inputs = None,
    n_obs: options.NObs = None,
    n_on: options.NOn = None,
    dc: options.Dc = None,
    resamples: Annotated[int, typer.Option(metavar="M", help="The number of resamples.")] = 10_000,
    sizes: Annotated[
        str | None,
        typer.Option(
            metavar="S,S,...", help="Sample sizes to extrapolate to; 5,10,...,70 by default."
        ),
    ] = None,
    prior: options.PriorText = None,
    level: options.Levels = None,
    out: Annotated[
        Path | None,
        typer.Option(metavar="DIR", help="Write the tables and the paper's two figures here."),
    ] = None,
    json: options.Json = False,
    seed: options.Seed = None,
    **reading: Any,
) -> None:
    """The paper's Monte Carlo comparison, and its study of the sample size.

    Example: astroduty bootstrap curve.qdp --rule detected --inactive --out study
    """
    levels, seed = options.parse_levels(level), resolve_seed(seed)
    if out:
        options.protect_inputs(inputs, *(out / name for name in _TABLES))
    with output.messages() as heard:
        result = sources.bootstrap(
            inputs or None,
            n_obs=n_obs,
            n_on=n_on,
            dc=dc,
            resamples=resamples,
            sizes=_parse_sizes(sizes),
            levels=levels,
            prior=prior,
            seed=seed,
            **reading,
        )
        if out:
            _write(result, out)
    table = result.sources
    if json:
        rows = output.records(table, levels, nested="bayes")
        for key in ("sample_sizes", "extrapolation"):
            studies = dict(iter(getattr(result, key).groupby("source", sort=False)))
            for row in rows:
                study = studies.get(row["source"])
                row[key] = (
                    []
                    if study is None
                    else output.records(study.drop(columns=["source", "rule"], errors="ignore"))
                )
        output.print_json({"sources": rows, "resamples": resamples, "seed": seed}, heard)
        return

    described = ["mean", "std", *interval_columns(levels)]
    bayes = for_people(table.assign(**{name: table[f"bayes_{name}"] for name in described}))
    bayes.iloc[:, : bayes.columns.get_loc("Mean (%)")] = ""
    resampled = for_people(table)
    for title, key in (("S_a", "s_a"), ("Holds from", "s_a_stable")):
        resampled[title], bayes[title] = table[key].astype("string").fillna("–"), ""
    for part, method in ((resampled, "bootstrap"), (bayes, "Bayesian")):
        part.insert(part.columns.get_loc("Mean (%)"), "Method", method)
    output.show(pd.concat([resampled, bayes]).sort_index(kind="stable"))
    output.show_conditions(table)
    if sizes and len(result.extrapolation):
        output.say()
        output.say("Standard deviation (%) expected from S observations")
        spread = result.extrapolation.pivot_table("std", "source", "size", sort=False)
        output.show((100 * spread).map("{:.2f}".format).add_prefix("S = ").reset_index())


def _parse_sizes(text: str | None) -> list[int]:
    try:
        return [int(size) for size in text.split(",")] if text else list(EXTRAPOLATION_SIZES)
    except ValueError:
        raise InputError(f"--sizes needs whole numbers, as in 10,50,100; not '{text}'.") from None


def _write(result: Bootstrap, folder: Path) -> None:
    from matplotlib.figure import Figure

    from astroduty.report import source_plots
    from astroduty.report.style import save_figure, standard_style

    for file, table in _TABLES.items():
        write_table(getattr(result, table), folder / file)
    observed = result.sources.index[result.sources["n_obs"] > 0].tolist()
    if len(observed) > _MOST_PANELS:
        notice(f"The figures show the first {_MOST_PANELS} sources; the tables have them all.")
    for page, start in enumerate(range(0, min(len(observed), _MOST_PANELS), _PANELS_PER_PAGE), 1):
        for plot in (source_plots.bootstrap, source_plots.sample_size):
            panels = observed[start : start + _PANELS_PER_PAGE]
            with standard_style():
                figure = Figure(layout="constrained")
                source_plots.fill_grid(figure, plot, result, panels)
                save_figure(figure, folder / f"{plot.__name__}{f'_{page}' if page > 1 else ''}.png")
    notice(f"Wrote the tables and figures to {folder}")
