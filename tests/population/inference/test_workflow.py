"""The public models under the whole of PyMC's workflow."""

import numpy as np
import pytest
import xarray as xr
from scipy import special, stats

import astroduty as ad
from astroduty.likelihoods.terms import Likelihood
from astroduty.population import pymc_graphs
from astroduty.population.inference import compat
from astroduty.population.inference.hyperprior import log_hyperprior
from astroduty.population.inference.likelihood import class_likelihood
from astroduty.population.pymc_graphs import pm

N_OBS, N_ON = np.array([20, 7.5, 40, 12]), np.array([3.9, 0, 22, 12])
COUNTS = {"n_obs": N_OBS, "n_on": N_ON}
BUILDERS = ["marginal_model", "explicit_model"]
NAMES = {"logit_mean", "log_concentration", "mean", "concentration", "a", "b"}
LOG_NORMAL = ad.Hyperprior(
    log_density=lambda mean, size, math: (
        -0.5 * (math.log(size) - 3) ** 2
        - math.log(size)
        + size * math.log(mean)
        + math.log(size + 1)
    )
)


@pytest.fixture(autouse=True)
def uncompiled():
    """These graphs run too few times to repay compiling them."""
    import pytensor

    with compat.quiet_libraries(), pytensor.config.change_flags(mode="FAST_COMPILE", cxx=""):
        yield


def log_choose(n, k):
    return special.gammaln(n + 1) - special.gammaln(k + 1) - special.gammaln(n - k + 1)


def log_beta_binomial(n, k, a, b):
    return log_choose(n, k) + special.betaln(a + k, b + n - k) - special.betaln(a, b)


def is_from(draws, distribution):
    return stats.kstest(np.ravel(draws), distribution.cdf).pvalue > 1e-3


@pytest.mark.parametrize("build", BUILDERS)
def test_prior_draws_follow_the_hyperprior(build):
    model = getattr(ad.models, build)(COUNTS, hyperprior=ad.Hyperprior(mean=(2, 8), spread=(3, 5)))
    assert NAMES | {"likelihood", "hyperprior"} <= set(model.named_vars)
    idata = pm.sample_prior_predictive(400, model=model, random_seed=1)
    spread = (1 + idata.prior["concentration"]) ** -0.5
    assert is_from(idata.prior["mean"], stats.beta(2, 8)) and is_from(spread, stats.beta(3, 5))
    assert not is_from(spread, stats.beta(5, 3))
    dc = idata.prior_predictive["likelihood"].to_numpy()[0] / N_OBS
    assert dc.mean(axis=0) == pytest.approx([0.2] * 4, abs=0.04) and dc.max() <= 1


def test_prior_draws_follow_a_function():
    model = ad.models.marginal_model(COUNTS, hyperprior=LOG_NORMAL)
    prior = pm.sample_prior_predictive(300, model=model, random_seed=1).prior
    assert is_from(prior["log_concentration"], stats.norm(3, 1))
    assert is_from(prior["mean"] ** (prior["concentration"] + 1), stats.uniform)
    assert not is_from(prior["mean"], stats.uniform)


def test_an_improper_hyperprior_has_a_density_but_no_draws():
    gelman = ad.Hyperprior(log_density=lambda mean, size, math: -1.5 * math.log(size))
    model = ad.models.marginal_model(COUNTS, hyperprior=gelman)
    assert np.isfinite(model.compile_logp()(model.initial_point()))
    with pytest.raises(ad.InputError, match="improper"):
        pm.sample_prior_predictive(5, model=model)


@pytest.mark.parametrize("build", BUILDERS)
def test_what_follows_sampling(build):
    model, rng = getattr(ad.models, build)(COUNTS), np.random.default_rng(1)
    logit, log_size = rng.normal([[-1], [2]], 0.2, (2, 200))
    dc = rng.beta(30, 70, (200, 4))
    draws = {"logit_mean": logit, "log_concentration": log_size}
    draws |= {"dc": dc} if "dc" in model.named_vars else {}
    posterior = xr.Dataset(
        {name: (("chain", "draw", "source")[: x.ndim + 1], x[None]) for name, x in draws.items()},
        {"chain": [0], "draw": np.arange(200), "source": list(model.coords["source"])},
    )
    idata = compat.container({"posterior": posterior})
    pm.compute_log_likelihood(idata, model=model, progressbar=False)
    if "dc" in draws:
        expected = log_choose(N_OBS, N_ON) + N_ON * np.log(dc) + (N_OBS - N_ON) * np.log1p(-dc)
    else:
        a, b = (np.exp(log_size) * special.expit([logit, -logit]))[..., None]
        expected = log_beta_binomial(N_OBS, N_ON, a, b)
    assert idata.log_likelihood["likelihood"].to_numpy()[0] == pytest.approx(expected)
    again = pm.sample_posterior_predictive(idata, model=model, random_seed=1, progressbar=False)
    replicas = again.posterior_predictive["likelihood"].to_numpy()[0] / N_OBS
    assert replicas.mean() == pytest.approx(0.3 if "dc" in draws else 0.27, abs=0.02)
    assert again.observed_data["likelihood"].to_numpy() == pytest.approx(N_ON)


@pytest.mark.parametrize("build", BUILDERS)
@pytest.mark.parametrize(
    "fixed",
    [
        {"mean": 0.8, "concentration": 50.0},
        {"logit_mean": np.log(4), "log_concentration": np.log(50)},
        {"a": 40.0, "b": 10.0},
    ],
)
def test_do(build, fixed):
    model = pm.do(getattr(ad.models, build)(COUNTS), fixed)
    on = pm.draw(model["likelihood"], 300, random_seed=1)[:, 2]
    assert (on.mean(), on.std()) == pytest.approx((32, stats.betabinom(40, 40, 10).std()), abs=0.6)


@pytest.mark.parametrize("hyperprior", [ad.Hyperprior(mean=(2, 3), spread=(0.5, 4)), LOG_NORMAL])
def test_the_density_is_that_of_the_condensed_model(hyperprior):
    logp = ad.models.marginal_model(COUNTS, hyperprior=hyperprior).compile_logp()
    logit, log_size = np.array([[-1, 0.5, 2, -6, 0], [1, -3, 4, 2, 8.0]])
    public = [
        logp({"logit_mean": x, "log_concentration": y})
        for x, y in zip(logit, log_size, strict=True)
    ]
    condensed = class_likelihood(Likelihood.of_counts(N_ON, N_OBS - N_ON))(logit, log_size)
    assert np.ptp(public - condensed - log_hyperprior(hyperprior, logit, log_size, np)) < 1e-8
    assert np.ptp(public - condensed) > 1


def test_a_mixture_that_differs_by_source():
    a, b = np.array([1.0, 30]), np.array([[20.0, 3]] * 3 + [[5, 5]])
    weight = np.array([[0.5, 0.5], [1, 0], [0.1, 0.9], [0.3, 0.7]])
    with pm.Model(coords={"source": range(4)}):
        counts = pymc_graphs.observe_beta_binomial(N_ON, N_OBS - N_ON, a, b, weight)
    terms = log_beta_binomial(N_OBS[:, None], N_ON[:, None], a, b)
    assert pm.logp(counts, N_ON).eval() == pytest.approx(special.logsumexp(terms, 1, weight))
    assert pm.draw(counts, 1000, random_seed=1).mean(axis=0) / N_OBS == pytest.approx(
        np.sum(weight * a / (a + b), axis=1), abs=0.04
    )
