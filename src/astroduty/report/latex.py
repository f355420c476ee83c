"""Tables that can be pasted into a paper. They need no LaTeX package."""

import math
import re
import unicodedata
from collections.abc import Iterable, Sequence
from itertools import pairwise
from typing import NamedTuple

import pandas as pd

from astroduty.common.arguments import interval_columns
from astroduty.common.findings import Finding, report
from astroduty.common.text import level_text, printable
from astroduty.report import cells

MISSING = "--"

_ROWS_ON_A_PAGE = 30  # What fits with a caption in AASTeX and in article, with errors in each row.
_SINGLE_SPACED = r"\linespread{1}\fontsize{\csname f@size\endcsname}{1.2em}\selectfont"
# Neither a tabular nor a float can break across pages. So a long table is cut into several, and
# where it stands directly in a float, this ends that float and begins another.
_NEXT_PAGE = r"""

\def\continueIn#1{\def\floatName{#1}\expandafter\ifx\csname @currenvir\endcsname\floatName
  \ifnum\currentgrouptype=4 \global\def\nextFloat{\end{#1}\begin{#1}\centering}\fi\fi}
\global\def\nextFloat{\bigskip}\continueIn{table}\continueIn{table*}\nextFloat
"""
# What pylatexenc spells with no package. For the rest it may need fontenc or amssymb.
_NEEDS_NO_PACKAGE = re.compile("[ -ſΑ-ω—’′≤≥](?<![«»ÐðĐđÞþŊŋŉĄąĘęĮįŲų])")  # noqa: RUF001
_OWN_SPELLINGS = {
    **{character: "{" + character + "}" for character in "[]*"},  # After \\, they are arguments.
    "`": "{}`",  # After ! or ?, it would turn that upside down.
    "\\": r"\textbackslash{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "±": r"$\pm$",
    "√": r"$\surd$",
    "−": "$-$",
    "–": "--",
}


def text(value: object) -> str:
    """Users' text as text, in ASCII, which every TeX engine reads."""
    pieces = [*map(_spelling, unicodedata.normalize("NFC", printable(value))), ""]
    # Two hyphens would become a dash.
    return "".join("-{}" if this == then == "-" else this for this, then in pairwise(pieces))


def _spelling(character: str) -> str:
    from pylatexenc.latexencode import unicode_to_latex

    spelling = _OWN_SPELLINGS.get(character) or unicode_to_latex(
        character, unknown_char_warning=False
    )
    if spelling.isascii() and (character in _OWN_SPELLINGS or _NEEDS_NO_PACKAGE.match(character)):
        return spelling
    report(Finding("latex-lacks-characters"))
    return f"{{[}}U+{ord(character):04X}{{]}}"


def number(value: float, digits: int = 4) -> str:
    """To at most this many significant digits, with a true minus sign and no ``e+04``."""
    if math.isnan(value):
        return MISSING
    if math.isinf(value):
        return r"$-\infty$" if value < 0 else r"$\infty$"
    if value and not 1e-3 <= abs(value) < 10 ** max(digits, 5):
        mantissa, power = f"{value:.{digits - 1}e}".split("e")
        factor = rf"{float(mantissa):.{digits}g} \times ".removeprefix(r"1 \times ")
        return f"${factor}10^{{{int(power)}}}$"
    shown = f"{float(f'{value:.{digits}g}') + 0.0:.15g}"
    return f"${shown}$" if value < 0 else shown


def with_errors(value: float, low: float, high: float) -> str:
    """As ``$12.9^{+2.5}_{-2.1}$``, to two digits of the smaller error; or as a limit."""
    if math.isfinite(low) != math.isfinite(high):
        sign, limit = (">", low) if math.isfinite(low) else ("<", high)
        return f"${sign} {number(limit, 3).strip('$')}$"
    if not 0 < high - low < math.inf:
        return number(value)
    if not math.isfinite(value):
        return interval(low, high, (high - low) / 2)
    errors = [error for error in (high - value, value - low) if error > 0]
    # An error under a hundredth of the other, as at a bound, does not set the digits.
    error = max(min(errors), max(errors) / 100)
    (middle, up, down), power = cells.to_two_digits_of((value, high - value, value - low), error)
    # A value can lie outside its interval, as a mean does in a skewed posterior.
    body = f"{middle}^{{+{up}}}_{{-{down}}}".replace("+-", "-").replace("--", "+")
    return rf"$({body}) \times 10^{{{power}}}$" if power else f"${body}$"


def interval(low: float, high: float, error: float) -> str:
    """As ``$[8.9, 18.2]$``, to two digits of `error`."""
    if not (math.isfinite(high - low + error) and error > 0):
        return f"{{[}}{number(low)}, {number(high)}{{]}}" if low <= high else MISSING
    (start, end), power = cells.to_two_digits_of((low, high), error)
    return rf"$[{start}, {end}] \times 10^{{{power}}}$" if power else f"$[{start}, {end}]$"


class Column(NamedTuple):
    """All of it is LaTeX already."""

    heading: str
    entries: Sequence[str]
    unit: str = ""
    is_text: bool = False


def tabular(columns: Sequence[Column], note: str = "") -> str:
    """The columns under their headings and units, with a note in LaTeX below them."""
    head = [[column.heading for column in columns]]
    if any(column.unit for column in columns):
        head.append([column.unit and f"({column.unit})" for column in columns])
    rows = list(zip(*(column.entries for column in columns), strict=True))
    alignment = "".join("l" if column.is_text else "r" for column in columns)
    pages = []
    for start in range(0, max(len(rows), 1), _ROWS_ON_A_PAGE):
        lines = [rf"\noindent\begin{{tabular}}{{{alignment}}}", r"\hline"]
        for block in (head, rows[start : start + _ROWS_ON_A_PAGE]):
            lines += [*(" & ".join(row) + r" \\" for row in block), r"\hline"]
        pages.append("\n".join([*lines, r"\end{tabular}"]))
    # Single-spaced, but with room for errors, which would touch those of the next row.
    stretch = 1.3 if any("^{" in cell for row in rows for cell in row) else 1
    spacing = rf"\begingroup{_SINGLE_SPACED}\renewcommand{{\arraystretch}}{{{stretch}}}"
    body = _NEXT_PAGE.join(f"{spacing}\n{page}\n\\endgroup" for page in pages)
    return body + (f"\n\n\\smallskip\\noindent{{\\footnotesize {note}\\par}}\n" if note else "\n")


# Our columns, in words. Any other keeps its own name.
_HEADINGS = {
    "n_obs": "$N$",
    "n_on": r"$N_\mathrm{on}$",
    "n_eff": r"$N_\mathrm{eff}$",
    "n_sources": "Sources",
    "n_ever_on": "Ever on",
    "n_episodes": "Episodes",
    "n_points": "Points",
    "n_inside": "$N$ inside",
    "n_outside": "$N$ outside",
    "n_windows": "Windows",
    "n_windows_in_gaps": "In gaps",
    "n_windows_beyond": "Beyond",
    "p_min": r"$p_\mathrm{min}$",
    "episode": "No.",
    "dc": "DC",
    "mean_dc": "Mean DC",
    "mean_idc": "Mean IDC",
    "std": "Std",
    "p_greater": "$P(>0)$",
    "p_positive": "$P(>0)$",
    "p_value": "$p$",
    "p_any": "$P$(at least once)",
    "p_above": "$P$(above)",
    "a": "$a$",
    "b": "$b$",
    "concentration": "$a + b$",
    "se": "SE",
    "elpd": "ELPD",
    "difference_se": "Its SE",
    "days_on": "On",
    "days_off": "Off",
    "flux_unit": "Unit",
    "span_mean": "Of the span",
    "dwell_days": "Dwell time",
    "log_odds": "ln odds",
}
_TIMES = ("time", "start", "stop", "peak_time")
_DCS = ("dc", "dc_from", "dc_to", "dc_inside", "dc_outside", "mean_dc", "mean_idc")
_PERCENT = (*_DCS, "mean", "std", "spread", "span_mean", "energy_fraction")
_DAYS = ("duration", "median_duration", "recurrence", "days_on", "days_off")
_UNITS = dict.fromkeys(_TIMES, "MJD") | dict.fromkeys(_PERCENT, r"\%") | dict.fromkeys(_DAYS, "d")
_UNITS |= {"rate": r"yr$^{-1}$", "dwell_days": "d"}
_FROM_DRAWS = ("p_greater", "p_positive")
# What a bare median is of, known by another column of its table: the heading, and the unit.
_MEDIANS = {
    "p_greater": ("Difference", r"\% points"),
    "p_positive": ("Coefficient", ""),
    "dc_from": ("Share of the class", r"\%"),
    "n_ever_on": ("Mean DC", r"\%"),
}
# How the counts were made. Where all rows agree, the note says it once.
_CONDITIONS = {"instrument": "instrument", "catalogue": "catalogue", **cells.CONDITIONS} | {
    "bin_days": "bin (d)",
    "intrinsic": "noise removed",
    "correlated": "correlation allowed for",
    "checks_passed": "checks passed",
    "flux_unit": "flux unit",
    "threshold_unit": "threshold unit",
}
_OF_EPISODES = ("start_cut", "stop_cut", "n_pieces")
_BOOKKEEPING = (*_OF_EPISODES, "n_dropped", "effective_threshold", "span_std", "step_days")


def source_table(table: pd.DataFrame) -> str:
    """With the columns of the paper's Table 1, whatever the input held."""
    columns, left_out = [], ["energy_fraction", "threshold_unit"]
    for title, shown in cells.for_people(table.drop(columns=left_out, errors="ignore")).items():
        name = title.removesuffix(" (%)")
        heading = _heading({"N": "n_obs", "N_eff": "n_eff"}.get(name, name))
        is_text = title in ("Source", "Rule", "DC of")
        columns.append(Column(heading, [*map(text, shown)], r"\%" * (name != title), is_text))
    note = "The posterior's mean and standard deviation, and its credible intervals in percent."
    return tabular(columns, " ".join(filter(None, [note, *_conditions(table).values()])))


def any_table(table: pd.DataFrame, notes: Iterable[str] = ()) -> str:
    """Each value takes its first interval as its errors. `notes` are LaTeX already.

    Where the table has one such value, its other intervals follow it.
    """
    conditions = _conditions(table)
    table = table.drop(columns=[*conditions, *_BOOKKEEPING], errors="ignore")
    estimates, median = _estimates(table), [its for key, its in _MEDIANS.items() if key in table]
    bounds = [end for levels in estimates.values() for ends in levels.values() for end in ends]
    columns, errors = [], []
    for name, values in table.drop(columns=bounds).items():
        title, unit = _heading(name), _UNITS.get(name, "")
        if name == "median" and median:
            title, unit = median[0]
        is_number = values.dtype.kind in "iuf"
        scale = 100 if unit.startswith(r"\%") and is_number else 1
        if name in estimates:
            ends = {c: scale * table[pair].to_numpy(float).T for c, pair in estimates[name].items()}
            (first, (low, high)), *others = ends.items()
            columns.append(Column(title, [*map(with_errors, scale * values, low, high)], unit))
            errors = [f"Errors bound the {text(level_text(first))} interval."]
            for level, pair in others if len(estimates) == 1 else ():
                shown = [*map(interval, *pair, (high - low) / 2)]
                columns.append(Column(text(level_text(level)), shown))
        elif name in _FROM_DRAWS and is_number:
            columns.append(Column(title, [f"${cells.probability_text(p)}$" for p in values]))
        else:
            digits = 10 if name in _TIMES else 3 if scale > 1 else 4  # MJDs need many.
            shown = [_cell(value * scale if scale > 1 else value, digits) for value in values]
            columns.append(Column(title, shown, unit * is_number, not is_number))
    return tabular(columns, " ".join(filter(None, [*errors, *notes, *conditions.values()])))


def _estimates(table: pd.DataFrame) -> dict[str, dict[float, list[str]]]:
    """For each column that has intervals, the two columns of each level."""
    found = {}
    for prefix in {str(name).rpartition("low_")[0] for name in table}:
        centres = [c for c in (prefix[:-1], f"{prefix}median", f"{prefix}mean") if c in table]
        if centres and (levels := cells.levels_in(cells.part(table, prefix))):
            found[centres[0]] = {c: [prefix + x for x in interval_columns([c])] for c in levels}
    return found


def _heading(name: object) -> str:
    words = re.sub("^dc ", "DC ", str(name).replace("_", " "))
    is_plain = words.islower() and len(words) > 3  # Not a symbol, such as z.
    return _HEADINGS.get(str(name)) or text(words.capitalize() if is_plain else words)


def _conditions(table: pd.DataFrame) -> dict[str, str]:
    """The columns of the conditions that all rows share, each with its sentence if it has one."""
    said = {}
    for name, words in _CONDITIONS.items():
        if name in table and table[name].nunique(dropna=False) == 1:
            value = _cell(table[name].iloc[0])
            said[name] = f"{words[0].upper()}{words[1:]}: {value}." * (value not in (MISSING, ""))
    return said


def _cell(value: object, digits: int = 4) -> str:
    if pd.api.types.is_bool(value):
        return "yes" if value else "no"
    if isinstance(value, float):
        return number(value, max(digits, 5) if value.is_integer() else digits)
    return MISSING if value is None or value is pd.NA else text(value)
