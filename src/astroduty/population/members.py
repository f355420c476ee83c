"""What a class's members say of it whatever its shape: its mean, and the sources that it lacks.

A member's own data outweigh the class's shape in its posterior, so these hold where a fit fails its
predictive checks. The functions `of_...` return entries for the fit's provenance.
"""

from typing import Any

import numpy as np

from astroduty.common.arguments import LEVELS, Array, interval_tails
from astroduty.common.numerics import batches, distinct_rows
from astroduty.population.class_fit import ClassFit
from astroduty.population.class_models.beta import OneBeta
from astroduty.population.class_models.interface import ClassModel, Parameters, n_draws
from astroduty.population.inference.hyperprior import Hyperprior
from astroduty.source.mixture import BetaMixture

_DRAWS = 2000  # These fix a mean to 2 % of its error.
_MOST_CELLS = 100_000  # Of draws × sources, for an error that is good to a tenth.
_FEWEST_QUIET = 5  # With fewer, their Beta is little more than the hyperprior.


def bias(fit: ClassFit) -> float:
    """How far the fitted mean is from the members' average; 0 if under half of its error."""
    means = fit.draw(_DRAWS, np.random.default_rng(0))["mean"]
    median, low, high = np.quantile(means, [0.5, *interval_tails(LEVELS[:1])])
    gap = float(abs(median - _average(fit)))
    return gap if gap > (high - low) / 4 else 0.0


def _average(fit: ClassFit) -> float:
    return float(fit.mixtures.each(BetaMixture.mean)[fit.likelihood.total > 0].mean())


def of_members(fit: ClassFit) -> dict[str, Any]:
    """The mean of a complete class, if the fitted one is biased.

    Notes
    -----
    It is the Bayesian bootstrap (Rubin 1981) of the n members' true DCs. With m and v as their
    mean and variance, and E and Var over the members' joint posterior::

        mean = E[m],    variance = Var[m] + E[v] / (n + 1)
    """
    if not bias(fit):
        return {}
    used = fit.likelihood.total > 0
    dcs = fit.source_draws(int(np.clip(_MOST_CELLS // fit.n_sources, 50, _DRAWS)), seed=0)[:, used]
    variance = dcs.mean(axis=1).var() + dcs.var(axis=1).mean() / (used.sum() + 1)
    return {"mean_of_members": {"mean": _average(fit), "std": float(np.sqrt(variance))}}


def of_parent(fit: ClassFit) -> dict[str, Any]:
    """The mean of a selected sample's parent, if some of its members are mostly on.

    Notes
    -----
    Those bend one Beta into a U, which puts thousands of sources below the selection. So a Beta of
    mean mu is fitted to the n quiet members alone, and gives the number M that were missed. With
    the others' DCs p_j, and Gamma variates for the weights as in a Bayesian bootstrap::

        mean = (mu (n + M) + sum_j p_j) / (n + M + sum_j 1)
    """
    dc, rng = fit.mixtures.each(BetaMixture.mean), np.random.default_rng(0)
    quiet, active = np.flatnonzero(dc <= 0.5), dc[dc > 0.5]
    if len(quiet) < _FEWEST_QUIET or not len(active):
        return {}
    model = OneBeta(selected=fit.model.selected, seen=fit.model.seen).take(quiet)
    surface, _ = model.closed_form(fit.likelihood.take(quiet), fit.hyperprior or Hyperprior())
    drawn = surface.draw(_DRAWS, rng)
    missed, intervals = missed_sources(model, drawn, fit.counts.n_obs[quiet], rng)
    n_quiet, n_active = rng.gamma(len(quiet) + missed), rng.gamma(len(active), size=_DRAWS)
    mean = (drawn["mean"] * n_quiet + active.mean() * n_active) / (n_quiet + n_active)
    found = {"mean": float(mean.mean()), "std": float(mean.std())}
    return {"mean_of_members": found, "missed": intervals}


def missed_sources(
    model: ClassModel, parameters: Parameters, n_obs: Array, rng: np.random.Generator
) -> tuple[Array, dict[str, Any]]:
    """The number that the selection left out, for each draw of the class; and its intervals.

    Notes
    -----
    Before each source that was found with probability S, a geometric number like it were missed,
    with the mean 1 / S - 1 (as in Horvitz & Thompson 1952).
    """
    of_chance = model.seen.columns if model.seen else [n_obs.round()]
    examples, inverse = distinct_rows(*model.columns, *of_chance)
    repeats, expected = np.bincount(inverse), np.zeros(n_draws(parameters))
    for rows in batches(len(examples), len(expected) * 4 * model.selected):
        log_kept = model.take(examples[rows]).log_selected(parameters, n_obs[examples[rows]])
        odds = np.expm1(np.abs(np.clip(log_kept, -100, 0)))  # NumPy's gamma refuses -0.0.
        expected += rng.gamma(repeats[rows, None], odds).sum(axis=0)
    missed = rng.poisson(np.minimum(expected, 1e15))
    median, *bounds = np.quantile(missed, [0.5, *interval_tails(LEVELS)]).round().tolist()
    intervals = {str(level): bounds[2 * i : 2 * i + 2] for i, level in enumerate(LEVELS)}
    return missed, {"median": median, "intervals": intervals}
