"""A prior that allows for the source not belonging to the class (as RBesT's ``robustify``)."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from astroduty.common.arguments import Array
from astroduty.observations.evidence import Evidence
from astroduty.source.priors.components import FLAT, Components, Priors, log_marginals

DEFAULT_FLAT_WEIGHT = 0.1


@dataclass(frozen=True, eq=False)
class RobustPriors:
    of_class: Priors
    flat_weight: float

    @property
    def columns(self) -> tuple[Array, ...]:
        return self.of_class.columns

    @property
    def places(self) -> Array:
        return np.append(self.of_class.places, self.of_class.places[-1] // 1 + 1)

    def take(self, rows: Array | slice) -> "RobustPriors":
        return replace(self, of_class=self.of_class.take(rows))

    def components(self) -> Components:
        return self.of_class.components().with_another(1, 1, self.flat_weight)

    def membership(self, evidence: Evidence) -> Array:
        """The probability that each source belongs to the class."""
        log_odds = log_marginals(self.of_class, evidence) - log_marginals(FLAT, evidence)
        return special.expit(log_odds - special.logit(self.flat_weight))
