"""One file or table: recognising its format by content, and reading it."""

import re
from functools import partial
from pathlib import Path

from astroduty.common.errors import InputError
from astroduty.common.messages import listen, notice, some
from astroduty.io.formats import astropy_tables, excel, json_tables, qdp
from astroduty.io.formats.content import decode, plain_stem, read_bytes
from astroduty.io.formats.delimited import read_delimited
from astroduty.io.formats.plain_csv import read_plain_csv
from astroduty.io.interpreting import interpret
from astroduty.io.options import ReadOptions
from astroduty.io.raw_table import RawTable
from astroduty.io.tables import fermi
from astroduty.io.tables.columns import header_quality
from astroduty.observations.counts import Counts
from astroduty.observations.curves import LightCurves

_DESCRIBED_TEXT = {
    "ecsv": re.compile(r"\A\s*#\s*%ECSV"),
    "cds": re.compile(r"^ *Byte-by-byte Description", re.IGNORECASE | re.MULTILINE),
    "ipac": re.compile(r"^\|.*\|\s*\n\|\s*(char|double|int|long|real|float)\s*\|", re.MULTILINE),
}


def read_file(path: Path, options: ReadOptions) -> Counts | LightCurves:
    found = open_file(path, options, may_hurry=path.is_file())
    if isinstance(found, LightCurves):
        return found
    table = _choose(found, str(path), options)
    with listen():  # So that a second reading says nothing twice.
        try:
            return interpret(table, plain_stem(path), options)
        except InputError:
            if table.delimiter is None or all(cells.dtype == object for cells in table.columns):
                raise
        # The message must quote the cell as it was written, which the fast path has not kept.
        table = _read_text(read_bytes(path), str(path), options)
        return interpret(table, plain_stem(path), options)


def open_file(
    path: Path, options: ReadOptions, *, may_hurry: bool = False
) -> dict[str, RawTable] | LightCurves:
    """The file's tables by name; or its curves, if the format is no plain table."""
    content, origin = read_bytes(path), str(path)
    if content.startswith(astropy_tables.FITS_SIGNATURE):
        with astropy_tables.reading(origin, "FITS"):
            hdus = astropy_tables.open_fits(content)
            if fermi.is_catalogue(hdus):
                return fermi.read_catalogue(hdus, origin, options)
            tables = astropy_tables.read_fits_tables(hdus, origin)
    elif content.startswith((excel.XLSX_SIGNATURE, excel.XLS_SIGNATURE)):
        tables = excel.read_workbook(content, origin, options.columns)
    elif b"<VOTABLE" in content[:4000]:
        tables = astropy_tables.read_votable(content, origin)
    else:
        read = partial(_read_text, origin=origin, options=options)
        is_plain = may_hurry and options.encoding is None
        table = read_plain_csv(content, read, options) if is_plain else None
        tables = {"": read(content) if table is None else table}
    return tables


def _read_text(content: bytes, origin: str, options: ReadOptions) -> RawTable:
    text = decode(content, origin, options.encoding)
    if re.match(r"\s*<(!doctype|html)", text, re.IGNORECASE):
        raise InputError(
            f"{origin}: this is a web page, not a table. The download may have failed."
        )
    if json_tables.is_json(text):
        return json_tables.read_json(text, origin, options.columns)
    for kind, pattern in _DESCRIBED_TEXT.items():
        if pattern.search(text[:100_000]):
            return astropy_tables.read_described_text(text, origin, kind)
    if qdp.is_qdp(text):
        return qdp.read_qdp(text, origin)
    return read_delimited(text, origin, options.columns)


def _choose(tables: dict[str, RawTable], origin: str, options: ReadOptions) -> RawTable:
    """Among sheets or extensions: the one asked for, or the only one that can be used."""
    if not tables:
        raise InputError(f"{origin}: the file holds no table.")
    if options.sheet is not None and "" not in tables:
        for name, table in tables.items():
            if name.casefold() == options.sheet.casefold():
                return table
        raise InputError(
            f"{origin}: no sheet or extension '{options.sheet}' among {some(tables, 10)}."
        )
    usable = [name for name in tables if header_quality(tables[name].headers, options.columns)[0]]
    if len(usable) > 1:
        raise InputError(
            f"{origin} holds several tables ({some(usable, 10)}). Choose one with --sheet."
        )
    chosen = usable[0] if usable else next(iter(tables))
    if len(tables) > 1:
        notice(f"{origin}: reading only '{chosen}' of {some(tables, 10)}.")
    return tables[chosen]
