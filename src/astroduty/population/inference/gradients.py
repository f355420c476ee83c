"""The sampler's inner loops: log-likelihoods with their gradients, compiled by numba.

They share no arithmetic with the NumPy that checks the sampler's draws.
"""

import math

import numpy as np
from scipy import special

from astroduty.common.arguments import Array
from astroduty.common.compiled import compiled
from astroduty.likelihoods.terms import Likelihood

_RUN = 32  # Cells that follow from one. If that one underflows, they are all negligible.
_NEGLIGIBLE_SHARE = 1e-9


def term_tables(likelihood: Likelihood, prior: Array, repeats: Array) -> dict[str, Array]:
    """The data of `sum_of_terms`, for sources that each have this row of the Betas as a `prior`.

    A cell is a term under one prior. Sources that have the same cell share the work on it.
    """
    owner, term = np.nonzero(likelihood.shares > _NEGLIGIBLE_SHARE)
    on, off = likelihood.on[owner, term], likelihood.off[owner, term]
    keys = np.column_stack([prior[owner], on + off, on, off])
    cells, position = np.unique(keys, axis=0, return_inverse=True)
    row, _, on, off = cells.T
    follows = (np.diff(cells, axis=0, prepend=-9) == [0, 0, 1, -1]).all(axis=1)
    follows[::_RUN] = False
    ends = np.bincount(owner, minlength=len(likelihood)).cumsum()
    return {
        "cells": np.column_stack([row, on, off, -special.betaln(on + 1, off + 1), follows]),
        "terms": np.column_stack([position.ravel(), likelihood.shares[owner, term]]),
        "sources": np.column_stack([prior, repeats, ends]).astype(float),
    }


@compiled
def sum_of_terms(betas: Array, cells: Array, terms: Array, sources: Array) -> tuple[float, Array]:
    """sum_i log sum_k weight_k sum_j share_ij P_ij(a_k, b_k), and its gradient in `betas`.

    `betas` holds a, b and the weights, each of shape (priors, components). P is the marginal
    likelihood of a term, over that under a flat prior.
    """
    chances, gradient = _cell_chances(betas[0], betas[1], cells), np.zeros(betas.shape)
    own, value, start = np.empty((betas.shape[2], 3)), 0.0, 0
    for i in range(len(sources)):
        row, repeats, end = int(sources[i, 0]), sources[i, 1], int(sources[i, 2])
        total = 1e-300
        for k in range(len(own)):
            chance = by_a = by_b = 0.0
            for j in range(np.uintp(start), np.uintp(end)):  # Unsigned indices need no check.
                cell, share = np.uintp(terms[j, 0]), terms[j, 1]
                chance += share * chances[k, cell, 0]
                by_a += share * chances[k, cell, 1]
                by_b += share * chances[k, cell, 2]
            weight = betas[2, row, k]
            own[k, 0], own[k, 1], own[k, 2] = weight * by_a, weight * by_b, chance
            total += weight * chance
        for k in range(len(own)):
            for part in range(3):
                gradient[part, row, k] += repeats / total * own[k, part]
        value, start = value + repeats * math.log(total), end
    return value, gradient


@compiled
def _cell_chances(a: Array, b: Array, cells: Array) -> Array:
    """P with its derivatives in a and b, of shape (components, cells, 3)."""
    found = np.empty((a.shape[1], len(cells), 3))
    for k in range(a.shape[1]):
        last_row, last_size, chance, slope_a, slope_b = -1, -1.0, 0.0, 0.0, 0.0
        at_a = at_b = at_sum = (0.0, 0.0, 0.0, 0.0)
        of_size, by_size, slope_size = 0.0, 1.0, 0.0
        for c in range(len(cells)):
            row, on, off = int(cells[c, 0]), cells[c, 1], cells[c, 2]
            x, y = a[row, k], b[row, k]
            if row != last_row:
                last_row, last_size = row, -1.0
                at_a, at_b, at_sum = _start(x), _start(y), _start(x + y)
            if on + off != last_size:
                last_size = on + off
                of_size, by_size, slope_size = _rising(x + y, last_size, at_sum)
            if cells[c, 4]:  # One more on state than the last cell, and one fewer off.
                up, down = x + (on - 1), y + off
                chance *= up * (off + 1) / (down * on)
                slope_a, slope_b = slope_a + 1 / up, slope_b - 1 / down
            else:
                of_on, by_on, slope_a = _rising(x, on, at_a)
                of_off, by_off, slope_b = _rising(y, off, at_b)
                chance = (
                    math.exp(cells[c, 3] + of_on + of_off - of_size) * (by_on / by_size) * by_off
                )
            found[k, c, 0] = chance
            found[k, c, 1] = chance * (slope_a - slope_size)
            found[k, c, 2] = chance * (slope_b - slope_size)
    return found


@compiled
def _rising(x: float, count: float, start: tuple[float, ...]) -> tuple[float, float, float]:
    """Gamma(x + count) / Gamma(x) to 1e-8, as an exponent and a factor; and its log's slope in x.

    It is Stirling's series at x + 4. The factor divides the four steps up out.
    """
    growth, (series, steps, slope) = math.log1p(count / (x + 4)), _stirling(x + count)
    leading = (x + count + 3.5) * growth + count * start[3]
    return leading + (series - start[0]), start[1] / steps, growth + (slope - start[2])


@compiled
def _start(x: float) -> tuple[float, float, float, float]:
    """The parts of `_rising` that no count changes."""
    series, steps, slope = _stirling(x)
    return series, steps, slope, math.log(x + 4) - 1


@compiled
def _stirling(x: float) -> tuple[float, float, float]:
    """The series' small terms, the product of the steps, and what both add to the derivative."""
    inverse, x = 1 / (x + 4), min(x, 1e30)
    square, outer = inverse * inverse, x * (x + 3)
    series = inverse * (1 / 12 - square * (1 / 360 - square * (1 / 1260 - square / 1680)))
    slope = inverse / 2 + square * (1 / 12 - square * (1 / 120 - square * (1 / 252)))
    steps = outer * (outer + 2)
    return series, steps, -slope - 2 * (outer + 1) * (2 * x + 3) / steps


@compiled(fastmath={"reassoc", "contract"})
def tilted_weights(
    log_base: Array, basis: Array, fits: Array, repeats: Array, tilt: Array
) -> tuple[float, Array]:
    """The log posterior of a mixture of fixed Betas, and its gradient in `tilt`::

    weight = softmax(log_base + basis @ tilt)
    log p = sum_i log(weight @ fits[:, i]) - tilt @ tilt / 2
    """
    size, waves = basis.shape
    weight, chance = log_base.copy(), np.zeros(len(repeats))
    value, total, gradient = 0.0, 0.0, tilt.copy()
    for j in range(waves):
        value, gradient[j] = value - tilt[j] ** 2 / 2, -tilt[j]
        for k in range(size):
            weight[k] += basis[k, j] * tilt[j]
    for k in range(size):
        weight[k] = math.exp(max(weight[k], -200.0))
        total += weight[k]
        for i in range(len(chance)):
            chance[i] += weight[k] * fits[k, i]
    for i in range(len(chance)):
        value += repeats[i] * math.log(chance[i] / total)
        chance[i] = 1 / chance[i]
    for k in range(size):
        excess = 0.0  # Of the sources that are expected to be of this Beta, over its share.
        for i in range(len(chance)):
            excess += repeats[i] * (fits[k, i] * chance[i] - 1 / total)
        for j in range(waves):
            gradient[j] += weight[k] * excess * basis[k, j]
    return value, gradient
