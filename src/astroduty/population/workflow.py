"""Fitting a class: by each of the three methods, and with a shape that describes it."""

from dataclasses import replace
from functools import cache
from importlib.metadata import version
from typing import Any

import numpy as np
import pandas as pd

from astroduty.common.arguments import LEVELS, Array
from astroduty.common.errors import FitError, InputError
from astroduty.common.findings import Finding, listen, report
from astroduty.common.text import some
from astroduty.common.version import __version__
from astroduty.likelihoods.interface import Observed
from astroduty.likelihoods.terms import Likelihood
from astroduty.observations.conditions import conditions_of
from astroduty.observations.counts import CONDITIONS, Counts
from astroduty.observations.rules import Rule, canonical_rule, known_rule
from astroduty.population.class_fit import ClassFit
from astroduty.population.class_models.beta import OneBeta
from astroduty.population.class_models.interface import ClassModel, average_mixture
from astroduty.population.completeness import refuse_if_selected
from astroduty.population.inference import plug_in
from astroduty.population.inference.diagnostics import CHAINS, Checks, Draws, checks_to_dict
from astroduty.population.inference.hyperprior import Hyperprior
from astroduty.population.inference.likelihood import LogDensity, class_likelihood, pooled_logit
from astroduty.population.inference.quadrature import Surface, integrate
from astroduty.population.inference.selection import how_often
from astroduty.population.members import bias, missed_sources, of_members, of_parent
from astroduty.population.sampling import SHORT_STEPS, sample_and_check
from astroduty.population.settings import Settings
from astroduty.population.summaries import Nodes, quadrature_rule, sampled_rule
from astroduty.source.class_prior import PROVENANCE_KEYS, ClassPrior

PAPER_THRESHOLD = 50  # Sources (Romano et al. 2014).

_UNLIKE_BINS = 1.9  # The ratio of the longest to the shortest: just short of a doubling.
_NOTABLE_BIAS = 0.01  # A point of DC, to which a class's mean is usually quoted.
_FEWEST_TO_AVERAGE = 15  # With fewer sources, it is the hyperprior that moves the fitted mean.
_MOST_OBSERVATIONS = 1e12  # In all; beyond, rounding in the log-likelihood passes 0.01.


def fit_counts(observed: Observed, settings: Settings, label: str | None = None) -> ClassFit:
    """The model that was asked for; or else one Beta, and a mixture if that does not describe it.

    The wrong shape biases a class's mean, above all where some sources are always on. Where no
    mixture can be had, the mean is taken from the members, whose own data outweigh the shape.
    """
    counts = observed.counts
    _check_class(counts, np.add(*counts.effective()) * (observed.likelihood.total > 0), settings)
    if settings.selected is None:
        refuse_if_selected(observed, _rules(counts))
    fit = fit_model(observed, settings, label)
    # Sources that scatter less than binomial counts do are beyond every shape.
    is_uniform = fit.prior.provenance["concentration_is_lower_limit"]
    faults = [] if is_uniform else _faults_of_shape(fit)
    if faults and settings.shape == "beta":
        report(Finding("beta-biases-mean", faults=faults))
    elif faults and not settings.shape:
        mixture = _as_mixture(fit, faults, settings, label) if settings.allow_mixture else None
        fit = mixture or _with_mean_of_members(fit)
    made = fit.prior.provenance
    made["beta_describes_class"] = fit.predictive.passed
    is_said = is_uniform or settings.method == "paper" or (faults and settings.shape == "beta")
    if not (fit.predictive.passed or is_said):
        verdict = next(iter(fit.predictive.flagged.values()))
        report(Finding("poor-description", noun=fit.model.noun, verdict=verdict))
    if missed := made.get("missed"):
        low, high = missed["intervals"][str(LEVELS[1])]
        report(Finding("missed-sources", median=missed["median"], low=low, high=high))
    return fit


def _faults_of_shape(fit: ClassFit) -> list[str]:
    """The failed checks that another shape could pass.

    Under a hundred sources can pass them all while the shape moves their mean by five points. So
    the fitted mean is also held against the members' own.
    """
    flagged = [check for check in fit.predictive.flagged if check != "trend with N"]
    can_tell = fit.n_sources >= _FEWEST_TO_AVERAGE and fit.hyperprior == Hyperprior()
    is_biased = can_tell and not fit.model.selected and bias(fit) > _NOTABLE_BIAS
    return [*flagged, *["mean"] * is_biased]


def _as_mixture(
    beta: ClassFit, faults: list[str], settings: Settings, label: str | None
) -> ClassFit | None:
    """None if either fit fails the checks of its computation."""
    if not beta.checks.passed:
        return None
    with listen(capture=True):
        fit = fit_model(beta.observed, replace(settings, shape="mixture"), label)
    if not fit.checks.passed:
        return None
    report(Finding("mixture-chosen", faults=faults))
    checks = fit.checks.after(beta.checks, "one Beta: ")
    fit.prior.provenance["checks"] = checks_to_dict(checks)
    fit.prior.provenance["one_beta"] = beta.summary()["median"].to_dict()
    return replace(fit, checks=checks)


def _with_mean_of_members(fit: ClassFit) -> ClassFit:
    if facts := of_parent(fit) if fit.model.selected else of_members(fit):
        fit.prior.provenance.update(facts)
        report(Finding("mean-of-members", noun=fit.model.noun, selected=bool(fit.model.selected)))
    return fit


def fit_model(observed: Observed, settings: Settings, label: str | None = None) -> ClassFit:
    """One model, whether or not it describes the class."""
    counts, likelihood = observed.counts, observed.likelihood
    model, rng = model_for(observed, settings), np.random.default_rng(settings.seed)
    has_hyperprior = model.centre and settings.method != "paper"
    facts: dict[str, Any] = {"hyperprior": str(settings.hyperprior) if has_hyperprior else None}
    if settings.method == "paper":
        surface, mixture, facts["estimator"] = plug_in.fit_class(counts.dc[counts.n_obs > 0])
        draws, checks = Draws(surface.draw((CHAINS, settings.draws), rng)), Checks()
        nodes, groups = Nodes.of_betas(mixture), None
    elif isinstance(model, OneBeta):
        found = _with_closed_form(model, likelihood, settings, rng)
        surface, draws, checks, facts["concentration_is_lower_limit"] = found
        mixture = surface.lattice_mixture()
        nodes, groups = quadrature_rule(model, surface, Nodes.of_betas(mixture), likelihood)
    else:
        draws, checks = sample_and_check(model, likelihood, None, settings, rng)
        surface, mixture = None, average_mixture(model, draws.flat)
        nodes, groups = sampled_rule(model, Nodes.of_draws(model, draws.flat), likelihood)
    report(*(failure.within("Check failed: ") for failure in checks.findings))
    if model.selected:
        facts["missed"] = missed_sources(model, draws.pick(2000, rng), counts.n_obs, rng)[1]
    made = _provenance(observed, settings, label, checks) | facts
    kept = (*PROVENANCE_KEYS, "blocks")  # Unknown blocks are not the same as none.
    prior = ClassPrior(
        {key: value for key, value in made.items() if value is not None or key in kept},
        mixture,
        observed.timing.shared_correlation,
        counts.names.tolist() if counts.named else [],
        model.trend(nodes.parameters),
        observed.deconvolution,
    )
    return ClassFit(
        observed, model, prior, checks, surface, draws, nodes, groups, settings.hyperprior
    )


def model_for(observed: Observed, settings: Settings) -> ClassModel:
    model = settings.model.for_class(observed, settings.covariates)
    if not settings.selected:
        return model
    seen = observed.selection(settings.selected)
    _check_selected(observed.counts, settings.selected, is_of_counts=seen is None)
    return model.under_selection(settings.selected, observed.likelihood.total, seen)


def _with_closed_form(
    model: OneBeta, likelihood: Likelihood, settings: Settings, rng: np.random.Generator
) -> tuple[Surface, Draws, Checks, bool]:
    """The last says whether the concentration is only a lower limit."""
    log_likelihood = class_likelihood(likelihood, model.selected, model.seen)
    pooled = pooled_logit(likelihood)
    surface, grid_error = integrate(log_likelihood, settings.hyperprior, pooled)
    if no_scatter := _shows_no_scatter(log_likelihood, surface, pooled):
        least = np.exp(surface.size_at(np.array(-1.645)))  # The 95 % limit.
        report(Finding("no-scatter", least=float(f"{least:.3g}")))
        settings = replace(settings, target_accept=max(settings.target_accept, SHORT_STEPS))
    if settings.method == "nuts":
        draws, checks = sample_and_check(model, likelihood, surface, settings, rng)
    else:
        draws, checks = Draws(surface.draw((CHAINS, settings.draws), rng)), Checks()
    return surface, draws, checks.with_grid(grid_error), no_scatter


def _shows_no_scatter(log_likelihood: LogDensity, surface: Surface, pooled: float) -> bool:
    """Whether one common DC fits within 2 in log-likelihood of the best Beta."""
    along_ridge = log_likelihood(*surface(np.linspace(-3, 3, 25), np.zeros(25)))
    # The data's verdict must not depend on the hyperprior, so a second line is searched as well.
    at_pooled = log_likelihood(np.full(141, pooled), np.linspace(-10, 25, 141))
    low, high = -30.0, 30.0
    for _ in range(6):  # Narrow in on the likeliest common DC.
        logit = np.linspace(low, high, 41)
        common = log_likelihood(logit, np.full_like(logit, 70.0))
        low, high = logit[np.clip(common.argmax() + np.array([-1, 1]), 0, 40)]
    return bool(max(along_ridge.max(), at_pooled.max()) - common.max() <= 2)


def _check_class(counts: Counts, total: Array, settings: Settings) -> None:
    observed, covariates = int(np.count_nonzero(total)), settings.covariates
    if observed < 2:
        raise FitError(
            f"A class needs at least 2 observed sources, and this has {observed}. "
            "For a single source, use estimate."
        )
    if total.sum() > _MOST_OBSERVATIONS:
        raise FitError(f"A class can hold at most {_MOST_OBSERVATIONS:g} observations in all.")
    if observed < PAPER_THRESHOLD:
        code = "small-class-for-plug-in" if settings.method == "paper" else "small-class"
        report(Finding(code, size=observed, wanted=PAPER_THRESHOLD))
    if covariates and any(rule.is_detection for rule in _rules(counts)):
        report(Finding("trend-is-sensitivity"))
    modelled = {name.casefold().replace("class1", "class") for name in covariates}
    for column in ("class", *CONDITIONS):
        values = _conditions(counts, column)
        if column == "bin_days" and _are_alike(values):
            continue
        if len(values) > 1 and column not in modelled:
            is_class = column == "class"
            report(Finding("mixed-class", column=column, values=values, is_class=is_class))


def _are_alike(lengths: list[str]) -> bool:
    """Whether bins are too close in length to give other DCs, as the nights of a campaign are."""
    days = pd.to_numeric(pd.Series(lengths), errors="coerce")
    return bool(days.notna().all() and days.max() < _UNLIKE_BINS * days.min())


def _rules(counts: Counts) -> list[Rule]:
    return [rule for label in _conditions(counts, "rule") if (rule := known_rule(label))]


def _conditions(counts: Counts, column: str) -> list[str]:
    values = (canonical_rule(str(value)) for value in counts.values_of(column))
    return list({value.casefold(): value for value in values}.values())


def _provenance(
    observed: Observed, settings: Settings, label: str | None, checks: Checks
) -> dict[str, Any]:
    counts = observed.counts
    made: dict[str, Any] = conditions_of(counts.table)
    for column in ("class", "catalogue", *CONDITIONS, "weights"):
        made[column] = ", ".join(_conditions(counts, column)[:20]) or None
    if label is not None or len(_conditions(counts, "class")) > 1:
        made["class"] = label
    if str(made["bin_days"]).replace(".", "", 1).isdigit():
        made["bin_days"] = float(made["bin_days"])
    made |= observed.facts
    return made | {
        "n_sources": len(counts.table),
        "method": settings.method,
        "selected": settings.selected,
        "seed": settings.seed,
        "checks": checks_to_dict(checks),
        "software": _software(settings.method),
        "concentration_is_lower_limit": False,
        "shape": None if settings.shape == "beta" else settings.shape,
        "allow_unlike": settings.allow_unlike or None,
        "covariates": list(settings.covariates) or None,
    }


@cache
def _software(method: str) -> str:
    used = ("numpy", "scipy", *(("pymc", "nutpie", "arviz") if method == "nuts" else ()))
    return ", ".join([f"astroduty {__version__}", *(f"{name} {version(name)}" for name in used)])


def _check_selected(counts: Counts, least: int, is_of_counts: bool) -> None:
    flag = f"--selected {least}"
    if counts.state == "off":
        raise InputError(
            f"{flag} is about the on state. Leave out --inactive: the prior is mirrored when it is "
            "used with counts of the off state."
        )
    # With weights, a source that was on K times can have a lower n_on, though not on average.
    is_weighted = np.any(counts.n_on % 1) and (counts.n_on.mean() >= least or not is_of_counts)
    never = (counts.n_on == 0) | (counts.n_obs.round() < least)
    if (too_few := never if is_weighted else counts.n_on < least).any():
        raise FitError(
            f"{flag} says that every source was on at least {how_often(least)}, but "
            f"{some(counts.names[too_few])} had fewer. Lower it, or leave out the sources that "
            "were not found in that way."
        )
