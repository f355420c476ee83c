"""A posterior predictive check: real and simulated autocorrelations and run lengths."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import special

from astroduty.common.arguments import Array
from astroduty.common.findings import Finding
from astroduty.likelihoods.red_noise.source import RedNoise

REPLICATES = 200
FEWEST_CHANGES = 8  # Of state, for there to be anything to check.

_FIRST_REPLICATES = 20  # Most curves are already seen to be ordinary among these.
_MOST_POINTS, _MOST_SOURCES = 5000, 50  # These only bound the time.
_N_LAGS, _FEWEST_PAIRS = 60, 20
_SKEW = 1.5  # The rise's upper tail is about this much wider than a normal's.
_LEAST_RISE = 0.15  # A smaller one does no harm, however significant it is.


@dataclass(frozen=True, eq=False)
class Comparison:
    """States of shape (times, curves). The first curve is real, and the rest the model's."""

    time: Array
    states: Array

    @classmethod
    def of(cls, fit: RedNoise, size: int = REPLICATES) -> "Comparison":
        time, on = fit.curve.time[-_MOST_POINTS:], fit.curve.on[-_MOST_POINTS:]
        simulated = fit.replicates(slice(-_MOST_POINTS, None), size, np.random.default_rng(0))
        varies = simulated.any(axis=0) & ~simulated.all(axis=0)
        return cls(time, np.column_stack([on, simulated[:, varies]]))

    @cached_property
    def autocorrelation(self) -> tuple[Array, Array]:
        """Lags, and at each 1 - P(two states differ) / P(they would by chance): (lags, curves)."""
        time, states = self.time, self.states
        step = np.median(np.diff(np.unique(time)))
        longest = max((time[-1] - time[0]) / 4 / step, 2)
        dc, lags, differ = states.mean(axis=0), [], []
        for lag in step * np.unique(np.geomspace(1, longest, _N_LAGS).round()):
            slack = max(step / 2, lag / 50)
            partner = np.minimum(np.searchsorted(time, time + lag - slack), len(time) - 1)
            is_pair = np.abs(time[partner] - time - lag) <= slack
            if is_pair.sum() >= _FEWEST_PAIRS:
                lags.append(lag)
                differ.append(np.mean(states[is_pair] != states[partner[is_pair]], axis=0))
        by_chance = np.maximum(2 * dc * (1 - dc), 1e-12)
        return np.array(lags), 1 - np.reshape(differ, (len(lags), len(dc))) / by_chance

    def run_lengths(self, state: bool) -> tuple[Array, Array]:
        """Numbers of observations, and the share of runs in a state that are at least so long."""
        lengths = np.unique(np.geomspace(1, len(self.time), 100).round())
        shares = []
        for curve in self.states.T:
            edges = np.flatnonzero(np.diff(curve == state, prepend=False, append=False))
            runs = np.sort(edges[1::2] - edges[::2])
            shares.append(1 - np.searchsorted(runs, lengths) / max(len(runs), 1))
        return lengths, np.transpose(shares)

    def recurs(self, sigmas: float) -> bool:
        """Whether the autocorrelation rises again, by more than in any of the model's curves.

        The rise must also pass their mean one by so many standard deviations.
        """
        if self.states.shape[1] < 3:
            return False
        values = self.autocorrelation[1]
        rise = np.max(values - np.minimum.accumulate(values), axis=0, initial=0)
        real, model = rise[0], rise[1:]
        return bool(real > max(model.max(), model.mean() + sigmas * model.std(), _LEAST_RISE))


def can_be_checked(fit: RedNoise) -> bool:
    on, time = fit.curve.on[-_MOST_POINTS:], fit.curve.time[-_MOST_POINTS:]
    return bool(np.count_nonzero(np.diff(on)) >= FEWEST_CHANGES and time[-1] > time[0])


def recurrent(fits: Sequence[RedNoise]) -> list[int]:
    """The positions of the curves that are more nearly periodic than the model.

    Of many sources, an even sample is checked, and each must stand out by more.
    """
    rows = [row for row, fit in enumerate(fits) if can_be_checked(fit)]
    rows = rows[:: len(rows) // (_MOST_SOURCES + 1) + 1]
    sigmas = _SKEW * -special.ndtri(0.02 / max(len(rows), 1))
    return [
        row
        for row in rows
        if Comparison.of(fits[row], _FIRST_REPLICATES).recurs(0)
        and Comparison.of(fits[row]).recurs(sigmas)
    ]


def find_misfits(fits: Sequence[RedNoise], names: Array) -> Iterator[Finding]:
    if rows := recurrent(fits):
        yield Finding("red-noise-misfit", names[rows])
