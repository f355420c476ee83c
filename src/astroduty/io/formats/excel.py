"""Excel workbooks. A cell's format is read too, since Excel stores 12% as 0.12."""

import datetime
import io
import re
import warnings
import zipfile
from collections.abc import Iterator, Mapping
from typing import Any

from astroduty.common.errors import InputError
from astroduty.common.messages import notice, plural
from astroduty.io.formats.content import SIZE_LIMIT, too_large
from astroduty.io.formats.delimited import NumberedRow, assemble, header_quality
from astroduty.io.raw_table import RawTable

XLSX_SIGNATURE = b"PK\x03\x04"
XLS_SIGNATURE = b"\xd0\xcf\x11\xe0"

_MOST_TITLE_ROWS = 50


def read_workbook(content: bytes, origin: str, named: Mapping[str, str]) -> dict[str, RawTable]:
    """A table for each sheet that is not empty."""
    reader = _xlsx_sheets if content.startswith(XLSX_SIGNATURE) else _xls_sheets
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # About styles and extensions, never about values.
            sheets = {name: rows for name, rows in reader(content, origin) if rows}
    except InputError:
        raise
    except Exception as error:  # These libraries raise many kinds for a damaged file.
        raise InputError(f"{origin}: not a readable Excel workbook ({error}).") from None
    return {
        name: _to_table(rows, f"{origin}, sheet '{name}'" if len(sheets) > 1 else origin, named)
        for name, rows in sheets.items()
    }


def _to_table(rows: list[NumberedRow], origin: str, named: Mapping[str, str]) -> RawTable:
    qualities = [header_quality(row, named) for _, row in rows[:_MOST_TITLE_ROWS]]
    at = qualities.index(max(qualities))
    if at:
        notice(f"{origin}: skipped {plural(at, 'row')} above the header in row {rows[at][0]}.")
    width = max(len(row) for _, row in rows)
    padded = [(number, row + [""] * (width - len(row))) for number, row in rows[at:]]
    return assemble(padded[0][1], padded[1:], origin, "row")


def _xlsx_sheets(content: bytes, origin: str) -> Iterator[tuple[str, list[NumberedRow]]]:
    import openpyxl

    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        if sum(member.file_size for member in archive.infolist()) > SIZE_LIMIT:
            raise too_large(origin)
        if not any(name.startswith("xl/") for name in archive.namelist()):
            raise InputError(
                f"{origin}: a zip archive, but no Excel workbook. Unpack it, or save as CSV."
            )
    workbook = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True)
    for sheet in workbook.worksheets:
        sheet.reset_dimensions()  # Some programs record a wrong size, which would cut rows off.
        rows = (
            [_text(cell.value, cell.number_format) for cell in row] for row in sheet.iter_rows()
        )
        yield sheet.title, [(number, row) for number, row in enumerate(rows, 1) if any(row)]


def _xls_sheets(content: bytes, origin: str) -> Iterator[tuple[str, list[NumberedRow]]]:
    import xlrd

    book = xlrd.open_workbook(file_contents=content, formatting_info=True, logfile=io.StringIO())

    def text(cell: Any) -> str:
        if cell.ctype == xlrd.XL_CELL_ERROR:
            return str(xlrd.error_text_from_code[cell.value])
        if cell.ctype == xlrd.XL_CELL_DATE:
            return _text(xlrd.xldate_as_datetime(cell.value, book.datemode), None)
        return _text(cell.value, book.format_map[book.xf_list[cell.xf_index].format_key].format_str)

    for sheet in book.sheets():
        rows = ([text(cell) for cell in row] for row in sheet.get_rows())
        yield sheet.name, [(number, row) for number, row in enumerate(rows, 1) if any(row)]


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
