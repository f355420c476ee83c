"""How a source switches between its states: a hidden Markov model. This imports numba.

A state is a range of each measured quantity, such as the flux or the hardness. Within it, the true
values are normal and cut at the range's ends. The state changes on a lattice of ticks, by a matrix
whose rows have Dirichlet priors. A Gibbs sampler (Chib 1996, J. Econometrics 75, 79) draws in turn
the path of states, that matrix, and each state's normal. So a lone point makes a visit to another
state only if noise cannot explain it, and a gap is filled with the switches that it may hide.
"""

from itertools import product
from typing import NamedTuple

import numpy as np
from scipy import special

from astroduty.common.arguments import Array
from astroduty.common.compiled import compiled

# These are judgements, not fits. benchmarks/states.py measures the dwell times that they give.
_WARM_UP, _SWEEPS = 64, 128
_MATRICES = 16  # Drawn for each sweep, for the tails of the intervals.
_CELLS = 24  # In each state's range.
# The normals that a state can have, by their middles and widths as shares of its range.
_MIDDLE, _WIDTH = np.array([*product(np.linspace(0, 1, 13), (0.03, 0.08, 0.2, 0.6))]).T
_SHAPES = np.exp(-((((np.arange(_CELLS)[:, None] + 0.5) / _CELLS - _MIDDLE) / _WIDTH) ** 2) / 2)
_SHAPES = _SHAPES / _SHAPES.sum(axis=0) + 1e-3 / _CELLS  # So that no value is impossible.
_BAD_SHARE, _BAD_ERROR = 0.01, 4.0  # Of points whose errors are too small, as in all-sky monitors.
_TICKS_IN_A_GAP, _LONGEST_GAP = 8, 20  # The most in a mean gap; and mean gaps that break the chain.


class Quantity(NamedTuple):
    """A measurement at each point, and the range of its true value in each state."""

    value: Array  # NaN where there is none.
    error: Array  # 0 where it is exact.
    ranges: Array  # (states, 2), whose ends may be infinite.


class Switching(NamedTuple):
    paths: Array  # Draws of each point's state: (draws, points).
    dwell: Array  # Draws of each state's mean duration in days: (draws, states).
    transitions: Array  # The chance of the column's state, one usual step after the row's.
    step: float  # In days.

    @property
    def likeliest(self) -> Array:
        """Each point's state."""
        return np.argmax([np.sum(self.paths == k, axis=0) for k in range(len(self.transitions))], 0)


def follow(time: Array, quantities: list[Quantity], seed: int) -> Switching:
    """One source, in order of time. What it never shows, or cannot with no times, is NaN."""
    rng, tables = np.random.default_rng(seed), np.array([_likelihoods(each) for each in quantities])
    log_tables, n_states = np.log(tables + np.float32(1e-30)), tables.shape[1]
    ticks, tick, step = _lattice(time)
    seen, is_linked = np.cumsum(np.maximum(ticks, 1)) - 1, np.repeat(ticks, ticks.clip(1)) > 0
    # Jeffreys' prior on whether a state ends.
    prior = np.where(np.eye(n_states), 0.5, 0.5 / max(n_states - 1, 1))
    # It starts from long stays. From brief ones, it would be slow to unlearn the noise.
    move, shaped = 0.98 * np.eye(n_states) + 0.02 / n_states, tables.mean(axis=3)
    emission, states = np.ones((len(is_linked), n_states)), np.arange(n_states)
    fresh, paths, counts = np.ones(n_states), [], []
    for _ in range(_WARM_UP + _SWEEPS):
        emission[seen] = shaped.prod(axis=0, dtype=float).T + 1e-200
        path, count = _draw_path(emission, is_linked, move, fresh, rng.random(len(emission)))
        members = (path[seen] == states[:, None]).astype(np.float32)
        move, fresh = _dirichlet(count + prior, rng), _dirichlet(members.sum(axis=1) + 0.5, rng)
        fits = (members[:, None] @ log_tables)[:, :, 0]
        chosen = np.argmax(fits + rng.gumbel(size=fits.shape), axis=2)
        shaped = tables[np.arange(len(tables))[:, None], states, :, chosen]
        paths.append(path[seen])
        counts.append(count)
    drawn = np.array(paths[_WARM_UP:])
    moves = _dirichlet(np.repeat(counts[_WARM_UP:], _MATRICES, axis=0) + prior, rng)
    is_known = [np.isfinite(step) and np.mean(np.any(drawn == k, axis=1)) > 0.5 for k in states]
    leaving = np.sum(moves * (1 - np.eye(n_states)), axis=2)
    dwell = tick / np.where(is_known & (leaving > 0), leaving, np.nan)
    in_step = max(round(step / tick), 1) if np.isfinite(step) else 1
    transitions = np.linalg.matrix_power(moves, in_step).mean(axis=0)
    return Switching(drawn, dwell, np.where(np.c_[is_known], transitions, np.nan), step)


def _lattice(time: Array) -> tuple[Array, float, float]:
    """The ticks before each point, or 0 where the chain breaks; a tick's days; the usual step."""
    gaps = np.diff(time)
    if not len(steps := gaps[gaps > 0]):
        return np.zeros(len(time), int), np.nan, np.nan
    mean = np.minimum(steps, np.quantile(steps, 0.95, method="lower")).mean()
    tick = max(np.quantile(steps, 0.25), mean / _TICKS_IN_A_GAP)
    is_bridged = gaps <= _LONGEST_GAP * mean
    ticks = np.where(is_bridged, np.maximum(np.round(gaps / tick), 1), 0).astype(int)
    return np.append(0, ticks), gaps[is_bridged].sum() / ticks.sum(), float(np.median(steps))


def _likelihoods(quantity: Quantity) -> Array:
    """Of each point under each state's normals, up to a factor: (states, points, normals)."""
    value, error, ranges = quantity
    is_known = np.isfinite(value + error)
    tables = np.ones((len(ranges), len(value), len(_MIDDLE)), np.float32)
    value, error = value[is_known, None], error[is_known, None]
    if not np.any(error > 0):
        tables[:, is_known] = (value >= ranges[:, None, :1]) & (value < ranges[:, None, 1:])
        return tables
    usual, edges = np.median(error[error > 0]), ranges[np.isfinite(ranges)]
    error = np.maximum(error, 1e-6 * usual)
    least = np.min(edges, initial=np.min(value + error)) - 2 * usual
    most = np.max(edges, initial=np.max(value - error)) + 2 * usual
    found = []
    for low, high in np.arcsinh(ranges.clip(least, most) / usual):
        bounds = usual * np.sinh(np.linspace(low, high, _CELLS + 1))
        scores = (bounds - value) / error
        below = special.ndtr(scores) + _BAD_SHARE * special.ndtr(scores / _BAD_ERROR)
        found.append(np.diff(below) / np.diff(bounds) @ _SHAPES + 1e-300)
    tables[:, is_known] = found / np.max(found, axis=(0, 2), keepdims=True)
    return tables


def _dirichlet(weights: Array, rng: np.random.Generator) -> Array:
    """One draw for each row."""
    drawn = rng.standard_gamma(weights) + 1e-30
    return drawn / drawn.sum(axis=-1, keepdims=True)


@compiled
def _draw_path(
    emission: Array, is_linked: Array, move: Array, fresh: Array, uniforms: Array
) -> tuple[Array, Array]:
    """The state at each tick, by forward filtering and backward sampling; and its moves' counts.

    A tick that is not linked to the one before it has a `fresh` state.
    """
    n_ticks, n_states = emission.shape
    chance, path = np.empty(emission.shape), np.empty(n_ticks, np.int8)
    for i in range(n_ticks):
        total = 0.0
        for k in range(n_states):
            predicted = 0.0 if is_linked[i] else fresh[k]
            for j in range(n_states * is_linked[i]):
                predicted += chance[i - 1, j] * move[j, k]
            chance[i, k] = predicted * emission[i, k]
            total += chance[i, k]
        for k in range(n_states):
            chance[i, k] /= total
    counts = np.zeros(move.shape)
    for i in range(n_ticks - 1, -1, -1):
        is_led, total = i + 1 < n_ticks and is_linked[i + 1], 0.0
        for k in range(n_states):  # The chances become their running sums.
            total += chance[i, k] * (move[k, path[i + 1]] if is_led else 1.0)
            chance[i, k] = total
        path[i] = 0
        for k in range(n_states - 1):
            path[i] += chance[i, k] <= uniforms[i] * total
        if is_led:
            counts[path[i], path[i + 1]] += 1
    return path, counts
