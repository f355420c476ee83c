"""Light curves to counts, states or episodes."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from astroduty.api.choosing import Reading, rows_by
from astroduty.api.loading import Dependence, Loaded, read, read_raw
from astroduty.common.arguments import Array, not_negative
from astroduty.common.errors import InputError
from astroduty.common.findings import Finding, listen, report
from astroduty.common.options import COMMON, Levels, option, with_keywords
from astroduty.common.text import some
from astroduty.likelihoods.choice import Correlated, likelihood_of
from astroduty.observations.counting import select_states
from astroduty.observations.counts import Counts
from astroduty.observations.curves import MADE_WITH, LightCurves, States, magnitude_of
from astroduty.observations.episodes import Episodes, Timeline, episode_table
from astroduty.observations.limits import point_noise
from astroduty.observations.rules import Rule
from astroduty.population.episode_rates import class_summary

_MEASURED = ("flux", "error", "error_high", "ts", "is_limit", "limit")
_FEW_SOURCES = 10  # A jackknife over fewer has an error of over a quarter.
# The shares of a source's episodes that draw a warning, if it has so many. By judgement.
_STRAY_SHARE, _HOLLOW_SHARE, _FEWEST_TO_JUDGE = 0.4, 0.25, 6


@with_keywords
def count(data: Any, *, dependence: Dependence, reading: Reading) -> pd.DataFrame:
    """Count the observations in which each source is on.

    Parameters
    ----------
    data : path, DataFrame, astropy Table or TimeSeries, dict of arrays, or a list of these
        Light curves: files, folders, a Fermi catalogue, or tables in memory.

    Returns
    -------
    pandas.DataFrame
        A row per source: ``source, n_obs, n_on, rule``, and how the counts were made.

    Examples
    --------
    >>> curve = {"mjd": [60001, 60002, 60003], "flux": [9.0, 1.0, 7.0], "error": [1, 1, 1]}
    >>> count(curve, rule="sigma:3")[["n_obs", "n_on", "rule"]]
       n_obs  n_on     rule
    0      3   2.0  sigma:3
    """
    return counts_table(read(data, reading), dependence.correlated)


@with_keywords
def read_states(data: Any, *, reading: Reading) -> pd.DataFrame:
    """Like :func:`count`, but return each observation: ``source, time, state, exposure``.

    Time is in MJD, state is 1 for on and 0 for off, and exposure is in seconds. Where the input
    has them, each point's ``flux``, ``error`` (and ``error_high``), ``ts``, ``is_limit`` and
    ``upper_limit`` follow, as they were judged: binned, and in the ``flux_unit`` of the rule.
    Magnitudes are fluxes in microjansky. A rule with a ``threshold`` gives it in the same unit.
    """
    data = data if isinstance(data, Loaded) else Loaded(data)
    states = read(data, reading)
    table = states_table(states)
    with listen(capture=True):  # They were heard once already.
        files = read_raw(data, reading)
    assert isinstance(states, States) and isinstance(files, list)
    for name in _MEASURED:
        if any(getattr(curves, name) is not None for curves in files):
            values = states.gather(files, name)
            table[name] = values > 0 if name == "is_limit" else values
    if "flux" in table and "threshold" in states.sources:
        table["threshold"] = states.flux_threshold[states.owner]
    if any(units := [curves.flux_unit for curves in files]):
        table["flux_unit"] = np.repeat(units, [len(c.sources) for c in files])[states.owner]
    return table.rename(columns={"limit": "upper_limit"})


def states_table(data: Counts | States) -> pd.DataFrame:
    if isinstance(data, Counts):
        raise InputError("This input holds counts, which do not give back the single observations.")
    if lost := sorted(set(data.sources["weights"]) - {"equal", "exposure", "duration"}):
        report(Finding("weights-not-stored", weights=lost))
    return data.to_frame()


def counts_table(data: Counts | States, correlated: Correlated) -> pd.DataFrame:
    table = likelihood_of(data, correlated or False).counts.table
    leading = [name for name in ("source", "n_obs", "n_on", "rule") if name in table]
    return table[leading + [name for name in table if name not in leading]]


@dataclass(frozen=True, kw_only=True)
class Listing(Levels):
    section = COMMON

    max_gap: float | None = option(
        None,
        "Join the rule's own runs that are at most this many days apart. With neither this nor "
        "--min-duration, a model tells episodes from noise, wherever the points have errors.",
        "DAYS",
        check=not_negative,
    )
    min_duration: float | None = option(
        None, "Then drop those that last fewer days than this.", "DAYS", check=not_negative
    )
    summary: bool = option(
        False,
        "Give a row per source: the number of episodes, the days on and off, and the mean "
        "duration and recurrence time.",
    )
    by: str | None = option(
        None,
        "With --summary, give a row for each value of this column: the class's rate of episodes "
        "per source and year, and their mean duration.",
        "COLUMN",
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.by is not None and not self.summary:
            raise InputError("--by gives a summary of each class, so it needs --summary.")


@with_keywords
def episodes(data: Any, *, listing: Listing, reading: Reading) -> pd.DataFrame:
    """List the outbursts of each source: its runs of on states, with those of noise left out.

    Parameters
    ----------
    data
        Light curves with times, as for :func:`count`.

    Returns
    -------
    pandas.DataFrame
        A row per episode: ``source, start, stop, duration`` in MJD and days, its points and its
        peak, and whether a gap or an end of the data cuts it short. With ``blocks=True`` and
        ``rule="above:mean"`` these are HOP flares, whose peak is their highest block.

    Examples
    --------
    >>> curve = {"mjd": range(60000, 60008), "flux": [0, 7, 9, 0, 8, 0, 0, 6]}
    >>> found = episodes(curve, rule="flux:5", max_gap=1)
    >>> found[["start", "stop", "duration", "peak_flux", "cut_short"]]
         start     stop  duration  peak_flux  cut_short
    0  60000.5  60004.5       4.0        9.0      False
    1  60006.5  60007.5       1.0        6.0       True
    """
    found = find_episodes(data, listing, reading)
    if listing.by is not None:
        return found.of_classes(listing.by, listing.levels)
    return found.summary(listing.levels) if listing.summary else found.table()


@dataclass(frozen=True)
class Outbursts:
    """The episodes of each source of `states`."""

    states: States
    found: list[Episodes]
    units: Array
    in_magnitudes: Array

    def table(self) -> pd.DataFrame:
        table = episode_table(self.states.sources["source"].to_numpy(), self.found)
        sizes, at = [len(each.first) for each in self.found], table.columns.get_loc("peak_flux")
        if any(self.units):
            table.insert(at + 1, "flux_unit", np.repeat(self.units, sizes))
        if any(self.in_magnitudes):
            peaks = np.where(np.repeat(self.in_magnitudes, sizes), table["peak_flux"], np.nan)
            table.insert(at, "peak_magnitude", magnitude_of(peaks))
        return table

    def summary(self, levels: tuple[float, ...]) -> pd.DataFrame:
        sources = self.states.sources
        facts = pd.DataFrame([episodes.summary(levels) for episodes in self.found])
        of_weighting = ["weights", "n_dropped", "n_undecided", "undecided", "p_short", "bin_days"]
        described = sources.drop(columns=["source", *facts, *of_weighting], errors="ignore")
        return pd.concat([sources[["source"]], facts, described], axis=1)

    def of_classes(self, by: str, levels: tuple[float, ...]) -> pd.DataFrame:
        sources, rows = self.states.sources, []
        for name, members in rows_by(sources, by).items():
            made = sources.iloc[members].filter([*MADE_WITH, "counted"])
            shared = made.loc[:, made.nunique(dropna=False) == 1].iloc[0].to_dict()
            found = [self.found[member] for member in members]
            rows.append({"class": name} | class_summary(found, levels) | shared)
        table = pd.DataFrame(rows)
        if len(few := table["class"][table["n_ever_on"] < _FEW_SOURCES]):
            report(Finding("few-sources-with-episodes", classes=list(few), least=_FEW_SOURCES))
        return table


def find_episodes(data: Any, listing: Listing, reading: Reading) -> Outbursts:
    max_gap, min_duration = listing.max_gap or 0, listing.min_duration or 0
    if reading.weights in ("time", "inverse-duration"):
        report(Finding("episodes-ignore-weights"))
    files, states, lines = read_timelines(data, reading, "Episodes", by_blocks=True)
    names = states.sources["source"]
    is_raw = listing.max_gap is None and listing.min_duration is None and not reading.blocks
    if is_raw and reading.rule:
        lines = list(_without_noise(files, states, lines, reading.rule))
    found = [Episodes.find(line, max_gap, min_duration) for line in lines]
    report(*_findings(names.to_numpy(), found, is_raw))
    sizes = [len(curves.sources) for curves in files]
    units = np.repeat([curves.flux_unit for curves in files], sizes)
    return Outbursts(states, found, units, np.repeat([c.magnitudes for c in files], sizes))


def read_timelines(
    data: Any, reading: Reading, user: str, *, by_blocks: bool = False
) -> tuple[list[LightCurves], States, list[Timeline]]:
    """Each source's states in time. `by_blocks` lets any Bayesian blocks reach across gaps."""
    if reading.period is not None:
        raise InputError(f"--period is about duty cycles, and has no effect on {user.lower()}.")
    files = read_raw(data, reading)
    if isinstance(files, Counts):
        raise InputError(f"{user} need light curves, but this input holds counts.")
    states = select_states(files, reading)
    if not states.timed.all():
        untimed = some(states.sources["source"][~states.timed])
        raise InputError(f"{user} need times, and there are none for {untimed}.")
    return files, states, list(_timelines(files, states, by_blocks))


def _timelines(files: list[LightCurves], states: States, by_blocks: bool) -> Iterator[Timeline]:
    half = np.full(len(states.time), np.nan) if states.duration is None else states.duration / 2
    half[~(half > 0)] = np.nan
    counted, flux = states.counted, states.gather(files, "flux")
    for own in map(slice, states.bounds[:-1], states.bounds[1:]):
        time = states.time[own]
        if not by_blocks or states.block is None or states.block_flux is None:
            yield Timeline.of(time, time - half[own], time + half[own], counted[own], flux[own])
        else:
            yield Timeline.of_blocks(time, states.block[own], counted[own], states.block_flux[own])


def _without_noise(
    files: list[LightCurves], states: States, lines: list[Timeline], rule: Rule
) -> Iterator[Timeline]:
    excess, error = _excess(files, states, rule)
    for line, own in zip(lines, map(slice, states.bounds[:-1], states.bounds[1:]), strict=True):
        if np.isfinite(excess[own] + error[own]).any():
            from astroduty.observations.true_states import truly_on

            on = truly_on(line.time, states.on[own], excess[own], error[own])
            line = replace(line, counted=on ^ states.inactive, by_rule=line.counted)
        yield line


def _excess(files: list[LightCurves], states: States, rule: Rule) -> tuple[Array, Array]:
    """How far each point lies above its threshold, and its error; NaN where that is unknown."""
    noises = [replace(c, error=point_noise(c, ~c.is_rejected)) for c in files]
    error, flux = states.gather(noises, "error"), np.nan_to_num(states.gather(files, "flux"))
    if rule.has_threshold and "threshold" in states.sources:
        excess = flux - states.flux_threshold[states.owner]
    elif rule.is_detection:
        # In units of each point's own threshold. A point that is shallower than usual is held
        # against the usual threshold, so that a short exposure does not end an outburst.
        sigmas = rule.sigmas or (np.nan if states.level is None else states.level / error)
        significance = flux / error
        if rule.reads == "ts":
            significance = np.sqrt(states.gather(files, "ts").clip(0)) * (flux >= 0)
        usual = pd.Series(error).groupby(states.owner).transform("median")
        error = np.fmax(error / usual.to_numpy(), 1) / sigmas
        excess = significance * error - 1
    else:
        excess = np.full(len(flux), np.nan)
    return np.where(states.on, excess.clip(0), excess.clip(None, 0)), error


def _findings(names: Array, found: list[Episodes], is_raw: bool) -> Iterator[Finding]:
    rows = np.array([len(episodes.first) for episodes in found])
    strays = np.array([e.is_stray.sum() * (e.line.by_rule is None) for e in found]) * is_raw
    hollow = np.array([np.sum(2 * e.n_counted <= e.last - e.first) for e in found]) * (not is_raw)
    for code, suspects, share in (
        ("stray-episodes", strays, _STRAY_SHARE),
        ("hollow-episodes", hollow, _HOLLOW_SHARE),
    ):
        if (hit := (rows >= _FEWEST_TO_JUDGE) & (suspects > share * rows)).any():
            yield Finding(code, names[hit], some=int(suspects[hit].sum()), all=int(rows[hit].sum()))
    runs = [line for e in found if (line := e.line).by_rule is not None]
    if changed := sum(int(np.sum(line.by_rule != line.counted)) for line in runs):
        yield Finding("episodes-without-noise", points=changed)
    for code, hit in (
        ("episodes-in-pieces", rows > [episodes.number.max(initial=0) for episodes in found]),
        ("blocks-bridge-gaps", np.array([episodes.line.bridges_gap for episodes in found])),
        ("no-episode", rows == 0),
    ):
        if hit.any():
            yield Finding(code, names[hit])
