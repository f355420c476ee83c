"""One source under the model: the likelihood of its DC, its span, and its future."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from astroduty.common.arguments import Array
from astroduty.common.numerics import batches, symmetric_roots
from astroduty.likelihoods.red_noise.curve import Curve, kernels
from astroduty.likelihoods.red_noise.lanes import Lanes, Steps
from astroduty.likelihoods.red_noise.orbit import fit_orbit
from astroduty.likelihoods.red_noise.span import span_shares
from astroduty.likelihoods.red_noise.spectra import Spectra
from astroduty.likelihoods.terms import FARTHEST_LEVEL, Terms, as_terms, level_grid, log_masses

Beta = tuple[float, float]
DEFAULT_PRIOR = (0.5, 0.5)  # The Beta of a DC, if the user gives none: Jeffreys'.

# The filter is run this far to each side of the curve's own level, or nearer if that would pass the
# last node. Farther out the likelihood is negligible, and the filter can lose the curve.
_NODES, _LAST_NODE = np.array([0.4, 1.1, 2.2, 3.6]), 5.0
_RULED_OUT = 16.0  # A loss of log-likelihood at the curve's own level.
# A long curve's sample has stretches of so many points, which are a sixth of it at most.
_STRETCH, _STRETCHES, _RULED_OUT_BY_SAMPLE = 256, (3, 64), 50.0
_NEGLIGIBLE = 1e-7  # A share of the posterior.
_TOO_RARE = 0.005  # Spectra that together have this share move an effective size by under 2 %.
_STARTS = 4  # Levels at which the filter's last state is worked out.
_FIRST_STEPS = 2000  # Of a forecast, from which its shortest gap is judged.
_CELLS_AT_ONCE = 2**17  # Steps × draws. A plan stops at the first batch that meets its goal.


@dataclass(frozen=True, eq=False)
class RedNoise:
    r"""A source's likelihood under each spectrum k, and the prior `weight` w of each.

    .. math:: L(p) = \sum_k w_k\, L_k(\mu), \qquad p = \Phi(\mu)

    ln L_k is wanted at each `level`. The filter gives it at nine, and the `spline` carries those
    `values` to the rest. For a curve that never changes state, ln L flattens towards 0, so the
    values are ln(-ln L).
    """

    curve: Curve
    spectra: Spectra
    weight: Array
    kind: Array  # The position of each spectrum in the grid that was fitted.
    level: Array
    values: Array  # (spectra, nodes)
    spline: Array | None = None  # (nodes, levels); None if the values are ln L at every level.
    beta: Beta = DEFAULT_PRIOR  # Under which the spectra are weighed against each other.
    mu: Array | None = None  # With an orbit, its mean and scatter: (spectra, levels, 2).

    @classmethod
    def fit(cls, curve: Curve, spectra: Spectra, weight: Array, screen: bool = True) -> "RedNoise":
        """With `screen`, spectra that fit far worse than the best at one level are left out."""
        if not len(curve.on):
            return cls.unobserved(spectra, weight)
        if curve.period:
            kind, spectra, level, values, mu = fit_orbit(curve, spectra, weight)
            return cls(curve, spectra, weight[kind], kind, level, values, mu=mu)
        kind, dcs = np.flatnonzero(weight > 0), _own_dcs(curve)
        if screen:
            kind = kind[_may_have(curve, spectra[kind], special.ndtri(dcs))]
        first = curve.log_likelihoods(spectra[kind], special.ndtri(dcs))
        best = first.max(axis=0).argmax()
        kept = first.max(axis=1) > first.max() - (_RULED_OUT if screen else np.inf)
        kind, (nodes, level, spline) = kind[kept], _levels(dcs[best], len(curve.on))
        values = curve.log_likelihoods(spectra[kind], np.delete(nodes, len(_NODES)))
        values = np.insert(values, len(_NODES), first[kept, best], axis=1)
        if curve.is_steady:
            values = np.log(np.maximum(-values, 1e-12))
        return cls(curve, spectra[kind], weight[kind], kind, level, values, spline)

    @classmethod
    def unobserved(cls, spectra: Spectra, weight: Array) -> "RedNoise":
        """For a source whose past states are not known."""
        level = level_grid(0.5, 1)
        flat = np.broadcast_to(0.0, (len(spectra), len(level)))
        return cls(Curve(), spectra, weight, np.arange(len(spectra)), level, flat)

    def log_table(self) -> Array:
        """ln L, of shape (spectra, levels)."""
        if self.spline is None:
            return self.values
        found = self.values @ self.spline
        return -np.exp(np.minimum(found, 30)) if self.curve.is_steady else found

    def table(self) -> Array:
        """L, as a share of its highest value."""
        found = self.log_table()
        return np.exp(np.maximum(found - found.max(), -300))

    def chance_of_any(self) -> Array:
        """1 - L, which for a curve that is always off is the chance of being seen on."""
        return -np.expm1(self.log_table())

    def reweighted(self, weight: Array) -> Array:
        """The weights of its own spectra, from those of the grid."""
        return weight[self.kind]

    def by_kind(self, values: Array, size: int) -> Array:
        """The other way: a value for each spectrum of the grid, from those of its own."""
        return np.bincount(self.kind, values, size)

    @cached_property
    def posterior(self) -> Array:
        """The probability of each spectrum."""
        joint = self.weight * (self.table() @ np.exp(log_masses(self.level, *self.beta)))
        return joint / joint.sum()

    def weighted(self, weight: Array, beta: Beta = DEFAULT_PRIOR) -> "RedNoise":
        """With these weights of the grid, and without the spectra that are then ruled out."""
        whole = replace(self, weight=self.reweighted(weight), beta=beta)
        return whole.keeping(whole.posterior > _NEGLIGIBLE)

    def keeping(self, kept: Array) -> "RedNoise":
        names = ("spectra", "weight", "kind", "values", *["mu"] * (self.mu is not None))
        return replace(self, **{name: getattr(self, name)[kept] for name in names})

    def terms(self) -> Terms:
        """L(p) as a sum of binomial terms, so that every prior stays conjugate."""
        values = self.weight @ self.table()
        if values.min() > values.max() * (1 - 1e-12):
            return np.zeros(1), np.zeros(1), np.zeros(1)
        return as_terms(self.level, values / values.max())

    def draw(self, dc: Array, rng: np.random.Generator) -> tuple[Array, Array]:
        """For draws of the DC: a spectrum each, in the grid's order, and its μ."""
        level = levels_of(dc)
        nearest = np.searchsorted((self.level[1:] + self.level[:-1]) / 2, level)
        # Each level's cumulative weights are laid end to end, so that one search serves all draws.
        below = np.cumsum(self.weight[:, None] * self.table() + 1e-300, axis=0).T
        below = below / below[:, -1:] + np.arange(len(below))[:, None]
        found = np.searchsorted(below.ravel(), nearest + rng.random(len(dc)), "right")
        lanes = np.minimum(found - nearest * len(self.weight), len(self.weight) - 1)
        if self.mu is not None:
            mean, scatter = self.mu[lanes, nearest].T
            level = mean + scatter * rng.standard_normal(len(dc))
        order = np.argsort(lanes, kind="stable")
        return lanes[order], level[order]

    def last_states(
        self, lanes: Array, level: Array, shortest: float, rng: np.random.Generator
    ) -> Array:
        """Draws of the components after the last point: (components, draws).

        The filter is run at a few levels for each spectrum, and its mean interpolated.
        """
        distinct, lanes = np.unique(lanes, return_inverse=True)
        low, high = np.full((2, len(distinct)), [[np.inf], [-np.inf]])
        np.minimum.at(low, lanes, level)
        np.maximum.at(high, lanes, level + 1e-9)
        nodes = np.linspace(low, high, _STARTS, axis=1).ravel()
        found = self.curve.filtered(self.spectra[np.repeat(distinct, _STARTS)], nodes, shortest)
        place = (level - low[lanes]) / (high - low)[lanes] * (_STARTS - 1.000001)
        below, part = lanes * _STARTS + place.astype(int), place[:, None] % 1
        nearest = lanes * _STARTS + place.round().astype(int)
        root = symmetric_roots(found.covariance)
        x = (1 - part) * found.mean[below] + part * found.mean[below + 1]
        x += np.einsum("djk,dk->dj", root[nearest], rng.standard_normal(x.shape))
        return np.ascontiguousarray(x.T, np.float32)

    def future(self, dc: Array, gaps: Array, rng: np.random.Generator) -> Iterator[Array]:
        """States after these further gaps, for draws of the DC.

        They come in pieces of shape (steps, draws), simulated from the filter's last state.
        """
        curve, (lanes, level) = self.curve, self.draw(dc, rng)
        time = np.nansum(curve.time[-1:]) + np.cumsum(gaps)
        shortest = min(
            curve.shortest if curve.span else np.inf, Curve(time[:_FIRST_STEPS]).shortest
        )
        x, on = self.last_states(lanes, level, shortest, rng), np.full(len(dc), curve.on[-1:].any())
        gaps = gaps if len(curve.on) else np.append(np.inf, gaps[1:])
        timescales, variance, white = curve.components(self.spectra[lanes], shortest)
        drawn = Lanes.of(variance, white, self.spectra.hold[lanes], level)
        for part in batches(len(gaps), len(dc), _CELLS_AT_ONCE):
            steps = Steps.of(gaps[part], curve.waves(time[part]), timescales)
            yield kernels().simulate(steps, drawn, x, on, rng)

    def span_draws(self, dc: Array, rng: np.random.Generator) -> Array:
        """The share of the time from the first observation to the last that the source was on."""
        if not self.curve.span:
            is_known = len(self.curve.on) and self.curve.is_timed
            return np.full(len(dc), self.curve.on.mean() if is_known else np.nan)
        lanes, level = self.draw(dc, rng)
        return span_shares(self.curve, self.spectra[lanes], level, rng)

    def replicates(self, points: slice, size: int, rng: np.random.Generator) -> Array:
        """New curves of shape (points, size) from the posterior, with no tie to the real states."""
        joint = self.weight @ self.table() * np.exp(log_masses(self.level, *self.beta))
        lanes, level = self.draw(
            special.ndtr(rng.choice(self.level, size, p=joint / joint.sum())), rng
        )
        stretch = replace(self.curve, time=self.curve.time[points])
        orbit = self._orbits(lanes, level, rng) if self.curve.period else None
        return np.concatenate([*stretch.simulated(self.spectra[lanes], level, rng, orbit)])

    def _orbits(self, lanes: Array, level: Array, rng: np.random.Generator) -> Array:
        """Draws of the periodic term's coefficients: (coefficients, draws)."""
        return self.last_states(lanes, level, 0.0, rng)[: self.curve.waves(level[:0]).shape[1]]

    def profile(self, dc: Array, phases: Array, rng: np.random.Generator) -> Array:
        """The DC at these phases of the orbit, for draws of the DC: (draws, phases)."""
        curve, (lanes, level) = self.curve, self.draw(dc, rng)
        waves = curve.waves(curve.epoch + curve.period * phases)
        return special.ndtr(level + waves @ self._orbits(lanes, level, rng)).T

    def effective_sizes(self, n_obs: ArrayLike, cadence: Array | float, dc: float) -> Array:
        """Of evenly spaced observations: the geometric mean over the spectra."""
        sizes, order = np.atleast_1d(n_obs).astype(float), np.argsort(self.posterior)
        likely = np.sort(order[np.cumsum(self.posterior[order]) > _TOO_RARE])
        logs = np.log(self.spectra[likely].effective_sizes(sizes, cadence, dc))
        return np.minimum(np.exp(np.average(logs, axis=1, weights=self.posterior[likely])), sizes)


def levels_of(dc: Array) -> Array:
    return np.clip(special.ndtri(dc), -FARTHEST_LEVEL, FARTHEST_LEVEL)


def _own_dcs(curve: Curve) -> Array:
    """Where the likelihood may peak: at the share of the points that are on, or of the time."""
    n_obs, days = len(curve.on), np.diff(curve.time)
    by_time = days @ (0.5 * curve.on[1:] + 0.5 * curve.on[:-1]) / (curve.span or np.nan)
    dcs = np.clip((np.array([curve.on.sum(), n_obs * by_time]) + 0.5) / (n_obs + 1), 1e-5, 1 - 1e-5)
    return dcs if abs(np.diff(special.ndtri(dcs))[0]) > 0.1 else dcs[:1]


def _may_have(curve: Curve, spectra: Spectra, levels: Array) -> Array:
    """For a long curve, a sample of stretches from all along it rules most spectra out."""
    n_stretches = min(len(curve.on) // (6 * _STRETCH), _STRETCHES[1])
    if n_stretches < _STRETCHES[0]:
        return np.ones(len(spectra), bool)
    starts = np.linspace(0, len(curve.on) - _STRETCH, n_stretches).astype(int)
    points = (starts[:, None] + np.arange(_STRETCH)).ravel()
    sample = replace(curve, time=curve.time[points], on=curve.on[points])
    found = sample.log_likelihoods(spectra, levels).max(axis=1)
    return found > found.max() - _RULED_OUT_BY_SAMPLE


@lru_cache(maxsize=1024)
def _levels(dc: float, n_obs: int) -> tuple[Array, Array, Array]:
    """The levels at which the filter is run, a fine grid, and the cubic spline between the two.

    Past the outer nodes it goes on in a straight line.
    """
    from scipy.interpolate import CubicSpline

    centre, level = special.ndtri(dc), level_grid(dc, n_obs)
    sides = [side * _NODES * min((_LAST_NODE - side * centre) / _NODES[-1], 1) for side in (-1, 1)]
    nodes = centre + np.concatenate([sides[0][::-1], [0], sides[1]])
    spline, inside = CubicSpline(nodes, np.eye(len(nodes)), axis=1), level.clip(*nodes[[0, -1]])
    return nodes, level, spline(inside) + (level - inside) * spline(inside, 1)
