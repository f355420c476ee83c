r"""What an upper limit with no best fit stands for, in a statistic of its source's fluxes.

Leaving limits out puts a faint source's mean several times too high, and taking them as 0 puts it
too low. So each is given the flux that it is expected to have measured. The true fluxes have the
unknown weights :math:`w_j` at fixed levels :math:`f_j \ge 0`. A detection :math:`x` with the error
:math:`\sigma` has the likelihood :math:`N(x | f_j, \sigma)`, and a point that measured less than
:math:`c` has :math:`\Phi(z_j)`, where :math:`z_j = (c - f_j) / \sigma`. EM finds the weights, as it
does for the Kaplan-Meier estimate of data with no noise (Turnbull 1976, JRSS B 38, 290), and then

.. math:: E[x | x < c] = \frac{\sum_j w_j [f_j \Phi(z_j) - \sigma \phi(z_j)]}{\sum_j w_j \Phi(z_j)}.

Noise can make that negative, which offsets the detections that noise has raised.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import ndtr

from astroduty.common.arguments import Array
from astroduty.observations.curves import LightCurves

# Upper limits are customarily quoted at 3 sigma or at 95 %, and limiting magnitudes at 5 sigma.
_LOWEST_LIMIT, _FLUX_LIMIT, _MAGNITUDE_LIMIT = 2.0, 3.0, 5.0
# These four are round values. The manual's comparison with the 4FGL catalogue tests them together.
_LEVELS = np.append(0, np.geomspace(1 / 16, 16, 17))  # In units of the median limit.
_SPACING = 0.2  # Of a flux: the error that lets a detection reach the levels beside it.
_WILD = 5  # Times the median of a source's fluxes and limits.
_ROUNDS = 30  # Of EM.
_GOLDEN = (np.sqrt(5) - 1) / 2  # Its multiples fill the unit interval evenly.


class Filled(NamedTuple):
    """Each point's flux, with a stand-in for each limit that has no best fit."""

    mean: Array  # What it is expected to have measured.
    variance: Array  # Of that; 0 for a measured point.
    spread: Array  # For quantiles: stand-ins that scatter as the hidden fluxes do.


def medians(curves: LightCurves, values: Array, among: Array) -> Array:
    """Each source's median of the finite values among these points; NaN if it has none."""
    used, size = among & np.isfinite(values), len(curves.sources)
    if size == 1:  # As in each file of a folder, where pandas would be slow.
        return np.array([np.median(values[used], overwrite_input=True) if used.any() else np.nan])
    found = pd.Series(values[used]).groupby(curves.owner[used]).median()
    return found.reindex(range(size)).to_numpy(float)


def limit_sigmas(curves: LightCurves, kept: Array) -> Array:
    """The significance at which each source's points turn from limits into detections.

    It is that of the faintest detection, unless all are too bright to show it.
    """
    flux, error, size = curves.column("flux"), curves.mid_error, len(curves.sources)
    is_detected = kept & ~curves.marks("is_limit") & (error > 0) & (flux > 0)
    faintest = np.full(size, np.nan)
    with np.errstate(invalid="ignore"):
        np.fmin.at(faintest, curves.owner[is_detected], flux[is_detected] / error[is_detected])
    customary = _MAGNITUDE_LIMIT if curves.magnitudes else _FLUX_LIMIT
    sigmas = np.where(faintest <= _MAGNITUDE_LIMIT + 1, faintest, customary)
    has_bare_limits = np.bincount(curves.owner, curves.is_bare_limit, size) > 0
    return np.where(has_bare_limits, np.clip(sigmas, _LOWEST_LIMIT, _MAGNITUDE_LIMIT), sigmas)


def point_noise(curves: LightCurves, kept: Array) -> Array:
    """Each point's 1-sigma error: from its stated depth, its own error, or else its limit."""
    depth = curves.column("depth_error")
    noise = np.where(depth > 0, depth, curves.mid_error)
    if (from_limit := ~(noise > 0) & curves.is_bare_limit & (curves.column("limit") > 0)).any():
        sigmas = limit_sigmas(curves, kept)[curves.owner]
        noise = np.where(from_limit, curves.column("limit") / sigmas, noise)
    if not np.all(noise > 0):
        noise = np.where(noise > 0, noise, curves.with_limits()[1])
        noise[noise <= 0] = np.nan
    return noise


def fill_limits(curves: LightCurves, kept: Array, group: Array) -> Filled:
    """Each limit learns from the kept points of its `group`: a source, or a block.

    A limit whose value is missing, or is not above 0, stands for a flux of 0.
    """
    is_bare, flux, limit = kept & curves.is_bare_limit, *map(curves.column, ("flux", "limit"))
    if not is_bare.any():
        return Filled(flux, np.zeros(len(flux)), flux)
    flux = np.where(is_bare, 0, flux)
    filled = Filled(flux, np.zeros(len(flux)), flux.copy())
    is_censored = is_bare & (limit > 0) & (limit < np.inf)
    value = np.where(is_censored, limit, flux)
    noise = np.nan_to_num(point_noise(curves, kept), posinf=0)
    points = np.flatnonzero(kept & np.isfinite(flux) & np.isin(group, group[is_censored]))
    points = points[np.lexsort((value[points], group[points]))]
    # A failed fit's huge limit, if it is alone in its block, must not set the scale of the levels.
    largest = _WILD * medians(curves, value, kept & (value > 0))[curves.owner]
    for own in np.split(points, np.flatnonzero(np.diff(group[points])) + 1):
        if len(at := own[is_censored[own]]):
            unit = min(limit[at[len(at) // 2]], largest[at[0]])
            found = _below(value[own] / unit, noise[own] / unit, is_censored[own])
            for whole, part, scale in zip(filled, found, (unit, unit**2, unit), strict=True):
                whole[at] = scale * part
    return filled


def _below(value: Array, sigma: Array, censored: Array) -> Filled:
    """The stand-ins of the censored points of one group."""
    x = np.clip(value, -_LEVELS[-1], _LEVELS[-1])[:, None]
    least = np.where(censored[:, None], 1e-3, np.maximum(_SPACING * x, _LEVELS[1] / 2))
    # A failed fit's huge limit says nothing, and must not add its noise to the variance.
    width = np.hypot(np.minimum(sigma, 1)[:, None], least)
    z = np.clip((x - _LEVELS) / width, -12, 12)
    density = np.exp(-z * z / 2) / np.sqrt(2 * np.pi)
    likelihood = np.where(censored[:, None], ndtr(z), density)
    weights = np.ones(len(_LEVELS))
    for _ in range(_ROUNDS):
        # A tenth of a point, spread evenly, keeps every level possible.
        weights = weights * ((1 / (likelihood @ weights)) @ likelihood) + 0.1 / len(_LEVELS)
    below, density, width, x = (each[censored] for each in (likelihood, density, width, x))
    total = below @ weights
    mean = (_LEVELS * below - width * density) @ weights / total
    squares = ((_LEVELS**2 + width**2) * below - width * (x + _LEVELS) * density) @ weights / total
    quantile = (0.5 + _GOLDEN * np.arange(len(total))) % 1
    level = np.sum(np.cumsum(below * weights, axis=1)[:, :-1] < (quantile * total)[:, None], axis=1)
    return Filled(mean, np.maximum(squares - mean**2, 0), np.minimum(_LEVELS[level], x[:, 0]))
