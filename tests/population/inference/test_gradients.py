"""The compiled sum of terms, against SciPy's beta-binomial and mpmath."""

import mpmath
import numpy as np
import pytest
from scipy import special, stats

from astroduty.likelihoods.terms import Likelihood
from astroduty.population.inference.gradients import _rising, _start, sum_of_terms, term_tables


@pytest.mark.slow
@pytest.mark.versions
@pytest.mark.parametrize("step", [1, 3])
@pytest.mark.parametrize("prior", [np.arange(6), np.zeros(6, int)], ids=["own", "shared"])
def test_the_value_and_the_gradient(step, prior):
    rng, n_obs, repeats = np.random.default_rng(1), 300, np.arange(1.0, 7)
    on = np.tile(np.arange(0.0, 100 * step, step), (6, 1))
    shares = rng.dirichlet(np.ones(100), 6)
    shares[:, 40:43] = 0  # A hole must start a new run.
    shares /= shares.sum(axis=1, keepdims=True)
    with np.errstate(divide="ignore"):
        likelihood = Likelihood(on, n_obs - on, np.log(shares * special.comb(n_obs, on)))
    betas = np.exp(rng.uniform(-4, 6, (3, prior.max() + 1, 2)))

    def exact(betas):
        a, b, weight = betas[:, prior, None]
        each = weight * stats.betabinom.pmf(on[..., None], n_obs, a, b)
        return repeats @ np.log(np.sum(shares[..., None] * each, axis=(1, 2)) * (n_obs + 1))

    value, gradient = sum_of_terms(betas, *term_tables(likelihood, prior, repeats).values())
    assert value == pytest.approx(exact(betas), abs=1e-6)
    assert value != pytest.approx(exact(betas * [[[1.01]], [[1]], [[1]]]), abs=1e-6)
    nudges = np.exp(1e-4 * np.eye(betas.size)).reshape(-1, *betas.shape)
    slopes = [(exact(betas * nudge) - exact(betas / nudge)) / 2e-4 for nudge in nudges]
    assert (betas * gradient).ravel() == pytest.approx(slopes, abs=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("x", [1e-100, 1e-8, 0.3, 5, 1e8, 1e40])
@pytest.mark.parametrize("count", [0.0, 0.03, 7.0, 4e4])
def test_the_rising_factorial_is_exact_for_any_concentration(x, count):
    with mpmath.workdps(150):
        high = mpmath.mpf(x) + count
        value, slope = (
            float(f(high) - f(mpmath.mpf(x))) for f in (mpmath.loggamma, mpmath.digamma)
        )
    exponent, factor, found_slope = _rising(float(x), count, _start(float(x)))
    assert exponent + np.log(factor) == pytest.approx(value, abs=1e-8, rel=1e-13)
    assert x * found_slope == pytest.approx(x * slope, abs=1e-6, rel=1e-6)
