"""Many distributions as densities on one grid in the logit, with the summaries of a `BetaMixture`.

A quantile then costs the same however many Betas there are, where a mixture needs an incomplete
Beta function for each. The grid is cut into panels, on each of which the density is a polynomial.
Rows that it cannot vouch for are left out.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.polynomial import legendre, polynomial
from scipy import special

from astroduty.common.arguments import Array
from astroduty.common.numerics import batches, distinct_rows
from astroduty.common.quantiles import find_quantile
from astroduty.source.beta import log_beta
from astroduty.source.mixture import BetaMixture
from astroduty.source.peaks import shortest_interval

LEAST_TAIL = 1e-4  # Quantiles further out than this need the mixture itself.

_NODES, _WEIGHTS = legendre.leggauss(8)
_TO_POWERS = np.linalg.inv(polynomial.polyvander(_NODES, len(_NODES) - 1))
_TO_INTEGRAL = polynomial.polyint(_TO_POWERS, lbnd=-1)
_TO_LAST_TERMS = np.linalg.inv(legendre.legvander(_NODES, len(_NODES) - 1))[-2:]
_TOLERANCE = 2e-6  # On the probability that a table may have misplaced.
_FARTHEST = 1e9  # In the logit.
_PANEL_IN_SD, _WIDEST_IN_SD = 1.2, 5.0
_MOST_PANELS = 1000
_NARROWEST = 1e8  # Past this a and b, the terms of a log density cancel.
_FLOOR = -660.0  # Of a log density, since arithmetic that underflows is many times slower.


@dataclass(frozen=True, eq=False)
class Grid:
    edges: Array  # Of the panels, in the logit.

    @classmethod
    def resolving(cls, a: Array, b: Array, n_obs: float, n_rarer: float) -> "Grid | None":
        """For each Beta(a, b), after up to so many observations, and so many in the rarer state.

        It is None if it would be too large.
        """
        if np.minimum(a, b).max() > _NARROWEST or min(a.min(), b.min()) < 1 / _NARROWEST**2:
            return None
        centre, sd = np.log(a) - np.log(b), np.sqrt(1 / a + 1 / b)
        edges = [0.0]
        for side, near, far in ((1, b, a), (-1, a, b)):
            reach = np.max(np.log1p((far + n_obs) / near) + 20 / near + 7 / near**0.5)
            cliff = np.log1p((far + n_obs) / (near + 1)).max()  # Past it, tails are exponential.
            edges.reverse()
            while (out := side * edges[-1]) < min(reach, _FARTHEST):
                if len(edges) > _MOST_PANELS:
                    return None
                nearest = np.maximum(sd, (np.abs(edges[-1] - centre) - 3 * sd) / 4).min()
                # Where many more are expected than were seen, nothing is left to resolve.
                expected = min(n_obs * special.expit(out) * special.expit(-out), 2 * n_rarer + 40)
                curvature = expected + nearest**-2
                in_a_tail = 0.7 + 0.3 * max(out - cliff, 0)
                edges.append(edges[-1] + side * min(_PANEL_IN_SD / curvature**0.5, in_a_tail))
        return cls(np.array(edges[::-1]))

    @cached_property
    def half_widths(self) -> Array:
        return np.diff(self.edges) / 2

    @cached_property
    def logs(self) -> Array:
        """log DC and log (1 - DC) at every node."""
        logit = np.ravel(self.edges[:-1, None] + self.half_widths[:, None] * (_NODES + 1))
        return special.log_expit([logit, -logit])

    def tabulate(self, first: BetaMixture, second: BetaMixture) -> "Tabulated":
        """The product of two densities of the DC, such as a prior and a likelihood."""
        # Both are densities in the logit, and their product must hold p (1 - p) only once.
        factors = self._log_density(first), self._log_density(second)
        found = factors[0] - self.logs.sum(axis=0) + factors[1]
        found -= found.max(axis=1, keepdims=True)
        density = np.exp(np.maximum(found, _FLOOR / 2, out=found), out=found)
        # No density falls off more slowly, past either end, than its least a or b allows.
        missed = density[:, 0] / (first.a.min(axis=1) + (second.a.min(axis=1) - 1))
        missed += density[:, -1] / (first.b.min(axis=1) + (second.b.min(axis=1) - 1))
        for mixture, factor in zip((first, second), factors, strict=True):
            if mixture.n_components > 1:
                missed += np.where(self._hides_a_peak(mixture), np.inf, 0)
                missed += 1e3 * np.max(density, axis=1, where=factor < _FLOOR + 20, initial=0)
        density = density.reshape(len(density), -1, len(_NODES))
        masses, *last = (_per_panel(density, weights) for weights in (_WEIGHTS, *_TO_LAST_TERMS))
        below = np.pad(np.cumsum(masses * self.half_widths, axis=1), ((0, 0), (1, 0)))
        # The highest terms of the polynomials show whether they have converged.
        doubt = (np.abs(last[1]) + np.abs(last[0]) / 8) @ self.half_widths / 8 + 20 * missed
        return Tabulated(self, density, below, np.flatnonzero(doubt < _TOLERANCE * below[:, -1]))

    def _hides_a_peak(self, mixture: BetaMixture) -> Array:
        """Whether one of each row's Betas lies off the grid, or could slip between two nodes."""
        panel = np.searchsorted(self.edges, np.log(mixture.a) - np.log(mixture.b))
        width = np.pad(2 * self.half_widths, 1, constant_values=np.inf)[panel]
        return np.any(width > _WIDEST_IN_SD * np.sqrt(1 / mixture.a + 1 / mixture.b), axis=1)

    def _log_density(self, mixture: BetaMixture) -> Array:
        """Up to a constant for each row. A Beta that rows share is evaluated once."""
        from scipy import sparse

        if mixture.n_components == 1:
            return np.hstack([mixture.a, mixture.b]) @ self.logs
        a, b, weight = np.broadcast_arrays(mixture.a, mixture.b, mixture.weight)
        examples, inverse = distinct_rows(a.ravel(), b.ravel())
        sums = sparse.csc_array((weight.ravel(), (np.indices(a.shape)[0].ravel(), inverse)))
        a, b = a.ravel()[examples], b.ravel()[examples]
        total = np.zeros((len(weight), self.logs.shape[1]))
        for some in batches(len(a), self.logs.shape[1], 500_000):
            logs = np.column_stack([a[some], b[some], -log_beta(a[some], b[some])])
            logs = logs @ np.vstack([self.logs, np.ones(self.logs.shape[1])])
            part = sums[:, some]
            part = part.toarray() if 10 * part.nnz > np.prod(part.shape) else part
            total += part @ np.exp(np.maximum(logs, _FLOOR, out=logs), out=logs)
        return np.log(total)


@dataclass(frozen=True, eq=False)
class Tabulated:
    """The rows `chosen` of these arrays."""

    grid: Grid
    density: Array  # (distributions, panels, nodes), in the logit; positive, and not normalised.
    below: Array  # Its integral up to each edge.
    chosen: Array

    @property
    def total(self) -> Array:
        return self.below[self.chosen, -1]

    def rows(self, chosen: Array) -> "Tabulated":
        return replace(self, chosen=self.chosen[chosen])

    @cached_property
    def _moments(self) -> tuple[Array, Array]:
        shares, weight = np.exp(self.grid.logs), np.outer(self.grid.half_widths, _WEIGHTS).ravel()
        terms = weight * np.vstack([shares, shares**2])
        sums = terms @ self.density.reshape(len(self.density), -1).T
        mean, rest, *squares = sums[:, self.chosen] / self.total
        # Taken about the nearer end, so that little cancels.
        return mean, np.where(mean < rest, squares[0] - mean**2, squares[1] - rest**2)

    def mean(self) -> Array:
        return self._moments[0]

    def var(self) -> Array:
        return self._moments[1]

    def pdf(self, x: Array) -> Array:
        edges = self.grid.edges
        logit = np.clip(special.logit(x), max(edges[0], -700), min(edges[-1], 700))
        panel = np.searchsorted(edges[1:-1], logit)
        logs = np.log(self.density[self.chosen, panel])
        place = (logit - edges[panel]) / self.grid.half_widths[panel] - 1
        found = polynomial.polyval(place, _TO_POWERS @ logs.T, tensor=False)
        found = np.minimum(found, logs.max(axis=1) + 3)  # Beside the floor, it rings.
        found -= special.log_expit(logit) + special.log_expit(-logit)
        return np.exp(np.minimum(found, 690)) / self.total

    def quantile(self, p: Array | float) -> Array:
        """Find the panel, and then the place in it, from 0 to 1, by its polynomial."""
        wanted = p * self.total
        panel = np.count_nonzero(self.below[self.chosen, 1:-1] < wanted[:, None], axis=1)
        before, after = self.below[self.chosen, panel], self.below[self.chosen, panel + 1]
        values = self.density[self.chosen, panel].T
        values = values / (_WEIGHTS @ values)
        integral, slope = _TO_INTEGRAL @ values, 2 * _TO_POWERS @ values
        share = (wanted - before) / np.maximum(after - before, 1e-300)
        # The guess takes the log of the density for a straight line.
        rise = np.log(values[-1] / values[0]) / _NODES[-1] + 1e-9
        with np.errstate(all="ignore"):
            guess = np.log1p(share * np.expm1(rise)) / rise
        place = find_quantile(
            lambda rows, x: polynomial.polyval(2 * x - 1, integral.take(rows, 1), tensor=False),
            lambda rows, x: polynomial.polyval(2 * x - 1, slope.take(rows, 1), tensor=False),
            share,
            guess,
        )
        inside = special.expit(self.grid.edges[panel] + 2 * self.grid.half_widths[panel] * place)
        return np.where(p <= 0, 0.0, np.where(p >= 1, 1.0, inside))

    @cached_property
    def _has_one_peak(self) -> Array:
        """In the DC, leaving out the far tails."""
        height = np.log(self.density.reshape(len(self.density), -1)) - self.grid.logs.sum(axis=0)
        shares = self.below / self.below[:, -1:]
        matters = np.repeat((shares[:, 1:] > 1e-10) & (shares[:, :-1] < 1 - 1e-10), len(_NODES), 1)
        rises = np.diff(height) > 0
        is_valley = ~rises[:, :-1] & rises[:, 1:] & matters[:, 1:-1]
        return ~is_valley.any(axis=1)[self.chosen]

    def shortest_interval(self, level: float) -> tuple[Array, Array]:
        return shortest_interval(self, level, self._has_one_peak)


def _per_panel(density: Array, weights: Array) -> Array:
    return (density.reshape(-1, len(_NODES)) @ weights).reshape(density.shape[:2])
