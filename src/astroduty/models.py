"""The PyMC models, to sample or extend, and a check of any draws against the closed form.

Importing this module imports PyMC. Every model takes fractional counts. Extend one with
``with model:``. Its observed variable, the on count of each source, is called ``likelihood``.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from astroduty.api.choosing import Reading
from astroduty.api.loading import (
    Dependence,
    Numbers,
    read,
    read_numbers_or_data,
    read_with_covariates,
)
from astroduty.api.sources import Prior, estimate
from astroduty.common.errors import InputError
from astroduty.common.options import gather, with_keywords
from astroduty.likelihoods.choice import assess
from astroduty.population import pymc_graphs
from astroduty.population.class_fit import ClassFit
from astroduty.population.class_models.beta import OneBeta
from astroduty.population.inference.diagnostics import PROBABILITIES, Checks, diagnose
from astroduty.population.inference.hyperprior import Hyperprior
from astroduty.population.settings import Settings
from astroduty.population.workflow import model_for
from astroduty.source.posterior import Posterior

__all__ = [
    "beta_binomial_logp",
    "check_draws",
    "explicit_model",
    "marginal_logp",
    "marginal_model",
    "single_source_model",
]

_SCALES = {"mean": ("logit_mean", special.logit), "concentration": ("log_concentration", np.log)}


@with_keywords
def marginal_model(
    data: Any,
    *,
    hyperprior: Hyperprior | None = None,
    shape: str = "beta",
    covariates: Sequence[str] | None = None,
    drop_missing: bool = False,
    selected: int | None = None,
    dependence: Dependence,
    reading: Reading,
) -> Any:
    """The ``pm.Model`` of :func:`~astroduty.fit_class`, with the DCs integrated out.

    It samples ``logit_mean`` and ``log_concentration``, and derives ``mean``, ``concentration``,
    ``a``, ``b`` and ``hyperprior``, the log density of the hyperprior. A mixture samples ``tilt``
    in place of the first two. With covariates it samples ``centre_logit_mean``,
    ``centre_log_concentration``, and ``mean_effect`` and ``concentration_effect`` per standard
    deviation; ``mean_slope`` and ``concentration_slope`` are those in the covariates' own units.
    `selected` adds the potential ``selection``; forward draws are then of the parent population.

    Parameters
    ----------
    data
        A fit, whose own model is then returned, whatever its options were; or the data of
        :func:`~astroduty.fit_class`. Under red noise, measurement noise or episodes, ``likelihood``
        is a potential with an entry for each source, and not an observed variable.
    """
    if isinstance(data, ClassFit):
        given = shape != "beta" or covariates or drop_missing or selected or dependence.correlated
        if given or reading != Reading():
            raise InputError("A fit brings its own data and model. Only hyperprior can be changed.")
        if data.method == "paper":
            raise InputError("The method 'paper' has no PyMC model. Fit by 'exact' or 'nuts'.")
        if not (hyperprior := hyperprior or data.hyperprior):
            raise InputError("This fit's hyperprior was a function, which is not stored. Give it.")
        return pymc_graphs.public_model(data.model, data.observed, hyperprior)
    chosen = {"shape": shape, "covariates": covariates, "selected": selected}
    settings = gather(Settings, chosen | {"hyperprior": hyperprior})
    found = read_with_covariates(data, reading, settings.covariates, drop_missing)
    observed = assess(found, dependence.correlated, one_class=True, selected=settings.selected or 0)
    model = model_for(observed, settings)
    return pymc_graphs.public_model(model, observed, settings.hyperprior)


@with_keywords
def explicit_model(
    data: Any,
    *,
    hyperprior: Hyperprior | None = None,
    dependence: Dependence,
    reading: Reading,
) -> Any:
    """The same model with a latent ``dc`` per source.

    It is much slower, and mixes badly when the sources are alike or are never or always on.
    """
    observed = assess(read(data, reading), dependence.correlated, one_class=True)
    return pymc_graphs.public_model(OneBeta(), observed, hyperprior or Hyperprior(), explicit=True)


def single_source_model(
    *,
    n_obs: ArrayLike,
    n_on: ArrayLike | None = None,
    dc: ArrayLike | None = None,
    prior: Prior = "flat",
) -> Any:
    """The ``pm.Model`` of one source's ``dc``; see :func:`~astroduty.estimate`."""
    mixtures = estimate(n_obs=n_obs, n_on=n_on, dc=dc, prior=prior).mixtures
    if mixtures.priors.columns or mixtures.likelihood.n_terms > 1:
        raise InputError("Use a Beta or fit.prior here, not a posterior of curves or of members.")
    on, off = (counts.reshape(mixtures.shape) for counts in mixtures.likelihood.typical())
    return pymc_graphs.single_source_model(on, off, mixtures.priors.components())


def beta_binomial_logp(n_on: ArrayLike, n_obs: ArrayLike, a: Any, b: Any) -> Any:
    """Each source's marginal log-likelihood, as a PyTensor expression for a ``pm.Potential``.

    `a` and `b` may differ between sources. Unlike ``pm.BetaBinomial``, it does not truncate
    fractional counts, and it stays accurate for any a + b.
    """
    found, shape = read_numbers_or_data(None, Numbers(n_obs=n_obs, n_on=n_on), Reading())
    on, off = (values.reshape(shape) for values in assess(found, False).counts.effective())
    return pymc_graphs.beta_binomial_logp(on, off, a, b)


def marginal_logp(result: ClassFit | Posterior, a: Any, b: Any) -> Any:
    """Each source's whole likelihood under a Beta(a, b), as a log for a ``pm.Potential``.

    Unlike :func:`beta_binomial_logp`, it keeps the red noise, the measurement noise and any
    selection. It is right up to a constant for each source.

    Parameters
    ----------
    result : ClassFit or Posterior
        Only its sources' likelihoods are used, and not its class or its prior.
    a, b
        Numbers or PyTensor expressions: one for all the sources, or one for each, in their order.
    """
    if not isinstance(result, ClassFit | Posterior):
        raise InputError(f"marginal_logp needs a fit or an estimate, not {result!r:.60}.")
    model = result.model if isinstance(result, ClassFit) else OneBeta()
    return pymc_graphs.marginal_logp(result.mixtures.likelihood, model, a, b)


def check_draws(idata: Any, closed_form: ClassFit | Posterior) -> Checks:
    """Run ArviZ's diagnostics on your own sample, and hold it against the closed form.

    Parameters
    ----------
    idata
        The result of ``pm.sample``. The variables compared are ``mean``, ``concentration`` and
        ``dc``, whichever it has.
    closed_form : ClassFit or Posterior
        A fit of the same class, or the result of :func:`~astroduty.estimate` for the same source.
    """
    sampled = {name: np.asarray(values) for name, values in idata.posterior.data_vars.items()}
    draws, exact, posterior = {}, {}, closed_form
    if isinstance(posterior, ClassFit):
        if posterior.method == "paper" or posterior.surface is None:
            raise InputError("The closed form is a fit with shape='beta', by 'exact' or 'nuts'.")
        for name, (scaled, scale) in _SCALES.items():
            if name in sampled:
                draws[scaled] = scale(sampled[name])
                exact[scaled] = np.quantile(posterior.surface.even_sample[scaled], PROBABILITIES)
        posterior = posterior.posterior
    if "dc" in sampled:
        names = posterior.counts.names
        values = sampled["dc"].reshape(*sampled["dc"].shape[:2], -1)
        if values.shape[-1] != len(names):
            raise InputError(f"The draws are of {values.shape[-1]} sources, not of {len(names)}.")
        quantiles = np.array([np.ravel(posterior.quantile(p)) for p in PROBABILITIES])
        for row, name in enumerate(names):
            draws[f"dc[{name}]"], exact[f"dc[{name}]"] = values[..., row], quantiles[:, row]
    if not draws:
        raise InputError("The draws hold no variable to compare: mean, concentration or dc.")
    reported = idata.sample_stats.data_vars if hasattr(idata, "sample_stats") else {}
    statistics = {name: np.asarray(values) for name, values in reported.items()}
    return diagnose(draws, exact, statistics)
