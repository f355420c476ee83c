"""Samples that hold only sources that were seen on."""

import mpmath
import numpy as np
import pytest
from scipy import special, stats
from simulated import counts_table, selected_class, trending_class

import astroduty as ad
from astroduty.likelihoods.binomial import Binomial
from astroduty.observations.counts import Counts
from astroduty.population.inference.selection import draw_selected, log_selected


@pytest.mark.parametrize("least", [1, 2, 7])
@pytest.mark.parametrize("a", [1e-12, 0.3, 1e9])
@pytest.mark.parametrize("b", [1e-6, 8, 1e12])
def test_the_chance_of_selection_matches_high_precision(least, a, b):
    with mpmath.workdps(120):
        x, y = mpmath.mpf(a), mpmath.mpf(b)
        terms = (mpmath.binomial(40, j) * mpmath.rf(x, j) * mpmath.rf(y, 40 - j) for j in range(41))
        expected = mpmath.log(sum(list(terms)[least:]) / mpmath.rf(x + y, 40))
    found = log_selected(*np.array([[a], [b], [40]], float), least)
    assert found == pytest.approx(float(expected), abs=1e-5)


@pytest.mark.parametrize(("a", "least"), [(1e-6, 1), (0.3, 3), (3, 2)])
def test_draws_follow_the_truncated_beta_binomial(a, least):
    rng, counts = np.random.default_rng(1), np.arange(least, 21)
    dc = draw_selected(np.array(a), np.array(4.0), np.full(8000, 20), least, rng)
    one = Binomial(Counts(counts_table([20], [0])))
    n_on = one.simulate(np.array([0]), dc[:, None], least, rng)[:, 0]
    chances = stats.betabinom.pmf(counts, 20, a, 4)
    found = np.bincount(n_on, minlength=21)[least:]
    assert stats.chisquare(found, 8000 * chances / chances.sum()).pvalue > 1e-3
    assert stats.kstest(stats.beta.cdf(dc, a + n_on, 24 - n_on), "uniform").pvalue > 1e-3


def test_the_posterior_matches_a_plain_grid():
    table = selected_class(80, 0.8, 9, least=2, seed=1)
    n_obs, n_on = (table[name].to_numpy()[:, None, None] for name in ("n_obs", "n_on"))
    mean, spread = np.meshgrid(*(np.arange(0.5, 90) / 90 * top for top in (0.25, 0.8)))
    a, b = mean * (spread**-2 - 1), (1 - mean) * (spread**-2 - 1)
    kept = 1 - sum(stats.betabinom.pmf(j, n_obs, a, b) for j in (0, 1))
    log_density = np.sum(stats.betabinom.logpmf(n_on, n_obs, a, b) - np.log(kept), axis=0)
    weight = special.softmax(log_density)
    fit = ad.fit_class(table, method="exact", selected=2)
    assert fit.prior.a / (fit.prior.a + fit.prior.b) == pytest.approx(np.sum(weight * mean), 2e-3)
    members = np.sum(weight * (a + n_on) / (a + b + n_obs), axis=(1, 2))
    assert fit.sources["mean"].to_numpy() == pytest.approx(members, rel=2e-3)


@pytest.mark.slow
def test_the_parent_and_the_missed_sources_are_covered(heard):
    held = []
    for seed in range(30):
        table = selected_class(200, 0.5, 9.5, seed=seed)
        fit, naive = (ad.fit_class(table, method="exact", selected=k, seed=1) for k in (1, 0))
        bounds = [f.summary(0.95).loc["mean"].to_numpy()[1:] for f in (fit, naive)]
        low, high = fit.prior.provenance["missed"]["intervals"]["0.9545"]
        warned = is_refused(table)
        held.append(
            [*(x < 0.05 < y for x, y in bounds), low <= table.attrs["missed"] <= high, warned]
        )
    parent, control, missed, warned = np.mean(held, axis=0)
    assert parent >= 0.9 and missed >= 0.9 and control < 0.2 and warned > 0.9


def is_refused(data, **options):
    try:
        ad.fit_class(data, method="exact", **options)
    except ad.FitError as error:
        assert "--selected 0" in str(error)
        return True
    return False


@pytest.mark.parametrize(
    ("rule", "refused"), [("sigma:1", False), ("mean:1.5", False), ("sigma:5", True)]
)
def test_a_rule_that_turns_every_source_on_is_no_selection(rule, refused):
    assert is_refused(selected_class(200, 0.5, 9.5).assign(rule=rule)) == refused


def test_a_class_that_is_mostly_on_has_missed_none():
    table = selected_class(60, 90, 10, n_obs=(100, 200))
    fit, plain = (ad.fit_class(table, method="exact", selected=k, seed=1) for k in (1, 0))
    assert fit.prior.provenance["missed"]["median"] == 0
    assert fit.prior.a == pytest.approx(plain.prior.a, rel=1e-3)


def test_complete_samples_are_fitted_even_with_two_peaks():
    rng = np.random.default_rng(0)
    for seed in range(4):
        assert not is_refused(selected_class(100, 2, 6, least=0, seed=seed))
        n_on = rng.binomial(60, np.append(rng.beta(12, 68, 170), rng.beta(60, 2, 30)))
        assert not is_refused(counts_table(60, n_on))
    n_on = rng.binomial(60, np.append(rng.beta(0.5, 30, 200), rng.beta(60, 2, 30)))
    assert is_refused(counts_table(60, n_on[n_on > 0]))
    with pytest.raises(ad.FitError, match="--selected 3"):
        ad.fit_class(selected_class(200, 0.5, 9.5, least=3), method="exact")


def test_persistent_members_do_not_bend_the_extrapolation():
    rng = np.random.default_rng(0)
    dc = np.where(np.arange(400) % 8 == 0, 1, rng.beta(1, 19, 400))
    n_on = rng.binomial(100, dc)
    fit, beta = (
        ad.fit_class(counts_table(100, n_on[n_on > 0]), method="exact", selected=1, shape=shape)
        for shape in (None, "beta")
    )
    assert fit.summary().loc["mean", "median"] == pytest.approx(dc.mean(), abs=0.015)
    low, high = fit.prior.provenance["missed"]["intervals"]["0.9545"]
    assert low < np.sum(n_on == 0) < high < 200
    assert beta.summary().loc["mean", "high_0.9545"] < dc.mean() / 2


def test_the_checks_allow_for_the_selection():
    table = selected_class(300, 0.4, 6, least=2, seed=2)
    fit = ad.fit_class(table, method="exact", selected=2, seed=1)
    assert fit.predictive_checks(1).passed and fit.compare_pooling(1).index[0] == "hierarchical"
    assert fit.predictive_idata(20, seed=1).posterior_predictive["n_on"].min() == 2
    naive = ad.fit_class(table, method="exact", selected=0, seed=1)
    assert "too few" in naive.predictive.statistics.loc["never on", "verdict"]
    with pytest.raises(ad.InputError, match="differ in --selected"):
        ad.compare_fits({"selected": fit, "not": naive})


@pytest.mark.slow
@pytest.mark.versions
def test_nuts_agrees_with_the_quadrature_and_is_stored(cli, write, tmp_path):
    path = write(selected_class(150, 0.5, 9.5, least=2).to_csv(index=False))
    run = cli("fit", path, "--selected", 2, "--seed", 1, "--json", "--out", tmp_path / "out")
    (found,), fit = run.json["classes"], ad.load_fit(tmp_path / "out")
    assert found["checks"]["passed"] and found["missed"]["median"] > 50
    assert fit.model.selected == 2 and "missed-sources" in {f.code for f in fit.findings}


@pytest.mark.slow
def test_with_a_covariate_the_mean_is_that_of_the_parent():
    parent = trending_class(400, seed=3)
    parent["n_obs"] = 8
    parent["n_on"] = np.random.default_rng(0).binomial(8, parent["dc_true"])
    table = parent[parent["n_on"] > 0]
    fit = ad.fit_class(table, covariates=["x"], selected=1, seed=1, draws=500)
    low, high = fit.summary(0.95).loc["mean"].to_numpy()[1:]
    assert fit.checks.passed and low < parent["dc_true"].mean() < high < table["dc_true"].mean()


@pytest.mark.parametrize(
    ("options", "reason"),
    [
        ({"selected": 2}, "had fewer"),
        ({"selected": 1.5}, "whole"),
        ({"method": "paper"}, "nuts or exact"),
        ({"shape": "mixture"}, "below the selection"),
        ({"inactive": True}, "on state"),
    ],
)
def test_what_cannot_work_is_refused_with_the_reason(options, reason):
    with pytest.raises((ad.InputError, ad.FitError), match=reason):
        ad.fit_class(counts_table([20] * 4, [1, 2, 5, 9]), **{"selected": 1} | options)
