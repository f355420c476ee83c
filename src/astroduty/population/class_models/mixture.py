"""A flexible class distribution: fixed Betas, with weights that vary smoothly from one to the next.

The Betas tile the one Beta that fits the class, so they are dense where its sources are, and with
no tilt they add up to it. Three more hold the piles at 0 and 1, and strays. As in g-modelling
(Efron 2016, Biometrika 103, 1), the log weights are linear in Gaussian coefficients, so no labels
can switch::

    weight = softmax(log_base + basis @ tilt),    tilt ~ N(0, 1)

How far they may bend is chosen by the marginal likelihood, as for a smoothing spline.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import product
from typing import Any, Self

import numpy as np
from scipy import special

from astroduty.common.arguments import Array
from astroduty.likelihoods.interface import Observed
from astroduty.likelihoods.terms import Likelihood
from astroduty.population.class_models.beta import OneBeta
from astroduty.population.class_models.interface import (
    ClassModel,
    Density,
    DrawnPriors,
    Parameters,
    find_peak,
)
from astroduty.population.inference.hyperprior import Hyperprior
from astroduty.population.inference.likelihood import component_fits
from astroduty.source.beta import beta_quantile

_TILES, _WAVES = 56, 14  # The shortest wave spans eight tiles.
_STRETCH = 1.7  # Tiles are evenly spaced in the normal CDF of (normal score / _STRETCH).
_EXTRA_LOG_WEIGHT, _EXTRA_SPREAD = -6.0, 2.0  # The stiffest model all but rules them out.
# A pile's mean, and where the tiles begin, in on states of the best-watched source. With narrower
# piles, the members of a sharp peak beside 1 were covered 0.91 of the time, and with these 0.96.
_PILE_WIDTH, _RESOLVED = 0.15, 0.5
# Many sources that never change can show that the piles are sharp, by this log marginal likelihood.
_SHARP_PILE_WIDTH, _DECISIVE = 0.02, 3.0
_PILE_SHAPE = 0.3  # Below 1, a pile spans decades, since no data say where in it a source lies.
_FEWEST_OBS = 30.0  # So that no pile's mean is over half a point from its end.
_LEAST_TILED = 0.01  # Of the class, even if every source is never or always on.
_FREE_SPREAD = 1.5  # Of the two slowest waves, which shift and widen the Beta, and of no others.
# On six classes with piles, these kept the mean's error to 5 %, and took up to 3 times fewer steps.
_SETTLED_SPREADS = np.array([_FREE_SPREAD] * 2 + [0.5] * (_WAVES - 2) + [0.8] * 3)
# Freer models predict under 1 % better.
_BENDS = (0.1, 0.25, 0.5, 1.0, 2.0)  # The width of the third wave's prior.
_DECAYS = (0.0, 1.0, 2.0)  # The power by which that falls for shorter waves.


@dataclass(frozen=True, eq=False)
class FlexibleMixture(ClassModel):
    name = "mixture"
    noun = "the mixture"
    least_target_accept = 0.95  # A weight that the data rule out is a wall.

    a: Array
    b: Array
    log_base: Array
    basis: Array  # (components, coefficients), scaled so that each coefficient is N(0, 1).

    @classmethod
    def around(cls, a: float, b: float, most_obs: float, pile: float = _PILE_WIDTH) -> list[Self]:
        """The models that tile Beta(a, b): one for each freedom to bend."""
        # No source can tell a DC from 0 or 1 once it is this near, so the piles take what lies
        # beyond. Tiles there could stand in for each other, in a curved valley that slows NUTS.
        nearest, resolved = np.array([pile, _RESOLVED]) / max(most_obs, _FEWEST_OBS)
        piles = special.betainc([a, b], [b, a], resolved)
        piles = np.minimum(piles, (1 - _LEAST_TILED) * piles / (piles.sum() + 1e-300))
        tiled = 1 - piles.sum()

        edges = _STRETCH * special.ndtri(np.clip(np.linspace(0, 1, _TILES + 1), 5e-3, 1 - 5e-3))
        nodes, weights = np.polynomial.hermite_e.hermegauss(9)
        weights = weights / weights.sum()
        scores = (edges[1:] + edges[:-1])[:, None] / 2 + 0.7 * np.diff(edges)[:, None] * nodes
        shares = piles[0] + tiled * special.ndtr(np.clip(scores, -7, 7))
        dc = beta_quantile(np.array(a), np.array(b), shares)
        mean = np.clip(dc @ weights, nearest, 1 - nearest)
        variance = np.maximum((dc - (dc @ weights)[:, None]) ** 2 @ weights, nearest**2)
        size = np.maximum(mean * (1 - mean) / variance - 1, 1)

        all_a = np.append(mean * size, [_PILE_SHAPE, _PILE_SHAPE / nearest, 1])
        all_b = np.append((1 - mean) * size, [_PILE_SHAPE / nearest, _PILE_SHAPE, 1])
        order, models = np.arange(1, _WAVES + 1), []
        waves = np.eye(_TILES + 3, _WAVES + 3, _WAVES - _TILES)  # The last three have their own.
        waves[:_TILES, :_WAVES] = np.cos(np.pi * np.outer(np.arange(0.5, _TILES) / _TILES, order))
        for bend, decay in product(_BENDS, _DECAYS):
            spread = np.where(order <= 2, max(_FREE_SPREAD, bend), bend * (3 / order) ** decay)
            rare = np.exp(_EXTRA_LOG_WEIGHT - 3 * (bend == _BENDS[0]))
            base = np.append(tiled * np.diff(special.ndtr(edges)), np.append(piles, 0) + rare)
            basis = waves * np.append(spread, [_EXTRA_SPREAD] * 3)
            models.append(cls(all_a, all_b, np.log(base), basis))
        return models

    @classmethod
    def for_class(cls, observed: Observed, covariates: Sequence[str]) -> Self:
        """The model around the class's one Beta whose freedom to bend best suits the data."""
        likelihood = observed.likelihood
        one = OneBeta().closed_form(likelihood, Hyperprior())[0].lattice_mixture().matched()
        most_obs, scored = np.add(*likelihood.typical()).max(), []
        for pile, handicap in ((_PILE_WIDTH, 0), (_SHARP_PILE_WIDTH, _DECISIVE)):
            models = cls.around(one.a.item(), one.b.item(), most_obs, pile)
            fits, repeats = models[0].fits_to(likelihood)
            # Each source's fits are relative to its best, so the flat Beta sets a common scale.
            scale = repeats @ np.log(fits[:, -1])
            for model in models:
                score, peak = model.evidence(fits, repeats)
                scored.append((score - scale - handicap, peak, model))
        _, peak, best = max(scored, key=lambda entry: entry[0])
        # Weights that can stand in for each other make a curved valley, which NUTS crosses slowly
        # or not at all. So the prior is narrowed, in a way that leaves the posterior's peak still.
        shrink = np.minimum(_SETTLED_SPREADS / np.abs(best.basis).max(axis=0), 1)
        log_base = best.log_base + best.basis @ (peak * (1 - shrink**2))
        return replace(best, log_base=log_base, basis=best.basis * shrink)

    @classmethod
    def for_simulation(
        cls, observed: Observed, covariates: Sequence[str], beta: Array, rng: np.random.Generator
    ) -> Self:
        models = cls.around(beta[0], beta[1], observed.counts.n_obs.max())
        return models[rng.integers(len(models))]

    @property
    def description(self) -> str:
        return (
            f"a mixture of {len(self.a)} fixed Beta distributions, with free weights that vary "
            "smoothly. Their smoothness was chosen by the marginal likelihood"
        )

    @property
    def normals(self) -> dict[str, tuple[int, float]]:
        return {"tilt": (self.basis.shape[1], 1.0)}

    @property
    def axes(self) -> dict[str, tuple[str, list[Any]]]:
        return {"tilt": ("wave", list(range(self.basis.shape[1])))}

    def priors(self, parameters: Parameters, math: Any = np) -> DrawnPriors:
        weight = math.exp(self.log_base[:, None] + self.basis @ parameters["tilt"].T)
        weight = weight / weight.sum(axis=0) + 1e-200
        return DrawnPriors(self.a[None, :, None], self.b[None, :, None], weight[None])

    def fits_to(self, likelihood: Likelihood) -> tuple[Array, Array]:
        """Each distinct source's likelihood under each Beta, and the number of sources like it."""
        examples, repeats = self.distinct(likelihood)
        return component_fits(self.a, self.b, likelihood.take(examples)), repeats

    def own_density(self, likelihood: Likelihood) -> Density:
        """The Betas are fixed, so one short loop does it, in a quarter of PyTensor's time."""
        return self._density(*self.fits_to(likelihood))

    def _density(self, fits: Array, repeats: Array) -> Density:
        from astroduty.population.inference.gradients import tilted_weights

        return partial(tilted_weights, self.log_base, self.basis, fits.T.copy(), repeats)

    def evidence(self, fits: Array, repeats: Array) -> tuple[float, Array]:
        """The log marginal likelihood of the model, by Laplace's approximation; and the peak."""
        height, peak = find_peak(self._density(fits, repeats), self.width)
        weight = special.softmax(self.log_base + self.basis @ peak) + 1e-100
        # Each source's score stands in for its curvature, which keeps the matrix positive.
        scores = (fits * weight / (fits @ weight)[:, None] - weight) @ self.basis
        curvature = np.eye(self.width) + scores.T @ (repeats[:, None] * scores)
        return height - np.linalg.slogdet(curvature)[1] / 2, peak
