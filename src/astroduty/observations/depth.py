"""How deep each point is: the cut by depth, and the flux that a detection rule really asks for."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from scipy.special import bdtr, bdtrc, ndtri

from astroduty.common.arguments import Array
from astroduty.common.findings import Finding
from astroduty.observations.curves import States
from astroduty.observations.limits import limit_sigmas, point_noise
from astroduty.observations.rules import Rule, at_least
from astroduty.observations.statistics import Sample

# These are round values, by judgement. `benchmarks/survey.py` measures the cut's bias with them,
# and how often each warning fires.
_WELL_MEASURED = 5.0  # Sigma. Below it, noise alone makes the highest fluxes have large errors.
_BY_CHANCE = 0.025  # The least chance that noise made a source's detections, for a warning.
DETECTED = 3.0  # Sigma.
_EMPTY = 0.25  # In counts²: the variance of a bin with no background, which would else be exact.
_MANY_EMPTY = 0.02  # Of a source's bins.
_FEWEST_FAINT = 5
# In the logarithm: the scatter that chance gives the limits, and the errors, of one depth.
_OF_LIMITS, _OF_ERRORS = 0.35, 0.15
_FALSE_ALARM_RATE = 0.005
_FEWEST_POINTS = 40
_NOTABLE_SHARE = 0.1  # Of a variance.
# Of a curve's shallow and deep levels. Limits at the best fit plus 2 sigma scatter by less.
_NOTABLE_DEPTH = 1.8
_NOTABLE_RATIO = 1.5  # Of two shares of a curve's points.


def sky_noise(sample: Sample) -> tuple[Array, Array]:
    """Each point's error, and whether that is known to be the error of blank sky."""
    curves = sample.curves
    noise, stated = point_noise(curves, sample.kept), curves.column("depth_error")
    if curves.ts is not None:  # A limit on a fit lies above it, by as much as above 0 at TS = 0.
        sigmas = limit_sigmas(curves, sample.kept)[curves.owner]
        fitted = np.sqrt(np.clip(np.nan_to_num(curves.ts), 0, sigmas**2))
        is_of_fit = curves.is_bare_limit & ~(curves.mid_error > 0)
        noise = np.where(is_of_fit, noise * sigmas / (sigmas + fitted), noise)
    with np.errstate(all="ignore"):
        for told in (_noise_of_counts(sample), _noise_by_exposure(sample, noise)):
            stated = np.where(stated > 0, stated, told)
    return np.where(stated > 0, stated, noise), stated > 0


def _noise_of_counts(sample: Sample) -> Array:
    """g √(B + 1/4), where one count is the flux g, and B counts of background are expected.

    Root-N errors say nothing of blank sky. They are known by their empty bins, whose flux is -g B.
    With no exposures, all of a source's bins are taken to be equally deep.
    """
    curves, owner, flux = sample.curves, sample.curves.owner, sample.flux
    exposure = np.where(curves.column("exposure") > 0, curves.column("exposure"), 1)
    is_empty, found = sample.kept & curves.marks("is_empty"), np.full(len(flux), np.nan)
    if is_empty.any():
        floor = sample.median(flux, is_empty)[owner]
        each = np.where(is_empty, np.nan, curves.mid_error**2 / (flux - floor))
        per_count = sample.median(each * exposure)[owner] / exposure
        are_many = sample.total(is_empty) > _MANY_EMPTY * sample.total(sample.kept)
        found = np.where(are_many[owner], per_count * np.sqrt(_EMPTY - floor / per_count), found)
    if curves.counts is not None:
        background = np.nan_to_num(curves.column("background"))
        net = curves.counts - background
        per_count = sample.median(flux * exposure / net)[owner] / exposure
        differs = np.abs(flux / per_count - net) > 0.05 * (np.abs(net) + 1)
        is_net_rate = sample.total(sample.kept & differs) <= 0.1 * sample.total(sample.kept)
        found = np.where(is_net_rate[owner], per_count * np.sqrt(background + _EMPTY), found)
    return found


def _noise_by_exposure(sample: Sample, noise: Array) -> Array:
    """The error of blank sky as a power of the exposure, where the faint points follow one.

    A limit grows with what was measured, and is not made as a detection's error is. An exposure
    judges both alike.
    """
    curves, owner, exposure = sample.curves, sample.curves.owner, sample.curves.column("exposure")
    if curves.exposure is None:
        return exposure
    is_known = sample.kept & (noise > 0) & (noise < np.inf) & (exposure > 0)
    has_limits = sample.total(is_known & curves.is_bare_limit) >= _FEWEST_FAINT
    is_faint = is_known & np.where(has_limits[owner], curves.is_bare_limit, sample.flux < noise)
    faint, x, y = replace(sample, kept=is_faint), np.log(exposure), np.log(noise)
    x, level = x - faint.mean(x)[owner], faint.mean(y)[owner]
    # Noise falls as the root of the exposure where the background rules, and else in proportion.
    slope = np.clip(np.nan_to_num(faint.mean(x * y) / faint.mean(x * x)), -1, -0.5)[owner]
    scatter = np.sqrt(faint.mean((y - level - slope * x) ** 2))
    follows = scatter < np.where(has_limits, _OF_LIMITS, _OF_ERRORS)
    follows &= sample.total(is_faint) >= _FEWEST_FAINT
    return np.where(follows[owner], np.exp(level + slope * x), np.nan)


def deep_enough(
    sample: Sample, noise: Array, is_of_sky: Array, largest_error: Array, on: Array
) -> Array:
    """Mark the points at which blank sky would have had at most each source's `largest_error`."""
    curves = sample.curves
    deep = at_least(largest_error[curves.owner], noise) | curves.marks("is_lower")
    # Only the error of a measured flux holds any of the source's own noise.
    is_open = sample.kept & np.isfinite(noise) & ~is_of_sky & ~curves.marks("is_lower")
    may_grow = is_open & sample.measured
    grows = _errors_grow(sample, noise, may_grow)
    is_clear = on & may_grow & (sample.flux >= np.where(grows, 2, DETECTED)[curves.owner] * noise)
    in_doubt = grows | (sample.total(may_grow & (sample.flux >= _WELL_MEASURED * noise)) > 0)
    in_doubt &= (sample.total(may_grow & ~deep) > 0) & (largest_error > 0)
    n_kept, n_deep = sample.total(sample.kept), sample.total(sample.kept & deep)
    for row, points in curves.in_time_order(is_open & in_doubt[curves.owner]):
        # The limits, as fluxes of 0, show where the errors start from.
        flux = np.where(may_grow[points], sample.flux[points], 0) / largest_error[row]
        variance = (noise[points] / largest_error[row]) ** 2
        own = _source_variance(flux, variance)
        may_swamp = grows[row] & (own > 1e-6 * variance)
        passes = deep[points] | (variance - own <= 1)
        # Where the source's own noise swamps the sky's, the error no longer tells the depth. If too
        # few bright points pass for chance, the best measured of the rest make up their share.
        is_bright = (may_swamp | (own > _NOTABLE_SHARE)) & is_clear[points]
        n_others = n_kept[row] - is_bright.sum()
        others_passed = n_deep[row] - deep[points].sum() + passes[~is_bright].sum()
        share = others_passed / n_others if n_others else 1
        wanted = share * is_bright.sum()
        if (missing := wanted - passes[is_bright].sum()) > 2 * np.sqrt(wanted * (1 - share)):
            is_swamped = may_swamp | (own > _NOTABLE_SHARE * variance)
            swamped = np.flatnonzero(is_bright & ~passes & is_swamped)
            order = np.argsort(variance[swamped] / own[swamped], kind="stable")
            passes[swamped[order[: round(missing)]]] = True
        deep[points] = passes
    return deep


def _errors_grow(sample: Sample, noise: Array, among: Array) -> Array:
    """Mark the sources whose errors are significantly larger at their higher fluxes.

    Blank sky has large errors at its highest fluxes too, but as much so at its lowest.
    """
    owner, flux = sample.curves.owner, sample.flux
    usual_flux, usual_noise = (sample.median(values, among)[owner] for values in (flux, noise))
    agree = (flux - usual_flux) * (noise - usual_noise)
    more, fewer = sample.total(among & (agree > 0)), sample.total(among & (agree < 0))
    return more - fewer > 2.5 * np.sqrt(more + fewer)


def _source_variance(flux: Array, variance: Array) -> Array:
    r"""The part of each variance that is due to the source's own flux.

    Photon noise and calibration make :math:`\sigma^2 = \sigma_{sky}^2 + a f + b f^2` at a flux
    :math:`f`. The sky's part differs
    between images but not with the flux, so the deepest images trace the lower envelope of
    :math:`\sigma^2` against :math:`f`. A linear programme finds the highest such curve, with no
    negative coefficient, that lies below every point.
    """
    from scipy.optimize import linprog

    terms = np.maximum(flux, 0)[:, None] ** np.arange(3)
    shares = terms / variance[:, None]
    scale = shares.max(axis=0, initial=1e-300)
    brightest_first = np.argsort(-flux)
    ordered = variance[brightest_first]
    # A point is above the envelope in any case if a brighter one has a smaller error.
    front = brightest_first[ordered <= np.minimum.accumulate(ordered)]
    fit = linprog(-(shares / scale).mean(axis=0), shares[front] / scale, np.ones(len(front)))
    return terms[:, 1:] @ (fit.x / scale)[1:] if fit.success else np.zeros(len(flux))


def drops_flares(sample: Sample, deep: Array, is_flare: Array) -> Array:
    """Mark the sources whose flares pass the cut significantly less often than the rest."""
    flares, others = sample.kept & is_flare, sample.kept & ~is_flare
    n_flares, n_passed = (sample.total(mask).astype(int) for mask in (flares, flares & deep))
    share = sample.total(others & deep) / np.maximum(sample.total(others), 1)
    is_significant = bdtr(n_passed, n_flares, share) < _FALSE_ALARM_RATE / sample.n_sources
    return is_significant & (_NOTABLE_RATIO * n_passed < share * n_flares)


def detection_levels(sample: Sample, rule: Rule) -> Array:
    """The flux that each point needed to meet a detection rule."""
    curves, noise = sample.curves, point_noise(sample.curves, sample.kept)
    if rule.sigmas is not None:
        return rule.sigmas * noise
    # Only a source with limits shows where detections end.
    has_limits = sample.total(curves.marks("is_limit")) > 0
    sigmas = limit_sigmas(curves, sample.kept)[has_limits]
    return noise * (np.median(sigmas) if len(sigmas) else np.nan)


def effective_threshold(sample: Sample, levels: Array, on: Array) -> Array:
    """Each source's median level. It is that of the off points, whose errors no flare raises."""
    is_known = sample.kept & np.isfinite(levels)
    always_on = sample.total(is_known & ~on) == 0
    return sample.median(levels, is_known & (~on | always_on[sample.curves.owner]))


def find_uneven_depth(states: States, flux: Array, level: Array, rule: Rule) -> Iterator[Finding]:
    """Say where a curve's DC depends on how well its points were measured.

    The best-measured quarter must be on more often than the worst, significantly and by half as
    much again. And depth must be the cause: the best quarter's own fluxes must give that much
    less at the worst quarter's level.
    """
    is_known = np.isfinite(level)
    rows = np.flatnonzero(states.total(is_known) >= _FEWEST_POINTS)
    least_score = -ndtri(_FALSE_ALARM_RATE / max(len(rows), 1))
    # A quick screen: with a notable range, an eighth of the off points lie far from any level.
    is_off = is_known & ~states.on
    n_off = states.total(is_off)
    typical = (states.total(np.where(is_off, level, 0)) / np.maximum(n_off, 1))[states.owner]
    reach = np.sqrt(_NOTABLE_DEPTH)
    n_far = states.total(is_off & ((level > reach * typical) | (reach * level < typical)))
    found = {}
    for row in rows[((8 * n_far >= n_off) & (states.total(states.on) > least_score**2))[rows]]:
        first, stop = states.bounds[row : row + 2]
        points = first + np.flatnonzero(is_known[first:stop])
        size = len(points) // 4
        order = points[np.argpartition(level[points], [size, len(points) - size])]
        best, worst = order[:size], order[-size:]
        high, low = states.on[best].mean(), states.on[worst].mean()
        spread = np.sqrt((high + low) * (2 - high - low) / (2 * size))
        if high - low > least_score * spread and high > _NOTABLE_RATIO * low:
            # Among the off points alone, since a limit's error is a guess and a flare's is raised.
            deep, shallow = np.quantile(level[points][~states.on[points]], [0.125, 0.875])
            survive = states.on[best] & (flux[best] >= level[best] * shallow / deep)
            if shallow > _NOTABLE_DEPTH * deep and high > _NOTABLE_RATIO * survive.mean():
                found[row] = (100 * high, 100 * low, shallow / deep)
    if found:
        high, low, ratio = np.mean(list(found.values()), axis=0).tolist()
        names = states.sources["source"].to_numpy()[list(found)]
        yield Finding("depth-varies", names, rule=str(rule), best=high, worst=low, ratio=ratio)


def find_false_alarms(states: States, rule: Rule) -> Iterator[Finding]:
    """Say where pure noise would meet a detection rule about as often as the source did."""
    if (rate := rule.false_alarm_rate) is not None:
        n_on = states.total(states.on).astype(int)
        suspect = (n_on > 0) & (bdtrc(np.maximum(n_on - 1, 0), states.n_obs, rate) > _BY_CHANCE)
        if (suspect := suspect & (states.sources["rule"] == str(rule)).to_numpy()).any():
            names = states.sources["source"][suspect]
            yield Finding("false-alarms", names, rule=str(rule), percent=100 * rate)
