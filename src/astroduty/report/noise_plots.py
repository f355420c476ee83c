"""The counted and the intrinsic duty cycles, side by side."""

import numpy as np
from matplotlib.axes import Axes

from astroduty.common.arguments import LEVELS
from astroduty.common.errors import InputError
from astroduty.population.result import ClassFit
from astroduty.report.style import BLUE, GREY, ORANGE, SKY, legend, literal, prepare
from astroduty.source.posterior import Posterior

_MOST_NAMED = 15
_MOST_POINTS = 2000


def intrinsic(result: ClassFit | Posterior, *, ax: Axes | None = None) -> Axes:
    """Each source's intrinsic duty cycle, with its 68 % interval, against the counted one."""
    table = result.sources if isinstance(result, ClassFit) else result.summary(LEVELS[0])
    if "intrinsic" not in table:
        raise InputError("This result is as counted. Make it with intrinsic=True.")
    ax, rng = prepare(ax), np.random.default_rng(0)
    table = table[table["n_obs"] > 0]
    table = table.iloc[np.sort(rng.permutation(len(table))[:_MOST_POINTS])]
    names = ("dc", "mean", f"low_{LEVELS[0]}", f"high_{LEVELS[0]}")
    counted, mean, low, high = (100 * table[name].to_numpy() for name in names)
    is_off = (table["counted"] == "off").all()
    what = "inactivity duty cycle (%)" if is_off else "duty cycle (%)"
    if len(table) <= _MOST_NAMED:
        rows = np.arange(len(table))
        ax.hlines(rows, low, high, color=BLUE)
        ax.plot(mean, rows, "o", color=BLUE, label="intrinsic (68 % interval)")
        ax.plot(counted, rows, "x", color=ORANGE, markeredgewidth=2, label="counted")
        ax.set_yticks(rows, [literal(name) for name in table["source"]])
        ax.set(xlabel=what.capitalize(), xlim=(-1, None), ylim=(len(rows) - 0.5, -0.5))
        legend(ax, headroom=0.2, columns=2)
        return ax

    # Counts come in steps, which would stack the sources on a few lines.
    step = np.minimum(100 / table["n_obs"].to_numpy(), 2.5)
    place = counted + step * rng.uniform(-0.35, 0.35, len(table))
    ends = [min(counted.min(), low.min()), max(counted.max(), high.max())]
    ax.plot(ends, ends, color=GREY, linestyle="--", label="as counted")
    ax.vlines(place, low, high, color=SKY, linewidth=0.6, alpha=0.5)
    ax.plot(place, mean, ".", color=BLUE, markersize=4, label="sources (68 % intervals)")
    averages = f"their average: {counted.mean():.1f} % counted, {mean.mean():.1f} % intrinsic"
    ax.plot(counted.mean(), mean.mean(), "D", color=ORANGE, markeredgecolor="k", label=averages)
    ax.set(xlabel=f"Counted {what}", ylabel=f"Intrinsic {what}")
    legend(ax, headroom=0.25)
    return ax
