"""Fitted classes side by side: their summaries, their differences and their coefficients."""

from collections.abc import Iterable, Mapping
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd

from astroduty.common.arguments import LEVELS, interval_columns
from astroduty.common.errors import InputError
from astroduty.common.findings import Finding, listen, report
from astroduty.population import comparison
from astroduty.population.class_fit import ClassFit
from astroduty.population.summaries import quantile_table
from astroduty.report import latex, wording
from astroduty.report.cells import probability_text, with_intervals

Fits = Mapping[str, ClassFit]

_CONDITIONS = ("instrument", "catalogue", "rule", "bin_days", "distances", "flux_factor", "counted")


def by_name(given: Any, needed_by: str) -> dict[str, ClassFit]:
    """One fit, a list of fits or a mapping, as a mapping. Those of a list are named by class."""
    if isinstance(given, ClassFit):
        given = [given]
    listed = given if isinstance(given, list | tuple) else []
    members = list(given.values() if isinstance(given, Mapping) else listed)
    if not members or not all(isinstance(fit, ClassFit) for fit in members):
        raise InputError(
            f"{needed_by} needs a fit, or several as {{name: fit, ...}}; not {given!r:.60}."
        )
    if len({fit.counts.state for fit in members}) > 1:
        raise InputError("Some of these fits are of the on state and some of the off state.")
    if isinstance(given, Mapping):
        return {str(name): fit for name, fit in given.items()}
    names = [fit.prior.provenance["class"] or "all" for fit in members]
    if len(set(names)) < len(names):
        names = [f"{name} (fit {place})" for place, name in enumerate(names, 1)]
    return dict(zip(names, members, strict=True))


def largest(fits: Fits, most: int) -> dict[str, ClassFit]:
    """The classes with the most sources, in their own order."""
    kept = sorted(fits, key=lambda name: -fits[name].n_sources)[:most]
    return {name: fit for name, fit in fits.items() if name in kept}


def class_table(fits: Fits, levels: Iterable[float] = LEVELS) -> pd.DataFrame:
    """A row per class: the median and intervals of its mean DC, its spread, a and b."""
    rows = []
    for name, fit in fits.items():
        made, sample = fit.prior.provenance, fit.sample
        spread = np.sqrt(sample["mean"] * (1 - sample["mean"]) / (sample["concentration"] + 1))
        summary = pd.concat([fit.summary(levels), quantile_table({"spread": spread}, levels)])
        row = {"class": name, "n_sources": fit.n_sources}
        for quantity in ("mean", "spread", "concentration", "a", "b"):
            median, *bounds = summary.loc[quantity]
            ends = (f"{quantity}_{end}" for end in summary.columns[1:])
            row |= {quantity: median, **dict(zip(ends, bounds, strict=True))}
        row["concentration_is_lower_limit"] = bool(made.get("concentration_is_lower_limit"))
        row |= {key: made.get(key) for key in _CONDITIONS}
        row |= {key: bool(made.get(key)) for key in ("intrinsic", "correlated")}
        rows.append(row | {"selected": made.get("selected"), "checks_passed": fit.checks.passed})
    return pd.DataFrame(rows)


def differences(fits: Fits, levels: Iterable[float] = LEVELS) -> pd.DataFrame | None:
    """Of the classes that were counted alike, if any were.

    It takes the first fit's seed, so that every output has the same figures.
    """
    pairs = comparison.comparable_pairs(fits)
    seed = next(iter(fits.values())).prior.provenance["seed"]
    if left_out := [" - ".join(pair) for pair in combinations(fits, 2) if pair not in pairs]:
        report(Finding("classes-not-compared", pairs=left_out))
    return comparison.differences(fits, levels, seed, pairs) if pairs else None


def quotable(table: pd.DataFrame, fits: Fits) -> pd.DataFrame:
    """The differences between these classes."""
    return table[table["first"].isin(list(fits)) & table["second"].isin(list(fits))]


def means_for_people(fits: Fits, levels: Iterable[float]) -> pd.DataFrame:
    means = pd.DataFrame([fit.summary(levels).loc["mean"] for fit in fits.values()], list(fits))
    cells = with_intervals(means, "Class mean (%)")
    cells.insert(0, "Sources", [f"{fit.n_sources:,}" for fit in fits.values()])
    return cells.reset_index(names="Class")


def differences_for_people(table: pd.DataFrame, levels: Iterable[float]) -> pd.DataFrame:
    cells = {
        "Classes": table["first"] + " - " + table["second"],
        "Quantity": table["quantity"],
        **with_intervals(table[["median", *interval_columns(levels)]], "Median", joint=" to "),
        "P(> 0)": table["p_greater"].map(probability_text),
    }
    return pd.DataFrame(cells)


def to_latex(fits: Fits, levels: tuple[float, ...]) -> str:
    """A table of the classes, one of their differences, and one of any coefficients."""
    tables = {"The classes": latex.any_table(_to_quote(fits, levels[0]), _notes(fits))}
    with listen(capture=True):  # The warnings came with the fits.
        compared = differences(fits, levels[:2])
    if compared is not None:
        compared.insert(0, "classes", compared.pop("first") + " − " + compared.pop("second"))
        tables["Their differences"] = latex.any_table(compared)
    if trends := {name: fit for name, fit in fits.items() if fit.prior.trend}:
        table = pd.concat({name: fit.coefficients(levels[:2]) for name, fit in trends.items()})
        table = table.rename_axis(["class", None]).reset_index("class", drop=len(fits) == 1)
        table["quantity"] = table["quantity"].str.replace("_", " ")
        units = dict.fromkeys(map(wording.coefficients_title, trends.values()))
        tables["The coefficients"] = latex.any_table(table, [latex.text(f"{u}.") for u in units])
    return "\n\\bigskip\n".join(f"% {title}\n{body}" for title, body in tables.items())


def _to_quote(fits: Fits, level: float) -> pd.DataFrame:
    """The table of the classes. With no scatter, a + b is a limit, and the shape is left out."""
    table = class_table(fits, [level]).drop(columns=["concentration_is_lower_limit", "selected"])
    shape = table.filter(regex="^(spread|concentration|a|b)(_|$)").columns
    for row, least in enumerate(map(wording.least_concentration, fits.values())):
        if least:
            table.loc[row, shape] = np.nan
            table.loc[row, f"concentration_low_{level}"] = least
    if table["spread"].isna().all():
        table = table.drop(columns=table.filter(regex="^(spread|a|b)(_|$)").columns)
    table["concentration"] = table.pop("concentration")  # After a and b.
    table["class"] = [name or "all" for name in fits]
    mean = "mean_idc" if table["counted"][0] == "off" else "mean_dc"
    return table.rename(columns=lambda name: name.replace("mean", mean))


def _notes(fits: Fits) -> list[str]:
    """What a reader must know of the fits; and of which, if not of all."""
    classes: dict[str, list[str]] = {}
    for name, fit in fits.items():
        made, is_limit = fit.prior.provenance, wording.least_concentration(fit)
        holds = {
            "Values are posterior medians": fit.method != "paper",
            "Values are of a Beta fitted to the observed DCs": fit.method == "paper",
            "The spread is the standard deviation of the true DCs": not is_limit,
            r"The scatter is binomial, so $a + b$ is a 95\% lower limit": is_limit,
            "$a$ and $b$ are of the Beta with the class's mean and variance": (
                made.get("shape") or made.get("covariates")
            ),
            "The mean is the average of the members, since the model fails a predictive check": (
                made.get("mean_of_members")
            ),
            "The class is the parent of a selected sample": made.get("selected"),
            r"\textbf{The fit failed its checks}": not fit.checks.passed,
        }
        for sentence in filter(holds.get, holds):
            classes.setdefault(sentence, []).append(name)
    return [
        sentence + f" ({latex.text(', '.join(names))})" * (len(names) < len(fits)) + "."
        for sentence, names in classes.items()
    ]
