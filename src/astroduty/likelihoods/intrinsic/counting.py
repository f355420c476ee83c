"""The rule, applied to each draw of a source's true fluxes."""

from collections.abc import Collection, Iterator
from functools import lru_cache
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from astroduty.common.arguments import Array
from astroduty.common.findings import Finding
from astroduty.common.numerics import evenly_sampled
from astroduty.likelihoods.intrinsic.chain import draw_from
from astroduty.likelihoods.intrinsic.lanes import GAPS, MEAN_LEVEL, SHAPES, TIMINGS
from astroduty.likelihoods.intrinsic.points import Points
from astroduty.likelihoods.intrinsic.true_fluxes import TrueCurve
from astroduty.observations.curves import LightCurves
from astroduty.observations.rules import Rule
from astroduty.observations.statistics import Sample

_TIE = 1 - 1e-6  # A flux at the threshold is on, up to single precision.
# In errors. Fainter fluxes look alike, so which of them meet a fixed threshold is unknown.
_RESOLVED = 0.15
_UNRESOLVED_SCATTER = 0.12  # A relative scatter that the cells of flux can hardly tell from none.
_SIMULATED = 128, 64  # Curves, and the most points of each.
_LANES_SIMULATED = 4
# Under a threshold of their own, DCs crowd under a ceiling and trail down to steady sources. One
# Beta lacks that tail, so such a class has at least this blur, and with it a defensive prior.
_SKEWED = 0.75
_LEVELS_UNKNOWN = 0.05  # A ridge, which gives no slope to a class whose DCs are all alike.


class TrueStates(NamedTuple):
    """What one source's draws say of its states."""

    at: Array  # The observations that say something.
    typical: Array  # The states of the draw with the median count, for the model of red noise.
    shares: Array  # Of each draw that is on, under each set of weights: (sets, draws).
    typical_shares: Array
    threshold: float
    doubt: float  # Σ c (1 - c), over each observation's chance c of being on.

    @property
    def are_certain(self) -> bool:
        return bool(np.abs(self.shares - self.typical_shares[:, None]).max() < 1e-9)


def thresholds_of(flux: Array, rule: Rule) -> Array:
    """The rule's own threshold for each row of fluxes that have no errors."""
    owner = np.repeat(np.arange(len(flux)), flux.shape[1])
    curves = LightCurves("", _no_columns(len(flux)), owner, flux=flux.ravel())
    return rule.threshold(Sample(curves, np.ones(len(owner), bool)))


@lru_cache(maxsize=16)
def _no_columns(n_rows: int) -> pd.DataFrame:
    return pd.DataFrame(index=range(n_rows))


def as_counted(on: Array, threshold: float, weights: Array) -> TrueStates:
    """For a source that has no draws."""
    shares = (weights @ on / weights.sum(axis=1).clip(1e-300)).round(12)
    return TrueStates(np.arange(len(on)), on, shares[:, None], shares, threshold, 0.0)


def true_states(curve: TrueCurve, rule: Rule, counted: float, weights: Array) -> TrueStates:
    """`counted` is the threshold of the measured fluxes, and `weights` is (sets, observations)."""
    (flux, unit, _, holds), weights = curve.draws, weights[:, curve.at]
    weights = weights / weights.sum(axis=1, keepdims=True)
    threshold = np.full(len(flux), counted / unit)
    if rule.follows_true_flux:
        threshold = np.nan_to_num(thresholds_of(flux, rule), nan=np.inf)
    least = np.maximum(threshold, 0 if rule.follows_true_flux else _RESOLVED * curve.error)
    on = flux >= (least * _TIE).astype(np.float32)[:, None]
    shares = np.array([np.einsum("dn,n->d", on, own) for own in weights]).round(12)
    middle = np.argsort(shares[0], kind="stable")[len(flux) // 2]
    # The cells of x are coarse, so a held flux near the threshold flickers. That would pass for
    # fast variability, so a state that the data leave in doubt follows the majority of its hold.
    run, chance = np.cumsum(~holds[middle]), np.count_nonzero(on, axis=0) / len(on)
    typical = np.where(chance % 1 > 0, np.bincount(run, on[middle] - 0.5)[run] > 0, on[middle])
    typical_shares = (weights @ typical).round(12)
    if least[0] > threshold[0]:  # The unknown share of the rest has Jeffreys' distribution.
        unknown = np.sin(np.pi / 2 * (np.arange(len(flux)) + 0.5) / len(flux)) ** 2
        shares += (1 - shares) * np.random.default_rng(0).permutation(unknown)
    level, doubt = float(threshold.mean() * unit), float(chance @ (1 - chance))
    return TrueStates(curve.at, typical, shares, typical_shares, level, doubt)


class ScatterRatio(NamedTuple):
    """The variance of a count under its rule, over that at a fixed threshold with the same DC."""

    own: float = 1.0
    level: float = 0.0  # The normal score of the DC at which it holds.
    trend: tuple[float, float, float] = (0.0, 0.0, 0.0)  # Its log's slope, between two levels.

    def mirrored(self) -> "ScatterRatio":
        slope, low, high = self.trend
        return ScatterRatio(self.own, -self.level, (-slope, -high, -low))

    def at(self, level: Array, n_obs: float) -> Array:
        slope, low, high = self.trend
        ratio = self.own * np.exp(slope * (level.clip(low, high) - np.clip(self.level, low, high)))
        # A count of a few cannot scatter much less than a Poisson count does.
        return 1 + (1 - ratio) * np.expm1(-n_obs * special.ndtr(-np.abs(level)) / 2)


def with_trend(ratios: list[ScatterRatio]) -> list[ScatterRatio]:
    """A more variable source has both a higher DC and a lower ratio. If each kept its own ratio at
    every DC, the active members would outweigh the rest. So the class's regression is followed."""
    level, log_ratio = np.array([(ratio.level, np.log(ratio.own)) for ratio in ratios]).T
    offset = level - level.mean()
    slope = offset @ log_ratio / (offset @ offset + _LEVELS_UNKNOWN)
    return [ratio._replace(trend=(slope, *np.quantile(level, [0.05, 0.95]))) for ratio in ratios]


def blur_of(found: Collection[TrueStates], rule: Rule) -> float:
    """The share of the true states' variance that the measurements leave unresolved."""
    n_obs = sum(len(own.at) for own in found)
    dc = sum(len(own.at) * own.shares[0].mean() for own in found) / max(n_obs, 1)
    doubt = sum(own.doubt for own in found)
    blur = doubt / max(n_obs * dc * (1 - dc), doubt) if doubt > 0.1 else 0.0
    return float(max(blur, _SKEWED * rule.follows_true_flux))


def scatter_ratio(curve: TrueCurve | None, rule: Rule) -> ScatterRatio:
    """A threshold that follows the source rises in a bright stretch, so the count scatters less.

    By how much is simulated from the source's own lanes.
    """
    if curve is None or not rule.follows_true_flux:
        return ScatterRatio()
    lanes, n_obs = curve.draws.lanes, len(curve.at)
    size = min(2 ** round(np.log2(max(n_obs, 4))), _SIMULATED[1])
    variances = []
    for shape, timing in lanes[evenly_sampled(np.ones(len(lanes)), _LANES_SIMULATED)]:
        # A long curve is thinned, but no further than leaves four points in a time scale.
        gap = np.clip(min(TIMINGS[timing][:2]) / 4, 1, max(n_obs / size, 1))
        step = int(np.searchsorted(GAPS, 2 ** np.round(np.log2(gap))))
        variances.append(_variances(rule, int(shape), int(timing), size, step))
    dc, own, fixed = np.mean(variances, axis=0)
    least = 0.03 / size**2  # So that a lane that is never on has a ratio of 1.
    level = special.ndtri((dc * size + 0.3) / (size + 0.6))
    return ScatterRatio((own + least) / (fixed + least), level)


@lru_cache(maxsize=4096)
def _variances(rule: Rule, shape: int, timing: int, size: int, gap: int) -> tuple[float, ...]:
    """In curves from one lane: the DC, and its variance under the rule and at a fixed flux."""
    unknown, unmarked = np.full(size, np.inf), np.zeros(size, bool)
    blank = Points(np.ones(size), unknown, unknown, np.full(size, np.nan), unmarked, unmarked)
    lane = np.array([[shape], [MEAN_LEVEL], [timing]])
    gaps, rng = np.append(len(GAPS) - 1, np.full(size - 1, gap)), np.random.default_rng(lane[:, 0])
    flux = draw_from(blank.rescaled(0, 1), gaps, lane[0], lane[1], lane[2], _SIMULATED[0], rng)[0]
    own = np.mean(flux >= thresholds_of(flux, rule)[:, None], axis=1)
    fixed = np.mean(flux > np.quantile(flux, 1 - own.mean()), axis=1)
    return float(own.mean()), float(own.var()), float(fixed.var())


def doubts_of_threshold(
    curves: list[TrueCurve | None], rule: Rule, names: Array
) -> Iterator[Finding]:
    """For a rule that puts a steady source's threshold within its scatter."""
    if not rule.follows_true_flux:
        return
    if abs(thresholds_of(np.ones((1, 3)), rule)[0] - 1) < _UNRESOLVED_SCATTER / 2:
        scatters = np.array([1 if shape.share else shape.scatter for shape in SHAPES])
        is_steady = [
            curve is not None and scatters[curve.draws.lanes[:, 0]].mean() < _UNRESOLVED_SCATTER
            for curve in curves
        ]
        if any(is_steady):
            yield Finding("steady-at-threshold", names[is_steady], rule=str(rule))
