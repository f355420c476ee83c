"""Excel workbooks. A cell's format is read too, since Excel stores 12% as 0.12."""

import datetime
import io
import re
from collections.abc import Iterator, Mapping
from contextlib import suppress
from functools import partial
from itertools import zip_longest
from typing import Any
from xml.parsers.expat import ExpatError

from astroduty.common.errors import InputError
from astroduty.io.formats.content import check_size, open_zip, reading, scan_xml
from astroduty.io.formats.delimited import read_delimited
from astroduty.io.raw_table import RawTable

XLSX_SIGNATURE = b"PK\x03\x04"
XLS_SIGNATURE = b"\xd0\xcf\x11\xe0"

_LEAST_ROW = 64  # A row counts as this many cells, so that the limit is Excel's own million rows.
_UNSAVED = "\x01formula"  # No cell can hold this character.

_Rows = list[list[str]]


def read_workbook(content: bytes, origin: str, named: Mapping[str, str]) -> dict[str, RawTable]:
    """A table for each sheet that is not empty."""
    with reading(origin, "Excel"):
        is_new = content.startswith(XLSX_SIGNATURE)
        found = _xlsx_sheets(content, origin) if is_new else _xls_sheets(content)
        sheets = {name: rows for name, rows in found if any(map(str.strip, map("".join, rows)))}
    return {
        name: _to_table(rows, f"{origin}, sheet '{name}'" if len(sheets) > 1 else origin, named)
        for name, rows in sheets.items()
    }


def _to_table(rows: _Rows, origin: str, named: Mapping[str, str]) -> RawTable:
    """A sheet is read as the text that Excel would save, which has the same titles and headers."""
    check_size(origin, cells=max(map(len, rows)) * len(rows))
    columns = (map(_quoted, cells) for cells in zip_longest(*rows, fillvalue="") if any(cells))
    text = "\n".join(map("\t".join, zip(*columns, strict=True)))
    table = read_delimited(text, origin, named, ["\t"])
    table.row_word = "row"
    for column, cells in enumerate(table.columns):
        if (unsaved := cells == _UNSAVED).any():
            table.unsaved[column], cells[unsaved] = int(unsaved.argmax()), ""
    return table


def _quoted(cell: str) -> str:
    return cell and '"{}"'.format(cell.replace('"', '""').replace("\n", " ").replace("\r", " "))


def _xlsx_sheets(content: bytes, origin: str) -> Iterator[tuple[str, _Rows]]:
    import openpyxl

    tags: set[str] = set()
    with open_zip(content, origin) as archive:
        for member in archive.infolist():
            with suppress(ExpatError):  # Such as a picture. openpyxl reports a damaged sheet.
                scan_xml(archive.read(member), origin, lambda tag, _: tags.add(tag))
    if "workbook" not in tags:
        raise InputError(f"{origin}: a zip archive, but no Excel workbook. Unpack it.")
    load = partial(openpyxl.load_workbook, read_only=True, keep_links=False)
    written = load(io.BytesIO(content)) if "f" in tags else None  # With the formulas.
    for sheet in load(io.BytesIO(content), data_only=True).worksheets:
        cells = _cells(sheet, origin)
        rows = [[_text(cell.value, cell.number_format) for cell in row] for row in cells]
        if written:
            is_stale = bool(written.calculation and written.calculation.fullCalcOnLoad)
            for row, column in _unsaved(cells, _cells(written[sheet.title], origin), is_stale):
                rows[row][column] = _UNSAVED
        yield sheet.title, rows


def _cells(sheet: Any, origin: str) -> list[Any]:
    sheet.reset_dimensions()  # Some programs record a wrong size, which would cut rows off.
    rows, n_cells = [], 0
    for row in sheet.iter_rows():  # It fills in every empty row and cell before a used one.
        rows.append(row)
        check_size(origin, cells=(n_cells := n_cells + max(len(row), _LEAST_ROW)))
    return rows


def _unsaved(values: list[Any], written: list[Any], is_stale: bool) -> list[tuple[int, int]]:
    """Where a formula was never calculated. Programs store nothing there, or else 0 throughout."""
    formulas = {
        (row, column): values[row][column]
        for row, cells in enumerate(written)
        for column, cell in enumerate(cells)
        if cell.data_type == "f"
    }
    if is_stale and all(cell.value == 0 and cell.data_type == "n" for cell in formulas.values()):
        return list(formulas)
    return [at for at, cell in formulas.items() if cell.value is None and cell.data_type == "n"]


def _xls_sheets(content: bytes) -> Iterator[tuple[str, _Rows]]:
    import xlrd

    book = xlrd.open_workbook(file_contents=content, formatting_info=True, logfile=io.StringIO())

    def text(cell: Any) -> str:
        if cell.ctype == xlrd.XL_CELL_ERROR:
            return str(xlrd.error_text_from_code[cell.value])
        if cell.ctype == xlrd.XL_CELL_DATE:
            return xlrd.xldate_as_datetime(cell.value, book.datemode).isoformat()
        return _text(cell.value, book.format_map[book.xf_list[cell.xf_index].format_key].format_str)

    for sheet in book.sheets():
        yield sheet.name, [[text(cell) for cell in row] for row in sheet.get_rows()]


def _text(value: Any, number_format: str | None) -> str:
    """The cell as the user sees it, but unrounded."""
    if isinstance(value, datetime.date):
        return value.isoformat()
    if isinstance(value, bool) or not isinstance(value, int | float):
        return "" if value is None else str(value)
    shown = re.sub(r'"[^"]*"|\\.', "", number_format or "")
    if "%" in shown:
        return f"{100 * value:.15g}%"
    if value == int(value) and abs(value) < 1e15:
        return str(int(value)).zfill(len(shown) if set(shown) == {"0"} else 0)
    return repr(value)
