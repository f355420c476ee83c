"""Importance sampling: the yardstick for a sampler where there is no quadrature."""

from collections.abc import Callable

import numpy as np
from scipy import special

from astroduty.common.arguments import Array

_FREEDOM = 8  # Of the Student's t proposal, whose tails are heavier than any of our posteriors'.


def importance_sample(
    log_density: Callable[[Array], Array], positions: Array, count: int, rng: np.random.Generator
) -> tuple[Array, Array]:
    """Fresh points, and weights that make them a sample of `log_density`.

    The sampler's `positions` only say where to look. The weights come from the density in NumPy,
    so a fault of the sampler or of its PyTensor model shows as a disagreement.
    """
    from scipy import stats

    size = positions.shape[1]
    shape = np.cov(positions.T) + 1e-12 * np.eye(size)
    proposal = stats.multivariate_t(positions.mean(axis=0), shape, df=_FREEDOM, allow_singular=True)
    points = proposal.rvs(count, random_state=rng)
    with np.errstate(all="ignore"):
        log_weight = np.nan_to_num(log_density(points) - proposal.logpdf(points), nan=-np.inf)
    return points, special.softmax(log_weight)
