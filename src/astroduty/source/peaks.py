"""The shortest interval and the mode of distributions that may have several peaks and spikes."""

from collections.abc import Callable
from typing import Protocol, Self

import numpy as np
from scipy import special

from astroduty.common.arguments import Array

# A stretch is searched further while it could hold an interval shorter by this share.
_GAIN_IF_SMOOTH, _GAIN = 0.03, 1e-5
_NEAR_AN_END = 1e-7
_MODE_TAIL = 1e-4  # A spike with less probability than this is not the mode.
_MOST_SECANT_STEPS = 10

Trials = Callable[[Array, Array | float], Array]  # Of (rows, place).


class Distributions(Protocol):
    """One distribution on [0, 1] per row."""

    def rows(self, chosen: Array) -> Self: ...
    def pdf(self, x: Array) -> Array: ...
    def quantile(self, p: Array | float) -> Array: ...


def shortest_interval(of: Distributions, level: float, one_peak: Array) -> tuple[Array, Array]:
    """The shortest interval that holds `level`. `one_peak` marks the rows with one local best.

    A trial is a column (row, place, low, high, density at low, density at high). Its place runs
    from 0 to 1 as the probability below it runs from 0 to 1 - level.
    """

    def trials(rows: Array, place: Array | float) -> Array:
        part = of.rows(rows.astype(int))
        low = part.quantile(place * (1 - level))
        high = part.quantile(1 - (1 - place) * (1 - level))
        place = np.broadcast_to(place, len(rows))
        return np.array([rows, place, low, high, part.pdf(low), part.pdf(high)])

    every = np.arange(len(one_peak))
    # In a tie, as under a flat density, the earliest of these wins.
    central, zero = trials(every, 0.5), np.zeros(len(every))
    from_zero = np.array([every, zero, zero, of.quantile(level), zero, zero])
    to_one = np.array([every, zero + 1, of.quantile(1 - level), zero + 1, zero, zero])
    best = _shorter(_shorter(central, from_zero), to_one)
    balanced, settled = _balance(trials, central[:, one_peak])
    best = _shorter(best, balanced)
    if len(rest := np.setdiff1d(every, settled, assume_unique=True)):
        best = _search(trials, best, central[:, rest], level, one_peak)
    return best[2], best[3]


def _balance(trials: Trials, trial: Array) -> tuple[Array, Array]:
    """The secant method for equal densities at both ends, whose log ratio is nearly linear in the
    logit of the place. Returns the trials that it found, and all the rows that it has settled."""
    limit = special.logit(1 - _NEAR_AN_END)
    logit, before, tilt_before = np.zeros(trial.shape[1]), 0.0, np.nan
    balanced, at_an_end = [], []
    for _ in range(_MOST_SECANT_STEPS):
        with np.errstate(all="ignore"):
            tilt = np.log(trial[4] / trial[5])
            slope = np.nan_to_num((tilt - tilt_before) / (logit - before), nan=0.7)
        is_level, wants_out = np.abs(tilt) < 1e-6, (np.abs(logit) == limit) & (tilt * logit < 0)
        balanced.append(trial[:, is_level])
        at_an_end.append(trial[0, wants_out & ~is_level])
        going = np.isfinite(tilt) & ~is_level & ~wants_out
        if not going.any():
            break
        before, tilt_before = logit[going], tilt[going]
        logit = np.clip(before - tilt_before / np.maximum(slope[going], 1e-3), -limit, limit)
        trial = trials(trial[0, going], special.expit(logit))
    found = np.hstack(balanced)
    return found, np.concatenate([found[0], *at_an_end]).astype(int)


def _search(trials: Trials, best: Array, central: Array, level: float, one_peak: Array) -> Array:
    """Branch and bound over every place, for the rows of the `central` trials."""
    from scipy.optimize.elementwise import find_root

    first, last = trials(central[0], _NEAR_AN_END), trials(central[0], 1 - _NEAR_AN_END)
    left, right = np.hstack([first, central]), np.hstack([central, last])
    valleys = []
    while left.size:
        rows = left[0].astype(int)
        # Both bounds rise with the place, so nothing between two trials is shorter than this.
        least, record = left[3] - right[2], (best[3] - best[2])[rows]
        is_smooth = _roughness(left, right, 1 - level) < 3e-4 * record
        split = least < record * (1 - np.where(is_smooth, _GAIN_IF_SMOOTH, _GAIN))
        split &= ~one_peak[rows] & (right[1] - left[1] > _NEAR_AN_END) & (record > 1e-15)
        valley = ~split & (least < record) & (_tilt(left) < 0) & (_tilt(right) > 0)
        valleys.append(np.array([left[0], left[1], right[1]])[:, valley])
        left, right = left[:, split], right[:, split]
        middle = trials(left[0], (left[1] + right[1]) / 2)
        best = _shorter(best, middle)
        left, right = np.hstack([left, middle]), np.hstack([middle, right])
    if any(valley.size for valley in valleys):
        rows, *bracket = np.hstack(valleys)
        level_ends = find_root(
            lambda place, rows: _tilt(trials(rows, place)),
            bracket,
            args=(rows,),
            tolerances={"xatol": 1e-10, "fatol": 1e-8},
        )
        found = np.isfinite(level_ends.x)
        best = _shorter(best, trials(rows[found], level_ends.x[found]))
    return best


def _tilt(trials: Array) -> Array:
    """Negative where moving up shortens the interval, and 0 where both ends are equally dense."""
    return np.arctan2(trials[4], trials[5]) - np.pi / 4


def _roughness(left: Array, right: Array, spare: float) -> Array:
    """How far the bounds move between two trials, beyond what the densities there foretell."""
    with np.errstate(all="ignore"):
        foretold = spare * (right[1] - left[1]) * (1 / left[4:] + 1 / right[4:]) / 2
    return np.abs(right[2:4] - left[2:4] - foretold).sum(axis=0)


def _shorter(best: Array, trials: Array) -> Array:
    """`best`, which has a column for every row, with each replaced by a shorter trial of it."""
    if np.bincount(trials[0].astype(int)).max(initial=0) > 1:
        trials = trials[:, np.argsort(trials[3] - trials[2])]
        trials = trials[:, np.unique(trials[0], return_index=True)[1]]
    rows, best = trials[0].astype(int), best.copy()
    wins = trials[3] - trials[2] < (best[3] - best[2])[rows] * (1 - 1e-12)
    best[:, rows[wins]] = trials[:, wins]
    return best


def highest_peak(of: Distributions, hints: Array) -> Array:
    """The mode; NaN if the density is U-shaped. `hints` (rows, any) lie near the narrow peaks."""
    from scipy.optimize.elementwise import find_minimum

    first, last = of.quantile(_MODE_TAIL), of.quantile(1 - _MODE_TAIL)
    points = np.sort(np.vstack([np.linspace(first, last, 25), np.clip(hints.T, first, last)]), 0)
    heights = np.array([of.pdf(x) for x in points])
    walled = np.pad(heights, ((1, 1), (0, 0)), constant_values=-1)
    is_peak = (heights > walled[:-2]) & (heights >= walled[2:])
    peak, top = points[heights.argmax(axis=0), np.arange(len(first))], heights.max(axis=0)
    at, rows = np.nonzero(is_peak & (points > first) & (points < last))
    # Hints can coincide, so the neighbours are the nearest points that differ.
    here, others = points[at, rows], points[:, rows]
    low = np.max(others, axis=0, where=others < here, initial=0)
    high = np.min(others, axis=0, where=others > here, initial=1)
    found = find_minimum(
        lambda x, rows: -of.rows(rows.astype(int)).pdf(x), (low, here, high), args=(rows,)
    )
    np.fmax.at(top, rows, -found.f_x)
    is_top = -found.f_x == top[rows]
    peak[rows[is_top]] = found.x[is_top]
    inner = np.where(is_peak & (points > first) & (points < last), heights, 0).max(axis=0)
    ends = np.minimum(heights[0], heights[-1])
    u_shaped = (ends > inner) & (ends > heights.min(axis=0))
    return np.select([u_shaped, peak == first, peak == last], [np.nan, 0.0, 1.0], peak)
