"""The value behind a Posterior, and its intervals and tables."""

import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from astroduty.common.arguments import Array, as_levels, one_of
from astroduty.common.errors import InputError
from astroduty.common.messages import warn
from astroduty.common.text import free_name
from astroduty.observations.counts import Counts
from astroduty.observations.observed import Observed
from astroduty.source.belief import Belief
from astroduty.source.class_prior import FittedPrior
from astroduty.source.distributions.mixture import Mixture
from astroduty.source.distributions.tabulated import Tabulated
from astroduty.source.prediction import interval_columns, interval_tails
from astroduty.source.priors.default import WEAK_NAME
from astroduty.source.priors.robust import RobustPriors

INTERVAL_KINDS = ("equal-tailed", "hdi", "upper", "lower", "normal")

_RESULT_NAME = re.compile(
    r"(bayes_|predicted_)?((low|high)_\d.*|mean|std|p_any)|n_eff|shrinkage|p_above|p_member"
    r"|intrinsic|default_prior"
)


@dataclass(frozen=True, eq=False)
class Estimate:
    belief: Belief
    before: Belief
    observed: Observed
    class_prior: FittedPrior | None = None
    weak: Array | None = None  # With no prior given: whether each source got the weaker default.

    @property
    def counts(self) -> Counts:
        return self.observed.counts

    def table(self, levels: float | Iterable[float], kind: str) -> pd.DataFrame:
        chosen = as_levels(levels)
        columns = self.bounds(chosen, kind, moments=True)
        names = ["mean", "std", *interval_columns(chosen)]
        results = dict(zip(names, columns.reshape(-1, len(names)).T, strict=True))
        if isinstance(self.belief.priors, RobustPriors):
            results["p_member"] = self.belief.priors.membership(self.belief.evidence)
        if self.observed.uncertain is not None:
            results["intrinsic"] = np.ones(self.belief.size, dtype=bool)
        if self.weak is not None and self.counts.corrected:
            results["default_prior"] = np.where(self.weak, WEAK_NAME, "flat")
        return source_table(self.counts, results)

    def bounds(self, levels: Sequence[float], kind: str, *, moments: bool = False) -> Array:
        """Low and high for each level, along a last axis; after the mean and std, if asked."""
        is_normal = one_of(kind, INTERVAL_KINDS, "The kind of interval") == "normal"

        def ends(found: Mixture | Tabulated, level: float) -> tuple[Array, Array]:
            if kind == "hdi":
                return found.shortest_interval(level)
            below = {"equal-tailed": (1 - level) / 2, "upper": 0.0, "lower": 1 - level}[kind]
            above = (1 - level) - below
            return found.quantile(below), found.quantile(1 - above)

        def summary(found: Mixture | Tabulated) -> Array:
            first = [found.mean(), found.var() ** 0.5] if moments else []
            rest = [] if is_normal else [x for level in levels for x in ends(found, level)]
            return np.column_stack(first + rest)

        if is_normal:
            normal = self._normal_bounds(levels)
            parts = [self.belief.each_quickly(summary), normal] if moments else [normal]
            return np.concatenate(parts, axis=-1)
        return self.belief.each_quickly(summary, tails=[*levels, *interval_tails(levels)])

    def _normal_bounds(self, levels: Iterable[float]) -> Array:
        evidence = self.belief.evidence
        on, off = (counts.reshape(self.belief.shape) for counts in evidence.typical())
        if np.any(on + off == 0):
            raise InputError("The normal limit needs at least one observation of every source.")
        if np.any(np.minimum(on, off) < 10):
            warn("The normal limit is unreliable with fewer than 10 on or 10 off observations.")
        dc = (on / (on + off))[..., None]
        scores = special.ndtri(interval_tails(levels))
        doubt = np.sum(evidence.shares * (evidence.on - on.reshape(-1, 1)) ** 2, axis=1)
        size = (on + off)[..., None]
        return dc + scores * np.sqrt(dc * (1 - dc) / size + doubt.reshape(size.shape) / size**2)


def source_table(counts: Counts, results: dict[str, Array]) -> pd.DataFrame:
    """The counts, then the results, then the input's other columns."""
    given = counts.table
    leading = ["source", "n_obs", "n_on", *(["n_eff"] if counts.corrected else [])]
    table = pd.concat([given[leading], pd.DataFrame({"dc": counts.dc, **results})], axis=1)
    # An earlier run's results, read back in, must not pass for this one's.
    stale = [name for name in given if _RESULT_NAME.fullmatch(name)]
    return _append_columns(table, given.drop(columns=leading), reserved=stale)


def insert_results(
    table: pd.DataFrame, levels: Iterable[float], results: dict[str, Any]
) -> pd.DataFrame:
    """Add columns to a source table, between its intervals and the input's columns."""
    split = table.columns.get_loc(interval_columns(levels)[-1]) + 1
    return _append_columns(table.iloc[:, :split].assign(**results), table.iloc[:, split:])


def _append_columns(
    table: pd.DataFrame, extras: pd.DataFrame, reserved: Iterable[str] = ()
) -> pd.DataFrame:
    """Add the input's columns; one whose name is taken becomes ``input_NAME``."""
    ours = {*table.columns, *reserved}
    taken, renamed = ours | set(extras.columns), {}
    for name in ours.intersection(extras.columns):
        renamed[name] = free_name(name, taken)
        taken.add(renamed[name])
    return pd.concat([table, extras.rename(columns=renamed)], axis=1)
