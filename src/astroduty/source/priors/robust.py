"""A prior that allows for the source not belonging to the class (as RBesT's ``robustify``)."""

from dataclasses import dataclass

from scipy import special

from astroduty.common.arguments import Array
from astroduty.observations.evidence import Evidence
from astroduty.source.priors.components import FLAT, Components, WithAnother, log_marginals

DEFAULT_FLAT_WEIGHT = 0.1


@dataclass(frozen=True, eq=False)
class RobustPriors(WithAnother):
    flat_weight: float

    def components(self) -> Components:
        return self.of_class.components().with_another(1, 1, self.flat_weight)

    def membership(self, evidence: Evidence) -> Array:
        """The probability that each source belongs to the class."""
        log_odds = log_marginals(self.of_class, evidence) - log_marginals(FLAT, evidence)
        return special.expit(log_odds - special.logit(self.flat_weight))
