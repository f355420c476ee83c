"""Fitting a class by each of the three methods."""

import sys
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from astroduty.common.arguments import Array, one_of, probability, whole
from astroduty.common.errors import FitError, InputError
from astroduty.common.messages import notice, plural, some, warn
from astroduty.common.version import __version__
from astroduty.observations.counts import CONDITIONS, Counts
from astroduty.observations.observed import Observed
from astroduty.observations.rules import canonical_rule
from astroduty.population.fit import Fit
from astroduty.population.hyperprior import Hyperprior
from astroduty.population.inference import recipe
from astroduty.population.inference.diagnostics import (
    PROBABILITIES,
    Checks,
    checks_to_dict,
    diagnose,
    grid_failures,
)
from astroduty.population.inference.draws import CHAINS, Draws
from astroduty.population.inference.likelihood import Likelihood
from astroduty.population.inference.quadrature import integrate
from astroduty.population.inference.surface import Surface
from astroduty.population.shrinkage import members, shrink
from astroduty.source.class_prior import FittedPrior
from astroduty.source.mixture import Mixture
from astroduty.source.provenance import Provenance

METHODS = ("nuts", "exact", "paper")
PAPER_THRESHOLD = 50

_TUNE = 250  # Only the step size is left to tune.
_CAUTIOUS_TARGET = 0.99
_NO_SCATTER_TARGET = 0.97  # That posterior has a wall at low kappa, which long steps run into.
_MOST_OBSERVATIONS = 1e12  # In all; beyond, rounding in the log-likelihood passes 0.01.


@dataclass(frozen=True)
class Settings:
    method: str = "nuts"
    seed: int = 0
    hyperprior: Hyperprior = field(default_factory=Hyperprior)
    draws: int = 1000
    target_accept: float = 0.9
    advance: Callable[[float], None] = lambda done: None

    def __post_init__(self) -> None:
        one_of(self.method, METHODS, "The method")
        object.__setattr__(self, "draws", whole(self.draws, "draws", least=10, most=1e6))
        probability(self.target_accept, "target_accept")
        if not isinstance(self.hyperprior, Hyperprior):
            raise InputError(
                f"hyperprior must be an astroduty.Hyperprior, not {self.hyperprior!r}."
            )
        if self.method == "paper" and self.hyperprior != Hyperprior():
            raise InputError("The method 'paper' has no hyperprior. Use 'nuts' or 'exact'.")


def fit_counts(observed: Observed, settings: Settings, label: str | None = None) -> Fit:
    counts = observed.counts
    on, off = counts.effective()
    _check_class(counts, on + off)
    rng = np.random.default_rng(settings.seed)
    facts: dict[str, Any] = {"concentration_is_lower_limit": False}
    if settings.method == "paper":
        dc = counts.dc[counts.n_obs > 0]
        a, b = recipe.fit_beta(dc)
        facts["estimator"] = "moments" if recipe.needs_moments(dc) else "maximum likelihood"
        if recipe.needs_moments(dc):
            warn(
                "A DC of exactly 0 or 1 rules out maximum likelihood: the Beta is "
                "fitted by moments."
            )
        notice(
            "The paper's recipe counts sampling noise as real scatter, so its prior is too wide."
        )
        surface, checks = recipe.sampling_surface(dc, a, b), Checks()
        mixture = Mixture.single(a, b)
        belief = members(mixture, on, off)
    else:
        likelihood = Likelihood.of(on, off)
        surface, grid_error = integrate(likelihood, settings.hyperprior)
        checks = Checks(failures=grid_failures(grid_error), grid_error=grid_error)
        mixture = surface.lattice_mixture()
        belief = shrink(surface, mixture, on, off)
        facts["hyperprior"] = str(settings.hyperprior)
        facts["concentration_is_lower_limit"] = _warn_if_no_scatter(likelihood, surface)

    if settings.method == "nuts":
        if facts["concentration_is_lower_limit"]:
            target = max(settings.target_accept, _NO_SCATTER_TARGET)
            settings = replace(settings, target_accept=target)
        draws, checks = _sample_and_check(likelihood, surface, grid_error, settings, rng)
    else:
        draws = Draws(surface.draw((CHAINS, settings.draws), rng))
    for failure in checks.failures:
        warn(f"Check failed: {failure}")

    prior = FittedPrior(
        Provenance.from_dict(_provenance(counts, settings, label, checks) | facts),
        mixture,
        observed.timing.shared_correlation,
        counts.names.tolist() if counts.named else [],
    )
    return Fit(observed, prior, checks, surface, draws, belief, settings.hyperprior)


def _check_class(counts: Counts, total: Array) -> None:
    observed = int(np.count_nonzero(total))
    if observed < 2:
        raise FitError(
            f"A class needs at least 2 observed sources, and this has {observed}. "
            "For a single source, use estimate."
        )
    if total.sum() > _MOST_OBSERVATIONS:
        raise FitError(f"A class can hold at most {_MOST_OBSERVATIONS:g} observations in all.")
    if observed < PAPER_THRESHOLD:
        warn(
            f"Only {plural(observed, 'source')}: Romano et al. (2014) ask for at least "
            f"{PAPER_THRESHOLD} to fit a class prior. The result leans on the model's assumptions."
        )
    for column in ("class", *CONDITIONS):
        values = _conditions(counts, column)
        if len(values) > 1:
            hint = "See --class and --by." if column == "class" else "They may not be comparable."
            warn(
                f"The sources differ in {column} ({some(values)}) but are fitted as "
                f"one class. {hint}"
            )


def _conditions(counts: Counts, column: str) -> list[str]:
    values = (canonical_rule(str(value)) for value in counts.values_of(column))
    return list({value.casefold(): value for value in values}.values())


def _provenance(
    counts: Counts, settings: Settings, label: str | None, checks: Checks
) -> dict[str, Any]:
    described = {
        column: ", ".join(_conditions(counts, column)[:20]) or None
        for column in ("class", "catalogue", *CONDITIONS, "weights")
    }
    bin_days: Any = described["bin_days"]
    if bin_days and bin_days.replace(".", "", 1).isdigit():
        bin_days = float(bin_days)
    return described | {
        "class": label if label is not None else _only(_conditions(counts, "class")),
        "bin_days": bin_days,
        "n_sources": len(counts.table),
        "method": settings.method,
        "correlated": counts.corrected,
        "seed": settings.seed,
        "checks": checks_to_dict(checks),
        "software": _software(settings.method),
    }


def _software(method: str) -> str:
    used = ("numpy", "scipy", *(("pymc", "arviz") if method == "nuts" else ()))
    versions = (f"{name} {sys.modules[name].__version__}" for name in used)
    return ", ".join([f"astroduty {__version__}", *versions])


def _only(values: list[str]) -> str | None:
    return values[0] if len(values) == 1 else None


def _warn_if_no_scatter(likelihood: Likelihood, surface: Surface) -> bool:
    """Warn if one common duty cycle fits about as well as any Beta does."""
    scores = np.linspace(-3, 3, 25)
    log_size = np.linspace(-10, 25, 141)  # The data's verdict must not depend on the hyperprior.
    best = max(
        likelihood(*surface(scores, np.zeros_like(scores))).max(),
        likelihood(np.full_like(log_size, likelihood.pooled_logit), log_size).max(),
    )
    if best - likelihood.binomial_maximum > 2:
        return False
    least = np.exp(surface(np.array(-1.645), np.array(0.0))[1])
    warn(
        "The data show no scatter beyond binomial, so the concentration is only a lower limit "
        f"(a + b > {least:.3g} at 95%). Its median and upper bounds, and those of a and b, "
        "come from the hyperprior."
    )
    return True


def _sample_and_check(
    likelihood: Likelihood,
    surface: Surface,
    grid_error: float,
    settings: Settings,
    rng: np.random.Generator,
) -> tuple[Draws, Checks]:
    from astroduty.population.inference.sampler import sample

    def attempt(target_accept: float, n_draws: int) -> tuple[Draws, Checks]:
        draws = sample(
            likelihood,
            settings.hyperprior,
            surface,
            draws=n_draws,
            tune=_TUNE,
            target_accept=target_accept,
            rng=rng,
            advance=settings.advance,
        )
        sampled = {name: draws.parameters[name] for name in ("logit_mean", "log_concentration")}
        exact = {name: np.quantile(surface.even_sample[name], PROBABILITIES) for name in sampled}
        return draws, diagnose(sampled, exact, draws.statistics, grid_error)

    draws, checks = attempt(settings.target_accept, settings.draws)
    if checks.passed or grid_failures(grid_error):
        return draws, checks
    cautious = max(settings.target_accept, _CAUTIOUS_TARGET)
    reason = checks.failures[0].split(". ")[0]
    notice(f"{reason}. Sampling once more, with target_accept={cautious} and twice the draws.")
    return attempt(cautious, 2 * settings.draws)
