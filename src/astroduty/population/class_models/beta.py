"""One Beta for the whole class: the paper's model."""

from typing import Any

import numpy as np

from astroduty.common.arguments import Array
from astroduty.likelihoods.terms import Likelihood
from astroduty.population.class_models.interface import ClassModel, DrawnPriors, Parameters
from astroduty.population.inference.hyperprior import Hyperprior
from astroduty.population.inference.likelihood import (
    class_likelihood,
    class_parameters,
    pooled_logit,
)
from astroduty.population.inference.quadrature import Surface, integrate


class OneBeta(ClassModel):
    """DC ~ Beta(a, b), with the mean a / (a + b) and the concentration a + b."""

    name = "beta"
    noun = "a Beta"
    description = "one Beta(a, b)"
    can_extrapolate = True
    centre = ("logit_mean", "log_concentration")

    def priors(self, parameters: Parameters, math: Any = np) -> DrawnPriors:
        a, b = parameters["a"], parameters["b"]
        return DrawnPriors(a[None, None], b[None, None], np.ones((1, 1, 1)))

    def derived(self, parameters: Parameters) -> dict[str, Array]:
        return class_parameters(parameters["logit_mean"], parameters["log_concentration"])

    def closed_form(self, likelihood: Likelihood, hyperprior: Hyperprior) -> tuple[Surface, float]:
        """The posterior by quadrature, and its error."""
        log_likelihood = class_likelihood(likelihood, self.selected, self.seen)
        return integrate(log_likelihood, hyperprior, pooled_logit(likelihood))
