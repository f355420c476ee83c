"""PyMC's NUTS on a class model's condensed density.

A model is compiled once and then given new data. The chains run one after another in this
process: starting processes would cost more than sampling a few parameters does.
"""

import math
from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from astroduty.common.arguments import Array
from astroduty.common.errors import AstrodutyError, FitError
from astroduty.common.libraries import silenced
from astroduty.common.messages import notice
from astroduty.population.inference.compat import sampling_mode, standard_settings
from astroduty.population.inference.draws import CHAINS, Draws, pack, unpack

SHORT_STEPS = (
    0.97  # A target acceptance rate for posteriors with a wall, which long steps run into.
)

_TUNE = 250  # Only the step size is left to tune.
_PILOT = 300
_MOST_COMPILED = 8
_STATISTICS = {  # ArviZ's names for PyMC's.
    "diverging": "diverging",
    "energy": "energy",
    "lp": "model_logp",
    "acceptance_rate": "mean_tree_accept",
    "step_size": "step_size",
    "tree_depth": "depth",
    "n_steps": "tree_size",
}
_compiled: dict[Hashable, tuple[Any, Any]] = {}


@dataclass(frozen=True, eq=False)
class Target:
    """A density to sample, as a PyTensor function of named variables and named data."""

    variables: dict[str, tuple[int, ...]]
    data: dict[str, Array]
    log_density: Callable[[Mapping[str, Any], Mapping[str, Any]], Any]
    key: Hashable | None  # Equal for targets that differ in their data alone; None if unknown.

    def model(self) -> Any:
        from astroduty.population.inference.graphs import pm

        with pm.Model(model=None) as model:
            variables = {name: pm.Flat(name, shape=shape) for name, shape in self.variables.items()}
            data = {name: pm.Data(name, values) for name, values in self.data.items()}
            pm.Potential("density", self.log_density(variables, data))
        return model


@dataclass(frozen=True, eq=False)
class Guess:
    """What is known of the posterior. It sets the scattered starts and the mass matrix only."""

    start: Callable[[np.random.Generator], Array]
    covariance: Array


@dataclass(frozen=True)
class Run:
    draws: int
    target_accept: float
    rng: np.random.Generator
    advance: Callable[[float], None]


def sample(target: Target, guess: Guess | None, run: Run) -> Draws:
    # A rejected leapfrog step may overflow; NUTS then counts a divergence.
    with standard_settings(), np.errstate(all="ignore"):
        try:
            return _step_chains(target, guess, run)
        except (AstrodutyError, MemoryError):
            raise
        except Exception as error:  # PyMC's internals may change in any way.
            notice(f"Using pm.sample, which is slower: the usual sampler failed ({_brief(error)}).")
        try:
            return _sample_publicly(target, guess, run)
        except Exception as error:
            raise FitError(
                f"PyMC could not compile or sample the model ({_brief(error)}). For one Beta, "
                "--method exact gives the same posterior without PyMC."
            ) from error


def _brief(error: Exception) -> str:
    return f"{type(error).__name__}: {' '.join(str(error).split())[:120]}"


def _compile(target: Target) -> tuple[Any, Any]:
    if target.key in _compiled:
        model, function = _compiled[target.key]
        for name, values in target.data.items():
            model[name].set_value(values.astype(model[name].dtype))
        return model, function
    model = target.model()
    start = {name: np.zeros(shape) for name, shape in target.variables.items()}
    function = model.logp_dlogp_function(
        ravel_inputs=True, initial_point=start, mode=sampling_mode(), trust_input=True
    )
    if target.key is not None:
        if len(_compiled) >= _MOST_COMPILED:
            del _compiled[next(iter(_compiled))]
        _compiled[target.key] = model, function
    return model, function


def _step_chains(target: Target, guess: Guess | None, run: Run) -> Draws:
    from pymc import NUTS
    from pymc.step_methods.hmc.quadpotential import QuadPotentialFull

    class Potential(QuadPotentialFull):
        def __init__(self, covariance: Array, rng: np.random.Generator) -> None:
            super().__init__(covariance, rng=rng)
            self.root = np.linalg.inv(np.linalg.cholesky(covariance).T)

        def random(self) -> Array:  # PyMC's own solves a system for every draw.
            return self.root @ self.rng.normal(size=len(self.root))

    model, function = _compile(target)

    def chain(
        guess: Guess, draws: int, accept: float, rng: np.random.Generator, number: int | None
    ) -> tuple[Array, list[list[Any]]]:
        point = unpack(target.variables, guess.start(rng))
        step = NUTS(
            [model[name] for name in target.variables],
            model=model,
            logp_dlogp_func=function,
            initial_point=point,
            potential=Potential(guess.covariance, rng.spawn(1)[0]),
            target_accept=accept,
            rng=rng,
        )
        points, statistics = [], []
        for draw in range(-_TUNE, draws):
            if draw == 0:
                step.stop_tuning()
            point, (report,) = step.step(point)
            if draw >= 0:
                points.append(point)
                statistics.append([report[key] for key in _STATISTICS.values()])
            if draw % 100 == 0:
                run.advance(
                    0 if number is None else (number + (draw + _TUNE) / (_TUNE + draws)) / CHAINS
                )
        drawn = {name: np.array([point[name] for point in points]) for name in target.variables}
        return pack(target.variables, drawn), statistics

    accept = run.target_accept
    if guess is None:
        laplace = _laplace(lambda x: function(x, extra_vars={}), target)
        pilot, statistics = chain(laplace, _PILOT, accept, run.rng.spawn(1)[0], None)
        if any(diverged for diverged, *_ in statistics):
            accept = max(accept, SHORT_STEPS)
        trust = len(pilot) / (len(pilot) + 10 * pilot.shape[1])
        centre = pilot.mean(axis=0)
        guess = Guess(
            lambda rng: centre + 1.2 * (rng.choice(pilot) - centre),
            trust * np.cov(pilot.T) + (1 - trust) * laplace.covariance,
        )
    chains = [
        chain(guess, run.draws, accept, rng, n) for n, rng in enumerate(run.rng.spawn(CHAINS))
    ]
    reports = zip(*(report for _, statistics in chains for report in statistics), strict=True)
    columns = (np.reshape(column, (CHAINS, run.draws)) for column in reports)
    positions = np.array([positions for positions, _ in chains])
    return Draws(unpack(target.variables, positions), dict(zip(_STATISTICS, columns, strict=True)))


def _laplace(density: Callable[[Array], tuple[Array, Array]], target: Target) -> Guess:
    """The peak, and the covariance that its curvature implies."""
    from scipy.optimize import minimize

    def cost(position: Array) -> tuple[float, Array]:
        value, slope = density(np.array(position))
        return -float(value), -np.array(slope)

    size = sum(map(math.prod, target.variables.values()))
    peak = minimize(cost, np.zeros(size), jac=True, method="L-BFGS-B").x
    steps = 1e-4 * np.eye(size)
    curvature = np.array([cost(peak + step)[1] - cost(peak - step)[1] for step in steps]) / 2e-4
    values, vectors = np.linalg.eigh((curvature + curvature.T) / 2)
    return Guess(lambda rng: peak, vectors / np.maximum(values, 0.2) @ vectors.T)


def _sample_publicly(target: Target, guess: Guess | None, run: Run) -> Draws:
    from astroduty.population.inference.graphs import pm

    starts = guess and [unpack(target.variables, guess.start(run.rng)) for _ in range(CHAINS)]
    with silenced():
        found = pm.sample(
            run.draws,
            model=target.model(),
            chains=CHAINS,
            cores=1,
            initvals=starts,
            init="jitter+adapt_full",
            nuts_sampler="pymc",
            target_accept=run.target_accept,
            random_seed=int(run.rng.integers(2**31)),
            progressbar=False,
            compute_convergence_checks=False,
        )
    return Draws(
        {name: np.asarray(found.posterior[name]) for name in target.variables},
        {name: np.asarray(found.sample_stats[name]) for name in _STATISTICS},
    )
