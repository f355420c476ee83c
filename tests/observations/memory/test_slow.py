import json

import numpy as np
import pandas as pd
import pytest
from correlated import score
from simulated import drifting_states, markov_states, states_table
from slow_memory import (
    YEAR,
    block_states,
    campaigns,
    forecasts,
    judge,
    predict,
    predict_without_slow_memory,
    raw_curves,
)

import astroduty as ad
from astroduty.observations.memory import slow
from astroduty.observations.memory.correlation import Correlation, SlowMemory

QUIET = {"source": "quiet", "time": 59000.0 + np.arange(1095), "state": 0}


def chain(dc, steps, keep, seed=0):
    return states_table(markov_states(np.atleast_1d(dc), steps, keep, np.random.default_rng(seed)))


@pytest.fixture(scope="module")
def binaries():
    return forecasts(block_states(10), 3 * YEAR, 3 * YEAR, 6 * YEAR)


def test_binaries_are_predicted_honestly(binaries):
    found = judge(predict(*binaries, correlated=True), binaries[1])
    assert found["95% covers"] >= 0.91 and found["68% covers"] <= 0.85
    control = judge(predict_without_slow_memory(*binaries), binaries[1])
    assert control["95% covers"] < 0.85 and found["Score"] <= 0.7 * control["Score"]


def test_raw_curves_are_predicted_honestly(shared):
    _, control, corrected = raw_curves()
    assert corrected["95% covers"] >= 0.91 and corrected["68% covers"] <= 0.85
    assert corrected["Score"] <= 0.7 * control["Score"] and control["95% covers"] < 0.85


def test_the_slow_term_matches_the_full_matrix():
    correlation = Correlation((3.0,), (0.5,), slow=SlowMemory(0.2, 100.0))
    for step, timescale in ((1.0, 100.0), (10.0, 490.0)):
        time = step * np.arange(50)
        lag = np.abs(time[:, None] - time)
        matrix = np.where(lag > 0, 0.4 * np.exp(-lag / 3) + 0.2 * np.exp(-lag / timescale), 1)
        assert correlation.worth(time) == pytest.approx(1 / matrix.mean())
        assert correlation.inflation(50, step) == pytest.approx(50 * matrix.mean())


def test_a_curve_that_never_changes_is_not_certain(heard):
    from scipy import stats

    assert ad.estimate(QUIET).upper_limit() < 0.003
    assert any("never changes" in text for text in heard.notices)
    posterior = ad.estimate(QUIET, correlated=True)
    row = posterior.summary().iloc[0]
    assert row["n_eff"] == pytest.approx(np.e / 0.3, rel=0.01) and row["dc_of"] == "long-run"
    assert posterior.upper_limit() == pytest.approx(stats.beta.ppf(0.95, 0.25, 0.25 + row["n_eff"]))
    assert posterior.predict(30).p_any < posterior.predict(3000).p_any < 0.9
    flat = ad.estimate(QUIET, correlated=True, prior="flat")
    assert flat.mean == pytest.approx(1 / (2 + row["n_eff"]))
    assert ad.estimate(QUIET, correlated=True, inactive=True).mean == pytest.approx(
        1 - posterior.mean
    )


@pytest.mark.parametrize(
    ("dc", "steps", "keep", "dc_of"),
    [
        (0.3, 100, 0, "span"),
        (0.3, 20, 0, "long-run"),
        (0.016, 1000, 0, "long-run"),
        (0.016, 4000, 0, "span"),
        (0.3, 400, 0.85, "long-run"),
        (0.3, 8000, 0.85, "span"),
    ],
)
def test_a_lone_curve_must_show_that_its_memory_is_short(dc, steps, keep, dc_of):
    row = ad.estimate(chain(dc, steps, keep), correlated=True).summary().iloc[0]
    assert row["dc_of"] == dc_of
    if dc_of == "span":
        assert row["n_eff"] == pytest.approx(steps * (1 - keep) / (1 + keep), rel=0.3)
    else:
        assert row["n_eff"] < 9.1


def test_a_curve_gains_its_worth_gradually():
    curve = chain(0.3, 4000, 0.85)
    worth = [
        ad.estimate(curve.head(steps), correlated=True).summary()["n_eff"][0]
        for steps in range(200, 4001, 100)
    ]
    assert worth[0] < 9.1 and worth[-1] > 200 and np.diff(np.log(worth)).max() < np.log(3)


def test_many_episodes_do_not_excuse_a_drift():
    curve = chain(0.3, 8000, 0.85)
    curve.loc[6000:, "state"] = 0
    assert ad.estimate(curve, correlated=True).summary()["n_eff"][0] < 9.1


@pytest.mark.parametrize("keep", [0.99, 0.993])
def test_a_class_that_seldom_changes_is_not_overshrunk(keep, monkeypatch):
    rng = np.random.default_rng(1)
    dc = rng.beta(2, 5, 300)
    table = states_table(markov_states(dc, 400, keep, rng))

    def covers():
        return score(ad.fit_class(table, method="exact", correlated=True).sources, dc)["95% covers"]

    assert covers() > 0.9
    monkeypatch.setattr(slow, "_LARGE_RATIO", 0)
    monkeypatch.setattr(slow, "_MOST_SHARE", 1)
    assert covers() < 0.8


def test_a_source_gets_the_same_result_in_any_company(tmp_path):
    curves = [pd.DataFrame(QUIET), chain(0.3, 200, 0)]
    together = ad.estimate(pd.concat(curves), correlated=True)
    assert list(together.summary()["default_prior"]) == ["Beta(0.25, 0.25)", "flat"]
    alone = [ad.estimate(curve, correlated=True) for curve in curves]
    assert together.mean == pytest.approx([p.mean[0] for p in alone])
    assert together.predict(50).p_any == pytest.approx([p.predict(50).p_any[0] for p in alone])
    ad.write_table(ad.count(pd.concat(curves), correlated=True), tmp_path / "counts.csv")
    assert ad.estimate(tmp_path / "counts.csv", correlated=True).mean == pytest.approx(
        together.mean
    )
    assert "dc_of" not in ad.estimate(tmp_path / "counts.csv").summary()


@pytest.mark.parametrize("keeps", [[0.0], [0.85], [0.0, 0.5, 0.8]])
def test_a_class_with_short_memory_loses_nothing(keeps):
    rng = np.random.default_rng(3)
    states = np.vstack([markov_states(rng.beta(2, 5, 60), 400, keep, rng) for keep in keeps])
    table = ad.estimate(states_table(states), correlated=True).summary()
    assert set(table["dc_of"]) == {"span"} and table["n_eff"].min() > 25


def test_a_class_measures_its_drift(monkeypatch):
    rng = np.random.default_rng(4)
    dc = rng.beta(2, 5, 400)
    table = states_table(drifting_states(dc, 200, 0.3, rng))
    assert score(ad.estimate(table, correlated=True).summary(), dc)["95% covers"] > 0.85
    monkeypatch.setattr(slow, "_measured_share", lambda *_: 0.0)
    assert score(ad.estimate(table, correlated=True).summary(), dc)["95% covers"] < 0.7


def test_a_saved_prior_keeps_the_slow_memory(binaries, tmp_path):
    pasts, path = binaries[0].head(60 * 1095), tmp_path / "prior.json"
    prior = ad.fit_class(pasts, method="exact", correlated=True).prior
    prior.save(path)
    document = json.loads(path.read_text())
    assert document["format_version"] == 2 and document["slow_memory"]["members_differ"]

    def worth(days, prior):
        curve = pd.DataFrame(QUIET).head(days)
        return ad.estimate(curve, prior=prior, correlated=True).summary()["n_eff"][0]

    assert worth(20, path) == worth(20, prior) < 0.6 * worth(20, "flat")
    assert worth(1095, path) == pytest.approx(worth(1095, "flat"))
    document["slow_memory"]["share"] = 1.5
    path.write_text(json.dumps(document))
    with pytest.raises(ad.InputError, match="damaged: its slow memory"):
        ad.load_prior(path)


def test_a_plan_promises_only_what_an_estimate_will_give(heard):
    curve = chain(0.3, 400, 0.85)
    goals = ad.plan(curve, width=0.1, catch=1, cadence=1, correlated=True, max_obs=5000).goals
    assert pd.isna(goals["n_more"][0]) and heard.warned("limits what any campaign is worth")
    assert 10 < goals["n_more"][1] < 1000
    assert ad.plan(curve, width=0.1, cadence=1).goals["n_more"][0] == 0
    longer = ad.estimate(chain(0.3, 1200, 0.85), correlated=True)
    assert np.ptp(longer.interval()) > 0.1


def test_a_plan_far_beyond_the_data_says_what_it_rests_on(heard):
    goal = {"catch": 1, "cadence": 7, "correlated": True}
    ad.plan(chain(0.3, 400, 0.85), assurance=0.5, **goal)
    assert not heard.warned("far longer than the data")
    assert ad.plan(QUIET, assurance=0.45, **goal).goals["days"][0] > 3 * 1095
    assert heard.warned("far longer than the data")


def test_plans_for_binaries_keep_their_promise():
    hopeful, corrected = campaigns(block_states(10), catch=10, step=12 * YEAR)
    assert corrected["Plans"] > 15 and corrected["Succeed"] >= 0.85 > hopeful["Succeed"]


def test_updating_in_steps_is_warned_of(heard):
    ad.estimate(QUIET, prior=ad.estimate(QUIET, correlated=True), correlated=True)
    assert heard.warned("whole light curve at once")


def test_the_output_names_the_dc_and_the_prior(cli, tmp_path):
    path = tmp_path / "quiet.csv"
    pd.DataFrame(QUIET).to_csv(path, index=False)
    screen = cli("estimate", path, "--correlated").out
    assert "prior 'Beta(0.25, 0.25)'" in screen and "long-run" in screen
    for flags, name in (((), "Beta(0.25, 0.25)"), (("--prior", "flat"), "flat")):
        document = cli("estimate", path, "--correlated", "--json", *flags).json
        assert document["prior"] == name and document["sources"][0]["dc_of"] == "long-run"
    given = cli("estimate", "--n-obs", 99, "--n-on", 9, "--n-eff", 20, "--correlated").out
    assert "prior 'flat'" in given and "span observed" in given
