"""Figures of the distribution of the duty cycle in a class, or in several on one axis."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from scipy.ndimage import gaussian_filter1d

from astroduty.common.arguments import Array, interval_columns
from astroduty.common.errors import InputError
from astroduty.common.findings import Finding, listen, report
from astroduty.common.options import drawn_intervals
from astroduty.population.class_fit import ClassFit
from astroduty.population.class_models.interface import class_mixtures, shares_below, subset
from astroduty.population.comparison import barred
from astroduty.report import class_tables, style
from astroduty.report.cells import probability_text
from astroduty.report.class_tables import Fits
from astroduty.report.style import BLACK, BLUE, GREY, SKY, STYLES, literal, prepare
from astroduty.source.beta import beta_pdf
from astroduty.source.class_prior import refuse_unlike

_MOST_COMPARED = 4  # They make six pairs.
_DRAWS = 400  # Of a class's parameters, for a band.


def class_distribution(
    fit: ClassFit | Fits | Sequence[ClassFit], *, cumulative: bool = False, ax: Axes | None = None
) -> Axes:
    """The distribution of the true duty cycles in a class, or in several, with 95 % bands.

    One fit is drawn over the observed duty cycles, which sampling noise spreads wider. Several,
    given as ``{name: fit}`` or as a list, get a colour each, and their means are marked along the
    top. With `cumulative` it is the share of each class above a duty cycle, which is easier to read
    where many sources are nearly never on.
    """
    fits = largest(class_tables.by_name(fit, "class_distribution"), len(STYLES))
    ax, highest = prepare(ax), max(each.prior.mixture.quantile(0.995)[0] for each in fits.values())
    ax.set_xlabel(style.dc_label(next(iter(fits.values())).counts))
    ax.set_ylabel(
        "Share of the class above it (%)" if cumulative else "Share of sources per percent"
    )
    if isinstance(fit, ClassFit) and not cumulative:
        return _over_observed(ax, fit, highest)
    dc, peaks = np.linspace(0, min(1.0, 1.1 * highest), 202)[1:-1], []
    for row, (name, each) in enumerate(fits.items()):
        (colour, dashes, marker), label = STYLES[row], f"{literal(name, 24)} ({each.n_sources:,})"
        y = _true_dcs(ax, each, dc, cumulative, color=colour, linestyle=dashes, label=label)
        if cumulative:
            counted = np.sort(each.counts.dc[each.counts.n_obs > 0])
            above = 1 - np.searchsorted(counted, dc, "right") / len(counted)
            ax.step(100 * dc, 100 * above, where="mid", color=colour, linewidth=0.6)
        else:
            median, low, high = 100 * each.summary(0.95).loc["mean"]
            top, look = 0.98 - 0.035 * row, {"color": colour, "transform": ax.get_xaxis_transform()}
            ax.hlines(top, low, high, **look)  # type: ignore[arg-type]
            ax.scatter(median, top, 25, marker=marker, **look)  # type: ignore[arg-type]
        # A pile of sources near 0 or 1 has no finite peak, and would flatten all else.
        peaks.append(y.max() if 3 < y.argmax() < len(y) - 4 else y[10:-10].max())
    ax.set(xlim=(0, 100 * (dc[-1] + dc[0])), ylim=(0, 102 if cumulative else 1.7 * max(peaks)))
    title = "Bands: 95 %. Steps: as counted" if cumulative else "Bands and means: 95 %"
    style.legend(ax, title=title)
    return ax


def _true_dcs(ax: Axes, fit: ClassFit, dc: Array, cumulative: bool, **look: Any) -> Array:
    """Draw the percentage of the class above each DC, or its density per percent, with its band."""
    picked = fit.draws.pick(_DRAWS, np.random.default_rng(0))
    if cumulative:
        curves = 100 * (1 - shares_below(fit.model, picked, dc).T)
        middle = curves.mean(axis=1)
    else:
        each = class_mixtures(fit.model, picked)
        curves = np.array([each.average(beta_pdf(each.a, each.b, x, each.log_norm)) for x in dc])
        curves, middle = curves / 100, fit.prior.mixture.rows(np.zeros(len(dc), int)).pdf(dc) / 100
    low, high = np.quantile(curves, [0.025, 0.975], axis=1)
    style.band(ax, 100 * dc, low, high, look["color"])
    ax.plot(100 * dc, middle, **look)
    return middle


def _over_observed(ax: Axes, fit: ClassFit, highest: float) -> Axes:
    counts, observed, rng = fit.counts, fit.observed, np.random.default_rng(0)
    dc = counts.dc[counts.n_obs > 0]
    high = min(1.0, 1.05 * max(dc.max(), highest))
    is_comb = np.ptp(counts.n_obs) == 0 and not np.any(counts.n_on % 1)
    bins = np.linspace(0, high, 1 + np.clip(round(len(dc) ** 0.5), 8, 40))
    edges = style.histogram(
        ax, dc, bins, 1 / counts.n_obs[0] if is_comb else 1e-6 * high, "observed"
    )
    tallest, sizes = ax.get_ylim()[1], observed.tallies[1]
    if observed.simulates_as_counted:
        rows = rng.permutation(np.flatnonzero(sizes))[:2000]
        few = subset(fit.draws.pick(_DRAWS, rng), slice(max(20, int(2e7 / sizes[rows].sum()))))
        noisy = fit.model.replicate(few, observed, rows, rng) / sizes[rows]
        expected = np.histogram(noisy, edges)[0] / (noisy.size * 100 * np.diff(edges))
        ax.stairs(expected, 100 * edges, color=BLACK, ls="--", label="fit, with sampling noise")
    label = ("the parent's DCs" if fit.model.selected else "true DCs") + " (95 % band)"
    density = _true_dcs(ax, fit, np.linspace(0, high, 402)[1:-1], False, color=BLUE, label=label)
    ax.set_ylim(0, max(tallest, min(density.max(), 1.6 * tallest)))
    style.legend(ax, headroom=0.3)
    return ax


def class_difference(fits: Fits | Sequence[ClassFit], *, ax: Axes | None = None) -> Axes:
    """The posterior of the difference in the mean duty cycle, for each pair of classes.

    The bars are its 68 and 95 % intervals, or a command's first two of --level.
    """
    named = class_tables.by_name(fits, "class_difference")
    if len(named) < 2:
        raise InputError("class_difference needs two or more fits, as {name: fit, ...}.")
    levels, rng = sorted(drawn_intervals().levels[:2]), np.random.default_rng(0)
    with listen(capture=True):  # The warnings came with the fits.
        table = class_tables.differences(named, levels)
    if table is None:
        refuse_unlike(barred(named), allowed=False)
    table = class_tables.quotable(table, largest(named, _MOST_COMPARED))
    ax, pairs = prepare(ax), table[table["quantity"] == "mean"].to_dict("records")
    for row, pair in enumerate(pairs):
        first, second = (named[pair[key]].pick(20_000, rng)["mean"] for key in ("first", "second"))
        gaps = 100 * (first - second)
        heights, edges = np.histogram(gaps, 120, tuple(np.quantile(gaps, [0.0005, 0.9995])))
        ridge, middles = gaussian_filter1d(heights.astype(float), 3), (edges[:-1] + edges[1:]) / 2
        style.band(ax, middles, -row, 0.55 * ridge / ridge.max() - row, SKY, alpha=0.6)
        for level, width in zip(levels, (4, 1.5), strict=False):
            low, high = (100 * pair[end] for end in interval_columns([level]))
            ax.hlines(-row, low, high, color=BLACK, linewidth=width)
        ax.plot(100 * pair["median"], -row, "o", color=BLACK, markerfacecolor="white", zorder=3)
        chance = probability_text(pair["p_greater"])
        names = f"{literal(pair['first'], 20)} − {literal(pair['second'], 20)}"
        label = f"{names}:  P(> 0) {'= ' * chance[0].isdigit()}{chance}"
        box = {"facecolor": "white", "edgecolor": "none", "pad": 1}
        ax.text(0.01, 0.62 - row, label, transform=ax.get_yaxis_transform(), size="small", bbox=box)
    ax.axvline(0, color=GREY, linestyle="--", linewidth=1, zorder=0)
    ax.spines["left"].set_visible(False)
    ax.set(xlabel="Difference of the means (percentage points)", yticks=[])
    ax.set_ylim(0.85 - len(pairs), 0.9)
    return ax


def largest(fits: Fits, most: int) -> Fits:
    """The classes that a figure has room for."""
    if len(fits) > most:
        report(Finding("figure-shows-largest", shown=most, total=len(fits)))
    return class_tables.largest(fits, most)
