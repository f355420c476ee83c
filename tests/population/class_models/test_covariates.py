import numpy as np
import pandas as pd
import pytest
from scipy import optimize, special, stats
from simulated import markov_states, states_table

import astroduty as ad
from astroduty.population.pymc_graphs import log_rising, pt


def lines(fit):
    return fit.coefficients().set_index(["quantity", "term"])


@pytest.mark.slow
def test_the_coefficients_match_maximum_likelihood_and_the_truth(fits, trending):
    x = trending["x"].to_numpy()

    def cost(p):
        mean, size = special.expit(p[0] + p[1] * (x - 10)), np.exp(p[2] + p[3] * (x - 10))
        return -stats.betabinom.logpmf(trending["n_on"], 48, mean * size, (1 - mean) * size).sum()

    p = optimize.minimize(cost, [0, 0, 1, 0]).x
    best = [p[0] - 10 * p[1], p[1], p[2] - 10 * p[3], p[3]]
    found = lines(fits["covariates"])
    error = (found["high_0.6827"] - found["low_0.6827"]) / 2
    assert np.all(np.abs(found["median"] - best) < 0.4 * error)
    assert np.all(np.abs(found["median"] - [-7, 0.6, np.log(8), 0]) < 3 * error)
    assert found.loc[("logit_mean", "x"), "low_0.9973"] > 0.4


@pytest.mark.slow
def test_categories_logarithms_and_units(trending):
    rng = np.random.default_rng(3)
    kind = rng.choice(["plain", "Lively"], len(trending), p=[0.6, 0.4])
    mean = special.expit(0.6 * trending["x"] - 7 + 1.5 * (kind == "Lively"))
    n_on = rng.binomial(48, rng.beta(20 * mean, 20 * (1 - mean)))
    table = trending.assign(kind=kind, flux=10 ** (trending["x"] - 20), n_on=n_on)
    found = lines(ad.fit_class(table, covariates=["log10:flux", "kind"], seed=1, draws=500))
    truth = {"(intercept)": 5, "log10:flux": 0.6, "kind=Lively": 1.5}
    for term, value in truth.items():
        row = found.loc["logit_mean", term]
        assert row["low_0.9973"] < value < row["high_0.9973"] and row["p_positive"] > 0.99


@pytest.mark.slow
def test_a_new_source_gets_the_prior_of_its_own_covariates(fits, heard):
    prior = fits["covariates"].prior
    table = pd.DataFrame({"source": ["faint", "bright"], "n_obs": 0, "n_on": 0, "x": [8, 13]})
    new = ad.estimate(table, prior=prior)
    assert new.mean == pytest.approx(special.expit([-2.2, 0.8]), abs=0.04)
    chances = new.predict(12).pmf()
    assert chances.shape == (2, 13) and chances @ np.arange(13) / 12 == pytest.approx(new.mean)
    assert not heard.warnings
    given = ad.estimate(n_obs=0, n_on=0, prior=prior, covariates={"x": 13})
    assert given.mean == pytest.approx(new.mean[1])
    ad.estimate(table.assign(x=[8, 30]), prior=prior)
    assert heard.warned("bright: x is outside the fitted range")
    with pytest.raises(ad.InputError, match="no column 'x'"):
        ad.estimate(table.drop(columns="x").assign(y=1), prior=prior)
    ad.estimate(n_obs=5, n_on=1, prior=prior)
    assert heard.warned("average over the class")


@pytest.mark.slow
def test_a_plan_uses_the_covariates(fits):
    prior = fits["covariates"].prior
    needed = [
        ad.plan(width=0.1, prior=prior, covariates={"x": x}).goals["n_more"].iloc[0]
        for x in (6.5, 11.7)
    ]
    assert needed[0] < needed[1] / 2  # A DC near 0 is pinned down sooner than one near a half.


@pytest.mark.slow
def test_correlation_widens_the_slope(trending):
    states = markov_states(trending["dc_true"].to_numpy()[:60], 60, 0.9, np.random.default_rng(1))
    curves = states_table(states).assign(x=np.repeat(trending["x"].to_numpy()[:60], 60))
    fit = ad.fit_class(curves, covariates=["x"], correlated=True, seed=1, draws=500)
    slope = lines(fit).loc["logit_mean", "x"]
    assert fit.sources["n_eff"].median() < 10 and slope["low_0.9973"] < 0.6 < slope["high_0.9973"]


@pytest.mark.parametrize(
    ("change", "names", "message"),
    [
        (lambda t: t.assign(x=t["x"].mask(t.index == 3)), ["x"], r"s3.*--drop-missing"),
        (lambda t: t.assign(x=t["x"].mask(t.index == 3, -999)), ["x"], "s3"),
        (lambda t: t.assign(x=t["x"].mask(t.index == 4, 0)), ["log10:x"], "s4"),
        (lambda t: t.assign(x=t["x"].astype(str).mask(t.index == 5, "<3")), ["x"], "s5"),
        (lambda t: t.assign(x=2.0), ["x"], "constant"),
        (lambda t: t.assign(y=3 * t["x"] + 1), ["x", "y"], "collinear: y follows from x"),
        (lambda t: t, ["z"], "no column 'z'"),
    ],
)
def test_covariates_that_cannot_be_used(trending, change, names, message):
    with pytest.raises(ad.AstrodutyError, match=message):
        ad.fit_class(change(trending), covariates=names)


@pytest.mark.slow
def test_the_command_joins_drops_and_fits_each_class(cli, trending, write, tmp_path):
    counts = trending[["source", "n_obs", "n_on"]].assign(group=np.arange(150) % 2)
    side = trending[["source", "x"]][1:].assign(source=lambda t: t["source"].str.upper())
    files = write(counts.to_csv(index=False)), write(side.to_csv(index=False), "side.csv")
    arguments = ("fit", files[0], "--join", files[1], "--covariate", "x", "--seed", 1)
    assert "s0" in cli(*arguments, status=2).err
    more = ("--drop-missing", "--by", "group", "--draws", 500, "--json")
    done = cli(*arguments, *more).json
    assert sorted(found["n_sources"] for found in done["classes"]) == [74, 75]
    assert any("s0" in text for text in done["warnings"])
    for found in done["classes"]:
        slope = next(row for row in found["coefficients"] if row["term"] == "x")
        assert slope["median"] == pytest.approx(0.6, abs=0.15)


@pytest.mark.slow
def test_the_trend_figure_shows_the_fitted_line(fits):
    import matplotlib.pyplot as plt

    axes = ad.plots.trend(fits["covariates"])
    x, y = next(line.get_data() for line in axes.lines if line.get_label().startswith("mean"))
    assert y == pytest.approx(100 * special.expit(0.6 * x - 7), abs=6)
    assert len(axes.collections[0].get_segments()) == fits["covariates"].n_sources  # Error bars.
    plt.close(axes.figure)


def test_the_rising_factorial_in_pytensor():
    x, count = np.meshgrid(np.logspace(-9, 6, 31), [0, 0.3, 1, 48, 5000.5])
    symbol = pt.dmatrix()
    value = log_rising(symbol, count)
    found = value.eval({symbol: x}, mode="FAST_COMPILE")
    assert found == pytest.approx(special.gammaln(x + count) - special.gammaln(x), abs=2e-8)


@pytest.mark.slow
def test_simulated_classes_are_covered():
    x = np.random.default_rng(0).normal(size=40)
    found = ad.calibrate([12] * 40, simulations=2, covariates={"x": x}, seed=1).coverage
    assert found.loc["hierarchical", "covers_0.9545"] > 0.88
    assert found.loc["hierarchical", "rms_error"] < 0.9 * found.loc["flat prior", "rms_error"]
