import mpmath
import numpy as np
import pytest
from scipy import stats
from simulated import counts_table

import astroduty as ad
from astroduty.common.gamma import log_rising
from astroduty.likelihoods.terms import Likelihood
from astroduty.population.inference.hyperprior import log_hyperprior
from astroduty.population.inference.likelihood import class_likelihood, stand_ins

ON, OFF = np.array([0, 3.9, 12, 40]), np.array([20, 6.1, 0, 39960])
SIZES = [1e-8, 1e-3, 5, 999, 1001, 1e8, 1e12, 1e15, 1e30]


def precise(mean, size):
    with mpmath.workdps(80):
        a, b = mpmath.mpf(size) * mean, mpmath.mpf(size) * (1 - mpmath.mpf(mean))
        return sum(
            mpmath.log(mpmath.beta(a + m, b + f) / mpmath.beta(a, b))
            for m, f in zip(ON, OFF, strict=True)
        )


@pytest.mark.parametrize("size", SIZES)
def test_likelihood_matches_high_precision(size):
    ours = class_likelihood(Likelihood.of_counts(ON, OFF))(np.log([0.25 / 0.75]), np.log([size]))[0]
    assert ours == pytest.approx(float(precise(0.25, size)), abs=1e-7)


@pytest.mark.slow
@pytest.mark.versions
def test_pymc_likelihood_and_gradient_stay_exact_and_tend_to_the_binomial():
    model = ad.models.marginal_model(counts_table(ON + OFF, ON))
    value = model.compile_logp(model["likelihood"])
    gradient = model.compile_dlogp([model["logit_mean"], model["log_concentration"]])
    ways = float(sum(mpmath.log(mpmath.binomial(m + f, m)) for m, f in zip(ON, OFF, strict=True)))

    def target(u, v):
        mean, size = 1 / (1 + mpmath.exp(-u)), mpmath.exp(v)
        return precise(mean, size) + mpmath.log(mean * (1 - mean) * size * (1 + size) ** -1.5)

    for size in SIZES:
        u, v = np.log(1 / 3), np.log(size)
        point = {"logit_mean": np.array(u), "log_concentration": np.array(v)}
        with mpmath.workdps(80):
            slopes = [
                float(mpmath.diff(target, (u, v), order, h=1e-20)) for order in ((1, 0), (0, 1))
            ]
        assert value(point) - ways == pytest.approx(float(precise(0.25, size)), abs=1e-6)
        assert gradient(point) == pytest.approx(slopes, abs=1e-4, rel=1e-6)
    assert value(point) - ways == pytest.approx(np.sum(ON * np.log(0.25) + OFF * np.log(0.75)))


def test_pointwise_pymc_likelihood_matches_scipy_and_keeps_fractions():
    logp = ad.models.beta_binomial_logp([3, 4, 3.9], 10, 2.0, 5.0).eval()
    assert logp[:2] == pytest.approx(stats.betabinom.logpmf([3, 4], 10, 2, 5))
    assert logp[1] < logp[2] < logp[0]


def test_condensed_counts_give_the_same_sums():
    counts = np.random.default_rng(0).lognormal(2, 3, 20_000)
    (nodes, weights), x = stand_ins(counts), np.geomspace(1e-9, 1e18, 40)
    assert len(nodes) < 250
    assert log_rising(x[:, None], nodes) @ weights == pytest.approx(
        log_rising(x[:, None], counts).sum(axis=1), rel=1e-11
    )


def test_hyperprior_is_a_beta_on_the_mean_and_on_the_spread():
    u, v = np.array([-2.0, 0.3, 1]), np.array([-3.0, 1, 9])
    mean, spread = 1 / (1 + np.exp(-u)), (1 + np.exp(v)) ** -0.5
    jacobian = mean * (1 - mean) * spread**3 * np.exp(v)
    expected = np.log(stats.beta.pdf(mean, 2, 8) * stats.beta.pdf(spread, 3, 4) * jacobian)
    ours = log_hyperprior(ad.Hyperprior(mean=(2, 8), spread=(3, 4)), u, v, np)
    assert np.ptp(ours - expected) < 1e-12
