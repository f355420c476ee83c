"""What all figures share."""

import io
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from itertools import accumulate
from pathlib import Path
from typing import Any

import matplotlib.style
import numpy as np
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.figure import Figure
from matplotlib.scale import AsinhScale
from matplotlib.ticker import FixedLocator, LogFormatterSciNotation, LogLocator, NullLocator

from astroduty.common.arguments import Array
from astroduty.common.files import replacing
from astroduty.common.findings import Finding, report
from astroduty.common.libraries import silenced
from astroduty.common.text import printable
from astroduty.observations.counts import Counts
from astroduty.observations.curves import MAG

# From the Okabe-Ito palette, which stays distinct under colour blindness. Line styles and
# markers repeat every distinction, for print in grey.
BLUE, ORANGE, GREEN, RED, SKY = "#0072B2", "#E69F00", "#009E73", "#D55E00", "#56B4E9"
GREY, BLACK = "#8c8c8c", "#1a1a1a"
# For each of several classes, sources or states: a colour, a line style and a marker.
COLOURS = (BLUE, RED, GREEN, ORANGE, BLACK, SKY)
STYLES = tuple(zip(COLOURS, ("-", "--", "-.", ":", "-", "--"), "os^vDP", strict=True))

FIGURE_SIZE = (5.4, 3.7)


class Sheet:
    """A figure of our own, which grows by rows of panels. Sizes are in inches."""

    def __init__(self, width: float = 12.0) -> None:
        self._figure, self._width = Figure(layout="constrained"), width
        self._rows: list[tuple[list[Axes], tuple[int, ...], float]] = []

    def row(self, *columns: int, height: float = 3.0) -> list[Axes]:
        """Panels that are each so many columns wide."""
        self._rows.append(([self._figure.add_subplot() for _ in columns], columns, height))
        return self._rows[-1][0]

    def figure(self) -> Figure:
        """Lay the rows out."""
        _, widths, heights = zip(*self._rows, strict=True)
        grid = self._figure.add_gridspec(len(heights), max(map(sum, widths)), height_ratios=heights)
        for row, (axes, columns, _) in enumerate(self._rows):
            for ax, width, end in zip(axes, columns, accumulate(columns), strict=True):
                ax.set_subplotspec(grid[row, end - width : end])
        self._figure.set_size_inches(self._width, sum(heights) + 0.3)
        return self._figure


def prepare(ax: Axes | None) -> Axes:
    if ax is None:
        from matplotlib import pyplot

        ax = pyplot.subplots(figsize=FIGURE_SIZE, layout="constrained")[1]
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def literal(text: object, most: int = 40) -> str:
    """A label that matplotlib will not take for mathematics, nor hide for its first underscore."""
    shown = " " * str(text).startswith("_") + printable(text)
    return (shown if len(shown) <= most else shown[: most - 1] + "…").replace("$", r"\$")


def first(things: Sequence[Any], most: int) -> list[Any]:
    """Those that a figure has room for."""
    if len(things) > most:
        report(Finding("figure-shows-some", shown=most, total=len(things)))
    return list(things[:most])


def band(
    ax: Axes, x: Any, low: Any, high: Any, colour: str, label: str = "", alpha: float = 0.2
) -> None:
    ax.fill_between(x, low, high, color=colour, alpha=alpha, linewidth=0, label=label)


def histogram(ax: Axes, dcs: Array, bins: Array, tooth: float, label: str) -> Array:
    """Of duty cycles, in percent. It returns the edges, which are close to the even `bins`.

    Counts make a comb of values, a `tooth` apart, and each bin must hold as many of those.
    """
    step = tooth * max(1, round((bins[1] - bins[0]) / tooth))
    edges = np.arange(bins[0] - tooth / 2, bins[-1] + step, step)
    if edges[-1] > 1:  # The last bin ends at 100 %, and is no sliver.
        edges = np.append(edges[edges < 1 - step / 3], 1 + tooth / 2)
    ax.hist(100 * dcs, list(100 * edges), density=True, color=ORANGE, alpha=0.6, label=label)
    return edges


def flux_axis(axis: Axis, values: Array, quiet: float, unit: str, band: str = "") -> None:
    """For these fluxes or magnitudes. A wide range is logarithmic, but linear below `quiet`."""
    about = ", ".join(literal(text, 24) for text in (unit * (unit != MAG), band) if text)
    axis.set_label_text(f"{'Magnitude' if unit == MAG else 'Flux'} ({about})".removesuffix(" ()"))
    low, high = np.nanmin(values, initial=np.inf), np.nanmax(values, initial=-np.inf)
    ax, side = axis.axes, "y" if axis is axis.axes.yaxis else "x"
    if unit == MAG:
        axis.set_inverted(True)
    elif 0 < 20 * low < high:  # The limits are set, since an error bar may reach nearly to 0.
        ax.set(**{f"{side}scale": "log", f"{side}lim": (low / 1.5, high * 1.5)})
        plain_ticks(axis, low, high)
    elif 0 < 30 * quiet < high:  # Under symlog, the kink would put a false step in a histogram.
        scale, limits = (
            AsinhScale(axis, linear_width=2 * quiet),
            (min(1.3 * low, -quiet), 1.5 * high),
        )
        ax.set(**{f"{side}scale": scale, f"{side}lim": limits})
        decades = 10 ** np.arange(np.ceil(np.log10(2 * quiet)), np.log10(high))
        axis.set_major_locator(FixedLocator([-decades[0], 0, *decades]))
        axis.set_minor_locator(NullLocator())


def plain_ticks(axis: Axis, low: float, high: float) -> None:
    """Label a logarithmic axis with plain numbers, where they are short."""
    is_plain = low >= 1e-3 and high < 1e5
    if is_plain and high < 500 * low:
        axis.set_major_locator(LogLocator(subs=(1, 2, 5)))
    axis.set_minor_formatter("")
    axis.set_major_formatter("{x:g}" if is_plain else LogFormatterSciNotation())


def level_label(*levels: float) -> str:
    return " and ".join(f"{100 * level:.4g}" for level in levels) + " %"


def dc_label(counts: Counts) -> str:
    return "Inactivity duty cycle (%)" if counts.state == "off" else "Duty cycle (%)"


def legend(ax: Axes, headroom: float = 0.0, columns: int = 1, **more: Any) -> None:
    """`headroom` extends the y axis by this share, so that the legend covers no data."""
    scale = ax.yaxis.get_transform()
    low, high = scale.transform(np.array(ax.get_ylim()))
    ax.set_ylim(*scale.inverted().transform(np.array([low, high + headroom * (high - low)])))
    spacing: Any = {"columnspacing": 1, "handlelength": 1.6, "handletextpad": 0.5}
    more = {"loc": "upper center" if columns > 1 else "best"} | spacing | more
    ax.legend(frameon=False, fontsize="small", title_fontsize="small", ncols=columns, **more)


def percent_ticks(ax: Axes) -> None:
    """None above 100, where the legend's room is."""
    ax.set_yticks([tick for tick in ax.get_yticks() if 0 <= tick <= min(100, ax.get_ylim()[1])])


@contextmanager
def standard_style() -> Iterator[None]:
    """Draw and save our own figure files inside this, so that they are the same for every user.

    matplotlib's settings are global, so threads take turns.
    """
    # A name in a script that the font lacks shows as boxes; the tables still hold it.
    missing = "Glyph .* missing|Matplotlib currently does not support"
    with silenced(UserWarning, message=missing), matplotlib.style.context("default"):
        yield


def save_figure(figure: Figure, path: Path) -> None:
    with replacing(path) as draft:
        figure.savefig(draft, dpi=150)


def png_of(figure: Figure) -> bytes:
    stream = io.BytesIO()
    figure.savefig(stream, format="png", dpi=150, metadata={"Software": None})
    return stream.getvalue()
