"""The figures of --plot, each saved to a path. Importing this module imports matplotlib."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from astroduty.api.choosing import Reading
from astroduty.api.coincidence import Coincidence
from astroduty.api.counting import Outbursts
from astroduty.api.loading import Loaded, one_curve, read_raw
from astroduty.api.sources import estimate
from astroduty.common.findings import listen
from astroduty.observations.counts import Counts
from astroduty.observations.curves import LightCurves
from astroduty.population.class_fit import ClassFit
from astroduty.report import check_plots, class_plots, curve_plots, source_plots, state_plots, style
from astroduty.report.distribution_plots import class_difference, class_distribution, largest
from astroduty.report.style import Sheet, first, save_figure
from astroduty.source.posterior import Posterior
from astroduty.source.shares import StateShares

_MOST_CURVES, _MOST_POSTERIORS, _CURVES_OF_A_FIT = 6, 12, 3
_TALL = 3.9  # Inches, for a row of several sources.


@contextmanager
def _sheet(path: Path, width: float = 12) -> Iterator[Sheet]:
    # The data's messages were given when they were read.
    with listen(capture=True), style.standard_style():
        yield (sheet := Sheet(width))
        save_figure(sheet.figure(), path)


def _curves(data: Loaded | None, reading: Reading) -> list[LightCurves]:
    """The input's light curves, if it has any."""
    with listen(capture=True):
        files = [] if data is None else read_raw(data, reading)
    return [] if isinstance(files, Counts) else files


def _source_row(
    axes: list[Axes], posterior: Posterior, row: int, files: list[LightCurves], reading: Reading
) -> None:
    curve_plots.light_curve(*one_curve(files, posterior.counts.names[row], reading), axes[0])
    source_plots.posterior(posterior, row, ax=axes[1]).set_title("")


def of_sources(path: Path, posterior: Posterior, data: Loaded | None, reading: Reading) -> None:
    """Each source's posterior, beside its light curve and above its orbit and its red noise."""
    files = _curves(data, reading)
    rows = first(range(len(posterior.counts.table)), _MOST_CURVES if files else _MOST_POSTERIORS)
    if not files:
        with style.standard_style():
            return save_figure(source_plots.grid(source_plots.posterior, posterior, rows), path)
    with _sheet(path) as sheet:
        for row in rows:
            _source_row(sheet.row(2, 1), posterior, row, files, reading)
        for row in sorted(posterior.observed.orbits.keys() & rows):
            source_plots.phases(posterior, row, ax=sheet.row(3)[0])
        for row in check_plots.checkable(posterior)[:_MOST_CURVES]:
            check_plots.red_noise_check(posterior, row, axes=sheet.row(1, 1, 1))


def of_classes(path: Path, fits: Mapping[str, ClassFit], data: Loaded, reading: Reading) -> None:
    """Their comparison; a row per class; and a few curves of the largest, with their posteriors."""
    files, shown = _curves(data, reading), largest(fits, len(style.STYLES))
    with _sheet(path, 14) as sheet:
        if len(fits) > 1:
            left, middle, right = sheet.row(1, 1, 1, height=_TALL)
            class_distribution(fits, ax=left)
            class_distribution(fits, cumulative=True, ax=middle)
            class_difference(fits, ax=right)
        for name, fit in shown.items():
            left, middle, right = sheet.row(1, 1, 1, height=_TALL)
            class_distribution(fit, ax=left).set_title(style.literal(name))
            (class_plots.trend if fit.prior.trend else class_plots.shrinkage)(fit, ax=middle)
            class_plots.forest(fit, most=20, ax=right)
        fit = max(fits.values(), key=lambda fit: fit.n_sources)
        for row in range(min(fit.n_sources, _CURVES_OF_A_FIT) if files else 0):
            _source_row(sheet.row(2, 1), fit.posterior, row, files, reading)


def of_episodes(path: Path, found: Outbursts, data: Loaded, reading: Reading) -> None:
    """Each curve with its episodes, beside the posterior that those episodes give."""
    names, table = first(found.states.sources["source"].tolist(), _MOST_CURVES), found.table()
    summary = found.summary(()).head(len(names))
    lasting = summary["days_on"] > 0  # A curve of one point has an episode of no length.
    posterior = estimate(summary.assign(n_episodes=summary["n_episodes"] * lasting))
    with _sheet(path) as sheet:
        for row, name in enumerate(names):
            axes, own = sheet.row(2, 1), table[table["source"] == name]
            curve_plots.shade(axes[0], own["start"], own["stop"], style.SKY, "episode")
            _source_row(axes, posterior, row, _curves(data, reading), reading)
            axes[1].set_title("From the episodes")


def of_windows(path: Path, found: Coincidence, data: Loaded, reading: Reading) -> None:
    """Each curve with its windows, beside what its shifts put inside them."""
    # The first that have windows, and not the most significant, which would mislead.
    rows = first(np.flatnonzero(found.sources["n_windows"] > 0).tolist() or [0], _MOST_CURVES)
    with _sheet(path) as sheet:
        for row in rows:
            (left, right), curve = sheet.row(2, 1), found.curves[row]
            source, files = found.sources.iloc[row], _curves(data, reading)
            windows = curve.windows.take(~curve.windows.are_beyond(curve.line))
            seen, start, stop = windows.are_observed(curve.line), windows.start, windows.stop
            curve_plots.shade(left, start[seen], stop[seen], style.GREEN, "window")
            curve_plots.shade(left, start[~seen], stop[~seen], style.GREY, "window with no data")
            curve_plots.light_curve(*one_curve(files, source["source"], reading), left)
            curve_plots.chance(right, curve.measure()[1], f"Time {source['counted']}")


def of_states(path: Path, found: StateShares) -> None:
    """The shares of all the sources, if there are several; and a row for each of the first."""
    names = first([*found.tracks], _CURVES_OF_A_FIT)
    with _sheet(path, 14) as sheet:
        if len(names) > 1:
            state_plots.state_shares(found, ax=sheet.row(12, height=4.5)[0])
        for name in names:
            own = state_plots.plots_of(found.tracks[name])
            columns = (12 - 3 * len(own[1:]), *[3] * len(own[1:]))
            for plot, ax in zip(own, sheet.row(*columns), strict=True):
                plot(found, name, ax=ax)


def of_scan(path: Path, table: pd.DataFrame) -> None:
    with _sheet(path, 7) as sheet:
        curve_plots.scan(table, ax=sheet.row(1, height=4.2)[0])
