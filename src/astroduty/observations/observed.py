"""Counts, with what is known beside them: their times, and how uncertain they are."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

from astroduty.observations.counts import Counts
from astroduty.observations.curves import States
from astroduty.observations.evidence import Evidence
from astroduty.observations.memory.correlation import Correlation


@dataclass(frozen=True)
class Timing:
    """What predictions, plans and the bootstrap need to know of time."""

    states: States | None = None
    correlations: tuple[Correlation, ...] = ()  # One per source, where times are known.
    cadence: float | None = None  # Days between observations, where the user gave it.
    shared_correlation: Correlation | None = None  # That of the class, if all are of one.
    evenly_spaced: bool = True  # Whether counts with no states are of observations at `cadence`.


@dataclass(frozen=True)
class Denoising:
    """How the evidence about the true states was made."""

    flux_model: dict[str, Any]
    systematic: float
    blur: float  # The share of the true states' variance that the noise leaves unresolved.


@dataclass(frozen=True)
class Observed:
    counts: Counts
    timing: Timing = field(default_factory=Timing)
    uncertain: Evidence | None = None  # In place of the counts, where noise makes them uncertain.
    denoising: Denoising | None = None

    @cached_property
    def evidence(self) -> Evidence:
        if self.uncertain is not None:
            return self.uncertain
        return Evidence.of_counts(*self.counts.effective())
