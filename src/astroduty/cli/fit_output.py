"""A fitted class as JSON and on the terminal."""

from collections.abc import Iterable, Mapping
from typing import Any

import pandas as pd

from astroduty.cli import output
from astroduty.common.messages import warn
from astroduty.common.text import beta_text, level_text, percent
from astroduty.population.checks.predictive import PredictiveChecks
from astroduty.population.inference.diagnostics import checks_to_dict
from astroduty.population.result import ClassFit
from astroduty.report import wording
from astroduty.report.tables import for_people

_SHOWN_SOURCES = 20
_SHOWN_VARIABLES = 10
_SHOWN_CLASSES = 5


def class_document(
    result: ClassFit, table: pd.DataFrame, levels: Iterable[float]
) -> dict[str, Any]:
    facts, summary = result.prior.provenance, result.summary(levels)
    return {
        **{
            key: facts[key]
            for key in ("class", "n_sources", "method", "rule", "seed", "correlated")
        },
        **dict(zip(summary.index, output.records(summary, levels), strict=True)),
        "intrinsic": bool(facts.get("intrinsic")),
        "concentration_is_lower_limit": facts["concentration_is_lower_limit"],
        "prior": {"a": result.prior.a, "b": result.prior.b},
        "shape": facts.get("shape", "beta"),
        "covariates": facts.get("covariates", []),
        **(
            {"distribution": output.records(result.distribution(levels), levels)}
            if "shape" in facts
            else {}
        ),
        **(
            {"coefficients": output.records(result.coefficients(levels), levels)}
            if "covariates" in facts
            else {}
        ),
        "checks": checks_to_dict(result.checks),
        "sources": output.records(table, levels),
    }


def show_class(result: ClassFit, levels: Iterable[float]) -> None:
    facts = result.prior.provenance
    name = f"Class {facts['class']}" if facts["class"] else "The class"
    output.say(
        f"{name}: {result.n_sources:,} sources, method {result.method}, seed {facts['seed']}"
    )
    output.show(wording.parameter_table(result, levels))
    if sentence := wording.noise_sentence(result):
        output.say(sentence)
    tables = wording.model_tables(result, levels)
    if not tables:
        output.say(f"Prior for a new source: about {beta_text(result.prior.a, result.prior.b)}")
    for title, table in tables.items():
        output.say("a, b and their sum are of the Beta with the class's mean and variance.")
        output.say()
        output.say(title)
        output.show(table)
    output.say()
    if result.method == "nuts":
        sampler = wording.sampler_table(result.checks)
        output.show(sampler if len(sampler) <= _SHOWN_VARIABLES else sampler.head(2))
        if len(sampler) > _SHOWN_VARIABLES:
            output.say(
                f"... and {len(sampler) - 2} more variables, which --json and the report give."
            )
    output.say(wording.checks_sentence(result.checks))
    output.say()


def requested_extras(
    result: ClassFit,
    levels: tuple[float, ...],
    above: float | None,
    predictive: PredictiveChecks | None,
) -> dict[str, Any]:
    extras: dict[str, Any] = {}
    if above is not None:
        fraction = result.fraction_above(above, levels).to_frame().T
        extras["fraction_above"] = {"dc": above, **output.records(fraction, levels)[0]}
    if predictive:
        extras["predictive_checks"] = output.records(predictive.statistics.reset_index())
        extras["outliers"] = predictive.outliers["source"].tolist()
        if not predictive.passed:
            warn(wording.what_to_try(result))
    return extras


def show_details(
    result: ClassFit,
    table: pd.DataFrame,
    levels: tuple[float, ...],
    above: float | None,
    predictive: PredictiveChecks | None,
) -> None:
    extras = requested_extras(result, levels, above, predictive)
    shown = for_people(table.head(_SHOWN_SOURCES))
    if above is not None:
        shown = shown.assign(
            Rank=table["rank"],
            **{f"P(DC > {level_text(above)})": table["p_above"].map("{:.3f}".format)},
        )
    output.show(shown)
    if len(table) > _SHOWN_SOURCES:
        output.say(
            f"... and {len(table) - _SHOWN_SOURCES:,} more sources; --out or --json gives them all."
        )
    output.show_conditions(table)
    if above is not None:
        fraction = extras["fraction_above"]
        low, high = map(percent, fraction["intervals"][str(levels[0])])
        output.say(
            f"Share of the class above {level_text(above)}: {percent(fraction['median'])}% "
            f"({level_text(levels[0])} interval: {low}–{high})"
        )
    if predictive:
        output.say()
        output.show(wording.figures_table(pd.DataFrame(extras["predictive_checks"])))
        output.say(f"Sources that do not belong: {', '.join(extras['outliers']) or 'none'}")
    output.say()


def show_differences(fits: Mapping[str, ClassFit], differences: pd.DataFrame, level: float) -> None:
    largest = sorted(fits, key=lambda name: -fits[name].n_sources)[:_SHOWN_CLASSES]
    rows = differences[differences["first"].isin(largest) & differences["second"].isin(largest)]
    which = (
        "the classes" if len(fits) <= _SHOWN_CLASSES else f"the {_SHOWN_CLASSES} largest classes"
    )
    output.say(f"Differences between {which}, in percentage points")
    bounds = zip(rows[f"low_{level}"], rows[f"high_{level}"], strict=True)
    cells = {
        "Classes": rows["first"] + " - " + rows["second"],
        "Quantity": rows["quantity"],
        "Median": rows["median"].map(percent),
        level_text(level): [f"{percent(low)} to {percent(high)}" for low, high in bounds],
        "P(> 0)": rows["p_greater"].map("{:.3f}".format),
    }
    output.show(pd.DataFrame(cells))
