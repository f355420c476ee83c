"""The intrinsic DC as a likelihood, with or without red noise.

For independent states, the chance of a true share given the DC is the binomial. Under red noise it
is the beta-binomial with the variance that the spectra imply at the source's own times.
"""

from abc import abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, ClassVar, NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from astroduty.common.arguments import Array
from astroduty.common.findings import report
from astroduty.common.numerics import draw_columns, evenly_sampled, in_threads, map_batches
from astroduty.common.progress import tracked
from astroduty.likelihoods.binomial import Binomial
from astroduty.likelihoods.correlated import Curves, curves_of, fit_curves, summarised
from astroduty.likelihoods.interface import Deconvolution, Observed, Timing, whole_counts
from astroduty.likelihoods.intrinsic.counting import (
    ScatterRatio,
    TrueStates,
    as_counted,
    blur_of,
    doubts_of_threshold,
    scatter_ratio,
    true_states,
    with_trend,
)
from astroduty.likelihoods.intrinsic.measurements import rule_of
from astroduty.likelihoods.intrinsic.shares import (
    Shares,
    jeffreys,
    learn_dcs,
    log_chances,
    overlaps,
)
from astroduty.likelihoods.intrinsic.true_fluxes import TrueFluxes
from astroduty.likelihoods.red_noise.correlation import Correlation
from astroduty.likelihoods.red_noise.fitting import Learning, time_scale
from astroduty.likelihoods.red_noise.source import RedNoise
from astroduty.likelihoods.terms import Likelihood, Terms
from astroduty.observations.cadence import time_weights
from astroduty.observations.counts import Counts, tally
from astroduty.observations.curves import States

_BINOMIAL = 1e8  # The concentration of a beta-binomial that adds no scatter.
_LEVELS = np.array([0, 1, 2, 3.5])  # At which a count's variance is worked out.
_SPECTRA, _VARIANCES = 16, 4  # That stand for all a source's spectra, and for their variances.
_UNLIKELY = 1e-3  # A spectrum's probability, as a share of the likeliest one's.
_SURELY_ON = 0.9  # An expected number of true on states.


@dataclass(frozen=True, eq=False)
class _OfTrueStates(Observed):
    """Data that give only the chances of each true count."""

    drawn: States | None = None  # One draw of the true states, which a stored fit has no need of.
    has_draws: Array | None = None  # A source that has none is as counted.

    @property
    def is_intrinsic(self) -> Array:
        return np.ones(len(self.counts.table), bool) if self.has_draws is None else self.has_draws

    @property
    def noun(self) -> str:
        return "true states, free of noise"

    def columns(self, default_prior: Array | None) -> dict[str, Array]:
        own = np.resize(self.is_intrinsic, len(self.counts.table))
        return {"intrinsic": own} | super().columns(default_prior)

    @property
    def suspected_selection(self) -> int:
        """Noise alone can put every source on, so the sign of a selection is in the true states."""
        return int(self._true[0].typical()[0].min() > _SURELY_ON)

    @property
    def best_states(self) -> tuple[States | None, Array]:
        true = self._true[0]
        share = true.on / np.maximum(true.on + true.off, 1e-300)
        mean = np.sum(true.shares * share, axis=1, keepdims=True)
        return self.drawn, np.sqrt(np.sum(true.shares * (share - mean) ** 2, axis=1))

    @property
    @abstractmethod
    def _true(self) -> tuple[Likelihood, Array]:
        """The true counts, and the concentration of each source's P(s | p)."""

    def counted(self, rows: Array, dcs: Callable[[], Array], rng: np.random.Generator) -> Array:
        return _whole(self._shares(rows, dcs(), rng) * self.tallies[1][rows], rng)

    def _shares(self, rows: Array, dc: Array, rng: np.random.Generator) -> Array:
        """Draws of the true share, given draws of the DCs: (draws, sources)."""
        true, size, seed = self._true[0].take(rows), self._true[1][rows], rng.integers(2**63)

        def work(at: slice) -> Array:
            own, p = true.take(at), dc.T[at, :, None].clip(1e-12, 1 - 1e-12)
            a, b = p * size[at, None, None], (1 - p) * size[at, None, None]
            # The beta-binomial, without the factors that a source's true counts all share.
            found = special.gammaln(a + own.on[:, None]) + special.gammaln(b + own.off[:, None])
            chances = special.softmax(found + own.log_weight[:, None], axis=2)
            own_rng = np.random.default_rng([seed, at.start])
            chosen = draw_columns(chances.reshape(-1, true.n_terms), own_rng)
            shares = own.on / np.maximum(own.on + own.off, 1e-300)
            return np.take_along_axis(shares, chosen.reshape(len(own), -1), axis=1)

        return map_batches(work, len(rows), len(dc) * true.n_terms).T

    def _after_deconvolution(self, method: str) -> str:
        assert self.deconvolution is not None
        return f"{self.deconvolution.describe()} {method}"


@dataclass(frozen=True, eq=False)
class Intrinsic(_OfTrueStates, Binomial):
    """The true states, taken to be independent. The `terms` are the true counts."""

    name: ClassVar[str] = "intrinsic"

    @property
    def _true(self) -> tuple[Likelihood, Array]:
        return self.likelihood, np.full(len(self.likelihood), _BINOMIAL)

    @property
    def orbits(self) -> dict[int, tuple[float, float]]:
        """Noisy states have a profile only through the model in time."""
        return {}

    def describe(self) -> str:
        return self._after_deconvolution(super().describe())


@dataclass(frozen=True, eq=False, kw_only=True)
class IntrinsicCurves(_OfTrueStates, Curves):
    """The true states, under the model of red noise. Each of the `curves` is one draw of them."""

    name: ClassVar[str] = "intrinsic curves"

    true_counts: Likelihood
    concentration: Array  # Of each source's P(s | p), at its own DC.
    curve_shares: Array | None = None  # Of the `curves`, which a stored fit has no need of.

    @property
    def _true(self) -> tuple[Likelihood, Array]:
        return self.true_counts, self.concentration

    @cached_property
    def tallies(self) -> tuple[Array, Array]:
        on, off = self.true_counts.typical()
        scale = self.counts.n_obs / np.where(on + off > 0, on + off, np.inf)
        return whole_counts(on * scale, off * scale)

    def simulate(self, rows: Array, dc: Array, least: int, rng: np.random.Generator) -> Array:
        size, p = self.concentration[rows], dc.clip(1e-12, 1 - 1e-12)
        trials = np.maximum(self.true_counts.total[rows].round(), 1).astype(np.int64)
        on = rng.binomial(trials, rng.beta(p * size, (1 - p) * size))
        return _whole(on / trials * self.tallies[1][rows], rng)

    def span_draws(self, row: int, dc: Array, rng: np.random.Generator) -> Array:
        """The span of the source's one curve, moved by how far another draw's share is from its.

        The moves are in arcsin √share, in which a count's scatter is the same everywhere.
        """
        assert self.curve_shares is not None
        if not len(self.curves[row].on):
            return dc
        share = self._shares(np.array([row]), dc[:, None], rng)[:, 0]
        shift = np.arcsin(np.sqrt(share)) - np.arcsin(np.sqrt(self.curve_shares[row]))

        def moved(shares: Array, by: Array) -> Array:
            return np.where(by == 0, shares, np.sin(np.arcsin(np.sqrt(shares)) + by) ** 2)

        span = super().span_draws(row, moved(dc, -shift), rng)
        return moved(span, rng.permutation(shift)).round(12)

    def describe(self) -> str:
        return self._after_deconvolution(
            f"{super().describe()} The filter followed one draw of the true states, and served to "
            "weigh the spectra. The true count was then taken to be beta-binomial, with the "
            "variance that they imply at the source's own times, and under the source's own rule."
        )

    def to_arrays(self) -> dict[str, Array]:
        own = self.true_counts.to_arrays("true") | {"count_concentration": self.concentration}
        return super().to_arrays() | own

    @classmethod
    def stored_fields(cls, stored: Mapping[str, Array]) -> dict[str, Any]:
        true, size = Likelihood.from_arrays(stored, "true"), stored["count_concentration"]
        return super().stored_fields(stored) | {"true_counts": true, "concentration": size}


def _whole(counts: Array, rng: np.random.Generator) -> Array:
    """Rounded at random, which keeps their mean."""
    return np.floor(counts.round(6) + rng.random(counts.shape)).astype(np.int64)


class _Chances(NamedTuple):
    """One source's P(s_j | p), with the beta-binomial that stands for it at its own DC."""

    shares: Shares
    level: Array
    log_chance: Array  # (shares, levels)
    trials: float
    size: float

    def terms(self, log_weight: Array) -> Terms:
        on, off = self.shares.share * self.trials, (1 - self.shares.share) * self.trials
        return on, off, log_weight - special.betaln(on + 1, off + 1)


def independent(counted: Observed, true: TrueFluxes) -> Intrinsic:
    states = counted.timing.states
    assert states is not None
    found, drawn, table = _true_states(states, true, states.weight[None])

    def work(own: TrueStates) -> _Chances:
        shares = Shares.of(own.shares[0], len(own.at))
        level = shares.levels(max(shares.size, 1))
        chances = log_chances(shares.share[:, None], special.ndtr(level), shares.size, _BINOMIAL)
        return _Chances(shares, level, chances, shares.size, _BINOMIAL)

    chances = [*map(work, found)]
    weights, made = _over_the_lanes_prior(chances, found, true, states)
    terms = Likelihood.of_rows([*map(_Chances.terms, chances, weights)])
    return Intrinsic(
        Counts(table), counted.timing, terms, made, drawn=drawn, has_draws=true.has_draws
    )


def correlated(
    states: States,
    true: TrueFluxes,
    how: Learning,
    known: Correlation | None,
    cadence: float | None,
) -> IntrinsicCurves:
    # The model in time takes each observation as one look, whatever its exposure.
    by_exposure = ((states.sources["weights"] == "exposure").to_numpy() & states.timed)[
        states.owner
    ]
    weight = np.where(by_exposure, 1, states.weight)
    by_time = np.where(states.timed[states.owner], time_weights(states), weight)
    found, drawn, table = _true_states(states, true, np.array([weight, by_time]))
    curves, ratios = curves_of(drawn), _scatter_ratios(states, true)
    filtered, noise, shared = fit_curves(drawn, curves, how, known)
    curve_shares = np.zeros(len(curves))

    def work(row: int) -> _Chances:
        own, mix = found[row], _mix_of_weights(filtered[row], found[row])
        curve_shares[row] = mix @ own.typical_shares
        return _under_spectra(filtered[row], Shares.of(mix @ own.shares, len(own.at)), ratios[row])

    chances = [*map(work, tracked(range(len(curves)), None, "Weighing the true counts"))]
    weights, made = _over_the_lanes_prior(chances, found, true, states)
    models = list(filtered)
    for row, own in enumerate(found):
        # For known states at a fixed threshold, the filter's own likelihood is the right one.
        if ratios[row].own != 1 or not (own.are_certain and curves[row].is_timed):
            models[row] = _with_likelihood(filtered[row], chances[row], weights[row])
    days = time_scale([curve.span for curve in curves]) if how.one_class else None
    counts, likelihood = summarised(Counts(table), models, days)
    return IntrinsicCurves(
        counts,
        Timing(states, tuple(models), cadence, shared),
        likelihood,
        made,
        drawn=drawn,
        has_draws=true.has_draws,
        noise=noise,
        curves=curves,
        true_counts=Likelihood.of_rows([*map(_Chances.terms, chances, weights)]),
        concentration=np.array([own.size for own in chances]),
        curve_shares=curve_shares.clip(0, 1),
    )


def _with_likelihood(fit: RedNoise, chances: _Chances, log_weight: Array) -> RedNoise:
    """With the shares' likelihood in place of the filter's, and the spectra weighed as it found."""
    level, values = chances.level, np.logaddexp.reduce(chances.log_chance + log_weight[:, None])
    fit = fit.keeping(fit.posterior > _UNLIKELY * fit.posterior.max())
    mu = None if fit.mu is None else fit.mu[:, np.abs(level[:, None] - fit.level).argmin(axis=1)]
    values = np.broadcast_to(values, (len(fit.spectra), len(level)))
    return replace(fit, weight=fit.posterior, level=level, values=values, spline=None, mu=mu)


def _true_states(
    states: States, true: TrueFluxes, weights: Array
) -> tuple[list[TrueStates], States, pd.DataFrame]:
    """Each source's; its typical draw, under the first set of `weights`; and the counts table."""
    rule, counted, table = rule_of(states), states.flux_threshold, tally(states)
    report(*doubts_of_threshold(true.curves, rule, table["source"].to_numpy()))

    def work(row: int) -> TrueStates:
        curve, points = true.curves[row], slice(*states.bounds[row : row + 2])
        if curve is None:
            own = as_counted(states.on[points], counted[row], weights[:, points])
        else:
            own = true_states(curve, rule, counted[row], weights[:, points])
        if not states.inactive:
            return own
        return own._replace(shares=1 - own.shares, typical_shares=1 - own.typical_shares)

    found = [*map(work, range(len(table)))]
    at = np.concatenate([own.at + first for own, first in zip(found, states.bounds, strict=False)])
    on = np.concatenate([own.typical for own in found])
    if rule.is_relative:
        table["intrinsic_threshold"] = states.as_shown(np.array([own.threshold for own in found]))
    return found, replace(states.keep(at), on=on, weight=weights[0, at]), table


def _scatter_ratios(states: States, true: TrueFluxes) -> list[ScatterRatio]:
    ratios = in_threads(partial(scatter_ratio, rule=rule_of(states)), true.curves)
    for members in true.groups:
        for row, ratio in zip(members, with_trend([ratios[row] for row in members]), strict=True):
            ratios[row] = ratio
    return [ratio.mirrored() for ratio in ratios] if states.inactive else ratios


def _mix_of_weights(fit: RedNoise, own: TrueStates) -> Array:
    """The parts of the count's weights and of weights by time, in the share that is counted.

    Visits that follow the source's state bias a plain count, and the filter allows for them. So the
    mix is the one under which the filter's curve has the share that the filter finds likeliest.
    """
    plain, by_time = own.typical_shares
    likeliest = special.ndtr(fit.level[np.argmax(fit.weight @ fit.table())])
    part = np.clip((likeliest - plain) / (by_time - plain), 0, 1) if by_time != plain else 0.0
    return np.array([1 - part, part])


def _under_spectra(fit: RedNoise, shares: Shares, ratio: ScatterRatio) -> _Chances:
    """Averaged over the spectra."""
    level = shares.levels(np.clip(shares.n_obs / min(ratio.own, 1), 1, shares.most))
    dc = special.ndtr(level)
    variance = np.exp([np.interp(np.abs(level), _LEVELS, own) for own in _log_variances(fit)])
    factor = ratio.at(level, shares.n_obs)
    trials = np.minimum(shares.n_obs / np.minimum(factor, 1), shares.most)
    # The beta-binomial's correlation between two trials is 1 / (size + 1).
    overlap = (factor * variance * trials - 1) / np.maximum(trials - 1, 1)
    size = 1 / overlap.clip(1 / _BINOMIAL, 1 - 1e-6) - 1
    chances = log_chances(shares.share[:, None, None], dc, trials, size)
    own = np.searchsorted(dc[:-1], shares.mass @ shares.share)
    typical = 1 / np.mean(1 / (size[:, own] + 1)) - 1
    chances = special.logsumexp(chances, axis=1) - np.log(_VARIANCES)
    return _Chances(shares, level, chances, float(trials[own]), typical)


def _log_variances(fit: RedNoise) -> Array:
    """Of the share, over p (1 - p): a few that are as likely as each other, at each of `_LEVELS`.

    For N independent states it is 1 / N.
    """
    if not fit.curve.span:
        return np.full((_VARIANCES, len(_LEVELS)), -np.log(max(len(fit.curve.on), 1)))
    kept, repeats = np.unique(evenly_sampled(fit.posterior, _SPECTRA), return_counts=True)
    (lags, pairs), spectra = fit.curve.lags(), fit.spectra[kept]
    each = pairs @ spectra.autocorrelation(lags, special.ndtr(-_LEVELS)[:, None, None])
    found = np.log(np.transpose(each) + 1 - pairs.sum()).repeat(repeats, axis=0)
    return found[np.argsort(found[:, 1])].reshape(_VARIANCES, -1, len(_LEVELS)).mean(axis=1)


def _over_the_lanes_prior(
    chances: list[_Chances], found: list[TrueStates], true: TrueFluxes, states: States
) -> tuple[list[Array], Deconvolution]:
    """The log weight of each source's shares, in the equation of `shares`; and what a class that
    has learnt π carries on. That is stored as of the on state."""
    tables = [overlaps(own.level, own.log_chance) for own in chances]
    made = replace(true.made, blur=blur_of(found, rule_of(states)))
    order = -1 if states.inactive else 1

    def learnt(rows: Array) -> Array:
        return learn_dcs([chances[row].shares for row in rows], [tables[row][0] for row in rows])

    dcs = np.tile(np.array(made.flux_model["dcs"] or jeffreys())[::order], (len(chances), 1))
    for members in true.groups:
        dcs[members] = learnt(members)
    if true.groups:
        whole = dcs[true.has_draws].mean(axis=0)[::order]
        made = replace(made, flux_model=made.flux_model | {"dcs": whole.tolist()})
    weights = [
        np.log(own.shares.mass / (table @ (prior / jeffreys()))) - peak
        for own, (table, peak), prior in zip(chances, tables, dcs, strict=True)
    ]
    return [weight - weight.max() for weight in weights], made
