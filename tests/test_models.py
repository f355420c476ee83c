import subprocess
import sys

import numpy as np
import pytest
from scipy import stats
from simulated import markov_states, states_table, typical_class

import astroduty as ad


def sample(model):
    from astroduty.population.pymc_graphs import pm

    options = {"progressbar": False, "compute_convergence_checks": False, "target_accept": 0.9}
    return pm.sample(1000, tune=500, chains=2, cores=1, random_seed=1, model=model, **options)


@pytest.mark.slow
@pytest.mark.parametrize("prior", ["flat", "3fgl-fsrq-detected"])
def test_single_source_model(prior):
    idata = sample(ad.models.single_source_model(n_obs=8, n_on=1.9, prior=prior))
    assert ad.models.check_draws(idata, ad.estimate(n_obs=8, n_on=1.9, prior=prior)).passed
    assert not ad.models.check_draws(idata, ad.estimate(n_obs=8, n_on=1, prior=prior)).passed


@pytest.mark.slow
@pytest.mark.versions
@pytest.mark.parametrize(("build", "n_variables"), [("marginal_model", 2), ("explicit_model", 14)])
def test_class_models(build, n_variables):
    counts = typical_class(12, fractional=True)
    idata = sample(getattr(ad.models, build)(counts))
    checks = ad.models.check_draws(idata, ad.fit_class(counts, method="exact"))
    assert checks.passed and len(checks.variables) == n_variables
    other = ad.fit_class(counts, method="exact", hyperprior=ad.Hyperprior(mean=(20, 20)))
    assert "closed form" in ad.models.check_draws(idata, other).failures[0]


@pytest.mark.slow
@pytest.mark.versions
@pytest.mark.parametrize("correlated", [True, False])
def test_a_users_own_model_gets_each_whole_likelihood(correlated):
    rng = np.random.default_rng(0)
    states = markov_states(rng.beta(2, 8, 12), 80, 0.8, rng)
    curves = states_table(states[states.any(axis=1)])
    fit = ad.fit_class(curves, correlated=correlated, selected=1, method="exact")
    a, b = np.linspace(1, 3, fit.n_sources), 6.0

    def by_grid(terms):
        dc = (np.arange(20_000) + 0.5) / 20_000
        on, off, log_weight = (x[..., None] for x in (terms.on, terms.off, terms.log_weight))
        values = np.exp(log_weight + on * np.log(dc) + off * np.log1p(-dc)).sum(axis=1)
        return np.mean(values * stats.beta.pdf(dc, a[:, None], b), axis=1)

    kept = by_grid(fit.model.seen) if correlated else stats.betabinom.sf(0, 80, a, b)
    found = ad.models.marginal_logp(fit, a, b).eval(mode="FAST_COMPILE")
    assert found == pytest.approx(np.log(by_grid(fit.likelihood) / kept), abs=2e-3)
    assert found != pytest.approx(np.log(by_grid(fit.likelihood)), abs=2e-3)
    shared = ad.models.marginal_logp(fit, 1.0, b).eval(mode="FAST_COMPILE")
    assert shared.shape == found.shape and shared[0] == pytest.approx(found[0])


@pytest.mark.slow
@pytest.mark.versions
def test_a_script_needs_no_main_guard_under_spawn(write):
    script = (
        "import multiprocessing\nmultiprocessing.set_start_method('spawn')\nimport "
        "astroduty as ad\n"
        "print(ad.fit_class({'n_obs': 20, 'n_on': [2, 5, 11] * 20}, seed=1).checks.passed)"
    )
    done = subprocess.run(
        [sys.executable, write(script, "script.py")], capture_output=True, text=True, check=True
    )
    assert done.stdout == "True\n"
