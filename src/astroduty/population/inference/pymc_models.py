"""The PyMC models. PyMC's own Binomial would truncate fractional counts, so none uses it."""

from typing import Any

import numpy as np

from astroduty.common.arguments import Array
from astroduty.population.hyperprior import Hyperprior, log_hyperprior
from astroduty.population.inference.compat import quiet_libraries
from astroduty.population.inference.likelihood import Likelihood
from astroduty.source.mixture import Mixture

with quiet_libraries():
    import pymc as pm
    import pytensor.tensor as pt

_STIRLING_FROM = 1e3


def log_rising(x: Any, count: Any) -> Any:
    """log Gamma(x + count) - log Gamma(x), with a finite gradient for any x."""
    # Each branch sees only values that are safe for it, or its NaN would reach the gradient.
    is_small = x < _STIRLING_FROM
    small, large = pt.switch(is_small, x, 1.0), pt.switch(is_small, _STIRLING_FROM, x)
    ratio = count / large
    stirling = (large + count - 0.5) * pt.log1p(ratio) + count * (pt.log(large) - 1)
    stirling -= ratio / (large + count) / 12
    return pt.switch(is_small, pt.gammaln(small + count) - pt.gammaln(small), stirling)


def beta_binomial_logp(on: Array, off: Array, a: Any, b: Any) -> Any:
    a, b = pt.cast(a, "float64"), pt.cast(b, "float64")
    on, off = pt.as_tensor_variable(on), pt.as_tensor_variable(off)
    choose = pt.gammaln(on + off + 1) - pt.gammaln(on + 1) - pt.gammaln(off + 1)
    return choose + log_rising(a, on) + log_rising(b, off) - log_rising(a + b, on + off)


def likelihood_data(likelihood: Likelihood) -> dict[str, Array]:
    """The values of the marginal model's data containers."""
    sums = {"on": likelihood.on, "off": likelihood.off, "total": likelihood.total}
    # A term of weight 0 keeps every array non-empty.
    return {f"{name}_counts": np.append(part.counts, 1.0) for name, part in sums.items()} | {
        f"{name}_weights": np.append(part.weights, 0.0) for name, part in sums.items()
    }


def marginal_model(likelihood: Likelihood, hyperprior: Hyperprior) -> Any:
    with pm.Model(model=None) as model:
        a, b, concentration = _class_parameters(hyperprior, likelihood.pooled_logit)
        data = {name: pm.Data(name, values) for name, values in likelihood_data(likelihood).items()}

        def total(name: str, x: Any) -> Any:
            return pt.sum(data[f"{name}_weights"] * log_rising(x, data[f"{name}_counts"]))

        pm.Potential("likelihood", total("on", a) + total("off", b) - total("total", concentration))
    return model


def explicit_model(on: Array, off: Array, names: Array, hyperprior: Hyperprior) -> Any:
    with pm.Model(coords={"source": names}, model=None) as model:
        a, b, _ = _class_parameters(hyperprior, float(np.log((on.sum() + 1) / (off.sum() + 1))))
        _observe(pm.Beta("dc", a, b, dims="source"), on, off)
    return model


def single_source_model(on: Array, off: Array, prior: Mixture) -> Any:
    with pm.Model(model=None) as model:
        if prior.n_components == 1:
            dc = pm.Beta("dc", prior.a[0, 0], prior.b[0, 0], shape=on.shape)
        else:
            dc = pm.Mixture(
                "dc", prior.weight[0], pm.Beta.dist(prior.a[0], prior.b[0]), shape=on.shape
            )
        _observe(dc, on, off)
    return model


def _class_parameters(hyperprior: Hyperprior, start: float) -> tuple[Any, Any, Any]:
    logit_mean = pm.Flat("logit_mean", initval=start)
    log_concentration = pm.Flat("log_concentration")
    pm.Potential("hyperprior", log_hyperprior(hyperprior, logit_mean, log_concentration, pt))
    mean = pm.Deterministic("mean", pt.sigmoid(logit_mean))
    concentration = pm.Deterministic("concentration", pt.exp(log_concentration))
    a = pm.Deterministic("a", concentration * mean)
    b = pm.Deterministic("b", concentration * pt.sigmoid(-logit_mean))
    return a, b, concentration


def _observe(dc: Any, on: Array, off: Array) -> None:
    pm.Potential("likelihood", pt.sum(on * pt.log(dc) + off * pt.log1p(-dc)))
