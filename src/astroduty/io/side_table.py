"""The table of --join: names, and whatever else is known of each source."""

import os
import re
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from astroduty.common.arguments import Array
from astroduty.common.errors import InputError
from astroduty.common.messages import notice, some
from astroduty.io.files import open_file
from astroduty.io.formats.in_memory import from_object
from astroduty.io.options import ReadOptions
from astroduty.io.raw_table import MISSING, RawTable
from astroduty.io.tables.columns import recognise
from astroduty.observations.curves import LightCurves

_NUMBER = re.compile(r"[+\-−]?(\d+([.,' ]\d{3})*([.,]\d*)?|[.,]\d+)([eEdD][+\-−]?\d+)?")


def read_side_table(data: Any, options: ReadOptions) -> tuple[RawTable, pd.DataFrame]:
    """The table as found, and its values with the names under ``source``."""
    if isinstance(data, str | os.PathLike):
        table = _only_table(Path(data).expanduser(), options)
    else:
        table = from_object(data)
        table.origin = "the joined table"
    if not len(table) or len(table.headers) < 2:
        raise InputError(
            f"{table.origin}: --join needs rows with a source's name and at least one other "
            f"column. The columns are: {some(table.headers, 12) or 'none'}."
        )
    roles = recognise(table.headers, {})
    filled = (at for at in range(len(table.headers)) if any(table.texts(at)))
    named = roles["source"] if "source" in roles else next(filled, 0)
    if "source" not in roles:
        notice(f"{table.origin}: the sources' names are taken from '{table.headers[named]}'.")
    columns = {"source": table.texts(named)}
    for position, header in enumerate(table.headers):
        name = "class" if position == roles.get("class") else header
        if position != named:
            if name in columns:
                raise InputError(f"{table.origin}: two columns are called '{name}'. Rename one.")
            columns[name] = _values(table, position, as_text=name == "class")
    return table, pd.DataFrame(columns)


def _only_table(path: Path, options: ReadOptions) -> RawTable:
    # The options for columns, sheets and bands are the input's.
    tables = open_file(
        path, ReadOptions(encoding=options.encoding, extra_columns=options.extra_columns)
    )
    if isinstance(tables, LightCurves):  # A catalogue, for its classes and associations.
        known = tables.sources.filter(["source", "class", "association", *options.extra_columns])
        return replace(from_object(known), origin=str(path))
    named = [name for name, table in tables.items() if "source" in recognise(table.headers, {})]
    if not tables or len(named) > 1:
        held = f"several ({some(named)})" if tables else "none"
        raise InputError(f"{path}: --join needs one table of sources, and the file holds {held}.")
    chosen = (named or list(tables))[0]
    if len(tables) > 1:
        notice(f"{path}: joining only '{chosen}' of {some(tables, 10)}.")
    return tables[chosen]


def _values(table: RawTable, position: int, as_text: bool) -> Array:
    """Numbers if every filled cell is one, and otherwise text, with None for an empty cell."""
    cells = table.columns[position]
    if cells.ndim > 1:
        return np.full(len(cells), None)
    if cells.dtype.kind not in "OSU" and not as_text:
        return cells.astype(cells.dtype.newbyteorder("="))
    texts = table.texts(position)
    # As a class, 'none' or 'NA' may well be meant.
    blanks = {"", "nan", "<na>"} if as_text else {*MISSING, "<na>"}
    blank = np.array([text.casefold() in blanks for text in texts])
    filled = set(texts[~blank])
    is_code = any(re.fullmatch(r"0\d+", text) for text in filled)
    if as_text or is_code or not all(map(_NUMBER.fullmatch, filled)):
        return np.where(blank, np.array(None), texts)
    table.columns[position] = np.where(blank, "", texts)
    numbers = table.numbers(position)
    is_whole = not blank.any() and all(re.fullmatch(r"[+-]?\d{1,15}", text) for text in filled)
    return numbers.astype(np.int64) if is_whole else numbers
