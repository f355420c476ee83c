"""The prior of a source for which the user gives none."""

import numpy as np

from astroduty.common.arguments import Array
from astroduty.common.messages import notice, some
from astroduty.observations.alternation import counts_days
from astroduty.observations.counts import Counts
from astroduty.source.distributions.mixture import Mixture

# A flat prior would drag a handful of effective observations towards 50 %.
_WEAK = 0.25
WEAK_NAME = f"Beta({_WEAK}, {_WEAK})"


def needs_weak_prior(counts: Counts) -> Array:
    """Whether slow memory was allowed for in each source. A table of episodes has none."""
    return counts.long_run & (not counts_days(counts))


def default_priors(counts: Counts, weak: Array) -> Mixture:
    """A row per source, or one row if they all agree."""
    notice(
        f"Memory longer than the data is allowed for in {some(counts.names[weak])}, so the "
        f"default prior is the weaker {WEAK_NAME}. --prior flat keeps the flat one."
    )
    shapes = np.where(weak[:1] if weak.all() else weak, _WEAK, 1.0)[:, None]
    return Mixture(shapes, shapes, np.ones_like(shapes))
