"""Priors as users give them: by name, as numbers, as a file, or as an earlier result."""

import os
from dataclasses import replace
from typing import Any

import numpy as np

from astroduty.common.arguments import Array, positive, probability
from astroduty.common.errors import InputError
from astroduty.common.faces import inner
from astroduty.common.files import PathLike
from astroduty.common.messages import warn
from astroduty.io.stored.priors import load_prior
from astroduty.observations.counts import Counts
from astroduty.observations.observed import Observed
from astroduty.source.belief import Belief
from astroduty.source.class_prior import (
    ClassPrior,
    FittedPrior,
    check_applicable,
    check_noise,
    warn_of_conflict,
)
from astroduty.source.distributions.mixture import Mixture
from astroduty.source.estimate import Estimate
from astroduty.source.posterior import Posterior
from astroduty.source.priors.default import default_priors
from astroduty.source.priors.robust import DEFAULT_FLAT_WEIGHT, RobustPriors

Prior = PathLike | tuple[float, float] | ClassPrior | Posterior | None


_NAMED_BETAS = {"flat": (1, 1), "uniform": (1, 1), "jeffreys": (0.5, 0.5)}


def resolve_prior(prior: Any) -> tuple[Belief, FittedPrior | None]:
    if isinstance(prior, Posterior):
        return inner(prior).belief, inner(prior).class_prior
    if prior is None or isinstance(prior, str):
        prior = _parse_prior_text(prior or "flat")
    if isinstance(prior, str | os.PathLike):
        prior = load_prior(prior)
    if isinstance(prior, ClassPrior):
        return Belief.before_data(inner(prior).shared), inner(prior)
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
    return Belief.before_data(Mixture.single(a, b)), None


def _parse_prior_text(text: str) -> Any:
    try:
        return _NAMED_BETAS.get(text.strip().casefold()) or tuple(map(float, text.split(",")))
    except ValueError:
        return text


def class_belief(
    prior: FittedPrior, observed: Observed, shape: tuple[int, ...], robust: bool
) -> Belief:
    """What the class says of each of these sources, with a warning where it may not apply."""
    check_applicable(prior, observed.counts)
    check_noise(prior, observed.uncertain is not None)
    priors = prior.priors_of(observed.counts)
    if not robust:
        warn_of_conflict(priors, observed.evidence, observed.counts.names)
    return Belief.before_data(priors, shape if priors.columns else ())


def default_belief(counts: Counts, weak: Array, shape: tuple[int, ...]) -> Belief:
    priors = default_priors(counts, weak)
    return Belief.before_data(priors, shape if len(priors.a) > 1 else ())


def flat_weight(robust: Any, prior: Any) -> float:
    """The weight that `robust` gives to a flat prior beside this one; 0 for none."""
    if robust is None or (isinstance(robust, bool | np.bool_) and not robust):
        return 0.0
    if isinstance(prior, Posterior):
        raise InputError("robust belongs with the first estimate; its posterior then stays robust.")
    if prior is None or (
        isinstance(prior, str) and prior.strip().casefold() in ("flat", "uniform")
    ):
        raise InputError("--robust lets the data overrule a class's prior. Name one with --prior.")
    is_plain = isinstance(robust, bool | np.bool_)
    return DEFAULT_FLAT_WEIGHT if is_plain else probability(robust, "The robust weight")


def made_robust(before: Belief, weight: float) -> Belief:
    return replace(before, priors=RobustPriors(before.priors, weight)) if weight else before


def continue_from(
    earlier: Estimate, observed: Observed, shape: tuple[int, ...]
) -> tuple[Observed, tuple[int, ...]]:
    """Match new counts to the sources of an earlier posterior."""
    old, counts, timing = earlier.counts, observed.counts, observed.timing
    if earlier.belief.evidence.total.any() and (earlier.observed.uncertain is None) != (
        observed.uncertain is None
    ):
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
        joint = np.broadcast_shapes(shape, earlier.belief.shape)
    except ValueError:
        raise InputError(
            f"The earlier posterior has shape {earlier.belief.shape}, but the data {shape}."
        ) from None
    if old.long_run.any() and counts.long_run.any():
        warn(
            "Memory longer than the data ties these observations to the earlier ones, so updating "
            "in steps makes the intervals too narrow. Estimate from the whole light curve at once.",
            serious=True,
        )
    if joint == shape:
        return observed, shape
    if timing.states is not None:
        raise InputError(
            "The earlier posterior is of several sources, but this light curve is of one."
        )
    rows = np.broadcast_to(np.arange(len(counts.table)).reshape(shape), joint).ravel()
    names = old.names if joint == earlier.belief.shape else np.arange(len(rows))
    table = counts.table.iloc[rows].reset_index(drop=True).assign(source=names)
    timing = replace(timing, correlations=timing.correlations[:1] * len(rows))
    return Observed(replace(counts, table=table), timing), joint
