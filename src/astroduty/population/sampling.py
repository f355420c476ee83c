"""Sampling a class model, and holding the draws against an independent computation.

nutpie's NUTS (Hoffman & Gelman 2014) runs on the gradient of the PyMC model, which is compiled once
and then given new data. The chains take turns in this process: starting others would cost more than
sampling a few parameters does.
"""

import ctypes
from collections.abc import Callable, Hashable
from dataclasses import fields
from functools import partial
from itertools import count
from typing import Any

import numpy as np
from scipy import special

from astroduty.common.arguments import Array
from astroduty.common.errors import AstrodutyError, FitError
from astroduty.common.findings import Finding, report
from astroduty.common.libraries import one_at_a_time
from astroduty.common.numerics import map_batches
from astroduty.likelihoods.terms import Likelihood
from astroduty.population.class_models.interface import (
    ClassModel,
    Density,
    Parameters,
    find_peak,
    n_draws,
)
from astroduty.population.inference import compat
from astroduty.population.inference.diagnostics import (
    CHAINS,
    PROBABILITIES,
    Checks,
    Draws,
    diagnose,
)
from astroduty.population.inference.hyperprior import Hyperprior
from astroduty.population.inference.quadrature import Surface
from astroduty.population.settings import Settings

SHORT_STEPS = 0.97  # A target acceptance rate for posteriors with a wall.

_CAUTIOUS_STEP = 1 / 3  # Of a step that diverged.
_TUNE, _PILOT = 200, 300  # Draws. The sampler starts in the posterior, and with its covariance.
_MOST_COMPILED = 8  # Each holds the data of its last fit.
_FREEDOM = 8  # Of the Student's t proposal, whose tails are heavier than any of our posteriors'.
_PROPOSALS_PER_PARAMETER = 500  # In each round.
_WANTED_ESS, _MOST_ROUNDS = 200, 24  # A posterior that is far from normal takes many rounds.
_CLASS_LEVEL = ("logit_mean", "log_concentration")
_STATISTICS = {  # ArviZ's names for nutpie's.
    "diverging": "diverging",
    "energy": "energy",
    "lp": "logp",
    "acceptance_rate": "mean_tree_accept",
    "step_size": "step_size",
    "tree_depth": "depth",
    "n_steps": "n_steps",
}

Guess = tuple[Array, Array]  # Points to start from, and a covariance that sets the sampler's axes.
_compiled: dict[Hashable, tuple[Any, Density]] = {}


def sample_and_check(
    model: ClassModel,
    likelihood: Likelihood,
    surface: Surface | None,
    settings: Settings,
    rng: np.random.Generator,
) -> tuple[Draws, Checks]:
    """The draws are held against the closed form, or else against importance sampling."""
    hyperprior, accept = settings.hyperprior, max(settings.target_accept, model.least_target_accept)

    def attempt(length: int, step: float | None = None) -> tuple[Draws, Checks]:
        size = (CHAINS, length)
        positions, statistics = _nuts(density, guess, size, accept, rng, settings.advance, step)
        flat = model.describe(model.unpack(positions.reshape(CHAINS * length, -1)))
        draws = {name: x.reshape(*size, *x.shape[1:]) for name, x in flat.items()}
        if surface:
            truth, ess = surface.even_sample, None
            exact = {name: np.quantile(truth[name], PROBABILITIES) for name in _CLASS_LEVEL}
        else:
            exact, ess = _by_importance(model, likelihood, hyperprior, model.pack(flat), rng)
        return Draws(draws, statistics), diagnose(_scalars(model, draws), exact, statistics, ess)

    # Threads take turns, since they share the compiled function.
    with np.errstate(all="ignore"), one_at_a_time():
        density = compiled_density(model, likelihood, hyperprior)
        if surface:
            scores = 1.5 * rng.standard_normal((2, 100))  # R-hat needs starts that lie far apart.
            starts = np.column_stack(surface(*scores))
            guess = starts, np.cov([surface.even_sample[name] for name in _CLASS_LEVEL])
        else:
            guess, has_diverged = _pilot(density, model.width, accept, rng)
            accept = max(accept, SHORT_STEPS) if has_diverged else accept
        draws, checks = attempt(settings.draws)
        if checks.passed:
            return draws, checks
        report(Finding("sampling-again", failed=[f.code for f in checks.findings]))
        # The step is set outright, since tuning does not reach a target acceptance near 1.
        step = _CAUTIOUS_STEP * float(np.median(draws.statistics["step_size"]))
        return attempt(2 * settings.draws, step if checks.divergences else None)


def compiled_density(model: ClassModel, likelihood: Likelihood, hyperprior: Hyperprior) -> Density:
    """The log posterior. Models that differ only in their arrays share the compiled function."""
    if density := model.own_density(likelihood):
        return density
    from astroduty.population.pymc_graphs import add_condensed, class_model, condense

    model, data = condense(model, likelihood)
    plain = [f.name for f in fields(model) if f.compare and f.name not in model.arrays]
    key = (type(model), *(getattr(model, name) for name in plain), *model.normals.items(), *data)
    key += (hyperprior.mean, hyperprior.spread, hyperprior.log_density is None)
    # A user's function may read variables that have changed since it was last compiled.
    if key not in _compiled or hyperprior.log_density:
        if len(_compiled) >= _MOST_COMPILED:
            _compiled.clear()
        try:
            with compat.pytensor_settings():
                built, betas = class_model(model, hyperprior)
                with built:
                    add_condensed(model, betas, data)
                _compiled[key] = built, compat.compile_density(built, model.unpack, model.width)
        except (AstrodutyError, MemoryError):
            raise
        except Exception as error:  # A compiler can fail in any way.
            cause = f"{type(error).__name__}: {' '.join(str(error).split())[:120]}"
            raise FitError(
                f"PyMC could not compile the model ({cause}). For one Beta, --method exact gives "
                "the same posterior without PyMC."
            ) from error
    built, density = _compiled[key]
    for name, values in (data | model.arrays).items():
        built[name].set_value(values.astype(built[name].dtype))
    return density


def _pilot(
    density: Density, width: int, accept: float, rng: np.random.Generator
) -> tuple[Guess, bool]:
    """A guess from the peak's curvature, improved by one short chain; and whether that diverged."""
    _, peak = find_peak(density, width)
    steps = 1e-4 * np.eye(width)
    curvature = np.array([density(peak - h)[1] - density(peak + h)[1] for h in steps]) / 2e-4
    values, vectors = np.linalg.eigh((curvature + curvature.T) / 2)
    at_peak = vectors / np.maximum(values, 0.2) @ vectors.T  # No wider than the widest prior.
    (pilot,), found = _nuts(density, (peak[None], at_peak), (1, _PILOT), accept, rng)
    # So few draws make a noisy covariance, so the curvature's counts as ten draws a parameter.
    trust, centre = _PILOT / (_PILOT + 10 * width), pilot.mean(axis=0)
    covariance = trust * np.cov(pilot.T) + (1 - trust) * at_peak
    return (centre + 1.2 * (pilot - centre), covariance), bool(found["diverging"].any())


def _nuts(
    density: Density,
    guess: Guess,
    size: tuple[int, int],
    accept: float,
    rng: np.random.Generator,
    advance: Callable[[float], None] = lambda done: None,
    step: float | None = None,
) -> tuple[Array, dict[str, Array]]:
    """Chains of z, where the position is L z and L L^T is the guessed covariance.

    Without a `step` size, one is tuned for the acceptance rate `accept`.
    """
    import pyarrow

    nutpie, (chains, draws), root = compat.load("nutpie"), size, np.linalg.cholesky(guess[1])
    starts, done = np.linalg.solve(root, guess[0].T).T, count()

    def whitened(z: Array) -> tuple[float, Array]:
        value, gradient = density(root.dot(z))
        return float(value), gradient.dot(root)

    def record(z: Array) -> dict[str, Array]:
        if (number := next(done)) % 100 == 0:
            advance(number / (chains * (_TUNE + draws)))
        return {"z": z}

    def begin_chain() -> Density:
        # Python makes a state for nutpie's thread at every call, which triples the cost of a small
        # density, unless one is held for it. That also lets NumPy's setting last.
        ctypes.pythonapi.PyGILState_Ensure()
        np.seterr(all="ignore")  # A step that overflows is counted as a divergence.
        return whitened

    target = compat.load("nutpie.compiled_pyfunc").from_pyfunc(
        len(root),
        begin_chain,
        lambda *_: record,
        [np.dtype(float)],
        [(len(root),)],
        ["z"],
        make_initial_point_fn=lambda seed: starts[seed % len(starts)].copy(),
    )
    sampler = nutpie.sample(
        target,
        draws=draws,
        tune=_TUNE,
        chains=chains,
        cores=1,
        seed=int(rng.integers(2**31)),
        target_accept=accept,
        step_size_adapt_method=str(step) if step else "dual_average",
        progress_bar=False,
        return_raw_trace=True,  # Turning all its statistics into xarray takes 0.1 s.
        blocking=False,  # Or nutpie would swallow Ctrl-C, and return the draws that it had.
    )
    try:
        positions, statistics = sampler.wait().get_arrow_trace()
    except KeyboardInterrupt:
        sampler.cancel()
        raise

    def column(tables: Any, name: str) -> Array:
        kept = (pyarrow.array(table.column(name))[-draws:] for table in tables)
        return np.array([values.tolist() for values in kept])

    found = {ours: column(statistics, its) for ours, its in _STATISTICS.items()}
    return column(positions, "z") @ root.T, found


def _scalars(model: ClassModel, parameters: Parameters) -> dict[str, Array]:
    """What is diagnosed: the class's mean and concentration, and everything that is sampled."""
    scalars = {name: parameters[name] for name in (*_CLASS_LEVEL, *model.centre)}
    for name in model.normals:
        for at, label in enumerate(model.axes[name][1]):
            scalars[f"{name}[{label}]"] = parameters[name][..., at]
    return scalars


def _by_importance(
    model: ClassModel,
    likelihood: Likelihood,
    hyperprior: Hyperprior,
    positions: Array,
    rng: np.random.Generator,
) -> tuple[dict[str, Array], float]:
    """The quantiles of what is diagnosed, from fresh points, and those points' effective number.

    The sampler's `positions` only say where to look. The weights come from the density in NumPy,
    so a fault of the sampler or of its gradient shows as a disagreement.
    """
    from scipy import stats

    shape = np.cov(positions.T) + 1e-12 * np.eye(model.width)
    proposal = stats.multivariate_t(positions.mean(axis=0), shape, df=_FREEDOM, allow_singular=True)
    size = _PROPOSALS_PER_PARAMETER * model.width * max(1, len(positions) // 4000)
    points, log_weight = np.empty((0, model.width)), np.empty(0)
    for _ in range(_MOST_ROUNDS):
        fresh = proposal.rvs(size, random_state=rng)
        found = log_posterior(model, likelihood, hyperprior, model.unpack(fresh))
        found -= proposal.logpdf(fresh)
        log_weight = np.append(log_weight, np.nan_to_num(found, nan=-np.inf))
        counts = log_weight >= log_weight.max() - 20  # The rest weigh nothing.
        points, log_weight = np.vstack([points, fresh])[counts], log_weight[counts]
        weight = special.softmax(log_weight)
        if (ess := float(1 / np.sum(weight**2))) >= _WANTED_ESS:
            break
    quantile = partial(np.quantile, q=PROBABILITIES, weights=weight, method="inverted_cdf")
    scalars = _scalars(model, model.describe(model.unpack(points)))
    return {name: quantile(values) for name, values in scalars.items()}, ess


def log_posterior(
    model: ClassModel, likelihood: Likelihood, hyperprior: Hyperprior, variables: Parameters
) -> Array:
    """In NumPy, from the model's priors alone."""
    examples, repeats = model.distinct(likelihood)
    parameters = {**variables, **model.derived(variables)}

    def work(rows: slice) -> Array:
        chosen = examples[rows]
        found = model.take(chosen).log_likelihoods(parameters, likelihood.take(chosen))
        return (repeats[rows] @ found)[None]

    per_source = n_draws(parameters) * likelihood.n_terms if model.columns else 500
    total = map_batches(work, len(examples), per_source).sum(axis=0)
    return total + model.log_prior(variables, hyperprior)
