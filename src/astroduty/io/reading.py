"""Everything a user passes as data: files, folders, and tables in memory."""

import os
import re
from collections import Counter
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd

from astroduty.common.errors import InputError
from astroduty.common.files import given_path
from astroduty.common.findings import Finding, report
from astroduty.common.text import plural, some
from astroduty.io.explanation import summarising
from astroduty.io.formats import (
    arrays,
    astropy_tables,
    excel,
    hdf5,
    json_tables,
    keyword_text,
    parquet,
)
from astroduty.io.formats.content import (
    check_text_size,
    decode,
    entries_of,
    open_zip,
    out_of_memory,
    plain_stem,
    read_bytes,
    reading,
)
from astroduty.io.formats.delimited import read_delimited
from astroduty.io.formats.large_csv import read_quickly
from astroduty.io.formats.reshaping import split_blocks, unnest
from astroduty.io.interpreting import interpret
from astroduty.io.options import ReadOptions
from astroduty.io.raw_table import RawTable
from astroduty.io.tables import fermi
from astroduty.io.tables.columns import header_quality, recognise
from astroduty.io.tables.sources import wanted_units
from astroduty.observations.counts import Counts
from astroduty.observations.curves import LightCurves

_HEAD = 100_000  # The bytes in which a format must show.
_HARDNESS = re.compile(r"hardrat|hardness|^(PC|WT)HR\b")  # As Swift/XRT's products are named.
_HIDDEN = (".", "_SUCCESS", "_metadata", "_common_metadata")  # The last lie beside Parquet files.
_NO_TABLE = {
    rb"\A\x80[\x02-\x05]": "a Python pickle, which can run code. Save the table as CSV",
    rb"(?i)\A[\s\x80-\xff]*<(!doctype|html|table)": "a web page. The download may have failed",
    rb"(?m)^ *\\begin\{(tabular|deluxetable|longtable)": "LaTeX. Keep only its header and rows",
    rb"\Aversion https://git-lfs": "only a pointer to the data. Fetch them with 'git lfs pull'",
}
_DESCRIBED_TEXT = {
    "ecsv": re.compile(r"\A\s*#\s*%ECSV"),
    "cds": re.compile(r"^ *Byte-by-byte Description", re.IGNORECASE | re.MULTILINE),
    # Names between bars, above their types or above rows that have no bars.
    "ipac": re.compile(
        r"^\|.*\|\s*\n\|\s*(char|double|int|long|real|float)\s*\|"
        r"|\A(?:\\.*\n| *\n)*+(?:\|.*\| *\n){1,4}+\n* [^|\n]*$",
        re.MULTILINE,
    ),
}


@summarising()
def read_inputs(data: Any, options: ReadOptions) -> Counts | list[LightCurves]:
    is_many = isinstance(data, list | tuple | Iterator) and not hasattr(data, "read")
    items = [found for item in (data if is_many else [data]) for found in _expand(item)]
    if not items:
        raise InputError("No input was given.")
    parts: list[tuple[str, Counts | LightCurves]] = []
    failures = []
    for number, item in enumerate(items, 1):
        try:
            if isinstance(item, Path):
                parts += read_file(item, options).items()
            else:
                name = "source" if len(items) == 1 else f"source {number}"
                table = arrays.from_object(item)
                found = _interpret_chosen({"": table}, table.origin, name, options)
                parts += [(f"table {number}", part) for part in found.values()]
        except InputError as error:
            if len(items) == 1 or not isinstance(item, Path):
                raise
            failures.append(str(error))
        except MemoryError:
            raise out_of_memory(item if isinstance(item, Path) else f"table {number}") from None
    if failures and not (options.skip_unreadable and parts):
        advice = " Mend or move them, or pass --skip-unreadable." if parts else ""
        heading = f"{plural(len(failures), 'file')} of {len(items):,} cannot be read.{advice}"
        raise InputError("\n  ".join([heading, *failures]))
    for failure in failures:
        report(Finding("skipped-file", cause=failure))

    counts = [(origin, part) for origin, part in parts if isinstance(part, Counts)]
    curves = [part for _, part in parts if isinstance(part, LightCurves)]
    if counts and curves:
        raise InputError(
            f"{counts[0][0]} holds counts but {curves[0].origin} holds light curves. "
            "Run count on the light curves first, and pass both counts tables."
        )
    if curves:
        curves = _tell_binnings_apart(curves)
        _check_distinct([(part.origin, part.sources["source"]) for part in curves])
        return curves
    return _join_counts(counts)


def _expand(item: Any) -> list[Any]:
    if not isinstance(item, str | os.PathLike):
        return [item]
    path = given_path(item)
    if not os.path.isdir(path) or parquet.is_dataset(path):  # noqa: PTH112  It raises nothing.
        return [path]
    entries = entries_of(path, _HIDDEN)
    folders = [entry.name for entry in entries if entry.is_dir()]
    if len(folders) == len(entries):
        raise InputError(
            f"{path}: the folder holds no files." + (" Name its subfolders." if folders else "")
        )
    if folders:
        report(Finding("subfolders", origin=str(path), folders=folders))
    files = [entry for entry in entries if not entry.is_dir()]
    ratios = [file.name for file in files if _HARDNESS.search(file.name)]
    if 0 < len(ratios) < len(files):
        report(Finding("hardness-files", origin=str(path), files=ratios))
        return [file for file in files if file.name not in ratios]
    return files


def _tell_binnings_apart(curves: list[LightCurves]) -> list[LightCurves]:
    """Where one source comes in two binnings, each is named after its file."""
    binned = {
        position: (part.sources["source"][0], part.sources["bin_days"][0])
        for position, part in enumerate(curves)
        if len(part.sources) == 1 and "bin_days" in part.sources
    }
    binnings = Counter(name for name, _ in set(binned.values()))
    renamed = list(curves)
    for position, (name, _) in binned.items():
        if binnings[name] > 1:
            report(Finding("several-binnings", [name]))
            part = curves[position]
            stem = plain_stem(Path(part.origin))
            renamed[position] = replace(part, sources=part.sources.assign(source=stem))
    return renamed


def _check_distinct(parts: list[tuple[str, pd.Series]]) -> None:
    first_seen: dict[str, str] = {}
    for origin, names in parts:
        for name in names.tolist():
            if name in first_seen:
                raise InputError(
                    f"{origin}: duplicate source name '{name}', first seen in {first_seen[name]}. "
                    "Pass only one, or join them in one table."
                )
            first_seen[name] = origin


def _join_counts(parts: list[tuple[str, Counts]]) -> Counts:
    if len(parts) == 1:
        return parts[0][1]
    for origin, part in parts:
        if not part.named:
            raise InputError(f"{origin}: to be joined with other tables, it needs a source column.")
        if ("n_eff" in part.table) != ("n_eff" in parts[0][1].table):
            raise InputError(f"Only one of {origin} and {parts[0][0]} has an n_eff column.")
    _check_distinct([(origin, part.table["source"]) for origin, part in parts])
    return Counts(pd.concat([part.table for _, part in parts], ignore_index=True))


def read_file(path: Path, options: ReadOptions) -> dict[str, Counts | LightCurves]:
    """What each chosen table holds, by its origin."""
    found = _open_file(path, options)
    if isinstance(found, LightCurves):
        return {str(path): found}
    return _interpret_chosen(found, str(path), plain_stem(path), options)


def _open_file(path: Path, options: ReadOptions) -> dict[str, RawTable] | LightCurves:
    """The file's tables by name; or its curves, if the format is no plain table."""
    if os.path.isdir(path) and parquet.is_dataset(path):  # noqa: PTH112
        return {"": parquet.read_dataset(path)}
    content, origin = read_bytes(path), str(path)
    head, is_zip = content[:_HEAD], content.startswith(excel.XLSX_SIGNATURE)
    if head.startswith(astropy_tables.FITS_SIGNATURE):
        with reading(origin, "FITS"):
            hdus = astropy_tables.open_fits(content)
            if fermi.is_catalogue(hdus):
                return fermi.read_catalogue(hdus, origin, options)
            return astropy_tables.read_fits_tables(hdus, origin)
    if head.startswith(parquet.PARQUET_SIGNATURE) and b"\x00" in content:
        return {"": parquet.read_parquet(content, origin)}
    # HDF5 may begin after a block of the writer's own.
    if any(head.startswith(hdf5.HDF5_SIGNATURE, start) for start in (0, 512, 1024, 2048)):
        return hdf5.read_hdf5(content, origin)
    is_npz = is_zip and all(name.endswith(".npy") for name in open_zip(content, origin).namelist())
    if is_npz or head.startswith(arrays.NUMPY_SIGNATURE):
        return arrays.read_numpy(content, origin)
    if is_zip or head.startswith(excel.XLS_SIGNATURE):
        return excel.read_workbook(content, origin, options.columns)
    letters = head.replace(b"\x00", b"")  # Of UTF-16 too.
    if re.match(rb"(?s)[\s\x80-\xff]*(?=<).*[<:]VOTABLE[\s>]", letters):
        return astropy_tables.read_votable(content, origin)
    for signature, kind in _NO_TABLE.items():
        if re.search(signature, letters):
            raise InputError(f"{origin}: this is {kind}.")
    check_text_size(content, origin)
    read = partial(_read_text, origin=origin, options=options)
    table = None if options.encoding else read_quickly(content, read, options.columns)
    return read(content) if table is None else {"": table}


def _read_text(content: bytes, origin: str, options: ReadOptions) -> dict[str, RawTable]:
    text = decode(content, origin, options.use("encoding"))
    head = text[:_HEAD]
    if json_tables.JSON.match(text):
        return json_tables.read_json(text, origin, options.columns)
    for kind, pattern in _DESCRIBED_TEXT.items():
        if pattern.search(head):
            return {"": astropy_tables.read_described_text(text, origin, kind)}
    if keyword_text.SNANA.search(head):
        return {"": keyword_text.read_snana(text, origin)}
    if keyword_text.SALT.search(head):
        return {"": keyword_text.read_salt(text, origin, options.columns)}
    if keyword_text.is_qdp(text[:20_000]):
        return {"": keyword_text.read_qdp(text, origin)}
    return {"": read_delimited(text, origin, options.columns)}


def _interpret_chosen(
    found: dict[str, RawTable], origin: str, stem: str, options: ReadOptions
) -> dict[str, Counts | LightCurves]:
    tables = {
        "/".join(filter(None, (name, nested))): points
        for name, table in found.items()
        for nested, points in unnest(table, options.columns).items()
    }
    chosen = _choose(tables, origin, options)
    for name in chosen if len(chosen) > 1 else ():  # Each is named as the file names it.
        tables[name].origin = f"{origin}, table '{name}'"
        tables[name].meta["OBJECT"] = name
    return {
        table.origin: interpret(split_blocks(table, options.columns), stem, options)
        for table in map(tables.__getitem__, chosen)
    }


def _choose(tables: dict[str, RawTable], origin: str, options: ReadOptions) -> list[str]:
    """Among sheets or extensions: those asked for, or the only one that can be used."""
    if not tables:
        raise InputError(f"{origin}: the file holds no table with columns, such as time and flux.")
    wanted = options.use("sheet").casefold() if options.sheet and "" not in tables else None
    if wanted is not None:
        if exact := [name for name in tables if name.casefold() == wanted]:
            return exact[:1]
        if wanted != "all":
            raise InputError(
                f"{origin}: no sheet or extension '{options.sheet}' among {some(tables, 10)}."
            )
    quality = {name: header_quality(t.headers, options.columns) for name, t in tables.items()}
    usable = [name for name in tables if quality[name][0]]
    if len(usable) > 1 and wanted is None:
        raise InputError(
            f"{origin} holds several tables ({some(usable, 10)}). Choose one with --sheet; or, if "
            "they are different sources, pass --sheet all."
        )
    chosen = usable or [max(tables, key=quality.__getitem__)]
    if len(chosen) < len(tables):
        report(Finding("one-table-read", origin=origin, chosen=chosen, tables=list(tables)))
    return chosen


def read_side_table(data: Any, options: ReadOptions) -> tuple[RawTable, pd.DataFrame]:
    """The table as found, and its values with the names under ``source``."""
    table = side_table(data, options, "the joined table")
    if not len(table) or len(table.headers) < 2:
        raise InputError(
            f"{table.origin}: --join needs rows with a source's name and at least one other "
            f"column. The columns are: {some(table.headers, 12) or 'none'}."
        )
    roles = recognise(table.headers, {})
    filled = (at for at in range(len(table.headers)) if any(table.texts(at)))
    named = roles["source"] if "source" in roles else next(filled, 0)
    if "source" not in roles:
        report(Finding("joined-names", origin=table.origin, column=table.headers[named]))
    columns = {"source": table.texts(named)}
    for position, header in enumerate(table.headers):
        name = "class" if position == roles.get("class") else header
        if position != named:
            if name in columns:
                raise InputError(f"{table.origin}: two columns are called '{name}'. Rename one.")
            columns[name] = table.values(position, as_text=name == "class")
    columns |= wanted_units(table, options.extra_columns)
    return table, pd.DataFrame(columns)


def side_table(data: Any, options: ReadOptions, name: str) -> RawTable:
    """The one table of a file that comes beside the input. One in memory is called `name`."""
    if not isinstance(data, str | os.PathLike):
        return arrays.from_object(data, name)
    path = given_path(data)
    # The options for columns, sheets and bands are the input's.
    own = ReadOptions(encoding=options.encoding, extra_columns=options.extra_columns)
    tables = _open_file(path, replace(own, used=options.used))
    if isinstance(tables, LightCurves):  # A catalogue, for its classes and associations.
        known = tables.sources.filter(["source", "class", "association", *options.extra_columns])
        return arrays.from_object(known, str(path))
    named = [name for name, table in tables.items() if "source" in recognise(table.headers, {})]
    if not tables or len(named) > 1:
        held = f"several ({some(named)})" if tables else "none"
        raise InputError(f"{path}: one table is needed, and the file holds {held}.")
    chosen = (named or list(tables))[0]
    if len(tables) > 1:
        report(Finding("one-table-joined", origin=str(path), chosen=chosen, tables=list(tables)))
    return tables[chosen]
