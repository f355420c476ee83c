r"""The DC that the filter's level stands for, which is not quite Φ(μ).

The filter keeps its state normal, so under smooth noise it expects the rarer state too often, and
makes up for that with a μ that is too far from 0. One curve cannot show this, but a class's mean
can. The filter's predictions are a model in their own right, whose DC is

.. math:: q_k(\mu) = \langle \Phi((\mu + m_t) / s_t) \rangle

for spectrum k, over curves that are drawn from those predictions. A class's likelihoods are read as
functions of q. This is indirect inference (Gouriéroux, Monfort & Renault 1993, Journal of Applied
Econometrics 8, S85).
"""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np
from scipy import special

from astroduty.common.arguments import Array
from astroduty.common.numerics import evenly_sampled, once_each
from astroduty.likelihoods.red_noise.curve import Curve
from astroduty.likelihoods.red_noise.source import RedNoise
from astroduty.likelihoods.red_noise.spectra import Spectra

_NODES = np.array([1.0, 2.0])  # Of |μ|. The model is the same for on and for off.
_DRAWS = 1024  # Curves, which cost about as much as fitting three.
_DOUBTERS = 2  # Draws of no excess, which steady a spectrum that has few of its own.
_RATIOS = (0.75, 1.05)  # Within these, the levels stay in order.


def calibrated(
    fits: Sequence[RedNoise], spectra: Spectra, weigh: Callable[[RedNoise], Array]
) -> list[RedNoise]:
    """The fits as functions of q, which is averaged over each one's spectra as `weigh` says.

    The times are those of the middle curve by length.
    """
    curves = sorted((fit.curve for fit in fits if fit.curve.span), key=lambda c: len(c.time))
    if not curves:
        return list(fits)
    members = sum(fit.by_kind(weigh(fit), len(spectra)) for fit in fits)
    excess = _excess(curves[len(curves) // 2], spectra, np.asarray(members))

    def relabelled(fit: RedNoise) -> RedNoise:
        dc = special.ndtr(-_NODES) + np.average(excess[fit.kind], axis=0, weights=weigh(fit))
        ratios = np.clip(special.ndtri(dc.clip(1e-9)) / -_NODES, *_RATIOS)
        return replace(fit, level=fit.level * np.interp(np.abs(fit.level), _NODES, ratios))

    return once_each(relabelled, fits)


def _excess(curve: Curve, spectra: Spectra, members: Array) -> Array:
    """q - Φ(μ), of shape (spectra, nodes). The draws are shared among the spectra by weight."""
    kind = evenly_sampled(members, _DRAWS)
    totals = []
    for level in -_NODES:
        share, first, second = curve.own_predictions(spectra[kind], level)
        # The filter keeps z's first two moments, so their scatter is noise that can be taken out.
        noise = (first - level * (second - 1) / 2) * np.exp(-(level**2) / 2) / np.sqrt(2 * np.pi)
        totals.append(np.bincount(kind, share - noise - special.ndtr(level), len(spectra)))
    return (np.array(totals) / (np.bincount(kind, minlength=len(spectra)) + _DOUBTERS)).T
