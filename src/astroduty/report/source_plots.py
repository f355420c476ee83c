"""Figures of single sources."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from astroduty.common.arguments import LEVELS, Array, interval_tails
from astroduty.common.errors import InputError
from astroduty.common.options import drawn_intervals
from astroduty.observations.counts import TIME_SCALE
from astroduty.report import style
from astroduty.report.style import BLACK, BLUE, GREEN, GREY, ORANGE, SKY, legend, literal, prepare
from astroduty.source.bootstrap import Bootstrap, position_of
from astroduty.source.mixture import BetaMixture
from astroduty.source.posterior import Posterior
from astroduty.source.prediction import SpanDC

_SHADES = (0.45, 0.28, 0.14)


def _density(mixture: BetaMixture, low: float, high: float) -> tuple[Array, Array]:
    """In percent, and per percent. The ends, where it may be infinite, are left out."""
    dc = np.linspace(low, high, 402)[1:-1]
    return 100 * dc, mixture.rows(np.zeros(len(dc), int)).pdf(dc) / 100


def posterior(result: Posterior, source: int | str = 0, *, ax: Axes | None = None) -> Axes:
    """One source's prior and posterior, with its interval and its observed duty cycle."""
    ax, counts = prepare(ax), result.counts
    row = position_of(source, counts.names)
    after = result.mixtures.mixture(np.array([row]))
    before = result.before.mixture(np.array([row if result.before.size > 1 else 0]))
    low, high = after.quantile(1e-4)[0], after.quantile(1 - 1e-4)[0]
    low, high = max(0, 2 * low - high), min(1, max(2 * high - low, high + 1e-9))
    ax.plot(*_density(before, low, high), color=GREY, linestyle="--", label="prior")
    dc, density = _density(after, low, high)
    is_lone = result.span_quantiles is not None and TIME_SCALE not in counts.table
    ax.plot(dc, density, color=BLUE, label="underlying" if is_lone else "posterior")
    level, kind = drawn_intervals().levels[0], drawn_intervals().interval
    if kind == "equal-tailed":  # Of this source alone, which is quicker.
        first, last = after.quantile((1 - level) / 2), after.quantile((1 + level) / 2)
    else:
        first, last = (np.ravel(end)[row] for end in result.interval(level, kind))
    inside = (dc >= 100 * first) & (dc <= 100 * last)
    style.band(ax, dc[inside], 0, density[inside], BLUE, style.level_label(level))
    if counts.n_obs[row]:
        ax.axvline(100 * counts.dc[row], ymax=0.8, color=BLACK, linestyle=":", label="observed")
    if (spans := result.span_quantiles) is not None and counts.n_obs[row]:
        span, tails = SpanDC(spans[row : row + 1]), [0.5, *interval_tails([level])]
        middle, low, high = (100 * span.quantile(p)[0] for p in tails)
        look: dict[str, Any] = {"transform": ax.get_xaxis_transform(), "clip_on": False}
        errors = [[middle - low], [high - middle]]
        ax.errorbar(middle, 0.4, xerr=errors, fmt="D", color=ORANGE, label="span", **look)
    ax.set(xlabel=style.dc_label(counts), ylabel="Probability per percent", ylim=(0, None))
    ax.set_title(literal(counts.names[row]) if counts.named else "")
    legend(ax, headroom=0.15 if spans is None else 0.3, columns=4 if spans is None else 3)
    return ax


def phases(result: Posterior, source: int | str = 0, *, ax: Axes | None = None) -> Axes:
    """One source's duty cycle against orbital phase, over two orbits."""
    names, levels = result.counts.names, drawn_intervals().levels[:2]
    table, name = result.phases(levels), names[position_of(source, names)]
    if not len(table := table[table["source"] == name]):
        raise InputError(f"{name} has no period.")
    ax = prepare(ax)
    twice = {column: np.tile(table[column].to_numpy(float), 2) for column in table.columns[1:]}
    edges = np.linspace(0, 2, 2 * len(table) + 1)
    for level, shade in zip(levels, _SHADES, strict=False):
        low, high = (100 * twice[f"{end}_{level}"] for end in ("low", "high"))
        label = style.level_label(level)
        ax.stairs(high, edges, baseline=low, fill=True, color=SKY, alpha=shade, label=label)
    ax.stairs(100 * twice["mean"], edges, baseline=None, color=BLUE, linewidth=1.5, label="mean")
    counted = 100 * twice["n_on"] / np.where(twice["n_obs"] > 0, twice["n_obs"], np.nan)
    ax.plot((edges[1:] + edges[:-1]) / 2, counted, ".", color=BLACK, label="observed")
    ax.set(
        xlabel="Orbital phase", ylabel=style.dc_label(result.counts), xlim=(0, 2), ylim=(0, None)
    )
    ax.set_title(literal(name))
    legend(ax, headroom=0.15, columns=4)
    style.percent_ticks(ax)
    return ax


def bootstrap(result: Bootstrap, source: int | str = 0, *, ax: Axes | None = None) -> Axes:
    """The bootstrap distribution under the posterior: the paper's Fig. 1."""
    ax, counts = prepare(ax), result.posterior.counts
    row = position_of(source, counts.names)
    mixture, draws = result.posterior.mixtures.mixture(np.array([row])), result.draws(row)
    low, high = mixture.quantile(1e-4)[0], mixture.quantile(1 - 1e-4)[0]
    if counts.n_obs[row]:
        bins = draws.min() + np.linspace(0, max(np.ptp(draws), (high - low) / 2), 41)
        tooth = min(np.diff(np.unique(draws)), default=bins[1] - bins[0])
        style.histogram(ax, draws, bins, tooth, "bootstrap")
        ax.axvline(100 * draws.mean(), ymax=0.85, color=BLACK, linewidth=1, label="its mean")
    ax.plot(*_density(mixture, low, high), color=BLUE, linestyle="--", label="posterior")
    ax.set(xlabel=style.dc_label(counts), ylabel="Probability per percent")
    ax.set_title(literal(counts.names[row]))
    legend(ax, headroom=0.2, columns=3)
    return ax


def sample_size(result: Bootstrap, source: int | str = 0, *, ax: Axes | None = None) -> Axes:
    """Mean ± std against the sample size S, over both sets of bands: the paper's Fig. 2.

    For counts alone, or under 30 observations, it shows the extrapolation from the whole sample.
    """
    ax, counts = prepare(ax), result.posterior.counts
    row = position_of(source, counts.names)
    name, summary = counts.names[row], result.sources.iloc[row]
    study = result.sample_sizes[result.sample_sizes["source"] == name]
    extrapolated = len(study) < 3
    if extrapolated:
        study = result.extrapolation[result.extrapolation["source"] == name]
    mixture, draws = result.posterior.mixtures.mixture(np.array([row])), result.draws(row)
    for level, shade, dashes in zip(LEVELS, _SHADES, ("-", "--", ":"), strict=True):
        tails, first = interval_tails([level]), level == LEVELS[0]
        low, high = 100 * np.quantile(draws, tails)
        ax.axhspan(low, high, color=ORANGE, alpha=shade, linewidth=0, label="bootstrap" * first)
        for tail, label in zip(tails, ("posterior" * first, ""), strict=True):
            ax.axhline(100 * mixture.quantile(tail)[0], color=BLUE, ls=dashes, lw=1, label=label)
    mean, std = 100 * study["mean"], 100 * study["std"]
    if len(study) > 60:
        style.band(ax, study["size"], mean - std, mean + std, BLACK)
        ax.plot(study["size"], mean, color=BLACK, linewidth=1)
    else:
        ax.errorbar(study["size"], mean, std, fmt="o", color=BLACK, markersize=3, linewidth=1)
    ax.plot(summary["n_obs"], 100 * summary["mean"], "^", color=BLACK, markersize=8, label="all N")
    if not extrapolated and result.sources["s_a"].notna().iloc[row]:
        ax.axvline(summary["s_a"], ymax=0.84, color=GREEN, linestyle="-.", label="$S_a$")
    how = "Sample size S, drawn from all the" if extrapolated else "First S"
    ax.set(xlabel=f"{how} observations", ylabel=style.dc_label(counts), title=literal(name))
    legend(ax, headroom=0.18, columns=4)
    return ax


def grid(
    plot: Callable[..., Axes], result: Any, sources: Sequence[int | str], new: Any = Figure
) -> Figure:
    """A `new` figure with one panel per source."""
    if not len(sources):
        raise InputError("A grid needs at least one source.")
    columns = 2 if len(sources) == 4 else min(len(sources), 3)
    rows = -(-len(sources) // columns)
    figure = new(figsize=(4.8 * columns, 3.3 * rows), layout="constrained")
    for at, source in enumerate(sources, 1):
        plot(result, source, ax=figure.add_subplot(rows, columns, at))
    return figure
