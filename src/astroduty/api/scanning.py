"""The duty cycle against the threshold."""

from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from astroduty.api.choosing import Reading
from astroduty.api.loading import Dependence, Loaded, read_raw
from astroduty.api.populations import fit_class, fit_classes
from astroduty.api.sources import PriorChoice, estimate
from astroduty.common.arguments import parse_list
from astroduty.common.errors import InputError
from astroduty.common.findings import Finding, listen, report
from astroduty.common.options import COMMON, Intervals, Options, option, with_keywords
from astroduty.common.progress import tracked
from astroduty.common.text import plural
from astroduty.likelihoods.intrinsic.options import Noise
from astroduty.observations.counts import Counts
from astroduty.observations.curves import MADE_WITH, MAG, LightCurves
from astroduty.observations.rules import RULES, Rule, either
from astroduty.observations.statistics import Sample
from astroduty.population.class_fit import ClassFit
from astroduty.population.settings import Settings

_MOST, _FEWEST = 16, 7
# Per decade, from fine to coarse.
_STEPS = ((1, 1.2, 1.5, 2, 2.5, 3, 4, 5, 6, 8), (1, 1.5, 2, 3, 5, 7), (1, 2, 3, 5), (1, 3), (1,))
_MADE_WITH = (*MADE_WITH[1:], "weights", "counted", "intrinsic", "correlated")
_FORMS = either([kind.scan_form for kind in RULES.values() if kind.scan_form])


def _rule_to_scan(text: Any, flag: str) -> Rule:
    if isinstance(text, Rule):
        return text
    name, _, argument = (part.strip() for part in str(text).partition(":"))
    kind, need = RULES.get(name.lower()), "no number"
    if kind and kind.scan_form:
        try:
            return kind().to_scan(argument)
        except InputError as error:
            need = str(error)
    given = f", not '{text}'" * bool(text)
    raise InputError(
        f"A scan needs --rule {_FORMS}, with {need}{given}. The "
        "thresholds go after --at, as in --rule flux --at 10mCrab,50mCrab."
    )


@dataclass(frozen=True, kw_only=True)
class Thresholds(Reading):
    section = COMMON

    rule: Any = option(
        None,
        f"The kind of threshold, with no number: {_FORMS}. A unit is given as in flux:mCrab. Under "
        "above:, the number of the last term is varied.",
        "RULE",
        check=_rule_to_scan,
    )
    at: Any = option(
        None,
        "The thresholds, as in 2,3,5 or 10mCrab,50mCrab. Python also takes a list or a Quantity. "
        "By default they are round values that span the data.",
        "X,X,...",
    )


@dataclass(frozen=True, kw_only=True)
class Grouping(Options):
    by: str | None = option(
        None,
        "Fit each value of this column as a class at every threshold, and give its mean DC.",
        "COLUMN",
    )
    fit: bool = option(False, "The same for all the sources, as one class.")

    @property
    def has_classes(self) -> bool:
        return self.fit or self.by is not None


@with_keywords
def scan(
    data: Any,
    *,
    reading: Thresholds,
    grouping: Grouping,
    choice: PriorChoice,
    dependence: Dependence,
    noise: Noise,
    intervals: Intervals,
) -> pd.DataFrame:
    """The duty cycle of each source, or the mean of each class, at a series of thresholds.

    Parameters
    ----------
    data
        Light curves, as for :func:`count`.

    Returns
    -------
    pandas.DataFrame
        A row per source and ``threshold``, which holds what :func:`estimate` gives there. With
        ``by`` or ``fit``, a row per class and threshold: the ``median`` and intervals of its mean,
        from :func:`fit_class` with ``method="exact"``, and ``dc``, the plain mean as counted.

    Examples
    --------
    >>> curve = {"mjd": range(60000, 60008), "flux": [0, 7, 9, 0, 8, 0, 3, 6]}
    >>> scan(curve, rule="flux", at=[2, 8])[["threshold", "dc", "mean"]].round(2)
       threshold    dc  mean
    0        2.0  0.62  0.61
    1        8.0  0.25  0.28
    """
    series = Series.of(data, reading, dependence, noise)
    if grouping.has_classes:
        return series.of_classes(grouping.by, choice, intervals)
    return series.of_sources(choice, intervals)


@dataclass(frozen=True)
class Series:
    """Light curves, and the rules that a scan applies to them in turn."""

    data: Loaded
    rules: list[Rule]
    in_magnitudes: bool
    reading: Thresholds
    dependence: Dependence
    noise: Noise

    @classmethod
    def of(cls, data: Any, reading: Thresholds, dependence: Dependence, noise: Noise) -> "Series":
        kind = _rule_to_scan(reading.rule or "", "--rule")
        rules = [] if reading.at is None else _given_rules(kind, reading.at)
        data = data if isinstance(data, Loaded) else Loaded(data)
        files = read_raw(data, replace(reading, rule=rules[0] if rules else kind))
        if isinstance(files, Counts):
            raise InputError("A scan needs light curves, but this input holds counts.")
        for curves in files:
            if curves.flux is None and curves.ts is None:
                raise InputError(
                    f"{curves.origin} holds states and no fluxes, so it has no threshold."
                )
        if not rules:
            kind = kind.suited_to(files)
            rules = [replace(kind, value=x) for x in _usual_values(kind, files, reading.blocks_p0)]
        rules = [rule.suited_to(files) for rule in rules]
        return cls(data, rules, all(c.magnitudes for c in files), reading, dependence, noise)

    def of_sources(self, choice: PriorChoice, intervals: Intervals) -> pd.DataFrame:
        def rows(rule: Rule, **options: Any) -> pd.DataFrame:
            posterior = estimate(self.data, choice=choice, **options)
            table = posterior.summary(intervals.levels, intervals.interval)
            own = table.pop("threshold") if "threshold" in table else None
            table.insert(1, "threshold", rule.value)
            if rule.is_relative or rule.columns:
                table["magnitude_threshold" if self.in_magnitudes else "flux_threshold"] = own
            return table

        return _grouped(self._at_each_rule(rows), "source")

    def of_classes(self, by: str | None, choice: PriorChoice, intervals: Intervals) -> pd.DataFrame:
        if choice != PriorChoice() or intervals.interval != "equal-tailed":
            raise InputError(
                "--by and --fit fit each class's own prior, and give equal-tailed intervals. Leave "
                "out --prior, --robust and --interval."
            )

        def rows(rule: Rule, **options: Any) -> pd.DataFrame:
            options["settings"] = Settings(method="exact", selected=0, seed=self.noise.seed)
            if by is None:
                fits = [fit_class(self.data, **options)]
            else:
                fits = list(fit_classes(self.data, by, **options).values())
            return pd.DataFrame([_class_row(fit, rule, intervals.levels) for fit in fits])

        return _grouped(self._at_each_rule(rows), "class")

    def _at_each_rule(self, rows: Callable[..., pd.DataFrame]) -> pd.DataFrame:
        tables, heard, correlated = [], [], self.dependence.correlated
        quiet = replace(self.noise, progress=False, drawn={})
        for rule in tracked(self.rules, self.noise.progress, "Scanning"):
            reading = replace(self.reading, rule=rule)
            with listen(capture=True) as listener:
                tables.append(rows(rule, correlated=correlated, noise=quiet, reading=reading))
            heard.append(listener.findings)
        report(*_merged(self.rules, heard))
        return pd.concat(tables)


def _grouped(table: pd.DataFrame, column: str) -> pd.DataFrame:
    order = pd.factorize(table[column], use_na_sentinel=False)[0].argsort(kind="stable")
    return table.iloc[order].reset_index(drop=True)


def _class_row(fit: ClassFit, rule: Rule, levels: tuple[float, ...]) -> dict[str, Any]:
    made, counts = fit.prior.provenance, fit.counts
    dc = float(np.mean(counts.dc[counts.n_obs > 0]))
    return {
        "class": made["class"],
        "threshold": rule.value,
        "n_sources": fit.n_sources,
        "n_ever_on": int(np.sum(counts.n_on > 0)),
        "dc": dc,
        **fit.summary(levels).loc["mean"],
        "rule": str(rule),
        **{key: made[key] for key in _MADE_WITH if made.get(key)},
        "checks_passed": fit.checks.passed,
    }


def _given_rules(kind: Rule, at: Any) -> list[Rule]:
    rules = []
    for text in parse_list(at, "--at"):
        try:
            rules.append(kind.at(text))
        except InputError as need:
            raise InputError(
                f"--at needs {need} for each threshold, as in 2,3,5; not '{text:.40}'."
            ) from None
    if len({rule.unit for rule in rules} | ({kind.unit} - {""})) > 1:
        raise InputError(
            "The thresholds must all have one unit, as in --at 10mCrab,50mCrab, or "
            "--rule flux:mCrab --at 10,50."
        )
    return list(dict.fromkeys(rules))


def _usual_values(kind: Rule, files: list[LightCurves], blocks_p0: float) -> list[float]:
    """From where noise takes over, or nearly every point is on, to where nearly none is."""
    lows, highs = [], []
    for curves in files:
        sample = Sample(curves, ~curves.is_rejected, blocks_p0)
        kind.apply(sample)  # For its error, if a column is missing.
        with np.errstate(divide="ignore", invalid="ignore"):
            values = kind.reach(sample)
        usable = sample.kept & np.isfinite(values) & ((values > 0) | (kind.unit == MAG))
        if usable.any():
            # Not the brightest point, which may be a failed fit.
            shares = [0.002, 0.95] if kind.unit == MAG else [0.05, 0.998]
            low, high = np.quantile(values[usable], shares, method="nearest")
            middle = np.median(values[usable])
            if kind.is_relative:
                low = middle
            elif kind.unit != MAG:
                low = min(
                    max(low, np.median(np.nan_to_num(curves.column("error")[usable]))), middle
                )
            lows.append(low)
            highs.append(high)
    if kind.customary:
        return _round_values(kind.customary[0], max([kind.customary[1], *highs]))
    if not highs:
        raise InputError("No flux is above 0, so no thresholds can be chosen. Give them with --at.")
    if kind.unit == MAG:
        return _even_values(min(lows) - 0.05, max(highs) + 0.05)
    return _round_values(min(lows), max(highs))


def _round_values(low: float, high: float) -> list[float]:
    decades = range(int(np.floor(np.log10(low))), int(np.ceil(np.log10(high))) + 1)
    for steps in _STEPS:
        values = [float(f"{step}e{decade}") for decade in decades for step in steps]
        values = [value for value in values if low <= value <= high]
        if len(values) <= _MOST:
            break
    if len(values) >= _FEWEST or steps != _STEPS[0]:
        return values[:: -(-len(values) // _MOST)]
    if high - low < 1e-6 * high:
        return _round_values(low / 3, high * 3)
    return _even_values(low, high)


def _even_values(low: float, high: float) -> list[float]:
    rough = (high - low) / _MOST
    decade = 10 ** np.floor(np.log10(rough))
    step = decade * next(size for size in (1, 2, 5, 10) if size * decade >= rough)
    places = np.arange(np.ceil(low / step), np.floor(high / step) + 1)
    return [float(f"{place * step:.12g}") for place in places]


def _merged(rules: list[Rule], heard: list[list[Finding]]) -> Iterator[Finding]:
    """One finding per cause, though its figures and sources differ between thresholds."""
    times_said = Counter(str(finding) for findings in heard for finding in findings)
    causes: dict[tuple[str, str], dict[Rule, Finding]] = {}
    for rule, findings in zip(rules, heard, strict=True):
        for finding in findings:
            if times_said[str(finding)] < len(rules):
                cause = (finding.context + finding.code, finding.figures.get("reason", ""))
                causes.setdefault(cause, {}).setdefault(rule, finding)
            elif rule == rules[0]:
                yield finding
    for seen in causes.values():
        rule = next((r for r, f in seen.items() if f.severity == "serious"), next(iter(seen)))
        others = f" (and alike at {plural(len(seen) - 1, 'other threshold')})" * (len(seen) > 1)
        yield seen[rule].within(f"At {rule}{others}: ")
