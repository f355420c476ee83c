"""astroduty priors."""

import pandas as pd

from astroduty.api.populations import list_priors
from astroduty.cli import options, output
from astroduty.common.text import beta_text
from astroduty.source.class_prior import MOSTLY_NOISE


def priors(json: options.Json = False) -> None:
    """List the bundled class priors, for --prior NAME."""
    with output.messages() as heard:
        table = list_priors()
    if json:
        output.print_json({"priors": output.records(table)}, heard)
        return
    cells = {
        "Name": table["name"],
        "Instrument": table["instrument"],
        "Rule": table["rule"],
        "Bin (d)": table["bin_days"],
        "Sources": table["n_sources"],
        "Close to": list(map(beta_text, table["a"], table["b"])),
        "Beta fits": table["beta_describes_class"].map({True: "yes", False: "roughly"}),
        "Noise": list(map(_noise, table["intrinsic"], table["noise_share"], table["rule"])),
    }
    output.show(pd.DataFrame(cells).map(lambda cell: "–" if pd.isna(cell) else cell))
    output.say("A prior applies only to counts made with the same instrument, rule and bin length.")
    output.say("Noise is the share of the counted flares that it made; see --intrinsic.")
    for row in table.dropna(subset="selection").itertuples():
        output.say(f"{row.name}: {row.selection}.")


def _noise(intrinsic: bool, share: float, rule: str) -> str:
    if pd.isna(share):
        return "removed" if intrinsic else "1-sigma rule" if rule == "detected" else ""
    return f"{100 * share:.0f} %" + (", mostly noise" if share > MOSTLY_NOISE else "")
