"""The class posterior by two-dimensional quadrature, in (logit mean, log concentration).

Each row of the grid has one concentration and its own range of means, since the two can form a
funnel. Points are dense at the peak and sparse in the tails, so both are resolved.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import special

from astroduty.common.arguments import Array
from astroduty.common.errors import FitError
from astroduty.population.inference.hyperprior import Hyperprior, log_hyperprior
from astroduty.population.inference.likelihood import LogDensity, class_parameters, shape_parameters
from astroduty.source.mixture import BetaMixture

MAX_SCORE = 7.0  # Normal scores beyond it hold 1e-12 of the posterior.
SIZE_SCORES = np.linspace(-MAX_SCORE, MAX_SCORE, 561)
MEAN_SCORES = np.linspace(-MAX_SCORE, MAX_SCORE, 29)

_ROW_SPACING = 0.6  # Rows are closer than columns, since the tails of kappa change quickly.
_GOLDEN = (5**0.5 - 1) / 2
GRID_TOLERANCE = 0.01  # In half-widths of the 68 % interval.

_LIMIT = 300.0  # On both axes: a and b stay above the smallest float.
_DEPTH = 32.0  # The grid reaches down to exp(-_DEPTH) of the peak.
_SIZES = (49, 97, 193)  # Points on each axis; the next is tried if the error is too large.
_OVERSAMPLING = 16  # Of the spline through a row, whose sum then errs far less than the grid.

# Maps points of shape (rows, columns) to log densities; each row is a separate problem.
RowFunction = Callable[[Array], Array]


@dataclass(frozen=True, eq=False)
class Surface:
    """The posterior, as a map from two independent normal scores to (logit mean, log kappa).

    The first score picks a quantile of log kappa, and the second a quantile of the logit mean given
    that kappa (the inverse of the transformation of Rosenblatt 1952). Random scores give
    independent draws, and a lattice of scores gives the nodes of a mixture.
    """

    size_quantiles: Array  # Of log kappa, at SIZE_SCORES.
    rows: Array  # Values of log kappa.
    mean_quantiles: Array  # Of the logit mean in each row, at MEAN_SCORES.

    @cached_property
    def _spline(self) -> Any:
        from scipy.interpolate import RectBivariateSpline

        return RectBivariateSpline(self.rows, MEAN_SCORES, self.mean_quantiles)

    def size_at(self, score: Array) -> Array:
        return np.interp(score, SIZE_SCORES, self.size_quantiles)

    def mean_at(self, log_size: Array, score: Array) -> Array:
        return self._spline.ev(log_size, np.clip(score, -MAX_SCORE, MAX_SCORE))

    def __call__(self, size_score: Array, mean_score: Array) -> tuple[Array, Array]:
        log_size = self.size_at(size_score)
        return self.mean_at(log_size, mean_score), log_size

    def draw(self, shape: int | tuple[int, ...], rng: np.random.Generator) -> dict[str, Array]:
        return class_parameters(*self(rng.standard_normal(shape), rng.standard_normal(shape)))

    @cached_property
    def even_sample(self) -> dict[str, Array]:
        """A Fibonacci lattice: like draws, but with no Monte Carlo noise to speak of."""
        count, stride = 46368, 28657
        index = np.arange(count)
        scores = special.ndtri((index + 0.5) / count)
        return class_parameters(*self(scores, scores[index * stride % count]))

    def distance(self, other: "Surface") -> float:
        """The largest shift of a central quantile, in half-widths of the 68 % interval."""
        scores = np.meshgrid([-1.0, 0, 1], [-1.0, 0, 1], indexing="ij")
        (mean, size), (other_mean, other_size) = self(*scores), other(*scores)
        mean_shift = np.abs(mean - other_mean) / (np.ptp(mean, axis=1, keepdims=True) / 2)
        return float(max(mean_shift.max(), np.abs(size - other_size).max() / (np.ptp(size) / 2)))

    def lattice_mixture(self, step: float = 0.7, radius: float = MAX_SCORE) -> BetaMixture:
        """The trapezoid rule on a disc of scores. Rows are staggered so that errors cancel."""
        reach = int(radius / (_ROW_SPACING * step)) + 1
        row, column = np.mgrid[-reach : reach + 1, -reach : reach + 1]
        size_score = _ROW_SPACING * step * row
        mean_score = step * (column + (row * _GOLDEN + 0.5) % 1 - 0.5)
        squared = size_score**2 + mean_score**2
        kept = squared <= radius**2
        return self._mixture(size_score[kept], mean_score[kept], np.exp(-squared[kept] / 2), step)

    def gauss_mixture(self) -> BetaMixture:
        """The 3 × 3 Gauss-Hermite rule, which is enough for a large, well-measured class."""
        scores, weights = np.polynomial.hermite_e.hermegauss(3)
        weight = np.outer(weights, weights).ravel()
        return self._mixture(np.repeat(scores, 3), np.tile(scores, 3), weight, step=0)

    def _mixture(
        self, size_score: Array, mean_score: Array, weight: Array, step: float
    ) -> BetaMixture:
        # Betas narrower than the gap between nodes would make a comb. Such a row's nodes move
        # closer together and its Betas widen, which leaves its mean and variance as they were.
        log_size = self.size_at(size_score)
        below, centre, above = (self.mean_at(log_size, np.array(z)) for z in (-1, 0, 1))
        unit = special.expit(centre) * special.expit(-centre)  # Of the variances: mean (1 - mean).
        between = ((above - below) / 2) ** 2 * unit
        within = 1 / (np.exp(log_size) + 1)
        borrowed = np.maximum(np.minimum((step / 2) ** 2 * between, 0.05 * unit) - within, 0)
        logit_mean = self.mean_at(log_size, mean_score * np.sqrt(1 - borrowed / between))
        with np.errstate(divide="ignore", invalid="ignore"):
            log_size = np.where(borrowed > 0, np.log(1 / (within + borrowed) - 1), log_size)
        a, b = shape_parameters(logit_mean, log_size)
        return BetaMixture(a[None], b[None], weight[None] / weight.sum())


def integrate(
    likelihood: LogDensity, hyperprior: Hyperprior, start: float = 0.0
) -> tuple[Surface, float]:
    """The posterior, and how far its quantiles move when every second grid point is left out.

    The search for its peak begins at the logit mean `start`.
    """

    def along_mean(log_size: Array) -> RowFunction:
        def log_density(logit_mean: Array) -> Array:
            with np.errstate(over="ignore", divide="ignore", invalid="ignore"):
                prior = log_hyperprior(hyperprior, logit_mean, log_size[:, None], np)
            if not np.isfinite(prior).all():
                raise FitError("The hyperprior must be smooth and finite wherever 0 < mean < 1.")
            return likelihood(logit_mean, log_size[:, None]) + prior

        return log_density

    scan = np.arange(-16.0, 33.0, 1.5)
    guess = np.full(len(scan), start)
    scan_mean, scan_width, scan_height = _climb(along_mean(scan), guess, np.full(len(scan), 0.1))

    def ridge(log_size: Array) -> tuple[Array, Array, Array]:
        centre, width = (np.interp(log_size, scan, known) for known in (scan_mean, scan_width))
        return _climb(along_mean(log_size), centre, width)

    def rough_marginal(log_size: Array) -> Array:
        _, width, height = ridge(log_size[0])
        return (height + np.log(width))[None]

    best = scan[[np.argmax(scan_height + np.log(scan_width))]]
    size_peak = _climb(rough_marginal, best, np.array([0.3]))
    sizes = _Axis(*size_peak[:2], *_span(rough_marginal, *size_peak))
    for n_points in _SIZES:
        fractions = np.linspace(0, 1, n_points)
        rows = sizes.at(fractions)[0][0]
        mean_peak = ridge(rows)
        means = np.array([*mean_peak[:2], *_span(along_mean(rows), *mean_peak)])
        table = along_mean(rows)(_Axis(*means).at(fractions)[0])
        surface = _tabulate(table, rows, sizes, _Axis(*means))
        halved = _tabulate(table[::2, ::2], rows[::2], sizes, _Axis(*means[:, ::2]))
        error = surface.distance(halved)
        if error < GRID_TOLERANCE:
            break
    return surface, error


def hyperprior_surface(hyperprior: Hyperprior) -> Surface:
    return integrate(lambda logit_mean, _: 0 * logit_mean, hyperprior)[0]


def _climb(log_density: RowFunction, start: Array, width: Array) -> tuple[Array, Array, Array]:
    """Newton's method from three-point stencils: each row's peak, its width and its height."""
    centre = start
    for _ in range(400):
        left, middle, right = log_density(centre[:, None] + np.outer(width, [-1, 0, 1])).T
        bend = np.maximum(2 * middle - left - right, 1e-9)
        # Curvature changes over about one unit, so longer steps could overshoot.
        step = np.clip(width * (right - left) / (2 * bend), -1, 1)
        moved = np.clip(centre + step, -_LIMIT + 2, _LIMIT - 2)
        new_width = np.minimum(width / np.sqrt(bend), 1)
        settled = (np.abs(moved - centre) < 0.3 * new_width) & (width < 3 * new_width)
        centre, width = moved, new_width
        if (settled | (np.abs(right - left) < 1e-3)).all():
            break
    return centre, width, middle


def _span(
    log_density: RowFunction, centre: Array, width: Array, height: Array
) -> tuple[Array, Array]:
    """Where each row has fallen by `_DEPTH`, on the left and on the right."""
    room = _LIMIT + np.outer(centre, [1, -1])
    inside = np.minimum(width[:, None], room)
    outside = room.copy()
    for _ in range(7):  # Bisection in the log of the distance.
        trial = np.sqrt(inside * outside)
        is_high = log_density(centre[:, None] + trial * [-1, 1]) > height[:, None] - _DEPTH
        inside, outside = np.where(is_high, trial, inside), np.where(is_high, outside, trial)
    at_limit = outside == room
    if at_limit.any():
        edge = log_density(centre[:, None] + outside * [-1, 1])
        if np.any(at_limit & (edge > height[:, None] - 10)):
            raise FitError(
                "The posterior does not fall off towards extreme means or concentrations: with "
                "this hyperprior it is improper, or too wide to integrate. Use a narrower one."
            )
    return centre - outside[:, 0], centre + outside[:, 1]


@dataclass(frozen=True)
class _Axis:
    """Per row, a map from 0..1 to low..high that is linear at the peak and exponential beyond."""

    centre: Array
    width: Array
    low: Array
    high: Array

    def at(self, fraction: Array) -> tuple[Array, Array]:
        """The points, and the map's slope at them."""
        centre, scale = self.centre[:, None], 2 * self.width[:, None]
        first, last = (np.arcsinh((x[:, None] - centre) / scale) for x in (self.low, self.high))
        angle = first + fraction * (last - first)
        return centre + scale * np.sinh(angle), scale * np.cosh(angle) * (last - first)


def _tabulate(table: Array, rows: Array, sizes: _Axis, means: _Axis) -> Surface:
    mean_quantiles, log_marginal = _quantiles(table, means, MEAN_SCORES)
    size_quantiles, _ = _quantiles(log_marginal[None], sizes, SIZE_SCORES)
    return Surface(size_quantiles[0], rows, mean_quantiles)


def _quantiles(log_density: Array, axis: _Axis, scores: Array) -> tuple[Array, Array]:
    """Each row's quantiles at these normal scores, and the log of its integral."""
    from scipy.interpolate import CubicSpline

    coarse = np.linspace(0, 1, log_density.shape[1])
    edges = np.linspace(0, 1, _OVERSAMPLING * (len(coarse) - 1) + 1)
    top = log_density.max(axis=1, keepdims=True)
    spline = CubicSpline(coarse, log_density - top + np.log(axis.at(coarse)[1]), axis=1)
    mass = np.exp(spline((edges[1:] + edges[:-1]) / 2)) + 1e-300
    total = mass.sum(axis=1, keepdims=True)
    # Each tail is summed from its own end, so that it keeps its precision.
    below = np.cumsum(mass, axis=1)[:, :-1]
    above = np.cumsum(mass[:, ::-1], axis=1)[:, -2::-1]
    score = np.sign(above - below) * special.ndtri(np.minimum(below, above) / total)
    fractions = np.array([np.interp(scores, row, edges[1:-1]) for row in score])
    return axis.at(fractions)[0], (top + np.log(total))[:, 0]
