"""Priors that are made from others: the robust and the defensive one."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy import special

from astroduty.common.arguments import Array
from astroduty.likelihoods.terms import Likelihood
from astroduty.source.conjugate import FLAT, Priors, log_marginals
from astroduty.source.mixture import BetaMixture

# For true members with N = 5, the first widens an interval by 4 %, and the second by 36 %.
CLASS_FLAT_WEIGHT, ROBUST_FLAT_WEIGHT = 0.01, 0.1
_MOST_SHARE = 0.2  # For data that resolve nothing.
_LEAST_BLUR = 0.02  # Below it, the wide Beta's share would be under 0.004.
_STEEPNESS = 0.25  # The wide Beta's smaller parameter, which piles it up at one end.


@dataclass(frozen=True, eq=False)
class WithAnother:
    """The base of priors that add one component to those of a class."""

    of_class: Priors

    @property
    def columns(self) -> tuple[Array, ...]:
        return self.of_class.columns

    @property
    def places(self) -> Array:
        return np.append(self.of_class.places, self.of_class.places[-1] // 1 + 1)

    def take(self, rows: Array | slice) -> Self:
        return replace(self, of_class=self.of_class.take(rows))


@dataclass(frozen=True, eq=False)
class RobustPriors(WithAnother):
    flat_weight: float

    def components(self) -> BetaMixture:
        return self.of_class.components().with_another(1, 1, self.flat_weight)

    def membership(self, likelihood: Likelihood) -> Array:
        """The probability that each source belongs to the class."""
        log_odds = log_marginals(self.of_class, likelihood) - log_marginals(FLAT, likelihood)
        return special.expit(log_odds - special.logit(self.flat_weight))


@dataclass(frozen=True, eq=False)
class DefensivePriors(WithAnother):
    share: float

    def components(self) -> BetaMixture:
        given = self.of_class.components()
        one = given.matched()
        shrink = np.minimum(_STEEPNESS / np.minimum(one.a, one.b), 1)
        return given.with_another(one.a * shrink, one.b * shrink, self.share)


def defensive(priors: Priors, blur: float) -> Priors:
    """Where noise hides a share `blur` of the true states' variance, it hides the class's tails."""
    return priors if blur < _LEAST_BLUR else DefensivePriors(priors, _MOST_SHARE * blur)
