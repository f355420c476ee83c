"""What the model of red noise gives and says."""

import json
import re

import numpy as np
import pandas as pd
import pytest
from correlated import red_noise_states
from simulated import markov_states, states_table

import astroduty as ad
from astroduty.common.findings import listen
from astroduty.report.cells import for_people

QUIET = {"source": "quiet", "time": 59000.0 + np.arange(1095), "state": 0}


def chains(dc, steps, keep=0.85, seed=0):
    return states_table(markov_states(np.atleast_1d(dc), steps, keep, np.random.default_rng(seed)))


def in_bins(curve):
    return curve.assign(tstart=curve["time"], tstop=curve["time"] + 1).drop(columns="time")


@pytest.fixture(scope="module")
def class_fit():
    dc = np.random.default_rng(1).beta(2, 5, 60)
    return ad.fit_class(chains(dc, 300), method="exact", correlated=True, seed=1)


def test_both_answers_are_always_given(cli, tmp_path):
    curve = in_bins(chains(0.3, 600)).iloc[np.r_[0:200, 400:600]]
    curve.to_csv(path := tmp_path / "curve.csv", index=False)
    document = cli("estimate", path, "--json").json
    (source,) = document["sources"]
    assert source["dc_of"] == "long-run" and document["prior"] == "jeffreys"
    assert source["span"].keys() == {"mean", "std", "intervals"}
    assert 0 < source["span"]["std"] < source["std"] and source["n_eff"] < 60
    low, high = source["span"]["intervals"]["0.9973"]
    assert curve["state"].sum() / 600 <= low < high <= (curve["state"].sum() + 200) / 600
    screen = cli("estimate", path).out
    assert "span" in screen and "on the time scale of this one" in screen
    assert "span" not in cli("estimate", path, "--no-correlated", "--json").json["sources"][0]


def test_a_span_that_bins_cover_is_known():
    curve = chains(0.3, 300)
    row = ad.estimate(in_bins(curve), correlated=True).summary().iloc[0]
    assert row["span_mean"] == pytest.approx(curve["state"].mean()) and row["span_std"] == 0
    assert row["std"] > 0.05


def test_a_curve_that_never_changes_is_not_certain():
    assert ad.estimate(QUIET, correlated=False).upper_limit() < 0.003
    posterior = ad.estimate(QUIET, correlated=True)
    assert posterior.upper_limit() > 0.05
    assert posterior.predict(30).p_any < posterior.predict(3000).p_any < 0.9
    mirrored = ad.estimate(QUIET, correlated=True, inactive=True)
    assert mirrored.mean == pytest.approx(1 - posterior.mean, abs=1e-4)


def test_a_prior_that_is_given_is_kept():
    flat = ad.estimate(QUIET, correlated=True, prior="flat")
    assert flat.mean > ad.estimate(QUIET, correlated=True).mean


def test_a_source_gets_the_same_result_in_any_company():
    curves = [pd.DataFrame(QUIET), *(x for _, x in chains([0.3] * 10, 60).groupby("source"))]
    together = ad.estimate(pd.concat(curves), correlated=True)
    alone = [ad.estimate(curve, correlated=True) for curve in curves]
    assert together.mean == pytest.approx([posterior.mean[0] for posterior in alone])
    assert together.predict(50).p_any == pytest.approx([p.predict(50).p_any[0] for p in alone])


def test_only_sources_of_one_class_are_pooled():
    curves = chains([0.3] * 10, 60)
    alone, blank, pooled = (
        ad.estimate(curves.assign(**column), correlated=True).std
        for column in ({}, {"class": ""}, {"class": "novae"})
    )
    assert blank == pytest.approx(alone) and pooled != pytest.approx(alone, rel=0.01)


def test_a_counts_table_keeps_the_interval(tmp_path):
    curve = chains(0.3, 2000)
    ad.write_table(ad.count(curve, correlated=True), tmp_path / "counts.csv")
    direct, stored = (ad.estimate(x, correlated=True) for x in (curve, tmp_path / "counts.csv"))
    assert np.ravel(stored.interval()) == pytest.approx(np.ravel(direct.interval()), abs=0.003)


def test_a_forecast_starts_from_the_last_state():
    curve = chains(0.3, 1000, 0.95)
    for last in (0, 1):
        curve.loc[995:, "state"] = last
        posterior = ad.estimate(curve, correlated=True)
        assert posterior.predict(1).mean == pytest.approx(last, abs=0.1)
        assert posterior.predict(3000).mean == pytest.approx(
            posterior.in_the_long_run.mean, abs=0.03
        )


def test_a_saved_prior_passes_on_the_spectrum(class_fit, tmp_path, heard):
    class_fit.prior.save(path := tmp_path / "prior.json")

    def n_eff(cadence):
        curve = {"source": "new", "time": cadence * np.arange(40), "state": np.arange(40) // 4 % 2}
        return ad.estimate(curve, prior=path, correlated=True).summary()["n_eff"][0]

    assert n_eff(1) < 10 and "cadence-unresolved" not in heard.codes()
    counted = ad.estimate(n_obs=400, n_on=120, prior=path, correlated=True, cadence=1)
    assert counted.summary()["n_eff"][0] == pytest.approx(400 * 0.15 / 1.85, rel=0.25)
    sparse = ad.estimate(n_obs=20, n_on=6, prior=path, correlated=True, cadence=500)
    assert sparse.summary()["n_eff"][0] > 15
    ad.estimate(n_obs=20, n_on=6, prior=path, cadence=0.1)
    assert "cadence-unresolved" in heard.codes()


@pytest.mark.parametrize("damage", [{"bend": [3.0]}, {"members": [-1]}, {"white": []}])
def test_a_damaged_spectrum_is_refused(class_fit, damage, tmp_path):
    class_fit.prior.save(path := tmp_path / "prior.json")
    document = json.loads(path.read_text())
    sound = {
        "bend": [4.0],
        "slope": [1],
        "white": [0.2],
        "hold": [0],
        "members": [9],
        "shortest": 1,
    }
    path.write_text(json.dumps(document | {"red_noise": sound}))
    assert ad.load_prior(path).a == class_fit.prior.a
    path.write_text(json.dumps(document | {"red_noise": sound | damage}))
    with pytest.raises(ad.InputError, match="damaged"):
        ad.load_prior(path)


def test_a_prior_with_a_measured_correlation_serves_a_light_curve(request):
    old = request.config.rootpath / "tests" / "fixtures" / "format-2" / "slow-memory"
    curve = chains(0.3, 200)
    red, plain = (ad.estimate(curve, prior=old, correlated=x) for x in (True, False))
    assert red.std > 2 * plain.std and red.summary()["span_std"][0] < red.std


@pytest.mark.slow
def test_a_stored_fit_keeps_its_spans(class_fit, tmp_path):
    ad.save_fit(class_fit, tmp_path)
    pd.testing.assert_frame_equal(ad.load_fit(tmp_path).sources, class_fit.sources, rtol=1e-6)
    assert class_fit.sources["span_mean"].notna().all()
    assert "Ornstein-Uhlenbeck" in (tmp_path / "report.html").read_text("utf-8")


def test_updating_in_steps_is_warned_of(heard):
    ad.estimate(QUIET, prior=ad.estimate(QUIET, correlated=True), correlated=True)
    assert "red-noise-in-steps" in heard.codes()


def test_a_plan_beyond_the_data_says_what_it_rests_on(heard):
    ad.plan(chains(0.3, 400), catch=1, cadence=7, correlated=True, assurance=0.5)
    assert not {"plan-beyond-data", "goal-out-of-reach"} & set(heard.codes())
    ad.plan(QUIET, catch=1, cadence=7, correlated=True, max_obs=5000)
    assert {"plan-beyond-data", "goal-out-of-reach"} & set(heard.codes())


def test_a_periodic_source_fails_the_check(heard):
    days = np.arange(2000)
    posterior = ad.estimate({"mjd": 55000 + days, "state": days % 35 < 10}, correlated=True)
    assert "red-noise-misfit" in heard.codes() and heard.warned("periodic")
    figure = np.ravel(ad.plots.red_noise_check(posterior))[0].figure
    assert len(figure.axes) >= 2 and all(axes.lines for axes in figure.axes)


@pytest.mark.slow
def test_curves_of_the_model_pass_the_check():
    rng, alarms = np.random.default_rng(8), []
    for spectrum in ((0, 0, 1, 0), (0, 0, 1, 6), (30, 0.7, 0.3, 0), (600, 0.4, 0.1, 3)):
        for states in red_noise_states(rng.beta(2, 3, 40), 500, spectrum, rng):
            with listen(capture=True) as heard:
                ad.estimate(states_table(states[None]), correlated=True)
            alarms.append(any(found.code == "red-noise-misfit" for found in heard.findings))
    assert np.mean(alarms) <= 0.02


def test_a_span_with_almost_no_gaps_is_shown_no_finer_than_one_observation():
    days = np.delete(np.arange(700), 200)
    posterior = ad.estimate({"time": days, "state": days % 350 < 20}, correlated=True)
    table = posterior.summary()
    assert re.search(r", and \d\.\d\d ± 0\.\d\d % over the span", repr(posterior))
    assert table["span_std"][0] < 0.001
    assert re.fullmatch(r"\d\.\d\d ± 0\.\d\d", for_people(table)["Mean (%)"].iloc[0])
