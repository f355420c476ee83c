"""The shares of the time that sources spend in each of several states."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from astroduty.common.arguments import Array
from astroduty.common.text import html_table


class Track(NamedTuple):
    """One source's points and their states, for its figure."""

    names: list[str]
    time: Array
    state: Array  # The likeliest, by its place among the names; -1 where a point decides nothing.
    flux: Array  # NaN where there is none, like the hardness.
    hardness: Array
    true_fluxes: Array | None  # (draws, points)
    edges: Array  # In flux.
    hardness_edges: Array
    unit: str
    bands: str  # Of the hardness.


@dataclass(frozen=True, repr=False)
class StateShares:
    """What :func:`~astroduty.states` finds.

    Attributes
    ----------
    sources : pandas.DataFrame
        A row per source and ``state``: the ``mean``, ``std`` and intervals of its share; the same
        for the time observed, as ``span_``; the median and intervals of its mean duration, as
        ``dwell_days``; and its range of flux, ``flux_from`` to ``flux_to``. Under
        ``edges="auto"``, ``log_odds`` is the evidence for the source's number of states.
    transitions : dict
        For each source, the chance of the column's state one usual step after the row's.
    classes : pandas.DataFrame
        With ``fit`` or ``by``, a row per class and state: the ``median`` and intervals of the
        class's mean share.
    methods : str
        A paragraph for a paper.
    """

    sources: pd.DataFrame
    transitions: dict[str, pd.DataFrame]
    classes: pd.DataFrame
    methods: str
    tracks: dict[str, Track]

    def table(self) -> pd.DataFrame:
        """The rows of `sources`, and below them those of the classes: what ``--out`` writes."""
        if not len(self.classes):
            return self.sources
        means = self.classes.rename(columns={"median": "mean"}).assign(source="class mean")
        means["flux_unit"] = self.sources.get("flux_unit", [""])[0]
        return pd.concat([self.sources, means], ignore_index=True)[self.sources.columns]

    def __repr__(self) -> str:
        if len(self.tracks) > 1:
            return f"<StateShares of {len(self.tracks):,} sources>"
        rows = self.sources[["state", "mean", "std"]].itertuples(index=False)
        shares = (f"{name} {100 * mean:.1f} ± {100 * std:.1f} %" for name, mean, std in rows)
        return f"<StateShares: {', '.join(shares)}>"

    def _repr_html_(self) -> str:
        return html_table("Shares of the time", self.sources)


def whole_shares(answers: list[pd.DataFrame]) -> pd.DataFrame:
    """A row per source and state, from a table for each state; or for the second of two alone.

    Their columns are an estimate, its error, and then the ends of its intervals.
    """
    values = np.array(answers, float)
    shares, std = np.delete(values, 1, axis=2), values[..., 1]
    if len(answers) > 1:
        shares = _summing_to_one(shares, std)
    else:
        swapped = np.append(0, np.arange(1, shares.shape[2]).reshape(-1, 2)[:, ::-1])
        shares, std = np.vstack([1 - shares[..., swapped], shares]), std.repeat(2, axis=0)
    rows = np.insert(shares, 1, std, axis=2).swapaxes(0, 1).reshape(-1, values.shape[2])
    return pd.DataFrame(rows, columns=answers[0].columns)


def _summing_to_one(shares: Array, std: Array) -> Array:
    """Move the states' estimates until they sum to 1, the least certain ones the most.

    `shares` is (states, sources, columns): an estimate p, and then the ends of its intervals.
    Normals that are conditioned on their sum each move in proportion to their variance. Here the
    same moves, λ σ² / p (1 - p), are made in the logit, so that every share stays between 0 and 1.
    """
    from scipy.optimize import brentq

    logits = special.logit(shares)
    pull = (std**2 / np.maximum(shares[..., 0] * (1 - shares[..., 0]), 1e-300) + 1e-12).clip(0, 1)
    for row in np.flatnonzero(np.abs(shares[..., 0].sum(axis=0) - 1) > 1e-12):
        start, own = logits[:, row, 0].clip(-30, 30), pull[:, row] / pull[:, row].max()
        size = brentq(_excess, -1e14, 1e14, (start, own), maxiter=500)
        logits[:, row] = logits[:, row].clip(-30, 30) + size * own[:, None]
    return special.expit(logits)


def _excess(size: float, logits: Array, pull: Array) -> float:
    return float(special.expit(logits + size * pull).sum() - 1)
