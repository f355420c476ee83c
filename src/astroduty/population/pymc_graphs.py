"""The PyMC models. Importing this module imports PyMC.

`class_model` builds every class model, for our fits and for users. Only the way in which the data
enter differs: users get a term for each source, so that all of PyMC works on the model, and a fit
gets the same likelihood as one condensed sum. Variables take the user's ``floatX``, as PyMC's
samplers require, and each density is worked out in double precision.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cache
from typing import Any

import numpy as np

from astroduty.common.arguments import Array
from astroduty.common.errors import FitError, InputError
from astroduty.common.gamma import log_rising_in
from astroduty.likelihoods.interface import Observed
from astroduty.likelihoods.terms import Likelihood
from astroduty.population.class_models.beta import OneBeta
from astroduty.population.class_models.interface import ClassModel
from astroduty.population.inference import compat, gradients
from astroduty.population.inference.hyperprior import Hyperprior, log_hyperprior
from astroduty.population.inference.likelihood import pooled_logit, selection_sizes, stand_ins
from astroduty.population.inference.quadrature import Surface, hyperprior_surface
from astroduty.population.inference.selection import log_selected
from astroduty.source.mixture import BetaMixture

with compat.quiet_libraries():
    import pymc as pm
    import pytensor.tensor as pt
    from pytensor.gradient import disconnected_grad
    from pytensor.graph.basic import Apply
    from pytensor.graph.op import Op

log_rising = log_rising_in(pt)

Betas = tuple[Any, Any, Any]  # a, b and the weights, which broadcast to (sources, components).


def class_model(
    shape: ClassModel, hyperprior: Hyperprior, names: Array | None = None, start: float = 0.0
) -> tuple[Any, Betas]:
    """The ``pm.Model`` of a class before its data, and each source's prior in it.

    Parameters
    ----------
    names : array, optional
        Those of the sources. Without them, the model's arrays become ``pm.Data``.
    start : float
        The logit mean at which PyMC's own samplers start.
    """
    coords = dict(shape.axes.values()) | ({} if names is None else {"source": names})
    with pm.Model(coords=coords, model=None) as model:
        variables = {
            name: _double(pm.Normal(name, 0, width, dims=shape.axes[name][0]))
            for name, (_, width) in shape.normals.items()
        }
        if shape.centre:
            variables |= _under_hyperprior(shape.centre, hyperprior, start)
        if isinstance(shape, OneBeta):
            mean, size = pt.sigmoid(variables["logit_mean"]), pt.exp(variables["log_concentration"])
            return model, (*_add_beta(mean, size), pt.ones((1, 1)))
        for name, value in shape.derived(variables).items():
            variables[name] = pm.Deterministic(name, value, dims=shape.axes.get(name, [None])[0])
        arrays = {
            name: pm.Data(name, values) if names is None else _double(values)
            for name, values in shape.arrays.items()
        }
        drawn = replace(shape, **arrays).priors({k: x[None] for k, x in variables.items()}, pt)
        a, b, weight = (_double(x)[..., 0] for x in (drawn.a, drawn.b, drawn.weight))
    return model, (a, b, weight)


def _under_hyperprior(names: Sequence[str], hyperprior: Hyperprior, start: float) -> dict[str, Any]:
    """A logit mean and a log concentration, by those names.

    The log density is split as f(0, size) + [f(mean, size) - f(0, size)]. Prior draws come from
    its quadrature, which is made only if they are wanted.
    """

    def density(logit_mean: Any, log_size: Any) -> Any:
        return log_hyperprior(hyperprior, _double(logit_mean), _double(log_size), pt)

    @cache
    def surface() -> Surface:
        try:
            return hyperprior_surface(hyperprior)
        except FitError:
            raise InputError("This hyperprior is (nearly) improper, and has no draws.") from None

    def draw_mean(log_size: Array, rng: np.random.Generator, size: Any) -> Array:
        return surface().mean_at(log_size, rng.standard_normal(size or np.shape(log_size)))

    of_mean, of_size = names
    log_size = pm.CustomDist(
        of_size,
        logp=lambda value: density(0.0, value),
        random=lambda rng, size: surface().size_at(rng.standard_normal(size)),
        support_point=lambda variable, *_: pt.constant(0, dtype=variable.dtype),
    )
    logit_mean = pm.CustomDist(
        of_mean,
        log_size,
        logp=lambda value, given: density(value, given) - density(0.0, given),
        random=draw_mean,
        support_point=lambda variable, *_: pt.constant(np.array(start, variable.dtype)),
    )
    pm.Deterministic("hyperprior", density(logit_mean, log_size))
    return {of_mean: _double(logit_mean), of_size: _double(log_size)}


def _add_beta(mean: Any, size: Any) -> tuple[Any, Any]:
    """Both a and b come from ``mean``, and not from its logit, so that pm.do on it reaches them."""
    mean, size = pm.Deterministic("mean", mean), pm.Deterministic("concentration", size)
    a, b = pm.Deterministic("a", size * mean), pm.Deterministic("b", size * (1 - mean))
    return a[None, None], b[None, None]


# The data as a fit takes them.


def condense(shape: ClassModel, likelihood: Likelihood) -> tuple[ClassModel, dict[str, Array]]:
    """The model of the distinct sources, and the arrays of `add_condensed`."""
    rows, repeats = shape.distinct(likelihood)
    prior = np.arange(len(rows)) * bool(shape.columns)
    if isinstance(shape, OneBeta) and likelihood.n_terms == 1:
        on, off = likelihood.typical()
        # The three sums of the beta-binomial, as one vector, which is quicker.
        counts, weights = zip(*map(stand_ins, (on, off, on + off)), strict=True)
        part = np.repeat(range(3), list(map(len, counts)))
        signed = np.concatenate(weights) * np.where(part < 2, 1, -1)
        data = {"part": part, "counts": np.concatenate(counts), "weights": signed}
    else:
        data = gradients.term_tables(likelihood.take(rows), prior, repeats)
    if shape.seen:
        tables = gradients.term_tables(shape.seen.take(rows), prior, repeats)
        data |= {f"seen_{name}": values for name, values in tables.items()}
    elif shape.selected and shape.columns:
        data["sizes"], data["n_of_size"] = likelihood.total[rows].round(), repeats
    elif shape.selected:
        data["sizes"], data["n_of_size"] = selection_sizes(likelihood.total, shape.selected)
    return shape.take(rows), data


def add_condensed(shape: ClassModel, betas: Betas, arrays: dict[str, Array]) -> None:
    """The class's log-likelihood up to a constant, on data that can later be replaced."""
    data = {name: pm.Data(name, values) for name, values in arrays.items()}
    if "counts" in data:
        a, b = betas[0][0, 0], betas[1][0, 0]
        rising = log_rising(pt.stack([a, b, a + b])[data["part"]], data["counts"])
        pm.Potential("likelihood", pt.sum(data["weights"] * rising))
    else:
        pm.Potential("likelihood", _sum_of_terms(betas, data))
    if shape.seen:
        pm.Potential("selection", -_sum_of_terms(betas, data, "seen_"))
    elif shape.selected:
        pm.Potential(
            "selection", -pt.sum(data["n_of_size"] * _log_kept(shape, betas, data["sizes"]))
        )


def _sum_of_terms(betas: Betas, data: dict[str, Any], prefix: str = "") -> Any:
    stacked = pt.stack(pt.broadcast_arrays(*betas))
    tables = (data[prefix + name] for name in ("cells", "terms", "sources"))
    value, gradient = map(disconnected_grad, _SumOfTerms()(stacked, *tables))
    return value + pt.sum(gradient * (stacked - disconnected_grad(stacked)))  # 0, with a slope.


class _SumOfTerms(Op):
    """PyTensor's own gradient of this sum is slow both to compile and to run."""

    __props__ = ()

    def make_node(self, *inputs: Any) -> Any:
        return Apply(self, list(inputs), [pt.dscalar(), inputs[0].type()])

    def perform(self, node: Any, inputs: Any, outputs: Any) -> None:
        value, outputs[1][0] = gradients.sum_of_terms(np.ascontiguousarray(inputs[0]), *inputs[1:])
        outputs[0][0] = np.array(value)


# The data as users get them.


def public_model(
    shape: ClassModel, observed: Observed, hyperprior: Hyperprior, *, explicit: bool = False
) -> Any:
    """With `explicit`, each source has a latent ``dc``.

    Plain counts are an observed variable. Any other likelihood is a potential of the same name.
    """
    likelihood = observed.likelihood
    model, betas = class_model(shape, hyperprior, observed.counts.names, pooled_logit(likelihood))
    with model:
        if explicit:
            dc = pm.Beta("dc", *(pt.cast(x[0, 0], "floatX") for x in betas[:2]), dims="source")
        if likelihood.n_terms > 1:
            each = _log_at(likelihood, dc) if explicit else _log_marginals(likelihood, betas)
            pm.Potential("likelihood", each, dims="source")
        elif explicit:
            _observe_binomial(*likelihood.typical(), dc, dims="source")
        else:
            observe_beta_binomial(*likelihood.typical(), *betas)
        log_kept = _log_kept(shape, betas, likelihood.total.round())
        if shape.selected:
            pm.Potential("selection", -log_kept.sum())
        if not isinstance(shape, OneBeta):
            _add_matched_beta(*betas, pt.exp(-log_kept))
    return model


def _add_matched_beta(a: Any, b: Any, weight: Any, share: Any) -> None:
    """The Beta with the class's mean and variance, where each source counts by its `share`."""

    def average(values: Any) -> Any:
        return pt.mean(share * pt.sum(weight * values, axis=1)) / pt.mean(share)

    mean, mixed = average(a / (a + b)), average(a / (a + b) * b / (a + b + 1))  # E[x (1 - x)]
    _add_beta(mean, mixed / (mean * (1 - mean) - mixed))


def single_source_model(on: Array, off: Array, prior: BetaMixture) -> Any:
    a, b, weight = (pm.pytensorf.floatX(x[0]) for x in (prior.a, prior.b, prior.weight))
    with pm.Model(model=None) as model:
        if prior.n_components == 1:
            dc = pm.Beta("dc", a[0], b[0], shape=on.shape)
        else:
            dc = pm.Mixture("dc", weight, pm.Beta.dist(a, b), shape=on.shape)
        _observe_binomial(on, off, dc)
    return model


def marginal_logp(likelihood: Likelihood, shape: ClassModel, a: Any, b: Any) -> Any:
    a, b = (x[:, None] for x in pt.broadcast_arrays(*(pt.atleast_1d(_double(x)) for x in (a, b))))
    betas = a, b, pt.ones((1, 1))
    return _log_marginals(likelihood, betas) - _log_kept(shape, betas, likelihood.total.round())


def beta_binomial_logp(on: Any, off: Any, a: Any, b: Any) -> Any:
    on, off, a, b = map(_double, (on, off, a, b))
    return _log_choose(on, off) + _log_sequence(a, b, on, off)


def _log_kept(shape: ClassModel, betas: Betas, n_obs: Any) -> Any:
    """Each source's log chance of being in the sample."""
    if not shape.selected:
        return pt.zeros(())
    if shape.seen:
        return _log_marginals(shape.seen, betas)
    return log_selected(betas[0][:, 0], betas[1][:, 0], n_obs, shape.selected, pt)


def _log_marginals(likelihood: Likelihood, betas: Betas) -> Any:
    """Each source's ln ∫ L_i prior_i."""
    (a, b, weight), (on, off, position) = betas, likelihood.cells
    if a.type.shape[0] == b.type.shape[0] == 1:  # The distinct terms are then worked out once.
        terms = _log_sequence(a, b, _double(on[:, None]), _double(off[:, None]))[position]
    else:
        terms = _log_sequence(a[:, None], b[:, None], on[position, None], off[position, None])
    return _log_mixture(_log_sum(terms + _log_weights(likelihood)[..., None], axis=1), weight)


def _log_at(likelihood: Likelihood, dc: Any) -> Any:
    """Each source's ln L_i(dc)."""
    dc = pt.clip(_double(dc), 1e-300, 1 - 1e-16)[:, None]
    terms = likelihood.on * pt.log(dc) + likelihood.off * pt.log1p(-dc)
    return _log_sum(terms + _log_weights(likelihood), axis=1)


def _log_weights(likelihood: Likelihood) -> Array:
    return np.maximum(likelihood.log_weight, -1e12)  # An infinity would spoil the gradient.


def _log_sequence(a: Any, b: Any, on: Any, off: Any) -> Any:
    """The log probability, under Beta(a, b), of one given sequence of on and off states."""
    return _rising(a, on) + _rising(b, off) - _rising(a + b, on + off)


def _rising(x: Any, counts: Any) -> Any:
    """`log_rising`. Where the sources share x, each distinct count is worked out only once."""
    if x.ndim == counts.ndim == 2 and x.type.shape[0] == 1 < (counts.type.shape[0] or 1):
        (known,) = pm.pytensorf.constant_fold([counts[:, 0]], raise_not_constant=False)
        if isinstance(known, np.ndarray):
            distinct, position = np.unique(known, return_inverse=True)
            return log_rising(x, distinct[:, None])[position]
    return log_rising(x, counts)


def observe_beta_binomial(on: Array, off: Array, a: Any, b: Any, weight: Any) -> Any:
    """Add ``likelihood``: each source's on count, with its DC summed out."""

    def log_sequence(on: Any, off: Any, a: Any, b: Any, weight: Any) -> Any:
        return _log_mixture(_log_sequence(a, b, on[..., None], off[..., None]), weight)

    def draw_dc(n_obs: Any, a: Any, b: Any, weight: Any, size: Any) -> Any:
        _, a, b, weight = pt.broadcast_arrays(n_obs[..., None], a, b, weight)
        chosen = pt.eq(pm.Categorical.dist(p=weight)[..., None], pt.arange(weight.shape[-1]))
        return pm.Beta.dist(pt.sum(a * chosen, axis=-1), pt.sum(b * chosen, axis=-1), size=size)

    given = [pt.atleast_2d(_double(x)) for x in (a, b, weight)]
    options = {"signature": "(),(k),(k),(k)->()", "dims": "source"}
    return _observe_counts(on, off, given, log_sequence, draw_dc, **options)


def _observe_binomial(on: Array, off: Array, dc: Any, dims: str | None = None) -> None:
    def log_sequence(on: Any, off: Any, dc: Any) -> Any:
        # A DC of exactly 0 or 1 is possible for a source that was never, or always, on.
        dc = _double(dc)
        return pt.switch(on > 0, on * pt.log(dc), 0) + pt.switch(off > 0, off * pt.log1p(-dc), 0)

    _observe_counts(on, off, [dc], log_sequence, lambda n_obs, dc, size: dc, dims=dims)


def _observe_counts(
    on: Array,
    off: Array,
    given: list[Any],
    log_sequence: Callable[..., Any],
    draw_dc: Callable[..., Any],
    **options: Any,
) -> Any:
    """PyMC's own distributions truncate a fractional count."""

    def logp(value: Any, n_obs: Any, *given: Any) -> Any:
        on, off = _double(value), pt.maximum(n_obs - value, 0)
        is_possible = (on >= 0) & (on <= n_obs * (1 + 1e-6))  # Allowing for single precision.
        return pt.switch(is_possible, _log_choose(on, off) + log_sequence(on, off, *given), -np.inf)

    def draw(n_obs: Any, *given: Any) -> Any:
        """A fractional number of observations is drawn as the nearest whole one, and scaled."""
        trials, dc = pt.maximum(pt.round(n_obs), 1), draw_dc(n_obs, *given)
        return pm.Binomial.dist(pt.cast(trials, "int64"), dc, size=given[-1]) * (n_obs / trials)

    n_obs, n_on = _double(on + off), np.asarray(on, float)
    return pm.CustomDist(
        "likelihood", n_obs, *given, dist=draw, logp=logp, observed=n_on, **options
    )


def _log_mixture(terms: Any, weight: Any) -> Any:
    """log sum_k weight_k exp(terms_k), along the last axis."""
    return (
        terms.sum(axis=-1) if weight.type.shape[-1] == 1 else _log_sum(terms + pt.log(weight), -1)
    )


def _log_sum(terms: Any, axis: int) -> Any:
    """Shifted by hand: a sum of exponentials underflows wherever PyTensor does not rewrite it."""
    top = disconnected_grad(terms.max(axis=axis))
    return top + pt.log(pt.exp(terms - pt.expand_dims(top, axis)).sum(axis=axis))


def _log_choose(on: Any, off: Any) -> Any:
    return pt.gammaln(on + off + 1) - pt.gammaln(on + 1) - pt.gammaln(off + 1)


def _double(x: Any) -> Any:
    return pt.cast(pt.as_tensor_variable(x), "float64")
