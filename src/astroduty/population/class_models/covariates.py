"""A Beta per source, with its logit mean and log concentration linear in the covariates."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Self

import numpy as np

from astroduty.common.arguments import Array
from astroduty.likelihoods.interface import Observed
from astroduty.population.class_models.interface import ClassModel, DrawnPriors, Parameters
from astroduty.source.covariates import (
    Covariate,
    Trend,
    covariate_from_document,
    describe_covariates,
    standardise,
)

# The normal priors' widths, per standard deviation of a number or between two levels.
EFFECT_SPREADS = {"mean_effect": 2.5, "concentration_effect": 1.0}

_CENTRE = ("centre_logit_mean", "centre_log_concentration")


@dataclass(frozen=True, eq=False)
class BetaRegression(ClassModel):
    """Beta regression with a varying precision (Smithson & Verkuilen 2006).

    For a source with the standardised covariates x::

        logit mean = centre_logit_mean + x @ mean_effect
        log concentration = centre_log_concentration + x @ concentration_effect
    """

    name = "covariates"
    noun = "the trend"
    can_extrapolate = True
    centre = _CENTRE
    per_source = ("features",)

    covariates: tuple[Covariate, ...] = field(compare=False)  # They change no PyMC graph.
    features: Array  # Standardised: (sources, terms).
    one_concentration: bool = False

    @classmethod
    def for_class(cls, observed: Observed, covariates: Sequence[str]) -> Self:
        described = describe_covariates(observed.counts.table, covariates)
        # Noise hides how faint sources differ. Left free, their Betas grow a pile at 100 % that
        # no source is in, and that bends the mean's line.
        is_noisy = observed.blur > 0 and not all(c.levels for c in described)
        return cls(described, standardise(described, observed.counts.table), is_noisy)

    @property
    def description(self) -> str:
        lines = (
            "with one concentration (a + b), whose logit mean is"
            if self.one_concentration
            else "whose logit mean and log concentration (a + b) are"
        )
        names = " and ".join(covariate.name for covariate in self.covariates)
        widths = " and ".join(f"{width:g}" for _, width in self.normals.values())
        return (
            f"a Beta(a, b) {lines} linear in {names}. The slopes had normal priors about 0, of "
            f"width {widths} per standard deviation of a covariate, or between two of its levels"
        )

    @property
    def normals(self) -> dict[str, tuple[int, float]]:
        names = ["mean_effect"] if self.one_concentration else EFFECT_SPREADS
        return {name: (self.features.shape[1], EFFECT_SPREADS[name]) for name in names}

    @property
    def axes(self) -> dict[str, tuple[str, list[Any]]]:
        terms = [term for covariate in self.covariates for term in covariate.terms]
        return dict.fromkeys((*self.normals, *map(_slope, self.normals)), ("term", terms))

    def trend(self, parameters: Parameters, math: Any = np) -> Trend:
        level = math.zeros_like(parameters["mean_effect"])
        lines = (
            math.concatenate([parameters[centre][:, None], parameters.get(effect, level)], axis=1)
            for centre, effect in zip(_CENTRE, EFFECT_SPREADS, strict=True)
        )
        return Trend(self.covariates, *lines)

    def priors(self, parameters: Parameters, math: Any = np) -> DrawnPriors:
        a, b = self.trend(parameters, math).betas(self.features, math)
        return DrawnPriors(a[:, None], b[:, None], np.ones((1, 1, 1)))

    def derived(self, parameters: Parameters) -> dict[str, Array]:
        """The slopes in the covariates' own units."""
        scales = [covariate.scale for covariate in self.covariates for _ in covariate.terms]
        return {_slope(name): parameters[name] / np.array(scales) for name in self.normals}

    @classmethod
    def from_document(cls, document: Mapping[str, Any]) -> Self:
        covariates = tuple(map(covariate_from_document, document["covariates"]))
        return super().from_document({**document, "covariates": covariates})


def _slope(effect: str) -> str:
    return effect.replace("effect", "slope")
