"""The table of --join: names, and whatever else is known of each source."""

import os
from dataclasses import replace
from pathlib import Path
from typing import Any

import pandas as pd

from astroduty.common.errors import InputError
from astroduty.common.messages import notice, some
from astroduty.io.files import open_file
from astroduty.io.formats.in_memory import from_object
from astroduty.io.options import ReadOptions
from astroduty.io.raw_table import RawTable
from astroduty.io.tables.columns import recognise
from astroduty.observations.curves import LightCurves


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
            columns[name] = table.values(position, as_text=name == "class")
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
