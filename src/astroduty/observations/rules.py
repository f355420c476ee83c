"""The rules that call a point on or off (the paper's section 1).

A rule is one subclass of `Rule`. Defining it is enough: the parser, the help, the scan and the
methods paragraph find it here, and no other code asks which rule it has.
"""

import math
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import ClassVar, NamedTuple, Self

import numpy as np
import pandas as pd

from astroduty.common.arguments import Array
from astroduty.common.errors import InputError
from astroduty.common.findings import Finding
from astroduty.common.text import some
from astroduty.observations.curves import MAG, LightCurves, flux_of, magnitude_of
from astroduty.observations.statistics import STATISTICS, Sample

# A tie such as 0.3 against 3 x 0.1 must not depend on units or on binary rounding.
_TIE = 1e-12
# A threshold is taken for a slip at these multiples of the highest flux. X-ray transients span
# some seven decades, and few flares are ten times any that was seen.
_FAR_BELOW, _FAR_ABOVE = 1e-7, 10
_MOST_MAGNITUDES = 100
# A threshold that falls by more with its limits at 0 rests on their stand-ins. By judgement.
_KNOWN_WITHIN = 4

CRABS = {"Crab": 1.0, "mCrab": 1e-3, "uCrab": 1e-6}
_NUMBER = r"(?:\d+\.?\d*|\.\d+)(?:[eE][+-]?\d+)?"
_WITH_UNIT = re.compile(rf"([+-]?{_NUMBER})\s*((?:[^\W\d_]|/|(?<=\s)1\s*/).*)")

RULES: dict[str, type["Rule"]] = {}


class Verdict(NamedTuple):
    """What a rule makes of each point."""

    on: Array
    usable: Array
    undecided: Array | None = None  # Limits that lie above the flux threshold.
    threshold: Array | None = None  # Per source, for the rules that have one in flux.


@dataclass(frozen=True)
class Rule:
    """A definition of "on", written as ``name:argument``."""

    value: float = math.nan  # The number that a scan varies.
    unit: str = ""  # That the fluxes must be put in; by default the file's own.

    name: ClassVar[str]
    form: ClassVar[str]  # As in "sigma:N".
    example: ClassVar[str]
    help: ClassVar[str]
    reads: ClassVar[str] = "flux"  # The field of `LightCurves` that it judges.
    has_threshold: ClassVar[bool] = False  # In flux, one per source.
    is_relative: ClassVar[bool] = False  # Each source sets its own threshold.
    is_detection: ClassVar[bool] = False  # Its threshold in flux moves with the errors.
    scan_form: ClassVar[str] = ""  # As a scan is asked for, if the rule has a `value` to vary.
    customary: ClassVar[tuple[float, float] | None] = None  # Values that every scan spans.

    def __init_subclass__(cls) -> None:
        if "form" in vars(cls):
            cls.name = cls.form.partition(":")[0]
            RULES[cls.name + "@" * (":@" in cls.form)] = cls

    @staticmethod
    def parse(text: "str | Rule") -> "Rule":
        if isinstance(text, Rule):
            return text
        name, colon, argument = (part.strip() for part in str(text).partition(":"))
        if (kind := RULES.get(name.lower() + "@" * argument.startswith("@"))) is None:
            raise InputError(f"Unknown rule '{text}'. Use {rule_forms()}.")
        try:
            return kind().with_argument(argument if colon else None)
        except InputError as need:
            raise InputError(f"The rule '{text}' needs {need}, as in {kind.example}.") from None

    def with_argument(self, text: str | None) -> Self:
        """Read what follows the colon, or raise an InputError that says what it must be."""
        if not 0 < (value := _number(text)) < math.inf:
            raise InputError("a number above 0")
        return replace(self, value=value)

    def __str__(self) -> str:
        return f"{self.name}:{self.value:.12g}{' ' * self.unit[:1].isdigit()}{self.unit}"

    def canonical(self) -> str:
        """One spelling for all that mean the same."""
        return str(self)

    def describe(self) -> str:
        """The end of the sentence "A source was on when ..."."""
        raise NotImplementedError

    def apply(self, sample: Sample) -> Verdict:
        raise NotImplementedError

    def threshold(self, sample: Sample) -> Array:
        """Each source's, in flux, if the rule `has_threshold`."""
        raise NotImplementedError

    def doubts(self, sample: Sample, verdict: Verdict) -> Iterator[tuple[str, Array]]:
        """The codes of findings, each with the number of points of each source that it hits."""
        yield from ()

    def check(self, files: Sequence[LightCurves]) -> Iterator[Finding]:
        """Findings about the rule's fitness for the whole input."""
        yield from ()

    @property
    def needs_flux(self) -> bool:
        return self.reads == "flux"

    @property
    def follows_true_flux(self) -> bool:
        """Whether a relative threshold can be worked out from fluxes that have no errors."""
        return self.is_relative

    @property
    def uses_blocks(self) -> bool:
        return False

    @property
    def columns(self) -> tuple[str, ...]:
        """Those of the sources' table that may give each its own threshold."""
        return ()

    @property
    def sigmas(self) -> float | None:
        """The significance that a detection needs, where the rule states one."""
        return None

    @property
    def false_alarm_rate(self) -> float | None:
        """How often pure noise meets the rule, where that is known."""
        return None if self.sigmas is None else math.erfc(self.sigmas / math.sqrt(2)) / 2

    @property
    def scan_axis(self) -> str:
        """The label of `value` on a figure."""
        return "Threshold"

    def to_scan(self, text: str) -> Self:
        """Read what follows the colon in a scan, where the rule has no value."""
        if text:
            raise InputError("no number")
        return replace(self, value=1.0)

    def at(self, text: str) -> Self:
        """The rule at one of a scan's thresholds."""
        return Rule.with_argument(self, text)

    def suited_to(self, files: Sequence[LightCurves]) -> Self:
        """The rule of a scan, with what the user left unsaid taken from the data."""
        return self

    def reach(self, sample: Sample) -> Array:
        """For each point, the `value` at which it is only just on."""
        raise NotImplementedError


class Detected(Rule):
    form = example = "detected"
    help = "not an upper limit"
    is_detection = True

    def with_argument(self, text: str | None) -> Self:
        if text is not None:
            raise InputError("no number")
        return self

    def __str__(self) -> str:
        return self.name

    def describe(self) -> str:
        return "it was detected, and not an upper limit"

    def apply(self, sample: Sample) -> Verdict:
        curves = sample.curves
        if curves.is_limit is None:
            better = "flux:X or mean:1.5" if curves.error is None else "sigma:3"
            better = "flux:19mag or above:median+1mag" if curves.magnitudes else better
            raise InputError(
                f"{curves.origin}: this format marks no upper limits, so the rule 'detected' would "
                f"call every point on. Try --rule {better}."
            )
        usable = curves.is_limit | np.isfinite(sample.flux) | (curves.flux is None)
        return Verdict(~curves.is_limit & ~curves.marks("is_empty"), usable)

    def check(self, files: Sequence[LightCurves]) -> Iterator[Finding]:
        return (remark for curves in files for remark in curves.remarks.values())


class Sigma(Rule):
    form, example = "sigma:N", "sigma:3"
    help = "a flux of at least N times its error"
    is_detection = True
    scan_form, scan_axis, customary = "sigma", "Threshold (σ)", (1.0, 5.0)

    @property
    def sigmas(self) -> float:
        return self.value

    def describe(self) -> str:
        return f"its flux was at least {self.value:.12g} times its error"

    def apply(self, sample: Sample) -> Verdict:
        curves = sample.curves
        flux = curves.require("flux", f"the rule '{self}'", "flux or rate")
        error = curves.require("error", f"the rule '{self}'", "flux error")
        is_limit, is_lower, is_empty = map(curves.marks, ("is_limit", "is_lower", "is_empty"))
        if not np.any(error > 0) and np.any((flux > 0) & ~is_limit & ~is_lower):
            raise InputError(
                f"{curves.origin}: the rule '{self}' needs a flux error, and none is above 0. "
                "Name other errors with --column error=NAME, or use a rule such as flux:X."
            )
        has_error = is_lower | is_empty | (np.isfinite(error) & (error > 0))
        is_significant = is_lower | (at_least(flux, self.value * error) & ~is_empty)
        return Verdict(~is_limit & is_significant, is_limit | (np.isfinite(flux) & has_error))

    def reach(self, sample: Sample) -> Array:
        return sample.flux / sample.curves.column("error")


class Ts(Rule):
    form, example = "ts:X", "ts:25"
    help = "a test statistic of at least X"
    reads, is_detection = "ts", True
    scan_form, scan_axis, customary = "ts", "Threshold (TS)", (4.0, 30.0)

    @property
    def sigmas(self) -> float:
        return math.sqrt(self.value)

    def describe(self) -> str:
        return f"its test statistic was at least {self.value:.12g}"

    def apply(self, sample: Sample) -> Verdict:
        curves = sample.curves
        ts = curves.require("ts", f"the rule '{self}'", "test statistic")
        is_evident = curves.marks("is_lower") & np.isnan(ts)
        # A fit that allows a negative flux gives a deficit a high TS too.
        on = (at_least(ts, self.value) & ~(sample.flux < 0)) | is_evident
        return Verdict(on, np.isfinite(ts) | is_evident | curves.marks("is_empty"))

    def doubts(self, sample: Sample, verdict: Verdict) -> Iterator[tuple[str, Array]]:
        is_high = at_least(np.abs(self.reach(sample)), self.value)
        yield "deficit", sample.total(sample.kept & is_high & (sample.flux < 0))

    def reach(self, sample: Sample) -> Array:
        return sample.curves.column("ts")


class ThresholdRule(Rule):
    """On at or above a flux, which is one number for each source."""

    has_threshold = True

    def apply(self, sample: Sample) -> Verdict:
        curves = sample.curves
        flux = curves.require("flux", f"the rule '{self}'", "flux or rate")
        threshold, is_limit = self.threshold(sample.for_statistics), curves.marks("is_limit")
        if self.is_relative:  # Limits alone set no level.
            threshold = np.where(sample.total(sample.measured) > 0, threshold, np.nan)
        level = threshold[curves.owner]
        undecided = is_limit & (curves.limit is not None) & np.isfinite(level)
        undecided &= ~at_least(level, curves.column("limit"))
        usable = is_limit | (np.isfinite(flux) & ~np.isnan(level))
        return Verdict(~is_limit & at_least(flux, level), usable, undecided, threshold)


class Flux(ThresholdRule):
    form, example = "flux:X", "flux:1e-7, flux:50mCrab or flux:19.5mag"
    help = "a flux of at least X, in the file's unit or as in 50mCrab, 2mJy or 19.5mag"
    scan_form = "flux"

    def with_argument(self, text: str | None) -> Self:
        value, unit = _number(text), ""
        if math.isnan(value) and (found := _WITH_UNIT.fullmatch(text or "")):
            value, unit = float(found[1]), unit_spelling(found[2])
        if not abs(value) < (_MOST_MAGNITUDES if unit == MAG else math.inf):
            raise InputError(f"a magnitude under {_MOST_MAGNITUDES}" if unit == MAG else "a number")
        return replace(self, value=value, unit=unit)

    @property
    def flux(self) -> float:
        return float(flux_of(self.value)) if self.unit == MAG else self.value

    def canonical(self) -> str:
        if self.unit in CRABS:
            return f"{self.name}:{self.value * CRABS[self.unit] / CRABS['mCrab']:.12g}mCrab"
        return str(self)

    def describe(self) -> str:
        if self.unit == MAG:
            return f"it was at least as bright as {self.value:.12g} mag"
        return f"its flux was at least {self.value:.12g} {self.unit}".strip()

    def threshold(self, sample: Sample) -> Array:
        if sample.curves.magnitudes and not self.unit:
            raise InputError(
                f"{sample.curves.origin} holds magnitudes, so the threshold needs a unit. For "
                f"magnitude {self.value:g} or brighter, write --rule {self}mag."
            )
        return np.full(sample.n_sources, self.flux)

    def check(self, files: Sequence[LightCurves]) -> Iterator[Finding]:
        """A bare number is one threshold only for one instrument and unit, near the fluxes."""
        bands = {c.band.casefold(): c.band for c in files if c.band}
        if self.unit == MAG and len(bands) > 1:
            yield Finding("threshold-across-bands", rule=str(self), bands=list(bands.values()))
        if self.unit:
            return
        files = [curves for curves in files if curves.flux is not None]
        units = {_unit_key(curves.flux_unit): curves.flux_unit for curves in files}
        labels = (c.sources.get("instrument", pd.Series([c.telescope])).dropna() for c in files)
        instruments = {str(name).casefold(): name for each in labels for name in each.unique()}
        for kind, found in (("instruments", instruments), ("units", units)):
            if len(stated := [name for key, name in found.items() if key]) > 1:
                raise InputError(
                    f"A bare number is another flux in each of these {kind} ({some(stated)}), so "
                    f"{self} is not one threshold. Count them apart, or give it a unit, as in "
                    "flux:50mCrab."
                )
        held = [values for c in files for values in (c.flux, c.limit) if values is not None]
        top = float(max((np.max(v, where=np.isfinite(v), initial=0) for v in held), default=0))
        if min(top, self.value) > 0 and not _FAR_BELOW * top <= self.value <= _FAR_ABOVE * top:
            yield Finding("far-threshold", rule=str(self), is_above=self.value > top, highest=top)

    @property
    def scan_axis(self) -> str:
        if self.unit == MAG:
            return "Threshold (mag)"
        return "Flux threshold" + f" ({self.unit})" * bool(self.unit)

    def to_scan(self, text: str) -> Self:
        if re.match(r"[+-]?[\d.]", text):
            raise InputError("no number")
        return self.with_argument(f"1 {text}")

    def at(self, text: str) -> Self:
        rule = self.with_argument(text)
        return replace(rule, unit=rule.unit or self.unit)

    def suited_to(self, files: Sequence[LightCurves]) -> Self:
        in_magnitudes = not self.unit and any(curves.magnitudes for curves in files)
        return replace(self, unit=MAG) if in_magnitudes else self

    def reach(self, sample: Sample) -> Array:
        return magnitude_of(sample.flux) if self.unit == MAG else sample.flux


@dataclass(frozen=True)
class Above(ThresholdRule):
    """The last term is `value` times `last`; `leading` holds those before it."""

    leading: tuple[tuple[float, str], ...] = ()
    last: str = "mean"

    form, example = "above:TERM+TERM", "above:mean+1.5std+1error or above:median+1mag"
    help = (
        f"a flux of at least a sum of the source's own {', '.join(STATISTICS)}, each after an "
        "optional number; a last term such as 1mag makes the threshold that much brighter"
    )
    is_relative, scan_form = True, "above:median+mag"

    @property
    def terms(self) -> tuple[tuple[float, str], ...]:
        return (*self.leading, (self.value, self.last))

    def with_argument(self, text: str | None) -> Self:
        terms = []
        for term in re.split(r"(?<![\d.]e)\+", "".join((text or "").lower().split())):
            found = re.fullmatch(rf"(?:({_NUMBER})\*?)?({'|'.join(STATISTICS)}|{MAG})", term)
            if not found:
                raise InputError(
                    f"terms joined by +, and '{term}' is not one. Each is an optional number and "
                    f"one of {', '.join(STATISTICS)}; the last may be a number of magnitudes"
                )
            terms.append((float(found[1] or 1), found[2]))
        *leading, (value, last) = terms
        if any(name == MAG for _, name in leading or terms):
            raise InputError("its magnitudes last, after a level to be brighter than")
        if any(n >= (_MOST_MAGNITUDES if name == MAG else math.inf) for n, name in terms):
            raise InputError("smaller numbers")
        if not any(n for n, name in terms if name != MAG):
            raise InputError("a term above 0")
        return replace(self, leading=tuple(leading), value=value, last=last)

    def __str__(self) -> str:
        terms = (name if n == 1 and name != MAG else f"{n:.12g}{name}" for n, name in self.terms)
        return f"{self.name}:{'+'.join(terms)}"

    def canonical(self) -> str:
        if not self.leading and self.last == "mean":
            return f"mean:{self.value:.12g}"
        *leading, (value, last) = sorted(self.terms, key=lambda t: [*STATISTICS, MAG].index(t[1]))
        return str(replace(self, leading=tuple(leading), value=value, last=last))

    def describe(self) -> str:
        level = " plus ".join(
            f"{n:.12g} times " * (n != 1) + STATISTICS[name].words
            for n, name in self.terms
            if name != MAG
        )
        if self.last == MAG:
            return f"it was at least {self.value:.12g} mag brighter than {level}"
        return f"its flux was at least {level}"

    @property
    def follows_true_flux(self) -> bool:
        return not any(name != MAG and STATISTICS[name].needs_errors for _, name in self.terms)

    @property
    def uses_blocks(self) -> bool:
        return any(name == "quiescent" for _, name in self.terms)

    def _base(self, sample: Sample) -> Array:
        parts = (n * STATISTICS[name].of(sample) for n, name in self.leading)
        return sum(parts, np.zeros(sample.n_sources))

    def threshold(self, sample: Sample) -> Array:
        if self.last == MAG:
            return self._base(sample) * 10 ** (0.4 * self.value)
        return self._base(sample) + self.value * STATISTICS[self.last].of(sample)

    def doubts(self, sample: Sample, verdict: Verdict) -> Iterator[tuple[str, Array]]:
        assert verdict.threshold is not None
        if any(name != MAG and STATISTICS[name].feels_outliers for _, name in self.terms):
            yield "wild-point", sample.has_wild_point()
        yield "threshold-not-positive", verdict.threshold <= 0
        if sample.detections_only:
            yield (
                "statistic-without-limits",
                sample.total(sample.kept & ~sample.for_statistics.kept),
            )
        elif (n_bare := sample.total(sample.kept & sample.curves.is_bare_limit)).any():
            least = self.threshold(sample.with_limits_at_zero())
            yield "statistic-unknown", n_bare * ~(verdict.threshold < _KNOWN_WITHIN * least)

    @property
    def scan_axis(self) -> str:
        terms = [f"{n:g} " * (n != 1) + name for n, name in self.leading]
        return f"X, in the threshold {' + '.join([*terms, f'X {self.last}'])}"

    def to_scan(self, text: str) -> Self:
        if re.match(r"\s*[\d.]", text.rpartition("+")[2]):
            raise InputError("no number in the last term")
        return self.with_argument(text)

    def reach(self, sample: Sample) -> Array:
        sample, owner = sample.for_statistics, sample.curves.owner
        base = self._base(sample)[owner]
        if self.last == MAG:
            return magnitude_of(base) - magnitude_of(sample.flux)
        return (sample.flux - base) / STATISTICS[self.last].of(sample)[owner]


class Mean(Above):
    form, example = "mean:K", "mean:1.5"
    help = "a flux of at least K times the source's mean; K is 1.5 if absent"
    scan_form, scan_axis, customary = "mean", "Threshold (times the mean flux)", (0.5, 3.0)

    def with_argument(self, text: str | None) -> Self:
        return self.at("1.5" if text is None else text)

    __str__, to_scan = Rule.__str__, Rule.to_scan


@dataclass(frozen=True)
class Is(Rule):
    labels: tuple[str, ...] = ()

    form, example = "is:A,B", "is:V,PV"
    help = "the state column holds one of these labels, in any case"
    reads = "label"

    def with_argument(self, text: str | None) -> Self:
        labels = tuple(dict.fromkeys(label.strip() for label in (text or "").split(",")))
        if not all(labels):
            raise InputError("labels between commas")
        return replace(self, labels=labels)

    def __str__(self) -> str:
        return f"{self.name}:{','.join(self.labels)}"

    def canonical(self) -> str:
        return f"{self.name}:{','.join(sorted(set(map(label_key, self.labels))))}"

    def describe(self) -> str:
        return f"its state was labelled {' or '.join(self.labels)}"

    def apply(self, sample: Sample) -> Verdict:
        labels = sample.curves.require("label", f"the rule '{self}'", "column of states", "state")
        codes, held = pd.factorize(labels, use_na_sentinel=False)
        keys = np.array([label_key(label) for label in held], dtype=object)
        return Verdict(np.isin(keys, [*map(label_key, self.labels)])[codes], (keys != "")[codes])

    def check(self, files: Sequence[LightCurves]) -> Iterator[Finding]:
        """A label that no row has may be misspelt, and one that is not named counts as off."""
        texts = (text for c in files if c.label is not None for text in pd.unique(c.label))
        held = {key: str(text).strip() for text in texts if (key := label_key(text))}
        wanted = {label_key(label): label for label in self.labels}
        if absent := [label for key, label in wanted.items() if key not in held]:
            yield Finding("label-not-found", absent=absent, held=list(held.values()))
        elif others := [label for key, label in held.items() if key not in wanted]:
            yield Finding("labels-off", others=others)


def either(forms: list[str]) -> str:
    return f"{', '.join(forms[:-1])} or {forms[-1]}"


def rule_forms() -> str:
    return either([kind.form for kind in RULES.values()])


def known_rule(label: object) -> Rule | None:
    """The rule that a table's column names; None for 'given' and for users' own labels."""
    try:
        return Rule.parse(str(label))
    except InputError:
        return None


def canonical_rule(text: str) -> str:
    """One spelling per rule, so that 'mean' equals 'mean:1.50'. Users' own labels are kept."""
    return rule.canonical() if (rule := known_rule(text)) else text


def unit_spelling(unit: str) -> str:
    """'mCrab' for mcrab or milliCrab, and 'mag' for ABmag. Any other unit is kept as it is."""
    plain = re.sub("^(micro|μ)", "u", unit.casefold().replace("milli", "m")).removesuffix("s")
    if plain in (MAG, "abmag", "magnitude"):
        return MAG
    return next((name for name in CRABS if name.casefold() == plain), unit)


def at_least(value: Array, threshold: Array | float) -> Array:
    with np.errstate(invalid="ignore"):
        return value >= threshold - _TIE * np.abs(threshold)


def _number(text: str | None) -> float:
    try:
        return float(text or "")
    except ValueError:
        return math.nan


def _unit_key(unit: str) -> str:
    return re.sub(r"[\s^*]", "", re.sub(r"counts?|cts", "ct", unit))


def label_key(label: object) -> str:
    text = "" if pd.isna(label) else " ".join(str(label).split()).casefold()
    return re.sub(r"^(-?\d+)\.0*$", r"\1", text)  # A spreadsheet's 2.0 is the label 2.
