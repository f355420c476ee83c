"""The number of points whose true flux meets the rule, as a distribution."""

from dataclasses import dataclass

import numpy as np
from scipy.special import betaln

from astroduty.common.arguments import Array

TIE = 1 - 1e-12  # As in counting, a flux at the threshold is on.
_NEAREST = 1e-3  # To 0 or 1.
_DIRECT = 64  # Up to this many points, recursion is quicker than Fourier transforms.


@dataclass(frozen=True)
class TrueCount:
    """What one light curve of N points says about its true states."""

    likelihood: Array  # Of each true count from 0 to N, up to a factor.
    chance: Array  # That each point is truly on.

    def mixed(self, other: "TrueCount", share: float) -> "TrueCount":
        """With this share of another model's answer."""
        own, theirs = (count.likelihood / count.likelihood.sum() for count in (self, other))
        chance = (1 - share) * self.chance + share * other.chance
        return TrueCount((1 - share) * own + share * theirs, chance)

    def for_scaling(self, n_eff: float, dcs: Array, weights: Array) -> "TrueCount":
        """Reweighted for being scaled down to `n_eff` points, in a class of about these DCs.

        The chances of fractional counts do not sum to 1, and make a count of 0 too rare. An
        uncertain count would then lean away from 0, so it is given back the chances it had.
        """
        n_obs = len(self.likelihood) - 1
        if n_eff >= n_obs:
            return self
        mean = np.clip(weights @ dcs, _NEAREST, 1 - _NEAREST)
        # Variances, as shares of mean × (1 - mean). Scaled counts explain more of the same total.
        between = min(weights @ (dcs - mean) ** 2 / (mean * (1 - mean)), 1 - _NEAREST)
        left = 1 - (1 - between) * (1 - 1 / n_obs) / max(1 - 1 / max(n_eff, 1), _NEAREST)
        dc = np.linspace(0, 1, n_obs + 1)

        def log_chance(size: float, spread: float) -> Array:
            a, b = (1 / np.clip(spread, _NEAREST, 1 - _NEAREST) - 1) * np.array([mean, 1 - mean])
            on, off = size * dc, size * (1 - dc)
            return betaln(on + a, off + b) - betaln(on + 1, off + 1)

        gain = log_chance(n_obs, between) - log_chance(n_eff, left)
        return TrueCount(self.likelihood * np.exp(gain - gain.max()), self.chance)


def sum_of_states(chance: Array) -> Array:
    """The Poisson-binomial distribution for each row of chances: (rows, points + 1)."""
    rows, size = chance.shape
    blocks = 2 ** int(np.ceil(np.log2(max(size / _DIRECT, 1))))
    length = -(-size // blocks)
    padded = np.zeros((rows, blocks * length))
    padded[:, :size] = chance
    pmf = np.zeros((length + 1, rows * blocks))
    pmf[0] = 1
    for done, p in enumerate(padded.reshape(rows * blocks, length).T):
        moved = pmf[: done + 1] * p
        pmf[: done + 1] -= moved
        pmf[1 : done + 2] += moved
    pmf = pmf.T.reshape(rows, blocks, -1)
    while pmf.shape[1] > 1:
        joined = 2 * pmf.shape[2] - 1
        spectra = np.fft.rfft(pmf, 2 ** int(np.ceil(np.log2(joined))))
        pmf = np.fft.irfft(spectra[:, ::2] * spectra[:, 1::2])[..., :joined]
        pmf[pmf < 1e-14] = 0
    return pmf[:, 0, : size + 1]
