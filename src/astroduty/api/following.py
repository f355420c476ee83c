"""One source's states, point by point, once its noise is allowed for."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from astroduty.api.sorting import LEAST_SIGMAS, Definition, Sorted
from astroduty.common.arguments import Array, interval_columns, interval_tails
from astroduty.likelihoods.intrinsic.true_fluxes import TrueCurve, TrueFluxes
from astroduty.likelihoods.several.peaks import find_peaks
from astroduty.observations.curves import MAG, States, magnitude_of
from astroduty.source.shares import Track

_NAMES_OF_PEAKS = (["single"], ["low", "high"], ["low", "middle", "high"])
_MOST_PIECES = 20_000  # Into which a source's bins of unequal length are cut.


class Followed(NamedTuple):
    track: Track
    counted: Array  # The state of each point as measured; -1 where it decides nothing.
    curve: TrueCurve | None  # Under noise, draws of the true fluxes, or of the states' numbers.
    edges: Array  # In the one or the other.
    facts: pd.DataFrame  # A row per state, with all but its share.
    transitions: pd.DataFrame


def follow_source(
    found: Sorted,
    row: int,
    definition: Definition,
    true: TrueFluxes | None,
    seed: int,
    levels: tuple[float, ...],
) -> Followed:
    from astroduty.likelihoods.several.switching import Quantity, follow

    own, edges, names = found.states.take([row]), found.edges[row], found.names
    points = found.points.iloc[slice(*found.states.bounds[row : row + 2])]
    facts: dict[str, Any] = {}
    flux, counted = points["flux"].to_numpy(), points["state"].to_numpy()
    curve, ratio = true.curves[row] if true else None, np.full(len(flux), np.nan)
    scale, systematic, draws = 0.0, 0.0, None  # With no model of the noise, every point is exact.
    if true and curve:
        scale, systematic = true.made.errors.get("error_scale", 1), true.made.systematic
        draws = curve.draws.flux[::4] * curve.draws.unit
    error = np.nan_to_num(np.hypot(scale * points["error"].to_numpy(), systematic * flux))
    if definition.is_auto:
        edges, facts["log_odds"] = find_peaks(flux, error)
        counted, names = np.searchsorted(edges, flux, "right"), _NAMES_OF_PEAKS[len(edges)]
        names = list(definition.names) if len(definition.names or ()) == len(names) else names
    # The states of hardness all lie above the last edge in flux.
    ranges = _ranges(edges)[np.minimum(np.arange(len(names)), len(edges))]
    quantities, sorting = [Quantity(flux, error, ranges)], edges
    if definition.hardness:
        angle, doubt, angles, ratio = _hardness(points, definition.hardness_edges)
        place = np.where(np.isnan(angle), -1, len(edges) + np.searchsorted(angles, angle, "right"))
        counted = np.where(counted < len(edges), counted, place)
        of_states = np.vstack([*[(0, np.inf)] * len(edges), _ranges(angles)]).clip(0, np.pi / 2)
        quantities.append(Quantity(angle, scale * doubt, of_states))
    if definition.hardness or curve is None:
        sorting = np.arange(1, len(names)) - 0.5

    if curve is None:
        time, pieces = _in_pieces(own)
        numbers = np.where(counted < 0, np.nan, counted)[pieces]
        chain = follow(time, [Quantity(numbers, 0 * pieces, _ranges(sorting))], seed)
    else:
        chain = follow(own.time, quantities, seed)
    state = chain.likeliest if curve else counted
    if curve and definition.hardness:
        # Beside a faint state, a bright point that lacks a hardness is judged by its neighbours.
        counted = state = state if len(edges) else np.where(counted < 0, -1, state)
        paths = chain.paths[:, counted >= 0].astype(np.float32)
        drawn = curve.draws._replace(flux=paths, unit=1.0, holds=np.zeros(paths.shape, bool))
        curve = curve._replace(at=np.arange(paths.shape[1]), draws=drawn, error=0.0)

    unit, bands = found.units[row], definition.hardness or ""
    tails = np.quantile(chain.dwell, [0.5, *interval_tails(levels)], axis=0)
    columns = ["dwell_days", *(f"dwell_days_{end}" for end in interval_columns(levels))]
    facts = {
        "state": names,
        **dict(zip(columns, tails, strict=True)),
        "step_days": chain.step,
    } | facts
    if definition.edges:
        ends = np.where(np.isfinite(ranges), ranges, np.nan)
        facts["flux_from"], facts["flux_to"] = (magnitude_of(ends) if unit == MAG else ends).T
        facts["flux_unit"] = unit
    ratios = np.array(definition.hardness_edges or ())
    track = Track(names, own.time, state, flux, ratio, draws, edges, ratios, unit, bands)
    transitions = pd.DataFrame(chain.transitions, names, names)
    return Followed(track, counted, curve, sorting, pd.DataFrame(facts), transitions)


def _ranges(edges: Array) -> Array:
    return np.column_stack([np.append(-np.inf, edges), np.append(edges, np.inf)])


def _hardness(points: pd.DataFrame, ratios: tuple[float, ...]) -> tuple[Array, ...]:
    """The angle arctan(A / c B), its error, the edges as angles, and the ratio A / B itself.

    A ratio's error has long tails. With c such that both bands have alike errors, the angle's is
    close to normal.
    """
    a, a_error, b, b_error = points[["a", "a_error", "b", "b_error"]].to_numpy().T
    has_errors = (a_error > 0) & (b_error > 0)
    c = np.median(a_error[has_errors] / b_error[has_errors]) if has_errors.any() else 1.0
    total = a + c * b
    a = np.where((total > 0) & (total >= LEAST_SIGMAS * np.hypot(a_error, c * b_error)), a, np.nan)
    error = c * np.hypot(b * a_error, a * b_error) / (a**2 + (c * b) ** 2)
    ratio = a / np.where(b > 0, b, np.nan)
    return np.arctan2(a, c * b), error, np.arctan(np.array(ratios) / c), ratio


def _in_pieces(own: States) -> tuple[Array, Array]:
    """Times and positions of the points. A bin that counts by its length becomes several."""
    points = np.arange(len(own.time))
    if own.duration is None or not own.sources["weights"].iloc[0].startswith("duration"):
        return own.time, points
    piece = max(
        own.duration.min(), min(1, np.median(own.duration)), own.duration.sum() / _MOST_PIECES
    )
    sizes = np.maximum(np.round(own.duration / piece), 1).astype(int)
    points = points.repeat(sizes)
    place = (np.arange(len(points)) - np.searchsorted(points, points) + 0.5) / sizes[points] - 0.5
    return own.time[points] + place * own.duration[points], points
