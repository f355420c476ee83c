"""Resampling one source's observations, singly or in blocks of time."""

from dataclasses import dataclass

import numpy as np

from astroduty.common.arguments import Array
from astroduty.common.batches import batches
from astroduty.observations.memory.correlation import Correlation

_FEWEST_BLOCKS = 8
_CAPTURED_VARIANCE = 0.9
# From this effective size on, the moments' formula is closer to the truth than 10,000 resamples.
_FORMULA_FROM = 200


@dataclass(frozen=True)
class Units:
    """What is drawn with replacement: each unit's counted exposure and its total exposure."""

    active: Array
    total: Array

    def __len__(self) -> int:
        return len(self.total)

    @property
    def dc(self) -> float:
        return float(self.active.sum() / self.total.sum())

    def first(self, size: int) -> "Units":
        return Units(self.active[:size], self.total[:size])

    def in_blocks(self, labels: Array) -> "Units":
        """Merge neighbours that share a label."""
        starts = np.flatnonzero(np.diff(labels, prepend=-1))
        return Units(np.add.reduceat(self.active, starts), np.add.reduceat(self.total, starts))

    def resample(self, size: int, resamples: int, rng: np.random.Generator) -> Array:
        """The DC of each of `resamples` samples of `size` units."""
        is_binary = np.all((self.active == 0) | (self.active == self.total))
        if is_binary and np.ptp(self.total) == 0:
            return rng.binomial(size, min(self.dc, 1), resamples) / size
        both = self.active + 1j * self.total  # One look-up fetches both.
        sums = np.zeros(resamples, dtype=complex)
        for rows in batches(resamples, size):
            for part in batches(size, 1):
                shape = (rows.stop - rows.start, part.stop - part.start)
                sums[rows] += both[rng.integers(len(self), size=shape)].sum(axis=1)
        return sums.real / sums.imag

    def moments(self, size: int, resamples: int, rng: np.random.Generator) -> tuple[float, float]:
        """The mean and standard deviation of the resampled DC (the paper's Eqs. 12 and 13)."""
        share = self.total / self.total.mean()
        if size / np.mean(share**2) < _FORMULA_FROM:
            draws = self.resample(size, resamples, rng)
            return float(draws.mean()), float(draws.std(ddof=1))
        residual = (self.active - self.dc * self.total) / self.total.mean()
        bias = -np.mean(residual * share) / size
        return float(self.dc + bias), float(np.sqrt(np.mean(residual**2) / size))


def block_labels(time: Array, correlation: Correlation) -> tuple[Array, float]:
    """Cut time into equal blocks that hold most of the correlation; also return their length."""
    span = time[-1] - time[0] if len(time) else 0.0
    if not correlation.weights or span == 0:
        return np.arange(len(time)), 0.0
    cadence = span / (len(time) - 1)
    wanted = _CAPTURED_VARIANCE * correlation.inflation(len(time), cadence)
    n_blocks = float(len(time))
    while (
        n_blocks > _FEWEST_BLOCKS and correlation.inflation(len(time) / n_blocks, cadence) < wanted
    ):
        n_blocks = max(n_blocks // 1.1, _FEWEST_BLOCKS)
    length = (span + cadence) / n_blocks
    return ((time - time[0] + cadence / 2) // length).astype(int), length
