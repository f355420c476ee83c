"""The self-contained HTML report of a fit, and the page that compares several."""

import base64
from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple
from urllib.parse import quote

import jinja2
import pandas as pd
from matplotlib.figure import Figure

from astroduty.common.findings import SEVERITIES, Finding, listen
from astroduty.common.progress import Advance, progress_bar
from astroduty.common.text import printable_lines
from astroduty.population.class_fit import ClassFit
from astroduty.population.comparison import unlike_conditions
from astroduty.report import check_plots, class_plots, class_tables, methods, wording
from astroduty.report.cells import for_people, terms_of
from astroduty.report.distribution_plots import class_difference, class_distribution
from astroduty.report.style import FIGURE_SIZE, png_of, standard_style

_MOST_ROWS = 5000
_MOST_FOR_POOLING = 20_000
_MOST_CHECKED = 3
_MOST_COMPARED = 12
_SMALL, _LOW, _TALL, _WIDE = (3.7, 2.7), (5.4, 2.3), (5.4, 4.4), (10.5, 3.3)


class _Picture(NamedTuple):
    """A figure of a page. `draw` takes the keyword ``ax``, or for a wide one three ``axes``."""

    gallery: str
    caption: str
    draw: Callable[..., Any]
    size: tuple[float, float] = FIGURE_SIZE


def render_report(
    fit: ClassFit, sources: pd.DataFrame, levels: tuple[float, ...], progress: bool = False
) -> tuple[str, list[Finding]]:
    """The page, and the findings that it gives."""
    made, checks = fit.prior.provenance, fit.predictive
    bar = progress_bar(progress or None, "Drawing the report", waiting="Checking the fit")
    with listen() as heard, bar as advance:
        can_pool = fit.method != "paper" and fit.n_sources <= _MOST_FOR_POOLING
        pooling = fit.compare_pooling(made["seed"]).round(2) if can_pool else None
        outliers = checks.outliers[["source", "n_obs", "n_on", "p_value"]].head(50)
        content = {
            "fit": fit,
            "dc": terms_of(made).dc,
            "galleries": _galleries([*_pictures(fit)], advance),
            "answer": [wording.mean_sentence(fit, levels), wording.shape_sentence(fit)],
            "predictive_sentence": wording.predictive_sentence(checks),
            "parameters": wording.parameter_table(fit, levels),
            "model_tables": wording.model_tables(fit, levels),
            "remarks": [wording.noise_sentence(fit), wording.selection_sentence(fit)],
            "checks_sentence": wording.checks_sentence(fit.checks),
            "sampler": wording.sampler_table(fit.checks) if fit.method == "nuts" else None,
            "predictive_table": wording.figures_table(checks.statistics),
            "outliers": wording.figures_table(outliers),
            "pooling": None if pooling is None else wording.figures_table(pooling),
            "correlation_sentence": fit.observed.describe_worth(),
            "sources": for_people(sources.head(_MOST_ROWS)),
            "methods": methods.methods_paragraph(fit),
            "citations": methods.citations(fit),
        }
    told = [*fit.findings, *heard.findings]
    return _render("report", content, told), told


def _pictures(fit: ClassFit) -> Iterator[_Picture]:
    for name in fit.prior.provenance.get("covariates") or ():
        yield _Picture("class", f"The DC against {name}", partial(class_plots.trend, fit, name))
    for caption, plot, size in (
        ("The class distribution over the observed duty cycles", class_distribution, FIGURE_SIZE),
        ("Each source's estimate against its observed DC", class_plots.shrinkage, FIGURE_SIZE),
        ("Sources' shrunk intervals", class_plots.forest, _TALL),
        ("The class's mean and concentration", check_plots.hyperparameters, _TALL),
    ):
        yield _Picture("class", caption, partial(plot, fit), size)
    for name in ("logit_mean", "log_concentration") if fit.method == "nuts" else ():
        yield _Picture("sampler", f"Trace of {name}", partial(check_plots.trace, fit, name), _LOW)
        yield _Picture("sampler", f"Ranks of {name}", partial(check_plots.ranks, fit, name), _LOW)
    for name in fit.predictive.statistics.dropna(subset="p_value").index:
        draw = partial(check_plots.predictive_check, fit.predictive, name)
        yield _Picture("predictive", f"Check: {name}", draw, _SMALL)
    if fit.prior.correlation:
        draw = partial(check_plots.autocorrelation, fit)
        yield _Picture("correlation", "The states' autocorrelation", draw)
    for row in check_plots.checkable(fit)[:_MOST_CHECKED]:
        check = partial(check_plots.red_noise_check, fit, row)
        yield _Picture("red_noise", f"{fit.counts.names[row]} against its model", check, _WIDE)


def render_comparison(
    fits: class_tables.Fits,
    differences: pd.DataFrame | None,
    levels: tuple[float, ...],
    told: Mapping[str, list[Finding]],
    links: Mapping[str, str],
) -> str:
    """`told` holds the findings in each class's own report, and `links` its address."""
    pictures, compared, largest = [], None, class_tables.largest(fits, _MOST_COMPARED)
    if differences is not None:
        plots: dict[str, Callable[..., Any]] = {
            "The distribution of the true duty cycles": class_distribution,
            "The difference of the means": class_difference,
            "The share of each class above a DC": partial(class_distribution, cumulative=True),
        }
        pictures = [_Picture("class", text, partial(plot, fits)) for text, plot in plots.items()]
        rows = class_tables.quotable(differences, largest)
        compared = class_tables.differences_for_people(rows, levels)
    with listen(capture=True) as heard:
        galleries = _galleries(pictures, lambda done: None)
    of_all = set.intersection(*({str(finding) for finding in own} for own in told.values()))
    findings = [
        finding if str(finding) in of_all else finding.within(f"Class {name}: ")
        for name, own in told.items()
        for finding in own
    ]
    findings += [
        Finding("class-not-fitted", reason=reason).within(f"Class {name}: ")
        for name, reason in getattr(fits, "skipped", {}).items()
    ]
    content = {
        "dc": terms_of(next(iter(fits.values())).prior.provenance).dc,
        "failed": [name for name, fit in fits.items() if not fit.checks.passed],
        "galleries": galleries,
        "means": class_tables.means_for_people(fits, levels),
        "differences": compared,
        "methods": methods.comparison_paragraph(fits, differences is not None),
        "n_compared": len(largest),
        "links": {name: quote(link) for name, link in links.items()},
    }
    return _render("comparison", content, [*unlike_conditions(fits), *findings, *heard.findings])


def _render(name: str, content: dict[str, Any], findings: list[Finding]) -> str:
    environment = jinja2.Environment(
        loader=jinja2.FileSystemLoader(Path(__file__).parent / "templates"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
    )
    distinct = {str(finding): finding for finding in findings}.values()
    ordered = sorted(distinct, key=lambda finding: SEVERITIES.index(finding.severity))
    template = environment.get_template(f"{name}.html.jinja")
    return printable_lines(template.render(content, findings=[*map(Finding.to_dict, ordered)]))


def _galleries(pictures: list[_Picture], advance: Advance) -> dict[str, list[dict[str, str]]]:
    galleries = defaultdict(list)
    for done, (gallery, caption, draw, size) in enumerate(pictures):
        advance(done / len(pictures))
        with standard_style():
            figure = Figure(figsize=size, layout="constrained")
            draw(axes=figure.subplots(1, 3)) if size == _WIDE else draw(ax=figure.add_subplot())
            uri = "data:image/png;base64," + base64.b64encode(png_of(figure)).decode()
        galleries[gallery].append({"caption": caption, "uri": uri})
    return galleries
