"""The next observations of a source under the model of red noise."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd

from astroduty.common.arguments import Array
from astroduty.common.findings import Finding
from astroduty.likelihoods.interface import Future, Observed
from astroduty.likelihoods.red_noise.correlation import is_resolved
from astroduty.likelihoods.red_noise.source import RedNoise

_CADENCE_FACTORS = (8, 4, 2, 1, 1 / 2, 1 / 4, 1 / 8)
_FAR = 3  # Lengths of the data.


@dataclass(frozen=True, eq=False)
class RedNoiseFuture(Future):
    """Observations that follow straight on from a source's own, after `gaps` that repeat."""

    model: RedNoise
    gaps: Array
    past_days: float
    shortest: float  # The shortest lag at which the source, or its class, has shown correlation.

    @property
    def cadence(self) -> float:
        return float(self.gaps.mean())

    def states(self, dc: Array, n_obs: int, rng: np.random.Generator) -> Iterator[Array]:
        return self.model.future(dc, np.resize(self.gaps, n_obs), rng)

    def worth(self, n_obs: Array, dc: float) -> Array:
        n_past = self.past_days / self.cadence
        sizes = self.model.effective_sizes(n_past + np.append(0, n_obs), self.cadence, dc)
        return np.maximum(sizes[1:] - sizes[0], 0)

    def doubts(self) -> Iterator[Finding]:
        return unresolved(self.cadence, self.shortest)

    def is_beyond_data(self, n_obs: int) -> bool:
        return 0 < _FAR * self.model.curve.span < n_obs * self.cadence

    def at_other_cadences(self, n_obs: int, dc: float) -> pd.DataFrame:
        factors = [factor for factor in _CADENCE_FACTORS if round(n_obs / factor) >= 1]
        spacings = self.cadence * np.array(factors)
        sizes = np.array([round(n_obs / factor) for factor in factors])
        both = np.append(sizes, 2 * sizes), np.append(spacings, spacings / 2)
        n_eff, doubled = self.model.effective_sizes(*both, dc).reshape(2, -1)
        table = {"cadence": spacings, "days": n_obs * self.cadence, "n_obs": sizes}
        table |= {"n_eff": n_eff, "gain_from_doubling": doubled / n_eff - 1}
        measured = [is_resolved(gap, self.shortest) for gap in spacings]
        return pd.DataFrame(table | {"measured": measured})


def future_in_time(observed: Observed, row: int, even: bool) -> RedNoiseFuture | None:
    """At the given cadence; or else at the curve's own gaps, which keeps its seasons and clusters.

    With no model in time, or a plan with no cadence, the next observations are independent.
    """
    timing, counts = observed.timing, observed.counts
    if not (timing.models and (model := timing.models[row]).curve.is_timed):
        return None
    known = [timing.shared_correlation.shortest] if timing.shared_correlation else []
    gaps = np.array([timing.cadence or 0.0])
    if not timing.cadence and timing.states is not None:
        own = np.diff(timing.states.time[slice(*timing.states.bounds[row : row + 2])])
        gaps = own if own.any() else np.array(known or gaps)
    if not gaps.any():
        if even:
            return None
        gaps = np.array(known or [1.0])  # A table of episodes counts days.
    if even:
        gaps = np.array([timing.cadence or float(f"{np.median(gaps[gaps > 0]):.4g}")])
    past_days = model.curve.span or counts.n_obs[row] * (1 if counts.are_days else gaps.mean())
    lags = known + ([model.curve.shortest] if model.curve.span else [])
    return RedNoiseFuture(model, gaps, past_days, min(lags, default=0.0))


def unresolved(cadence: float, shortest: float) -> Iterator[Finding]:
    if not is_resolved(cadence, shortest):
        yield Finding("cadence-unresolved", shortest=shortest, cadence=cadence)
