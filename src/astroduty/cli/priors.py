"""astroduty priors."""

import pandas as pd

from astroduty.api.populations import list_priors
from astroduty.cli import options, output
from astroduty.common.text import beta_text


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
    }
    output.show(pd.DataFrame(cells))
    output.say("A prior applies only to counts made with the same instrument, rule and bin length.")
