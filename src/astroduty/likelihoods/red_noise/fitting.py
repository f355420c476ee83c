"""Fitting the model to curves: alone, under a class prior, or as a class that learns together."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import special

from astroduty.common.arguments import Array
from astroduty.common.numerics import once_each
from astroduty.likelihoods.red_noise.calibration import calibrated
from astroduty.likelihoods.red_noise.curve import Curve
from astroduty.likelihoods.red_noise.source import Beta, RedNoise
from astroduty.likelihoods.red_noise.spectra import Spectra, prior_within
from astroduty.likelihoods.terms import log_masses, masses_from

_CONCENTRATION = 2.0  # Of the Dirichlet prior: a lone curve's prior counts as this many members.
_ROUNDS, _CLIMBS = 4, 40  # Of the Beta, and of the weights under each.
_BETA_BOUNDS = ((-12.0, 12.0), (-3.0, 5.3))  # The grid of levels resolves no narrower Beta.
_HEAVY = 150  # Points in a curve, from which threads were measured to save time.
_UNLIKE = 2.0  # A member so much longer or denser than its class needs spectra of its own.

SpectrumPrior = Callable[[float, float], tuple[Spectra, Array]]  # For a cadence and a span.


@dataclass(frozen=True)
class Learning:
    """From whom the sources learn their spectra."""

    own: bool = False  # Each from its own curve alone.
    one_class: bool = False  # They are about to be fitted as one.
    selected: bool = False  # Only sources that were seen on are among them.


class ClassNoise(NamedTuple):
    """The spectra of a class, and the number of members that have each."""

    spectra: Spectra
    members: Array
    is_prior: bool = False  # If so, they were not learnt.

    @property
    def weighing(self) -> str:
        """For a paper: "summed over a grid, ..."."""
        if self.is_prior:
            return "with fixed prior weights. "
        return "with weights that were learnt by the class, by expectation-maximisation. "

    def likely(self) -> "ClassNoise":
        """Without the rarest spectra, which together hold a thousandth of the class."""
        order = np.argsort(self.members)
        kept = np.sort(order[np.cumsum(self.members[order]) > 1e-3 * self.members.sum()])
        return ClassNoise(self.spectra[kept], self.members[kept], self.is_prior)


def fit_alone(
    curves: Sequence[Curve], known: ClassNoise | None, lone: SpectrumPrior = prior_within
) -> list[RedNoise]:
    """Each curve by itself, with what is `known` of its class."""

    def fit(curve: Curve) -> RedNoise:
        spectra, weight = prior_of(curve.cadence, curve.span, known, lone)
        return RedNoise.fit(curve, spectra, weight).weighted(weight)

    return _each(fit, curves)


def prior_of(
    cadence: float, span: float, known: ClassNoise | None, lone: SpectrumPrior = prior_within
) -> tuple[Spectra, Array]:
    """The spectra of a new curve, and their prior weights: (n_k + c w_k) / (n + c).

    n_k of a class's n members have spectrum k, w_k is its weight for a `lone` curve, and c is the
    concentration of the Dirichlet process.
    """
    spectra, weight = lone(cadence, span)
    if known is not None:
        spectra, positions = Spectra.union([spectra, known.spectra])
        weight = np.bincount(positions, np.append(_CONCENTRATION * weight, known.members))
    return spectra, weight / weight.sum()


def fit_together(curves: Sequence[Curve], how: Learning) -> tuple[list[RedNoise], ClassNoise]:
    """The members of a class, on the time scale of its data.

    One that is far longer or denser than the rest sees correlations that they cannot. It is fitted
    afterwards, as a new member would be, with its own spectra beside theirs.
    """
    extents = np.array([(curve.cadence, curve.span) for curve in curves if curve.span] or [(1, 0)])
    cadence, span = np.quantile(extents[:, 0], 0.1), time_scale(extents[:, 1])
    spectra, base = prior_within(cadence, span)
    is_unlike = [
        c.span > _UNLIKE * span or (c.span and _UNLIKE * c.cadence < cadence) for c in curves
    ]
    usual = [curve for curve, unlike in zip(curves, is_unlike, strict=True) if not unlike]
    fits = _each(lambda curve: RedNoise.fit(curve, spectra, base), usual)
    never = never_on(usual, spectra) if how.selected else None
    fits, noise = learn(fits, spectra, base, never, how.own)
    if how.one_class:
        fits = calibrated(fits, spectra, lambda fit: fit.posterior)
    rows, beta = np.flatnonzero(is_unlike).tolist(), fits[0].beta
    later = fit_alone([curves[row] for row in rows], None if how.own else noise.likely())
    for row, fit in zip(rows, later, strict=True):
        fits.insert(row, replace(fit, beta=beta))
    return fits, noise


def time_scale(spans: Sequence[float] | Array) -> float:
    """Of a class's data: half of all the time that was watched is in curves at least this long."""
    known = np.asarray(spans)[np.asarray(spans) > 0]
    if not len(known):
        return 0.0
    return float(f"{np.quantile(known, 0.5, weights=known, method='inverted_cdf'):.4g}")


def never_on(curves: Sequence[Curve], spectra: Spectra) -> list[RedNoise]:
    """The likelihood of a curve that is always off, at the times of each of these."""
    blank = [Curve(curve.time, np.zeros(len(curve.time), bool)) for curve in curves]
    weight = np.ones(len(spectra))
    return _each(lambda c: RedNoise.fit(c, spectra, weight, screen=False), blank)


def _each(fit: Callable[[Curve], RedNoise], curves: Sequence[Curve]) -> list[RedNoise]:
    is_heavy = sum(len(curve.on) for curve in curves) > _HEAVY * len(curves)
    return once_each(fit, curves, "Fitting the red noise", lambda curve: curve.key, is_heavy)


def learn(
    fits: Sequence[RedNoise],
    spectra: Spectra,
    base: Array,
    never: Sequence[RedNoise] | None,
    fixed: bool,
) -> tuple[list[RedNoise], ClassNoise]:
    r"""Each member with the weights that the others give to the spectra; and the class's weights.

    The class's likelihood is maximised over the weights w and one Beta(a, b) in turn. With L_ik
    and S_ik averaged over that Beta, a step of expectation-maximisation is

    .. math:: w_k \leftarrow \frac{c\,\text{base}_k + \sum_i w_k L_{ik} / L_i}
                                  {c + \sum_i S_{ik} / S_i},

    where L_i = Σ_k w_k L_ik, and S_i likewise (Dempster, Laird & Rubin 1977, section 4.2). S_ik is
    one minus the likelihood in `never`; with none, the sample is complete and it is 1. If they are
    `fixed`, the weights stay those of `base`.
    """
    own = _Tables(fits, RedNoise.table, len(base))
    seen = _Tables(never, RedNoise.chance_of_any, len(base)) if never else None
    weight, beta, tries = base, (0.5, 0.5), 0.0
    for turn in range(_ROUNDS + 1):
        if turn:
            beta = _likeliest_beta(
                own.of_beta(weight), seen.of_beta(weight) if seen else None, beta
            )
        marginals, chances = own.by_spectrum(beta), seen and seen.by_spectrum(beta)
        for _ in range(0 if fixed else _CLIMBS):
            counts = _CONCENTRATION * base + weight * (1 / (marginals @ weight) @ marginals)
            tries = len(fits) if chances is None else 1 / (chances @ weight) @ chances
            weight = counts / (_CONCENTRATION + tries)
            weight /= weight.sum()
    shares = marginals * weight / (marginals @ weight)[:, None]
    others = np.maximum(shares.sum(axis=0) - shares, 0) * (not fixed) + _CONCENTRATION * base
    others /= _CONCENTRATION + tries
    members = [own.distinct[row].weighted(others[at], beta) for row, at in enumerate(own.first)]
    return [members[row] for row in own.inverse], ClassNoise(spectra, weight * len(fits), fixed)


class _Tables:
    """Sources' functions of the spectrum and the level. To save memory, none is kept."""

    def __init__(
        self, fits: Sequence[RedNoise], table: Callable[[RedNoise], Array], n_spectra: int
    ) -> None:
        first: dict[int, int] = {}
        rows = [first.setdefault(id(fit), row) for row, fit in enumerate(fits)]
        self.first, self.inverse = np.unique(rows, return_inverse=True)
        self.distinct, self._table = [fits[row] for row in self.first], table
        self._level, self._n_spectra = np.array([fit.level for fit in self.distinct]), n_spectra

    def by_spectrum(self, beta: Beta) -> Array:
        """Averaged over the Beta: (sources, spectra)."""
        found = np.zeros((len(self.distinct), self._n_spectra))
        masses = np.exp(log_masses(self._level, *beta))
        for row, fit in enumerate(self.distinct):
            found[row] = fit.by_kind(self._table(fit) @ masses[row], self._n_spectra)
        return np.maximum(found / (found.max(axis=1, keepdims=True) + 1e-300), 1e-200)[self.inverse]

    def of_beta(self, weight: Array) -> Callable[[float, float], float]:
        """The sum over the sources of the log of their average, as a function of a and b."""
        values = np.array([fit.reweighted(weight) @ self._table(fit) for fit in self.distinct])
        level, repeats = self._level, np.bincount(self.inverse)
        fixed = special.log_ndtr(level), special.log_ndtr(-level)
        step = np.log(np.gradient(level, axis=1)) - level**2 / 2

        def total(a: float, b: float) -> float:
            found = np.einsum("sl,sl->s", values, np.exp(masses_from(*fixed, step, a, b)))
            return float(repeats @ np.log(found + 1e-300))

        return total


def _likeliest_beta(
    own: Callable[[float, float], float], seen: Callable[[float, float], float] | None, start: Beta
) -> Beta:
    """Under the default hyperprior, (a + b)^(-5/2)."""
    from scipy.optimize import minimize

    def beta(x: Array) -> Beta:
        return float(np.exp(x[1]) * special.expit(x[0])), float(np.exp(x[1]) * special.expit(-x[0]))

    def loss(x: Array) -> float:
        a, b = beta(x)
        return (seen(a, b) if seen else 0) - own(a, b) - np.log(a * b) + 2.5 * x[1]

    first = np.log([start[0] / start[1], sum(start)])
    return beta(minimize(loss, first, bounds=_BETA_BOUNDS, options={"ftol": 1e-7, "eps": 1e-6}).x)
