"""The X-ray binaries: their bundled data, and the priors that are fitted to it."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd
from astropy.io import fits

import astroduty as ad

_BAT = {"rule": "flux:30mCrab", "correlated": True}
_BAT_FACTS = {
    "credit": "The Swift/BAT transient monitor (Krimm et al. 2013), in Bayesian blocks",
    "selection": "91 binaries chosen from 254 for being variable, so quiet ones are missing; "
    "blocks average out the noise, so a raw daily curve has a higher DC",
}

# By name: the example to fit, the keywords of the fit, and what the prior records.
PRIORS = {
    "bat-hmxb-30mcrab": ("bat-binaries", _BAT | {"source_class": "HMXB"}, _BAT_FACTS),
    "bat-lmxb-30mcrab": ("bat-binaries", _BAT | {"source_class": "LMXB"}, _BAT_FACTS),
    "maxi-binaries": (
        "maxi-binaries",
        {},
        {
            "credit": "MAXI (RIKEN, JAXA and the MAXI team, Matsuoka et al. 2009)",
            "selection": "known binaries that MAXI monitors, of all kinds; a detection rule "
            "favours the near and bright, and crowded fields are blended",
        },
    ),
    "watchdog-transient": (
        "watchdog",
        {"source_class": "transient"},
        {
            "credit": "WATCHDOG (Tetarenko et al. 2016)",
            "selection": "black-hole transients with at least one outburst in 19 years, so rare "
            "and faint outbursts are missing and the DCs run high",
        },
    ),
}


def refit(name: str, seed: int) -> ad.ClassPrior:
    """Each is a mixture, which predicts a left-out source better than one Beta."""
    example, keywords, facts = PRIORS[name]
    fit = ad.fit_class(ad.load_example(example), shape="mixture", seed=seed, **keywords)
    checks = fit.predictive_checks(seed)
    fit.prior.provenance.update(
        facts,
        example=example,
        beta_describes_class=checks.passed,
        predictive_p_values=checks.statistics["p_value"].dropna().to_dict(),
    )
    return fit.prior


def example_tables(folder: Path) -> Iterator[tuple[str, pd.DataFrame]]:
    """The files of src/astroduty/data/, from the originals in `folder`."""
    yield "aql_x1_bat.csv", _one_curve(folder / "AqlX-1.lc.fits")
    sources = pd.read_csv(folder / "bat_sources.csv").filter(["source", "class", "porb_days"])
    days = _daily_runs(pd.read_csv(folder / "bat_blocks.csv"))
    yield "bat_binaries.csv", sources.merge(days, on="source", validate="one_to_one")
    yield "maxi_binaries.csv", pd.read_csv(folder / "maxi_counts.csv")
    watchdog = pd.read_csv(folder / "watchdog.csv").drop(columns="dc_pct")
    kinds = watchdog.pop("type").str.split(",").str[1].map({"T": "transient", "P": "persistent"})
    watchdog.insert(1, "class", kinds)
    yield (
        "watchdog.csv",
        watchdog.astype(dict.fromkeys(["days_on", "days_off", "n_episodes"], "Int64")),
    )


def _one_curve(path: Path) -> pd.DataFrame:
    data = fits.getdata(path)
    good = data[data["DATA_FLAG"] == 0]
    return pd.DataFrame(
        {
            "mjd": good["TIME"].astype(int),
            "rate": good["RATE"].astype(float).round(6),
            "error": good["ERROR"].astype(float).round(6),
            "exposure": good["TIMEDEL_EXPO"].round().astype(int),
        }
    )


def _daily_runs(blocks: pd.DataFrame) -> pd.DataFrame:
    """The blocks at each whole MJD: how many days each holds, and its rate in units of 1e-5.

    Rates are rounded down, which changes no state at a threshold of whole mCrab.
    """
    first, end = np.ceil(blocks["mjd_start"]), np.ceil(blocks["mjd_stop"])
    runs = pd.DataFrame(
        {
            "source": blocks["source"],
            "first_mjd": first.astype(int),
            "days": (end - first).astype(int).astype(str),
            "rates": np.floor(blocks["rate"] * 1e5).astype(int).astype(str),
        }
    )[end > first]
    how = {"first_mjd": "min", "days": " ".join, "rates": " ".join}
    return runs.groupby("source", sort=False, as_index=False).agg(how)
