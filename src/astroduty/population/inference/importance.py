"""Importance sampling: the yardstick for a sampler where there is no quadrature."""

from collections.abc import Callable

import numpy as np
from scipy import special

from astroduty.common.arguments import Array

_FREEDOM = 8  # Of the Student's t proposal, whose tails are heavier than any of our posteriors'.
_WANTED_ESS, _MOST_ROUNDS = 200, 24  # A posterior that is far from normal takes many rounds.
_NEGLIGIBLE = 20  # In log weight, below the heaviest point.


def importance_sample(
    log_density: Callable[[Array], Array], positions: Array, count: int, rng: np.random.Generator
) -> tuple[Array, Array]:
    """Fresh points, `count` a round, and weights that make them a sample of `log_density`.

    The sampler's `positions` only say where to look. The weights come from the density in NumPy,
    so a fault of the sampler or of its PyTensor model shows as a disagreement.
    """
    from scipy import stats

    size = positions.shape[1]
    shape = np.cov(positions.T) + 1e-12 * np.eye(size)
    proposal = stats.multivariate_t(positions.mean(axis=0), shape, df=_FREEDOM, allow_singular=True)
    points, log_weight = np.empty((0, size)), np.empty(0)
    for _ in range(_MOST_ROUNDS):
        fresh = proposal.rvs(count, random_state=rng)
        with np.errstate(all="ignore"):
            found = np.nan_to_num(log_density(fresh) - proposal.logpdf(fresh), nan=-np.inf)
        log_weight = np.append(log_weight, found)
        counts = log_weight >= log_weight.max() - _NEGLIGIBLE
        points, log_weight = np.vstack([points, fresh])[counts], log_weight[counts]
        weight = special.softmax(log_weight)
        if 1 / np.sum(weight**2) >= _WANTED_ESS:
            break
    return points, weight
