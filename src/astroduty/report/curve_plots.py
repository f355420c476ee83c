"""Figures of light curves, with their episodes or windows; and of a scan of thresholds."""

from itertools import product
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from astroduty.common.arguments import Array
from astroduty.common.errors import InputError
from astroduty.common.findings import Finding, report
from astroduty.common.text import level_text
from astroduty.observations.curves import MAG, LightCurves, States, magnitude_of
from astroduty.observations.rules import Rule, known_rule
from astroduty.report import style
from astroduty.report.cells import has_span, levels_in, terms_of
from astroduty.report.style import BLACK, BLUE, GREY, ORANGE, RED, STYLES, literal, prepare
from astroduty.source.coincidence import Shifts

_FEW_POINTS = 500
_WILD = 5  # Times the median limit.
_RARELY_ON = 0.05  # On a linear axis, such transients would lie flat on the floor.
_MOST_NAMED, _MOST_LINES = 15, 500


def shade(ax: Axes, start: Any, stop: Any, colour: str, label: str) -> None:
    """Stretches of time, for a light curve to be drawn on. One of no length shows by its edge."""
    if spans := list(zip(start, stop - start, strict=True)):
        look: Any = {"facecolor": (colour, 0.25), "edgecolor": (colour, 0.6), "linewidth": 0.6}
        ax.broken_barh(spans, (0, 0.87), transform=ax.get_xaxis_transform(), label=label, **look)


def light_curve(curves: LightCurves, states: States, ax: Axes) -> Axes:
    """`curves` holds one source, and `states` is what the rule made of it."""
    ax, source = prepare(ax), states.sources.iloc[0]
    timed = states.timed.all()
    time = states.time if timed else states.point + 1
    title = f"{literal(source['source'])}, rule {literal(source['rule'])}"
    ax.set(xlabel="Time (MJD)" if timed else "Row", title=title)
    is_limit, value, low, high = _values(curves, states.point)
    if curves.flux is None:
        value = low = high = states.on.astype(float)
    elif not curves.magnitudes and (is_limit & np.isfinite(value)).any():
        # A failed fit's huge limit would flatten the figure, so it is drawn at the top of the rest.
        top = np.nanmax(value, where=~is_limit, initial=_WILD * np.nanmedian(value[is_limit]))
        value, low, high = (np.where(is_limit, v.clip(None, top), v) for v in (value, low, high))
    for chosen, label, marker, colour, fill in (
        (~states.on & ~is_limit, "off", "s", ORANGE, "none"),
        (~states.on & is_limit, "limit (off)", "v", GREY, "none"),
        (states.on & ~is_limit, "on", "o", BLUE, BLUE),
        (states.on & is_limit, "limit (on)", "v", BLUE, "none"),
    ):
        if not chosen.any():
            continue
        x, y = time[chosen], value[chosen]
        if curves.error is not None and len(time) < _FEW_POINTS:
            ax.vlines(x, low[chosen], high[chosen], color=colour, linewidth=0.6)
        if curves.uneven and timed and states.duration is not None:
            half = states.duration[chosen] / 2
            ax.hlines(y, x - half, x + half, color=colour, linewidth=0.8)
        size = 4 if len(time) < _FEW_POINTS else 2
        ax.plot(x, y, marker, color=colour, label=label, ms=size, markerfacecolor=fill, mew=0.7)
    if curves.flux is None:
        ax.set_yticks([0, 1], ["off", "on"])
        ax.set_ylim(-0.5, 1.5)
    elif len(time):
        if states.block_flux is not None:
            level = magnitude_of(states.block_flux) if curves.magnitudes else states.block_flux
            ax.step(time, level, where="mid", color=BLACK, linewidth=0.8, label="blocks")
        if np.isfinite(threshold := source.get("threshold", np.nan)):
            ax.axhline(threshold, color=RED, linestyle="--", label="threshold")
            if (rule := known_rule(source["rule"])) and (rule.is_relative or rule.columns):
                ax.set_title(f"{title} = {threshold:.4g}{' mag' * curves.magnitudes}")
        unit = MAG if curves.magnitudes else curves.flux_unit
        style.flux_axis(ax.yaxis, np.append(value, threshold), threshold, unit, curves.band)
        _left_out(ax, curves, states)
        style.legend(ax, headroom=0.15, columns=7)
    return ax


def _left_out(ax: Axes, curves: LightCurves, states: States) -> None:
    """They do not set the axis, so a wild one is drawn at its edge."""
    points = np.setdiff1d(np.arange(len(curves.owner)), states.point)
    time = curves.column("time")[points] if states.timed.all() else points + 1
    value, ends = _values(curves, points)[1], ax.get_ylim()
    if np.isfinite(time + value).any():
        look: dict[str, Any] = {"ms": 4, "markeredgewidth": 0.6, "clip_on": False, "zorder": 1}
        ax.plot(time, value.clip(min(ends), max(ends)), "x", color=BLACK, label="left out", **look)
        ax.set_ylim(ends)


def _values(curves: LightCurves, points: Array) -> tuple[Array, ...]:
    """Whether each point is drawn as a limit, where, and the ends of its error bar."""
    is_limit = curves.marks("is_limit")[points]
    flux, limit, lower, upper = (
        curves.column(name)[points] for name in ("flux", "limit", "error", "error_high")
    )
    value = np.where(is_limit & ~np.isnan(limit), limit, flux)
    errors = np.abs([lower, lower if curves.error_high is None else upper])
    lower, upper = np.where(is_limit | ~np.isfinite(errors), 0, errors)
    if not curves.magnitudes:
        return is_limit, value, value - lower, value + upper
    # A flux within its error of 0 has no magnitude, and is drawn as a limit at 2 sigma.
    is_faint = ~is_limit & (value < lower)
    value = np.where(is_faint, np.maximum(value, 0) + 2 * upper, value)
    magnitude = magnitude_of(value)
    per_flux = 2.5 / np.log(10) / np.where((value > 0) & ~is_faint, value, np.nan)
    ends = magnitude + lower * per_flux, magnitude - upper * per_flux
    return is_limit | is_faint, magnitude, *ends


def chance(ax: Axes, shifts: Shifts | None, label: str) -> None:
    """The duty cycle inside some windows, among those of the shifted curves."""
    if shifts is None:
        ax.set_axis_off()
        ax.text(0.5, 0.5, "No test", ha="center", transform=ax.transAxes)
        return
    ax, dc = prepare(ax), 100 * shifts.dc
    ax.hist(dc, 40, weights=np.full(len(dc), 100 / len(dc)), color=GREY, label="shifted")
    ax.axvline(dc[0], 0, 0.87, color=RED, label="observed")
    ax.set(xlabel=f"{label} inside the windows (%)", ylabel="Shifts (%)")
    ax.set_title(f"p = {shifts.p_value(shifts.dc[0]):.2g}")
    style.legend(ax, headroom=0.15, columns=2)


def scan(table: pd.DataFrame, *, ax: Axes | None = None) -> Axes:
    """The duty cycle against the threshold, from the table of :func:`~astroduty.scan`.

    Under thresholds in flux or luminosity this is the cumulative distribution, on logarithmic
    axes. Up to six sources are drawn with the bands of their posteriors, and up to 15 are named.
    More are drawn under the median of each class and the range of its middle half.
    A scan of classes is drawn as each one's fitted mean with its bands, over the mean as counted.
    """
    held = set(table) if isinstance(table, pd.DataFrame) else set()
    if not ({"threshold", "rule"} <= held and {"mean", "median"} & held):
        raise InputError("This figure needs the table that scan returns.")
    # Posterior means would level off at what the prior gives a source that is never on.
    ax, terms = prepare(ax), terms_of(table)
    if of_classes := "source" not in table:
        _named(ax, _largest_classes(table), "median")
    else:
        (_named if table["source"].nunique() <= _MOST_NAMED else _by_class)(ax, table, terms.best)
    rule, thresholds = Rule.parse(table["rule"].iloc[0]), table["threshold"]
    if rule.unit == MAG:
        ax.xaxis.set_inverted(True)  # The threshold rises to the right, as for fluxes.
    elif thresholds.min() > 0 and thresholds.max() > 8 * thresholds.min():
        ax.set_xscale("log")
        style.plain_ticks(ax.xaxis, thresholds.min(), thresholds.max())
    label = f"{'mean ' * of_classes}{terms.kind}{terms.dc} (%)"
    ax.set(xlabel=literal(rule.scan_axis, 70), ylabel=label.capitalize())
    dcs, top = 100 * table["dc"][table["dc"] > 0], min(ax.get_ylim()[1], 102)
    is_cumulative = rule.has_threshold and not rule.is_relative
    if len(dcs) and (is_cumulative or table["dc"].median() < _RARELY_ON):
        ax.set(yscale="log", ylim=(dcs.min() / 2, 1.2 * top))
        style.plain_ticks(ax.yaxis, dcs.min() / 2, top)
    else:
        ax.set_ylim(0, top)
    return ax


def _largest_classes(table: pd.DataFrame) -> pd.DataFrame:
    """As if they were sources. In the table's order, each has its colour of the other figures."""
    sizes = table.groupby(names := table["class"].fillna("all").astype(str))["n_sources"].max()
    if len(sizes) > len(STYLES):
        report(Finding("figure-shows-largest", shown=len(STYLES), total=len(sizes)))
    table = table.assign(source=names + names.map(sizes).map(" ({:,})".format))
    return table[names.isin(sizes.nlargest(len(STYLES)).index)]


def _named(ax: Axes, table: pd.DataFrame, shown: str) -> None:
    sources = [
        (name, rows.sort_values("threshold")) for name, rows in table.groupby("source", sort=False)
    ]
    levels = sorted(levels_in(table))[: 2 if len(sources) <= 2 else 1]
    bands, title = [("", level) for level in levels], " and ".join(map(level_text, levels))
    if has_span(table):
        bands = [("", levels[0]), ("span_", levels[0])]
        title = f"{level_text(levels[0])}, underlying DC and (darker) observed span"
    is_crowded, styles = len(sources) > len(STYLES), product(("-", "--", ":"), STYLES)
    if is_crowded:  # The legend then lists them as their lines lie.
        sources.sort(key=lambda source: -source[1][shown].mean())
    for (name, curve), (dashes, (colour, _, marker)) in zip(sources, styles, strict=False):
        x, label = curve["threshold"], literal(name, 28)
        ax.plot(x, 100 * curve[shown], ls=dashes, marker=marker, color=colour, ms=3, label=label)
        for kind, level in () if is_crowded else bands:
            low, high = 100 * curve[f"{kind}low_{level}"], 100 * curve[f"{kind}high_{level}"]
            # The band of a single threshold has no area, and shows by its edge.
            alpha = 0.45 if kind else 0.18
            ax.fill_between(x, low, high, color=colour, alpha=alpha, linewidth=8 * (len(x) == 1))
    if is_crowded:
        return style.legend(ax, loc="upper left", bbox_to_anchor=(1, 1))
    for (_, curve), colour in zip(sources if shown != "dc" else (), style.COLOURS, strict=False):
        ax.plot(curve["threshold"], 100 * curve["dc"], ":", color=colour)
    style.legend(ax, title=f"Bands: {title}" + "\nDotted: as counted" * (shown != "dc"))


def _by_class(ax: Axes, table: pd.DataFrame, shown: str) -> None:
    classes = table.get("class", pd.Series("", table.index)).fillna("").astype(str)
    classes = classes if classes.any() else classes + "all"
    largest = classes[classes != ""].value_counts().index[: len(STYLES)]
    alpha = float(np.clip(3 / table["source"].nunique() ** 0.6, 0.02, 0.4))
    # Sources outside the largest classes are a mixture, which gets no median.
    for place, members in table.groupby(largest.get_indexer(classes)):
        dcs = 100 * members.pivot(index="threshold", columns="source", values=shown)
        colour, _, marker = STYLES[place] if place >= 0 else (GREY, "", "")
        ax.plot(
            dcs.index, dcs.to_numpy()[:, :_MOST_LINES], color=colour, linewidth=0.5, alpha=alpha
        )
        if place >= 0:
            low, middle, high = np.nanquantile(dcs, [0.25, 0.5, 0.75], axis=1)
            style.band(ax, dcs.index, low, high, colour)
            name = f"{literal(largest[place], 20)} ({dcs.shape[1]:,})"
            ax.plot(dcs.index, middle, marker=marker, color=colour, ms=4, label=name, zorder=3)
    style.legend(ax, title="Median and middle half")
