"""Results as cells of text, which the terminal, the report and LaTeX share."""

import math
import re
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from astroduty.common.arguments import interval_columns
from astroduty.common.text import count_text, level_text, percent
from astroduty.observations.counts import TIME_SCALE
from astroduty.observations.rules import known_rule

# The columns that say how counts were made, in words.
CONDITIONS = {
    "rule": "rule",
    "band": "band",
    "binned": "bins (d)",
    "min_depth": "depth (sigma)",
    "blocks_p0": "Bayesian blocks at p0",
    "statistics_of": "statistics of",
    "distances": "distances",
    "flux_factor": "erg/cm2/s per unit",
    "weights": "weights",
    "counted": "counted",
}


class Terms(NamedTuple):
    """What to call a result's duty cycles."""

    dc: str
    counted: str  # The heading of the DC as it was counted.
    mean: str = "Mean (%)"
    kind: str = ""  # An adjective for the estimates.
    states: str = "measured states"
    best: str = "dc"  # The column that is nearest to what the source did.


def terms_of(facts: pd.DataFrame | Mapping[str, Any]) -> Terms:
    """For a table of results, or a prior's provenance."""
    is_off = np.all(facts.get("counted") == "off")
    dc, counted = ("inactivity duty cycle", "IDC (%)") if is_off else ("duty cycle", "DC (%)")
    if not np.any(facts.get("intrinsic")):
        return Terms(dc, counted)
    best = "span_mean" if "span_mean" in facts else "mean"
    return Terms(dc, f"Counted {counted}", "Intrinsic (%)", "intrinsic ", "true states", best)


def figure(value: float, digits: int = 3) -> str:
    """To so many significant digits, with no exponent below a million."""
    return "–" if math.isnan(value) else f"{float(f'{value:.{digits}g}'):g}"


def to_two_digits_of(values: Sequence[float], error: float) -> tuple[list[str], int]:
    """The values to two digits of the error, and the power of ten that was taken out of them."""
    last = int(f"{error:.1e}".partition("e")[2]) - 1
    first = math.floor(math.log10(max(abs(values[0]), error)))
    power = 0 if -4 <= first < 5 else first
    rounded = (round(value / 10.0**power, power - last) + 0.0 for value in values)
    return [f"{value:.{max(power - last, 0)}f}" for value in rounded], power


def probability_text(value: float) -> str:
    """One that was counted from draws, which cannot tell it from 0 or 1 by less than 0.001."""
    return "< 0.001" if value < 0.001 else "> 0.999" if value > 0.999 else f"{value:.3f}"


def levels_in(table: pd.DataFrame) -> list[float]:
    """The levels of a table's interval columns."""
    found = (re.fullmatch(r"low_(0\.\d+|\d(\.\d+)?e-\d+)", str(name)) for name in table)
    return [float(match[1]) for match in found if match and f"high_{match[1]}" in table]


def part(table: pd.DataFrame, prefix: str) -> pd.DataFrame:
    """The columns of one quantity, such as ``span_mean`` and ``span_std``, without their prefix."""
    names = {name: name.removeprefix(prefix) for name in table if str(name).startswith(prefix)}
    return table[[*names]].rename(columns=names)


def with_intervals(
    table: pd.DataFrame,
    title: str,
    centre: str = "median",
    *,
    text: Callable[[float, float], str] = percent,
    joint: str = "–",
    errors: Any = None,
) -> pd.DataFrame:
    """A column with its intervals. `text` takes a value, and the error that sets its digits.

    By default, that is half the first interval.
    """
    levels = levels_in(table)
    values = table[[centre, *interval_columns(levels)]].to_numpy(float)
    errors = (values[:, 2] - values[:, 1]) / 2 if errors is None else errors
    rows = []
    for row, error in zip(values.tolist(), errors.tolist(), strict=True):
        middle, *ends = (text(value, error) for value in row)
        rows.append([middle, *map(joint.join, zip(ends[::2], ends[1::2], strict=True))])
    return pd.DataFrame(rows, table.index, [title, *map(level_text, levels)])


def with_std(table: pd.DataFrame, title: str = "Mean (%)", finest: Any = 0) -> pd.DataFrame:
    """The mean ± std and each interval. A std below `finest` gets no more digits than that."""
    errors = np.maximum(table["std"], finest)
    cells = with_intervals(table, title, "mean", errors=errors)
    cells[title] += [f" ± {percent(*pair)}" for pair in zip(table["std"], errors, strict=True)]
    return cells


def has_span(table: pd.DataFrame) -> bool:
    """Whether a source table gives the DC of the span observed, beside the underlying one."""
    return {"span_mean", "span_std"} <= set(table.columns)


def about_sources(table: pd.DataFrame) -> pd.DataFrame:
    """The first columns of a source table: what was observed."""
    cells = {"Source": table["source"].astype(str), **_thresholds(table)}
    cells["N"] = table["n_obs"].map(count_text)
    if "n_eff" in table:
        cells["N_eff"] = table["n_eff"].map("{:.1f}".format)
    cells[terms_of(table).counted] = [*map(percent, table["dc"], table["std"])]
    return pd.DataFrame(cells | _energy(table))


def for_people(table: pd.DataFrame) -> pd.DataFrame:
    """A source table as text, with duty cycles in percent. Each answer has a row of its own."""
    about, answer = about_sources(table), with_std(table, title := terms_of(table).mean)
    if "p_member" in table:
        answer["P(member)"] = table["p_member"].map("{:.3f}".format)
    if not has_span(table):
        return pd.concat([about, answer], axis=1)
    answer["N_eff"] = about.pop("N_eff")  # It is of the underlying DC alone.
    # With few gaps the span's std is nearly 0, but one observation is still the least step.
    span = with_std(part(table, "span_"), title, 1 / table["n_obs"].clip(lower=1))
    underlying = "in class" if TIME_SCALE in table else "underlying"
    return stacked(about, "DC of", {"span": span, underlying: answer})


def stacked(about: pd.DataFrame, title: str, answers: dict[str, pd.DataFrame]) -> pd.DataFrame:
    """A row for each of a source's answers, named under `title`. The first says what is `about`."""
    first, *others = (
        pd.DataFrame({title: name, **answer}, about.index) for name, answer in answers.items()
    )
    rows = pd.concat([pd.concat([about, first], axis=1), *others])
    return rows.sort_index(kind="stable").astype("string").fillna("")


def _energy(table: pd.DataFrame) -> dict[str, list[str]]:
    """The energy fraction; a range, where upper limits leave it open."""
    high = pd.to_numeric(table.get("energy_fraction", pd.Series()), errors="coerce")
    if high.isna().all():
        return {}
    low = pd.to_numeric(table.get("energy_fraction_low", high), errors="coerce").fillna(high)
    ends = zip(low.map(percent), high.map(percent), strict=True)
    return {"Energy (%)": ["–".join(dict.fromkeys(pair)) for pair in ends]}


def _thresholds(table: pd.DataFrame) -> dict[str, pd.Series]:
    """A column of rules for a scan; or of thresholds, if the rule lets each source set its own."""
    if not {"rule", "threshold"} <= set(table.columns):
        return {}
    if table.columns[1] == "threshold":
        return {"Rule": table["rule"]}
    rules = filter(None, map(known_rule, table["rule"].unique()))
    if not any(rule.is_relative or rule.columns for rule in rules):
        return {}
    used = pd.to_numeric(table.get("intrinsic_threshold", table["threshold"]), errors="coerce")
    levels = used.map(lambda x: figure(x, 4))
    units = table.get("threshold_unit", pd.Series("", table.index)).fillna("").astype(str)
    if units.nunique() > 1:
        return {"Threshold": levels + " " + units}
    return {f"Threshold ({units.iloc[0]})".removesuffix(" ()"): levels}
