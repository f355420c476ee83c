"""A Beta whose logit mean and log concentration are linear in a source's covariates."""

from collections.abc import Mapping
from dataclasses import asdict, dataclass, replace
from typing import Any

import numpy as np
from scipy import special

from astroduty.common.arguments import Array
from astroduty.source.priors.components import Components
from astroduty.source.priors.covariates import Covariate, covariate_from_document

# Far outside the fitted range, a straight line would overflow. No data can tell beyond these.
LOGIT_MEAN_RANGE = (-30.0, 30.0)
LOG_CONCENTRATION_RANGE = (-20.0, 40.0)

_LINES = ("logit_mean", "log_concentration")


@dataclass(frozen=True, eq=False)
class Trend:
    """Equally likely draws of the coefficients, as (draws, 1 + terms): the value at the class's
    centre, then the change per unit of each standardised term."""

    covariates: tuple[Covariate, ...]
    logit_mean: Array
    log_concentration: Array

    def betas(self, features: Array) -> tuple[Array, Array]:
        """a and b, of shape (sources, draws)."""
        logit_mean, log_size = (
            np.clip(line[:, 0] + features @ line[:, 1:].T, *limits)
            for line, limits in (
                (self.logit_mean, LOGIT_MEAN_RANGE),
                (self.log_concentration, LOG_CONCENTRATION_RANGE),
            )
        )
        size = np.exp(log_size)
        return size * special.expit(logit_mean), size * special.expit(-logit_mean)

    def coefficients(self) -> dict[tuple[str, str], Array]:
        """Draws in the covariates' own units, by quantity and term. A line that was held level
        has only its intercept."""
        terms = [term for covariate in self.covariates for term in covariate.terms]
        scales = np.array([c.scale for c in self.covariates for _ in c.terms])
        centres = np.concatenate([covariate.centres for covariate in self.covariates])
        found = {}
        for quantity in _LINES:
            line = getattr(self, quantity)
            slopes = line[:, 1:] / scales
            found[quantity, "(intercept)"] = line[:, 0] - slopes @ centres
            if slopes.any():
                found |= {(quantity, term): x for term, x in zip(terms, slopes.T, strict=True)}
        return found

    def to_document(self) -> dict[str, Any]:
        lines = {name: getattr(self, name).round(8).tolist() for name in _LINES}
        return {"covariates": list(map(asdict, self.covariates)), **lines}

    @classmethod
    def from_document(cls, stored: Mapping[str, Any]) -> "Trend":
        covariates = tuple(map(covariate_from_document, stored["covariates"]))
        lines = np.array([stored[name] for name in _LINES], float)
        width = 1 + sum(len(covariate.terms) for covariate in covariates)
        if lines.ndim != 3 or lines.shape[2] != width or width == 1 or not np.isfinite(lines).all():
            raise ValueError("its trend does not match its covariates")
        return cls(covariates, *lines)

    def mirrored(self) -> "Trend":
        return replace(self, logit_mean=-self.logit_mean)


@dataclass(frozen=True, eq=False)
class TrendPriors:
    trend: Trend
    features: Array

    @property
    def columns(self) -> tuple[Array, ...]:
        return tuple(self.features.T)

    @property
    def places(self) -> Array:
        return np.arange(len(self.trend.logit_mean)) / len(self.trend.logit_mean)

    def take(self, rows: Array | slice) -> "TrendPriors":
        return replace(self, features=self.features[rows])

    def components(self) -> Components:
        a, b = self.trend.betas(self.features)
        return Components(a, b, np.full((1, a.shape[1]), -np.log(a.shape[1])))
