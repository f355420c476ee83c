"""astroduty priors."""

from typing import Any

import pandas as pd

from astroduty.api.populations import list_priors
from astroduty.cli import options, output
from astroduty.common.text import beta_text
from astroduty.source.class_prior import MOSTLY_NOISE, is_one_sigma


def priors(json: options.Json = False) -> None:
    """List the bundled class priors, for --prior NAME."""
    with output.messages() as heard:
        table = list_priors()
    if json:
        output.print_json({"priors": output.records(table)}, heard)
        return
    first, rest = table[table["recommended"]], table[~table["recommended"]]
    _show("Recommended", first, {"Model": list(map(_model, first.itertuples()))})
    about_one_beta = {
        "Close to": list(map(beta_text, rest["a"], rest["b"])),
        "Beta fits": rest["beta_describes_class"].map({True: "yes", False: "roughly"}),
        "Noise": list(map(_noise, rest["noise_share"], rest["rule"], rest["catalogue"])),
    }
    output.say()
    _show("The paper's model: one Beta, fitted to the counts", rest, about_one_beta)
    output.say("A prior applies only to counts made with the same instrument, rule and bin length.")
    output.say("Noise is the share of the class's counted DC that it made; see --intrinsic.")
    for row in table.dropna(subset="selection").itertuples():
        output.say(f"{row.name}: {row.selection}.")


def _show(title: str, table: pd.DataFrame, more: dict[str, Any]) -> None:
    cells = {
        "Name": table["name"],
        "Instrument": table["instrument"],
        "Rule": table["rule"],
        "Bin (d)": table["bin_days"],
        "Sources": table["n_sources"],
    }
    output.say(title)
    output.show(pd.DataFrame(cells | more).map(lambda cell: "–" if pd.isna(cell) else cell))


def _model(row: Any) -> str:
    model = row.shape if pd.isna(row.covariates) else f"trend in {row.covariates}"
    return f"{model}, noise removed" if row.intrinsic else str(model)


def _noise(share: float, rule: str, catalogue: str) -> str:
    if pd.isna(share):
        return "1-sigma rule" if is_one_sigma(rule, catalogue) else ""
    return f"{100 * share:.0f} %" + (", mostly noise" if share > MOSTLY_NOISE else "")
