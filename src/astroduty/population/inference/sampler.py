"""PyMC's NUTS on the marginal model.

The model is compiled once per hyperprior and then given new data. The chains run one after
another in this process: starting processes would cost more than sampling two parameters does.
"""

import threading
from collections.abc import Callable
from functools import lru_cache
from typing import Any

import numpy as np

from astroduty.common.arguments import Array
from astroduty.population.hyperprior import Hyperprior
from astroduty.population.inference import pymc_models
from astroduty.population.inference.compat import quiet_libraries
from astroduty.population.inference.draws import CHAINS, Draws
from astroduty.population.inference.likelihood import Likelihood, class_parameters
from astroduty.population.inference.surface import Surface

_SAMPLED = ("logit_mean", "log_concentration")
_STATISTICS = {  # ArviZ's names for PyMC's.
    "diverging": "diverging",
    "energy": "energy",
    "lp": "model_logp",
    "acceptance_rate": "mean_tree_accept",
    "step_size": "step_size",
    "tree_depth": "depth",
    "n_steps": "tree_size",
}
_shared_model = threading.Lock()


@lru_cache(maxsize=8)
def _compile(hyperprior: Hyperprior) -> tuple[Any, Any]:
    model = pymc_models.marginal_model(Likelihood.of(np.ones(2), np.ones(2)), hyperprior)
    start = {name: np.zeros(()) for name in _SAMPLED}
    with quiet_libraries():
        function = model.logp_dlogp_function(ravel_inputs=True, initial_point=start)
    function.trust_input = True
    return model, function


def sample(
    likelihood: Likelihood,
    hyperprior: Hyperprior,
    surface: Surface,
    *,
    draws: int,
    tune: int,
    target_accept: float,
    rng: np.random.Generator,
    advance: Callable[[float], None],
) -> Draws:
    """Run the chains. The quadrature only sets their scattered starts and the mass matrix."""
    from pymc import NUTS
    from pymc.step_methods.hmc.quadpotential import QuadPotentialFull

    covariance = np.cov([surface.even_sample[name] for name in _SAMPLED])
    positions, statistics = np.zeros((2, CHAINS, draws)), []
    # A rejected leapfrog step may overflow; NUTS then counts a divergence.
    with _shared_model, np.errstate(all="ignore"):
        # A user's function may read variables that have changed since it was last compiled.
        compile_model = _compile if hyperprior.log_density is None else _compile.__wrapped__
        model, function = compile_model(hyperprior)
        for name, values in pymc_models.likelihood_data(likelihood).items():
            model[name].set_value(values)
        for chain, chain_rng in enumerate(rng.spawn(CHAINS)):
            start = surface(*(1.5 * chain_rng.standard_normal(2)))
            point: dict[str, Array] = dict(zip(_SAMPLED, map(np.array, start), strict=True))
            step = NUTS(
                [model[name] for name in _SAMPLED],
                model=model,
                logp_dlogp_func=function,
                initial_point=point,
                potential=QuadPotentialFull(covariance, rng=chain_rng.spawn(1)[0]),
                target_accept=target_accept,
                rng=chain_rng,
            )
            for draw in range(-tune, draws):
                if draw == 0:
                    step.stop_tuning()
                point, (report,) = step.step(point)
                if draw >= 0:
                    positions[:, chain, draw] = [point[name] for name in _SAMPLED]
                    statistics.append([report[key] for key in _STATISTICS.values()])
                if draw % 100 == 0:
                    advance((chain + (draw + tune) / (tune + draws)) / CHAINS)
    columns = (np.reshape(column, (CHAINS, draws)) for column in zip(*statistics, strict=True))
    return Draws(class_parameters(*positions), dict(zip(_STATISTICS, columns, strict=True)))
