"""Figures. Each function draws on the matplotlib axes ``ax``, or on new ones, and returns them.

A ``source`` is given by position or by name. Importing this module imports matplotlib.
"""

from collections.abc import Callable, Sequence
from typing import Any, Unpack

import pandas as pd
from matplotlib.axes import Axes

from astroduty.api.reading import Reading, one_curve, read_raw
from astroduty.common.arguments import Array
from astroduty.common.errors import InputError
from astroduty.common.names import NameIndex
from astroduty.observations.counts import Counts
from astroduty.report import curve_plots, source_plots
from astroduty.report.check_plots import hyperparameters, predictive_check, ranks, trace
from astroduty.report.class_plots import (
    autocorrelation,
    class_distribution,
    forest,
    shrinkage,
    trend,
)
from astroduty.report.curve_plots import scan
from astroduty.report.noise_plots import intrinsic
from astroduty.report.source_plots import bootstrap, posterior, sample_size
from astroduty.source.bootstrap import position_of

__all__ = [
    "autocorrelation",
    "bootstrap",
    "class_distribution",
    "forest",
    "grid",
    "hyperparameters",
    "intrinsic",
    "light_curve",
    "posterior",
    "predictive_check",
    "ranks",
    "sample_size",
    "scan",
    "shrinkage",
    "trace",
    "trend",
]


def light_curve(
    data: Any,
    source: int | str = 0,
    *,
    episodes: pd.DataFrame | None = None,
    ax: Axes | None = None,
    **reading: Unpack[Reading],
) -> Axes:
    """The counted points of a light curve, with their states and the rule's flux threshold.

    `data` and the keywords are those of :func:`~astroduty.count`. A table from
    :func:`~astroduty.episodes` is shaded.
    """
    files, selection = read_raw(data, reading)
    if isinstance(files, Counts):
        raise InputError("This input holds counts, not light curves.")
    sources = pd.concat([curves.sources for curves in files], ignore_index=True)
    names = sources["source"].to_numpy()
    if isinstance(source, str) and source not in names.tolist():
        source = NameIndex(sources).require(source)[0]
    name = names[position_of(source, names)]
    own = None if episodes is None else episodes[episodes["source"] == name]
    return curve_plots.light_curve(*one_curve(files, name, selection), ax, own)


def grid(plot: Callable[..., Axes], result: Any, sources: Sequence[int | str]) -> Array:
    """Draw one panel per source on a new figure, as in ``grid(bootstrap, result, range(6))``."""
    from matplotlib import pyplot

    return source_plots.fill_grid(pyplot.figure(layout="constrained"), plot, result, sources)
