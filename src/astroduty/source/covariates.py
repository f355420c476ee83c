"""Covariates, and a Beta whose logit mean and log concentration are linear in them."""

from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from astroduty.common.arguments import Array
from astroduty.common.errors import FitError, InputError
from astroduty.common.findings import Finding, report
from astroduty.common.numerics import distinct_rows
from astroduty.common.text import plural, some
from astroduty.source.mixture import BetaMixture

_LOG = "log10:"
_BLANKS = ("", "nan", "na", "n/a", "none", "null", "-", "--", "---", "...", "…", "–", "—", "?")
_PLACEHOLDERS = (-99.0, -99.9, -99.99, -999.0, -999.9, -999.99, -9999.0, -99999.0)
_LIKE_A_NUMBER = r"[-−+<>~\s]*[\d.,]+([eE][-+]?\d+)?\W*"
_MOST_LEVELS = 20  # A column with more is usually one of names.
_LEAST_OWN_SHARE = 1e-4  # Of a term's variance that the earlier terms do not explain.
_NOTABLE_OWN_SHARE = 0.05  # A slope's error is then over four times what it would be alone.
_FAR_OUT = 6.0  # Standard deviations. Such a source weighs on the slope as 36 others do.
# Far outside the fitted range, a straight line would overflow. No data can tell beyond these.
LOGIT_MEAN_RANGE = (-30.0, 30.0)
LOG_CONCENTRATION_RANGE = (-20.0, 40.0)

_LINES = ("logit_mean", "log_concentration")


@dataclass(frozen=True)
class Covariate:
    """One covariate as it was in a fit. A category has a term per level but the first."""

    name: str  # As the user gave it, with any log10:.
    centres: tuple[float, ...]  # One per term.
    scale: float = 1.0
    span: tuple[float, ...] = ()  # Of a number: the lowest and the highest value fitted.
    levels: tuple[str, ...] = ()  # Of a category, the commonest first.

    @property
    def terms(self) -> list[str]:
        return [f"{self.name}={level}" for level in self.levels[1:]] if self.levels else [self.name]

    def standardise(self, values: Array) -> Array:
        """Numbers (after any logarithm), or the positions of levels, as (sources, terms)."""
        raw = values[:, None] == np.arange(1, len(self.levels)) if self.levels else values[:, None]
        return (raw - np.array(self.centres)) / self.scale

    def restore(self, features: Array) -> Array:
        """Undo `standardise`."""
        raw = features * self.scale + self.centres
        return raw.round() @ np.arange(1, len(self.levels)) if self.levels else raw[:, 0]


def column_of(name: str) -> str:
    return name[len(_LOG) :].strip() if name.casefold().startswith(_LOG) else name


def find_values(table: pd.DataFrame, name: str) -> pd.Series:
    """A covariate's column, indexed by source, with NaN for every kind of blank."""
    wanted = column_of(name)
    spellings = [wanted, f"input_{wanted}", "class" if wanted.casefold() == "class1" else wanted]
    folded = {str(column).strip().casefold(): column for column in table.columns[::-1]}
    found = (s if s in table else folded.get(s.casefold()) for s in spellings)
    if (column := next(filter(None, found), None)) is None:
        raise InputError(
            f"There is no column '{wanted}' for the covariate. The columns are: "
            f"{some(table.columns, 20)}. --join FILE adds those of another table."
        )
    values = pd.Series(table[column].to_numpy(), table["source"].to_numpy())
    if values.dtype.kind not in "iuf":
        text = values.astype(object).where(values.notna(), "").astype(str).str.strip()
        values = text.where(~text.str.casefold().isin(_BLANKS))
    return values


def lacking(table: pd.DataFrame, name: str) -> Array:
    """Mark the sources that have no usable value of a covariate."""
    return _interpreted(find_values(table, name), name).isna().to_numpy()


def describe_covariates(table: pd.DataFrame, names: Sequence[str]) -> tuple[Covariate, ...]:
    covariates = tuple(_describe(table, name) for name in names)
    features = standardise(covariates, table)
    terms = [term for covariate in covariates for term in covariate.terms]
    if len(table) < 3 * (len(terms) + 1):
        raise FitError(
            f"{plural(len(table), 'source')} cannot measure {plural(len(terms), 'coefficient')} "
            f"({some(terms)}). Use fewer covariates."
        )
    unit = features / np.linalg.norm(features, axis=0)
    for position, own in enumerate(np.diag(np.linalg.qr(unit, mode="r")) ** 2):
        term, earlier = terms[position], some(terms[:position], 5)
        if own < _LEAST_OWN_SHARE:
            raise FitError(
                f"The covariates are collinear: {term} follows from {earlier}, so their effects "
                "cannot be told apart. Leave one out."
            )
        if own < _NOTABLE_OWN_SHARE:
            report(Finding("collinear-covariates", term=term, earlier=earlier, r_squared=1 - own))
    return covariates


def kinds_of(table: pd.DataFrame, names: Sequence[str]) -> Array:
    """A number for each combination of the levels of the covariates that are categories."""
    described = (_describe(table, name) for name in names)
    categories = [covariate for covariate in described if covariate.levels]
    if not categories:
        return np.zeros(len(table), int)
    return distinct_rows(*standardise(categories, table).T)[1]


def standardise(covariates: Sequence[Covariate], table: pd.DataFrame) -> Array:
    """The sources' features, of shape (sources, terms)."""
    return np.column_stack([each.standardise(_values(each, table)) for each in covariates])


def _describe(table: pd.DataFrame, name: str) -> Covariate:
    given = find_values(table, name)
    values = _interpreted(given, name)
    _refuse_gaps(given, values, name, "leave those out with --drop-missing (drop_missing=True)")
    if values.dtype.kind != "f":
        groups = values.groupby(values.str.casefold().to_numpy())
        sizes = groups.size().sort_values(ascending=False, kind="stable")
        if len(sizes) > _MOST_LEVELS:
            raise InputError(
                f"The covariate {name} is text with {len(sizes):,} different values, such as "
                f"{some(values.unique())}. A category may have at most {_MOST_LEVELS}."
            )
        if len(sizes) > 1:
            shares = (sizes / len(values)).tolist()
            return Covariate(name, tuple(shares[1:]), levels=tuple(groups.first()[sizes.index]))
    elif np.ptp(values) > 1e-12 * values.abs().max():
        centre, scale = float(values.mean()), float(values.std(ddof=0))
        if (far := abs(values - centre) > _FAR_OUT * scale).any() and values.nunique() > 2:
            can_log = name == column_of(name) and values.min() > 0
            code = "covariate-needs-logarithm" if can_log else "covariate-outliers"
            report(Finding(code, values.index[far], name=name))
        return Covariate(name, (centre,), scale, (float(values.min()), float(values.max())))
    raise FitError(f"The covariate {name} is constant ({given.iloc[0]}), so it explains nothing.")


def _values(covariate: Covariate, table: pd.DataFrame) -> Array:
    """Numbers after any logarithm, or the positions of levels."""
    name, given = covariate.name, find_values(table, covariate.name)
    values = given if covariate.levels else _numbers(given, name)
    _refuse_gaps(given, values, name, "estimate those sources with a prior that has no covariates")
    if covariate.levels:
        known = pd.Index([level.casefold() for level in covariate.levels])
        positions = known.get_indexer(values.astype(str).str.casefold())
        if (unknown := positions < 0).any():
            raise InputError(
                f"{some(values.index[unknown])}: {name} is {some(values[unknown].unique())}, but "
                f"the prior was fitted to {some(covariate.levels, _MOST_LEVELS)}."
            )
        return positions
    low, high = covariate.span
    if (outside := abs(values - values.clip(low, high)) > 1e-6 * (high - low)).any():
        names = values.index[outside]
        report(Finding("covariate-extrapolated", names, name=name, low=low, high=high))
    return values.to_numpy()


def _interpreted(given: pd.Series, name: str) -> pd.Series:
    """Numbers or words. A stray word must not turn a column of numbers into categories."""
    is_text = given.dtype.kind not in "iuf" and name == column_of(name)
    if is_text and not given.dropna().str.fullmatch(_LIKE_A_NUMBER).mean() > 0.5:
        return given
    return _numbers(given, name)


def _numbers(given: pd.Series, name: str) -> pd.Series:
    """After any logarithm; NaN where there is no usable number."""
    if given.dtype.kind not in "iuf":
        given = pd.to_numeric(given.astype(object).replace("−", "-", regex=True), errors="coerce")
    numbers = given.astype(float)
    # Catalogues write -999 for unknown. It is a value only if others are as low.
    is_placeholder = numbers.round(4).isin(_PLACEHOLDERS)
    if not (numbers[~is_placeholder] < -50).any():
        numbers = numbers.mask(is_placeholder)
    if name != column_of(name):
        numbers = np.log10(numbers.where(numbers > 0))
    return numbers.where(np.isfinite(numbers))


def _refuse_gaps(given: pd.Series, values: pd.Series, name: str, remedy: str) -> None:
    if (gaps := values.isna().to_numpy()).any():
        unusable = given[gaps].dropna().unique()
        wanted = "a number above 0" if name != column_of(name) else "a number"
        cause = f"missing or not {wanted} ({some(unusable)})" if len(unusable) else "missing"
        raise InputError(
            f"The covariate {name} is {cause} for {plural(gaps.sum(), 'source')}: "
            f"{some(given.index[gaps], 5)}. Fill in the values, or {remedy}."
        )


def covariate_from_document(stored: Mapping[str, Any]) -> Covariate:
    """Undo ``dataclasses.asdict`` and JSON."""
    centres, span = (tuple(map(float, stored[key])) for key in ("centres", "span"))
    levels = tuple(map(str, stored["levels"]))
    covariate = Covariate(str(stored["name"]), centres, float(stored["scale"]), span, levels)
    is_sound = np.isfinite([*centres, *span, covariate.scale]).all() and covariate.scale > 0
    if not is_sound or len(centres) != len(covariate.terms) or len(span) != (0 if levels else 2):
        raise ValueError(f"its covariate {covariate.name} is inconsistent")
    return covariate


@dataclass(frozen=True, eq=False)
class Trend:
    """Equally likely draws of the coefficients, as (draws, 1 + terms): the value at the class's
    centre, then the change per unit of each standardised term."""

    covariates: tuple[Covariate, ...]
    logit_mean: Array
    log_concentration: Array

    def betas(self, features: Array, math: Any = np) -> tuple[Array, Array]:
        """a and b, of shape (sources, draws), with `math` as NumPy or PyTensor."""
        # With the intercept inside, no product is over one column, which PyTensor 2.35 mishandles.
        design = math.concatenate([math.ones_like(features[:, :1]), features], axis=1)
        logit_mean, log_size = (
            math.clip(design @ line.T, *limits)
            for line, limits in (
                (self.logit_mean, LOGIT_MEAN_RANGE),
                (self.log_concentration, LOG_CONCENTRATION_RANGE),
            )
        )
        odds = math.exp(logit_mean)
        b = math.exp(log_size) / (1 + odds)
        return b * odds, b

    def coefficients(self) -> dict[tuple[str, str], Array]:
        """Draws in the covariates' own units, by quantity and term. A line that was held level
        has only its intercept."""
        terms = [term for covariate in self.covariates for term in covariate.terms]
        scales = np.array([c.scale for c in self.covariates for _ in c.terms])
        centres = np.concatenate([covariate.centres for covariate in self.covariates])
        found = {}
        for quantity in _LINES:
            line = getattr(self, quantity)
            slopes = line[:, 1:] / scales
            found[quantity, "(intercept)"] = line[:, 0] - slopes @ centres
            if slopes.any():
                found |= {(quantity, term): x for term, x in zip(terms, slopes.T, strict=True)}
        return found

    def to_entries(self) -> dict[str, Any]:
        lines = {name: getattr(self, name).round(8).tolist() for name in _LINES}
        return {"trend": {"covariates": list(map(asdict, self.covariates)), **lines}}

    @classmethod
    def from_entries(cls, document: Mapping[str, Any]) -> "Trend | None":
        if (stored := document.get("trend")) is None:
            return None
        covariates = tuple(map(covariate_from_document, stored["covariates"]))
        lines = np.array([stored[name] for name in _LINES], float)
        width = 1 + sum(len(covariate.terms) for covariate in covariates)
        if lines.ndim != 3 or lines.shape[2] != width or width == 1 or not np.isfinite(lines).all():
            raise ValueError("its trend does not match its covariates")
        return cls(covariates, *lines)


@dataclass(frozen=True, eq=False)
class TrendPriors:
    trend: Trend
    features: Array

    @property
    def columns(self) -> tuple[Array, ...]:
        return tuple(self.features.T)

    @property
    def places(self) -> Array:
        return np.arange(len(self.trend.logit_mean)) / len(self.trend.logit_mean)

    def take(self, rows: Array | slice) -> "TrendPriors":
        return replace(self, features=self.features[rows])

    def components(self) -> BetaMixture:
        a, b = self.trend.betas(self.features)
        return BetaMixture.from_logs(a, b, np.full((1, a.shape[1]), -np.log(a.shape[1])))
