"""What the compiled loops work on: steps through time, and many *lanes* at once.

A lane is one spectrum at one level, or one random draw. The processor vectorises along the lanes.
"""

from functools import cache
from typing import NamedTuple

import numpy as np
from scipy import special

from astroduty.common.arguments import Array

# The states of a step, beside 0 and 1. One that is drawn comes from the filter's own prediction.
UNSEEN, DRAWN = -1, 2

_FORGOTTEN = 16.0  # Time scales. What is left beyond would be a slow, subnormal number.
_VECTOR = 32  # Lanes that the processor takes at once.
_POOL = 2**16


class Lanes(NamedTuple):
    """The variances are in single precision, which doubles the speed. Their rounding is far below
    the least white variance."""

    variance: Array  # Of each Ornstein-Uhlenbeck process: (components, lanes).
    ranges: Array  # The lanes from the first that has each component to the last: (components, 2).
    white: Array
    hold: Array  # In days.
    level: Array  # μ

    @classmethod
    def of(cls, variance: Array, white: Array, hold: Array, level: Array) -> "Lanes":
        has, size = variance > 0, len(level)
        first = has.argmax(axis=1) // _VECTOR * _VECTOR
        last = np.minimum(-((has[:, ::-1].argmax(axis=1) - size) // _VECTOR) * _VECTOR, size)
        ranges = np.column_stack([first, last * has.any(axis=1)]).astype(np.uint64)
        variance, white, level = (x.astype(np.float32, order="C") for x in (variance, white, level))
        return cls(variance, ranges, white, np.array(hold), level)


class Steps(NamedTuple):
    gaps: Array  # The days since the step before; infinite at the start of a curve.
    since: Array  # The days since the observation before.
    state: Array
    decay: Array  # What is left of each component after the gap: (steps, components).
    load: Array  # The factor with which it enters z.

    @classmethod
    def of(
        cls, gaps: Array, waves: Array, timescales: Array, state: Array | int = UNSEEN
    ) -> "Steps":
        """The first components are constants, whose time scales are infinite, and whose factors
        are the `waves`."""
        with np.errstate(invalid="ignore"):
            passed = gaps[:, None] / timescales
        decay = np.exp(-np.fmin(passed, _FORGOTTEN)) * (passed < _FORGOTTEN)
        load = np.ones(decay.shape, np.float32)
        load[:, : waves.shape[1]] = waves
        return cls(gaps, gaps, np.full(len(gaps), state, np.int8), decay.astype(np.float32), load)


class Dice(NamedTuple):
    """Each step reads its lanes' random numbers from a random place in a pool, which is ten times
    faster than drawing them."""

    normals: Array
    uniforms: Array
    starts: Array  # (steps, components + 1)

    @classmethod
    def of(cls, steps: Steps, rng: np.random.Generator | None) -> "Dice":
        n_steps, n_components = steps.decay.shape
        if rng is None:
            return cls(*_pools(), np.zeros((0, 0), np.uint64))
        return cls(
            *_pools(), rng.integers(_POOL, size=(n_steps, n_components + 1), dtype=np.uint64)
        )


@cache
def _pools() -> tuple[Array, Array]:
    """Quantiles in random order, twice over. They have no mean for a slow process to add up."""
    rng, levels = np.random.default_rng(0), (np.arange(_POOL) + 0.5) / _POOL
    normals = special.ndtri(rng.permutation(levels)).astype(np.float32)
    return np.tile(normals, 2), np.tile(rng.permutation(levels), 2)
