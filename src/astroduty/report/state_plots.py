"""Figures of several states, from what :func:`~astroduty.states` returns."""

from collections.abc import Callable
from itertools import cycle
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.axis import Axis

from astroduty.common.arguments import Array
from astroduty.common.errors import InputError
from astroduty.observations.curves import MAG, magnitude_of
from astroduty.report import style
from astroduty.report.cells import levels_in
from astroduty.report.style import BLACK, GREY, SKY, STYLES, legend, literal, prepare
from astroduty.source.bootstrap import position_of
from astroduty.source.shares import StateShares, Track

_MOST_BARS = 100
_BINS = 40
_EDGE: dict[str, Any] = {"color": BLACK, "linestyle": "--", "linewidth": 0.8}


def plots_of(track: Track) -> list[Callable[..., Axes]]:
    """Those that a source has the data for."""
    has_flux = bool(np.isfinite(track.flux).any())
    return [state_curve, *[flux_distribution] * has_flux, *[hardness] * bool(track.bands)]


def state_curve(found: StateShares, source: int | str = 0, *, ax: Axes | None = None) -> Axes:
    """A source's light curve, coloured by the likeliest states. A bare limit is drawn at 0."""
    (name, track), ax = _track(found, source), prepare(ax)
    is_timed = np.isfinite(track.time).all()
    time = track.time if is_timed else np.arange(len(track.time)) + 1
    ax.set(xlabel="Time (MJD)" if is_timed else "Row", title=literal(name))
    if flux_distribution not in plots_of(track):
        _by_state(ax, track, time, track.state)
        ax.set_yticks(range(len(track.names)), [literal(state, 24) for state in track.names])
        return ax
    _against_flux(ax, track, time)
    legend(ax, headroom=0.15, columns=len(track.names) + 1)
    return ax


def flux_distribution(found: StateShares, source: int | str = 0, *, ax: Axes | None = None) -> Axes:
    """The distribution of a source's true fluxes, with its 95 % band and the states' edges."""
    track, ax = _track(found, source, flux_distribution)[1], prepare(ax)
    flux, scale = _flux_axis(ax.xaxis, track), ax.xaxis.get_transform()
    for edge in _shown(track, track.edges):
        ax.axvline(edge, ymax=0.82, **_EDGE)
    ends = scale.transform(np.array([np.quantile(flux, 0.002), flux.max()]))
    bins = scale.inverted().transform(np.linspace(ends[0], ends[1], _BINS + 1))

    def shares(flux: Array) -> Array:
        return 100 * np.histogram(_shown(track, flux), bins)[0] / len(flux)

    ax.stairs(shares(track.flux), bins, color=GREY, label="measured")
    if track.true_fluxes is not None:
        drawn = [shares(flux) for flux in track.true_fluxes]
        low, middle, high = np.quantile(drawn, [0.025, 0.5, 0.975], axis=0)
        ax.stairs(high, bins, baseline=low, fill=True, color=SKY, alpha=0.6)
        ax.stairs(middle, bins, color=BLACK, label="true, with its 95 % band")
    ax.set_yscale("symlog", linthresh=1, linscale=0.5)
    ax.yaxis.set_major_formatter("{x:g}")
    ax.set(ylabel="Share of the points (%)", ylim=(0, 4 * ax.get_ylim()[1]))
    legend(ax)
    return ax


def hardness(found: StateShares, source: int | str = 0, *, ax: Axes | None = None) -> Axes:
    """The hardness-intensity diagram of a source's points, with the states' edges."""
    track, ax = _track(found, source, hardness)[1], prepare(ax)
    _against_flux(ax, track, track.hardness)
    for ratio in track.hardness_edges:
        ax.axvline(ratio, **_EDGE)
    ratios = np.append(track.hardness[track.hardness > 0], track.hardness_edges)
    low, high = np.quantile(ratios, [0.005, 0.995])
    ends = min(low, track.hardness_edges[0]) / 1.5, 1.5 * max(high, track.hardness_edges[-1])
    ax.set(xscale="log", xlim=ends, xlabel=f"Hardness ({literal(track.bands)})")
    style.plain_ticks(ax.xaxis, *ends)
    return ax


def state_shares(found: StateShares, *, ax: Axes | None = None) -> Axes:
    """Each source's shares as a stacked bar, and beside them each class's means.

    A line gives the interval of the class's first share, and another that of its last.
    """
    ax, table = prepare(ax), found.sources
    most = max((track.names for track in found.tracks.values()), key=len)
    order = list(dict.fromkeys([*most, *table["state"]]))
    table = table[table["source"].isin(style.first([*found.tracks], _MOST_BARS))]
    bars = table.pivot(index="source", columns="state", values="mean").reindex(columns=order)
    bars["class"] = table.groupby("source").first().get("class", "")
    bars = bars.sort_values(["class", order[0]])
    places = np.arange(len(bars)) + pd.factorize(bars.pop("class"))[0]  # A gap between classes.
    for label, rows in found.classes.groupby("class", sort=False) if len(found.classes) else ():
        name, level = f"{label}: mean of {rows['n_sources'].iloc[0]}", levels_in(rows)[0]
        bars = pd.concat([bars, rows.set_index("state")["median"].to_frame(name).T])
        places = np.append(places, places[-1] + 2)
        first, last = 100 * rows[[f"low_{level}", f"high_{level}"]].to_numpy()[[0, -1]]
        ax.vlines(places[-1] + [-0.15, 0.15], *np.transpose([first, 100 - last]), color=BLACK)
    heights = 100 * bars.fillna(0)
    for state, colour in zip(order, cycle(style.COLOURS), strict=False):
        bottom, label = heights.cumsum(axis=1)[state] - heights[state], literal(state)
        ax.bar(places, heights[state], bottom=bottom, color=colour, edgecolor="white", label=label)
    ax.set_xticks(places, [literal(name, 28) for name in bars.index], rotation=90, size="small")
    ax.set(ylabel="Share of the time (%)", ylim=(0, 100), yticks=range(0, 101, 20))
    legend(ax, headroom=0.12, columns=len(order) + 1)
    return ax


def _track(found: StateShares, source: int | str, plot: Any = state_curve) -> tuple[str, Track]:
    if not isinstance(found, StateShares):
        raise InputError("This figure needs what states returns.")
    name = [*found.tracks][position_of(source, np.array([*found.tracks], object))]
    if plot not in plots_of(found.tracks[name]):
        raise InputError(f"{name} has no {'hardness' if plot is hardness else 'fluxes'} to draw.")
    return name, found.tracks[name]


def _shown(track: Track, flux: Array) -> Array:
    return magnitude_of(flux) if track.unit == MAG else flux


def _by_state(ax: Axes, track: Track, x: Array, y: Array) -> None:
    size = 4 if len(x) < 500 else 2
    for k in np.unique(track.state):
        colour, _, marker = STYLES[k % len(STYLES)] if k >= 0 else (GREY, "", "x")
        own, label = track.state == k, literal([*track.names, "no hardness"][k])
        ax.plot(x[own], y[own], marker, color=colour, ms=size, markeredgewidth=0.4, label=label)


def _flux_axis(axis: Axis, track: Track) -> Array:
    """Scale it, with the noise on its linear part. It returns the fluxes and the edges as shown."""
    flux = _shown(track, np.append(track.flux, track.edges))
    faintest = np.min(flux, where=flux > 0, initial=np.inf)
    noise = np.median(-flux[flux < 0]) if np.any(flux < 0) else faintest
    style.flux_axis(axis, flux, noise, track.unit)
    return flux[np.isfinite(flux)]


def _against_flux(ax: Axes, track: Track, x: Array) -> None:
    _by_state(ax, track, x, _shown(track, track.flux))
    for edge in _shown(track, track.edges):
        ax.axhline(edge, **_EDGE)
    _flux_axis(ax.yaxis, track)
