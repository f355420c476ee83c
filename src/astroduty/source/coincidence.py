r"""Is a source on more often inside some windows of time than it would be by chance?

The curve is laid on an even grid of :math:`M` times, with its gaps closed and its ends joined.
With states :math:`s_j`, weights :math:`w_j`, and :math:`m_j = 1` inside the windows, the duty cycle
inside them after the curve is shifted by :math:`k` is

.. math:: D_k = \sum_j m_j w_{j+k} s_{j+k} \Big/ \sum_j m_j w_{j+k},

and the p value is the share of all shifts with :math:`D_k \ge D_0`. A shift keeps the curve's red
noise and the windows' spacing, so neither needs a model. This is the toroidal shift test of
spatial statistics, in one dimension.

Joining the ends of a curve that drifts makes a sharp step, which one long window near an end would
take for its own effect. So under such a window each end is first continued by its mirror image, for
twice the curve's correlation length, or the window's length if that is less. Such a curve also
strays farther from its mean near its ends than the shifts show, which a stack allows for.
"""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import fft

from astroduty.common.arguments import Array
from astroduty.observations.episodes import STEPS_IN_A_GAP, Timeline
from astroduty.observations.windows import Windows

# The grid's sizes are judgements. benchmarks/windows.py measures the false alarms that they give.
_CELLS_PER_POINT, _MANY_CELLS = 8, 1_000_000
_NEIGHBOURS = 9  # The steps whose median is the local cadence.
_TIE = 1e-7  # Far above the rounding of an FFT.


@dataclass(frozen=True)
class Shifts:
    """The duty cycle inside the windows at every shift of one curve, the first being none."""

    dc: Array
    size: float  # The time inside, in usual steps. Each window counts as one at least.
    n_points: int
    longest: float  # The share of the curve in the window that holds most of the time inside, or 0.
    variance: float  # Of the unshifted DC about the curve's mean, by chance.

    @classmethod
    def of(cls, line: Timeline, weight: Array, windows: Windows) -> "Shifts":
        place = _places_on_grid(line.time)
        step = np.median(np.diff(place))
        cells = np.arange(place[-1] + int(step))
        nearest = np.searchsorted((place[:-1] + place[1:]) / 2, cells)
        time = np.interp(cells[: place[-1] + 1], place, line.time)
        is_point, inside = place[nearest[: len(time)]] == cells[: len(time)], np.zeros(len(cells))
        # Where each cell is a point, a short window takes the bin that it lies in.
        edges = (line.start, line.stop) if is_point.all() else (time, time)
        inside[: len(time)] = windows.hold(time, *edges)

        first, after = np.flatnonzero(np.diff(inside, prepend=0, append=0)).reshape(-1, 2).T
        runs = after - first
        longest = int(runs.max()) if runs.max() > max(inside.sum() / 2, step) else 0
        mirrored = min(longest, len(cells) // 2)
        if mirrored:
            mirrored = min(mirrored, 2 * _correlation_length(line.counted[nearest], inside))
        ring = np.concatenate([nearest, nearest[::-1][:mirrored], nearest[:mirrored][::-1]])

        held = np.array([weight * line.counted, weight])[:, ring]
        length = fft.next_fast_len(2 * len(ring), real=True)
        product = fft.rfft(np.tile(held, 2), length) * fft.rfft(inside, length).conj()
        on, total = fft.irfft(product, length)[:, : len(ring)]
        dc = np.clip(on / total, 0, 1).round(12)
        return cls(
            dc=dc,
            size=float(np.maximum(runs / step, 1).sum()),
            n_points=len(place),
            longest=longest / len(cells),
            variance=_variance_in_place(line.counted[nearest], inside) if longest else dc.var(),
        )

    def p_value(self, dc: float) -> float:
        """A fine grid has more shifts than points, but tells no more."""
        return max(float(np.mean(self.dc >= dc - _TIE)), 1 / self.n_points)


def _correlation_length(states: Array, inside: Array) -> int:
    """The lag at which the autocorrelation first reaches 0, with the window's effect taken out."""
    side = inside.astype(int)
    rest = states - (np.bincount(side, states) / np.maximum(np.bincount(side), 1))[side]
    return int(np.argmax(_lagged_products(rest) <= _TIE))


def _variance_in_place(states: Array, inside: Array) -> float:
    """-Σ c_i c_j g(|i - j|), for the contrast c of inside with the whole, and the variogram g."""
    pairs, squares = np.arange(len(states), 0, -1), states.astype(float) ** 2
    ends = (np.cumsum(squares) + np.cumsum(squares[::-1]))[::-1]
    variogram = (ends / 2 - _lagged_products(states.astype(float))) / pairs
    return float(-2 * _lagged_products(inside / inside.sum() - 1 / len(inside)) @ variogram)


def _lagged_products(values: Array) -> Array:
    length = fft.next_fast_len(2 * len(values), real=True)
    return fft.irfft(np.abs(fft.rfft(values, length)) ** 2, length)[: len(values)]


def _places_on_grid(time: Array) -> Array:
    """Each point's cell. A gap shrinks to one step, so that no shift moves a window into it.

    The cadence is the local one where that is slower, or a dense campaign would make gaps of all
    the other steps.
    """
    steps = np.diff(time)
    if not steps.any():
        return np.arange(len(time))
    usual = np.quantile(steps[steps > 0], 0.75, method="lower")
    # SciPy 1.15's median_filter can crash on a short array.
    near = sliding_window_view(np.pad(steps, _NEIGHBOURS // 2, "reflect"), _NEIGHBOURS)
    usual = np.maximum(usual, np.sort(near)[:, _NEIGHBOURS // 2])
    steps = np.where(steps > (STEPS_IN_A_GAP + 1) * usual, usual, steps)
    most = max(min(_CELLS_PER_POINT * len(time), _MANY_CELLS), len(time))
    cell = max(steps[steps > 0].min(), steps.sum() / most)
    return np.concatenate([[0], np.cumsum(np.maximum(np.rint(steps / cell), 1))]).astype(int)


def stack(curves: Iterable[Shifts], trials: int, rng: np.random.Generator) -> dict[str, float]:
    r"""Test :math:`\sum_i n_i D_i` over sources of sizes :math:`n_i`, each shifted on its own.

    The trials are widened to the variance of the unshifted sum, if that is the larger.
    """
    totals, variances = np.zeros(trials), np.zeros(2)
    observed, expected, highest, count = 0.0, 0.0, 0.0, 0
    p_values = [np.nan, np.nan]
    for count, shifts in enumerate(curves, 1):  # noqa: B007
        on = shifts.size * shifts.dc
        totals += on[rng.integers(len(on), size=trials)]
        variances += shifts.size**2 * shifts.variance, on.var()
        observed, expected, highest = observed + on[0], expected + on.mean(), highest + on.max()
    if count == 1:  # Then every shift has been tried.
        p_values = [shifts.p_value(dc) for dc in (shifts.dc[0], shifts.dc.max())]
    elif count:
        if variances[0] > variances[1] * (1 + _TIE) > 0:
            totals = expected + (totals - expected) * np.sqrt(variances[0] / variances[1])
        # The data are one of the trials, so no p value is 0.
        reached = [1 + np.sum(totals >= total * (1 - _TIE)) for total in (observed, highest)]
        p_values = [float(n / (1 + trials)) for n in reached]
    return {
        "observed": float(observed),
        "expected": float(expected),
        "p_value": p_values[0],
        "p_min": p_values[1],
        "n_sources": count,
    }
