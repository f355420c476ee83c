"""Single sources: the posterior, the bootstrap and planning."""

import os
from collections.abc import Iterable
from dataclasses import replace
from typing import Any, Unpack

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from astroduty.api.reading import Reading, read_numbers_or_data
from astroduty.common.arguments import LEVELS, positive, probability, resolve_seed, whole
from astroduty.common.errors import InputError
from astroduty.common.files import PathLike
from astroduty.common.messages import some, warn
from astroduty.io.stored_prior import load_prior
from astroduty.observations.correlation import Correlation
from astroduty.observations.counts import Counts
from astroduty.observations.dependence import Correlated, assess, warn_if_unresolved
from astroduty.source.belief import Belief
from astroduty.source.bootstrap import EXTRAPOLATION_SIZES, Bootstrap
from astroduty.source.class_prior import ClassPrior, check_applicable, for_state_of
from astroduty.source.mixture import Mixture
from astroduty.source.planning import Campaign, Plan, compare_cadences, solve_goals
from astroduty.source.posterior import Posterior
from astroduty.source.prediction import MOST_FUTURE_OBSERVATIONS

Prior = PathLike | tuple[float, float] | ClassPrior | Posterior | None

_NAMED_BETAS = {"flat": (1, 1), "uniform": (1, 1), "jeffreys": (0.5, 0.5)}


def estimate(
    data: Any = None,
    *,
    n_obs: ArrayLike | None = None,
    n_on: ArrayLike | None = None,
    dc: ArrayLike | None = None,
    prior: Prior = "flat",
    correlated: Correlated = False,
    n_eff: ArrayLike | None = None,
    cadence: float | None = None,
    **reading: Unpack[Reading],
) -> Posterior:
    """The posterior of each source's duty cycle (the paper's Eq. 7).

    Parameters
    ----------
    data : optional
        A counts table or light curves, as for :func:`count`.
    n_obs, n_on, dc : float or array, optional
        In place of `data`: the number of observations, with either the number that were on or
        the duty cycle as a fraction. Arrays broadcast, and counts may be fractional.
    prior : str, path, (a, b), ClassPrior or Posterior
        ``"flat"``, ``"jeffreys"``, a Beta's parameters, a class prior (or its file, or its
        bundled name), or the posterior of earlier observations.
    correlated : bool or "own"
        Correct for correlation in time and for unequal exposures. A class prior's correlation
        is used if it has one, unless this is ``"own"``.
    n_eff : float or array, optional
        The effective number of observations, if you know it. It needs ``correlated=True``.
    cadence : float, optional
        Days between observations: of the predicted ones, and of counts that have no times.
    **reading
        ``rule`` and the other :ref:`reading options <reading-options>`.

    Examples
    --------
    >>> estimate(n_obs=77, dc=0.672)
    <Posterior: DC = 66.8 ± 5.3 %>
    >>> round(estimate(n_obs=30, n_on=0).upper_limit(0.95), 4)
    0.0921
    """
    before, class_prior = _resolve_prior(prior)
    numbers = {"n_obs": n_obs, "n_on": n_on, "dc": dc, "n_eff": n_eff}
    found, shape = read_numbers_or_data(data, numbers, reading)
    counts = assess(
        found,
        correlated,
        known=class_prior._correlation if class_prior else None,
        cadence=None if cadence is None else positive(cadence, "The cadence"),
    )
    if isinstance(prior, Posterior):
        counts, shape = _continue_from(prior, counts, shape)
    elif class_prior is not None:
        class_prior = for_state_of(class_prior, counts)
        before = Belief.before_data(class_prior._mixture)
        check_applicable(class_prior, counts)
    on, off = (values.reshape(shape) for values in counts.effective())
    return Posterior(before.observe(on, off), before, counts, class_prior)


def bootstrap(
    data: Any = None,
    *,
    n_obs: ArrayLike | None = None,
    n_on: ArrayLike | None = None,
    dc: ArrayLike | None = None,
    resamples: int = 10_000,
    sizes: Iterable[int] = EXTRAPOLATION_SIZES,
    levels: float | Iterable[float] = LEVELS,
    prior: Prior = "flat",
    correlated: Correlated = False,
    seed: int | None = None,
    **reading: Unpack[Reading],
) -> Bootstrap:
    """The paper's Monte Carlo studies (its section 3), for each source.

    Parameters
    ----------
    data, n_obs, n_on, dc, **reading
        As for :func:`estimate`. Counts alone are resampled as equal exposures.
    resamples : int
        The paper's M.
    sizes : sequence of int
        The sample sizes to extrapolate to, by drawing from all the observations.
    prior
        For the Bayesian result that is shown beside the bootstrap.
    correlated : bool or "own"
        Resample blocks of time in place of single observations.
    """
    resamples = whole(resamples, "The number of resamples", least=2, most=10**7)
    checked = [whole(size, "A sample size", most=10**9) for size in sizes]
    posterior = estimate(
        data, n_obs=n_obs, n_on=n_on, dc=dc, prior=prior, correlated=correlated, **reading
    )
    return Bootstrap(posterior, resamples, checked, levels, resolve_seed(seed))


def plan(
    data: Any = None,
    *,
    n_obs: ArrayLike | None = None,
    n_on: ArrayLike | None = None,
    dc: ArrayLike | None = None,
    prior: Prior = "flat",
    width: float | None = None,
    level: float = LEVELS[0],
    catch: int | None = None,
    assurance: float = 0.9,
    cadence: float | None = None,
    correlated: Correlated = False,
    max_obs: int = 100_000,
    **reading: Unpack[Reading],
) -> Plan:
    """How many more observations a goal needs, averaged over all that they might show.

    Parameters
    ----------
    data, n_obs, n_on, dc, prior, **reading
        The observations so far, if any, as for :func:`estimate`.
    width, level : float
        Goal: the equal-tailed interval at `level` is at most `width` wide, from end to end.
    catch : int
        Goal: the source is seen on at least this many times.
    assurance : float
        The probability with which each goal must be reached.
    cadence : float, optional
        Days between the planned observations. It is needed if `correlated`.
    correlated : bool or "own"
        Use the correlation of the class prior, or else of the light curve.
    max_obs : int
        A goal that needs more than this is reported as out of reach.

    Examples
    --------
    >>> plan(n_obs=20, n_on=2, catch=1, assurance=0.9)
    <Plan: 24 more; the prior is worth 2 observations>
    """
    goal = (
        None if width is None else probability(width, "The width"),
        probability(level, "The level"),
        None if catch is None else whole(catch, "The number to catch"),
        probability(assurance, "The assurance"),
        whole(max_obs, "The most observations", most=MOST_FUTURE_OBSERVATIONS),
    )
    before, class_prior = _resolve_prior(prior)
    if correlated and cadence is None:
        raise InputError("A correlated plan needs --cadence, the days between observations.")
    if correlated and data is None and not (class_prior and class_prior._correlation):
        raise InputError(
            "Counts with no times cannot be corrected for correlation. "
            "Give a light curve, or a class prior that holds a correlation."
        )
    if data is None and n_obs is None and n_on is None and dc is None:
        n_obs = 0
    posterior = estimate(
        data,
        n_obs=n_obs,
        n_on=n_on,
        dc=dc,
        prior=prior,
        correlated=correlated,
        cadence=cadence,
        **reading,
    )
    counts = posterior._counts
    if correlated and not counts.correlations:
        raise InputError(
            "n_eff does not tell how future observations correlate. Give a light curve or "
            "a class prior."
        )
    known = class_prior._correlation if class_prior else None
    if cadence and not correlated and known and known.weights:
        warn("This class is correlated in time, so this plan is too short. Add --correlated.")

    goals, cadences = [], []
    for row, name in enumerate(counts.names):
        correlation = counts.correlations[row] if correlated else Correlation()
        campaign = Campaign(posterior._belief.mixture(np.array([row])), correlation, cadence or 1.0)
        solved = solve_goals(campaign, *goal)
        goals += [(name, *answer) for answer in solved]
        if correlated and cadence:
            warn_if_unresolved(correlation, cadence)
            length = max((int(n) for _, n, _ in solved if n > 0), default=100)
            cadences.append(compare_cadences(correlation, cadence, length).assign(source=name))
    table = pd.DataFrame(goals, columns=["source", "goal", "n_more", "probability"])
    if cadence:
        table["days"] = table["n_more"] * cadence
    for text, missed in table[table["n_more"].isna()].groupby("goal", sort=False):
        warn(f"Out of reach within {goal[-1]:,} observations for {some(missed['source'])}: {text}.")
    matched = before.mixture(np.array([0])).matched()
    return Plan(
        goals=table.astype({"n_more": "Int64"}),
        prior_worth=float(matched.a[0, 0] + matched.b[0, 0]),
        cadences=pd.concat(cadences, ignore_index=True) if cadences else pd.DataFrame(),
    )


def _resolve_prior(prior: Any) -> tuple[Belief, ClassPrior | None]:
    if isinstance(prior, Posterior):
        return prior._belief, prior._class_prior
    if prior is None or isinstance(prior, str):
        prior = _parse_prior_text(prior or "flat")
    if isinstance(prior, str | os.PathLike):
        prior = load_prior(prior)
    if isinstance(prior, ClassPrior):
        return Belief.before_data(prior._mixture), prior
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


def _continue_from(
    earlier: Posterior, counts: Counts, shape: tuple[int, ...]
) -> tuple[Counts, tuple[int, ...]]:
    """Match new counts to the sources of an earlier posterior."""
    old = earlier._counts
    if len({*old.values_of("counted"), *counts.values_of("counted")}) > 1:
        raise InputError("Of the earlier posterior and these data, only one is of the off state.")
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
        joint = np.broadcast_shapes(shape, earlier._belief.shape)
    except ValueError:
        raise InputError(
            f"The earlier posterior has shape {earlier._belief.shape}, but the data {shape}."
        ) from None
    if joint == shape:
        return counts, shape
    if counts.states is not None:
        raise InputError(
            "The earlier posterior is of several sources, but this light curve is of one."
        )
    rows = np.broadcast_to(np.arange(len(counts.table)).reshape(shape), joint).ravel()
    names = old.names if joint == earlier._belief.shape else np.arange(len(rows))
    table = counts.table.iloc[rows].reset_index(drop=True).assign(source=names)
    return replace(counts, table=table, correlations=counts.correlations[:1] * len(rows)), joint
