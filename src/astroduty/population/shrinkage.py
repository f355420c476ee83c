"""The posteriors of a class's own members, from as few nodes as their accuracy allows."""

import numpy as np

from astroduty.common.arguments import Array
from astroduty.population.inference.surface import Surface
from astroduty.source.belief import Belief
from astroduty.source.mixture import Mixture

_TOLERANCE = 0.005  # On every bound, in standard deviations of the source's posterior.
_BOUNDS = np.array([0.00135, 0.02275, 0.15865, 0.84135, 0.97725, 0.99865])
_ALWAYS_FINE_BELOW = 30  # Sources; so few cost less than the search would.


def members(prior: Mixture, on: Array, off: Array, *, single_beta: bool = False) -> Belief:
    return Belief(prior, on, off, fitted=(on, off), single_beta=single_beta)


def shrink(surface: Surface, fine: Mixture, on: Array, off: Array) -> Belief:
    """Choose the cheapest rule that agrees with a finer one on the most extreme sources."""
    if len(on) < _ALWAYS_FINE_BELOW:
        return members(fine, on, off)
    gauss, coarse = surface.gauss_mixture(), surface.lattice_mixture(step=1.2, radius=4.8)
    probes = _extremes(on, off)

    def summaries(prior: Mixture, single_beta: bool = False) -> Array:
        """The mean, the standard deviation and each bound, as rows."""
        belief = members(prior, on[probes], off[probes], single_beta=single_beta)
        moments = belief.each(Mixture.mean), np.sqrt(belief.each(Mixture.var))
        return np.vstack([*moments, belief.each(Mixture.quantile, _BOUNDS[:, None])])

    for finer, candidates in (
        (coarse, [(gauss, True), (gauss, False)]),
        (fine, [(coarse, False)]),
    ):
        yardstick = summaries(finer)
        # A source that is never on can have a spike at 0 far narrower than its std.
        scale = np.minimum(yardstick[1], (yardstick[-1] - yardstick[2]) / 4) + 1e-12
        for prior, single_beta in candidates:
            if np.all(np.abs(summaries(prior, single_beta) - yardstick) <= _TOLERANCE * scale):
                return members(prior, on, off, single_beta=single_beta)
    return members(fine, on, off)


def _extremes(on: Array, off: Array) -> Array:
    """The sources with the fewest and most observations, and the highest and lowest DCs."""
    total = on + off
    surprise = (on - total * on.sum() / total.sum()) / np.sqrt(total + 1)
    measures = (total, (on + 1) / (total + 2), surprise, on + total / 100, off + total / 100)
    return np.unique([pick(measure) for measure in measures for pick in (np.argmin, np.argmax)])
