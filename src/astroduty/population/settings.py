"""How a class is to be fitted."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from typing import Any

from astroduty.common.arguments import one_of, probability, whole
from astroduty.common.errors import InputError
from astroduty.population.hyperprior import Hyperprior
from astroduty.population.shapes.choice import SHAPES

METHODS = ("nuts", "exact", "paper")


@dataclass(frozen=True)
class Settings:
    method: str = "nuts"
    seed: int = 0
    hyperprior: Hyperprior = field(default_factory=Hyperprior)
    draws: int = 1000
    target_accept: float = 0.9
    shape: str = "beta"
    covariates: tuple[str, ...] = ()
    advance: Callable[[float], None] = lambda done: None

    def __post_init__(self) -> None:
        one_of(self.method, METHODS, "The method")
        one_of(self.shape, SHAPES, "The shape")
        object.__setattr__(self, "draws", whole(self.draws, "draws", least=10, most=1e6))
        probability(self.target_accept, "target_accept")
        if not isinstance(self.hyperprior, Hyperprior):
            raise InputError(
                f"hyperprior must be an astroduty.Hyperprior, not {self.hyperprior!r}."
            )
        if self.method == "paper" and self.hyperprior != Hyperprior():
            raise InputError("The method 'paper' has no hyperprior. Use 'nuts' or 'exact'.")
        if self.shape != "beta" and self.covariates:
            raise InputError(
                "--shape mixture and --covariate cannot be combined: each source gets one Beta "
                "from its covariates. Fit both, and compare them with compare_fits."
            )
        if self.shape != "beta" and self.hyperprior != Hyperprior():
            raise InputError("A hyperprior is about one Beta, so --shape mixture takes none.")
        if self.method != "nuts" and (self.shape != "beta" or self.covariates):
            flag = "--covariate" if self.covariates else "--shape mixture"
            raise InputError(
                f"--method {self.method} fits one Beta only. With {flag} there are too many "
                "parameters for quadrature: use --method nuts, the default."
            )


def covariate_names(given: Any) -> tuple[str, ...]:
    listed = [given] if isinstance(given, str) else () if given is None else given
    names = tuple(listed) if isinstance(listed, Iterable) else (listed,)
    if not all(isinstance(name, str) and name.strip() for name in names):
        raise InputError(f"covariates must be the names of columns, not {given!r:.60}.")
    return tuple(name.strip() for name in names)
