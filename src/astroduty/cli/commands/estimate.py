"""astroduty estimate."""

from pathlib import Path
from typing import Annotated, Any

import numpy as np
import pandas as pd
import typer

from astroduty.api import sources
from astroduty.api.inputs.reading import Loaded
from astroduty.cli import options, output
from astroduty.common.faces import inner
from astroduty.common.messages import notice, some
from astroduty.common.text import percent
from astroduty.report.tables import for_people, interval_cells, write_table
from astroduty.source.estimate import insert_results
from astroduty.source.posterior import Posterior


@options.reads_data
def estimate(
    inputs: options.Inputs = None,
    n_obs: options.NObs = None,
    n_on: options.NOn = None,
    dc: options.Dc = None,
    n_eff: Annotated[
        float | None,
        typer.Option(metavar="N", help="The effective N, if you know it; needs --correlated."),
    ] = None,
    prior: options.PriorText = None,
    predict: Annotated[
        int | None,
        typer.Option(
            metavar="K", help="Also predict the fraction of the next K observations that are on."
        ),
    ] = None,
    robust: options.Robust = False,
    robust_weight: options.RobustWeight = None,
    covariate: options.CovariateValues = None,
    cadence: options.Cadence = None,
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
    """The duty cycle of single sources, with intervals.

    Example: astroduty estimate --n-obs 77 --dc 67.2%
    """
    levels = options.parse_levels(level)
    options.protect_inputs([*(inputs or ()), Path(prior or "flat")], out, plot)
    data = Loaded(inputs) if inputs else None
    with output.messages() as heard:
        posterior = sources.estimate(
            data,
            n_obs=n_obs,
            n_on=n_on,
            dc=dc,
            n_eff=n_eff,
            prior=prior,
            cadence=cadence,
            seed=seed,
            **options.noise(intrinsic, systematic),
            **options.prior_keywords(robust, robust_weight, covariate),
            **reading,
        )
        if cadence and not reading["correlated"]:
            notice("--cadence has no effect without --correlated.")
        table = posterior.summary(levels, interval)
        if interval == "equal-tailed" and not intrinsic:
            _suggest_limits(posterior)
        added = (
            {"var": posterior.var, "median": posterior.median, "mode": posterior.mode}
            if json or out
            else {}
        )
        predicted = (
            None
            if predict is None
            else posterior.predict(predict).summary(levels).drop(columns="source")
        )
        if predicted is not None:
            added |= {"predicted_n_future": predict, **predicted.add_prefix("predicted_")}
        table = insert_results(table, levels, added)
        if plot:
            from astroduty.cli.figures import plot_sources

            plot_sources(plot, posterior, data, reading)
    if out:
        write_table(table, out)
    if json:
        nested = "" if predicted is None else "predicted"
        output.print_json(
            {
                "sources": output.records(table, levels, nested),
                "interval": interval,
                "prior": output.prior_name(prior, table),
            },
            heard,
        )
        return
    output.say(output.posterior_heading(prior, table, interval))
    output.show(for_people(table))
    output.show_conditions(table)
    if predicted is not None:
        state = inner(posterior).counts.state
        output.say()
        output.say(
            f"Fraction of the next {predict} observations that will be {state} (equal-tailed)"
        )
        chance = [
            percent(p, min(p, 1 - p, 0.1) if 1e-6 < p < 1 - 1e-6 else 0) for p in predicted["p_any"]
        ]
        output.show(
            pd.DataFrame(
                {
                    "Source": table["source"],
                    **interval_cells(predicted),
                    "At least once (%)": chance,
                }
            )
        )


def _suggest_limits(posterior: Posterior) -> None:
    counts = inner(posterior).counts
    for dc, kind in ((0, "upper"), (1, "lower")):
        if np.any(counts.dc == dc):
            names = some(counts.names[counts.dc == dc])
            notice(
                f"The observed DC is {100 * dc}% for {names}. --interval {kind} gives the "
                "one-sided limit to quote."
            )
