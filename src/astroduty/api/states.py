"""The share of the time in each of several states.

Each state is asked about as a duty cycle: is the source in it, or not? The likelihoods and the
class fit are those of `estimate`, under the margin of a Dirichlet prior, and the answers are then
made to sum to 1. `sorting` reads the data, and `following` gives the durations and transitions.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from itertools import chain
from typing import Any

import numpy as np
import pandas as pd

from astroduty.api.choosing import leave_out, rows_by
from astroduty.api.following import Followed, follow_source
from astroduty.api.loading import Dependence
from astroduty.api.sorting import LEAST_SIGMAS, Definition, Unruled, sort
from astroduty.common.arguments import interval_columns
from astroduty.common.errors import InputError
from astroduty.common.findings import Finding, listen, report
from astroduty.common.options import Intervals, Options, option, with_keywords
from astroduty.common.progress import showing, tracked
from astroduty.likelihoods.choice import assess
from astroduty.likelihoods.interface import Observed
from astroduty.likelihoods.intrinsic.options import Noise
from astroduty.likelihoods.intrinsic.true_fluxes import TrueCurve, TrueFluxes, true_fluxes
from astroduty.observations.curves import States
from astroduty.population.settings import Settings
from astroduty.population.workflow import fit_counts
from astroduty.report.methods import states_paragraph
from astroduty.source.conjugate import PosteriorMixtures
from astroduty.source.mixture import BetaMixture
from astroduty.source.posterior import Posterior
from astroduty.source.shares import StateShares, Track, whole_shares


@dataclass(frozen=True, kw_only=True)
class Classes(Options):
    fit: bool = option(False, "Fit the sources as a class, and give its mean shares.")
    by: str | None = option(None, "Fit each value of this column as a class.", "COLUMN")


@with_keywords
def states(
    data: Any,
    *,
    definition: Definition,
    classes: Classes,
    dependence: Dependence,
    noise: Noise,
    intervals: Intervals,
    reading: Unruled,
) -> StateShares:
    """The share of the time that each source spends in each of several states.

    The states are ranges of flux (``edges``), the peaks of a source's own flux distribution
    (``edges="auto"``), ranges of a ratio of two bands (``hardness``), or else the labels in the
    column ``state``.

    Parameters
    ----------
    data
        Light curves, as for :func:`count`.

    Examples
    --------
    >>> states({"state": ["hard"] * 11 + ["soft"] * 5 + ["off"]})
    <StateShares: hard 60.0 ± 10.7 %, soft 30.0 ± 10.0 %, off 10.0 ± 6.5 %>
    """
    found = sort(data, definition, reading, noise.intrinsic)
    observed, is_fitted = found.states, classes.fit or classes.by is not None
    labels = np.full(len(observed.sources), "all" if is_fitted else None, object)
    for name, rows in rows_by(observed.sources, classes.by).items() if classes.by else ():
        labels[rows] = name
    true = true_fluxes(observed, noise, kinds=pd.factorize(labels)[0] if is_fitted else None)
    sources = {
        row: follow_source(found, row, definition, true, noise.seed, intervals.levels)
        for row in tracked(np.flatnonzero(observed.n_obs).tolist(), noise.progress, "Following")
    }
    sources, names = _with_states(observed, sources), observed.sources["source"]
    tracks = {names[row]: own.track for row, own in sources.items()}
    report(*_absent_states(tracks, definition))

    groups: dict[tuple[Any, int], list[int]] = {}
    for row, source in sources.items():
        groups.setdefault((labels[row], len(source.track.names)), []).append(row)
    shares, means = [], []
    for (label, n_states), members in groups.items():
        is_class = is_fitted and len(members) > 1 and n_states > 1
        if is_fitted and definition.is_auto:
            label = f"{label}, {n_states} state{'s' * (n_states > 1)}"
        if is_fitted and not is_class:
            report(Finding("states-not-fitted", names[members], label=label))
        group = [sources[row] for row in members]
        prefix = f"Class {label}: " * (is_fitted and len(groups) > 1)
        with listen(prefix=prefix), showing(noise.progress):
            ask = partial(_ask, observed.take(members), group, true, dependence, is_class)
            table, mean = _answer(ask, n_states, len(group), is_class, intervals)
        shares.append(table.set_axis(np.repeat(members, n_states)))
        if mean is not None:
            head = {"class": label, "state": group[0].track.names, "n_sources": len(members)}
            means.append(pd.DataFrame(head).join(mean))
    if is_fitted and not means:
        raise InputError("A class needs at least 2 sources that have several states.")

    table = pd.concat(shares).sort_index(kind="stable")
    rows, facts = (
        table.index,
        pd.concat(own.facts for own in sources.values()).set_axis(table.index),
    )
    table = pd.concat([names[rows], facts.pop("state"), table, facts], axis=1)
    table = table.assign(**{"class": labels[rows]} if is_fitted else {}).reset_index(drop=True)
    transitions = {names[row]: own.transitions for row, own in sources.items()}
    defined, used = definition.describe(found.names), observed.take([*sources])
    methods = states_paragraph(defined, used, true.made if true else None, table)
    of_classes = pd.concat(means, ignore_index=True) if means else pd.DataFrame()
    return StateShares(table, transitions, of_classes, methods, tracks)


def _with_states(observed: States, followed: dict[int, Followed]) -> dict[int, Followed]:
    """The sources that have a point which decides something."""
    lost = np.zeros(len(observed.sources), int)
    lost[[*followed]] = [np.sum(own.counted < 0) for own in followed.values()]
    causes = {
        "no observation is usable": observed.n_obs == 0,
        "no point is bright enough to have a hardness": (lost > 0) & (lost == observed.n_obs),
    }
    kept = leave_out(observed.sources, causes)
    if lost.any():
        names = observed.sources["source"][lost > 0]
        report(Finding("no-hardness", names, points=int(lost.sum()), sigmas=LEAST_SIGMAS))
    return {row: followed[row] for row in kept.tolist()}


def _absent_states(tracks: dict[str, Track], definition: Definition) -> Iterator[Finding]:
    if definition.is_auto:
        sizes = pd.Series({name: len(track.names) for name, track in tracks.items()})
        if (sizes == 1).any():
            yield Finding("no-distinct-states", sizes.index[sizes == 1])
        if (given := len(definition.names or ())) and (sizes != given).any():
            yield Finding("names-unused", sizes.index[sizes != given], n_names=given)
        return
    for k, state in enumerate(next(iter(tracks.values())).names):
        if never := [name for name, track in tracks.items() if k not in track.state]:
            code = "state-never-occurs" if len(never) == len(tracks) else "state-not-in-all"
            yield Finding(code, never, state=state)


def _ask(
    observed: States,
    sources: list[Followed],
    true: TrueFluxes | None,
    dependence: Dependence,
    is_class: bool,
    state: int,
) -> Observed:
    """The likelihood of one state's share.

    The first state is "not above the first edge". Any other is "above its lower edge", once what
    lies beyond its upper edge is taken for no flux.
    """
    counted = np.concatenate([own.counted for own in sources])
    observed, counted = observed.keep(np.flatnonzero(counted >= 0)), counted[counted >= 0]
    edges = np.array([[*own.edges, np.inf] for own in sources]).T
    lower, upper = edges[[state - 1, state] if state else [0, -1]]
    table = observed.sources.assign(rule="flux:1", threshold=lower, threshold_unit="")
    on, drawn = counted == state if state else counted > 0, None
    if true and any(curves := [*map(_below, sources, upper)]):
        drawn = TrueFluxes(curves, np.zeros(len(curves), int) if is_class else None, true.made)
    asked = replace(observed, sources=table, on=on, inactive=not state)
    return assess(asked, dependence.correlated, true=drawn, one_class=is_class)


def _below(source: Followed, edge: float) -> TrueCurve | None:
    if (curve := source.curve) is None:
        return None
    flux = curve.draws.flux * (curve.draws.flux < edge / curve.draws.unit)
    return curve._replace(draws=curve.draws._replace(flux=flux))


def _answer(
    ask: Callable[[int], Observed], n_states: int, n_sources: int, is_class: bool, wanted: Intervals
) -> tuple[pd.DataFrame, pd.DataFrame | None]:
    """A row per source and state; and for a class, a row per state."""
    described, mean = ["mean", "std", *interval_columns(wanted.levels)], None
    kinds = [described, [f"span_{name}" for name in described]]
    if n_states == 1:
        whole = {name: float(not name.endswith("std")) for name in chain(*kinds)}
        return pd.DataFrame(whole, range(n_sources)), None
    # Of two states the second says all, unless intervals are one-sided.
    asked = map(ask, range(n_states == 2 and wanted.interval not in ("upper", "lower"), n_states))
    if is_class:
        fits = [fit_counts(each, Settings(method="exact", selected=0, seed=0)) for each in asked]
        posteriors, means = (
            [fit.posterior for fit in fits],
            [fit.summary(wanted.levels)[:1] for fit in fits],
        )
        for row in means:
            row.insert(1, "error", (row.iloc[0, 2] - row.iloc[0, 1]) / 2)
        mean = whole_shares(means).drop(columns="error")
        mean["checks_passed"] = all(fit.checks.passed for fit in fits)
    else:
        posteriors = [_posterior(each, n_states) for each in asked]
    tables = [each.summary(wanted.levels, wanted.interval) for each in posteriors]
    parts = [whole_shares([t[names] for t in tables]) for names in kinds if names[0] in tables[0]]
    return pd.concat(parts, axis=1), mean


def _posterior(observed: Observed, n_states: int) -> Posterior:
    """Under `estimate`'s priors, made Dirichlet: Jeffreys' for red noise, and otherwise flat."""
    a, shape = np.where(observed.is_correlated, 0.5, 1.0)[:, None], (len(observed.counts.table),)
    before = PosteriorMixtures.before_data(
        BetaMixture(a, (n_states - 1) * a, np.ones_like(a)), shape
    )
    return Posterior(before.observe(observed.likelihood, shape), before, observed)
