"""Single sources: the posterior and the bootstrap, from priors as users give them."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from astroduty.api.choosing import Reading, leave_out, with_meaning
from astroduty.api.loading import (
    Dependence,
    Numbers,
    columns_needed,
    read_numbers_or_data,
    with_values,
)
from astroduty.common.arguments import (
    Array,
    parse_fraction,
    parse_number,
    positive,
    probability,
    resolve_seed,
    whole,
)
from astroduty.common.errors import InputError
from astroduty.common.files import PathLike
from astroduty.common.findings import Finding, report
from astroduty.common.options import COMMON, MODEL, OUTPUT, Levels, Options, option, with_keywords
from astroduty.common.progress import showing
from astroduty.likelihoods.choice import Correlated, assess
from astroduty.likelihoods.interface import Observed
from astroduty.likelihoods.intrinsic.options import Noise
from astroduty.likelihoods.intrinsic.true_fluxes import true_fluxes
from astroduty.observations.conditions import compare_spans
from astroduty.observations.counts import Counts
from astroduty.observations.curves import States
from astroduty.source.bootstrap import EXTRAPOLATION_SIZES, Bootstrap
from astroduty.source.class_prior import (
    ClassPrior,
    check_applicable,
    check_comparable,
    for_state_of,
    warn_of_conflict,
)
from astroduty.source.conjugate import PosteriorMixtures
from astroduty.source.covariates import kinds_of
from astroduty.source.mixture import BetaMixture
from astroduty.source.posterior import Posterior
from astroduty.source.priors import CLASS_FLAT_WEIGHT, ROBUST_FLAT_WEIGHT, RobustPriors

if TYPE_CHECKING:  # An estimate from two numbers starts sooner without the class models.
    from astroduty.population.settings import Settings

Prior = PathLike | tuple[float, float] | ClassPrior | Posterior | None


_NAMED_BETAS = {"flat": (1, 1), "uniform": (1, 1), "jeffreys": (0.5, 0.5)}


def _parsed_values(texts: list[str], flag: str) -> dict[str, str]:
    pairs = [text.partition("=") for text in texts]
    for name, _, value in pairs:
        if not value:
            raise InputError(f"{flag} needs NAME=VALUE here, as in z=0.5, not '{name}'.")
    return {name.strip(): value for name, _, value in pairs}


@dataclass(frozen=True, kw_only=True)
class PriorChoice(Options):
    section = MODEL

    prior: Prior = option(
        None,
        "flat (the default for counts), jeffreys (the default for curves and episodes), a Beta's "
        "a,b, or a class prior by its file or bundled name. Python also takes a fit's prior, or a "
        "posterior.",
        "PRIOR",
        section=COMMON,
    )
    robust: bool | float | None = option(
        None,
        "A class prior has a flat share of 0.01, so that a source of another kind can overrule it. "
        "--robust gives any prior a share of 0.1, and --no-robust none. Python also takes a share.",
        flag="--robust/--no-robust",
    )
    robust_weight: float | None = option(
        None,
        "As --robust, with this chance of not belonging in place of 0.1.",
        "W",
        parse=parse_fraction,
        keyword=False,
    )
    covariates: Mapping[str, Any] | None = option(
        None,
        "The values of the prior's covariates, where the data have no such columns.",
        "NAME=VALUE",
        parse=_parsed_values,
        flag="--covariate",
        repeat=True,
    )

    allow_unlike: bool = option(
        False, "Use a class prior even though it was counted in another way than these data."
    )

    def __post_init__(self) -> None:
        if self.robust_weight is not None:
            self.settle("robust", self.robust_weight)


@dataclass(frozen=True, kw_only=True)
class EffectiveNumbers(Numbers):
    n_eff: ArrayLike | None = option(
        None,
        "The effective number of observations, if you know it.",
        "N",
        parse=parse_number,
        section=MODEL,
    )


@dataclass(frozen=True, kw_only=True)
class Cadence(Dependence):
    cadence: float | None = option(
        None,
        "Days between observations: of future ones, and of counts that have no times.",
        "DAYS",
        check=lambda value, flag: positive(value, "The cadence"),
        section=MODEL,
    )


@with_keywords
def estimate(
    data: Any = None,
    *,
    numbers: EffectiveNumbers,
    choice: PriorChoice,
    dependence: Cadence,
    noise: Noise,
    reading: Reading,
) -> Posterior:
    """The posterior of each source's duty cycle.

    With m of N observations on, and the prior Beta(a, b), it is Beta(m + a, N - m + b): Eq. 7 of
    Romano et al. 2014 (A&A 572, A97).

    Parameters
    ----------
    data : optional
        A counts table or light curves, as for :func:`count`.

    Examples
    --------
    >>> estimate(n_obs=77, dc=0.672)
    <Posterior: DC = 66.8 ± 5.3 %>
    >>> round(estimate(n_obs=30, n_on=0).upper_limit(0.95), 4)
    0.0921
    """
    found = posterior_of(data, numbers, choice, dependence, noise, reading)
    if dependence.cadence and not found.observed.has_future:
        report(Finding("cadence-unused"))
    return found


def posterior_of(
    data: Any,
    numbers: Numbers,
    choice: PriorChoice,
    dependence: Cadence,
    noise: Noise,
    reading: Reading,
) -> Posterior:
    """`estimate`, for callers that have their options in groups."""
    prior = choice.prior
    before, class_prior = resolve_prior(prior)
    if choice.allow_unlike and class_prior is None:
        report(Finding("option-unused", flag="--allow-unlike", needs="a class prior"))
    doubt, needed = flat_weight(choice.robust, prior, class_prior), columns_needed(class_prior)
    earlier: ClassPrior | Observed | None = class_prior
    if isinstance(prior, Posterior) and prior.mixtures.likelihood.total.any():
        earlier = prior.observed
    intrinsic = intrinsic_under(earlier) if noise.intrinsic is None else noise.intrinsic
    found, shape = read_numbers_or_data(data, numbers, reading, needed, intrinsic=intrinsic)
    found = with_values(found, choice.covariates, needed)
    if data is not None and not isinstance(prior, Posterior):  # A posterior keeps its sources.
        found = with_meaning(found)
    observed = observe(
        found, dependence.correlated, noise, prior=class_prior, cadence=dependence.cadence
    )
    shape = shape if data is None else (len(observed.counts.table),)
    if isinstance(prior, Posterior):
        observed, shape = continue_from(prior, observed, shape)
    elif class_prior is not None:
        class_prior = for_state_of(class_prior, observed.counts)
        before = class_mixtures_of(class_prior, observed, shape, doubt, choice.allow_unlike)
    default = None
    if prior is None:
        default, before = _default_priors(observed, shape)
    before = made_robust(before, doubt)
    after = before.observe(observed.likelihood, shape)
    return Posterior(after, before, observed, class_prior, default)


def intrinsic_under(*earlier: ClassPrior | Observed | None) -> bool | None:
    """False if a prior or earlier data are of counted states, which new data must then be too."""
    return None if all(each.deconvolution for each in earlier if each) else False


def _default_priors(observed: Observed, shape: tuple[int, ...]) -> tuple[Array, PosteriorMixtures]:
    """The prior that the likelihood names for each source, with those names."""
    names = observed.default_priors
    if np.all(names == names[:1]):
        return names, resolve_prior(names[0] if len(names) else None)[0]
    a, b = np.array([_NAMED_BETAS[name] for name in names], float).T[..., None]
    return names, PosteriorMixtures.before_data(BetaMixture(a, b, np.ones_like(a)), shape)


def _parsed_sizes(text: str, flag: str) -> list[int]:
    try:
        return [int(size) for size in text.split(",")]
    except ValueError:
        raise InputError(f"{flag} needs whole numbers, as in 10,50,100; not '{text}'.") from None


@dataclass(frozen=True, kw_only=True)
class Resampling(Levels):
    section = COMMON
    draws_seed = True

    resamples: int = option(
        10_000,
        "The number of resamples: the paper's M.",
        "M",
        check=lambda value, flag: whole(value, "The number of resamples", least=2, most=10**7),
    )
    sizes: Sequence[int] = option(
        EXTRAPOLATION_SIZES,
        "The sample sizes to extrapolate to; 5,10,...,70 by default.",
        "S,S,...",
        check=lambda sizes, flag: [whole(size, "A sample size", most=10**9) for size in sizes],
        parse=_parsed_sizes,
    )
    seed: int = option(None, "Make the random draws repeatable.", "S", section=OUTPUT)

    def __post_init__(self) -> None:
        super().__post_init__()
        self.settle("seed", resolve_seed(self.seed))


@with_keywords
def bootstrap(
    data: Any = None,
    *,
    numbers: Numbers,
    study: Resampling,
    choice: PriorChoice,
    dependence: Dependence,
    noise: Noise,
    reading: Reading,
) -> Bootstrap:
    """The Monte Carlo studies of Romano et al. 2014 (section 3), beside the Bayesian result.

    Parameters
    ----------
    data : optional
        As for :func:`estimate`. Counts alone are resampled as equal exposures.
    """
    posterior = estimate(
        data,
        **vars(numbers),
        choice=choice,
        correlated=dependence.correlated,
        noise=noise,
        reading=reading,
    )
    return Bootstrap(posterior, study.resamples, list(study.sizes), study.levels, study.seed)


def resolve_prior(prior: Any) -> tuple[PosteriorMixtures, ClassPrior | None]:
    if isinstance(prior, Posterior):
        return prior.mixtures, prior.class_prior
    if prior is None or isinstance(prior, str):
        prior = _parse_prior_text(prior or "flat")
    if isinstance(prior, str | os.PathLike):
        from astroduty.io.stored.priors import load_prior

        prior = load_prior(prior)
    if isinstance(prior, ClassPrior):
        return PosteriorMixtures.before_data(prior.shared), prior
    if not isinstance(prior, tuple | list | np.ndarray) or len(prior) != 2:
        raise InputError(
            "A prior is 'flat', 'jeffreys', (a, b), a class prior such as fit.prior, or a "
            f"posterior; not {prior!r:.80}."
        )
    a, b = (positive(value, f"The prior's {name}") for name, value in zip("ab", prior, strict=True))
    if not 1e-100 < min(a, b) <= max(a, b) < 1e100:
        raise InputError(
            f"The prior's a and b must lie between 1e-100 and 1e100, not {a:g} and {b:g}."
        )
    return PosteriorMixtures.before_data(BetaMixture.single(a, b)), None


def _parse_prior_text(text: str) -> Any:
    try:
        return _NAMED_BETAS.get(text.strip().casefold()) or tuple(map(float, text.split(",")))
    except ValueError:
        return text


def class_mixtures_of(
    prior: ClassPrior, observed: Observed, shape: tuple[int, ...], flat: float, allow_unlike: bool
) -> PosteriorMixtures:
    """What the class says of each of these sources, with a warning where it may not apply."""
    check_comparable(prior, observed, allow_unlike)
    check_applicable(prior, observed.counts, flat)
    # Counts may be of a longer span than they show.
    own = {"span_days": observed.timing.states and observed.span_days}
    report(*compare_spans(prior.provenance, own, ("the prior", "these data"), spreads=False))
    priors = prior.priors_of(observed.counts)
    if flat <= CLASS_FLAT_WEIGHT:
        warn_of_conflict(priors, observed.likelihood, observed.counts.names, can_yield=flat > 0)
    return PosteriorMixtures.before_data(priors, shape if priors.columns else ())


def flat_weight(robust: Any, prior: Any, class_prior: ClassPrior | None) -> float:
    """The weight that `robust` gives to a flat prior beside this one; 0 for none."""
    if robust is None:  # A posterior has had its share already.
        return CLASS_FLAT_WEIGHT if class_prior and not isinstance(prior, Posterior) else 0.0
    if isinstance(robust, bool | np.bool_) and not robust:
        return 0.0
    if isinstance(prior, Posterior):
        raise InputError("robust belongs with the first estimate; its posterior then stays robust.")
    if prior is None or (
        isinstance(prior, str) and prior.strip().casefold() in ("flat", "uniform")
    ):
        raise InputError("--robust lets the data overrule a class's prior. Name one with --prior.")
    is_plain = isinstance(robust, bool | np.bool_)
    return ROBUST_FLAT_WEIGHT if is_plain else probability(robust, "The robust weight")


def made_robust(before: PosteriorMixtures, weight: float) -> PosteriorMixtures:
    return replace(before, priors=RobustPriors(before.priors, weight)) if weight else before


def continue_from(
    earlier: Posterior, observed: Observed, shape: tuple[int, ...]
) -> tuple[Observed, tuple[int, ...]]:
    """Match new counts to the sources of an earlier posterior."""
    old, counts, timing = earlier.counts, observed.counts, observed.timing
    is_alike = earlier.observed.is_intrinsic.any() == observed.is_intrinsic.any()
    if earlier.mixtures.likelihood.total.any() and not is_alike:
        raise InputError("Of the earlier posterior and these data, only one is intrinsic=True.")
    if old.state != counts.state:
        raise InputError("Of the earlier posterior and these data, only one is inactive=True.")
    if (
        old.named
        and counts.named
        and len(old.table) > 1
        and not np.array_equal(old.names, counts.names)
    ):
        raise InputError(
            "The earlier posterior is of other sources, or in another order, than these data."
        )
    try:
        joint = np.broadcast_shapes(shape, earlier.mixtures.shape)
    except ValueError:
        raise InputError(
            f"The earlier posterior has shape {earlier.mixtures.shape}, but the data {shape}."
        ) from None
    if old.allow_for_red_noise and counts.allow_for_red_noise:
        report(Finding("red-noise-in-steps"))
    if joint == shape:
        return observed, shape
    if timing.states is not None:
        raise InputError(
            "The earlier posterior is of several sources, but this light curve is of one."
        )
    rows = np.broadcast_to(np.arange(len(counts.table)).reshape(shape), joint).ravel()
    names = old.names if joint == earlier.mixtures.shape else np.arange(len(rows))
    table = counts.table.iloc[rows].reset_index(drop=True).assign(source=names)
    timing = replace(timing, models=timing.models[:1] * len(rows))
    terms = observed.terms and observed.terms.take(rows)
    return replace(observed, counts=replace(counts, table=table), timing=timing, terms=terms), joint


def observe(
    data: Counts | States,
    correlated: Correlated,
    noise: Noise,
    *,
    prior: ClassPrior | None = None,
    fitted: "Settings | None" = None,
    cadence: float | None = None,
) -> Observed:
    """Sources to be `fitted` share what they learn. A `prior` brings what its class did."""
    known, learnt = (prior.correlation, prior.deconvolution) if prior else (None, None)
    true, selected = None, (fitted.selected or 0) if fitted else 0
    if isinstance(data, States):
        kinds = kinds_of(data.sources, fitted.covariates) if fitted else None
        if true := true_fluxes(data, noise, learnt, kinds=kinds):
            kept = leave_out(data.sources, true.without_meaning(data))
            if len(kept) < len(true.curves):
                data, true = data.take(kept), true.take(kept)
            true = true if true.has_draws.any() else None
    with showing(noise.progress):
        return assess(
            data,
            correlated,
            true=true,
            known=known,
            one_class=fitted is not None,
            selected=selected,
            cadence=cadence,
        )
