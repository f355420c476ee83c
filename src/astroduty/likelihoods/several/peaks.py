r"""The peaks of a source's distribution of true fluxes, and the edges between them.

Mixtures of one to three log-normals are fitted through the errors, by expectation-maximisation
(compare Liodakis et al. 2017, MNRAS 467, 4565). One with m parameters scores

.. math:: \frac{\ln L}{T} - \frac{m}{2} \ln \frac{N}{T}

which is Schwarz's (1978) criterion for N / T independent points. Red noise makes false peaks, since
a source lingers by chance at some fluxes. It then also drifts within each peak, which a source in a
true state need not. So T is the autocorrelation time of what the best mixture leaves unexplained.
"""

from collections.abc import Iterator
from itertools import combinations, pairwise
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from astroduty.common.arguments import Array

MOST_PEAKS = 3
# The rest are judgements, not fits. benchmarks/states.py measures how well they serve.
_CELLS, _ROUNDS = 160, 60  # Of ln flux; and of expectation-maximisation.
_FAINTEST = 0.1  # Of the usual error. Fainter fluxes look alike.
_STARTS = (0.03, 0.2, 0.5, 0.8, 0.97)  # The quantiles of the flux at which log-normals start.
_LONGEST_RUN, _FEWEST_RUNS = 8, 60
_STEADY = 0.8  # The share of runs that must pass for constant, by χ² at the 5 % level.
_DIP = 0.7  # Two peaks are distinct if the density between them falls to this share of the lower.
_NOTABLE = 1.0  # The score that another peak must add: Kass & Raftery's (1995) "positive" evidence.


class Peaks(NamedTuple):
    edges: Array  # In flux.
    log_odds: float  # Of this number of peaks, over the next best.


def find_peaks(flux: Array, error: Array) -> Peaks:
    """Of one source, in order of time. An exact flux has an error of 0."""
    flux, error = flux[is_known := np.isfinite(flux + error)], error[is_known]
    found = (_peaks(*points) for points in _views(flux, error))
    return max(found, key=lambda peaks: len(peaks.edges))


def _peaks(flux: Array, error: Array) -> Peaks:
    if not (len(flux) > 3 and np.any(flux > error) and np.ptp(flux) > 0):
        return Peaks(np.zeros(0), np.nan)
    usual, most = float(np.median(error)), np.max(flux - error)
    least = max(np.min(flux, where=flux > 0, initial=most) - usual, _FAINTEST * usual, 1e-9 * most)
    low, high = np.log([min(least, most), most + usual])
    room = 0.3 * (high - low) + 0.05  # For the tails.
    bounds = np.linspace(low - room, high + room, _CELLS + 1)
    sides = np.append(0, np.exp(bounds[1:]))
    inside = flux.clip(1e-3 * least - 4 * error, sides[-1] + 4 * error)
    below = special.ndtr((sides - inside[:, None]) / np.maximum(error, 1e-9 * least)[:, None])
    likelihood = np.diff(below) / np.diff(sides)
    likelihood = likelihood / likelihood.max(axis=1, keepdims=True).clip(1e-300) + 1e-9
    starts = np.log(np.quantile(flux, _STARTS).clip(least, most))
    middles = [[starts[2:3]], *([*combinations(starts, n)] for n in range(2, MOST_PEAKS + 1))]
    fits = [parts for each in middles for parts in _fit(likelihood, bounds, np.array(each))]
    per_point = [np.log(likelihood @ parts.sum(axis=0)).mean() for parts in fits]
    member = np.argmax(likelihood @ fits[np.argmax(per_point)].T, axis=1)
    n_eff = max(len(flux) / _autocorrelation_time(flux, member), np.e)

    best: dict[int, tuple[float, Array]] = {}
    for parts, fit in zip(fits, per_point, strict=True):
        score = n_eff * fit - (3 * len(parts) - 1) / 2 * np.log(n_eff)
        # A log-normal has one peak both per unit of ln flux and per unit of flux. Either can hide
        # another source's second peak: Cyg X-1's soft state is a mere shoulder in ln flux.
        densities = parts.sum(axis=0), parts.sum(axis=0) / sides[1:]
        edges = max((_edges(each / each.max(), sides[1:], usual) for each in densities), key=len)
        if len(edges) not in best or score > best[len(edges)][0]:
            best[len(edges)] = score, edges
    scores = {n: score for n, (score, _) in best.items()}
    chosen = max(scores, key=lambda n: scores[n] - _NOTABLE * n)
    rival = max((score for n, score in scores.items() if n != chosen), default=np.nan)
    return Peaks(best[chosen][1], float(scores[chosen] - rival))


def _views(flux: Array, error: Array) -> Iterator[tuple[Array, Array]]:
    """The points; and the means of the longest runs of them in which the source seldom changes.

    Where it does change, a mean would lie between two states, so one point stands for the run.
    """
    yield flux, error
    for size in range(min(_LONGEST_RUN, len(flux) // _FEWEST_RUNS) * np.all(error > 0), 1, -1):
        x, e = (each[: len(each) // size * size].reshape(-1, size) for each in (flux, error))
        chi2 = np.sum(((x - x.mean(axis=1, keepdims=True)) / e) ** 2, axis=1)
        if (is_steady := special.chdtrc(size - 1, chi2) > 0.05).mean() >= _STEADY:
            means = x.mean(axis=1), np.linalg.norm(e, axis=1) / size
            yield tuple(np.where(is_steady, means, (x[:, 0], e[:, 0])))
            return


def _autocorrelation_time(flux: Array, member: Array) -> float:
    """In points: of the fluxes' ranks among the members of their own log-normal."""
    rank = pd.Series(flux).groupby(member).rank(pct=True).to_numpy()
    power = np.abs(np.fft.rfft(rank - rank.mean(), 2 * len(flux))) ** 2
    covariance = np.fft.irfft(power)[: len(flux)]
    # The sum ends where the autocorrelation is lost in its noise.
    end = np.argmax(covariance <= covariance[0] / np.sqrt(len(flux)))
    return float(2 * covariance[:end].sum() / covariance[0] - 1) if end else 1.0


def _fit(likelihood: Array, bounds: Array, middle: Array) -> Array:
    """The mixture that grows from each row of middles: (rows, log-normals, cells of ln flux)."""
    cell, centres = bounds[1] - bounds[0], (bounds[1:] + bounds[:-1]) / 2
    weight = np.full(middle.shape, 1 / middle.shape[1])
    width = weight * np.ptp(bounds) / 12
    for _ in range(_ROUNDS):
        below = special.ndtr((bounds - middle[..., None]) / width[..., None])
        parts = np.diff(below) * (weight / np.ptp(below, axis=2))[..., None]
        density = parts.sum(axis=1)
        members = parts * (1 / (density @ likelihood.T) @ likelihood)[:, None] + 1e-100
        size = members.sum(axis=2)
        weight, middle = size / len(likelihood), members @ centres / size
        variance = np.sum(members * (centres - middle[..., None]) ** 2, axis=2) / size
        width = np.sqrt(np.maximum(variance, cell**2))
    return parts


def _edges(density: Array, flux: Array, error: float) -> Array:
    """The fluxes of the valleys between distinct peaks."""
    padded = np.pad(density, 1)
    tops = np.flatnonzero((density > padded[:-2]) & (density >= padded[2:]) & (density > 1e-9))
    edges = []
    for low, high in pairwise(tops):
        between = np.maximum(density[low:high], 1e-12)
        if between.min() < _DIP * min(density[low], density[high]):
            valley = flux[low + int(np.median(np.flatnonzero(between == between.min())))]
            # Beside a peak at no flux, the valley can be closer to it than the noise resolves.
            edges.append(max(valley, min(flux[low] + 2 * error, (flux[low] + flux[high]) / 2)))
    return np.array(edges[: MOST_PEAKS - 1])
