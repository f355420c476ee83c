"""What is written once against the seam, tried on each model that has no quadrature."""

import pickle

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import special, stats
from simulated import trending_class, two_peaked_class

import astroduty as ad
from astroduty.likelihoods.binomial import Binomial
from astroduty.likelihoods.terms import Likelihood
from astroduty.observations.counts import Counts
from astroduty.population import sampling
from astroduty.population.class_models.interface import subset
from astroduty.population.inference import compat
from astroduty.population.inference.diagnostics import Checks
from astroduty.population.settings import Settings

OPTIONS = {"mixture": {"shape": "mixture"}, "covariates": {"covariates": ["x"]}}


@pytest.fixture
def uncompiled():
    import pytensor

    with compat.quiet_libraries(), pytensor.config.change_flags(mode="FAST_COMPILE", cxx=""):
        yield


def one_beta(fit):
    return ad.fit_class(fit.counts.table, method="exact")


@pytest.mark.slow
@pytest.mark.versions
def test_the_sampler_agrees_with_importance_sampling(fit):
    assert fit.checks.passed and fit.checks.divergences == 0


@pytest.mark.slow
def test_importance_sampling_catches_a_sampler_of_the_wrong_density(fits, monkeypatch):
    value = fits["covariates"]
    right = value.likelihood
    wrong = Likelihood.of_counts(right.on * 0.8, right.off + right.on * 0.2)
    honest = sampling.compiled_density
    monkeypatch.setattr(sampling, "compiled_density", lambda m, _, prior: honest(m, wrong, prior))
    rng = np.random.default_rng(1)
    _, checks = sampling.sample_and_check(value.model, right, None, Settings(draws=100), rng)
    assert {"small-importance-sample", "closed-form-mismatch"} & {f.code for f in checks.findings}


@pytest.mark.slow
def test_members_match_a_plain_average_over_the_draws(fit):
    value = fit
    rows = np.argsort(value.counts.dc)[[0, 40, 100, -1]]
    drawn = value.model.take(rows).priors(value.draws.flat)
    on, off = (x[rows, :, None] for x in (value.likelihood.on, value.likelihood.off))
    a, b = drawn.a + on, drawn.b + off
    weight = special.softmax(
        np.log(drawn.weight) + special.betaln(a, b) - special.betaln(drawn.a, drawn.b), axis=1
    )
    found = fit.sources.iloc[rows]
    for column, probability in (("low_0.9545", 0.02275), ("high_0.6827", 0.84135)):
        for shift, side in ((-0.05, np.less), (0.05, np.greater)):
            near = (found[column] + shift * found["std"]).to_numpy()[:, None, None]
            below = np.sum(weight * stats.beta.cdf(near, a, b), axis=1).mean(axis=1)
            assert side(below, probability).all()


def coverage(*fits):
    found = pd.concat(fit.sources for fit in fits)
    return found["dc_true"].between(found["low_0.9545"], found["high_0.9545"]).mean()


@pytest.mark.slow
def test_the_intervals_cover_the_truth(fits, two_peaks, monkeypatch):
    # Short chains are enough for this, so they are spared the slow second run.
    monkeypatch.setattr(Checks, "passed", True)
    # The members of a sharp peak miss together, so one class does not measure the coverage.
    others = [
        ad.fit_class(two_peaked_class(seed), shape="mixture", seed=1, draws=200)
        for seed in range(2, 6)
    ]
    assert coverage(fits["mixture"], *others) > 0.91
    assert coverage(fits["covariates"]) > 0.91
    counted_twice = two_peaks.assign(n_obs=2 * two_peaks["n_obs"], n_on=2 * two_peaks["n_on"])
    assert coverage(ad.fit_class(counted_twice, method="exact")) < 0.91


@pytest.mark.slow
def test_shrinkage_beats_one_beta(fit):
    found, plain = fit.sources, one_beta(fit).sources
    errors = [np.mean((table["mean"] - table["dc_true"]) ** 2) for table in (found, plain)]
    assert errors[0] < errors[1]
    ranks = fit.rank_sources(seed=1)["rank"]
    assert stats.spearmanr(ranks, found["dc_true"]).statistic < -0.8


@pytest.mark.slow
def test_the_model_wins_the_comparison(fit):
    scores = ad.compare_fits({"beta": one_beta(fit), "new": fit}, seed=1)
    assert scores.index[0] == "new"
    assert scores.loc["beta", "difference"] < -3 * scores.loc["beta", "difference_se"]


@pytest.mark.slow
def test_fits_of_different_data_are_not_compared(fits):
    with pytest.raises(ad.InputError, match="different data"):
        ad.compare_fits(fits)


@pytest.mark.slow
def test_it_passes_the_check_that_one_beta_fails(fits):
    assert all(fit.predictive_checks(1).passed for fit in fits.values())
    assert not one_beta(fits["mixture"]).predictive_checks(1).passed


@pytest.mark.slow
def test_the_summary_is_of_the_beta_with_the_same_moments(fit):
    truth, median = fit.sources["dc_true"], fit.summary()["median"]
    mean, size = median["mean"], median["concentration"]
    assert mean == pytest.approx(truth.mean(), abs=0.02)
    assert np.sqrt(mean * (1 - mean) / (size + 1)) == pytest.approx(truth.std(), abs=0.02)


@pytest.mark.slow
@pytest.mark.versions
def test_it_is_saved_loaded_and_pickled(fit, tmp_path):
    ad.save_fit(fit, tmp_path)
    assert "Romano" in (tmp_path / "report.html").read_text()
    new = pd.DataFrame({"source": ["new"], "n_obs": 6, "n_on": 2.5, "x": 11.0})
    expected = ad.estimate(new, prior=fit.prior).interval()
    for again in (ad.load_fit(tmp_path), pickle.loads(pickle.dumps(fit))):
        pd.testing.assert_frame_equal(again.sources, fit.sources[again.sources.columns])
        pd.testing.assert_frame_equal(again.distribution(), fit.distribution())
        assert set(again.idata.posterior.data_vars) == set(fit.idata.posterior.data_vars)
    assert np.allclose(ad.estimate(new, prior=tmp_path).interval(), expected)


@pytest.mark.slow
@pytest.mark.versions
@pytest.mark.parametrize("name", OPTIONS)
def test_the_public_model_has_the_sampled_density_and_the_whole_workflow(name, uncompiled):
    from astroduty.population.pymc_graphs import pm

    table = trending_class(12).assign(n_on=lambda t: t["n_on"] * 0.97)
    settings, observed = Settings(**OPTIONS[name]), Binomial(Counts(table))
    shape, hyperprior = settings.model.for_class(observed, settings.covariates), ad.Hyperprior()
    public = ad.models.marginal_model(table, **OPTIONS[name])
    size = shape.width
    points = shape.unpack(np.random.default_rng(0).normal(0, 0.7, (3, size)))
    expected = sampling.log_posterior(shape, observed.likelihood, hyperprior, points)
    density = public.compile_logp()
    found = np.array([density(subset(points, row)) for row in range(3)])
    assert np.diff(found) == pytest.approx(np.diff(expected), abs=1e-4)

    prior = pm.sample_prior_predictive(5, model=public, random_seed=1)
    idata = compat.container({"posterior": xr.Dataset(dict(prior.prior.data_vars))})
    quiet = {"model": public, "progressbar": False}
    pointwise = pm.compute_log_likelihood(idata, **quiet).log_likelihood["likelihood"]
    replicates = pm.sample_posterior_predictive(idata, random_seed=1, **quiet)
    assert pointwise.shape == replicates.posterior_predictive["likelihood"].shape == (1, 5, 12)


@pytest.mark.parametrize(
    ("options", "reason"),
    [
        ({"shape": "mixture", "method": "exact"}, "nuts"),
        ({"covariates": ["x"], "method": "paper"}, "nuts"),
        ({"shape": "mixture", "covariates": ["x"]}, "ovariate"),
        ({"shape": "mixture", "hyperprior": ad.Hyperprior(mean=(2, 2))}, "yperprior"),
        ({"shape": "bimodal"}, "mixture"),
    ],
)
def test_what_cannot_work_is_refused_with_the_reason(trending, options, reason):
    with pytest.raises(ad.InputError, match=reason):
        ad.fit_class(trending, **options)
