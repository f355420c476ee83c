"""The class models: one module each, behind the interface in `interface.py`, and one entry here."""

from astroduty.population.class_models.beta import OneBeta
from astroduty.population.class_models.covariates import BetaRegression
from astroduty.population.class_models.interface import ClassModel
from astroduty.population.class_models.mixture import FlexibleMixture

SHAPES: dict[str, type[ClassModel]] = {model.name: model for model in (OneBeta, FlexibleMixture)}
MODELS = SHAPES | {BetaRegression.name: BetaRegression}
