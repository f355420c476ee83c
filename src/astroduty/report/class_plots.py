"""Figures of the members of a fitted class."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from astroduty.common.arguments import LEVELS, Array, interval_columns, one_of, whole
from astroduty.common.errors import InputError
from astroduty.common.options import drawn_intervals
from astroduty.population.class_fit import ClassFit
from astroduty.report import style
from astroduty.report.cells import terms_of
from astroduty.report.style import BLACK, BLUE, GREY, ORANGE, RED, STYLES, literal, prepare
from astroduty.source.covariates import column_of
from astroduty.source.mixture import BetaMixture
from astroduty.source.posterior import Posterior

_MOST_NAMED, _CROWD, _MOST_POINTS = 15, 100, 5000
_MEMBER_STYLES = [each for each in STYLES if each[0] != BLACK]  # Which is for the trend.


def trend(fit: ClassFit, covariate: str | None = None, *, ax: Axes | None = None) -> Axes:
    """The duty cycle against a covariate (the first by default), with the fitted mean and its
    band. Other covariates are held at the class's average."""
    rng = np.random.default_rng(0)
    line = fit.model.trend(fit.draws.pick(1000, rng))
    if line is None:
        raise InputError("This fit has no covariates. Name some with covariates=[...].")
    names = [each.name for each in line.covariates]
    position = names.index(one_of(covariate or names[0], names, "The covariate"))
    chosen, first = line.covariates[position], sum(len(c.terms) for c in line.covariates[:position])
    terms, features = slice(first, first + len(chosen.terms)), np.column_stack(fit.model.columns)
    grid = (
        np.arange(len(chosen.levels))
        if chosen.levels
        else np.linspace(min(chosen.span), max(chosen.span), 60)
    )
    along = np.zeros((len(grid), features.shape[1]))
    along[:, terms] = chosen.standardise(grid)
    a, b = line.betas(along)
    low, middle, high = 100 * np.quantile(a / (a + b), [0.025, 0.5, 0.975], axis=1)
    members = BetaMixture(a[:, :100], b[:, :100], np.full((len(a), 100), 0.01))
    least, most = (100 * members.quantile(p) for p in (0.025, 0.975))

    ax, x = prepare(ax), chosen.restore(features[:, terms])
    _members(ax, fit, x + rng.uniform(-0.2, 0.2, len(x)) * bool(chosen.levels))
    if chosen.levels:
        ax.vlines(grid + 0.3, least, most, color=GREY, linestyle="--", label="95 % of true DCs")
        errors = [middle - low, high - middle]
        ax.errorbar(grid, middle, errors, fmt="o", color=BLACK, capsize=4, label="mean (95 %)")
        ax.set_xticks(grid, [literal(level, 12) for level in chosen.levels])
    else:
        ax.fill_between(grid, low, high, color=GREY, alpha=0.3, linewidth=0, zorder=3)
        ax.plot(grid, middle, color=BLACK, label="mean (95 % band)", zorder=4)
        for edge, label in zip((least, most), ("95 % of true DCs", ""), strict=True):
            ax.plot(grid, edge, color=GREY, linestyle="--", linewidth=1, label=label)
    ax.set(xlabel=_in_words(chosen.name), ylabel=style.dc_label(fit.counts))
    style.legend(ax, headroom=0.12, columns=3)
    style.percent_ticks(ax)
    return ax


def _members(ax: Axes, fit: ClassFit, x: Array) -> None:
    """Each source's shrunk DC with its 68 % interval, in the colour of its class."""
    mean, low, high = 100 * fit.sources[["mean", *interval_columns(LEVELS[:1])]].to_numpy().T
    classes = fit.sources.get("class", pd.Series("", fit.sources.index)).fillna("").astype(str)
    if classes.nunique() > len(_MEMBER_STYLES):
        largest = classes.value_counts().index[: len(_MEMBER_STYLES) - 1]
        classes = classes.where(classes.isin(largest), "others")
    alpha, size = (0.4, 2) if len(x) > 2 * _CROWD else (0.9, 4)
    for name, (colour, _, marker) in zip(classes.unique(), _MEMBER_STYLES, strict=False):
        own, label = classes == name, f"{literal(name or 'sources', 20)}, shrunk (68 %)"
        look: dict[str, Any] = {"color": colour, "rasterized": True, "alpha": alpha}
        ax.vlines(x[own], low[own], high[own], linewidth=0.6, **look)
        ax.plot(x[own], mean[own], marker, ms=size, label=label, **look)


def _in_words(covariate: str) -> str:
    """'log10:porb_days' as log10(porb days)."""
    words = literal(column_of(covariate).replace("_", " "))
    return words if column_of(covariate) == covariate else rf"$\log_{{10}}$({words})"


def shrinkage(fit: ClassFit, *, ax: Axes | None = None) -> Axes:
    """Each source's shrunk duty cycle, with its interval, against its observed one."""
    ax = prepare(ax)
    ax.axhline(100 * fit.summary()["median"]["mean"], color=RED, linestyle=":", label="class mean")
    return _against_counted(ax, _sources(fit), "shrunk")


def forest(fit: ClassFit, *, most: int = 24, ax: Axes | None = None) -> Axes:
    """Sources' intervals, highest first. Of more than `most`, an even selection by rank."""
    return _ranked(prepare(ax), _sources(fit), "shrunk", whole(most, "most", least=2))


def intrinsic(result: ClassFit | Posterior, *, ax: Axes | None = None) -> Axes:
    """Each source's intrinsic duty cycle, with its interval, against the counted one."""
    if "intrinsic" not in (table := _sources(result)):
        raise InputError(
            "This result is as counted. It needs fluxes with errors, and a threshold in flux."
        )
    if len(table) <= _MOST_NAMED:
        return _ranked(prepare(ax), table, "intrinsic", _MOST_NAMED)
    return _against_counted(prepare(ax), table, "intrinsic")


def _sources(result: ClassFit | Posterior) -> pd.DataFrame:
    summarise = result.source_table if isinstance(result, ClassFit) else result.summary
    return summarise(drawn_intervals().levels, drawn_intervals().interval)


def _against_counted(ax: Axes, table: pd.DataFrame, word: str) -> Axes:
    table, level = table[table["n_obs"] > 0], drawn_intervals().levels[0]
    table, terms = table.iloc[:: -(-len(table) // _MOST_POINTS)], terms_of(table)
    counted, mean, low, high = 100 * table[["dc", "mean", *interval_columns([level])]].to_numpy().T
    ends = [min(counted.min(), mean.min()), max(counted.max(), mean.max())]
    ax.plot(ends, ends, color=BLACK, linestyle="--", linewidth=1, label="as observed")
    # The bars of many sources would hide the points.
    faint = min(1, _CROWD / len(table))
    ax.vlines(counted, low, high, color=GREY, linewidth=0.7, alpha=faint, zorder=1)
    dots: dict[str, Any] = {"color": BLUE, "label": f"sources ({style.level_label(level)})"}
    if (sizes := table["n_obs"]).nunique() > 1:
        del dots["color"]
        dots |= {"c": sizes, "norm": "log" if sizes.max() > 10 * sizes.min() else "linear"}
    points = ax.scatter(counted, mean, 4 + 14 * faint, linewidths=0, rasterized=True, **dots)
    if "c" in dots:
        ax.figure.colorbar(points, ax.inset_axes((1.03, 0, 0.04, 1)), label="Observations")
    averages = f"average: {counted.mean():.1f} % observed, {mean.mean():.1f} % {word}"
    ax.plot(counted.mean(), mean.mean(), "D", color=ORANGE, markeredgecolor=BLACK, label=averages)
    estimate = " ".join(dict.fromkeys([word, *terms.kind.split()])).capitalize()
    ax.set(xlabel=f"Observed {terms.dc} (%)", ylabel=f"{estimate} {terms.dc} (%)")
    style.legend(ax, headroom=0.25, loc="upper left")
    style.percent_ticks(ax)
    return ax


def _ranked(ax: Axes, table: pd.DataFrame, word: str, most: int) -> Axes:
    table, levels = table.sort_values("mean", kind="stable"), sorted(drawn_intervals().levels[:2])
    if len(table) > most:
        ax.set_title(f"{most} of {len(table):,} sources, evenly spaced in rank", fontsize="medium")
        table = table.iloc[np.linspace(0, len(table) - 1, most).round().astype(int)]
    rows, label = np.arange(len(table)), f"{word} ({style.level_label(*levels)})"
    for level, width in zip(levels, (3, 1), strict=False):
        low, high = 100 * table[interval_columns([level])].to_numpy().T
        ax.hlines(rows, low, high, color=BLUE, linewidth=width)
    ax.plot(100 * table["mean"], rows, "o", color=BLUE, markersize=5, label=label)
    ax.plot(100 * table["dc"], rows, "x", color=BLACK, markersize=4, label="observed")
    ax.set_yticks(rows, [literal(name, 24) for name in table["source"]], fontsize="x-small")
    ax.set(xlabel=f"{terms_of(table).dc.capitalize()} (%)", ylim=(-1, len(table)))
    style.legend(ax, headroom=0.08, columns=2)
    return ax
