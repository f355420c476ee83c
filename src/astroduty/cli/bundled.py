"""The commands on bundled data: demo and priors."""

from pathlib import Path
from typing import Annotated, Any

import numpy as np
import pandas as pd

from astroduty.api.populations import fit_class, list_priors
from astroduty.api.saving import files_of_fit, save_fit
from astroduty.api.sources import estimate
from astroduty.cli import options, output
from astroduty.cli.classes import ClassView, class_text
from astroduty.cli.options import flag
from astroduty.cli.output import Answer, Text, records
from astroduty.common.arguments import LEVELS, interval_columns
from astroduty.common.findings import listen
from astroduty.common.text import beta_text
from astroduty.io.stored.examples import load_example
from astroduty.population.class_fit import ClassFit
from astroduty.report.cells import for_people
from astroduty.source.class_prior import MOSTLY_NOISE, is_one_sigma

_DETECTION, _FLARING = "sigma:4", "mean:1.5"


@options.command(folder=lambda out, given: files_of_fit(out, None))
def demo(
    out: Annotated[Path | None, flag("DIR", "Also write the files of 'fit --out' here.")] = None,
    seed: Annotated[int, flag("S", "The seed of the random draws.")] = 1,
    json: bool = False,
) -> Answer:
    """Run the whole workflow on bundled real data."""
    curves = load_example("3fgl-fluxes")
    show = (lambda text: None) if json else output.show  # At once, since the next step is slow.
    # The steps explain what the warnings would say, so only --json and the report hold those.
    with listen(capture=True) as heard:
        show(_reproduce_table())
        show(["2. A class: how often is a 3FGL quasar seen at 4 sigma in a month? (PyMC)"])
        fit = fit_class(
            curves[curves["class"] == "fsrq"], rule=_DETECTION, seed=seed, progress=True
        )
        show(class_text(fit, LEVELS))
        show(_shrink_new_source(fit))
        show(_remove_noise(curves[curves["class"] == "psr"], seed))
        if out:
            save_fit(fit, out)
    document = (
        {"classes": [ClassView().to_dict(fit, fit.sources)], **output.told(heard)} if json else {}
    )
    return Answer(lambda: document, _next_steps(out), passed=fit.checks.passed)


def _reproduce_table() -> Text:
    published = load_example("sfxt")
    table = estimate(published).summary()
    theirs = published[["lo68", "hi68", "lo95", "hi95", "lo997", "hi997"]].to_numpy()
    gap = np.abs(100 * table[interval_columns(LEVELS)].to_numpy() - theirs)
    yield "1. Single sources: Table 1 of Romano et al. (2014), inactivity duty cycles"
    yield for_people(table)
    yield from (f"All {gap.size} bounds are within {gap.max():.3f} points of the paper's.", "")


def _shrink_new_source(fit: ClassFit) -> Text:
    cadence = fit.prior.provenance["bin_days"]
    results = {
        "flat prior": estimate(n_obs=5, n_on=1),
        "class prior": estimate(n_obs=5, n_on=1, prior=fit.prior),
        "class prior, correlated": estimate(n_obs=5, n_on=1, prior=fit.prior, cadence=cadence),
    }
    rows = [result.summary().assign(source=name) for name, result in results.items()]
    table = pd.concat(rows, ignore_index=True).fillna({"n_eff": 5})
    yield "3. A new quasar, detected in 1 of 5 consecutive months"
    yield for_people(table).rename(columns={"Source": ""})
    yield "The first two rows follow the paper, which takes the months to be independent."
    yield "Real quasars stay on for months, and the last row (--cadence) allows for that."


def _remove_noise(pulsars: pd.DataFrame, seed: int | None) -> Text:
    fit = fit_class(pulsars, rule=_FLARING, method="exact", seed=seed)
    counted = fit.sources["dc"].mean()
    median, low, high = 100 * fit.summary(LEVELS[1]).loc["mean"]
    yield from ("", f"4. Noise: {fit.n_sources} pulsars, nearly all of them steady")
    yield f"As counted, they pass 1.5 times their mean in {100 * counted:.1f} % of months."
    yield f"With the noise removed it is {median:.1f} % (95 % interval: {low:.1f}–{high:.1f})."


def _next_steps(out: Path | None) -> Text:
    yield ""
    if out:
        yield f"The quasars' results are in {out}. Open {out / 'report.html'} in a browser."
    yield "Next, try a light curve of your own:"
    yield "  astroduty estimate FILE --rule sigma:3 --plot curve.png"


@options.command()
def priors() -> Answer:
    """List the bundled class priors, for --prior NAME."""
    table = list_priors()
    return Answer(lambda: {"priors": records(table)}, _priors_text(table))


def _priors_text(table: pd.DataFrame) -> Text:
    titles = ["Name", "Instrument", "Rule", "Bin (d)", "Sources"]
    about = table[["name", "instrument", "rule", "bin_days", "n_sources"]].set_axis(titles, axis=1)
    about, first = about.astype(object).where(about.notna(), "–"), table["recommended"]
    yield "Recommended"
    yield about[first].assign(Model=[*map(_model, table[first].itertuples())])
    rest = table[~first]
    of_one_beta = {
        "Close to": list(map(beta_text, rest["a"], rest["b"])),
        "Beta fits": rest["beta_describes_class"].map({True: "yes", False: "roughly"}),
        "Noise": list(map(_noise, rest["noise_share"], rest["rule"], rest["catalogue"])),
    }
    yield from ("", "The paper's model: one Beta, fitted to the counts")
    yield about[~first].assign(**of_one_beta)
    yield "A prior applies only to counts made with the same instrument, rule and bin length."
    yield "Noise is the share of the class's counted DC that it made."
    for row in table.dropna(subset="selection").itertuples():
        yield f"{row.name}: {row.selection}."


def _model(row: Any) -> str:
    model = row.shape if pd.isna(row.covariates) else f"trend in {row.covariates}"
    return f"{model}, noise removed" if row.intrinsic else str(model)


def _noise(share: float, rule: str, catalogue: str) -> str:
    if pd.isna(share):
        return "1-sigma rule" if is_one_sigma(rule, catalogue) else ""
    return f"{100 * share:.0f} %" + (", mostly noise" if share > MOSTLY_NOISE else "")
