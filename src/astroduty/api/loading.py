"""From what the user passes to counts or states."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from astroduty.api.ambiguity import settle_doubts, with_absent_labels
from astroduty.api.choosing import Reading, about_the_chosen, choose, source_rows, take_sources
from astroduty.common.arguments import (
    as_floats,
    check_aligned,
    parse_fraction,
    parse_number,
)
from astroduty.common.errors import InputError
from astroduty.common.findings import Finding, report
from astroduty.common.options import MODEL, Options, option, options_of
from astroduty.common.text import some
from astroduty.likelihoods.choice import Correlated
from astroduty.likelihoods.intrinsic.measurements import NEEDS_FLUXES, obstacle, with_measurements
from astroduty.observations.counting import (
    Counting,
    bin_curves,
    select_states,
    with_energy_fraction,
)
from astroduty.observations.counts import Counts, check_counts
from astroduty.observations.curves import LightCurves, States
from astroduty.observations.rules import Rule, canonical_rule
from astroduty.source.class_prior import ClassPrior
from astroduty.source.covariates import column_of, lacking

_FOR_CURVES_ONLY = {each.name for each in options_of(Counting)} - {"rule", "inactive"}
_FOR_CURVES_ONLY |= {"band", "start", "stop"}


@dataclass(frozen=True, kw_only=True)
class Numbers(Options):
    """Counts that are given in place of data. Arrays broadcast."""

    n_obs: ArrayLike | None = option(
        None, "In place of data: the number of observations.", "N", parse=parse_number
    )
    n_on: ArrayLike | None = option(
        None, "How many of them were on; it may be fractional.", "M", parse=parse_number
    )
    dc: ArrayLike | None = option(None, "Or the observed duty cycle: 0.672 or 67.2%.", "X")


@dataclass(frozen=True, kw_only=True)
class Dependence(Options):
    correlated: Correlated = option(
        None,
        "Allow for correlation in time and for triggered visits. By default it is on wherever the "
        "data have times, or give an n_eff; but a count stays as counted.",
        flag="--correlated/--no-correlated",
    )
    own_correlation: bool = option(
        False,
        "As --correlated, but from each source's own curve and not its class. In Python it is "
        "correlated='own'.",
        keyword=False,
        section=MODEL,
    )

    def __post_init__(self) -> None:
        if self.own_correlation and self.correlated is False:
            raise InputError("--own-correlation and --no-correlated contradict each other.")
        if self.own_correlation:
            self.settle("correlated", "own")
        if self.correlated not in (None, True, False, "own"):
            raise InputError(
                f"correlated must be None, True, False or 'own', not {self.correlated!r}."
            )


@dataclass
class Loaded:
    """Data that are read at their first use only. Later uses may differ in the rule alone."""

    data: Any
    found: Counts | list[LightCurves] | None = None
    settled: list[Rule | None] = field(default_factory=list)  # Under which no doubt matters.


def read(
    data: Any,
    reading: Reading,
    extra_columns: Sequence[str] = (),
    *,
    intrinsic: bool | None = False,
) -> Counts | States:
    """`extra_columns` are carried into the table of sources, where the input has them.

    The states hold what the intrinsic DC needs if that is asked for; or for None, if it applies.
    """
    found = read_raw(data, reading, extra_columns)
    why_not = NEEDS_FLUXES if isinstance(found, Counts) else obstacle(found, reading)
    if intrinsic and why_not:
        raise InputError(why_not)
    if isinstance(found, Counts):
        return describe_counts(found, reading)
    as_counted = intrinsic is False or bool(why_not)
    states = select_states(found, reading, as_counted=as_counted)
    if not as_counted:
        states = with_measurements(states, found, is_asked=bool(intrinsic))
    if reading.weights is None and "exposure" in set(states.sources["weights"]):
        report(Finding("weighted-by-exposure"))
    return with_energy_fraction(states, found)


def read_raw(
    data: Any, reading: Reading, extra_columns: Sequence[str] = ()
) -> Counts | list[LightCurves]:
    """The chosen sources and times, binned and in the rule's unit, before the rule is applied."""
    held, rule = data if isinstance(data, Loaded) else Loaded(data), reading.rule
    if held.found is None:
        from astroduty.io.reading import read_inputs

        named = [name for name in (reading.period, reading.epoch) if isinstance(name, str)]
        wanted = (*extra_columns, *(rule.columns if rule else ()), *named)
        options = replace(reading, used=set(), for_rule=rule, extra_columns=wanted)
        with about_the_chosen(options):
            held.found = choose(read_inputs(held.data, options), options)
        report(*options.unused())
    if isinstance(files := held.found, Counts):
        return files
    if rule not in held.settled:
        doubted = with_absent_labels(files, rule)
        settle_doubts(doubted, partial(_trial_count, reading=reading), reading.as_read)
        held.settled.append(rule)
    return _prepared(files, reading)


def _trial_count(files: list[LightCurves], reading: Reading) -> States:
    """Of sources that are chosen and joined already."""
    in_time = choose(files, replace(reading, join=None, sources=None, source_class=None))
    assert isinstance(in_time, list)
    return select_states(_prepared(in_time, reading), reading)


def _prepared(files: list[LightCurves], reading: Reading) -> list[LightCurves]:
    from astroduty.io.thresholds import with_thresholds
    from astroduty.io.units import in_unit

    if (rule := reading.rule) and rule.unit:
        files = [in_unit(curves, rule.unit) for curves in files]
    if rule and rule.columns:
        files = with_thresholds(files, reading)
    return bin_curves(files, reading)


def one_curve(
    files: list[LightCurves], name: object, counting: Counting
) -> tuple[LightCurves, States]:
    """The points of the source of that name, and what the rule makes of them."""
    masks = ((curves, (curves.sources["source"] == name).to_numpy(bool)) for curves in files)
    chosen = next(curves.select(mask) for curves, mask in masks if mask.any())
    return chosen, select_states([chosen], counting)


def read_numbers_or_data(
    data: Any,
    numbers: Numbers,
    reading: Reading,
    extra_columns: Sequence[str] = (),
    *,
    intrinsic: bool | None = False,
) -> tuple[Counts | States, tuple[int, ...]]:
    """Counts from n_obs, n_on, dc and n_eff, or from `data`; and the shape of the results."""
    given = {name: value for name, value in vars(numbers).items() if value is not None}
    if data is not None:
        if given:
            raise InputError(f"Give either data or {' and '.join(given)}, not both.")
        found = read(data, reading, extra_columns, intrinsic=intrinsic)
        return found, (len(source_rows(found)),)
    if intrinsic:
        raise InputError(NEEDS_FLUXES)
    if list(given) == ["n_obs"] and not np.any(as_floats(given["n_obs"], "n_obs")):
        given["n_on"] = 0
    if "n_obs" not in given or not {"n_on", "dc"} & given.keys():
        raise InputError(
            "Give a table or light curves; or n_obs (--n-obs) with n_on (--n-on) or dc (--dc)."
        )
    if reading.source_class is not None:
        raise InputError("--class chooses sources of a table. For a class's prior, use --prior.")
    if reading.sources is not None or reading.join is not None:
        raise InputError("--source and --join need a table or light curves, with named sources.")
    if isinstance(given.get("dc"), str):
        given["dc"] = parse_fraction(given["dc"], "dc")
    if reading.percent and "dc" in given and "%" not in str(numbers.dc):
        given["dc"] = as_floats(given["dc"], "dc") / 100
    report(*replace(reading, used={"percent"} if "dc" in given else set()).unused())
    if reading.columns:
        report(Finding("option-unused", flag="--column", needs="a table"))
    check_aligned(given)
    arrays = {name: as_floats(value, name) for name, value in given.items()}
    try:
        shape = np.broadcast_shapes(*(array.shape for array in arrays.values()))
    except ValueError:
        shapes = ", ".join(f"{name} {array.shape}" for name, array in arrays.items())
        raise InputError(f"The shapes do not broadcast together: {shapes}.") from None
    flat = {name: np.broadcast_to(array, shape).flatten() for name, array in arrays.items()}
    flat["n_on"] = check_counts(flat, lambda row: f"At index {row}: " if shape else "")
    columns = {"source": np.arange(len(flat["n_on"])) if shape else ["source"]}
    columns |= {name: flat[name] for name in ("n_obs", "n_on", "n_eff") if name in flat}
    return describe_counts(Counts(pd.DataFrame(columns, copy=False), named=False), reading), shape


def describe_counts(counts: Counts, reading: Reading) -> Counts:
    """Apply to counts the options that make sense for them, and refuse the others."""
    for declared in filter(lambda each: each.name in _FOR_CURVES_ONLY, options_of(Reading)):
        if getattr(reading, declared.name) not in (declared.default, "equal"):
            raise InputError(f"{declared.flag} applies to light curves, but these are counts.")
    table = counts.table
    if reading.rule is not None:
        rule = reading.rule.canonical()
        made_by = {canonical_rule(str(label)) for label in counts.values_of("rule")}
        if others := sorted(made_by - {rule, "given"}):
            cause = f"These counts were made by the rule {some(others)}"
            raise InputError(f"{cause}; --rule {rule} cannot change them.")
        report(Finding("rule-recorded", rule=rule))
        table = table.assign(rule=rule)
    if "counted" in table:
        table = _in_one_state(table, counts, reading.inactive)
    elif reading.inactive:
        report(Finding("counts-taken-as-off"))
        table = table.assign(counted="off")
    return replace(counts, table=table)


def _in_one_state(table: pd.DataFrame, counts: Counts, inactive: bool) -> pd.DataFrame:
    """Make every row count the same state. A row that does not say counts the on state."""
    counted = table["counted"].where(table["counted"].isin(counts.values_of("counted")), "on")
    states = counted.unique().tolist()
    if not set(states) <= {"on", "off"}:
        raise InputError(f"The column 'counted' must say on or off, not {some(states)}.")
    if len(states) > 1 and not inactive:
        report(Finding("off-counts-turned"))
    wanted = "off" if inactive or states == ["off"] else "on"
    n_on = np.where(counted == wanted, counts.n_on, counts.n_obs - counts.n_on)
    if "dc_eff" in table:
        share = counts.numbers("dc_eff")
        table = table.assign(dc_eff=np.where(counted == wanted, share, 1 - share))
    return table.assign(n_on=n_on, counted=wanted)


def read_with_covariates(
    data: Any,
    reading: Reading,
    names: Sequence[str],
    drop_missing: bool,
    intrinsic: bool | None = False,
) -> Counts | States:
    if drop_missing and not names:
        raise InputError("--drop-missing is about covariates, and no --covariate is given.")
    found = read(data, reading, [column_of(name) for name in names], intrinsic=intrinsic)
    rows = source_rows(found)
    each = {name: lacking(rows, name) for name in names}
    gaps = np.any(list(each.values()), axis=0)
    if not (drop_missing and gaps.any()):
        return found
    if gaps.all():
        raise InputError(f"No source has a usable value of each of {some(names)}.")
    lacked = " or ".join(name for name in names if each[name].any())
    report(Finding("covariate-missing", rows["source"][gaps], n_all=len(rows), lacked=lacked))
    return take_sources(found, np.flatnonzero(~gaps))


def columns_needed(*priors: ClassPrior | None) -> list[str]:
    trends = (prior.trend for prior in priors if prior and prior.trend)
    return [column_of(covariate.name) for trend in trends for covariate in trend.covariates]


def with_values(
    found: Counts | States, values: Mapping[str, Any] | None, needed: Sequence[str]
) -> Counts | States:
    """Add covariates that are given as numbers or words, in place of columns."""
    if not values:
        return found
    spellings = {name.casefold(): name for name in needed}
    if not isinstance(values, Mapping):
        raise InputError(f"covariates must map names to values here, not {values!r:.60}.")
    rows = source_rows(found).copy()
    for name, value in values.items():
        if str(name).casefold() not in spellings:
            takes = f"It takes {some(needed)}, before any logarithm" if needed else "It has none"
            raise InputError(f"The prior has no covariate '{name}'. {takes}.")
        if np.size(value) not in (1, len(rows)):
            raise InputError(f"{name} has {np.size(value)} values, for {len(rows)} sources.")
        rows[spellings[str(name).casefold()]] = np.resize(value, len(rows))
    return replace(found, table=rows) if isinstance(found, Counts) else replace(found, sources=rows)
