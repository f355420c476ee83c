"""The conditions under which states were counted: in words, and compared with those of others."""

import math
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import stdtrit

from astroduty.common.findings import Finding
from astroduty.common.text import plural, some
from astroduty.observations.curves import MADE_WITH, MAG, flux_of, magnitude_of
from astroduty.observations.rules import canonical_rule, known_rule

WEIGHTS = {
    "equal": "equally",
    "exposure": "by exposure",
    "duration": "by duration",
    "time": "by the time between the midpoints to their neighbours",
    "inverse-duration": "by the inverse of their duration",
}

# Of lengths of bins and of thresholds, and of spans. By judgement: months of 28 and 31 days pass.
_SAME_WITHIN, _SAME_SPAN_WITHIN = 1.25, 2.0
_FALSE_ALARM_RATE = 0.005  # A quarter of the 2 % that any warning may have.
# For a methods paragraph: a column of the table of sources, and what its values say.
_BEFORE_THE_RULE = {
    "binned": "The points were merged into bins of {} d.",
    "min_exposure": "Observations with an exposure under {} s were left out.",
    "min_depth": "Only the points deep enough to have shown the threshold at {} sigma were kept.",
    "blocks_p0": "Each curve was divided into Bayesian blocks (Scargle et al. 2013) at p0 = {}, "
    "and each point was given the mean flux of its block.",
}
_AFTER_THE_RULE = {
    "statistics_of": "Its statistics were taken over its detections alone.",
    "distances": "The distances were {}, and no K-correction was made.",
    "flux_factor": "One unit of the measured flux was taken as {} erg/cm²/s.",
}


def conditions_of(table: pd.DataFrame) -> dict[str, Any]:
    """How the counts in a table were made, as plain values for a prior's provenance.

    Each is one value, a list if the sources differ, or None if the table does not say. The depth
    is the geometric mean of the sources' effective thresholds, with their scatter in dex.
    """
    found = {name: _values(table, name) for name in (*MADE_WITH, "weights")}
    found["rule"] = list(dict.fromkeys(canonical_rule(str(rule)) for rule in found["rule"]))
    conditions: dict[str, Any] = {
        name: values[0] if len(values) == 1 else values or None for name, values in found.items()
    }
    # Counts that were typed in, unlike our own, may have come from blocks without saying so.
    conditions["blocks"] = bool(found["blocks_p0"]) if found["weights"] else None
    units = _values(table, "threshold_unit") or [""]
    levels = _numbers(table, "effective_threshold")
    levels = flux_of(levels) if units == [MAG] else levels
    logs = np.log10(levels[(levels > 0) & (levels < np.inf)])
    if len(logs) and len(units) == 1:
        typical = 10 ** logs.mean()
        conditions["depth"] = {
            "threshold": float(magnitude_of(typical) if units == [MAG] else typical),
            "unit": str(units[0]),
            "scatter": float(logs.std()),
            "n_sources": len(logs),
        }
    return conditions


def compare_conditions(
    first: Mapping[str, Any],
    second: Mapping[str, Any],
    names: tuple[str, str] = ("the prior", "these counts"),
) -> list[Finding]:
    """Findings on each way in which two sets of counts were made so differently that it matters.

    Both are as `conditions_of` gives them. What either does not state is not compared.
    """
    sides: dict[str, Any] = {"first": names[0], "second": names[1]}
    findings = []
    for name in ("rule", "instrument", "band", "bin_days"):
        ours, theirs = _listed(first.get(name)), _listed(second.get(name))
        if ours and (others := [v for v in theirs if all(_differs(v, own) for own in ours)]):
            code = "bins-differ" if name == "bin_days" else "conditions-differ"
            findings.append(Finding(code, condition=name, ours=ours, theirs=others, **sides))
    for flag, used in _methods(first).items():
        if {used, _methods(second)[flag]} == {True, False}:
            user, other = names if used else names[::-1]
            findings.append(Finding("methods-differ", flag=flag, user=user, other=other))
    if first.get("depth") and second.get("depth"):
        findings += _compare_depths(first["depth"], second["depth"], sides)
    return findings


def _methods(made: Mapping[str, Any]) -> dict[str, bool | None]:
    """Whether each flag was used. Counts that were typed in have no weights, and do not say."""
    weights = [str(name) for name in _listed(made.get("weights"))]
    is_inverse = any(name.startswith("inverse") for name in weights)
    return {
        "--blocks": made.get("blocks", False),  # A prior of an early release has no entry.
        "--weights inverse-duration": is_inverse if weights else None,
        "--detections-only": bool(made.get("statistics_of")) if weights else None,
    }


def compare_spans(
    first: Mapping[str, Any], second: Mapping[str, Any], names: tuple[str, str], spreads: bool
) -> Iterator[Finding]:
    """A threshold of a source's own moves with the span, and so do the `spreads` of classes."""
    days = [side.get("span_days") for side in (first, second)]
    if not all(isinstance(span, int | float) and span > 0 for span in days):
        return
    ours, theirs = np.array(days, float)
    if max(ours / theirs, theirs / ours) > _SAME_SPAN_WITHIN:
        rules = [known_rule(rule) for side in (first, second) for rule in _listed(side.get("rule"))]
        are_own = any(rule and rule.is_relative for rule in rules)
        if are_own or spreads:
            code = "own-thresholds-of-unlike-spans" if are_own else "spreads-of-unlike-spans"
            yield Finding(code, first=names[0], second=names[1], ours=ours, theirs=theirs)


def _compare_depths(
    first: Mapping[str, Any], second: Mapping[str, Any], sides: dict[str, Any]
) -> Iterator[Finding]:
    """Student's t on the log thresholds, since the members of any class differ in depth."""
    both = (first, second)
    if len({side["unit"] for side in both}) > 1:
        return
    levels = np.array([side["threshold"] for side in both])
    gap = abs(np.diff(np.log10(flux_of(levels) if first["unit"] == MAG else levels))[0])
    sizes = np.array([side["n_sources"] for side in both])
    allowed = math.log10(_SAME_WITHIN)
    if (freedom := sizes.sum() - 2) > 0:
        variance = sizes @ [side["scatter"] ** 2 for side in both] / freedom * np.sum(1 / sizes)
        allowed = max(allowed, stdtrit(freedom, 1 - _FALSE_ALARM_RATE / 2) * math.sqrt(variance))
    if gap > allowed:
        ours, theirs = (f"{side['threshold']:.3g} {side['unit']}".strip() for side in both)
        yield Finding("depths-differ", ours=ours, theirs=theirs, ratio=float(10**gap), **sides)


def describe_counting(table: pd.DataFrame) -> Iterator[str]:
    """Sentences for a methods paragraph, on how the states of a table of sources were made."""
    yield from _sentences(table, _BEFORE_THE_RULE)
    labels = [label for label in _values(table, "rule") if label != "given"][:5]
    rules = [r.describe() if (r := known_rule(t)) else f"it met the rule '{t}'" for t in labels]
    yield (
        f"A source was on when {' or, for others, when '.join(rules)}."
        if rules
        else "The states were taken as given [say what rule made them]."
    )
    yield from _sentences(table, _AFTER_THE_RULE)
    if depth := conditions_of(table).get("depth"):
        level = f"{depth['threshold']:.3g} {depth['unit']}".strip()
        yield f"For a typical source and point, that is a threshold of {level}."
    if _values(table, "counted") == ["off"]:
        yield "The duty cycle is the share of the time spent off."
    if dropped := np.nansum(_numbers(table, "n_dropped")):
        yield f"In all, {plural(dropped, 'point')} could not be used or failed a cut."
    if "left out" in _values(table, "undecided"):
        yield (
            "Observations too shallow for an upper limit to lie below the threshold were left "
            "out, whether or not the source was detected in them."
        )
    if "taken as off" in _values(table, "undecided"):
        undecided = np.nansum(_numbers(table, "n_undecided"))
        yield f"Upper limits above the threshold ({undecided:,.0f}) were taken as off."
    if weights := [str(name).partition("+") for name in _values(table, "weights")]:
        ways = " or ".join(dict.fromkeys(WEIGHTS.get(way, f"by {way}") for way, *_ in weights))
        if any(way == "inverse-duration" for way, *_ in weights) and _values(table, "redshift"):
            ways += " in the rest frame"
        if any(phase for *_, phase in weights) and (periods := _values(table, "period")):
            ways += f", and balanced over the phases of a {_shown(periods)} d period"
        yield f"Observations were weighted {ways}."


def _sentences(table: pd.DataFrame, forms: Mapping[str, str]) -> list[str]:
    held = {column: _values(table, column) for column in forms}
    return [forms[column].format(_shown(values)) for column, values in held.items() if values]


def _values(table: pd.DataFrame, column: str) -> list[Any]:
    held = table[column].dropna().unique().tolist() if column in table else []
    return [value for value in held if value != ""]


def _numbers(table: pd.DataFrame, column: str) -> Any:
    return pd.to_numeric(table.get(column, pd.Series()), errors="coerce").to_numpy(float)


def _shown(values: list[Any]) -> str:
    texts = [f"{value:g}" if isinstance(value, float) else str(value) for value in values]
    return " or ".join(texts) if len(texts) == 2 else some(texts)


def _listed(value: Any) -> list[Any]:
    return [v for v in (value if isinstance(value, list) else [value]) if v not in (None, "given")]


def _differs(value: Any, other: Any) -> bool:
    try:
        return not 1 / _SAME_WITHIN < float(value) / float(other) < _SAME_WITHIN
    except (ValueError, TypeError, ZeroDivisionError):
        return canonical_rule(str(value)).casefold() != canonical_rule(str(other)).casefold()
