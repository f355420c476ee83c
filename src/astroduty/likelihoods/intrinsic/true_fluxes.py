"""From the measurements of many sources to draws of their true light curves."""

from collections.abc import Callable
from hashlib import blake2b
from typing import Any, NamedTuple
from zlib import crc32

import numpy as np

from astroduty.common.arguments import Array
from astroduty.common.findings import Finding, report
from astroduty.common.numerics import in_threads
from astroduty.common.progress import showing
from astroduty.likelihoods.interface import Deconvolution
from astroduty.likelihoods.intrinsic import photons
from astroduty.likelihoods.intrinsic.chain import Draws, draw_fluxes, fit_lanes
from astroduty.likelihoods.intrinsic.error_scale import ScaleLikelihood
from astroduty.likelihoods.intrinsic.lanes import FluxModel, learn
from astroduty.likelihoods.intrinsic.limits import infer_limits, points_of
from astroduty.likelihoods.intrinsic.measurements import Measured, rule_of
from astroduty.likelihoods.intrinsic.options import Noise
from astroduty.likelihoods.intrinsic.points import Points
from astroduty.observations.curves import States

_LANES = 32  # That a curve's draws come from.
_OF_MEMBER, _MOST_ALONE, _CELLS_ALONE = 2, 8, 2e6  # Draws from each lane; and draws × points.
_SURE_SCALE = 0.01  # An error of the scale's logarithm, below which it is taken as known.


class TrueCurve(NamedTuple):
    """One source's draws, at those of its observations that say something."""

    at: Array  # Their positions among the source's own.
    draws: Draws
    error: float  # The usual one, in the unit of the draws.
    is_seen: bool  # Whether its mean flux is over twice its error.


class TrueFluxes(NamedTuple):
    curves: list[TrueCurve | None]  # None for a source that has no draws, and is taken as counted.
    kinds: Array | None  # Sources of one kind have learnt together.
    made: Deconvolution

    @property
    def has_draws(self) -> Array:
        return np.array([curve is not None for curve in self.curves])

    @property
    def groups(self) -> list[Array]:
        """The sources that learn together."""
        if self.kinds is None:
            return []
        rows = np.flatnonzero(self.has_draws)
        return [rows[self.kinds[rows] == kind] for kind in np.unique(self.kinds[rows])]

    def take(self, rows: Array) -> "TrueFluxes":
        kinds = None if self.kinds is None else self.kinds[rows]
        return TrueFluxes([self.curves[row] for row in rows], kinds, self.made)

    def without_meaning(self, states: States) -> dict[str, Array]:
        """The sources whose intrinsic DC would be no more than the prior, by the cause."""
        fine, follows = states.unbinned or states, rule_of(states).follows_true_flux
        is_counted = fine.total(Measured.of(fine).as_counted) > 0
        is_unseen = np.array([curve is not None and not curve.is_seen for curve in self.curves])
        return {
            "the errors are all infinite, or the fluxes all 0": ~self.has_draws & ~is_counted,
            "the mean flux is under twice its error, so it sets no threshold": is_unseen & follows,
        }


def true_fluxes(
    states: States,
    noise: Noise,
    learnt: Deconvolution | None = None,
    *,
    kinds: Array | None = None,
) -> TrueFluxes | None:
    """None if the states hold no measurements.

    `learnt` is what a prior's class showed. Failing that, sources of the same number in `kinds`
    learn from each other, and with no `kinds` each is alone.

    No draw depends on the threshold, so a scan's thresholds share them, through `noise.drawn`.
    """
    fine = states.unbinned or states
    if fine.measured is None:
        return None
    is_shared = noise.drawn is not None and not (learnt and learnt.flux_model["scale"])
    drawn = noise.drawn if noise.drawn is not None and is_shared else {}
    key = blake2b(fine.measured.tobytes() + fine.n_obs.tobytes()).digest() if is_shared else b""
    if key not in drawn:
        with showing(noise.progress):
            drawn[key] = _drawn(states, noise, learnt, kinds)
    return drawn[key]


def _drawn(
    states: States, noise: Noise, learnt: Deconvolution | None, kinds: Array | None
) -> TrueFluxes:
    fine = states.unbinned or states
    points, scales, systematic, errors = _points_as_asked(fine, noise, learnt)
    # A point that says nothing is left out, or the model would fill it in and move a good count.
    used = np.flatnonzero(points.informative)
    spans = np.split(used, np.searchsorted(used, fine.bounds[1:-1]))
    rows: Array = np.flatnonzero([len(span) for span in spans])
    thresholds = states.flux_threshold
    is_fixed = not rule_of(states).is_relative and bool(np.all(thresholds[rows] > 0))
    thresholds = thresholds if is_fixed else np.ones(len(spans))
    given = FluxModel.from_dict(learnt.flux_model) if learnt else FluxModel()

    def each(work: Callable[[int], Any], doing: str) -> dict[int, Any]:
        return dict(zip(rows, in_threads(work, rows.tolist(), doing), strict=True))

    def under(scale: float) -> tuple[dict[int, Draws], FluxModel]:
        wide = points.widened(scale, systematic)
        fits = each(
            lambda row: fit_lanes(wide[spans[row]], fine.time[spans[row]]),
            "Telling variability from noise",
        )

        def model_of(group: Array) -> FluxModel:
            return learn([fits[row] for row in group], thresholds[group] if is_fixed else None)

        whole = given if kinds is None or not len(rows) else model_of(rows)
        models = dict.fromkeys(rows, whole)
        if kinds is not None and len(distinct := np.unique(kinds[rows])) > 1:
            for group in (rows[kinds[rows] == kind] for kind in distinct):
                models |= dict.fromkeys(group, model_of(group))

        def draw(row: int) -> Draws:
            own, time = wide[spans[row]], fine.time[spans[row]]
            alone = int(np.clip(_CELLS_ALONE / _LANES / len(own), _OF_MEMBER, _MOST_ALONE))
            size = _LANES // len(scales), alone if kinds is None else _OF_MEMBER
            # So that a result depends on neither the source's name, its unit nor its company.
            rng = np.random.default_rng(
                [noise.seed, crc32(np.argsort(own.centre, kind="stable").tobytes())]
            )
            return draw_fluxes(own, time, fits[row], models[row], thresholds[row], size, rng)

        return each(draw, "Drawing the true fluxes"), whole

    parts, models = zip(*map(under, scales), strict=True)
    wide = points.widened(scales[-1], systematic)
    curves: list[TrueCurve | None] = [None] * len(spans)
    for row in rows:
        curves[row] = _curve(states, row, spans[row], wide, [part.pop(row) for part in parts])
    return TrueFluxes(curves, kinds, Deconvolution(models[-1].to_dict(), systematic, 0.0, errors))


def _curve(states: States, row: int, at: Array, points: Points, parts: list[Draws]) -> TrueCurve:
    """The draws of all the error scales; under --bin, as the means of the bins."""
    own, (flux, unit, lanes, holds) = points[at], parts[0]
    if len(parts) > 1:
        flux = np.vstack([part.flux * np.float32(part.unit / unit) for part in parts])
        lanes, holds = np.vstack([p.lanes for p in parts]), np.vstack([p.holds for p in parts])
    (mean, doubt), error = own.rough_mean(), float(np.median(own.high)) / unit
    if states.unbinned is not None:
        assert states.unbinned.block is not None
        bins, starts, sizes = np.unique(states.unbinned.block[at], True, return_counts=True)
        flux = np.add.reduceat(flux, starts, axis=1) / sizes.astype(np.float32)
        holds = np.logical_and.reduceat(holds, starts, axis=1)
        at, error = bins, error / np.sqrt(np.median(sizes))
    else:
        at = at - states.bounds[row]
    # Limits that the model takes for faint fluxes give no sign of the source.
    is_seen = max(mean, float(flux.mean()) * unit) > 2 * doubt
    return TrueCurve(at, Draws(flux, unit, lanes, holds), error, is_seen)


def _points_as_asked(
    states: States, noise: Noise, learnt: Deconvolution | None
) -> tuple[Points, list[float], float, dict[str, Any]]:
    """Each point's likelihood, the error scales to draw under, the systematic error, and all that
    was assumed of the errors."""
    before = learnt.errors if learnt else {}
    points, states, assumed = _with_limits_and_counts(states, noise, before)
    systematic, scale = noise.systematic or 0.0, noise.error_scale
    if noise.systematic is None and learnt and learnt.systematic:
        systematic = learnt.systematic
        report(Finding("systematic-of-prior", percent=100 * systematic))
    if not points.is_quoted.any():
        if scale is not None:
            needs = "errors, and counts have none"
            report(Finding("option-unused", flag="--error-scale", needs=needs))
        return points, [1.0], systematic, assumed
    if scale is None and "error_scale" in before:
        report(Finding("scale-of-prior", scale=(scale := before["error_scale"])))
    if isinstance(scale, float):
        return points, [scale], systematic, assumed | ({"error_scale": scale} if scale != 1 else {})

    likelihood = ScaleLikelihood(points, states, systematic)
    if (fitted := likelihood.fit() if scale else likelihood.if_needed()) is None:
        return points, [1.0], systematic, assumed
    scale, low, high = fitted
    report(Finding("scale-fitted", scale=scale, low=low, high=high))
    if noise.error_scale and likelihood.runs_high(scale):
        report(Finding("scale-runs-high", scale=scale))
    # Half of the draws at one standard error to each side have the variance of the scale's doubt.
    doubt = np.log(high / low) / 2 / 1.96
    scales = [scale] if doubt < _SURE_SCALE else [scale * np.exp(-doubt), scale * np.exp(doubt)]
    assumed |= {"error_scale": scale, "error_scale_interval": [low, high]}
    return points, scales, systematic, assumed


def _with_limits_and_counts(
    states: States, noise: Noise, before: dict[str, Any]
) -> tuple[Points, States, dict[str, Any]]:
    """`before` is what a prior's class assumed."""
    are_fits = (noise.limits or states.limit_kind) != "depth"
    states, kind = photons.from_test_statistics(states, are_fits, noise.limit_sigma)
    assumed: dict[str, Any] = {"photon_limits": kind} if kind else {}
    states = photons.from_root_n_errors(states)
    if (is_counts := ~np.isnan(Measured.of(states).counts)).any():
        assumed["poisson"] = True
        limits_are: dict[str, Any] = {"has_limits": bool(kind), "are_bayesian": kind == "bayesian"}
        report(Finding("poisson-likelihood", points=int(is_counts.sum()), **limits_are))

    limits = infer_limits(states, noise.limits)
    if limits.bare and not (noise.limits or limits.is_evident) and "limits" in before:
        limits = limits._replace(kind=before["limits"], sigmas=before["limit_sigma"])
    limits = limits._replace(sigmas=noise.limit_sigma or limits.sigmas)
    if limits.bare:
        assumed |= {"limits": limits.kind, "limit_sigma": limits.sigmas}
        code = "limits-depth" if limits.kind == "depth" else "limits-fit"
        report(Finding(code, is_given=bool(noise.limits), points=limits.bare, sigmas=limits.sigmas))
        if not (noise.limits or limits.is_evident) and limits.bare > 0.2 * len(states.on):
            report(Finding("limits-in-doubt", percent=100 * limits.bare / len(states.on)))
    elif not kind and (noise.limits or noise.limit_sigma):
        report(Finding("no-bare-limits"))
    return points_of(states, limits), states, assumed
