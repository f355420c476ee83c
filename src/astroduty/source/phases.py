"""The duty cycle against orbital phase."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from astroduty.common.arguments import Array, interval_columns, interval_tails
from astroduty.common.numerics import in_threads
from astroduty.likelihoods.interface import Observed
from astroduty.observations.curves import States
from astroduty.observations.orbits import bins_of, phases_of
from astroduty.source.conjugate import PosteriorMixtures
from astroduty.source.mixture import BetaMixture

N_BINS = 20
_PARTS, _DRAWS = 4, 2000  # The model is averaged over so many phases in each bin.


def phase_table(
    mixtures: PosteriorMixtures, observed: Observed, levels: Sequence[float]
) -> pd.DataFrame:
    """A row for each bin of phase, of each source that has an orbit."""
    states, tails = observed.timing.states, interval_tails(levels)
    assert states is not None
    orbits, middles = observed.orbits, (np.arange(N_BINS) + 0.5) / N_BINS

    def of_source(row: int) -> pd.DataFrame:
        n_on, n_obs = _folded(states, row, *orbits[row])
        ((dc, rng),), size = mixtures.draws(_DRAWS, np.array([row])), N_BINS * _PARTS
        if (draws := observed.profile(row, dc, (np.arange(size) + 0.5) / size, rng)) is not None:
            draws = draws.reshape(_DRAWS, N_BINS, _PARTS).mean(axis=2)
            found = [draws.mean(axis=0), *np.quantile(draws, tails, axis=0)]
        else:  # The paper's Eq. 7, with its flat prior.
            each = BetaMixture(1 + n_on[:, None], 1 + (n_obs - n_on)[:, None], np.ones((N_BINS, 1)))
            found = [each.mean(), *map(each.quantile, tails)]
        described = {"source": observed.counts.names[row], "phase": middles}
        results = dict(zip(["mean", *interval_columns(levels)], found, strict=True))
        return pd.DataFrame(described | {"n_obs": n_obs, "n_on": n_on} | results)

    return pd.concat(in_threads(of_source, list(orbits)), ignore_index=True)


def _folded(states: States, row: int, period: float, epoch: float) -> tuple[Array, Array]:
    points = slice(*states.bounds[row : row + 2])
    bins = bins_of(phases_of(states.time[points], period, epoch), N_BINS)
    weight, counted = states.weight[points], states.counted[points]
    n_obs, total, on = (np.bincount(bins, x, N_BINS) for x in (None, weight, weight * counted))
    return (n_obs * on / np.where(total > 0, total, 1)).round(9), n_obs
