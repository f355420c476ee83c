"""The rules that call a point on or off (the paper's section 1)."""

import math
import re
from dataclasses import dataclass

import numpy as np

from astroduty.common.arguments import Array
from astroduty.common.errors import InputError
from astroduty.observations.curves import LightCurves

RULES_HELP = "detected, sigma:N, ts:X, flux:X or mean:K"

# A tie such as 0.3 against 3 x 0.1 must not depend on units or on binary rounding.
_TIE = 1e-12

CRABS = {"Crab": 1.0, "mCrab": 1e-3, "uCrab": 1e-6}
_WITH_UNIT = re.compile(
    r"([+-]?(?:\d+\.?\d*|\.\d+)(?:[eE][+-]?\d+)?)\s*((?:[^\W\d_]|/|(?<=\s)1\s*/).*)"
)


def crab_spelling(unit: str) -> str:
    """'mCrab' for mcrab or milliCrab. Any other unit is kept as it is."""
    plain = re.sub("^(micro|μ)", "u", unit.casefold().replace("milli", "m")).removesuffix("s")
    return next((name for name in CRABS if name.casefold() == plain), unit)


@dataclass(frozen=True)
class Rule:
    name: str
    value: float = math.nan
    unit: str = ""  # Of a flux threshold; by default the file's own.

    @classmethod
    def parse(cls, text: str) -> "Rule":
        name, colon, number = (part.strip() for part in str(text).partition(":"))
        name, unit = name.lower(), ""
        if name == "detected" and not colon:
            return cls(name)
        if name == "mean" and not colon:
            return cls(name, 1.5)
        if name not in ("sigma", "ts", "flux", "mean"):
            raise InputError(f"Unknown rule '{text}'. Use {RULES_HELP}.")
        try:
            value = float(number)
        except ValueError:
            found = _WITH_UNIT.fullmatch(number) if name == "flux" else None
            value, unit = (float(found[1]), crab_spelling(found[2])) if found else (math.nan, "")
        if not math.isfinite(value) or (value <= 0 and name != "flux"):
            example = {"sigma": "3", "ts": "25", "flux": "1e-7 or flux:50mCrab", "mean": "1.5"}[
                name
            ]
            kind = "a number" if name == "flux" else "a number above 0"
            raise InputError(f"The rule '{text}' needs {kind}, as in {name}:{example}.")
        return cls(name, value, unit)

    def __str__(self) -> str:
        if self.name == "detected":
            return self.name
        return f"{self.name}:{self.value:.12g}{' ' * self.unit[:1].isdigit()}{self.unit}"


def canonical_rule(text: str) -> str:
    """One spelling per rule, so that 'mean' equals 'mean:1.50'. Users' own labels are kept."""
    try:
        rule = Rule.parse(text)
    except InputError:
        return text
    if rule.unit in CRABS:
        rule = Rule("flux", rule.value * CRABS[rule.unit] / CRABS["mCrab"], "mCrab")
    return str(rule)


@dataclass(frozen=True)
class Verdict:
    """What a rule makes of each point."""

    on: Array
    usable: Array
    undecided: Array  # Limits that lie above the flux threshold.
    threshold: Array | None = None  # Per source, for the rules that have one in flux.


def apply_rule(rule: Rule, curves: LightCurves, kept: Array) -> Verdict:
    """Judge every point. A mean is taken over the `kept` ones."""
    nowhere = np.zeros(len(curves.owner), dtype=bool)
    marks = (curves.is_limit, curves.is_lower, curves.is_empty)
    is_limit, is_lower, is_empty = (nowhere if mask is None else mask for mask in marks)
    if rule.name == "ts":
        ts = _needed(curves.ts, curves, rule, "test statistic", "ts")
        is_evident = is_lower & np.isnan(ts)
        usable = np.isfinite(ts) | is_evident | is_empty
        return Verdict(_at_least(ts, rule.value) | is_evident, usable, nowhere)
    if rule.name == "detected" and curves.is_limit is None:
        raise InputError(
            f"{curves.origin}: this format marks no upper limits, so the rule 'detected' would "
            "call every point on. Try --rule sigma:3."
        )
    if rule.name == "detected" and curves.flux is None:
        return Verdict(~is_limit, ~nowhere, nowhere)

    flux = _needed(curves.flux, curves, rule, "flux or rate", "flux")
    usable = is_limit | np.isfinite(flux)
    if rule.name == "detected":
        return Verdict(~is_limit & ~is_empty, usable, nowhere)
    if rule.name == "sigma":
        error = _needed(curves.error, curves, rule, "flux error", "error")
        usable &= is_limit | is_lower | is_empty | (np.isfinite(error) & (error > 0))
        is_significant = is_lower | (_at_least(flux, rule.value * error) & ~is_empty)
        return Verdict(~is_limit & is_significant, usable, nowhere)

    assert rule.unit in ("", curves.flux_unit), "the curves must be converted to the rule's unit"
    threshold = np.full(len(curves.sources), rule.value)
    if rule.name == "mean":
        threshold *= mean_flux(curves, flux, kept)
    level = threshold[curves.owner]
    undecided = nowhere if curves.limit is None else is_limit & ~_at_least(level, curves.limit)
    on = ~is_limit & _at_least(flux, level)
    return Verdict(on, usable, undecided & np.isfinite(level), threshold)


def mean_flux(curves: LightCurves, flux: Array, kept: Array) -> Array:
    """Each source's plain mean over the points with a best fit; NaN where it has none."""
    used = kept & np.isfinite(flux)
    owner, size = curves.owner[used], len(curves.sources)
    with np.errstate(invalid="ignore"):
        return np.bincount(owner, flux[used], size) / np.bincount(owner, minlength=size)


def has_wild_point(curves: LightCurves, flux: Array, kept: Array) -> Array:
    """Mark the sources whose mean flux is set by a single point."""
    used = kept & np.isfinite(flux)
    owner, values, size = curves.owner[used], np.abs(flux[used]), len(curves.sources)
    largest = np.zeros(size)
    np.maximum.at(largest, owner, values)
    count, total = np.bincount(owner, minlength=size), np.bincount(owner, values, size)
    # Half of the sum; or, since wild points come in groups, a fifth of it in a long curve.
    return ((count >= 5) & (largest > np.where(count >= 10, 0.5, 0.9) * total)) | (
        (count >= 100) & (largest > 0.2 * total)
    )


def _at_least(value: Array, threshold: Array | float) -> Array:
    with np.errstate(invalid="ignore"):
        return value >= threshold - _TIE * np.abs(threshold)


def _needed(values: Array | None, curves: LightCurves, rule: Rule, what: str, role: str) -> Array:
    if values is None:
        raise InputError(
            f"{curves.origin}: the rule '{rule}' needs a {what}, and there is none. "
            f"Choose another rule, or name the column with --column {role}=NAME."
        )
    return values
