"""The one interface of a class model, and the distribution of DCs that any model implies."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import asdict, dataclass, field, fields, replace
from functools import cached_property
from typing import Any, ClassVar, Self

import numpy as np
from scipy import special

from astroduty.common.arguments import Array
from astroduty.common.numerics import batches, distinct_rows, draw_columns, map_batches
from astroduty.likelihoods.interface import Observed
from astroduty.likelihoods.terms import Likelihood
from astroduty.population.inference.hyperprior import Hyperprior, log_hyperprior
from astroduty.population.inference.likelihood import class_parameters
from astroduty.population.inference.quadrature import hyperprior_surface
from astroduty.population.inference.selection import draw_selected, log_selected
from astroduty.source.beta import beta_cdf
from astroduty.source.covariates import Trend
from astroduty.source.mixture import BetaMixture, log_sum, log_terms, merge_runs

# Named arrays with the draws along their first axis.
Parameters = Mapping[str, Array]
Density = Callable[[Array], tuple[Any, Array]]  # Its log and its gradient, at a packed position.


@dataclass(frozen=True, eq=False)
class DrawnPriors:
    """Each source's prior under each draw: arrays of shape (sources, components, draws).

    An axis along which an array does not vary may have length 1.
    """

    a: Array
    b: Array
    weight: Array

    def log_marginals(self, likelihood: Likelihood) -> Array:
        """The log marginal likelihood of each source under each draw."""
        fits = log_sum(self._log_terms(likelihood), axis=3)
        if fits.shape[1] == 1:
            return fits[:, 0]
        if fits.shape[2] == len(self.weight) == 1:  # Only the weights vary: a matrix product.
            top = fits.max(axis=1)
            return top + np.log(np.exp(fits[:, :, 0] - top) @ self.weight[0])
        return log_sum(fits + np.log(self.weight), axis=1)

    def log_selected(self, n_obs: Array, least: int, seen: Likelihood | None = None) -> Array:
        """The log chance that each source is in the sample, under each draw.

        That is the average of `seen`, or else of the binomial's chance of being on so often.
        """
        if seen is not None:
            return np.minimum(self.log_marginals(seen), 0)
        return log_selected(self.a[:, 0], self.b[:, 0], n_obs.round()[:, None], least)

    def draw(self, n_obs: Array, least: int, rng: np.random.Generator) -> Array:
        """New DCs of sources that are on at `least` so often, of shape (draws, sources)."""
        component = draw_columns(self.weight, rng, self._shape(len(n_obs)))
        a, b = _at(self.a, component).T, _at(self.b, component).T
        return draw_selected(a, b, n_obs, least, rng) if least else rng.beta(a, b)

    def draw_given(self, likelihood: Likelihood, rng: np.random.Generator) -> Array:
        """DCs from prior × `likelihood`, of shape (draws, sources): a component, a term, a DC."""
        shape = self._shape(len(likelihood))
        component = term = np.zeros(shape, int)
        if self.weight.shape[1] * likelihood.n_terms > 1:
            terms = self._log_terms(likelihood)
            terms = np.exp(terms - terms.max(axis=(1, 3), keepdims=True))
            component = draw_columns(terms.sum(axis=3) * self.weight, rng, shape)
            term = draw_columns(_at(terms, component).transpose(0, 2, 1), rng, shape)
        on, off = (np.take_along_axis(x, term, axis=1) for x in (likelihood.on, likelihood.off))
        return rng.beta(_at(self.a, component) + on, _at(self.b, component) + off).T

    def _shape(self, n_sources: int) -> tuple[int, int]:
        return n_sources, max(self.a.shape[2], self.weight.shape[2])

    def _log_terms(self, likelihood: Likelihood) -> Array:
        a, b = (values.reshape(len(values), -1) for values in (self.a, self.b))
        return log_terms(a, b, likelihood).reshape(len(likelihood), *self.a.shape[1:], -1)


def _at(values: Array, component: Array) -> Array:
    """Each source's and each draw's own component, from axes of any length."""
    if values.shape[1] == 1:
        return np.broadcast_to(values[:, 0], component.shape + values.shape[3:])
    sources, draws = np.arange(len(component))[:, None], np.arange(component.shape[1])
    return values[sources % values.shape[0], component, draws % values.shape[2]]


@dataclass(frozen=True, eq=False)
class ClassModel(ABC):
    """How the duty cycles of a class's sources are distributed, given the class's parameters.

    A model names its parameters (`centre` and `normals`), and gives each source's prior as a
    mixture of Betas (`priors`). Its PyMC model, its checks and its stored form follow from those.
    Its fields, if it has any, are arrays or plain values.
    """

    name: ClassVar[str]  # For --shape, and in stored files.
    noun: ClassVar[str]  # In messages: "a longer tail than {noun} has".
    # The names of a logit mean and a log concentration that are under the hyperprior, if any are.
    centre: ClassVar[Sequence[str]] = ()
    per_source: ClassVar[Sequence[str]] = ()  # The fields that have a row for each source.
    least_target_accept: ClassVar[float] = 0.0
    can_extrapolate: ClassVar[bool] = False  # Below a selection. Each prior must be one Beta.

    selected: int = field(default=0, kw_only=True)  # Only sources on this often are in the sample.
    # Under selection, where priors differ: with it, each source stands for 1 / S like it.
    n_obs: Array | None = field(default=None, kw_only=True)
    # S_i, where it is not the binomial's.
    seen: Likelihood | None = field(default=None, kw_only=True, compare=False)

    @property
    def normals(self) -> dict[str, tuple[int, float]]:
        """Vectors of parameters with normal priors about 0: each one's length and width."""
        return {}

    @abstractmethod
    def priors(self, parameters: Parameters, math: Any = np) -> DrawnPriors:
        """Each source's prior under each draw, with `math` as NumPy or PyTensor."""

    # What follows has a default that suits most models.

    @classmethod
    def for_class(cls, observed: Observed, covariates: Sequence[str]) -> Self:
        """The model to fit to this class."""
        return cls()

    @classmethod
    def for_simulation(
        cls, observed: Observed, covariates: Sequence[str], beta: Array, rng: np.random.Generator
    ) -> Self:
        """A model to draw classes from, for these sources and near the Beta of this (a, b)."""
        return cls.for_class(observed, covariates)

    @property
    def description(self) -> str:
        """For a paper: "The true duty cycles were modelled as drawn from ..."."""
        return self.noun

    @property
    def axes(self) -> dict[str, tuple[str, list[Any]]]:
        """For each parameter that is a vector: its dimension's name, and its labels."""
        return {name: (f"{name}_entry", list(range(n))) for name, (n, _) in self.normals.items()}

    def derived(self, parameters: Parameters) -> dict[str, Array]:
        """Further quantities to keep with the draws."""
        return {}

    def own_density(self, likelihood: Likelihood) -> Density | None:
        """The log posterior, if the model has a quicker one than PyMC makes of `priors`."""
        return None

    def trend(self, parameters: Parameters) -> Trend | None:
        """How a new source's prior depends on its covariates."""
        return None

    def to_document(self) -> dict[str, Any]:
        """What JSON must hold for `from_document`. The stored fit holds `seen`, as arrays."""
        plain = {k: v for k, v in asdict(replace(self, seen=None)).items() if k != "seen"}
        return plain | {name: values.tolist() for name, values in self.arrays.items()}

    @classmethod
    def from_document(cls, document: Mapping[str, Any]) -> Self:
        arrays = {name: np.array(x, float) for name, x in document.items() if isinstance(x, list)}
        return cls(**{**document, **arrays})

    # What follows is the same for every model.

    @property
    def arrays(self) -> dict[str, Array]:
        values = {each.name: getattr(self, each.name) for each in fields(self)}
        return {name: value for name, value in values.items() if isinstance(value, np.ndarray)}

    @cached_property
    def columns(self) -> tuple[Array, ...]:
        """Arrays that are all equal for two sources only if their priors are."""
        return tuple(x for name in self.per_source for x in np.atleast_2d(getattr(self, name).T))

    def take(self, rows: Array | slice) -> Self:
        """The model of these sources alone."""
        names = [name for name in self.arrays if name in (*self.per_source, "n_obs")]
        own = {name: getattr(self, name)[rows] for name in names}
        return replace(self, **own, seen=self.seen and self.seen.take(rows))

    def distinct(self, likelihood: Likelihood) -> tuple[Array, Array]:
        """One source of each kind, by its prior and its data, and the number of that kind."""
        own = (*self.columns, *(self.seen.columns if self.seen else ()))
        examples, inverse = distinct_rows(*likelihood.columns, *own) if own else likelihood.distinct
        return examples, np.bincount(inverse).astype(float)

    def under_selection(self, least: int, n_obs: Array, seen: Likelihood | None = None) -> Self:
        is_weighted = least and self.per_source
        return replace(self, selected=least, n_obs=n_obs if is_weighted else None, seen=seen)

    def log_selected(self, parameters: Parameters, n_obs: Array) -> Array:
        """Each source's log chance of being in the sample: (sources, draws)."""
        return self.priors(parameters).log_selected(n_obs, self.selected, self.seen)

    def log_likelihoods(self, parameters: Parameters, likelihood: Likelihood) -> Array:
        """Each source's marginal one, given that it is in the sample: (sources, draws)."""
        found = self.priors(parameters).log_marginals(likelihood)
        return found - self.log_selected(parameters, likelihood.total) if self.selected else found

    def draw_members(
        self, parameters: Parameters, likelihood: Likelihood, rng: np.random.Generator
    ) -> Array:
        """Each source's DC, given its likelihood and each draw of the class: (draws, sources)."""
        parts = batches(len(likelihood), n_draws(parameters) * likelihood.n_terms, 1_000_000)
        return np.hstack(
            [self.take(at).priors(parameters).draw_given(likelihood.take(at), rng) for at in parts]
        )

    def replicate(
        self, parameters: Parameters, observed: Observed, rows: Array, rng: np.random.Generator
    ) -> Array:
        """The counts of new samples like these sources, of shape (draws, sources)."""

        def dcs(part: Array) -> Array:
            own, n_obs = self.take(part), observed.tallies[1][part].round().astype(np.int64)
            if own.seen is not None:
                return own.draw_members(parameters, own.seen, rng)
            return own.priors(parameters).draw(n_obs, self.selected, rng)

        dc = np.hstack([dcs(rows[at]) for at in batches(len(rows), n_draws(parameters))])
        return observed.simulate(rows, dc, self.selected, rng)

    @property
    def width(self) -> int:
        """The number of parameters that are sampled."""
        return len(self.centre) + sum(length for length, _ in self.normals.values())

    def pack(self, variables: Parameters) -> Array:
        """What is sampled, as (draws, `width`)."""
        return np.column_stack([variables[name] for name in (*self.centre, *self.normals)])

    def unpack(self, positions: Any) -> dict[str, Any]:
        """Undo `pack`, in NumPy or PyTensor."""
        variables = {name: positions[..., at] for at, name in enumerate(self.centre)}
        start = len(self.centre)
        for name, (length, _) in self.normals.items():
            variables[name], start = positions[..., start : start + length], start + length
        return variables

    def describe(self, variables: Parameters) -> dict[str, Array]:
        """The variables, with the class's mean DC, and the Beta that has its mean and variance."""
        parameters = {**variables, **self.derived(variables)}
        if "mean" in parameters:
            return parameters
        one = class_mixtures(self, parameters, groups=1).matched()
        a, b = one.a[:, 0], one.b[:, 0]
        return class_parameters(np.log(a / b), np.log(a + b)) | parameters

    def log_prior(self, variables: Parameters, hyperprior: Hyperprior) -> Any:
        """Up to a constant."""
        density = sum(
            -np.sum((variables[name] / width) ** 2, axis=-1) / 2
            for name, (_, width) in self.normals.items()
        )
        if self.centre:
            logit_mean, log_size = (variables[name] for name in self.centre)
            density = density + log_hyperprior(hyperprior, logit_mean, log_size, np)
        return density

    def draw_prior(
        self, count: int, hyperprior: Hyperprior, rng: np.random.Generator
    ) -> dict[str, Array]:
        drawn = {
            name: rng.normal(0, width, (count, n)) for name, (n, width) in self.normals.items()
        }
        if self.centre:
            found = hyperprior_surface(hyperprior)(*rng.standard_normal((2, count)))
            drawn |= zip(self.centre, found, strict=True)
        return self.describe(drawn)


def find_peak(density: Density, width: int) -> tuple[float, Array]:
    """Its log height, and its position."""
    from scipy.optimize import minimize

    def cost(position: Array) -> tuple[float, Array]:
        value, slope = density(np.array(position))
        return -float(value), -slope

    best = minimize(cost, np.zeros(width), jac=True, method="L-BFGS-B")
    return -best.fun, best.x


def subset(parameters: Parameters, draws: Array | slice) -> dict[str, Array]:
    return {name: values[draws] for name, values in parameters.items()}


def n_draws(parameters: Parameters) -> int:
    return len(next(iter(parameters.values())))


def class_mixtures(model: ClassModel, parameters: Parameters, groups: int = 40) -> BetaMixture:
    """A row per draw. Arrays that no draw changes have one row.

    Where each source has its own prior, those of like mean are merged into `groups` Betas. Under
    selection each is weighted by 1 / S, since it stands for that many of the parent population.
    """
    if not model.columns:
        drawn = model.priors(parameters)
        return BetaMixture(drawn.a[0].T, drawn.b[0].T, drawn.weight[0].T)
    first = model.priors(subset(parameters, slice(20)))
    order = np.argsort(np.sum(first.weight * first.a / (first.a + first.b), axis=(1, 2)))
    ranked, n_components = model.take(order), first.a.shape[1]
    starts = n_components * np.unique(np.arange(groups) * len(order) // groups)

    n_terms = model.seen.n_terms if model.seen else 1 + model.selected

    def work(draws: slice) -> Array:
        drawn = ranked.priors(subset(parameters, draws))
        share = np.array(1 / len(order))
        if ranked.n_obs is not None:
            log_kept = drawn.log_selected(ranked.n_obs, model.selected, ranked.seen)
            share = special.softmax(-log_kept, axis=0)[:, None]
        arrays = np.broadcast_arrays(drawn.a, drawn.b, drawn.weight * share)
        a, b, weight = (values.reshape(-1, values.shape[2]).T for values in arrays)
        return np.stack(merge_runs(a, b, weight, starts), axis=1)

    found = map_batches(work, n_draws(parameters), len(order) * n_components * n_terms)
    return BetaMixture(found[:, 0], found[:, 1], found[:, 2])


def average_mixture(model: ClassModel, parameters: Parameters) -> BetaMixture:
    """The prior of a new member of which nothing is known."""
    each = class_mixtures(model, parameters)
    a, b, weight = (values.T for values in np.broadcast_arrays(each.a, each.b, each.weight))
    a, b, weight = merge_runs(a, b, weight, np.zeros(1, int))
    return BetaMixture(a.T, b.T, weight.T / weight.sum())


def shares_below(model: ClassModel, parameters: Parameters, dcs: Array) -> Array:
    """The share of the class at or below each DC, of shape (draws, DCs)."""
    each = class_mixtures(model, parameters)
    return np.column_stack([each.average(beta_cdf(each.a, each.b, np.array(dc))) for dc in dcs])
