"""Episodes: unbroken runs of the counted state, and how long and how frequent they are."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import special

from astroduty.common.arguments import Array

# A hole in the data is a gap if this many usual steps would fit in it. With random sampling,
# one step in a thousand is that long.
STEPS_IN_A_GAP = 4
# Until the episodes show their own scatter, it is that of an exponential distribution. That
# assumption weighs as much as this many of them; `benchmarks/outbursts.py` gives the coverage.
_ASSUMED_EPISODES = 6
_TIE = 1e-9  # Days.


@dataclass(frozen=True)
class Timeline:
    """One source's points in time order, each with the span that it stands for."""

    time: Array
    start: Array
    stop: Array
    gap_after: Array  # Between each point and the next.
    counted: Array
    flux: Array
    bridges_gap: bool = False  # Whether a gap in the data is counted as time in the state.
    by_rule: Array | None = None  # The rule's own states, where `counted` has the noise removed.

    @classmethod
    def of_blocks(cls, time: Array, block: Array, counted: Array, flux: Array) -> "Timeline":
        """Blocks meet half way between points, across any gap. A point has its block's mid-time.

        Runs of blocks above a baseline are then the HOP flares of Meyer et al. (2019, ApJ 877, 39).
        """
        edges = np.concatenate([time[:1], (time[:-1] + time[1:]) / 2, time[-1:]])
        first, after = (np.searchsorted(block, block, side) for side in ("left", "right"))
        middle, no_gaps = (edges[first] + edges[after]) / 2, np.zeros(len(time[1:]), dtype=bool)
        unknown = np.full(len(time), np.nan)
        gaps = cls.of(time, unknown, unknown, counted, flux).gap_after
        bridges_gap = bool(np.any(gaps & (counted[:-1] | counted[1:])))
        return cls(middle, edges[:-1], edges[1:], no_gaps, counted, flux, bridges_gap)

    @classmethod
    def of(cls, time: Array, start: Array, stop: Array, counted: Array, flux: Array) -> "Timeline":
        """Each reaches half way to its neighbours, from its bin's edges unless those are NaN."""
        steps = np.diff(time)
        usual = _quartile(steps[steps > 0], 0.75)
        if np.isfinite(start).all() and np.isfinite(stop).all():
            holes = start[1:] - np.maximum.accumulate(stop)[:-1]
            if len(holes) and np.median(holes) <= _TIE:  # Bins that touch may be of any length.
                usual = _quartile(stop - start, 0.25)
            gap_after, margin = holes > STEPS_IN_A_GAP * usual + _TIE, 0.0
        else:
            start, stop, holes = time, time, steps
            gap_after = steps - usual > STEPS_IN_A_GAP * usual + _TIE
            margin = _quartile(steps[steps > 0], 0.5) / 2
        # Left to the off state, the holes between short exposures would shorten every episode.
        halves = np.where(holes > _TIE, holes / 2, 0)
        reach = np.concatenate([[margin], np.where(gap_after, margin, halves), [margin]])
        return cls(time, start - reach[:-1], stop + reach[1:], gap_after, counted, flux)


def _quartile(values: Array, share: float) -> float:
    return float(np.quantile(values, share, method="lower")) if len(values) else 0.0


@dataclass(frozen=True)
class Episodes:
    """One source's episodes, as the positions of their first and last points."""

    line: Timeline
    first: Array
    last: Array

    @classmethod
    def find(cls, line: Timeline, max_gap: float, min_duration: float) -> "Episodes":
        on = np.flatnonzero(line.counted)
        earlier, later = on[:-1], on[1:]
        apart = line.start[later] - line.stop[earlier]
        unbroken = (later == earlier + 1) & ~line.gap_after[earlier]
        ends = np.flatnonzero(~unbroken & (apart > max_gap + _TIE))
        first, last = np.concatenate([on[:1], later[ends]]), np.concatenate([on[ends], on[-1:]])
        long_enough = line.stop[last] - line.start[first] >= min_duration - _TIE
        return cls(line, first[long_enough], last[long_enough])

    @property
    def duration(self) -> Array:
        return self.line.stop[self.last] - self.line.start[self.first]

    @property
    def n_counted(self) -> Array:
        counted = self.line.counted if self.line.by_rule is None else self.line.by_rule
        running = np.concatenate([[0], np.cumsum(counted)])
        return running[self.last + 1] - running[self.first]

    @property
    def cuts(self) -> tuple[Array, Array]:
        """What hides each episode's start, and its stop: 'no', 'gap', or 'end' of the data."""
        between = np.concatenate([["end"], np.where(self.line.gap_after, "gap", "no"), ["end"]])
        return between[self.first], between[self.last + 1]

    @property
    def is_stray(self) -> Array:
        """A lone point between two of the other state. A long bin is a span in its own right."""
        start_cut, stop_cut = self.cuts
        is_brief = (self.first == self.last) & (self.duration < 3)
        return is_brief & (start_cut == "no") & (stop_cut == "no")

    @property
    def number(self) -> Array:
        """From 1. Pieces that only a gap in the data parts may be one episode, and share one."""
        others = np.cumsum(~self.line.counted)
        return np.cumsum(others[self.first] != np.concatenate([[-1], others[self.last]])[:-1])

    def columns(self) -> dict[str, Array]:
        line, (start_cut, stop_cut) = self.line, self.cuts
        height = np.where(line.counted & np.isfinite(line.flux), line.flux, -np.inf)
        spans = zip(self.first.tolist(), self.last.tolist(), strict=True)
        peak = np.array([i + height[i : j + 1].argmax() for i, j in spans], dtype=int)
        return {
            "start": line.start[self.first],
            "stop": line.stop[self.last],
            "duration": self.duration,
            "n_points": self.last - self.first + 1,
            "n_on": self.n_counted,
            "peak_flux": line.flux[peak],
            "peak_time": np.where(np.isfinite(height[peak]), line.time[peak], np.nan),
            "cut_short": (start_cut != "no") | (stop_cut != "no"),
            "start_cut": start_cut,
            "stop_cut": stop_cut,
            "episode": self.number,
        }

    def summary(self, levels: tuple[float, ...]) -> dict[str, float]:
        """Times are totals over the changes that were seen, so cut episodes do not bias them."""
        line, (start_cut, stop_cut) = self.line, self.cuts
        seen_start, seen_stop = start_cut == "no", stop_cut == "no"
        bridged = np.zeros(len(line.time) + 1, dtype=int)
        bridged[self.first] += 1
        bridged[self.last] -= 1
        gaps = line.gap_after & (np.cumsum(bridged)[: len(line.gap_after)] == 0)
        unseen = (line.start[1:] - line.stop[:-1])[gaps].sum()
        observed = line.stop.max() - line.start.min() - unseen if len(line.time) else 0.0
        days_on = float(self.duration.sum())

        stretch = np.concatenate([[0], np.cumsum(gaps)])[self.first[seen_start]]
        cycles = np.diff(line.start[self.first[seen_start]])[np.diff(stretch) == 0]
        whole = self.duration[seen_start & seen_stop]
        facts = {
            "n_episodes": int(self.number.max(initial=0)),
            "n_pieces": len(self.first),
            "days_on": days_on,
            "days_off": max(observed - days_on, 0.0) if observed - days_on > _TIE else 0.0,
            "median_duration": float(np.median(whole)) if len(whole) else np.nan,
        }
        for name, total, events, samples, pieces in (
            ("duration", days_on, seen_stop.sum(), whole, len(self.first) - len(whole)),
            ("recurrence", observed, seen_start.sum(), cycles, gaps.sum() + 1),
        ):
            facts |= _mean_time(name, total, int(events), _dispersion(samples, pieces), levels)
        return facts


def _dispersion(times: Array, n_cut: int) -> float:
    """The variance of a count of events over its mean: 1 for a Poisson process.

    For a renewal process that is the waiting times' squared coefficient of variation. However
    regular they are, each cut leaves a part of one uncounted, so it weighs towards 1.
    """
    if len(times) < 2 or times.mean() <= 0:
        return 1.0
    measured, weight = times.var(ddof=1) / times.mean() ** 2, len(times) - 1
    if measured > 1:  # A sample understates a long tail, so it is not pulled down as well.
        return float(measured)
    assumed = _ASSUMED_EPISODES + n_cut
    return float((weight * measured + assumed) / (weight + assumed))


def _mean_time(
    name: str, total: float, events: int, dispersion: float, levels: tuple[float, ...]
) -> dict[str, float]:
    """Time per event, with Jeffreys' intervals for a rate. With no event it is a lower limit."""
    facts = {name: total / events if events else np.nan}
    for level in levels:
        rates = special.gammaincinv(events / dispersion + 0.5, np.array([1 + level, 1 - level]) / 2)
        low, high = total / dispersion / rates if total > 0 else (np.nan, np.nan)
        facts[f"{name}_low_{level}"] = low
        facts[f"{name}_high_{level}"] = high if events or total <= 0 else np.inf
    return facts


def episode_table(names: Array, found: list[Episodes]) -> pd.DataFrame:
    parts = [episodes.columns() for episodes in found]
    source = np.repeat(names, [len(episodes.first) for episodes in found])
    columns = {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}
    return pd.DataFrame({"source": source, **columns})
