"""A fit in words and small tables, shared by the terminal and the HTML report."""

from collections.abc import Iterable

import numpy as np
import pandas as pd

from astroduty.common.arguments import LEVELS
from astroduty.common.text import percent
from astroduty.population.checks import PredictiveChecks
from astroduty.population.class_fit import ClassFit
from astroduty.population.inference.diagnostics import Checks
from astroduty.population.inference.selection import how_often
from astroduty.report.cells import (
    figure,
    probability_text,
    terms_of,
    to_two_digits_of,
    with_intervals,
)
from astroduty.source.class_prior import describe_shape

PARAMETER_LABELS = {
    "mean": "Class mean (%)",
    "concentration": "Concentration a + b",
    "a": "a",
    "b": "b",
}


def least_concentration(fit: ClassFit) -> float | None:
    """The 95 % lower limit on a + b, if that is all that the data give."""
    if not fit.prior.provenance.get("concentration_is_lower_limit"):
        return None
    warned = (each.figures.get("least") for each in fit.findings if each.code == "no-scatter")
    return float(next(warned, None) or f"{fit.summary(0.9).iloc[1, 1]:.3g}")


def mean_sentence(fit: ClassFit, levels: Iterable[float]) -> str:
    table = parameter_table(fit, levels)
    level, (median, bounds) = table.columns[2], table.iloc[0, 1:3]
    who = f"The {fit.n_sources:,} sources are"
    if fit.prior.provenance.get("selected"):
        who = f"The parent population of the {fit.n_sources:,} sources is"
    return (
        f"{who} {fit.counts.state} {median} % of the time on average "
        f"({level} interval: {bounds} %)."
    )


def shape_sentence(fit: ClassFit) -> str:
    """What may be quoted of the class beside its mean."""
    made = fit.prior.provenance
    if least := least_concentration(fit):
        return f"The sources show no scatter beyond binomial: a + b > {least:,g} (95 %)."
    if made.get("mean_of_members"):
        return f"The mean is the members' average. a and b are of {fit.model.noun}, a poor fit."
    if made.get("shape") or made.get("covariates"):
        return "a, b and their sum are of the Beta with the class's mean and variance."
    return f"Prior for a new source: {describe_shape(fit.prior)}"


def parameter_table(fit: ClassFit, levels: Iterable[float]) -> pd.DataFrame:
    """The class's parameters, without those that a warning says not to quote."""
    summary, title = fit.summary(levels), "Estimate" if fit.method == "paper" else "Median"
    rows = [with_intervals(summary[:1], title)]
    if not least_concentration(fit):
        rows.append(with_intervals(summary[1:4], title, text=lambda value, _: _number(value)))
    return pd.concat(rows).rename(index=PARAMETER_LABELS).reset_index(names="")


def model_tables(fit: ClassFit, levels: Iterable[float]) -> dict[str, pd.DataFrame]:
    """What a model other than one Beta has to add, by title."""
    if fit.prior.trend:
        table, title = fit.coefficients(levels), coefficients_title(fit)
        cells = with_intervals(table, "Median", text=_to_error, joint=" to ")
        cells.insert(0, "", table["quantity"].str.replace("_", " ") + ": " + table["term"])
        return {title: cells.assign(**{"P(> 0)": table["p_positive"].map(probability_text)})}
    if fit.prior.provenance.get("shape"):
        table = fit.distribution(levels).iloc[[0, -1]]
        cells = with_intervals(table, "Median", text=lambda share, _: percent(share), joint=" to ")
        ends = 100 * table[["dc_from", "dc_to"]].to_numpy()
        cells.insert(0, "", [f"DC {low:g}–{high:g} %" for low, high in ends])
        return {"Share of the class near 0 and near 1 (%)": cells}
    return {}


def coefficients_title(fit: ClassFit) -> str:
    trend = fit.prior.trend
    bases = [f"{c.name}={c.levels[0]}" for c in (trend.covariates if trend else ()) if c.levels]
    against = f", or against {', '.join(bases)}" if bases else ""
    return f"Coefficients, per unit of each covariate{against}"


def _to_error(value: float, error: float) -> str:
    (digits,), power = to_two_digits_of([value], error)
    return f"{digits}e{power}" if power else digits


def predictive_sentence(checks: PredictiveChecks) -> str:
    flagged = checks.flagged
    return f"Predictive checks: {'FLAGGED: ' + ', '.join(flagged) if len(flagged) else 'passed'}."


def _number(value: float) -> str:
    return f"{value:.0f}" if 1000 <= value < 1e6 else f"{value:#.4g}".rstrip(".")


def noise_sentence(fit: ClassFit) -> str:
    """What the noise did to the class's count; empty unless the fit is intrinsic."""
    if not terms_of(fit.prior.provenance).kind:
        return ""
    counted, true = np.nanmean(fit.counts.dc), fit.summary().loc["mean", "median"]
    return (
        f"These duty cycles are intrinsic. The class mean is {100 * counted:.1f} % as counted, "
        f"and {100 * true:.1f} % with the noise removed."
    )


def selection_sentence(fit: ClassFit) -> str:
    """Empty unless the fit allows for a selection."""
    if not (least := fit.model.selected):
        return ""
    missed = fit.prior.provenance["missed"]
    low, high = missed["intervals"][str(LEVELS[1])]
    return (
        f"The sample holds only sources that were on at least {how_often(least)}, so each "
        "likelihood was divided by the probability of that, and the class is the parent "
        f"population. If it has the assumed shape, about {missed['median']:,.0f} sources were "
        f"missed ({low:,.0f} to {high:,.0f} at 95 %)."
    )


def checks_sentence(checks: Checks) -> str:
    verdict = "Checks passed" if checks.passed else "CHECKS FAILED"
    if len(checks.variables):
        bfmi = "unknown" if checks.bfmi_min is None else f"{checks.bfmi_min:.2f}"
        sentence = f"{verdict}: {checks.divergences} divergences, BFMI {bfmi}."
        if checks.importance_ess is None:
            return sentence
        return f"{sentence} The importance sample's ESS is {checks.importance_ess:,.0f}."
    if checks.grid_error is None:
        return "The paper's plug-in fit has no convergence checks."
    return (
        f"{verdict}: a grid half as fine moves the result by {checks.grid_error:.1g} of its error."
    )


def sampler_table(checks: Checks) -> pd.DataFrame:
    formats = {
        "variable": ("", "{}"),
        "sampled_median": ("NUTS median", "{:.4f}"),
        "exact_median": ("Independent" if checks.importance_ess else "Closed form", "{:.4f}"),
        "closed_form_z": ("Worst gap/MCSE", "{:.1f}"),
        "r_hat": ("R-hat", "{:.3f}"),
        "ess_bulk": ("Bulk ESS", "{:.0f}"),
        "ess_tail": ("Tail ESS", "{:.0f}"),
        "mcse": ("MCSE/std", "{:.3f}"),
    }
    cells = {
        title: checks.variables[key].map(style.format, na_action="ignore")
        for key, (title, style) in formats.items()
    }
    return pd.DataFrame(cells, dtype="string").fillna("–")


def figures_table(table: pd.DataFrame) -> pd.DataFrame:
    """Any small table of results as text, with its index as the first column."""

    def cell(value: object) -> str:
        if isinstance(value, bool | np.bool_):
            return "yes" if value else "no"
        if isinstance(value, float):
            return f"{value:.1f}" if abs(value) >= 100 else figure(value)
        return str(value)

    labelled = table if pd.api.types.is_integer_dtype(table.index) else table.reset_index()
    return labelled.astype(object).map(cell).rename(columns=lambda name: name.replace("_", " "))
