"""Does pooling help? Leave-one-source-out predictive densities of four models."""

import numpy as np
import pandas as pd

from astroduty.common.arguments import Array
from astroduty.common.batches import batches, distinct_rows
from astroduty.common.messages import notice, some, warn
from astroduty.population.checks.replicates import pointwise_log_likelihood
from astroduty.population.fit import Fit
from astroduty.population.hyperprior import Hyperprior
from astroduty.population.inference import compat
from astroduty.population.inference.likelihood import Likelihood
from astroduty.population.inference.quadrature import integrate
from astroduty.population.inference.recipe import fit_beta_without_each
from astroduty.source.beta import log_choose, log_evidence

_MOST_DRAWS = 4000
_RELIABLE_PARETO_K = 0.7
_MOST_REFITS = 100


def compare(fit: Fit, rng: np.random.Generator) -> pd.DataFrame:
    on, off = fit.counts.effective()
    observed = on + off > 0
    on, off, names = on[observed], off[observed], fit.counts.names[observed]

    def under_beta(a: Array, b: Array) -> Array:
        return log_choose(on, off) + log_evidence(a, b, on, off)

    densities = {
        "hierarchical": hierarchical_density(fit, on, off, names, rng),
        "paper's recipe": under_beta(*fit_beta_without_each(on / (on + off))),
        "no pooling": under_beta(np.ones(1), np.ones(1)),
        "complete pooling": under_beta(1 + on.sum() - on, 1 + off.sum() - off),
    }
    if np.isnan(densities["paper's recipe"]).any():
        notice("The paper's recipe has no score: with some source left out, no Beta fits.")
    pointwise = pd.DataFrame(densities)
    behind = pointwise.sub(pointwise[pointwise.sum(skipna=False).idxmax()], axis=0)
    columns = {}
    for total, error, values in (
        ("elpd", "se", pointwise),
        ("difference", "difference_se", behind),
    ):
        columns[total] = values.sum(skipna=False)
        columns[error] = values.std(skipna=False) * np.sqrt(len(on))
    return pd.DataFrame(columns).rename_axis("model").sort_values("elpd", ascending=False)


def hierarchical_density(
    fit: Fit, on: Array, off: Array, names: Array, rng: np.random.Generator
) -> Array:
    """ArviZ's LOO on the marginal likelihood, with an exact refit wherever it is unreliable."""
    examples, inverse = distinct_rows(on, off)
    # In a large class one source moves the posterior little, so fewer draws are as precise.
    n_draws = int(np.clip(1_000_000 // len(on), 500, _MOST_DRAWS))
    picked = fit.draws.pick(min(n_draws, fit.draws.parameters["a"].size), rng)
    pieces = [
        compat.pointwise_loo(
            pointwise_log_likelihood(picked["a"], picked["b"], on[rows], off[rows])
        )
        for rows in (examples[batch] for batch in batches(len(examples), n_draws, cells=2_000_000))
    ]
    density, pareto_k = (np.concatenate(column) for column in zip(*pieces, strict=True))
    doubtful = np.flatnonzero(~(pareto_k <= _RELIABLE_PARETO_K))
    if fit.hyperprior is not None and len(doubtful) <= _MOST_REFITS:
        density[doubtful] = [
            refit_density(on, off, row, fit.hyperprior) for row in examples[doubtful]
        ]
    elif len(doubtful):
        warn(f"LOO is unreliable (Pareto k above 0.7) for {some(names[examples[doubtful]])}.")
    return density[inverse]


def refit_density(on: Array, off: Array, row: int, hyperprior: Hyperprior) -> float:
    others = Likelihood.of(np.delete(on, row), np.delete(off, row))
    prior = integrate(others, hyperprior)[0].lattice_mixture()
    return float(prior.log_marginal(on[[row]], off[[row]])[0] + log_choose(on[row], off[row]))
