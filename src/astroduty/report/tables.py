"""Tables as CSV, ECSV and LaTeX, with users' text kept as text."""

import csv
import io
import re
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import pandas as pd

from astroduty.common.arguments import LEVELS, as_levels
from astroduty.common.errors import InputError
from astroduty.common.files import PathLike, write_text
from astroduty.common.text import guard_formula, printable_lines
from astroduty.population.class_fit import ClassFit
from astroduty.report import class_tables, latex, wording
from astroduty.report.class_tables import Fits


def write_table(
    table: pd.DataFrame | ClassFit | Fits,
    path: PathLike,
    *,
    levels: float | Iterable[float] | None = None,
) -> None:
    """Write a table, or fitted classes, in the format that the file's ending names.

    ``.csv`` and ``.ecsv`` hold every column, unrounded. ``.tex`` is for a paper: it has readable
    headings, duty cycles in percent, and each value with its errors, to sensible digits.

    Parameters
    ----------
    table
        Any table of results, such as ``fit.sources``. Or a fit, or several as ``{name: fit}``,
        for a row per class; in LaTeX their differences and any coefficients follow.
    levels : float or list, optional
        The levels of the intervals of fits. The first gives the errors in LaTeX.
    """
    write_text(path, table_text(table, path, levels))


def table_text(table: Any, path: PathLike, levels: float | Iterable[float] | None = None) -> str:
    """What `write_table` puts in a file of that name."""
    ending = Path(path).suffix.casefold()
    writer = {".csv": to_csv, ".ecsv": to_ecsv, ".tex": to_latex}.get(ending)
    if writer is None:
        raise InputError(f"{path}: the name must end in .csv, .ecsv or .tex.")
    if isinstance(table, ClassFit | Mapping):
        fits = class_tables.by_name(table, "write_table, if it is not given a DataFrame,")
        chosen = as_levels(LEVELS if levels is None else levels)
        if ending == ".tex":
            return class_tables.to_latex(fits, chosen)
        table = class_tables.class_table(fits, chosen)
    elif not isinstance(table, pd.DataFrame):
        raise InputError(f"write_table needs a DataFrame, such as fit.sources, not {table!r:.60}.")
    elif levels is not None:
        raise InputError("levels is for fits. A table has its intervals already.")
    is_labelled = not pd.api.types.is_integer_dtype(table.index)
    return writer(table.reset_index() if is_labelled else table)


def to_csv(table: pd.DataFrame) -> str:
    safe = table.rename(columns=lambda name: guard_formula(str(name)))
    for at, (_, column) in enumerate(table.items()):
        if _is_text(column):
            safe.isetitem(at, [guard_formula(c) if isinstance(c, str) else c for c in column])
    first = safe.iloc[:, 0]
    # Unquoted, a row that begins like a comment would be read back as one.
    like_comment = _is_text(first) and first.astype(str).str.startswith(("#", "!")).any()
    quoting = csv.QUOTE_NONNUMERIC if like_comment else csv.QUOTE_MINIMAL
    return str(safe.to_csv(index=False, lineterminator="\n", quoting=quoting))


def to_ecsv(table: pd.DataFrame) -> str:
    from astropy.table import Table

    texts = {
        name: table[name].astype("string").fillna("").astype(str).map(printable_lines)
        for name in table
        if _is_text(table[name])
    }
    stream = io.StringIO()
    Table.from_pandas(table.assign(**texts)).write(stream, format="ascii.ecsv")
    lines = stream.getvalue().replace("\r\n", "\n").split("\n")
    start = next(number for number, line in enumerate(lines) if not line.startswith("#"))
    # astropy leaves a name such as #1 unquoted, and then reads its row as a comment.
    rows = (re.sub(r"^(#\S*)", r'"\1"', line) for line in lines[start:])
    return "\n".join([*lines[:start], *rows])


def to_latex(table: pd.DataFrame) -> str:
    if list(table.columns[:2]) == ["index", "median"]:  # A fit's summary, whose rows have units.
        table = table.set_index("index").rename_axis("quantity")
        table.loc[table.index == "mean"] *= 100
        table = table.rename(index=wording.PARAMETER_LABELS).reset_index()
    if {"source", "n_obs", "dc", "mean", "std"} <= set(table.columns):
        return latex.source_table(table)
    return latex.any_table(table)


def _is_text(column: pd.Series) -> bool:
    return column.dtype.kind not in "iufbMm"
