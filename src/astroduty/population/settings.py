"""How a class is to be fitted."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any

from astroduty.common.arguments import one_of, probability, resolve_seed, whole
from astroduty.common.errors import InputError
from astroduty.common.options import COMMON, MODEL, OUTPUT, Options, option
from astroduty.population.class_models import MODELS, SHAPES
from astroduty.population.class_models.beta import OneBeta
from astroduty.population.class_models.interface import ClassModel
from astroduty.population.inference.hyperprior import Hyperprior
from astroduty.population.inference.selection import MOST_SELECTED

METHODS = ("nuts", "exact", "paper")


def covariate_names(given: Any) -> tuple[str, ...]:
    listed = [given] if isinstance(given, str) else () if given is None else given
    names = tuple(listed) if isinstance(listed, Iterable) else (listed,)
    if not all(isinstance(name, str) and name.strip() for name in names):
        raise InputError(f"covariates must be the names of columns, not {given!r:.60}.")
    return tuple(name.strip() for name in names)


def _parsed_pair(text: str, flag: str) -> tuple[float, float]:
    try:
        first, second = map(float, text.split(","))
    except ValueError:
        raise InputError(f"{flag} needs two numbers, as in 2,8; not '{text}'.") from None
    return first, second


@dataclass(frozen=True, kw_only=True)
class Settings(Options):
    section = MODEL
    draws_seed = True

    method: str = option(
        "nuts",
        "nuts (PyMC's sampler), exact (the same posterior by quadrature; far faster) or paper (a "
        "Beta fitted to the observed duty cycles).",
        "NAME",
        check=lambda value, flag: one_of(value, METHODS, "The method"),
        section=COMMON,
    )
    shape: str | None = option(
        None,
        "The class's distribution: beta, or mixture for one that can have several peaks. By "
        "default it is one Beta, unless that fails its predictive checks.",
        "NAME",
        check=lambda value, flag: one_of(value, SHAPES, "The shape"),
    )
    covariates: tuple[str, ...] = option(
        None,
        "Let the duty cycle depend on these columns, each given as NAME or log10:NAME.",
        "NAME",
        flag="--covariate",
        repeat=True,
    )
    drop_missing: bool = option(
        False, "Leave out the sources that lack a covariate, which are otherwise an error."
    )
    selected: int | None = option(
        None,
        "The sample holds only sources that were on at least this many times. The class and its "
        "prior are then those of the parent population. 0 says that the sample is complete.",
        "K",
        check=lambda value, flag: whole(value, flag, least=0, most=MOST_SELECTED),
    )
    allow_unlike: bool = option(
        False, "Compare classes even though their rules, bands, depths or bins differ."
    )
    hyperprior: Hyperprior = option(
        None, "By default it is uniform on the class mean and on its relative spread.", flag=None
    )
    hyper_mean: tuple[float, float] | None = option(
        None,
        "A Beta hyperprior on the class mean; 1,1 by default.",
        "A,B",
        parse=_parsed_pair,
        keyword=False,
    )
    hyper_spread: tuple[float, float] | None = option(
        None,
        "A Beta hyperprior on (1 + a + b)^-1/2; 1,1 by default.",
        "A,B",
        parse=_parsed_pair,
        keyword=False,
    )
    draws: int = option(
        1000,
        "The draws in each of the four chains.",
        "N",
        check=lambda value, flag: whole(value, "draws", least=10, most=1e6),
    )
    target_accept: float = option(
        0.9,
        "The acceptance rate that NUTS aims for.",
        "P",
        check=lambda value, flag: probability(value, "target_accept"),
    )
    seed: int = option(None, "Make the random draws repeatable.", "S", section=OUTPUT)

    advance: Callable[[float], None] = lambda done: None

    def __post_init__(self) -> None:
        super().__post_init__()
        self.settle("seed", resolve_seed(self.seed))
        self.settle("covariates", covariate_names(self.covariates))
        if self.hyperprior is None:
            flat = (1.0, 1.0)
            mean, spread = self.hyper_mean or flat, self.hyper_spread or flat
            self.settle("hyperprior", Hyperprior(mean=mean, spread=spread))
        if not isinstance(self.hyperprior, Hyperprior):
            raise InputError(f"hyperprior must be a Hyperprior, not {self.hyperprior!r}.")
        self._refuse_contradictions()

    def _refuse_contradictions(self) -> None:
        is_paper, has_hyperprior = self.method == "paper", self.hyperprior != Hyperprior()
        shape = f"--shape {self.shape}"
        if is_paper and has_hyperprior:
            raise InputError("The method 'paper' has no hyperprior. Use 'nuts' or 'exact'.")
        if is_paper and self.selected:
            raise InputError("--method paper has no likelihood for --selected: use nuts or exact.")
        if self.shape not in (None, "beta") and self.covariates:
            raise InputError(f"{shape} takes no --covariate. Fit each, and use compare_fits.")
        if has_hyperprior and not self.model.centre:
            raise InputError(f"A hyperprior is about one Beta, so {shape} takes none.")
        if self.selected and not self.model.can_extrapolate:
            raise InputError(
                f"{shape} cannot be combined with --selected: so free a shape says nothing of how "
                "many sources lie below the selection. Use one Beta, with or without --covariate."
            )
        if self.method != "nuts" and self.model is not OneBeta:
            flag = "--covariate" if self.covariates else shape
            raise InputError(f"--method {self.method} fits one Beta only. With {flag}, use nuts.")

    @property
    def allow_mixture(self) -> bool:
        """Whether a mixture may take the place of one Beta that fails its predictive checks."""
        is_bound = self.shape or self.covariates or self.selected or self.hyperprior != Hyperprior()
        return self.method == "nuts" and not is_bound

    @property
    def model(self) -> type[ClassModel]:
        return MODELS["covariates" if self.covariates else self.shape or "beta"]
