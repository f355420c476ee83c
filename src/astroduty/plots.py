"""Figures. Each function draws on the matplotlib axes ``ax``, or on new ones, and returns them.

A ``source`` is given by position or by name. Importing this module imports matplotlib.
"""

from collections.abc import Callable, Sequence
from typing import Any, Unpack

import numpy as np
from matplotlib.axes import Axes

from astroduty.api.reading import Reading, read_raw
from astroduty.common.arguments import Array
from astroduty.common.errors import InputError
from astroduty.observations.counts import Counts
from astroduty.observations.selection import select_states
from astroduty.report import source_plots
from astroduty.report.check_plots import hyperparameters, predictive_check, ranks, trace
from astroduty.report.class_plots import autocorrelation, class_distribution, forest, shrinkage
from astroduty.report.source_plots import bootstrap, posterior, sample_size
from astroduty.source.bootstrap import position_of

__all__ = [
    "autocorrelation",
    "bootstrap",
    "class_distribution",
    "forest",
    "grid",
    "hyperparameters",
    "light_curve",
    "posterior",
    "predictive_check",
    "ranks",
    "sample_size",
    "shrinkage",
    "trace",
]


def light_curve(
    data: Any, source: int | str = 0, *, ax: Axes | None = None, **reading: Unpack[Reading]
) -> Axes:
    """The counted points of a light curve, with their states and the rule's flux threshold.

    `data` and the keywords are those of :func:`~astroduty.count`.
    """
    files, selection = read_raw(data, reading)
    if isinstance(files, Counts):
        raise InputError("This input holds counts, not light curves.")
    names = np.concatenate([curves.sources["source"].to_numpy() for curves in files])
    name = names[position_of(source, names)]
    masks = ((curves, (curves.sources["source"] == name).to_numpy(bool)) for curves in files)
    chosen = next(curves.select(mask) for curves, mask in masks if mask.any())
    return source_plots.light_curve(chosen, select_states([chosen], selection), ax)


def grid(plot: Callable[..., Axes], result: Any, sources: Sequence[int | str]) -> Array:
    """Draw one panel per source on a new figure, as in ``grid(bootstrap, result, range(6))``."""
    from matplotlib import pyplot

    return source_plots.fill_grid(pyplot.figure(layout="constrained"), plot, result, sources)
