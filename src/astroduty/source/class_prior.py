"""A class's prior for the duty cycle of a new member, and its stored form."""

import json
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from astroduty.common.arguments import Array
from astroduty.common.errors import InputError
from astroduty.common.files import PathLike, write_text
from astroduty.common.findings import Finding, report
from astroduty.common.text import html_facts, percent, some
from astroduty.likelihoods.interface import Deconvolution, Observed
from astroduty.likelihoods.red_noise.correlation import Correlation
from astroduty.likelihoods.terms import Likelihood
from astroduty.observations.conditions import compare_conditions, conditions_of
from astroduty.observations.counts import CONDITIONS, Counts
from astroduty.observations.rules import known_rule
from astroduty.source.conjugate import FLAT, GivenPrior, Priors, log_marginals
from astroduty.source.covariates import Trend, TrendPriors, column_of, standardise
from astroduty.source.mixture import BetaMixture
from astroduty.source.priors import defensive

PRIOR_FORMAT = "astroduty-prior"
FORMAT_VERSION = 5  # Of prior.json and posterior.nc. io/stored/migrations.py reads earlier ones.

# Every provenance has these entries, even where they are unknown. Others are left out if None.
PROVENANCE_KEYS = (
    *("class", "catalogue", "rule", "counted", "instrument", "bin_days", "weights", "n_sources"),
    *("method", "correlated", "seed", "checks", "software", "concentration_is_lower_limit"),
)

_COUNT_COLUMNS = ("source", "n_obs", "n_on", "n_eff", "dc_eff", "dc_of")
# A true member's counts favour a flat prior this strongly less than once in this many times.
_CONFLICT_ODDS = 100.0
MOSTLY_NOISE, _NOTABLE_NOISE = 0.5, 0.1  # Of the on states that a class was counted to have.
_FACTS = {  # The entries of the provenance that describe a prior, with their words.
    "class": "class {}",
    "n_sources": "{} sources",
    "catalogue": "{}",
    "instrument": "{}",
    "rule": "rule {}",
    "bin_days": "bins of {} d",
    "inactive": "inactivity",
    "intrinsic": "intrinsic",
    "selected": "of the parent population",
    "shape": "a {}",
    "covariates": "depends on {}",
}


@dataclass(eq=False, repr=False)
class ClassPrior:
    """What a class says about the duty cycle of a new member.

    Get one from ``fit.prior`` or :func:`~astroduty.load_prior`, and pass it as ``prior=``.
    It holds the whole posterior of the class's parameters, as a mixture of Betas.

    Attributes
    ----------
    provenance : dict
        How it was made: the method, the number of sources, the rule, the checks and so on.
        Entries that you add are saved with it.
    """

    provenance: dict[str, Any]
    mixture: BetaMixture
    correlation: Correlation | None = None
    members: list[str] = field(default_factory=list)
    trend: Trend | None = None  # With it, `mixture` is the average over the class's members.
    deconvolution: Deconvolution | None = None  # Of a prior of intrinsic duty cycles.

    @property
    def shared(self) -> GivenPrior:
        return GivenPrior(self.mixture, are_draws=not (self.trend or self.provenance.get("shape")))

    def priors_of(self, counts: Counts) -> Priors:
        priors: Priors = self.shared
        if self.trend and (counts.named or set(counts.table) - {*_COUNT_COLUMNS, *CONDITIONS}):
            priors = TrendPriors(self.trend, standardise(self.trend.covariates, counts.table))
        elif self.trend:
            names = [column_of(covariate.name) for covariate in self.trend.covariates]
            report(Finding("prior-lacks-covariates", names=names))
        return defensive(priors, self.deconvolution.blur if self.deconvolution else 0)

    @property
    def a(self) -> float:
        """With `b`, the one Beta that has the mixture's mean and variance, but not its tails."""
        return float(self.mixture.matched().a[0, 0])

    @property
    def b(self) -> float:
        """See `a`."""
        return float(self.mixture.matched().b[0, 0])

    def save(self, path: PathLike) -> None:
        """Write the prior as JSON."""
        write_text(path, prior_to_json(self))

    def __repr__(self) -> str:
        return f"<ClassPrior: {describe_prior(self)}>"

    def _repr_html_(self) -> str:
        shown = {k: v for k, v in self.provenance.items() if isinstance(v, str | int | float)}
        return html_facts(f"Class prior: {describe_shape(self)}", shown)


def prior_to_json(prior: ClassPrior) -> str:
    mixture = prior.mixture
    document: dict[str, Any] = {
        "format": PRIOR_FORMAT,
        "format_version": FORMAT_VERSION,
        "a": prior.a,
        "b": prior.b,
        "provenance": prior.provenance,
        "components": {name: getattr(mixture, name)[0].tolist() for name in ("a", "b", "weight")},
        "members": prior.members,
    }
    for part in (prior.trend, prior.deconvolution, prior.correlation):
        document |= part.to_entries() if part else {}
    lines = (f' "{key}": {json.dumps(value, allow_nan=False)}' for key, value in document.items())
    return "{\n" + ",\n".join(lines) + "\n}\n"


def describe_shape(prior: ClassPrior) -> str:
    """By its quantiles. The one Beta of the same variance can have far lighter tails."""
    low, high = (prior.mixture.quantile(p).item() for p in (0.025, 0.975))
    mean, low_text, high_text = (percent(x) for x in (prior.mixture.mean().item(), low, high))
    return f"mean {mean} %, with 95 % from {low_text} to {high_text} %"


def describe_prior(prior: ClassPrior) -> str:
    """One line with everything that a duty cycle depends on."""
    made = prior.provenance | {"covariates": some(prior.provenance.get("covariates") or ())}
    made["inactive"] = made["counted"] == "off"
    known = [key for key in _FACTS if made.get(key) and made[key] != "given"]
    facts = [_FACTS[key].format(made[key]) for key in known]
    return ", ".join([describe_shape(prior), *facts])


def for_state_of(prior: ClassPrior, counts: Counts) -> ClassPrior:
    """Mirror the prior if it is for the time spent on and the counts are of off, or the reverse."""
    if counts.state == (prior.provenance["counted"] or "on"):
        return prior
    is_stated = counts.values_of("counted")
    report(Finding("prior-mirrored" if is_stated else "prior-of-off-state", state=counts.state))
    made = prior.provenance | {"counted": counts.state}
    trend = prior.trend and replace(prior.trend, logit_mean=-prior.trend.logit_mean)
    return replace(prior, provenance=made, mixture=prior.mixture.mirrored(), trend=trend)


def check_applicable(prior: ClassPrior, counts: Counts, flat: float) -> None:
    """Say what the prior stands for, and warn where these sources do not match it."""
    made = prior.provenance
    report(Finding("class-prior", description=describe_prior(prior), flat=flat))
    if made.get("selection"):
        report(Finding("prior-selection", selection=made["selection"]))
    if made["checks"].get("passed") is False:
        report(Finding("prior-failed-checks"))
    if made.get("beta_describes_class") is False:
        report(Finding("prior-is-rough"))
    members = {_plain_name(name) for name in prior.members}
    if counts.named and (repeats := [n for n in counts.names if _plain_name(n) in members]):
        report(Finding("already-in-prior", repeats))


def warn_of_conflict(priors: Priors, likelihood: Likelihood, names: Array, can_yield: bool) -> None:
    """Warn where the Bayes factor of a flat prior over the class's is above 100.

    By Markov's inequality, that happens to under 1 % of the class's true members.
    """
    least = log_marginals(FLAT, likelihood) - np.log(_CONFLICT_ODDS)
    # Even a few of the components clear most sources.
    doubtful = np.flatnonzero(log_marginals(priors, likelihood, heaviest=16) < least)
    if not len(doubtful):
        return
    exact = log_marginals(priors.take(doubtful), likelihood.take(doubtful))
    if len(conflict := doubtful[exact < least[doubtful]]):
        report(Finding("prior-set-aside" if can_yield else "prior-conflict", names[conflict]))


def is_one_sigma(rule: str | None, catalogue: str | None) -> bool:
    return str(known_rule(str(rule))) == "detected" and catalogue in ("3FGL", "4FGL")


def check_comparable(prior: ClassPrior, observed: Observed, allow_unlike: bool) -> None:
    """Refuse data that were not counted as the class's were. Warn of a prior that is of noise."""
    made = prior.provenance
    unlike = compare_conditions(made, conditions_of(observed.counts.table))
    theirs, ours = (bool(facts.get("intrinsic")) for facts in (made, observed.facts))
    refuse_unlike(unlike + [Finding("prior-is-counted")] * (ours > theirs), allow_unlike)
    if theirs > ours and observed.counts.n_obs.any():
        report(Finding("prior-is-intrinsic"))
    if isinstance(share := made.get("noise_share"), float) and share >= _NOTABLE_NOISE:
        mostly = share > MOSTLY_NOISE
        report(Finding("prior-is-noisy", serious=mostly, is_mostly=mostly, percent=100 * share))
    if is_one_sigma(made["rule"], made["catalogue"]):
        report(Finding("prior-is-one-sigma", catalogue=made["catalogue"]))


def refuse_unlike(unlike: Sequence[Finding], allowed: bool) -> None:
    """Duty cycles that were counted in two ways are two quantities."""
    if unlike and not allowed:
        causes = " ".join(map(str, unlike[:3]))
        raise InputError(f"{causes} To go on as it is, add --allow-unlike (allow_unlike=True).")
    report(*unlike)


def _plain_name(name: object) -> str:
    return "".join(str(name).casefold().replace("_", "").replace("−", "-").split())
