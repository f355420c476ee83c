"""The intrinsic duty cycle, as users reach it."""

import json

import numpy as np
import pandas as pd
import pytest
import refit
from scipy import stats
from simulated import flaring_fluxes, markov_states, wandering_fluxes, with_noise

import astroduty as ad
from astroduty.common.findings import listen

FLARING = {"rule": "mean:1.5", "intrinsic": True}


def rms(values):
    return np.sqrt(np.mean(np.square(values)))


@pytest.fixture(scope="module")
def mixed():
    """A third steady and the rest flaring, under noise as large as the mean."""
    rng = np.random.default_rng(1)
    flux = flaring_fluxes(np.repeat([0, 0.6, 1.2], 40), 48, rng)
    curves = with_noise(flux, 1, rng)
    with listen(capture=True):
        fit = ad.fit_class(curves, method="exact", seed=1, **FLARING)
    return curves, fit, np.mean(flux >= 1.5 * flux.mean(axis=1, keepdims=True), axis=1)


@pytest.mark.parametrize("steps", [20, 400])
@pytest.mark.parametrize("rule", ["mean:1.5", "flux:1"])
@pytest.mark.parametrize("options", [{}, {"inactive": True}, {"weights": "exposure"}])
@pytest.mark.parametrize("error", [1e-9, 0])
def test_tiny_errors_give_the_conjugate_result(steps, rule, options, error):
    rng = np.random.default_rng(steps)
    curves = with_noise(flaring_fluxes([0, 0.5, 3], steps, rng) * 0.7, 1e-9, rng).assign(
        error=error
    )
    if "weights" in options:
        curves["exposure"] = rng.lognormal(7, 1, len(curves))
    table = ad.estimate(curves, rule=rule, intrinsic=True, correlated=False, **options).summary(
        0.95
    )
    exact = stats.beta(table["n_on"] + 1, table["n_obs"] - table["n_on"] + 1)
    assert table["mean"].to_numpy() == pytest.approx(exact.mean(), abs=1e-6)
    assert table["high_0.95"].to_numpy() == pytest.approx(exact.ppf(0.975), abs=1e-6)


def test_a_class_with_tiny_errors_is_the_counted_one():
    rng = np.random.default_rng(1)
    curves = with_noise(flaring_fluxes(rng.uniform(0, 1, 40), 30, rng), 1e-7, rng)
    counted, true = (
        ad.fit_class(curves, rule="flux:1.5", intrinsic=flag, method="exact", correlated=True)
        for flag in (False, True)
    )
    columns = ["mean", "low_0.9545", "high_0.9545"]
    pd.testing.assert_frame_equal(true.sources[columns], counted.sources[columns], atol=1e-6)


def test_a_class_recovers_a_known_truth(mixed):
    _, fit, true = mixed
    table = fit.sources
    assert abs(np.mean(table["mean"] - true)) < 0.02 < np.mean(table["dc"] - true) / 5
    assert rms(table["mean"] - true) < 0.45 * rms(table["dc"] - true)
    assert np.mean((table["low_0.9545"] - 0.005 <= true) & (true <= table["high_0.9545"])) >= 0.9


def test_long_transients_recover_a_known_truth():
    rng = np.random.default_rng(1)
    on = rng.random((4, 2000)) < np.array([[0], [0.03], [0.15], [0.5]])
    curves = with_noise(on * rng.uniform(1, 6, on.shape), 1, rng)
    table = ad.estimate(curves, rule="flux:1", intrinsic=True).summary()
    true = on.mean(axis=1)
    assert np.all((table["low_0.9545"] - 0.005 <= true) & (true <= table["high_0.9545"]))
    assert rms(table["mean"] - true) < 0.45 * rms(table["dc"] - true)
    alone = ad.estimate(curves, rule="flux:1", intrinsic=True, sources="s2")
    assert alone.mean[0] == pytest.approx(table["mean"][2])


@pytest.mark.slow
def test_real_classes():
    curves = ad.load_example("3fgl-fluxes")
    curves = curves[curves["source"].isin(curves["source"].unique()[::3])]
    fits = ad.fit_classes(curves, method="exact", seed=1, **FLARING)
    mean = {name: fit.summary().loc["mean", "median"] for name, fit in fits.items()}
    assert mean["psr"] < 0.02 < 0.1 < fits["psr"].sources["dc"].mean()
    assert mean["fsrq"] > 2.5 * mean["bll"]
    assert fits["fsrq"].sources["dc"].mean() < 1.1 * fits["bll"].sources["dc"].mean()


@pytest.mark.slow
def test_nuts_on_a_small_steady_class():
    curves = ad.load_example("3fgl-fluxes").query("`class` == 'psr'")[: 48 * 25]
    fit = ad.fit_class(curves, seed=1, **FLARING)
    assert fit.checks.passed and fit.summary().loc["mean", "median"] < 0.02


@pytest.mark.slow
@pytest.mark.parametrize("rise", [0, 0.5])
def test_a_trend_is_the_sources_and_not_the_noises(rise, tmp_path):
    rng = np.random.default_rng(1)
    x = np.linspace(-1, 1, 100)
    width = 0.3 * np.exp(rise * x + rng.normal(0, 0.2, len(x)))
    flux = np.exp(width[:, None] * rng.normal(size=(len(x), 24)) - width[:, None] ** 2 / 2)
    curves = with_noise(flux, 0.25 * np.exp(-1.3 * x)[:, None], rng).assign(x=np.repeat(x, 24))
    options = {"rule": "mean:1.5", "covariates": ["x"], "draws": 500, "seed": 1}

    def slope(fit):
        return fit.coefficients(0.99).set_index(["quantity", "term"]).loc["logit_mean", "x"]

    fit = ad.fit_class(curves, intrinsic=True, **options)
    if rise:
        assert slope(fit)["low_0.99"] > 0
    else:
        assert slope(fit)["low_0.99"] < 0 < slope(fit)["high_0.99"]
        assert slope(ad.fit_class(curves, intrinsic=False, **options))["high_0.99"] < 0  # Control.
    assert fit.coefficients()["term"].tolist() == ["(intercept)", "x", "(intercept)"]
    ad.save_fit(fit, tmp_path / "fit")
    pd.testing.assert_frame_equal(ad.load_fit(tmp_path / "fit").coefficients(), fit.coefficients())


def test_a_bright_source_keeps_its_count_in_a_steady_class():
    rng = np.random.default_rng(1)
    flux = np.ones((60, 48))
    flux[0, :12] = 5
    noise = np.where(np.arange(60) == 0, 0.05, 0.5)[:, None]
    curves = with_noise(flux, noise, rng)
    fit = ad.fit_class(curves, method="exact", seed=1, correlated=False, **FLARING)
    assert fit.sources["mean"][0] == pytest.approx(0.25, abs=0.03)
    assert fit.sources["mean"][1:].max() < 0.03


def test_limits_are_censored_values(heard):
    def estimate(limit):
        curve = {"flux": [0.5] * 5 + [3] * 5 + [np.nan] * 30, "error": [0.01] * 10 + [np.nan] * 30}
        curve["flux_ul"] = [np.nan] * 10 + [limit] * 30
        return ad.estimate(curve, rule="flux:1", intrinsic=True)

    below, above = estimate(0.8), estimate(100)
    assert below.mean[0] == pytest.approx(6 / 42, abs=1e-3)
    assert above.mean[0] > 0.25 and above.interval(0.9545)[1][0] > 0.5 > below.interval(0.9973)[1]
    assert not heard.said("count as off")


def test_points_that_say_nothing_change_nothing():
    curve = {"flux": [0.5] * 7 + [3] * 3 + [0.1] * 30, "error": [0.01] * 10 + [np.inf] * 30}
    found = ad.estimate(curve, rule="flux:1", intrinsic=True)
    assert [found.mean[0], found.std[0]] == pytest.approx([4 / 12, stats.beta.std(4, 8)])


def test_asymmetric_errors_count():
    def mean(low, high):
        flux = np.tile([0.1, 0.9, 1.1, 3], 8)
        curve = {"flux": flux, "flux_errn": np.full(32, low), "flux_errp": np.full(32, high)}
        return ad.estimate(curve, rule="flux:1", intrinsic=True).mean[0]

    assert mean(0.4, 0.01) + 0.05 < 0.5 < mean(0.01, 0.4) - 0.05


def test_sources_that_say_nothing_are_left_out(heard):
    rng = np.random.default_rng(1)
    curves = with_noise(flaring_fluxes(np.full(4, 1), 20, rng), 0.1, rng)
    curves.loc[:19, "error"] = np.inf
    curves.loc[20:39, "error"] = 1e3
    curves.loc[40:41, "error"] = np.inf
    table = ad.estimate(curves, rule="mean:1.5").summary()
    assert table["source"].tolist() == ["s2", "s3"] and table["std"].max() < 0.12
    assert heard.warned("(s0): the errors are all inf") and heard.warned("(s1): the mean flux is")
    assert heard.said("At 2 points of s2")


@pytest.mark.parametrize("fault", ["no errors", "negative", "no times"])
def test_a_model_that_cannot_apply_to_one_source_steps_aside(fault):
    rng = np.random.default_rng(1)
    good, bad = (with_noise(flaring_fluxes([0.8], 60, rng), 0.4, rng) for _ in range(2))
    bad = {
        "no errors": bad.drop(columns="error"),
        "negative": bad.assign(flux=4 * bad["flux"] - 5),
        "no times": bad.drop(columns="time"),
    }[fault].assign(source="bad")
    both, alone = (ad.estimate(data, rule="flux:1").summary() for data in ([good, bad], good))
    assert both["mean"][0] == pytest.approx(alone["mean"][0])
    assert both["intrinsic"].tolist() == [True, fault == "no times"]
    if fault != "no times":
        counted = ad.estimate(bad, rule="flux:1", intrinsic=False)
        assert both["mean"][1] == pytest.approx(counted.mean[0])
        with pytest.raises(ad.InputError, match=r"--intrinsic needs .* bad"):
            ad.estimate([good, bad], rule="flux:1", intrinsic=True)


@pytest.mark.parametrize(
    "options",
    [
        {"rule": "sigma:3"},
        {"blocks": True},
        {"drop_undecided": True},
        {"rule": "mean:1.5", "detections_only": True},
        {"rule": "mean:1.5", "prior": "3fgl-fsrq-flaring", "allow_unlike": True},
    ],
)
def test_no_run_is_refused_for_a_model_that_it_did_not_ask_for(mixed, options):
    assert "intrinsic" in ad.estimate(mixed[0][-48:], rule="flux:1").summary()
    assert "intrinsic" not in ad.estimate(mixed[0][-48:], **{"rule": "flux:1"} | options).summary()


def test_the_bootstrap_and_a_plan_are_of_the_true_states_too():
    rng = np.random.default_rng(1)
    curve = with_noise(np.where(markov_states(np.array([0.1]), 600, 0.7, rng), 3, 0.3), 0.6, rng)
    true, counted = (
        ad.bootstrap(curve, rule="flux:1", resamples=300, seed=1, intrinsic=flag).sources.iloc[0]
        for flag in (None, False)
    )
    assert true["mean"] == pytest.approx(true["bayes_mean"], abs=0.025)
    assert counted["mean"] > true["mean"] + 0.07
    true, counted = (
        ad.plan(curve, rule="flux:1", catch=5, intrinsic=flag).goals["n_more"][0]
        for flag in (None, False)
    )
    assert true > 1.5 * counted


def test_a_systematic_error_absorbs_calibration_scatter():
    rng = np.random.default_rng(1)
    curves = with_noise(flaring_fluxes(np.full(30, 0.3), 48, rng), 0.05, rng)
    plain, allowed = (
        ad.fit_class(curves, method="exact", systematic=share, **FLARING).sources["mean"].mean()
        for share in (None, 0.3)
    )
    assert allowed < 0.01 and plain > 0.04


@pytest.mark.slow
def test_noise_does_not_hide_the_correlation():
    rng = np.random.default_rng(1)
    flux = np.where(markov_states(np.full(30, 0.3), 90, 0.8, rng), 2, 0.2)

    def n_eff(noise, intrinsic):
        curves = with_noise(flux, noise, rng)
        found = ad.estimate(curves, rule="flux:1", intrinsic=intrinsic, correlated=True)
        return found.summary()["n_eff"].median()

    truth, found, counted = n_eff(1e-3, False), n_eff(1, True), n_eff(1, False)
    # The doubt of the count adds to the variance that the correlation gives.
    alone = ad.estimate(with_noise(flux, 1, rng), rule="flux:1", correlated=False)
    doubt = np.median(alone.var / (alone.mean * (1 - alone.mean))) - 1 / 90
    assert 1 / (1 / found - doubt) == pytest.approx(truth, 0.35) and counted > 1.6 * truth


@pytest.mark.slow
def test_the_correction_for_red_noise_does_not_move_a_noisy_class():
    rng = np.random.default_rng(1)
    flux = wandering_fluxes(rng.uniform(0, 0.7, 200), 48, rng)
    curves = with_noise(flux, 0.7, rng)

    def mean(correlated):
        fit = ad.fit_class(curves, method="exact", seed=1, correlated=correlated, **FLARING)
        return fit.summary().loc["mean", "median"]

    plain = mean(False)
    assert mean(True) == pytest.approx(plain, abs=0.006)
    counted = ad.fit_class(curves, method="exact", rule=FLARING["rule"], intrinsic=False)
    assert counted.summary().loc["mean", "median"] > plain + 0.015


@pytest.mark.slow
def test_a_saved_fit_and_its_prior(mixed, tmp_path, heard):
    curves, fit, _ = mixed
    ad.save_fit(fit, tmp_path)
    loaded = ad.load_fit(tmp_path)
    pd.testing.assert_series_equal(loaded.sources["high_0.9545"], fit.sources["high_0.9545"])
    assert "Intrinsic (%)" in (tmp_path / "report.html").read_text("utf-8")

    # As a new source, a member differs from its own row only by counting twice.
    again = ad.estimate(curves[:480], prior=tmp_path / "prior.json", **FLARING)
    assert again.mean == pytest.approx(fit.sources["mean"][:10].to_numpy(), abs=0.01)
    assert rms(ad.estimate(curves[:480], **FLARING).mean - fit.sources["mean"][:10]) > 0.02

    stored = json.loads((tmp_path / "prior.json").read_text())
    stored["denoising"]["flux_model"]["shapes"].pop()
    (tmp_path / "prior.json").write_text(json.dumps(stored))
    with pytest.raises(ad.InputError, match="flux model"):
        ad.load_prior(tmp_path / "prior.json")


def test_priors_of_the_other_kind_are_flagged(mixed, heard):
    ad.estimate(n_obs=5, n_on=1, prior=mixed[1].prior)
    assert heard.warned("prior is of intrinsic DCs")
    with pytest.raises(ad.InputError, match="prior is of counted DCs"):
        ad.estimate(mixed[0][:48], prior="3fgl-psr-flaring", **FLARING)
    counted = ad.estimate(mixed[0][:48], prior="3fgl-psr-flaring", rule="mean:1.5")
    assert heard.warned("mostly noise") and "intrinsic" not in counted.summary()


def test_the_list_of_priors_names_the_noise(cli):
    rows = {line.split()[0]: line for line in cli("priors").out.splitlines() if line.strip()}
    assert "mostly noise" in rows["3fgl-psr-flaring"] and "mostly" not in rows["3fgl-fsrq-flaring"]
    assert "1-sigma" in rows["3fgl-bll-detected"] and "1-sigma" not in rows["2fgl-bzb-detected"]
    assert "noise removed" in rows["3fgl-fsrq-intrinsic"]


def test_a_bundled_prior_matches_a_refit(shared):
    counted = ad.load_prior("3fgl-psr-flaring")
    share = counted.provenance.pop("noise_share")
    given = [("3fgl-psr-flaring", counted)]
    _, (name, prior) = refit.with_intrinsic(given, shared / "data" / "fermi_catalogs")
    assert counted.provenance["noise_share"] == pytest.approx(share, abs=0.002)
    shipped = ad.load_prior(name)
    assert [shipped.a, shipped.b] == pytest.approx([prior.a, prior.b], rel=0.01)


@pytest.mark.parametrize("kind", ["equal-tailed", "hdi", "upper", "lower", "normal"])
def test_the_command_line(mixed, kind, cli, tmp_path):
    mixed[0][-96:].to_csv(path := tmp_path / "curves.csv", index=False)
    flags = ("--rule", "mean:1.5", "--intrinsic", "--systematic", "2%", "--interval", kind)
    flags += ("--no-correlated",)
    source = cli("estimate", path, *flags, "--predict", 9, "--json").json["sources"][0]
    low, high = source["intervals"]["0.9545"]
    assert low < source["mean"] < high and source["intrinsic"] is True
    assert source["n_on"] == ad.count(path, rule="mean:1.5")["n_on"][0]
    assert source["predicted"]["mean"] == pytest.approx(source["mean"])
    assert "Counted DC (%)  Energy (%)  Intrinsic (%)" in cli("estimate", path, *flags).out


CURVE = {"flux": [1.0, 2.0, 3.0], "error": [1.0, 1.0, 1.0]}


@pytest.mark.parametrize(
    ("data", "options", "cause"),
    [
        (CURVE, {"rule": "sigma:3"}, "about detection"),
        (CURVE, {"rule": "detected"}, "about detection"),
        (CURVE, {"rule": "flux:0"}, "above 0"),
        (CURVE, {"rule": "flux:2", "drop_undecided": True}, "every limit"),
        (CURVE, {"rule": "flux:2", "systematic": 5}, "0.05 or 5%"),
        (
            CURVE,
            {"rule": "flux:2", "systematic": 0.05, "intrinsic": False},
            "leave out --no-intrinsic",
        ),
        ({"flux": [1.0, 2.0]}, {"rule": "flux:2"}, "needs the error"),
        ({"n_obs": [5], "n_on": [1]}, {}, "needs light curves"),
        ({"time": [60000, 60001], "state": [0, 1]}, {"rule": "flux:2"}, "no fluxes"),
        (None, {"n_obs": 5, "n_on": 1}, "needs light curves"),
    ],
)
def test_refusals(data, options, cause):
    with pytest.raises(ad.InputError, match=cause):
        ad.estimate(data, **{"intrinsic": True} | options)


def test_figures(mixed):
    curves, fit, _ = mixed
    points = ad.plots.intrinsic(fit).collections[1].get_offsets().data
    assert points[:, 1] == pytest.approx(100 * fit.sources["mean"].to_numpy())
    assert len(ad.plots.intrinsic(ad.estimate(curves[:96], **FLARING)).get_yticks()) == 2
    with pytest.raises(ad.InputError, match="as counted"):
        ad.plots.intrinsic(ad.estimate(n_obs=5, n_on=1))
