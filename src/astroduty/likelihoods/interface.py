r"""The one interface of a likelihood.

A class is fitted by one equation (Mandel, Farr & Gair 2019, MNRAS 486, 1086):

.. math:: L(\text{class}) = \prod_i \frac{\int L_i(p)\, \pi_i(p)\, dp}{\int S_i(p)\, \pi_i(p)\, dp}

L_i is what the data of source i say of its duty cycle p, and S_i is its chance of being in the
sample. The class model gives π_i, and knows nothing of how L_i and S_i were made. `Observed` is
abstract, so that no likelihood inherits the answers of the paper's, which is in `binomial.py`.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, ClassVar, NoReturn, Self

import numpy as np
import pandas as pd

from astroduty.common.arguments import Array
from astroduty.common.errors import InputError
from astroduty.common.findings import Finding
from astroduty.likelihoods.red_noise.correlation import Correlation
from astroduty.likelihoods.red_noise.fitting import time_scale
from astroduty.likelihoods.red_noise.source import RedNoise
from astroduty.likelihoods.terms import Likelihood
from astroduty.observations.counts import TIME_SCALE, Counts, which_dc
from astroduty.observations.curves import States
from astroduty.observations.orbits import orbits_of


@dataclass(frozen=True)
class Timing:
    """What predictions, plans and the bootstrap need to know of time."""

    states: States | None = None
    models: tuple[RedNoise, ...] = ()  # One per source, where correlation is allowed for.
    cadence: float | None = None  # Days between observations, where the user gave it.
    shared_correlation: Correlation | None = None  # That of the class, if all are of one.


@dataclass(frozen=True)
class Deconvolution:
    """How the likelihood about the true states was made."""

    flux_model: dict[str, Any]
    systematic: float
    blur: float  # The share of the true states' variance that the data leave unresolved.
    # What was assumed of the measurements, where it applies: error_scale, error_scale_interval,
    # limits, limit_sigma and poisson.
    errors: dict[str, Any] = field(default_factory=dict)

    def to_entries(self) -> dict[str, Any]:
        """The entries of prior.json."""
        stored = {"flux_model": self.flux_model, "systematic": self.systematic, "blur": self.blur}
        return {"denoising": stored} | ({"errors": self.errors} if self.errors else {})

    def describe(self) -> str:
        """The sentences of a paper's paragraph on methods."""
        errors, scale = self.errors, self.errors.get("error_scale")
        sentences = [
            "The rule was applied to draws of the true fluxes, which were inferred from the "
            "measured ones and their errors with a hidden Markov model in time."
        ]
        if errors.get("poisson"):
            sentences.append("Fluxes of a few photons were given a Poisson likelihood.")
        if kind := errors.get("photon_limits"):
            meaning = "95 % Bayesian" if kind == "bayesian" else "profile-likelihood"
            sentences.append(f"Their upper limits were read as {meaning} limits.")
        if "error_scale_interval" in errors:
            low, high = errors["error_scale_interval"]
            sentences.append(
                f"The errors were multiplied by {scale:.2f}, a factor fitted by marginal "
                f"likelihood (95 % interval {low:.2f} to {high:.2f})."
            )
        elif scale:
            sentences.append(f"The errors were multiplied by {scale:.3g}.")
        if self.systematic:
            sentences.append(f"{100 * self.systematic:g} % of the flux was added in quadrature.")
        if kind := errors.get("limits"):
            meaning = "a best fit plus {:g} sigma" if kind == "fit" else "a {:g}-sigma depth"
            sentences.append(f"An upper limit was read as {meaning.format(errors['limit_sigma'])}.")
        return " ".join(sentences)


class Future(ABC):
    """The next observations of one source, where their count is not binomial."""

    @abstractmethod
    def states(self, dc: Array, n_obs: int, rng: np.random.Generator) -> Iterator[Array]:
        """Their states for draws of the DC, in pieces of shape (observations, draws)."""

    @abstractmethod
    def worth(self, n_obs: Array, dc: float) -> Array:
        """The number of independent observations that would say as much of the DC."""

    @property
    def cadence(self) -> float:
        """The days between them, if time matters."""
        return np.nan

    def at_other_cadences(self, n_obs: int, dc: float) -> pd.DataFrame:
        """What a campaign of the same length is worth, if it observes more or less often."""
        return pd.DataFrame()

    def doubts(self) -> Iterator[Finding]:
        return iter(())

    def is_beyond_data(self, n_obs: int) -> bool:
        """Whether so long a campaign rests on the model's prior, and not on the data."""
        return False


@dataclass(frozen=True, eq=False)
class Observed(ABC):
    """The data of some sources, as what they say of each one's DC."""

    name: ClassVar[str]  # In stored fits.
    phases_from: ClassVar[str] = "each bin under a flat prior"
    citations: ClassVar[tuple[str, ...]] = ()  # Beside the paper.

    counts: Counts
    timing: Timing = field(default_factory=Timing)
    terms: Likelihood | None = None  # L_i. Only the binomial finds it from the counts.
    deconvolution: Deconvolution | None = None  # With `timing`, what a class prior carries on.
    span_quantiles: Array | None = None  # Of a stored fit, which has no states to draw them from.

    @cached_property
    def likelihood(self) -> Likelihood:
        """L_i."""
        assert self.terms is not None
        return self.terms

    @abstractmethod
    def selection(self, least: int) -> Likelihood | None:
        """S_i, the chance of being on at least so often; None if it is the binomial's."""

    @property
    @abstractmethod
    def suspected_selection(self) -> int:
        """The highest K for which `selection` works and the sample could have been so chosen."""

    @abstractmethod
    def simulate(self, rows: Array, dc: Array, least: int, rng: np.random.Generator) -> Array:
        """The n_on of new data like these sources' own, for DCs of shape (draws, sources).

        Each is on at least `least` times.
        """

    @abstractmethod
    def future(self, row: int, *, even: bool = False) -> Future | None:
        """A source's next observations, `even`ly spaced for a plan; None if they are binomial."""

    @property
    @abstractmethod
    def default_priors(self) -> Array:
        """The name of each source's prior, if the user gives none."""

    @abstractmethod
    def describe(self) -> str:
        """What a paper should say of this likelihood."""

    @cached_property
    def tallies(self) -> tuple[Array, Array]:
        """Each source's n_on and n_obs, as `simulate` counts them."""
        n_on, n_obs = self.counts.n_on, self.counts.n_obs
        is_whole = not np.any(n_on % 1 + n_obs % 1)
        return (n_on.astype(np.int64), n_obs.astype(np.int64)) if is_whole else (n_on, n_obs)

    def counted(self, rows: Array, dcs: Callable[[], Array], rng: np.random.Generator) -> Array:
        """The n_on of the real data, to hold against `simulate`.

        Where noise hides it, there is one for each of the posterior's draws, which `dcs` makes.
        """
        return self.tallies[0][None, rows]

    @property
    def is_correlated(self) -> Array:
        """For each source, whether correlation in time is allowed for."""
        return np.full(len(self.counts.table), self.counts.corrected)

    @property
    def is_intrinsic(self) -> Array:
        """For each source, whether its measurement noise was removed."""
        return np.zeros(len(self.counts.table), bool)

    @property
    def best_states(self) -> tuple[States | None, Array]:
        """The states to resample, and the error of each source's share of them that is on."""
        return self.timing.states, np.zeros(len(self.counts.table))

    @property
    def facts(self) -> dict[str, Any]:
        """What a fit's provenance records of the likelihood."""
        return {
            "correlated": self.counts.corrected,
            "intrinsic": True if self.deconvolution else None,
            "span_days": self.span_days,
        }

    @property
    def blur(self) -> float:
        """The share of the true states' variance that the data leave unresolved."""
        return self.deconvolution.blur if self.deconvolution else 0.0

    @property
    def noun(self) -> str:
        """What the DC is a share of."""
        return "observations"

    def columns(self, default_prior: Array | None) -> dict[str, Array]:
        """What a table of results says of how each source's was made."""
        is_named = default_prior is not None and self.counts.corrected
        return {"default_prior": default_prior} if is_named else {}  # type: ignore[dict-item]

    def as_counts(self, of_all: Likelihood) -> Likelihood:
        """For the normal limit: the likelihood `of_all` data so far, as independent counts."""
        return Likelihood.of_counts(*self.counts.effective())

    @property
    def simulates_as_counted(self) -> bool:
        """Whether `simulate` gives counts like those of the table."""
        return np.array_equal(self.tallies[1], self.counts.n_obs.round()) and not self.deconvolution

    def describe_worth(self) -> str:
        """What the observations are worth, in independent ones."""
        if not self.is_correlated.any():
            return "Observations are taken to be independent. If not, the intervals are too narrow."
        n_obs, worth = self.counts.n_obs, np.add(*self.counts.effective())
        factor = np.median(np.sqrt(n_obs[worth > 0] / worth[worth > 0]))
        return (
            f"The median source's {np.median(n_obs):.0f} observations are worth "
            f"{np.median(worth):.1f} independent, equal ones. The results allow for that, which "
            f"widens an unshrunk interval by a factor of {factor:.1f}. "
        ) + which_dc(self.counts.table)

    @property
    def has_future(self) -> bool:
        """Whether any source's next observations are not binomial."""
        return any(map(self.future, range(len(self.counts.table))))

    def doubts_of_binomial(self, code: str) -> list[Finding]:
        """This finding, if the next observations will not be independent, though taken to be."""
        return [Finding(code)] if self.counts.corrected else []

    @property
    def follows_states(self) -> bool:
        """Whether `timing.models` have followed each curve, and so give its span and its future."""
        return False

    @property
    def orbits(self) -> dict[int, tuple[float, float]]:
        """The period and the epoch of each source whose DC is known against phase."""
        return orbits_of(self.timing.states) if self.timing.states else {}

    def profile(self, row: int, dc: Array, phases: Array, rng: np.random.Generator) -> Array | None:
        """The DC at these phases, for draws of its mean; None if phases are independent."""
        return None

    @property
    def in_the_long_run(self) -> "Observed":
        """The same data for a forecast, which must allow for changes that are slower than they."""
        return self

    def span_draws(self, row: int, dc: Array, rng: np.random.Generator) -> Array:
        """The share of the time observed that a source was on, for draws of its DC."""
        return self.timing.models[row].span_draws(dc, rng)

    @property
    def span_days(self) -> float | None:
        """For how long the typical source was watched, where that is known."""
        counts, states = self.counts, self.timing.states
        if days := counts.values_of(TIME_SCALE):
            return float(days[0])
        if states is not None and states.timed.all() and len(states.time):
            first, after = states.bounds[:-1][states.n_obs > 0], states.bounds[1:][states.n_obs > 0]
            return time_scale(states.time[after - 1] - states.time[first]) or None
        if "bin_days" in counts.table:
            return time_scale((counts.n_obs - 1) * counts.numbers("bin_days")) or None
        return None

    def to_arrays(self) -> dict[str, Array]:
        """What a stored fit must hold, beside the counts and the prior."""
        return self.terms.to_arrays("evidence") if self.terms else {}

    @classmethod
    def stored_fields(cls, stored: Mapping[str, Array]) -> dict[str, Any]:
        terms = Likelihood.from_arrays(stored, "evidence") if "evidence_on" in stored else None
        return {"terms": terms, "span_quantiles": stored.get("span_quantiles")}

    @classmethod
    def from_arrays(
        cls,
        counts: Counts,
        stored: Mapping[str, Array],
        correlation: Correlation | None,
        deconvolution: Deconvolution | None,
    ) -> Self:
        timing = Timing(shared_correlation=correlation)
        return cls(counts, timing, deconvolution=deconvolution, **cls.stored_fields(stored))


def refuse_selection(least: int, cause: str) -> NoReturn:
    raise InputError(f"--selected {least} cannot be used with {cause}.")


def whole_counts(on: Array, off: Array) -> tuple[Array, Array]:
    """The nearest whole (n_on, n_obs) with the same DC, since replicates are whole numbers."""
    total = on + off
    n_obs = np.maximum(total.round(), total > 0)
    n_on = np.round(n_obs * on / np.where(total > 0, total, 1))
    return n_on.astype(np.int64), n_obs.astype(np.int64)
