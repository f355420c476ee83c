"""Figures. Each function draws on the matplotlib axes ``ax``, or on new ones, and returns them.

A ``source`` is given by position or by name. Importing this module imports matplotlib.
"""

from collections.abc import Callable, Sequence
from functools import wraps
from typing import Any, ParamSpec, TypeVar

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.text import Text

from astroduty.api.choosing import Reading
from astroduty.api.loading import one_curve, read_raw
from astroduty.common.arguments import Array
from astroduty.common.errors import InputError
from astroduty.common.names import NameIndex
from astroduty.common.options import with_keywords
from astroduty.observations.counts import Counts
from astroduty.report import (
    check_plots,
    class_plots,
    curve_plots,
    distribution_plots,
    source_plots,
    state_plots,
)
from astroduty.report.style import SKY, prepare
from astroduty.source.bootstrap import position_of

_Arguments = ParamSpec("_Arguments")
_Drawn = TypeVar("_Drawn", Axes, Figure)


def _without_latex(plot: Callable[_Arguments, _Drawn]) -> Callable[_Arguments, _Drawn]:
    """The figures follow the user's style, but LaTeX would cut a label at its % sign."""

    @wraps(plot)
    def draw(*arguments: _Arguments.args, **options: _Arguments.kwargs) -> _Drawn:
        drawn = plot(*arguments, **options)
        for text in drawn.findobj(Text):
            text.set_usetex(False)
        return drawn

    draw.__module__ = __name__  # Where pickle must find it.
    return draw


autocorrelation = _without_latex(check_plots.autocorrelation)
bootstrap = _without_latex(source_plots.bootstrap)
class_difference = _without_latex(distribution_plots.class_difference)
class_distribution = _without_latex(distribution_plots.class_distribution)
flux_distribution = _without_latex(state_plots.flux_distribution)
forest = _without_latex(class_plots.forest)
hardness = _without_latex(state_plots.hardness)
hyperparameters = _without_latex(check_plots.hyperparameters)
intrinsic = _without_latex(class_plots.intrinsic)
phases = _without_latex(source_plots.phases)
posterior = _without_latex(source_plots.posterior)
predictive_check = _without_latex(check_plots.predictive_check)
ranks = _without_latex(check_plots.ranks)
red_noise_check = _without_latex(check_plots.red_noise_check)
sample_size = _without_latex(source_plots.sample_size)
scan = _without_latex(curve_plots.scan)
shrinkage = _without_latex(class_plots.shrinkage)
state_curve = _without_latex(state_plots.state_curve)
state_shares = _without_latex(state_plots.state_shares)
trace = _without_latex(check_plots.trace)
trend = _without_latex(class_plots.trend)


@_without_latex
@with_keywords
def light_curve(
    data: Any,
    source: int | str = 0,
    *,
    episodes: pd.DataFrame | None = None,
    ax: Axes | None = None,
    reading: Reading,
) -> Axes:
    """The counted points of a light curve, with their states and the rule's flux threshold.

    `data` and the keywords are those of :func:`~astroduty.count`. A table from
    :func:`~astroduty.episodes` is shaded.
    """
    files = read_raw(data, reading)
    if isinstance(files, Counts):
        raise InputError("This input holds counts, not light curves.")
    sources = pd.concat([curves.sources for curves in files], ignore_index=True)
    names = sources["source"].to_numpy()
    if isinstance(source, str) and source not in names.tolist():
        source = NameIndex(sources).require(source)[0]
    name = names[position_of(source, names)]
    ax = prepare(ax)
    if episodes is not None:
        own = episodes[episodes["source"] == name]
        curve_plots.shade(ax, own["start"], own["stop"], SKY, "episode")
    return curve_plots.light_curve(*one_curve(files, name, reading), ax)


def grid(plot: Callable[..., Axes], result: Any, sources: Sequence[int | str]) -> Array:
    """Draw one panel per source on a new figure, as in ``grid(bootstrap, result, range(6))``."""
    from matplotlib import pyplot

    return np.array(source_plots.grid(plot, result, sources, pyplot.figure).axes)


_own = [name for name, each in globals().items() if getattr(each, "__module__", "") == __name__]
__all__ = sorted(name for name in _own if not name.startswith("_"))
