"""How often the intervals hold when observations are correlated, with and without the correction.

python benchmarks/correlated.py
"""

import numpy as np
import pandas as pd
from common import print_table, reference_data, silence
from simulated import markov_states, states_table

import astroduty as ad

LEVELS = (0.6827, 0.9545)
FOLDS = 5


def predict_held_out(
    states: pd.DataFrame, seen: int, ahead: int, correlated: bool
) -> dict[str, float]:
    """Fit the class on four fifths of the sources; predict each other one from its first bins."""
    by_source = states.groupby("source", sort=False)
    states = states[by_source["time"].transform("size") >= seen + ahead]
    by_source = states.groupby("source", sort=False)
    position, fold = by_source.cumcount(), by_source.ngroup() % FOLDS
    future = states[position.between(seen, seen + ahead - 1)].groupby("source")["state"].mean()
    tables = []
    for held_out in range(FOLDS):
        fit = ad.fit_class(states[fold != held_out], method="exact", correlated=correlated, seed=0)
        past = states[(fold == held_out) & (position < seen)]
        posterior = ad.estimate(past, prior=fit.prior, correlated=correlated)
        tables.append(posterior.predict(ahead).summary(LEVELS))
    predicted = pd.concat(tables)
    return score(predicted, future[predicted["source"]].to_numpy())


def score(table: pd.DataFrame, truth: np.ndarray) -> dict[str, float]:
    covered = {
        f"{level:.0%} covers": np.mean(
            (table[f"low_{level}"] <= truth + 1e-12) & (truth - 1e-12 <= table[f"high_{level}"])
        )
        for level in LEVELS
    }
    return covered | {"RMS error": float(np.sqrt(np.mean((table["mean"] - truth) ** 2)))}


def simulate(
    keep: float, seed: int, *, gaps: bool = False, exposures: bool = False
) -> tuple[pd.DataFrame, np.ndarray]:
    """600 Markov chains of 400 steps, and their true DCs."""
    rng = np.random.default_rng(seed)
    dc = rng.beta(2, 5, 600)
    table = states_table(markov_states(dc, 1600 if gaps else 400, keep, rng))
    if gaps:  # Half of each year, which starts at another date for each source, at random days.
        source = np.repeat(np.arange(len(dc)), 1600)
        in_season = (table["time"] + rng.uniform(0, 365, len(dc))[source]) % 365 < 180
        table = table[in_season & (rng.random(len(table)) < rng.uniform(0.1, 0.9, len(dc))[source])]
    if exposures:
        table = table.assign(exposure=rng.lognormal(7, 1, len(table)))
    return table, dc


def real_curves() -> list[dict[str, object]]:
    weekly = ad.read_states(reference_data() / "fermi_lcr_json", rule="detected")
    monthly = ad.load_example("3fgl-detected")
    samples = {
        "Weekly FSRQs, 30 → 600": (weekly, 30, 600),
        "The same, a random half of the weeks, 15 → 300": (
            weekly.sample(frac=0.5, random_state=0).sort_index(),
            15,
            300,
        ),
        "3FGL FSRQs, 12 → 36": (monthly[monthly["class"] == "fsrq"], 12, 36),
        "3FGL BL Lacs, 12 → 36": (monthly[monthly["class"] == "bll"], 12, 36),
    }
    return [
        {"Curves": name, "Method": method, **predict_held_out(*sample, correlated)}
        for name, sample in samples.items()
        for method, correlated in (("independent", False), ("corrected", True))
    ]


def simulated_curves() -> list[dict[str, object]]:
    cases = {
        "Markov, 0.85": simulate(0.85, 1),
        "Markov, 0.85, gapped": simulate(0.85, 2, gaps=True),
        "Markov, 0.85, lognormal exposures": simulate(0.85, 3, exposures=True),
        "Markov, 0.99": simulate(0.99, 4),
        "Independent, lognormal exposures": simulate(0, 5, exposures=True),
        "Independent": simulate(0, 6),
    }
    rows = []
    for name, (table, dc) in cases.items():
        results = {
            "Uncorrected": ad.fit_class(table, method="exact").sources,
            "Class fit": ad.fit_class(table, method="exact", correlated=True).sources,
            "No class prior, pooled": ad.estimate(table, correlated=True).summary(),
            "Own curve": ad.estimate(table, correlated="own").summary(),
        }
        row = {method: score(result, dc)["95% covers"] for method, result in results.items()}
        widening = (results["Class fit"]["std"] / results["Uncorrected"]["std"]).mean()
        rows.append({"Curves": name, **row, "Widening": widening})
    return rows


def campaigns() -> list[dict[str, object]]:
    """Plan to catch a new Markov source on, and then run the campaign."""
    prior = ad.fit_class(simulate(0.85, 1)[0], method="exact", correlated=True).prior
    rng, rows = np.random.default_rng(7), []
    for catch in (1, 3, 10):
        row: dict[str, object] = {"Catch": catch}
        for method, correlated in (("Independent", False), ("Corrected", True)):
            size = ad.plan(prior=prior, catch=catch, cadence=1, correlated=correlated).goals[
                "n_more"
            ][0]
            seen = markov_states(rng.beta(2, 5, 20_000), size, 0.85, rng).sum(axis=1)
            row |= {f"{method} plan": size, f"{method} succeeds": np.mean(seen >= catch)}
        rows.append(row)
    return rows


if __name__ == "__main__":
    silence()
    print_table("Predicting real curves", real_curves())
    print_table("Coverage of the true DC by the 95.45 % interval", simulated_curves())
    print_table("Campaigns planned to succeed with probability 0.9", campaigns())
