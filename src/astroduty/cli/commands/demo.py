"""astroduty demo."""

from pathlib import Path
from typing import Annotated

import numpy as np
import pandas as pd
import typer

from astroduty.api.populations import fit_class
from astroduty.api.saving import FIT_FILES, save_fit
from astroduty.api.sources import estimate
from astroduty.cli import options, output
from astroduty.cli.commands.fit import CHECKS_FAILED
from astroduty.cli.fit_output import class_document, show_class
from astroduty.common.arguments import LEVELS
from astroduty.common.messages import listen, notice
from astroduty.io.stored.examples import load_example
from astroduty.population.result import ClassFit
from astroduty.report.tables import for_people
from astroduty.source.prediction import interval_columns

_DETECTION, _FLARING = "sigma:4", "mean:1.5"


def demo(
    out: Annotated[
        Path | None, typer.Option(metavar="DIR", help="Also write the files of 'fit --out' here.")
    ] = None,
    json: options.Json = False,
    seed: options.Seed = 1,
) -> None:
    """Run the whole workflow on bundled real data."""
    if out:
        options.protect_inputs(None, *(out / name for name in FIT_FILES))
    curves = load_example("3fgl-fluxes")
    with output.messages() as heard:
        if not json:
            _reproduce_table()
            output.say("2. A class: how often is a 3FGL quasar seen at 4 sigma in a month? (PyMC)")
        quasars = curves[curves["class"] == "fsrq"]
        fit = fit_class(quasars, rule=_DETECTION, seed=seed, progress=True)
        if not json:
            show_class(fit, LEVELS)
            corrected = fit_class(
                quasars, rule=_DETECTION, method="exact", correlated=True, seed=seed
            )
            _shrink_new_source(fit, corrected)
            _remove_noise(curves[curves["class"] == "psr"], seed)
        if out:
            save_fit(fit, out)
            notice(f"Wrote the results to {out}; open report.html in a browser.")
    if json:
        output.print_json({"classes": [class_document(fit, fit.sources, LEVELS)]}, heard)
    if not fit.checks.passed:
        raise typer.Exit(CHECKS_FAILED)


def _reproduce_table() -> None:
    published = load_example("sfxt")
    table = estimate(published).summary()
    output.say("1. Single sources: Table 1 of Romano et al. (2014), inactivity duty cycles")
    output.show(for_people(table))
    theirs = published[["lo68", "hi68", "lo95", "hi95", "lo997", "hi997"]].to_numpy()
    gap = np.abs(100 * table[interval_columns(LEVELS)].to_numpy() - theirs)
    output.say(f"All {gap.size} bounds are within {gap.max():.3f} points of the paper's.")
    output.say()


def _shrink_new_source(fit: ClassFit, corrected: ClassFit) -> None:
    cadence = fit.prior.provenance["bin_days"]
    results = {
        "flat prior": estimate(n_obs=5, n_on=1),
        "class prior": estimate(n_obs=5, n_on=1, prior=fit.prior),
        "class prior, correlated": estimate(
            n_obs=5, n_on=1, prior=corrected.prior, correlated=True, cadence=cadence
        ),
    }
    table = pd.concat(
        [result.summary().assign(source=name) for name, result in results.items()],
        ignore_index=True,
    )
    output.say("3. A new quasar, detected in 1 of 5 consecutive months")
    output.show(
        for_people(table.assign(n_eff=table["n_eff"].fillna(5))).rename(columns={"Source": ""})
    )
    output.say(
        "The first two rows follow the paper. The last allows for one month resembling the next."
    )


def _remove_noise(pulsars: pd.DataFrame, seed: int | None) -> None:
    with listen(capture=True):  # Its warnings are about the spread, and only the mean is shown.
        fit = fit_class(pulsars, rule=_FLARING, intrinsic=True, method="exact", seed=seed)
    counted = fit.sources["dc"].mean()
    median, low, high = 100 * fit.summary(LEVELS[1]).loc["mean"]
    output.say()
    output.say(f"4. Noise: {fit.n_sources} pulsars, nearly all of them steady")
    output.say(f"As counted, they pass 1.5 times their mean in {100 * counted:.1f} % of months.")
    output.say(f"With --intrinsic it is {median:.1f} % (95 % interval: {low:.1f}–{high:.1f}).")
