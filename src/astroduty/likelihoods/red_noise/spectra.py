r"""The model of red noise, its grid of spectra, and their prior.

.. math:: z(t) = \mu + \sum_j x_j(t) + \text{white noise}

The state holds for an exponential time, and is then drawn afresh as z(t) > 0. The x_j are
Ornstein-Uhlenbeck processes a factor of 4 apart in time scale, with variances proportional to
τ_j^slope up to a bend: red noise with a bending power law, as in Kelly, Sobolewska &
Siemiginowska (2011, ApJ 730, 52). The variances sum to 1, so the DC is Φ(μ).

The DC is that on the time scale of the data: no bend or hold is longer than half of their span.
Only a forecast looks further. Its spectra are slower, and may have a shallow tail past the bend.
"""

from dataclasses import dataclass
from functools import cached_property
from itertools import product
from typing import Any

import numpy as np
from scipy import special

from astroduty.common.arguments import Array

STEP = 4.0  # Between time scales. They are powers of it in days, so all curves share one grid.
SLOPES = (0.5, 1.0)
# Without a steep slope too, smooth noise passes for slower noise.
STEEP_SLOPE = 3.0
WHITE_SHARES = (0.005, 0.05, 0.2, 0.4, 0.6, 0.8)

# The prior of four families: white noise alone, a holding time alone, red noise, and both. With
# half on the first, independent data get nearly the paper's interval (benchmarks/correlated.py).
FAMILY_WEIGHTS = (0.5, 0.1, 0.2, 0.2)
FORECAST_FAMILY_WEIGHTS = (0.1, 0.1, 0.4, 0.4)  # Real sources are seldom white for long.
# Each time runs from this many cadences to this many lengths of the curve.
BEND_RANGE, HOLD_RANGE = (1.0, 8.0), (0.5, 1.0)
BEND_TILT = 0.25  # The prior per decade grows as this power of the bend; that of the hold is even.

# A tail has this variance at each of so many time scales, which end where the bends do.
TAIL_VARIANCE, TAIL_STEPS, TAIL_WEIGHT = 0.05, 4, 0.9

LONE_HOLD_STEP = 2**0.5  # With no red noise beside it, a holding time needs a finer grid.
_MOST_COMPONENTS = 10  # Faster ones count as white noise.


@dataclass(frozen=True, eq=False)
class Spectra:
    """Points of the grid, sorted: a row of bend, slope, white share, hold, tail and orbit each.

    Times are in days. A bend of 0 means no red noise, and a hold of 0 that every state is drawn
    afresh. The tail is the time scale at which that ends, and the orbit is the standard deviation
    of the periodic term. Both are 0 in a class's spectra, and may be left out.
    """

    rows: Array

    def __post_init__(self) -> None:
        if (lacking := 6 - self.rows.shape[1]) > 0:
            object.__setattr__(self, "rows", np.pad(self.rows, ((0, 0), (0, lacking))))

    @classmethod
    def covering(cls, cadence: float, span: float, slowest: float = np.inf) -> "Spectra":
        """All that have prior weight for such curves, with no bend or hold past `slowest`."""
        bends = _powers(STEP, *_limits(BEND_RANGE, cadence, span))
        holds = _limits(HOLD_RANGE, cadence, span)
        rows = [(0.0, 0.0, 1.0, hold) for hold in (0.0, *_powers(LONE_HOLD_STEP, *holds))]
        red = product(bends, SLOPES, WHITE_SHARES, (0.0, *_powers(STEP, *holds)))
        steep = product(bends if slowest < np.inf else [], [STEEP_SLOPE], WHITE_SHARES[:3], [0.0])
        rows += [row for row in (*red, *steep) if row[3] < row[0]]
        return cls(np.array(sorted(row for row in rows if max(row[0], row[3]) <= slowest)))

    @classmethod
    def holding(cls, shortest: float, longest: float) -> "Spectra":
        """Two-state Markov chains, with holding times from the shortest to the longest."""
        holds = _powers(LONE_HOLD_STEP, shortest, max(longest, shortest))
        return cls(np.array([[0.0, 0.0, 1.0, hold] for hold in holds]))

    @classmethod
    def white(cls) -> "Spectra":
        """The paper's independent observations."""
        return cls(np.array([[0.0, 0.0, 1.0, 0.0]]))

    def __len__(self) -> int:
        return len(self.rows)

    def __getitem__(self, chosen: Array | slice) -> "Spectra":
        return Spectra(self.rows[chosen])

    @cached_property
    def hold(self) -> Array:
        return np.ascontiguousarray(self.rows[:, 3])

    @property
    def orbit(self) -> Array:
        return self.rows[:, 5]

    def having(self, *, tail: float = 0.0, orbit: float = 0.0) -> "Spectra":
        return Spectra(self.rows + np.array([0, 0, 0, 0, tail, orbit]))

    @property
    def is_on_grid(self) -> bool:
        bend, slope, white = self.rows[self.rows[:, 0] > 0].T[:3]
        steps = np.log2(bend) / np.log2(STEP)
        is_power = (steps == steps.round()) & (np.abs(steps) < 25)
        return bool(np.all(is_power & (slope > 0) & (slope < 9) & (white > 1e-6) & (white <= 1)))

    @classmethod
    def union(cls, parts: "list[Spectra]") -> tuple["Spectra", Array]:
        """The spectra of all the parts, and the position among them of each part's in turn."""
        every = np.vstack([part.rows for part in parts])
        rows, positions = np.unique(every, axis=0, return_inverse=True)
        return cls(rows), positions.ravel()

    def prior_weights(self, cadence: float, span: float, families: tuple[float, ...]) -> Array:
        """Each point gets the prior mass of its cell, so the weights follow the data smoothly."""
        bend, hold = self.rows[:, 0], self.hold
        step = np.where(bend > 0, STEP, LONE_HOLD_STEP)
        mass = _overlap(bend, STEP, *_limits(BEND_RANGE, cadence, span))
        mass *= _overlap(hold, step, *_limits(HOLD_RANGE, cadence, span))
        mass *= np.where(bend > 0, bend, 1) ** BEND_TILT
        family = 2 * (bend > 0) + (hold > 0)
        totals = np.maximum(np.bincount(family, mass, len(families)), 1e-300)
        weights = mass / totals[family] * np.array(families)[family]
        return weights / weights.sum()

    def components(self, shortest: float) -> tuple[Array, Array, Array]:
        """The time scales, their variances (time scales, spectra), and each white variance.

        Processes much faster than the `shortest` gap look white, and are counted so.
        """
        bend, slope, white, _, tail, _ = self.rows.T
        ends = np.concatenate([bend[bend > 0], tail[tail > 0]])
        fastest = max(shortest / 2, ends.min(initial=1e30) * STEP**-_MOST_COMPONENTS)
        timescales = _powers(STEP, fastest, ends.max(initial=1e-30))
        ratio = timescales[:, None] / np.where(bend > 0, bend, np.inf)
        is_kept = (ratio <= 1) & (ratio > STEP**-_MOST_COMPONENTS)
        variance = is_kept * (1 - white) * (1 - STEP**-slope) * ratio**slope
        if tail.any():
            end = np.maximum(tail, 1e-300)
            inside = _overlap(timescales[:, None], STEP, end * STEP**-TAIL_STEPS, end)
            slow = TAIL_VARIANCE * inside / np.log(STEP) * (timescales[:, None] > bend)
            variance = variance * (1 - slow.sum(axis=0)) + slow
        return timescales, variance, 1 - variance.sum(axis=0)

    def autocorrelation(self, lags: Array, dc: Array | float) -> Array:
        r"""Of the states, with shape (lags, spectra).

        Two fresh states whose z have correlation r differ with probability 4 T(μ, √((1-r)/(1+r))),
        where T is Owen's function. A state has held with probability v = exp(-lag / hold), so

        .. math:: \rho \approx 1 - (1 - v)\, 2T / [\mathrm{DC} (1 - \mathrm{DC})].

        That is exact if there is no red noise, or no holding time.
        """
        timescales, variance, _ = self.components(lags.min())
        r = np.exp(-lags[:, None] / timescales) @ variance
        dc = np.clip(dc, 1e-6, 1 - 1e-6)
        differ = 2 * special.owens_t(special.ndtri(dc), np.sqrt((1 - r).clip(0) / (1 + r)))
        with np.errstate(divide="ignore"):
            return 1 + np.expm1(-lags[:, None] / self.hold) * differ / (dc * (1 - dc))

    def effective_sizes(self, n_obs: Array, cadence: Array | float, dc: float) -> Array:
        r"""Of evenly spaced observations, with shape (sizes, spectra). Each may have its cadence.

        .. math:: n_\mathrm{eff} = N / [1 + 2 \sum_{k=1}^{N} (1 - k / N)\, \rho(k\,\text{cadence})]
        """
        n_obs = np.maximum(n_obs, 1)
        # Eight k in each octave, so that cadences a factor of 2 apart share their lags.
        octaves = np.arange(-3.0, max(np.log2(n_obs.max()) - 2, 0))
        k = np.unique(np.floor(np.outer(2**octaves, np.arange(8, 17))))
        cadences, which = np.unique(np.broadcast_to(cadence, len(n_obs)), return_inverse=True)
        lags, positions = np.unique(np.outer(cadences, k).ravel(), return_inverse=True)
        rho = self.autocorrelation(lags, dc)[positions].reshape(len(cadences), len(k), -1)
        place, k = np.interp(np.log(n_obs), np.log(k), np.arange(len(k))), k[:, None]
        terms = np.array([rho, k * rho])
        areas = (terms[:, :, 1:] + terms[:, :, :-1]) / 2 * np.diff(k, axis=0)
        areas = np.concatenate([terms[:, :, :1] / 2, areas], axis=2)
        sums, moments = np.cumsum(areas, axis=2) + terms / 2
        sizes = np.log(k / np.clip(1 + 2 * (sums - moments / k), 1, k))
        below = np.minimum(place.astype(int), len(k) - 2)
        low, high = sizes[which, below], sizes[which, below + 1]
        return np.exp(low + (place - below)[:, None] * (high - low))


def prior_within(cadence: float, span: float) -> tuple[Spectra, Array]:
    """The spectra on the time scale of such data, and their prior weights."""
    spectra = Spectra.covering(cadence, span, span / 2)
    return spectra, spectra.prior_weights(cadence, span, FAMILY_WEIGHTS)


def prior_beyond(cadence: float, span: float) -> tuple[Spectra, Array]:
    """The same for a forecast, to which a quiet past says little of slow changes."""
    plain = Spectra.covering(cadence, span)
    weight = plain.prior_weights(cadence, span, FORECAST_FAMILY_WEIGHTS)
    tailed = plain.having(tail=BEND_RANGE[1] * max(span, cadence))
    spectra, positions = Spectra.union([plain, tailed])
    return spectra, np.bincount(positions, np.outer([1 - TAIL_WEIGHT, TAIL_WEIGHT], weight).ravel())


def _limits(extent: tuple[float, float], cadence: float, span: float) -> tuple[float, float]:
    return extent[0] * cadence, max(extent[1] * span, 2 * extent[0] * cadence)


def _powers(step: float, low: float, high: float) -> Array:
    """The powers of `step` whose cells reach into this range."""
    octaves = round(2 * np.log2(step)) / 2
    first, last = np.round(np.log2([low, high]) / octaves)
    return 2 ** (octaves * np.arange(first, last + 1))


def _overlap(times: Array, step: Array | float, low: Any, high: Any) -> Array:
    """The logarithmic width of each time's cell that lies in the range; 1 for a time of 0."""
    centre, half = np.log(np.where(times > 0, times, 1)), np.log(step) / 2
    inside = np.minimum(centre + half, np.log(high)) - np.maximum(centre - half, np.log(low))
    return np.where(times > 0, np.maximum(inside, 0), 1)
