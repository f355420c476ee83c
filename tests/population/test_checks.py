import numpy as np
import pandas as pd
import pytest
from scipy import stats
from simulated import (
    counts_table,
    flaring_fluxes,
    markov_states,
    states_table,
    typical_class,
    with_noise,
)

import astroduty as ad
from astroduty.population import calibration, comparison
from astroduty.population.inference import compat


def fit_to(dc, n_obs=60, seed=0):
    rng = np.random.default_rng(seed)
    return ad.fit_class(counts_table(n_obs, rng.binomial(n_obs, dc)), method="exact", seed=seed)


@pytest.mark.slow
def test_data_from_the_model_are_rarely_flagged():
    results = [
        ad.fit_class(typical_class(60, seed), method="exact", seed=seed).predictive_checks(seed)
        for seed in range(60)
    ]
    assert np.mean([not result.passed for result in results]) <= 0.05
    assert np.mean([len(result.outliers) > 0 for result in results]) <= 0.1
    assert (
        stats.kstest(np.concatenate([r.sources["pit"] for r in results]), "uniform").pvalue > 0.01
    )


def test_wrong_classes_are_flagged():
    rng = np.random.default_rng(1)

    def flagged(fit):
        table = fit.predictive_checks(1).statistics
        return set(table.index[table["flagged"]])

    assert "kurtosis" in flagged(
        fit_to(np.concatenate([rng.beta(20, 80, 100), rng.beta(60, 40, 100)]))
    )
    assert "never on" in flagged(fit_to(rng.beta(8, 12, 200) * (rng.random(200) > 0.15)))
    n_obs = rng.integers(10, 200, 200)
    assert "trend with N" in flagged(fit_to(rng.beta(2 + n_obs / 40, 8), n_obs))


@pytest.mark.slow
def test_stopping_early_gives_the_verdict_of_all_the_replicates():
    verdicts = []
    for seed in range(24):  # A narrow pile, which only the last check sees, and only sometimes.
        dc = np.append(np.random.default_rng(seed).beta(2, 8, 300 - 4 * seed), [0.06] * 4 * seed)
        checks = fit_to(dc, 1000, seed).predictive_checks(seed)
        verdicts.append(checks.passed)
        assert checks.passed == (checks.statistics["p_value"].min() >= 0.05 / 7)
    assert 5 < sum(verdicts) < 19


@pytest.mark.slow
@pytest.mark.parametrize(("dc", "outliers"), [(0.95, 1), (0.2, 0)])
def test_a_stranger_among_correlated_curves_is_listed(dc, outliers):
    rng = np.random.default_rng(0)
    curves = states_table(markov_states(np.append(rng.beta(4, 16, 80), dc), 200, 0.8, rng))
    found = ad.fit_class(curves, method="exact").predictive.sources
    assert found["outlier"].sum() == found["outlier"].iloc[-1] == outliers


def test_every_source_of_a_large_table_is_judged():
    fit = fit_to(np.append(np.random.default_rng(2).beta(20, 80, 3000), 0.8))
    assert fit.predictive.outliers["source"].tolist() == ["s3000"]
    assert stats.kstest(fit.predictive.sources["pit"], "uniform").pvalue > 1e-3


@pytest.mark.parametrize("n_obs", [60, 50_000])
def test_a_stranger_is_listed(n_obs):
    fit = fit_to(np.append(np.random.default_rng(2).beta(20, 80, 100), 0.8), n_obs)
    assert fit.predictive_checks(1).outliers["source"].tolist() == ["s100"]


def test_leave_one_out_tails_match_real_refits():
    counts = typical_class(10)
    ours = ad.fit_class(counts, method="exact").predictive_checks(1).sources["p_value"]
    for row in range(3):
        prior = ad.fit_class(counts.drop(row), method="exact").prior
        pmf, seen = (
            ad.estimate(n_obs=0, prior=prior, robust=False).predict(counts["n_obs"][row]).pmf(),
            counts["n_on"][row],
        )
        assert ours[row] == pytest.approx(
            min(1, 2 * pmf[: seen + 1].sum(), 2 * pmf[seen:].sum()), abs=0.005
        )


@pytest.mark.slow
@pytest.mark.versions
@pytest.mark.parametrize("method", ["nuts", "exact"])
def test_predictive_groups_work_in_arviz(method):
    from matplotlib import pyplot

    fit = ad.fit_class(typical_class(60, fractional=True), method=method, seed=1)
    idata, az = fit.predictive_idata(100, seed=1), compat.arviz()
    replicated = (
        idata.posterior_predictive["n_on"].to_numpy().reshape(400, 60)
        / fit.sources["n_obs"].to_numpy()
    )
    assert (
        abs(np.corrcoef(replicated.mean(axis=0), fit.sources["dc"])[0, 1]) < 0.4
    )  # New DCs, not their own.
    assert replicated.mean() == pytest.approx(fit.summary().loc["mean", "median"], abs=0.01)
    assert stats.kstest(idata.prior["mean"].to_numpy().ravel(), "uniform").pvalue > 0.01
    assert (
        stats.kstest(
            (1 + idata.prior["concentration"].to_numpy().ravel()) ** -0.5, "uniform"
        ).pvalue
        > 0.01
    )
    plot = getattr(az, "plot_ppc_rootogram", None) or az.plot_ppc
    assert plot(idata) is not None and idata.prior_predictive["n_on"].shape == (1, 400, 60)
    pyplot.close("all")


@pytest.mark.parametrize("method", ["nuts", "exact"])
def test_loo_matches_exact_refits(method):
    counts = typical_class(12)
    fit = ad.fit_class(counts, method=method, seed=1)
    on, off = fit.counts.effective()
    refits = sum(
        comparison.refit_density(fit.model, fit.likelihood, row, ad.Hyperprior())
        for row in range(12)
    )
    in_sample = ad.estimate(n_obs=0, prior=fit.prior, robust=False)
    optimistic = sum(
        np.log(in_sample.predict(n).pmf()[m])
        for n, m in zip(counts["n_obs"], counts["n_on"], strict=True)
    )
    table = fit.compare_pooling(seed=1)
    assert table.loc["hierarchical", "elpd"] == pytest.approx(refits, abs=0.25) != optimistic
    assert optimistic - refits > 0.75
    assert table.loc["no pooling", "elpd"] == pytest.approx(-np.log(on + off + 1).sum())
    pooled = stats.betabinom.logpmf(on, on + off, 1 + on.sum() - on, 1 + off.sum() - off)
    assert table.loc["complete pooling", ["elpd", "se"]].tolist() == pytest.approx(
        [pooled.sum(), pooled.std(ddof=1) * 12**0.5]
    )


def test_classes_are_fitted_compared_and_told_apart(heard):
    rng = np.random.default_rng(0)
    dc = np.concatenate([rng.beta(2, 8, 300), rng.beta(30, 30, 300), [0.5]])
    counts = counts_table(100, rng.binomial(100, dc)).assign(
        Kind=["low"] * 299 + ["LOW"] + ["high"] * 300 + ["lone"]
    )
    fits = ad.fit_classes(counts, "kind", method="exact", seed=1)
    assert (
        list(fits) == ["low", "high"]
        and "at least 2" in fits.skipped["lone"]
        and heard.warned("Class lone")
    )
    table = ad.compare_classes(fits, seed=1).set_index("quantity")
    for name, truth in (
        ("mean", -0.3),
        ("spread", stats.beta(2, 8).std() - stats.beta(30, 30).std()),
    ):
        assert table.loc[name, "low_0.9973"] < truth < table.loc[name, "high_0.9973"]
    assert table["p_greater"].tolist() == [0, 1]
    odds = 3 * stats.betabinom.pmf(4, 10, 2, 8) / stats.betabinom.pmf(4, 10, 30, 30)
    chances = ad.classify(n_obs=10, n_on=4, priors=fits, shares={"low": 3, "high": 1})
    assert chances["low"].iloc[0] == pytest.approx(odds / (1 + odds), abs=0.03)


def test_which_sources_stand_out():
    dc = np.random.default_rng(0).beta(2, 8, 400)
    fit = fit_to(dc, seed=1)
    ranks, truth = fit.rank_sources(above=0.3, level=0.9, seed=1), stats.rankdata(-dc)
    assert np.mean((ranks["rank_low"] <= truth) & (truth <= ranks["rank_high"])) == pytest.approx(
        0.9, abs=0.04
    )
    assert ranks["p_above"].to_numpy() == pytest.approx(
        (fit.source_draws(4000, seed=1) > 0.3).mean(axis=0), abs=0.035
    )
    fraction = fit.fraction_above(0.3)
    assert fraction["low_0.9973"] < stats.beta(2, 8).sf(0.3) < fraction["high_0.9973"] < 0.3
    table, mean = fit.sources, fit.summary().loc["mean", "median"]
    assert table["mean"].to_numpy() == pytest.approx(
        table.eval("shrinkage * @mean + (1 - shrinkage) * dc").to_numpy(), abs=1e-4
    )
    assert mean == pytest.approx(0.2, abs=0.02)


@pytest.mark.slow
def test_simulation_based_calibration(monkeypatch):
    result = ad.calibrate([5, 20, 80] * 5, simulations=120, seed=1)
    assert result.uniformity.min() > 0.01
    assert result.coverage.loc["hierarchical", "covers_0.9545"] == pytest.approx(0.9545, abs=0.02)
    assert result.coverage["rms_error"]["hierarchical"] < result.coverage["rms_error"]["flat prior"]
    honest = calibration.hyperprior_surface
    monkeypatch.setattr(
        calibration, "hyperprior_surface", lambda _: honest(ad.Hyperprior(spread=(1, 30)))
    )
    assert ad.calibrate([5, 20, 80] * 5, simulations=30, seed=1).uniformity["concentration"] < 0.001


def test_classes_that_were_observed_differently_are_not_compared(heard, tmp_path):
    def classes(errors, bins):
        rng = np.random.default_rng(1)
        curves = (
            with_noise(flaring_fluxes([0.8] * 50, 20, rng), error, rng).assign(
                source=lambda table, name=name: name + table["source"].astype(str),
                kind=name,
                bin_days=days,
            )
            for name, error, days in zip("ab", errors, bins, strict=True)
        )
        return ad.fit_classes(pd.concat(curves), "kind", rule="sigma:3", method="exact")

    def unlike():
        return {finding.code for finding in heard.findings if finding.code.endswith("-differ")}

    ad.compare_classes(classes((0.2, 0.2), (1, 1)))
    assert not unlike()
    fits = classes((0.2, 0.4), (1, 7))
    assert unlike() == {"depths-differ", "bins-differ"}
    heard.heard.clear()
    with pytest.raises(ad.InputError, match=r"--bin.*--rule.*--allow-unlike"):
        ad.compare_classes(fits)
    assert len(ad.compare_classes(fits, allow_unlike=True)) == 2
    assert unlike() == {"depths-differ", "bins-differ"}
    ad.save_fit(fits, tmp_path, report=False)
    assert not (tmp_path / "comparisons.csv").exists() and "classes-not-compared" in heard.codes()
    new = with_noise(np.ones((1, 20)), 0.8, np.random.default_rng(2))
    with pytest.raises(ad.InputError, match="depths differ"):
        ad.estimate(new, rule="sigma:3", prior=fits["a"].prior)
    briefly = with_noise(np.ones((1, 4)), 0.2, np.random.default_rng(2)).assign(source="new")
    assert ad.estimate(briefly, rule="sigma:3", prior=fits["a"].prior).mean > 0.5


def test_the_command_compares_only_like_classes(cli, write):
    table = typical_class(90).assign(kind=list("abc") * 30, rule=["ts:9", "ts:9", "ts:25"] * 30)

    def run(rows, *flags, status=0):
        path = write(rows.to_csv(index=False))
        return cli(
            "fit", path, "--by", "kind", "--method", "exact", "--json", *flags, status=status
        )

    assert {row["second"] for row in run(table).json["comparisons"]} == {"b"}
    assert "--allow-unlike" in run(table.query("kind != 'b'"), status=2).err
    assert len(run(table, "--allow-unlike").json["comparisons"]) == 6


def test_a_shorter_watch_leaves_only_the_means_to_compare():
    table = states_table(markov_states(np.full(40, 0.4), 100, 0.9, np.random.default_rng(0)))
    table["class"] = np.repeat(["a", "b"], 2000)
    short = table[(table["class"] == "a") | (table["time"] < 55020)]
    for data, quantities in ((table, ["mean", "spread"]), (short, ["mean"])):
        fits = ad.fit_classes(data, correlated=True, method="exact", selected=0)
        assert ad.compare_classes(fits)["quantity"].tolist() == quantities
