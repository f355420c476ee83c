"""Correlated states as a likelihood: L_i and S_i from the filter, and curves to check them by."""

from abc import abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, ClassVar

import numpy as np
import pandas as pd
from scipy import special

from astroduty.common.arguments import Array
from astroduty.common.findings import Finding, report
from astroduty.common.numerics import in_threads, once_each
from astroduty.likelihoods.forecast import future_in_time
from astroduty.likelihoods.interface import Future, Observed, Timing
from astroduty.likelihoods.red_noise.calibration import calibrated
from astroduty.likelihoods.red_noise.check import find_misfits
from astroduty.likelihoods.red_noise.correlation import Correlation
from astroduty.likelihoods.red_noise.curve import Curve
from astroduty.likelihoods.red_noise.fitting import (
    ClassNoise,
    Learning,
    fit_alone,
    fit_together,
    never_on,
    time_scale,
)
from astroduty.likelihoods.red_noise.source import DEFAULT_PRIOR, RedNoise, levels_of
from astroduty.likelihoods.red_noise.spectra import Spectra, prior_beyond
from astroduty.likelihoods.terms import Likelihood, Terms, as_terms, equivalent_counts
from astroduty.observations.counts import LONG_RUN, Counts, tally, which_dc
from astroduty.observations.curves import States
from astroduty.observations.orbits import orbits_of

_METHOD = (
    "The states were modelled as thresholded red noise: each holds for an exponential time, and is "
    "then drawn afresh as z(t) > 0, where z is a constant, plus white noise, plus "
    "Ornstein-Uhlenbeck processes with a bending power-law spectrum (Kelly et al. 2011). Each "
    "source's likelihood was computed with an assumed-density Kalman filter, and summed over a "
    "grid of spectra and holding times, "
)
_CALIBRATED = "The filter's levels were calibrated on curves drawn from its own predictions. "
_OF_ORBITS = (
    "For a source with an orbit, z also had a periodic term of eight harmonics, and the duty cycle "
    "is the mean over the orbit. "
)
_FEWEST_TO_POOL = 10  # Fewer members would teach each other little.
_SELECTION_LEVELS = 16
_DRAWS_IN_ALL, _DRAWS_OF_EACH = 10_000, (100, 2000)  # At a level: 1 % for the class as a whole.
_PLAIN_TRIES = 12  # To simulate a source that is seen, before its DC is raised.


@dataclass(frozen=True, eq=False, kw_only=True)
class InTime(Observed):
    """Sources whose states follow the model in time. A subclass says how they were watched."""

    noise: ClassNoise | None = None  # What the class learnt, if the sources are about to be fitted.

    @abstractmethod
    def _never_on(self, spectra: Spectra) -> Sequence[RedNoise]:
        """The likelihood of never seeing each source on."""

    @abstractmethod
    def _watch(self, row: int, spectra: Spectra, dc: Array, rng: np.random.Generator) -> Array:
        """The n_on of a source, for pairs of a spectrum and a DC."""

    @property
    def default_priors(self) -> Array:
        """Red noise leaves few effective observations, which a flat prior would drag to 50 %."""
        return np.where(self.is_correlated, "jeffreys", "flat").astype(object)

    def future(self, row: int, *, even: bool = False) -> Future | None:
        return future_in_time(self, row, even)

    def selection(self, least: int) -> Likelihood:
        """S(p) = [1 - Σ_k w_k L_k(never on | p)] P(on at least K times | on at all, p)."""
        assert self.noise is not None
        weight = self.noise.members / self.noise.members.sum()
        rows = {id(fit): row for row, fit in enumerate(self._unseen)}
        draws = int(np.clip(_DRAWS_IN_ALL / len(rows), *_DRAWS_OF_EACH))

        def seen(fit: RedNoise) -> Terms:
            chance = fit.reweighted(weight) @ fit.chance_of_any()
            if least > 1:
                chance = chance * self._seen_again(rows[id(fit)], least, fit.level, draws)
            return as_terms(fit.level, chance)

        return _terms_of(self._unseen, seen)

    @cached_property
    def _unseen(self) -> Sequence[RedNoise]:
        assert self.noise is not None
        return self._never_on(self.noise.spectra)

    def _seen_again(self, row: int, least: int, level: Array, draws: int) -> Array:
        """The second factor of S(p), by simulation: one outburst can fill any number of looks."""
        lowest = special.ndtri(0.03 / self.counts.n_obs[row])  # Below it, a source is seen once.
        nodes = np.linspace(lowest, 3, _SELECTION_LEVELS)
        dc = np.repeat(special.ndtr(nodes), draws)[:, None]
        n_on = self.simulate(np.array([row]), dc, 1, np.random.default_rng(row))
        chances = np.mean(n_on.reshape(len(nodes), draws) >= least, axis=1)
        scores = special.ndtri(np.maximum.accumulate(chances).clip(0.1 / draws, 1 - 0.1 / draws))
        return special.ndtr(np.interp(level, nodes, scores))  # In which it is nearly straight.

    @property
    def suspected_selection(self) -> int:
        return int(self.counts.n_on.min() > 0)

    def simulate(self, rows: Array, dc: Array, least: int, rng: np.random.Generator) -> Array:
        assert self.noise is not None
        spectra, members, _ = self.noise
        seeds = rng.spawn(len(rows))
        fewest = least - 1e-6 if least > 1 else 1e-300  # Any share of a look counts as seen.

        def one(at: int) -> Array:
            own, left, n_on = dc[:, at].copy(), np.arange(len(dc)), np.zeros(len(dc))
            for tries in range(_PLAIN_TRIES + 40):
                lanes = seeds[at].choice(len(members), len(left), p=members / members.sum())
                left, lanes = left[order := np.argsort(lanes)], lanes[order]
                n_on[left] = self._watch(rows[at], spectra[lanes], own[left], seeds[at])
                if not least or not len(left := left[n_on[left] < fewest]):
                    break
                # A source so seldom seen is seen once, and looks the same at twice the DC.
                own[left] = (
                    np.minimum(own[left] * 2 + 1e-6, 1) if tries >= _PLAIN_TRIES else own[left]
                )
            return n_on

        found = np.column_stack(in_threads(one, range(len(rows))))
        return found.round(6) if np.any(found.round(6) % 1) else found.round().astype(np.int64)

    @property
    def _weighing(self) -> str:
        assert self.noise is not None
        return self.noise.weighing

    @property
    def _time_scale(self) -> str:
        return which_dc(self.counts.table).replace("DCs", "duty cycles")

    def to_arrays(self) -> dict[str, Array]:
        assert self.noise is not None
        own = {"spectra": self.noise.spectra.rows, "members": self.noise.members}
        own |= {"prior_weights": np.ones(1)} if self.noise.is_prior else {}
        return super().to_arrays() | own

    @classmethod
    def stored_fields(cls, stored: Mapping[str, Array]) -> dict[str, Any]:
        noise = ClassNoise(Spectra(stored["spectra"]), stored["members"], "prior_weights" in stored)
        return super().stored_fields(stored) | {"noise": noise}


@dataclass(frozen=True, eq=False, kw_only=True)
class Curves(InTime):
    """Light curves under the model of red noise."""

    name: ClassVar[str] = "curves"
    phases_from: ClassVar[str] = "from the model in time"
    citations: ClassVar[tuple[str, ...]] = (
        "Red noise as a sum of Ornstein-Uhlenbeck processes: Kelly et al. 2011, ApJ 730, 52",
    )

    curves: Sequence[Curve]

    @property
    def is_correlated(self) -> Array:
        return np.array([curve.is_timed for curve in self.curves])

    @property
    def follows_states(self) -> bool:
        return self.timing.states is not None

    def profile(self, row: int, dc: Array, phases: Array, rng: np.random.Generator) -> Array | None:
        model = self.timing.models[row]
        return model.profile(dc, phases, rng) if model.curve.period else None

    @cached_property
    def in_the_long_run(self) -> Observed:
        """Each curve is fitted again, with slower spectra. A fitted class keeps its own."""
        if self.noise is not None:
            return self
        known, curves = self.timing.shared_correlation, [fit.curve for fit in self.timing.models]
        models = fit_alone(curves, known.members if known else None, lone=prior_beyond)
        timing = replace(self.timing, models=tuple(models))
        return replace(self, timing=timing, terms=_terms_of(models, RedNoise.terms))

    def _never_on(self, spectra: Spectra) -> Sequence[RedNoise]:
        assert self.noise is not None
        never, members = never_on(self.curves, spectra), self.noise.members
        return calibrated(never, spectra, lambda fit: fit.reweighted(members))

    def _watch(self, row: int, spectra: Spectra, dc: Array, rng: np.random.Generator) -> Array:
        # The weights balance the phases, so the count needs no orbit.
        curve, n_on, done = replace(self.curves[row], period=0.0), np.zeros(len(dc)), 0
        for states in curve.simulated(spectra, levels_of(dc), rng):
            n_on += np.einsum("t,td->d", curve.weight[done : (done := done + len(states))], states)
        return n_on

    def describe(self) -> str:
        orbits = _OF_ORBITS * bool(self.counts.values_of("phase_coverage"))
        return _METHOD + self._weighing + _CALIBRATED + orbits + self._time_scale

    def to_arrays(self) -> dict[str, Array]:
        points = np.concatenate([(curve.time, curve.weight) for curve in self.curves], axis=1)
        sizes = np.array([len(curve.time) for curve in self.curves])
        return super().to_arrays() | {"points": points, "n_points": sizes}

    @classmethod
    def stored_fields(cls, stored: Mapping[str, Array]) -> dict[str, Any]:
        each = np.split(stored["points"], np.cumsum(stored["n_points"])[:-1], axis=1)
        curves = [Curve(time, weight=weight) for time, weight in each]
        return super().stored_fields(stored) | {"curves": curves}


def curves_of(states: States, whole: bool = False) -> list[Curve]:
    """With `whole`, no bin is cut into pieces."""
    by_duration = states.sources["weights"].str.startswith("duration") & (not whole)
    bins = pd.to_numeric(states.sources.reindex(columns=["bin_days"])["bin_days"], errors="coerce")
    bins = bins.where((bins > 0) & (bins < np.inf), 0)
    each = zip(range(len(bins)), bins, by_duration, strict=True)
    curves = [Curve.of(states, *described) for described in each]
    for row, (period, epoch) in orbits_of(states).items():
        curves[row] = replace(curves[row], period=period * curves[row].is_timed, epoch=epoch)
    return curves


def _classes_of(states: States, one_class: bool) -> list[Array]:
    """The sets of sources that learn their correlation together: those that were given a class."""
    rows = np.flatnonzero(states.timed & (states.n_obs > 0))
    if one_class:
        return [rows] if len(rows) else []
    labels = states.sources.get("class", pd.Series("", states.sources.index)).fillna("")
    labels = labels.astype(str).str.strip().str.casefold().to_numpy()[rows]
    groups = (rows[labels == label] for label in pd.unique(labels) if label)
    return [group for group in groups if len(group) >= _FEWEST_TO_POOL]


def fit_curves(
    states: States,
    curves: Sequence[Curve],
    how: Learning,
    known: Correlation | None,
) -> tuple[list[RedNoise], ClassNoise | None, Correlation | None]:
    """Each source's model; and if they are of one class, what it learnt and what it passes on."""
    known = None if how.own else known
    groups = [] if known or (how.own and not how.one_class) else _classes_of(states, how.one_class)
    alone = np.setdiff1d(np.arange(len(curves)), np.concatenate([[-1], *groups]))
    noise, shared = None, known
    lone = fit_alone([curves[row] for row in alone], known.members if known else None)
    models = dict(zip(alone, lone, strict=True))
    for rows in groups:
        members = [curves[row] for row in rows]
        fits, learnt = fit_together(members, how)
        models |= zip(rows, fits, strict=True)
        if not (how.own or how.one_class):
            report(Finding("shared-red-noise"))
        if how.one_class:
            shortest, noise = float(np.median([c.shortest for c in members])), learnt.likely()
            if not how.own:
                shared = Correlation.of(learnt, shortest)
    if known:
        report(Finding("prior-red-noise"))
    return [models[row] for row in range(len(curves))], noise, shared


def summarised(
    counts: Counts, models: Sequence[RedNoise], days: float | None
) -> tuple[Counts, Likelihood]:
    """The counts with n_eff and dc_eff, which only summarise the likelihood; and that likelihood.

    `days` is the time scale of a class's data, or None if each source has its own.
    """
    likelihood = _terms_of(models, RedNoise.terms)
    betas = np.array([DEFAULT_PRIOR if days is None else model.beta for model in models])
    on, off = equivalent_counts(likelihood, *betas.T)
    n_eff = np.minimum(np.maximum(on + off, 1), counts.n_obs)
    dc_eff = np.where(on + off > 0, on / np.maximum(on + off, 1e-300), counts.dc)
    return counts.with_effective(n_eff, LONG_RUN, dc_eff, days), likelihood


def _terms_of(models: Sequence[RedNoise], work: Callable[[RedNoise], Terms]) -> Likelihood:
    return Likelihood.of_rows(once_each(work, models, "Finding the likelihoods"))


def of_states(
    states: States,
    how: Learning,
    known: Correlation | None,
    cadence: float | None,
) -> Curves:
    curves = curves_of(states)
    models, noise, shared = fit_curves(states, curves, how, known)
    days = time_scale([curve.span for curve in curves]) if how.one_class else None
    counts, likelihood = summarised(Counts(tally(states)), models, days)
    if not states.timed.all():
        counts, likelihood = _as_counted(counts, likelihood, ~states.timed)
    weights = states.sources["weights"][states.timed].str.removesuffix("+phase")
    if not weights.isin(["equal", "time", "duration"]).all():
        report(Finding("weights-unused"))
    report(*find_misfits(models, counts.names))
    timing = Timing(states, tuple(models), cadence, shared)
    return Curves(counts, timing, likelihood, noise=noise, curves=curves)


def _as_counted(counts: Counts, likelihood: Likelihood, chosen: Array) -> tuple[Counts, Likelihood]:
    """The chosen sources have no times, so they keep the paper's likelihood."""
    table, n_on, n_obs = counts.table.copy(), counts.n_on, counts.n_obs
    table.loc[chosen, ["n_eff", "dc_eff"]] = np.column_stack([n_obs, counts.dc])[chosen]
    rows = list(zip(likelihood.on, likelihood.off, likelihood.log_weight, strict=True))
    for row in np.flatnonzero(chosen):
        rows[row] = n_on[[row]], (n_obs - n_on)[[row]], np.zeros(1)
    return replace(counts, table=table), Likelihood.of_rows(rows)
