"""The paper's likelihood, of counts as they stand, with a given n_eff, or at a given cadence."""

from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar

import numpy as np

from astroduty.common.arguments import Array
from astroduty.common.findings import report
from astroduty.likelihoods.forecast import future_in_time, unresolved
from astroduty.likelihoods.interface import Future, Observed, Timing, refuse_selection, whole_counts
from astroduty.likelihoods.red_noise.correlation import Correlation
from astroduty.likelihoods.red_noise.fitting import prior_of
from astroduty.likelihoods.red_noise.source import RedNoise
from astroduty.likelihoods.terms import Likelihood
from astroduty.observations.counts import LONG_RUN, Counts, which_dc

_USUAL_LENGTH = 1000  # Observations, for a campaign that has none yet.
_MOST_SUSPECTED = 5  # A higher lowest count is more often a floor of noise than a selection.


@dataclass(frozen=True, eq=False)
class Binomial(Observed):
    """Counts of independent observations: L(p) = p^m (1 - p)^(N - m) (Romano et al. 2014)."""

    name: ClassVar[str] = "counts"

    @cached_property
    def likelihood(self) -> Likelihood:
        return self.terms or Likelihood.of_counts(*self.counts.effective())

    def selection(self, least: int) -> None:
        if self.counts.corrected:
            refuse_selection(
                least,
                "n_eff, which does not give the chance that a source is never seen on. Give the "
                "light curves, or a table of episodes",
            )

    @property
    def suspected_selection(self) -> int:
        lowest = self.counts.n_on[self.counts.n_obs > 0].min()
        is_possible = 0 < lowest <= _MOST_SUSPECTED and not self.counts.corrected
        return max(int(lowest), 1) if is_possible else 0

    @cached_property
    def tallies(self) -> tuple[Array, Array]:
        return whole_counts(*self.likelihood.typical())

    def simulate(self, rows: Array, dc: Array, least: int, rng: np.random.Generator) -> Array:
        n_obs = np.broadcast_to(self.tallies[1][rows], dc.shape)
        n_on = rng.binomial(n_obs, dc)
        if (is_low := n_on < least).any():
            n_on[is_low] = _at_least(least, n_obs[is_low], dc[is_low], rng)
        return n_on

    def future(self, row: int, *, even: bool = False) -> Future | None:
        """A class's spectra at a given cadence may tie the next observations together."""
        return future_in_time(self, row, even)

    def as_counts(self, of_all: Likelihood) -> Likelihood:
        return of_all

    @property
    def has_future(self) -> bool:
        return bool(self.timing.models) and super().has_future

    @property
    def default_priors(self) -> Array:
        """The paper's flat prior; but for an n_eff of red noise, that of the model in time."""
        name = "jeffreys" if self.counts.allow_for_red_noise else "flat"
        return np.full(len(self.counts.table), name, object)

    def describe(self) -> str:
        if self.counts.corrected:
            given = "Each source's observations were reduced to the effective number given. "
            return given + which_dc(self.counts.table).replace("The DC", "The duty cycle")
        return "Observations were taken to be independent."


def of_counts(counts: Counts, known: Correlation | None, cadence: float | None) -> Binomial:
    """Counts of n_eff observations: their own, or else from their class's spectra at a cadence."""
    if has_n_eff := "n_eff" in counts.table:
        counts = counts.as_given()
    if known is None or cadence is None:
        return Binomial(counts, Timing(cadence=cadence))
    report(*unresolved(cadence, known.shortest))
    span = cadence * (float(np.median(counts.n_obs)) or _USUAL_LENGTH)
    model = RedNoise.unobserved(*prior_of(cadence, span, known.members))
    if not has_n_eff:
        counts = counts.with_effective(_effective_sizes(model, counts, cadence), LONG_RUN)
    return Binomial(counts, Timing(None, (model,) * len(counts.table), cadence, known))


def _effective_sizes(model: RedNoise, counts: Counts, cadence: float) -> Array:
    """Of evenly spaced observations of many sources. They depend a little on each one's DC."""
    nodes, sizes = np.linspace(0.02, 0.5, 7), np.zeros(len(counts.table))
    rarer = np.clip(0.5 - np.abs(counts.rough_dc - 0.5), nodes[0], None)
    for node in nodes:
        if (share := np.maximum(1 - np.abs(rarer - node) / (nodes[1] - nodes[0]), 0)).any():
            sizes += share * model.effective_sizes(counts.n_obs, cadence, node)
    return np.minimum(sizes, counts.n_obs)


def _at_least(least: int, n_obs: Array, dc: Array, rng: np.random.Generator) -> Array:
    """Binomial counts given that each is at least K.

    Let each visit be on if a uniform number is below the DC. The K-th lowest of those numbers is
    then a Beta(K, N - K + 1) below the DC, and the other N - K lie evenly above it.
    """
    from scipy.special import betainc, betaincinv

    shape = least, n_obs - least + 1
    kth = np.minimum(betaincinv(*shape, rng.random(len(dc)) * betainc(*shape, dc)), dc)
    return least + rng.binomial(n_obs - least, (dc - kth) / (1 - kth))
