"""Replicated classes. Each source gets a new duty cycle from the class, not its own posterior."""

from typing import Any

import numpy as np

from astroduty.common.arguments import Array
from astroduty.common.errors import FitError
from astroduty.common.messages import notice
from astroduty.population.fit import Fit
from astroduty.population.hyperprior import Hyperprior
from astroduty.population.inference.draws import dataset
from astroduty.population.inference.likelihood import Likelihood
from astroduty.population.inference.quadrature import integrate
from astroduty.population.inference.surface import Surface
from astroduty.source.beta import log_choose, log_evidence


def whole_counts(on: Array, off: Array) -> tuple[Array, Array]:
    """The nearest whole (n_on, n_obs) with the same DC, since replicates are whole numbers."""
    total = on + off
    n_obs = np.maximum(total.round(), total > 0)
    n_on = np.round(n_obs * on / np.where(total > 0, total, 1))
    return n_on.astype(np.int64), n_obs.astype(np.int64)


def replicate(a: Array, b: Array, n_obs: Array, rng: np.random.Generator) -> Array:
    """Counts of shape (*a.shape, sources)."""
    return rng.binomial(n_obs, rng.beta(a[..., None], b[..., None], (*a.shape, len(n_obs))))


def hyperprior_surface(hyperprior: Hyperprior) -> Surface:
    return integrate(Likelihood.of(np.zeros(0), np.zeros(0)), hyperprior)[0]


def pointwise_log_likelihood(a: Array, b: Array, on: Array, off: Array) -> Array:
    return log_choose(on, off) + log_evidence(a[..., None], b[..., None], on, off)


def predictive_groups(fit: Fit, draws: int, rng: np.random.Generator) -> dict[str, Any]:
    names, (on, off) = fit.counts.names, fit.counts.effective()
    n_on, n_obs = whole_counts(on, off)
    available = fit.draws.parameters["a"].shape[1]
    kept = np.linspace(0, available - 1, min(draws, available)).astype(int)
    posterior = {name: values[:, kept] for name, values in fit.draws.parameters.items()}
    a, b = posterior["a"], posterior["b"]
    groups = {
        "posterior": dataset(posterior),
        "posterior_predictive": dataset({"n_on": replicate(a, b, n_obs, rng)}, names),
        "log_likelihood": dataset({"n_on": pointwise_log_likelihood(a, b, on, off)}, names),
        "observed_data": dataset({"n_on": n_on}, names),
        "constant_data": dataset({"n_obs": n_obs}, names),
    }
    if fit.method == "paper" or fit.hyperprior is None:
        notice("There are no prior groups: this fit has no hyperprior to draw from.")
        return groups
    try:
        prior = hyperprior_surface(fit.hyperprior).draw((1, a.size), rng)
    except FitError:
        notice("There are no prior groups: the hyperprior is improper.")
        return groups
    counts = replicate(prior["a"], prior["b"], n_obs, rng)
    return groups | {"prior": dataset(prior), "prior_predictive": dataset({"n_on": counts}, names)}
