"""The class fit against independent answers."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, special
from simulated import counts_table

import astroduty as ad
from astroduty.likelihoods.terms import Likelihood
from astroduty.population.inference.hyperprior import log_hyperprior
from astroduty.population.inference.likelihood import class_likelihood

REFERENCE = Path(__file__).parents[1] / "fixtures" / "reference"
ANSWERS = json.loads((REFERENCE / "class_posteriors.json").read_text())
METHODS = [("exact", 0.03), pytest.param("nuts", 0.3, marks=pytest.mark.slow)]


def source_distance(intervals, answer, unit=None):
    unit = unit or np.ptp(answer["intervals"]["0.6827"]) / 2
    return (
        max(
            np.abs(np.subtract(intervals(float(c)), ends)).max()
            for c, ends in answer["intervals"].items()
        )
        / unit
    )


def distance(fit, answer):
    """The worst difference, in half-widths of the reference's 68 % interval."""
    summary = fit.summary(0.6827)[["low_0.6827", "median", "high_0.6827"]]
    gaps = [
        source_distance(
            ad.estimate(n_obs=5, n_on=1, prior=fit.prior, robust=False).interval,
            answer["new_source_1_of_5"],
        )
    ]
    for name, scale in (("mean", special.logit), ("concentration", np.log)):
        theirs = scale(answer[name])
        gaps.append(
            np.abs(scale(summary.loc[name].to_numpy()) - theirs).max() / (np.ptp(theirs) / 2)
        )
    return max(gaps)


@pytest.mark.parametrize(("method", "tolerance"), METHODS)
@pytest.mark.parametrize("table", ANSWERS)
def test_reference_tables(table, method, tolerance):
    fit = ad.fit_class(REFERENCE / "counts" / table, method=method, shape="beta", seed=1)
    assert distance(fit, ANSWERS[table]) < tolerance
    assert fit.checks.passed and fit.checks.divergences == 0


def test_another_hyperprior_misses_the_reference():
    fit = ad.fit_class(
        REFERENCE / "counts" / "sfxt.csv", method="exact", hyperprior=ad.Hyperprior(spread=(1, 5))
    )
    assert distance(fit, ANSWERS["sfxt.csv"]) > 0.3


@pytest.mark.parametrize("table", [name for name in ANSWERS if "first_source" in ANSWERS[name]])
def test_a_member_is_shrunk_like_a_newcomer_to_the_other_sources(table):
    row = ad.fit_class(REFERENCE / "counts" / table, method="exact").sources.iloc[0]
    answer = ANSWERS[table]["first_source"]
    assert (
        source_distance(
            lambda level: row[[f"low_{level}", f"high_{level}"]].to_numpy(float), answer, row["std"]
        )
        < 0.03
    )
    assert row["mean"] == pytest.approx(answer["mean"], abs=0.01 * row["std"])


def test_a_funnel_matches_a_very_dense_grid():
    # Two long, similar curves: the mean is 200 times better known at large kappa than at small.
    on, off = np.array([4000.0, 4010]), np.array([36000.0, 35990])
    u, v = -2.196 + 0.01 * np.sinh(np.linspace(-7.5, 7.5, 1500))[:, None], np.linspace(-9, 24, 900)
    a, b = np.exp(v) * special.expit(u), np.exp(v) * special.expit(-u)
    log_p = sum(
        special.betaln(a + m, b + f) - special.betaln(a, b) for m, f in zip(on, off, strict=True)
    )
    log_p += np.log(a * b / np.exp(v) * (1 + np.exp(v)) ** -1.5 * np.gradient(u, axis=0))
    mass = special.softmax(log_p)
    summary = ad.fit_class(counts_table(on + off, on), method="exact").summary(0.6827)
    for name, axis, grid, scale in (
        ("mean", 1, u[:, 0], special.logit),
        ("concentration", 0, v, np.log),
    ):
        marginal = mass.sum(axis=axis)
        theirs = np.interp([0.5, 0.15865, 0.84135], marginal.cumsum() - marginal / 2, grid)
        assert scale(summary.loc[name].to_numpy()) == pytest.approx(
            theirs, abs=0.03 * np.ptp(theirs) / 2
        )


@pytest.mark.slow
def test_published_rat_tumour_values():
    rats = pd.read_csv(REFERENCE / "counts" / "rat_tumours.csv")
    on, off = rats["n_on"].to_numpy(float), (rats["n_obs"] - rats["n_on"]).to_numpy(float)
    gelman = ad.Hyperprior(log_density=lambda mean, size, math: -1.5 * math.log(size))

    def peak(log_density):
        options = {"xatol": 1e-8, "fatol": 1e-12}
        return optimize.minimize(
            lambda x: -log_density(x[:1], x[1:])[0], [-2, 2], method="Nelder-Mead", options=options
        ).x

    everything = class_likelihood(Likelihood.of_counts(on, off))
    assert peak(lambda u, v: everything(u, v) + log_hyperprior(gelman, u, v, np)) == pytest.approx(
        [-1.79, 2.74], abs=0.005
    )
    u, v = peak(class_likelihood(Likelihood.of_counts(on[:70], off[:70])))
    assert np.exp(v) * special.expit([u, -u]) == pytest.approx([2.3048, 14.080], rel=1e-4)
    fit = ad.fit_class(rats, hyperprior=gelman, seed=1)
    assert fit.checks.passed
    assert np.log(fit.summary().loc["concentration", "median"]) == pytest.approx(2.74, abs=0.08)
