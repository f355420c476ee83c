"""One file or table: recognising its format by content, and reading it."""

import re
from pathlib import Path

from astroduty.common.errors import InputError
from astroduty.common.messages import notice, some
from astroduty.io.formats import astropy_tables, excel, qdp
from astroduty.io.formats.content import decode, plain_stem, read_bytes
from astroduty.io.formats.delimited import read_delimited
from astroduty.io.options import ReadOptions
from astroduty.io.raw_table import RawTable
from astroduty.io.tables import fermi, missions
from astroduty.io.tables.columns import holds_counts, holds_curves, recognise, roles_of
from astroduty.io.tables.count_tables import read_counts
from astroduty.io.tables.curve_tables import read_curves
from astroduty.observations.counts import Counts
from astroduty.observations.curves import LightCurves

_DESCRIBED_TEXT = {
    "ecsv": re.compile(r"\A\s*#\s*%ECSV"),
    "cds": re.compile(r"^ *Byte-by-byte Description", re.IGNORECASE | re.MULTILINE),
    "ipac": re.compile(r"^\|.*\|\s*\n\|\s*(char|double|int|long|real|float)\s*\|", re.MULTILINE),
}


def read_file(path: Path, options: ReadOptions) -> Counts | LightCurves:
    found = open_file(path, options)
    if isinstance(found, LightCurves):
        return found
    return interpret(_choose(found, str(path), options), plain_stem(path), options)


def open_file(path: Path, options: ReadOptions) -> dict[str, RawTable] | LightCurves:
    """The file's tables by name; or its curves, if the format is no plain table."""
    content, origin, stem = read_bytes(path), str(path), plain_stem(path)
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
        text = decode(content, origin, options.encoding)
        if re.match(r'\s*(\{\s*["}]|\[\s*[\[{\]])', text):
            return fermi.read_repository_json(text, origin, stem)
        tables = {"": _read_text(text, origin, options)}
    return tables


def interpret(table: RawTable, stem: str, options: ReadOptions) -> Counts | LightCurves:
    """Read a table as counts or as light curves, by the columns it has."""
    if not len(table):
        raise InputError(f"{table.origin}: the table is empty: it has no rows of data.")
    instrument = missions.identify(table, "flux" in options.columns)
    roles = roles_of(table.headers, options.columns, table.origin)
    if holds_counts(roles):
        return read_counts(table, roles, options.percent)
    if not holds_curves(roles):
        raise InputError(_missing_columns(table, roles))
    if "flux" in options.columns and "error" not in options.columns and instrument:
        raise InputError(
            f"{table.origin}: with another flux column, also give --column error=NAME."
        )
    name = fermi.repository_name(stem) if instrument == fermi.INSTRUMENT else stem
    curves = read_curves(table, roles, missions.stated_name(table) or name, options)
    return missions.complete(curves, table, instrument, options.extra_columns)


def _read_text(text: str, origin: str, options: ReadOptions) -> RawTable:
    if re.match(r"\s*<(!doctype|html)", text, re.IGNORECASE):
        raise InputError(
            f"{origin}: this is a web page, not a table. The download may have failed."
        )
    for kind, pattern in _DESCRIBED_TEXT.items():
        if pattern.search(text[:100_000]):
            return astropy_tables.read_described_text(text, origin, kind)
    if not options.columns and qdp.is_qdp(text):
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
    roles = {name: recognise(table.headers, options.columns) for name, table in tables.items()}
    usable = [name for name in tables if holds_counts(roles[name]) or holds_curves(roles[name])]
    if len(usable) > 1:
        raise InputError(
            f"{origin} holds several tables ({some(usable, 10)}). Choose one with --sheet."
        )
    chosen = usable[0] if usable else next(iter(tables))
    if len(tables) > 1:
        notice(f"{origin}: reading only '{chosen}' of {some(tables, 10)}.")
    return tables[chosen]


def _missing_columns(table: RawTable, roles: dict[str, int]) -> str:
    if table.headers[0] == "1":
        return (
            f"{table.origin}: there is no header, and the columns match no known "
            "mission. Name them "
            "by number, as in --column time=1 --column flux=2 --column error=3."
        )
    if {"n_on", "dc", "idc"} & roles.keys():
        missing, role = "the column n_obs is missing", "n_obs"
    elif "n_obs" in roles:
        missing, role = "a column n_on or dc is missing", "n_on"
    else:
        missing = (
            "columns are missing: counts need n_obs with n_on or dc, "
            "and light curves a flux or a state"
        )
        role = "flux" if "time" in roles else "n_obs"
    found = some((f"{header:.30}" for header in table.headers), 12)
    return (
        f"{table.origin}: {missing}. The columns are: {found}. Name one with --column {role}=NAME."
    )
