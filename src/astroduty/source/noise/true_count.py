"""The number of points whose true flux meets the rule, as a distribution."""

from dataclasses import dataclass

import numpy as np

from astroduty.common.arguments import Array

TIE = 1 - 1e-12  # As in counting, a flux at the threshold is on.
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
