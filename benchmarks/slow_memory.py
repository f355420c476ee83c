"""Forecasts of X-ray binaries, whose memory is longer than the data; and tables of episodes.

python benchmarks/slow_memory.py
"""

from unittest import mock

import numpy as np
import pandas as pd
from common import print_table, reference_data, silence
from correlated import LEVELS, score
from simulated import drifting_states, episode_table, states_table

import astroduty as ad

YEAR = 365
MCRAB = 0.00022  # In Swift/BAT counts.
FOLDS = 3


def forecasts(states: pd.DataFrame, seen: int, ahead: int, step: int) -> tuple[pd.DataFrame, ...]:
    """Cut curves into stretches of `seen` days; and, for each, say what the next days showed."""
    pasts, futures = [], []
    for name, curve in states.groupby("source", sort=False):
        day = curve["time"] - curve["time"].iloc[0]
        for start in range(0, int(day.iloc[-1]) + 2 - seen - ahead, step):
            past = curve[(day >= start) & (day < start + seen)]
            future = curve["state"][(day >= start + seen) & (day < start + seen + ahead)]
            if len(past) > seen / 10 and len(future) > ahead / 10:
                label = f"{name} from {start}"
                pasts.append(past[["time", "state"]].assign(source=label))
                futures.append((label, name, len(future), future.mean()))
    columns = ["source", "binary", "n_future", "truth"]
    return pd.concat(pasts), pd.DataFrame(futures, columns=columns).set_index("source")


def judge(predicted: pd.DataFrame, futures: pd.DataFrame) -> dict[str, float]:
    """Coverage, and the interval score: the width, plus 2 / 0.0455 times any miss."""
    truth = futures["truth"][predicted["source"]].to_numpy()
    low, high = (predicted[f"{end}_{LEVELS[1]}"].to_numpy() for end in ("low", "high"))
    miss = np.maximum(low - truth, 0) + np.maximum(truth - high, 0)
    covered = score(predicted, truth)
    del covered["RMS error"]
    return covered | {
        "Score": np.mean(high - low + 2 / (1 - LEVELS[1]) * miss),
        "Any on, predicted": predicted["p_any"].mean(),
        "Any on, seen": np.mean(truth > 0),
    }


def predict(pasts: pd.DataFrame, futures: pd.DataFrame, **options: object) -> pd.DataFrame:
    by_size = pasts.groupby(pasts["source"].map(futures["n_future"]))
    return pd.concat(
        ad.estimate(past, **options).predict(int(size)).summary(LEVELS) for size, past in by_size
    )


def predict_without_slow_memory(pasts: pd.DataFrame, futures: pd.DataFrame) -> pd.DataFrame:
    """The control: each curve is corrected only for the correlation that it shows."""
    with mock.patch("astroduty.observations.dependence.with_slow_memory", lambda _, seen: seen):
        return predict(pasts, futures, correlated="own")


def predict_held_out(pasts: pd.DataFrame, futures: pd.DataFrame) -> pd.DataFrame:
    """Each forecast uses a prior fitted to the stretches of other binaries."""
    folds = pd.Series(pd.factorize(futures["binary"])[0] % FOLDS, futures.index)
    fold, tables = pasts["source"].map(folds), []
    for held_out in range(FOLDS):
        prior = ad.fit_class(pasts[fold != held_out], method="exact", correlated=True).prior
        tables.append(predict(pasts[fold == held_out], futures, prior=prior, correlated=True))
    return pd.concat(tables)


def block_states(mcrab: float) -> pd.DataFrame:
    return ad.read_states(ad.load_example("bat-binaries"), rule=f"flux:{mcrab * MCRAB}")


def binaries() -> list[dict[str, object]]:
    rows = []
    for mcrab in (30, 10):
        pasts, futures = forecasts(block_states(mcrab), 3 * YEAR, 3 * YEAR, 3 * YEAR)
        methods = {
            "independent": predict(pasts, futures),
            "no slow memory": predict_without_slow_memory(pasts, futures),
            "corrected, each alone": predict(pasts, futures, correlated="own"),
            "corrected, together": predict(pasts, futures, correlated=True),
            "corrected, class prior": predict_held_out(pasts, futures),
        }
        name = f"{len(futures)} from blocks, {mcrab} mCrab"
        rows += [{"Forecasts": name, "Method": m, **judge(t, futures)} for m, t in methods.items()]
    return rows + raw_curves()


def raw_curves() -> list[dict[str, object]]:
    folders = [reference_data() / mission for mission in ("swift_bat", "maxi")]
    pasts, futures = forecasts(ad.read_states(folders, rule="sigma:3"), 3 * YEAR, 3 * YEAR, YEAR)
    methods = {
        "independent": predict(pasts, futures),
        "no slow memory": predict_without_slow_memory(pasts, futures),
        "corrected, each alone": predict(pasts, futures, correlated="own"),
    }
    name = f"{len(futures)} from raw curves, sigma:3"
    return [{"Forecasts": name, "Method": m, **judge(t, futures)} for m, t in methods.items()]


def other_spans() -> list[dict[str, object]]:
    states, rows = block_states(10), []
    for seen, ahead in ((YEAR, YEAR), (3 * YEAR, 30), (YEAR, 8 * YEAR), (8 * YEAR, 8 * YEAR)):
        pasts, futures = forecasts(states, seen, ahead, 4 * YEAR)
        found = judge(predict(pasts, futures, correlated="own"), futures)
        rows.append({"Days": f"{seen} → {ahead}", "Forecasts": len(futures), **found})
    return rows


def campaigns(states: pd.DataFrame, catch: int, step: int = 3 * YEAR) -> list[dict[str, object]]:
    """From three years, plan a daily campaign with a 90 % chance; run those that fit in three."""
    pasts, futures = forecasts(states, 3 * YEAR, 3 * YEAR, step)
    ends = pasts.groupby("source")["time"].max()
    curves, rows = dict(iter(states.groupby("source"))), []

    def caught(name: str, size: int) -> int:
        curve = curves[futures["binary"][name]]
        return int(curve["state"][curve["time"] > ends[name]].head(size).sum())

    for method, correlated in (("independent", False), ("corrected", "own")):
        goals = ad.plan(pasts, catch=catch, cadence=1, correlated=correlated, max_obs=3 * YEAR)
        sizes = goals.goals.set_index("source")["n_more"].dropna()
        succeed = np.mean([caught(*plan) >= catch for plan in sizes.items()])
        rows.append({"Catch": catch, "Method": method, "Plans": len(sizes), "Succeed": succeed})
    return rows


def drifting_classes() -> list[dict[str, object]]:
    rng, rows = np.random.default_rng(1), []
    for share in (0.0, 0.15, 0.3, 0.6):
        dc = rng.beta(2, 5, 600)
        table = states_table(drifting_states(dc, 400, share, rng))
        sources = ad.fit_class(table, method="exact", correlated=True).sources
        covers = score(sources, dc)["95% covers"]
        rows.append({"Slow share": share, "DC of": sources["dc_of"][0], "95% covers": covers})
    return rows


def episode_tables() -> list[dict[str, object]]:
    rng, rows = np.random.default_rng(2), []
    for dc in (0.01, 0.05, 0.2, 0.5, 0.9):
        row: dict[str, object] = {"DC": str(dc)}
        for expected in (1, 2, 4, 10, 30):
            truth = np.full(4000, dc)
            sources = ad.estimate(episode_table(truth, expected, rng)).summary()
            row[str(expected)] = score(sources, truth)["95% covers"]
        rows.append(row)
    dcs = rng.beta(1, 4, 1000)
    table = episode_table(dcs, 5, rng)
    days = {"n_obs": table["days_on"] + table["days_off"], "n_on": table["days_on"]}
    for name, data in (("episodes", table), ("days", days)):
        covers = score(ad.fit_class(data, method="exact").sources, dcs)["95% covers"]
        print(f"A class of 1,000 with five episodes each, fitted by its {name}: {covers:.3f}")
    return rows


if __name__ == "__main__":
    silence()
    print_table("Three years of an X-ray binary from the three before", binaries(), "{:.2f}")
    print_table("Other spans, each curve alone, at 10 mCrab", other_spans(), "{:.2f}")
    plans = [row for catch in (1, 10) for row in campaigns(block_states(10), catch)]
    print_table("Campaigns planned to succeed with probability 0.9", plans, "{:.2f}")
    print_table("Classes whose members drift", drifting_classes(), "{:.2f}")
    print_table("Coverage by the expected number of episodes", episode_tables())
