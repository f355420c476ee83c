"""A class prior for noisy data, which fix its mean and variance but hardly its shape.

One Beta with those two moments can all but rule out the class's steady members. A wide Beta with
the same mean leaves room for them.
"""

from dataclasses import dataclass

import numpy as np

from astroduty.observations.observed import Denoising
from astroduty.source.priors.components import Components, Priors, WithAnother

_MOST_SHARE = 0.2  # For data that resolve nothing.
_LEAST_BLUR = 0.02
_STEEPNESS = 0.25  # The wide Beta's smaller parameter, which piles it up at one end.


@dataclass(frozen=True, eq=False)
class WidenedPriors(WithAnother):
    share: float

    def components(self) -> Components:
        given = self.of_class.components()
        one = given.mixture().matched()
        shrink = np.minimum(_STEEPNESS / np.minimum(one.a, one.b), 1)
        return given.with_another(one.a * shrink, one.b * shrink, self.share)


def widened(priors: Priors, denoising: Denoising | None) -> Priors:
    if denoising is None or denoising.blur < _LEAST_BLUR:
        return priors
    return WidenedPriors(priors, _MOST_SHARE * denoising.blur)
