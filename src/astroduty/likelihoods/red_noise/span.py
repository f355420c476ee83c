"""The span's DC: the share of the time from the first observation to the last that was on.

Only the gaps make it uncertain. They are filled in three steps, for many draws at once:

1. Draw the red noise, given all the observations. That gives the chance that a fresh state is on.
2. Draw the states from it, tied to the observed ones on each side by the holding time.
3. Take out what leaked through the threshold in step 1 (see `_reach_of_leaks`).
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from astroduty.common.arguments import Array
from astroduty.common.numerics import batches, in_threads
from astroduty.likelihoods.red_noise.curve import Curve, kernels
from astroduty.likelihoods.red_noise.lanes import UNSEEN, Lanes, Steps
from astroduty.likelihoods.red_noise.spectra import Spectra

_FEWEST_FILLED = 256  # Times at which the state between observations is drawn.
_CELLS_AT_ONCE, _LANES_AT_ONCE = 2**17, (64, 256)  # Steps × draws; and the bounds on the draws.
# Observations. Longer stretches give the same spans of red noise, but an orbit is learnt in each.
_STRETCH, _STRETCH_OF_ORBIT = 1024, 8192
_NEAR = 5.0  # Cadences. In a longer gap, one point at its edge would say too little of the leak.


@dataclass(frozen=True, eq=False)
class _Times:
    """Observations, with the times to fill between them. Both ends are observations."""

    time: Array
    state: Array  # 1 or 0 where it was observed, and `UNSEEN` elsewhere.
    days: Array  # That each state to be drawn stands for; 0 for an observed one.

    @cached_property
    def gaps(self) -> Array:
        return np.diff(self.time, prepend=-np.inf).clip(0)

    @cached_property
    def seen(self) -> Array:
        return np.flatnonzero(self.state >= 0)

    @cached_property
    def neighbours(self) -> tuple[Array, Array]:
        """For each step: the observation before it, and the first that is not."""
        later = np.searchsorted(self.seen, np.arange(len(self.time)))
        return self.seen[np.maximum(later - 1, 0)], self.seen[later]

    @cached_property
    def since(self) -> Array:
        """The days since the observation before."""
        return np.append(np.inf, (self.time - self.time[self.neighbours[0]])[1:].clip(0))

    def stretches(self, size: int) -> list["_Times"]:
        """A long curve is cut at observations, to bound the memory."""
        ends = np.unique(np.append(self.seen[::size], self.seen[-1]))
        cuts = map(slice, ends[:-1], ends[1:] + 1)
        return [_Times(self.time[cut], self.state[cut], self.days[cut]) for cut in cuts]


def span_shares(curve: Curve, spectra: Spectra, level: Array, rng: np.random.Generator) -> Array:
    """A draw of the span's DC for each pair of a spectrum and a level."""
    known, times = _divide(curve)
    unseen = times.days.sum()
    stretches = times.stretches(_STRETCH_OF_ORBIT if curve.period else _STRETCH) if unseen else []
    work = list(zip(stretches, rng.spawn(len(stretches)), strict=True))
    parts = in_threads(lambda own: _days_on(curve, own[0], spectra, level, own[1]), work)
    found = sum(parts, np.zeros((2, len(level))))
    # The leak is known only roughly, so its scatter between the draws stays in the interval.
    drawn = np.clip(found[0] - found[1].mean(), 0, unseen)
    shares = (known @ curve.on + drawn) / (known.sum() + unseen)
    return np.where(shares > 1 - 1e-12, 1, shares)


def _divide(curve: Curve) -> tuple[Array, _Times]:
    """The days that each observation stands for, and the steps that stand for the rest.

    Bins are known for their length. The rest of each gap is shared among k states that are drawn,
    and the two that were seen. These get a share of 1 - √(k / (k + 1)), which for independent
    states makes up for the scatter that a finite k adds.
    """
    gaps, duration = curve.gaps[1:], curve.duration
    reach = (duration[:-1] + duration[1:]) / 2
    unseen = np.where(gaps > reach * (1 + 1e-4), gaps - reach, 0)
    cell = curve.span / max(len(gaps), _FEWEST_FILLED)
    n_drawn = np.where(unseen > 0, np.maximum(np.round(unseen / cell), 1), 0).astype(int)
    drawn = unseen * np.sqrt(n_drawn / (n_drawn + 1))

    in_earlier_bin = (gaps - unseen) * duration[:-1] / np.maximum(2 * reach, 1e-300)
    in_later_bin, lent = gaps - unseen - in_earlier_bin, (unseen - drawn) / 2
    known = np.append(in_earlier_bin + lent, duration[-1] / 2)
    known += np.append(duration[0] / 2, in_later_bin + lent)

    gap = np.repeat(np.arange(len(gaps)), n_drawn)
    place = (np.arange(len(gap)) + 0.5 - (np.cumsum(n_drawn) - n_drawn)[gap]) / n_drawn[gap]
    time = curve.time[gap] + in_earlier_bin[gap] + place * unseen[gap]
    return known, _Times(
        np.insert(curve.time, gap + 1, time),
        np.insert(curve.on.astype(float), gap + 1, UNSEEN),
        np.insert(np.zeros(len(curve.on)), gap + 1, drawn[gap] / n_drawn[gap]),
    )


def _days_on(
    curve: Curve, times: _Times, spectra: Spectra, level: Array, rng: np.random.Generator
) -> Array:
    """For each lane: the days that the drawn states are on, and how many of those leaked."""
    timescales, variance, white = curve.components(spectra)
    steps = Steps.of(times.gaps, curve.waves(times.time), timescales, times.state)
    steps, earlier = steps._replace(since=times.since), times.state[times.neighbours[0]]
    reach = _reach_of_leaks(curve, times, timescales)
    with np.errstate(divide="ignore"):
        leaks = variance * (1 - white) ** 2 * np.expm1(-curve.cadence / 2 / spectra.hold) ** 2
    found = np.zeros((2, len(level)))
    size = np.clip(_CELLS_AT_ONCE // len(times.time) // 64 * 64, *_LANES_AT_ONCE)
    for part in batches(len(level), 1, size):
        lanes = Lanes.of(variance[:, part], white[part], spectra.hold[part], level[part])
        fresh, on = kernels().draw_unseen(steps, earlier, lanes, rng)
        found[0, part] = times.days.astype(on.dtype) @ on
        found[1, part] = np.sum(leaks[:, part] * (reach @ fresh - reach @ times.state[:, None]), 0)
    return found


def _reach_of_leaks(curve: Curve, times: _Times, timescales: Array) -> Array:
    r"""The days that share each observation's leak, through each component of the red noise.

    A normal draw sometimes crosses the threshold where the source was seen not to. That happens
    most to the commoner state, so the span would lean towards 50 %. At an observation i the leak
    can be measured, as the draw's chance f_i less the real state s_i. A drawn time t shares it
    if its state is fresh. The draws have the right mean and variance, so the leak comes from the
    third cumulant, and fades as the cube of z's correlation r with the two neighbours:

    .. math:: \sum_t \text{days}_t\, \bar{r^3}(t)\, (1 - v)^2\, (f_i - s_i)

    Here r³ is interpolated between the neighbours, and v is the chance that a state holds for half
    a cadence. i is the later neighbour, whose state cannot have triggered the gap's length. Exact
    draws would then make the sum 0 on average, so it is a control variate. So that the sum is over
    components, r³ is taken as (1 - white)² Σ variance exp(-3 lag / τ).
    """
    neighbours = np.array(times.neighbours)
    lag = np.abs(times.time - times.time[neighbours])
    days = times.days * lag[::-1] / np.maximum(lag.sum(axis=0), 1e-300)
    days *= lag < _NEAR * curve.cadence
    reach = np.zeros((len(timescales), len(times.time)), np.float32)
    for own, timescale in zip(reach, timescales, strict=True):
        if timescale < np.inf:  # The orbit is no noise.
            shared = days * np.exp(-np.minimum(3 * lag / timescale, 30))
            own[:] = np.bincount(neighbours[1], shared.sum(axis=0), len(own))
    return reach
