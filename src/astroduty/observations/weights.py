"""How much each observation counts: by exposure, and by orbital phase."""

from dataclasses import replace

import numpy as np

from astroduty.common.arguments import Array
from astroduty.common.errors import InputError
from astroduty.common.messages import some, warn
from astroduty.observations.curves import States

_PHASE_BINS = (50, 40, 20, 10)


def weighted_dc(states: States) -> Array:
    """T_active / T_total for each source (the paper's Eq. 1); NaN with no observations."""
    with np.errstate(invalid="ignore"):
        return states.total(states.weight * states.counted) / states.total(states.weight)


def kish_size(states: States) -> Array:
    """The number of equal observations that the weighted ones are worth."""
    squares = states.total(states.weight**2)
    size = states.total(states.weight) ** 2 / np.where(squares > 0, squares, 1)
    return np.minimum(size, states.n_obs)


def balance_phases(states: States, period: float, epoch: float) -> States:
    """Reweight so that every observed part of the orbit counts the same."""
    names = states.sources["source"]
    if not states.timed.all():
        raise InputError(
            f"--period needs times, and there are none for {some(names[~states.timed])}."
        )
    if len(names) > 1:
        warn(f"The one period of {period:g} d is applied to all {len(names):,} sources.")
    # Rounding keeps a point that lies on a bin edge from falling to either side by chance.
    phase = np.round((states.time - epoch) / period, 9) % 1
    weight = states.weight.copy()
    coverage = np.zeros(len(names))
    for row in np.flatnonzero(states.n_obs):
        points = slice(*states.bounds[row : row + 2])
        bins, occupancy = _phase_bins(phase[points])
        weight[points] /= np.bincount(bins, weight[points])[bins]
        coverage[row] = np.mean(occupancy > 0)
        if coverage[row] < 1:
            warn(
                f"{names[row]}: orbital phases {_empty_ranges(occupancy)} were never observed. "
                f"The duty cycle describes the other {coverage[row]:.0%} of the orbit only."
            )
    sources = states.sources.assign(
        weights=states.sources["weights"] + "+phase", period=period, phase_coverage=coverage
    )
    return replace(states, sources=sources, weight=weight)


def _phase_bins(phase: Array) -> tuple[Array, Array]:
    """The finest binning with two points or more in every bin, or else the coarsest."""
    for n_bins in _PHASE_BINS:
        bins = (phase * n_bins + 1e-9).astype(int) % n_bins
        occupancy = np.bincount(bins, minlength=n_bins)
        if occupancy.min() >= 2:
            break
    return bins, occupancy


def _empty_ranges(occupancy: Array) -> str:
    edges = np.flatnonzero(np.diff(occupancy == 0, prepend=False, append=False)) / len(occupancy)
    return ", ".join(f"{start:.1f}–{stop:.1f}" for start, stop in edges.reshape(-1, 2))
