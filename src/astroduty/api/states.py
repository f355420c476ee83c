"""The share of the time in each of several states.

Each state is asked about as a duty cycle: is the source in it, or not? The likelihoods and the
class fit are those of `estimate`, under the margin of a Dirichlet prior, and the answers are then
made to sum to 1. `sorting` reads the data, and `following` gives the durations and transitions.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from astroduty.api.choosing import leave_out, rows_by
from astroduty.api.following import Followed, follow_source
from astroduty.api.loading import Dependence
from astroduty.api.sorting import LEAST_SIGMAS, Definition, Unruled, sort
from astroduty.common.arguments import Array, interval_columns
from astroduty.common.errors import InputError
from astroduty.common.findings import Finding, listen, report
from astroduty.common.options import Intervals, Options, option, with_keywords
from astroduty.common.progress import tracked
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
from astroduty.source.shares import StateShares, Track, summing_to_one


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
    true = None
    if (observed.unbinned or observed).measured is not None:
        kinds = pd.factorize(labels)[0] if is_fitted else None
        true = true_fluxes(observed, noise, kinds=kinds)
    sources = {
        row: follow_source(found, row, definition, true, noise.seed, intervals.levels)
        for row in tracked(np.flatnonzero(observed.n_obs).tolist(), noise.progress)
    }
    sources, names = _with_states(observed, sources), observed.sources["source"]
    tracks = {names[row]: own.track for row, own in sources.items()}
    report(*_absent_states(tracks, definition))

    groups: dict[tuple[Any, int], list[int]] = {}
    for row, source in sources.items():
        groups.setdefault((labels[row], len(source.track.names)), []).append(row)
    tables: dict[int, pd.DataFrame] = {}
    means = []
    for (label, n_states), members in groups.items():
        is_class = is_fitted and len(members) > 1 and n_states > 1
        if is_fitted and definition.is_auto:
            label = f"{label}, {n_states} state{'s' * (n_states > 1)}"
        if is_fitted and not is_class:
            report(Finding("states-not-fitted", names[members], label=label))
        group = [sources[row] for row in members]
        with listen(prefix=f"Class {label}: " * (is_fitted and len(groups) > 1)):
            # Of two states the second says all, unless intervals are one-sided. One needs no fit.
            first = n_states == 1 or (
                n_states == 2 and intervals.interval not in ("upper", "lower")
            )
            ask = partial(_ask, observed.take(members), group, true, dependence, is_class)
            asked = [*map(ask, range(first, n_states))]
            shares, mean = _answer(asked, n_states, len(group), is_class, intervals)
        tables |= dict(zip(members, shares, strict=True))
        if mean is not None:
            head = {"class": label, "state": group[0].track.names, "n_sources": len(members)}
            means.append(pd.concat([pd.DataFrame(head), mean], axis=1))
    if is_fitted and not means:
        raise InputError("A class needs at least 2 sources that have several states.")

    parts, transitions = [], {}
    for row, own in sources.items():
        head = pd.DataFrame({"source": names[row], "state": own.track.names})
        parts.append(head.join(tables[row]).assign(**own.facts, **{"class": labels[row]}))
        transitions[names[row]] = pd.DataFrame(own.transitions, own.track.names, own.track.names)
    table = pd.concat(parts, ignore_index=True).drop(columns=[] if is_fitted else ["class"])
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
    asked: list[Observed], n_states: int, n_sources: int, is_class: bool, intervals: Intervals
) -> tuple[list[pd.DataFrame], pd.DataFrame | None]:
    """Each source's table of shares, and their class's."""
    ends, mean = interval_columns(intervals.levels), None
    if n_states == 1:
        whole = {"mean": 1.0, "std": 0.0} | dict.fromkeys(ends, 1.0)
        whole |= {f"span_{name}": value for name, value in whole.items()}
        return [pd.DataFrame([whole])] * n_sources, None
    if is_class:
        fits = [fit_counts(each, Settings(method="exact", selected=0, seed=0)) for each in asked]
        posteriors = [fit.posterior for fit in fits]
        means = np.array(
            [fit.summary(intervals.levels).loc[["mean"], ["median", *ends]] for fit in fits]
        )
        means = _whole(means, (means[..., 2] - means[..., 1]) / 2)[0]
        mean = pd.DataFrame(means[:, 0], columns=["median", *ends])
        mean["checks_passed"] = all(fit.checks.passed for fit in fits)
    else:
        posteriors = [_posterior(each, n_states) for each in asked]
    summaries = [each.summary(intervals.levels, intervals.interval) for each in posteriors]
    columns: dict[str, Array] = {}
    for kind in ("", "span_")[: 1 + ("span_mean" in summaries[0])]:
        names = [kind + name for name in ("mean", *ends)]
        std = np.array([table[f"{kind}std"] for table in summaries])
        shares, std = _whole(np.array([table[names] for table in summaries]), std)
        columns |= {names[0]: shares[..., 0], f"{kind}std": std}
        columns |= {name: shares[..., at] for at, name in enumerate(names)}
    return [
        pd.DataFrame({name: values[:, row] for name, values in columns.items()})
        for row in range(n_sources)
    ], mean


def _posterior(observed: Observed, n_states: int) -> Posterior:
    """Under `estimate`'s priors, made Dirichlet: Jeffreys' for red noise, and otherwise flat."""
    a, shape = np.where(observed.is_correlated, 0.5, 1.0)[:, None], (len(observed.counts.table),)
    before = PosteriorMixtures.before_data(
        BetaMixture(a, (n_states - 1) * a, np.ones_like(a)), shape
    )
    return Posterior(before.observe(observed.likelihood, shape), before, observed)


def _whole(shares: Array, std: Array) -> tuple[Array, Array]:
    """Every state's shares, from the answers: (states, sources, an estimate and its intervals)."""
    if len(shares) > 1:
        return summing_to_one(shares, std), std
    swapped = np.append(0, np.arange(1, shares.shape[2]).reshape(-1, 2)[:, ::-1])
    return np.vstack([1 - shares[..., swapped], shares]), std.repeat(2, axis=0)
