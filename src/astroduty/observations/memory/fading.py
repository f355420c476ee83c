"""Sums over a point's past, in which each earlier point fades exponentially."""

from typing import Any

import numpy as np

from astroduty.common.arguments import Array

_FORGOTTEN = 50.0  # After this many time scales, nothing of a memory is left.
_LONG = 50_000  # From here on, columns are several times faster.


def faded_sums(gaps: Array, weight: Array, timescales: list[Any], shares: list[float]) -> Array:
    """For each point, the sum over the earlier ones of weight times correlation.

    `gaps` holds the time since the point before, and is infinite where a source begins.
    """
    return (_in_logs if len(gaps) < _LONG else _in_columns)(gaps, weight, timescales, shares)


def _in_logs(gaps: Array, weight: Array, timescales: list[Any], shares: list[float]) -> Array:
    """The running sum is kept as its logarithm, so that it cannot overflow."""
    total = np.zeros(len(gaps))
    for timescale, share in zip(timescales, shares, strict=True):
        clock = np.cumsum(np.minimum(gaps / timescale, _FORGOTTEN))
        history = np.logaddexp.accumulate(np.log(weight) + clock)
        total[1:] += share * np.exp(history[:-1] - clock[1:])
    return total


def _in_columns(gaps: Array, weight: Array, timescales: list[Any], shares: list[float]) -> Array:
    """Fold the series into columns, which all step through the recurrence together."""
    size, depth = len(gaps), 64

    def folded(values: Array) -> Array:
        grid = np.zeros(depth * -(-size // depth))
        grid[:size] = values
        return grid.reshape(-1, depth).T.copy()

    steps, earlier = folded(gaps), folded(np.roll(weight, 1))
    total, fading = np.zeros_like(steps), np.empty_like(steps)
    for timescale, share in zip(timescales, shares, strict=True):
        scale = np.maximum(folded(timescale), 1e-300) if np.ndim(timescale) else timescale
        np.divide(steps, -scale, out=fading)
        np.exp(np.maximum(fading, -_FORGOTTEN, out=fading), out=fading)
        # What each column hands on: first of its own, then with all the columns before it.
        handed, kept = np.zeros(steps.shape[1]), np.ones(steps.shape[1])
        for factor, added in zip(fading, earlier, strict=True):
            handed, kept = (handed + added) * factor, np.maximum(kept * factor, 1e-100)
        for reach in 2 ** np.arange(len(handed).bit_length()):
            handed[reach:] += kept[reach:] * handed[:-reach]
            kept[reach:] = np.maximum(kept[reach:] * kept[:-reach], 1e-100)
        running = np.concatenate([[0], handed[:-1]])
        for row, factor, added in zip(total, fading, earlier, strict=True):
            running = (running + added) * factor
            row += share * running
    return total.T.ravel()[:size]
